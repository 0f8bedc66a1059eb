"""Dynamic topography, geoid and gravity from boundary stress and interior mass.

The equations are those of Zhong et al. (2008), sections 2.3 and 2.4.2. The potential is positive
above excess mass, so the geoid is potential / g, and topography is positive outward at both boundaries.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials.planet import Planet


class Parts(eqx.Module):
    """A surface field split by the mass that causes it. The three parts sum to the total."""

    interior: HarmonicField
    surface: HarmonicField
    cmb: HarmonicField


class GravityResponse(eqx.Module):
    """What flow does to the shape and gravity of a planet. Degree 0 is zero throughout.

    Attributes:
        topography: outward deflection of the surface, a length.
        cmb_topography: outward deflection of the core-mantle boundary.
        geoid: outward deflection of the equipotential at the surface. Degree 1 is zero, in the parts
            too: the origin is the centre of mass.
        cmb_geoid: outward deflection of the equipotential at the core-mantle boundary.
        gravity_anomaly: free-air anomaly at the surface, (l - 1) g geoid / R, an acceleration.
        geoid_parts: the geoid of the density anomalies and of each deflected boundary.
        gravity_parts: the same split of the gravity anomaly.
    """

    topography: HarmonicField
    cmb_topography: HarmonicField
    geoid: HarmonicField
    cmb_geoid: HarmonicField
    gravity_anomaly: HarmonicField
    geoid_parts: Parts
    gravity_parts: Parts


def potential_weights(
    radius: Float[ArrayLike, " n"], inner_radius: ArrayLike, outer_radius: ArrayLike, max_degree: int
) -> Float[Array, "2 n l"]:
    """Weights `[(bottom, top), sheet, l]` that give the potential of mass sheets at the two boundaries.

    A sheet of mass per area sigma_lm at `radius` has potential G weight sigma_lm. A weight is a length.
    """
    r = jnp.asarray(radius)[..., None]
    l = np.arange(max_degree + 1)
    return 4 * np.pi * r / (2 * l + 1) * jnp.stack([(inner_radius / r) ** l, (r / outer_radius) ** (l + 1)])


def boundary_response(
    planet: Planet,
    inner_radius: ArrayLike,
    outer_radius: ArrayLike,
    top_stress: HarmonicField,
    bottom_stress: HarmonicField,
    interior_potential: HarmonicField,
    self_gravitation: bool,
) -> GravityResponse:
    """Deflect both boundaries until their weight balances the radial stress.

    With density jumps D, topography t and geoid N, the balance is D g (t - N) = -stress at the top and
    +stress at the bottom, where N depends on both deflections. An ocean and the core thus follow the
    geoid. Without self-gravitation N is left out of the balance.

    At degree 1 the balance cannot fix the position of the planet. There the surface geoid is set to
    zero, so topography is measured from the centre of mass and the top is deflected by -stress / (D g).

    Args:
        top_stress, bottom_stress: sigma_rr with the reduced pressure, tension positive, `[..., l, m]`.
        interior_potential: potential of the density anomalies, G included, `[2, ..., l, m]` with the
            bottom first. The axes `...` of the three fields broadcast against each other.
    """
    max_degree = top_stress.cos.shape[-2] - 1
    l = np.arange(max_degree + 1)[:, None]
    radii = jnp.asarray([inner_radius, outer_radius])
    g = planet.gravity_at(radii)
    jump = jnp.asarray([planet.cmb_density_jump, planet.surface_density_jump])
    # coupling[i, j] is the geoid at boundary i per unit deflection of boundary j.
    weights = potential_weights(radii, inner_radius, outer_radius, max_degree)[..., None]
    coupling = weights * (planet.gravitational_constant * jump / g[:, None])[..., None, None]
    (bb, bt), (tb, tt) = coupling[0], coupling[1] * (l > 1)
    determinant = jnp.where((l > 0) & self_gravitation, (1 - tt) * (1 - bb) - tb * bt, 1)

    def respond(top: NumPyOrJax, bottom: NumPyOrJax, potential: NumPyOrJax) -> tuple[NumPyOrJax, ...]:
        top, bottom, below, above = jnp.broadcast_arrays(
            -top / (jump[1] * g[1]) * (l > 0),
            bottom / (jump[0] * g[0]) * (l > 0),
            potential[0] / g[0] * (l > 0),
            potential[1] / g[1] * (l > 1),
        )
        upper, lower = top + above, bottom + below
        top = jnp.where(self_gravitation, ((1 - bb) * upper + tb * lower) / determinant, top)
        bottom = jnp.where(self_gravitation, (bt * upper + (1 - tt) * lower) / determinant, bottom)
        return top, bottom, below + bt * top + bb * bottom, above, tt * top, tb * bottom

    topography, cmb_topography, cmb_geoid, *parts = map(
        HarmonicField,
        respond(top_stress.cos, bottom_stress.cos, interior_potential.cos),
        respond(top_stress.sin, bottom_stress.sin, interior_potential.sin),
    )
    geoid_parts = Parts(*parts)
    geoid = jax.tree.map(lambda interior, surface, cmb: interior + surface + cmb, *parts)
    free_air = (l - 1) * (g[1] / outer_radius)
    gravity, gravity_parts = jax.tree.map(lambda height: free_air * height, (geoid, geoid_parts))
    return GravityResponse(topography, cmb_topography, geoid, cmb_geoid, gravity, geoid_parts, gravity_parts)
