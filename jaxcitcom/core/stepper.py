"""What the time loop needs of a model: a state, a step and a clock."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, replaced
from jaxcitcom.core.loops import filled
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import Communicator


class Clock(NamedTuple):
    """A solver's `time` in seconds after `steps` calls of `advance`, and whether it has ended or failed."""

    time: float | Array
    steps: int | Array
    ended: bool | Array = False
    failed: bool | Array = False


class ByModel(eqx.Module):
    """One pytree for each of several coupled models, with the layout of that model's mesh, or None."""

    items: tuple[PyTree, ...]
    layouts: tuple[Layout | None, ...] = eqx.field(static=True, repr=False)


class Stepper(eqx.Module):
    """The time step of a model, on a state that is any pytree. All times are in seconds.

    A subclass defines `start`, `advance`, `clock` and `most_steps`. All methods run on one rank, inside the
    compiled program, except where they say otherwise.
    """

    uncounted_steps: ClassVar[int] = 1
    """The calls of `advance` that a progress report leaves out: the first, which solves for the start."""

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The state before the first call of `advance`."""

    @abc.abstractmethod
    def advance(self, state: PyTree, cache: PyTree, span: None) -> tuple[PyTree, PyTree]:
        """Takes one step, and returns the next state and cache. The first call solves for the start."""

    @abc.abstractmethod
    def clock(self, state: PyTree) -> Clock:
        """The `Clock` of a state. This method must not communicate between ranks."""

    @property
    def most_steps(self) -> int:
        """An upper bound on the number of calls of `advance` in a run."""
        raise InputError(f"a {type(self).__name__} cannot lead a run: it has no most_steps")

    @property
    def communicator(self) -> Communicator | None:
        """The ranks among which the solver is divided, or None if every rank holds the whole solver."""
        return None

    def prepared(self) -> Self:
        """The solver with everything built that no step changes. Called once in each compiled program."""
        return self

    def cache(self, state: PyTree) -> PyTree:
        """The first cache: what `advance` passes on but no checkpoint keeps, such as a preconditioner."""
        return None

    def record(self, state: PyTree) -> PyTree:
        """The values of a state to keep for `result`, taken after each step of the run."""
        return None

    def result(self, state: PyTree, records: PyTree) -> PyTree:
        """The solver's result, from its last state and its records stacked by step. By default, the state."""
        return state

    def result_now(self, state: PyTree) -> PyTree:
        """The result at the state's time alone. By default, `result` with the records of that one step."""
        return self.result(state, one_row(self.record(state)))

    def has_step_before(self, clock: Clock, until: Array | None) -> Array:
        """Whether the run must step on to reach the time `until`, or its end if that is None."""
        running = ~jnp.asarray(clock.ended | clock.failed)
        if until is None:
            return running
        slack = max(1e-9, 8 * float(jnp.finfo(until.dtype).eps))
        return running & ((clock.steps == 0) | (clock.time < until * (1 - slack * jnp.sign(until))))

    def goes_on(self, state: PyTree, until: Array | None) -> Array:
        """`has_step_before` for a state, which a solver overrides if its clock does not tell."""
        return self.has_step_before(clock_of(self, state), until)

    def start_stepwise(self) -> PyTree:
        """The first state of a run that a user takes from time to time. By default, that of `start`."""
        return self.start()

    def inputs(self, state: PyTree, until: NumPyOrJax, ice: Any) -> PyTree:
        """On the host: checks what a user gave to `jaxcitcom.advance`, and returns it for `setting_out`."""
        if ice is not None:
            raise InputError("only a loading model whose forcing has an IceHistory takes new ice")

    def setting_out(self, state: PyTree, until: Array, inputs: PyTree) -> PyTree:
        """The state from which the steps to the time `until` are taken, with these `inputs`."""
        return state

    def aimed_at(self, state: PyTree, until: Array) -> PyTree:
        """The state with its next step shortened so as not to pass `until`. By default none is."""
        return state

    def arrived_at(self, state: PyTree, until: Array | float) -> PyTree:
        """The state that a run hands back once it has taken the steps that lead to the time `until`."""
        return state

    def shared(self, state: PyTree, cache: PyTree, records: PyTree) -> tuple[PyTree, PyTree]:
        """The state and records as they leave a compiled program, once all ranks know what they must."""
        return state, records

    def fixed_tables(self) -> tuple[PyTree, ...]:
        """The parts that `on_ranks` hides from XLA's constant folding and from gradients, such as a mesh."""
        return ()

    @property
    def seconds_per_time_unit(self) -> float:
        """The length in seconds of the unit in which the model's user gives times."""
        return 1.0

    @property
    def recomputed_steps(self) -> int | None:
        """How many steps a gradient recomputes at a time, or None for about the root of `most_steps`."""
        return None

    @property
    def kept_steps(self) -> int:
        """In a `padded` run: for how many of the last steps a gradient keeps the results of the solves."""
        return 0

    def padded(self, first: PyTree) -> tuple[PyTree, int] | None:
        """For a run of fixed length that keeps no records: a state to start from, and the steps to take.

        Idle steps come first, and make the number a multiple of `recomputed_steps`. Other runs give None.
        """
        return None

    @property
    def stretch_steps(self) -> int:
        """The most steps between two stops of the host's loop. Each stretch starts with a fresh cache."""
        return 10

    def forward_only(self) -> Self:
        """The solver as the host's loop runs it, without the fixed lengths that only a gradient needs.

        Its states and results may have spare rows, which `trimmed` removes.
        """
        return self

    def trimmed(self, state_or_result: PyTree) -> PyTree:
        """On the host: a state or a result of the `forward_only` solver, as the plain solver gives it."""
        return state_or_result

    def warn_of_errors(self, result: PyTree) -> None:
        """On the host: warns if the result of a whole run, which may be traced, shows a large error."""

    def outlook(self, state: PyTree) -> tuple[int | None, str]:
        """On the host: the steps that the whole run is expected to take, if known, and a remark to show."""
        return self.most_steps - self.uncounted_steps, ""

    def to_storage(self, state: PyTree) -> PyTree:
        """On the host: the state in a form that any number of ranks can restore."""
        return state

    def from_storage(self, state: PyTree) -> PyTree:
        """On the host: the inverse of `to_storage`."""
        return state

    def migrated(self, state: PyTree) -> PyTree:
        """On the host: a stored state, with what an earlier release kept otherwise brought up to date."""
        return state


