"""Tables of viscosity and of density scaling against radius or depth."""

import re
from typing import Literal

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.io.text.vertical import is_relative, length_unit, to_radius, vertical_kind, words
from jaxcitcom.materials import RadialProfile

Interpolation = Literal["layers", "linear"]

# Far below any rock's viscosity in Pa s, and far above any depth in m, logarithm or relative viscosity.
_LEAST_VISCOSITY = 1e10
# A longer table samples a curve, and reading it as steps would invent hundreds of discontinuities.
_MOST_LAYERS = 500
_HEADER_LINES = 50
_VALUE_NAME = re.compile(r"visc|\beta|factor|scal", re.IGNORECASE)


def read_viscosity(path: FilePath, *, interpolation: Interpolation | None = None) -> RadialProfile:
    """Viscosity in Pa s against radius in metres, from a table of one of these forms.

    - `r/R viscosity` from the core up, as HC's: steps, each value holding up to the next row.
    - `top bottom viscosity`: steps. In steps, `inf` marks an elastic layer and is returned as it is.
    - A depth or radius and a viscosity, in either order: linear in the logarithm, with a jump at a
      repeated level. So is an r/R table of more than 500 rows.

    Column names such as `depth_km` or `radius (m)` are used where given; otherwise the meaning of the
    levels follows from their range. `interpolation` overrides the choice for a table of two columns:
    with "layers" each value holds from its row to the next, down a depth table or up a radius table.
    """
    return _read_profile(path, interpolation, viscosity=True)


def read_density_scaling(path: FilePath, *, interpolation: Interpolation | None = None) -> RadialProfile:
    """The factor d ln(density) / d ln(velocity) against radius in metres.

    The tables are those of `read_viscosity`. Rows `r/R factor` are steps, each value holding up to the
    next row, as in HC. Rows `depth factor`, and tables of more than 500 rows, are linear.
    """
    return _read_profile(path, interpolation, viscosity=False)


def _columns(text: Text) -> tuple[list[TextRow], list[str]]:
    """A profile's data rows without any extra columns at the end, and the names of its 2 or 3 columns.

    The names come from a title or comment above the rows, and are empty strings if there is none.
    """
    rows = text.data()
    widest = max(len(row.fields) for row in rows)
    for line in reversed(text.lines[max(rows[0].line - _HEADER_LINES, 0) : rows[0].line - 1]):
        # A comment is trusted only if it has exactly one name for each column.
        is_header = line.lstrip(' "')[:1].isalpha()
        line = re.sub(r"^\W*(columns?\s*:)?", "", line.replace('"', ""), flags=re.IGNORECASE)
        # A blank separates names only where nothing else does, and never a name from its "(unit)".
        for separator in (r"[;\t]", ",", r"\s{2,}", r"\s+(?![\s(\[])"):
            names = [name.strip() for name in re.split(separator, line) if name.strip(",; \t")]
            for width in (3, 2):
                others = [name for name in names[:width] if not _is_level(name)]
                if len(others) != 1 or len(names) < width:
                    continue
                if len(names) == width == len(rows[0].fields):
                    return rows, names
                if is_header and width < min(len(names), widest) and _VALUE_NAME.search(others[0]):
                    # Notes may be of any length, but a number too many means that the columns have slipped.
                    kept = [
                        TextRow(row.line, row.fields[:width])
                        if len(row.fields) <= len(names) or row.fields[width][:1].isalpha()
                        else row
                        for row in rows
                    ]
                    return kept, names[:width]
    return rows, [""] * (3 if len(rows[0].fields) == 3 else 2)


def _is_level(name: str) -> bool:
    """Whether a column's name is that of a vertical coordinate, such as a depth or a layer's top."""
    return bool(vertical_kind(name) or length_unit(name) or {"top", "bottom"}.intersection(words(name)))


