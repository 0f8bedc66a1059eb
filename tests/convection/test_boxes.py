"""Two-dimensional boxes, the anelastic liquid approximation, and composition with a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import taylor

import jaxcitcom as jc
from jaxcitcom.benchmarks import blankenbach, boxes, king, tosi, vankeken
from jaxcitcom.convection import composition

EDGES = np.linspace(0, 1, 5)
SQUARE = jc.Box(EDGES, EDGES)


def test_flow_between_the_two_rigid_walls_of_a_plane_is_poiseuilles():
    """Walls at the ends of y would slow it. The exact speed, x (1 - x) / 2, is a quadratic."""
    ends = jc.ImposedVelocity(lambda p: (0, 0, p.x * (1 - p.x) / 2))
    model = jc.FlowModel(
        SQUARE,
        1.0,
        force=lambda p: (0, 0, 1.0),
        top=ends,
        bottom=ends,
        sides=jc.NoSlip(),
        solver=jc.Krylov(1e-9),
    )
    result, x = jc.solve(model), np.array([0.1, 0.4, 0.8])
    np.testing.assert_allclose(SQUARE.evaluate(result.velocity, x, 0.3)[:, 2], x * (1 - x) / 2, atol=1e-8)
    np.testing.assert_allclose(result.pressure, 0, atol=1e-7)


def test_a_thick_plate_drags_the_fluid_from_its_base():
    """Couette's flow between the bottom and the plate, which is half as thick as the box."""
    sides = jc.ImposedVelocity(lambda p: (np.minimum(2 * p.z, 1), 0, 0))
    options = {"top": jc.ImposedVelocity((1.0, 0, 0)), "bottom": jc.NoSlip(), "sides": sides}
    result = jc.solve(jc.FlowModel(SQUARE, 1.0, plate_depths=[0, 0.5], solver=jc.Krylov(1e-9), **options))
    np.testing.assert_allclose(SQUARE.evaluate(result.velocity, 0.4, [0.3, 0.8])[:, 0], [0.6, 1], rtol=1e-6)
    with pytest.raises(jc.InputError, match="impose one there"):
        jc.FlowModel(SQUARE, 1.0, plate_depths=[0, 0.5])


def test_a_plane_takes_z_by_name_and_refuses_what_needs_y():
    assert jc.Box(EDGES, z=EDGES).layout == SQUARE.layout != jc.Box(EDGES, [0, 1], EDGES).layout
    assert SQUARE.spacings == pytest.approx((1 / 8, 1 / 8))
    with pytest.raises(jc.InputError, match="nothing moves along y"):
        jc.FlowModel(SQUARE, 1.0, top=jc.ImposedVelocity((1.0, 1.0, 0.0)))
    with pytest.raises(jc.InputError, match="cannot be refined"):
        jc.Box(EDGES, EDGES, refine=[jc.Refinement(0, 0, 0.1, 0.01)])
    with pytest.raises(jc.InputError, match="z must be the element boundaries"):
        jc.Box(EDGES)


