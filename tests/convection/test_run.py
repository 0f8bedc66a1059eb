"""Whole runs against analytic solutions and conservation laws. The command's tests hold a benchmark."""

import numpy as np
import pytest

import jaxcitcom as jc

SLAB = jc.Box(np.linspace(0, 1, 9), [0, 0.125], np.linspace(0, 1, 9))


@pytest.mark.parametrize(("compression", "imbalance"), [(0.0, 1e-3), (0.25, 0.01)])
@pytest.mark.slow
def test_steady_viscous_heating_balances_adiabatic_work_and_mass_is_conserved(compression, imbalance):
    """The truncation leaves the pressure out of the buoyancy, so with compression its work parts the two."""
    density = jc.RadialProfile.linear([0, 1], [np.exp(compression), 1], log=True)
    mantle = jc.Mantle.nondimensional(1e4, 0.25, density, temperature_offset=0.091)
    start = jc.conductive_temperature(SLAB, lambda p: 0.1 * np.cos(np.pi * p.x))
    result = jc.solve(jc.ConvectionModel(SLAB, mantle, 1.0, start, jc.Stepping(500, steady=1e-4, courant=4)))
    series, z = result.series, (np.arange(400) + 0.5) / 400
    assert result.ending == jc.Ending.STEADY
    assert abs(series.viscous_heating[-1] / series.adiabatic_work[-1] - 1) < imbalance
    assert abs(series.top_nusselt[-1] / series.bottom_nusselt[-1] - 1) < imbalance
    across = np.asarray(SLAB.evaluate(result.velocity, 0.5, 0.0, z))[:, 0] * density.at(z)
    assert abs(across.mean()) < 1e-3 * np.abs(across).mean()


@pytest.mark.slow
def test_a_free_surface_relaxes_to_the_dynamic_topography_at_the_analytic_rate():
    """The rate is that of a layer on a free-slip base (Ramberg 1967): rho g sinh^2 k / (k (sinh 2k + 2k))."""
    rate = 10 * np.sinh(np.pi) ** 2 / (np.pi * (np.sinh(2 * np.pi) + 2 * np.pi))
    start = jc.conductive_temperature(SLAB, lambda p: 0.1 * np.cos(np.pi * p.x))
    options = {"frozen": "temperature", "planet": jc.Planet(1.0, 10.0, 1.0, 1.0), "solver": jc.Krylov(1e-8)}

    def run(time):
        stepping, mantle = jc.Stepping(100, step=time / 100), jc.Mantle.nondimensional(1.0)
        return jc.solve(
            jc.ConvectionModel(SLAB, mantle, 1.0, start, stepping, top=jc.FreeSurface(), **options)
        )

    def amplitude(height):
        x = (np.arange(400) + 0.5) / 400
        return 2 * float(np.mean(SLAB.evaluate(height, x, 0.0) * np.cos(np.pi * x)))

    early, late = (amplitude(run(times / rate).surface_height) for times in (1, 30))
    assert early / late == pytest.approx(1 - np.exp(-1), rel=1e-3)

    def density(p):
        return -0.1 * np.cos(np.pi * p.x) * np.sin(np.pi * p.z)

    flow = jc.solve(jc.FlowModel(SLAB, 1.0, density, planet=options["planet"]))
    assert late == pytest.approx(amplitude(flow.top_deflection), rel=1e-3)


@pytest.mark.slow
def test_a_shear_traction_drives_the_analytic_flow():
    """The stream function is sin(k x) (z cosh(k z) - coth(k) sinh(k z)) times a constant."""
    top = jc.ShearTraction(lambda p: (np.sin(np.pi * p.x), 0.0, 0.0))
    velocity = SLAB.evaluate(jc.solve(jc.FlowModel(SLAB, 1.0, top=top)).velocity, 0.5, 0.0, 1.0)
    k = np.pi
    assert velocity[0] == pytest.approx((np.sinh(k) * np.cosh(k) - k) / (2 * k * np.sinh(k) ** 2), rel=5e-3)
    assert velocity[2] == 0


@pytest.mark.slow
def test_the_net_rotation_of_a_driven_shell_can_be_removed():
    mesh = jc.SphericalShell(2, [0.55, 0.8, 1.0])
    top = jc.ImposedVelocity(lambda p: (0.0, np.hypot(p.x, p.y), 0.0))
    mantle, options = jc.Mantle.nondimensional(0.0), {"max_degree": 1, "solver": jc.Krylov(1e-9)}
    model = jc.ConvectionModel(
        mesh, mantle, 1.0, 0.0, jc.Stepping(0), top=top, remove_rotation=True, **options
    )
    assert np.abs(jc.solve(model).velocity).max() < 1e-7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"laws": [3.0]}, "a viscosity law is a function"),
        ({"laws": [jc.laws.CompositionDependent([1, 2])]}, "2 factors of viscosity for 0 flavours"),
        ({"laws": [jc.laws.Yielding(1.0)], "frozen": "viscosity"}, "cannot be frozen"),
        ({"record": "geoid"}, "not 'geoid'"),
        ({"top_heat": 0.0}, "FixedTemperature"),
        ({"top_heat": jc.HeatFlux(1.0), "lithosphere": jc.Lithosphere(1.0, 1.0, 0.2)}, "no heat flux"),
        ({"remove_rotation": True}, "only a whole shell"),
        ({"temperature_limits": (1, 0)}, "least and then the greatest"),
    ],
)
def test_a_bad_model_is_refused(options, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.ConvectionModel(SLAB, jc.Mantle.nondimensional(1.0), 1.0, 0.0, jc.Stepping(1), **options)