class MeshStepper(Stepper):
    """The `Stepper` of one of the library's models, `model`, which has a mesh."""

    model: eqx.AbstractVar[Any]

    @property
    def mesh(self) -> Mesh:
        return self.model.mesh

    @property
    def communicator(self) -> Communicator:
        return self.mesh.communicator

    def fixed_tables(self) -> tuple[PyTree, ...]:
        return self.model.fixed_tables()

    def forward_only(self) -> Self:
        return replaced(self, model=self.model.with_settings_as_numbers())


def clock_of(stepper: Stepper, state: PyTree) -> Clock:
    """The `Clock` of a state, with its entries as JAX arrays of fixed types."""
    kinds = float, jnp.int32, bool, bool
    return Clock(*(jnp.asarray(x, kind) for x, kind in zip(stepper.clock(state), kinds, strict=True)))


def first_state(stepper: Stepper, stepwise: bool = False) -> PyTree:
    """The state that `start` or `start_stepwise` gives, with its numbers as JAX arrays of fixed types."""
    state = stepper.start_stepwise() if stepwise else stepper.start()
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


def one_row(record: PyTree) -> PyTree:
    """The record of one step, with the axis of steps that stacked records have."""
    return filled(jax.tree.map(lambda x: jnp.asarray(x)[None], record), 0, True)
