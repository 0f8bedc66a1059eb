"""A loading model's time step, as the time loop takes it."""

import functools
import math
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, is_traced, replaced, zeros_like_result
from jaxcitcom.core.loops import chosen, stretch_length
from jaxcitcom.core.stepper import Clock, MeshStepper
from jaxcitcom.errors import InputError
from jaxcitcom.loading.advice import warn_of_long_steps
from jaxcitcom.loading.flood import all_sources
from jaxcitcom.loading.handover import Handover, NewIce, SurfaceChange, checked_ice, is_out_of_reach
from jaxcitcom.loading.ice import HandedIce, HandedPlace
from jaxcitcom.loading.lithosphere import elastic_share
from jaxcitcom.loading.records import displacement, interior
from jaxcitcom.loading.result import LoadingResult, final_result, result_now
from jaxcitcom.loading.schedule import NOWHERE, idle_if
from jaxcitcom.loading.series import Snapshot, weakened_viscosity
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.state import LoadingState, advance, at_start, resized, with_rows
from jaxcitcom.loading.step import LoadingProblem
from jaxcitcom.loading.surface_change import surface_change
from jaxcitcom.materials import YEAR
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.preconditioner import Preconditioner

LoadingCache: TypeAlias = tuple[Preconditioner | None, Array]
"""The preconditioner that passes from step to step, and whether it is still blank."""
_ALL_KEPT = 512
"""The most steps for which a gradient keeps every solution. A longer run keeps the root of this number times
its steps, so that memory still grows as that root."""


