"""The direct solve on the coarsest level: block Cholesky elimination, one layer of elements at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.assembly import layer_matrix
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis


class DirectSolver(eqx.Module):
    """For each layer, the inverse factor of all its nodes but the top ones, and their coupling to those."""

    inverse: Array
    coupling: Array
    top_inverse: Array
    free: Array

    def __init__(
        self,
        level: Level,
        radial: RadialBasis,
        stiffness: Array,
        free: Array,
        rigid: bool,
        support: Array | None,
        bulk: Array | None = None,
    ) -> None:
        size, order = 3 * level.column_count, radial.order
        self.free = free
        mask = free.reshape(size, -1).T
        inner = order * size
        springs = None if support is None else support.reshape(size, -1).T

        def eliminate(front: Array, layer: Array) -> tuple[Array, tuple[Array, Array]]:
            own = jax.lax.dynamic_slice_in_dim(mask, order * layer, order + 1).ravel()
            matrix = layer_matrix(level, radial, stiffness, bulk, layer).at[:size, :size].add(front)
            if springs is not None:
                below_top = jax.lax.dynamic_slice_in_dim(springs, order * layer, order).ravel()
                matrix += jnp.diag(jnp.pad(below_top, (0, size)))
            matrix = jnp.where(own[:, None] & own, matrix, 0)
            inverse = inverse_factor(matrix[:inner, :inner], own[:inner])
            coupling = contract("ij,jk->ik", inverse, matrix[:inner, inner:])
            return matrix[inner:, inner:] - contract("ij,ik->jk", coupling, coupling), (inverse, coupling)

        zeros = jnp.zeros((size, size), stiffness.dtype)
        front, factors = jax.lax.scan(eliminate, zeros, jnp.arange(stiffness.shape[-1]))
        # Elimination needs the mesh's precision in a stiff layer. Applying its result does not.
        self.inverse, self.coupling = cast(factors, jnp.float32)
        if springs is not None:
            front += jnp.diag(springs[-1])
        if rigid:
            # All that is singular ends in the last block. Loads do no work on these modes, so a penalty
            # of any size only picks one of the solutions.
            modes = jnp.pad(level.rigid_motions, [(0, 0), (0, 0), (0, 1)]).swapaxes(0, 1).reshape(3, size)
            modes /= jnp.linalg.norm(modes, axis=1, keepdims=True)
            front += jnp.trace(front) / size * contract("mi,mj->ij", modes, modes)
        self.top_inverse = inverse_factor(front, mask[-1]).astype(jnp.float32)

    def __call__(self, residual: Array) -> Array:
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
    """The inverse Cholesky factor. A shift, by default a few roundings, keeps stiff layers definite."""
    added = jnp.where(free, (shift or 8 * jnp.finfo(matrix.dtype).eps) * jnp.diag(matrix), 1)
    factor = jnp.linalg.cholesky(matrix + jnp.diag(added), symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
