import jax
import numpy as np
import pytest

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import LonLatDepthGrid
from jaxcitcom.materials.gridded import less_level_means


def trilinear(lon, lat, r):
    return (1 + lon / 50) * (2 - lat / 30) * r / 6e6


def regional():
    lon, lat, r = np.array([170, 175, 190.0]), np.array([-10, 0, 30.0]), np.array([5e6, 5.5e6, 6e6])
    return LonLatDepthGrid(lon, lat, r, trilinear(lon, lat[:, None], r[:, None, None]))


@pytest.mark.parametrize("x64", [True, False])
def test_trilinear_fields_are_exact_across_the_date_line(x64):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(170, 190, (4, 9, 1, 1)), rng.uniform(-10, 30, (4, 9, 1, 1))
    radius = rng.uniform(5e6, 6e6, (3, 5))
    with jax.enable_x64(x64):
        for at in (LonLatDepthGrid.at, jax.jit(LonLatDepthGrid.at)):
            values = at(regional(), (lon + 180) % 360 - 180, lat, radius)
            np.testing.assert_allclose(values, trilinear(lon, lat, radius), rtol=1e-13 if x64 else 2e-6)


@pytest.mark.parametrize(
    ("longitude", "latitude", "mean"),
    [
        pytest.param(np.arange(0, 360, 30), np.arange(-89, 90, 2), 1 / 3, id="cell centres"),
        pytest.param(np.arange(0, 361, 30), np.arange(-90, 91, 2), 1 / 3, id="poles and a repeated meridian"),
        pytest.param(np.arange(0, 181, 30), np.arange(30, 91, 2), 7 / 12, id="a region"),
    ],
)
def test_the_mean_of_a_level_is_by_area(longitude, latitude, mean):
    """The mean of sin^2(latitude) is that of z^2 over a range of z, and cos(longitude) has none."""
    shape = np.sin(np.radians(latitude))[:, None] ** 2 + np.cos(np.radians(longitude))
    grid = LonLatDepthGrid(longitude, latitude, [5e6, 6e6], [shape, 7 + shape])
    np.testing.assert_allclose(less_level_means(grid).values, [shape - mean] * 2, atol=3e-4)


def test_a_regional_grid_knows_its_edges():
    grid = regional()
    assert grid.covers([170, -170], [-10, 30])
    assert not grid.covers([175, 169], 0)
    assert not grid.covers(175, 31)
    assert grid.at(160, 0, 6e6) == pytest.approx(trilinear(170, 0, 6e6))
    with pytest.raises(InputError, match="regional"):
        grid.to_harmonics(2)


def test_a_global_grid_is_periodic_and_reaches_the_poles():
    grid = LonLatDepthGrid([45, 135, 225, 315], [-45, 45], [1], np.tile([1, 2, 3, 4], (1, 2, 1)))
    np.testing.assert_allclose(grid.at(np.array([0, 360, -22.5, 45]), 90, 1), [2.5, 2.5, 3.25, 1])
    assert grid.covers([0, 359], [-90, 90])


@pytest.mark.parametrize(("warp", "tolerance"), [(0, 1e-12), (0.2, 5e-3)])
def test_expansion_recovers_a_harmonic(warp, tolerance):
    lon, lat = np.arange(0, 360, 3.0), np.linspace(-90, 90, 61)
    lon, lat = lon + warp * np.sin(lon), lat * (1 + warp * (np.abs(lat) / 90 - 1))
    field = HarmonicField.single(3, 2)
    grid = LonLatDepthGrid(lon, lat, [1], field.to_grid(lon, lat)[None]) * 2
    assert (grid.to_harmonics(5).at(1.0) - 2 * field).rms() < tolerance * 2 * field.rms()
