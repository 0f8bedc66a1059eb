"""How each optimiser chooses its next step. The driver tries it, and shortens it if need be."""

import abc
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.problem import Evaluation, Problem

if TYPE_CHECKING:
    import optax

Steps: TypeAlias = Callable[[float], np.ndarray]
"""A function from a limit on `Problem.size` to the best step of the unknowns within that limit."""

Stepper: TypeAlias = Callable[[Evaluation, PyTree], tuple[Steps, PyTree]]
"""A function from a point and the optimiser's memory to the `Steps` from there, and the new memory."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """The base of the optimisers that `invert` takes.

    `max_change` is the most that a step may change a logarithm, or another field over its `scale`.
    """

    max_change: float = 2.0

    descends: ClassVar[bool] = True
    """Whether every step must lower the objective."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, whole = getattr(self, field.name), field.type is int
            if not (isinstance(value, numbers.Integral if whole else numbers.Real) and 0 < value < np.inf):  # type: ignore[operator]
                raise InputError(f"{field.name} must be a positive {'whole ' * whole}number, not {value!r}")

    @abc.abstractmethod
    def prepare(self, problem: Problem) -> tuple[Stepper, PyTree]:
        """The function that proposes steps for this problem, and the optimiser's memory at the start."""


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Optax's L-BFGS, preconditioned by the regularisers. An iteration takes a forward and an adjoint solve.

    `memory` is the number of earlier steps that it keeps.
    """

    memory: int = 10

    def prepare(self, problem: Problem) -> tuple[Stepper, PyTree]:
        import optax

        # Optax has only the Euclidean inner product, so it is given the unknowns times the metric's root.
        metric, rule = problem.penalty.metric(problem.start), optax.scale_by_lbfgs(self.memory)
        blank = _on_host(rule.init(np.zeros(metric.root.shape[0])))

        def stepper(point: Evaluation, memory: PyTree) -> tuple[Steps, PyTree]:
            gradient = point.free * point.gradient
            place = metric.root @ (point.unknowns - problem.start)
            slope = metric.root @ metric.solve(gradient)
            if np.sum((place - memory.params) * (slope - memory.updates)) <= 0:
                memory = blank
            ascent, memory = _on_host(_update(optax.scale_by_lbfgs, self.memory)(slope, memory, place))
            step = -(point.free * metric.solve(metric.root.T @ ascent))
            if memory.count == 1:
                # With no curvature known, aim at a quarter of the longest step, or at half the objective.
                step *= min(self.max_change / 4 / problem.size(step), -point.objective / (gradient @ step))
            return _along(problem, step), memory

        return stepper, blank


@dataclasses.dataclass(frozen=True)
class Adam(Method):
    """Optax's Adam. It changes each logarithm by about `learning_rate` a step, and need not descend."""

    learning_rate: float = 0.1

    descends: ClassVar[bool] = False

    def prepare(self, problem: Problem) -> tuple[Stepper, PyTree]:
        import optax

        scales = problem.join(
            {name: np.full(p.start.shape, p.scale) for name, p in problem.parameters.items()}
        )

        def stepper(point: Evaluation, memory: PyTree) -> tuple[Steps, PyTree]:
            update = _update(optax.adam, self.learning_rate)
            step, memory = _on_host(update(scales * point.free * point.gradient, memory))
            return _along(problem, scales * step), memory

        return stepper, _on_host(optax.adam(self.learning_rate).init(problem.start))


@dataclasses.dataclass(frozen=True)
class GaussNewton(Method):
    """Gauss-Newton steps by conjugate gradients, preconditioned by the regularisers.

    Each of at most `inner` iterations takes a tangent and an adjoint solve, and they stop once the residual
    has fallen by `tolerance`. With no more than 2 x `inner` unknowns the whole Jacobian is cheaper, and the
    steps are those of Levenberg and Marquardt.
    """

    inner: int = 20
    tolerance: float = 0.1

    def prepare(self, problem: Problem) -> tuple[Stepper, PyTree]:
        def stepper(point: Evaluation, _: PyTree) -> tuple[Steps, PyTree]:
            if problem.start.size <= 2 * self.inner and np.isfinite(point.jacobian).all():
                return _damped_steps(point), ()
            return _along(problem, self._conjugate_gradients(point)), ()

        return stepper, ()

    def _conjugate_gradients(self, point: Evaluation) -> np.ndarray:
        """The Gauss-Newton step from `point` in the unknowns that no bound holds, found approximately."""
        problem, free = point.problem, point.free
        curvature, metric = problem.penalty.curvature(point.unknowns), problem.penalty.metric(point.unknowns)
        step, residual = np.zeros_like(point.unknowns), -(free * point.gradient)
        direction = free * metric.solve(residual)
        first = square = residual @ direction
        for _ in range(self.inner):
            product = free * (point.pull(point.push(direction)) + curvature.matrix @ direction)
            bend = direction @ product
            # A solve that failed gives NaN, and leaves the step as far as it had got.
            if not bend > 0:
                return step if step.any() else direction
            step, residual = step + square / bend * direction, residual - square / bend * product
            smoothed = free * metric.solve(residual)
            previous, square = square, residual @ smoothed
            if square <= self.tolerance**2 * first or problem.size(step) > self.max_change:
                break
            direction = smoothed + square / previous * direction
        return step


def _damped_steps(point: Evaluation) -> Steps:
    """Levenberg-Marquardt steps from `point`: the damping rises until the step is within the limit."""
    problem, free = point.problem, np.ix_(point.free, point.free)
    hessian = (point.jacobian.T @ point.jacobian + problem.penalty.curvature(point.unknowns).matrix)[free]
    mass = problem.penalty.mass.matrix.toarray()[free]

    def steps(limit: float) -> np.ndarray:
        step, damping = np.zeros_like(point.unknowns), 1e-9 * np.trace(np.linalg.solve(mass, hessian))
        while True:
            step[point.free] = -np.linalg.solve(hessian + damping * mass, point.gradient[point.free])
            if problem.size(step) <= limit:
                return step
            damping *= 1.2

    return steps


def _along(problem: Problem, step: np.ndarray) -> Steps:
    """Steps in the direction of `step`: that step itself, shortened to the limit if it is larger."""
    size = problem.size(step)
    return lambda limit: step if size <= limit else step * (limit / size)


@functools.cache
def _update(
    rule: Callable[[Any], "optax.GradientTransformation"], setting: float
) -> Callable[..., tuple[PyTree, PyTree]]:
    """The compiled `update` function of the Optax optimiser `rule(setting)`."""
    return jax.jit(rule(setting).update)


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
