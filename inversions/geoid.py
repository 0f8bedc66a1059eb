"""The observed geoid, the density of SMEAN and the radial problem, which the geoid studies share."""

from typing import Any

import numpy as np

import jaxcitcom as jc
from jaxcitcom import datasets, inverse, io
from jaxcitcom.radial import radial_flow

CORE, SURFACE = jc.CMB_RADIUS, jc.EARTH_RADIUS
RADII = np.array([CORE, *(SURFACE - 1e3 * np.array([2400, 1800, 1200, 660, 410, 220, 100, 0]))])

# EGM2008's own errors are far smaller. This one, in metres, is the model's, in the degrees that dominate.
ERROR = 10.0


def density(tomography: str = "smean") -> jc.LayeredHarmonics:
    # Under continents, fast mantle above 220 km is depleted and not dense.
    scaling = jc.RadialProfile.layers([CORE, SURFACE - 220e3], [0.25, 0.0])
    return io.read_tomography(datasets.fetch(tomography)) * scaling * jc.prem("density")


def observed(max_degree: int = 20) -> inverse.Coefficients:
    geoid = io.read_geoid(datasets.fetch("egm2008-chambat"))
    return inverse.Coefficients("geoid", geoid, ERROR, degrees=(2, max_degree))


def radial_problem(data: dict[str, Any], max_degree: int, tomography: str = "smean") -> inverse.Problem:
    def forward(fields: dict[str, Any], density: jc.LayeredHarmonics) -> Any:
        return radial_flow(fields["viscosity"], jc.Planet(), CORE, SURFACE, max_degree, density)

    return inverse.Problem(
        forward,
        density(tomography),
        {"viscosity": inverse.Layers(RADII, start=1e22, bounds=(1e19, 1e24))},
        data,
        # Only the damping fixes the mean of the logarithm: a free-slip geoid feels ratios of viscosity alone.
        {"viscosity": [inverse.Smoothing(0.005), inverse.Damping(0.05)]},
    )
