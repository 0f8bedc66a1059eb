"""Ice, bed and ocean of one ice sheet on a projected grid, from PISM, Yelmo, ISMIP6 and BedMachine files."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.grids import MAX_GRID_VALUES, is_missing, model_times, opened, units_of
from jaxcitcom.io.readers.ice import BED_NAMES, THICKNESS_NAMES
from jaxcitcom.io.readers.projected import is_projected, projected_array
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.text.vertical import length_unit
from jaxcitcom.loading.regions import RegionalIce, StoredMaps

if TYPE_CHECKING:
    import xarray as xr

# Names of variables in order of preference, and then CF standard names.
_THICKNESS = (*(name for name in THICKNESS_NAMES if name != "sftgit"), "h_ice", "land_ice_thickness")
_BED = (*BED_NAMES, "z_bed", "bedrock_altitude")
# Metres of negative thickness that count as the rounding of none.
_ROUNDING = 1e-3


class _Variable:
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
        if not (unit := length_unit(self.units) if self.units else 1.0):
            raise InputError(f"{self.name} is in {self.units!r}: choose a variable in m or km", self.path)
        return unit

    def require_grid(self, grid: ProjectedGrid) -> None:
        """Refuses a variable whose cells are not those of the ice's `grid`."""
        own, close = self.grid, 0.01 * min(grid.spacing)
        if own.shape != grid.shape or np.abs(np.r_[own.x - grid.x, own.y - grid.y]).max() > close:
            raise InputError(f"{self.name} is not on the grid of the region's ice", self.path)


class _StoredThickness(StoredMaps):
    """Ice thickness in metres that stays in its file. Every map is checked once, when this is made."""

    def __init__(self, variable: _Variable, fill: float | None, relative: bool) -> None:
        self._variable, self._fill, self.shape = variable, fill, (len(variable.times), *variable.grid.shape)
        self._least = float(np.min([values.min() for values in self]))
        if np.isnan(self._least):
            raise InputError(f"{variable.name} has missing values: give fill = 0 for no ice", variable.path)
        if self._least < 0 and not relative:
            cause = f"{variable.name} goes down to {self._least:g} m"
            raise InputError(f"{cause}: write 0 for no ice, or give relative for changes", variable.path)

    def __iter__(self) -> Iterator[np.ndarray]:
        for values in self._variable.maps():
            values = self._variable.metres * values
            values = values if self._fill is None else np.nan_to_num(values, nan=self._fill)
            yield np.where((values < 0) & (values > -_ROUNDING), 0, values)

    def min(self) -> float:
        return self._least


def read_regional_ice(
    path: FilePath,
    variable: str | None = None,
    *,
    projection: str | None = None,
    time_origin: float | None = None,
    fill: float | None = None,
    relative: bool = False,
    topography: bool | FilePath = True,
    topography_variable: str | None = None,
    topography_time: float = 0.0,
) -> RegionalIce:
    """One ice sheet from a NetCDF file with axes x and y, gzipped or not, for `IceHistory.with_region`.

    The thickness stays in the file until a model is built, and each rank then keeps only its own cells.

    Args:
        variable: the name of the thickness, if it is no usual one. It is in m unless its units say km.
        projection: what `pyproj.CRS` takes, if the file states none and has no latitudes and longitudes.
        time_origin: the time in seconds at which the file's time is zero, or of a map that has no time. The
            default is 0, but a file that counts from a date such as 2015-1-1 needs one.
        fill: the thickness in metres that replaces missing values, which are otherwise refused.
        relative: whether the maps are changes in thickness, and so may be negative.
        topography: the file that holds the bed. True takes that of `path` if it has one, and False none.
        topography_variable: the name of the bed, if it is no usual one.
        topography_time: of several maps of the bed, the nearest to this time in seconds is read.
    """
    ice = _Variable(path, _required(path, variable, _THICKNESS, "ice thickness"), projection)
    if time_origin is None and ice.origin not in (None, 0, 1, 1950):
        cause = f"its times count from the year {ice.origin}"
        raise InputError(f"{cause}: give time_origin, the time of that date in the global history", path)
    shift, heights = time_origin or 0.0, None
    source = path if isinstance(topography, bool) else topography
    if topography and (topography is not True or topography_variable or _find(path, None, _BED)[0]):
        bed = _Variable(source, _required(source, topography_variable, _BED, "bed"), ice.grid.projection)
        bed.require_grid(ice.grid)
        (heights,) = bed.maps([int(np.abs(bed.times + shift - topography_time).argmin())])
        heights = bed.metres * heights
    thickness = _StoredThickness(ice, fill, relative)
    try:
        return RegionalIce(ice.times + shift, ice.grid, thickness, heights)
    except InputError as error:
        raise InputError(str(error), path) from None


def with_ocean_fraction(region: RegionalIce, path: FilePath, variable: str) -> RegionalIce:
    """The region with the share of sea in a file: one map on its grid, or one for each of its times."""
    sea = _Variable(path, _required(path, variable, (), "share of sea"), region.grid.projection)
    sea.require_grid(region.grid)
    if len(sea.times) > 1 and not (
        len(sea.times) == len(region.times) and np.allclose(np.diff(sea.times), np.diff(region.times))
    ):
        raise InputError(f"{sea.name} must be one map, or one for each time of the region's ice", path)
    shares = np.squeeze(list(sea.maps())) / (100 if sea.units.strip() in ("%", "percent") else 1)
    assert isinstance(region.thickness, StoredMaps) and isinstance(region.topography, np.ndarray | None)
    return RegionalIce(region.times, region.grid, region.thickness, region.topography, shares)


def _find(path: FilePath, variable: str | None, usual: Sequence[str]) -> tuple[str | None, list[str]]:
    """The name in a file of the map `variable`, or else of the first `usual` one, and those of all maps."""

    def labels(array: "xr.DataArray") -> tuple[str, str]:
        return str(array.name).lower(), str(array.attrs.get("standard_name"))

    with opened(path) as dataset:
        maps = {str(name): labels(array) for name, array in dataset.data_vars.items() if array.ndim >= 2}
    wanted = [variable.lower()] if variable else usual
    found = (name for label in wanted for name in maps if label in maps[name])
    return variable if variable in maps else next(found, None), list(maps)


def _required(path: FilePath, variable: str | None, usual: Sequence[str], meaning: str) -> str:
    """The name that `_find` gives. If there is none, the error lists the file's maps."""
    name, names = _find(path, variable, usual)
    if name is None:
        cause = (
            f"there is no map {variable!r}" if variable else f"no variable has a usual name for the {meaning}"
        )
        raise InputError(f"{cause}: give variable, one of {', '.join(names)}", path)
    return name
