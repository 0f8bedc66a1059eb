"""Correlated errors and priors, made sparse: each value is compared with its forecast from a few others.

That is Vecchia's approximation. It is exact for up to `NEIGHBOURS` + 1 values that correlate with each other.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse

NEIGHBOURS = 30
"""The most values from which another is forecast."""
MAX_CORRELATED = 20_000
"""The most values that may be correlated. The search for their neighbours grows as the square."""
_ROWS_AT_ONCE = 256

Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function from two arrays of indices, which broadcast, to the covariances of those values."""


def matern(distance: np.ndarray) -> np.ndarray:
    """Matérn's correlation of order 3/2, at a distance in correlation lengths. At 1 it is 0.48."""
    scaled = 3**0.5 * np.abs(distance)
    return (1 + scaled) * np.exp(-scaled)


def separation(places: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The straight distance between the rows `first` and `second` of `places[place, axis]`."""
    return np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in places.T))


def spiral(spacing: float) -> np.ndarray:
    """Unit vectors `[point, 3]` that cover the sphere evenly, about `spacing` radians apart."""
    count = max(round(4 * np.pi / spacing**2), 2)
    height, longitude = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height])


class Forecasts(NamedTuple):
    """The best linear forecast of each value from some others, and the variance that it leaves.

    `neighbours` and their `weights` are `[value, neighbour]`. The misses of the forecasts are independent.
    """

    neighbours: np.ndarray
    weights: np.ndarray
    variances: np.ndarray

    def root(self) -> "sparse.csr_array":
        """The matrix R for which R'R is the inverse of the covariance."""
        from scipy import sparse

        count, rows = len(self.variances), np.indices(self.weights.shape)[0].ravel()
        forecast = sparse.csr_array((self.weights.ravel(), (rows, self.neighbours.ravel())), (count, count))
        forecast.eliminate_zeros()
        return sparse.csr_array(
            sparse.diags_array(self.variances**-0.5) @ (sparse.eye_array(count) - forecast)
        )


def forecasts(covariance: Covariance, order: np.ndarray, usable: int | None = None) -> Forecasts:
    """Forecasts each value from those before it in `order` with which it correlates most.

    Only the first `usable` values of that order enter any forecast. A shuffled order is the most accurate.
    """
    count = len(order)
    if count > MAX_CORRELATED:
        raise InputError(f"{count:,} values are too many to correlate: the limit is {MAX_CORRELATED:,}")
    usable = count if usable is None else usable
    width, sizes = max(min(NEIGHBOURS, usable), 1), np.sqrt(covariance(order, order))
    neighbours, weights, variances = np.zeros((count, width), int), np.zeros((count, width)), np.zeros(count)
    for low in range(0, count, _ROWS_AT_ONCE):
        ranks = np.arange(low, min(low + _ROWS_AT_ONCE, count))
        own, earlier = order[ranks], np.arange(max(min(ranks[-1], usable), width))
        strength = covariance(own[:, None], order[earlier]) / sizes[earlier]
        strength[earlier >= np.minimum(ranks, usable)[:, None]] = 0
        best = np.argpartition(-strength, width - 1, axis=1)[:, :width]
        is_used, near = np.take_along_axis(strength, best, axis=1) > 0, order[best]
        among = covariance(near[:, :, None], near[:, None]) * is_used[:, :, None] * is_used[:, None]
        among += np.eye(width) * ~is_used[:, None]
        shared = covariance(own[:, None], near) * is_used
        neighbours[own], weights[own] = near, np.linalg.solve(among, shared[..., None])[..., 0]
        variances[own] = sizes[ranks] ** 2 - np.sum(weights[own] * shared, axis=1)
    return Forecasts(neighbours, weights, variances)


def shuffled(count: int) -> np.ndarray:
    """The numbers below `count` in a scattered order, which is the same in every run and version."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)
