"""Exact solves on the elements in which viscosity jumps.

A few stiff Gauss points fill the diagonal of an element, and yet leave it many motions that strain only its
weak part. Lines do not damp those and no coarser mesh holds them, so they are solved for element by element.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.assembly import element_matrices
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import side_nodes
from jaxcitcom.solvers.direct import inverse_factor

SHIFT = 1e-5
"""The share of its diagonal that is added to a patch's matrix, to keep it definite in float32 at any
contrast.
"""
NEIGHBOURS = 0.5
"""The weight, in choosing patches, of an element's viscosity contrast with its neighbours.

The contrast within the element has weight 1.
"""


Chosen = tuple[Array, Array]
"""The surface element and the layer of each patch."""


def choose(level: Level, radial: RadialBasis, stiffness: Array, share: float) -> Chosen:
    """Picks as patches the `share` of the rank's elements with the most lateral contrast in viscosity."""
    real = level.area[:, :1, None] > 0
    modulus = stiffness / (level.area[:, :, None, None] * radial.weights)
    # The mean times the mean inverse is 1 in a uniform layer, and grows with the contrast.
    sums = jnp.where(real[:, None], jnp.stack([modulus, 1 / modulus, jnp.ones_like(modulus)], 2).sum(1), 0)
    at_nodes = jnp.broadcast_to(sums[:, None], (*level.connectivity.shape, *sums.shape[1:]))
    around = level.gather(level.halo.sum(level.scatter(at_nodes))).sum(1)
    within, near = (jnp.log(x[:, 0] * x[:, 1] / x[:, 2] ** 2).max(1) for x in (sums, around))
    score = jnp.where(real[:, 0], within + NEIGHBOURS * near, -1)
    return jnp.divmod(jnp.argsort(-score.ravel())[: math.ceil(share * score.size)], score.shape[1])


