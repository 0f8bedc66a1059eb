"""What is stored of an inversion: checkpoints, its history and its results."""

import csv
import io
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.assessment import Assessment, Estimate
from jaxcitcom.inverse.driver import Fit, outline
from jaxcitcom.inverse.ice import IceFactor
from jaxcitcom.inverse.lateral import Elements, Map
from jaxcitcom.inverse.lcurve import LCurve
from jaxcitcom.inverse.methods import Method
from jaxcitcom.inverse.parameters import Layers, Splines
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.inverse.uncertainty import LowRankPosterior, Posterior
from jaxcitcom.io.storage.checkpoint import checkpoint_notes, load_checkpoint, save_checkpoint
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.writers.variables import Variable, Variables, mesh_field

HISTORY_VERSION = 1
_COLUMNS = "objective", "penalty", "step", "solves", "failures", "seconds"


def save_fit(folder: FilePath, fit: Fit, notes: Mapping[str, object] | None = None) -> None:
    """Saves an inversion's state as a checkpoint for `load_fit`. All processes call this together.

    It is meant for a callback of `invert`. `notes` are any JSON values to keep with it.
    """
    shape = {"iteration": fit.iteration, "counts": fit.counts}
    save_checkpoint(folder, None, fit, {**(notes or {}), "fit": shape})


def load_fit(folder: FilePath, problem: Problem, method: Method) -> Fit | None:
    """Loads the fit that `save_fit` left in the folder, or gives None if the folder has no checkpoint.

    The fit serves as the `start` of `invert`, on any number of ranks.
    """
    notes = checkpoint_notes(folder)
    if notes is None:
        return None
    if "fit" not in notes:
        raise InputError("this checkpoint is not of an inversion", folder)
    return load_checkpoint(folder, None, outline(problem, method, **notes["fit"]))


def history_table(fit: Fit) -> str:
    """An inversion's history as CSV text, with a row for each iteration.

    The objective's digits are enough to compare two runs exactly.
    """
    text = io.StringIO()
    text.write(f"# jaxcitcom inversion history, format version {HISTORY_VERSION}\n")
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["iteration", *_COLUMNS, *(f"misfit of {name}" for name, _ in fit.counts)])
    for index, misfits in enumerate(fit.history["misfits"].tolist()):
        table.writerow([index, *(fit.history[name][index].item() for name in _COLUMNS), *misfits])
    return text.getvalue()


def describe_fit(
    problem: Problem,
    fit: Fit,
    assessment: Assessment,
    posterior: Posterior | LowRankPosterior | None,
    curve: LCurve | None,
    units: Mapping[str, str],
) -> Variables:
    """The variables that store an inversion: its parameters, history, residuals, uncertainty and L-curve.

    `units` gives the units of each parameter by its name.
    """
    variables = {"unknowns": Variable(("unknown",), fit.unknowns, "1", "all unknowns, as they are sought")}
    for name in _COLUMNS:
        variables[name] = Variable(("iteration",), fit.history[name], None, f"history: {name}")
    if fit.history["unknowns"].size:
        variables["iterates"] = Variable(("iteration", "unknown"), fit.history["unknowns"], "1", "unknowns")
    meaning = "predicted less observed, over the error"
    for prefix, scores in (("", assessment.fitted), ("withheld_", assessment.withheld)):
        for name, score in scores.items():
            variables[f"{prefix}residual_{name}"] = Variable(
                (f"{prefix}datum_{name}",), score.after, "1", meaning
            )
    for name, misfits in zip(assessment.fitted, fit.history["misfits"].T, strict=True):
        variables[f"misfit_{name}"] = Variable(("iteration",), misfits, "1", "half the sum of the squares")
    errors = {} if posterior is None else problem.split(posterior.errors)
    for name, estimate in assessment.estimates.items():
        variables |= _parameter(name, estimate, errors.get(name), units[name])
    if posterior is not None:
        variables["errors"] = Variable(("unknown",), problem.join(errors), "1", "standard deviations")
        variables["resolved"] = Variable((), np.float64(posterior.resolved), "1", "trace of the resolution")
    if isinstance(posterior, Posterior):
        for name in ("covariance", "resolution"):
            variables[name] = Variable(("unknown", "other_unknown"), getattr(posterior, name), "1", name)
    if isinstance(posterior, LowRankPosterior):
        meaning = "information of the data over that of the prior"
        variables["eigenvalues"] = Variable(("direction",), posterior.eigenvalues, "1", meaning)
    for name in ("factors", "misfits", "norms") if curve else ():
        variables[f"l_curve_{name}"] = Variable(("l_curve",), getattr(curve, name), "1", f"L-curve: {name}")
    return variables


def _parameter(name: str, estimate: Estimate, errors: np.ndarray | None, unit: str) -> Variables:
    """The variables that store one parameter: its field, its errors, and where the data constrain it.

    `errors` are the standard deviations of its unknowns, or None. They are not stored for `Splines`.
    """
    parameter, unknowns, _, maps = estimate
    field: Any  # An array or a radial profile, as the class of the parameter decides.
    field = parameter.field(unknowns)
    error_unit, varied = ("1", f"ln({name})") if parameter.log else (unit, name)
    meaning = f"standard deviation of {varied}"
    if parameter.is_lateral:
        variables, stored = _lateral_form(name, parameter)
        variables[f"parameter_{name}"] = stored(field, unit, name, parameter.log)
        if maps is not None:
            variables[f"error_{name}"] = stored(maps.errors, error_unit, meaning, False)
            share = "share of the prior's variance that the data remove"
            variables[f"constrained_{name}"] = stored(maps.constrained, "1", share, False)
        if errors is not None and isinstance(parameter, Elements | Map):
            by_element = jnp.asarray(errors)[parameter.mesh.element_ids]
            variables[f"error_{name}"] = stored(by_element, error_unit, meaning, False)
        return variables
    dimensions: tuple[str, ...] = ()
    variables = {}
    if isinstance(parameter, Layers | Splines):
        dimensions, layered = (f"radius_{name}",), isinstance(parameter, Layers)
        place = "bottom of each layer" if layered else "radius, twice at a jump"
        variables[dimensions[0]], field = Variable(dimensions, field.radii, "m", place), field.values
    variables[f"parameter_{name}"] = Variable(dimensions, np.asarray(field), unit, name)
    if errors is not None and not isinstance(parameter, Splines):
        variables[f"error_{name}"] = Variable(dimensions, errors, error_unit, meaning)
    return variables


def _lateral_form(name: str, parameter: Any) -> tuple[Variables, Callable[[Any, str, str, bool], Variable]]:
    """The coordinates of a lateral parameter, and a function like `mesh_field` that stores values on them.

    A `Map` is stored with the same value in every layer.
    """
    if isinstance(parameter, IceFactor):
        axes = {
            f"time_{name}": (parameter.slice_times, "s"),
            f"latitude_{name}": (parameter.grid.latitude, "degrees_north"),
            f"longitude_{name}": (parameter.grid.longitude, "degrees_east"),
        }
        coordinates = {axis: Variable((axis,), np.array(x), unit, axis) for axis, (x, unit) in axes.items()}
        return coordinates, lambda values, unit, text, _: Variable(
            tuple(axes), np.asarray(values), unit, text
        )

    def stored(values: Any, unit: str, text: str, log: bool) -> Variable:
        layers = np.ones(parameter.mesh.element_shape[1], values.dtype)
        return mesh_field(
            parameter.mesh, values[:, None] * layers if values.ndim == 1 else values, unit, text, log
        )

    return {}, stored
