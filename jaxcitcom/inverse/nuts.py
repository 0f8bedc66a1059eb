"""Transitions of blackjax's No-U-Turn Sampler, in coordinates that have no bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax


class Walls(NamedTuple):
    """A map from unbounded positions to the unknowns between `lower` and `upper`, which may be infinite.

    It bends only within a few `widths` of a bound. So, unlike a logistic map, it leaves straight the narrow
    valleys along which one layer trades off against another.
    """

    lower: np.ndarray
    upper: np.ndarray
    widths: np.ndarray

    def __call__(self, position: Array) -> tuple[Array, Array]:
        """The unknowns at a position, and the logarithm of the map's Jacobian up to a constant."""
        unknowns, log_jacobian = position, jnp.zeros(())
        for sign, bound in ((1, self.lower), (-1, self.upper)):
            exists = jnp.isfinite(bound)
            beyond = sign * (jnp.where(exists, bound, 0) - position) / self.widths
            overshoot = jnp.where(exists, jax.nn.softplus(beyond), 0)
            unknowns, log_jacobian = unknowns + sign * self.widths * overshoot, log_jacobian - overshoot.sum()
        return unknowns, log_jacobian


class Tuning(NamedTuple):
    """The leapfrog's step, and the covariance of the positions, which is the inverse of the mass matrix."""

    step_size: np.ndarray
    covariance: np.ndarray


class Move(NamedTuple):
    """Several transitions of NUTS, one after another.

    Attributes:
        positions: `[transition, unknown]`, after each.
        unknowns, objective: at the last position. The objective is the one on which NUTS moved.
        acceptance_rate: the mean over the trajectories, by which the step is tuned.
        n_steps: the number of leapfrog steps, each of which took one gradient.
        diverging: whether any trajectory lost its energy, or met a failed solve.
    """

    positions: np.ndarray
    unknowns: NumPyOrJax
    objective: np.ndarray
    acceptance_rate: np.ndarray
    n_steps: np.ndarray
    diverging: np.ndarray


def compile_move(objective: Callable[[Array, PyTree], Array], transitions: int) -> Callable[..., Move]:
    """A function that makes this many transitions on the density exp(-objective / temperature).

    Its arguments are two random 32-bit integers, the position, the `Walls`, the `Tuning`, the temperature
    and the `arrays` of `objective(unknowns, arrays)`.
    """
    import blackjax

    kernel = blackjax.nuts.build_kernel()

    @jax.jit
    def move(
        bits: Array, position: Array, walls: Walls, tuning: Tuning, temperature: Array, arrays: PyTree
    ) -> Move:
        def log_density(position: Array) -> Array:
            unknowns, log_jacobian = walls(position)
            return log_jacobian - objective(unknowns, arrays) / temperature

        def transition(state: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            state, info = kernel(key, state, log_density, tuning.step_size, tuning.covariance)
            return state, (
                state.position,
                info.acceptance_rate,
                info.num_integration_steps,
                info.is_divergent,
            )

        keys = jax.random.split(jax.random.wrap_key_data(bits, impl="threefry2x32"), transitions)
        last, (positions, rates, steps, diverging) = jax.lax.scan(
            transition, blackjax.nuts.init(position, log_density), keys
        )
        unknowns, log_jacobian = walls(last.position)
        reached = temperature * (log_jacobian - last.logdensity)
        return Move(positions, unknowns, reached, rates.mean(), steps.sum(), diverging.any())

    return lambda *arguments: jax.device_get(move(*arguments))
