"""The convection cases of Zhong et al. (2008), and their steady states from Euen et al. (2023), GMD 16, 3221.

Lengths are in the shell's thickness, and times in that of diffusion across it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.convection.setup import conductive_temperature
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.viscosity import FrankKamenetskii
from jaxcitcom.mesh import Mesh, SphericalShell
from jaxcitcom.models.convection import ConvectionModel

INNER_RADIUS, OUTER_RADIUS = 0.55 / 0.45, 1 / 0.45

CASES = {f"A{n}": (7e3, c) for n, c in enumerate((1, 10, 20, 100, 1e3, 1e4, 1e5, 1e6, 1e7), 1)}
CASES |= {f"C{n}": (1e5, c) for n, c in enumerate((1, 10, 30, 100), 1)}
"""The Rayleigh number and the contrast of viscosity of each convection case, by its name."""


class Steady(NamedTuple):
    """The nondimensional diagnostics of a steady state that the papers tabulate."""

    rms_velocity: float
    mean_temperature: float
    top_nusselt: float
    bottom_nusselt: float


# Tables 5 to 10: ASPECT on its finest mesh, and then Zhong et al. (2008).
PUBLISHED = {
    "A1": (Steady(32.6431, 0.215583, 3.49651, 3.49621), Steady(32.66, 0.2171, 3.5126, 3.4919)),
    "A3": (Steady(25.7661, 0.241539, 3.15386, 3.15349), Steady(25.85, 0.2432, 3.1724, 3.1548)),
    "A7": (Steady(50.1224, 0.510244, 2.79869, 2.80171), Steady(50.21, 0.5039, 2.7382, 2.7431)),
    "C1": (Steady(154.500, 0.171163, 7.82315, 7.80388), Steady(154.8, 0.1728, 7.8495, 7.7701)),
    "C2": (Steady(121.379, 0.188050, 7.05674, 7.06200), Steady(122.1, 0.1908, 7.0968, 7.0505)),
    "C3": (Steady(108.261, 0.197918, 6.71399, 6.72022), Steady(109.4, 0.2011, 6.7572, 6.7182)),
}


def shell(elements: int, layers: int, grading: float = 0.0) -> Mesh:
    """The shell of cases A1 to C4, with `elements` along a cap's edge and `layers` in radius.

    The layers at both ends are thinner than the mean by the share `grading`.
    """
    x = np.linspace(0, 1, layers + 1)
    return SphericalShell(elements, INNER_RADIUS + x - grading * np.sin(2 * np.pi * x) / (2 * np.pi))


def convection_case(
    name: str, mesh: Mesh | None = None, stepping: Stepping | None = None, **options: Any
) -> ConvectionModel:
    """The `ConvectionModel` of case A1 to A9 or C1 to C4 of Zhong et al. (2008), with that class's options.

    The default mesh has the nodes of CitcomS's 12 x 32^3, and the default run ends in a steady state.
    """
    if name.upper() not in CASES:
        raise InputError(f"there is no case {name!r}: choose from {', '.join(CASES)}")
    (rayleigh, contrast), mesh = CASES[name.upper()], mesh or shell(16, 16)
    if not (mesh.is_global and np.allclose(mesh.radii[[0, -1]], [INNER_RADIUS, OUTER_RADIUS])):
        raise InputError("these cases are in a whole shell with radii from 11 / 9 to 20 / 9")
    if name.upper().startswith("A"):
        wave = HarmonicField.single(3, 2, 0.01)
        wave = HarmonicField(wave.cos, wave.cos)
    else:
        wave = HarmonicField.single(4, 0, 0.01) + HarmonicField.single(4, 4, 0.01 * 5 / 7)
    return ConvectionModel(
        mesh,
        Mantle.nondimensional(rayleigh),
        1.0,
        conductive_temperature(mesh, wave),
        stepping or Stepping(steady=1e-4),
        laws=[FrankKamenetskii(np.log(contrast))],
        **options,
    )
