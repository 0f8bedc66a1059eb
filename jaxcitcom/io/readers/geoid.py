"""Observed geoids and gravity models."""

import warnings
from typing import Literal

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.readers.coefficients import by_harmonic, read_degree, read_surface, require_complete
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.io.text.vertical import words

# J2, J4, ... of each figure. The hydrostatic ones are those that HC takes from EGM2008 for its geoids.
_FIGURES = {
    "chambat": (1.07122e-3, -2.958e-6),
    "nakiboglu": (1.07270e-3, -2.992e-6),
    "wgs84": (1.08262982131e-3, -2.37091120053e-6, 6.08346498882e-9, -1.42681087920e-11),
    "none": (),
}
_EQUATORIAL_RADIUS = 6378137.0
# What turns the C20 of each tide system into the zero-tide one (IERS Conventions 2010, section 6.2.2). A
# tide-free model lacks the Earth's permanent bulge, and a mean-tide one also holds the permanent potential of
# the Moon and Sun, A0 H0.
_TO_ZERO_TIDE = {"tidefree": -4.1736e-9, "zerotide": 0.0, "meantide": 4.4228e-8 * 0.31460}
_CHOICES = ", ".join(map(repr, _FIGURES))


def read_geoid(
    path: FilePath, *, reference: Literal["chambat", "nakiboglu", "wgs84", "none"] | None = None
) -> HarmonicField:
    """Geoid height in metres, from one of HC's `.ab` files or an ICGEM `.gfc` gravity model.

    An `.ab` file is returned as it stands (its layer at depth 0, if it has several). A gravity model
    becomes its radius times its coefficients, without degree 0, and needs the `reference` to remove:

    - "chambat" or "nakiboglu": the hydrostatic figure of Chambat et al. (2010) or Nakiboglu (1982),
      leaving the geoid that mantle flow must explain. C20 is first converted to the zero-tide system.
    - "wgs84": the WGS 84 ellipsoid, as in geodesy. The geoid stays in the model's tide system.
    - "none": nothing, so that the flattening remains.
    """
    if reference is not None and reference not in _FIGURES:
        raise InputError(f"reference must be one of {_CHOICES}, not {reference!r}")
    text = Text(path)
    if not any(row.fields[0].lower().startswith(("end_of_head", "gfc")) for row in text.rows):
        field = read_surface(text, 1)[0]
        if reference not in (None, "none"):
            raise text.error("this is a geoid whose reference figure is already removed: leave reference out")
        return field
    if reference is None:
        raise text.error(f"a gravity model includes the flattening: give reference, one of {_CHOICES}")
    header, cos, sin = _read_icgem(text)
    radius = text.number(header["radius"].fields[1], header["radius"].line)
    if radius <= 0 or (reference != "none" and abs(radius / _EQUATORIAL_RADIUS - 1) > 0.01):
        cause = f"radius {radius:g} is not the Earth's in metres, so {reference!r} does not apply"
        raise text.error(cause, header["radius"].line)
    cos[0, 0] = 0.0
    cos[2:3, 0] += _tide_correction(text, header.get("tide_system"), reference)
    for l, zonal in zip(range(2, len(cos), 2), _FIGURES[reference], strict=False):
        cos[l, 0] += zonal / np.sqrt(2 * l + 1) * (_EQUATORIAL_RADIUS / radius) ** l
    return HarmonicField.from_convention(radius * cos, radius * sin, "geodetic")


def _tide_correction(text: Text, stated: TextRow | None, reference: str) -> float:
    """The amount to add to a model's C20 to make it zero-tide, or 0 if `reference` is not hydrostatic.

    `stated` is the header's row tide_system, if there is one. Warns if the tide system is in doubt, or if the
    geoid keeps the permanent tide.
    """
    system, line = ("".join(words(" ".join(stated.fields[1:3]))), stated.line) if stated else ("", None)
    system = next((name for name in _TO_ZERO_TIDE if system.startswith(name)), "")
    is_hydrostatic, remark = reference in ("chambat", "nakiboglu"), None
    if is_hydrostatic and not system:
        remark = "no known tide_system is stated, so C20 is taken as zero-tide"
    elif system == "meantide" and not is_hydrostatic:
        remark = "this is a mean-tide model, and its geoid keeps the permanent tide"
    if remark:
        warnings.warn(str(text.error(remark, line)), stacklevel=3)
    return _TO_ZERO_TIDE.get(system, 0.0) if is_hydrostatic else 0.0


def _read_icgem(text: Text) -> tuple[dict[str, TextRow], np.ndarray, np.ndarray]:
    """An ICGEM file's header rows by keyword, and its fully normalised coefficients C and S `[l, m]`."""
    keys = [row.fields[0].lower() for row in text.rows]
    end = next((index for index, key in enumerate(keys) if key.startswith("end_of_head")), 0)
    header = {key: row for key, row in zip(keys[:end], text.rows, strict=False) if len(row.fields) > 1}
    if not {"radius", "max_degree"} <= header.keys():
        raise text.error("an ICGEM file needs a header with radius and max_degree, ending in end_of_head")
    if "norm" in header and not header["norm"].fields[1].lower().startswith("fully"):
        raise text.error("the coefficients must be fully_normalized", header["norm"].line)
    size = read_degree(text, header["max_degree"].fields[1], header["max_degree"].line) + 1
    rows = []
    for key, (line, fields) in zip(keys[end + 1 :], text.rows[end + 1 :], strict=True):
        if key in ("gfc", "gfct") and len(fields) >= 5:
            rows.append(TextRow(line, fields[1:5]))
        # Trends and seasonal terms are left out, which gives the field at the model's epoch.
        elif key not in ("trnd", "dot", "acos", "asin"):
            raise text.error("expected a row 'gfc l m C S'", line)
    if not rows:
        raise text.error("no row 'gfc l m C S' follows the header", text.rows[-1].line)
    table = text.numbers(rows, 4, "l, m, C, S")
    text.require(rows, table[:, 0] < size, f"this degree is above max_degree {size - 1}")
    parts = by_harmonic(text, rows, table)
    parts = np.pad(parts, [(0, 0), *[(0, size - parts.shape[1])] * 2], constant_values=np.nan)
    parts[1, :, 0] = 0.0
    return header, *require_complete(text, parts, header["max_degree"].line)
