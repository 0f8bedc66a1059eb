"""Plate motions, as harmonics or as Euler poles and outlines."""

from collections import defaultdict

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import VectorHarmonics
from jaxcitcom.io.readers.coefficients import read_surface
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.materials import YEAR, Plates
from jaxcitcom.materials.plates import unit_vector


def read_plate_velocities(path: FilePath) -> VectorHarmonics:
    """Surface velocity in m/s, from HC's rows of poloidal and toroidal coefficients in cm/yr."""
    return VectorHarmonics(*read_surface(Text(path), 2)) * (0.01 / YEAR)


def read_plates(poles: FilePath, outlines: FilePath) -> Plates:
    """Rigid plates from a file of Euler poles and a file of outlines, in Bird's (2003) formats.

    A row of `poles` is `id latitude longitude rate`, in degrees and in degrees per million years
    anticlockwise; what follows is ignored. In `outlines`, an id is followed by rows `longitude latitude`
    that end where they began. Plates that share an id are paired in the order they appear.
    """
    pole_text, outline_text = Text(poles), Text(outlines)
    unused = _read_poles(pole_text)
    names, vectors, loops = [], [], []
    for heading, loop in _read_outlines(outline_text):
        name = heading.fields[0].upper()
        if not unused[name]:
            raise outline_text.error(f"plate {name} has no pole in {poles}", heading.line)
        names.append(name)
        vectors.append(unused[name].pop(0)[1])
        loops.append(loop)
    for name, left in unused.items():
        if left:
            raise pole_text.error(f"plate {name} has no outline in {outlines}", left[0][0])
    try:
        return Plates(names, vectors, loops)
    except InputError as error:
        raise outline_text.error(str(error)) from None


def require_pole_columns(text: Text, first: TextRow, columns: str) -> None:
    """Refuses a table of poles unless any header puts latitude after an id and before longitude.

    `first` is the table's first row, and `columns` names the right order for the message.
    """
    if header := text.names_above(first):
        names = [name[:3] for name in header.fields]
        if {"lat", "lon"} <= set(names) and not 0 < names.index("lat") < names.index("lon"):
            raise text.error(f"the columns must be in the order {columns}", header.line)


def _is_numeric(field: str) -> bool:
    return field.lstrip("+-.")[:1].isdigit()


def _read_poles(text: Text) -> dict[str, list[tuple[int, np.ndarray]]]:
    """By upper-case plate id, the line number and the rotation vector `[3]` in rad/s of each of its poles."""
    first = next((i for i, row in enumerate(text.rows) if sum(map(_is_numeric, row.fields[1:4])) > 1), 0)
    rows = text.rows[first:]
    require_pole_columns(text, rows[0], "id, latitude, longitude, rate")
    table = text.numbers(
        [TextRow(line, fields[1:4]) for line, fields in rows], 3, "latitude, longitude, rate"
    )
    latitude, longitude, rate = table.T
    text.require(rows, np.abs(latitude) <= 90, "latitude comes before longitude, and is -90 to 90")
    vectors = unit_vector(longitude, latitude) * np.radians(rate)[:, None] / (1e6 * YEAR)
    poles = defaultdict(list)
    for row, vector in zip(rows, vectors, strict=True):
        poles[row.fields[0].upper()].append((row.line, vector))
    return poles


def _read_outlines(text: Text) -> list[tuple[TextRow, np.ndarray]]:
    """Each outline's heading row, and its closed loop `[point, 2]` of longitude and latitude in degrees."""
    groups: list[tuple[TextRow, list[TextRow]]] = []
    for row in text.rows:
        point = len(row.fields) > 1 and all(map(_is_numeric, row.fields[:2]))
        slip = len(row.fields) == 2 and any(map(_is_numeric, row.fields)) and bool(groups and groups[-1][1])
        if not point and not slip:
            groups.append((row, []))
        elif groups:
            groups[-1][1].append(row)
        else:
            raise text.error("an outline starts with its plate's id", row.line)
    outlines = []
    # A heading with no points under it is a title.
    for heading, rows in (group for group in groups if group[1]):
        loop = text.numbers(rows, 2, "longitude, latitude")
        text.require(rows, np.abs(loop[:, 1]) <= 90, "latitude comes after longitude, and is -90 to 90")
        if len(rows) < 4 or np.linalg.norm(unit_vector(*loop[0]) - unit_vector(*loop[-1])) > 1e-4:
            cause = f"the outline of {heading.fields[0]} needs three points or more, then the first again"
            raise text.error(cause, rows[-1].line)
        outlines.append((heading, loop))
    if not outlines:
        raise text.error("there are no outlines in it")
    return outlines
