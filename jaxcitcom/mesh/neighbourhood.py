"""A rank's surface elements with one ring of its neighbours', in which moving points are located."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.reference import square_nodes
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import Halo


class Location(NamedTuple):
    """Where some points lie in a `Neighbourhood`. Every array is `[point]`."""

    element: Array
    """Each point's surface element in the neighbourhood's numbering, or -1 beyond the neighbourhood."""
    layer: Array
    """Each point's radial element."""
    within: tuple[Array, Array, Array]
    """Each point's coordinates within its element, from 0 to 1: along the chart's s and t, and upward."""
    reach: Array
    """`Chart.reach` at each point."""


class Neighbourhood(eqx.Module):
    """A rank's surface elements with one ring of its neighbours', in which moving points are located."""

    lookup: Array
    """The neighbourhood's number of the element in each cell (patch, s, t) of the chart, flattened, or -1."""
    owner: Array
    """The rank to which each element belongs, `[element]`."""
    own_number: Array
    """Each element's number in this rank's part of the mesh, `[element]`, or -1 in the ring."""
    connectivity: Array
    """The columns of each element in the neighbourhood's numbering, `[element, node]`."""
    own_columns: Array
    """The neighbourhood's number of each column in this rank's part of the mesh."""
    reach: Array
    """`Chart.reach` at each column in this rank's part of the mesh."""
    halo: Halo
    partners: Array
    """This rank's partner in each of the halo's rounds, or -1 for none. One more -1 ends the list."""
    ring: int = eqx.field(static=True)
    """The largest number of elements that any rank's ring takes from any one other rank."""
    columns: int = eqx.field(static=True)
    """The number of columns in the neighbourhood."""

    def extend(self, mesh: Mesh, field: Array) -> Array:
        """Extends `field[column, ...]` from the rank's columns to the neighbourhood's, with other ranks'
        values."""
        if mesh.communicator.size == 1:
            return field
        zeros = jnp.zeros((self.columns, *field.shape[1:]), field.dtype)
        return self.halo.sum(zeros.at[self.own_columns].add(mesh.fine.owners_only(field)))

    def locate(self, layout: Layout, surface: Array, level: Array) -> Location:
        """Finds the elements that hold some points. Points beyond a boundary count as on it.

        Args:
            surface: the points' positions on the unit sphere or the plane, `[point, 3]`.
            level: their radius or z, `[point]`. Lengths are in units of `layout.length`.
        """
        grid = layout.grid
        patch, s, t = grid.chart.locate(surface)  # type: ignore[arg-type]
        axes = (grid.s_edges, s), (grid.t_edges, t), (layout.edges, level)
        (i, j, layer), within = zip(*(_interval(*axis) for axis in axes), strict=True)
        element = self.lookup[(patch * grid.shape[1] + i) * grid.shape[2] + j]
        return Location(element, layer, within, grid.chart.reach(patch, s, t))  # type: ignore[arg-type]


def _interval(edges: tuple[float, ...], x: Array) -> tuple[Array, Array]:
    """The interval of `edges` that holds each x, and x's place within it, clipped to the range 0 to 1."""
    table = jnp.asarray(edges, x.dtype)
    if len(edges) > 33:
        index = jnp.searchsorted(table[1:-1], x, side="right")
    else:
        index = sum(((x >= edge).astype(jnp.int32) for edge in edges[1:-1]), jnp.zeros(x.shape, jnp.int32))
    return index, jnp.clip((x - table[index]) / jnp.diff(table)[index], 0, 1)


def build_neighbourhood(mesh: Mesh) -> Neighbourhood:
    """Builds each rank's `Neighbourhood`: its elements, and all that share a column with them."""
    from scipy import sparse

    grid, communicator, partition = mesh.layout.grid, mesh.communicator, mesh.layout.partitions[0]
    count, nodes = grid.connectivity.shape
    owners = np.repeat(np.arange(communicator.size), [len(held) for held in partition.held])
    incidence = sparse.csr_array(
        (np.ones(count * nodes), (np.arange(count).repeat(nodes), grid.connectivity.ravel()))
    )
    near = sparse.csr_array((np.ones(count), (owners, np.arange(count)))) @ incidence @ incidence.T
    held = [np.sort(row) for row in np.split(near.indices, near.indptr[1:-1])]
    wide = Partition(grid, communicator, held)
    ring = max(
        np.bincount(owners[row][owners[row] != rank], minlength=1).max() for rank, row in enumerate(held)
    )
    s, t = square_nodes(grid.order, *grid.bounds(np.arange(count)))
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
            np.where(owners[elements] == rank, elements - partition.held[rank][0], -1),
            np.searchsorted(columns[real_columns], grid.connectivity[elements]),
            np.searchsorted(columns[real_columns], partition.columns(rank)[0]),
        )
        return Neighbourhood(  # type: ignore[call-arg]
            *(table.astype(np.int32) for table in tables),  # type: ignore[arg-type]
            cast(reach[partition.columns(rank)[0]], mesh.dtype),
            halo,
            np.array([*partners, -1], np.int32),
            int(ring),
            len(columns),
        )

    return communicator.distribute(build)
