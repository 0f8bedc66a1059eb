"""Three-dimensional grids and maps of thickness, on longitude and latitude or in a map projection."""

import numpy as np

from jaxcitcom.arrays import replaced
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers import grids
from jaxcitcom.io.readers.axes import gridded_rows, levels, units_of
from jaxcitcom.io.readers.projected import is_projected, projected_array
from jaxcitcom.io.text.rows import FilePath, Text
from jaxcitcom.io.text.vertical import thickness_unit
from jaxcitcom.materials import DepthGrid, LonLatDepthGrid, ProjectedDepthGrid

# Tolerance in radians for the angles of a text file, which are rounded.
_ROUNDING = 1e-4


def read_grid(
    path: FilePath, variable: str | None = None, *, fill: float | None = None, projection: str | None = None
) -> DepthGrid:
    """Reads a 3-D variable of a NetCDF 3 or 4 file, gzipped or not, in its units against radius in metres.

    `variable` may be left out if only one is three-dimensional. Its axes may come in any order and
    direction, and are recognised by their names or CF attributes. The vertical one is a depth, radius
    or height in km or m, or r/R; where the file does not say which, its range does. Missing values
    are refused, or replaced by `fill`; `fill=np.nan` keeps them as the gaps of a `RegionalViscosity`.

    Longitude and latitude give a `LonLatDepthGrid`. Axes x and y that are lengths give a
    `ProjectedDepthGrid`, in the `projection`, such as "EPSG:3031", or else in the one that the file states.
    """
    return _read(path, variable, fill, projection, "depth")[0]


def read_shear_velocity(
    path: FilePath, variable: str | None = None, *, fill: float | None = None, projection: str | None = None
) -> DepthGrid:
    """Reads an absolute shear velocity as a grid in m/s, with the arguments of `read_grid`.

    The file's values, and `fill`, are in km/s or m/s, which their size tells apart.
    """
    grid, units = _read(path, variable, fill, projection, "depth")
    typical = np.nanmedian(grid.values)
    if "%" in units or "percent" in units.lower() or not (2 < typical < 9 or 2e3 < typical < 9e3):
        cause = f"its values are about {typical:.3g} {units}".strip()
        raise InputError(f"{cause}, and so no shear velocities in km/s or m/s: read it as an anomaly", path)
    return replaced(grid, values=grid.values * (1e3 if typical < 9 else 1.0))


def read_thickness(
    path: FilePath, variable: str | None = None, *, fill: float | None = None, projection: str | None = None
) -> DepthGrid:
    """Reads a map of thickness, such as the lithosphere's, as a grid of one level in metres.

    The file is NetCDF whose variable has the units m or km, with the other arguments as in `read_grid`. Or it
    is a text file of ASPECT's, with rows of longitude and colatitude in radians and thickness in metres.
    """
    if not grids.is_netcdf(path):
        if variable is not None or projection is not None:
            raise InputError("this is not NetCDF, so it has no variable or projection to choose", path)
        return _aspect_map(Text(path))
    grid, units = _read(path, variable, fill, projection, None)
    if not units or (unit := thickness_unit(units)) is None:
        raise InputError(f"the thickness has the units {units!r}: give it m or km", path)
    return replaced(grid, values=unit * grid.values)


def _read(
    path: FilePath, variable: str | None, fill: float | None, projection: str | None, third: str | None
) -> tuple[DepthGrid, str]:
    """A NetCDF variable as a grid, and its units. `third` is "depth", or None for a map."""
    with grids.opened(path) as dataset:
        array = grids.choose_variable(dataset, variable, path, third)
        name, units = str(array.name), units_of(array)
        if not is_projected(dataset, name):
            if projection is not None:
                raise InputError(f"{name} lies on no axes x and y in km or m: leave projection out", path)
            return grids.lon_lat_grid(dataset, array, path, third, fill), units
        dataset = dataset.squeeze([axis for axis in dataset[name].dims if axis not in array.dims])
        plane, ordered = projected_array(dataset, name, projection, path)
        radius = levels(dataset, ordered.dims[0], path) if third else np.zeros(1)
        values = grids.filled(ordered, fill, path).reshape(-1, *plane.shape)
    if radius[0] > radius[-1]:
        radius, values = radius[::-1], np.ascontiguousarray(values[::-1])
    try:
        return ProjectedDepthGrid(plane.x, plane.y, plane.projection, radius, values, gaps=True), units
    except InputError as error:
        raise InputError(str(error), path) from None


def _aspect_map(text: Text) -> LonLatDepthGrid:
    """The map in one of ASPECT's text files, whose rows fill a grid of longitude and colatitude."""
    rows = text.data()
    east, south, thickness = text.numbers(rows, 3, "longitude, colatitude, thickness").T
    angles = (np.abs(east) < 2 * np.pi + _ROUNDING) & (south >= 0) & (south < np.pi + _ROUNDING)
    text.require(rows, angles, "give longitude and colatitude in radians, as ASPECT does, or use NetCDF")
    # Rounded radians would leave a global grid just short of closing, or just past a pole.
    places = np.degrees(east).round(2), np.clip(90 - np.degrees(south), -90, 90).round(2)
    longitude, latitude, values = gridded_rows(text, rows, *places, thickness[None])
    try:
        return LonLatDepthGrid(longitude, latitude, [0.0], values)
    except InputError as error:
        raise text.error(str(error)) from None
