"""One rank's tables for one level of the surface hierarchy, as the compiled code uses them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.mesh.geometry import lateral_geometry
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.reference import square_basis
from jaxcitcom.mesh.transfer import Transfer, build_transfer
from jaxcitcom.parallel import Communicator, Halo


class Hanging(eqx.Module):
    """What hanging sides change in the elements of a refined level: see `SurfaceGrid.patterns`."""

    basis: Array
    """The shape functions at the Gauss points, `[element, point, node]`."""
    inverse_patterns: Array
    """The matrices that take values at the evenly spaced nodes to the columns, `[element, node, node]`."""
    side_order: Array
    """Which node of the whole side each of a side's columns is, `[element, side, node]`."""


class Level(eqx.Module):
    """One rank's tables for one level of the surface mesh's multigrid hierarchy."""

    connectivity: Array
    """The columns of each element, `[element, node]`."""
    area: Array
    """The lateral quadrature weights `[element, point]`, on the unit sphere or the plane; zero in padding."""
    plane: Array
    """The lateral factors of the three lateral strains, `[element, 3 x point, node x 3]`: see
    `lateral_geometry`."""
    shear: Array
    """The lateral factors of the two radial shear strains, `[element, 2 x point, node x 3]`."""
    column_ids: Array
    """The global number of each column, `[column]`."""
    real: Array
    """Whether each column is part of the mesh, `[column]`: false in those that only pad the rank's tables."""
    owned: Array
    """Whether this rank counts each column in sums, `[column]`: true in exactly one copy of each column."""
    walls: Array
    """Whether a column lies on the wall of least s, greatest s, least t, greatest t: `[column, 4]`."""
    rigid_motions: Array
    """The three rigid motions that keep to the surface, `[column, motion, tangential component]`."""
    halo: Halo
    transfer: Transfer | None
    """The maps between this level and the next coarser one, or None on the coarsest."""
    hanging: Hanging | None
    """The tables of a refined level, or None."""

    @property
    def basis(self) -> NumPyOrJax:
        """The lateral shape functions at the Gauss points: `[point, node]`, or if refined, for each
        element."""
        if self.hanging is not None:
            return self.hanging.basis
        return square_basis(round(self.area.shape[1] ** 0.5) - 1).astype(self.area.dtype)

    @property
    def communicator(self) -> Communicator:
        """The communicator of the ranks that share the level. It is serial if every rank holds the level
        whole."""
        return self.halo.communicator

    @property
    def column_count(self) -> int:
        """The number of columns in this rank's tables, padding included."""
        return len(self.column_ids)

    def gather(self, field: Array) -> Array:
        """The values of `field[column, ...]` at each element's nodes, `[element, node, ...]`."""
        return jnp.asarray(field).at[self.connectivity].get(mode="promise_in_bounds")

    def scatter(self, values: Array) -> Array:
        """Adds `values[element, node, ...]` into their columns, `[column, ...]`: the transpose of `gather`.

        The result lacks other ranks' contributions until `halo.sum`.
        """
        zeros = jnp.zeros((self.column_count, *values.shape[2:]), values.dtype)
        return zeros.at[self.connectivity].add(values, mode="promise_in_bounds")

    def mean_around(self, values: Array) -> Array:
        """For `values[element, node, layer]`, the mean at each node over all elements there, on any rank."""
        sums = jnp.where(self.area[:, :1, None, None] > 0, jnp.stack([values, jnp.ones_like(values)], 2), 0)
        around = self.gather(self.halo.sum(self.scatter(sums)))
        return around[:, :, 0] / jnp.maximum(around[:, :, 1], 1)

    def owners_only(self, field: Array) -> Array:
        """`field[column, ...]` with zero in all copies of a column but its owner's, so that `halo.sum`
        restores it."""
        if self.communicator.size == 1:
            return field
        return jnp.where(self.owned.reshape(-1, *[1] * (field.ndim - 1)), field, 0)

    def dot(self, a: Array, b: Array) -> Array:
        """The inner product of two fields whose copies agree, counting each column once."""
        return self.communicator.sum(jnp.vdot(self.owners_only(a), b, precision="highest"))


def build_level(partition: Partition, coarser: Partition | None, rank: int) -> Level:
    """One rank's `Level` of a partition, in NumPy. `coarser` is the next level's partition, if any."""
    grid = partition.grid
    elements, real_elements = partition.elements(rank)
    columns, real = partition.columns(rank)
    geometry = lateral_geometry(grid, elements)
    transfer = None
    if coarser is not None:
        handover = None
        if coarser.communicator.size > 1:
            handover = coarser.handover_plan.halo(rank, coarser.communicator)
            handover = handover if handover.rounds else None
        coarse_elements = coarser.elements(rank)[0]
        transfer = build_transfer(grid, coarser.grid, elements, coarse_elements, real_elements, handover)
    tables = {
        "connectivity": np.searchsorted(columns, grid.connectivity[elements]).astype(np.int32),
        "area": geometry.area * real_elements[:, None],
        "plane": geometry.plane,
        "shear": geometry.shear,
        "column_ids": columns.astype(np.int32),
        "real": real,
        "owned": partition.owned(rank),
        "walls": grid.walls[columns],
        "rigid_motions": grid.chart.rigid_motions(grid.positions[columns]),
    }
    halo = partition.halo_plan.halo(rank % partition.communicator.size, partition.communicator)
    hanging = None
    if grid.is_refined:
        patterns, order = grid.patterns(elements), grid.side_order(elements).astype(np.int32)
        hanging = Hanging(square_basis(grid.order) @ patterns, np.linalg.inv(patterns), order)  # type: ignore[arg-type]
    return Level(**tables, halo=halo, transfer=transfer, hanging=hanging)
