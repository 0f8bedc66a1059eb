"""The constants that turn boundary stress into topography and mass into geoid."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcitcom.materials.profile import RadialProfile, require_positive

GRAVITATIONAL_CONSTANT = 6.6743e-11
"""Newton's constant G, in m3/(kg s2)."""


class Planet(eqx.Module):
    """Gravity and boundary density contrasts, in SI or any consistent units. The defaults are Earth's.

    Attributes:
        gravity: downward acceleration, a number or a `RadialProfile`.
        surface_density_jump: mantle density less that of what covers it. The default is for sea
            water; 3330 gives air-loaded topography.
        cmb_density_jump: core density less mantle density. The default is PREM's.
        gravitational_constant: G.
    """

    gravity: ArrayLike | RadialProfile = 9.81
    surface_density_jump: ArrayLike = 2300.0
    cmb_density_jump: ArrayLike = 4337.0
    gravitational_constant: ArrayLike = GRAVITATIONAL_CONSTANT

    def __check_init__(self) -> None:
        for name in ("gravity", "surface_density_jump", "cmb_density_jump", "gravitational_constant"):
            value = getattr(self, name)
            if not hasattr(value, "knots") and not isinstance(value, jax.core.Tracer):
                require_positive(value, f"the planet's {name}")

    def gravity_at(self, radius: ArrayLike) -> Array:
        """The downward acceleration of gravity at `radius`, with the shape of `radius`."""
        if hasattr(self.gravity, "knots"):
            return self.gravity.at(radius)  # type: ignore[union-attr, operator]
        return jnp.full(jnp.shape(radius), self.gravity, dtype=float)
