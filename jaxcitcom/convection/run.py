"""The time loop: whole and differentiable in `solve_convection`, or in stretches with saves between."""

from typing import Any

from jax import Array

from jaxcitcom.convection import step
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.problem import Problem
from jaxcitcom.convection.result import ConvectionResult, Records, build_result, record
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.step import Ending, State
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.loops import filled, repeat_in_stretches, stretch_to

STRETCH = 10
"""The most steps in one call of `march`, each of which makes a preconditioner afresh."""


def entries(problem: Problem, state: State) -> tuple[Any, Records]:
    """What a result keeps of each step."""
    return state.row, record(problem, state) if problem.model.record else Records()


@on_ranks
def solve_convection(model: ConvectionModel) -> ConvectionResult:
    problem = Problem(model)
    first = step.start(problem)
    (state, _), rows = repeat_in_stretches(
        lambda carry: step.advance(problem, *carry),
        lambda carry: carry[0].ending == Ending.NOT_YET,
        (first, step.blank(problem, first)),
        model.stepping.steps + 1,
        lambda carry: entries(problem, carry[0]),
    )
    return build_result(problem, state, *filled(rows, state.step, state.ending < Ending.HEAT))


@on_ranks
def start(model: ConvectionModel) -> State:
    return step.start(Problem(model))


@on_ranks
def march(model: ConvectionModel, state: State, stop: Array) -> tuple[State, Series]:
    """Goes on to step `stop`, at most `STRETCH` further, unless the run ends. Also those steps' rows."""
    problem = Problem(model)
    (state, _), rows = stretch_to(
        lambda carry: step.advance(problem, *carry),
        lambda carry: (carry[0].step < stop) & (carry[0].ending == Ending.NOT_YET),
        (state, step.blank(problem, state)),
        STRETCH,
        lambda carry: carry[0].row,
    )
    return state, rows


@on_ranks
def look(model: ConvectionModel, state: State) -> ConvectionResult:
    """The result at this state, with its one row for a series."""
    return build_result(Problem(model), state, state.row, Records())
