"""The draft benchmark of Klemann et al. for lateral viscosity: an ice cap over a weak column of mantle.

The Earth and the cap are those of Spada et al. (2011), with degree 1, in the centre-of-mass frame. The
answers are those of one code, VILMA2 at degree 128, as its documentation gives them.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial.legendre import legval

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.spada2011 import MAX_DEGREE, PLANET, legendre_coefficients
from jaxcitcom.loading import Forcing, History
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Points, Refinement, SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.solvers import Krylov


class Case(NamedTuple):
    """One case and VILMA2's answers, in metres.

    Attributes:
        load, column: the latitudes of their axes, on the meridian `LONGITUDE`. None is no weak column.
        ramp: whether the ice grows for 10 kyr, and is not laid on at once.
        centre: the uplift under the load's centre at `TIMES`.
        bulge, geocentre: the highest uplift on the side away from the column, and the size of the surface's
            mean displacement, at the last time.
    """

    load: float
    column: float | None
    ramp: bool
    centre: tuple[float, float, float]
    bulge: float
    geocentre: float


CASES = {
    "A step": Case(90, None, False, (-39.35, -307.76, -366.67), 17.90, 8.709),
    "A ramp": Case(90, None, True, (-0.36, -219.71, -365.64), 18.02, 8.676),
    "B step": Case(90, 90, False, (-67.91, -357.80, -386.07), 20.76, 8.769),
    "B ramp": Case(90, 90, True, (-0.55, -309.13, -385.60), 21.02, 8.739),
    "C step": Case(60, 55, False, (-67.11, -360.55, -386.46), 15.40, 8.829),
    "C ramp": Case(60, 55, True, (-0.53, -308.11, -386.02), 15.49, 8.797),
}
LONGITUDE = 25.0
TIMES = np.array([0.1, 10, 100]) * 1e3 * YEAR
DEPTHS = np.array([2891, 1900, 1150, 670, 420, 220, 140, 70, 60, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
TOLERANCE = 0.005
"""The error that is allowed, as a share of the uplift under the load's centre at the same time."""
_ROUNDING = 0.005
"""Half a unit of the last digit of a published uplift, in metres."""


def run() -> Iterator[Row]:
    for name in CASES:
        yield from case_rows(name)


def case_rows(name: str, elements: int = 4, spacing: float = 65e3) -> Iterator[Row]:
    """Rows that compare one case with VILMA2, on a mesh with nodes `spacing` metres apart round the load.

    The minutes include setting up and compiling.
    """
    began, case = time.perf_counter(), CASES[name]
    result = jax.block_until_ready(solve(build_model(case, elements, spacing)))
    # The published section leads from the load's centre away from the column.
    latitude = case.load + np.linspace(0, 30, 301)
    uplift = np.asarray(result.at(LONGITUDE + 180 * (latitude > 90), 90 - np.abs(90 - latitude)).uplift)
    for when, computed, reference in zip(TIMES, uplift[:, 0], case.centre, strict=True):
        quantity = f"{name}: uplift at the centre, {when / YEAR / 1e3:g} kyr (m)"
        yield Row(quantity, computed, reference, computed / reference - 1, TOLERANCE + _ROUNDING / -reference)
    bulge, offset = uplift[-1].max(), _geocentre(result)
    yield Row(
        f"{name}: highest uplift (m)", bulge, case.bulge, (case.bulge - bulge) / case.centre[-1], TOLERANCE
    )
    yield Row(f"{name}: geocentre offset (m)", offset, case.geocentre, offset / case.geocentre - 1, TOLERANCE)
    minutes = (time.perf_counter() - began) / 60
    yield Row(f"{name}: minutes", minutes, 0.0, minutes, 10.0)


def build_model(case: Case, elements: int, spacing: float) -> LoadingModel:
    """The model of a case, on a shell of `elements` that is refined over the load and the column."""

    def cap(points: Points) -> np.ndarray:
        # VILMA2's cap ends at degree 128, whose ripples deepen the centre by up to a metre. Beyond the fine
        # elements the ripples are faded out.
        distance = _degrees_from(points, case.load)
        series = legval(np.cos(np.radians(distance)), legendre_coefficients("cap", MAX_DEGREE, lowest=0))
        return series * (1 - np.tanh((distance - 15) / 1.5)) / 2

    def viscosity(points: Points) -> np.ndarray:
        assert case.column is not None
        radial = np.asarray(PLANET.viscosity.at(points.radius))
        weak = (1 - np.tanh(_degrees_from(points, case.column) - 12)) / 2
        within = np.minimum(radial, 1e30) ** (1 - weak) * 1e18**weak
        return np.where((points.depth > 60e3) & (points.depth < 220e3), within, radial)

    degree = np.radians(PLANET.radius)
    refine = [Refinement(LONGITUDE, case.load, 12 * degree, spacing)]
    if case.column is not None:
        refine.append(Refinement(LONGITUDE, case.column, 13 * degree, spacing))
    mesh = SphericalShell(elements, PLANET.radius - DEPTHS, refine=refine)
    load = History([0, TIMES[1]], [lambda points: 0.0, cap]) if case.ramp else History.step(cap)
    return LoadingModel(
        mesh,
        PLANET,
        Forcing(load),
        TIMES,
        first_step=2 * YEAR,
        max_step=10e3 * YEAR,
        viscosity=None if case.column is None else viscosity,
        solver=Krylov(1e-3, restart=30),
    )


def _degrees_from(points: Points, latitude: float) -> np.ndarray:
    """The distance of points, in degrees, from the place at this latitude on the meridian `LONGITUDE`."""
    cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(LONGITUDE, latitude)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))


def _geocentre(result: LoadingResult) -> float:
    """The size in metres of the mean displacement of the surface at the last time.

    Only degree 1 has a mean, which the eight corners of a cube give exactly.
    """
    longitude, latitude = np.array(
        [[45, 135, 225, 315] * 2, np.repeat([-1, 1], 4) * np.degrees(np.arcsin(3**-0.5))]
    )
    up, east = unit_vector(longitude, latitude), unit_vector(longitude + 90, 0 * latitude)
    parts = (
        result.uplift.truncate(1).at(longitude, latitude),
        *result.horizontal.truncate(1).at(longitude, latitude),
    )
    vectors = sum(
        part[-1, :, None] * axis for part, axis in zip(parts, (up, east, np.cross(up, east)), strict=True)
    )
    return float(np.linalg.norm(np.mean(vectors, axis=0)))
