"""Coupled models against their containers (Tan et al. 2006), and against uniformly fine models."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcitcom.api import advance, observe, solve, start
from jaxcitcom.benchmarks import tan2006
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.coupling.interface import cartesian, coordinates
from jaxcitcom.loading import Forcing, History
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.materials.viscosity import FrankKamenetskii
from jaxcitcom.mesh import Mesh, Points, SphericalSector, SphericalShell, radial_grid
from jaxcitcom.mesh.evaluation import holds
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.models.coupled import CoupledModel
from jaxcitcom.models.loading import LoadingModel

_FIELDS = "velocity", "temperature"


def run(case: str | None = None) -> Iterator[Row]:
    """Yields the rows of one case (a1 to b5, "fine" or "loading"), or by default of a selection of them."""
    if case is not None:
        others = {"fine": _against_fine, "loading": _loading}
        yield from others[case]() if case in others else _appendix(case, {})
        return
    found: dict[tuple[str, str], float] = {}
    for name in ("a1", "a2", "a2 at half", "b1", "b1 at half", "b2", "b2 at half"):
        yield from _appendix(name, found)
        for field in _FIELDS if name.endswith("half") else ():
            fine, coarse = found[name[:2], field], found[name, field]
            yield Row(f"{name[:2]} over {name}: {field}", fine, coarse, fine / coarse, 1)
    yield from _against_fine()
    yield from _loading()


def _difference(
    places: tuple[np.ndarray, ...], field: str, *pairs: tuple[Mesh, ConvectionResult]
) -> tuple[float, float]:
    """The rms of a field of one result at `places`, and a second result's rms difference in per cent of it.

    `pairs` are the two results, each with its mesh.
    """
    first, second = (np.asarray(mesh.evaluate(getattr(result, field), *places)) for mesh, result in pairs)
    size = np.linalg.norm(first)
    return size / np.sqrt(len(first)), 100 * np.linalg.norm(second - first) / size


def _nodes_within(mesh: Mesh, region: Mesh) -> tuple[np.ndarray, ...]:
    """The three coordinates of the nodes of `mesh` that lie inside `region`."""
    places = coordinates(mesh.layout, cartesian(mesh.layout, slice(None), mesh.layout.nodes))
    inside = holds(region.layout, *places)
    return tuple(axis[inside] for axis in places)


def _appendix(name: str, found: dict[tuple[str, str], float]) -> Iterator[Row]:
    """Runs a case of Tan et al. (2006), and yields the discrepancies between its two models in per cent.

    They are measured at the containing model's nodes in the overlap: in velocity at the start, and in
    temperature at the end. Each is also stored in `found[name, field]`.
    """
    model, published = tan2006.coupled_case(name), tan2006.CASES[name]
    meshes, state = model.meshes, start(model)
    places, sizes = _nodes_within(*meshes), (tan2006.RMS_VELOCITY, tan2006.RMS_TEMPERATURE)
    for field, until, size in zip(_FIELDS, (0, np.inf), sizes, strict=True):
        result = observe(model, state := advance(model, state, until))
        pairs = zip(meshes, (result.containing, *result.embedded), strict=True)
        rms, percent = _difference(places, field, *pairs)
        found[name, field], paper = percent, getattr(published, field)
        if published.containing == 32 and name[1] in "12":
            yield reported(f"{name}: rms {field}", rms, size[name[0]])
        quantity = f"{name}: discrepancy in {field}, %"
        yield (
            reported(quantity, percent) if np.isnan(paper) else Row(quantity, percent, paper, percent, paper)
        )
    yield reported(f"{name}: embedded steps", result.steps[1])


def _timed(model: ConvectionModel | LoadingModel | CoupledModel) -> tuple[Any, float]:
    """Solves a model, and returns the result and the seconds that the solve took once compiled."""
    compiled = jax.jit(solve).lower(model).compile()
    begun = time.perf_counter()
    result = jax.block_until_ready(compiled(model))
    seconds = time.perf_counter() - begun
    model.require_success(result)
    return result, seconds


def _against_fine() -> Iterator[Row]:
    """Rows that compare coupled convection with a uniformly fine model, in accuracy and in time.

    A hot, weak ball rises in the flow of a large cold one. The region is three times as fine as the model
    that contains it.
    """
    hot, cold = tan2006.hot_ball(-2, 1, 0.74, 0.09), tan2006.hot_ball(-26, 12, 0.8, 0.19)

    def model(longitudes: tuple[int, int], latitudes: tuple[int, int], refinement: int) -> ConvectionModel:
        east, north = (np.linspace(a, b, (b - a) // 6 * refinement + 1) for a, b in (longitudes, latitudes))
        mesh = SphericalSector(east, north, np.linspace(0.55, 1, 6 * refinement + 1))
        stepping = Stepping(200, 3e-4, courant=1, accuracy=None, max_step=3e-5 / refinement)
        law = FrankKamenetskii(2.0, 0.0)
        return ConvectionModel(
            mesh, Mantle.nondimensional(1e6), 1.0, lambda p: hot(p) - 0.3 * cold(p), stepping, laws=[law]
        )

    coarse, fine = (model((-42, 42), (-30, 30), refinement) for refinement in (1, 3))
    region = model((-12, 18), (-12, 12), 3)
    (exact, slow), (coupled, quick) = _timed(fine), _timed(CoupledModel(coarse, region, two_way=True))
    places, alone = _nodes_within(fine.mesh, region.mesh), solve(coarse)
    for field in _FIELDS:
        _, percent = _difference(places, field, (fine.mesh, exact), (region.mesh, coupled.embedded[0]))
        yield Row(f"coupled against fine: {field}, %", percent, 0, percent, 2)
        _, percent = _difference(places, field, (fine.mesh, exact), (coarse.mesh, alone))
        yield reported(f"coarse against fine: {field}, %", percent)
    yield reported("seconds, fine", slow)
    yield reported("seconds, coupled", quick)
    yield reported("saving in time", slow / quick, 4)


def _loading() -> Iterator[Row]:
    """Rows that compare coupled loading with a uniformly fine shell, in accuracy and in time.

    A small ice cap lies on the flank of an ice sheet, in a region three times as fine as the shell.
    The coarse shell alone is within 1 % of the fine one, so the region must also halve its error.
    """
    planet, times = earth_model("M3-L70-V01"), np.array([0, 1e3, 3e3]) * YEAR

    def load(points: Points) -> np.ndarray:
        def cap(longitude: float, degrees: float) -> np.ndarray:
            cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(longitude, 20)
            return np.exp((cosine - 1) / (1 - np.cos(np.radians(degrees))))

        return 2e6 * cap(0, 20) + 1e6 * cap(30, 4)

    def model(mesh: Mesh) -> LoadingModel:
        forcing = Forcing(History.step(load))
        degree = 16 * mesh.layout.grid.shape[1] // 8 if mesh.is_global else None
        return LoadingModel(mesh, planet, forcing, times, max_step=250 * YEAR, max_degree=degree)

    radii = radial_grid(planet.core_radius, planet.radius, 10, planet.jumps)
    region = SphericalSector(np.linspace(10, 50, 17), np.linspace(0, 40, 17), radii[2:])
    coarse, fine = model(SphericalShell(8, radii)), model(SphericalShell(24, radii))
    (exact, slow), (coupled, quick) = _timed(fine), _timed(CoupledModel(coarse, model(region)))
    places = np.linspace(10, 50, 41), np.linspace(0, 40, 41)[:, None]
    pairs = (fine.mesh, exact), (region, coupled.embedded[0]), (coarse.mesh, coupled.containing)
    truth, *others = (np.asarray(surface_motion(*pair, *places)[0]) for pair in pairs)
    error, alone = (100 * np.linalg.norm(other - truth) / np.linalg.norm(truth) for other in others)
    yield Row("loading, coupled against fine: displacement, %", error, 0, error, 2)
    yield Row("loading, that error over the coarse model's", error, alone, error / alone, 0.5)
    yield reported("loading, saving in time", slow / quick)
