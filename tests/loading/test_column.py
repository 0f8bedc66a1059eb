"""A uniform load on a confined, weightless column, whose relaxation has a closed form.

Only the vertical strain e is not zero, and K e + s = -P, with s the vertical deviatoric stress. So
ds/dt = -rate s eta_0 / eta with rate = (mu / eta_0) / (1 + 4 mu / 3 K), and sigma = sqrt(3) |s| / 2.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc

HEIGHT, MU, BULK, ETA, PRESSURE, TRANSITION = 1e5, 5e10, 1e11, 1e21, 1e7, 2e6
TAU = ETA / MU
RATE, FIRST = 1 / (TAU * (1 + 4 * MU / (3 * BULK))), PRESSURE / (1 + 3 * BULK / (4 * MU))
PLANET = jc.ViscoelasticPlanet(6e6, 3e6, 1.0, 1e-6, MU, ETA, BULK, gravity=10.0)
MESH = jc.Box([0, HEIGHT], [0, HEIGHT], [-HEIGHT, 0], order=1)
LOAD = jc.Forcing(jc.History.step(lambda points: PRESSURE / 10))


def stress(time, exponent=1):
    """Bernoulli's equation, for s."""
    weight = (3**0.5 / 2 * FIRST / TRANSITION) ** (exponent - 1)
    decay = np.exp(-RATE * np.asarray(time))
    return (
        FIRST
        * decay
        * (1 if exponent == 1 else (1 + weight * (1 - decay ** (exponent - 1))) ** (1 / (1 - exponent)))
    )


def run(times, max_step, exponent=None, **options):
    creep = None if exponent is None else jc.PowerLawCreep(exponent, TRANSITION, **options)
    options = {"max_step": max_step, "creep": creep, "solver": jc.Krylov(1e-9), "field_times": times[-1]}
    return jc.solve(jc.LoadingModel(MESH, PLANET, LOAD, times, **options))


def stress_from_uplift(result):
    return PRESSURE + BULK * result.surface_displacement[0, :, 2] / HEIGHT


@functools.cache
def relaxed(steps, exponent):
    return run([0, TAU], TAU / steps, exponent)


@pytest.mark.parametrize("exponent", [None, pytest.param(3.5, marks=pytest.mark.slow)])
def test_the_error_is_second_order_in_the_time_step(exponent):
    errors = [stress_from_uplift(relaxed(n, exponent)) - stress([0, TAU], exponent or 1) for n in (128, 256)]
    assert abs(errors[1][0]) < 1e-6 * FIRST and abs(errors[1][1]) < 1e-5 * FIRST
    assert np.log2(errors[0][1] / errors[1][1]) > 1.9


@pytest.mark.slow
def test_creep_with_exponent_one_is_the_maxwell_body():
    np.testing.assert_allclose(*(stress_from_uplift(relaxed(128, n)) for n in (1.0, None)), rtol=1e-7)


@pytest.mark.slow
def test_viscosity_stops_at_its_floor():
    result = run([0, TAU], TAU / 64, 8.0, background_stress=0.0, min_viscosity=ETA / 1.1)
    np.testing.assert_allclose(stress_from_uplift(result), stress([0, 1.1 * TAU]), rtol=0.02)
    assert stress_from_uplift(result)[1] < 0.97 * stress(TAU)


@pytest.mark.parametrize("exponent", [None, 3.5])
def test_fields_inside_are_those_of_the_closed_form(exponent):
    result, s = relaxed(256, exponent), stress(TAU, exponent or 1)
    sigma = 3**0.5 / 2 * s
    viscosity = ETA / (1 + (sigma / TRANSITION) ** (exponent - 1)) if exponent else ETA
    shortening = RATE * s * ETA / viscosity / BULK
    shape, (fields,) = np.array([0.5, 0.5, -1, 0, 0, 0]), result.fields
    for computed, expected in (
        (fields.stress, s * shape),
        (fields.strain_rate, 2 / 3 * shortening * shape),
        (fields.pressure, PRESSURE - s),
        (fields.viscosity, viscosity),
        (fields.dissipation, sigma**2 / viscosity),
        (fields.means["stress"], sigma),
        (fields.means["viscosity"], viscosity),
        (result.dissipation[1], sigma**2 / viscosity * HEIGHT**3),
        (result.surface_velocity[:, 1, 2], -shortening * HEIGHT),
        (MESH.evaluate(fields.displacement, 0, 0, -HEIGHT / 2)[2], (s - PRESSURE) / BULK * HEIGHT / 2),
    ):
        assert np.abs(computed - expected).max() < 2e-3 * np.abs(expected).max()


