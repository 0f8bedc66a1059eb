from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxcitcom import Box, InputError, Refinement, SphericalSector, SphericalShell
from jaxcitcom.mesh.charts import Chart, unit_vector
from jaxcitcom.mesh.integrals import at_points, solve_surface_mass, surface_load
from jaxcitcom.mesh.refinement import refined
from jaxcitcom.mesh.shapes import shell_grid
from jaxcitcom.mesh.surface import COARSEST_COLUMNS, SurfaceGrid
from jaxcitcom.mesh.transfer import build_transfer

RADIUS = 6371e3
RADII = [3480e3, RADIUS]
# A pole, where four caps meet; a corner of three; a seam; and the inside of a cap.
PLACES = [(0, -90), (90, 90 - np.degrees(np.arccos(3**-0.5))), (0, 60), (-110, -75)]
widths = st.lists(st.floats(0.05, 1.0), min_size=1, max_size=7)


def shell(elements, *refinements, order=2):
    grid = shell_grid(elements)
    grid = SurfaceGrid(grid.chart, grid.s_edges, grid.t_edges, order)
    return refined(grid, refinements, RADIUS, lambda count: None)


def on_sphere(longitude, latitude):
    return unit_vector(np.radians(90 - np.asarray(latitude)), np.radians(longitude))


def spacing_at(grid, points):
    return grid.spacings[grid.element_at(*grid.chart.locate(points))]


def scattered(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def assert_continuous(grid):
    """A random field has the same value on both sides of every element's side."""
    field, elements = np.random.default_rng(0).normal(size=grid.column_count), np.arange(grid.element_count)

    def value(elements, s, t):
        spans = zip((s, t), grid.bounds(elements), strict=True)
        within = [(x[:, None] - span[:, :1]) / np.diff(span) for x, span in spans]
        shape = grid.shape_functions(elements, *within)[0][:, 0]
        return np.sum(shape * field[grid.connectivity[elements]], axis=1)

    for along_s, along_t in [(-1e-8, 0.3), (1 + 1e-8, 0.8), (0.3, -1e-8), (0.8, 1 + 1e-8)]:
        s, t = (
            b[:, 0] + x * np.diff(b)[:, 0]
            for b, x in zip(grid.bounds(elements), (along_s, along_t), strict=True)
        )
        patch, *beyond = grid.chart.locate(grid.chart.position(grid.patches, s, t))
        np.testing.assert_allclose(
            value(grid.element_at(patch, *beyond), *beyond), value(elements, s, t), atol=1e-5
        )


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("elements", "order"), [(1, 2), (3, 2), (4, 1)])
def test_the_spacing_is_met_and_every_level_is_continuous(place, elements, order):
    grid = shell(elements, Refinement(*place, 400e3, 60e3), order=order)
    near = on_sphere(*place) + 0.06 * scattered(500)
    assert spacing_at(grid, near / np.linalg.norm(near, axis=1, keepdims=True)).max() <= 60e3 / RADIUS
    assert spacing_at(grid, -on_sphere(*place)[None]) > 1000e3 / RADIUS
    assert np.array_equal(np.unique(grid.connectivity), np.arange(grid.column_count))
    assert grid.hierarchy[-1].column_count <= COARSEST_COLUMNS
    for level in grid.hierarchy:
        assert_continuous(level)


@given(widths, widths, st.sampled_from([1, 2]), st.floats(0, 1), st.floats(0, 1))
@example([1, 1, 1, 1, 0.5, 1, 0.5], [1, 1, 1, 0.5, 1, 0.5], 1, 0.0, 0.0)
def test_any_graded_box_refines_and_coarsens_continuously(s, t, order, x, y):
    root = SurfaceGrid(Chart(), tuple(np.cumsum([0, *s])), tuple(np.cumsum([0, *t])), order)
    grids = refined(root, [Refinement(x * sum(s), y * sum(t), 0.02, 0.02)], 1.0, lambda count: None).hierarchy
    for grid in grids:
        assert np.prod(np.diff(grid.bounds(np.arange(grid.element_count))), axis=0).sum() == pytest.approx(
            sum(s) * sum(t)
        )
        assert_continuous(grid)
    assert all(coarse.element_count < fine.element_count for fine, coarse in pairwise(grids))


discs = st.tuples(st.floats(-360, 360), st.floats(-90, 90), st.floats(1e4, 8e5), st.floats(1.5e5, 1e6))


@given(st.integers(1, 3), st.sampled_from([1, 2]), st.lists(discs, min_size=1, max_size=3))
def test_any_discs_on_a_shell_get_their_spacing_in_whatever_order_they_come(elements, order, discs):
    refinements = [Refinement(*disc) for disc in discs]
    grid = shell(elements, *refinements, order=order)
    assert grid == shell(elements, *refinements[::-1], *refinements, order=order)
    for longitude, latitude, radius, spacing in discs:
        near = on_sphere(longitude, latitude) + np.sin(radius / RADIUS) * scattered(100)
        found = spacing_at(grid, near / np.linalg.norm(near, axis=1, keepdims=True))
        assert found.max() <= spacing / RADIUS * (1 + 1e-9)
    assert np.prod(np.diff(grid.bounds(np.arange(grid.element_count))), axis=0).sum() == pytest.approx(12)
    assert_continuous(grid)


