"""The loop of an inversion, on the host. Progress and checkpoints are left to its callback."""

import dataclasses
import numbers
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.inverse.methods import LBFGS, Method, Steps
from jaxcitcom.inverse.problem import Evaluation, Problem

MAX_TRIALS = 12
"""The most steps, each shorter than the last, that one iteration tries."""
MAX_RECORDED = 10_000
"""The most unknowns for which a `Fit`'s history holds every iterate."""

SOLVES_FAILED = "solves failed, however short the step"
"""The value of `Fit.stopped` when most of an iteration's trial steps failed to solve."""

_SUFFICIENT_DECREASE = 1e-4
"""The share of the decrease that the gradient predicts which a step must achieve (Armijo's condition)."""


class Fit(eqx.Module):
    """An inversion after some iteration: all that is needed to go on from there. `str` gives its progress.

    Attributes:
        unknowns: the vector of all unknowns. `Problem.fields` turns it into fields.
        memory: the optimiser's state.
        history: arrays with one row for the start and one for each iteration: "objective", "misfits" (a
            column for each set of data), "penalty", the size of the "step", "unknowns", and the running
            totals of "solves", "failures" and "seconds".
        counts: the name of each set of data, and their number.
        stopped: why the inversion ended, or None in a callback.
    """

    unknowns: np.ndarray
    memory: PyTree = eqx.field(repr=False)
    history: dict[str, np.ndarray]
    counts: tuple[tuple[str, int], ...] = eqx.field(static=True)
    stopped: str | None = eqx.field(static=True, default=None)

    @property
    def iteration(self) -> int:
        """The number of iterations done so far."""
        return len(self.history["objective"]) - 1

    @property
    def objective(self) -> float:
        """The latest value of the objective: the misfit plus the penalty."""
        return float(self.history["objective"][-1])

    @property
    def misfit(self) -> float:
        """Half the sum of the squares of all residuals."""
        return float(self.history["misfits"][-1].sum())

    @property
    def chi_squared(self) -> dict[str, float]:
        """The mean square residual of each set of data, which is near 1 if they are fitted to their noise."""
        misfits = self.history["misfits"][-1].tolist()
        return {name: 2 * misfit / count for (name, count), misfit in zip(self.counts, misfits, strict=True)}

    def __str__(self) -> str:
        last = {name: column[-1] for name, column in self.history.items()}
        fits = ", ".join(f"{name} {value:.4g}" for name, value in self.chi_squared.items())
        failures = f" ({last['failures']} failed)" if last["failures"] else ""
        return (
            f"Iteration {self.iteration}: objective {self.objective:.6g}, chi2/N {fits}, step "
            f"{last['step']:.2g}, {last['solves']} solves{failures}, {last['seconds']:.0f} s"
        )


def outline(problem: Problem, method: Method, iteration: int, counts: Iterable[Sequence[Any]]) -> Fit:
    """A placeholder with the shapes of the `Fit` after this iteration, to load a checkpoint into.

    `counts` are pairs of the name of a set of data and their number.
    """
    recorded = problem.start.size * (problem.start.size <= MAX_RECORDED)
    rows = {"misfits": np.zeros(len(problem.observations)), "unknowns": np.zeros(recorded)}
    rows |= {name: np.zeros(()) for name in ("objective", "penalty", "step", "seconds")}
    rows |= {name: np.zeros((), int) for name in ("solves", "failures")}
    history = {name: np.zeros((iteration + 1, *row.shape), row.dtype) for name, row in rows.items()}
    return Fit(problem.start, method.prepare(problem)[1], history, tuple(map(tuple, counts)))


def invert(
    problem: Problem,
    method: Method = LBFGS(),  # noqa: B008
    iterations: int = 50,
    *,
    tolerance: float = 1e-4,
    start: ArrayLike | Fit | None = None,
    callback: Callable[[Fit], object] | None = None,
) -> Fit:
    """Minimises the problem's objective within its bounds. A step whose solve fails is shortened.

    Args:
        iterations: the most, counting those of a `start` that is resumed.
        tolerance: it stops once two steps running have each changed the objective by less than this share.
        start: other unknowns to start from, or a `Fit` of this problem and method to resume.
        callback: called with the `Fit` at the start and after each iteration. `print` shows progress.
    """
    if not isinstance(method, Method):
        raise InputError(f"the method must be LBFGS(), Adam() or GaussNewton(), not {method!r}")
    if not isinstance(iterations, numbers.Integral) or iterations < 0 or not 0 <= tolerance < 1:
        raise InputError("iterations must be a whole number, and the tolerance from 0 to 1")
    clock, (stepper, memory) = time.perf_counter(), method.prepare(problem)
    fit = start if isinstance(start, Fit) else None
    point = _first_point(problem, start if fit is None else fit.unknowns)
    if fit is not None:
        _check_resumable(fit, point, memory)

    def record(memory: PyTree, step: float, solves: int, failures: int) -> Fit:
        nonlocal clock
        before, clock = clock, time.perf_counter()
        spent = {"solves": solves, "failures": failures, "seconds": clock - before}
        new = _extended(fit, point, memory, step, spent)
        if callback is not None:
            callback(new)
        return new

    fit = fit or record(memory, 0.0, point.solves, 0)
    while not (stopped := _reason_to_stop(fit, point, iterations, tolerance)):
        known = point.solves
        steps, memory = stepper(point, fit.memory)
        found, solves, failures = _search(point, steps, method)
        if found is None:
            stopped = SOLVES_FAILED if 2 * failures > MAX_TRIALS else "no step lowers the objective"
            break
        step, solves = problem.size(found.unknowns - point.unknowns), solves + point.solves - known
        point = found
        fit = record(memory, step, solves, failures)
    return dataclasses.replace(fit, stopped=stopped)


