"""Values on Citcom's nodes or elements, held as an xarray Dataset, and the fields that they stand for.

The dimensions are (time,) cap, y, x (, z) as in Citcom's files, where a regional box is one cap. Values of
elements have y_cell, x_cell and z_cell. Radii are in units of the outer one, and times in seconds.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, overload

import numpy as np

from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Points
from jaxcitcom.mesh.charts import locate_in_caps, unit_vector
from jaxcitcom.mesh.reference import find_interval

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
"""Version of the Dataset's layout, which is stored in its attribute `format_version`."""
_Horizontal = tuple[np.ndarray, np.ndarray, float]
"""The components (south, east, 0) of a horizontal vector."""
_MARGIN = 1e-3
"""How far beyond the outermost nodes a place may lie, in degrees or in outer radii.

Citcom's coordinates have some six digits.
"""


def node_dataset(longitude: np.ndarray, latitude: np.ndarray, radii: np.ndarray | None) -> "xr.Dataset":
    """A Dataset with the coordinates of Citcom's nodes and no variables yet.

    The angles are `[cap, y, x]` in degrees. `radii` are `[z]`, or None for values on a surface.
    """
    import xarray as xr

    lateral = "cap", "y", "x"
    coordinates: dict[str, object] = {
        "longitude": (lateral, longitude, {"units": "degrees_east"}),
        "latitude": (lateral, latitude, {"units": "degrees_north"}),
    }
    coordinates |= {} if radii is None else {"radius": ("z", radii, {"units": "1"})}
    return xr.Dataset(coords=coordinates, attrs={"format_version": FORMAT_VERSION})


@overload
def node_field(dataset: "xr.Dataset", name: str) -> Stages | Callable[[Points], np.ndarray]: ...
@overload
def node_field(dataset: "xr.Dataset", name: tuple[str, str]) -> Stages | Callable[[Points], _Horizontal]: ...
def node_field(
    dataset: "xr.Dataset", name: str | tuple[str, str]
) -> Stages | Callable[[Points], np.ndarray | _Horizontal]:
    """A variable on Citcom's nodes or elements, as a function of `Points`.

    A variable with times gives `Stages` of such functions. Two names are the south and east components of a
    horizontal vector, and the function returns (south, east, 0).
    """
    if dataset.attrs.get("format_version") != FORMAT_VERSION:
        raise InputError(f"values on Citcom's nodes must have format version {FORMAT_VERSION}")
    first = dataset[name if isinstance(name, str) else name[0]]
    if "time" in first.dims:
        stages = [node_field(dataset.isel(time=index), name) for index in range(dataset.sizes["time"])]
        return Stages(dataset["time"].values, stages)  # type: ignore[arg-type]
    if isinstance(name, str):
        cells = "x_cell" in first.dims
        return lambda points: _sample(dataset, first.values[..., None], points, cells)[..., 0]
    longitude, latitude = dataset["longitude"].values, dataset["latitude"].values
    south, east, _ = local_axes(np.radians(90 - latitude), np.radians(longitude))
    cartesian = first.values[..., None] * south + dataset[name[1]].values[..., None] * east

    def vectors(points: Points) -> _Horizontal:
        parts = np.einsum("...cd,...d->c...", points.frame, _sample(dataset, cartesian, points, False))
        return parts[0], parts[1], 0.0

    return vectors


def local_axes(colatitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unit vectors south, east and up, each `[..., 3]`, at angles in radians."""
    south = unit_vector(colatitude + np.pi / 2, longitude)
    return south, unit_vector(np.pi / 2, longitude + np.pi / 2), unit_vector(colatitude, longitude)


def cell_index(
    dataset: "xr.Dataset", longitude: np.ndarray, latitude: np.ndarray, level: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The indices (cap, y, x, z) of Citcom's element that holds each place.

    The angles are in degrees. `level` is the radius over the outer one, and with None there is no z.
    """
    cap, axes = _axes(dataset, longitude, latitude, level)
    return cap, *(find_interval(*axis) for axis in axes)


def _axes(
    dataset: "xr.Dataset", east: np.ndarray, north: np.ndarray, level: np.ndarray | None
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Locates places, given by longitude and latitude in degrees, along the axes of Citcom's mesh.

    Returns the cap of each place, and for y, x and (with `level`) z a pair: the coordinates of the nodes and
    of the places. A place outside the mesh is refused.
    """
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


def _sample(dataset: "xr.Dataset", values: np.ndarray, points: Points, cells: bool) -> np.ndarray:
    """Interpolates `values[cap, y, x, (z,) n]` to `points`, as `[*points, n]`.

    With `cells` the values are constant in each element. Otherwise they are on the nodes, which are joined by
    parabolas, and the result is held within the range of the nodes used.
    """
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


def _parabola(nodes: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The index and weight of each of the three nearest nodes, for quadratic interpolation at `x`."""
    count = min(3, len(nodes))
    first = np.clip(np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x) - 1, 0, len(nodes) - count)
    at = [nodes[first + i] for i in range(count)]
    return [
        (first + i, np.prod([(x - at[j]) / (at[i] - at[j]) for j in range(count) if j != i], axis=0))
        for i in range(count)
    ]
