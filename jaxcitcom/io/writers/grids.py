"""A loading result at the nodes of a user's grid, and the CF variables that store it."""

import dataclasses
import functools
import re
import unicodedata

import jax
import numpy as np

from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.writers.loading import series_at
from jaxcitcom.io.writers.netcdf import Attributes
from jaxcitcom.io.writers.variables import Variable, Variables
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import holds
from jaxcitcom.parallel import local_mask

# The most points, and the most points times results, that are evaluated at once.
_BATCH_POINTS, _BATCH_VALUES = 2**15, 2**19
_MEANINGS = {
    "east": "eastward displacement",
    "north": "northward displacement",
    "geoid": "change of the geoid",
}


@dataclasses.dataclass(frozen=True, eq=False)
class OutputGrid:
    """The nodes `[second, first]` at which a result is given. Either axis may fall.

    Attributes:
        first, second: the axes, as longitude and latitude in degrees, or x and y of a projection or a box.
        projection: that of x and y, as text that pyproj reads, or None.
    """

    first: np.ndarray
    second: np.ndarray
    projection: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.second), len(self.first)

    @functools.cached_property
    def plane(self) -> ProjectedGrid | None:
        """The `ProjectedGrid` with the same nodes, if there is a projection."""
        if self.projection is None:
            return None
        return ProjectedGrid.around(np.sort(self.first), np.sort(self.second), self.projection)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The nodes' longitudes and latitudes in degrees, or their x and y in a box, `[2, second, first]`."""
        nodes = np.meshgrid(self.first, self.second)
        return np.array(self.plane.to_sphere(*nodes) if self.plane else nodes)

    def within(self, mesh: Mesh) -> np.ndarray:
        """Whether each node lies on the mesh, `[second, first]`."""
        if mesh.is_global:
            return np.ones(self.shape, bool)
        first, second = self.places.reshape(2, -1)
        return holds(mesh.layout, first, second, np.full(len(first), mesh.radii[-1])).reshape(self.shape)


def sample_on_grid(
    mesh: Mesh, result: LoadingResponse, grid: OutputGrid, times: slice | list[int] = slice(None)
) -> Variables:
    """What stations at the grid's nodes would show, in float32 `[time, second, first]` and NaN off the mesh.

    `times` picks among the result's times. All processes call this together.
    """
    # In NumPy the harmonics compile nothing for each batch of points.
    result = jax.tree.map(lambda x, is_local: x if is_local else np.asarray(x), result, local_mask(result))
    places, nodes = grid.places.reshape(2, -1).astype(float), np.flatnonzero(grid.within(mesh))
    size = int(np.clip(_BATCH_VALUES // len(result.times), 1, min(_BATCH_POINTS, len(nodes))))
    dimensions, variables = ("time", *_axes(mesh, grid)[::-1]), Variables()
    # The last batch is filled up with the first nodes, so that all have one shape.
    for batch in np.resize(nodes, (-(-len(nodes) // size), size)):
        for name, series in series_at(mesh, result, *places[:, batch]).items():
            values = series.values[times]
            if name not in variables:
                empty = np.full((len(values), *grid.shape), np.nan, np.float32)
                variables[name] = Variable(dimensions, empty, series.units, _long_name(name))
            variables[name].values.reshape(len(values), -1)[:, batch] = values
    return variables


def describe_grid(mesh: Mesh, grid: OutputGrid, fields: Variables) -> tuple[Variables, Attributes]:
    """The variables of a grid's coordinates, and the CF attributes that tie them to the `fields` on it."""
    first, second = axes = _axes(mesh, grid)
    angles = {"longitude": "degrees_east", "latitude": "degrees_north"}
    variables = {
        axis: Variable((axis,), values, angles.get(axis, "m"), axis)
        for axis, values in zip(axes, (grid.first, grid.second), strict=True)
    }
    attributes: Attributes = {"time": {"axis": "T"}, first: {"axis": "X"}, second: {"axis": "Y"}}
    shared: dict[str, object] = {"_FillValue": np.float32(np.nan)}
    if grid.plane:
        for (name, units), values in zip(angles.items(), grid.places, strict=True):
            variables[name] = Variable((second, first), values, units, name)
        variables["crs"] = Variable((), np.int32(0), "1", "map projection")
        attributes["crs"] = {**grid.plane.cf_attributes(), "projection": grid.projection}
        for axis in axes:
            attributes[axis]["standard_name"] = f"projection_{axis}_coordinate"
        shared |= {"grid_mapping": "crs", "coordinates": "longitude latitude"}
    return variables, attributes | dict.fromkeys(fields, shared)


def file_label(name: str) -> str:
    """A grid's name as it appears in the names of files: its letters and digits, with _ for all else."""
    return re.sub(r"\W+", "_", unicodedata.normalize("NFC", name)).strip("_")


def _axes(mesh: Mesh, grid: OutputGrid) -> tuple[str, str]:
    """The names of the grid's first and second axis."""
    return ("longitude", "latitude") if mesh.layout.grid.chart.spherical and not grid.plane else ("x", "y")


def _long_name(name: str) -> str:
    """The description of a field such as "east_rate"."""
    stem = name.removesuffix("_rate")
    return _MEANINGS.get(stem, stem.replace("_", " ")) + ", rate" * (stem != name)
