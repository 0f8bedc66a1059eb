import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.harmonics.cells import CellGrid, CellTransform
from jaxcitcom.harmonics.field import pack
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.mesh.cells import CellMap
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.overlaps import find_overlaps
from jaxcitcom.mesh.remap import remap


@pytest.mark.parametrize(("rows", "order", "error"), [(9, 2, 1e-3), (90, 2, 1e-3), (30, 1, 0.02)])
def test_a_load_keeps_its_mass_and_its_harmonics_on_the_mesh(rows, order, error):
    grid, mesh = CellGrid.regular(rows), jc.SphericalShell(5, [0.5, 1], order)
    cells, transform = CellMap.build(mesh, grid), CellTransform.build(grid, 2)
    harmonic = jc.HarmonicField.single(2, 1)
    means = transform.synthesize(pack(harmonic))
    load = np.random.default_rng(0).random(grid.shape) + 3 * means
    values = mesh.tabulate(lambda p: harmonic.at(p.longitude, p.latitude), "surface quadrature")
    mass = np.asarray(jax.jit(CellMap.to_points)(cells, mesh.fine, load)) * np.asarray(mesh.fine.area)
    back = np.asarray(jax.jit(CellMap.to_cells)(cells, mesh.fine, values))
    assert mass.sum() == pytest.approx(np.sum(load * grid.areas), rel=1e-12)
    assert np.vdot(mass, values) == pytest.approx(np.sum(load * back * grid.areas), rel=1e-12)
    assert np.vdot(mass, values) == pytest.approx(transform.analyse(load)[0, 2, 1], rel=error)
    np.testing.assert_allclose(back, means, atol=2 * error)


def test_overlaps_add_up_to_every_cell_and_every_gauss_weight_of_a_refined_mesh():
    """Elements run from 3500 to 30 km, and cells from 660 to 20 km. One grid holds the pole."""
    mesh = jc.SphericalShell(2, [3.5e6, 6.4e6], refine=[jc.Refinement(-105, -75, 1e5, 2e4)])
    surface, grid = mesh.layout.grid, CellGrid.regular(30)
    wide = ProjectedGrid.around(np.arange(-10, 11) * 2e5, np.arange(-9, 10) * 2e5, "EPSG:3031")
    fine = ProjectedGrid.around(np.arange(-115, -70) * 2e4, np.arange(-30, -10) * 2e4, "EPSG:3031")
    everywhere = np.arange(surface.element_count)
    elements, cells, weights = find_overlaps(surface, everywhere, grid, [wide, fine])
    areas = weights.sum(axis=1)
    for each, numbers in zip((grid, wide, fine), cells.T, strict=True):
        found = np.bincount(numbers + 1, areas)[1:].reshape(each.shape)
        np.testing.assert_allclose(found / each.areas, 1, rtol=1e-11)
    on_points = np.zeros(mesh.fine.area.shape)
    np.add.at(on_points, elements, weights)
    np.testing.assert_allclose(on_points, mesh.fine.area, rtol=1e-4)

    # The mean position over a cell is its centre.
    moments = np.einsum("op,opd->do", weights, quadrature_points(surface, everywhere)[elements])
    x, y, z = (np.bincount(cells[:, 2] + 1, moment)[1:].reshape(fine.shape) for moment in moments)
    centres = fine.to_plane(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))
    np.testing.assert_allclose(centres, np.meshgrid(fine.x, fine.y), atol=200)


def test_a_projected_mask_of_whole_numbers_keeps_its_area():
    source, target = ProjectedGrid.around(*[4e5 * np.arange(-2, 3)] * 2, "EPSG:3413"), CellGrid.regular(9)
    means = remap(np.ones(source.shape, int), source, target)
    assert np.sum(means * target.areas) == pytest.approx(source.areas.sum())
