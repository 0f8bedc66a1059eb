"""Ice, bed and ocean of one ice sheet on a projected grid, from PISM, Yelmo, ISMIP6 and BedMachine files."""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.grids import opened
from jaxcitcom.io.readers.ice import ROUNDING
from jaxcitcom.io.readers.model_maps import BED, THICKNESS, MapNames, MapVariable, required_map
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.loading.regions import RegionalIce, StoredMaps


class _StoredThickness(StoredMaps):
    """Ice thickness in metres that stays in its file. Every map is checked once, when this is made."""

    def __init__(self, variable: MapVariable, fill: float | None, relative: bool) -> None:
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
            yield np.where((values < 0) & (values > -ROUNDING), 0, values)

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
    with opened(path) as dataset:
        maps = MapNames(dataset, path)
    ice = MapVariable(path, maps.require(variable, THICKNESS, "ice thickness"), projection)
    if time_origin is None and ice.origin not in (None, 0, 1, 1950):
        cause = f"its times count from the year {ice.origin}"
        raise InputError(f"{cause}: give time_origin, the time of that date in the global history", path)
    shift, heights = time_origin or 0.0, None
    source = path if isinstance(topography, bool) else topography
    if topography and (topography is not True or topography_variable or maps.find(None, BED)):
        bed = MapVariable(source, required_map(source, topography_variable, BED, "bed"), ice.grid.projection)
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
    sea = MapVariable(path, required_map(path, variable, (), "share of sea"), region.grid.projection)
    sea.require_grid(region.grid)
    if len(sea.times) > 1 and not (
        len(sea.times) == len(region.times) and np.allclose(np.diff(sea.times), np.diff(region.times))
    ):
        raise InputError(f"{sea.name} must be one map, or one for each time of the region's ice", path)
    shares = np.squeeze(list(sea.maps())) / (100 if sea.units.strip() in ("%", "percent") else 1)
    assert isinstance(region.thickness, StoredMaps) and isinstance(region.topography, np.ndarray | None)
    return RegionalIce(region.times, region.grid, region.thickness, region.topography, shares)
