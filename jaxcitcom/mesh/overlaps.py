"""The pieces into which grids of cells cut the surface elements of a whole shell. NumPy only.

Elements and cells are convex polygons with great circles for sides, and are clipped against each other. So
the pieces of a cell, and those of an element, add up to its area to rounding, whatever their sizes.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxcitcom.cores import cpu_threads
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid, triangle_areas
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.geometry import refine_coordinates
from jaxcitcom.mesh.reference import lagrange, lagrange_square, square_basis, square_rule
from jaxcitcom.mesh.surface import SurfaceGrid

_WIDEST = 2.0
"""The greatest side of a global grid's tile, in degrees. Its sides then keep within 400 m of a parallel."""
_BATCH = 20_000
"""About how many tiles one thread clips at a time."""
_SMALL = 0.4
"""A piece whose radius is under this share of its element's is integrated as one point."""
# The points of the rule of degree two on a triangle, as weights of its corners.
_TRIANGLE_RULE = (1 + 3 * np.eye(3)) / 6


class Overlaps(NamedTuple):
    """The pieces of the surface that each lie in one element and in one cell of every grid.

    Attributes:
        elements: the global number of each piece's element.
        cells: `[piece, grid]`, the index into each flattened grid, or -1 outside a regional one.
        weights: `[piece, point]`, the integral of each Gauss point's polynomial on the unit sphere.
    """

    elements: np.ndarray
    cells: np.ndarray
    weights: np.ndarray


class _Pieces(NamedTuple):
    """Convex polygons on the unit sphere.

    Attributes:
        corners: `[piece, corner, 3]`. A polygon with fewer corners repeats its last.
        sides: `[piece, side, 3]`, inward normals of the great circles that together bound each polygon.
        keys: `[piece, key]`, the polygon's element and then its cell in each grid so far.
    """

    corners: np.ndarray
    sides: np.ndarray
    keys: np.ndarray

    def take(self, rows: np.ndarray) -> "_Pieces":
        return _Pieces(*(table[rows] for table in self))


