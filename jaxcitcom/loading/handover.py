"""Ice that an ice-sheet model hands over as a run goes, and the time steps that then lead to it.

The steps are the model's own, shifted or cut so as to land on the time of each handover. The 3-D solver and
the radial twin both take their steps from here.
"""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, is_traced, replaced
from jaxcitcom.core.loops import chosen
from jaxcitcom.errors import InputError
from jaxcitcom.loading.ice import HandedIce, HandedPlace, IceHistory
from jaxcitcom.loading.nested import thickness_on
from jaxcitcom.loading.ocean import STRAY_ICE, MovingShorelines
from jaxcitcom.loading.schedule import NOWHERE, REUSE_WITHIN, Step
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.times import Stencil, parabola
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.profile import as_leaf
from jaxcitcom.mesh.cells import NestedCells

NewIce: TypeAlias = ArrayLike | tuple[ArrayLike | None, ...]
"""Thickness in metres on one grid of an ice history, or a tuple with a map or None for each of its grids."""
_LONGEST_RATIO = 10.0
"""A step that is more than this many times as long as the last learns nothing from that one's strain."""
_SPARE = 1e-3
"""The share by which a step may be longer than the model's own, to save another."""


class SurfaceChange(eqx.Module):
    """How far the bed and the sea surface have risen since the start, in metres, on the grid of the ice.

    The sea has deepened by `sea_surface` less `bed`. Without an ocean the sea surface is the geoid.

    Attributes:
        regions: the same on the grid of each region of the ice, `[y, x]`.
    """

    bed: Array
    sea_surface: Array
    regions: tuple["SurfaceChange", ...] = ()

    @classmethod
    def of(cls, beds: Sequence[Any], sea_surfaces: Sequence[Any]) -> Self:
        """The change with these maps: first that on the global grid, and then those on the regions."""
        return cls(beds[0], sea_surfaces[0], tuple(map(cls, beds[1:], sea_surfaces[1:])))


