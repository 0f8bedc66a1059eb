"""Orders of convergence, from two meshes of which one has elements half as large."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax import Array

from jaxcitcom.api import solve, solve_radial
from jaxcitcom.benchmarks import manufactured, zhong2008
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.mesh import Box, Mesh, Points, Refinement, SphericalSector, SphericalShell
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.solvers import Krylov

ALLOWED_SHORTFALL = 0.25
"""How far a measured order of convergence may fall below the expected one."""
HARMONICS = (2, 0), (3, 2), (5, 3)
"""The degree and order of each harmonic in the sheet whose geoid is measured."""
TRACTION_ON = {"shell": ("top",), "sector": ("top", "sides"), "box": ("bottom", "sides")}
"""For each geometry, the boundaries where the manufactured solution's traction is imposed."""


def run() -> Iterator[Row]:
    for order, elements in ((2, 4), (1, 8)):
        yield from geoid_orders(order, 8)
        for geometry in TRACTION_ON:
            yield from manufactured_orders(geometry, order, elements)
    for geometry in TRACTION_ON:
        yield from manufactured_orders(geometry, 2, 4, hanging=True)


def geoid_orders(order: int, elements: int) -> Iterator[Row]:
    """Rows with the order of convergence of the geoid of a sheet at mid-depth, against the radial twin.

    The meshes have `elements` and twice as many along each edge. The harmonics do not mix on them.
    """
    inner, outer = zhong2008.INNER_RADIUS, zhong2008.OUTER_RADIUS
    mass = sum((HarmonicField.single(*harmonic) for harmonic in HARMONICS), HarmonicField.zeros(0))
    sheets, errors = [((inner + outer) / 2, mass)], []
    for count in (elements, 2 * elements):
        mesh = SphericalShell(count, np.linspace(inner, outer, count + 1), order)
        model = FlowModel(
            mesh, 1.0, sheets=sheets, planet=zhong2008.PLANET, max_degree=5, solver=Krylov(1e-9)
        )
        computed, exact = np.asarray(solve(model).geoid.cos), np.asarray(solve_radial(model).geoid.cos)
        errors.append([abs(computed[harmonic] / exact[harmonic] - 1) for harmonic in HARMONICS])
    for (l, m), coarse, fine in zip(HARMONICS, *errors, strict=True):
        yield _row(f"Q{order} shell, geoid of l = {l}, m = {m}", coarse, fine, 2 * order)


def manufactured_orders(geometry: str, order: int, elements: int, hanging: bool = False) -> Iterator[Row]:
    """Rows with the orders of convergence of velocity and pressure to `manufactured`, on graded meshes.

    With `hanging`, the meshes are refined in spots, so that most elements have a hanging side or face one.
    """
    errors = []
    for count in (elements, 2 * elements):
        mesh = graded_mesh(geometry, order, count)
        if hanging:
            mesh = graded_mesh(geometry, order, count, _scattered_refinement(mesh))
        result = solve(manufactured.build_model(mesh, TRACTION_ON[geometry]))
        errors.append(field_errors(mesh, result, manufactured.velocity, manufactured.pressure))
    orders = {"velocity": order + 1, "pressure": order}
    for (name, expected), coarse, fine in zip(orders.items(), *errors, strict=True):
        yield _row(f"Q{order} {'refined ' * hanging}{geometry}, {name}", coarse, fine, expected)


def graded_mesh(geometry: str, order: int, elements: int, refine: Sequence[Refinement] = ()) -> Mesh:
    """A mesh of unit size whose element widths vary by a factor approaching 1.7 along each free axis."""
    x = np.linspace(0, 1, elements + 1)
    x = x + 0.25 * x * (1 - x)
    if geometry == "shell":
        return SphericalShell(elements, 0.55 + 0.45 * x, order, refine=refine)
    if geometry == "sector":
        return SphericalSector(150 + 70 * x, 10 + 50 * x, 0.55 + 0.45 * x, order, refine=refine)
    return Box(1.2 * x, x - 0.5, x, order, refine=refine)


def _scattered_refinement(mesh: Mesh) -> list[Refinement]:
    """Refinements that split a quarter of the elements once: every other one in every other row."""
    grid, top = mesh.layout.grid, np.array(mesh.radii[-1])
    chosen = np.flatnonzero((grid.cells[1:] % 2 == 0).all(axis=0))
    centres = grid.even_nodes(chosen).mean(axis=1)
    if grid.chart.spherical:
        places = Points(grid.chart, centres / np.linalg.norm(centres, axis=1, keepdims=True), top, 1.0)
        first, second = places.longitude, places.latitude
    else:
        first, second = mesh.layout.length * centres.T[:2]
    spacings = 0.99 * mesh.layout.length * grid.spacings[chosen]
    return [Refinement(a, b, 0.0, spacing) for a, b, spacing in zip(first, second, spacings, strict=True)]


def field_errors(
    mesh: Mesh,
    result: FlowResult,
    velocity: Callable[[Points], np.ndarray],
    pressure: Callable[[Points], np.ndarray],
) -> tuple[float, float]:
    """The relative rms errors of velocity and pressure at 2000 scattered points."""
    grid, random = mesh.layout.grid, np.random.default_rng(0)
    s, t, level = (
        random.uniform(edges[0], edges[-1], 2000) for edges in (grid.s_edges, grid.t_edges, mesh.radii)
    )
    surface = grid.chart.position(random.integers(grid.chart.patches, size=2000), s, t)
    if grid.chart.spherical:
        points = Points(grid.chart, surface, level, mesh.radii[-1])
        places = points.longitude, points.latitude, level
    else:
        points = Points(grid.chart, surface * mesh.layout.length, level, mesh.radii[-1])
        places = points.x, points.y, level

    def error(field: Array, exact: np.ndarray) -> float:
        return float(np.linalg.norm(mesh.evaluate(field, *places) - exact) / np.linalg.norm(exact))

    return error(result.velocity, velocity(points)), error(result.pressure, pressure(points))


def _row(name: str, coarse: float, fine: float, expected: int) -> Row:
    """A row with the order of convergence from the errors on a mesh and on one twice as fine."""
    measured = float(np.log2(coarse / fine))
    quantity = f"{name}: order (error {coarse:.1e} to {fine:.1e})"
    return Row(quantity, measured, expected, float(np.maximum(expected - measured, 0)), ALLOWED_SHORTFALL)
