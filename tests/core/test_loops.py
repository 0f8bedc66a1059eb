"""What a gradient through a loop in stretches keeps, and how often it solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcitcom.core.loops import repeat_in_stretches

STEPS, LENGTH = 12, 3


@pytest.mark.parametrize(("kept", "solved_again"), [(0, 12), (4, 6), (12, 0), (100, 0)])
def test_kept_solutions_are_not_solved_for_again_and_leave_the_gradient_as_it_is(kept, solved_again):
    solves = []

    def divide(factor, load):
        solves.append(factor)
        return load / factor

    def total(factor):
        def solve(_, load):
            return jax.pure_callback(divide, jax.ShapeDtypeStruct((), load.dtype), factor, load)

        def step(x):
            return jax.lax.custom_linear_solve(lambda y: factor * y, x, solve, symmetric=True)

        rows = repeat_in_stretches(step, None, jnp.ones(()), STEPS, lambda x: x, LENGTH, kept)[1]
        return rows @ np.arange(STEPS)

    # Step n gives factor^-n.
    n = np.arange(1, STEPS + 1)
    value, slope = jax.jit(jax.value_and_grad(total))(1.1)
    np.testing.assert_allclose([value, slope], [(n - 1) @ 1.1**-n, -(n - 1) * n @ 1.1 ** (-n - 1)])
    assert len(solves) == 2 * STEPS + solved_again