def _first_point(problem: Problem, unknowns: Any) -> Evaluation:
    """The problem evaluated at the first unknowns, or at its `start`. Raises if a solve fails there."""
    if unknowns is not None:
        unknowns = problem.join(problem.split(np.asarray(unknowns, float)))
        if not np.all((unknowns >= problem.lower) & (unknowns <= problem.upper)):
            raise InputError("start must lie within the bounds. For a logarithm, give the logarithm")
    point = problem.evaluate(unknowns)
    if not _is_sound(point):
        raise ConvergenceError(
            f"The {'adjoint' if np.isfinite(point.objective) else 'forward'} solve failed at the start of "
            "the inversion. Solve that model alone to see why, or start from a smoother one."
        )
    return point


def _check_resumable(fit: Fit, point: Evaluation, memory: PyTree) -> None:
    """Refuses a fit whose objective is not that of `point`, or whose memory is shaped unlike the method's."""
    same_method = eqx.tree_equal(*(jax.tree.map(np.shape, tree) for tree in (fit.memory, memory)))
    # The margin is for another number of ranks, whose solves stop at slightly different residuals.
    if not same_method or not np.isclose(point.objective, fit.objective, rtol=1e-2):
        raise InputError(
            "this fit is of another problem or method: to start afresh from it, give its unknowns"
        )


def _is_sound(point: Evaluation) -> bool:
    """Whether the objective and its gradient are finite, so that the forward and adjoint solves succeeded."""
    return bool(np.isfinite(point.objective) and np.isfinite(point.gradient).all())


def _reason_to_stop(fit: Fit, point: Evaluation, iterations: int, tolerance: float) -> str | None:
    recent = fit.history["objective"][-3:]
    settled = len(recent) == 3 and np.all(np.abs(np.diff(recent)) < tolerance * recent[1:])
    if settled or not np.any(point.free * point.gradient):
        return "converged"
    return "iteration limit" if fit.iteration >= iterations else None


def _search(point: Evaluation, steps: Steps, method: Method) -> tuple[Evaluation | None, int, int]:
    """The line search: tries ever shorter steps from `point`, until one is acceptable.

    Returns the evaluation there or None, the number of solves that it took, and the number of failed trials.
    """
    problem, limit, solves, failures = point.problem, method.max_change, 0, 0
    for _ in range(MAX_TRIALS):
        step = steps(limit)
        unknowns = np.clip(point.unknowns + step, problem.lower, problem.upper)
        slope, shrink = point.gradient @ (unknowns - point.unknowns), 0.25
        if method.descends and abs(slope) <= 1e-14 * point.objective:
            break
        # Bounds can turn a long step uphill.
        if slope < 0 or not method.descends:
            trial = problem.evaluate(unknowns)
            rise = trial.objective - point.objective
            if method.descends and np.isfinite(rise) and rise > _SUFFICIENT_DECREASE * slope:
                shrink = np.clip(slope / (2 * (slope - rise)), 0.3, 0.5)
            elif _is_sound(trial):
                return trial, solves + trial.solves, failures
            else:
                failures += 1
            solves += trial.solves
        limit = shrink * problem.size(step)
    return None, solves, failures


def _extended(
    fit: Fit | None, point: Evaluation, memory: PyTree, step: float, spent: dict[str, float]
) -> Fit:
    """The `Fit` at `point`, with a row added to the history of `fit`. `spent` adds to the running totals."""
    row = {
        "objective": point.objective,
        "misfits": list(point.misfits.values()),
        "penalty": point.penalty,
        "step": step,
        "unknowns": point.unknowns if point.unknowns.size <= MAX_RECORDED else np.empty(0),
    } | {name: value + (fit.history[name][-1] if fit else 0) for name, value in spent.items()}
    history = {name: np.array([value]) for name, value in row.items()}
    if fit is not None:
        history = {name: np.concatenate([fit.history[name], last]) for name, last in history.items()}
    return Fit(point.unknowns, memory, history, tuple((k, len(r)) for k, r in point.residuals.items()))
