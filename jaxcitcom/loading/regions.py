"""The history of one ice sheet on the projected grid of its own model."""

import abc
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.loading.history import Timeline
from jaxcitcom.loading.times import as_sequence
from jaxcitcom.materials.profile import as_leaf
from jaxcitcom.parallel import Local


class StoredMaps(abc.ABC):
    """Finite maps `[time, y, x]` that stay in their file, and are read one at a time."""

    shape: tuple[int, ...]

    @abc.abstractmethod
    def __iter__(self) -> Iterator[np.ndarray]:
        """The maps `[y, x]`, in the order of their times."""

    @abc.abstractmethod
    def min(self) -> float:
        """The least of all the values."""


class RegionalIce(Timeline):
    """Ice `thickness[time, y, x]` in metres on a `ProjectedGrid`, for `IceHistory.with_region`.

    Each value is the mean over a cell, and is linear between fixed `times` in seconds. Before the first time
    and after the last, the ice is that slice plus the change since then of the history that the region
    replaces, but not less than none. So one slice is today's ice, with a coarser history's changes.

    In a `LoadingModel` each array becomes a `Local` of the cells on one rank, `[cell, time]` or `[cell]`.

    Args:
        topography: for `MovingShorelines`, the bed `[y, x]` in metres at the time of the ocean's topography.
            Without it, and where it is NaN, the region keeps the bed that it lies on.
        ocean_fraction: likewise for a `PrescribedOcean`, the share of sea `[y, x]` or `[time, y, x]`.
    """

    grid: ProjectedGrid = eqx.field(static=True)
    thickness: NumPyOrJax | StoredMaps | Local
    topography: NumPyOrJax | Local | None
    ocean_fraction: NumPyOrJax | Local | None

    def __init__(
        self,
        times: ArrayLike,
        grid: ProjectedGrid,
        thickness: ArrayLike | StoredMaps,
        topography: ArrayLike | None = None,
        ocean_fraction: ArrayLike | None = None,
    ) -> None:
        if not isinstance(grid, ProjectedGrid) or min(grid.shape) < 4:
            raise InputError("a region's grid is ProjectedGrid.around(x, y, projection), at least 4 by 4")
        self._times, self.grid = as_sequence(times), grid
        maps = thickness if isinstance(thickness, StoredMaps) else as_leaf(thickness)
        bed, fraction = (None if part is None else as_leaf(part) for part in (topography, ocean_fraction))
        self.thickness, self.topography, self.ocean_fraction = maps, bed, fraction
        shape = (len(self._times), *grid.shape)
        if maps.shape != shape:
            raise InputError(f"a region's thickness has shape {maps.shape}, not [time, y, x] = {shape}")
        if not (isinstance(maps, StoredMaps) or is_traced(maps) or np.isfinite(maps).all()):
            raise InputError("a region's thickness must be finite: give 0 where there is no ice")
        if bed is not None and (bed.shape != grid.shape or (not is_traced(bed) and np.isinf(bed).any())):
            raise InputError(f"a region's topography must be heights [y, x] = {grid.shape}, none infinite")
        if fraction is not None and fraction.shape not in (shape, grid.shape):
            raise InputError(f"a region's ocean fraction has shape {fraction.shape}, and its ice {shape}")
        if not (fraction is None or is_traced(fraction) or np.abs(fraction - 0.5).max() < 0.5 + 1e-6):
            raise InputError("a region's ocean fraction must be from 0 to 1")

    def hides(self, other: "RegionalIce") -> bool:
        """Whether this region would cover all of another, or part of a finer one."""
        x, y = (np.linspace(axis[0], axis[-1], 17) for axis in (other.grid.x, other.grid.y))
        covered = self.grid.covers(*other.grid.to_sphere(x, y[:, None]))
        is_coarser = np.prod(self.grid.spacing) > 1.01 * np.prod(other.grid.spacing)
        return bool(covered.all() or (is_coarser and covered.any()))
