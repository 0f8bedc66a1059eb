"""The direct solve on the coarsest level: block Cholesky elimination, one layer of elements at a time."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.assembly import layer_matrix
from jaxcitcom.mesh.level import Level


class DirectSolver(eqx.Module):
    """A direct solver of a symmetric operator A on the coarsest level, by block Cholesky elimination.

    Attributes:
        inverse: for each layer of elements, the inverse Cholesky factor of all its nodes but the top ones.
        coupling: for each layer, that factor times the block of A that joins those nodes to the top ones.
        top_inverse: the inverse Cholesky factor of the nodes on the top of the mesh.
        free: a mask `[column, component, radial node]`, true at the unknowns.
    """

    inverse: Array
    coupling: Array
    top_inverse: Array
    free: Array

    def __init__(
        self,
        level: Level,
        order: int,
        matrices: Callable[[Array], Array],
        free: Array,
        null_modes: Array | None,
        support: Array | None = None,
    ) -> None:
        """Factorises A from the bottom up.

        Args:
            matrices: gives those of A on the elements of the layer with a number, as `element_matrices` does.
            null_modes: if A is singular, its null modes on the top of the mesh, `[mode, column, component]`.
            support: the diagonal that radial springs add to A, in the shape of `free`.
        """
        size, layers = free[..., 0].size, (free.shape[-1] - 1) // order
        self.free = free
        mask = free.reshape(size, -1).T
        inner = order * size
        springs = None if support is None else support.reshape(size, -1).T

        def eliminate(front: Array, layer: Array) -> tuple[Array, tuple[Array, Array]]:
            is_free = jax.lax.dynamic_slice_in_dim(mask, order * layer, order + 1).ravel()
            matrix = layer_matrix(level, matrices(layer), free.shape[1]).at[:size, :size].add(front)
            if springs is not None:
                below_top = jax.lax.dynamic_slice_in_dim(springs, order * layer, order).ravel()
                matrix += jnp.diag(jnp.pad(below_top, (0, size)))
            matrix = jnp.where(is_free[:, None] & is_free, matrix, 0)
            inverse = inverse_factor(matrix[:inner, :inner], is_free[:inner])
            coupling = contract("ij,jk->ik", inverse, matrix[:inner, inner:])
            return matrix[inner:, inner:] - contract("ij,ik->jk", coupling, coupling), (inverse, coupling)

        zeros = jnp.zeros((size, size), level.area.dtype)
        front, factors = jax.lax.scan(eliminate, zeros, jnp.arange(layers))
        # Elimination needs the mesh's precision in a stiff layer. Applying its result does not.
        self.inverse, self.coupling = cast(factors, jnp.float32)
        if springs is not None:
            front += jnp.diag(springs[-1])
        if null_modes is not None:
            # All that is singular ends in the last block. Loads do no work on these modes, so a penalty
            # of any size only picks one of the solutions.
            modes = null_modes.reshape(-1, size)
            modes /= jnp.linalg.norm(modes, axis=1, keepdims=True)
            front += jnp.trace(front) / size * contract("mi,mj->ij", modes, modes)
        self.top_inverse = inverse_factor(front, mask[-1]).astype(jnp.float32)

    def __call__(self, residual: Array) -> Array:
        """The solution u of A u = `residual`, both `[column, component, radial node]`."""
        size = len(self.top_inverse)
        rows = jnp.where(self.free, residual, 0).reshape(size, -1).T.astype(self.inverse.dtype)

        def upward(carried: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, load = layer
            reduced = contract("ij,j->i", inverse, load.at[:size].add(-carried))
            return contract("i,ij->j", reduced, coupling), reduced

        def downward(above: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, coupling, reduced = layer
            x = contract("i,ij->j", reduced - contract("ij,j->i", coupling, above), inverse)
            return x[:size], x

        factors, loads = (self.inverse, self.coupling), rows[:-1].reshape(len(self.inverse), -1)
        carried, reduced = jax.lax.scan(upward, jnp.zeros_like(rows[0]), (*factors, loads))
        top = contract("i,ij->j", contract("ij,j->i", self.top_inverse, rows[-1] - carried), self.top_inverse)
        _, below = jax.lax.scan(downward, top, (*factors, reduced), reverse=True)
        x = jnp.concatenate([below.reshape(-1, size), top[None]])
        return x.T.reshape(residual.shape).astype(residual.dtype)


def inverse_factor(matrix: Array, free: Array, shift: float | None = None) -> Array:
    """The inverse of the lower Cholesky factor of a symmetric matrix.

    `shift` is the share of the diagonal that is added to keep stiff layers definite, by default a few
    rounding errors. A row that is not `free` gets 1 added to its diagonal instead.
    """
    added = jnp.where(free, (shift or 8 * jnp.finfo(matrix.dtype).eps) * jnp.diag(matrix), 1)
    factor = jnp.linalg.cholesky(matrix + jnp.diag(added), symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