class Handover(eqx.Module):
    """What a run keeps of the ice that it was handed. Times are in seconds.

    Attributes:
        is_on: whether steps land on the times asked for, and no longer on the model's own alone.
        ice, before: the ice at the end and at the beginning of `span`, between which it is linear.
        at_present: the ice at the time to which sea level is relative, once the run has got there.
        ends: the times at which the last three steps ended, the latest last.
        smooth_steps: how many steps have been taken since the forcing last had a kink or a jump.
        owes_jump: whether ice was handed over for the time at which the state stood, and is yet to act.
    """

    is_on: Array
    ice: HandedIce
    before: tuple[Array, ...]
    span: Array
    at_present: HandedIce
    ends: Array
    smooth_steps: Array
    owes_jump: Array

    @classmethod
    def blank(cls, model: LoadingSetup) -> Self:
        """The record of a run that has been handed nothing."""
        none, off = jax.tree.map(jnp.asarray, no_new_ice(model)), jnp.bool(False)
        return cls(off, none, none.thickness, jnp.zeros(2), none, jnp.zeros(3), jnp.int32(0), off)

    def switched_on(self, ends: Array) -> Self:
        """The record from which steps land on the times asked for. The last three steps had these `ends`."""
        return replaced(self, is_on=jnp.bool(True), ends=jnp.where(self.is_on, self.ends, ends))

    def toward(self, model: LoadingSetup, until: Array, new: HandedIce) -> Self:
        """The record that takes the ice from what it is now to the `new` ice at `until`.

        A grid that was handed over before, and is not now, keeps its ice.
        """
        now, close = self.ends[-1], model.steps.slack(until.dtype)
        grids = list(
            zip(self.ice.is_handed, self.ice.thickness, _own_maps(model, now, self.ice), strict=True)
        )
        before = tuple(jnp.where(is_handed, handed, own) for is_handed, handed, own in grids)
        after = tuple(map(jnp.where, new.is_handed, new.thickness, before))
        # Single precision is that of most ice-sheet models' files.
        differs = [jnp.abs(b - a).max() > 1e-6 * jnp.abs(a).max() for a, b in zip(before, after, strict=True)]
        owes_jump = (jnp.abs(until - now) <= close) & jnp.stack(differs).any()
        moving = replaced(
            self,
            ice=HandedIce(self.ice.is_handed | new.is_handed, after),
            before=before,
            span=jnp.stack([now, jnp.clip(until, now, model.steps.times[-1])]),
            smooth_steps=jnp.int32(0),
            owes_jump=owes_jump,
        )
        has_way = jnp.minimum(until, model.steps.times[-1]) > now + close
        return chosen(self.is_on & (has_way | owes_jump), moving, self)

    def ice_at(self, time: Array, has_jumped: Array | bool = True) -> HandedIce:
        """The handed ice at a time within `span`. If that has no length, `has_jumped` says which side."""
        length = self.span[1] - self.span[0]
        share = jnp.where(length > 0, (time - self.span[0]) / jnp.where(length > 0, length, 1), has_jumped)
        maps = (
            a + share.astype(a.dtype) * (b - a) for a, b in zip(self.before, self.ice.thickness, strict=True)
        )
        return self.ice._replace(thickness=tuple(maps))

    def place(self, model: LoadingSetup, time: Array) -> HandedPlace:
        """Where a time within `span` lies in the model's ice history, with the ice that replaces its own."""
        assert model.forcing.ice is not None
        return HandedPlace(cast(model.forcing.ice.place(time, False), model.mesh.dtype), self.ice_at(time))

    def has_step(self, model: LoadingSetup, done: Array) -> Array:
        """Whether a run that has passed `done` of the model's own steps is short of the end of `span`."""
        is_behind = self.ends[-1] < self.span[1] - model.steps.slack(self.ends.dtype)
        return self.owes_jump | is_behind | _jump_is_due(model, done)

    def next_step(self, model: LoadingSetup, done: Array) -> tuple[Step, Self, Array]:
        """The next step, the record after that step, and whether it passes one of the model's own steps."""
        grid, own, now = model.steps, model.timetable().step(done), self.ends[-1]
        index = jnp.minimum(done - (model.step_count - len(grid)), len(grid) - 1)
        close, own_jump = grid.slack(now.dtype), _jump_is_due(model, done)
        handed_jump = self.owes_jump & ~own_jump
        end = jnp.where(own_jump | handed_jump, now, _next_end(model, index, now, self.span[1]))
        own_end = jnp.take(grid.times.astype(now.dtype), index)
        passes, lands = (~handed_jump & x for x in (end >= own_end - close, jnp.abs(end - own_end) <= close))
        end = jnp.where(lands, own_end, end)
        length, last = end - now, now - self.ends[-2]
        ratio = jnp.where(length < _LONGEST_RATIO * last, length / jnp.where(last > 0, last, 1), 0)
        histories = model.forcing.load, model.forcing.tide, model.forcing.ice
        places: list[Any] = cast([part and part.place(end, False) for part in histories], model.mesh.dtype)
        load, tide, ice = chosen(lands, [own.load, own.tide, own.ice], places)
        step = own._replace(
            length=length.astype(own.length.dtype),
            ratio=ratio.astype(own.ratio.dtype),
            from_rest=own.from_rest & (last == 0),
            renews=own.renews & passes | (ratio > REUSE_WITHIN) | (ratio < 1 / REUSE_WITHIN),
            load=load,
            tide=tide,
            ice=HandedPlace(ice, handed := self.ice_at(end, handed_jump)),
            restarts=jnp.bool(False),
            is_present=own.is_present & lands,
            surface_slot=jnp.where(lands, own.surface_slot, NOWHERE),
            field_slot=jnp.where(lands, own.field_slot, NOWHERE),
        )
        on_knot = jnp.any(jnp.abs(model.forcing.knots.astype(now.dtype) - now) <= close)
        after = replaced(
            self,
            at_present=chosen(step.is_present, handed, self.at_present),
            ends=jnp.append(self.ends[1:], end),
            smooth_steps=jnp.where(length > 0, jnp.where(on_knot, 0, self.smooth_steps) + 1, 0),
            owes_jump=self.owes_jump & ~handed_jump,
        )
        return step, after, passes

    def stencil(self) -> Stencil:
        """The `Stencil` of the latest time, whose steps are indices into `ends`."""
        steps = jnp.minimum(jnp.maximum(2 - self.smooth_steps, 0) + np.arange(3, dtype=np.int32), 2)
        return parabola(steps, self.ends[-1] - self.ends[steps])


def no_new_ice(model: LoadingSetup) -> HandedIce:
    """The `HandedIce` in which no grid is handed over, in NumPy."""
    shapes = _shapes(model.forcing.ice)
    return HandedIce(np.zeros(len(shapes), bool), tuple(np.zeros(x, model.mesh.dtype) for x in shapes))


