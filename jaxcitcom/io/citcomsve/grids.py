"""CitcomSVE's files of ice, ocean and 3-D fields. They hold point values at the centres of square cells."""

import warnings
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.materials.profile import bracket

MAX_ICE_DEGREE = 1024


def axes(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rising longitudes and latitudes, in degrees, of the cell centres of a global grid of `rows`."""
    longitude = (np.arange(2 * rows) + 0.5) * 180 / rows
    return longitude, longitude[:rows] - 90


def read_map(path: Path, fraction: bool = False) -> np.ndarray:
    """Reads a grid of ice thickness or of an ocean function, as `[latitude, longitude]` from the south.

    With `fraction`, for an ocean function, the values must be from 0 to 1.
    """
    file = Numbers(path)
    columns, rows = file.header(2, "the numbers of longitudes and latitudes")
    _require_square_cells(file, columns, rows)
    file.expect(2 + 3 * columns * rows, chain([2], repeat(3)), f"{columns} x {rows} rows")
    longitude, latitude, values = file.values[2:].reshape(rows, columns, 3).transpose(2, 0, 1)
    east, north = axes(rows)
    strays = np.maximum(np.abs(_turn(longitude - east)), np.abs(latitude - north[::-1, None]))
    _warn_of_coordinates(file, strays, rows, 2, 3)
    if fraction:
        file.require((values >= 0) & (values <= 1), 2, 3, "an ocean function must be from 0 to 1")
    return values[::-1].copy()


def read_harmonics(path: Path) -> HarmonicField:
    """Reads ice thickness from a file of harmonics in the convention of the CitcomSVE manual's appendix."""
    file = Numbers(path)
    (top,) = file.header(1, "the highest degree")
    if top > MAX_ICE_DEGREE:
        raise file.error(f"harmonics go up to degree {MAX_ICE_DEGREE}, not {top}", 0)
    degree, order = np.tril_indices(top + 1)
    file.expect(1 + 4 * len(degree), chain([1], repeat(4)), f"{len(degree)} rows to degree {top}")
    l, m, *values = file.values[1:].reshape(-1, 4).T
    file.require((l == degree) & (m == order), 1, 4, "rows must run by degree from 0, and then by order")
    cos, sin = np.zeros((2, top + 1, top + 1))
    cos[degree, order], sin[degree, order] = values
    return HarmonicField.from_convention(cos, sin * (np.arange(top + 1) > 0), "citcomsve_ice")


def read_volume(path: Path, elastic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Reads a 3-D file: its depths in metres, deepest first, and `[quantity, level, latitude, longitude]`.

    The quantity is viscosity in Pa s or, if `elastic`, Lamé's lambda and mu in Pa. Latitudes rise.
    """
    file, width = Numbers(path), 1 + elastic
    levels, columns, rows = file.header(3, "the numbers of levels, longitudes and latitudes")
    _require_square_cells(file, columns, rows)
    if not levels:
        raise file.error("there are no levels", 0)
    start = 3 + levels + columns + rows
    widths = chain([3], repeat(1, start - 3), repeat(width))
    file.expect(start + width * levels * columns * rows, widths, f"{levels} x {columns} x {rows} rows")
    depths, longitude, latitude = np.split(file.values[3:start], [levels, levels + columns])
    file.require(np.diff(depths) <= 0, 4, 1, "this depth is out of order: the deepest comes first")
    file.require(depths[2:] != depths[:-2], 5, 1, "this is the third level at one depth")
    file.require(np.abs(depths) < 1e5, 3, 1, "give depths in km")
    east, north = axes(rows)
    strays = np.abs(np.r_[_turn(longitude - east), latitude - north[::-1]])
    _warn_of_coordinates(file, strays, rows, 3 + levels, 1)
    values = file.values[start:].reshape(-1, width).T
    if elastic:
        file.require(values[1] >= 1e4, start, 2, "the shear modulus must be positive, and in Pa")
        bulk = values[0] + 2 / 3 * values[1]
        file.require(bulk > 0, start, 2, "lambda is too low for a positive bulk modulus")
    else:
        file.require(values[0] > 0, start, 1, "viscosity must be positive")
        file.require(values[0] >= 100, start, 1, "give viscosity in Pa s, not relative or a logarithm")
    return 1e3 * depths, values.reshape(width, levels, rows, columns)[:, :, ::-1]


def bilinear(values: np.ndarray, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Interpolates a global map `[latitude, longitude]` to points in degrees that broadcast together.

    The map is constant from its last row to the pole.
    """
    east, north = axes(len(values))
    south, above, northward = bracket(north, latitude)
    west, eastward = np.divmod((longitude - east[0]) * len(east) / 360, 1)
    west, beside = west.astype(int) % len(east), (west.astype(int) + 1) % len(east)
    low, high = (values[j, west] + eastward * (values[j, beside] - values[j, west]) for j in (south, above))
    return low + northward * (high - low)


def _turn(degrees: np.ndarray) -> np.ndarray:
    """Angles in degrees, wrapped to between -180 and 180."""
    return (degrees + 180) % 360 - 180


def _require_square_cells(file: Numbers, columns: int, rows: int) -> None:
    if rows < 2 or columns != 2 * rows:
        raise file.error(f"a grid has twice as many longitudes as latitudes, not {columns} and {rows}", 0)


def _warn_of_coordinates(file: Numbers, strays: np.ndarray, rows: int, start: int, width: int) -> None:
    """Warns at the first coordinate of a file that is over a tenth of a cell from its cell's centre.

    `strays` are those distances in degrees, on a grid of `rows` latitudes. Each belongs to a line of `width`
    numbers, from index `start` of the file.
    """
    wrong = strays > 0.1 * 180 / rows
    if wrong.any():
        cause = (
            "this coordinate is ignored, as it is by CitcomSVE: values are taken at the centres of cells, "
            "eastward from longitude 0 and then from north to south"
        )
        warnings.warn(str(file.error(cause, start + width * int(np.argmax(wrong)))), stacklevel=2)
