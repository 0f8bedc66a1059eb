"""What each time step does, worked out on the host in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.setup import LoadingSetup

REUSE_WITHIN = 1.5
"""A preconditioner serves until the step has grown or shrunk by this factor."""
NOWHERE = 2**30
"""A slot beyond the end of any record, so that what a step writes there is dropped."""


class Step(NamedTuple):
    """What one time step has to do, or all steps along a first axis.

    The types are those inside a time loop. The table that `schedule` builds holds NumPy arrays.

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
    ice: Place | None
    restarts: Array
    is_present: Array
    surface_slot: Array
    field_slot: Array


def reported_steps(model: LoadingSetup) -> np.ndarray:
    """The indices of the steps that end at the model's times and then, with an ocean, at the present."""
    if model.forcing.ocean is None:
        return np.array(model.outputs)
    return np.append(model.outputs, model.steps.index(model.forcing.present))


def recorded_steps(model: LoadingSetup) -> np.ndarray:
    """The indices of the steps whose surface is kept: those reported, and the neighbours for their rates."""
    return np.unique(model.steps.stencil(reported_steps(model), model.forcing.knots).steps)


def schedule(model: LoadingSetup) -> Step:
    """The table of all steps of all passes, as one `Step` of arrays `[step]`."""
    grid, forcing = model.steps, model.forcing
    # Ice alone starts from nothing, so its first step solves nothing. A load or a tide may start with a jump.
    only_ice = forcing.load is None and forcing.tide is None
    renews, served = np.zeros(len(grid), bool), np.inf
    for number, length in list(enumerate(grid.lengths))[only_ice:]:
        if not served / REUSE_WITHIN <= length <= served * REUSE_WITHIN:
            renews[number], served = True, length

    def slots(steps: Sequence[int] | np.ndarray) -> np.ndarray:
        """For each step of the run, its index among `steps`, or `NOWHERE`. Only the last pass is kept."""
        table = np.full(model.step_count, NOWHERE, np.int32)
        table[np.array(steps, int) - len(grid)] = np.arange(len(steps))
        return table

    histories, nth = (forcing.load, forcing.tide, forcing.ice), np.arange(len(grid))
    places = [part and part.place(grid.times, grid.before_jump) for part in histories]
    from_rest = (nth == 1) & only_ice
    *tables, restarts, is_present = jax.tree.map(
        lambda table: np.tile(table, model.passes),
        (grid.lengths, grid.ratios, from_rest, renews, *places, nth == 0, nth == reported_steps(model)[-1]),
    )
    restarts[0] = False
    numbers = np.arange(model.step_count, dtype=np.int32)
    kept = slots(recorded_steps(model)), slots(sorted(set(model.field_outputs)))
    return cast(Step._make((numbers, *tables, restarts, is_present, *kept)), model.mesh.dtype)


def idle_if(is_idle: Array, step: Step) -> Step:
    """The step or, if `is_idle`, one of no length and no load, which solves nothing and is not recorded."""
    idle = jax.tree.map(jnp.zeros_like, step)._replace(
        number=NOWHERE, surface_slot=NOWHERE, field_slot=NOWHERE
    )
    return jax.tree.map(lambda nothing, due: jnp.where(is_idle, nothing, due), idle, step)