class _GlobalTiles:
    """A `CellGrid` cut into tiles `[row, column]` whose sides are great circles.

    Each parallel is moved slightly, so that the tiles of a cell have exactly its area.
    """

    def __init__(self, grid: CellGrid) -> None:
        self.count, self.across = grid.shape[1], math.ceil(grid.width / _WIDEST)
        self.width, self.west = np.radians([grid.width / self.across, grid.longitude[0] - grid.width / 2])
        bands = np.ceil(np.diff(grid.parallels) / _WIDEST).astype(int)
        self.cell_rows = np.repeat(np.arange(len(bands)), bands)
        places = np.arange(bands.sum() + 1), np.append(0, np.cumsum(bands))
        self.parallels = np.radians(np.interp(*places, grid.parallels))
        # A triangle of area E at the pole, with the angle w and two sides a, has tan(E / 2) = q sin w /
        # (1 + q cos w), where q = tan^2(a / 2).
        half = np.tan(self.width * (1 - np.sin(np.abs(self.parallels))) / 2)
        q = half / (np.sin(self.width) - half * np.cos(self.width))
        self.axial, self.height = 2 * np.sqrt(q) / (1 + q), np.sign(self.parallels) * (1 - q) / (1 + q)
        meridians = self.west + self.width * np.arange(self.count * self.across)
        self.cos, self.sin = np.cos(meridians), np.sin(meridians)

    def boxes(self, corners: np.ndarray) -> np.ndarray:
        """For each polygon, the first row and column of the tiles that may touch it, and their counts."""
        centre, radius = _circles(corners)
        (colatitude, longitude), radius = angles(centre), radius + self.width**2 / 8
        south, north = (
            np.searchsorted(self.parallels, np.pi / 2 - colatitude + r) for r in (-radius, radius)
        )
        south, north = np.maximum(south - 1, 0), np.minimum(north, len(self.cell_rows))
        at_pole = np.sin(colatitude) <= np.sin(radius)
        reach = np.arcsin(np.sin(radius) / np.maximum(np.sin(colatitude), np.sin(radius)))
        west, east = (np.floor((longitude + r - self.west) / self.width).astype(int) for r in (-reach, reach))
        return np.stack([south, west, north - south, np.where(at_pole, len(self.cos), east + 1 - west)])

    def tiles(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners `[tile, 4, 3]` of tiles, and their cells."""
        rows, columns = row[:, None] + [0, 0, 1, 1], (column[:, None] + [0, 1, 1, 0]) % len(self.cos)
        axial = self.axial[rows]
        corners = np.stack([axial * self.cos[columns], axial * self.sin[columns], self.height[rows]], axis=-1)
        return corners, self.cell_rows[row] * self.count + columns[:, 0] // self.across


class _RegionalTiles:
    """The cells of a `ProjectedGrid` as tiles `[row, column]`, which go on beyond its edges."""

    def __init__(self, grid: ProjectedGrid) -> None:
        self.grid, self.origin = grid, np.array([grid.y[0], grid.x[0]])
        rows, columns = np.meshgrid(*(np.linspace(0, count, 9) for count in grid.shape))
        centre, radius = _circles(grid.corners(rows, columns).reshape(1, -1, 3))
        self.centre, self.radius = centre[0], 1.05 * radius[0]

    def boxes(self, corners: np.ndarray) -> np.ndarray:
        """As for `_GlobalTiles`. The counts are zero for a polygon that is clear of the grid."""
        centre, radius = _circles(corners)
        near = np.flatnonzero(np.arccos(np.clip(centre @ self.centre, -1, 1)) < self.radius + radius)
        colatitude, longitude = np.degrees(angles(corners[near]))
        x, y = self.grid.to_plane(longitude, 90 - colatitude)
        places = (np.stack([y, x], axis=-1) - self.origin) / self.grid.spacing[::-1] + 0.5
        # Great circles bend a little in the plane.
        margin = 0.05 + 0.02 * np.ptp(places, axis=1).max(axis=-1, keepdims=True)
        low, high = np.floor(places.min(axis=1) - margin), np.ceil(places.max(axis=1) + margin)
        touches = np.all((high > 0) & (low < self.grid.shape), axis=1)
        boxes = np.zeros((4, len(corners)), int)
        boxes[:, near[touches]] = np.hstack([low, high - low])[touches].T
        return boxes

    def tiles(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners `[tile, 4, 3]` of tiles, and their cells, which are -1 beyond the grid."""
        nodes = (row + 1j * column)[:, None] + [0, 1j, 1 + 1j, 1]
        distinct, which = np.unique(nodes, return_inverse=True)
        height, width = self.grid.shape
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        corners = self.grid.corners(distinct.real, distinct.imag)[which.reshape(nodes.shape)]
        return corners, np.where(inside, row * width + column, -1)


def find_overlaps(
    surface: SurfaceGrid, elements: np.ndarray, grid: CellGrid, regions: Sequence[ProjectedGrid] = ()
) -> Overlaps:
    """The `Overlaps` of some elements, in rising order, with a global grid and then any regional ones."""
    tilings: list[_GlobalTiles | _RegionalTiles] = [_GlobalTiles(grid), *map(_RegionalTiles, regions)]
    nodes, order = surface.even_nodes(elements), surface.order
    corners = _on_sphere(nodes[:, [0, order * (order + 1), -1, order]])
    whole, radii = _Pieces(corners, _sides(corners), np.arange(len(elements))[:, None]), _circles(corners)[1]

    def overlaps(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first: Iterable[_Pieces] = [whole.take(rows)]
        batches = functools.reduce(_cut, tilings, first)
        found = [(pieces.keys, _integrals(surface, nodes, radii, pieces)) for pieces in batches]
        return _merged(*map(np.concatenate, zip(*found, strict=True)))

    with ThreadPoolExecutor(cpu_threads()) as pool:
        found = pool.map(overlaps, _batches(tilings[0].boxes(corners)))
        keys, weights = map(np.concatenate, zip(*found, strict=True))
    # What the rules miss of each Gauss point's weight is shared out by area. A uniform load then stays
    # uniform, and no piece's area changes.
    element, areas = keys[:, 0], weights.sum(axis=1, keepdims=True)
    totals = np.add.reduceat(weights, np.searchsorted(element, np.arange(len(elements))))
    missing = _gauss_shares(order, nodes) - totals / totals.sum(axis=1, keepdims=True)
    return Overlaps(elements[element], keys[:, 1:].astype(np.int32), weights + areas * missing[element])


def _batches(boxes: np.ndarray) -> list[np.ndarray]:
    """The numbers of the polygons, in runs whose `boxes` hold about `_BATCH` tiles."""
    batch = np.cumsum(boxes[2] * boxes[3]) // _BATCH
    return np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1)


def _cut(batches: Iterable[_Pieces], tiling: _GlobalTiles | _RegionalTiles) -> Iterator[_Pieces]:
    """Cuts batches of polygons along the tiles of one more grid, and yields the pieces in batches."""
    for pieces in batches:
        boxes = tiling.boxes(pieces.corners)
        is_clear = boxes[2] == 0
        if is_clear.any():
            clear = pieces.take(is_clear)
            yield clear._replace(keys=np.pad(clear.keys, ((0, 0), (0, 1)), constant_values=-1))
        if not is_clear.all():
            pieces, boxes = pieces.take(~is_clear), boxes[:, ~is_clear]
            yield from (_cut_batch(pieces.take(rows), boxes[:, rows], tiling) for rows in _batches(boxes))


def _cut_batch(pieces: _Pieces, boxes: np.ndarray, tiling: _GlobalTiles | _RegionalTiles) -> _Pieces:
    """The pieces in which polygons meet the tiles in their `boxes`."""
    counts = boxes[2] * boxes[3]
    parent = np.repeat(np.arange(len(counts)), counts)
    row, column = np.divmod(np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent], boxes[3, parent])
    tiles, cells = tiling.tiles(boxes[0, parent] + row, boxes[1, parent] + column)
    outside = pieces.sides[parent] @ tiles.swapaxes(1, 2) < 0
    meets = ~outside.all(axis=2).any(axis=1)
    parent, tiles, cells, crossed = parent[meets], tiles[meets], cells[meets], outside[meets].any(axis=2)
    corners = tiles.copy()
    for side, rows in enumerate(map(np.flatnonzero, crossed.T)):
        clipped = _clipped(corners[rows], pieces.sides[parent[rows], side])
        if extra := clipped.shape[1] - corners.shape[1]:
            corners = np.pad(corners, ((0, 0), (0, extra), (0, 0)), "edge")
        corners[rows] = clipped
    areas, whole = _fan_areas(corners).sum(axis=1), _fan_areas(pieces.corners).sum(axis=1)
    if not np.allclose(np.bincount(parent, areas, len(whole)), whole, rtol=1e-6, atol=1e-14):
        raise InputError("a regional grid is too distorted on the sphere: use a projection made for it")
    sides = np.concatenate([pieces.sides[parent], _sides(tiles)], axis=1)
    # Sides that coincide leave slivers of rounding error.
    is_real = areas > 1e-13 * np.minimum(whole[parent], _fan_areas(tiles).sum(axis=1))
    return _Pieces(corners, sides, np.column_stack([pieces.keys[parent], cells])).take(is_real)