def checked_ice(model: LoadingSetup, ice: NewIce | None, now: Array, until: NumPyOrJax) -> HandedIce:
    """The `ice` that a user gave `advance`, for a state at the time `now`. Traced values are not checked."""
    none, shapes = no_new_ice(model), _shapes(model.forcing.ice)
    if ice is None:
        return none
    maps: list[Any] = [None if x is None else as_leaf(x) for x in (ice if isinstance(ice, tuple) else [ice])]
    if not isinstance(ice, tuple):
        if shapes.count(np.shape(maps[0])) != 1:
            cause = f"ice has shape {np.shape(maps[0])}, and the grids of the model's ice have {shapes}"
            raise InputError(f"{cause}: give one of those, or a tuple with a map or None for each grid")
        maps = [maps[0] if shape == np.shape(maps[0]) else None for shape in shapes]
    if len(maps) != len(shapes) or any(
        x is not None and x.shape != y for x, y in zip(maps, shapes, strict=True)
    ):
        raise InputError(
            f"a tuple of ice has a map or None for each of the model's grids, of shapes {shapes}"
        )
    for values in (np.asarray(x) for x in maps if x is not None and not is_traced(x)):
        if not np.isfinite(values).all():
            raise InputError("the new ice thickness must be finite: give 0 where there is no ice")
        if isinstance(model.forcing.ocean, MovingShorelines) and values.min() < -STRAY_ICE:
            raise InputError("the new ice is negative: moving shorelines need the whole ice, not its change")
    close, end = model.steps.slack(until.dtype), model.steps.times[-1]
    if not is_traced(until) and float(until) > end + close:
        cause = (
            f"the new ice is that of {float(until) / YEAR:.8g} years, and the run ends at {end / YEAR:.8g}"
        )
        raise InputError(f"{cause}: give the model a later time")
    if not is_traced([now, until]) and float(until) < float(now) - close:
        cause = f"the new ice is that of {float(until) / YEAR:.8g} years"
        raise InputError(f"{cause}, and the state is already at {float(now) / YEAR:.8g}")
    thickness = (
        blank if x is None else cast(x, blank.dtype) for x, blank in zip(maps, none.thickness, strict=True)
    )
    return HandedIce(np.array([x is not None for x in maps]), tuple(thickness))


def is_out_of_reach(model: LoadingSetup, new: HandedIce, now: Array, until: Array) -> Array:
    """Whether new ice is for a time that has passed or lies beyond the run, which `checked_ice` refuses."""
    close = model.steps.slack(until.dtype)
    return jnp.any(new.is_handed) & ((until < now - close) | (until > model.steps.times[-1] + close))


def _shapes(ice: IceHistory | None) -> list[tuple[int, int]]:
    """The shapes of an ice history's grids: the global one, and then those of its regions."""
    assert ice is not None
    return [ice.grid.shape, *(region.grid.shape for region in ice.regions)]


def _own_maps(model: LoadingSetup, time: Array, handed: HandedIce) -> list[Array]:
    """The thickness in metres on each grid of the model's ice at a time, less any finer regions over it."""
    ice, cells = model.forcing.ice, model.cells
    assert ice is not None
    place = cast(ice.place(time, False), model.mesh.dtype)
    maps = [ice.mass_at(place) / ice.density]
    if isinstance(cells, NestedCells):
        for number in range(len(ice.regions)):
            maps.append(cells.to_map(thickness_on(cells, ice, place, handed, number + 1), number))  # type: ignore[arg-type]
    return cast(maps, model.mesh.dtype)


def _jump_is_due(model: LoadingSetup, done: Array) -> Array:
    """Whether the next of the model's own steps is the elastic response to a jump."""
    return (done < model.step_count) & (model.timetable().step(done).length == 0)


def _next_end(model: LoadingSetup, index: Array, now: Array, until: Array) -> Array:
    """The end of the step from `now`, which lies in the model's own step of this `index`.

    The way to `until`, or to a nearer knot or result, is cut into the fewest equal shares of the model's own
    steps. So a handover at the end of one of those changes none of them.
    """
    grid, forcing = model.steps, model.forcing
    stops = np.r_[forcing.knots, model.times, grid.times[-1], [forcing.present] * (forcing.ocean is not None)]
    is_stop = np.isclose(grid.times[:, None], stops, rtol=0, atol=grid.slack(np.float64)).any(axis=1)
    stop_indices = np.flatnonzero(is_stop)
    stop = jnp.take(stop_indices[np.searchsorted(stop_indices, np.arange(len(grid)))], index)
    ends, lengths = (jnp.asarray(x, now.dtype) for x in (grid.times, np.where(grid.lengths, grid.lengths, 1)))

    def count(time: Array) -> Array:
        """A time as a fractional index of the model's own steps."""
        step = jnp.clip(jnp.searchsorted(ends, time, method="compare_all"), index, stop)
        return step - (ends[step] - time) / lengths[step]

    target = jnp.minimum(ends[stop], until)
    first, way = count(now), count(target) - count(now)
    steps = jnp.maximum(jnp.ceil(way - _SPARE), 1)
    step = jnp.clip(jnp.ceil(reached := first + way / steps).astype(int), index, stop)
    return jnp.where(steps == 1, target, ends[step] - (step - reached) * lengths[step])
