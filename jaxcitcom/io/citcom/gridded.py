"""Values on Citcom's nodes or elements, held as an xarray Dataset, and the fields that they stand for.

The dimensions are (time,) cap, y, x (, z) as in Citcom's files, where a regional box is one cap. Values of
elements have y_cell, x_cell and z_cell. Radii are in units of the outer one, and times in seconds.
"""

from typing import Any

import numpy as np

from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Points
from jaxcitcom.mesh.charts import locate_in_caps, unit_vector
from jaxcitcom.mesh.reference import find_interval

FORMAT_VERSION = 1
_MARGIN = 1e-3
"""In degrees and in radii. Citcom's coordinates have some six digits."""


def node_dataset(longitude: np.ndarray, latitude: np.ndarray, radii: np.ndarray | None) -> Any:
    """An empty one, from angles `[cap, y, x]` in degrees."""
    import xarray as xr

    lateral = "cap", "y", "x"
    coordinates: dict[str, Any] = {
        "longitude": (lateral, longitude, {"units": "degrees_east"}),
        "latitude": (lateral, latitude, {"units": "degrees_north"}),
    }
    coordinates |= {} if radii is None else {"radius": ("z", radii, {"units": "1"})}
    return xr.Dataset(coords=coordinates, attrs={"format_version": FORMAT_VERSION})


def node_field(dataset: Any, name: Any) -> Any:
    """A function of `Points`, or `Stages` of those. Several names make a vector's south and east parts."""
    if dataset.attrs.get("format_version") != FORMAT_VERSION:
        raise InputError(f"values on Citcom's nodes must have format version {FORMAT_VERSION}")
    first = dataset[name if isinstance(name, str) else name[0]]
    if "time" in first.dims:
        stages = [node_field(dataset.isel(time=index), name) for index in range(dataset.sizes["time"])]
        return Stages(dataset["time"].values, stages)
    if isinstance(name, str):
        return lambda points: _sample(dataset, first.values[..., None], points, "x_cell" in first.dims)[
            ..., 0
        ]
    longitude, colatitude = (
        np.radians(dataset["longitude"].values),
        np.radians(90 - dataset["latitude"].values),
    )
    south, east = (
        unit_vector(colatitude + np.pi / 2, longitude),
        unit_vector(np.pi / 2, longitude + np.pi / 2),
    )
    cartesian = first.values[..., None] * south + dataset[name[1]].values[..., None] * east

    def vectors(points: Points) -> Any:
        parts = np.einsum("...cd,...d->c...", points.frame, _sample(dataset, cartesian, points, False))
        return parts[0], parts[1], 0.0

    return vectors


def cell_index(dataset: Any, longitude: Any, latitude: Any, level: Any) -> tuple[np.ndarray, ...]:
    """The element `[cap, y, x, z]` at each place. `level` is the radius over the outer one."""
    cap, axes = _axes(dataset, longitude, latitude, level)
    return cap, *(find_interval(*axis) for axis in axes)


def _axes(dataset: Any, east: Any, north: Any, level: Any) -> tuple[np.ndarray, list[tuple[Any, Any]]]:
    """The cap of each place, and for y, x and perhaps z the coordinates of the nodes and of the places."""
    longitude, latitude = dataset["longitude"].values, dataset["latitude"].values
    east, north = np.broadcast_arrays(east, north)
    if len(longitude) == 12:
        ends = np.ix_(range(12), [0, -1], [0, -1])
        corners = unit_vector(np.radians(90 - latitude[ends]), np.radians(longitude[ends])).swapaxes(1, 2)
        found = locate_in_caps(corners, unit_vector(np.radians(90 - north), np.radians(east)).reshape(-1, 3))
        cap, s, t = (part.reshape(east.shape) for part in found)
        axes = [(np.linspace(0, 1, longitude.shape[1]), t), (np.linspace(0, 1, longitude.shape[2]), s)]
    else:
        meridians, cap = np.unwrap(longitude[0, :, 0], period=360), np.zeros(east.shape, int)
        west = meridians.mean() - 180
        axes = [(meridians, west + (east - west) % 360), (-latitude[0, 0], -north)]
    if level is not None:
        axes.append((dataset["radius"].values, dataset["radius"].values[-1] * level))
    if any(x.min() < nodes[0] - _MARGIN or x.max() > nodes[-1] + _MARGIN for nodes, x in axes):
        raise InputError("the values on Citcom's nodes do not cover the mesh")
    return cap, axes


def _sample(dataset: Any, values: np.ndarray, points: Points, cells: bool) -> np.ndarray:
    """`values` are `[cap, y, x, (z,) n]`. Nodes are joined by parabolas, held within their own range."""
    level = points.radius / (points.radius + points.depth) if values.ndim == 5 else None
    if cells:
        return values[cell_index(dataset, points.longitude, points.latitude, level)]
    cap, axes = _axes(dataset, points.longitude, points.latitude, level)
    stencils = [_parabola(*axis) for axis in axes]
    total, least, most = 0.0, np.inf, -np.inf
    for pick in np.ndindex(*(len(stencil) for stencil in stencils)):
        indices, weights = zip(*(stencil[i] for stencil, i in zip(stencils, pick, strict=True)), strict=True)
        near = values[(cap, *indices)]
        total = total + np.prod(np.broadcast_arrays(*weights), axis=0)[..., None] * near
        least, most = np.minimum(least, near), np.maximum(most, near)
    return np.clip(total, least, most)


def _parabola(nodes: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """The index and the weight of each of the three nearest nodes."""
    count = min(3, len(nodes))
    first = np.clip(np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x) - 1, 0, len(nodes) - count)
    at = [nodes[first + i] for i in range(count)]
    return [
        (first + i, np.prod([(x - at[j]) / (at[i] - at[j]) for j in range(count) if j != i], axis=0))
        for i in range(count)
    ]
