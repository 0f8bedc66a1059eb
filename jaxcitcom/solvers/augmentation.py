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
"""The bulk viscosity over 2 eta."""
POWER = 0.6
"""How much an element's weakest part counts in it: 0 is the arithmetic mean, and 1 the harmonic."""
IN_PATCHES = 3.0
"""The most by which a patch's is raised towards the element's mean: its exact solve bears that."""
MASS_SHARE, IN_LINES, COARSENED = 0.6, 0.5, 0.8
"""What is kept of the mass matrix's inverse beside W, and of the bulk term in lines and when coarsened."""


class Augmentation(NamedTuple):
    """`bulk` is the bulk viscosity times the volume of each Gauss point.

    The finest level has W, `[element, function, layer]`, and penalises only the divergence that the pressure
    sees. A coarser level's is all seen by the fine pressure, so it takes `bulk` point by point.
    """

    bulk: Any
    penalty: Array | None = None


class Pressures(NamedTuple):
    """The pressure's side of it. In an incompressible medium both shares are 1."""

    penalty: Array
    felt: Array
    pushing: Array

    def __call__(self, by_mass: Array, residual: Array) -> tuple[Array, Array]:
        """The pressure, and that whose gradient the velocity's load loses. `by_mass` is the plain one."""
        added = self.penalty * residual
        pressure = MASS_SHARE * by_mass - self.felt * added
        return pressure, self.pushing * pressure - added


def augmented(
    mesh: Mesh, modulus: Array, compliance: Any, patched: tuple[Array, Array] | None
) -> tuple[Augmentation, Pressures]:
    """An element's weakest part counts most: a bulk viscosity far above it would spoil the smoother.

    It is at most the bulk modulus K = 1 / `compliance`, at which the pressure drops out of the momentum.
    """
    weights = mesh.weights
    volume = weights.sum((1, 2))[:, None]
    real = volume > 0

    def mean(values: Array) -> Array:
        return jnp.where(real, (values * weights).sum((1, 2))[:, None] / jnp.where(real, volume, 1), 1)

    own, compliance = mean(modulus) ** (1 - POWER) / mean(modulus**-POWER), mean(compliance)
    bulk = STRENGTH * own
    if patched is not None:
        element, layer = patched
        raised = bulk * jnp.minimum(jnp.sqrt(mean(modulus) / own), IN_PATCHES)
        bulk = bulk.at[element, :, layer].set(raised[element, :, layer])
    bulk = 1 / jnp.maximum(1 / bulk, compliance)
    mass = jnp.diagonal(pressure_mass(mesh.radial, weights)).swapaxes(1, 2)
    penalty = jnp.where(real, bulk / jnp.where(real, mass, 1), 0)
    pressures = Pressures(penalty, 1 / (1 + MASS_SHARE * own * compliance), 1 - bulk * compliance)
    return Augmentation(bulk[:, None] * weights, penalty), cast(pressures, jnp.float32)


def viscous(operator: StokesOperator, added: Augmentation, velocity: Array) -> Array:
    """(A + B'WB) u, for an augmentation that is cut into the operator's blocks."""
    kernel, radial = operator.kernel, operator.kernel.radial

    def law(strain: Tensor, data: tuple[Any, ...]) -> tuple[Tensor, None]:
        area, stiffness, own = data
        if added.penalty is None:
            return strain.scale(stiffness).shift(own * strain.trace), None
        volume = area[:, :, None, None] * radial.weights
        pressure = own * pressure_load(radial, volume * strain.trace)
        return strain.scale(stiffness).shift(volume * pressure_at_points(radial, pressure)), None

    data = operator.area, operator.stiffness, added.bulk if added.penalty is None else added.penalty
    return radial.join(kernel.sweep(law, radial.split(velocity), data)[0])
