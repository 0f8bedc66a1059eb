"""Shear velocity to temperature, density and viscosity by Yamauchi and Takei (2016)."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from taylor import assert_second_order

import jaxcitcom as jc

LAW = jc.YamauchiTakei()
DEPTHS = np.array([300e3, 200e3, 100e3])
AXES = {"lat": np.array([-90.0, 0, 90]), "lon": np.arange(0, 360, 90.0)}
TEMPERATURE = (
    np.array([1750.0, 1650, 1300])[:, None, None] + 40 * np.cos(np.radians(AXES["lon"])) + np.zeros((3, 1))
)
CASE = """
version = 1
kind = "loading"
planet = "VM5a"
mesh = { elements = 1, radius = [3485.5e3, 5111e3, 5701e3, 5951e3, 6171e3, 6271e3, 6311e3, 6371e3] }
viscosity = { seismic = "vs.nc", lithosphere = { isotherm = 1000 } }
ice.caps = [{ center = [0, 90], radius = 3e6, height = 1000 }]
ice.spacing = 20
output.max_degree = 2
time.results = [0]
"""
FLOW_CASE = """
version = 1
kind = "flow"
mesh = { elements = 1, radius = [3480e3, 6071e3, 6371e3] }
viscosity = 1e21
density.seismic = "vs.nc"
output.max_degree = 2
"""


def tomography(values):
    return jc.LonLatDepthGrid(AXES["lon"], AXES["lat"], jc.EARTH_RADIUS - DEPTHS, values)


def velocity():
    with jax.ensure_compile_time_eval():
        return np.asarray(LAW.velocity(TEMPERATURE, DEPTHS[:, None, None]))


def test_the_law_gives_the_values_of_aspects_formulas():
    """Those of benchmarks/yamauchi_takei_2016_anelasticity in geodynamics/aspect, evaluated apart."""
    depth, temperature = 1e3 * np.array([50, 75, 75, 150, 250]), np.array([1573.0, 1473, 1623, 1673, 1723])
    assert_allclose(
        LAW.velocity(temperature, depth), [4270.73, 4418.82, 4241.39, 4393.87, 4594.34], atol=0.01
    )
    assert_allclose(
        np.log10(LAW.viscosity(temperature, depth)), [20.25, 22.074, 19.805, 20.131, 20.799], atol=1e-3
    )
    assert_allclose(
        LAW.attenuation(temperature, depth), [0.01651, 0.00021, 0.02302, 0.01786, 0.00715], atol=1e-5
    )


@pytest.mark.parametrize("km", [50, 75])
def test_the_curves_of_the_papers_figure_20_are_met(data, km):
    """They were read off the figure. The formulas miss one of their 54 points by 0.0102 km/s."""
    celsius, published = np.loadtxt(data / f"anelasticity/YT16_fig20_{km}km.txt", unpack=True)
    misses = np.asarray(LAW.velocity(celsius + 273, 1e3 * km)) / 1e3 - published
    assert np.sort(np.abs(misses))[-1 - (km == 75)] < 0.01 and np.abs(misses).max() < 0.0102


def test_velocities_and_their_anomalies_give_back_the_temperature():
    structure = LAW.convert(tomography(velocity()))
    assert_allclose(structure.temperature.values, TEMPERATURE, atol=1e-6)
    assert_allclose(structure.density.values, LAW.density(TEMPERATURE, DEPTHS[:, None, None]))
    anomaly = velocity() / np.asarray(LAW.velocity(1600.0, DEPTHS))[:, None, None] - 1
    assert_allclose(
        LAW.convert(tomography(anomaly), geotherm=1600.0).temperature.values, TEMPERATURE, atol=1e-6
    )


def test_the_slow_crust_is_not_taken_for_hot_mantle():
    radii, values = (
        jc.EARTH_RADIUS - np.append(DEPTHS, 20e3),
        np.vstack([velocity(), np.full((1, 3, 4), 3700)]),
    )
    crustal = jc.LonLatDepthGrid(AXES["lon"], AXES["lat"], radii, values)
    assert_allclose(LAW.convert(crustal).temperature.values, TEMPERATURE, atol=1e-6)


def test_an_isotherm_lies_where_the_temperature_crosses_it():
    structure = LAW.convert(tomography(velocity()))
    assert_allclose(
        structure.isotherm_depth(1475).values[0, 1], 100e3 + 1e5 * (1475 - TEMPERATURE[2, 1]) / 350
    )
    assert_allclose(structure.isotherm_depth(800).values[0, 1], 100e3 * 527 / (TEMPERATURE[2, 1] - 273))


def test_the_gradient_by_the_parameters_leaves_a_second_order_remainder():
    def softness(x):
        law = jc.YamauchiTakei(
            72.45e9 * (1 + x[0] / 100), activation_energy=462.5e3 * (1 + x[1]), solidus=1599 + 30 * x[2]
        )
        structure = law.convert(tomography(velocity() + 10 * x[3]), viscosity_limits=(1e15, 1e30))
        return (
            jnp.mean(jnp.log(structure.viscosity.values) ** 2)
            + structure.isotherm_depth(1475).values.mean() / 1e3
        )

    assert_second_order(softness, np.zeros(4))


def test_a_case_takes_its_viscosity_and_its_lid_from_a_file_in_km_per_second(tmp_path):
    axes = {"depth": ("depth", DEPTHS / 1e3, {"units": "km"})} | AXES
    xr.Dataset({"vs": (tuple(axes), velocity() / 1e3)}, axes).to_netcdf(tmp_path / "vs.nc")
    (tmp_path / "case.toml").write_text(CASE)
    model = jc.load(tmp_path / "case.toml")
    viscosity, depth = np.asarray(model.viscosity_values()), jc.EARTH_RADIUS - model.mesh.quadrature_radii
    assert np.isinf(viscosity[..., depth < 55e3]).all() and np.isfinite(viscosity[..., depth > 100e3]).all()
    assert_allclose(viscosity[..., depth > 1300e3], 3.23e21)
    between, nodes = (
        viscosity[..., (depth > 200e3) & (depth < 300e3)],
        LAW.viscosity(TEMPERATURE[:2], DEPTHS[:2, None, None]),
    )
    assert nodes.min() <= between.min() < 0.5 * between.max() < between.max() <= nodes.max()


def test_a_cases_density_has_no_mean_by_area(tmp_path):
    """The equator's row stands for the band within 45 degrees of it, and the poles for the rest."""
    axes = {"depth": ("depth", DEPTHS / 1e3, {"units": "km"})} | AXES
    fast_poles = velocity() / 1e3 + np.array([[0.1], [0], [0.1]])
    xr.Dataset({"vs": (tuple(axes), fast_poles)}, axes).to_netcdf(tmp_path / "vs.nc")
    (tmp_path / "case.toml").write_text(FLOW_CASE)
    south, equator, north = jc.load(tmp_path / "case.toml").density.values.mean(axis=2).T
    assert south.min() > 1
    assert_allclose((1 - 0.5**0.5) * (south + north) / 2, -(0.5**0.5) * equator)


def test_reversed_limits_of_viscosity_are_refused():
    with pytest.raises(jc.InputError, match="the least and then the greatest"):
        LAW.convert(tomography(velocity()), viscosity_limits=(1e24, 1e18))


def test_velocities_in_another_unit_are_refused():
    with pytest.raises(jc.InputError, match="shear velocity in m/s"):
        LAW.convert(tomography(velocity() / 1e3))


@pytest.mark.slow
def test_the_example_goes_from_semum_to_uplift_rates(data, command, tmp_path):
    """Hudson Bay rises by 11 to 14 mm/yr at GNSS stations, and the Gulf of Bothnia by 10."""
    case = Path(__file__).parents[2] / "examples/cases/seismic_earth.toml"
    changes = "--set", "mesh.elements=4", "--set", "ice.spacing=3", "--set", "time.max_step=1"
    status, _, err = command("run", case, "--output", tmp_path, *changes)
    assert status == 0, err
    rates = 1e3 * jc.YEAR * xr.load_dataset(tmp_path / "results.nc").station_uplift_rate[-1]
    assert 5 < rates.sel(station="Churchill") < 16 and 4 < rates.sel(station="Umea") < 14
