"""The augmented Lagrangian, inside the preconditioner alone.

Adding B'W times the continuity equation to that of momentum changes no solution. It turns A into A + B'WB,
and adds W to the inverse of the Schur complement. The pressure mass matrix then matters less, and that is
the part that fails where viscosity changes sharply. The pressure is discontinuous, so W is local.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.elements.kernel import Tensor
from jaxcitcom.elements.stokes import StokesOperator, pressure_at_points, pressure_load, pressure_mass
from jaxcitcom.mesh import Mesh

# These were chosen by counting iterations, which change little within a third of each.
STRENGTH = 1.5
"""The ratio of the added bulk viscosity to an element's mean of 2 eta."""
POWER = 0.6
"""The weight of an element's weakest part in its mean viscosity: 0 is the arithmetic mean, 1 the harmonic."""
IN_PATCHES = 8.0
"""Largest factor by which the bulk viscosity in a patch is raised towards its element's arithmetic mean.

A patch is solved exactly, so it tolerates this.
"""
MASS_SHARE, IN_LINES, COARSENED = 0.6, 0.5, 0.8
"""Three factors that weaken terms of the augmented preconditioner.

`MASS_SHARE` multiplies the inverse pressure mass matrix, to which W is added. `IN_LINES` multiplies the bulk
viscosity in the radial line solves, and `COARSENED` multiplies it at each coarsening.
"""


class Augmentation(NamedTuple):
    """The penalty on divergence that the preconditioner adds to the viscous operator on one multigrid level.

    The finest level uses `penalty`, and so penalises only the divergence that the pressure sees. The fine
    pressure sees all the divergence of a coarser level, which therefore uses `bulk` point by point.

    Attributes:
        bulk: the added bulk viscosity times the volume of each Gauss point. An operator with a `penalty`
            drops it.
        penalty: the diagonal matrix W, `[element, function, layer]`, or None on the coarser levels.
    """

    bulk: Any
    penalty: Array | None = None


class Pressures(NamedTuple):
    """The pressure step of the augmented preconditioner.

    Attributes:
        penalty: the diagonal matrix W, `[element, function, layer]`.
        felt: the share of W times the residual that enters the pressure, `[element, 1, layer]`.
        pushing: the share of the pressure whose gradient acts on the velocity, `[element, 1, layer]`. Both
            shares are 1 in an incompressible medium.
    """

    penalty: Array
    felt: Array
    pushing: Array

    def __call__(self, by_mass: Array, residual: Array) -> tuple[Array, Array]:
        """The pressure correction, and the pressure whose gradient is subtracted from the velocity's load.

        `by_mass` is the correction from the pressure mass matrix alone, and `residual` is the residual of the
        continuity equation. All are `[element, function, layer]`.
        """
        added = self.penalty * residual
        pressure = MASS_SHARE * by_mass - self.felt * added
        return pressure, self.pushing * pressure - added


def augmented(
    mesh: Mesh, modulus: Array, compliance: Array | float, patched: tuple[Array, Array] | None
) -> tuple[Augmentation, Pressures]:
    """Chooses each element's added bulk viscosity, and returns its terms for the velocity and the pressure.

    An element's weakest part counts most, since a bulk viscosity far above it would spoil the smoother. The
    value is at most the bulk modulus K, at which the pressure drops out of the momentum equation.

    Args:
        modulus: 2 eta at the Gauss points.
        compliance: 1 / K at the Gauss points, or 0 in an incompressible medium.
        patched: the surface element and the layer of each patch, where the bulk viscosity is raised.
    """
    weights = mesh.weights
    volume = weights.sum((1, 2))[:, None]
    real = volume > 0

    def mean(values: Array | float) -> Array:
        return jnp.where(real, (values * weights).sum((1, 2))[:, None] / jnp.where(real, volume, 1), 1)

    weak_mean, compliance = mean(modulus) ** (1 - POWER) / mean(modulus**-POWER), mean(compliance)
    bulk = STRENGTH * weak_mean
    if patched is not None:
        element, layer = patched
        raised = bulk * jnp.minimum(jnp.sqrt(mean(modulus) / weak_mean), IN_PATCHES)
        bulk = bulk.at[element, :, layer].set(raised[element, :, layer])
    bulk = 1 / jnp.maximum(1 / bulk, compliance)
    mass = jnp.diagonal(pressure_mass(mesh.radial, weights)).swapaxes(1, 2)
    penalty = jnp.where(real, bulk / jnp.where(real, mass, 1), 0)
    pressures = Pressures(penalty, 1 / (1 + MASS_SHARE * weak_mean * compliance), 1 - bulk * compliance)
    return Augmentation(bulk[:, None] * weights, penalty), cast(pressures, jnp.float32)


def viscous(operator: StokesOperator, added: Augmentation, velocity: Array) -> Array:
    """The augmented viscous forces (A + B'WB) u on this rank, before the halo sum.

    `added` must already be cut into the operator's blocks.
    """
    kernel, radial = operator.kernel, operator.kernel.radial

    def law(strain: Tensor, data: tuple[Array, Array, Array]) -> tuple[Tensor, None]:
        area, stiffness, coefficient = data
        if added.penalty is None:
            return strain.scale(stiffness).shift(coefficient * strain.trace), None
        volume = area[:, :, None, None] * radial.weights
        pressure = coefficient * pressure_load(radial, volume * strain.trace)
        return strain.scale(stiffness).shift(volume * pressure_at_points(radial, pressure)), None

    data = operator.area, operator.stiffness, added.bulk if added.penalty is None else added.penalty
    return radial.join(kernel.sweep(law, radial.split(velocity), data)[0])
