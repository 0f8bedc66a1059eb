"""The Laplace approximation: a Gaussian round the best fit, with the regularisers as its prior.

With J the Jacobian of the residuals and P the curvature of the penalty, the covariance is C = (J'J + P)^-1
and the resolution C J'J. Bounds are ignored.
"""

import dataclasses
import numbers

import numpy as np
from scipy import linalg

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.inverse.penalty import Metric
from jaxcitcom.inverse.problem import Evaluation, Problem
from jaxcitcom.inverse.regularisers import Damping

MAX_DENSE = 2000
"""The most unknowns for which a dense matrix `[unknown, unknown]` is formed."""
_SAMPLES = 400
"""The number of random draws from which errors are estimated beyond `MAX_DENSE` unknowns."""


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
    values, vectors = linalg.eigh(hessian, problem.penalty.mass.matrix.toarray())
    if values[0] <= 1e-13 * values[-1]:
        raise InputError("neither data nor regularisers fix some combination of the unknowns: add Damping")
    covariance = vectors / values @ vectors.T
    return Posterior(covariance, covariance @ information)


def low_rank_posterior(problem: Problem, unknowns: ArrayLike, rank: int, seed: int = 0) -> LowRankPosterior:
    """A low-rank approximation of the posterior at the best-fitting `unknowns`, however many they are.

    It takes `rank` Lanczos steps, each of an adjoint and a tangent solve. Every parameter needs `Damping`.
    """
    if not isinstance(rank, numbers.Integral) or rank < 1:
        raise InputError(f"rank is {rank!r}: give a whole number, 1 or more")
    require_damping(problem)
    point = problem.evaluate(unknowns)
    prior = problem.penalty.curvature(point.unknowns)
    gradients, smoothed = _lanczos(point, prior, min(rank, point.count), np.random.default_rng(seed))
    values, vectors = np.linalg.eigh(gradients @ smoothed.T)
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    return LowRankPosterior(values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T @ smoothed, prior)


def require_damping(problem: Problem) -> None:
    """Raises `InputError` unless every parameter has `Damping`, which gives its prior a finite width."""
    for name, regularisers in problem.penalty.regularisers.items():
        if not any(isinstance(regulariser, Damping) for regulariser in regularisers):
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
