"""The whole shell against the analytic solutions of `assess` (Kramer et al. 2021), and the radial twin."""

import functools

import assess
import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom import FlowModel, HarmonicField, RadialProfile, VectorHarmonics
from jaxcitcom.benchmarks.convergence import field_errors

INNER, DEGREE, ORDER = 0.55, 3, 2
PLANET = jc.Planet(1.0, 1.0, 1.6, 0.1)
CASES = {
    "free slip": (jc.FreeSlip(), assess.SphericalStokesSolutionSmoothFreeSlip),
    "no slip": (jc.NoSlip(), assess.SphericalStokesSolutionSmoothZeroSlip),
}


@functools.cache
def solved(case, order, elements):
    """For the density r Y_lm of `assess`, whose harmonics of order m > 0 are ours over sqrt 2."""
    mesh = jc.SphericalShell(elements, np.linspace(INNER, 1, elements + 1), order)
    field = HarmonicField.single(DEGREE, ORDER, np.array([INNER, 1]) / 2**0.5)
    density, side = jc.LayeredHarmonics([INNER, 1], field), CASES[case][0]
    model = FlowModel(mesh, 1.0, density, top=side, bottom=side, planet=PLANET, max_degree=DEGREE)
    return model, jc.solve(model)


def errors_against_assess(case, order, elements):
    exact = CASES[case][1](DEGREE, ORDER, 1, Rp=1.0, Rm=INNER)

    def at(points, *functions):
        places = points.radius, np.radians(90 - points.latitude), np.radians(points.longitude)
        return np.stack([np.vectorize(function)(*places) for function in functions], axis=-1).squeeze()

    model, result = solved(case, order, elements)
    velocity = exact.u_theta, exact.u_phi, exact.u_r
    return np.array(field_errors(model.mesh, result, lambda p: at(p, *velocity), lambda p: at(p, exact.p)))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "order", "elements"), [("free slip", 2, 2), ("no slip", 1, 4)])
def test_errors_fall_at_the_order_of_the_element(case, order, elements):
    coarse, fine = (errors_against_assess(case, order, count) for count in (elements, 2 * elements))
    assert np.all(np.log2(coarse / fine) > np.array([order + 1, order]) - 0.25)

    def geoid_error(model, result):
        return abs(result.geoid.cos[DEGREE, ORDER] / jc.solve_radial(model).geoid.cos[DEGREE, ORDER] - 1)

    coarse, fine = (geoid_error(*solved(case, order, count)) for count in (elements, 2 * elements))
    assert np.log2(coarse / fine) > 2 * order - 0.25


def test_free_slip_leaves_no_net_rotation():
    model, result = solved("free slip", 2, 2)
    assert np.abs(jc.net_rotation(model.mesh, result.velocity)).max() < 1e-12 * np.abs(result.velocity).max()


def random_field(seed, *leading):
    cos, sin = np.tril(np.random.default_rng(seed).normal(size=(2, *leading, 4, 4)))
    return HarmonicField(cos, sin * (np.arange(4) > 0)).truncate(3, 1)


def earth(length=1.0, viscosity=1.0, density=1.0, gravity=1.0, **settings):
    """Every way of driving flow at once, on an odd and graded mesh, in the given units."""
    radii = length * np.array([INNER, 0.65, 0.78, 0.9, 0.97, 1])
    speed = density * gravity * length**2 / viscosity
    gravities = RadialProfile.linear(radii[[0, -1]], gravity * np.array([1.1, 1]))
    return FlowModel(
        jc.SphericalShell(5, radii),
        RadialProfile.layers(radii[[0, 3, 4]], viscosity * np.array([30, 1, 100])),
        jc.LayeredHarmonics(radii[[0, 2, 5]], density * random_field(0, 3)),
        sheets=[(radii[1], 0.1 * density * length * random_field(1))],
        top=jc.ImposedVelocity(1e-3 * speed * VectorHarmonics(random_field(2), random_field(3))),
        planet=jc.Planet(gravities, 100 * density, 160 * density, 1e-3 * gravity / (density * length)),
        max_degree=3,
        **settings,
    ).scale_viscosity(np.array([1, 2, 2, 1, 1]))


SI = {"length": 6371e3, "viscosity": 1e21, "density": 33.0, "gravity": 9.8}


@pytest.fixture(scope="module")
def si_result():
    return jax.device_get(jc.solve(earth(**SI)))


def assert_close(got, expected, tolerance):
    got, expected = np.stack(jax.tree.leaves(got)), np.stack(jax.tree.leaves(expected))
    np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_every_harmonic_result_matches_the_radial_twin(si_result):
    twin = jc.solve_radial(earth(**SI))
    names = (
        "geoid",
        "uplift",
        "cmb_topography",
        "cmb_geoid",
        "gravity_anomaly",
        "geoid_parts",
        "gravity_parts",
    )
    for name in (*names, "surface_flow", "cmb_flow"):
        assert_close(getattr(si_result, name), getattr(twin, name), 2e-3)


@pytest.mark.slow
def test_si_and_nondimensional_forms_give_one_answer_and_count(si_result):
    assert jc.solve(earth()).status.iterations == si_result.status.iterations
    # Rounding in the float32 basis moves a solution within its tolerance, so these solves are much tighter
    # than the comparison.
    solver = jc.Krylov(tolerance=1e-11)
    result, si_result = (jax.device_get(jc.solve(earth(**units, solver=solver))) for units in ({}, SI))
    stress = SI["density"] * SI["gravity"] * SI["length"]
    assert_close(result.geoid * SI["length"], si_result.geoid, 1e-9)
    assert_close(result.pressure * stress, si_result.pressure, 1e-9)
    assert_close(result.velocity * stress * SI["length"] / SI["viscosity"], si_result.velocity, 1e-9)


@pytest.mark.slow
def test_si_values_survive_float32(si_result):
    with jax.enable_x64(False):
        result = jax.device_get(jc.solve(earth(**SI)))
    assert result.velocity.dtype == result.geoid.cos.dtype == np.float32
    assert_close(result.geoid, si_result.geoid, 1e-3)
    assert_close(result.velocity, si_result.velocity, 1e-3)