class LoadingStepper(MeshStepper):
    """The `Stepper` of a loading model, whose steps are fixed. `problem` is None until it is `prepared`."""

    model: LoadingSetup
    problem: LoadingProblem = None  # type: ignore[assignment]

    uncounted_steps: ClassVar[int] = 0

    @property
    def most_steps(self) -> int:
        return int(self.model.timetable().step_count)

    @property
    def recomputed_steps(self) -> int:
        return min(self.model.steps_per_checkpoint or stretch_length(self.most_steps), self.most_steps)

    @property
    def kept_steps(self) -> int:
        return math.isqrt(_ALL_KEPT * self.most_steps)

    def padded(self, first: LoadingState) -> tuple[LoadingState, int]:
        idle = -self.most_steps % self.recomputed_steps
        return replaced(first, done=first.done - idle), self.most_steps + idle

    @property
    def stretch_steps(self) -> int:
        return max(10, len(self.model.timetable().ends) // 100)

    def prepared(self) -> Self:
        return replaced(self, problem=LoadingProblem(self.model))

    def start(self) -> LoadingState:
        return at_start(self.model, self.problem)

    def start_stepwise(self) -> LoadingState:
        if self.model.forcing.ice is None:
            return self.start()
        handover = Handover.blank(self.model)
        return replaced(
            self.start(), handover=handover, change=SurfaceChange.of(handover.before, handover.before)
        )

    def inputs(self, state: LoadingState, until: NumPyOrJax, ice: NewIce | None) -> HandedIce | None:
        if self.model.forcing.ice is None or getattr(state, "handover", None) is None:
            return super().inputs(state, until, ice)
        if ice is not None and not is_traced((state.time, state.done)) and self._has_gone_ahead(state):
            raise InputError(
                f"the state at {float(state.time) / YEAR:.8g} years has taken later steps under the "
                "history's own ice: begin to hand ice over at the start, or at a time of the history"
            )
        return checked_ice(self.model, ice, state.time, until)

    def _has_gone_ahead(self, state: LoadingState) -> Array:
        """Whether steps beyond the state's time were taken for its rates, other than at the start."""
        assert state.handover is not None
        close, time = self.model.steps.slack(state.time.dtype), state.time
        is_ahead = (self.end_of(state.done - 1) > time + close) & (time > self.model.steps.times[0] + close)
        return is_ahead & ~state.handover.is_on

    def setting_out(self, state: LoadingState, until: Array, inputs: HandedIce | None) -> LoadingState:
        """The state aimed at the new ice. If that is the first, any steps beyond the start are undone."""
        model, handover = self.model, state.handover
        if handover is None or inputs is None:
            return state
        is_first = jnp.any(inputs.is_handed) & ~handover.is_on
        is_refused = is_first & self._has_gone_ahead(state) | is_out_of_reach(
            model, inputs, state.time, until
        )
        at_start = state.time <= model.steps.times[0] + model.steps.slack(state.time.dtype)
        first = self.most_steps - len(model.steps)
        state = jax.lax.cond(
            is_first & at_start, functools.partial(_rewound, first), lambda same: same, state
        )
        ends = jnp.where(at_start, state.time, self.end_of(state.done + np.arange(-3, 0)))
        handover = chosen(is_first, handover.switched_on(ends), handover).toward(model, until, inputs)
        spoiled = jnp.where(is_refused, jnp.nan, 1).astype(model.mesh.dtype)
        ice = handover.ice._replace(thickness=tuple(spoiled * x for x in handover.ice.thickness))
        return replaced(
            state, handover=replaced(handover, ice=ice), last_surfaces=spoiled * state.last_surfaces
        )

    def cache(self, state: LoadingState) -> LoadingCache:
        """A preconditioner of zeros, and a flag that makes the next step build the real one.

        Stress-dependent creep builds preconditioners within each step, and passes on None.
        """
        problem, blank = self.problem, None
        if problem.medium.weakening is None:
            blank = zeros_like_result(lambda: problem.preconditioner(problem.medium.branches.modulus[0]))
        return blank, jnp.bool(True)

    def advance(
        self, state: LoadingState, cache: LoadingCache, span: None, **outside: PyTree
    ) -> tuple[LoadingState, LoadingCache]:
        """Takes one step. `outside` replaces fields of its `Sources`, as a containing model does."""
        step, (preconditioner, is_blank) = (
            idle_if(state.done < 0, self.model.timetable().step(state.done)),
            cache,
        )
        if (handover := state.handover) is not None:
            handed, after, passes = handover.next_step(self.model, state.done)
            assert isinstance(handed.ice, HandedPlace)
            step = chosen(handover.is_on, handed, step._replace(ice=handed.ice._replace(own=step.ice)))  # type: ignore[arg-type]
            state = replaced(state, handover=chosen(handover.is_on, after, handover))
        # Under ice that grows from nothing, the first step solves nothing and gets no preconditioner.
        step = step._replace(renews=step.renews | (is_blank & (state.done > 0)))
        state, preconditioner = advance(self.model, self.problem, (state, preconditioner), step, **outside)
        if handover is not None:
            state = _within_own_step(state, handover.is_on & ~passes)
        return state, (preconditioner, jnp.bool(False))

    def clock(self, state: LoadingState) -> Clock:
        done, count = state.done, self.model.timetable().step_count
        return Clock(self.end_of(done - 1), done, done >= count, ~state.status.converged.all())

    def has_step_before(self, clock: Clock, until: Array | None) -> Array:
        """Whether a step is missing for the rates at `until`, which after a jump need two later steps.

        A failure does not stop the run, so that under `vmap` all models stay at one step.
        """
        if until is None:
            return ~jnp.asarray(clock.ended)
        grid = self.model.steps
        needed = np.max(grid.stencil(np.arange(len(grid)), self.model.forcing.knots).steps, axis=1)
        return clock.steps <= self.most_steps - len(grid) + jnp.take(needed, grid.step_at(until))

    def goes_on(self, state: LoadingState, until: Array | None) -> Array:
        own, handover = super().goes_on(state, until), state.handover
        return (
            own
            if handover is None
            else jnp.where(handover.is_on, handover.has_step(self.model, state.done), own)
        )

    def arrived_at(self, state: LoadingState, until: Array | float) -> LoadingState:
        time = jnp.minimum(jnp.maximum(until, state.time), self.end_of(state.done - 1))
        if state.handover is None:
            return replaced(state, time=time.astype(state.time.dtype))
        state = replaced(
            state, time=chosen(state.handover.is_on, state.handover.ends[-1], time.astype(state.time.dtype))
        )
        return replaced(state, change=surface_change(self.model, self.problem.buoyancy, state))

    def result(self, state: LoadingState, records: None) -> LoadingResult:
        return final_result(self.model, state)

    def result_now(self, state: LoadingState) -> LoadingResult:
        return result_now(self.model, state)

    def trimmed(self, state_or_result: LoadingState | LoadingResult) -> LoadingState | LoadingResult:
        if isinstance(state_or_result, LoadingState):
            return self.to_storage(state_or_result)
        times, sea = self.model.timetable().times, state_or_result.sea
        sea = sea and replaced(sea, _times=tuple(times.tolist()), _traced_times=None)
        return replaced(state_or_result, sea=sea, status=with_rows(state_or_result.status, self.most_steps))

    def warn_of_errors(self, result: LoadingResult) -> None:
        warn_of_long_steps(self.model, result.time_error)

    def to_storage(self, state: LoadingState) -> LoadingState:
        return resized(state, self.most_steps, int(np.sum(self.model.timetable().recorded != NOWHERE)))

    def from_storage(self, state: LoadingState) -> LoadingState:
        timetable = self.model.timetable()
        return resized(state, len(timetable.ends), len(timetable.recorded))

    def migrated(self, state: LoadingState) -> LoadingState:
        """The state with a branch for the lithosphere, which format 1 held as rock of infinite viscosity."""
        branches = len(self.model.planet.rheology.rates)
        if self.model.lithosphere is None or state.deformation.stress.shape[1] > branches:
            return state
        return _with_lid_stress(self, state)

    def end_of(self, number: Array) -> Array:
        """The time in seconds at which the step with this index ends, clipped to the first and the last."""
        return jnp.take(self.model.timetable().ends, jnp.maximum(number, 0), mode="clip")


def _rewound(first: int, state: LoadingState) -> LoadingState:
    """The state before the step of index `first`, which begins its last pass."""
    rest = {
        name: getattr(state, name) for name in ("deformation", "last_surfaces", "last_summaries", "flood")
    }
    rest = jax.tree.map(jnp.zeros_like, rest)
    rest["flood"] = state.flood and replaced(rest["flood"], bed=state.flood.bed)
    return replaced(state, done=jnp.int32(first), **rest)


def _within_own_step(state: LoadingState, is_within: Array) -> LoadingState:
    """The state after a step, which is not counted in `done` if it `is_within` one of the model's own.

    The records of the last steps are then turned by a slot, so that the latest is where `done` puts it.
    """
    slots = (np.arange(3) + is_within) % 3
    summaries = jax.tree.map(lambda x: x[slots], state.last_summaries)
    return replaced(
        state,
        done=state.done - is_within,
        last_summaries=summaries,
        last_surfaces=state.last_surfaces[:, slots],
    )


@on_ranks
def _with_lid_stress(stepper: LoadingStepper, state: LoadingState) -> LoadingState:
    """The state with the lithosphere's share of each point's stress moved to a further branch."""
    stress = state.deformation.stress
    share = elastic_share(stepper.model.mesh, stepper.model.lithosphere)[:, None, None]  # type: ignore[arg-type]
    stress = jnp.concatenate([(1 - share) * stress, share * stress.sum(axis=1, keepdims=True)], axis=1)
    return replaced(state, deformation=state.deformation._replace(stress=stress))


@on_ranks
def snapshot(stepper: LoadingStepper, before: LoadingState, after: LoadingState) -> Snapshot:
    """The 3-D fields of the state `after`, which must be one step later than `before`."""
    model, problem, step = (
        stepper.model,
        LoadingProblem(stepper.model),
        stepper.model.timetable().step(before.done),
    )
    sources = problem.with_short_waves(before.deformation, all_sources(model, problem, before.flood, step))
    inside = interior(model, problem, before.deformation, after.deformation, step, sources)
    return Snapshot(
        inside.displacement,
        inside.displacement - displacement(problem, before.deformation),
        inside.stress,
        inside.pressure if model.is_compressible else None,
        weakened_viscosity(problem, inside.weakening),
    )
