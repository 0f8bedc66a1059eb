import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mantles import everything, misfit

import jaxcitcom as jc

SECTOR = jc.SphericalSector([0, 25, 50], [5, 20, 40], [0.55, 0.7, 0.85, 1.0])
SHELL = jc.SphericalShell(2, [0.55, 0.7, 0.85, 1.0])


@pytest.mark.parametrize(
    ("mesh", "steps", "nonlinear"),
    [
        pytest.param(SECTOR, 3, False, id="brief"),
        pytest.param(SECTOR, 50, False, marks=pytest.mark.slow, id="sector"),
        pytest.param(SHELL, 5, False, marks=pytest.mark.slow, id="shell"),
        pytest.param(SECTOR, 3, True, marks=pytest.mark.slow, id="nonlinear"),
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
