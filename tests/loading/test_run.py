"""The 3-D solver on a whole shell, against the radial twin, which is checked against published numbers."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Turn

import jaxcitcom as jc
from jaxcitcom.radial import fluid_love_numbers, periodic_response

TAU = 1e10
RADII = np.array([3500e3, 4600e3, 5700e3, 6200e3, 6400e3])
LAYERED = jc.ViscoelasticPlanet(
    RADII[-1],
    RADII[0],
    11000.0,
    jc.RadialProfile.layers(RADII[[0, 2]], [4900.0, 3600.0]),
    jc.RadialProfile.layers(RADII[[0, 2]], [2e11, 8e10]),
    jc.RadialProfile.layers(RADII[[0, 2, 3]], [2e21, 1e21, np.inf]),
)
COMPRESSIBLE = LAYERED.replace(
    density=jc.RadialProfile.linear(RADII[[0, 2, 2, 4]], [5500.0, 4400, 4000, 3300]),
    bulk_modulus=jc.RadialProfile.linear(RADII[[0, 4]], [6e11, 1.5e11]),
    rheology=jc.Rheology.burgers(0.7, 0.3),
)
MESH = jc.SphericalShell(2, RADII)


def harmonic(degree, order, amplitude=1.0):
    return jc.HarmonicField.single(degree, order, amplitude, max_degree=2)


def assert_close(computed, expected, share):
    computed, expected = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(y)]) for y in (computed, expected)
    )
    assert np.abs(computed - expected).max() < share * np.abs(expected).max()


@pytest.fixture(scope="module")
def everything():
    """A load that grows, jumps and rests, of degrees 1 and 2, with a tide, polar wander and uneven steps."""
    shape = harmonic(1, 1, 5e4) + harmonic(2, 1, 1e5) + harmonic(0, 0, 1e5)
    load = jc.History(TAU * np.array([0, 1, 1]), shape * np.array([0.5, 1, -0.5]))
    forcing = jc.Forcing(load, jc.History.step(harmonic(2, 2, 50.0)))
    steps = {"max_step": TAU / 4, "first_step": TAU / 50}
    times = TAU * np.array([0, 0.6, 1, 3])
    model = jc.LoadingModel(MESH, COMPRESSIBLE, forcing, times, rotation=jc.Rotation(), max_degree=2, **steps)
    return model, jc.solve(model)


@pytest.mark.parametrize("name", ["uplift", "geoid", "horizontal", "polar_motion"])
def test_a_compressible_burgers_planet_matches_the_twin(everything, name):
    model, result = everything
    twin = jc.solve_radial(model)
    assert_close(getattr(result, name), getattr(twin, name), 0.005)
    assert_close(getattr(result, f"{name}_rate"), getattr(twin, f"{name}_rate"), 0.02)


@pytest.mark.parametrize("rates", [False, True])
def test_its_stokes_coefficients_match_the_twins(everything, rates):
    model, result = everything
    found, wanted = (np.array(jc.geodesy.stokes(x, rates=rates)) for x in (result, jc.solve_radial(model)))
    assert_close(found[..., 2, 2], wanted[..., 2, 2], 0.02)


def test_steps_that_match_the_twin_are_estimated_to_be_short_enough(everything):
    displacement, rate = everything[1].time_error
    assert displacement[0] == 0 and np.all((displacement[1:] > 0) & (displacement[1:] < 0.005))
    assert np.all((rate > 0) & (rate < 0.02))


def test_warm_starts_keep_later_steps_short(everything):
    iterations = np.asarray(everything[1].status.iterations)
    assert iterations.max() <= 16 and iterations[-5:].mean() <= 6


def test_stations_on_the_mesh_agree_with_the_harmonics(everything):
    place = [10.0, -120.0], [35.0, -60.0]
    stations, (displacement, velocity) = (
        everything[1].at(*place),
        jc.surface_motion(MESH, everything[1], *place),
    )
    assert_close(displacement, np.stack([-stations.north, stations.east, stations.uplift], axis=-1), 0.03)
    assert_close(velocity[..., 2], stations.uplift_rate, 0.03)


@pytest.mark.slow
def test_long_steps_reach_the_fluid_limit_in_stretches():
    planet = LAYERED.replace(density=4500.0)
    times = 5000 * TAU * np.linspace(0, 1, 101)
    forcing = jc.Forcing(jc.History.step(harmonic(2, 0, 1e5)))
    model = jc.LoadingModel(
        MESH, planet, forcing, times, max_step=np.inf, max_degree=4, field_times=times[-1]
    )
    result = jc.run(model)
    numbers = jc.measure_love_numbers(model, result, 2)
    np.testing.assert_allclose(np.array(numbers)[:3, -1], np.ravel(fluid_love_numbers(planet, 2)), rtol=0.005)
    assert 0 < numbers.h_dispersion.max() < 0.01 and 0 < numbers.k_dispersion.max() < 0.01
    assert np.abs(result.uplift.cos[:, 0, 0]).max() < 1e-4 * np.abs(result.uplift.cos).max(), "volume is kept"
    # At rest, pressure changes as a particle moves through the equipotentials: p = -rho g (u_r - N).
    (fields,), place = result.fields, (20.0, 80.0, 6000e3)
    geoid = result.geoid.at(*place[:2])[-1] * (6000 / 6400) ** 2
    head = MESH.evaluate(fields.displacement, *place)[2] - geoid
    np.testing.assert_allclose(
        MESH.evaluate(fields.pressure, *place), -4500 * planet.gravity_at(6e6) * head, rtol=0.1
    )
    assert np.isinf(fields.means["viscosity"][:, -1]).all() and np.allclose(
        fields.means["viscosity"][:, 0], 2e21
    )


def test_love_numbers_are_not_measured_under_ice():
    ice, load = jc.IceHistory.cap([0], 0, 90, 30, 1000, spacing=30), jc.History.step(harmonic(2, 0, 1e5))
    model = jc.LoadingModel.twin(LAYERED, jc.Forcing(load, ice=ice), [0.0], max_degree=2)
    with pytest.raises(jc.InputError, match="response to the ice"):
        jc.measure_love_numbers(model, jc.solve(model), 2)


@pytest.mark.slow
def test_a_periodic_tide_has_the_phase_lag_and_dissipation_of_the_twin():
    planet, period = COMPRESSIBLE.replace(rheology=None), 2 * TAU
    forcing = jc.Forcing(tide=jc.History.periodic(harmonic(2, 2), period, 6, samples=32))
    times = period * (5 + np.arange(1, 17) / 16)
    model = jc.LoadingModel(MESH, planet, forcing, times, max_step=period, max_degree=2)
    computed = jc.measure_periodic_response(model, jc.solve(model), period, 2, 2)
    for own, twin in zip(
        *map(jax.tree.leaves, (computed, periodic_response(planet, 2, period))), strict=True
    ):
        np.testing.assert_allclose(own, twin[0, 0], rtol=0.015)


@pytest.mark.slow
def test_a_rotated_model_gives_the_rotated_answer():
    mesh, grid = jc.SphericalShell(6, RADII), np.meshgrid(np.arange(0, 360, 5.0), np.arange(-87.5, 90, 5))

    def unit(longitude, latitude):
        lon, lat = np.radians(longitude), np.radians(latitude)
        return np.stack(
            np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)), -1
        )

    def solve(turn, contrast=2.0):
        def own(points):
            return np.moveaxis(unit(points.longitude, points.latitude) @ turn, -1, 0)

        load = jc.History.step(lambda p: 1e5 * np.exp(2 * own(p)[2]))
        modulus = lambda p: 1e11 * np.exp(0.15 * contrast * own(p)[1])  # noqa: E731
        model = jc.LoadingModel(
            mesh, COMPRESSIBLE, jc.Forcing(load), 2 * TAU, max_step=TAU / 4, shear_modulus=modulus
        )
        result = jc.solve(model.scale_viscosity(lambda p: np.exp(contrast * own(p)[0] * (1 + own(p)[2]))))
        x, y, z = np.moveaxis(unit(*grid) @ turn.T, -1, 0)
        stations = result.at(np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)))
        return np.stack([stations.uplift, stations.geoid, np.hypot(stations.east, stations.north)])

    plain, turned = solve(np.eye(3)), solve(Turn.from_rotvec([0.4, -0.9, 0.7]).as_matrix())
    peaks = np.abs(plain).max(axis=(1, 2, 3), keepdims=True)
    print("rotation", np.abs((turned - plain) / peaks).max(axis=(1, 2, 3)))
    assert np.abs((solve(np.eye(3), 0.0) - plain) / peaks).max() > 0.05, "the lateral structure matters"
    assert np.abs((turned - plain) / peaks).max() < 1e-3
