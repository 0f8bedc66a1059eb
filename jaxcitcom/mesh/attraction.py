"""The potential of a sheet of mass on the shell's surface, to the resolution of the mesh.

It is a fast multipole sum. Every cell of the surface's tree stands for its mass by nine equivalent masses at
its Gauss points, and two cells act on each other on the coarsest tier on which they are well apart. The cost
is proportional to the number of elements, however unequal their sizes.
"""

import functools
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.mesh.reference import gauss, spread, square_nodes, square_rule

_APART = 1.25
"""Two cells are well apart if their centres are this many times the sum of their radii apart."""
_OWN_PULL = 3.9
"""The potential of a Gauss point's own mass, over that mass and times the square root of the point's area.

With it, the sum over a square lattice is exact for a uniform sheet (it is the lattice's zeta function at
1/2).
"""
_BLOCK = 2048
"""The number of pairs of cells that are summed at a time."""


class _Tree(NamedTuple):
    """All cells of a surface's tree. The elements come first, with their own numbers.

    Attributes:
        patch, s, t: each cell's patch, and its ranges `[cell, 2]`.
        parent: the cell that holds each one, or -1 for a cap.
    """

    patch: np.ndarray
    s: np.ndarray
    t: np.ndarray
    parent: np.ndarray


class Attraction(eqx.Module):
    """One rank's tables for the integral of a surface density over distance, on the unit sphere."""

    points: Array
    """The positions of the Gauss points of all cells of the tree, `[cell, xyz, point]`."""
    links: Array
    """Each of the rank's elements with itself and with every cell that holds it,
    `[link, (element, cell)]`."""
    shapes: Array
    """The polynomials through each link's cell's Gauss points, at its element's:
    `[link, (s, t), to, from]`."""
    pairs: Array
    """The cells that act directly on those of the links, `[block, (target, source), pair]`."""

    @classmethod
    def build(cls, mesh: Mesh) -> Self:
        """The tables for a refined shell, on each rank."""
        grid, partition, communicator = mesh.layout.grid, mesh.layout.partitions[0], mesh.communicator
        assert isinstance(grid, RefinedGrid)
        tree, (s, t, _) = _tree(grid), square_rule(grid.order)
        points = grid.chart.position(tree.patch[:, None], spread(tree.s, s), spread(tree.t, t))
        points[: grid.element_count] = quadrature_points(grid, np.arange(grid.element_count))
        nodes = grid.chart.position(tree.patch[:, None], *square_nodes(2, tree.s, tree.t))

        @functools.cache
        def lists(rank: int) -> tuple[np.ndarray, np.ndarray]:
            links = _links(tree, partition.held[rank])
            return links, _pairs(tree, nodes, np.isin(np.arange(len(nodes)), links[:, 1]))

        def part(rank: int) -> list[np.ndarray]:
            ranks = range(communicator.size) if communicator.equal_shards else [rank]
            most_links, most_pairs = np.max([list(map(len, lists(other))) for other in ranks], axis=0)
            (links, pairs), held = lists(rank), partition.held[rank]
            shapes = np.stack([_shapes(grid.order, *x[links.T]) for x in (tree.s, tree.t)], axis=1)
            # Padding links have no weight, and padding pairs a target past the last cell.
            links, shapes = (_padded(x, most_links, 0) for x in (links - [held[0], 0], shapes))
            pairs = _padded(pairs, most_pairs + -most_pairs % _BLOCK, len(points)).reshape(-1, _BLOCK, 2)
            return cast([points.mT, links.astype(np.int32), shapes, pairs.mT.astype(np.int32)], mesh.dtype)

        return cls(*communicator.distribute(part))  # type: ignore[arg-type]

    def __call__(self, level: Level, mass: Array) -> Array:
        """The sum of mass over distance at the Gauss points, from their `mass[element, point]`.

        It works inside `Communicator.run`.
        """
        (elements, cells), count = self.links.T, len(self.points)
        along_s, along_t = self.shapes[:, 0], self.shapes[:, 1]

        def moved(values: Array, along_s: Array, along_t: Array) -> Array:
            square = contract("nai,nij->naj", along_s, values.reshape(along_s.shape))
            return contract("naj,nbj->nab", square, along_t).reshape(values.shape)

        lumps = jax.ops.segment_sum(moved(mass[elements], along_s.mT, along_t.mT), cells, count)
        lumps, points = level.communicator.sum(lumps), jax.lax.stop_gradient(self.points)

        @jax.checkpoint
        def pull(targets: Array, sources: Array, lumps: Array) -> Array:
            here, there = points[targets], points[sources]
            squares = sum((here[:, axis, :, None] - there[:, axis, None]) ** 2 for axis in range(3))
            return jnp.sum(jnp.where(squares > 0, jax.lax.rsqrt(squares), 0) * lumps[:, None], axis=-1)

        def add_block(total: Array, pairs: Array) -> tuple[Array, None]:
            return total.at[pairs[0]].add(pull(pairs[0], pairs[1], lumps[pairs[1]]), mode="drop"), None

        # Under `shard_map` the carry must vary between ranks from the start, which `zeros_like` sees to.
        far, _ = jax.lax.scan(add_block, jnp.zeros_like(mass, shape=lumps.shape), self.pairs)
        own = _OWN_PULL * mass * jax.lax.rsqrt(jnp.where(level.area > 0, level.area, 1))
        return own.at[elements].add(moved(far[cells], along_s, along_t))


