"""Hollows that are cut off from the ocean."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from handed import PLANET
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from taylor import assert_second_order

import jaxcitcom as jc
from jaxcitcom.loading.lakes import find_sills
from jaxcitcom.radial import radial_loading

LONGITUDE, LATITUDE = np.arange(15, 360, 30.0), np.arange(-75, 90, 30.0)
sills = jax.jit(find_sills)


def flooded(height, is_ocean):
    """The level to which each cell fills, by the priority flood of Barnes et al. (2014), C&G 62, 117."""
    level, queue = np.full(height.shape, np.inf), [(height[j, i], j, i) for j, i in np.argwhere(is_ocean)]
    heapq.heapify(queue)
    while queue:
        water, j, i = heapq.heappop(queue)
        if water < level[j, i]:
            level[j, i] = water
            for row in range(max(j - 1, 0), min(j + 2, len(height))):
                for column in np.arange(i - 1, i + 2) % height.shape[1]:
                    heapq.heappush(queue, (max(water, height[row, column]), row, column))
    return level


@given(st.integers(0, 2**31))
def test_each_cell_fills_to_its_lowest_pass(seed):
    height = np.random.default_rng(seed).normal(size=(9, 14))
    is_ocean = height <= np.sort(height.ravel())[seed % 3]
    assert_allclose(height.ravel()[sills(height, is_ocean)], flooded(height, is_ocean))


def forcing(lakes, dam=0.0, rim=100.0):
    """A southern ocean, and in the north a hollow 400 m deep, whose rim is lowest in one cell."""
    bed = jnp.where(LATITUDE[:, None] < 0, -4000.0, 500 + 0 * LONGITUDE).at[4, 3].set(-400).at[3, 3].set(rim)
    ice = jnp.zeros((2, 6, 12)).at[1, 3, 3].set(dam).at[1, 5].set(2000)
    history = jc.IceHistory([0, 1], LONGITUDE, LATITUDE, ice, 1000.0)
    return jc.Forcing(ice=history, ocean=jc.MovingShorelines(bed, time=0, lakes=lakes))


def sea(*arguments):
    """On a planet that is as good as rigid, and so dense that the load attracts nothing."""
    rigid = jc.ViscoelasticPlanet(1.0, 0.55, 2e14, 1e14, 1e18, gravitational_constant=2e-14)
    return radial_loading(rigid, forcing(*arguments), [0, 1], max_degree=2, max_step=1).sea


def test_a_lake_keeps_its_water_as_the_sea_falls_and_takes_more_behind_a_dam_of_ice():
    areas = np.diff(np.sin(np.radians(np.arange(-90, 91, 30)))) / 12  # The ocean's is 1.
    open_, closed, dammed = sea(False), sea(True), sea(True, 300.0)
    assert (
        open_.lake_depth is None
        and open_.ocean_fraction[1, 4, 3] == 1
        and closed.ocean_fraction[1, 4, 3] == 0
    )
    assert_allclose(open_.shift[1], -2000 * 12 * areas[5] / (1 + areas[4]))
    assert_allclose(closed.shift[1], -2000 * 12 * areas[5])
    assert_allclose(closed.lake_depth[:, 4, 3], 500)
    assert_allclose(dammed.lake_depth[:, 4, 3], [500, 800])
    assert_allclose(dammed.shift[1] - closed.shift[1], -300 * (areas[3] + areas[4]))
    assert np.count_nonzero(dammed.lake_depth[1]) == 1


def test_a_hollow_behind_a_strait_is_sea_until_the_sea_falls_below_the_sill():
    strait = sea(True, 0.0, -50.0)
    assert_allclose(strait.ocean_fraction[:, 4, 3], [1, 0])
    assert_allclose(strait.lake_depth[:, 4, 3], [0, 350])


def test_the_gradient_through_a_lake_leaves_a_second_order_remainder():
    def weight(x):
        planet = jc.ViscoelasticPlanet(
            1.0, 0.55, 2e10, 1e10, 1e11 * jnp.exp(x[0]), 1e11, None, None, None, 2e-10
        )
        result = radial_loading(planet, forcing(True, 300 * jnp.exp(x[1])), [0, 1], max_degree=3, max_step=1)
        return 1e6 * jnp.sum(result.uplift.at(105, 45) ** 2) + result.sea.lake_depth[1, 4, 3] ** 2 / 1e17

    assert_second_order(weight, np.zeros(2))


def test_lakes_need_an_ocean_to_drain_to_and_in_3d_one_grid():
    ice, bed = forcing(True).ice, np.asarray(forcing(True).ocean.topography)
    with pytest.raises(jc.InputError, match="lower ocean_depth"):
        jc.Forcing(ice=ice, ocean=jc.MovingShorelines(bed / 2, lakes=True))
    grid = jc.ProjectedGrid.around(*[1e6 * np.arange(-3, 4)] * 2, "EPSG:3031")
    nested = ice.with_region(jc.RegionalIce([0], grid, np.zeros((1, 7, 7))))
    both = jc.Forcing(ice=nested, ocean=jc.MovingShorelines(bed, 0, lakes=True))
    with pytest.raises(jc.InputError, match="one global grid"):
        jc.start(jc.LoadingModel(jc.SphericalShell(1, [0.55, 1]), PLANET, both, 1, max_degree=2))
