"""Fields at arbitrary points. Points are located once on the host, and the rest is a linear map."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, contract, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.geometry import reference_coordinates
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.mesh.reference import (
    find_interval,
    gauss,
    lagrange,
    lagrange_square,
    pressure_basis,
    square_basis,
)
from jaxcitcom.mesh.tables import Layout, MeshTables
from jaxcitcom.parallel import Communicator, Local

_MARGIN = 1e-6
"""How far outside the mesh a point may lie and still be held, in the chart's s and t and in `Layout.length`.
"""
_TENSOR = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
"""The place of each entry of a symmetric 3 x 3 tensor in the list 11, 22, 33, 12, 13, 23."""


class Probe(NamedTuple):
    """Where some points lie in a mesh, with the weights that interpolate fields to them.

    Attributes:
        element: the global number of each point's surface element, `[point]`.
        layer: each point's radial element, `[point]`.
        shape: the lateral shape functions, `[point, node]`.
        through_points: the weights of the polynomial through the lateral Gauss points,
            `[point, Gauss point]`.
        vector: the lateral weights for a vector, `[point, component, node, node's component]`.
        radial_nodes: the numbers of the layer's radial nodes, `[point, node]`.
        radial_shape: the radial shape functions of those nodes, `[point, node]`.
        pressure: the pressure's basis functions, `[point, function]`.
        lateral_cell, radial_cell: the element's Gauss point in whose cell each point lies, `[point]`.
    """

    element: NumPyOrJax
    layer: NumPyOrJax
    shape: NumPyOrJax
    through_points: NumPyOrJax
    vector: NumPyOrJax
    radial_nodes: NumPyOrJax
    radial_shape: NumPyOrJax
    pressure: NumPyOrJax
    lateral_cell: NumPyOrJax
    radial_cell: NumPyOrJax


def _in_chart(
    layout: Layout, first: np.ndarray, second: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Converts flat arrays of (longitude, latitude, radius) or (x, y, z) to the coordinates of the chart.

    Returns:
        The surface points `[point, 3]`, their patch, s and t, their radius or z in units of `layout.length`,
            and whether the mesh holds each.
    """
    grid, chart = layout.grid, layout.grid.chart
    if not np.isfinite([first, second, level]).all() or (chart.spherical and np.any(np.abs(second) > 90)):
        raise InputError("coordinates must be finite; on a sphere, give longitude, then latitude in degrees")
    if chart.spherical:
        x = unit_vector(np.radians(90 - second), np.radians(first))
    else:
        x = np.stack([first, second * (not chart.is_plane), 0 * first], axis=-1) / layout.length
    patch, s, t = chart.locate(x)
    r, inside = level / layout.length, np.ones(len(x), bool)
    for values, limits in ((s, grid.s_edges), (t, grid.t_edges), (r, layout.edges)):
        inside &= (values >= limits[0] - _MARGIN) & (values <= limits[-1] + _MARGIN)
    return x, patch, s, t, r, inside