@pytest.mark.parametrize("exponent", [None, pytest.param(3.5, marks=pytest.mark.slow)])
def test_steps_of_fifty_maxwell_times_stop_ringing_within_three(exponent):
    left = stress_from_uplift(run(50 * TAU * np.arange(8), 50 * TAU, exponent))
    assert np.abs(left[3:]).max() < 2e-3 * FIRST


@pytest.mark.slow
def test_creep_comes_to_rest_beside_rock_that_keeps_its_stress():
    mesh = jc.Box([0, HEIGHT], [0, HEIGHT], [-HEIGHT, -HEIGHT / 2, 0], order=1)
    options = {
        "max_step": 5 * TAU,
        "viscosity": np.array([ETA, np.inf]),
        "creep": jc.PowerLawCreep(3, TRANSITION),
    }
    result = jc.solve(jc.LoadingModel(mesh, PLANET, LOAD, 500 * TAU, **options))
    np.testing.assert_allclose(stress_from_uplift(result), FIRST / 2, rtol=1e-6)


@pytest.mark.slow
def test_creep_has_first_and_second_derivatives():
    def uplift(x):
        creep = jc.PowerLawCreep(3 + x[0], TRANSITION * jnp.exp(x[1]), 1e5 * jnp.exp(x[2]))
        model = jc.LoadingModel(
            MESH, PLANET, LOAD, TAU, max_step=TAU / 4, creep=creep, solver=jc.Krylov(1e-11)
        )
        return jc.solve(model.scale_viscosity(jnp.exp(x[3]))).surface_displacement[0, 0, 2]

    direction, steps = np.array([1.0, -1, 2, 0.5]), 0.04 / 2.0 ** np.arange(3)
    along = jax.jit(lambda h: jax.jvp(jax.value_and_grad(uplift), (h * direction,), (direction,)))
    (value, gradient), (slope, curvature) = along(0.0)
    first = np.array([along(h)[0][0] for h in steps.tolist()]) - value - steps * slope
    np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-7)
    assert np.all(-np.diff(np.log2(abs(first))) > 1.9)
    assert np.all(-np.diff(np.log2(abs(first - steps**2 / 2 * (curvature @ direction)))) > 2.8)


def test_a_step_that_fails_is_named():
    model = jc.LoadingModel(
        MESH, PLANET, LOAD, [0, TAU], max_step=TAU / 128, solver=jc.Krylov(1e-9), field_times=TAU
    )
    broken = jax.tree.map(lambda x: x * np.nan if np.all(x == ETA) else x, model)
    with pytest.raises(jc.ConvergenceError, match=r"Step 0 failed.*not finite"):
        jc.solve(broken)


def test_the_gradient_is_the_closed_forms_and_leaves_a_second_order_remainder():
    """With the viscosity times exp(x), s = s_0 exp(-rate t exp(-x)), whose slope at x = 0 is s rate t."""
    model = jc.LoadingModel(MESH, PLANET, LOAD, [0, TAU], max_step=TAU / 32, solver=jc.Krylov(1e-11))
    both = jax.jit(
        jax.value_and_grad(lambda x: stress_from_uplift(jc.solve(model.scale_viscosity(jnp.exp(x))))[-1])
    )
    value, slope = both(0.0)
    assert slope == pytest.approx(stress(TAU) * RATE * TAU, rel=1e-3)
    remainders = [abs(both(h)[0] - value - h * slope) for h in (0.02, 0.01, 0.005)]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.1)
