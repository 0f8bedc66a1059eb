"""The energy equation alone, in a given flow, against analytic solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import jaxcitcom as jc
from jaxcitcom.convection.energy import Backward, advance_temperature
from jaxcitcom.convection.problem import ConvectionProblem
from jaxcitcom.mesh.integrals import solve_surface_mass

COLUMN = jc.Box([0, 0.1], [0, 0.1], np.linspace(0, 1, 25))
HEIGHT = COLUMN.layout.nodes


def model_of(mesh, temperature, mantle=None, **options):
    mantle = mantle or jc.Mantle.nondimensional(1.0)
    return jc.ConvectionModel(
        mesh, mantle, 1.0, temperature, jc.Stepping(1), solver=jc.Krylov(1e-10), **options
    )


@jax.jit
def carried(model, velocity, end, steps):
    """The temperature, and the heat fluxes through the bottom and the top."""
    problem, length = ConvectionProblem(model), end / steps

    def step(n, state):
        rule = Backward(length, jnp.minimum(n, 1.0))
        new, flows, _ = advance_temperature(problem, rule, (n + 1) * length, state[0], velocity, 1.0, None)
        return jnp.stack([new, state[0][:, 0]], axis=1), flows

    first = jnp.stack([problem.first_temperature] * 2, axis=1)
    pair, flows = jax.lax.fori_loop(0, steps, step, (first, first[:, 0, :2]))
    return pair[:, 0], solve_surface_mass(model.mesh.fine, flows)


def rising(mesh, speed):
    return np.zeros(mesh.velocity_shape) + np.array([0, 0, 1])[:, None] * speed


def test_a_sine_wave_decays_at_second_order_in_time():
    model = model_of(COLUMN, np.sin(np.pi * HEIGHT))
    exact = np.exp(-(np.pi**2) * 0.2) * np.sin(np.pi * HEIGHT)
    errors = [np.abs(carried(model, rising(COLUMN, 0.0), 0.2, n)[0] - exact).max() for n in (32, 64, 128)]
    assert np.all(-np.diff(np.log2(errors)) > 1.8)


def test_steady_advection_makes_the_exponential_boundary_layer():
    temperature, fluxes = carried(model_of(COLUMN, 1 - HEIGHT), rising(COLUMN, 10.0), 5.0, 50)
    np.testing.assert_allclose(temperature[0], 1 - np.expm1(10 * HEIGHT) / np.expm1(10), atol=3e-4)
    assert fluxes[0, 1] == pytest.approx(10 * np.exp(10) / np.expm1(10), rel=1e-4)


def test_a_heated_shell_with_a_flux_at_its_bottom_has_the_analytic_steady_state():
    mesh, heating, flux = jc.SphericalShell(2, np.linspace(0.5, 1, 7)), 3.0, 2.0
    model = model_of(mesh, 0.0, heating=heating, bottom_heat=jc.HeatFlux(flux), max_degree=1)
    temperature, fluxes = carried(model, rising(mesh, 0.0), 20.0, 40)
    r, source = mesh.layout.nodes, 0.25 * flux - heating * 0.125 / 3
    np.testing.assert_allclose(temperature[5], heating * (1 - r**2) / 6 + source * (1 / r - 1), atol=1e-4)
    np.testing.assert_allclose(fluxes, np.broadcast_to([flux, heating / 3 + source], fluxes.shape), rtol=1e-5)


def test_rising_rock_follows_the_adiabat_and_takes_up_latent_heat():
    """Without conduction, c dT / T = -Di dz + Di slope jump d(share) / Ra (Christensen & Yuen 1985)."""
    change = jc.PhaseChange(0.5, 1.0, clapeyron=0.05, density_jump=2e6, width=0.08)
    mantle = jc.Mantle.nondimensional(1e6, 0.4, phase_changes=[change], temperature_offset=0.1)
    model = model_of(COLUMN, 1.0, mantle, top_heat=jc.HeatFlux(0.0))
    temperature, _ = carried(model, rising(COLUMN, 1e5), 5e-5, 200)
    share = change.share(temperature[0], 1 - HEIGHT, lambda _: 1.0)
    adiabat = 1.1 * np.exp(-0.4 * HEIGHT + 0.4 * 0.05 * 2 * (share - share[0])) - 0.1
    np.testing.assert_allclose(temperature[0, :-4], adiabat[:-4], atol=5e-4)


def test_boundaries_follow_their_stages_and_the_lithosphere_its_age():
    lid = jc.Lithosphere(jc.Stages([0, 1], [0.001, 0.005]), 1.0, depth=0.25)
    bottom = jc.FixedTemperature(jc.Stages([0, 0.4], [1.0, 2.0], hold=True))
    model = model_of(COLUMN, 1.0, lithosphere=lid, bottom_heat=bottom, top_heat=jc.FixedTemperature(0.0))
    for time, base in ((0.25, 1), (0.5, 2)):
        temperature = ConvectionProblem(model).impose(model.temperature, jnp.array(time))[0]
        cooled = erf((1 - HEIGHT) / (2 * np.sqrt(0.001 + 0.004 * time)))
        np.testing.assert_allclose(temperature[1:], np.where(HEIGHT > 0.749, cooled, 1)[1:], atol=1e-12)
        assert temperature[0] == base


def test_limits_clip_the_temperature_and_keep_its_heat():
    start = 0.5 + 0.6 * np.sin(3 * np.pi * HEIGHT)
    insulated = {"top_heat": jc.HeatFlux(0.0), "bottom_heat": jc.HeatFlux(0.0)}
    model = model_of(COLUMN, start, temperature_limits=(0, 1), **insulated)
    temperature, problem = carried(model, rising(COLUMN, 0.0), 1e-6, 1)[0], ConvectionProblem(model)
    before, after = (problem.mean(problem.space.values(x)) for x in (model.temperature, temperature))
    assert (
        temperature.min() == 0 and temperature.max() == 1 and after == pytest.approx(float(before), rel=1e-9)
    )