class Patches(eqx.Module):
    """A smoother that solves the viscous operator A exactly on all the nodes of each chosen element.

    The solutions are summed, with weights where elements overlap.
    """

    level: Level
    index: Array
    """The index of each patch's unknowns in the flattened velocity, `[patch, unknown]`."""
    factor: Array
    """The inverse Cholesky factor of each patch's matrix, `[patch, unknown, unknown]`, weighted for overlap.
    """

    def __init__(
        self,
        level: Level,
        radial: RadialBasis,
        stiffness: Array,
        penalty: Array | None,
        support: Array | None,
        free: Array,
        chosen: Chosen,
    ) -> None:
        element, layer = chosen
        rows = 3 * level.connectivity[element][:, None, :, None] + np.arange(3)
        index = rows * free.shape[-1] + (2 * layer[:, None] + np.arange(3))[..., None, None]
        self.level, self.index = level, index.reshape(len(element), -1)
        used = free.ravel()[self.index] & (level.area[element, :1] > 0)
        if level.hanging is not None:
            used &= jnp.tile(jnp.repeat(_inner_nodes(level, element), 3, axis=1), 3)
        matrices = _assemble(level, radial, stiffness, penalty, chosen)
        if support is not None:
            matrices += jax.vmap(jnp.diag)(jnp.broadcast_to(support, free.shape).ravel()[self.index])
        matrices = jnp.where(used[:, None] & used[..., None], matrices, 0)
        count = self._sum(used.astype(matrices.dtype), free.shape).ravel()[self.index]
        weight = jnp.where(used, jax.lax.rsqrt(count), 0)
        self.factor = _inverse_factors(matrices, used) * weight[:, None]

    def _sum(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Adds values `[patch, unknown]` into a velocity of this shape, summed over shared columns."""
        total = jnp.zeros(math.prod(shape), values.dtype).at[self.index].add(values, mode="promise_in_bounds")
        return self.level.halo.sum(total.reshape(shape))

    def __call__(self, residual: Array) -> Array:
        """The weighted sum of the solutions on all patches, `[column, component, radial node]` like
        `residual`.
        """
        on_patches = residual.ravel().at[self.index].get(mode="promise_in_bounds")
        half = contract("pij,pj->pi", self.factor, on_patches)
        return self._sum(contract("pi,pij->pj", half, self.factor), residual.shape)


def _inverse_factors(matrices: Array, used: Array) -> Array:
    """The inverse Cholesky factors of all patches' matrices: as one batch, except on a CPU.

    With several CPU devices, JAX's batched factorisations can hang.
    """

    def of_one(patch: tuple[Array, Array]) -> Array:
        return inverse_factor(*patch, SHIFT)

    return jax.lax.platform_dependent(
        (matrices, used), cpu=functools.partial(jax.lax.map, of_one), default=jax.vmap(of_one)
    )


def _homes(level: Level) -> tuple[Array, np.ndarray, np.ndarray]:
    """Where the entry for each pair of an element's nodes is summed, in a table on which all ranks agree.

    Returns the rows `[element, shared pair]` of the flattened table `[column, 9]`, and the two nodes of each
    pair that other elements can share. A pair on a side belongs to the column in the middle of the whole
    side.
    """
    sides, count = side_nodes(2), len(level.connectivity)
    order = np.tile(np.arange(3), (1, 4, 1)) if level.hanging is None else level.hanging.side_order
    on_sides = level.connectivity[:, sides]
    start, middle, end = (jnp.sum(on_sides * (order == node), axis=-1, keepdims=True) for node in range(3))
    i, j = np.nonzero(~np.eye(3, dtype=bool))
    place = 3 * order[..., i] + order[..., j]
    homes = 9 * middle + jnp.where(level.column_ids[start] > level.column_ids[end], 8 - place, place)
    first, second = (np.append(np.arange(9), sides[:, nodes]) for nodes in (i, j))
    return jnp.concatenate([9 * level.connectivity + 4, homes.reshape(count, -1)], axis=1), first, second


def _inner_nodes(level: Level, element: Array) -> Array:
    """A mask `[patch, node]` that is false at both ends of a hanging side.

    Other elements join those columns to this one's in more ways than `_homes` sums, so patches leave them
    out.
    """
    assert level.hanging is not None
    order = level.hanging.side_order[element]
    at_end = jnp.any(order != np.arange(3), axis=-1, keepdims=True) & (order != 1)
    return jnp.zeros((len(element), 9), int).at[:, side_nodes(2)].add(at_end) == 0


def _assemble(
    level: Level, radial: RadialBasis, stiffness: Array, penalty: Array | None, chosen: Chosen
) -> Array:
    """Each patch's matrix, `[patch, 81, 81]`, with what the elements around it add, whichever rank holds
    them.
    """
    count, layers = len(chosen[0]), stiffness.shape[-1]
    homes, first, second = _homes(level)
    # An element that is no patch has a number past the last, and there is a layer of those at both ends.
    numbers = jnp.full((layers + 2, len(homes)), count).at[chosen[1] + 1, chosen[0]].set(jnp.arange(count))

    def add_layer(layer: Array, patches: Array) -> Array:
        blocks = element_matrices(level, radial, stiffness, layer, penalty=penalty)
        blocks = blocks.reshape(-1, 3, 9, 3, 3, 9, 3).transpose(0, 2, 5, 1, 4, 3, 6)
        table = (
            jnp.zeros((9 * level.column_count, *blocks.shape[3:]), blocks.dtype)
            .at[homes]
            .add(blocks[:, first, second])
        )
        table = level.halo.sum(table.reshape(level.column_count, -1)).reshape(table.shape)
        whole = blocks.at[:, first, second].set(table[homes])
        patches = patches.at[numbers[layer + 1]].add(whole, mode="drop")
        patches = patches.at[numbers[layer], :, :, 2, 2].add(whole[:, :, :, 0, 0], mode="drop")
        return patches.at[numbers[layer + 2], :, :, 0, 0].add(whole[:, :, :, 2, 2], mode="drop")

    patches = jax.lax.fori_loop(0, layers, add_layer, jnp.zeros((count, 9, 9, 3, 3, 3, 3), stiffness.dtype))
    return patches.transpose(0, 3, 1, 5, 4, 2, 6).reshape(count, 81, 81)
