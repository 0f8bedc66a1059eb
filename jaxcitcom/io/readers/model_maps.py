"""Maps as ice-sheet and land-surface models write them, found by their usual names."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.axes import metres_of, model_times, record_dimension, units_of
from jaxcitcom.io.readers.grids import MAX_GRID_VALUES, filled, is_series, maps_in, opened
from jaxcitcom.io.readers.ice import BED_NAMES, THICKNESS_NAMES
from jaxcitcom.io.readers.projected import is_projected, projected_array, projected_grid
from jaxcitcom.io.text.rows import FilePath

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
                yield filled(array[index] if array.ndim == 3 else array, np.nan, self.path)

    @property
    def metres(self) -> float:
        """The variable's unit of length in metres. It is 1 if the file states none."""
        return metres_of(self.units, self.name, self.path)

    def require_grid(self, grid: ProjectedGrid) -> None:
        """Refuses a variable whose cells are not those of the ice's `grid`."""
        if not self.grid.has_cells_of(grid):
            raise InputError(f"{self.name} is not on the grid of the region's ice", self.path)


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


def end_maps(dataset: "xr.Dataset", name: str, projection: str | None, path: FilePath) -> EndMaps:
    """Reads just the first and last maps of the variable `name`, on x and y or on longitude and latitude.

    `projection` is as in `projected_array`.
    """
    if is_series(dataset[name]):
        along = record_dimension(dataset, name, path)
        dataset = dataset.isel({along: np.argsort(model_times(dataset, along, path)[0])[[0, -1]]})
    if is_projected(dataset, name):
        plane, values = projected_grid(dataset, name, projection, path)
        if (values := values.reshape(-1, *plane.shape)).shape[0] > 1 + is_series(dataset[name]):
            raise InputError(f"{name} has more than three axes: give maps along one axis of time", path)
        return EndMaps(plane, values, units_of(dataset[name]))
    if projection is not None:
        raise InputError("its grid is of longitude and latitude: leave projection out", path)
    _, grid, units = maps_in(dataset, name, path, np.nan)
    return EndMaps((grid.longitude, grid.latitude), np.asarray(grid.values), units)


class MapNames:
    """The names of the variables of a NetCDF file that hold maps, in the list `names`."""

    def __init__(self, dataset: "xr.Dataset", path: FilePath) -> None:
        self._path = path
        self._labels = {
            str(name): (str(name).lower(), str(array.attrs.get("standard_name")))
            for name, array in dataset.items()
            if array.ndim >= 2
        }
        self.names = list(self._labels)

    def find(self, variable: str | None, usual: Sequence[str] = ()) -> str | None:
        """The file's name for the map `variable`, or without one for the first `usual` map, or else None."""
        wanted = [variable.lower()] if variable else usual
        found = (name for label in wanted for name in self.names if label in self._labels[name])
        return variable if variable in self._labels else next(found, None)

    def require(self, variable: str | None, usual: Sequence[str], meaning: str) -> str:
        """The name that `find` gives. If there is none, the error lists the file's maps."""
        if name := self.find(variable, usual):
            return name
        cause = (
            f"there is no map {variable!r}" if variable else f"no variable has a usual name for the {meaning}"
        )
        raise InputError(f"{cause}: give variable, one of {', '.join(self.names)}", self._path)

    def is_among(self, name: str, usual: Sequence[str]) -> bool:
        """Whether the map `name`, or its CF standard name, is one of the `usual` names."""
        return any(label in usual for label in self._labels[name])


def required_map(path: FilePath, variable: str | None, usual: Sequence[str], meaning: str) -> str:
    """Opens a file for the one name that `MapNames.require` gives."""
    with opened(path) as dataset:
        return MapNames(dataset, path).require(variable, usual, meaning)
