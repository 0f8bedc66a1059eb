"""Burgers and power-law rheology in the box of Weerdesteijn et al. (2023), against G-ADOPT.

The curves are those of Scott et al. (2025), "Automated forward and adjoint modelling of viscoelastic
deformation of the solid Earth", from github.com/w3168/gmd_submission. The bulk modulus is 1.94 times the
shear modulus. "Burgers q" is two Maxwell bodies in parallel, (mu/2, eta/2) and (mu/2, q eta/2). The power law
divides the viscosity from 70 to 670 km by 1 + tau:tau / (0.2 MPa)^2.
"""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks import weerdesteijn
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.weerdesteijn2023 import CASES, PLANET
from jaxcitcom.materials import YEAR, RadialProfile, Rheology
from jaxcitcom.materials.creep import PowerLawCreep

SUBSIDENCE = {
    ("short", "Burgers 0.1"): [0.1024, 0.5553, 1.198, 1.264, 1.349, 1.466],
    ("long", "Burgers 0.1"): [6.154, 24.39, 43.34, 62.33, 81.35, 67.71, 29.33, 14.49, 5.424],
    ("short", "Burgers 0.5"): [0.09882, 0.5091, 1.055, 1.084, 1.127, 1.197],
    ("long", "Burgers 0.5"): [5.418, 23.01, 41.85, 60.82, 79.82, 68.89, 35.14, 20.16, 9.230],
    ("short", "power law"): [0.09832, 0.5053, 1.072, 1.118, 1.181, 1.278],
    ("long", "power law"): [5.032, 22.45, 41.28, 60.27, 79.28, 66.15, 23.39, 12.35, 6.235],
}
"""The largest subsidence of the surface in metres, at the times of each of Weerdesteijn's histories."""


def run() -> Iterator[Row]:
    for history, rheology in SUBSIDENCE:
        yield from rows(history, rheology)


def rows(history: str, rheology: str) -> Iterator[Row]:
    """The rows of one curve, whose errors are shares of its peak."""
    case, published = CASES[history], np.array(SUBSIDENCE[history, rheology])
    planet, creep = PLANET.replace(bulk_modulus=PLANET.shear_modulus * 1.94), None
    if rheology == "power law":
        exponent = RadialProfile.layers(PLANET.radius - np.array([2891e3, 670e3, 70e3]), [1.0, 3.0, 1.0])
        creep = PowerLawCreep(exponent, 0.2e6 / 2**0.5)
    else:
        planet = planet.replace(rheology=Rheology([0.5, 0.5], [1.0, 1 / float(rheology.split()[1])]))
    result = solve(weerdesteijn.model(case, planet, creep))
    computed = -np.asarray(result.surface_displacement)[..., 2].min(axis=0)
    for time, value, reference in zip(case.times, computed, published, strict=True):
        name = f"{history}, {rheology}: subsidence (m) at {time / YEAR:.0f} yr"
        yield Row(name, value, reference, (value - reference) / published.max(), 0.02)