def _clipped(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The part of each polygon `[polygon, corner, 3]` on the side of a great circle to which `normal` points.

    This is the method of Sutherland and Hodgman (1974). The result has at least as many corners.
    """
    height = (corners @ normal[..., None])[..., 0]
    following, next_height = np.roll(corners, -1, axis=1), np.roll(height, -1, axis=1)
    crosses = (height < 0) != (next_height < 0)
    share = np.divide(height, height - next_height, out=np.zeros_like(height), where=crosses)
    crossings = _on_sphere(corners + share[..., None] * (following - corners))
    count, size = height.shape
    kept = np.stack([(height >= 0) & (corners != following).any(axis=-1), crosses], 2).reshape(
        count, 2 * size
    )
    last = np.maximum(kept.sum(axis=1, keepdims=True) - 1, 0)
    rows, slots = np.arange(count)[:, None], np.minimum(np.arange(last.max(initial=size - 1) + 1), last)
    order = np.argsort(~kept, axis=1, kind="stable")[rows, slots]
    return np.stack([corners, crossings], axis=2).reshape(count, 2 * size, 3)[rows, order]


def _integrals(surface: SurfaceGrid, nodes: np.ndarray, radii: np.ndarray, pieces: _Pieces) -> np.ndarray:
    """The integrals `[piece, point]` of the Gauss points' polynomials, given the elements' geometry."""
    corners, element, areas = pieces.corners, pieces.keys[:, 0], _fan_areas(pieces.corners)
    piece, fan = np.nonzero(areas)
    triangles = corners[piece[:, None], np.stack([0 * fan, fan + 1, fan + 2], axis=1)]
    areas = areas[piece, fan]
    centroids = np.add.reduceat(
        areas[:, None] * triangles.sum(axis=1), np.flatnonzero(np.diff(piece, prepend=-1))
    )
    is_small = _circles(corners)[1] < _SMALL * radii[element]
    large = ~is_small[piece]
    x = _on_sphere(np.concatenate([centroids[is_small], (_TRIANGLE_RULE @ triangles[large]).reshape(-1, 3)]))
    weight = np.concatenate([np.bincount(piece, areas)[is_small], np.repeat(areas[large] / 3, 3)])
    piece = np.concatenate([np.flatnonzero(is_small), np.repeat(piece[large], 3)])
    places = refine_coordinates(surface, nodes[element[piece]], x, np.full((2, len(x)), 0.5))
    along_s, along_t = lagrange(surface.order, places)[0]
    shapes = [np.bincount(piece, a * b, len(corners)) for a in weight * along_s.T for b in along_t.T]
    return np.column_stack(shapes) @ np.linalg.inv(square_basis(surface.order))


def _merged(keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `keys` in rising order, and the sum of the `weights` of each."""
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-2).any(axis=1))
    return keys[order[starts]], np.add.reduceat(weights[order], starts)


