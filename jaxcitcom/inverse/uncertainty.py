"""The Laplace approximation: a Gaussian round the best fit, with the regularisers as its prior.

With J the Jacobian of the residuals and P the curvature of the penalty, the covariance is C = (J'J + P)^-1
and the resolution C J'J. Bounds are ignored, but an unknown that equal bounds hold has no error, and the
others have theirs for its fixed value.
"""

import dataclasses
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.inverse.parameters import Parameter
from jaxcitcom.inverse.penalty import Metric
from jaxcitcom.inverse.problem import Evaluation, Problem
from jaxcitcom.inverse.regularisers import Damping, Prior

MAX_DENSE = 2000
"""The most unknowns for which a dense matrix `[unknown, unknown]` is formed."""
_SAMPLES = 400
"""The number of random draws from which errors are estimated beyond `MAX_DENSE` unknowns."""
_HOLDING = 1e6
"""How many times narrower a low-rank posterior makes the prior of an unknown that equal bounds hold."""
_FIELD_SAMPLES = 200
"""The number of random draws from which the errors of a field are estimated."""


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The posterior covariance and the resolution of an inversion, as matrices `[unknown, unknown]`.

    Row i of `resolution` holds the weights with which the true values are averaged into unknown i.
    """

    covariance: np.ndarray
    resolution: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard deviation of each unknown."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def resolved(self) -> float:
        """How many independent numbers the data determine: the trace of the resolution."""
        return float(np.trace(self.resolution))


@dataclasses.dataclass(frozen=True)
class LowRankPosterior:
    """A posterior made of the prior, narrowed along the `directions` that the data inform most.

    The directions are `[direction, unknown]`.

    `eigenvalues` are the ratios of the data's information to the prior's along each, largest first. If the
    last is well under 1 the rank was enough. Otherwise the errors are too large, and never too small.
    """

    eigenvalues: np.ndarray
    directions: np.ndarray
    prior: Metric

    @property
    def _shares(self) -> np.ndarray:
        """The share of the prior's variance that the data remove along each direction."""
        return self.eigenvalues / (1 + self.eigenvalues)

    @property
    def resolved(self) -> float:
        """How many independent numbers the data determine, at least."""
        return float(self._shares.sum())

    def resolve(self, change: np.ndarray) -> np.ndarray:
        """The resolution times a change of the true unknowns: what the inversion would make of it."""
        return self._narrow(self._shares, change)

    def samples(self, count: int, seed: int = 0, prior: bool = False) -> np.ndarray:
        """Random departures `[sample, unknown]` from the best fit, or the same draws from the prior."""
        random, root = np.random.default_rng(seed), self.prior.root
        draws = [self.prior.solve(root.T @ random.standard_normal(root.shape[0])) for _ in range(count)]
        shrinking = 1 - (1 + self.eigenvalues) ** -0.5
        return np.array([draw if prior else draw - self._narrow(shrinking, draw) for draw in draws])

    @property
    def errors(self) -> np.ndarray:
        """The standard deviation of each unknown. Beyond 2,000 unknowns it is sampled, to about 4 %."""
        if self.directions.shape[1] > MAX_DENSE:
            return np.sqrt(np.mean(self.samples(_SAMPLES) ** 2, axis=0))
        prior = np.diag(np.linalg.inv(self.prior.matrix.toarray()))
        return np.sqrt(np.maximum(prior - self._shares @ self.directions**2, 0))

    def _narrow(self, factors: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The sum of the parts of `change` along the `directions`, each times its factor."""
        return (factors * (self.directions @ (self.prior.matrix @ change))) @ self.directions


def posterior(problem: Problem, unknowns: ArrayLike) -> Posterior:
    """The whole covariance and resolution at the best-fitting `unknowns`, of which there may be up to 2,000.

    It suits a radial model, and takes one solve for each unknown or for each datum, whichever are fewer.
    """
    if problem.start.size > MAX_DENSE:
        raise InputError(f"{problem.start.size} unknowns are over {MAX_DENSE}: use low_rank_posterior")
    point = problem.evaluate(unknowns)
    information = _finite(point.jacobian).T @ point.jacobian
    hessian = information + problem.penalty.curvature(point.unknowns).matrix
    free, covariance = np.ix_(*[problem.lower < problem.upper] * 2), np.zeros_like(information)
    values, vectors = linalg.eigh(hessian[free], problem.penalty.mass.matrix.toarray()[free])
    if len(values) and values[0] <= 1e-13 * values[-1]:
        raise InputError("neither data nor regularisers fix some combination of the unknowns: add Damping")
    covariance[free] = vectors / values @ vectors.T
    return Posterior(covariance, covariance @ information)


def low_rank_posterior(problem: Problem, unknowns: ArrayLike, rank: int, seed: int = 0) -> LowRankPosterior:
    """A low-rank approximation of the posterior at the best-fitting `unknowns`, however many they are.

    It takes `rank` Lanczos steps, each of an adjoint and a tangent solve. A rank as high as the number of
    unknowns is exact, and takes the whole Jacobian. Every parameter needs `Damping` or a `Prior`.
    """
    if not isinstance(rank, numbers.Integral) or rank < 1:
        raise InputError(f"rank is {rank!r}: give a whole number, 1 or more")
    require_damping(problem)
    point = problem.evaluate(unknowns)
    prior = problem.penalty.curvature(point.unknowns)
    if (held := problem.lower == problem.upper).any():
        stiffness = sparse.diags_array(_HOLDING * np.sqrt(prior.matrix.diagonal()), format="csr")
        prior = Metric(sparse.vstack([prior.root, stiffness[np.flatnonzero(held)]]))
    if rank >= problem.start.size:
        gradients = np.linalg.qr(_finite(point.jacobian), mode="r")
        smoothed = np.array([prior.solve(row) for row in gradients])
    else:
        gradients, smoothed = _lanczos(point, prior, min(rank, point.count), np.random.default_rng(seed))
    values, vectors = np.linalg.eigh(gradients @ smoothed.T)
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    return LowRankPosterior(values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T @ smoothed, prior)


class FieldErrors(NamedTuple):
    """The uncertainty of a parameter at every point of its field, or of the field's logarithm.

    Attributes:
        errors: the posterior standard deviation, sampled to about 5 %.
        constrained: the share of the prior's variance that the data remove, from 0 to 1.
    """

    errors: Array
    constrained: Array


def field_errors(
    problem: Problem, unknowns: ArrayLike, posterior: LowRankPosterior
) -> dict[str, FieldErrors]:
    """Maps of the error and of where the data constrain the model, for each parameter that varies laterally.

    They are by the parameter's name, and shaped like its field. Too low a rank understates `constrained`.
    """
    narrowing = np.sqrt(posterior._shares)[:, None] * posterior.directions
    draws, maps = posterior.samples(_FIELD_SAMPLES) / _FIELD_SAMPLES**0.5, {}
    for name, part in problem.split(np.asarray(unknowns, float)).items():
        parameter = problem.parameters[name]
        if parameter.is_lateral:
            removed, left = (
                sum(_squared_change(parameter, part, problem.split(row)[name]) for row in rows)
                for rows in (narrowing, draws)
            )
            total = removed + left
            maps[name] = FieldErrors(jnp.sqrt(left), removed / jnp.where(total > 0, total, 1))
    return maps


@eqx.filter_jit
def _squared_change(parameter: Parameter, unknowns: np.ndarray, change: np.ndarray) -> Array:
    """The square of the first-order change of a parameter's field, or of its logarithm."""
    field, moved = jax.jvp(parameter.field, (unknowns,), (change,))
    return (moved / field if parameter.log else moved) ** 2


def require_damping(problem: Problem) -> None:
    """Raises `InputError` unless every parameter has `Damping` or a `Prior`, which give it a finite width."""
    for name, regularisers in problem.penalty.regularisers.items():
        if not any(isinstance(regulariser, Damping | Prior) for regulariser in regularisers):
            raise InputError(f"a low-rank estimate needs a prior of finite width: add damping to {name!r}")


def _lanczos(
    point: Evaluation, prior: Metric, rank: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows J'u and P^-1 J'u, each `[rank, unknown]`, for orthonormal u in a Krylov space of J P^-1 J'.

    J is the Jacobian of the residuals and P the `prior`. With those u as the columns of U, J'UU'J is below
    J'J.
    """
    basis, gradients = np.zeros((rank, point.count)), np.zeros((rank, point.unknowns.size))
    smoothed = np.zeros_like(gradients)

    def new_part(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        return vector

    image = random.standard_normal(point.count)
    for i in range(rank):
        if i:
            image = _finite(point.push(smoothed[i - 1]))
        vector = new_part(image)
        if np.linalg.norm(vector) <= 1e-10 * np.linalg.norm(image):
            vector = new_part(random.standard_normal(point.count))
        basis[i] = vector / np.linalg.norm(vector)
        gradients[i] = _finite(point.pull(basis[i]))
        smoothed[i] = prior.solve(gradients[i])
    return gradients, smoothed


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError("A solve for the uncertainty failed. Raise the solver's max_iterations.")
    return values
