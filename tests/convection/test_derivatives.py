import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mantles import everything, misfit, wave

import jaxcitcom as jc

SECTOR = jc.SphericalSector([0, 25, 50], [5, 20, 40], [0.55, 0.7, 0.85, 1.0])
SHELL = jc.SphericalShell(2, [0.55, 0.7, 0.85, 1.0])


@pytest.mark.slow
def test_a_plain_run_leaves_a_second_order_remainder():
    mesh = jc.Box([0, 1], [0, 1], [0, 0.5, 1])
    start = jc.conductive_temperature(mesh, lambda p: 0.1 * wave(p))

    def value(x):
        law, stepping = jc.laws.FrankKamenetskii(1 + x[0]), jc.Stepping(5, step=1e-3)
        model = jc.ConvectionModel(
            mesh, jc.Mantle.nondimensional(1e4), 1.0, start, stepping, laws=[law], solver=jc.Krylov(1e-10)
        )
        return jc.solve(model.with_temperature(model.temperature * (1 + x[1]))).series.rms_velocity[-1]

    both = jax.jit(jax.value_and_grad(value))
    at_start, gradient = both(np.zeros(2))
    for direction in np.eye(2):
        remainders = [
            abs(both(h * direction)[0] - at_start - h * gradient @ direction) for h in (2e-3, 1e-3, 5e-4)
        ]
        np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "steps", "nonlinear"),
    [
        pytest.param(SECTOR, 50, False, id="sector"),
        pytest.param(SHELL, 5, False, id="shell"),
        pytest.param(SECTOR, 3, True, id="nonlinear"),
    ],
)
def test_gradients_through_time_leave_a_second_order_remainder(mesh, steps, nonlinear):
    def value(x):
        model = everything(mesh, x, steps, nonlinear)
        return misfit(model.with_temperature(model.temperature + x["temperature"]))[0]

    start = {"amplitude": 0.8, "speed": 0.02, "layers": np.zeros(3), "own": np.zeros(mesh.element_shape)}
    start["temperature"] = np.zeros(mesh.velocity_shape[::2])
    sizes = {"amplitude": 0.5, "speed": 0.02, "layers": 1, "own": 1, "temperature": 0.1}
    both, random = jax.jit(jax.value_and_grad(value)), np.random.default_rng(0)
    start = jax.tree.map(np.asarray, start)
    at_start, gradient = both(start)
    for name, size in sizes.items():
        direction = size * random.uniform(0.2, 1, start[name].shape)
        slope = jnp.vdot(gradient[name], direction)
        remainders = [
            abs(both(start | {name: np.asarray(start[name] + h * direction)})[0] - at_start - h * slope)
            for h in (2e-3, 1e-3, 5e-4)
        ]
        assert np.all(-np.diff(np.log2(remainders)) > 1.9), name
