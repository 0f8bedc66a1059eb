"""Reads present rates of uplift and of the gravity field."""

import re

import numpy as np

from jaxcitcom.inverse.gia import UpliftRates, ZonalRates
from jaxcitcom.io.readers.coefficients import by_harmonic, require_complete
from jaxcitcom.io.text.columns import PLACE, Columns
from jaxcitcom.io.text.rows import NUMERIC, FilePath, Text
from jaxcitcom.io.text.vertical import words
from jaxcitcom.materials import YEAR

_RATE = (
    "uplift",
    "uplift rate",
    "rate",
    "v vert",
    "vertical velocity",
    "vertical rate",
    "up",
    "vu",
    "v up",
    "v u",
    "vz",
    "vertical",
    "up velocity",
    "up rate",
    "vlm",
)
UPLIFT_COLUMNS = PLACE | {
    "station": ("name", "site", "code", "id"),
    "uplift": _RATE,
    "error": ("v error", "u error", "su", "svu", "sz", "sigu", "sdu", *(f"{name} error" for name in _RATE)),
}
_ZONAL = {"quantity": ("zonal", "coefficient"), "value": ("rate",), "error": ("value error", "rate error")}
_ZONAL_NAME = re.compile(r"j_?([2-9]|[1-9]\d{1,2})[ _-]?(dot)?")
# A coefficient of gravity that changes by more than this in a year was written without its power of ten.
_LARGEST_RATE = 1e-6


def read_uplift_rates(path: FilePath) -> UpliftRates:
    """Reads rates of uplift, from the table of Schumacher et al. (2018) or your own, and gives them in m/s.

    The header names longitude, latitude, uplift and error, and may name station. Rates are in mm/yr unless
    the name says otherwise, as in "uplift (cm/yr)". Of a table with ve, vn, vu, se, sn and su, this reads
    vu and su. A warning names the unused columns.
    """
    table = Columns(path, UPLIFT_COLUMNS, (*PLACE, "uplift", "error"))
    table.require_header()
    uplift, error = table.label("uplift"), table.label("error")
    length, time = uplift.length or 1e-3, uplift.time or YEAR
    errors = table.errors("error") * (error.length or length) / (error.time or time)
    names = table.words("station") if "station" in table else None
    rates = UpliftRates(*table.places(), table.values("uplift") * length / time, errors, names)
    table.warn_of_unused_columns()
    return rates


def read_zonal_rates(path: FilePath) -> ZonalRates:
    """Reads rates of the zonal gravity coefficients J_l, and gives them per second.

    A row has a quantity such as J2dot, its value per year and its error. A scale goes in the column's name,
    as in value_1e-11_per_yr. Rows without an error are left out.
    """
    table = Columns(path, _ZONAL, tuple(_ZONAL))
    table.require_header()
    matches = [_ZONAL_NAME.fullmatch(name.lower()) for name in table.words("quantity")]
    table.require(table.rows, np.array(matches, bool), "the quantity must be J2dot, J3dot or the like")
    scale = table.label("value").scale or 1.0
    values = scale * table.values("value", scaled=True)
    errors = (table.label("error").scale or scale) * table.errors("error", optional=True, scaled=True)
    table.require(
        table.rows, np.abs(values) < _LARGEST_RATE, "the rate is too large: name its scale, as in value_1e-11"
    )
    if not errors.any():
        raise table.refuse_header("no row has an error")
    degrees, unit = np.array([int(match[1]) for match in matches if match]), table.label("value").time or YEAR
    return ZonalRates(degrees[errors > 0], values[errors > 0] / unit, errors[errors > 0] / unit)


def read_stokes_rates(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Rates per second `[l, m]` of the Stokes coefficients C and S, from rows `l m Cdot Sdot` per year.

    Two further columns, of errors, are passed over. The Toronto files give degrees 0 to 2 twice. The ones
    that GRACE sees are kept, which are of the masses alone, as in a result's `stokes_rates`.
    """
    text, rows, skipping = Text(path), [], False
    for row in text.rows:
        # A row that ends in three numbers is data with a slip in it.
        if row.fields[0][:1].isalpha() and not all(map(NUMERIC.match, row.fields[-3:])):
            title = words(" ".join(row.fields))
            skipping = "absolute" in title and "grace" not in title
        elif not skipping:
            rows.append(row)
    if not rows:
        raise text.error("there are no rows of numbers in it")
    table = text.numbers(rows, 6 if len(rows[0].fields) == 6 else 4, "l, m, Cdot, Sdot and any two errors")
    is_small = np.abs(table[:, 2:4]).max(axis=1) < _LARGEST_RATE
    text.require(rows, is_small, "the rate is too large: write it per year with its exponent, as 1.4e-11")
    return require_complete(text, by_harmonic(text, rows, table[:, :4]) / YEAR)
