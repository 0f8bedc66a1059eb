"""A convection model's time step, as the time loop takes it."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import replaced
from jaxcitcom.convection import step, storage
from jaxcitcom.convection.momentum import Cached
from jaxcitcom.convection.problem import ConvectionProblem
from jaxcitcom.convection.result import ConvectionResult, Records, build_result, record
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.step import ConvectionState, Ending
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.core.stepper import Clock, MeshStepper
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.materials import YEAR
from jaxcitcom.parallel import Local
from jaxcitcom.parallel.compiled import on_ranks


class StepRecords(NamedTuple):
    """What a result keeps of each step: the diagnostics, and the fields that the model's `record` names."""

    series: Series
    history: Records


class ConvectionStepper(MeshStepper):
    """The `Stepper` of a convection model. `problem` is None until it is `prepared`."""

    model: ConvectionSetup
    problem: ConvectionProblem = None  # type: ignore[assignment]

    @property
    def most_steps(self) -> int:
        return int(self.model.stepping.last_step()) + 1

    def prepared(self) -> Self:
        return replaced(self, problem=ConvectionProblem(self.model))

    def problem_at(self, state: ConvectionState) -> ConvectionProblem:
        """The problem with the boundary values that hold in this state."""
        return self.problem

    def start(self) -> ConvectionState:
        return step.start(self.problem)

    def cache(self, state: ConvectionState) -> Cached | None:
        return step.blank(self.problem, state)

    def advance(
        self, state: ConvectionState, cache: Cached | None, span: None
    ) -> tuple[ConvectionState, Cached | None]:
        return step.advance(self.problem_at(state), state, cache)

    def clock(self, state: ConvectionState) -> Clock:
        ended, failed = state.ending != Ending.NOT_YET, state.ending >= Ending.HEAT
        return Clock(state.time * self.seconds_per_time_unit, state.step + 1, ended, failed)

    def aimed_at(self, state: ConvectionState, until: Array) -> ConvectionState:
        goal = until / self.seconds_per_time_unit
        length = self.model.stepping.length_toward(goal, state.time, *state.lengths)
        return replaced(state, lengths=state.lengths.at[1].set(jnp.where(state.step < 0, 0, length)))

    def record(self, state: ConvectionState) -> StepRecords:
        history = record(self.problem_at(state), state) if self.model.record else Records()
        return StepRecords(state.row, history)

    def result(self, state: ConvectionState, records: StepRecords) -> ConvectionResult:
        return build_result(self.problem_at(state), state, *records)

    def outlook(self, state: ConvectionState) -> tuple[int | None, str]:
        """The steps expected at the present step's length, and the time, rms velocity and Nusselt number.

        Nothing tells when a steady state will come, so a run that only that can end expects None.
        """
        stepping, row, expected = self.model.stepping, state.row, None
        if state.ending != Ending.NOT_YET:
            expected = int(state.step)
        elif stepping.end_time is not None:
            left = math.ceil(float((stepping.end_time - state.time) / state.lengths[1]) - 1e-6)
            expected = min(self.most_steps - 1, int(state.step) + left)
        elif stepping.steady is None:
            expected = self.most_steps - 1
        if self.model.mantle.is_scaled:
            remark = f"time {row.time:.5g}, rms velocity {row.rms_velocity:.5g}"
            return expected, f"{remark}, top Nusselt number {row.top_nusselt:.5g}"
        myr, cm_per_year = row.time / (1e6 * YEAR), 100 * YEAR * row.rms_velocity
        return expected, f"{myr:.5g} Myr, rms velocity {cm_per_year:.4g} cm/yr"

    def to_storage(self, state: ConvectionState) -> ConvectionState:
        return self._with_tracers(state, storage.by_element)

    def from_storage(self, state: ConvectionState) -> ConvectionState:
        """A run that had used up its steps goes on if the model now has more."""
        goes_on = (state.ending == Ending.STEPS) & (state.step < self.model.stepping.last_step())
        state = replaced(state, ending=state.ending * ~goes_on)
        return self._with_tracers(state, storage.pooled)

    def _with_tracers(
        self, state: ConvectionState, arrange: Callable[[ConvectionSetup, Swarm], Swarm]
    ) -> ConvectionState:
        """The state with its tracers, if it has any, rearranged by `arrange`."""
        swarm = state.carried.swarm and arrange(self.model, state.carried.swarm)
        return replaced(state, carried=state.carried._replace(swarm=swarm))


@on_ranks
def first_flow(stepper: ConvectionStepper) -> FlowSetup:
    """The flow model of a convection model's start, with None in place of its mesh and transform."""
    stepper = stepper.prepared()
    momentum = step.momentum_of(stepper.problem, stepper.start())
    return replaced(momentum.flow, density=Local(momentum.forces.density), mesh=None, transform=None)
