"""One viscosity law, a user's own, in flow, convection and loading."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc

SOLVER = jc.Krylov(1e-10)


class Thinning(eqx.Module):
    """eta exp(-T) / (1 + rate / `critical`)^(1/2)."""

    critical: float

    def __call__(self, viscosity, at):
        return viscosity * jnp.exp(-at.temperature) / jnp.sqrt(1 + at.strain_rate / self.critical)


def test_a_sheared_layer_has_the_exact_speed_and_its_derivative():
    """Under a traction t, 2 eta e = t everywhere. At T = 0 then e^2 / (1 + e / critical) = t^2 / 4."""
    mesh = jc.Box([0, 0.5, 1], [0, 1], [0, 0.5, 1])

    def rate(critical):
        return (9 / critical + jnp.sqrt(81 / critical**2 + 36)) / 2

    def speed(critical):
        sides = jc.Traction(lambda p: 6.0 * p.normal[..., ::-1] * np.array([1, 0, 1]))
        options = {"top": jc.Traction((6.0, 0, 0)), "bottom": jc.NoSlip(), "sides": sides, "solver": SOLVER}
        model = jc.FlowModel(mesh, 1.0, laws=Thinning(critical), temperature=0.0, **options)
        return mesh.evaluate(jc.solve(model).velocity, 0.3, 0.4, 1.0)[0]

    found = jax.jit(jax.value_and_grad(speed))(2.0)
    np.testing.assert_allclose(found, 2 * np.array(jax.value_and_grad(rate)(2.0)), rtol=1e-6)


def test_a_convection_model_has_the_flow_of_its_temperature():
    mesh, start = jc.Box([0, 0.5, 1], [0, 1], [0, 0.5, 1]), lambda p: 1 - p.z + p.z * (1 - p.z) * p.x**2
    mantle, options = jc.Mantle.nondimensional(1e3), {"laws": Thinning(5.0), "solver": SOLVER}
    model = jc.ConvectionModel(mesh, mantle, 1.0, start, jc.Stepping(0), **options)
    expected = jc.solve(model)
    assert np.ptp(expected.viscosity * np.exp(jc.sample(mesh, start))) > 0.1, "the strain rate matters"
    planet = jc.Planet(1.0, 1.0, 1.0, 1.0)
    by_hand = jc.FlowModel(mesh, 1.0, lambda p: -1e3 * start(p), temperature=start, planet=planet, **options)
    for flow in (by_hand, model.as_forward_model()):
        np.testing.assert_allclose(jc.solve(flow).velocity, expected.velocity, atol=1e-6)


def column(**options):
    """A load on a box of Maxwell rock, for two Maxwell times."""
    mesh = jc.Box([0, 1e5, 2e5], [0, 1e5], [-2e5, -1e5, -5e4, 0])
    viscosity = jc.RadialProfile.layers([3e6, 6.35e6], [1e21, np.inf])
    planet = jc.ViscoelasticPlanet(6.4e6, 3e6, 1e4, 4e3, 1e11, viscosity)
    load = jc.History.step(lambda p: 1e6 * np.cos(np.pi * p.x / 2e5))
    return jc.LoadingModel(
        mesh, planet, jc.Forcing(load), 2e10, max_step=5e9, field_times=2e10, solver=SOLVER, **options
    )


@pytest.mark.slow
def test_power_law_creep_among_the_laws_is_that_of_the_closed_form():
    law = jc.PowerLawCreep(3.0, 1e6, 1e5)
    general, closed = jc.solve(column(laws=law)), jc.solve(column(creep=law))
    assert closed.fields[0].viscosity.min() < 0.7e21, "the stress matters"
    np.testing.assert_allclose(general.surface_displacement, closed.surface_displacement, atol=1e-5)
    np.testing.assert_allclose(general.fields[0].viscosity, closed.fields[0].viscosity, rtol=1e-5)


@pytest.mark.slow
def test_a_loading_model_obeys_the_law_and_has_its_gradient():
    @jax.jit
    def sinking(logarithm):
        def depth(x):
            result = jc.solve(column(laws=Thinning(1e-15 * jnp.exp(x)), temperature=0.5))
            return result.surface_displacement[0, 0, 2], result.fields[0]

        return jax.value_and_grad(depth, has_aux=True)(logarithm)

    (value, fields), slope = sinking(0.0)
    flows = np.isfinite(fields.viscosity)
    stress = np.linalg.norm(fields.stress * np.repeat([0.5**0.5, 1], 3), axis=-1)[flows]
    viscosity = np.asarray(fields.viscosity)[flows]
    law = 1e21 * np.exp(-0.5) / np.sqrt(1 + stress / (2 * viscosity) / 1e-15)
    assert viscosity.min() < 0.5e21 and not flows[..., -1].any()
    np.testing.assert_allclose(viscosity, law, rtol=0.02)
    long, short = (sinking(h)[0][0] - value - h * slope for h in (0.02, 0.01))
    assert long / short == pytest.approx(4, rel=0.05)


def test_laws_of_depth_and_a_radial_temperature_reach_the_twin_and_the_viscosity_values():
    mesh, sheets = jc.SphericalShell(1, [0.55, 0.8, 1.0]), [(0.8, jc.HarmonicField.single(2, 0))]
    options = {"sheets": sheets, "planet": jc.Planet(1.0, 1.0, 1.0, 1.0), "max_degree": 2}
    cold_lid, law = jc.RadialProfile.layers([0.55, 0.8], [0.5, 0.0]), jc.laws.FrankKamenetskii(2 * np.log(9))
    lawful = jc.FlowModel(mesh, 1.0, laws=law, temperature=cold_lid, self_gravitation=False, **options)
    plain = jc.FlowModel(
        mesh, jc.RadialProfile.layers([0.55, 0.8], [1.0, 9]), self_gravitation=False, **options
    )
    np.testing.assert_allclose(lawful.viscosity_values(), plain.viscosity_values())
    np.testing.assert_allclose(jc.solve_radial(lawful).geoid.cos, jc.solve_radial(plain).geoid.cos, rtol=1e-6)
    values = column(laws=law, temperature=0.0).viscosity_values()
    np.testing.assert_allclose(values, 9 * column().viscosity_values())


def test_what_a_law_cannot_use_is_refused():
    mesh = jc.SphericalShell(1, [0.55, 1.0])
    for call, message in (
        (lambda: jc.FlowModel(mesh, 1.0, laws=Thinning(1.0)), "give the model one"),
        (lambda: jc.FlowModel(mesh, 1.0, temperature=1.0), "none of them reads it"),
        (lambda: jc.solve_radial(jc.FlowModel(mesh, 1.0, laws=jc.laws.PowerLaw(3, 1))), "neither stress"),
        (lambda: column(laws=jc.laws.PowerLaw(3, 1e6), creep=jc.PowerLawCreep(3, 1e6)), "among the laws"),
    ):
        with pytest.raises(jc.InputError, match=message):
            call()
