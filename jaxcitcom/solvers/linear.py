"""The solve as a differentiable linear map, with restarts on the true residual and a status."""

import abc
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from jaxcitcom.arrays import NumPyOrJax, Tree, contract, replaced
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.errors import InputError
from jaxcitcom.solvers.contrasts import Contrasts

ROUNDING_FLOOR = 1e-2
"""The largest relative residual at which a float32 solve stalled by rounding error counts as converged.

It applies only with the default tolerance.
"""
_RestartState: TypeAlias = tuple[Mixed, Mixed, Array, Array, Array, Array]
"""The solution, its residual, the residual's norm, the ratio of that norm to the one before, whether
rounding error has been met, and the iteration count."""
_Unknowns: TypeAlias = tuple[Array, Array | None]
"""A solution or a load as one vector, and any recent solutions as rows."""


class SolveStatus(NamedTuple):
    """How a solve ended.

    Attributes:
        iterations: the number of iterations, each of which is one multigrid cycle.
        residual: the norm of the true residual, relative to the load.
        converged: whether the solve met its tolerance.
    """

    iterations: Array
    residual: Array
    converged: Array


class Limits(NamedTuple):
    """When a solve stops. Each entry may be traced.

    Attributes:
        tolerance: on the true residual, relative to the load.
        iterations: the most multigrid cycles to spend.
        accepts_rounding: whether a solve that rounding error stalls below `ROUNDING_FLOOR` has converged.
    """

    tolerance: NumPyOrJax
    iterations: int | Array
    accepts_rounding: bool | Array = False


class Extras(NamedTuple):
    """The additions to the plain multigrid cycle that a solver asks of its preconditioner."""

    augmented: bool = False
    """Whether to add an `Augmentation`. Only the whole block-triangular preconditioner is then of use."""
    patches: float = 0.0
    """The share of each rank's elements, from 0 to 1, that are solved exactly as `Patches`."""
    seepage: float = 0.0
    """The `steepest` of the `Seepage` to add to the inverse of the Schur complement, or 0 for none."""
    may_jump: bool = False
    """Whether the viscosity may jump laterally. The coarsest level then matters more: see `DEEP`."""


class System(eqx.Module):
    """A linear system as the solvers see it: an operator, its constraints and a preconditioner.

    For flow the unknowns are `Mixed`, with `Constraints` and a `Preconditioner`. For a scalar,
    `solvers.transport` has a counterpart of each. `operator` gives this rank's part, before the halo sum.
    It is a pytree that can be called, such as a module or a `Partial`, so that a system can pass into `jit`.
    """

    operator: Callable[[Any], Any]
    constraints: Any
    preconditioner: Any
    symmetric: bool = eqx.field(static=True, default=True)

    def apply(self, x: Tree) -> Tree:
        """The operator times x, assembled over the ranks and constrained."""
        return self.constraints.complete(self.operator(x))

    def weigh(self, residual: Tree) -> Tree:
        """The residual with each equation divided by the square root of the operator's diagonal entry."""
        return jax.tree.map(jnp.multiply, residual, self.preconditioner.scale)

    def own_dot(self, a: Tree, b: Tree) -> Array:
        """This rank's share of the inner product."""
        return self.constraints.own_dot(a, b)

    def sum(self, x: Array) -> Array:
        """The sum of x over all ranks."""
        return self.constraints.level.communicator.sum(x)

    def norm(self, weighed: Mixed | Array) -> Array:
        """The Euclidean norm, over all ranks, of a residual that `weigh` has scaled."""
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
    _limits: Limits | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not (
            isinstance(self.tolerance, numbers.Real) and 0 < self.tolerance < 1
        ):
            raise InputError(f"the tolerance must be a number between 0 and 1, not {self.tolerance!r}")
        if not isinstance(self.max_iterations, numbers.Integral) or not 1 <= self.max_iterations < 2**31:
            raise InputError(f"max_iterations must be a whole number, 1 or more, not {self.max_iterations!r}")

    def limits_in(self, dtype: DTypeLike) -> Limits:
        """The solver's `Limits` in this precision, with the default tolerance if none was given."""
        if self._limits:
            return self._limits._replace(tolerance=self._limits.tolerance.astype(np.dtype(dtype)))
        is_single = np.dtype(dtype) != np.float64
        tolerance = np.asarray(self.tolerance or (1e-5 if is_single else 1e-6), dtype)
        return Limits(tolerance, int(self.max_iterations), is_single and not self.tolerance)

    def with_limits(self, limits: Limits) -> Self:
        """The solver with these limits, as leaves, in place of its `tolerance` and `max_iterations`."""
        return replaced(self, tolerance=None, max_iterations=None, _limits=limits)

    def with_limits_as_numbers(self, dtype: DTypeLike) -> Self:
        """The same solver with its limits as leaves, so that one compiled program serves for any values."""
        return self.with_limits(self.limits_in(dtype))

    def require_order(self, order: int) -> None:
        """Raises `InputError` if the solver uses patches and the elements are not of order 2."""
        if order != 2 and self.extras(False).patches:
            raise InputError("the solver's patches need elements of order 2")

    @property
    def can_be_tuned(self) -> bool:
        """Whether the solver has settings that `tuned` would choose, and has not chosen them yet."""
        return False

    def tuned(self, contrasts: Contrasts) -> Self:
        """The solver with the settings that suit these contrasts of viscosity, where the user gave none."""
        return self

    def extras(self, layered: bool) -> Extras:
        """The additions that this solver asks of its preconditioner.

        `layered` says that the viscosity varies with depth alone.
        """
        return Extras()

    def stored_bytes(self, layered: bool) -> float:
        """The memory that this solver's settings add, in bytes per unknown. `layered` is as in `extras`."""
        return 0

    @abc.abstractmethod
    def improve(
        self, system: System, residual: Mixed, reduction: Array, budget: Array
    ) -> tuple[Mixed, Array, Array]:
        """Iterates to shrink a residual of norm 1 to `reduction`, in at most `budget` iterations.

        Returns the correction to the solution, the iterations spent, and the norm that the residual is
        expected to have.
        """

    def report(self, system: System, iterations_left: Array, over_target: Array) -> None:
        """Prints the iteration and the ratio of the residual to its target, on process 0, if `verbose`."""
        if self.verbose and system.constraints.level.communicator.process[0] == 0:
            iteration = self.limits_in(over_target.dtype).iterations - iterations_left
            jax.debug.print("  iteration {}: residual {:.3g} times the target", iteration, over_target)


