"""K. Latychev's runs of Seakon for Swierczek-Jereczek et al. (2024), GMD 17, 5263: discs, and a glacial
cycle.

Seakon's inputs for the discs are not published. The Earth here is PREM, the ice has 917 kg/m3, and the
anomaly of viscosity reaches through the whole mantle. That is why 5 % is allowed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcitcom import datasets, io
from jaxcitcom.api import solve
from jaxcitcom.benchmarks.ice6g import seakon_planet
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.loading import Forcing, History, Rotation
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.materials import CMB_RADIUS, EARTH_RADIUS, YEAR, RadialProfile, earth_model
from jaxcitcom.mesh import Points, Refinement, SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.radial import radial_loading
from jaxcitcom.solvers import Krylov


class Disc(NamedTuple):
    """One Earth under the disc, and Seakon's answers in metres. Below, g is a Gaussian round the disc's
    centre.

    Attributes:
        lid: the elastic lid is `lid[0] + lid[1]` g km thick.
        viscosity: of the upper and the lower mantle, in Pa s, which is multiplied by 10 to the `anomaly` g.
        centre: the uplift under the centre at `TIMES`.
        bulge: the highest uplift at the last of them.
    """

    lid: tuple[float, float]
    viscosity: tuple[float, float]
    anomaly: float
    centre: tuple[float, float, float, float]
    bulge: float


DISCS = {
    "E0L0V1": Disc((0, 0), (1e21, 1e21), 0, (-118.02, -228.70, -257.12, -264.58), 9.25),
    "E0L1V1": Disc((150, -100), (1e21, 1e21), 0, (-117.74, -227.48, -254.12, -251.34), 15.66),
    "E0L2V1": Disc((150, 100), (1e21, 1e21), 0, (-116.50, -229.69, -264.32, -279.97), 15.48),
    "E0L3V2": Disc((150, 0), (1e21, 1e21), -1, (-200.45, -265.12, -266.94, -272.97), 16.44),
    "E0L4V4": Disc((100, 0), (5e20, 5e21), 0, (-87.29, -170.67, -214.33, -259.51), 17.95),
}
TIMES = np.array([1, 5, 10, 50]) * 1e3 * YEAR
DEPTHS = np.array([2891, 1900, 1150, 670, 400, 220, 150, 100, 60, 24.4, 15, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
DISC_RADIUS, DISC_LOAD, GAUSSIAN_WIDTH = 1000e3, 917.0 * 1000.0, 750e3
_EDGE = 40e3
"""The width in metres over which the disc's edge is smoothed, so that the Gauss points find its mass."""
# Each site's longitude and latitude, then ages in kyr with Seakon's sea levels in m, and its uplift in mm/yr.
_SITES = {
    "Barbados": (-59.5, 13.1, {26: -125.4, 14: -71.3}, None),
    "Richmond Gulf": (-76.5, 56.5, {8: 268.0}, 12.48),
    "Angermanland": (18.0, 63.0, {8: 152.1}, 7.53),
}
_FASTEST_IN_ANTARCTICA = 9.02
_GAUSS_ROWS = 256


def run() -> Iterator[Row]:
    yield from cycle_rows()
    for name in DISCS:
        yield from disc_rows(name)


def disc_rows(name: str, elements: int = 4, spacing: float = 130e3) -> Iterator[Row]:
    """Rows that compare the uplift under a disc on the north pole with Seakon's.

    The bulge's error is a share of the uplift at the centre.
    """
    disc, latitude = DISCS[name], np.linspace(90, 60, 301)
    model = build_disc(disc, elements, spacing)
    # Seakon's frame is the solid Earth's centre of mass, from which that of Earth and ice moves to the ice.
    gravity, constant = (
        float(model.planet.gravity_at(EARTH_RADIUS)),
        float(model.planet.gravitational_constant),
    )
    shift = np.pi * constant * EARTH_RADIUS * DISC_LOAD * np.sin(DISC_RADIUS / EARTH_RADIUS) ** 2 / gravity
    uplift = np.asarray(solve(model).at(0 * latitude, latitude).uplift) + shift * np.sin(np.radians(latitude))
    for when, computed, reference in zip(TIMES, uplift[:, 0], disc.centre, strict=True):
        quantity = f"{name}: uplift at the centre, {when / YEAR / 1e3:g} kyr (m)"
        yield Row(quantity, computed, reference, computed / reference - 1, 0.05)
    bulge = uplift[-1].max()
    yield Row(f"{name}: bulge (m)", bulge, disc.bulge, (disc.bulge - bulge) / disc.centre[-1], 0.05)


def build_disc(disc: Disc, elements: int, spacing: float) -> LoadingModel:
    """The model of one Earth under the disc, on a shell that is refined over the disc and its bulge."""

    def distance(points: Points) -> np.ndarray:
        return EARTH_RADIUS * np.radians(90 - points.latitude)

    def gaussian(points: Points) -> np.ndarray:
        return np.exp(-((distance(points) / GAUSSIAN_WIDTH) ** 2) / 2)

    viscosity = RadialProfile.layers([CMB_RADIUS, EARTH_RADIUS - 670e3], disc.viscosity[::-1])
    model = LoadingModel(
        SphericalShell(elements, EARTH_RADIUS - DEPTHS, refine=[Refinement(0, 90, 1500e3, spacing)]),
        earth_model("PREM-VM5a").replace(viscosity=viscosity),
        Forcing(History.step(lambda p: DISC_LOAD * (1 - np.tanh((distance(p) - DISC_RADIUS) / _EDGE)) / 2)),
        TIMES,
        first_step=100 * YEAR,
        max_step=2500 * YEAR,
        lithosphere=lambda points: 1e3 * (disc.lid[0] + disc.lid[1] * gaussian(points)),
        solver=Krylov(1e-3, restart=30),
    )
    return model.scale_viscosity(lambda points: 10 ** (disc.anomaly * gaussian(points)))


def cycle_rows(max_degree: int = 256) -> Iterator[Row]:
    """Rows that compare ICE-6G's whole cycle on Seakon's radial Earth, in the twin, at Seakon's nearest
    nodes."""
    ice = io.read_ice(datasets.fetch("ice6g-122ka"))
    forcing = Forcing(ice=ice, ocean=MovingShorelines(io.read_bed(datasets.fetch("ice6g-c"), ice)))
    ages = 26, 14, 8, 0
    result = radial_loading(seakon_planet(), forcing, -1e3 * YEAR * np.array(ages), Rotation(), max_degree)
    assert result.sea is not None
    rows, width = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(_GAUSS_ROWS)[0])), 180 / _GAUSS_ROWS
    for name, (longitude, latitude, levels, rate) in _SITES.items():
        node = width * round(longitude / width), rows[np.abs(rows - latitude).argmin()]
        for age, reference in levels.items():
            level = float(result.sea.at(*node)[ages.index(age)])
            yield Row(f"sea level, {name}, {age} ka (m)", level, reference, level / reference - 1, 0.03)
        if rate is not None:
            yield reported(f"uplift now, {name} (mm/yr)", 1e3 * YEAR * result.uplift_rate[-1].at(*node), rate)
    south = result.uplift_rate[-1].to_grid(np.arange(0, 360, width), rows[rows < -60])
    yield reported("fastest uplift south of 60 S (mm/yr)", 1e3 * YEAR * south.max(), _FASTEST_IN_ANTARCTICA)
