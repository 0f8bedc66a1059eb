"""Values with errors at places on the surface: residual topography, and a user's own tables."""

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.places import Sites
from jaxcitcom.io.text.columns import PLACE, Columns
from jaxcitcom.io.text.rows import FilePath

LENGTHS = "geoid", "topography", "uplift"
RATES = "east_velocity", "north_velocity", "uplift_rate", "geoid_rate"
QUANTITIES = *LENGTHS, *RATES, "gravity_anomaly"

_HOGGARD = "latitude", "longitude", "value", "error"
_MILLIGAL = 1e-5
# Largest residual topography in km. A file with higher values was meant in metres.
_HIGHEST = 20.0


def read_sites(path: FilePath, quantity: str) -> Sites:
    """Reads values with errors at places on the surface from your own table, as `Sites` in SI units.

    `quantity` is one of those of `Sites`. The header names longitude, latitude, value and error.

    The value's column may be named for the quantity, and must give its unit, as in "value (km)",
    "east_velocity_cm_per_yr" or "value_mGal". The error is one standard deviation, in that unit or its own.
    """
    table = _table(path, quantity, ())
    table.require_header()
    unit = _unit(table, "value", quantity)
    if unit is None:
        example = "m" if quantity in LENGTHS else "mm/yr" if quantity in RATES else "mGal"
        raise table.refuse_header(f'give the unit in the name of the column, as in "value ({example})"')
    return _sites(table, quantity, unit)


def read_residual_topography(path: FilePath) -> Sites:
    """Reads residual topography and its errors as `Sites`, in metres.

    The file has rows `latitude longitude value error` in km (Hoggard et al. 2017), or is a table as in
    `read_sites`.
    """
    table = _table(path, "topography", _HOGGARD)
    table.require_header()
    unit = _unit(table, "value", "topography")
    if unit is None:
        cause = 'this is too high to be in km: name the unit in a header, as in "value (m)"'
        table.require(table.rows, np.abs(table.values("value")) < _HIGHEST, cause)
    return _sites(table, "topography", unit or 1e3)


def _table(path: FilePath, quantity: str, layout: tuple[str, ...]) -> Columns:
    """Reads a table of longitude, latitude, value and error. `layout` orders columns that have no header."""
    if quantity not in QUANTITIES:
        raise InputError(f"the quantity must be one of {', '.join(QUANTITIES)}, not {quantity!r}")
    values = ["value", "observed", quantity, *["residual topography"] * (quantity == "topography")]
    units = ("", "mgal", "gal") if quantity == "gravity_anomaly" else ("",)
    names = {
        "value": [f"{name} {unit}" for name in values for unit in units],
        "error": [f"{name} error {unit}" for name in ("", *values) for unit in units],
    }
    return Columns(path, PLACE | names, (*PLACE, "value", "error"), layout)


def _unit(table: Columns, column: str, quantity: str) -> float | None:
    """The factor to SI units from the unit in a column's name, or None if the name gives no unit.

    A unit that does not fit the quantity raises `InputError`.
    """
    length, time = table.label(column).length, table.label(column).time
    if quantity == "gravity_anomaly":
        label = table.label(column).text
        if "mgal" not in label.lower() and ("gal" in label.lower() or length or time):
            raise table.refuse_header(f"the unit of {label!r} must be mGal")
        return _MILLIGAL if "mgal" in label.lower() else None
    if (length or time) and (not length or (quantity in RATES) != bool(time)):
        kind = "a length over a time, such as mm/yr" if quantity in RATES else "a length"
        raise table.refuse_header(f"the unit of {table.label(column).text!r} must be {kind}")
    return length / time if length and time else length


def _sites(table: Columns, quantity: str, unit: float) -> Sites:
    """The table's rows as `Sites`. `unit` takes the values to SI units, and errors that name no unit too."""
    errors = table.values("error") * (_unit(table, "error", quantity) or unit)
    table.require(table.rows, errors > 0, "an error must be positive")
    sites = Sites(quantity, *table.places(), table.values("value") * unit, errors)
    table.warn_of_unused_columns()
    return sites
