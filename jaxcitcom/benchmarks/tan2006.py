"""The set-ups and results of appendices A and B of Tan et al. (2006), G3 7, Q06001.

The paper gives no Rayleigh number, no size for the hot anomaly, no time step and, in appendix A, no domain.
Here the anomaly is a ball in which T falls from 1 as a squared cosine, and which ends just below the
embedded domain. Appendix A has a sector one radian square, and in it the middle half of each side.
The Rayleigh numbers give about the paper's rms velocities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh, Points, SphericalSector, SphericalShell
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.models.coupled import CoupledModel
from jaxcitcom.solvers import Krylov


class Published(NamedTuple):
    """The mesh sizes and results of one case of Tan et al. (2006).

    Attributes:
        containing, embedded: the number of linear elements along an edge of each mesh.
        velocity, temperature: the discrepancy between the two models in per cent, or NaN if none is
            published.
    """

    containing: int
    embedded: int
    velocity: float = np.nan
    temperature: float = np.nan


CASES = {
    "a1": Published(32, 16, 0.4279, 0.3799),
    "a2": Published(32, 32, 0.5686, 1.1229),
    "a3": Published(32, 48, 0.6087, 1.1225),
    "a4": Published(32, 64, 1.0698, 1.5130),
    "a5": Published(64, 32, 0.2417, 0.5029),
    "b1": Published(32, 16, 1.0781),
    "b2": Published(32, 32, 1.2165, 7.1248),
    "b3": Published(32, 48, 1.7622, 8.2802),
    "b4": Published(32, 64, 1.7662, 11.045),
    "b5": Published(64, 32, 0.5075, 13.252),
}
CASES |= {f"{name} at half": Published(16, CASES[name].embedded // 2) for name in ("a2", "b1", "b2")}
RMS_VELOCITY, RMS_TEMPERATURE = {"a": 87.48, "b": 28.36}, {"a": 0.0500, "b": 0.0412}
"""The paper's rms velocity at the start and rms temperature at the end, for each appendix.

Both are over the overlap, with 32 containing elements.
"""
_STEPS = {"a": 100, "b": 70}
_RAYLEIGH = {"a": 1e6, "b": 3e5}
_STEP = {"a": 1e-5, "b": 4e-5}


def hot_ball(longitude: float, latitude: float, radius: float, size: float) -> Callable[[Points], np.ndarray]:
    """A temperature that falls as a squared cosine from 1 at a ball's centre to 0 at the distance `size`.

    The centre is at a longitude and latitude in degrees, and at `radius`.
    """
    x, y, z = radius * unit_vector(longitude, latitude)

    def temperature(points: Points) -> np.ndarray:
        distance = np.sqrt((points.x - x) ** 2 + (points.y - y) ** 2 + (points.z - z) ** 2)
        return np.cos(np.pi / 2 * np.minimum(distance / size, 1)) ** 2

    return temperature


def coupled_case(name: str) -> CoupledModel:
    """The model of one of `CASES`, coupled one way, on the paper's nodes with elements of order 2.

    Within an appendix, each containing mesh runs to the same time.
    """
    kind, (outer, inner, *_) = name[0], CASES[name]

    def even(low: float, high: float, linear_elements: int) -> np.ndarray:
        return np.linspace(low, high, linear_elements // 2 + 1)

    if kind == "a":
        half = np.degrees(0.5)
        whole, middle = even(-half, half, outer), even(-half / 2, half / 2, inner)
        containing: Mesh = SphericalSector(whole, whole, even(0.55, 1, outer))
        embedded = SphericalSector(middle, middle, even(0.775, 1, inner))
        ball = hot_ball(0, 0, 0.6625, 0.1125)
    else:
        containing = SphericalShell(outer // 2, even(0.5, 1, outer))
        embedded = SphericalSector(even(45, 90, 2 * inner), even(0, 22.5, inner), even(0.75, 1, inner))
        ball = hot_ball(67.5, 11.25, 0.625, 0.125)
    step, steps = _STEP[kind] * 32 / outer, _STEPS[kind] * outer // 32

    def model(mesh: Mesh, step: float) -> ConvectionModel:
        mantle, stepping = Mantle.nondimensional(_RAYLEIGH[kind]), Stepping(steps, step=step)
        return ConvectionModel(mesh, mantle, 1.0, ball, stepping, max_degree=2, solver=Krylov(1e-5))

    return CoupledModel(model(containing, step), model(embedded, step * outer / (2 * inner)))
