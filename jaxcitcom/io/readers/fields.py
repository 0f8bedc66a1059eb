"""A field for a model from any NetCDF file: a result of ours, values on Citcom's nodes, or a grid."""

import typing
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax
from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.gridded import node_field
from jaxcitcom.io.readers.grids import choose_variable, lon_lat_grid, maps_in, opened
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.writers.netcdf import FORMAT_VERSION
from jaxcitcom.materials import LonLatDepthGrid
from jaxcitcom.mesh import Box, Mesh, Points, SphericalSector, SphericalShell
from jaxcitcom.mesh.charts import CapsChart, Chart, SectorChart
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import Communicator

if TYPE_CHECKING:
    import xarray

Function = Callable[[Points], ArrayLike]
"""A field as a function that gives its values at `Points`."""


def read_field(
    path: FilePath, variable: str | None, fill: float | None = None, flat: bool = False
) -> Function | LonLatDepthGrid | Stages:
    """Reads a NetCDF variable as a field for a model, or as `Stages` of fields if it has times.

    The file is a result of jaxcitcom, values on Citcom's nodes, or a longitude-latitude grid. The values stay
    in the file's units.

    Args:
        fill: the value that replaces missing ones in a grid.
        flat: whether the field is for a boundary, so that a grid is read as maps, without depth.
    """
    with opened(path) as dataset:
        ours, citcoms = "connectivity" in dataset, "cap" in dataset.dims
        if ours or citcoms:
            if variable not in dataset:
                raise InputError(f"there is no variable {variable!r}: name one of {_names(dataset)}", path)
            if ours:
                return _from_result(dataset, variable, path)
            return typing.cast("Function | Stages", node_field(dataset.load(), typing.cast(str, variable)))
        if variable is not None and len(dataset.data_vars) == 1:
            variable = None
        if not flat:
            array = choose_variable(dataset, variable, path, "depth")
            return lon_lat_grid(dataset, array, path, "depth", fill)
        maps = maps_in(dataset, variable, path, fill)
    stages = [map_function(maps.grid, index, path) for index in range(len(maps.times))]
    return Stages(maps.times, stages) if len(stages) > 1 else stages[0]


def map_function(grid: LonLatDepthGrid, index: int, path: FilePath) -> Function:
    """A function that interpolates map number `index` of a `Maps.grid` to `Points`, at any depth.

    It refuses points that the grid does not cover, and names `path` in the error.
    """

    def at(points: Points) -> NumPyOrJax:
        if not grid.covers(points.longitude, points.latitude):
            raise InputError("this grid does not cover the mesh", path)
        return grid.at(points.longitude, points.latitude, float(index))

    return at


def nodal_function(layout: Layout, values: np.ndarray) -> Function:
    """A function that interpolates `values` `[global column, radial node]` of a mesh to any `Points`.

    It carries a field over to another mesh. Each value stays within the range of its element's nodes.
    """
    top = layout.edges[-1] * layout.length

    def at(points: Points) -> np.ndarray:
        lateral = (points.longitude, points.latitude) if layout.grid.chart.spherical else (points.x, points.y)
        places = [axis.ravel() for axis in np.broadcast_arrays(*lateral, top - points.depth)]
        found = []
        for piece in np.array_split(np.stack(places), len(places[0]) // 50_000 + 1, axis=1):
            probe = locate(layout, *piece)
            near = values[layout.grid.connectivity[probe.element][:, :, None], probe.radial_nodes[:, None]]
            smooth = np.einsum("nij,ni,nj->n", near, probe.shape, probe.radial_shape)
            found.append(np.clip(smooth, near.min(axis=(1, 2)), near.max(axis=(1, 2))))
        return np.concatenate(found).reshape(points.shape)

    return at


def _names(dataset: "xarray.Dataset") -> str:
    """The names of a file's variables that lie on radial levels or on Citcom's caps, for an error message."""
    return ", ".join(
        str(name) for name, array in dataset.data_vars.items() if {"level", "cap"} & {*array.dims}
    )


def _from_result(dataset: "xarray.Dataset", variable: str | None, path: FilePath) -> Function:
    """A variable at the nodes of a stored result, as a function of `Points`. Rebuilds the result's mesh."""
    if dataset.attrs.get("format_version") != FORMAT_VERSION:
        raise InputError(f"this is not a result of format version {FORMAT_VERSION}", path)
    if dataset[variable].dims != ("column", "level"):
        raise InputError(f"{variable} is not a field at the nodes: name one of {_names(dataset)}", path)
    order, geometry = int(dataset.attrs["element_order"]), dataset.attrs["geometry"]
    radii = dataset["level"].values[::order]
    if "split_cell" in dataset:
        return nodal_function(_refined_layout(dataset, geometry, radii, order), dataset[variable].values)
    if geometry == "shell":
        mesh: Mesh = SphericalShell(round((dataset.sizes["element"] / 12) ** 0.5), radii, order)
    else:
        names = ("x", "y") if geometry == "box" else ("longitude", "latitude")
        first, second = (dataset[f"column_{name}"].values for name in names)
        # The first column is on the western wall.
        first = first if geometry == "box" else first[0] - 1e-7 + (first - first[0] + 1e-7) % 360
        first, second = (_distinct(axis)[::order] for axis in (first, second))
        mesh = (Box if geometry == "box" else SphericalSector)(first, second, radii, order)
    return nodal_function(mesh.layout, dataset[variable].values)


def _refined_layout(dataset: "xarray.Dataset", geometry: str, radii: np.ndarray, order: int) -> Layout:
    """The layout, on one rank, of the refined mesh of a stored result."""
    s, t, tiers, cells = (dataset[name].values for name in ("root_s", "root_t", "split_tier", "split_cell"))
    sector = SectorChart((float(s[0] + s[-1]) / 2, float(t[0] + t[-1]) / 2))
    chart = {"shell": CapsChart(), "sector": sector, "box": Chart()}[geometry]
    root = SurfaceGrid(chart, tuple(s.tolist()), tuple(t.tolist()), order)
    grid = RefinedGrid.of(root, [cells[tiers == tier] for tier in range(tiers.max() + 1)])
    length = float(radii[-1] if chart.spherical else np.ptp(radii))
    return Layout(grid, tuple((radii / length).tolist()), length, Communicator())


def _distinct(values: np.ndarray) -> np.ndarray:
    """The sorted values without repeats. Two within 1e-9 of the whole range count as the same."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)]
