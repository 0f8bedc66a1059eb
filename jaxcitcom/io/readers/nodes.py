"""The horizontal grid of a NetCDF file, without the values on it."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.axes import is_latitude, lateral_axes
from jaxcitcom.io.readers.grids import opened
from jaxcitcom.io.readers.projected import is_projected, projected_array
from jaxcitcom.io.text.rows import FilePath

if TYPE_CHECKING:
    import xarray as xr

Nodes = tuple[np.ndarray, np.ndarray, str | None]
"""Axes of longitude and latitude in degrees, and None; or axes x and y in metres, and their projection."""


def read_nodes(path: FilePath, variable: str | None = None, projection: str | None = None) -> Nodes:
    """The axes of a file's grid, each in the file's own order.

    `variable` is needed only if the file has several grids. `projection` is as in `projected_array`.
    """
    with opened(path) as dataset:
        names = [str(name) for name, array in dataset.variables.items() if array.ndim >= 2]
        if variable is not None and variable not in names:
            raise InputError(f"there is no map {variable!r}: give variable, one of {', '.join(names)}", path)
        # One variable stands for all that have its dimensions, and one that names its projection if any does.
        names.sort(key=lambda name: "grid_mapping" in dataset[name].attrs)
        chosen = [variable] if variable else {dataset[name].dims: name for name in names}.values()
        grids = {name: nodes for name in chosen if (nodes := _nodes(dataset, name, projection, path))}
    if not grids:
        raise InputError("no variable lies on axes of longitude and latitude, or of x and y", path)
    if len({(first.tobytes(), second.tobytes()) for first, second, _ in grids.values()}) > 1:
        raise InputError(f"there are several grids: give variable, such as {' or '.join(grids)}", path)
    return next(iter(grids.values()))


def is_transposed(path: FilePath, variable: str, projection: str | None) -> bool:
    """Whether a variable is stored with x before y, or with longitude before latitude."""
    with opened(path) as dataset:
        last = dataset[variable].dims[-1]
        if is_projected(dataset, variable):
            return bool(projected_array(dataset, variable, projection, path)[1].dims[-1] != last)
        return is_latitude(dataset, last, path)


def _nodes(dataset: "xr.Dataset", name: str, projection: str | None, path: FilePath) -> Nodes | None:
    """The axes of one variable's grid, or None if it lies on none."""
    if is_projected(dataset, name):
        # The variable may be the latitudes themselves, which are left to check the projection.
        stand_in = dataset[name].variable.copy(deep=False)
        stand_in.attrs = {key: value for key, value in stand_in.attrs.items() if key == "grid_mapping"}
        grid, rising = projected_array(dataset.assign(values=stand_in), "values", projection, path)
        y, x = (1 if rising[axis].values[0] == dataset[axis].values[0] else -1 for axis in rising.dims[-2:])
        return grid.x[::x], grid.y[::y], grid.projection
    if (axes := lateral_axes(dataset, name, path)) and projection is not None:
        raise InputError("its grid is of longitude and latitude: leave projection out", path)
    return axes and (*axes, None)
