"""Maps between the cells of grids and the surface of a mesh, which conserve the integral."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcitcom.arrays import NumPyOrJax, cast
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.overlaps import Overlaps, find_overlaps
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.sampled import sample_overlaps
from jaxcitcom.parallel import Communicator


class CellMap(eqx.Module):
    """The overlaps of a rank's surface elements with the cells of a global grid, to map fields between them.

    Its methods work inside `Communicator.run`. Values at an element's Gauss points stand for the polynomial
    through them. Both directions use the same `weights`, so they are adjoint.
    """

    grid: CellGrid = eqx.field(static=True)
    elements: Array
    """The surface element of each overlap, `[overlap]`, in the rank's numbering."""
    cells: Array
    """The cell of each overlap, `[overlap]`, as an index into the flattened grid."""
    weights: Array
    """The integral of each Gauss point's polynomial over each overlap on the unit sphere, `[overlap, point]`.
    """

    @classmethod
    def build(cls, mesh: Mesh, grid: CellGrid) -> Self:
        """Computes the overlaps of the mesh's surface with the grid's cells, for each rank."""
        overlaps = _by_rank(mesh.layout.partitions[0], grid, ())

        def tables(rank: int) -> list[np.ndarray]:
            elements, cells, weights = overlaps(rank)
            return cast([elements, cells[:, 0], weights], mesh.dtype)

        return cls(grid, *mesh.communicator.distribute(_padded(mesh.communicator, tables)))  # type: ignore[arg-type]

    def to_cells(self, level: Level, values: Array) -> Array:
        """The cell means `[latitude, longitude]` of `values[element, point]` at the Gauss points, on every
        rank."""
        pieces = jnp.sum(self.weights * values[self.elements], axis=1)
        on_rank = jnp.zeros(np.prod(self.grid.shape), pieces.dtype).at[self.cells].add(pieces)
        return level.communicator.sum(on_rank).reshape(self.grid.shape) / cast(self.grid.areas, on_rank.dtype)

    def to_points(self, level: Level, means: Array) -> Array:
        """Projects cell values `means[latitude, longitude]` onto the surface's Gauss points,
        `[element, point]`."""
        return self._spread(level, means.ravel()[self.cells, None])

    def _spread(self, level: Level, values: Array) -> Array:
        """Projects `values[overlap, 1]` onto the surface's Gauss points."""
        pieces = self.weights * values
        return jnp.zeros_like(level.area).at[self.elements].add(pieces) / jnp.where(
            level.area > 0, level.area, 1
        )


class NestedCells(CellMap):
    """One list of cells for a global grid and the regional grids that lie over it.

    A cell of the list is an overlap: what one element has in common with one cell of each grid. So it belongs
    to one rank, and is the same on any number of ranks. Its values are `[overlap]`.
    """

    regions: tuple[ProjectedGrid, ...] = eqx.field(static=True, repr=False)
    communicator: Communicator = eqx.field(static=True)
    areas: Array
    """The area of each overlap on the unit sphere. It is zero in padding."""
    held: tuple[Array, ...]
    """For each region, the cells that lie over the rank's elements, as indices into the flattened grid."""
    rows: tuple[Array, ...]
    """For each region, each overlap's index into `held`, or -1 outside the region."""

    @classmethod
    def with_held_cells(
        cls, partition: Partition, grid: CellGrid, regions: Sequence[ProjectedGrid], dtype: DTypeLike
    ) -> tuple[Self, Callable[[int], list[np.ndarray]]]:
        """The cells of each rank of a partition, and a function that gives a rank's `held` in NumPy."""
        overlaps, count = _by_rank(partition, grid, regions), len(regions)

        def tables(rank: int) -> list[np.ndarray]:
            elements, cells, weights = overlaps(rank)
            # Cell 0 keeps a rank's list from being empty.
            held = [np.unique(np.maximum(column, 0)) for column in cells.T[1:]]
            rows = [
                np.where(column < 0, -1, np.searchsorted(numbers, column)).astype(np.int32)
                for numbers, column in zip(held, cells.T[1:], strict=True)
            ]
            return cast([elements, cells[:, 0], weights, weights.sum(axis=1), *held, *rows], dtype)

        padded = _padded(communicator := partition.communicator, tables)
        elements, cells, weights, areas, *rest = communicator.distribute(padded)
        regional = tuple(regions), communicator, areas, tuple(rest[:count]), tuple(rest[count:])
        return cls(grid, elements, cells, weights, *regional), lambda rank: padded(rank)[4 : 4 + count]  # type: ignore[arg-type]

    def means(self, values: Array) -> Array:
        """The mean over each of the rank's overlaps of `values[element, point]` at the Gauss points."""
        return jnp.sum(self.weights * values[self.elements], axis=1) / jnp.where(
            self.areas > 0, self.areas, 1
        )

    def to_cells(self, level: Level, values: Array) -> Array:
        """The `means` of `values[element, point]`."""
        return self.means(values)

    def to_points(self, level: Level, means: Array) -> Array:
        """Projects `means[overlap]` onto the surface's Gauss points, `[element, point]`."""
        return self._spread(level, means[:, None])

    def from_map(self, values: NumPyOrJax) -> Array:
        """The value of a global map `[latitude, longitude]` on each of the rank's overlaps."""
        return jnp.ravel(values)[self.cells]

    def to_map(self, values: NumPyOrJax, region: int | None = None) -> Array:
        """The means of `values[overlap]` over the cells of the global grid or of a region, on every rank."""
        shape, cells, areas = self.grid.shape, self.cells, self.areas
        if region is not None:
            shape, rows = self.regions[region].shape, self.rows[region]
            cells, areas = self.held[region][rows], jnp.where(rows < 0, 0, areas)
        blank = jnp.zeros(shape[0] * shape[1], areas.dtype)
        total, area = (self.communicator.sum(blank.at[cells].add(x)) for x in (areas * values, areas))
        return (total / area).reshape(shape)

    def to_maps(self, values: NumPyOrJax) -> list[Array]:
        """`to_map` on the global grid, and then on each region."""
        return [self.to_map(values, region) for region in (None, *range(len(self.regions)))]


def _by_rank(
    partition: Partition, grid: CellGrid, regions: Sequence[ProjectedGrid]
) -> Callable[[int], Overlaps]:
    """A function that finds the overlaps of a rank's elements, which get the rank's own numbers."""

    surface, held, sampled = partition.grid, partition.held, functools.cache(sample_overlaps)

    def overlaps(rank: int) -> Overlaps:
        first, last = held[rank][[0, -1]]
        if regions or surface.is_refined:
            found = find_overlaps(surface, held[rank], grid, regions)
        else:
            # Devices need the counts of all ranks, whose overlaps are then found in one pass.
            span = (0, held[-1][-1]) if partition.communicator.equal_shards else (first, last)
            found = sampled(surface, *span, grid)
        mine = (found.elements >= first) & (found.elements <= last)
        return Overlaps(
            (found.elements[mine] - first).astype(np.int32), found.cells[mine], found.weights[mine]
        )

    return overlaps


def _padded(
    communicator: Communicator, tables: Callable[[int], list[np.ndarray]]
) -> Callable[[int], list[np.ndarray]]:
    """A function that gives a rank's `tables`, padded with zeros to one shape if devices need that."""
    known = functools.cache(tables)

    def padded(rank: int) -> list[np.ndarray]:
        ranks = range(communicator.size) if communicator.equal_shards else [rank]
        lengths = np.max([list(map(len, known(other))) for other in ranks], axis=0)
        pairs = zip(known(rank), lengths, strict=True)
        return [np.pad(x, [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)) for x, length in pairs]

    return padded
