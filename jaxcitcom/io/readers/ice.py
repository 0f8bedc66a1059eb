"""Ice histories and the bed beneath them: ICE-5G, ICE-6G and ICE-7G as published, and any NetCDF maps."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.io.readers.axes import is_age, metres_of, model_times
from jaxcitcom.io.readers.grids import (
    MAX_GRID_VALUES,
    MAX_PACKED_BYTES,
    attribute_text,
    is_zero_masked,
    maps_in,
    opened,
    variables_named,
)
from jaxcitcom.io.readers.paths import Paths, listed_files
from jaxcitcom.io.text.rows import FilePath, read_bytes
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.materials import YEAR, LonLatDepthGrid

if TYPE_CHECKING:
    import xarray as xr

# Names of variables, in order of preference. ICE-6G has both Topo and an orog that is zero over the sea;
# ICE-5G has orog alone.
THICKNESS_NAMES = ("stgit", "sftgit", "lithk", "thk", "thickness", "ice_thickness")
BED_NAMES = ("bed", "topg", "bedrock")
_SURFACE = ("topo", "orog")
# The share of floating ice that is under water.
_DRAFT = 0.917
ROUNDING = 1e-3
"""The metres of negative thickness that count as the rounding of none."""

_STATED_AGE = re.compile(r"time ?= ?(\d+(?:\.\d*)?) ?(?:ka|kbp)\b", re.IGNORECASE)
_NAMED_AGE = re.compile(
    r"(?<![a-z\d.])(\d+(?:[.,]\d+)?)k(?:a|yr)?(?![a-z])|(?<!\d)[._-](\d+(?:[.,]\d+)?)\.nc", re.IGNORECASE
)
# In a file's name, a bare number this large is more likely in years than in kyr.
_LEAST_YEARS = 1000
_LAND = re.compile(r"(?<![a-z])(land|lsm|sftlf)", re.IGNORECASE)
_FILES = r".*\.nc4?", ".nc or .nc.gz files"


class _Slices(NamedTuple):
    """The maps of ice thickness in one file.

    Attributes:
        times: `[time]` in seconds, with ages as negative times.
        longitude, latitude: the grid's axes in degrees.
        thickness: `[time, latitude, longitude]` in metres.
    """

    path: FilePath
    times: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    thickness: np.ndarray


def read_ice(
    paths: Paths, variable: str | None = None, *, density: float = 917.0, relative: bool = False
) -> IceHistory:
    """An ice history from a folder, a list of files or one file, gzipped or not. Ages become negative times.

    A NetCDF file holds a variable of longitude, latitude and time, as for `read_maps`, or one slice. The age
    of a slice is its one coordinate in ka or years BP, or is in its attributes, as in ICE-5G, ICE-6G and
    ICE-7G, or else in kyr in its name, as in ice_10.5k.nc. A MATLAB file holds `ice_long`, `ice_lat`,
    `ice_time` in ka, and one 3-D array.

    Args:
        variable: the name of the thickness, if it is no usual one. Its values are in m unless its units
            say km.
        density: the density of the ice in kg/m3.
        relative: whether the maps are changes in thickness, and so may be negative.
    """
    parts: list[_Slices] = []
    sources: dict[float, FilePath] = {}
    for path in listed_files(paths, *_FILES):
        parts.append(_read_matlab(path, variable) if _is_matlab(path) else _read_netcdf(path, variable))
        _check(parts[-1], parts[0], sources, relative)
        sources |= dict.fromkeys(parts[-1].times.tolist(), path)
    times, first = np.concatenate([part.times for part in parts]), parts[0]
    if len(times) < 2:
        raise InputError("one slice is no history: give the folder that holds them all", first.path)
    order, once = np.argsort(times), _once_round(first.longitude)
    maps = [values[:, once] for part in parts for values in part.thickness]
    thickness = np.stack([maps[index] for index in order])
    try:
        return IceHistory(times[order], first.longitude[once], first.latitude, thickness, density)
    except InputError as error:
        raise InputError(str(error), first.path) from None


def read_bed(paths: Paths, ice: IceHistory, variable: str | None = None) -> np.ndarray:
    """The height in m of the solid surface above sea level, `[latitude, longitude]` on the grid of `ice`.

    Of several slices the youngest is read. ICE-5G, ICE-6G and ICE-7G give the top of grounded ice, which is
    taken off, and the sea floor under shelves, which is lowered where they would not float on it. Any other
    global map, or any `variable`, is the bed itself.
    """
    with opened(path := _youngest(paths)) as dataset:
        bed = _bed_and_ice(dataset, variable, path)[0]
    return on_cells(bed, ice, path)[0]


def read_ocean(paths: Paths, variable: str | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitudes, latitudes and the share of each cell that is sea, from a global map, for `Fingerprints`.

    A map from 0 to 1, or in per cent, is that share. Any other is read as by `read_bed`, and the sea is all
    that lies below sea level and bears no grounded ice.
    """
    with opened(path := _youngest(paths)) as dataset:
        bed, thickness = _bed_and_ice(dataset, variable, path)
        arrays = variables_named(dataset, variable or _first(BED_NAMES, dataset))
    values = np.asarray(bed.values)[0]
    if not 0 <= values.min() <= values.max() <= 1:
        values = (values + _DRAFT * thickness <= np.where(thickness > 0, 1e-3, -1e-3)).astype(float)
        if not values.any():
            raise InputError("this map has no sea: give heights, negative at sea, or a share of 0 to 1", path)
    elif any(_LAND.search(f"{array.name} {attribute_text(array)}") for array in arrays):
        raise InputError("this map seems to be the share of land: give that of the sea, 1 less it", path)
    once = _once_round(bed.longitude)
    try:
        CellGrid.around(bed.longitude[once], bed.latitude)
    except InputError as error:
        raise InputError(f"the ocean's map must cover the globe: {error}", path) from None
    return bed.longitude[once], bed.latitude, values[:, once]


