"""The entry points for every kind of model: solving it whole, or stepping it from time to time."""

import numbers
from collections.abc import Callable
from typing import overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.arrays import RealNumber, is_traced, namespace
from jaxcitcom.core import run
from jaxcitcom.core.model import Model, Result
from jaxcitcom.core.stepper import clock_of
from jaxcitcom.errors import InputError
from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.loading.handover import NewIce
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.models.loading import LoadingModel


def solve(model: Model[Result]) -> Result:
    """Solves a flow, loading, convection or coupled model, and returns the result of that kind.

    It is a pure function, fit for `jit`, `grad`, `jvp` and `vmap`. A solve that does not converge raises
    `ConvergenceError`. Under a transformation, where nothing can be raised, its fields are NaN and
    `result.status.converged` is false. A failed adjoint gives NaN too.
    """
    return require_model(model, "solve").solved()


@overload
def solve_radial(model: FlowModel | ConvectionModel) -> FlowResponse: ...
@overload
def solve_radial(model: LoadingModel) -> LoadingResponse: ...
def solve_radial(model: Model) -> eqx.Module:
    """Solves a spherically symmetric model degree by degree, and returns the harmonic results of `solve`.

    It is far quicker than `solve`, exact at any degree, and as fit for JAX's transformations. A model whose
    viscosity varies laterally is refused. Of a convection model it solves the flow at the start.
    """
    return require_model(model, "solve_radial").solved_radially()


def start(model: Model) -> PyTree:
    """The state of a loading, convection or coupled model at its first time, for `advance` and `observe`.

    The state is a pytree, which `save_checkpoint` stores. Like `solve`, these three functions are pure.
    """
    return advance(model, run.begin_stepwise(require_model(model, "start").initialised().stepper()), -np.inf)


def advance(model: Model, state: PyTree, until: RealNumber, *, ice: NewIce | None = None) -> PyTree:
    """The state stepped on to the time `until`, in the model's unit, or to the run's end if that is sooner.

    Another `until` compiles nothing, and one that the state has passed changes nothing. A coupled model's
    unit is that of its containing model. A step that fails raises `ConvergenceError`, as in `solve`.

    If a loading model has ice, `state.change` holds how far its `bed` and `sea_surface` have risen on the
    ice's grid, and `state.change.regions` the same for each region.

    Args:
        ice: the thickness in metres at `until`, like one slice of the model's `IceHistory` or of one of its
            regions, with both axes rising. The ice goes there linearly from the state's, in place of the
            history's own, and stays until it is handed over again. For several grids give a tuple: the global
            map and then each region's, with None for those that are not handed over.
    """
    return advanced(require_model(model, "advance"), state, until, ice, run.run_until)


def advanced(
    model: Model, state: PyTree, until: RealNumber, ice: NewIce | None, run_until: Callable[..., PyTree]
) -> PyTree:
    """The work of `advance`, with `run.run_until` or a program compiled from it."""
    stepper = model.stepper()
    is_number = isinstance(until, numbers.Real | np.ndarray | jax.Array) and not np.ndim(until)
    if not is_number or (not is_traced(until) and np.isnan(until)):
        raise InputError(f"until must be one time, in the model's unit, not {until!r}")
    until = namespace(until).asarray(until, jax.dtypes.canonicalize_dtype(float))
    state = run_until(stepper, state, until, stepper.inputs(state, until, ice))  # type: ignore[arg-type]
    if not is_traced(clock := clock_of(stepper, state)) and clock.failed:
        model.require_success(run.result_now(stepper, state), clock)
    return state


def observe(model: Model[Result], state: PyTree) -> Result:
    """The result at the state's time, with the attributes that `solve` gives.

    Where those have an axis of times or of steps, it has the one entry.
    """
    return run.result_now(require_model(model, "observe").stepper(), state)


def require_model(model: Model[Result], function: str) -> Model[Result]:
    """The model itself. Anything else raises an `InputError` that names the `function` that was given it."""
    if not isinstance(model, Model):
        raise InputError(
            f"{function} takes a model, not {type(model).__name__}: build one, or use jaxcitcom.load"
        )
    return model
