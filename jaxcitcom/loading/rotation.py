"""Polar wander, without the Chandler wobble or a change in the length of day."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import RealNumber, is_traced, like
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials.profile import require_positive


class Rotation(eqx.Module):
    """A spinning planet whose pole follows its axis of greatest inertia.

    A pole displaced by (m1, m2) radians toward longitudes 0 and 90 east adds the potential

        Psi = -Omega^2 r^2 sin(theta) cos(theta) (m1 cos(phi) + m2 sin(phi)).

    With C - A = k_f Omega^2 R^5 / (3 G), Psi at the surface is 1 / k_f times the degree-2 order-1
    potential of the load and the deformation there. So the feedback does not depend on Omega.

    Attributes:
        fluid_love_number: k_f, or None for that of the planet in hydrostatic equilibrium, which
            `radial.resolve_rotation` fills in.
        angular_velocity: Omega in rad/s. The default is the Earth's.
    """

    fluid_love_number: RealNumber | None = None
    angular_velocity: RealNumber = 7.292115e-5

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if not (value is None and name == "fluid_love_number") and not is_traced(value):
                require_positive(value, name)

    def potential(self, mass_potential: HarmonicField) -> HarmonicField:
        """The centrifugal potential Psi of polar wander at the surface, from the potential of all masses
        there.

        Only degree 2, order 1 is not zero. The map is diagonal, and so symmetric.
        """
        degree = np.arange(mass_potential.max_degree + 1)
        chosen = like((degree[:, None] == 2) & (degree == 1), mass_potential.cos)
        return jax.tree.map(lambda part: part * chosen / self._known_love_number(), mass_potential)

    def polar_motion(self, mass_potential: HarmonicField, radius: float) -> Float[Array, "... 2"]:
        """The pole's displacement in radians, toward longitudes 0 and 90 east.

        `mass_potential` is the potential of all masses at the surface in m2/s2, and `radius` the planet's in
        metres.
        """
        potential = self.potential(mass_potential.truncate(2))
        coefficients = jnp.stack([potential.cos[..., 2, 1], potential.sin[..., 2, 1]], axis=-1)
        return coefficients / self.potential_per_radian(radius)

    def potential_per_radian(self, radius: float) -> RealNumber:
        """The coefficient of the centrifugal potential, in m2/s2, that a radian of polar motion adds at
        `radius`.

        Its harmonic, of degree 2 and order 1, is -sqrt(15 / 4 pi) sin(theta) cos(theta).
        """
        return (self.angular_velocity * radius) ** 2 / (15 / (4 * np.pi)) ** 0.5

    def _known_love_number(self) -> RealNumber:
        if self.fluid_love_number is None:
            raise InputError("give fluid_love_number, or compute it with radial.resolve_rotation")
        return self.fluid_love_number
