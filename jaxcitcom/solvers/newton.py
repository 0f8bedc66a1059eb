"""Newton's method, and Picard's where that fails, differentiated by the implicit function theorem."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import zero_from_primal

from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import Solver, SolveStatus, System, solve_system
from jaxcitcom.solvers.preconditioner import Preconditioner

_INNER_TOLERANCE = 1e-2
_HALVINGS = 10
_ROUNDINGS = 300
_MOST_TRUST = 0.98
"""The true tangent of a material that has yielded is singular."""
_SOLUTION = "solution of Newton's method"


class Equations(Protocol):
    """A pytree that holds every array on which the equations depend."""

    @property
    def unbalanced(self) -> Mixed:
        """A term of the residual as large as any, from which its rounding error is judged."""

    @property
    def symmetric(self) -> bool:
        """Whether the tangent is."""

    def residual(self, x: Mixed) -> Mixed:
        """The rank's own part."""

    def linearise(self, x: Mixed, trust: Array) -> tuple[Mixed, Any]:
        """The residual, and an operator between Picard's, at a trust of 0, and the tangent, at 1."""

    def preconditioner(self, x: Mixed) -> Preconditioner: ...


def is_solution(primitive: Any, *_: Any, **parameters: Any) -> bool:
    """A policy for `jax.checkpoint` that keeps the results of solves, so that none is repeated."""
    return primitive.name == "custom_linear_solve" or parameters.get("name") == _SOLUTION


def solve_equations(
    equations: Equations, constraints: Constraints, guess: Mixed, solver: Solver, trust: Any = 1.0
) -> tuple[Mixed, SolveStatus]:
    """The root, to the solver's tolerance relative to the residual at zero. A failure gives NaN.

    A `trust` of 1 keeps to Newton's method. A lesser one grows with each whole step that lowers the residual,
    and falls with each that has to be shortened. At 0 the step is Picard's, and is always taken whole.
    """
    frozen, guess = jax.lax.stop_gradient((equations, guess))
    start = guess, jnp.asarray(trust, guess.velocity.dtype)
    root, status = jax.tree.map(
        lambda x: checkpoint_name(x, _SOLUTION), _newton(frozen, constraints, start, solver)
    )

    def tangent(operator: Any, load: Mixed) -> Mixed:
        system = System(operator, constraints, frozen.preconditioner(root), equations.symmetric)
        return solve_system(system, load, solver)[0]

    def follow(residual: Any, root: Mixed) -> Mixed:
        """The root itself, by a solve of zero load that has its first derivative. For a second derivative
        in a time loop, JAX drops the rule of `custom_root` and differentiates this function."""
        change = jax.tree.map(lambda part: jax.lax.stop_gradient(part) - part, residual(root))
        return jax.tree.map(jnp.add, root, tangent(jax.linearize(frozen.residual, root)[1], change))

    return jax.lax.custom_root(equations.residual, root, follow, tangent), status


# The rule keeps `jax.checkpoint` from looking into the loops, which it cannot split if they call MPI.
@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _newton(
    equations: Equations, constraints: Constraints, first: tuple[Mixed, Array], solver: Solver
) -> tuple[Mixed, SolveStatus]:
    guess, dtype = first[0], first[1].dtype
    tolerance = solver.tolerance_in(dtype)
    inner = dataclasses.replace(solver, tolerance=max(_INNER_TOLERANCE, tolerance))
    at_zero = constraints.admit(equations.residual(jax.tree.map(jnp.zeros_like, guess)))

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, _, error, count, stuck = state
        return (error > tolerance) & (count < solver.max_iterations) & ~stuck

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, trust, _, count, _ = state
        residual, operator = equations.linearise(x, trust)
        system = System(operator, constraints, equations.preconditioner(x))
        step, status, _ = solve_system(system, residual, inner)
        sizes = constraints.admit(residual), at_zero, constraints.admit(equations.unbalanced)
        before, unit, largest = (system.norm(system.weigh(part)) for part in sizes)
        # Near equilibrium the residual at zero is little more than rounding error itself.
        unit = jnp.maximum(unit, _ROUNDINGS * jnp.finfo(dtype).eps / tolerance * largest)

        def moved(halvings: Array) -> Mixed:
            return jax.tree.map(lambda a, b: a - 0.5 ** halvings.astype(dtype) * b, x, step)

        def attempt(tried: tuple[Array, Array]) -> tuple[Array, Array]:
            halvings = tried[0] + 1
            return halvings, system.norm(system.weigh(constraints.admit(equations.residual(moved(halvings)))))

        most = jnp.where(trust == 1, _HALVINGS, jnp.where(trust == 0, 0, 2))
        halvings, after = jax.lax.while_loop(
            lambda tried: ~(tried[1] <= before) & (tried[0] < most),
            attempt,
            (jnp.int32(-1), jnp.array(jnp.inf, dtype)),
        )
        error = after / jnp.where(unit > 0, unit, 1)
        whole = (halvings == 0) & (after < before)
        revised = jnp.clip(1 - (1 - trust) * jnp.where(whole, 0.5, 4), 0, _MOST_TRUST).astype(dtype)
        stuck = jnp.where(trust == 1, ~(after < before), jnp.isnan(after))
        count += jnp.maximum(status.iterations, trust < 1)
        return moved(halvings), jnp.where(trust == 1, trust, revised), error, count, stuck

    start = *first, jnp.array(jnp.inf, dtype), jnp.int32(0), jnp.bool(False)
    x, _, error, count, _ = jax.lax.while_loop(unfinished, iterate, start)
    converged = error <= tolerance
    return jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), x), SolveStatus(
        count, error, converged
    )


@_newton.defjvp
def _no_tangent(solver: Solver, primals: Any, _: Any) -> tuple[Any, Any]:
    equations, constraints, first = primals
    found = _newton(equations, constraints, first, solver)
    return found, jax.tree.map(zero_from_primal, found)
