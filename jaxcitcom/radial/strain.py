"""Strain of one harmonic degree, and the element forces of an isotropic material.

With Y a harmonic of unit square integral and k = sqrt(l (l + 1)), a velocity or displacement is

    U(r) Y r_hat + V(r) grad_1 Y / k + W(r) (grad_1 Y x r_hat) / k,

so V and W are the coefficients of `VectorHarmonics`. Strain components are orthonormal: their sum
of squares is the integral of e:e over the unit sphere.

An element's coefficients are ordered (bottom node, interior, top node), as `banded.solve` expects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcitcom.arrays import NumPyOrJax, contract
from jaxcitcom.radial.elements import BUBBLES, DISCONTINUOUS_VALUES, ORDER, SLOPES, VALUES, RadialElements

POLOIDAL_SIZE = 2 * (ORDER + 1) + ORDER
"""The number of coefficients in an element of poloidal flow: those of U, V and the pressure."""
TOROIDAL_SIZE = ORDER + 1
"""The number of coefficients in an element of toroidal flow: those of W."""

Coefficients = Inexact[Array, "element coefficient"]
AtPoints = Inexact[Array, "element point"]


def component(index: int, count: int) -> np.ndarray:
    """The indices, among an element's coefficients, of field `index` out of `count` continuous fields.

    They are in the order (bottom, top, bubbles). The top's index is negative, counting from the end.
    """
    return np.r_[index, index - count, count + index * BUBBLES + np.arange(BUBBLES)]


def _basis(size: int, *fields: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A table `[field, point, coefficient]` of basis functions, for an element with `size` coefficients.

    Each of `fields` is a pair: the indices of its coefficients, and its basis functions at the Gauss points.
    """
    table = np.zeros((len(fields), len(VALUES), size))
    for rows, (places, basis) in zip(table, fields, strict=True):
        rows[:, places] = basis
    return table


def mixed_basis(count: int) -> np.ndarray:
    """The basis table `[field, point, coefficient]` for `count` continuous fields and a pressure.

    The first axis has the value and the slope of each continuous field, and then the discontinuous pressure.
    """
    return _basis(
        count * (ORDER + 1) + ORDER,
        *((component(index, count), basis) for index in range(count) for basis in (VALUES, SLOPES)),
        (np.arange(-count - ORDER, -count), DISCONTINUOUS_VALUES),
    )


_POLOIDAL_BASIS = mixed_basis(2)
_TOROIDAL_BASIS = _basis(TOROIDAL_SIZE, (component(0, 1), VALUES), (component(0, 1), SLOPES))


def poloidal_strain(degree: NumPyOrJax) -> Float[Array, "4 4"]:
    """The matrix from (U / r, dU/dr, V / r, dV/dr) to three deviatoric strains and the divergence."""
    k = jnp.sqrt(degree * (degree + 1))
    stretch, shear, distortion = 6**-0.5, 2**-0.5, _distortion(degree)
    return jnp.array(
        [
            [-2 * stretch, 2 * stretch, k * stretch, 0],
            [k * shear, 0, -shear, shear],
            [0, 0, distortion, 0],
            [2, 1, -k, 0],
        ]
    )


def toroidal_strain(degree: Array) -> Float[Array, "2 2"]:
    """The matrix from (W / r, dW/dr) to the two components of toroidal strain, which is all deviatoric."""
    return jnp.array([[-(2**-0.5), 2**-0.5], [_distortion(degree), 0]])


def _distortion(degree: NumPyOrJax) -> Array:
    """The traceless horizontal strain of either tangential harmonic on the unit sphere."""
    return jnp.sqrt((degree - 1) * (degree + 2) / 2)


class Kinematics(NamedTuple):
    """The map from element coefficients to strain at the quadrature points, and its weighted transpose.

    Attributes:
        basis: `[field, point, coefficient]`: the value and slope of each continuous field, then any pressure.
        matrix: from each value over r and each radial derivative to the strain components.
    """

    elements: RadialElements
    basis: np.ndarray
    matrix: Array

    # As multiply and sum, the contractions crash XLA's CPU back end (JAX 0.10) once vmap adds an axis.
    def strain(self, local: Coefficients) -> Inexact[Array, "component element point"]:
        """The strain components at the quadrature points, from the element coefficients `local`."""
        return contract(
            "sf,feq->seq", self.matrix, self._scale() * contract("fqa,ea->feq", self.basis, local)
        )

    def forces(self, stress: Inexact[Array, "component element point"]) -> Coefficients:
        """Element forces: the volume integral of `stress` against the strain of each basis function."""
        weighted = stress * (self.elements.weights * self.elements.radius**2)
        return contract(
            "fqa,feq->ea", self.basis, self._scale() * contract("sf,seq->feq", self.matrix, weighted)
        )

    def _scale(self) -> np.ndarray:
        """Factors `[field, element, point]` that divide values by r and turn slopes into derivatives."""
        pairs, pressures = divmod(len(self.basis), 2)
        lengths = np.stack(np.broadcast_arrays(self.elements.radius, self.elements.half_width))
        return 1 / lengths[[0, 1] * pairs + [1] * pressures]


def poloidal_forces(elements: RadialElements, degree: Array, modulus: AtPoints, local: Coefficients) -> Array:
    """Element forces of 2 modulus e':e'(w) - p div w - q div u, for an incompressible material.

    `modulus` is a viscosity or a shear modulus. The interior coefficients end with the pressure, in
    units of the element's stiffness, so that pivoting sees rows of like size.
    """
    stiffness = jax.lax.stop_gradient(jnp.abs(modulus).mean(axis=1, keepdims=True))
    kinematics = Kinematics(
        elements, _POLOIDAL_BASIS, jax.scipy.linalg.block_diag(poloidal_strain(degree), 1.0)
    )
    strain = kinematics.strain(local)
    # Divergence and pressure come last, and each does work against the other.
    return kinematics.forces(jnp.concatenate([2 * modulus * strain[:3], -stiffness * strain[:2:-1]]))


def toroidal_forces(elements: RadialElements, degree: Array, modulus: AtPoints, local: Coefficients) -> Array:
    """Element forces `[element, coefficient]` of toroidal motion, from the weak form 2 modulus e:e(w)."""
    kinematics = Kinematics(elements, _TOROIDAL_BASIS, toroidal_strain(degree))
    return kinematics.forces(2 * modulus * kinematics.strain(local))
