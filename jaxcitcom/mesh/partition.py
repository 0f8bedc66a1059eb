"""Which elements and columns each rank holds, on every level of the hierarchy. NumPy only."""

import dataclasses
import functools

import numpy as np

from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.mesh.transfer import parents
from jaxcitcom.parallel import Communicator, HaloPlan


@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """The division of one level's surface elements among the ranks.

    The finest level is cut into runs of consecutive elements. An element of a coarser level goes to the
    lowest rank that holds one of its children. So a level with few elements shrinks onto few ranks, each with
    few neighbours, and the others hold only padding.
    """

    grid: SurfaceGrid
    communicator: Communicator
    held: list[np.ndarray]
    """For each rank, the sorted global numbers of the elements that it holds."""
    overlapped: list[np.ndarray] | None = None
    """On a coarser level, the same of the elements that overlap the rank's finer ones.

    Those that another rank holds are padding in the rank's tables, where values wait to be handed over.
    """

    def _slot(self, rank: int) -> int:
        """A rank's index into `held`, which is 0 on a level that every rank holds whole."""
        return rank % self.communicator.size

    def _padded(
        self, listed: list[np.ndarray], held: list[np.ndarray], rank: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rank's list, padded to the longest if the back end needs equal shapes, and which entries it
        holds."""
        numbers = listed[self._slot(rank)]
        missing = max(map(len, listed)) - len(numbers) if self.communicator.equal_shards else 0
        is_held = np.ones(len(numbers), bool) if held is listed else np.isin(numbers, held[self._slot(rank)])
        return np.pad(numbers, (0, missing), mode="edge"), np.pad(is_held, (0, missing))

    def elements(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of the elements in a rank's tables, and a mask that is false in padding.

        On the finest level, padding repeats the last element.
        """
        return self._padded(self._listed_elements, self.held, rank)

    def columns(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The global numbers of the columns in a rank's tables, and a mask that is false in padding."""
        return self._padded(self._listed_columns, self._columns, rank)

    def owned(self, rank: int) -> np.ndarray:
        """A mask of the columns that a rank counts in sums: those of its columns that no lower rank holds."""
        columns, real = self.columns(rank)
        return real & (self._owners[columns] == self._slot(rank))

    @functools.cached_property
    def _listed_elements(self) -> list[np.ndarray]:
        """For each rank, the elements of its tables. A rank that needs none has the first, as padding."""
        if self.overlapped is None or self.communicator.size == 1:
            return self.held
        return [elements if len(elements) else np.zeros(1, int) for elements in self.overlapped]

    def _columns_of(self, lists: list[np.ndarray]) -> list[np.ndarray]:
        """For each list of elements, the sorted global numbers of their columns."""
        return [np.unique(self.grid.connectivity[elements]) for elements in lists]

    @functools.cached_property
    def _columns(self) -> list[np.ndarray]:
        return self._columns_of(self.held)

    @functools.cached_property
    def _listed_columns(self) -> list[np.ndarray]:
        is_all_held = self._listed_elements is self.held
        return self._columns if is_all_held else self._columns_of(self._listed_elements)

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """The lowest rank that holds each column, `[column]`."""
        return _lowest_ranks(self._columns, self.grid.column_count)

    @functools.cached_property
    def halo_plan(self) -> HaloPlan:
        """The plan of swaps that sums over the columns that several ranks hold."""
        return HaloPlan(self._columns, self._listed_columns)

    @functools.cached_property
    def handover_plan(self) -> HaloPlan:
        """The plan of swaps between each element's holder and the other ranks that hold its children."""
        return HaloPlan(self.overlapped or self.held, self._listed_elements, through_lowest=True)


@functools.lru_cache(maxsize=8)
def partition_hierarchy(grid: SurfaceGrid, communicator: Communicator) -> tuple[Partition, ...]:
    """The partitions from fine to coarse. The last is always whole on every rank, for the direct solve."""
    grids = grid.hierarchy
    if len(grids) == 1 and communicator.size > 1:
        grids = (grid, grid)
    levels = [Partition(grid, communicator, np.array_split(np.arange(grid.element_count), communicator.size))]
    for coarse in grids[1:-1]:
        fine = levels[-1]
        overlapped = [np.unique(parents(fine.grid, coarse, elements)) for elements in fine.held]
        holders = _lowest_ranks(overlapped, coarse.element_count)
        held = [elements[holders[elements] == rank] for rank, elements in enumerate(overlapped)]
        levels.append(Partition(coarse, communicator, held, overlapped))
    if len(grids) > 1:
        levels.append(Partition(grids[-1], Communicator(), [np.arange(grids[-1].element_count)]))
    return tuple(levels)


def _lowest_ranks(lists: list[np.ndarray], count: int) -> np.ndarray:
    """For each number below `count`, the lowest rank whose list has it."""
    ranks = np.zeros(count, int)
    for rank in reversed(range(len(lists))):
        ranks[lists[rank]] = rank
    return ranks
