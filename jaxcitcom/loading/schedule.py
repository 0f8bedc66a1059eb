"""What each time step does, worked out on the host in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcitcom.arrays import NumPyOrJax, cast
from jaxcitcom.core.loops import chosen
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace
from jaxcitcom.loading.times import Stencil, TimeGrid

REUSE_WITHIN = 1.5
"""A preconditioner serves until the step has grown or shrunk by this factor."""
NOWHERE = 2**30
"""A slot beyond the end of any record, so that what a step writes there is dropped."""
_LEAST_ROWS = 1024
"""The fewest rows of a padded `Timetable`."""


class Step(NamedTuple):
    """What one time step has to do, or all steps along a first axis.

    The types are those inside a time loop. A `Timetable` is built of NumPy arrays.

    Attributes:
        number: the step's index, counted over all passes.
        length: in seconds, and zero for the elastic response to a jump.
        ratio: the length over that of the step before, or 0 after a jump.
        from_rest: whether this is the first step under ice that grows from nothing.
        renews: whether the step builds a new preconditioner.
        load, tide, ice: where the step's end lies in each history, or None without that history.
        restarts: whether the step begins a pass after the first.
        is_present: with an ocean, whether the step ends at the time to which sea level is relative.
        surface_slot, field_slot: the step's index in the records of the surface and of the 3-D fields, or
            `NOWHERE` if it is not kept.
    """

    number: Array
    length: Array
    ratio: Array
    from_rest: Array
    renews: Array
    load: Place | None
    tide: Place | None
    ice: Place | HandedPlace | None
    restarts: Array
    is_present: Array
    surface_slot: Array
    field_slot: Array


class Timetable(NamedTuple):
    """All that a run's compiled programs know of its times.

    Attributes:
        steps, ends: each step of all passes and the time in seconds at which it ends, as arrays `[row]`.
        step_count: the number of steps. Any further rows repeat the last.
        times: the times of the results, in seconds.
        stencil: that of the `times` and then, with an ocean, of the present.
        recorded: the rising indices of the steps in `stencil`, whose surface a run keeps.
        slots: for each step in `stencil`, its index in `recorded`.
    """

    steps: Step
    ends: NumPyOrJax
    step_count: int | Array
    times: NumPyOrJax
    stencil: Stencil
    recorded: NumPyOrJax
    slots: NumPyOrJax

    def step(self, number: int | Array) -> Step:
        """The `Step` with this index, clipped to the first and the last."""
        return jax.tree.map(lambda table: jnp.take(table, number, mode="clip"), self.steps)

    def padded(self) -> "Timetable":
        """The table with spare rows, so that runs of like length and as many results have the same shapes.

        The steps are made up to a power of two, and `recorded` to three for each result.
        """
        spare = max(_LEAST_ROWS, 1 << (len(self.ends) - 1).bit_length()) - len(self.ends)
        steps, ends = jax.tree.map(lambda table: np.pad(table, (0, spare), "edge"), (self.steps, self.ends))
        recorded = np.pad(self.recorded, (0, self.slots.size - len(self.recorded)), constant_values=NOWHERE)
        return self._replace(steps=steps, ends=ends, recorded=recorded)


def build_timetable(
    grid: TimeGrid,
    forcing: Forcing,
    passes: int,
    outputs: Sequence[int],
    field_outputs: Sequence[int],
    dtype: DTypeLike,
) -> Timetable:
    """The `Timetable` of `passes` runs through `grid`.

    `outputs` and `field_outputs` index the steps of the results and of the 3-D fields.
    """
    # Ice alone starts from nothing, so its first step solves nothing, unless that ice may start with a jump.
    only_ice = forcing.load is None and forcing.tide is None
    is_quiet = only_ice and not (forcing.ice is not None and np.any(forcing.ice.times[1:2] == grid.times[0]))
    renews, served, count = np.zeros(len(grid), bool), np.inf, passes * len(grid)
    for number, length in list(enumerate(grid.lengths))[is_quiet:]:
        if not served / REUSE_WITHIN <= length <= served * REUSE_WITHIN:
            renews[number], served = True, length

    def slots(steps: Sequence[int] | NumPyOrJax) -> np.ndarray:
        """For each step of the run, its index among `steps`, or `NOWHERE`. Only the last pass is kept."""
        table = np.full(count, NOWHERE, np.int32)
        table[np.array(steps, int) - len(grid)] = np.arange(len(steps))
        return table

    reported = np.array(outputs) if forcing.ocean is None else np.append(outputs, grid.index(forcing.present))
    stencil = grid.stencil(reported, forcing.knots)
    recorded = np.unique(stencil.steps)
    histories, nth = (forcing.load, forcing.tide, forcing.ice), np.arange(len(grid))
    places = [part and part.place(grid.times, grid.before_jump) for part in histories]
    from_rest = (nth == 1) & only_ice
    ends, *tables, restarts, is_present = jax.tree.map(
        lambda table: np.tile(table, passes),
        (grid.times, grid.lengths, grid.ratios, from_rest, renews, *places, nth == 0, nth == reported[-1]),
    )
    restarts[0] = False
    kept = slots(recorded), slots(sorted(set(field_outputs)))
    steps = Step._make((np.arange(count, dtype=np.int32), *tables, restarts, is_present, *kept))
    steps, ends, stencil = cast((steps, ends, stencil), dtype)
    times = grid.times[list(outputs)]
    return Timetable(steps, ends, count, times, stencil, recorded, np.searchsorted(recorded, stencil.steps))


def idle_if(is_idle: Array, step: Step) -> Step:
    """The step or, if `is_idle`, one of no length and no load, which solves nothing and is not recorded."""
    idle = jax.tree.map(jnp.zeros_like, step)._replace(
        number=NOWHERE, surface_slot=NOWHERE, field_slot=NOWHERE
    )
    return chosen(is_idle, idle, step)
