"""The time loop: whole and differentiable in `solve_convection`, or in stretches with saves between."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import zeros_like_result
from jaxcitcom.convection import step
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.momentum import Cached
from jaxcitcom.convection.problem import Problem
from jaxcitcom.convection.result import ConvectionResult, Records, build_result, record
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.step import Ending, State
from jaxcitcom.parallel import local_mask
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.newton import is_solution

STRETCH = 10
"""The most steps in one call of `march`, each of which makes a preconditioner afresh."""

Carry = tuple[State, Cached | None]


@on_ranks
def solve_convection(model: ConvectionModel) -> ConvectionResult:
    """A gradient keeps the state at the start of each stretch of steps, and runs a stretch again when it
    gets there. Within one it keeps each step's state and solutions. So every step is solved twice forward."""
    problem, count = Problem(model), model.stepping.steps + 1
    length, first = math.isqrt(count - 1) + 1, step.start(problem)

    def entries(state: State) -> tuple[Any, Records]:
        return state.row, record(problem, state) if model.record else Records()

    def while_running(function: Any, rows: int | None) -> Any:
        blank = zeros_like_result(lambda: entries(first), rows)
        return lambda carry, _: jax.lax.cond(
            carry[0].ending == Ending.NOT_YET, function, lambda same: (same, blank), carry
        )

    def one(carry: Carry) -> tuple[Carry, Any]:
        carry = step.advance(problem, *carry)
        return carry, entries(carry[0])

    def stretch(carry: Carry) -> tuple[Carry, Any]:
        body = jax.checkpoint(while_running(one, None), policy=is_solution, prevent_cse=False)
        return jax.lax.scan(body, carry, length=length)

    body = jax.checkpoint(while_running(stretch, length), prevent_cse=False)
    (state, _), rows = jax.lax.scan(body, (first, step.blank(problem, first)), length=-(-count // length))
    index, spoiled = (
        jnp.minimum(np.arange(count), state.step),
        jnp.where(state.ending < Ending.HEAT, 1, jnp.nan),
    )

    def in_order(rows: Array, is_local: bool) -> Array:
        rows = rows.reshape(-1, *rows.shape[2:])[index]
        if jnp.issubdtype(rows.dtype, jnp.floating):
            rows *= (
                jnp.where(index < state.step, 1, spoiled)
                .astype(rows.dtype)
                .reshape(-1, *[1] * (rows.ndim - 1))
            )
        return rows.swapaxes(0, 1) if is_local else rows

    return build_result(problem, state, *jax.tree.map(in_order, rows, local_mask(rows)))


@on_ranks
def start(model: ConvectionModel) -> State:
    return step.start(Problem(model))


@on_ranks
def march(model: ConvectionModel, state: State, stop: Array) -> tuple[State, Series]:
    """Goes on to step `stop`, at most `STRETCH` further, unless the run ends. Also those steps' rows."""
    problem, first = Problem(model), state.step

    def one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, cached = step.advance(problem, *carry[:2])
        rows = jax.tree.map(lambda rows, row: rows.at[state.step - first - 1].set(row), carry[2], state.row)
        return state, cached, rows

    carry = state, step.blank(problem, state), zeros_like_result(lambda: state.row, STRETCH)
    state, _, rows = jax.lax.while_loop(
        lambda c: (c[0].step < stop) & (c[0].ending == Ending.NOT_YET), one, carry
    )
    return state, rows


@on_ranks
def look(model: ConvectionModel, state: State) -> ConvectionResult:
    """The result at this state, with its one row for a series."""
    return build_result(Problem(model), state, state.row, Records())
