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

from jaxcitcom.arrays import Tree, contract
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import square_basis
from jaxcitcom.parallel.cores import cpu_threads

ONE_THREAD_BLOCK = 256
SHARED_BLOCK = 4096
"""Elements in a block for each thread of a CPU. A lone thread keeps its block in its own cache. Several
share each operation, which must then outlast their waking up. Accelerators take all elements at once."""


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
        return self.plane[:, 0] + self.plane[:, 1] + self.radial[:, 0]

    def scale(self, factor: Array) -> "Tensor":
        return Tensor(*(part * factor[:, None] for part in self))

    def shift(self, amount: Array) -> "Tensor":
        """Adds `amount` times the identity."""
        diagonal = np.array([1, 1, 0], amount.dtype)[:, None, None, None]
        return Tensor(self.plane + amount[:, None] * diagonal, self.shear, self.radial + amount[:, None])


def isotropic(amount: Array) -> Tensor:
    return Tensor(amount[:, None], None, amount[:, None])


class Kernel(eqx.Module):
    """A level's tables cut into blocks, `[block, element, ...]`. Zeros fill the last block."""

    connectivity: Array
    plane: Array
    shear: Array
    transposes: tuple[Array, Array]
    """Stored, because XLA's fast CPU product takes no transposed operand."""
    radial: RadialBasis
    elements: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    def __init__(self, level: Level, radial: RadialBasis, whole: bool = False) -> None:
        self.radial, self.elements, self.columns = radial, len(level.area), level.column_count
        size = self.elements
        if not whole and jax.default_backend() == "cpu":
            threads = cpu_threads()
            block = ONE_THREAD_BLOCK if threads == 1 else SHARED_BLOCK * threads
            wanted = min(max(block // radial.points.shape[1] * (3 - radial.order) ** 2, 4), size)
            size = min(range(wanted, (wanted + 1) // 2 - 1, -1), key=lambda n: -self.elements % n)
        self.connectivity, self.plane, self.shear = _cut((level.connectivity, level.plane, level.shear), size)
        self.transposes = jax.lax.optimization_barrier((self.plane.mT, self.shear.mT))

    def cut(self, tree: Tree) -> Tree:
        """Arrays `[element, ...]` as blocks."""
        return _cut(tree, self.connectivity.shape[1])

    def uncut(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.elements], tree)

    def sweep(
        self, law: Callable[[Any, Any], tuple[Tensor | None, Any]], split: Array | None, data: Any
    ) -> tuple[Any, Any]:
        """Applies `law(strain, data) -> (stress times volume, output)` to every block.

        Args:
            split: the velocity after `RadialBasis.split`, or None if the law needs no strain.
            data: arrays from `cut`.

        Returns:
            The nodal forces, still split and before the halo sum, and the outputs as blocks.
        """

        def block(force: Array, tables: tuple[Any, ...]) -> tuple[Array, Any]:
            columns, plane, shear, transposes, own = tables
            strain = None
            if split is not None:
                strain = _strain(self.radial, plane, shear, split.at[columns].get(mode="promise_in_bounds"))
            stress, output = law(strain, own)
            if stress is not None:
                nodal = _force(self.radial, transposes, stress)
                force = force.at[columns].add(nodal, mode="promise_in_bounds")
            return force, output

        zeros = jnp.zeros((self.columns, 3, *self.radial.points.shape), self.plane.dtype)
        return jax.lax.scan(block, zeros, (self.connectivity, self.plane, self.shear, self.transposes, data))


def _cut(tree: Tree, size: int) -> Tree:
    def cut(x: Array) -> Array:
        if len(x) % size:
            x = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, size, *x.shape[1:])

    return jax.tree.map(cut, tree)


def interpolate(nodal: Array, table: Any) -> Array:
    """`[..., radial node, layer]` to `[..., radial point, layer]`, written out so that it fuses."""
    return sum(nodal[..., j, None, :] * table[j] for j in range(len(table)))  # type: ignore[return-value]


def collect(values: Array, table: Any) -> Array:
    """The transpose of `interpolate`."""
    table = jnp.moveaxis(table, 0, -2)
    return sum(values[..., k, None, :] * table[..., k, :, :] for k in range(values.shape[-2]))  # type: ignore[return-value]


def _lateral_values(radial: RadialBasis, count: int) -> Any:
    basis = square_basis(radial.order).astype(radial.points.dtype)
    return np.tile(basis, (count, 1, 1))


def _strain(radial: RadialBasis, plane: Array, shear: Array, nodal: Array) -> Tensor:
    count, nodes = nodal.shape[:2]

    def lateral(matrix: Array, values: Array) -> Array:
        product = contract("sqi,six->sqx", matrix, values.reshape(count, matrix.shape[2], -1))
        return product.reshape(count, -1, nodes, *radial.points.shape)

    return Tensor(
        lateral(plane, interpolate(nodal, radial.over_radius)),
        lateral(shear, interpolate(nodal, radial.shear)),
        lateral(_lateral_values(radial, count), interpolate(nodal[:, :, 2], radial.derivative)),
    )


def _force(radial: RadialBasis, transposes: tuple[Array, Array], stress: Tensor) -> Array:
    plane, shear = transposes
    count, _, nodes = stress.plane.shape[:3]

    def lateral(matrix: Array, values: Array) -> Array:
        product = contract("siq,sqx->six", matrix, values.reshape(count, matrix.shape[2], -1))
        return product.reshape(count, nodes, -1, *radial.points.shape)

    if stress.shear is None:
        plane = plane[..., :nodes] + plane[..., nodes : 2 * nodes]
    upward = np.array([0, 0, 1], plane.dtype)[:, None, None]
    force = collect(lateral(plane, stress.plane), radial.over_radius)
    force += upward * collect(lateral(_lateral_values(radial, count).mT, stress.radial), radial.derivative)
    return force if stress.shear is None else force + collect(lateral(shear, stress.shear), radial.shear)


def vectors_at_points(level: Level, nodal: Array) -> Array:
    """The tangential part of `nodal[column, component, ...]`, `[element, component, point, ...]`."""
    count, points = level.area.shape
    # The shear table holds the tangential basis functions, over sqrt 2.
    basis = 2**0.5 * level.shear.reshape(count, 2 * points, points, 3)[..., :2].reshape(count, 2 * points, -1)
    values = contract("sqi,six->sqx", basis, level.gather(nodal[:, :2]).reshape(count, 2 * points, -1))
    return values.reshape(count, 2, points, *nodal.shape[2:])


def body_force(level: Level, radial: RadialBasis, force: Array) -> Array:
    """The split nodal forces of a force times volume `[element, component, point, point, layer]`.

    A force with one component is radial.
    """
    count, components, points = force.shape[:3]
    upward = contract("qi,sqke->sike", square_basis(radial.order).astype(force.dtype), force[:, -1])
    nodal = upward[:, :, None] * np.array([0, 0, 1], force.dtype)[:, None, None]
    if components == 3:
        # The shear table holds the tangential basis functions, over sqrt 2.
        basis = level.shear.reshape(count, 2, points, points, 3) * np.array([2**0.5, 2**0.5, 0], force.dtype)
        nodal += contract("saqic,saqke->sicke", basis, force[:, :2])
    return level.scatter(collect(nodal, radial.values[..., None]))
