"""The solve as a differentiable linear map, with restarts on the true residual and a status."""

import abc
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcitcom.arrays import Tree, contract
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.errors import InputError

ROUNDING_FLOOR = 1e-2
"""With the default tolerance, float32 may stop at its rounding error if that is below this residual."""


class SolveStatus(NamedTuple):
    """The count of iterations (multigrid cycles), and the true residual relative to the load."""

    iterations: Array
    residual: Array
    converged: Array


class Extras(NamedTuple):
    """What a solver wants of its preconditioner beyond the plain cycle."""

    augmented: bool = False
    """With an `Augmentation` only the whole block triangle is of use."""
    patches: float = 0.0
    """The share of the elements that are `Patches`."""


class System(NamedTuple):
    """A system on the constrained fields, as the solvers see it.

    Those of flow are `Mixed`, with `Constraints` and a `Preconditioner`. A scalar has its like of each in
    `solvers.transport`.
    """

    operator: Callable[[Any], Any]
    constraints: Any
    preconditioner: Any
    symmetric: bool = True

    def apply(self, x: Tree) -> Tree:
        return self.constraints.complete(self.operator(x))

    def weigh(self, residual: Tree) -> Tree:
        return jax.tree.map(jnp.multiply, residual, self.preconditioner.scale)

    def own_dot(self, a: Tree, b: Tree) -> Array:
        """This rank's share of the inner product."""
        return self.constraints.own_dot(a, b)

    def sum(self, x: Array) -> Array:
        return self.constraints.level.communicator.sum(x)

    def norm(self, weighed: Any) -> Array:
        return jnp.sqrt(self.sum(self.own_dot(weighed, weighed)))


class Solver(eqx.Module):
    """The settings that all solvers take.

    Attributes:
        tolerance: on the true residual relative to the load, each equation weighted by one over the root
            of its diagonal entry. The default is 1e-6. In float32 it is 1e-5, or the rounding error of the
            residual if that is larger.
        max_iterations: the most multigrid cycles to spend.
        verbose: print the residual as it falls. Such a solve cannot be cached on disk or exported.
    """

    tolerance: float | None = eqx.field(static=True, default=None)
    max_iterations: int = eqx.field(static=True, default=500)
    verbose: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not (
            isinstance(self.tolerance, numbers.Real) and 0 < self.tolerance < 1
        ):
            raise InputError(f"the tolerance must be a number between 0 and 1, not {self.tolerance!r}")
        if not isinstance(self.max_iterations, numbers.Integral) or not 1 <= self.max_iterations < 2**31:
            raise InputError(f"max_iterations must be a whole number, 1 or more, not {self.max_iterations!r}")

    def tolerance_in(self, dtype: Any) -> float:
        return self.tolerance or (1e-6 if np.dtype(dtype) == np.float64 else 1e-5)

    def require_order(self, order: int) -> None:
        if order != 2 and self.extras(False).patches:
            raise InputError("the solver's patches need elements of order 2")

    def extras(self, layered: bool) -> Extras:
        """`layered` is for flow whose viscosity varies with depth alone."""
        return Extras()

    def stored_bytes(self, layered: bool) -> float:
        """What its settings add to the memory, for each unknown."""
        return 0

    @abc.abstractmethod
    def improve(
        self, system: System, residual: Mixed, reduction: Array, budget: Array
    ) -> tuple[Mixed, Array, Array]:
        """A correction that aims to shrink a residual of norm 1 to `reduction`.

        Also returns the iterations spent, and the norm that it expects the residual to have.
        """

    def report(self, system: System, iteration: Array, over_target: Array) -> None:
        if self.verbose and system.constraints.level.communicator.process[0] == 0:
            jax.debug.print("  iteration {}: residual {:.3g} times the target", iteration, over_target)


def solve_system(
    system: System, load: Tree, solver: Solver, recent: Tree | None = None
) -> tuple[Tree, SolveStatus, Any]:
    """Solves P'K P x = P' load, where the operator and the load are the rank's own parts.

    Derivatives come from the equations and not from the iterations. The map from the ranks' loads to
    their copies of x is symmetric if K is, and the adjoint is then the same solve. One that fails gives NaN.

    Args:
        recent: earlier solutions along a first axis, or zeros. The solve starts from their best
            combination, and returns them with x in place of the oldest. To JAX they are further unknowns
            of the system, so their tangents hold earlier tangents and their cotangents later adjoints:
            in a time loop those solves get as good a start.
    """
    # JAX cannot transpose a solve in which only some of the load's arrays vary, so they go in as one.
    flat, unravel = ravel_pytree(load)
    rows = flat[None] if recent is None else jnp.concatenate([flat[None], jax.vmap(_flat)(recent)])

    def apply(rows: Array) -> Array:
        return jnp.concatenate([_flat(system.operator(unravel(rows[0])))[None], rows[1:]])

    def solve(system: System, _: Any, rows: Array) -> tuple[Array, SolveStatus]:
        guesses = None if recent is None else jax.vmap(unravel)(rows[1:])
        x, status = _iterate(system, system.constraints.admit(unravel(rows[0])), solver, guesses)
        new = jnp.where(status.converged, _flat(system.constraints.settle(x)), jnp.nan)[None]
        # A solution that took no iteration is a combination of the others, and would only displace one.
        kept = jnp.where(status.iterations > 0, jnp.concatenate([new, rows[1:]])[:-1], rows[1:])
        return jnp.concatenate([new, kept]), status

    def transposed(x: Tree) -> Tree:
        return jax.vjp(system.operator, x)[1](x)[0]

    forward, backward = functools.partial(solve, system), None
    if not system.symmetric:
        backward = functools.partial(
            solve, System(transposed, system.constraints, system.preconditioner.transposed())
        )
    rows, status = jax.lax.custom_linear_solve(apply, rows, forward, backward, system.symmetric, has_aux=True)
    return unravel(rows[0]), status, None if recent is None else jax.vmap(unravel)(rows[1:])


