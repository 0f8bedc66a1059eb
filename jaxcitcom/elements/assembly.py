"""The few parts of the viscous operator A that are assembled, for the preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.stokes import pressure_functions
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis


def _radial_strain(level: Level) -> Array:
    """The lateral factor of the rr strain, `[..., point, (node, component)]`, like `Level.plane`'s rows."""
    upward = level.basis[..., None] * np.array([0, 0, 1], level.area.dtype)
    return jnp.asarray(upward.reshape(*upward.shape[:-2], -1))


def line_matrices(level: Level, radial: RadialBasis, stiffness: Array, of_trace: bool = False) -> Array:
    """The entries of the viscous operator A that couple nodes of one column in one velocity component.

    The result is `[radial node, radial node, column, component, layer]`, with the nodes of each layer, after
    the halo sum. `stiffness` is 2 eta times the volume of each Gauss point. With `of_trace`, the entries are
    roughly those of the stiffness times the square of the divergence.
    """
    count, points = level.area.shape
    plane, shear = (table.reshape(count, -1, points, 3 * points) for table in (level.plane, level.shear))
    parts = [
        ((plane[:, 0] + plane[:, 1]) ** 2 if of_trace else (plane**2).sum(1), radial.over_radius[:, None]),
        (jnp.broadcast_to(_radial_strain(level) ** 2, plane[:, 0].shape), radial.derivative[:, None]),
        *([] if of_trace else [((shear**2).sum(1), radial.shear)]),
    ]
    total = jnp.zeros((), stiffness.dtype)
    for square, table in parts:
        nodal = contract("sqn,sqke->snke", square, stiffness)
        weight = level.halo.sum(level.scatter(nodal.reshape(count, points, 3, *nodal.shape[2:])))
        products = (table[:, None] * table)[:, :, None]
        total += sum(weight[:, :, k] * products[..., k, :] for k in range(radial.order + 1))
    return total


def element_matrices(
    level: Level,
    radial: RadialBasis,
    stiffness: Array,
    layer: Array,
    bulk: Array | None = None,
    penalty: Array | None = None,
) -> Array:
    """The matrix of the viscous operator A on each element of one layer, `[element, unknown, unknown]`.

    The unknowns are ordered by (radial node, node, component). `stiffness` is 2 eta times the volume of each
    Gauss point, in all layers. `bulk` and `penalty` add those parts of an `Augmentation`.
    """
    count, points = level.area.shape
    functions, nodes = pressure_functions(radial), radial.order + 1
    radial, stiffness, bulk, penalty = jax.tree.map(
        lambda x: x[..., layer], (radial, stiffness, bulk, penalty)
    )
    upward = jnp.broadcast_to(_radial_strain(level), (count, points, 3 * points))

    def rows(lateral: Array, table: Array) -> Array:
        table = jnp.broadcast_to(table.reshape(nodes, -1, nodes), (nodes, 3, nodes)).transpose(2, 0, 1)
        return lateral.reshape(count, -1, points, 1, 1, points, 3) * table[:, :, None]

    parts = (
        rows(level.plane, radial.over_radius),
        rows(level.shear, radial.shear),
        rows(upward, radial.derivative),
    )
    strain = jnp.concatenate(parts, axis=1) * jnp.sqrt(stiffness)[:, None, :, :, None, None, None]
    trace = parts[0][:, :1] + parts[0][:, 1:2] + parts[2]
    if bulk is not None:
        strain = jnp.concatenate([strain, trace * jnp.sqrt(bulk)[:, None, :, :, None, None, None]], axis=1)
    strain = strain.reshape(count, -1, nodes * 3 * points)
    if penalty is not None:
        tests = jnp.sqrt(penalty)[..., None, None] * functions * level.area[:, None, :, None] * radial.weights
        tested = contract("saqk,sqkx->sax", tests, trace.reshape(count, points, nodes, -1))
        strain = jnp.concatenate([strain, tested], axis=1)
    return contract("sxa,sxb->sab", strain, strain)


def layer_matrix(level: Level, matrices: Array, components: int) -> Array:
    """The dense matrix of one layer of elements, from `matrices` laid out as `element_matrices` gives them.

    The unknowns are ordered by (radial node, column, component).
    """
    size, nodes = components * level.column_count, matrices.shape[-1] // (components * level.area.shape[1])
    index = components * level.connectivity[:, None, :, None] + np.arange(components)
    index += size * np.arange(nodes)[:, None, None]
    index = index.reshape(len(matrices), -1)
    zeros = jnp.zeros((nodes * size, nodes * size), matrices.dtype)
    return zeros.at[index[:, :, None], index[:, None]].add(matrices, mode="promise_in_bounds")
