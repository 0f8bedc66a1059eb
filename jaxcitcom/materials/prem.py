"""The Preliminary Reference Earth Model of Dziewonski & Anderson (1981), from its polynomials."""

import numpy as np
from numpy.polynomial import Polynomial

from jaxcitcom.errors import InputError
from jaxcitcom.materials.planet import GRAVITATIONAL_CONSTANT
from jaxcitcom.materials.profile import RadialProfile

EARTH_RADIUS = 6371e3
"""The Earth's mean radius, in metres."""
CMB_RADIUS = 3480e3
"""The radius of the Earth's core-mantle boundary, in metres."""

# Largest distance in metres between samples of PREM. Linear interpolation is then good to a few parts in a
# million.
_SPACING = 5e3

# The lower mantle's density in g/cm3, as coefficients of powers of r / 6371 km.
_LOWER_MANTLE = (7.9565, -6.4761, 5.5283, -3.0807)
# Top of each region (km), then density (g/cm3) and the isotropic vp and vs (km/s) in powers of r / 6371 km.
_REGIONS = (
    (1221.5, (13.0885, 0, -8.8381), (11.2622, 0, -6.3640), (3.6678, 0, -4.4475)),
    (3480.0, (12.5815, -1.2638, -3.6426, -5.5281), (11.0487, -4.0362, 4.8023, -13.5732), (0,)),
    (3630.0, _LOWER_MANTLE, (15.3891, -5.3181, 5.5242, -2.5514), (6.9254, 1.4672, -2.0834, 0.9783)),
    (5600.0, _LOWER_MANTLE, (24.9520, -40.4673, 51.4832, -26.6419), (11.1671, -13.7818, 17.4575, -9.2777)),
    (5701.0, _LOWER_MANTLE, (29.2766, -23.6027, 5.5242, -2.5514), (22.3459, -17.2473, -2.0834, 0.9783)),
    (5771.0, (5.3197, -1.4836), (19.0957, -9.8672), (9.9839, -4.9324)),
    (5971.0, (11.2494, -8.0298), (39.7027, -32.6166), (22.3512, -18.5856)),
    (6151.0, (7.1089, -3.8045), (20.3926, -12.2569), (8.9496, -4.4597)),
    (6346.6, (2.6910, 0.6924), (4.1875, 3.9382), (2.1519, 2.3481)),
    (6356.0, (2.9,), (6.8,), (3.9,)),
    (6368.0, (2.6,), (5.8,), (3.2,)),
    (6371.0, (1.02,), (1.45,), (0,)),
)
_NAMES = ("density", "vp", "vs", "shear_modulus", "bulk_modulus", "gravity")


def prem(name: str, ocean: bool = False) -> RadialProfile:
    """One quantity of isotropic PREM at 1 s, in SI units, against radius in metres.

    `name` is "density", "vp", "vs", "shear_modulus", "bulk_modulus" or "gravity" (positive, that of the
    density with G = 6.6743e-11). Without `ocean` the upper crust reaches the surface. The polynomials are
    sampled to a relative error under 1e-5, and `knots` lists only the boundaries of their regions.
    """
    if name not in _NAMES:
        raise InputError(f"PREM has no {name!r}: choose from {', '.join(_NAMES)}")
    regions = _REGIONS if ocean else (*_REGIONS[:-2], (6371.0, *_REGIONS[-2][1:]))
    radii: list[float] = []
    values: list[float] = []
    bottom = mass = 0.0
    for top, *coefficients in regions:
        radius = np.linspace(bottom, top * 1e3, int(np.ceil((top * 1e3 - bottom) / _SPACING)) + 1)
        x = radius / EARTH_RADIUS
        density, vp, vs = (1e3 * Polynomial(c) for c in coefficients)
        shell = (4 * np.pi * EARTH_RADIUS**3 * density * Polynomial([0, 0, 1])).integ(lbnd=x[0], k=mass)
        sampled = {
            "density": density(x),
            "vp": vp(x),
            "vs": vs(x),
            "shear_modulus": density(x) * vs(x) ** 2,
            "bulk_modulus": density(x) * (vp(x) ** 2 - 4 / 3 * vs(x) ** 2),
            # G is today's. The paper's table of gravity corresponds to 6.670e-11.
            "gravity": GRAVITATIONAL_CONSTANT * shell(x) / np.maximum(radius, 1.0) ** 2,
        }[name]
        # Where PREM is continuous its rounded coefficients leave a step of up to 5e-5. Spreading that
        # over a metre keeps it out of the jumps.
        if values and abs(sampled[0] - values[-1]) < 1e-3 * values[-1]:
            radius[0] += 1.0
        radii.extend(radius)
        values.extend(sampled)
        bottom, mass = radius[-1], shell(x[-1])
    return RadialProfile.linear(radii, values)._with_knots([region[0] * 1e3 for region in regions])
