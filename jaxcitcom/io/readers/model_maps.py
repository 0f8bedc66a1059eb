"""Maps as ice-sheet and land-surface models write them, found by their usual names."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.grids import MAX_GRID_VALUES, is_missing, model_times, opened, read_maps, units_of
from jaxcitcom.io.readers.ice import BED_NAMES, THICKNESS_NAMES
from jaxcitcom.io.readers.projected import is_projected, projected_array
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.text.vertical import thickness_unit

if TYPE_CHECKING:
    import xarray as xr

THICKNESS = (*(name for name in THICKNESS_NAMES if name != "sftgit"), "h_ice", "land_ice_thickness")
"""The names of ice thickness in order of preference, and then its CF standard name."""
BED = (*BED_NAMES, "z_bed", "bedrock_altitude")


class MapVariable:
    """A variable `[time, y, x]` or `[y, x]` of a NetCDF file, of which only the axes have been read.

    Attributes:
        times: the rising times of the maps in seconds from the file's origin, or one zero if it has no time.
        origin: the year of that origin, or None if the file states none.
    """

    def __init__(self, path: FilePath, name: str, projection: str | None) -> None:
        self.path, self.name, self.times, self.origin = path, name, np.zeros(1), None
        with opened(path) as dataset:
            if not is_projected(dataset, name):
                raise InputError(f"{name} is not on axes x and y in km or m, as a region's maps are", path)
            self.grid, array = projected_array(dataset, name, projection, path)
            if array.ndim > 3 or not 0 < array.size <= MAX_GRID_VALUES * array.shape[0] ** (array.ndim - 2):
                cause = f"{name} has shape {array.shape}: give maps along one axis of time"
                raise InputError(f"{cause}, of 1 to {MAX_GRID_VALUES:,} cells each", path)
            if array.ndim == 3 and (len(array) > 1 or array.dims[0] in dataset.variables):
                self.times, self.origin = model_times(dataset, array.dims[0], path)
            self.units = units_of(array)
        self._order = np.arange(len(self.times))[:: -1 if self.times[0] > self.times[-1] else 1]
        self.times = self.times[self._order]

    def maps(self, chosen: Sequence[int] | slice = slice(None)) -> Iterator[np.ndarray]:
        """The maps `[y, x]` at some of the `times`, in the file's units, with NaN for missing values."""
        with opened(self.path) as dataset:
            array = projected_array(dataset, self.name, self.grid.projection, self.path)[1]
            for index in self._order[chosen]:
                values = np.asarray((array[index] if array.ndim == 3 else array).values, dtype=float)
                yield np.where(is_missing(values), np.nan, values)

    @property
    def metres(self) -> float:
        """The variable's unit of length in metres. It is 1 if the file states none."""
        return metres_of(self.units, self.name, self.path)

    def require_grid(self, grid: ProjectedGrid) -> None:
        """Refuses a variable whose cells are not those of the ice's `grid`."""
        if not self.grid.has_cells_of(grid):
            raise InputError(f"{self.name} is not on the grid of the region's ice", self.path)


def metres_of(units: str, name: str, path: FilePath) -> float:
    """The length in metres of the `units` of the variable `name`. It is 1 if the file states none."""
    if not (unit := thickness_unit(units)):
        raise InputError(f"{name} is in {units!r}: choose a variable in m or km", path)
    return unit


class EndMaps(NamedTuple):
    """The earliest and the latest map of a variable.

    Attributes:
        grid: a projected grid, or the rising axes of longitude and latitude in degrees.
        values: `[map, row, column]` in the file's `units`, with NaN for missing values. A variable of one
            time has one map.
    """

    grid: ProjectedGrid | tuple[np.ndarray, np.ndarray]
    values: np.ndarray
    units: str


def read_end_maps(path: FilePath, name: str, projection: str | None = None) -> EndMaps:
    """The first and last maps of the variable `name`, on x and y or on longitude and latitude.

    `projection` is as in `projected_array`.
    """
    with opened(path) as dataset:
        on_plane, is_series = is_projected(dataset, name), dataset[name].squeeze().ndim > 2
    if on_plane:
        variable = MapVariable(path, name, projection)
        return EndMaps(variable.grid, np.array([*variable.maps([0, -1][-1 - is_series :])]), variable.units)
    if projection is not None:
        raise InputError("its grid is of longitude and latitude: leave projection out", path)
    _, grid, units = read_maps(path, name, fill=np.nan, timed=is_series)
    return EndMaps((grid.longitude, grid.latitude), np.asarray(grid.values)[[0, -1][-1 - is_series :]], units)


def find_map(
    path: FilePath, variable: str | None, usual: Sequence[str], only: str | None = None
) -> tuple[str | None, list[str]]:
    """The name in a file of the map `variable`, or else of the first `usual` one, and those of all maps.

    With `only`, no map of another name is found.
    """

    def labels(array: "xr.DataArray") -> tuple[str, str]:
        return str(array.name).lower(), str(array.attrs.get("standard_name"))

    with opened(path) as dataset:
        maps = {str(name): labels(array) for name, array in dataset.data_vars.items() if array.ndim >= 2}
    wanted = [variable.lower()] if variable else usual
    found = (name for label in wanted for name in maps if label in maps[name] and only in (None, name))
    return variable if variable in maps else next(found, None), list(maps)


def required_map(path: FilePath, variable: str | None, usual: Sequence[str], meaning: str) -> str:
    """The name that `find_map` gives. If there is none, the error lists the file's maps."""
    name, names = find_map(path, variable, usual)
    if name is None:
        cause = (
            f"there is no map {variable!r}" if variable else f"no variable has a usual name for the {meaning}"
        )
        raise InputError(f"{cause}: give variable, one of {', '.join(names)}", path)
    return name
