"""The ratio method: from tracers to each flavour's share of each cell.

Shares are `[surface element, flavour, lateral cell, radial cell, layer]`.
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.convection.tracers import Swarm, Tracers
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.neighbourhood import Neighbourhood

_HALVES = np.array([[1, 0.5, 0], [0, 0.5, 1]])
"""The share of each Gauss point in each half of an element. It keeps their volumes."""


@jax.custom_jvp
def counted(values: Array, cause: Array) -> Array:
    """Returns `values`, which come from counting tracers, unchanged, and forbids differentiating them.

    A derivative raises `InputError` if `values` or `cause` has one. `cause` is an array that the counts
    depend on, such as the tracers' places.
    """
    return values


@counted.defjvp
def _refuse(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> NoReturn:
    raise InputError(
        "the ratio method counts the tracers in each cell, so composition has no derivative. Differentiate a "
        "model whose flow does not depend on its tracers, and no result that does but their places"
    )


def _parts(mesh: Mesh, tracers: Tracers) -> np.ndarray:
    """The share of each Gauss point in each cell along one direction of an element, `[cell, Gauss point]`."""
    return _HALVES if tracers.split and mesh.order == 2 else np.ones((1, mesh.order + 1))


def pure(mesh: Mesh, tracers: Tracers) -> Array:
    """Shares with every cell wholly of flavour 0, which is what a cell holds if it starts without tracers."""
    (surface, layers), parts = mesh.element_shape, len(_parts(mesh, tracers))
    return jnp.zeros((surface, tracers.flavours, parts**2, parts, layers), mesh.dtype).at[:, 0].set(1)


def shares(mesh: Mesh, near: Neighbourhood, swarm: Swarm, last: Array) -> tuple[Array, Array]:
    """Each flavour's share of each cell, from the weights of the tracers in it.

    The shares are `[surface element, flavour, lateral cell, radial cell, layer]`, and a cell without tracers
    keeps those in `last`. Also returns the number of such empty cells, `[surface element]`.
    """
    swarm, parts = jax.lax.stop_gradient(swarm).flat(), last.shape[3]
    where = near.locate(mesh.layout, swarm.place[:, :3], swarm.place[:, 3])
    i, j, k = ((x >= 0.5).astype(jnp.int32) * (parts - 1) for x in where.within)
    element = near.own_number[where.element]
    weight = jnp.where((swarm.flavour >= 0) & (element >= 0), swarm.weight, 0)
    index = jnp.ravel_multi_index((element, swarm.flavour, i * parts + j, k, where.layer), last.shape, "clip")
    volumes = jnp.zeros(last.size, last.dtype).at[index].add(weight).reshape(last.shape)
    total = volumes.sum(axis=1, keepdims=True)
    empty = (total == 0) & (mesh.fine.area[:, :1, None, None, None] > 0)
    ratios = jnp.where(total > 0, volumes / jnp.where(total > 0, total, 1), last)
    return ratios, empty.sum((1, 2, 3, 4), jnp.int32)


def at_gauss_points(mesh: Mesh, tracers: Tracers, shares: Array) -> Array:
    """The cells' shares at the Gauss points,
    `[flavour, surface element, lateral point, radial point, layer]`.

    If elements are not split into cells, both axes of points have length 1.
    """
    parts = _parts(mesh, tracers).astype(shares.dtype)
    if len(parts) == 1:
        return shares.swapaxes(0, 1)
    return contract("sfabe,aq,bk->fsqke", shares, np.kron(parts, parts), parts)


def volumes(mesh: Mesh, tracers: Tracers, shares: Array) -> Array:
    """The volume of each flavour on this rank, in all and above the entrainment level.

    The shape is `[(whole, entrained), flavour]`, and the unit is the cube of the mesh's unit of length.
    """
    layout, parts = mesh.layout, _parts(mesh, tracers)
    edges, power = np.array(layout.edges), 1 + 2 * layout.grid.chart.spherical
    level = edges[0] + (0.5 + 0.1 / 0.45) * np.ptp(edges)
    level = level if tracers.entrainment_level is None else tracers.entrainment_level / layout.length
    cells = edges[:-1] + np.diff(edges) * np.linspace(0, 1, len(parts) + 1)[:, None]
    heights = np.diff(np.stack([cells, np.maximum(cells, level)]) ** power, axis=1) / power
    areas = contract("sq,aq->sa", mesh.fine.area, np.kron(parts, parts).astype(shares.dtype))
    return contract("fbe,vbe->vf", contract("sfabe,sa->fbe", shares, areas), heights.astype(shares.dtype))