def _gauss_shares(order: int, nodes: np.ndarray) -> np.ndarray:
    """Each Gauss point's share `[element, point]` of the area of elements with these evenly spaced nodes."""
    s, t, weights = square_rule(order)
    shape, slopes = lagrange_square(order, s, t)
    x, normal = shape @ nodes, np.cross(slopes[:, 0] @ nodes, slopes[:, 1] @ nodes)
    areas = weights * np.sum(x * normal, axis=-1) / np.linalg.norm(x, axis=-1) ** 3
    return areas / areas.sum(axis=1, keepdims=True)


def _on_sphere(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(np.einsum("...d,...d", x, x))[..., None]


def _circles(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the radii, in radians, of circles that hold polygons `[polygon, corner, 3]`."""
    centre = _on_sphere(corners.sum(axis=1))
    return centre, np.arccos(np.minimum((corners @ centre[..., None]).min(axis=(1, 2)), 1 - 1e-14))


def _sides(corners: np.ndarray) -> np.ndarray:
    """The inward normals `[polygon, 4, 3]` of the sides of quadrilaterals. A side of no length has zeros."""
    normals = np.cross(corners, np.roll(corners, -1, axis=1) - corners)
    return normals * np.sign(np.einsum("pd,pd->p", normals.sum(axis=1), corners[:, 0]))[:, None, None]


def _fan_areas(corners: np.ndarray) -> np.ndarray:
    """The areas `[polygon, triangle]` of the triangles that fan out from each polygon's first corner."""
    return triangle_areas(corners[:, :1], corners[:, 1:-1], corners[:, 2:])