def _flat(x: Any) -> Array:
    return ravel_pytree(x)[0]


def _best_start(system: System, load: Mixed, guesses: Mixed) -> tuple[Mixed, Mixed]:
    """The combination of the guesses with the least residual, and that residual."""

    def add_image(i: Array, images: Mixed) -> Mixed:
        image = system.apply(jax.tree.map(lambda rows: rows[i], guesses))
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), images, image)

    # Early in a run the later guesses are still zero, and so are their images.
    used = jnp.where(jax.vmap(_flat)(guesses).any(axis=1), np.arange(len(guesses.velocity)) + 1, 0).max()
    count = system.constraints.level.communicator.max(used.astype(load.velocity.dtype)).astype(jnp.int32)
    images = jax.lax.fori_loop(0, count, add_image, jax.tree.map(jnp.zeros_like, guesses))
    weighed = system.weigh(jax.tree.map(lambda rows, b: jnp.concatenate([rows, b[None]]), images, load))
    gram = system.sum(jax.vmap(jax.vmap(system.own_dot, (None, 0)), (0, None))(weighed, weighed))
    sizes = jnp.sqrt(jnp.diag(gram)[:-1])
    sizes = jnp.where(sizes > 0, sizes, 1)
    cut = 100 * jnp.finfo(gram.dtype).eps
    inverse = jnp.linalg.pinv(gram[:-1, :-1] / sizes / sizes[:, None], cut, hermitian=True)
    weights = contract("ij,j->i", inverse, gram[:-1, -1] / sizes) / sizes
    x, image = jax.tree.map(
        lambda rows: sum(w * row for w, row in zip(weights, rows, strict=True)), (guesses, images)
    )
    return x, jax.tree.map(jnp.subtract, load, image)


def _iterate(system: System, load: Any, solver: Solver, guesses: Any) -> tuple[Any, SolveStatus]:
    dtype = jax.tree.leaves(load)[0].dtype
    tolerance = solver.tolerance_in(dtype)
    # Squares of SI loads can leave the range of float32, so the largest entry is divided out first.
    peaks = jnp.stack([jnp.abs(part).max() for part in jax.tree.leaves(load)])
    peak = system.constraints.level.communicator.max(peaks.max())
    peak = jnp.where(peak == 0, 1, peak)
    size = system.norm(system.weigh(_times(load, 1 / peak)))
    unit = peak * jnp.where(size == 0, 1, size)
    load = _times(load, 1 / unit)

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, _, norm, gain, rounding, count = state
        return (norm > tolerance) & (gain < 0.99) & ~rounding & (count < solver.max_iterations)

    def restart(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, norm, _, _, count = state
        budget = solver.max_iterations - count
        step, spent, expected = solver.improve(system, _times(residual, 1 / norm), tolerance / norm, budget)
        x = jax.tree.map(lambda old, new: old + norm * new, x, step)
        residual = jax.tree.map(jnp.subtract, load, system.apply(x))
        gain = system.norm(system.weigh(residual)) / norm
        # A cycle that did its work and still left the true residual as it was has met rounding error.
        return x, residual, gain * norm, gain, (gain > 0.5) & (gain > 1.5 * expected), count + spent

    x, residual, first = _times(load, 0), load, jnp.where(size == 0, 0, size / size)
    if guesses is not None:
        x, residual = _best_start(system, load, _times(guesses, 1 / unit))
        first = system.norm(system.weigh(residual))
    start = x, residual, first, jnp.zeros((), dtype), jnp.bool(False), jnp.int32(0)
    x, _, norm, _, rounding, count = jax.lax.while_loop(unfinished, restart, start)
    converged = norm <= tolerance
    if solver.tolerance is None and dtype == jnp.float32:
        converged |= rounding & (norm < ROUNDING_FLOOR)
    return _times(x, unit), SolveStatus(count, norm, converged)


def _times(x: Tree, factor: Any) -> Tree:
    return jax.tree.map(lambda part: part * factor, x)
