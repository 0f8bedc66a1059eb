"""The one entry point for every kind of model."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxcitcom.arrays import is_traced
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.paths import MAX_SUBSTEPS
from jaxcitcom.convection.run import solve_convection
from jaxcitcom.convection.step import Ending
from jaxcitcom.coupling.model import CoupledModel, model_name
from jaxcitcom.coupling.run import solve_coupled
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.flow.stokes import solve_flow
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.run import solve_loading
from jaxcitcom.materials import YEAR
from jaxcitcom.radial.flow_model import solve_flow_radially
from jaxcitcom.radial.loading_model import completed, solve_loading_radially


class TwinModel(LoadingModel):
    """A case that asks for the radial twin, which `solve` then uses too."""


def solve(model: Any) -> Any:
    """Solves a model. A pure function, fit for `jit`, `grad`, `jvp` and `vmap`.

    A solve that does not converge raises `ConvergenceError`. Under a transformation, where nothing can be
    raised, its fields are NaN and `result.status.converged` is false. A failed adjoint gives NaN too.
    """
    if not isinstance(model, FlowModel | LoadingModel | ConvectionModel | CoupledModel):
        raise InputError(f"solve takes a model, not {type(model).__name__}: build one, or use jaxcitcom.load")
    if isinstance(model, TwinModel):
        return solve_radial(model)
    if isinstance(model, LoadingModel):
        result = solve_loading(completed(model))
    elif isinstance(model, CoupledModel):
        result = solve_coupled(model)
    else:
        result = solve_flow(model) if isinstance(model, FlowModel) else solve_convection(model)
    check(model, result)
    return result


def solve_radial(model: Any) -> Any:
    """Solves a spherically symmetric model degree by degree, and returns the harmonic results of `solve`.

    It is far quicker than `solve`, exact at any degree, and as fit for JAX's transformations. A model whose
    viscosity varies laterally is refused.
    """
    if isinstance(model, FlowModel):
        return solve_flow_radially(model)
    if isinstance(model, LoadingModel):
        return solve_loading_radially(model)
    raise InputError(
        f"solve_radial takes a flow or loading model, not {type(model).__name__}: build one, or load one"
    )


def check(model: Any, result: Any) -> None:
    """Raises if the result is known to have failed."""
    if isinstance(model, CoupledModel):
        return None if is_traced(result.failed) else _check_coupled(model, result)
    if is_traced(result.status):
        return
    if isinstance(model, ConvectionModel):
        return check_ending(model, int(result.ending), int(result.steps), result.status, result.series)
    converged = np.asarray(result.status.converged)
    if converged.ndim and not converged.all():
        step = int(converged.argmin())
        where = f"Step {step} failed, at {model.steps.times[step % len(model.steps)] / YEAR:.6g} years. "
        raise ConvergenceError(
            where + _explain(model, jax.tree.map(lambda x: np.asarray(x)[step], result.status))
        )
    if not converged.all():
        raise ConvergenceError(_explain(model, result.status))
    if isinstance(model, FlowModel) and not is_traced(result.flux_imbalance) and result.flux_imbalance > 0.01:
        warnings.warn(
            f"the imposed velocities had a net flux of {100 * float(result.flux_imbalance):.0f} % of the "
            "gross one, which was cancelled: balance them, or open a boundary with Traction()",
            stacklevel=3,
        )


def _check_coupled(model: CoupledModel, result: Any) -> None:
    """The first model that failed is the cause."""
    results, failed = (result.containing, *result.embedded), np.asarray(result.failed)
    number = int(failed.argmax())
    name, own = model_name(number), model.models[number]
    try:
        if isinstance(own, ConvectionModel | LoadingModel):
            check(own, results[number])
    except ConvergenceError as error:
        raise ConvergenceError(f"In {name}: {error}") from None
    if failed.any():
        raise ConvergenceError(f"In {name}: a step failed.")
    if result.outrun:
        raise ConvergenceError(
            f"An embedded model needed more than {model.max_substeps} steps to meet the containing one's "
            f"step {int(result.steps[0])}. Raise max_substeps, or shorten the containing steps."
        )


def check_ending(model: ConvectionModel, ending: int, step: int, status: Any, series: Any) -> None:
    """Raises if a convection run has failed, and warns if it ran out of steps."""
    stepping = model.stepping
    if ending == Ending.STEPS and (stepping.end_time is not None or stepping.steady is not None):
        goal = "a steady state" if stepping.end_time is None else "end_time"
        warnings.warn(f"the run ended after its {step} steps, short of {goal}: raise steps", stacklevel=4)
    if ending < Ending.HEAT:
        return
    shorter = "Take shorter steps: lower " + ("courant." if stepping.step is None else "step.")
    causes = {
        Ending.HEAT: f"The energy equation stopped at residual {float(status.residual):.1e}. {shorter}",
        Ending.BLOWN_UP: f"The temperature has blown up, far beyond its range. {shorter} Or refine the mesh.",
        Ending.FLOW: _explain(model, status),
        Ending.OUTRUN: f"Tracers would cross more than {MAX_SUBSTEPS} node spacings in a step. {shorter}",
        Ending.ASTRAY: f"A tracer has skipped an element, and no rank holds it. {shorter}",
        Ending.CROWDED: "A rank has no room for the tracers that reach it. Raise the tracers' room.",
    }
    times = np.ravel(series.time)
    since = f", after time {np.nanmax(times):.6g}" if np.isfinite(times).any() else ""
    raise ConvergenceError(f"Step {step} failed{since}. {causes[Ending(ending)]}")


def _explain(model: Any, status: Any) -> str:
    count, residual, solver = int(status.iterations), float(status.residual), model.solver
    if not np.isfinite(residual):
        return (
            "The solve met a value that is not finite. Check that viscosity is positive and that all input "
            "is finite; in float32, narrow the range of viscosity or use float64."
        )
    stopped = (
        f"The solve stopped after {count} iterations at relative residual {residual:.1e} "
        f"(asked for {solver.tolerance_in(model.mesh.dtype):.1e}). "
    )
    if model.mesh.order == 2 and solver.extras(getattr(model, "is_layered", False)) == (True, 0):
        stopped += "If viscosity jumps inside elements, give the solver patches. "
    if count >= solver.max_iterations:
        return stopped + "Raise max_iterations, or narrow the lateral range of viscosity."
    if model.mesh.dtype == np.float32:
        return stopped + 'It had stalled. Loosen the tolerance, or jax.config.update("jax_enable_x64", True).'
    return stopped + "It had stalled. Loosen the tolerance, raise restart, or narrow the range of viscosity."