def _tree(grid: RefinedGrid) -> _Tree:
    """The tree from the twelve caps down to the elements."""
    tiers, splits = grid.whole_tree
    first = np.cumsum([grid.element_count, *map(len, splits)])
    elements = np.arange(grid.element_count)
    cells = [
        (grid.patches, *grid.bounds(elements)),
        *(tier.bounds(x) for tier, x in zip(tiers, splits, strict=False)),
    ]
    patch, s, t = map(np.concatenate, zip(*cells, strict=True))
    depth = np.repeat(np.arange(-1, len(splits)), np.diff(first, prepend=0))
    for level, (_, numbers) in enumerate(grid.elements_by_tier, len(tiers) - len(grid.tiers)):
        depth[numbers] = level
    parent = np.full(len(patch), -1)
    for level, split in enumerate(splits):
        here = depth == level + 1
        holder = tiers[level].cell_at(patch[here], s[here].mean(axis=1), t[here].mean(axis=1))
        parent[here] = first[level] + np.searchsorted(split, holder)
    return _Tree(patch, s, t, parent)


def _links(tree: _Tree, elements: np.ndarray) -> np.ndarray:
    """Each element paired with itself and with every cell that holds it, `[link, (element, cell)]`."""
    links = [np.stack([elements, elements], axis=1)]
    while len(links[-1]):
        above = np.stack([links[-1][:, 0], tree.parent[links[-1][:, 1]]], axis=1)
        links.append(above[above[:, 1] >= 0])
    return np.concatenate(links)


def _pairs(tree: _Tree, nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Pairs `[pair, (target, source)]` of cells that between them join every two elements once.

    `nodes` are each cell's nine, and only `wanted` cells are targets. Of two cells that are too close, the
    larger is replaced by its parts, unless both are elements.
    """
    centre, radius = nodes[:, 4], np.linalg.norm(nodes - nodes[:, 4:5], axis=-1).max(axis=1)
    by_parent = np.argsort(tree.parent, kind="stable")
    first = np.searchsorted(tree.parent[by_parent], np.arange(len(nodes) + 1))
    parts, caps = np.diff(first), by_parent[: first[0]]
    size = np.where(parts > 0, radius, 0)
    pairs, found = np.stack(np.meshgrid(caps, caps), axis=-1).reshape(-1, 2), []
    while len(pairs := pairs[wanted[pairs[:, 0]]]):
        apart = np.linalg.norm(np.subtract(*centre[pairs.T]), axis=1) > _APART * radius[pairs].sum(axis=1)
        done = apart | ~parts[pairs].any(axis=1)
        found.append(pairs[done])
        pairs = pairs[~done]
        # Cells of about one size are both replaced, which halves the number of pairs.
        opened = size[pairs] > 0.7 * size[pairs].max(axis=1, keepdims=True)
        for side in range(2):
            counts = np.where(opened[:, side], parts[pairs[:, side]], 1)
            pairs, opened = np.repeat(pairs, counts, axis=0), np.repeat(opened, counts, axis=0)
            among = np.arange(len(pairs)) - np.repeat(np.cumsum(counts) - counts, counts)
            rows = opened[:, side]
            pairs[rows, side] = by_parent[first[pairs[rows, side]] + among[rows]]
    return np.concatenate(found)


def _shapes(order: int, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The polynomials through the Gauss points of the ranges `outer`, at those of `inner`:
    `[n, to, from]`."""
    x = gauss(order + 1)[0]
    places = (spread(inner, x) - outer[:, :1]) / np.diff(outer)
    return np.polynomial.polynomial.polyvander(places, order) @ np.linalg.inv(np.vander(x, increasing=True))


def _padded(rows: np.ndarray, count: int, value: int) -> np.ndarray:
    return np.pad(rows, [(0, count - len(rows))] + [(0, 0)] * (rows.ndim - 1), constant_values=value)
