"""Loads and tides of one harmonic on the models and meshes of the CitcomSVE-3.0 manual (section 6).

Each is applied at time 0 and held. The references are semi-analytic: the radial equations solved in the
Laplace domain and inverted on Talbot's contour, by a program apart from this one. The exception is
"manual_6.2.1", which is the manual's table of CitcomSVE's own output on a 12 x 64^3 mesh.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading import Forcing, History, LoadingResponse, LoveNumbers, Rotation, TimeGrid
from jaxcitcom.loading.measure import measure_love_numbers
from jaxcitcom.materials import RadialProfile, ViscoelasticPlanet, prem
from jaxcitcom.mesh import SphericalShell, radial_grid
from jaxcitcom.models.loading import LoadingModel

MAXWELL_TIME = 1e21 / 1.4305e11
"""CitcomSVE's unit of time in these cases, 221.5 years, in seconds."""

_GRAVITATIONAL_CONSTANT = 6.6742e-11
_CORE_RADIUS = 3485.5e3
# CitcomSVE's visc_max, which stands in for the lid's 1e30.
_LID_VISCOSITY = 1e26


def _subdivided(radii: Sequence[float], counts: Sequence[int]) -> np.ndarray:
    """Node radii that cut the interval between each two `radii` into its `counts` of equal parts."""
    parts = [np.linspace(*ends, count + 1)[1:] for ends, count in zip(pairwise(radii), counts, strict=True)]
    return np.concatenate([radii[:1], *parts])


def _prem_vm5a() -> ViscoelasticPlanet:
    """PREM with mantle in place of its crust, and linear between the rows of a model file."""
    lower = _subdivided([_CORE_RADIUS, 3630e3, 5201e3, 5600e3, 5701e3], [3, 28, 8, 2])
    radii = np.r_[lower, np.array([5701, 5771, 5961, 5971, 5971, 6151, 6151, 6271, 6311, 6346.6]) * 1e3]
    # The first of a repeated radius, and the last radius, are sampled from just below.
    below = radii - 1e-3 * (np.diff(radii, append=radii[-1]) == 0)

    def profile(name: str) -> RadialProfile:
        full = prem(name)
        return RadialProfile.linear(radii, np.interp(below, full.radii, full.values))

    viscosity = RadialProfile.layers(
        [_CORE_RADIUS, 5201e3, 5701e3, 6271e3, 6311e3], [3.095e21, 1.5048e21, 4.853e20, 1e22, _LID_VISCOSITY]
    )
    density, shear, bulk = map(profile, ("density", "shear_modulus", "bulk_modulus"))
    return ViscoelasticPlanet(
        6371e3,
        _CORE_RADIUS,
        10895.623,
        density,
        shear,
        viscosity,
        bulk,
        gravitational_constant=_GRAVITATIONAL_CONSTANT,
    )


PREM_VM5A = _prem_vm5a()
"""The CitcomSVE manual's Earth model `model.PREM.vm5a.wrtCrust`, rebuilt from PREM's polynomials."""

UNIFORM = ViscoelasticPlanet(
    radius=6370e3,
    core_radius=_CORE_RADIUS,
    core_density=10005.4,
    density=4604.4,
    shear_modulus=1.4305e11,
    viscosity=RadialProfile.layers([_CORE_RADIUS, 6270e3], [1e21, _LID_VISCOSITY]),
    gravity=9.8,
    gravitational_constant=_GRAVITATIONAL_CONSTANT,
)
"""The CitcomSVE manual's incompressible Earth `model.incomp1`.

It gives no core density, so one is assumed.
"""

# CitcomSVE's `rr`, and the number of elements between each two in a mesh of 16.
_UNIFORM_MESH = (_CORE_RADIUS, 5700e3, 6270e3, 6370e3), (11, 4, 1)
_PREM_MESH = (_CORE_RADIUS, 5201e3, 5701e3, 5961e3, 6271e3, 6311e3, 6371e3), (6, 3, 2, 3, 1, 1)


