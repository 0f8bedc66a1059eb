"""The flat-Earth loading benchmark of Weerdesteijn et al. (2023), G-cubed 24, e2022GC010813.

A disc of ice is centred on the corner x = y = 0 of a box, which is a quarter of the model. z is the radius
of M3-L70-V01, whose four solid layers fill the box. The curves are those that G-ADOPT gave for Scott et al.
(2025), "Automated forward and adjoint modelling of viscoelastic deformation of the solid Earth". Their
scripts (github.com/w3168/gmd_submission) assume:

- All four sides and the base are free-slip: no normal displacement, no shear stress. So there is no core.
- The top is free, under the weight of the ice. Gravity is 9.815 m/s2 throughout, with no self-gravitation.
- The surface and all three inner density jumps carry buoyancy. Without the inner ones the long case would
  sink 7 % further.
- The rock is a Maxwell body with a bulk modulus of 1e14 Pa, as good as incompressible. The lid is elastic.
- Steps are backward Euler, of length the case's `step`. Without the cylinder, the solution that is exact in
  time differs from the curves by up to 0.7 % of peak in the short case and 1.7 % in the long one.
- Cells are 5 km wide near the load, and ten to a layer. The disc's edge is a tanh of width 1 km.
- Viscosity is constant in a cell, from the values at its centre. So the cylinder, nominally 70 to 170 km
  deep, reaches 175 km, and its side is ragged by half a cell.

`LONG_CURVES` holds the paper's three curves for the long case. TABOO's Earth is a sphere.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxcitcom.loading import TimeGrid
from jaxcitcom.materials import YEAR, earth_model

PLANET = earth_model("M3-L70-V01").replace(gravity=9.815)
WIDTH = 1500e3
"""The width of the box along x and along y, in metres."""
INTERFACES = np.r_[PLANET.core_radius, PLANET.jumps, PLANET.radius]
"""The z of the box's base, of the boundaries between its layers and of its top, in metres."""

ICE_DENSITY = 931.0
ICE_RADIUS = 100e3
EDGE_WIDTH = 1e3
"""The width of the tanh that smooths the edge of the ice, in metres."""

CYLINDER_RADIUS = ICE_RADIUS
CYLINDER_Z = (PLANET.radius - 170e3, PLANET.radius - 70e3)
"""The z of the bottom and the top of the weak cylinder, in metres."""
CYLINDER_VISCOSITY = 1e19


def footprint(x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    """The share of the ice's full thickness at x and y in metres: 1 under the disc, and 0 beyond it."""
    return (1 - np.tanh((np.hypot(x, y) - ICE_RADIUS) / EDGE_WIDTH)) / 2


class WeerdesteijnCase(NamedTuple):
    """One case of the flat-Earth benchmark, with its published uplift, in SI units.

    Attributes:
        knots, thickness: the ice's history, which is linear between knots and constant after the last.
        weak: whether the weak cylinder is there.
        step: the time step of the published run.
        times, uplift: the published displacement at the centre of the load, where it is largest.
    """

    knots: np.ndarray
    thickness: np.ndarray
    weak: bool
    step: float
    times: np.ndarray
    uplift: np.ndarray

    @property
    def grid(self) -> TimeGrid:
        """The time steps of the published run, after one of no length at time 0."""
        return TimeGrid.covering(self.knots, self.times, self.step)

    def load(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        """The ice's mass per area `[knot, *points]` in kg/m2, at x and y in metres."""
        return np.multiply.outer(ICE_DENSITY * self.thickness, footprint(x, y))

    def viscosity(self, x: np.ndarray | float, y: np.ndarray | float, z: np.ndarray | float) -> np.ndarray:
        """Viscosity in Pa s at points in metres that broadcast together. It is infinite in the lid."""
        inside = (np.hypot(x, y) < CYLINDER_RADIUS) & (z > CYLINDER_Z[0]) & (z < CYLINDER_Z[1])
        return np.where(inside & self.weak, CYLINDER_VISCOSITY, PLANET.viscosity.at(np.asarray(z)))

    def errors(self, uplift: npt.ArrayLike) -> np.ndarray:
        """The errors of the central uplift at `times`, as shares of the published peak."""
        return (np.asarray(uplift) - self.uplift) / np.abs(self.uplift).max()


# The ice's knots and thickness, and the times of the published uplift.
_History = tuple[np.ndarray, np.ndarray, np.ndarray]
_SHORT = np.array([0, 100]) * YEAR, np.array([0.0, 100.0]), np.array([10, 50, 100, 120, 150, 200]) * YEAR
_LONG_TIMES = np.array([10, 30, 50, 70, 90, 94, 100, 104, 110]) * 1e3 * YEAR
_LONG = np.array([0, 90e3, 100e3]) * YEAR, np.array([0.0, 1000.0, 0.0]), _LONG_TIMES


def _case(history: _History, weak: bool, years: float, depression: list[float]) -> WeerdesteijnCase:
    """A case from its history, the step in years, and the central subsidence in metres."""
    knots, thickness, times = history
    return WeerdesteijnCase(knots, thickness, weak, years * YEAR, times, -np.array(depression))


CASES = {
    "short": _case(_SHORT, False, 10, [0.06157, 0.3175, 0.6588, 0.6779, 0.7064, 0.7534]),
    "short-weak": _case(_SHORT, True, 10, [0.07981, 0.4799, 1.0440, 1.1088, 1.1632, 1.2272]),
    "long": _case(_LONG, False, 1000, [4.001, 17.89, 33.17, 48.65, 64.18, 56.84, 31.95, 19.80, 10.17]),
    "long-weak": _case(_LONG, True, 500, [4.428, 18.63, 33.98, 49.47, 65.01, 55.84, 28.51, 16.90, 8.347]),
}

# Central uplift in metres at the times of the long case. ASPECT's is its output; the others are read off
# the paper's figure 4b. All three are from github.com/w3168/gmd_gia_scripts.
LONG_CURVES = {
    "ASPECT": -np.array([3.863, 17.77, 33.12, 48.75, 64.53, 58.30, 33.79, 20.72, 10.80]),
    "TABOO": -np.array([4.1, 17.9, 33.1, 48.6, 63.9, 57.7, 32.9, 19.8, 9.9]),
    "Abaqus": -np.array([3.7, 17.6, 32.9, 48.1, 63.6, 56.5, 31.7, 19.3, 9.9]),
}
