"""Iteration counts of `Krylov`, restarts included, as the mesh is refined."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.zhong2008 import INNER_RADIUS, LID_RADIUS, OUTER_RADIUS, PLANET, SheetCase
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Points, SphericalShell, radial_grid
from jaxcitcom.models.flow import FlowModel

LIMITS = {
    "uniform": 12,
    "lid": 16,
    "temperature-dependent": 30,
    "contrast 1e7": 60,
    "slabs": 60,
    "slabs by element": 60,
}
"""The most iterations that each viscosity structure may take, by its name."""


def temperature_dependent(points: Points, contrast: float = 1e4) -> np.ndarray:
    """Viscosity for two thermal boundary layers, and hot and cold regions with sharp sides."""
    height = points.radius - INNER_RADIUS
    pattern = HarmonicField.single(3, 2).at(points.longitude, points.latitude)
    layers = 0.5 * (1 + np.exp(-height / 0.04) - np.exp(-points.depth / 0.04))
    lateral = 0.45 * np.tanh(4 * np.asarray(pattern)) * np.sin(np.pi * height / (OUTER_RADIUS - INNER_RADIUS))
    return contrast ** (0.5 - np.clip(layers + lateral, 0, 1))


def slabs(points: Points) -> np.ndarray:
    """Viscosity of a stiff lid that a weak zone cuts, and of a stiff slab that dips from there.

    Zone and slab run in a ring round the planet. The contrast is 1e4, and the edges are jumps that lie
    anywhere within the elements.
    """
    across = unit_vector(points.longitude, points.latitude) @ unit_vector(20, 55) - 0.3 - points.depth
    weak = (np.abs(across + 0.05) < 0.05) & (points.depth < 0.1)
    stiff = (points.radius > LID_RADIUS) | ((np.abs(across - 0.05) < 0.05) & (points.depth < 0.25))
    return np.where(weak, 0.1, np.where(stiff, 1e3, 1))


def model(problem: str, elements: int, radial_elements: int | None = None) -> FlowModel:
    """The model of a sheet of degree 5 at mid-depth, with the default solver.

    `problem` names a viscosity structure in `LIMITS`, and `elements` counts those along a cap's edge.
    """
    boundaries = [LID_RADIUS] if problem.startswith(("lid", "slabs")) else []
    radii = radial_grid(INNER_RADIUS, OUTER_RADIUS, radial_elements or elements, boundaries)
    laws: dict[str, float | RadialProfile | Callable[[Points], np.ndarray]] = {
        "uniform": 1.0,
        "lid": SheetCase(True, 5, 0.5).viscosity,
        "contrast 1e7": lambda points: temperature_dependent(points, 1e7),
        "slabs": slabs,
        "slabs by element": lambda points: slabs(points)[:, 4:5, 1:2],
        "temperature-dependent": temperature_dependent,
    }
    return FlowModel(
        SphericalShell(elements, radii),
        laws[problem],
        sheets=[SheetCase(False, 5, 0.5).sheet()],
        planet=PLANET,
        max_degree=5,
    )


def iterations(problem: str, elements: int, radial_elements: int | None = None) -> int:
    """The number of iterations that `model` takes to a tolerance of 1e-6."""
    return int(solve(model(problem, elements, radial_elements)).status.iterations)


def run(sizes: Sequence[int] = (4, 8, 16, 32)) -> Iterator[Row]:
    for elements in sizes:
        for problem, limit in LIMITS.items():
            count = iterations(problem, elements)
            yield Row(f"{problem}, 12 x {elements}^3", count, limit, max(count - limit, 0), 0)
