"""What the solver chooses from a viscosity, and the parts that it then adds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import taylor

import jaxcitcom as jc
from jaxcitcom.benchmarks import sinkers
from jaxcitcom.elements.diffusion import Diffusion
from jaxcitcom.mesh.integrals import times_basis
from jaxcitcom.parallel import memory
from jaxcitcom.solvers import multigrid
from jaxcitcom.solvers.linear import Extras

EDGES = np.linspace(0, 1, 5)
BOX = jc.Box(EDGES, EDGES, [0, 0.5, 1])


def extras(viscosity, mesh=BOX, **settings):
    model = jc.FlowModel(mesh, viscosity, lambda p: p.x, solver=jc.Krylov(**settings)).tuned()
    return model.solver.extras(model.is_layered)._replace(may_jump=False)


def step(contrast, place):
    return lambda p: np.where(p.x > place, contrast, 1.0)


@pytest.mark.parametrize(
    ("viscosity", "wanted"),
    [
        (jc.RadialProfile.layers([0, 0.5], [1, 1e8]), Extras()),
        (lambda p: 10 ** (8 * p.z + p.x), Extras(True)),
        (lambda p: 10 ** (8 * p.x), Extras(True, 0, 50)),
        (step(1e4, 0.5), Extras(True)),
        (step(1e6, 0.5), Extras(True, 0, 12)),
        (step(1e3, 0.55), Extras(True, 0.5)),
        (lambda p: np.where(p.y < 0.25, step(1e6, 0.55)(p), 1), Extras(True, 2**-2.5, 12)),
    ],
)
def test_steep_contrasts_get_seepage_and_cut_elements_get_patches(viscosity, wanted):
    assert extras(viscosity) == wanted


def test_given_patches_and_linear_elements_are_left_alone():
    assert extras(step(1e3, 0.55), patches=0.1) == Extras(True, 0.1)
    assert extras(step(1e3, 0.6), jc.Box(EDGES, EDGES, EDGES, order=1)) == Extras(True)


def test_a_choice_that_would_not_fit_in_memory_is_not_made(monkeypatch):
    model = jc.FlowModel(BOX, step(1e6, 0.55))
    monkeypatch.setattr(memory, "available", lambda: memory.PROGRAM + 700 * BOX.unknowns)
    assert model.tuned().solver.extras(False) == Extras(True, may_jump=True)


def test_the_choice_is_kept_under_jit_and_through_a_change_of_viscosity():
    model, seen = jc.FlowModel(BOX, step(1e6, 0.5)), []
    for given in (model, model.tuned()):
        jax.eval_shape(lambda m: seen.append(m.scale_viscosity(2.0).tuned().solver.extras(False)), given)
    assert seen == [Extras(True, 0, 0, True), Extras(True, 0, 12, True)]


def test_diffusion_has_the_energy_of_a_quadratic_field():
    """The integral of (1 + x) |grad(x y + z^2)|^2 over the unit cube is (1/2 + 7/12 + 2), by hand."""
    mesh = jax.device_put(BOX)
    x, y = mesh.layout.grid.positions.T[:2, :, None]
    field = jnp.asarray(x * y + mesh.layout.nodes**2)[:, None]
    conductivity = 1 + times_basis(mesh.fine.basis, mesh.fine.gather(jnp.asarray(x[..., None])))
    flux = jax.jit(lambda: Diffusion(mesh.fine, mesh.radial, conductivity)(field))()
    assert jnp.vdot(field, flux) == pytest.approx(1 / 2 + 7 / 12 + 2, rel=1e-12)


def test_the_smoothers_range_covers_an_eigenvalue_that_stands_apart():
    """The operator is diagonal, so its spectrum is known: dense up to 2, and one mode at 3."""
    level, shape = jax.device_put(BOX).fine, BOX.velocity_shape
    values = np.random.default_rng(0).uniform(0, 2, shape).astype(np.float32)
    values[40, 1, 2] = 3
    ones = jnp.ones(shape, jnp.float32)
    found = multigrid.largest_eigenvalue(
        level, lambda x: values * x, lambda x: x, ones > 0, ones, multigrid.SAFE_LANCZOS_STEPS
    )
    assert found == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "top"), [(2, jc.FreeSlip()), (2, jc.Traction()), (1, jc.FreeSlip())])
def test_a_tuned_solver_gives_the_plain_ones_flow_and_passes_a_taylor_test(order, top):
    edges = np.linspace(0, 1, 1 + 8 // order)
    mesh, solver = jc.Box(edges, edges, edges, order), jc.Krylov(1e-10, 3000)
    model = jc.FlowModel(mesh, step(1e5 + 1, 0.55), lambda p: np.cos(3 * p.x) * p.z, top=top, solver=solver)
    found, wanted = jc.solve(model), jax.jit(jc.solve)(model)
    assert model.tuned().solver.extras(False).seepage
    np.testing.assert_allclose(found.velocity, wanted.velocity, atol=1e-7 * np.abs(wanted.velocity).max())

    def speed(slope, model):
        return jnp.sum(jc.solve(model.scale_viscosity(lambda p: jnp.exp(slope[0] * p.y))).velocity ** 2)

    taylor.assert_second_order(speed, np.ones(1), 0.05, model.tuned())


@pytest.mark.slow
def test_seepage_holds_the_count_for_28_sinkers():
    assert jc.solve(sinkers.smooth_sinkers(28, 1e8, 16)).status.iterations <= sinkers.LIMIT
