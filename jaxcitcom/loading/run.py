"""A loading model's time step, as the time loop takes it."""

from typing import ClassVar, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import replaced, zeros_like_result
from jaxcitcom.core.loops import stretch_length
from jaxcitcom.core.stepper import Clock, MeshStepper
from jaxcitcom.loading.advice import warn_of_long_steps
from jaxcitcom.loading.flood import all_sources
from jaxcitcom.loading.lithosphere import elastic_share
from jaxcitcom.loading.records import displacement, interior
from jaxcitcom.loading.result import LoadingResult, final_result, result_now
from jaxcitcom.loading.schedule import NOWHERE, idle_if
from jaxcitcom.loading.series import Snapshot, weakened_viscosity
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.state import LoadingState, advance, at_start, resized, with_rows
from jaxcitcom.loading.step import LoadingProblem
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.preconditioner import Preconditioner

LoadingCache: TypeAlias = tuple[Preconditioner | None, Array]
"""The preconditioner that passes from step to step, and whether it is still blank."""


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
        # The first step under ice alone solves nothing, and the timetable gives it no preconditioner.
        step = step._replace(renews=step.renews | (is_blank & (state.done > 0)))
        state, preconditioner = advance(self.model, self.problem, (state, preconditioner), step, **outside)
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

    def arrived_at(self, state: LoadingState, until: Array | float) -> LoadingState:
        time = jnp.minimum(jnp.maximum(until, state.time), self.end_of(state.done - 1))
        return replaced(state, time=time.astype(state.time.dtype))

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