def test_a_case_without_y_is_a_plane_with_an_anelastic_mantle(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """version = 1
kind = "convection"
units = "nondimensional"
viscosity = 1.0
mesh = { geometry = "box", x = [0, 1], z = [0, 1], elements = 4, radial_elements = 4 }
mantle = { rayleigh = 1e4, dissipation_number = 0.5, approximation = "anelastic", gruneisen = 2.0 }
tracers.smooth = true
time.steps = 1
"""
    )
    model = jc.load(case)
    assert model.mesh.layout == SQUARE.layout and model.tracers.smooth
    assert model.mantle.density.at(0.2) == pytest.approx(np.exp(0.5 * 0.8 / 2))
    with pytest.raises(jc.InputError, match=r"mesh\.y: missing"):
        jc.load(case, ["mesh.elements=[4, 4]"])
    with pytest.raises(jc.InputError, match=r"mantle\.gruneisen: .*no effect"):
        jc.load(case, ["mantle.approximation=extended-boussinesq"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"approximation": "anelastic"}, "goes with a dissipation_number"),
        ({"dissipation_number": 1, "approximation": "boussinesq"}, "has no dissipation_number"),
        ({"dissipation_number": 1, "gruneisen": 2}, "no effect"),
        (
            {"dissipation_number": 1, "approximation": "anelastic", "gruneisen": None},
            "needs a reference density",
        ),
    ],
)
def test_settings_of_a_mantle_that_contradict_each_other_are_refused(options, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.Mantle.nondimensional(1e4, **options)


@pytest.mark.slow
def test_the_anelastic_box_has_kings_values():
    """At Di = 1 the truncated approximation is 5 % away."""
    case = "anelastic", 1, 1e4
    wanted = dict(zip(king.QUANTITIES, king.CASES[case], strict=True))
    assert all(
        row.passed for row in boxes.last_values("", jc.solve(king.model(*case)), wanted, king.TOLERANCE)
    )


def compressed(dissipation, gruneisen):
    density = jc.RadialProfile.linear([0, 1], [np.e, 1], log=True)
    varying = {"expansivity": jc.RadialProfile.linear([0, 1], [0.5, 1]), "conductivity": density}
    mantle = jc.Mantle.nondimensional(
        1e4, dissipation, density, approximation="anelastic", gruneisen=gruneisen, **varying
    )
    edges = np.linspace(0, 1, 9)
    return boxes.one_cell(jc.Box(edges, edges), mantle, jc.Stepping(3, step=1e-3), solver=jc.Krylov(1e-10))


def test_heating_balances_work_if_the_density_gives_the_bulk_modulus():
    """The momentum equation says so at every instant (Leng and Zhong 2008). Truncated, they are 4 % apart."""
    series = jc.solve(compressed(1.0, None)).series
    np.testing.assert_allclose(series.viscous_heating, series.adiabatic_work, rtol=1e-3)


@pytest.mark.slow
def test_the_anelastic_approximation_passes_a_taylor_test():
    def speed(x):
        return jc.solve(compressed(x[0], x[1])).series.rms_velocity[-1]

    taylor.assert_second_order(speed, np.array([1.0, 1.2]), 0.05)


def test_the_smooth_method_keeps_a_layers_volume_and_stays_between_0_and_1():
    mesh = jc.SphericalShell(1, [0.55, 0.7, 1])
    tracers = jc.Tracers(lambda p: p.radius < 0.8, 4000, smooth=True)
    model = jc.ConvectionModel(
        mesh, jc.Mantle.nondimensional(1.0), 1.0, 0.0, jc.Stepping(1), tracers=tracers, max_degree=1
    )
    first = composition.pure(mesh, tracers)
    shares, empty = jax.jit(composition.shares)(mesh, model.neighbourhood, tracers, model.swarm, first)
    assert shares.min() >= 0 and shares.max() <= 1 and not empty.any()
    exact = 4 * np.pi / 3 * (0.8**3 - 0.55**3)
    assert composition.volumes(mesh, tracers, shares)[0, 1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_the_overturn_passes_a_taylor_test_through_its_composition():
    model = vankeken.model(5, jc.Stepping(10, step=20.0), jc.Krylov(1e-10))

    def entrained(x, model):
        result = jc.solve(model.scale_viscosity(lambda p: jnp.exp(x[0] * p.z + x[1])))
        return result.series.entrainment[-1, 1]

    taylor.assert_second_order(entrained, np.zeros(2), 0.0025, model)


def test_a_flow_model_takes_a_composition_for_its_laws():
    laws = [jc.laws.CompositionDependent([1.0, 10.0, 100.0])]

    def viscosity(share):
        model = jc.FlowModel(SQUARE, 2.0, laws=laws, composition=[share, lambda p: 0.25 + 0 * p.x])
        return model.viscosity_values().mean()

    value, slope = jax.jit(jax.value_and_grad(viscosity))(0.5)
    assert (value, slope) == pytest.approx((20, 20 * np.log(10)))
    with pytest.raises(jc.InputError, match="add up to at most 1"):
        viscosity(0.9)
    with pytest.raises(jc.InputError, match="none of them reads it"):
        jc.FlowModel(SQUARE, 1.0, composition=[0.5])


@pytest.mark.slow
def test_blankenbachs_case_1b_stays_two_dimensional_and_has_its_values():
    *_, nusselt, speed = blankenbach.CASES["1b"]
    series = jc.solve(blankenbach.model("1b", 16)).series
    assert (series.top_nusselt[-1], series.rms_velocity[-1]) == pytest.approx((nusselt, speed), rel=1e-3)


def test_the_period_and_extremes_of_a_cycle_are_found_between_the_steps():
    times = np.arange(0, 1, 0.01)
    wave = np.cos(2 * np.pi * times / 0.313)
    found = tosi.last_cycle(times, 5 + 2 * wave, 70 - 30 * wave)
    assert list(found.values()) == pytest.approx([0.313, 3, 7, 40, 100], rel=1e-3)
