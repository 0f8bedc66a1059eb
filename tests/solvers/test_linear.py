import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom import FlowModel, Krylov, PressureCG

BOX = jc.Box([0, 0.4, 1], [0, 0.5, 1], [0, 0.3, 1])


def box_model(solver):
    return FlowModel(BOX, lambda p: 1 + 30 * p.x**4, lambda p: np.cos(3 * p.x) * p.y, solver=solver)


def test_pressure_cg_agrees_with_krylov_on_an_odd_shell_with_lateral_contrasts():
    mesh = jc.SphericalShell(3, [0.55, 0.8, 1])
    krylov, cg = (
        jc.solve(FlowModel(mesh, lambda p: 10**p.x, lambda p: p.y * p.z, max_degree=1, solver=solver))
        for solver in (Krylov(tolerance=1e-9, restart=8), PressureCG(tolerance=1e-9))
    )
    assert 8 < krylov.status.iterations < cg.status.iterations
    for ours, theirs in ((cg.velocity, krylov.velocity), (cg.pressure, krylov.pressure)):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize("solver", [Krylov, PressureCG])
def test_a_solve_that_stops_short_says_what_to_try(solver):
    with pytest.raises(jc.ConvergenceError, match=r"after 2 iterations.*Raise max_iterations"):
        jc.solve(box_model(solver(max_iterations=2)))


def test_under_jit_a_failed_solve_or_adjoint_gives_nan():
    """With no load the forward solve needs no iteration, so only the adjoint fails."""
    model = box_model(Krylov(max_iterations=2))

    def speed(amplitude):
        result = jc.solve(
            FlowModel(BOX, model.viscosity, amplitude * model.density.value, solver=model.solver)
        )
        return jnp.sum(result.velocity[:, 0]), result.status.converged

    compiled = jax.jit(jax.value_and_grad(speed, has_aux=True))
    (value, converged), gradient = compiled(1.0)
    assert np.isnan(value) and np.isnan(gradient) and not converged
    (value, converged), gradient = compiled(0.0)
    assert value == 0 and converged and np.isnan(gradient)


def test_a_viscosity_that_turns_negative_under_tracing_is_no_answer():
    model = box_model(Krylov(max_iterations=2))
    with pytest.raises(jc.ConvergenceError, match="viscosity is positive"):
        jc.solve(jax.tree.map(lambda leaf: -leaf if leaf is model.viscosity.value else leaf, model))


@pytest.mark.parametrize(
    "settings",
    [{"tolerance": 0}, {"tolerance": "tight"}, {"max_iterations": 0}, {"restart": 1.5}, {"patches": 2}],
    ids=str,
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jc.InputError, match=next(iter(settings))):
        Krylov(**settings)
