"""The last 26 kyr of ICE-6G_C in the 3-D solver, with moving shorelines and rotation, against the twin."""

import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxcitcom import datasets
from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.io import read_bed, read_ice
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.mesh import SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.radial import radial_loading
from jaxcitcom.solvers import Krylov

DEPTHS = np.array([2891, 2200, 1700, 1260, 950, 670, 530, 400, 220, 100, 60, 24.4, 15, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
AGES = np.array([21, 18, 14, 10, 6, 0])
"""The ages at which results are compared, in kyr before present."""
MAX_DEGREE = 32
_STEP = 500 * YEAR
_SITES = {"Barbados": (-59.5, 13.1), "Richmond Gulf": (-76.5, 56.5), "Angermanland": (18.0, 63.0)}


def run(elements: int = 16) -> Iterator[Row]:
    """Rows with the run's minutes, and its uplift, geoid and sea level against the radial twin's.

    With 16 `elements` along a cap's edge the nodes are 204 km apart. The time includes reading, setting up
    and compiling.
    """
    began, folder = time.perf_counter(), datasets.fetch("ice6g-c")
    planet, ice, times = earth_model("PREM-VM5a"), read_ice(folder), -1e3 * YEAR * AGES
    forcing = Forcing(ice=ice, ocean=MovingShorelines(read_bed(folder, ice)))
    mesh, solver = SphericalShell(elements, planet.radius - DEPTHS), Krylov(1e-3, restart=20)
    model = LoadingModel(
        mesh,
        planet,
        forcing,
        times,
        max_step=_STEP,
        rotation=Rotation(),
        max_degree=MAX_DEGREE,
        solver=solver,
    )
    result = jax.block_until_ready(solve(model))
    minutes = (time.perf_counter() - began) / 60
    yield Row("minutes", minutes, 0.0, minutes, 15.0)
    twin = radial_loading(planet, forcing, times, Rotation(), max_step=_STEP)
    for name in ("uplift", "geoid"):
        computed, wanted = getattr(result, name), getattr(twin, name).truncate(MAX_DEGREE)
        for age, *sizes, error in zip(
            AGES, computed.rms(), wanted.rms(), (computed - wanted).rms(), strict=True
        ):
            yield Row(f"rms {name} (m) at {age} ka", sizes[0], sizes[1], error / sizes[1], 0.02)
    assert twin.sea is not None
    for name, (longitude, latitude) in _SITES.items():
        level, twins = (float(sea.at(longitude, latitude, -1e4 * YEAR)) for sea in (result.sea, twin.sea))
        yield Row(f"sea level (m) at {name}, 10 ka", level, twins, level / twins - 1, 0.05)
