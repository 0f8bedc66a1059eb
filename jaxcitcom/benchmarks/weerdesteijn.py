"""The 3-D solver in the box of Weerdesteijn et al. (2023), on a mesh that is graded toward the load."""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.weerdesteijn2023 import CASES, CYLINDER_Z, PLANET, WeerdesteijnCase
from jaxcitcom.loading import Forcing, History
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.materials import YEAR, ViscoelasticPlanet
from jaxcitcom.materials.creep import PowerLawCreep
from jaxcitcom.mesh import Box
from jaxcitcom.models.loading import LoadingModel

EDGES = np.r_[np.arange(0, 120, 10), 132, 150, 176, 212, 265, 340, 450, 610, 830, 1130, 1500] * 1e3
"""The mesh's element boundaries along x and along y, in metres from the centre of the load."""
DEPTHS = np.array([2891, 1900, 1150, 670, 420, 300, 220, 140, 110, 86, 70, 35, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""


def model(
    case: WeerdesteijnCase, planet: ViscoelasticPlanet = PLANET, creep: PowerLawCreep | None = None
) -> LoadingModel:
    """The loading model of a case, in a box whose elements grow away from the load."""
    mesh = Box(EDGES, EDGES, np.union1d(PLANET.radius - DEPTHS, CYLINDER_Z))
    maps = [lambda p, knot=knot: case.load(p.x, p.y)[knot] for knot in range(len(case.knots))]
    return LoadingModel(
        mesh,
        planet,
        Forcing(History(case.knots, maps)),
        case.times,
        max_step=case.times[-1] / 40,
        viscosity=lambda p: case.viscosity(p.x, p.y, p.z),
        creep=creep,
    )


def run() -> Iterator[Row]:
    for name, case in CASES.items():
        loading = model(case)
        uplift = np.asarray(surface_motion(loading.mesh, solve(loading), 0.0, 0.0)[0][:, 2])
        for time, *row in zip(case.times, uplift, case.uplift, case.errors(uplift), strict=True):
            yield Row(f"{name}: central uplift (m) at {time / YEAR:.0f} yr", row[0], row[1], row[2], 0.03)
