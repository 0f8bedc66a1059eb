"""The surface mesh as a table of quadrilaterals, and its hierarchy of coarser ones. NumPy only."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxcitcom.mesh.charts import Chart
from jaxcitcom.mesh.reference import find_interval, lagrange_square, square_nodes, subdivide
from jaxcitcom.mesh.tiers import SIDES, Tier, step_out

COARSEST_COLUMNS = 50
"""Coarsening stops at this many columns, where a direct solve is cheap: one quadratic element per cap."""


class HangingNodes(NamedTuple):
    """The nodes that lie on a larger neighbour's side, between its own.

    Attributes:
        element, node: each one's element, in rising order, and its place among that element's nodes.
        weights: `[hanging node, node]`, which give its value from those at the element's columns.
    """

    element: np.ndarray
    node: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class SurfaceGrid:
    """A surface mesh of quadrilaterals: the same tensor grid, of `s_edges` by `t_edges`, on each patch of a
    chart.

    Elements are numbered along a Morton curve, and columns (surface nodes) in the order in which the elements
    first touch them. A run of consecutive elements is then compact and owns a run of columns.
    """

    chart: Chart
    s_edges: tuple[float, ...]
    t_edges: tuple[float, ...]
    order: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of patches, and of elements along s and along t in each."""
        return self.chart.patches, len(self.s_edges) - 1, len(self.t_edges) - 1

    @property
    def is_refined(self) -> bool:
        """Whether some elements are split, as in a `RefinedGrid`."""
        return False

    @property
    def tier(self) -> Tier:
        """The tensor grid of `s_edges` by `t_edges`."""
        return Tier(np.array(self.s_edges), np.array(self.t_edges))

    @property
    def element_count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def column_count(self) -> int:
        """The number of columns (surface nodes), counting once those that patches share."""
        patches, ns, nt = self.shape
        if self.chart.has_walls:
            return (ns * self.order + 1) * (nt * self.order + 1)
        return patches * ns * nt * self.order**2 + 2

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """Patch, s index and t index of each cell of the tensor grid, `[3, cell]`, along the Morton curve."""
        patch, i, j = np.indices(self.shape).reshape(3, -1)
        code = np.zeros_like(i)
        for bit in range(max(self.shape[1:]).bit_length()):
            code |= ((i >> bit & 1) << 2 * bit + 1) | ((j >> bit & 1) << 2 * bit)
        return np.stack([patch, i, j])[:, np.lexsort((code, patch))]

    @property
    def patches(self) -> np.ndarray:
        """The patch of each element."""
        return self.cells[0]

    @functools.cached_property
    def _element_numbers(self) -> np.ndarray:
        """The number of each element, `[patch, s index, t index]`."""
        numbers = np.empty(self.shape, int)
        numbers[tuple(self.cells)] = np.arange(self.element_count)
        return numbers

    def element_at(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The number of the element that holds each point (s, t) of a patch, or of the nearest beyond an
        edge."""
        i, j = find_interval(np.array(self.s_edges), s), find_interval(np.array(self.t_edges), t)
        return self._element_numbers[patch, i, j]

    def bounds(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The elements' ranges in s and in t, each `[element, 2]`."""
        _, i, j = self.cells[:, elements, None]
        return np.array(self.s_edges)[i + np.arange(2)], np.array(self.t_edges)[j + np.arange(2)]

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """The element across the middle of each of the four `SIDES`, `[element, side]`: itself at a wall."""
        cells = self.patches, *self.bounds(np.arange(self.element_count))
        return np.stack([self.element_at(*step_out(self.chart, *cells, way)) for way in SIDES], axis=1)

    def hanging_sides(self, elements: np.ndarray) -> np.ndarray:
        """Whether each side is only part of a larger neighbour's, `[element, side]`."""
        return np.zeros((len(elements), 4), bool)

    def side_order(self, elements: np.ndarray) -> np.ndarray:
        """Which node of the whole side each of a side's columns is, `[element, side, node]`.

        The nodes are in order, except on a hanging side.
        """
        return np.broadcast_to(np.arange(self.order + 1), (len(elements), 4, self.order + 1))

    def node_places(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The s and t of each element's columns, `[element, node]`. On a hanging side some lie outside it."""
        return square_nodes(self.order, *self.bounds(elements))

    def patterns(self, elements: np.ndarray) -> np.ndarray:
        """The matrices `[element, node, node]` that take values at an element's columns to those at its
        evenly spaced nodes. Each is the identity unless a side hangs."""
        size = (self.order + 1) ** 2
        return np.broadcast_to(np.eye(size), (len(elements), size, size))

    def shape_functions(
        self, elements: np.ndarray, s: np.ndarray, t: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shape functions `[..., point, node]` of the elements' columns, and their derivatives
        `[..., point, direction, node]`, at coordinates from 0 to 1.

        `s` and `t` are `[point]` or `[element, point]`. The results lack the axis of elements if all are
        alike.
        """
        shape, slopes = lagrange_square(self.order, s, t)
        if not self.is_refined:
            return shape, slopes
        patterns = self.patterns(elements)
        return shape @ patterns, slopes @ patterns[:, None]

    def even_nodes(self, elements: np.ndarray) -> np.ndarray:
        """The positions `[element, node, 3]` of the elements' evenly spaced nodes, hanging ones included."""
        nodes = self.positions.T.take(self.connectivity[elements].T, axis=1).T
        if self.is_refined:
            hanging = self.hanging_sides(elements).any(axis=1)
            nodes[hanging] = self.patterns(elements[hanging]) @ nodes[hanging]
        return nodes

    @functools.cached_property
    def hanging_nodes(self) -> "HangingNodes":
        """The evenly spaced nodes that are no columns, for the uses that need every element whole."""
        elements = np.flatnonzero(self.hanging_sides(np.arange(self.element_count)).any(axis=1))
        patterns = self.patterns(elements)
        row, node = np.nonzero(np.abs(patterns - np.eye(patterns.shape[-1])).max(axis=-1) > 1e-9)
        return HangingNodes(elements[row], node, patterns[row, node])

    @functools.cached_property
    def spacings(self) -> np.ndarray:
        """The greatest distance between neighbouring nodes of each element, on the unit sphere or the
        plane."""
        places = square_nodes(2, *self.bounds(np.arange(self.element_count)))
        return node_spacings(self.chart, self.order, self.chart.position(self.patches[:, None], *places))

    def _all_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each element's nodes `[element, node]`, and the patch, s and t of those, before patches are
        joined."""
        s, t = subdivide(np.array(self.s_edges), self.order), subdivide(np.array(self.t_edges), self.order)
        patch, i, j = np.indices((self.chart.patches, len(s), len(t))).reshape(3, -1)
        a, b = np.divmod(np.arange((self.order + 1) ** 2), self.order + 1)
        p, ci, cj = self.cells[..., None]
        return (p * len(s) + self.order * ci + a) * len(t) + self.order * cj + b, patch, s[i], t[j]

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arrays `connectivity`, `positions` and `walls`, with nodes that patches share merged."""
        nodes, patch, s, t = self._all_nodes()
        position = self.chart.position(patch, s, t)
        edges = np.stack([s == s.min(), s == s.max(), t == t.min(), t == t.max()], axis=-1)
        same = np.arange(len(position))
        if not self.chart.has_walls:
            seam = np.flatnonzero(edges.any(axis=1))
            same[seam] = seam[_first_copies(position[seam])]
        nodes = same[nodes]
        touched = nodes.ravel()[np.sort(np.unique(nodes, return_index=True)[1])]
        number = np.empty_like(same)
        number[touched] = np.arange(len(touched))
        is_wall = np.repeat([self.chart.has_walls, self.chart.has_walls and not self.chart.is_plane], 2)
        return number[nodes], position[touched], edges[touched] & is_wall

    @property
    def connectivity(self) -> np.ndarray:
        """The columns of each element, `[element, node]`."""
        return self._tables[0]

    @property
    def positions(self) -> np.ndarray:
        """The Cartesian position of each column on the unit sphere or the plane z = 0, `[column, 3]`."""
        return self._tables[1]

    @property
    def walls(self) -> np.ndarray:
        """Whether a column lies on the wall of least s, greatest s, least t, greatest t: `[column, 4]`."""
        return self._tables[2]

    @functools.cached_property
    def hierarchy(self) -> tuple["SurfaceGrid", ...]:
        """This grid and ever coarser ones, each element of which is a union of finer ones.

        Only intervals narrower than a width that doubles from level to level are merged. That copes with
        odd counts, and coarsens a stretched or graded grid along its fine direction first, which a
        smoother without lateral lines needs.
        """
        grids = [self]
        # Caps are divided evenly in angle, which is not quite evenly in s and t.
        even = not self.chart.has_walls
        s_places, t_places = (
            np.arange(len(e)) if even else np.array(e) for e in (self.s_edges, self.t_edges)
        )
        t_places = t_places * self.chart.stretch
        s_fine, t_fine = np.arange(len(s_places)), np.arange(len(t_places))
        width = min(np.diff(s_places).min(), np.diff(t_places).min())
        while grids[-1].column_count > COARSEST_COLUMNS:
            width *= 2
            s_kept, t_kept = _merge(s_places, s_fine, 1.5 * width), _merge(t_places, t_fine, 1.5 * width)
            if (len(s_kept) - 1) * (len(t_kept) - 1) <= 0.5 * (len(s_fine) - 1) * (len(t_fine) - 1):
                s_fine, t_fine = s_kept, t_kept
                s_edges = tuple(self.s_edges[i] for i in s_kept)
                t_edges = tuple(self.t_edges[j] for j in t_kept)
                grids.append(dataclasses.replace(self, s_edges=s_edges, t_edges=t_edges))
        return tuple(grids)


def surface_distance(chart: Chart, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance along the unit sphere, or in the plane, between points `[..., 3]`."""
    chord = np.linalg.norm(first - second, axis=-1)
    return 2 * np.arcsin(np.minimum(chord / 2, 1)) if chart.spherical else chord


def node_spacings(chart: Chart, order: int, nodes: np.ndarray) -> np.ndarray:
    """The greatest distance between neighbouring nodes in elements of this order, from
    `nodes[element, 9, 3]`."""
    square = nodes.reshape(-1, 3, 3, 3)[:, :: 3 - order, :: 3 - order]
    along_s, along_t = (surface_distance(chart, x[:, 1:], x[:, :-1]) for x in (square, square.swapaxes(1, 2)))
    return (along_s if chart.is_plane else np.maximum(along_s, along_t)).max(axis=(1, 2))


def _first_copies(points: np.ndarray) -> np.ndarray:
    """For each of `points[n, 3]`, the index of the first one that lies at the same place, to within 1e-9."""
    order, groups = np.argsort(points, axis=0), np.empty(points.shape, int)
    gaps = np.diff(np.take_along_axis(points, order, axis=0), axis=0, prepend=0)
    np.put_along_axis(groups, order, np.cumsum(gaps > 1e-9, axis=0), axis=0)
    _, first, copy_of = np.unique(groups, axis=0, return_index=True, return_inverse=True)
    return first[copy_of.ravel()]


def _merge(places: np.ndarray, kept: np.ndarray, limit: float) -> np.ndarray:
    """The indices `kept` of the edges at `places` that remain after neighbouring intervals are merged.

    The narrowest pair is joined first, for as long as the joined width is within `limit`.
    """
    while len(kept) > 2:
        joined = np.round((places[kept[2:]] - places[kept[:-2]]) / limit, 8)
        if joined.min() > 1:
            break
        kept = np.delete(kept, np.argmin(joined) + 1)
    return kept
