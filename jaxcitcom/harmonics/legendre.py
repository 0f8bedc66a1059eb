"""Normalised associated Legendre functions, and sums of them on rings of constant colatitude.

Coefficients are `[..., 2, l, m]`, cosine then sine. The Fourier amplitudes of the field on a set of
rings are `[ring, ..., 2, m]`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcitcom.arrays import NumPyOrJax, contract, like, namespace
from jaxcitcom.errors import InputError

# Beyond this, sin(theta)^m underflows in float64 at places where higher degrees of that order matter.
_HIGHEST_DEGREE = 1800
_DEGREES_PER_BLOCK = 32


def _degrees(colatitude: np.ndarray, max_degree: int) -> Iterator[np.ndarray]:
    """p_lm as `[m <= l, ring]` for each degree in turn, by the recurrence in degree, which is stable."""
    if not 0 <= max_degree <= _HIGHEST_DEGREE:
        raise InputError(f"max_degree is {max_degree}: it must be from 0 to {_HIGHEST_DEGREE}")
    cos, sin = np.cos(colatitude), np.sin(colatitude)
    before, last = np.empty((0, cos.size)), np.full((1, cos.size), 1 / np.sqrt(4 * np.pi))
    yield last
    for l in range(1, max_degree + 1):
        m = np.arange(l)[:, None]
        current = np.empty((l + 1, cos.size))
        current[:l] = cos * last
        current[: l - 1] -= np.sqrt(((l - 1) ** 2 - m[:-1] ** 2) / (4 * (l - 1) ** 2 - 1)) * before
        current[:l] *= np.sqrt((4 * l**2 - 1) / (l**2 - m**2))
        # Orders above 0 are larger by sqrt(2), since cos(m phi)^2 averages 1/2.
        current[l] = -np.sqrt(3 if l == 1 else 1 + 1 / (2 * l)) * sin * last[-1]
        yield current
        before, last = last, current


def _blocks(colatitude: np.ndarray, max_degree: int, size: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """Ranges of `size` degrees with their p_lm as `[m, l, ring]`, leaving out orders above the range."""
    degrees = _degrees(colatitude, max_degree)
    for start in range(0, max_degree + 1, size):
        stop = min(start + size, max_degree + 1)
        block = np.zeros((stop, stop - start, colatitude.size))
        for l in range(start, stop):
            block[: l + 1, l - start] = next(degrees)
        yield start, stop, block


def legendre_table(colatitude: np.ndarray, max_degree: int) -> np.ndarray:
    """All p_lm as `[m, l, ring]`, with unit square integral of the harmonic and the Condon-Shortley phase."""
    return next(_blocks(colatitude, max_degree, max_degree + 1))[2]


def _pad_orders(array: NumPyOrJax, count: int) -> NumPyOrJax:
    """The array with its last axis, the order m, padded with zeros to length `count`."""
    return namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])


def to_rings(coefficients: NumPyOrJax, colatitude: np.ndarray) -> NumPyOrJax:
    """Fourier amplitudes `[ring, ..., 2, m]` of coefficients `[..., 2, l, m]` on rings of constant
    colatitude.

    `colatitude` is in radians. Degrees are summed in blocks, so the whole Legendre table is never held.
    """
    size = coefficients.shape[-1]
    total: Any = 0
    for start, stop, block in _blocks(colatitude, size - 1, _DEGREES_PER_BLOCK):
        part = contract("mlj,...lm->j...m", like(block, coefficients), coefficients[..., start:stop, :stop])
        total = total + _pad_orders(part, size)
    return total


def from_rings(amplitudes: NumPyOrJax, colatitude: np.ndarray) -> NumPyOrJax:
    """Coefficients `[..., 2, l, m]` as the sum over rings of p_lm times amplitudes `[ring, ..., 2, m]`.

    This is the transpose of `to_rings`. `colatitude` is in radians.
    """
    size = amplitudes.shape[-1]
    parts = [
        _pad_orders(contract("mlj,j...m->...lm", like(block, amplitudes), amplitudes[..., :stop]), size)
        for _, stop, block in _blocks(colatitude, size - 1, _DEGREES_PER_BLOCK)
    ]
    return namespace(amplitudes).concatenate(parts, axis=-2)