def _once_round(longitude: np.ndarray) -> slice:
    """The columns of a global grid, without a last one that repeats the first meridian."""
    return slice(np.count_nonzero(longitude - longitude[:1] < 359.999))


def _youngest(paths: Paths) -> FilePath:
    """The one NetCDF file that the paths stand for, or the youngest of several slices."""
    ages, files = {}, listed_files(paths, *_FILES)
    if _is_matlab(files[0]):
        raise InputError("a MATLAB ice history holds no topography: give a NetCDF file for it", files[0])
    if len(files) == 1:
        return files[0]
    # No slice is younger than today's, whose name is among the shortest.
    for file in sorted(files, key=lambda file: len(str(file))):
        with opened(file) as dataset:
            ages[file] = _age(dataset, file)
        if not ages[file]:
            break
    return min(ages, key=ages.__getitem__)


def _bed_and_ice(
    dataset: "xr.Dataset", variable: str | None, path: FilePath
) -> tuple[LonLatDepthGrid, np.ndarray | float]:
    """The bed in a file as `read_bed` finds it, and the thickness of any ice that was taken off, in m."""
    thickness, surface = _first(THICKNESS_NAMES, dataset), _first(_SURFACE, dataset)
    variable = variable or _first(BED_NAMES, dataset)

    def heights(name: str | None) -> LonLatDepthGrid:
        maps = maps_in(dataset, name, path, timed=False)
        share = {"1": 1.0, "%": 0.01, "percent": 0.01}.get(maps.units.strip())
        unit = share or metres_of(maps.units, name or "the variable", path)
        return eqx.tree_at(lambda grid: grid.values, maps.grid, unit * maps.grid.values)

    if variable or not (thickness and surface):
        return heights(variable), 0.0
    # The top of grounded ice is above sea level. Under a shelf ICE-5G has -1 in place of the sea floor.
    top, thick = heights(surface), heights(thickness).values
    bed = np.where(top.values > 0, top.values - thick, np.minimum(top.values, -_DRAFT * thick))
    return eqx.tree_at(lambda grid: grid.values, top, bed), np.asarray(thick)[0]


def on_cells(grid: LonLatDepthGrid, ice: IceHistory, path: FilePath) -> np.ndarray:
    """Interpolates global maps to the centres of the ice's cells, as `[map, latitude, longitude]`.

    Each level of `grid` is one map. `path` is for the error message.
    """
    points = ice.longitude, ice.latitude[:, None]
    if not grid.covers(*points):
        raise InputError("the map must cover the globe", path)
    return np.array([grid.at(*points, radius) for radius in grid.radii], dtype=float)


def _first(wanted: Sequence[str], dataset: "xr.Dataset") -> str | None:
    """The first of the `wanted` variables that a file has, in any letter case, or None."""
    return next((name for name in wanted if variables_named(dataset, name)), None)


