"""Maps that mark a region: the nodes of a grid at which a variable is above zero."""

from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.grids import maps_in, opened, variables_named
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
        if not (found := variables_named(dataset, variable)):
            raise InputError(
                f"there is no variable {variable!r}: it has {', '.join(map(str, dataset))}", path
            )
        if is_projected(dataset, name := str(found[0].name)):
            plane, values = projected_grid(dataset, name, projection, path)
            longitude, latitude = plane.longitude, plane.latitude
        elif projection:
            raise InputError(f"{name} is on longitudes and latitudes, and takes no projection", path)
        else:
            grid = maps_in(dataset, name, path, 0.0).grid
            longitude, latitude = np.meshgrid(grid.longitude, grid.latitude)
            values = np.asarray(grid.values)
    nodes = unit_vector(np.radians(90 - latitude), np.radians(longitude))
    reach = np.linalg.norm(nodes[1:, 1:] - nodes[:-1, :-1], axis=-1).max() / 2
    return Mask(longitude, latitude, np.any(values.reshape(-1, *latitude.shape) > 0, axis=0), float(reach))
