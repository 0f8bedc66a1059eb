"""A rank's surface elements with one ring of its neighbours', in which moving points are located."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.mesh.surface import SurfaceGrid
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
    """The neighbourhood's number of the element in each cell (patch, s, t) of the chart, flattened, or -1.

    A split cell has instead -2 less the index at which the entries of its four parts start.
    """
    owner: Array
    """The rank to which each element belongs, `[element]`."""
    own_number: Array
    """Each element's number in this rank's part of the mesh, `[element]`, or -1 in the ring."""
    connectivity: Array
    """The columns of each element in the neighbourhood's numbering, `[element, node]`.

    Hanging nodes count as further columns, after all the others.
    """
    hanging: tuple[Array, Array] | None
    """On a refined mesh, the columns and the weights that give each hanging node's value, both
    `[n, node]`."""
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
        if mesh.communicator.size > 1:
            zeros = jnp.zeros((self.columns, *field.shape[1:]), field.dtype)
            field = self.halo.sum(zeros.at[self.own_columns].add(mesh.fine.owners_only(field)))
        if self.hanging is None:
            return field
        columns, weights = self.hanging
        return jnp.concatenate([field, contract("hn,hn...->h...", weights, field[columns])])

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
        for _ in grid.splits if isinstance(grid, RefinedGrid) else ():
            is_split, halves = element < -1, [(x >= 0.5).astype(jnp.int32) for x in within[:2]]
            part = self.lookup[jnp.where(is_split, -2 - element + 2 * halves[0] + halves[1], 0)]
            in_part = (jnp.where(is_split, 2 * x - half, x) for x, half in zip(within, halves, strict=False))
            element, within = jnp.where(is_split, part, element), (*in_part, within[2])
        return Location(element, layer, within, grid.chart.reach(patch, s, t))  # type: ignore[arg-type]


def _interval(edges: tuple[float, ...], x: Array) -> tuple[Array, Array]:
    """The interval of `edges` that holds each x, and x's place within it, clipped to the range 0 to 1."""
    table = jnp.asarray(edges, x.dtype)
    if len(edges) > 33:
        index = jnp.searchsorted(table[1:-1], x, side="right")
    else:
        index = sum(((x >= edge).astype(jnp.int32) for edge in edges[1:-1]), jnp.zeros(x.shape, jnp.int32))
    return index, jnp.clip((x - table[index]) / jnp.diff(table)[index], 0, 1)


def _tree(grid: SurfaceGrid) -> np.ndarray:
    """`Neighbourhood.lookup` for the whole grid, with the global numbers of elements."""
    cells = np.arange(np.prod(grid.shape))
    if not isinstance(grid, RefinedGrid):
        return np.argsort(grid.tier.number(*grid.cells))
    entries: list[np.ndarray] = []
    for depth, (whole, elements) in enumerate(grid.elements_by_tier):
        is_split, start = ~np.isin(cells, whole), sum(map(len, entries)) + len(cells)
        entries.append(-2 - start - 4 * (np.cumsum(is_split) - 1))
        entries[-1][~is_split] = elements[np.searchsorted(whole, cells[~is_split])]
        if is_split.any():
            cells, _ = grid.tiers[depth].children(cells[is_split], grid.tiers[depth + 1])
    return np.concatenate(entries)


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
    s, t = grid.node_places(np.arange(count))
    reach = np.empty(grid.column_count)
    reach[grid.connectivity] = grid.chart.reach(grid.patches[:, None], s, t)
    tree = _tree(grid)
    most_hanging = max(np.isin(grid.hanging_nodes.element, row).sum() for row in held)

    def build(rank: int) -> Neighbourhood:
        (elements, real), (columns, real_columns) = wide.elements(rank), wide.columns(rank)
        numbers = np.full(count, -1)
        numbers[elements[real]] = np.flatnonzero(real)
        connectivity, hanging = np.searchsorted(columns[real_columns], grid.connectivity[elements]), None
        if grid.is_refined:
            element, node, weights = grid.hanging_nodes
            mine = np.flatnonzero(numbers[element] >= 0)
            padded = np.pad(mine, (0, most_hanging - len(mine)))
            hanging = (
                connectivity[numbers[element[padded]]].astype(np.int32),
                cast(weights[padded], mesh.dtype),
            )
            connectivity[numbers[element[mine]], node[mine]] = len(columns) + np.arange(len(mine))
        halo = wide.halo_plan.halo(rank, communicator)
        partners = [sum((a + b - rank + 1) for a, b in pairs if rank in (a, b)) - 1 for pairs in halo.rounds]
        tables = (
            np.where(tree < 0, tree, numbers[tree.clip(0)]).astype(np.int32),
            owners[elements].astype(np.int32),
            np.where(owners[elements] == rank, elements - partition.held[rank][0], -1).astype(np.int32),
            connectivity.astype(np.int32),
            hanging,
            np.searchsorted(columns[real_columns], partition.columns(rank)[0]).astype(np.int32),
        )
        return Neighbourhood(  # type: ignore[call-arg]
            *tables,  # type: ignore[arg-type]
            cast(reach[partition.columns(rank)[0]], mesh.dtype),
            halo,
            np.array([*partners, -1], np.int32),  # type: ignore[arg-type]
            int(ring),
            len(columns),
        )

    return communicator.distribute(build)
