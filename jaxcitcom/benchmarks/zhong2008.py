"""The Stokes response benchmark of Zhong, McNamara, Tan, Moresi & Gurnis (2008), G-cubed 9, Q10017.

A buoyant sheet of one harmonic lies in a free-slip shell, with or without a stiff lid. Everything is
nondimensional: outer radius, gravity, interior viscosity and the sheet's amplitude are 1.
"""

import typing
from typing import NamedTuple

import numpy as np

from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.planet import Planet

INNER_RADIUS = 0.55
OUTER_RADIUS = 1.0
LID_RADIUS = 0.971875
LID_VISCOSITY = 1e4

# Density jumps of 3300 and 5400 kg/m3, R = 6370 km, g = 9.8 m/s2 and G = 6.67e-11, in units of the first.
PLANET = Planet(
    gravity=1.0,
    surface_density_jump=1.0,
    cmb_density_jump=5400 / 3300,
    gravitational_constant=6.67e-11 * 3300 * 6370e3 / 9.8,
)

QUANTITIES = (
    "topography",
    "cmb_topography",
    "geoid",
    "cmb_geoid",
    "surface_velocity",
    "cmb_velocity",
    "surface_divergence",
    "cmb_divergence",
)
"""The names of the responses that the paper tabulates, in the order of its columns."""


class SheetCase(NamedTuple):
    """One case of the Stokes benchmark: a buoyant sheet of one degree, with or without a stiff `lid`.

    `depth` is the sheet's, as a fraction of the shell's thickness.
    """

    lid: bool
    degree: int
    depth: float
    self_gravitation: bool = True

    @property
    def radius(self) -> float:
        """The radius of the sheet."""
        return OUTER_RADIUS - self.depth * (OUTER_RADIUS - INNER_RADIUS)

    @property
    def viscosity(self) -> RadialProfile:
        if self.lid:
            return RadialProfile.layers([INNER_RADIUS, LID_RADIUS], [1.0, LID_VISCOSITY])
        return RadialProfile.layers([INNER_RADIUS], [1.0])

    def sheet(self, order: int = 0) -> tuple[float, HarmonicField]:
        """The sheet's radius, and its mass per area: minus the harmonic of `degree` and `order`."""
        return self.radius, HarmonicField.single(self.degree, order, -1.0)