def solve_system(
    system: System, load: Tree, solver: Solver, recent: Tree | None = None
) -> tuple[Tree, SolveStatus, Tree | None]:
    """Solves P'K P x = P' load, where the operator and the load are this rank's parts.

    Derivatives come from the equations and not from the iterations. The map from the ranks' loads to
    their copies of x is symmetric if K is, and the adjoint is then the same solve. One that fails gives NaN.

    Args:
        recent: earlier solutions along a first axis, or zeros. The solve starts from their best
            combination, and returns them with x in place of the oldest. To JAX they are further unknowns
            of the system, so their tangents hold earlier tangents and their cotangents later adjoints:
            in a time loop those solves get as good a start.

    Returns:
        The solution x, the status, and the updated `recent`, which is None if none was given.
    """
    # JAX cannot transpose a solve in which only some of the load's arrays vary, so all are cut from one.
    # The solution is an array apart from `recent`, so that a checkpoint can keep it alone.
    flat, unravel = ravel_pytree(load)
    given: _Unknowns = flat, None
    if recent is not None:
        rows = jnp.concatenate([flat[None], jax.vmap(_flat)(recent)])
        given = rows[0], rows[1:]

    def unravel_rows(rows: Array | None) -> Tree | None:
        return None if rows is None else jax.vmap(unravel)(rows)

    def apply(unknowns: _Unknowns) -> _Unknowns:
        return _flat(system.operator(unravel(unknowns[0]))), unknowns[1]

    def solve(system: System, _: object, given: _Unknowns) -> tuple[_Unknowns, SolveStatus]:
        flat, rows = given
        x, status = _iterate(system, unravel(flat), solver, unravel_rows(rows))
        new = jnp.where(status.converged, _flat(x), jnp.nan)
        if rows is not None:
            # A solution that took no iteration is a combination of the others, and would only displace one.
            rows = jnp.where(status.iterations > 0, jnp.concatenate([new[None], rows])[:-1], rows)
        return (new, rows), status

    forward, backward = functools.partial(solve, system), None
    if not system.symmetric:
        transposed = Partial(_transposed, system.operator)
        backward = functools.partial(
            solve, System(transposed, system.constraints, system.preconditioner.transposed())
        )
    found, status = jax.lax.custom_linear_solve(
        apply, given, forward, backward, system.symmetric, has_aux=True
    )
    return unravel(found[0]), status, unravel_rows(found[1])


def _transposed(operator: Callable[[Tree], Tree], x: Tree) -> Tree:
    """The transpose of a linear operator, applied to x."""
    return jax.vjp(operator, x)[1](x)[0]


def _flat(x: object) -> Array:
    """All the arrays of a pytree joined into one vector."""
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


@jax.jit
def _iterate(system: System, load: Any, solver: Solver, guesses: Any) -> tuple[Any, SolveStatus]:
    """Solves for this rank's load, restarting the solver on the true residual. Returns x and the status.

    The solve starts from the best combination of `guesses`, or from zero if they are None. Under `jit`, the
    forward, tangent and adjoint solves of a system share one trace.
    """
    load = system.constraints.admit(load)
    dtype = jax.tree.leaves(load)[0].dtype
    tolerance, most_iterations, accepts_rounding = solver.limits_in(dtype)
    # Squares of SI loads can leave the range of float32, so the largest entry is divided out first.
    peaks = jnp.stack([jnp.abs(part).max() for part in jax.tree.leaves(load)])
    peak = system.constraints.level.communicator.max(peaks.max())
    peak = jnp.where(peak == 0, 1, peak)
    size = system.norm(system.weigh(_times(load, 1 / peak)))
    unit = peak * jnp.where(size == 0, 1, size)
    load = _times(load, 1 / unit)

    def unfinished(state: _RestartState) -> Array:
        _, _, norm, gain, rounding, count = state
        return (norm > tolerance) & (gain < 0.99) & ~rounding & (count < most_iterations)

    def restart(state: _RestartState) -> _RestartState:
        x, residual, norm, _, _, count = state
        budget = most_iterations - count
        step, spent, expected = solver.improve(
            system, _times(residual, 1 / norm), jnp.divide(tolerance, norm), budget
        )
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
    converged = (norm <= tolerance) | (rounding & accepts_rounding & (norm < ROUNDING_FLOOR))
    return system.constraints.settle(_times(x, unit)), SolveStatus(count, norm, converged)


def _times(x: Tree, factor: Array | float) -> Tree:
    """The pytree with every array multiplied by `factor`."""
    return jax.tree.map(lambda part: part * factor, x)
