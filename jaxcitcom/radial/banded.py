"""A direct solver for a symmetric problem on a chain of elements, differentiated through its equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

MAX_REFINEMENTS = 20
"""The most rounds of iterative refinement, after which an unconverged solve returns NaN."""


def _dot(a: Array, b: Array) -> Array:
    """Matrix product at full precision, which accelerators would otherwise lower."""
    return jnp.matmul(a, b, precision="highest")


def solve(
    forces: Callable[[Array], Array],
    fixed: Bool[np.ndarray, "2 shared"],
    imposed: Inexact[Array, "case element coefficient"],
    load: Inexact[Array, "case element coefficient"],
) -> Inexact[Array, "case element coefficient"]:
    """Solve a symmetric linear problem on a chain of elements, for each of several load cases.

    The result is the coefficients at which the assembled `forces` balance the assembled `load`. An element's
    coefficients are (bottom node, interior, top node), and it shares each node with a neighbour. The result
    is NaN if rounding leaves fewer than half the digits right.

    Args:
        forces: linear and symmetric, from coefficients `[element, coefficient]` to forces on them.
        fixed: which components of the lowest and of the highest node are prescribed.
        imposed: the prescribed values, and zero elsewhere.
    """
    shared = fixed.shape[1]
    count, size = load.shape[1:]
    # Row e of the unknowns holds what element e does not share with the next; the last row, the top node.
    free = np.ones((count + 1, size - shared), dtype=bool)
    free[0, :shared], free[-1, :shared], free[-1, shared:] = ~fixed[0], ~fixed[1], False

    def gather(unknowns: Array) -> Array:
        unknowns = jnp.where(free, unknowns, 0)
        return jnp.concatenate([unknowns[:-1], unknowns[1:, :shared]], axis=1)

    def assemble(local: Array) -> Array:
        unshared = jnp.pad(local[:, :-shared], ((0, 1), (0, 0)))
        return jnp.where(free, unshared + jnp.pad(local[:, -shared:], ((1, 0), (0, size - 2 * shared))), 0)

    def operator(unknowns: Array) -> Array:
        return assemble(forces(gather(unknowns)))

    units = jnp.broadcast_to(jnp.eye(size, dtype=load.dtype)[:, None], (size, count, size))
    matrices = jax.lax.stop_gradient(jax.vmap(forces, out_axes=2)(units))
    substitute = _factorise(matrices, free)

    def one_case(imposed: Array, load: Array) -> Array:
        right_side = assemble(load - forces(imposed))
        unknowns = jax.lax.custom_linear_solve(
            operator, right_side, lambda apply, b: _refine(apply, substitute, b, shared), symmetric=True
        )
        return imposed + gather(unknowns)

    return jax.vmap(one_case)(imposed, load)


def _factorise(matrices: Array, free: np.ndarray) -> Callable[[Array], Array]:
    """Factorise the assembled matrix from the bottom element up, and return a function that solves with it.

    `matrices` is `[element, coefficient, coefficient]`. The mask `free` marks the unknowns that are not
    prescribed. It has a row for each element, without its top node, and a last row for the top node of all.
    The returned function takes and returns arrays of that shape.
    """
    block = free.shape[1]
    shared = matrices.shape[1] - block
    kept = np.concatenate([free, np.roll(free, -1, axis=0)[:, :shared]], axis=1)
    matrices = jnp.pad(matrices, ((0, 1), (0, 0), (0, 0))) * kept[:, :, None] * kept[:, None, :]

    def eliminate(beneath: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        matrix, is_fixed = row
        inverse = jnp.linalg.inv(
            matrix[:block, :block] + jnp.pad(beneath, (0, block - shared)) + jnp.diag(is_fixed)
        )
        coupling = _dot(inverse, matrix[:block, block:])
        return matrix[block:, block:] - _dot(matrix[block:, :block], coupling), (inverse, coupling)

    nothing = jnp.zeros((shared, shared), matrices.dtype)
    rows = matrices, jnp.asarray(~free, matrices.dtype)
    factors: tuple[Array, Array] = jax.lax.scan(eliminate, nothing, rows)[1]
    inverses, couplings = factors

    def upward(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, coupling, force = row
        force = force + jnp.pad(carried, (0, block - shared))
        return -_dot(force, coupling), _dot(inverse, force)

    def downward(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        coupling, partial = row
        unknowns = partial - _dot(coupling, above)
        return unknowns[:shared], unknowns

    def substitute(right_side: Array) -> Array:
        _, partial = jax.lax.scan(upward, nothing[0], (inverses, couplings, right_side * free))
        return jax.lax.scan(downward, nothing[0], (couplings, partial), reverse=True)[1]

    return substitute


def _refine(
    operator: Callable[[Array], Array], substitute: Callable[[Array], Array], right_side: Array, shared: int
) -> Array:
    """Solve `operator(x) = right_side` by iterative refinement, with `substitute` as the approximate inverse.

    Convergence is judged on the nodal values, the first `shared` of each row, and the result is NaN without
    it. The matrix of a thin, stiff element loses digits that the operator, which forms strains first, keeps.
    """
    tolerance = jnp.finfo(right_side.dtype).eps ** 0.5

    def step(state: tuple[Array, Array | bool, Array | int]) -> tuple[Array, Array | bool, Array | int]:
        unknowns, _, steps = state
        correction = substitute(right_side - operator(unknowns))
        unknowns = unknowns + correction
        converged = jnp.abs(correction[:, :shared]).max() <= tolerance * jnp.abs(unknowns[:, :shared]).max()
        return unknowns, converged, steps + 1

    start: tuple[Array, Array | bool, Array | int] = jnp.zeros_like(right_side), False, 0
    unknowns, converged, _ = jax.lax.while_loop(
        lambda state: ~state[1] & (state[2] < MAX_REFINEMENTS), step, start
    )
    return jnp.where(converged, unknowns, jnp.nan)
