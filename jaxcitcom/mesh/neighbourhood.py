"""A rank's surface elements with one ring of its neighbours', in which moving points are located."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcitcom.arrays import cast
from jaxcitcom.mesh.mesh import Layout, Mesh
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.parallel import Halo


class Location(NamedTuple):
    """Of points `[point]`. The coordinates within the element run from 0 to 1, along the chart's s and t."""

    element: Array
    """In the neighbourhood's numbering, or -1 beyond it."""
    layer: Array
    within: tuple[Array, Array, Array]
    reach: Array


class Neighbourhood(eqx.Module):
    lookup: Array
    """The element in each cell of the chart, or -1."""
    owner: Array
    own_number: Array
    """Each element's number on this rank, or -1 in the ring."""
    connectivity: Array
    own_columns: Array
    reach: Array
    """`Chart.reach` of each of the rank's own columns."""
    halo: Halo
    partners: Array
    ring: int = eqx.field(static=True)
    """The most elements that any rank holds of any one other."""
    columns: int = eqx.field(static=True)

    def extend(self, mesh: Mesh, field: Array) -> Array:
        """A field `[column, ...]` on the neighbourhood's columns."""
        if mesh.communicator.size == 1:
            return field
        zeros = jnp.zeros((self.columns, *field.shape[1:]), field.dtype)
        return self.halo.sum(zeros.at[self.own_columns].add(mesh.fine.owners_only(field)))

    def locate(self, layout: Layout, surface: Array, level: Array) -> Location:
        """Points beyond a boundary count as on it."""
        grid = layout.grid
        patch, s, t = grid.chart.locate(surface)  # type: ignore[arg-type]
        axes = (grid.s_edges, s), (grid.t_edges, t), (layout.edges, level)
        (i, j, layer), within = zip(*(_interval(*axis) for axis in axes), strict=True)
        element = self.lookup[(patch * grid.shape[1] + i) * grid.shape[2] + j]
        return Location(element, layer, within, grid.chart.reach(patch, s, t))


def _interval(edges: tuple[float, ...], x: Array) -> tuple[Array, Array]:
    table = jnp.asarray(edges, x.dtype)
    if len(edges) > 33:
        index = jnp.searchsorted(table[1:-1], x, side="right")
    else:
        index = sum(((x >= edge).astype(jnp.int32) for edge in edges[1:-1]), jnp.zeros(x.shape, jnp.int32))
    return index, jnp.clip((x - table[index]) / jnp.diff(table)[index], 0, 1)


def build_neighbourhood(mesh: Mesh) -> Neighbourhood:
    grid, communicator, own = mesh.layout.grid, mesh.communicator, mesh.layout.partitions[0]
    count, nodes = grid.connectivity.shape
    owners = np.repeat(np.arange(communicator.size), [len(held) for held in own.held])
    incidence = sparse.csr_array(
        (np.ones(count * nodes), (np.arange(count).repeat(nodes), grid.connectivity.ravel()))
    )
    near = sparse.csr_array((np.ones(count), (owners, np.arange(count)))) @ incidence @ incidence.T
    held = [np.sort(row) for row in np.split(near.indices, near.indptr[1:-1])]
    wide = Partition(grid, communicator, held)
    ring = max(
        np.bincount(owners[row][owners[row] != rank], minlength=1).max() for rank, row in enumerate(held)
    )
    (s, t), steps = grid.bounds(np.arange(count)), np.linspace(0, 1, grid.order + 1)
    s, t = (
        s[:, :1] + np.diff(s) * steps.repeat(len(steps)),
        t[:, :1] + np.diff(t) * np.tile(steps, len(steps)),
    )
    reach = np.empty(grid.column_count)
    reach[grid.connectivity] = grid.chart.reach(grid.cells[0][:, None], s, t)

    def build(rank: int) -> Neighbourhood:
        (elements, real), (columns, real_columns) = wide.elements(rank), wide.columns(rank)
        lookup = np.full(grid.shape, -1)
        lookup[tuple(grid.cells[:, elements[real]])] = np.flatnonzero(real)
        halo = wide.halo_plan.halo(rank, communicator)
        partners = [sum((a + b - rank + 1) for a, b in pairs if rank in (a, b)) - 1 for pairs in halo.rounds]
        tables = (
            lookup.ravel(),
            owners[elements],
            np.where(owners[elements] == rank, elements - own.held[rank][0], -1),
            np.searchsorted(columns[real_columns], grid.connectivity[elements]),
            np.searchsorted(columns[real_columns], own.columns(rank)[0]),
        )
        return Neighbourhood(  # type: ignore[call-arg]
            *(table.astype(np.int32) for table in tables),  # type: ignore[arg-type]
            cast(reach[own.columns(rank)[0]], mesh.dtype),
            halo,
            np.array([*partners, -1], np.int32),
            int(ring),
            len(columns),
        )

    return communicator.distribute(build)