def holds(layout: Layout, first: np.ndarray, second: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Whether each point lies in the mesh, as booleans `[point]`. The coordinates are those of `locate`."""
    return _in_chart(layout, first, second, level)[-1]


def locate(layout: Layout, first: np.ndarray, second: np.ndarray, level: np.ndarray) -> Probe:
    """The `Probe` of points given as flat arrays of (longitude, latitude, radius), or (x, y, z) in a box.

    Angles are in degrees, and lengths in the mesh's units. A point outside the mesh raises `InputError`.
    """
    grid, chart, edges = layout.grid, layout.grid.chart, np.array(layout.edges)
    x, patch, s, t, r, inside = _in_chart(layout, first, second, level)
    if not inside.all():
        place = ", ".join(f"{axis[inside.argmin()]:g}" for axis in (first, second, level))
        raise InputError(f"the point ({place}) is outside the mesh: check its units")
    element = grid.element_at(patch, s, t)
    nodes = grid.positions[grid.connectivity[element]]
    frames = chart.frames(x)
    if chart.spherical:
        # The frame at a pole is the limit along the meridian that was asked for.
        frames[:, 0] = unit_vector(np.radians(180 - second), np.radians(first))
        frames[:, 1] = np.cross(x, frames[:, 0])
    within = reference_coordinates(grid, element, x, s, t)
    shape = even = lagrange_square(grid.order, *within)[0]
    if grid.is_refined:
        shape = np.einsum("ni,nij->nj", even, grid.patterns(element))
    length = np.linalg.norm(shape[:, None] @ nodes, axis=-1) if chart.spherical else 1
    vector = np.zeros((len(x), 3, shape.shape[1], 3))
    cosines = np.einsum("nad,nicd->naic", frames[:, :2], chart.frames(nodes)[:, :, :2])
    vector[:, :2, :, :2] = cosines * (shape / length)[:, None, :, None]
    vector[:, 2, :, 2] = shape
    layer = find_interval(edges, r)
    height = (r - edges[layer]) / np.diff(edges)[layer]
    cells = np.concatenate([[0], np.cumsum(gauss(grid.order + 1)[1])])
    i, j, k = find_interval(cells, np.stack([*within, height]))
    radial = radial_shapes(edges, grid.order, r)
    pressure = pressure_basis(grid.order, within[0], within[1], height).T
    smooth = even @ np.linalg.inv(square_basis(grid.order))
    return Probe(element, layer, shape, smooth, vector, *radial, pressure, i * (grid.order + 1) + j, k)


def _own_elements(mesh: MeshTables, probe: Probe) -> Array:
    """The number on this rank of each point's element, clipped into range where another rank holds it.

    A rank's elements have consecutive global numbers.
    """
    return jnp.clip(probe.element - mesh.element_ids[0], 0, len(mesh.element_ids) - 1)


def _from_owners(mesh: MeshTables, probe: Probe, values: Array) -> Array:
    """`values[point, ...]` on every rank, each row taken from the rank that holds the point's element."""
    mine = (probe.element >= mesh.element_ids[0]) & (probe.element <= mesh.element_ids[-1])
    return mesh.communicator.sum(jnp.where(mine.reshape(-1, *[1] * (values.ndim - 1)), values, 0))


def read(mesh: MeshTables, probe: Probe, field: Array) -> Array:
    """A field at the probe's points, `[point, ...]`, on every rank. It works inside `Communicator.run`.

    The field's shape tells its kind. Nodal fields and pressure are interpolated. A field of elements or of
    Gauss points gives the value of the element, or of the Gauss point's cell, that holds the point.
    """
    element = _own_elements(mesh, probe)
    columns = mesh.fine.connectivity[element]
    if field.ndim == 1:
        values = jnp.sum(field[columns] * probe.shape, axis=1)
    elif field.shape[-1] == mesh.velocity_shape[-1]:
        near = jnp.moveaxis(field, -1, 1)[columns[:, :, None], probe.radial_nodes[:, None]]
        near = contract("nij...,nj->ni...", near, probe.radial_shape)
        vector = field.ndim == 3
        values = contract("nic,naic->na", near, probe.vector) if vector else (near * probe.shape).sum(axis=1)
    elif field.ndim == 2:
        values = field[element, probe.layer]
    elif field.ndim == 3:
        values = jnp.sum(field[element, :, probe.layer] * probe.pressure, axis=1)
    else:
        values = field[element, probe.lateral_cell, probe.radial_cell, probe.layer]
    return _from_owners(mesh, probe, values)


def read_smooth(mesh: MeshTables, probe: Probe, field: Array) -> Array:
    """A field of the Gauss points at the probe's points, by the polynomial through each element's values.

    `read` takes the nearest Gauss point instead. A further last axis of 11, 22, 33, 12, 13 and 23 is a
    tensor, and comes back Cartesian, `[point, 3, 3]`.
    """
    element, order = _own_elements(mesh, probe), mesh.order
    to_points = np.linalg.inv(lagrange(order, gauss(order + 1)[0])[0])
    radial = contract("ni,iq->nq", probe.radial_shape, cast(to_points, mesh.dtype))
    values = contract("nqk...,nk->nq...", field[element, :, :, probe.layer], radial)
    if field.ndim == 5:
        frames = mesh.point_frames[element]
        values = contract("nqai,nqab,nqbj->nqij", frames, values[..., _TENSOR], frames)
    return _from_owners(mesh, probe, contract("nq...,nq->n...", values, probe.through_points))


@eqx.filter_jit
def _read_everywhere(mesh: MeshTables, probe: Probe, field: NumPyOrJax) -> Array:
    """`read`, compiled and run on all ranks, for use outside `Communicator.run`."""
    return mesh.communicator.run(lambda m, p, local: read(m, p, local.value), mesh, probe, Local(field))


def read_surface(layout: Layout, field: NumPyOrJax, first: ArrayLike, second: ArrayLike) -> Array:
    """Scalars `field[column, n]` or vectors `field[column, n, component]` of the top, at fixed points.

    The points are longitudes and latitudes in degrees, or x and y in a box, and the result is `[*points, n]`
    or `[*points, n, component]` on every rank. It needs none of the mesh's tables.
    """
    places = _broadcast((first, second, layout.edges[-1] * layout.length))
    probe, partition = locate(layout, *(axis.ravel() for axis in places)), layout.partitions[0]
    columns = layout.grid.connectivity[probe.element]
    weights = probe.vector if field.ndim == 3 else probe.shape[:, None, :, None]

    def of_rank(rank: int) -> tuple[np.ndarray, np.ndarray]:
        mine, held = np.isin(probe.element, partition.held[rank]), partition.columns(rank)[0]
        index = np.searchsorted(held, columns) * mine[:, None]
        return index.astype(np.int32), np.asarray(weights * mine[:, None, None, None], field.dtype)

    tables = Local((*layout.communicator.distribute(of_rank), field))
    values = _weighted_sums(layout.communicator, tables)
    return values.reshape(places[0].shape + field.shape[1:])


@eqx.filter_jit
def _weighted_sums(communicator: Communicator, tables: Local) -> Array:
    """The sums of `read_surface` over all ranks, written out so that no copy of the field is stored."""

    def on_rank(tables: Local) -> Array:
        index, weights, field = tables.value
        field = field.reshape(*field.shape[:2], -1)
        nodes = np.ndindex(weights.shape[2:])
        terms = [weights[:, None, :, i, c] * field[index[:, i], :, c, None] for i, c in nodes]
        return communicator.sum(sum(terms[1:], terms[0]))

    return communicator.run(on_rank, tables)


def _broadcast(coordinates: tuple[ArrayLike, ...]) -> tuple[np.ndarray, ...]:
    """A user's coordinates of points, checked, as arrays of one shape."""
    if is_traced(coordinates):
        raise InputError("coordinates are fixed and cannot be traced: pass plain numbers or NumPy arrays")
    try:
        return tuple(np.broadcast_arrays(*(np.asarray(axis, float) for axis in coordinates)))
    except ValueError:
        raise InputError("coordinates must be numbers, or arrays that broadcast together") from None


def evaluate(mesh: MeshTables, field: NumPyOrJax, coordinates: tuple[ArrayLike, ...]) -> Array:
    """Checks a field and coordinates, and returns the field's values there: see `Mesh.evaluate`."""
    (columns, _, nodes), (surface, radial) = mesh.velocity_shape, mesh.element_shape
    pressure = (surface, 4 if mesh.order == 2 else 1, radial)
    shapes = (columns,), (columns, nodes), mesh.velocity_shape, mesh.element_shape, pressure
    if jnp.shape(field) not in (*shapes, mesh.quadrature_shape):
        raise InputError(f"an array of shape {jnp.shape(field)} is not a field on this mesh")
    if mesh.layout.grid.chart.is_plane and len(coordinates) == (1 if field.ndim == 1 else 2):
        coordinates = coordinates[0], 0.0, *coordinates[1:]
    if len(coordinates) != (2 if field.ndim == 1 else 3):
        raise InputError("give three coordinates, or two for a field on a boundary")
    places = _broadcast((*coordinates, mesh.radii[-1])[:3])
    probe = locate(mesh.layout, *(axis.ravel() for axis in places))
    values = _read_everywhere(mesh, cast(probe, mesh.dtype), field)
    return values.reshape(places[0].shape + values.shape[1:])
