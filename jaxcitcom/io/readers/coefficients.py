"""Blocks of harmonic coefficients as HC writes them: a header, then a row for each l and m = 0..l."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.text.rows import Text, TextRow

MAX_DEGREE = 1024


class Layer(NamedTuple):
    """One layer of a file of coefficients: its header's line number, its depth, and a field for each set."""

    line: int
    depth_km: float
    fields: list[HarmonicField]


def read_degree(text: Text, field: str, line: int) -> int:
    """Parses a field of the given line as a harmonic degree: a whole number from 0 to `MAX_DEGREE`."""
    degree = text.number(field, line)
    if degree < 0 or degree != int(degree):
        raise text.error(f"expected a harmonic degree, found {field}", line)
    if degree > MAX_DEGREE:
        raise text.error(f"degree {field} is above the limit of {MAX_DEGREE}: truncate the model first", line)
    return int(degree)


def by_harmonic(text: Text, rows: Sequence[TextRow], table: np.ndarray) -> np.ndarray:
    """The values `[column, l, m]` of a table whose rows begin with l and m, with NaN for absent rows."""
    degree, order = table[:, :2].T
    whole = (degree % 1 == 0) & (order % 1 == 0) & (order >= 0) & (order <= degree)
    text.require(rows, whole, "expected a degree l, and an order from 0 to l")
    size = read_degree(text, f"{degree.max():.0f}", rows[int(degree.argmax())].line) + 1
    index = (degree * size + order).astype(int)
    text.require_distinct(rows, index, "this degree and order are given twice")
    parts = np.full((table.shape[1] - 2, size, size), np.nan)
    parts.reshape(len(parts), -1)[:, index] = table[:, 2:].T
    return parts


def require_complete(text: Text, parts: np.ndarray, line: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The cosine and sine coefficients `[l, m]` of `parts` `[2, l, m]`, which are NaN where none was read.

    Those of degrees 0 and 1 may be missing, and are then 0. Any other is refused, with the number `line`.
    """
    if len(missing := np.argwhere(np.tril(np.isnan(parts[0]))[2:])):
        row, order = missing[0]
        raise text.error(f"degree {row + 2}, order {order} is missing: is the file cut short?", line)
    return np.nan_to_num(parts[0]), np.nan_to_num(parts[1])


def read_block(
    text: Text, rows: Sequence[TextRow], header: int, sets: int
) -> tuple[list[HarmonicField], int]:
    """Reads one block of coefficients, and returns its harmonic fields and the index of the row after it.

    `rows[header]` starts with the block's largest degree. Each row under it has a cosine and a sine
    coefficient for each of the `sets` fields.
    """
    line = rows[header].line
    size = read_degree(text, rows[header].fields[0], line) + 1
    count = size * (size + 1) // 2
    block = rows[header + 1 : header + 1 + count]
    table = text.numbers(block, 2 * sets, "cosine and sine coefficients")
    if len(block) < count:
        raise text.error(f"degree {size - 1} needs {count} rows, but the file ends after {len(block)}", line)
    degree, order = np.tril_indices(size)
    text.require(
        block,
        (order > 0) | np.all(np.abs(table[:, 1::2]) <= 1e-6 * np.abs(table).max(), axis=1),
        "order 0 has a sine coefficient: rows must run over l = 0..L and m = 0..l, with none left out",
    )
    parts = np.zeros((sets, 2, size, size))
    parts[..., degree, order] = table.T.reshape(sets, 2, count)
    parts[:, 1, :, 0] = 0.0
    return [HarmonicField(*part) for part in parts], header + 1 + count


def read_long_layers(text: Text, rows: Sequence[TextRow], sets: int) -> list[Layer]:
    """Reads every layer of HC's long format, where each has a header of six numbers and `sets` fields."""
    layers, index = [], 0
    while index < len(rows):
        line = rows[index].line
        header = text.numbers([rows[index]], 6, "the header: lmax, layer, depth, layers, sets, type")[0]
        if header[4] != sets:
            kind = "a scalar field" if sets == 1 else "poloidal and toroidal velocity"
            raise text.error(f"this has {header[4]:g} sets of coefficients, but {kind} has {sets}", line)
        fields, index = read_block(text, rows, index, sets)
        layers.append(Layer(line, header[2], fields))
    return layers


def read_surface(text: Text, sets: int) -> list[HarmonicField]:
    """Reads the `sets` harmonic fields at the surface from one of HC's files of coefficients.

    They are the layer at depth 0 of the long format, or the only block of a file headed by just its degree.
    """
    rows = text.data()
    if len(rows[0].fields) == 1:
        fields, end = read_block(text, rows, 0, sets)
        if end < len(rows):
            raise text.error(f"there are more rows than degree {fields[0].max_degree} has", rows[end].line)
        return fields
    surface = [layer for layer in read_long_layers(text, rows, sets) if abs(layer.depth_km) < 1e-3]
    if len(surface) != 1:
        raise text.error(f"expected one layer at depth 0, found {len(surface)}")
    return surface[0].fields
