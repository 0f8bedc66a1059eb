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
"""The most elements of a small level, and the most ranks that may share an element of a larger one.

A larger level stays divided until over `MOST_SHARERS` ranks would share each element. Repeating its work on
every rank would cost more than the messages, of which 16 sharers have 143: see `benchmarks.scaling`.
"""


@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """The division of one level's surface elements among the ranks.

    The finest level is cut into runs of consecutive elements. On a coarser one a rank holds every element
    that overlaps its finer ones, with only its share of the coefficients. The operator is linear in those, so
    the ranks' operators still add up to the whole, and coarsening needs no communication.
    """

    grid: SurfaceGrid
    communicator: Communicator
    held: list[np.ndarray]
    """For each rank, the sorted global numbers of the elements that it holds."""

    def _slot(self, rank: int) -> int:
        """A rank's index into `held`, which is 0 on a level that every rank holds whole."""
        return rank % self.communicator.size

    def _padded(self, lists: list[np.ndarray], rank: int) -> tuple[np.ndarray, np.ndarray]:
        """A rank's list, padded to the longest if the back end needs equal shapes, and which entries are
        real."""
        numbers = lists[self._slot(rank)]
        count = max(map(len, lists)) if self.communicator.equal_shards else len(numbers)
        return np.pad(numbers, (0, count - len(numbers)), mode="edge"), np.arange(count) < len(numbers)

    def elements(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of a rank's elements, and a mask that is false in padding, which repeats the
        last."""
        return self._padded(self.held, rank)

    def columns(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of a rank's columns, and a mask that is false in padding, which repeats the
        last."""
        return self._padded(self._columns, rank)

    def owned(self, rank: int) -> np.ndarray:
        """A mask of the columns that a rank counts in sums: those of its columns that no lower rank holds."""
        columns, real = self.columns(rank)
        return real & (self._owners[columns] == self._slot(rank))

    @functools.cached_property
    def _columns(self) -> list[np.ndarray]:
        """For each rank, the sorted global numbers of its elements' columns."""
        return [np.unique(self.grid.connectivity[elements]) for elements in self.held]

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """The lowest rank that holds each column, `[column]`."""
        owners = np.zeros(self.grid.column_count, int)
        for rank in reversed(range(len(self.held))):
            owners[self._columns[rank]] = rank
        return owners

    @functools.cached_property
    def halo_plan(self) -> HaloPlan:
        """The plan of swaps that sums over the columns that several ranks hold."""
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
