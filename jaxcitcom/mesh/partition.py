"""Which elements and columns each rank holds, on every level of the hierarchy. NumPy only."""

import dataclasses
import functools

import numpy as np

from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.mesh.transfer import parents
from jaxcitcom.parallel import Communicator, HaloPlan

GATHER_BELOW = 4
"""A small level with fewer elements per rank than this is held whole by every rank."""
SMALL_LEVEL, MOST_SHARERS = 48, 16
"""A level of more elements stays divided until over this many ranks would share each. Repeating its work on
every rank would cost more than the messages, of which 16 sharers have 143: see `benchmarks.scaling`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """One level's division among ranks.

    The finest level is cut into runs of elements. On a coarser one a rank holds every element that overlaps
    its own, with only its own share of the coefficients. The operator is linear in those, so the ranks'
    operators still add up to the whole, and coarsening needs no communication.
    """

    grid: SurfaceGrid
    communicator: Communicator
    held: list[np.ndarray]

    def _slot(self, rank: int) -> int:
        return rank % self.communicator.size

    def _padded(self, lists: list[np.ndarray], rank: int) -> tuple[np.ndarray, np.ndarray]:
        own = lists[self._slot(rank)]
        count = max(map(len, lists)) if self.communicator.equal_shards else len(own)
        return np.pad(own, (0, count - len(own)), mode="edge"), np.arange(count) < len(own)

    def elements(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The rank's global element numbers, and which are real. Padding repeats the last one."""
        return self._padded(self.held, rank)

    def columns(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The rank's global column numbers, and which are real."""
        return self._padded(self._columns, rank)

    def owned(self, rank: int) -> np.ndarray:
        """Which of its columns the rank counts in sums: those that no lower rank holds."""
        columns, real = self.columns(rank)
        return real & (self._owners[columns] == self._slot(rank))

    @functools.cached_property
    def _columns(self) -> list[np.ndarray]:
        return [np.unique(self.grid.connectivity[elements]) for elements in self.held]

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        owners = np.zeros(self.grid.column_count, int)
        for rank in reversed(range(len(self.held))):
            owners[self._columns[rank]] = rank
        return owners

    @functools.cached_property
    def halo_plan(self) -> HaloPlan:
        return HaloPlan(self._columns)


@functools.lru_cache(maxsize=8)
def partition_hierarchy(grid: SurfaceGrid, communicator: Communicator) -> tuple[Partition, ...]:
    """The partitions from fine to coarse. The last is always whole on every rank, for the direct solve."""
    grids = grid.hierarchy
    if len(grids) == 1 and communicator.size > 1:
        grids = (grid, grid)
    levels = [Partition(grid, communicator, np.array_split(np.arange(grid.element_count), communicator.size))]
    for index, coarse in enumerate(grids[1:], start=2):
        fine = levels[-1]
        count, size = coarse.element_count, communicator.size
        few = count < GATHER_BELOW * size if count <= SMALL_LEVEL else count * MOST_SHARERS < size
        if index == len(grids) or few or fine.communicator.size < size:
            levels.append(Partition(coarse, Communicator(), [np.arange(coarse.element_count)]))
        else:
            held = [np.unique(parents(fine.grid, coarse, elements)) for elements in fine.held]
            levels.append(Partition(coarse, communicator, held))
    return tuple(levels)
