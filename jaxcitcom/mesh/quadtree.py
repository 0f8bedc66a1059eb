"""A surface that is fine only in places: a quadtree in each element of a tensor grid. NumPy only.

Neighbours are at most one tier apart. Where an element's side is part of a larger neighbour's, its own nodes
there would hang. The element takes the neighbour's nodes of that side instead, and shape functions to match.
It thus has as many columns as any other, fields are continuous, and no constraint is solved for.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.mesh.reference import lagrange, side_nodes, square_nodes
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.mesh.tiers import SIDES, Tier, balanced


class _Leaves(NamedTuple):
    """The elements of a refined grid, in order: each one's tier, its cell there, its patch and its ranges."""

    depth: np.ndarray
    cell: np.ndarray
    patch: np.ndarray
    s: np.ndarray
    t: np.ndarray


@dataclasses.dataclass(frozen=True)
class RefinedGrid(SurfaceGrid):
    """A `SurfaceGrid` some of whose cells are split, again and again. `shape` is that before any split.

    Elements are numbered along the Morton curve, with the parts of a split cell in its place.
    """

    splits: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """The numbers of the split cells on each tier, as hexadecimal text, which is quick to hash and
    compare."""
    finer: tuple[SurfaceGrid, ...] = ()
    """The grids that give the first tiers after this grid's own. Later tiers halve the one before."""

    discs: tuple[tuple[float, ...], ...] = dataclasses.field(default=(), compare=False, repr=False)
    """For maps: the x, y and z of the centre of a disc round each refinement, its radius, and the spacing."""

    @staticmethod
    def of(root: SurfaceGrid, splits: Sequence[np.ndarray], finer: Sequence[SurfaceGrid] = ()) -> SurfaceGrid:
        """The grid `root` with these sorted cells split on each tier, or `root` itself if there are none."""
        texts = tuple(cells.astype(">i8").tobytes().hex() for cells in splits)
        return (
            RefinedGrid(root.chart, root.s_edges, root.t_edges, root.order, texts, tuple(finer))
            if texts
            else root
        )

    @property
    def is_refined(self) -> bool:
        return True

    @functools.cached_property
    def root(self) -> SurfaceGrid:
        """The grid before any cell is split."""
        return SurfaceGrid(self.chart, self.s_edges, self.t_edges, self.order)

    @functools.cached_property
    def split_cells(self) -> list[np.ndarray]:
        """The sorted numbers of the cells that are split, on each tier but the last."""
        return [np.frombuffer(bytes.fromhex(text), ">i8").astype(np.int64) for text in self.splits]

    @functools.cached_property
    def tiers(self) -> list[Tier]:
        """The tensor grids from which the elements are taken, from coarse to fine."""
        tiers = [grid.tier for grid in (self, *self.finer)]
        while len(tiers) <= len(self.splits):
            tiers.append(tiers[-1].halved())
        return tiers[: len(self.splits) + 1]

    @functools.cached_property
    def _leaves(self) -> _Leaves:
        cell = self.tier.number(*self.root.cells)
        depth = np.zeros(len(cell), int)
        for level, split in enumerate(self.split_cells):
            is_split, counts = (depth == level) & np.isin(cell, split), np.ones(len(cell), int)
            children, counts[is_split] = self.tiers[level].children(cell[is_split], self.tiers[level + 1])
            cell, depth, is_new = (np.repeat(x, counts) for x in (cell, depth + is_split, is_split))
            cell[is_new] = children
        patch, s, t = np.empty_like(cell), np.empty((len(cell), 2)), np.empty((len(cell), 2))
        for level, tier in enumerate(self.tiers):
            here = depth == level
            patch[here], s[here], t[here] = tier.bounds(cell[here])
        return _Leaves(depth, cell, patch, s, t)

    @property
    def element_count(self) -> int:
        return len(self._leaves.cell)

    @property
    def column_count(self) -> int:
        return len(self.positions)

    @property
    def patches(self) -> np.ndarray:
        return self._leaves.patch

    @functools.cached_property
    def elements_by_tier(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each tier, the sorted cells that are elements, and the numbers of those elements."""
        depth, cell = self._leaves[:2]
        order = np.lexsort((cell, depth))
        groups = np.split(order, np.searchsorted(depth[order], np.arange(1, len(self.tiers))))
        return [(cell[elements], elements) for elements in groups]

    def element_at(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(patch), np.shape(s), np.shape(t))
        patch, s, t = (np.broadcast_to(x, shape).ravel() for x in (patch, s, t))
        found, left = np.empty(len(s), int), np.arange(len(s))
        for tier, (cells, elements) in zip(self.tiers, self.elements_by_tier, strict=True):
            if len(cells):
                cell = tier.cell_at(patch[left], s[left], t[left])
                index = np.searchsorted(cells, cell).clip(max=len(cells) - 1)
                hit = cells[index] == cell
                found[left[hit]], left = elements[index[hit]], left[~hit]
        return found.reshape(shape)

    def bounds(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._leaves.s[elements], self._leaves.t[elements]

    @functools.cached_property
    def _side_spans(self) -> np.ndarray:
        """The range of s or t of the whole side that each element shares, `[element, side, 2]`.

        It is the element's own range, or its parent's where the neighbour is larger.
        """
        depth, cell, _, s, t = self._leaves
        parent = np.stack([t, s], axis=1)
        for level in range(1, len(self.tiers)):
            here, coarser = depth == level, self.tiers[level - 1]
            _, parent[here, 1], parent[here, 0] = coarser.bounds(
                self.tiers[level].parents(cell[here], coarser)
            )
        is_larger = depth[self.neighbours] < depth[:, None]
        own = self._own_spans(np.arange(self.element_count))
        return np.where(is_larger[..., None], parent.repeat(2, axis=1), own)

    def _own_spans(self, elements: np.ndarray) -> np.ndarray:
        """The range of s or t along each side of the elements, `[element, side, 2]`."""
        s, t = self.bounds(elements)
        return np.stack([t, t, s, s], axis=1)

    def side_order(self, elements: np.ndarray) -> np.ndarray:
        own, whole = self._own_spans(elements), self._side_spans[elements]
        order = super().side_order(elements).copy()
        if self.order == 2:
            # The far end of the neighbour's side takes the middle place, so that the corners stay corners.
            starts, ends = np.moveaxis(own == whole, -1, 0)
            order[starts & ~ends], order[ends & ~starts] = (0, 2, 1), (1, 0, 2)
        return order

    def node_places(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, spans = square_nodes(self.order, *self.bounds(elements)), self._side_spans[elements]
        hangs = self.hanging_sides(elements)
        # Written so, a middle node is exactly on the edge of the next tier.
        share = self.side_order(elements) / self.order
        along = spans[..., :1] * (1 - share) + spans[..., 1:] * share
        for side, nodes in enumerate(side_nodes(self.order)):
            places[side < 2][np.ix_(hangs[:, side], nodes)] = along[hangs[:, side], side]
        return places

    def hanging_sides(self, elements: np.ndarray) -> np.ndarray:
        return np.any(self._own_spans(elements) != self._side_spans[elements], axis=-1)

    def patterns(self, elements: np.ndarray) -> np.ndarray:
        own, whole = self._own_spans(elements), self._side_spans[elements]
        hangs, order = self.hanging_sides(elements), self.side_order(elements)
        patterns = np.tile(np.eye((self.order + 1) ** 2), (len(elements), 1, 1))
        for side, nodes in enumerate(side_nodes(self.order)):
            rows = np.flatnonzero(hangs[:, side])
            ends = (own[rows, side] - whole[rows, side, :1]) / np.diff(whole[rows, side])
            weights = lagrange(self.order, ends[:, :1] + np.diff(ends) * np.linspace(0, 1, self.order + 1))[0]
            weights = np.take_along_axis(weights, order[rows, side, None], axis=-1)
            patterns[rows[:, None, None], nodes[:, None], nodes] = weights
        return patterns

    def _all_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        # Places that differ by rounding alone are one node.
        s, t = self.node_places(np.arange(self.element_count))
        (along_s, i), (along_t, j) = (_distinct(x) for x in (s, t))
        keys, nodes = np.unique(
            (self.patches[:, None] * len(along_s) + i) * len(along_t) + j, return_inverse=True
        )
        rest, j = np.divmod(keys, len(along_t))
        patch, i = np.divmod(rest, len(along_s))
        return nodes.reshape(s.shape), patch, along_s[i], along_t[j]

    @property
    def whole_tree(self) -> tuple[list[Tier], list[np.ndarray]]:
        """`tiers` and `split_cells`, after those of the coarser grids of the root, whose cells are all
        split."""
        below = self.root.hierarchy[:0:-1]
        splits = [np.arange(grid.element_count) for grid in below]
        return [grid.tier for grid in below] + self.tiers, splits + self.split_cells

    @functools.cached_property
    def hierarchy(self) -> tuple[SurfaceGrid, ...]:
        """This grid and ever coarser ones, in each of which all elements merge that can.

        The unrefined part coarsens along with the refined one, so no level repeats much of another's work.
        """
        below, (tiers, splits) = self.root.hierarchy[::-1], self.whole_tree
        grids: list[SurfaceGrid] = [self]
        skips = False
        while splits:
            merged = [tiers[k].parents(cells, tiers[k - 1]) for k, cells in enumerate(splits) if k]
            splits = balanced(self.chart, tiers, merged, SIDES)
            coarser = self.of(below[0], splits, below[1:])
            # The last levels lose only a ring of elements each, and every level takes seconds to compile.
            skips = bool(splits) and not skips and 2 * coarser.element_count > grids[-1].element_count
            if not skips:
                # In a graded grid a cell may be its parent's only part, and then merging changes nothing.
                if len(grids) > 1 and coarser.element_count == grids[-1].element_count:
                    grids.pop()
                grids.append(coarser)
        return tuple(grids)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values, to within rounding, and the index of each of `values` among them."""
    ordered, index = np.unique(values, return_inverse=True)
    is_new = np.diff(ordered, prepend=-np.inf) > 1e-13 * np.abs(ordered).max()
    return ordered[is_new], (np.cumsum(is_new) - 1)[index].reshape(values.shape)
