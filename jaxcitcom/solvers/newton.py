"""Newton's method, and Picard's where that fails, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from jaxcitcom.arrays import RealNumber
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import Limits, Solver, SolveStatus, System, solve_system
from jaxcitcom.solvers.preconditioner import Preconditioner

if TYPE_CHECKING:
    from jax.extend.core import Primitive

_INNER_TOLERANCE = 1e-2
"""The relative tolerance of the linear solve in each step, unless the solver's is looser."""
_HALVINGS = 10
"""The most times that the line search halves a step of Newton's method."""
_ROUNDINGS = 300
"""The smallest residual that is asked for, in rounding errors of the equations' largest term."""
_MOST_TRUST = 0.98
"""The cap on a trust that starts below 1, since the true tangent of a material that has yielded is singular.
"""
_SOLUTION = "solution of Newton's method"
"""The name that marks a root, so that `is_solution` has `jax.checkpoint` keep it."""
_NewtonState: TypeAlias = tuple[Mixed, Array, Array, Array, Array]
"""The solution, the trust, the relative residual, the iteration count, and whether progress has stopped."""
_Start: TypeAlias = tuple[Mixed, Array]
"""The first guess and the first trust."""
_Solved: TypeAlias = tuple[Mixed, SolveStatus]
"""The root of the equations, and how the search for it ended."""


class Equations(Protocol):
    """Nonlinear equations for velocity and pressure, as a pytree of every array on which they depend."""

    @property
    def unbalanced(self) -> Mixed:
        """A term of the residual as large as any, from which its rounding error is judged."""

    @property
    def symmetric(self) -> bool:
        """Whether the tangent operator, the Jacobian of the residual, is symmetric."""

    def residual(self, x: Mixed) -> Mixed:
        """This rank's part of the residual at x, before the halo sum."""

    def linearise(self, x: Mixed, trust: Array) -> tuple[Mixed, Callable[[Mixed], Mixed]]:
        """The residual at x, and an operator between Picard's (`trust` 0) and the tangent (`trust` 1)."""

    def preconditioner(self, x: Mixed) -> Preconditioner:
        """A preconditioner for the equations linearised at x."""


def is_solution(primitive: "Primitive", *_: object, **parameters: object) -> bool:
    """A policy for `jax.checkpoint` that keeps the results of solves, so that none is repeated."""
    return primitive.name == "custom_linear_solve" or parameters.get("name") == _SOLUTION


def solve_equations(
    equations: Equations, constraints: Constraints, guess: Mixed, solver: Solver, trust: RealNumber = 1.0
) -> _Solved:
    """Solves nonlinear equations from a guess, and returns their root and a status. A failure gives NaN.

    The solver's tolerance is relative to the residual at zero. A `trust` of 1 keeps to Newton's method. A
    lesser one grows with each whole step that lowers the residual, and falls with each that has to be
    shortened. At 0 the step is Picard's, and is always taken whole.
    """
    frozen, guess = jax.lax.stop_gradient((equations, guess))
    start = guess, jnp.asarray(trust, guess.velocity.dtype)
    root, status = jax.tree.map(
        lambda x: checkpoint_name(x, _SOLUTION), _newton(frozen, constraints, start, solver)
    )

    def tangent(operator: Callable[[Mixed], Mixed], load: Mixed) -> Mixed:
        system = System(Partial(operator), constraints, frozen.preconditioner(root), equations.symmetric)
        return solve_system(system, load, solver)[0]

    def follow(residual: Callable[[Mixed], Mixed], root: Mixed) -> Mixed:
        """The root itself, by a solve of zero load that has its first derivative. For a second derivative
        in a time loop, JAX drops the rule of `custom_root` and differentiates this function."""
        change = jax.tree.map(lambda part: jax.lax.stop_gradient(part) - part, residual(root))
        return jax.tree.map(jnp.add, root, tangent(jax.linearize(frozen.residual, root)[1], change))

    return jax.lax.custom_root(equations.residual, root, follow, tangent), status


# The rule keeps `jax.checkpoint` from looking into the loops, which it cannot split if they call MPI.
@jax.custom_jvp
def _newton(equations: Equations, constraints: Constraints, first: _Start, solver: Solver) -> _Solved:
    """The iterations of `solve_equations`, which carry no derivative. `first` is the guess and the trust."""
    guess, dtype = first[0], first[1].dtype
    tolerance, most_iterations, _ = solver.limits_in(dtype)
    inner = solver.with_limits(Limits(jnp.maximum(_INNER_TOLERANCE, tolerance), most_iterations))
    at_zero = constraints.admit(equations.residual(jax.tree.map(jnp.zeros_like, guess)))

    def unfinished(state: _NewtonState) -> Array:
        _, _, error, count, stuck = state
        return (error > tolerance) & (count < most_iterations) & ~stuck

    def iterate(state: _NewtonState) -> _NewtonState:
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
    root = jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), x)
    return root, SolveStatus(count, error, converged)


@_newton.defjvp
def _no_tangent(primals: tuple[Equations, Constraints, _Start, Solver], _: object) -> tuple[_Solved, _Solved]:
    """The derivative rule of `_newton`: the result, with zero tangents."""
    found = _newton(*primals)
    return found, jax.tree.map(zero_from_primal, found)
