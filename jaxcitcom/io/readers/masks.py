"""Maps that mark a region: the nodes of a grid at which a variable is above zero."""

from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.grids import opened, read_maps
from jaxcitcom.io.readers.projected import is_projected, projected_grid
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.mesh.charts import unit_vector


class Mask(NamedTuple):
    """The nodes of a grid, `[row, column]`, in degrees, and which of them are `marked`.

    `reach` is half the longest diagonal of a cell, in radians: discs of that radius leave no gaps.
    """

    longitude: np.ndarray
    latitude: np.ndarray
    marked: np.ndarray
    reach: float


def read_mask(path: FilePath, variable: str, projection: str | None = None) -> Mask:
    """Reads a NetCDF map on a longitude-latitude or a projected grid. Missing values are not marked."""
    with opened(path) as dataset:
        if variable not in dataset.data_vars:
            raise InputError(
                f"there is no variable {variable!r}: it has {', '.join(map(str, dataset))}", path
            )
        timed = dataset[variable].squeeze().ndim > 2
        projected = (
            projected_grid(dataset, variable, projection, path) if is_projected(dataset, variable) else None
        )
    if projected:
        longitude, latitude, values = projected[0].longitude, projected[0].latitude, projected[1]
    elif projection:
        raise InputError(f"{variable} is on longitudes and latitudes, and takes no projection", path)
    else:
        grid = read_maps(path, variable, fill=0.0, timed=timed).grid
        (longitude, latitude), values = np.meshgrid(grid.longitude, grid.latitude), np.asarray(grid.values)
    nodes = unit_vector(np.radians(90 - latitude), np.radians(longitude))
    reach = np.linalg.norm(nodes[1:, 1:] - nodes[:-1, :-1], axis=-1).max() / 2
    return Mask(longitude, latitude, np.any(values.reshape(-1, *latitude.shape) > 0, axis=0), float(reach))
