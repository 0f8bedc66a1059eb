"""Ice thickness through time, on a global grid and on any regional grids that lie over it."""

import functools
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, is_traced, namespace, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.loading.history import Place, Timeline
from jaxcitcom.loading.regions import RegionalIce
from jaxcitcom.loading.times import RESOLUTION, as_sequence
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.profile import as_leaf, blend
from jaxcitcom.materials.viscoelastic import positive
from jaxcitcom.mesh.charts import unit_vector

# Points along each side of a cell, for the mean of an analytic shape over it.
_SAMPLES = 6
MAX_REGIONS = 12
"""The most regions in one ice history."""


class NestedPlace(NamedTuple):
    """A `Place` in the global part of an ice history, with that of the same time in each of its regions."""

    below: NumPyOrJax
    above: NumPyOrJax
    weight: NumPyOrJax
    started: NumPyOrJax
    regions: tuple[Place, ...]


class HandedIce(NamedTuple):
    """Maps of thickness in metres for the global grid and then each region, and which of them count."""

    is_handed: NumPyOrJax
    thickness: tuple[NumPyOrJax, ...]


class HandedPlace(NamedTuple):
    """A place in an ice history, with the ice that was handed over in place of the history's `own`."""

    own: Place
    ice: HandedIce


class IceHistory(Timeline):
    """Ice `thickness[time, latitude, longitude]` in metres, linear between fixed times in seconds.

    Give ages as negative times. The planet is in equilibrium with the first slice, so the load is the change
    since then. A repeated time is a jump, and the ice is constant after the last.

    Each value is the mean over a cell of a global grid, whose centres are `longitude`, rising evenly, and
    `latitude`, rising. Both solvers load the planet with exactly that mass. Floating ice may be included.
    `density` is the ice's, in kg/m3. `with_region` nests finer histories in this one.
    """

    grid: CellGrid = eqx.field(static=True, repr=False)
    thickness: NumPyOrJax
    density: NumPyOrJax
    regions: tuple[RegionalIce, ...]
    _fixed_places: tuple[NestedPlace, ...] = eqx.field(static=True, repr=False)
    """The `fixed_places`, in one row. They outlast the times, which `without_times` removes."""
    _present: float | None = eqx.field(static=True, repr=False)
    """The last time of the global history, where later times of its regions have been averaged into it."""

    def __init__(
        self,
        times: ArrayLike,
        longitude: ArrayLike,
        latitude: ArrayLike,
        thickness: ArrayLike,
        density: RealNumber = 917.0,
    ) -> None:
        self._times, self.grid = as_sequence(times), CellGrid.around(longitude, latitude)
        self.thickness, self.density = as_leaf(thickness), positive(density, "the density of ice")
        self.regions, self._fixed_places, self._present = (), (), None
        if self.thickness.shape != (shape := (len(self._times), *self.grid.shape)):
            raise InputError(
                f"ice thickness has shape {self.thickness.shape}, not [time, latitude, longitude] = {shape}"
            )
        if not is_traced(self.thickness) and not np.isfinite(self.thickness).all():
            raise InputError("ice thickness must be finite: give 0 where there is no ice")

    @classmethod
    def cap(
        cls,
        times: ArrayLike,
        longitude: float,
        latitude: float,
        radius: ArrayLike,
        thickness: ArrayLike,
        shape: Literal["cap", "disc"] = "cap",
        spacing: float = 1.0,
        density: RealNumber = 917.0,
    ) -> Self:
        """The history of one round ice sheet, on a planet that had no ice before the first time.

        Args:
            longitude, latitude: the sheet's centre, in degrees.
            radius, thickness: in degrees, and in metres at the centre: a number, or one for each time.
            shape: at a distance d, a cap is sqrt((cos d - cos radius) / (1 - cos radius)) as thick as at its
                centre. A disc is uniform.
            spacing: of the grid, in degrees.
        """
        times = as_sequence(times)
        if shape not in ("cap", "disc"):
            raise InputError(f"the shape must be 'cap' or 'disc', not {shape!r}")
        if not 0.1 <= spacing <= 45:
            raise InputError(f"the spacing must be from 0.1 to 45 degrees, not {spacing:g}")
        if any(np.shape(values) not in ((), (len(times),)) for values in (radius, thickness)):
            raise InputError(f"radius and thickness are each a number, or one for each of {len(times)} times")
        radius = np.broadcast_to(radius, len(times))
        if not (np.all((radius >= 0) & (radius <= 180)) and abs(latitude) <= 90):
            raise InputError("need a radius from 0 to 180 degrees, and a latitude from -90 to 90")
        if 0 < radius.max() <= spacing / 4:
            raise InputError(
                f"a grid of {spacing:g} degrees would lose a sheet of radius {radius.max():g} degrees: "
                "lower the spacing"
            )
        grid = CellGrid.regular(round(180 / spacing))
        centre = unit_vector(np.radians(90 - latitude), np.radians(longitude))
        profiles = {size: _cell_means(grid, centre, size, shape) for size in set(radius)}
        thickness = as_leaf(thickness)
        values = np.stack([profiles[size] for size in radius]) * thickness[..., None, None]
        if len(times) == 1 or times[1] > times[0]:
            times, values = (times[0], *times), namespace(values).concatenate([0 * values[:1], values])
        return cls(times, grid.longitude, grid.latitude, values, density)

    @property
    def longitude(self) -> np.ndarray:
        """The longitudes of the cells' centres, in degrees."""
        return self.grid.longitude

    @property
    def latitude(self) -> np.ndarray:
        """The latitudes of the cells' centres, in degrees."""
        return self.grid.latitude

    @property
    def knots(self) -> np.ndarray:
        """The `times`, with those of the regions from the start on. The time of a jump comes twice."""
        if not self.regions:
            return self.times
        every = [part.times[part.times >= self._times[0]] for part in (self, *self.regions)]
        jumps = np.concatenate([times[1:][np.diff(times) == 0] for times in every])
        return np.sort(np.concatenate([np.unique(np.concatenate(every)), np.unique(jumps)]))

    @property
    def present(self) -> float:
        """The last time of the global history, in seconds. A region may go on beyond it."""
        return self._times[-1] if self._present is None else self._present

    def with_region(self, region: RegionalIce) -> Self:
        """This history with a regional one in its place wherever the region's grid lies.

        A region also replaces earlier regions, so add the finest last. The history still starts at its own
        first time.
        """
        if not isinstance(region, RegionalIce):
            raise InputError(f"a region must be a RegionalIce, not {type(region).__name__}")
        if len(self.regions) == MAX_REGIONS:
            raise InputError(f"an ice history takes at most {MAX_REGIONS} regions")
        if any(map(region.hides, self.regions)):
            raise InputError(
                "this region would hide an earlier one: give the coarser first, and the finer last"
            )
        # Files round the same time differently, which must not make a step of its own.
        times, knots = region.times, self.knots
        nearest = knots[np.abs(times[:, None] - knots).argmin(axis=1)]
        times = np.where(np.abs(times - nearest) <= RESOLUTION * np.ptp(knots), nearest, times)
        if times[-1] < knots[0]:
            ends = f"the region ends at {times[-1] / YEAR:g} years"
            raise InputError(f"{ends}, before the global history starts at {knots[0] / YEAR:g}")
        nested = replaced(self, regions=(*self.regions, replaced(region, _times=as_sequence(times))))
        fixed = [nested.place(knots[0], True)]
        for each in nested.regions:
            fixed += [nested.place(each.times[0], len(each.times) > 1), nested.place(each.times[-1], False)]
        return replaced(nested, _fixed_places=tuple(jax.tree.map(lambda x: np.asarray(x).item(), fixed)))

    def fixed_places(self) -> tuple[NestedPlace, list[tuple[NestedPlace, NestedPlace]]]:
        """With regions: the place of the start, and those of each region's first and last times."""
        start, *ends = self._fixed_places
        return start, list(zip(ends[::2], ends[1::2], strict=True))

    def place(self, time: ArrayLike, before_jump: ArrayLike) -> Place:
        """As for any history. With regions the result is a `NestedPlace`."""
        own = super().place(time, before_jump)
        regional = tuple(region.place(time, before_jump) for region in self.regions)
        return NestedPlace(*own, regional) if regional else own  # type: ignore[return-value]

    def without_times(self) -> Self:
        """The history with the one time 0 in place of all, as in `Forcing.without_times`."""
        regions = tuple(replaced(region, _times=(0.0,)) for region in self.regions)
        return replaced(self, _times=(0.0,), regions=regions)

    def since(self, time: float) -> Self:
        """The history from `time` on, for a planet in equilibrium with the ice of that time."""
        if not self._times[0] <= time <= self._times[-1]:
            raise InputError(f"{time:g} s is not between {self._times[0]:g} and {self._times[-1]:g} s")
        below, above, weight = self.place(time, False)[:3]
        later, values = self.times > time, self.thickness
        first = values[below] + float(weight) * (values[above] - values[below])
        values = namespace(values).concatenate([first[None], values[later]])
        cut = type(self)([time, *self.times[later]], self.longitude, self.latitude, values, self.density)
        return functools.reduce(type(self).with_region, self.regions, cut)

    def scaled(self, factor: ArrayLike, keep_volume: bool = True) -> Self:
        """The history with the ice that exceeds that of its last time multiplied by a positive `factor`.

        So the last ice stays as it is known, and no thickness turns negative. `factor` broadcasts against
        `thickness`, and may be traced. With `keep_volume` each slice is then scaled to the volume that it
        had, so the ice moves between places and the far-field sea level stays that of this history.
        """
        if self.regions:
            raise InputError("only ice on one global grid can be scaled: leave its regions out")
        factor = as_leaf(factor)
        if not is_traced(factor) and not np.all((factor > 0) & (factor < np.inf)):
            raise InputError("the factor on the ice must be positive and finite")
        xp = namespace(self.thickness, factor)
        try:
            factor = xp.broadcast_to(factor, self.thickness.shape)
        except ValueError:
            raise InputError(
                f"the factor has shape {factor.shape}, and the ice {self.thickness.shape}"
            ) from None
        excess = xp.maximum(self.thickness - self.thickness[-1], 0)
        if keep_volume:
            old, new = (xp.sum(x * self.grid.areas, (1, 2), keepdims=True) for x in (excess, factor * excess))
            factor = factor * old / xp.where(new > 0, new, 1)
        return replaced(self, thickness=(self.thickness + (factor - 1) * excess).astype(self.thickness.dtype))

    def mass_at(self, place: Place) -> Array:
        """The ice's mass per area `[latitude, longitude]`, in kg/m2, at a `Place`, without the regions."""
        return self.density * blend(self.thickness, *place[:3])  # type: ignore[return-value]


def _cell_means(grid: CellGrid, centre: np.ndarray, radius: float, shape: str) -> np.ndarray:
    """The mean thickness `[latitude, longitude]` over each cell of a "cap" or "disc" whose centre is 1 thick.

    `centre` is a Cartesian unit vector, and `radius` is in degrees.
    """
    offsets = grid.width * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5)
    longitude, edge = np.radians(grid.longitude[:, None] + offsets), np.cos(np.radians(radius))
    means = np.zeros(grid.shape)
    middle = np.degrees(np.arcsin(centre[2]))
    for row in np.flatnonzero((np.abs(grid.latitude - middle) < radius + grid.width) & (radius > 0)):
        latitude = np.radians(grid.latitude[row] + offsets)[:, None, None]
        across = centre[0] * np.cos(longitude) + centre[1] * np.sin(longitude)
        inside = (np.cos(latitude) * across + np.sin(latitude) * centre[2] - edge) / (1 - edge)
        profile = np.sqrt(np.maximum(inside, 0)) if shape == "cap" else inside > 0
        means[row] = (profile * np.cos(latitude)).mean(axis=(0, 2)) / np.cos(latitude).mean()
    return means
