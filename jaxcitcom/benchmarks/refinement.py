"""A narrow load on a locally refined shell against the sum over Love numbers, and what refinement costs."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.loading import Forcing, History
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Points, Refinement, SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.radial import love_numbers

PLACES = {
    "inside a cap": (-110.0, -75.0),
    "on a seam": (0.0, 60.0),
    "where three caps meet": (90.0, float(np.degrees(np.arcsin(3**-0.5)))),
    "on the pole": (0.0, -90.0),
}
"""The longitude and latitude of each load's centre, in degrees."""
PLANET = earth_model("PREM-VM5a")
WIDTH, MASS = 60e3, 1e6
"""The load is `MASS` exp(-(distance / `WIDTH`)^2), in kg/m2 and metres."""
TIMES = np.array([0, 1e3, 1e4]) * YEAR
DISTANCES = np.array([0, 30e3, 60e3, 120e3, 300e3])
DEPTHS = np.array([2891, 1260, 670, 400, 220, 140, 100, 60, 40, 24.4, 15, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
_DEGREES = np.arange(1, 801)


def run() -> Iterator[Row]:
    for name in PLACES:
        yield from gaussian_rows(name)
    yield from cost_rows()


def gaussian_rows(name: str, times: np.ndarray = TIMES) -> Iterator[Row]:
    """Rows with the worst uplift and geoid at `DISTANCES`, whose errors are shares of the value at the
    centre."""
    longitude, latitude = PLACES[name]
    mesh = SphericalShell(4, PLANET.radius - DEPTHS, refine=[Refinement(longitude, latitude, 200e3, 15e3)])
    result = solve(_model(mesh, PLACES[name], WIDTH, times))
    stations = result.at(longitude, latitude + np.degrees(DISTANCES / PLANET.radius))
    for quantity, exact in zip(("uplift", "geoid"), _love_sums(times), strict=True):
        computed = np.asarray(getattr(stations, quantity))
        errors = (computed - exact) / exact[:, :1]
        worst = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        yield Row(f"{name}: {quantity} (m)", computed[worst], float(exact[worst]), errors[worst], 0.01)
    most = int(result.status.iterations.max())
    yield Row(f"{name}: most iterations in a step", most, 0, most, 30)


def cost_rows() -> Iterator[Row]:
    """Rows with the seconds of a compiled run for each million unknowns, refined and uniform, at about one
    size."""
    radii, place, seconds = PLANET.radius - DEPTHS, PLACES["inside a cap"], []
    refine = [Refinement(*place, 1500e3, 60e3), Refinement(*place, 300e3, 15e3)]
    for mesh in (SphericalShell(16, radii), SphericalShell(8, radii, refine=refine)):
        model = _model(mesh, place, 1000e3, TIMES[:2])
        program = jax.jit(solve).lower(model).compile()
        began = time.perf_counter()
        iterations = int(program(model).status.iterations.sum())
        seconds.append((time.perf_counter() - began) / mesh.unknowns * 1e6)
        yield reported(f"seconds for 1e6 of {mesh.unknowns:,} unknowns, {iterations} iterations", seconds[-1])
    yield Row("refined over uniform", seconds[1] / seconds[0], 1, seconds[1] / seconds[0], 1.5)


def _model(mesh: SphericalShell, place: tuple[float, float], width: float, times: np.ndarray) -> LoadingModel:
    """The planet under a Gaussian load of this `width` in metres, laid on at time 0."""

    def load(points: Points) -> np.ndarray:
        cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(*place)
        return MASS * np.exp(-((PLANET.radius * np.arccos(np.clip(cosine, -1, 1)) / width) ** 2))

    return LoadingModel(
        mesh, PLANET, Forcing(History.step(load)), times, first_step=50 * YEAR, max_step=2e3 * YEAR
    )


def _love_sums(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The uplift and the geoid `[time, distance]` in metres under the narrow load, from the radial twin."""
    (x, weights), reach = leggauss(400), 6 * WIDTH / PLANET.radius
    angle = reach * (x + 1) / 2
    rings = MASS * np.exp(-((PLANET.radius * angle / WIDTH) ** 2)) * np.pi * np.sin(angle) * reach * weights
    potential = PLANET.gravitational_constant * PLANET.radius * rings @ legvander(np.cos(angle), _DEGREES[-1])
    direct = (potential * legvander(np.cos(DISTANCES / PLANET.radius), _DEGREES[-1]))[:, 1:]
    h, k, _ = map(np.asarray, love_numbers(PLANET, _DEGREES, times))
    gravity = float(PLANET.gravity_at(PLANET.radius))
    return np.asarray(direct @ h).T / gravity, (direct @ (1 + k)).T / gravity