class LoveNumberCase(NamedTuple):
    """A load or tide of one harmonic on a planet, with the reference values of its Love numbers.

    `case._replace(steps=...)` lengthens the run, and brings in the later rows of `table`.

    Attributes:
        layers: the radii in metres of CitcomSVE's `rr`, and the elements between each two in a mesh of 16.
        table: the reference, as rows of time in `MAXWELL_TIME`, h, k and l.
        step: the length of a step, in `MAXWELL_TIME`.
        elements: trilinear elements along each edge of a cap of CitcomSVE's mesh, and in radius.
        tolerance: what `errors` should stay below on the nodes of a 12 x 32^3 mesh.
    """

    planet: ViscoelasticPlanet
    layers: tuple[tuple[float, ...], tuple[int, ...]]
    degree: int
    order: int
    table: tuple[tuple[float, float, float, float], ...]
    step: float
    steps: int
    tidal: bool = False
    rotation: Rotation | None = None
    elements: int = 16
    tolerance: float = 1.5e-3

    def radial_nodes(self, elements: int | None = None) -> np.ndarray:
        """The node radii in metres of CitcomSVE's mesh, or of one with another multiple of 16 elements."""
        elements = self.elements if elements is None else elements
        if elements < 16 or elements % 16:
            raise InputError(f"the mesh has a multiple of 16 radial elements, not {elements}")
        radii, counts = self.layers
        return _subdivided(radii, [count * elements // 16 for count in counts])

    def radial_edges(self, elements: int = 32) -> np.ndarray:
        """The radii in metres that bound quadratic elements with as many nodes as `elements` linear ones.

        `elements` is a multiple of 32. CitcomSVE's nodes miss PREM's jumps at 220 and 400 km, so the nearest
        boundary moves onto each.
        """
        edges = self.radial_nodes(elements // 2)
        for jump in self.planet.jumps:
            edges[np.abs(edges - jump).argmin()] = jump
        return edges

    @property
    def forcing(self) -> Forcing:
        """A load or tide whose direct potential at the surface is the harmonic times 1 m2/s2."""
        unit = HarmonicField.single(self.degree, self.order)
        if self.tidal:
            return Forcing(tide=History.step(unit))
        mass = (2 * self.degree + 1) / (4 * np.pi * _GRAVITATIONAL_CONSTANT * self.planet.radius)
        return Forcing(load=History.step(unit * mass))

    @property
    def grid(self) -> TimeGrid:
        """The time steps of the run: the elastic step, and the `steps` after it."""
        return TimeGrid(np.arange(self.steps + 1) * self.step * MAXWELL_TIME)

    @property
    def times(self) -> np.ndarray:
        """The times of the reference that the run reaches, in seconds. Each ends a step."""
        return self._reached()[0] * MAXWELL_TIME

    @property
    def reference(self) -> LoveNumbers:
        """The reference values of h, k and l at `times`."""
        return LoveNumbers(*self._reached()[1:])

    def _reached(self) -> np.ndarray:
        """The rows of `table` that the run reaches, transposed to `[4, time]`."""
        return np.array([row for row in self.table if row[0] < (self.steps + 0.5) * self.step]).T

    def love_numbers(self, response: LoadingResponse) -> LoveNumbers:
        """The Love numbers h, k and l measured from a solver's response to `forcing` at `times`."""
        return LoveNumbers(*measure_love_numbers(self, response, self.degree, self.order)[:3])

    def model(self, elements: int = 32) -> LoadingModel:
        """The case's 3-D model, with its steps, on as many nodes as CitcomSVE's mesh of 12 x `elements`^3."""
        planet, step = self.planet, self.step * MAXWELL_TIME
        radii = radial_grid(planet.core_radius, planet.radius, elements // 2, planet.jumps)
        mesh = SphericalShell(elements // 2, radii if elements % 32 else self.radial_edges(elements))
        return LoadingModel(mesh, planet, self.forcing, self.times, max_step=step, rotation=self.rotation)

    def errors(self, love_numbers: LoveNumbers) -> np.ndarray:
        """The relative errors `[3, time]` of h, k and l at `times`; l's against its largest value."""
        h, k, l = reference = np.array(self.reference)
        return (np.array(love_numbers) - reference) / np.array([h, k, np.full_like(l, np.abs(l).max())])


_UNIFORM_LOAD = (
    (0, -0.582487, -0.319722, -0.144762),
    (0.4, -0.710456, -0.388537, -0.18271),
    (1.2, -0.915388, -0.497669, -0.247805),
    (2, -1.068972, -0.578215, -0.301417),
    (4, -1.314382, -0.703079, -0.400776),
    (10, -1.604353, -0.837863, -0.550125),
    (40, -1.865656, -0.943855, -0.593256),
)
_UNIFORM_TIDE = (
    (0, 0.721204, 0.401482, 0.155526),
    (0.4, 0.874012, 0.485475, 0.193703),
    (0.8, 1.003881, 0.556562, 0.22755),
    (1.2, 1.114502, 0.616833, 0.257683),
    (4, 1.554927, 0.851848, 0.399535),
    (10, 1.818404, 0.980541, 0.528148),
    (40, 1.999151, 1.055296, 0.587247),
)
_PREM_1_0 = (
    (0, -1.254791, -1.0, -0.886231),
    (0.2, -1.258988, -1.0, -0.897191),
    (1, -1.272787, -1.0, -0.937609),
    (2, -1.285716, -1.0, -0.98294),
    (4, -1.304874, -1.0, -1.063819),
    (10, -1.346238, -1.0, -1.263466),
    (40, -1.453879, -1.0, -1.759063),
)
_PREM_2_1 = (
    (0, -0.306842, 1.094018, 0.111984),
    (0.2, -0.292869, 1.114724, 0.111523),
    (1, -0.240693, 1.188269, 0.109037),
    (2, -0.18162, 1.266303, 0.105802),
    (4, -0.078877, 1.394894, 0.100984),
    (10, 0.139737, 1.657856, 0.098491),
    (40, 0.4886, 2.062824, 0.14868),
)
_PREM_8_4 = (
    (0, -1.238803, -0.077159, 0.030311),
    (0.2, -1.356016, -0.089851, 0.023724),
    (1, -1.789371, -0.137941, -0.001395),
    (2, -2.271549, -0.192872, -0.029199),
    (4, -3.100309, -0.288864, -0.072489),
    (10, -4.900286, -0.499255, -0.134245),
    (40, -8.128085, -0.87814, -0.120309),
)
# The manual's times 0 to 4 fit only a unit of 443 years, twice the one that it states. It prints the modulus
# of l, whose signs here are those of the semi-analytic solution.
_MANUAL = (
    (0, -1.234779, -0.07711194, 0.03026602),
    (2, -2.262729, -0.1919690, -0.02930632),
    (4, -3.086887, -0.2871667, -0.07258717),
    (6, -3.778451, -0.3676183, -0.1022129),
    (8, -4.367761, -0.4363441, -0.1218212),
)

CASES = {
    "inc_load_l2m0_16": LoveNumberCase(UNIFORM, _UNIFORM_MESH, 2, 0, _UNIFORM_LOAD, 0.4, 10),
    "inc_tide_l2m0_16": LoveNumberCase(UNIFORM, _UNIFORM_MESH, 2, 0, _UNIFORM_TIDE, 0.4, 3, tidal=True),
    "prem_load_l1m0_16": LoveNumberCase(PREM_VM5A, _PREM_MESH, 1, 0, _PREM_1_0, 0.2, 5),
    "prem_load_l2m1_pw_16": LoveNumberCase(
        PREM_VM5A, _PREM_MESH, 2, 1, _PREM_2_1, 0.2, 5, rotation=Rotation(0.952109106687, 2 * np.pi / 86400)
    ),
    "prem_load_l8m4_16": LoveNumberCase(PREM_VM5A, _PREM_MESH, 8, 4, _PREM_8_4, 0.2, 5),
    "prem_load_l8m4_32": LoveNumberCase(PREM_VM5A, _PREM_MESH, 8, 4, _PREM_8_4, 0.2, 5, elements=32),
    "manual_6.2.1": LoveNumberCase(
        PREM_VM5A, _PREM_MESH, 8, 4, _MANUAL, 0.4, 20, elements=64, tolerance=0.01
    ),
}
"""The Love number cases, by name."""
