"""Ice on polar grids, nested in a global history. tests/parallel has the Taylor test in three dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom.core.run import begin
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.loading.averaged import on_global_grid, thickness_maps
from jaxcitcom.loading.nested import NestedBed
from jaxcitcom.loading.ocean import Basin
from jaxcitcom.loading.regions import RegionalIce
from jaxcitcom.radial import radial_loading

KYR = 1e3 * jc.YEAR
GLOBE = CellGrid.regular(18)
WIDE = ProjectedGrid.around(np.arange(-7, 8) * 3e5, np.arange(-6, 7) * 3e5, "EPSG:3031")
# The edges of this grid are those of 4 by 4 cells of the wide one.
FINE = ProjectedGrid.around(np.arange(12) * 1e5 - 1.3e6, np.arange(12) * 1e5 - 4e5, "EPSG:3031")
PLANET = jc.ViscoelasticPlanet(
    6.4e6, 3.5e6, 11000.0, 4500.0, 1e11, jc.RadialProfile.layers([3.5e6, 6.1e6], [2e21, np.inf])
)
RADII = [3.5e6, 5.2e6, 6.1e6, 6.4e6]
RANDOM = np.random.default_rng(0)


def uniform(grid, values):
    return np.multiply.outer(np.array(values, float), np.ones(grid.shape))


def globally(times, thickness):
    return jc.IceHistory(times, GLOBE.longitude, GLOBE.latitude, thickness)


@pytest.fixture(scope="module")
def mesh():
    return jc.SphericalShell(2, RADII, refine=[jc.Refinement(0, -90, 1e6, 5e5)])


def modelled(mesh, ice, ocean=None):
    return jc.LoadingModel(mesh, PLANET, jc.Forcing(ice=ice, ocean=ocean), ice.times[-1], max_degree=2)


def test_each_grid_brings_exactly_the_mass_of_its_uncovered_cells():
    wide, fine = RANDOM.uniform(0, 900, (2, *WIDE.shape)), RANDOM.uniform(0, 900, (2, *FINE.shape))
    ice = globally([0, 1], uniform(GLOBE, [100, 40])).with_region(RegionalIce([0, 1], WIDE, wide))
    merged = on_global_grid(jc.Forcing(ice=ice)).ice
    expected = np.array([100, 40]) * (4 * np.pi - WIDE.areas.sum()) + np.sum(wide * WIDE.areas, axis=(1, 2))
    assert_allclose(np.sum(merged.thickness * GLOBE.areas, axis=(1, 2)), expected, rtol=1e-12)

    wide[:, 4:10, 2:8] = 500
    ice = globally([0, 1], uniform(GLOBE, [0, 0])).with_region(RegionalIce([0, 1], WIDE, wide))
    merged = on_global_grid(jc.Forcing(ice=ice.with_region(RegionalIce([0, 1], FINE, fine)))).ice
    expected = np.sum(wide * WIDE.areas, axis=(1, 2)) + np.sum((fine - 500) * FINE.areas, axis=(1, 2))
    assert_allclose(np.sum(merged.thickness * GLOBE.areas, axis=(1, 2)), expected, rtol=1e-12)


def test_outside_its_own_times_a_region_follows_the_history_beneath_it(mesh):
    ice = globally([0, 10], uniform(GLOBE, [1000, 0]))
    ice = ice.with_region(RegionalIce([4, 6, 6, 8], WIDE, uniform(WIDE, [50, 70, 300, 150])))
    ice = ice.with_region(RegionalIce([6.5], FINE, uniform(FINE, [400])))
    assert_allclose(ice.knots, [0, 4, 6, 6, 6.5, 8, 10])
    model, times = modelled(mesh, ice), np.array([0, 3, 5, 6, 6.5, 9, 10, 11])
    wide, fine = (thickness_maps(model.forcing.ice, model.cells, times, number) for number in (0, 1))
    # After time 9.5 the global history would take more ice than the wide region has.
    expected = np.array([450, 150, 60, 300, 262.5, 50, 0, 0])
    assert_allclose(wide[:, 0, -1], expected, atol=1e-9)
    assert_allclose(fine, uniform(FINE, expected + 400 - 262.5), rtol=1e-12)
    assert_allclose(ice.since(5).knots, [5, 6, 6, 6.5, 8, 10])


def test_ice_floats_or_grounds_on_each_fine_cell(mesh):
    """On a rigid planet, with 500 m of water on half of the region's cells and 100 m on the rest.

    Ice 400 m thick floats on the first. On the rest it grounds, and takes its excess weight from the sea.
    """
    is_deep = np.indices(WIDE.shape).sum(axis=0) % 2 == 0
    region = RegionalIce([0, 1], WIDE, uniform(WIDE, [0, 400]), np.where(is_deep, -500.0, -100.0))
    ocean = jc.MovingShorelines(np.full(GLOBE.shape, -4000.0), time=0)
    model = modelled(mesh, globally([0, 1], uniform(GLOBE, [0, 0])).with_region(region), ocean)

    @jax.jit
    def settled(ice, cells):
        bed = NestedBed(jnp.zeros(GLOBE.shape), jnp.zeros_like(mesh.fine.area))
        basin = Basin(ice, ocean, bed, cells=cells)
        water = basin.settle(0.0, basin.cover(ice.place(1.0, False)))
        return water.shift, cells.to_map(water.fraction, 0), cells.to_points(mesh.fine, water.load)

    shift, fraction, load = settled(model.forcing.ice, model.cells)
    grounded = WIDE.areas[~is_deep].sum()
    assert shift == pytest.approx(-(400 * 0.917 - 100) * grounded / (4 * np.pi - grounded), rel=1e-11)
    assert_allclose(fraction, is_deep, atol=1e-12)
    assert abs(np.sum(load * mesh.fine.area)) < 1e-12 * np.sum(abs(load) * mesh.fine.area)


def test_a_region_has_its_own_ocean_fraction_and_else_the_global_one():
    ice = globally([0, 2], uniform(GLOBE, [0, 0]))
    ice = ice.with_region(RegionalIce([0, 1], WIDE, uniform(WIDE, [0, 0]), None, uniform(WIDE, [0.2, 0.4])))
    ice = ice.with_region(RegionalIce([3], FINE, uniform(FINE, [0])))
    forcing = on_global_grid(jc.Forcing(ice=ice, ocean=jc.PrescribedOcean(uniform(GLOBE, [1, 0.5]))))
    outside, inside = np.array([1, 0.75, 0.5, 0.5]), np.array([0.2, 0.4, 0.4, 0.4])
    expected = 4 * np.pi * outside + WIDE.areas.sum() * (inside - outside)
    assert_allclose(np.sum(forcing.ocean.fraction * GLOBE.areas, axis=(1, 2)), expected, rtol=1e-12)
    assert forcing.present == 2


def test_a_checkpoint_holds_the_bed_of_a_pass(mesh, tmp_path):
    ice = globally([0, 1], uniform(GLOBE, [0, 0])).with_region(RegionalIce([0], WIDE, uniform(WIDE, [9])))
    model = modelled(mesh, ice, jc.MovingShorelines(np.full(GLOBE.shape, -99.0)))
    outline = jax.eval_shape(begin, model.stepper())
    state = jax.tree.map(lambda x: RANDOM.uniform(size=x.shape).astype(x.dtype), outline)
    jc.save_checkpoint(tmp_path, mesh, state)
    bed = jc.load_checkpoint(tmp_path, mesh, outline).flood.bed
    assert_allclose(bed.found, state.flood.bed.found)
    assert_allclose(bed.guessed, state.flood.bed.guessed)


def test_a_projected_grid_gives_a_cubic_back_from_its_means():
    x, y = WIDE.x / 1e6, WIDE.y[:, None] / 1e6
    means = (x**3 + x * 0.3**2 / 4) * (y**2 + 0.3**2 / 12)
    points = np.array([[-2.2, 0.1, 1.0], [1.9, -0.4, 0.0]])
    found = WIDE.interpolate(means, *WIDE.to_sphere(*1e6 * points))
    assert_allclose(found, points[0] ** 3 * points[1] ** 2, atol=1e-9)


def test_regions_that_cannot_be_meant_are_refused(mesh):
    ice, thin = globally([0, 1], uniform(GLOBE, [0, 0])), uniform(WIDE, [1])
    fine, sea = RegionalIce([0], FINE, uniform(FINE, [1])), jc.MovingShorelines(np.full(GLOBE.shape, -99.0))
    for attempt, message in [
        (lambda: ice.with_region(fine).with_region(RegionalIce([0], WIDE, thin)), "coarser first"),
        (lambda: ice.with_region(RegionalIce([-1], WIDE, thin)), "before the global history starts"),
        (lambda: RegionalIce([0], WIDE, thin.swapaxes(1, 2)), r"not \[time, y, x\]"),
        (lambda: RegionalIce([0], WIDE, thin * np.nan), "must be finite"),
        (lambda: RegionalIce([0], WIDE, thin, ocean_fraction=2 * thin), "from 0 to 1"),
        (lambda: jc.Forcing(ice=ice.with_region(RegionalIce([0], WIDE, -99 * thin)), ocean=sea), "negative"),
        (lambda: jc.Forcing(ice=ice.with_region(RegionalIce([0], WIDE, thin, None, thin)), ocean=sea), "own"),
        (lambda: on_global_grid(modelled(mesh, ice.with_region(fine)).forcing), "only its rank's part"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


def deglaciation(scale, spacing):
    """A northern cap on the global grid, and a southern one on its own grid, over its own bed."""
    ice = jc.IceHistory.cap(KYR * np.array([-8, -4, 0]), 75, 50, 30, [0, 1500, 400], spacing=spacing)
    dome = np.maximum(1 - (WIDE.x**2 + WIDE.y[:, None] ** 2) / 2e6**2, 0)
    thickness = scale * np.multiply.outer([1000, 3000, 2000], dome)
    ice = ice.with_region(RegionalIce(KYR * np.array([-8, -3, 0]), WIDE, thickness, 1500 * dome - 900))
    bed = 3000 * np.sin(np.radians(ice.latitude))[:, None] - 1500 + 0 * ice.longitude
    return jc.Forcing(ice=ice, ocean=jc.MovingShorelines(bed))


@pytest.mark.slow
def test_the_twins_gradient_by_regional_ice_leaves_a_second_order_remainder():
    def misfit(scale):
        sea = radial_loading(PLANET, deglaciation(scale, 5), [-4 * KYR], max_degree=8, max_step=2 * KYR).sea
        return jnp.sum(sea.at([0, 100], [-80, 0]) ** 2)

    function, steps = jax.jit(jax.value_and_grad(misfit)), 0.01 / 2.0 ** np.arange(3)
    start, direction = np.ones((3, *WIDE.shape)), RANDOM.uniform(size=(3, *WIDE.shape))
    value, gradient = function(start)
    moved = np.array([function(start + step * direction)[0] for step in steps])
    remainders = moved - value - steps * np.vdot(gradient, direction)
    assert_allclose(-np.diff(np.log2(abs(remainders))), 2, atol=0.1)


@pytest.mark.slow
def test_the_3d_solver_matches_the_twin_on_nested_ice():
    """The global cells are small enough for the twin to tell where the region's ice floats."""
    forcing, options = deglaciation(1.0, 0.75), {"times": KYR * np.array([-4, -2, 0]), "max_step": KYR / 2}
    radii, refine = [3.5e6, 4.8e6, 5.6e6, 6.1e6, 6.4e6], [jc.Refinement(0, -90, 1.8e6, 2.5e5)]
    mesh = jc.SphericalShell(4, radii, refine=refine)
    result = jc.solve(jc.LoadingModel(mesh, PLANET, forcing, max_degree=16, **options))
    twin = radial_loading(PLANET, forcing, max_degree=48, **options)
    for read, tolerance in [
        (lambda x: x.uplift.truncate(4).cos, 0.01),
        (lambda x: x.geoid.truncate(4).cos, 0.01),
        (lambda x: x.sea.shift, 0.01),
        (lambda x: x.sea.barystatic, 0.01),
        (lambda x: x.sea.at([0, 90], [-90, -80]), 0.05),
    ]:
        assert_allclose(read(result), read(twin), atol=tolerance * np.abs(read(twin)).max())
    (region,) = result.sea.regions
    mass = 917 * PLANET.radius**2 * np.sum(forcing.ice.regions[0].thickness[1] * WIDE.areas)
    assert np.abs(result.sea.unbalanced_mass).max() < 1e-12 * mass
    assert np.abs(region.topography_misfit).max() < 0.01 * np.abs(region.present).max()
    assert_allclose(region.topography[-1], forcing.ice.regions[0].topography + region.topography_misfit)
