"""The solve for the flow in a step of convection, with a preconditioner that serves until it is stale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import zeros_like_result
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.flow.momentum import Momentum
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.preconditioner import Preconditioner

RECENT = 4
"""The number of earlier solutions from which a linear solve for the flow starts."""
STALE = 0.4
"""The change in the logarithm of any viscosity beyond which the preconditioner is made afresh."""


class Cached(NamedTuple):
    """A preconditioner, and the logarithms of the viscosity and the spring for which it was made."""

    preconditioner: Preconditioner
    viscosity: Array
    spring: Array


def blank_cache(momentum: Momentum) -> Cached | None:
    """A placeholder for the cached preconditioner, which is stale whatever the viscosity.

    It is None for a nonlinear model, since Newton's method makes its own preconditioners.
    """
    if momentum.flow.is_nonlinear:
        return None
    cached = zeros_like_result(lambda: _renewed(momentum, momentum.rheology.of_rate(None)))
    return cached._replace(spring=cached.spring + np.inf)


def solve_momentum(
    momentum: Momentum, guess: Mixed, recent: Mixed | None, cached: Cached | None
) -> tuple[Mixed, SolveStatus, Mixed | None, Cached | None]:
    """The flow in the model's units, a status, and the `recent` solutions and `cached` for the next solve.

    A linear solve starts from the `recent` ones, and a nonlinear one from the `guess` if that moves.
    """
    if cached is None:
        return *momentum.solve_nonlinear(guess), recent, None
    viscosity = momentum.rheology.of_rate(None)
    frozen, known = jax.lax.stop_gradient((momentum, viscosity))
    drifts = (
        jnp.abs(new - old).max() for new, old in zip(_logarithms(frozen, known), cached[1:], strict=True)
    )
    stale = momentum.flow.mesh.communicator.max(jnp.maximum(*drifts)) > STALE
    fresh = jax.lax.cond(stale, lambda _: _renewed(frozen, known), lambda same: same, cached)
    return *momentum.solve_linear(viscosity, fresh.preconditioner, recent), fresh


def _logarithms(momentum: Momentum, viscosity: Array) -> tuple[Array, Array]:
    """The logarithms of the viscosity and of the spring, by which a preconditioner is judged stale."""
    return jnp.log(viscosity.astype(jnp.float32)), jnp.log(momentum.spring.astype(jnp.float32) + 1e-20)


def _renewed(momentum: Momentum, viscosity: Array) -> Cached:
    return Cached(momentum.precondition(viscosity), *_logarithms(momentum, viscosity))
