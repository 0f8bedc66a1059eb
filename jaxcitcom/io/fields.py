"""A field for a model from any NetCDF file: a result of ours, values on Citcom's nodes, or a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.gridded import node_field
from jaxcitcom.io.grids import opened, read_grid, read_maps
from jaxcitcom.io.netcdf import FORMAT_VERSION
from jaxcitcom.io.text import FilePath
from jaxcitcom.materials import LonLatDepthGrid
from jaxcitcom.mesh import Box, Mesh, Points, SphericalSector, SphericalShell
from jaxcitcom.mesh.evaluation import locate

Function = Callable[[Points], Any]


def read_field(path: FilePath, variable: str | None, fill: float | None = None, flat: bool = False) -> Any:
    """A field, or `Stages` of one. A `flat` one is for a boundary."""
    with opened(path) as dataset:
        ours, citcoms = "connectivity" in dataset, "cap" in dataset.dims
        if ours or citcoms:
            if variable not in dataset:
                raise InputError(f"there is no variable {variable!r}: name one of {_names(dataset)}", path)
            return _from_result(dataset, variable, path) if ours else node_field(dataset.load(), variable)
        if variable is not None and len(dataset.data_vars) == 1:
            variable = None
        timed = any(array.squeeze().ndim > 2 for array in dataset.data_vars.values())
    if not flat:
        return read_grid(path, variable, fill=fill)
    maps = read_maps(path, variable, fill=fill, timed=timed)
    stages = [map_function(maps.grid, index, path) for index in range(len(maps.times))]
    return Stages(maps.times, stages) if timed else stages[0]


def map_function(grid: LonLatDepthGrid, index: int, path: FilePath) -> Function:
    """One of the maps of `Maps`."""

    def at(points: Points) -> Any:
        if not grid.covers(points.longitude, points.latitude):
            raise InputError("this grid does not cover the mesh", path)
        return grid.at(points.longitude, points.latitude, float(index))

    return at


def nodal_function(mesh: Mesh, values: np.ndarray) -> Function:
    """The field with these values `[global column, radial node]` on that mesh, for use on any other."""
    layout = mesh.layout

    def at(points: Points) -> np.ndarray:
        lateral = (points.longitude, points.latitude) if layout.grid.chart.spherical else (points.x, points.y)
        places = [axis.ravel() for axis in np.broadcast_arrays(*lateral, mesh.radii[-1] - points.depth)]
        found = []
        for piece in np.array_split(np.stack(places), len(places[0]) // 50_000 + 1, axis=1):
            probe = locate(layout, *piece)
            near = values[layout.grid.connectivity[probe.element][:, :, None], probe.radial_nodes[:, None]]
            smooth = np.einsum("nij,ni,nj->n", near, probe.shape, probe.radial_shape)
            found.append(np.clip(smooth, near.min(axis=(1, 2)), near.max(axis=(1, 2))))
        return np.concatenate(found).reshape(points.shape)

    return at


def _names(dataset: Any) -> str:
    return ", ".join(str(name) for name, own in dataset.data_vars.items() if {"level", "cap"} & {*own.dims})


def _from_result(dataset: Any, variable: Any, path: FilePath) -> Function:
    if dataset.attrs.get("format_version") != FORMAT_VERSION:
        raise InputError(f"this is not a result of format version {FORMAT_VERSION}", path)
    if dataset[variable].dims != ("column", "level"):
        raise InputError(f"{variable} is not a field at the nodes: name one of {_names(dataset)}", path)
    order, geometry = int(dataset.attrs["element_order"]), dataset.attrs["geometry"]
    radii = dataset["level"].values[::order]
    if geometry == "shell":
        mesh: Mesh = SphericalShell(round((dataset.sizes["element"] / 12) ** 0.5), radii, order)
    else:
        names = ("x", "y") if geometry == "box" else ("longitude", "latitude")
        first, second = (dataset[f"column_{name}"].values for name in names)
        # The first column is on the western wall.
        first = first if geometry == "box" else first[0] - 1e-7 + (first - first[0] + 1e-7) % 360
        first, second = (_distinct(axis)[::order] for axis in (first, second))
        mesh = (Box if geometry == "box" else SphericalSector)(first, second, radii, order)
    return nodal_function(mesh, dataset[variable].values)


def _distinct(values: np.ndarray) -> np.ndarray:
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)]
