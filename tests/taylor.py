"""The Taylor test of a gradient."""

import jax
import numpy as np


def assert_second_order(function, start, step=1e-2, *others):
    """Along each axis of the vector `start`, what the gradient leaves falls as the square of the step."""
    both, steps = jax.jit(jax.value_and_grad(function)), step / 2.0 ** np.arange(3)
    value, gradient = both(start, *others)
    for direction in np.eye(len(start)):
        moved = np.array([both(start + each * direction, *others)[0] for each in steps])
        remainders = moved - value - steps * np.vdot(gradient, direction)
        np.testing.assert_allclose(-np.diff(np.log2(abs(remainders))), 2, atol=0.1, err_msg=str(direction))
