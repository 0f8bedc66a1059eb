"""Tangential fields through scalar transforms, by the angular-momentum ladder.

The operator L = rhat x grad maps a harmonic to harmonics of the same degree, and the field with
potentials P and T is v = -rhat x (L P) - L T. So six scalar fields give its Cartesian components,
with no division by sin(theta) at the poles.

Vector coefficients are `[..., 2, 2, l, m]`: poloidal and toroidal, then cosine and sine. The six
scalar fields are `[..., 2, 3, 2, l, m]`: P and T, then x, y and z, then cosine and sine.
"""

import numpy as np

from jaxcitcom.arrays import NumPyOrJax, like, namespace


def _ladder(coefficients: NumPyOrJax, axis: int) -> NumPyOrJax:
    """One Cartesian component of L / sqrt(l (l + 1)), an antisymmetric map of `[..., 2, l, m]`."""
    xp = namespace(coefficients)
    m = np.arange(coefficients.shape[-1])
    l = m[:, None]
    exists = like(np.stack([m <= l, (m <= l) & (m > 0)]), coefficients)
    wavenumber = np.sqrt(np.maximum(l * (l + 1), 1))
    coefficients = coefficients * exists
    if axis == 2:
        result = coefficients * like(m / wavenumber, coefficients)
    else:
        # The link between orders m and m + 1. It is zero at m = max_degree, so rolling wraps nothing round.
        link = np.sqrt(np.maximum(l - m, 0) * (l + m + 1) * np.where(m == 0, 2, 1)) / (2 * wavenumber)
        link = like(link, coefficients)
        raised, lowered = xp.roll(link * coefficients, 1, axis=-1), link * xp.roll(coefficients, -1, axis=-1)
        result = raised + lowered if axis == 0 else raised - lowered
    if axis != 1:
        result = xp.stack([result[..., 1, :, :], -result[..., 0, :, :]], axis=-3)
    return result * exists


def to_scalars(coefficients: NumPyOrJax) -> NumPyOrJax:
    """The coefficients `[..., 2, 3, 2, l, m]` of the six scalar fields L P and L T of a tangential field.

    `coefficients` is `[..., 2, 2, l, m]`, the poloidal P and the toroidal T, and L is rhat x grad.
    """
    return namespace(coefficients).stack([_ladder(coefficients, axis) for axis in range(3)], axis=-4)


def from_scalars(scalars: NumPyOrJax) -> NumPyOrJax:
    """Vector coefficients `[..., 2, 2, l, m]` from those of six scalar fields, `[..., 2, 3, 2, l, m]`.

    This is the transpose of `to_scalars`.
    """
    return -sum(_ladder(scalars[..., axis, :, :, :], axis) for axis in range(3))  # type: ignore[return-value]


def combine(values: NumPyOrJax, up: NumPyOrJax) -> NumPyOrJax:
    """Cartesian components `[..., 3]` from the values `[..., 2, 3]` of L P and L T; `up` is rhat."""
    return namespace(values, up).cross(values[..., 0, :], up) - values[..., 1, :]


def split(vectors: NumPyOrJax, up: NumPyOrJax) -> NumPyOrJax:
    """Six scalars `[..., 2, 3]` from Cartesian vectors `[..., 3]`: the transpose of `combine`.

    `up` is rhat.
    """
    xp = namespace(vectors, up)
    return xp.stack([xp.cross(up, vectors), -vectors], axis=-2)


def local_frame(colatitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors `[..., 3]` east, north and up. At a pole they are the limits along the meridian."""
    theta, phi = np.broadcast_arrays(colatitude, longitude)
    east = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], axis=-1)
    up = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
    return east, np.cross(up, east), up


def east_north(
    values: NumPyOrJax, colatitude: np.ndarray, longitude: np.ndarray
) -> tuple[NumPyOrJax, NumPyOrJax]:
    """Eastward and northward components from the values `[..., 2, 3, *places]` of L P and L T."""
    east, north, up = (like(direction, values) for direction in local_frame(colatitude, longitude))
    first = values.ndim - up.ndim - 1
    vectors = combine(namespace(values).moveaxis(values, (first, first + 1), (-2, -1)), up)
    return (vectors * east).sum(axis=-1), (vectors * north).sum(axis=-1)