def _read_profile(path: FilePath, interpolation: Interpolation | None, viscosity: bool) -> RadialProfile:
    """Reads a table of viscosity in Pa s if `viscosity` is true, and otherwise one of density scaling."""
    if interpolation not in (None, "layers", "linear"):
        raise InputError(f"interpolation must be 'layers' or 'linear', not {interpolation!r}")
    text = Text(path)
    rows, names = _columns(text)
    width = len(names)
    what = "a layer's top, bottom and value" if width == 3 else "a radius or depth and a value"
    table = text.numbers(rows, width, what, infinite=viscosity)
    if any(names):
        column = next(index for index, name in enumerate(names) if not _is_level(name))
    elif viscosity and table.max() > _LEAST_VISCOSITY:
        column = int(table.max(axis=0).argmax())
    else:
        column = width - 1
    values, levels = table[:, column], np.delete(table, column, axis=1)
    text.require(rows, np.isfinite(levels).all(axis=1), "a radius or depth must be finite")
    if viscosity:
        text.require(rows, values > 0, "viscosity must be positive")
        text.require(
            rows, values >= _LEAST_VISCOSITY, "viscosity must be in Pa s, not relative or a logarithm"
        )
    else:
        text.require(rows, np.abs(values) < 10, "a scaling factor is a ratio near 0.2, not in per cent")
    labels = names[:column] + names[column + 1 :]
    kinds, units = ({read(label) for label in labels} - {None} for read in (vertical_kind, length_unit))
    if len(kinds) > 1 or len(units) > 1:
        raise text.error("a layer's top and bottom must both be depths or both radii, in one unit")
    label = " ".join(labels)
    radii = to_radius(levels, vertical_kind(label), length_unit(label), path)
    if width == 3:
        if interpolation == "linear":
            raise text.error("rows of top, bottom and value are uniform layers: leave interpolation out")
        return _from_intervals(text, rows, radii, values)
    if interpolation is None:
        interpolation = "layers" if is_relative(levels) and len(rows) <= _MOST_LAYERS else "linear"
    if interpolation == "layers":
        text.require(rows[1:], np.diff(levels[:, 0]) > 0, "radii or depths must increase from row to row")
        return _from_steps(radii[:, 0], values)
    return _from_samples(text, rows, radii[:, 0], values, log=viscosity)


def _from_intervals(text: Text, rows: list[TextRow], radii: np.ndarray, values: np.ndarray) -> RadialProfile:
    """A profile of uniform layers from their two bounding `radii` `[row, 2]` in metres, which must adjoin."""
    bottom, top = radii.min(axis=1), radii.max(axis=1)
    text.require(rows, top > bottom, "this layer has no thickness")
    order = np.argsort(bottom)
    text.require(
        [rows[index] for index in order[:-1]],
        np.abs(top[order[:-1]] - bottom[order[1:]]) < 1.0,
        "this layer's top is not the bottom of the layer above it",
    )
    return RadialProfile.layers(bottom[order], values[order])


def _from_steps(radii: np.ndarray, values: np.ndarray) -> RadialProfile:
    """A profile of uniform layers, in which each value holds from its radius to that of the next row."""
    if radii[0] > radii[-1]:
        return RadialProfile.layers([0.0, *radii[:0:-1]], values[::-1])
    return RadialProfile.layers(radii, values)


def _from_samples(
    text: Text, rows: list[TextRow], radii: np.ndarray, values: np.ndarray, log: bool
) -> RadialProfile:
    """A profile that is linear between the rows, in the logarithm of the values if `log`."""
    direction = 1 if radii[-1] >= radii[0] else -1
    text.require(rows[1:], direction * np.diff(radii) >= 0, "this radius or depth is out of order")
    text.require(rows[2:], radii[2:] != radii[:-2], "this is the third row at one level")
    text.require(rows, np.isfinite(values), "inf cannot be interpolated: give rows of top, bottom and value")
    return RadialProfile.linear(radii[::direction], values[::direction], log=log)
