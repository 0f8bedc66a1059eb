"""The one time loop, and the compiled programs that run it for any `Stepper`."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import zeros_like_result
from jaxcitcom.core.loops import filled, repeat_in_stretches
from jaxcitcom.core.stepper import Clock, Stepper, clock_of, first_state, one_row
from jaxcitcom.parallel.compiled import on_ranks


def _take_steps(
    stepper: Stepper, state: PyTree, until: Array | None = None, count: Array | None = None
) -> tuple[PyTree, PyTree]:
    """Steps a prepared solver, and returns its state and the records of those steps.

    It stops at the run's end, at the time `until` in seconds, or after `count` steps, of which there may be
    `stretch_steps`. With `until` there are no records.
    """
    taken_before = clock_of(stepper, state).steps

    def step(carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, cache = carry
        return stepper.advance(state if until is None else stepper.aimed_at(state, until), cache, None)

    def running(carry: tuple[PyTree, PyTree]) -> Array:
        has_room = count is None or clock_of(stepper, carry[0]).steps < taken_before + count
        return stepper.goes_on(carry[0], until) & has_room

    def record(carry: tuple[PyTree, PyTree]) -> PyTree:
        return stepper.record(carry[0]) if until is None else None

    most = stepper.most_steps if count is None else stepper.stretch_steps
    length = stepper.recomputed_steps if count is None else most
    padded = stepper.padded(state) if until is None and count is None else None
    state, most = padded or (state, most)
    carry = state, stepper.cache(state)
    if padded:
        carry, rows = repeat_in_stretches(step, None, carry, most, record, length, stepper.kept_steps)
    else:
        carry, rows = repeat_in_stretches(step, running, carry, most, record, length)
    state, rows = stepper.shared(*carry, rows)
    clock = clock_of(stepper, state)
    records = filled(rows, clock.steps - taken_before - 1, ~jnp.asarray(clock.failed))
    return stepper.arrived_at(state, jnp.inf if until is None else until), records


@on_ranks
def whole_run(stepper: Stepper) -> tuple[PyTree, Clock]:
    """Runs from start to end as one differentiable function. Returns the result and the last clock."""
    stepper = stepper.prepared()
    state, records = _take_steps(stepper, first_state(stepper))
    return stepper.result(state, records), clock_of(stepper, state)


@on_ranks
def begin(stepper: Stepper) -> PyTree:
    """The state before the first step."""
    return first_state(stepper.prepared())


@on_ranks
def begin_stepwise(stepper: Stepper) -> PyTree:
    """The state before the first step, for `run_until`."""
    return first_state(stepper.prepared(), stepwise=True)


@on_ranks
def blank_state(stepper: Stepper) -> PyTree:
    """Zeros like the state of `begin_stepwise`, which cost none of its work."""
    return zeros_like_result(lambda: first_state(stepper.prepared(), stepwise=True))


@on_ranks
def run_until(stepper: Stepper, state: PyTree, until: Array, inputs: PyTree) -> PyTree:
    """The state at the time `until`, in the model's unit. The `inputs` are those of `Stepper.inputs`."""
    stepper, until = stepper.prepared(), until * stepper.seconds_per_time_unit
    return _take_steps(stepper, stepper.setting_out(state, until, inputs), until)[0]


@on_ranks
def run_stretch(stepper: Stepper, state: PyTree, count: Array) -> tuple[PyTree, PyTree]:
    """The state after `count` more steps, at most `stretch_steps`, and as many rows of records as that."""
    return _take_steps(stepper.prepared(), state, count=count)


@on_ranks
def last_record(stepper: Stepper, state: PyTree) -> PyTree:
    """The records of the state's last step alone."""
    return one_row(stepper.prepared().record(state))


@on_ranks
def result_of(stepper: Stepper, state: PyTree, records: PyTree) -> PyTree:
    """The result of a run that has reached `state`. With None for `records`, it has the last step's alone."""
    stepper = stepper.prepared()
    return stepper.result(state, one_row(stepper.record(state)) if records is None else records)


@on_ranks
def result_now(stepper: Stepper, state: PyTree) -> PyTree:
    """The result at the state's time alone."""
    return stepper.prepared().result_now(state)
