"""Regions with a given velocity, walls with a given temperature, and the subduction wedge that needs both."""

import jax.numpy as jnp
import numpy as np
import pytest
import taylor

import jaxcitcom as jc
from jaxcitcom.benchmarks import wedge

SQUARE = jc.Box(np.linspace(0, 1, 9), np.linspace(0, 1, 5))
SOLVER = jc.Krylov(1e-10)


def test_a_sinking_slab_drives_the_return_flow_of_a_closed_channel():
    """Between a wall and a slab that carries 1/4 down, Couette's flow plus Poiseuille's returns it."""

    def exact(x):
        s = np.clip((x - 0.25) / 0.75, 0, 1)
        return -(1 - s) + 5 * s * (1 - s)

    ends = jc.ImposedVelocity(lambda p: (0, 0, exact(p.x)))
    slab = jc.KinematicRegion(lambda p: p.x < 0.26, (0, 0, -1.0))
    model = jc.FlowModel(
        SQUARE, 1.0, kinematic=[slab], top=ends, bottom=ends, sides=jc.NoSlip(), solver=SOLVER
    )
    result, x = jc.solve(model), np.array([0.1, 0.3, 0.55, 0.9])
    np.testing.assert_allclose(SQUARE.evaluate(result.velocity, x, 0.4)[:, 2], exact(x), atol=1e-7)
    np.testing.assert_allclose(np.diff(SQUARE.evaluate(result.pressure, 0.6, [0.2, 0.7])), -5 / 0.75**2, 1e-6)
    assert result.status.iterations <= 60


def test_a_block_that_sinks_away_from_a_closed_top_warns_of_its_net_flux():
    """No node is free between the block and the top, so nothing can fill the gap."""
    block = jc.KinematicRegion(lambda p: (p.x < 0.26) & (p.z > 0.49) & (p.z < 0.9), (0, 0, -1.0))
    ends = jc.ImposedVelocity((0, 0, 0))
    model = jc.FlowModel(
        SQUARE, 1.0, kinematic=[block], top=ends, bottom=ends, sides=jc.NoSlip(), solver=SOLVER
    )
    with pytest.warns(UserWarning, match="net flux"):
        jc.solve(model)


def test_a_turning_core_drags_a_free_slip_shell_round_with_it():
    """A rigid rotation carries no stress, and is no longer a null mode."""
    mesh = jc.SphericalShell(2, [0.55, 0.8, 1])

    def turning(p):
        return 0, p.radius * np.cos(np.radians(p.latitude)), 0

    region = jc.KinematicRegion(lambda p: (p.radius < 0.81) & (p.latitude > 10), turning)
    velocity = jc.solve(jc.FlowModel(mesh, 1.0, kinematic=[region], max_degree=1, solver=SOLVER)).velocity
    np.testing.assert_allclose(mesh.evaluate(velocity, 20, -60, 0.9), [0, 0.45, 0], atol=1e-6)


def test_walls_of_given_temperature_conduct_heat_from_one_to_the_other():
    walls = jc.FixedTemperature(jc.Stages([0, 1], [0.0, lambda p: 1 + p.x]))
    options = {"top_heat": jc.HeatFlux(0.0), "bottom_heat": jc.HeatFlux(0.0), "sides_heat": walls}
    stepping, mantle = jc.Stepping(6, step=50.0), jc.Mantle.nondimensional(0.0)
    result = jc.solve(jc.ConvectionModel(SQUARE, mantle, 1.0, 0.0, stepping, heat_tolerance=1e-6, **options))
    np.testing.assert_allclose(SQUARE.evaluate(result.temperature, [0, 0.3, 0.8], 0.2), [1, 1.3, 1.8], 1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kinematic": [jc.KinematicRegion(lambda p: p.x > 5)]}, "region 1 holds no node"),
        ({"kinematic": [jc.KinematicRegion(lambda p: p.x > 0.5, (1, 0))]}, "3 components"),
        ({"kinematic": [jc.KinematicRegion(lambda p: p.x > 0.5, (0, 1, 0))]}, "nothing moves along y"),
        ({"kinematic": [jc.KinematicRegion(lambda p: p.x > 0.5, (np.nan, 0, 0))]}, "must be finite"),
        ({"kinematic": [jc.NoSlip()]}, "must be KinematicRegion"),
        ({"sides_heat": jc.HeatFlux(1.0)}, "sides_heat must be FixedTemperature"),
        ({"heat_tolerance": 0.0}, "heat_tolerance"),
        ({"heat_tolerance": 0.1}, "at most 0.01"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.ConvectionModel(SQUARE, jc.Mantle.nondimensional(1.0), 1.0, 0.0, jc.Stepping(1), **options)


def test_the_twin_refuses_a_kinematic_region():
    region = jc.KinematicRegion(lambda p: p.latitude > 0)
    with pytest.raises(jc.InputError, match="no kinematic regions"):
        jc.solve_radial(jc.FlowModel(jc.SphericalShell(1, [0.55, 1]), 1.0, kinematic=[region], max_degree=2))


@pytest.mark.slow
def test_a_slabs_speed_and_a_walls_temperature_pass_a_taylor_test():
    def warmth(x):
        slab = jc.KinematicRegion(lambda p: p.depth >= p.x, (x[0], 0.0, -x[0]))
        model = jc.ConvectionModel(
            SQUARE,
            jc.Mantle.nondimensional(100.0),
            1.0,
            lambda p: p.depth,
            jc.Stepping(3, step=0.01),
            laws=jc.laws.FrankKamenetskii(x[2]),
            kinematic=[slab],
            sides=jc.Traction(),
            sides_heat=jc.FixedTemperature(lambda p: p.depth * (1 + x[1] * p.z)),
            solver=SOLVER,
        )
        return jnp.sum(SQUARE.evaluate(jc.solve(model).temperature, [0.3, 0.8], 0.7) ** 2)

    taylor.assert_second_order(warmth, np.array([10.0, 2.0, 1.0]), 0.05)


@pytest.mark.slow
def test_a_coarse_wedge_is_within_two_per_cent_of_the_published_temperatures():
    """Case 2a of van Keken et al. (2008). The benchmark's finer mesh lies within the range of their codes."""
    mesh = wedge.box((10, 4, 7, 20, 120))
    result = jc.solve(wedge.model("2a", mesh, jc.Stepping(20, step=50 * wedge.MYR)))
    published = [reference for reference, *_ in wedge.CASES["2a"]]
    np.testing.assert_allclose(wedge.measures(mesh, result.temperature), published, 0.02)
