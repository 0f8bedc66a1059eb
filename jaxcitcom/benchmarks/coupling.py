"""Coupled models against their containers (Tan et al. 2006), and against uniformly fine models."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcitcom.api import check, solve
from jaxcitcom.benchmarks import tan2006
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.run import STRETCH
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.coupling.interface import cartesian, coordinates
from jaxcitcom.coupling.model import CoupledModel
from jaxcitcom.coupling.run import look, march, start
from jaxcitcom.loading import Forcing, History
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.materials.viscosity import FrankKamenetskii
from jaxcitcom.mesh import Mesh, Points, SphericalSector, SphericalShell, radial_grid
from jaxcitcom.mesh.evaluation import holds

_FIELDS = "velocity", "temperature"


def run(case: str | None = None) -> Iterator[Row]:
    if case is not None:
        yield from (
            _against_fine() if case == "fine" else _loading() if case == "loading" else _appendix(case, {})
        )
        return
    found: dict[tuple[str, str], float] = {}
    for name in ("a1", "a2", "a2 at half", "b1", "b1 at half", "b2", "b2 at half"):
        yield from _appendix(name, found)
        for field in _FIELDS if name.endswith("half") else ():
            fine, coarse = found[name[:2], field], found[name, field]
            yield Row(f"{name[:2]} over {name}: {field}", fine, coarse, fine / coarse, 1)
    yield from _against_fine()
    yield from _loading()


def _difference(places: tuple[Any, ...], field: str, *pairs: tuple[Mesh, Any]) -> tuple[float, float]:
    """The rms of a field of the first result, and that of the second's difference from it, in per cent."""
    first, second = (np.asarray(mesh.evaluate(getattr(own, field), *places)) for mesh, own in pairs)
    size = np.linalg.norm(first)
    return size / np.sqrt(len(first)), 100 * np.linalg.norm(second - first) / size


def _nodes_within(mesh: Mesh, region: Mesh) -> tuple[np.ndarray, ...]:
    places = coordinates(mesh.layout, cartesian(mesh.layout, slice(None), mesh.layout.nodes))
    inside = holds(region.layout, *places)
    return tuple(axis[inside] for axis in places)


def _appendix(name: str, found: dict[tuple[str, str], float]) -> Iterator[Row]:
    """The discrepancy at containing nodes in the overlap: in velocity at the start, and in T at the end."""
    model, published = tan2006.coupled_case(name), tan2006.CASES[name]
    meshes, state, done = [own.mesh for own in model.models], start(model), -1
    places, sizes = _nodes_within(*meshes), (tan2006.RMS_VELOCITY, tan2006.RMS_TEMPERATURE)
    for field, last, size in zip(_FIELDS, (0, model.containing.stepping.steps), sizes, strict=True):
        while done < last:
            done = min(done + STRETCH, last)
            state, _ = march(model, state, np.int32(done))
        check(model, result := look(model, state))
        rms, percent = _difference(
            places, field, *zip(meshes, (result.containing, *result.embedded), strict=True)
        )
        found[name, field], paper = percent, getattr(published, field)
        if published.containing == 32 and name[1] in "12":
            yield reported(f"{name}: rms {field}", rms, size[name[0]])
        quantity = f"{name}: discrepancy in {field}, %"
        yield (
            reported(quantity, percent) if np.isnan(paper) else Row(quantity, percent, paper, percent, paper)
        )
    yield reported(f"{name}: embedded steps", result.steps[1])


def _timed(model: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took once compiled."""
    compiled = jax.jit(solve).lower(model).compile()
    begun = time.perf_counter()
    result = jax.block_until_ready(compiled(model))
    seconds = time.perf_counter() - begun
    check(model, result)
    return result, seconds


def _against_fine() -> Iterator[Row]:
    """A hot, weak ball rises in the flow of a large cold one. The region is three times as fine."""
    hot, cold = tan2006.hot_ball(-2, 1, 0.74, 0.09), tan2006.hot_ball(-26, 12, 0.8, 0.19)

    def model(longitudes: Any, latitudes: Any, refinement: int) -> ConvectionModel:
        east, north = (np.linspace(a, b, (b - a) // 6 * refinement + 1) for a, b in (longitudes, latitudes))
        mesh = SphericalSector(east, north, np.linspace(0.55, 1, 6 * refinement + 1))
        stepping, law = (
            Stepping(200, 3e-4, courant=1, accuracy=None, max_step=3e-5 / refinement),
            FrankKamenetskii(2.0, 0.0),
        )
        return ConvectionModel(
            mesh, Mantle.nondimensional(1e6), 1.0, lambda p: hot(p) - 0.3 * cold(p), stepping, laws=[law]
        )

    coarse, fine, region = (
        model((-42, 42), (-30, 30), 1),
        model((-42, 42), (-30, 30), 3),
        model((-12, 18), (-12, 12), 3),
    )
    (exact, slow), (coupled, quick) = _timed(fine), _timed(CoupledModel(coarse, region, two_way=True))
    places, alone = _nodes_within(fine.mesh, region.mesh), solve(coarse)
    for field in _FIELDS:
        _, percent = _difference(places, field, (fine.mesh, exact), (region.mesh, coupled.embedded[0]))
        yield Row(f"coupled against fine: {field}, %", percent, 0, percent, 2)
        yield reported(
            f"coarse against fine: {field}, %",
            _difference(places, field, (fine.mesh, exact), (coarse.mesh, alone))[1],
        )
    yield reported("seconds, fine", slow)
    yield reported("seconds, coupled", quick)
    yield reported("saving in time", slow / quick, 4)


def _loading() -> Iterator[Row]:
    """A small ice cap on the flank of an ice sheet, in a region three times as fine as the shell."""
    planet, times = earth_model("M3-L70-V01"), np.array([0, 1e3, 3e3]) * YEAR

    def load(points: Points) -> np.ndarray:
        def cap(longitude: float, degrees: float) -> np.ndarray:
            cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(longitude, 20)
            return np.exp((cosine - 1) / (1 - np.cos(np.radians(degrees))))

        return 2e6 * cap(0, 20) + 1e6 * cap(30, 4)

    def model(mesh: Mesh) -> LoadingModel:
        return LoadingModel(
            mesh,
            planet,
            Forcing(History.step(load)),
            times,
            max_step=250 * YEAR,
            max_degree=16 * mesh.layout.grid.shape[1] // 8 if mesh.is_global else None,
        )

    radii = radial_grid(planet.core_radius, planet.radius, 10, planet.jumps)
    region = SphericalSector(np.linspace(10, 50, 17), np.linspace(0, 40, 17), radii[2:])
    coarse, fine = model(SphericalShell(8, radii)), model(SphericalShell(24, radii))
    (exact, slow), (coupled, quick) = _timed(fine), _timed(CoupledModel(coarse, model(region)))
    places = np.linspace(10, 50, 41), np.linspace(0, 40, 41)[:, None]
    pairs = (fine.mesh, exact), (region, coupled.embedded[0]), (coarse.mesh, coupled.containing)
    truth, *others = (np.asarray(surface_motion(*pair, *places)[0]) for pair in pairs)
    own, alone = (100 * np.linalg.norm(other - truth) / np.linalg.norm(truth) for other in others)
    yield Row("loading, coupled against fine: displacement, %", own, 0, own, 2)
    yield reported("loading, coarse against fine: displacement, %", alone)
    yield reported("loading, saving in time", slow / quick)