def _age(dataset: "xr.Dataset", path: FilePath) -> float:
    """The age in kyr of a file's one slice, from an axis of one age, its attributes, or else its name."""
    for name, axis in dataset.coords.items():
        if axis.size == 1 and is_age(axis):
            dated = dataset if axis.ndim else dataset.expand_dims([name])
            with suppress(InputError):  # Without a known unit the axis tells nothing.
                return 0.0 - model_times(dated, dated[name].dims[0], path)[0][0] / (1e3 * YEAR)
    match = _STATED_AGE.search(" ".join(map(attribute_text, dataset.values())))
    match = match or _NAMED_AGE.search(Path(path).name)
    if not match:
        raise InputError("the age of this slice is not given: put it in the name, as in ice_10.5k.nc", path)
    age, is_bare = float(match[match.lastindex or 1].replace(",", ".")), match.lastindex == 2
    if is_bare and age >= _LEAST_YEARS:
        raise InputError(f"the {age:g} in its name may be years or kyr: write kyr, as in ice_10.5k.nc", path)
    return age


def _read_netcdf(path: FilePath, variable: str | None) -> _Slices:
    """Reads the ice thickness in a NetCDF file: maps along a time axis, or one map with a stated age."""
    with opened(path) as dataset:
        variable = variable or _first(THICKNESS_NAMES, dataset)
        # GIAMIP's files mark the cells without ice as missing, by a fill value of 0.
        maps = maps_in(dataset, variable, path, 0.0 if is_zero_masked(dataset, variable) else None)
        times = maps.times if len(maps.times) > 1 else np.array([0.0 - 1e3 * YEAR * _age(dataset, path)])
    thickness = metres_of(maps.units, variable or "the variable", path) * np.asarray(maps.grid.values)
    thickness[(thickness < 0) & (thickness > -ROUNDING)] = 0
    return _Slices(path, times, maps.grid.longitude, maps.grid.latitude, thickness)


def _is_matlab(path: FilePath) -> bool:
    return read_bytes(path, MAX_PACKED_BYTES, head=6) == b"MATLAB"


def _read_matlab(path: FilePath, variable: str | None) -> _Slices:
    """Reads the ice thickness in a MATLAB file, whose array is `[longitude, latitude, time]` in m."""
    from scipy.io import loadmat, whosmat

    content, axes = io.BytesIO(read_bytes(path, MAX_PACKED_BYTES)), ("ice_time", "ice_lat", "ice_long")
    try:
        shapes = {name: shape for name, shape, _ in whosmat(content)}
        found = [name for name, shape in shapes.items() if len(shape) == 3 and variable in (None, name)]
        if len(found) != 1 or not set(axes) <= set(shapes):
            raise InputError(f"expected {', '.join(axes)} and one 3-D array, found {', '.join(shapes)}", path)
        if max(np.prod(shapes[name]) for name in (*axes, *found)) > MAX_GRID_VALUES:
            raise InputError(f"an array has more than {MAX_GRID_VALUES:,} values", path)
        arrays = loadmat(content, variable_names=[*axes, *found])
        age, latitude, longitude = (np.asarray(arrays[name], dtype=float).ravel() for name in axes)
        thickness = np.asarray(arrays[found[0]], dtype=float).T
    except InputError:
        raise
    # A damaged file surfaces as almost any error from the library underneath.
    except Exception as error:
        raise InputError(f"the MATLAB data are damaged, or not saved with -v7 ({error})", path) from None
    if thickness.shape != (len(age), len(latitude), len(longitude)):
        raise InputError(f"{found[0]} must be indexed (longitude, latitude, time)", path)
    rows = np.argsort(latitude)
    return _Slices(path, 0.0 - 1e3 * YEAR * age, longitude, latitude[rows], thickness[:, rows])


def _check(part: _Slices, first: _Slices, earlier: dict[float, FilePath], relative: bool) -> None:
    """Refuses a file's slices if they have bad values, are too large, or do not fit the files before it.

    All files must have the grid of the `first`, and no two may share a time. `earlier` has the file of each
    time that has been read. Only `relative` thickness may be negative.
    """
    if not np.all(part.thickness >= (-np.inf if relative else 0)):
        raise InputError("some of the ice thickness is negative or missing: write 0 for no ice", part.path)
    if part.thickness.shape[1:] != first.thickness.shape[1:] or not (
        np.allclose(part.longitude, first.longitude) and np.allclose(part.latitude, first.latitude)
    ):
        raise InputError(f"its grid differs from that of {first.path}: give one model's files", part.path)
    if (len(earlier) + len(part.times)) * part.longitude.size * part.latitude.size > MAX_GRID_VALUES:
        raise InputError(f"with this file the history has more than {MAX_GRID_VALUES:,} values", part.path)
    for time in filter(earlier.__contains__, part.times.tolist()):
        cause = f"{earlier[time]} also has a slice at {time / YEAR:g} years: give one of the two"
        raise InputError(cause, part.path)