@pytest.mark.parametrize(("elements", "order"), [(3, 2), (4, 2), (5, 1)])
def test_every_transfer_carries_rigid_rotations_on_any_part_of_the_mesh(elements, order):
    for fine, coarse in pairwise(
        shell(elements, Refinement(*PLACES[1], 300e3, 100e3), order=order).hierarchy
    ):
        part = np.arange(0, fine.element_count, 3)
        transfer = build_transfer(fine, coarse, part, np.arange(coarse.element_count))
        before, after = (
            np.pad(g.chart.rigid_motions(g.positions)[:, 0], [(0, 0), (0, 1)]) for g in (coarse, fine)
        )
        source = before[coarse.connectivity[transfer.parent]].reshape(len(part), -1)
        total, columns = np.zeros_like(after), fine.connectivity[part]
        np.add.at(
            total, columns, np.einsum("sia,sa->si", transfer.interpolation, source).reshape(*columns.shape, 3)
        )
        np.testing.assert_allclose(total[columns], after[columns], atol=1e-7)


def test_the_coarser_levels_together_are_no_larger_than_the_finest():
    counts = [grid.element_count for grid in shell(9, Refinement(0, -90, 1000e3, 25e3)).hierarchy]
    assert sum(counts[1:]) < 0.7 * counts[0]


def test_a_polygon_round_the_pole_is_filled():
    grid = shell(2, Refinement.polygon([0, 120, 240], [-50, -50, -50], 150e3))
    # The middle of each side, a great circle, is at 67.2 degrees south.
    inside, outside = on_sphere([0, 0, 60, 120], [-90, -51, -68, -70]), on_sphere([60, 0], [-40, 90])
    assert spacing_at(grid, inside).max() <= 150e3 / RADIUS < spacing_at(grid, outside).min()


def test_a_mask_finds_an_island_far_smaller_than_an_element():
    longitude, latitude = np.arange(0.0, 360), np.arange(-89.0, 90)
    mask = (longitude == 341) & (latitude[:, None] == 65)
    grid = shell(2, Refinement.mask(longitude, latitude, mask, 100e3, 30e3))
    assert spacing_at(grid, on_sphere([341], [65])) <= 30e3 / RADIUS and grid.element_count < 400


def test_a_radius_that_looks_like_km_is_warned_of():
    with pytest.warns(UserWarning, match="metres, not km"):
        shell(2, Refinement(0, -90, 2500, 500e3))


def test_a_refinement_that_asks_for_nothing_leaves_the_mesh_uniform():
    assert shell(4, Refinement(0, 0, 1e6, 2e6)) == shell_grid(4)


@pytest.mark.parametrize("order", [1, 2])
def test_the_surface_is_whole_and_its_mass_matrix_is_solved(order):
    level = SphericalShell(2, RADII, order, refine=[Refinement(*PLACES[1], 200e3, 200e3)]).fine
    assert np.sum(level.area) == pytest.approx(4 * np.pi, rel=1e-4 if order == 2 else 1e-2)
    field = np.random.default_rng(0).normal(size=level.column_count)
    np.testing.assert_allclose(
        solve_surface_mass(level, surface_load(level, at_points(level, field))), field, atol=1e-6
    )


def test_a_quadratic_field_is_read_exactly_across_hanging_sides():
    mesh = Box([0, 1, 3], [0, 2], [0, 1], refine=[Refinement(0.9, 0.2, 0.1, 0.05)])
    field = mesh.tabulate(lambda p: p.x**2 - 3 * p.x * p.y + p.z, "nodes")
    x, y, z = np.random.default_rng(0).random((3, 400)) * [[3], [2], [1]]
    np.testing.assert_allclose(mesh.evaluate(field, x, y, z), x**2 - 3 * x * y + z, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SphericalShell(2, RADII, refine=[Refinement(-75, -110, 1e5, 1e4)]), "then a latitude"),
        (lambda: SphericalShell(2, RADII, refine=[Refinement(0, 0, 300, 15)]), "such as metres"),
        (lambda: SphericalShell(2, RADII, refine=[(0, 0, 3e5, 1e4)]), "list of Refinement"),
        (
            lambda: SphericalShell(8, np.linspace(*RADII, 999), refine=[Refinement(0, 0, 9e6, 1e3)]),
            "less finely",
        ),
        (
            lambda: SphericalSector([0, 9], [0, 9], RADII, refine=[Refinement(90, 0, 1e5, 1e4)]),
            "outside the mesh",
        ),
        (lambda: SphericalShell(2, RADII, refine=[Refinement.polygon([0, 120, 240], 0, 1e5)]), "hemisphere"),
        (lambda: shell(2, Refinement.polygon([-180, 180, 180, -180], [-90, -90, -60, -60], 1e5)), "no area"),
        (lambda: Refinement.mask([0, 1], [0, 1], np.ma.masked_all((2, 2)), 1, 1), "nowhere"),
        (lambda: Refinement(0, 0, -1, 1e4), "0 or more"),
        (lambda: Refinement(0, np.nan, 1, 1e4), "finite"),
        (lambda: Refinement([0, 1], [0, 1, 2], 1, 1e4), "two arrays"),
        (lambda: Refinement.polygon([0, 1, 0], [0, 1, 0], 1e4), "three or more"),
        (lambda: Refinement.mask([0, 1], [0, 1], np.zeros((2, 2)), 1, 1), "nowhere"),
    ],
)
def test_bad_refinements_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