# The propagator-matrix columns of the paper's Tables 2 and 3, as transcribed in the tests of underworld3.
# Each row is lid, degree, depth, then QUANTITIES.
_PUBLISHED = (
    (False, 2, 0.25, 0.7716, 0.5646, 0.04058, 0.04062, -0.009949, 0.007709, 0.05969, -0.0841),
    (False, 2, 0.5, 0.4998, 0.9313, 0.04486, 0.05461, -0.01006, 0.01186, 0.06038, -0.1294),
    (False, 2, 0.75, 0.2323, 1.09, 0.02788, 0.04267, -0.005486, 0.01046, 0.03291, -0.1141),
    (False, 5, 0.25, 0.7562, 0.3894, 0.02986, 0.01556, -0.004546, 0.002134, 0.1364, -0.1164),
    (False, 5, 0.5, 0.4238, 0.7235, 0.02427, 0.02543, -0.003593, 0.003733, 0.1078, -0.2036),
    (False, 5, 0.75, 0.1664, 1.008, 0.01143, 0.02741, -0.0016, 0.004201, 0.04801, -0.2292),
    (False, 8, 0.25, 0.6458, 0.1629, 0.02018, 0.004454, -0.002128, 4.480e-4, 0.1532, -0.05865),
    (False, 8, 0.5, 0.2679, 0.3794, 0.01122, 0.009474, -0.00117, 9.890e-4, 0.08427, -0.1295),
    (False, 8, 0.75, 0.07634, 0.7471, 0.003644, 0.01542, -3.707e-4, 0.001637, 0.02669, -0.2143),
    (False, 15, 0.25, 0.3905, 0.01094, 0.008355, 1.739e-4, -5.074e-4, 1.044e-5, 0.1218, -0.004557),
    (False, 15, 0.5, 0.06905, 0.05554, 0.001804, 8.399e-4, -1.091e-4, 5.095e-5, 0.02618, -0.02223),
    (False, 15, 0.75, 0.007289, 0.3006, 2.061e-4, 0.004023, -1.238e-5, 2.453e-4, 0.002973, -0.1071),
    (True, 2, 0.25, 0.8798, 0.07981, 0.05333, -0.006165, -1.231e-5, 0.001543, 7.384e-5, -0.01683),
    (True, 2, 0.5, 0.6104, 0.4354, 0.05789, 0.006754, -1.258e-5, 0.005556, 7.549e-5, -0.06061),
    (True, 2, 0.75, 0.2927, 0.8192, 0.035, 0.0165, -6.879e-6, 0.007009, 4.127e-5, -0.07646),
    (True, 5, 0.25, 0.7976, 0.1254, 0.03326, 0.002543, -1.964e-6, 7.093e-4, 5.893e-5, -0.03869),
    (True, 5, 0.5, 0.4567, 0.511, 0.02696, 0.01496, -1.577e-6, 0.002587, 4.730e-5, -0.1411),
    (True, 5, 0.75, 0.1811, 0.9128, 0.01263, 0.02272, -7.054e-7, 0.003688, 2.116e-5, -0.2012),
    (True, 8, 0.25, 0.6913, 0.07955, 0.02284, 0.001778, -6.509e-7, 2.191e-4, 4.687e-5, -0.02869),
    (True, 8, 0.5, 0.2928, 0.3323, 0.01268, 0.007963, -3.654e-7, 8.598e-4, 2.631e-5, -0.1126),
    (True, 8, 0.75, 0.08421, 0.7321, 0.004105, 0.01493, -1.164e-7, 0.001596, 8.384e-6, -0.2089),
    (True, 15, 0.25, 0.4501, 0.008396, 0.01028, 1.290e-4, -1.103e-7, 7.999e-6, 2.647e-5, -0.00349),
    (True, 15, 0.5, 0.08166, 0.05497, 0.002211, 8.298e-4, -2.436e-8, 5.040e-5, 5.846e-6, -0.02199),
    (True, 15, 0.75, 0.008713, 0.3006, 2.520e-4, 0.004022, -2.789e-9, 2.453e-4, 6.693e-7, -0.107),
)

# Without self-gravitation: the first four QUANTITIES, from a propagator-matrix calculation, not the paper.
_WITHOUT_SELF_GRAVITATION = (
    (False, 2, 0.5, 0.419190, 0.770583, 0.0257906, 0.0320606),
    (True, 2, 0.5, 0.506289, 0.415504, 0.0367120, -0.0017285),
)

REFERENCE: dict[SheetCase, dict[str, float]] = {
    SheetCase(lid, degree, depth, self_gravitation): dict(zip(QUANTITIES, values, strict=False))
    for table, self_gravitation in ((_PUBLISHED, True), (_WITHOUT_SELF_GRAVITATION, False))
    for lid, degree, depth, *values in table
}
"""The reference values of `QUANTITIES` for each case, by name."""


def normalised_response(response: FlowResponse, degree: int, order: int = 0) -> dict[str, float]:
    """The paper's QUANTITIES from the result for `PLANET` and a sheet of mass -p_lm cos(m phi).

    Topography is in units of sheet mass / density jump, and geoid in 4 pi G R sheet mass / g. Velocity
    is U in u_theta = U dY/dtheta.
    """
    geoid_unit = 4 * np.pi * typing.cast(float, PLANET.gravitational_constant)
    wavenumber = np.sqrt(degree * (degree + 1))
    fields = (
        response.topography * PLANET.surface_density_jump,
        response.cmb_topography * PLANET.cmb_density_jump,
        response.geoid / geoid_unit,
        response.cmb_geoid / geoid_unit,
        response.surface_flow.poloidal / wavenumber,
        response.cmb_flow.poloidal / wavenumber,
        response.surface_flow.divergence(OUTER_RADIUS),
        response.cmb_flow.divergence(INNER_RADIUS),
    )
    return {name: float(field.cos[degree, order]) for name, field in zip(QUANTITIES, fields, strict=True)}
