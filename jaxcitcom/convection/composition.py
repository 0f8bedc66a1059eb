"""From tracers to each flavour's share of each cell, by the ratio method or by the smooth one.

Shares are `[surface element, flavour, lateral cell, radial cell, layer]`. The cells of the smooth method are
those of the Gauss points.
"""

import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.convection.tracers import Swarm, Tracers
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.neighbourhood import Location, Neighbourhood
from jaxcitcom.mesh.reference import gauss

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
        "the ratio method counts the tracers in each cell, so composition has no derivative: give the "
        "tracers smooth=True"
    )


def _parts(mesh: Mesh, tracers: Tracers) -> np.ndarray:
    """The share of each Gauss point in each cell along one direction of an element, `[cell, Gauss point]`."""
    if tracers.smooth:
        return np.eye(mesh.order + 1)
    return _HALVES if tracers.split and mesh.order == 2 else np.ones((1, mesh.order + 1))


def pure(mesh: Mesh, tracers: Tracers) -> Array:
    """Shares with every cell wholly of flavour 0, which is what a cell holds if it starts without tracers."""
    (surface, layers), parts = mesh.element_shape, len(_parts(mesh, tracers))
    return jnp.zeros((surface, tracers.flavours, parts**2, parts, layers), mesh.dtype).at[:, 0].set(1)


def shares(
    mesh: Mesh, near: Neighbourhood, tracers: Tracers, swarm: Swarm, last: Array
) -> tuple[Array, Array]:
    """Each flavour's share of each cell, from the weights of the tracers in it or, if smooth, around it.

    The shares are `[surface element, flavour, lateral cell, radial cell, layer]`, and a cell without tracers
    keeps those in `last`. Also returns the number of such empty cells, `[surface element]`.
    """
    swarm = (swarm if tracers.smooth else jax.lax.stop_gradient(swarm)).flat()
    where = near.locate(mesh.layout, swarm.place[:, :3], swarm.place[:, 3])
    where = where._replace(element=near.own_number[where.element])
    weight = jnp.where((swarm.flavour >= 0) & (where.element >= 0), swarm.weight, 0)
    volumes = (_weighted if tracers.smooth else _in_cells)(mesh, where, swarm.flavour, weight, last.shape)
    total = volumes.sum(axis=1, keepdims=True)
    empty = (total == 0) & (mesh.fine.area[:, :1, None, None, None] > 0)
    ratios = jnp.where(total > 0, volumes / jnp.where(total > 0, total, 1), last)
    return ratios, empty.sum((1, 2, 3, 4), jnp.int32)


def _in_cells(mesh: Mesh, where: Location, flavour: Array, weight: Array, shape: tuple[int, ...]) -> Array:
    """The sum of the weights of each flavour's tracers in each cell, in the `shape` of the shares."""
    parts = shape[3]
    i, j, k = ((x >= 0.5).astype(jnp.int32) * (parts - 1) for x in where.within)
    index = jnp.ravel_multi_index((where.element, flavour, i * parts + j, k, where.layer), shape, "clip")
    volumes = jnp.zeros(math.prod(shape), weight.dtype).at[index].add(weight).reshape(shape)
    if mesh.layout.grid.chart.is_plane:
        return volumes.reshape(*shape[:2], parts, parts, *shape[3:]).sum(axis=3).repeat(parts, axis=2)
    return volumes


def _bernstein(order: int, x: np.ndarray) -> list[np.ndarray]:
    """Bernstein's polynomials at `x` from 0 to 1: never negative, of sum 1, and one for each node."""
    return [math.comb(order, n) * x**n * (1 - x) ** (order - n) for n in range(order + 1)]


def _reaches(order: int, x: Array) -> Array:
    """What tracers at `x`, from 0 to 1, count for at each node of one direction: `[tracer, node]`.

    The functions have the sum, the integrals and the centroids of Bernstein's, but no slope or curvature at
    an element's ends. So a tracer that crosses into the next element puts no kink in the composition.
    """
    ramps = jnp.minimum(4 * x, 1), jnp.minimum(4 - 4 * x, 1), x
    rising, falling, wide = (y**3 * (10 - 15 * y + 6 * y**2) for y in ramps)
    middle = 4 / 9 * rising * falling
    first, last = 5 / 9 * (1 - wide) + 4 / 9 * (1 - rising), 5 / 9 * wide + 4 / 9 * (1 - falling)
    parts = [first, middle, last] if order == 2 else [first + middle / 2, last + middle / 2]
    return jnp.maximum(jnp.stack(parts, axis=1), 0)


def _weighted(mesh: Mesh, where: Location, flavour: Array, weight: Array, shape: tuple[int, ...]) -> Array:
    """Each flavour's share at the Gauss points, in the `shape` of the shares. They sum to 1 among tracers.

    A node's shares are those of the tracers around it, weighted by `_reaches`, and Bernstein's polynomials
    interpolate them. So shares stay between 0 and 1, and evenly spread tracers keep their volume.
    """
    level, order, (surface, flavours, *_, layers) = mesh.fine, mesh.order, shape
    s, t, r = (_reaches(order, x) for x in where.within)
    t = jnp.ones_like(t) if mesh.layout.grid.chart.is_plane else t
    rows = (weight[:, None] * s)[:, :, None, None] * t[:, None, :, None] * r[:, None, None]
    index = jnp.ravel_multi_index((where.element, flavour, where.layer), (surface, flavours, layers), "clip")
    sums = jax.ops.segment_sum(rows.reshape(len(rows), -1), index, surface * flavours * layers)
    sums = sums.reshape(surface, flavours, layers, -1, order + 1).transpose(0, 3, 1, 4, 2)
    nodal = level.halo.sum(mesh.radial.join(level.scatter(sums)))
    total = nodal.sum(axis=1, keepdims=True)
    ratios = level.gather(mesh.radial.split(nodal / jnp.where(total > 0, total, 1)))
    table = np.array(_bernstein(order, gauss(order + 1)[0]), mesh.dtype)
    return contract("sifje,iq,jk->sfqke", ratios, np.kron(table, table), table)


def at_gauss_points(mesh: Mesh, tracers: Tracers, shares: Array) -> Array:
    """The cells' shares at the Gauss points,
    `[flavour, surface element, lateral point, radial point, layer]`.

    If elements are not split into cells, both axes of points have length 1.
    """
    parts = _parts(mesh, tracers).astype(shares.dtype)
    if len(parts) == 1 or tracers.smooth:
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
    bounds = np.append(0, np.cumsum(parts @ gauss(mesh.order + 1)[1]))
    cells = edges[:-1] + np.diff(edges) * bounds[:, None]
    heights = np.diff(np.stack([cells, np.maximum(cells, level)]) ** power, axis=1) / power
    if tracers.smooth:
        heights *= layout.radial.weights / heights[0]
    areas = contract("sq,aq->sa", mesh.fine.area, np.kron(parts, parts).astype(shares.dtype))
    return contract("fbe,vbe->vf", contract("sfabe,sa->fbe", shares, areas), heights.astype(shares.dtype))
