"""The one element kernel: strain at the Gauss points, a pointwise law, and the transpose.

Surface elements are taken in blocks that stay in a CPU's cache. Each block is interpolated radially
first, so that the lateral part is a small matrix product over whole columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, Tree, contract
from jaxcitcom.cores import cpu_threads
from jaxcitcom.mesh.integrals import times_basis
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import square_basis

ONE_THREAD_BLOCK = 256
"""The number of quadratic elements in a block on a CPU with one thread, so that the block stays in its cache.
"""
SHARED_BLOCK = 4096
"""The number of quadratic elements in a block for each thread, on a CPU with several.

The threads share each operation, which must outlast their waking up. Accelerators take all elements at once.
"""


class Tensor(NamedTuple):
    """A symmetric tensor in Mandel's notation, each part `[element, component, point, point, layer]`.

    With lateral directions 1 and 2, `plane` is (11, 22, sqrt2 12), `shear` is sqrt2 (r1, r2), and
    `radial` is (rr,). An isotropic stress has `shear=None`, and only the first component of `plane`.
    """

    plane: Array
    shear: Any
    radial: Array

    @property
    def trace(self) -> Array:
        """The sum of the diagonal components, `[element, lateral point, radial point, layer]`."""
        return self.plane[:, 0] + self.plane[:, 1] + self.radial[:, 0]

    def scale(self, factor: Array) -> "Tensor":
        """The tensor times `factor[element, lateral point, radial point, layer]`."""
        return Tensor(*(part * factor[:, None] for part in self))

    def shift(self, amount: Array) -> "Tensor":
        """The tensor plus `amount[element, lateral point, radial point, layer]` times the identity."""
        diagonal = np.array([1, 1, 0], amount.dtype)[:, None, None, None]
        return Tensor(self.plane + amount[:, None] * diagonal, self.shear, self.radial + amount[:, None])


def isotropic(amount: Array) -> Tensor:
    """The stress `amount[element, lateral point, radial point, layer]` times the identity, in the short form
    that has no shear."""
    return Tensor(amount[:, None], None, amount[:, None])


class ElementKernel(eqx.Module):
    """Turns nodal velocities into nodal forces, block by block, by a pointwise law from strain to stress.

    It holds the level's tables cut into blocks, `[block, element, ...]`. Zeros fill the last block. With
    `whole`, or on an accelerator, there is one block.
    """

    connectivity: Array
    plane: Array
    shear: Array
    transposes: tuple[Array, Array]
    """The transposes of `plane` and `shear`, stored because XLA's fast CPU product takes no transposed
    operand."""
    bases: tuple[Array, Array] | None
    """On a refined level, each element's shape functions at its Gauss points, and their transposes."""
    radial: RadialBasis
    elements: int = eqx.field(static=True)
    """The number of the level's surface elements on this rank, without the zeros that fill the last block."""
    columns: int = eqx.field(static=True)
    """The number of the level's columns on this rank."""

    def __init__(self, level: Level, radial: RadialBasis, whole: bool = False) -> None:
        self.radial, self.elements, self.columns = radial, len(level.area), level.column_count
        size = self.elements
        if not whole and jax.default_backend() == "cpu":
            threads = max(cpu_threads() // level.communicator.ranks_per_process, 1)
            block = ONE_THREAD_BLOCK if threads == 1 else SHARED_BLOCK * threads
            wanted = min(max(block // radial.points.shape[1] * (3 - radial.order) ** 2, 4), size)
            size = min(range(wanted, (wanted + 1) // 2 - 1, -1), key=lambda n: -self.elements % n)
        self.connectivity, self.plane, self.shear = _cut((level.connectivity, level.plane, level.shear), size)
        self.transposes = jax.lax.optimization_barrier((self.plane.mT, self.shear.mT))
        self.bases = None
        if level.hanging is not None:
            basis = self.cut(level.hanging.basis)
            self.bases = basis, jax.lax.optimization_barrier(basis.mT)

    def cut(self, tree: Tree) -> Tree:
        """Cuts each array `[element, ...]` of a pytree into blocks, `[block, element, ...]`, padded with
        zeros."""
        return _cut(tree, self.connectivity.shape[1])

    def uncut(self, tree: Tree) -> Tree:
        """Joins each array `[block, element, ...]` of a pytree into `[element, ...]`, undoing `cut`."""
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.elements], tree)

    def sweep(
        self, law: Callable[[Any, PyTree], tuple[Tensor | None, Tree]], split: Array | None, data: PyTree
    ) -> tuple[Array, Tree]:
        """Applies `law(strain, data) -> (stress times volume, output)` to every block.

        Args:
            split: the velocity after `RadialBasis.split`, or None if the law needs no strain.
            data: arrays from `cut`.

        Returns:
            The nodal forces, still split and before the halo sum, and the outputs as blocks.
        """

        def block(force: Array, tables: tuple[PyTree, ...]) -> tuple[Array, Tree]:
            columns, plane, shear, transposes, bases, block_data = tables
            basis, basis_transposed = bases or _plain_bases(self.radial, len(columns))
            strain = None
            if split is not None:
                nodal = split.at[columns].get(mode="promise_in_bounds")
                strain = _strain(self.radial, (plane, shear, basis), nodal)
            stress, output = law(strain, block_data)
            if stress is not None:
                nodal = _force(self.radial, (*transposes, basis_transposed), stress)
                force = force.at[columns].add(nodal, mode="promise_in_bounds")
            return force, output

        zeros = jnp.zeros((self.columns, 3, *self.radial.points.shape), self.plane.dtype)
        tables = self.connectivity, self.plane, self.shear, self.transposes, self.bases, data
        return jax.lax.scan(block, zeros, tables)


def _cut(tree: Tree, size: int) -> Tree:
    def cut(x: Array) -> Array:
        if len(x) % size:
            x = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, size, *x.shape[1:])

    return jax.tree.map(cut, tree)


def interpolate(nodal: Array, table: NumPyOrJax) -> Array:
    """Takes `nodal[..., radial node, layer]` to `[..., radial point, layer]` by
    `table[node, ..., point, layer]`.

    The sum is written out so that XLA fuses it.
    """
    return sum(nodal[..., j, None, :] * table[j] for j in range(len(table)))  # type: ignore[return-value]


def collect(values: Array, table: NumPyOrJax) -> Array:
    """Takes `values[..., radial point, layer]` to `[..., radial node, layer]`: the transpose of
    `interpolate`."""
    table = jnp.moveaxis(table, 0, -2)
    return sum(values[..., k, None, :] * table[..., k, :, :] for k in range(values.shape[-2]))  # type: ignore[return-value]


def _plain_bases(radial: RadialBasis, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions `[element, point, node]` of `count` elements with no hanging side, and their
    transposes."""
    basis = np.tile(square_basis(radial.order).astype(radial.points.dtype), (count, 1, 1))
    return basis, basis.mT


def _strain(radial: RadialBasis, tables: tuple[NumPyOrJax, ...], nodal: Array) -> Tensor:
    """The strain at a block's Gauss points, from velocities
    `nodal[element, node, component, radial node, layer]`."""
    (plane, shear, basis), (count, nodes) = tables, nodal.shape[:2]

    def lateral(matrix: NumPyOrJax, values: Array) -> Array:
        product = contract("sqi,six->sqx", matrix, values.reshape(count, matrix.shape[2], -1))
        return product.reshape(count, -1, nodes, *radial.points.shape)

    return Tensor(
        lateral(plane, interpolate(nodal, radial.over_radius)),
        lateral(shear, interpolate(nodal, radial.shear)),
        lateral(basis, interpolate(nodal[:, :, 2], radial.derivative)),
    )


def _force(radial: RadialBasis, transposes: tuple[NumPyOrJax, ...], stress: Tensor) -> Array:
    """The forces `[element, node, component, radial node, layer]` of a block's stress times volume.

    This is the transpose of `_strain`.
    """
    plane, shear, basis = transposes
    count, _, nodes = stress.plane.shape[:3]

    def lateral(matrix: NumPyOrJax, values: Array) -> Array:
        product = contract("siq,sqx->six", matrix, values.reshape(count, matrix.shape[2], -1))
        return product.reshape(count, nodes, -1, *radial.points.shape)

    if stress.shear is None:
        plane = plane[..., :nodes] + plane[..., nodes : 2 * nodes]
    upward = np.array([0, 0, 1], plane.dtype)[:, None, None]
    force = collect(lateral(plane, stress.plane), radial.over_radius)
    force += upward * collect(lateral(basis, stress.radial), radial.derivative)
    return force if stress.shear is None else force + collect(lateral(shear, stress.shear), radial.shear)


def vectors_at_points(level: Level, nodal: Array) -> Array:
    """The tangential part of vectors `nodal[column, component, ...]` at the surface's Gauss points.

    The result is `[element, component, point, ...]`, with two components in the frame at each point.
    """
    count, points = level.area.shape
    # The shear table holds the tangential basis functions, over sqrt 2.
    basis = 2**0.5 * level.shear.reshape(count, 2 * points, points, 3)[..., :2].reshape(count, 2 * points, -1)
    values = contract("sqi,six->sqx", basis, level.gather(nodal[:, :2]).reshape(count, 2 * points, -1))
    return values.reshape(count, 2, points, *nodal.shape[2:])


def body_force(level: Level, radial: RadialBasis, force: Array) -> Array:
    """The nodal forces of a body force times volume, `force[element, component, point, point, layer]`.

    A force with one component is radial. The result is `[column, component, radial node, layer]`, before
    `RadialBasis.join` and the halo sum.
    """
    count, components, points = force.shape[:3]
    upward = times_basis(level.basis.astype(force.dtype), force[:, -1], transposed=True)
    nodal = upward[:, :, None] * np.array([0, 0, 1], force.dtype)[:, None, None]
    if components == 3:
        # The shear table holds the tangential basis functions, over sqrt 2.
        basis = level.shear.reshape(count, 2, points, points, 3) * np.array([2**0.5, 2**0.5, 0], force.dtype)
        nodal += contract("saqic,saqke->sicke", basis, force[:, :2])
    return level.scatter(collect(nodal, radial.values[..., None]))
