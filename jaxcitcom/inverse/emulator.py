"""A cheap stand-in for a slow forward model: its linearisation at the best fit, plus a kernel regression.

It emulates the residuals, which are far smoother functions of the unknowns than the sum of their squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, optimize

from jaxcitcom.arrays import contract

MAX_POINTS = 1000
"""The most exact runs to which an emulator is fitted. The latest are kept."""
_PATTERNS = 32
"""The most patterns of residuals, besides those of the linearisation, that an emulator follows."""
_POWER = 2
"""The kernel is (1 + squared distance) to minus this power: the rational quadratic."""
_ABSURD = 1e12
"""The rise of the objective beyond which a run would only spoil the regression's rounding."""
_SEARCH_STEPS = 30
"""The most iterations of each search for the kernel's metric, which goes on from the last."""


class Runs(NamedTuple):
    """Exact runs of the forward model, of which the first is at the best fit.

    Attributes:
        changes: `[run, unknown]`, from the best fit.
        residuals: `[run, datum]`.
        objectives: `[run]`, with the penalty.
        jacobian: `[datum, unknown]`, at the best fit.
    """

    changes: np.ndarray
    residuals: np.ndarray
    objectives: np.ndarray
    jacobian: np.ndarray

    def extended(self, changes: np.ndarray, residuals: np.ndarray, objectives: np.ndarray) -> "Runs":
        """These runs and further ones, less any that failed or are absurd, and the oldest of too many."""
        is_usable = objectives < self.objectives[0] + _ABSURD

        def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([old[:1], np.concatenate([old[1:], new[is_usable]])[1 - MAX_POINTS :]])

        return self._replace(
            changes=joined(self.changes, changes),
            residuals=joined(self.residuals, residuals),
            objectives=joined(self.objectives, objectives),
        )


class Emulator(NamedTuple):
    """The residuals as a function of the change of the unknowns from the best fit.

    They are expressed in a few orthonormal patterns, which keeps their sum of squares. Arrays are padded with
    zeros, so that refitting compiles nothing.

    Attributes:
        linear: `[1 + unknown, pattern]`: the residuals at the best fit, and their derivatives.
        metric: `[unknown, unknown]`, which turns a change into the kernel's coordinates.
        noise: the variance of what the regression leaves unexplained, over that of the kernel.
        points, weights: `[run, unknown]` in the kernel's coordinates, and `[run, pattern]`.
    """

    linear: np.ndarray
    metric: np.ndarray
    noise: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def blank(cls, widths: np.ndarray, runs: int) -> "Emulator":
        """An emulator with room for this many runs. `widths` are the unknowns' rough standard deviations."""
        size, runs = len(widths), min(runs, MAX_POINTS)
        patterns = 1 + size + _PATTERNS
        linear, points, weights = map(np.zeros, ((1 + size, patterns), (runs, size), (runs, patterns)))
        return cls(linear, np.diag(0.05 / widths), np.array(1e-4), points, weights)

    def misfit(self, change: Array) -> Array:
        """Half the sum of the squares of the emulated residuals. It can be traced."""
        offsets = self.points - contract("u,uv->v", change, self.metric)
        kernel = (1 + jnp.sum(offsets**2, axis=1)) ** -_POWER
        straight = self.linear[0] + contract("u,up->p", change, self.linear[1:])
        return jnp.sum((straight + contract("r,rp->p", kernel, self.weights)) ** 2) / 2

    def refitted(self, runs: Runs) -> "Emulator":
        """The emulator of these runs, with the metric and the noise that make them most likely."""
        linear = np.vstack([runs.residuals[0], runs.jacobian.T])
        remainders = runs.residuals - linear[0] - runs.changes @ linear[1:]
        size, excess = runs.changes.shape[1], runs.objectives - runs.objectives.min()
        # A run far outside the posterior should not bend the emulator within it.
        doubts = 1 + (excess / (2 * size + 4)) ** 4
        patterns = _patterns(linear, remainders / doubts[:, None] ** 0.25)
        remainders = remainders @ patterns
        metric, noise = self.metric, self.noise
        if len(remainders) > 2 * size and remainders.any():
            metric, noise = _likeliest(runs.changes, remainders, doubts, metric, noise)
        points = runs.changes @ metric
        matrix = _spreads(points) ** -_POWER + np.diag(noise * doubts)
        weights = linalg.cho_solve(linalg.cho_factor(matrix), remainders)
        linear, points = _padded(linear @ patterns, self.linear), _padded(points, self.points)
        return Emulator(linear, metric, noise, points, _padded(weights, self.weights))


def _patterns(linear: np.ndarray, remainders: np.ndarray) -> np.ndarray:
    """Orthonormal columns `[datum, pattern]` that span the rows of `linear`, and most of `remainders`."""
    known = np.linalg.qr(linear.T)[0]
    rest = remainders - remainders @ known @ known.T
    leading = np.linalg.eigh(rest @ rest.T)[1][:, -_PATTERNS:]
    return np.linalg.qr(np.hstack([known, rest.T @ leading]))[0]


def _spreads(points: np.ndarray) -> np.ndarray:
    """One plus the squared distance between each two points."""
    squares = np.sum(points**2, axis=1)
    return 1 + np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0)


def _likeliest(
    changes: np.ndarray, values: np.ndarray, doubts: np.ndarray, metric: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The metric and the noise that maximise a Gaussian process's marginal likelihood, from those given.

    All columns of `values` share the kernel and its amplitude.
    """
    count, size = changes.shape
    widths = np.median(np.abs(changes), axis=0)
    scaled = changes / widths

    def cost(trial: np.ndarray) -> tuple[float, np.ndarray]:
        points, diagonal = scaled @ trial[1:].reshape(size, size) / 20, np.exp(trial[0]) * doubts
        spreads = _spreads(points)
        kernel = 1 / spreads**_POWER
        factor = linalg.cho_factor(kernel + np.diag(diagonal))
        inverse = linalg.cho_solve(factor, np.eye(count))
        weights = inverse @ values
        energy = np.sum(weights * values)
        by_matrix = inverse / count - weights @ weights.T / energy
        by_spread = -_POWER * by_matrix * kernel / spreads
        by_points = 4 * (by_spread.sum(axis=1)[:, None] * points - by_spread @ points)
        gradient = np.append(np.diag(by_matrix) @ diagonal, scaled.T @ by_points / 20)
        return np.log(energy) + 2 * np.mean(np.log(np.diag(factor[0]))), gradient

    # Less noise would make weights whose sum cancels beyond the precision in which JAX evaluates it.
    least = 0.6 * np.log(float(jnp.finfo(jnp.result_type(float)).eps))
    first = np.append(np.log(noise), 20 * widths[:, None] * metric)
    limits = [(least, 0.0)] + [(-40.0, 40.0)] * size**2
    options = {"maxiter": _SEARCH_STEPS}
    best = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return best[1:].reshape(size, size) / (20 * widths[:, None]), np.array(np.exp(best[0]))


def _padded(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.pad(values, [(0, room) for room in np.subtract(like.shape, values.shape)])
