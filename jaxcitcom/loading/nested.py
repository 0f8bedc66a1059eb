"""Ice, bed and ocean of a history with regions, on one rank's part of the `NestedCells`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcitcom.arrays import NumPyOrJax, cast, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedIce, IceHistory, NestedPlace
from jaxcitcom.loading.regions import RegionalIce, StoredMaps
from jaxcitcom.materials.profile import blend
from jaxcitcom.mesh.cells import NestedCells
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.parallel import Local, local_field


class NestedBed(eqx.Module):
    """The bed at the start of a pass, as its height in metres over the given topography, in two parts.

    Neither part depends on the number of ranks, as a list of cells would.

    Attributes:
        guessed: what an initial topography adds, on the global grid.
        found: the rise of the sea that the pass before found, at the Gauss points `[element, point]`.
    """

    guessed: Array
    found: Array = local_field()

    def on(self, cells: NestedCells) -> Array:
        """The sum of the two parts on each cell."""
        return cells.from_map(self.guessed) + cells.means(self.found)


class NestedLevels(NamedTuple):
    """Levels `[time, element, point]` at the Gauss points, and the cells over which to take their means."""

    values: Array
    cells: NestedCells


def divided(ice: IceHistory, partition: Partition, dtype: DTypeLike) -> tuple[IceHistory, NestedCells]:
    """The history with each region's arrays cut down to the cells on each rank, and the ranks' cells."""
    if any(isinstance(region.thickness, Local) for region in ice.regions):
        raise InputError(
            "a model keeps only its rank's part of regional ice: give the history that it was given"
        )
    grids = [region.grid for region in ice.regions]
    cells, held = NestedCells.with_held_cells(partition, ice.grid, grids, dtype)

    def split(number: int, maps: NumPyOrJax | StoredMaps) -> Local:
        def part(rank: int) -> NumPyOrJax:
            row, column = np.divmod(held(rank)[number], grids[number].shape[1])
            if isinstance(maps, StoredMaps):
                return np.stack([each[row, column].astype(dtype) for each in maps], axis=1)
            return cast((maps if is_traced(maps) else np.asarray(maps))[..., row, column].T, dtype)

        return Local(partition.communicator.distribute(part))

    regions = [jax.tree.map(functools.partial(split, n), region) for n, region in enumerate(ice.regions)]
    return replaced(ice, regions=tuple(regions)), cells


def thickness_on(
    cells: NestedCells,
    ice: IceHistory,
    place: NestedPlace,
    handed: HandedIce | None = None,
    regions: int | None = None,
) -> Array:
    """The thickness in metres on each cell, at one `place` in a `divided` history.

    `handed` ice replaces the history's own. With `regions`, only the first so many of them count.
    """

    def stacked(place: NestedPlace, count: int, handed: HandedIce | None = None) -> Array:
        """The thickness of the global history with its first `count` regions over it."""
        if count == 0:
            own = blend(ice.thickness, *place[:3])
            return cells.from_map(
                own if handed is None else jnp.where(handed.is_handed[0], handed.thickness[0], own)
            )
        number = count - 1
        beneath, when, rows = stacked(place, number, handed), place.regions[number], cells.rows[number]
        given = _at(ice.regions[number].thickness, when)[rows]
        first, last = (at_fixed(end, number) for end in ends[number])
        then = jnp.where(when.started, last, first)
        moved = given + jnp.where(when.below == when.above, beneath - then, 0)
        # A history of changes may be negative, and one of whole ice may not.
        own = jnp.where((moved < 0) & (given >= 0) & (beneath >= 0) & (then >= 0), 0, moved)
        if handed is not None:
            own = jnp.where(
                handed.is_handed[count], jnp.ravel(handed.thickness[count])[cells.held[number][rows]], own
            )
        return jnp.where(rows < 0, beneath, own)

    (start, ends), count = ice.fixed_places(), len(ice.regions) if regions is None else regions
    at_fixed: Callable[[NestedPlace, int], Array] = functools.cache(stacked)  # type: ignore[assignment]
    return jnp.where(place.started, stacked(place, count, handed), at_fixed(start, count))


def topography_on(cells: NestedCells, ice: IceHistory, topography: NumPyOrJax) -> Array:
    """The bed in metres on each cell: the global `topography`, with those of the regions over it."""
    return _overlaid(cells, ice, topography, lambda number, region: _at(region.topography, None))


def fraction_on(cells: NestedCells, ice: IceHistory, fraction: NumPyOrJax, place: NestedPlace) -> Array:
    """The share of sea on each cell: the global `fraction` at `place`, with those of the regions over it."""
    return _overlaid(cells, ice, fraction, lambda n, region: _at(region.ocean_fraction, place.regions[n]))


def _overlaid(
    cells: NestedCells, ice: IceHistory, first: NumPyOrJax, read: Callable[[int, RegionalIce], Array]
) -> Array:
    """A global map on each cell, replaced by the values that `read` gives of each region, except NaNs."""
    values = cells.from_map(first)
    for number, (region, rows) in enumerate(zip(ice.regions, cells.rows, strict=True)):
        own = read(number, region).take(rows, mode="clip")
        values = jnp.where((rows < 0) | jnp.isnan(own), values, own)
    return values


def _at(maps: object, place: Place | None) -> Array:
    """The values `[cell]` of an array of a `divided` region, at `place` if it has times. None gives a NaN."""
    if not isinstance(maps, Local):
        return jnp.full(1, jnp.nan)
    values = jnp.asarray(maps.value)
    if place is None or values.ndim == 1:
        return values
    below, above = values[:, place.below], values[:, place.above]
    return below + jnp.asarray(place.weight, values.dtype) * (above - below)
