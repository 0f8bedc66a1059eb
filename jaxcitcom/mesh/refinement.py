"""The places in which a mesh is to be fine, and the grid that meets those wishes. NumPy only."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from jaxcitcom.arrays import ArrayLike, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.charts import Chart, unit_vector
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.mesh.reference import square_nodes
from jaxcitcom.mesh.surface import SurfaceGrid, node_spacings, surface_distance
from jaxcitcom.mesh.tiers import AROUND, balanced

MAX_HALVINGS = 12
"""The most times that refinement halves an element's sides."""
MAX_PLACES = 4_000_000
"""The most places in one `Refinement`, those along a polygon's outline included."""
_LEAST_USUAL_RADIUS = 5e3
"""The radius in metres below which that of a refinement on a planet was probably meant in km."""


@dataclasses.dataclass(frozen=True, eq=False)
class Refinement:
    """Asks that nodes be at most `spacing` apart within `radius` of a place, both measured along the surface.

    Elements are halved until they meet the spacing, so they may be up to twice as fine as was asked.

    Attributes:
        longitude, latitude: the place in degrees, or its x and y in a box. Arrays give several places.
        radius, spacing: in the mesh's unit of length, which is metres unless the model is nondimensional.
    """

    longitude: ArrayLike
    latitude: ArrayLike
    radius: float
    spacing: float
    _is_polygon: bool = dataclasses.field(default=False, repr=False, init=False)

    def __post_init__(self) -> None:
        if is_traced([self.longitude, self.latitude, self.radius, self.spacing]):
            raise InputError("a refinement is fixed and cannot be traced: pass plain numbers")
        try:
            places, radius, spacing = self._places(), float(self.radius), float(self.spacing)
        except (TypeError, ValueError):
            raise InputError(
                "a refinement takes a longitude and a latitude, or two arrays of them, then two numbers"
            ) from None
        if not (1 <= places.shape[1] <= MAX_PLACES and np.isfinite(places).all()):
            raise InputError(f"a refinement needs from 1 to {MAX_PLACES:,} places, with finite coordinates")
        if not (0 <= radius < np.inf and 0 < spacing < np.inf):
            raise InputError(
                f"a radius must be 0 or more and a spacing positive, not {radius:g} and {spacing:g}"
            )

    @classmethod
    def polygon(cls, longitude: ArrayLike, latitude: ArrayLike, spacing: float, margin: float = 0.0) -> Self:
        """Refinement inside the polygon with these corners, and within `margin` of it.

        On a sphere its sides are great circles. It may hold a pole, and must fit in a hemisphere.
        """
        polygon = cls(longitude, latitude, margin, spacing)
        if len(np.unique(polygon._places(), axis=1).T) < 3:
            raise InputError("a polygon needs three or more different corners")
        object.__setattr__(polygon, "_is_polygon", True)
        return polygon

    @classmethod
    def mask(
        cls, longitude: ArrayLike, latitude: ArrayLike, mask: ArrayLike, radius: float, spacing: float
    ) -> Self:
        """Refinement within `radius` of each node of a grid at which `mask[row, column]` is true.

        The coordinates are the grid's two axes, or arrays like the mask, as those of a projected grid are. A
        radius of the grid's own spacing leaves no gaps.
        """
        mask, longitude, latitude = np.ma.filled(mask, 0), np.asarray(longitude), np.asarray(latitude)
        if longitude.ndim == latitude.ndim == 1 and mask.ndim == 2:
            longitude, latitude = np.meshgrid(longitude, latitude)
        if not longitude.shape == latitude.shape == mask.shape:
            raise InputError(f"the mask has shape {mask.shape}, and its grid {longitude.shape}")
        chosen = np.nan_to_num(mask) != 0
        if not chosen.any():
            raise InputError("the mask is nowhere true")
        return cls(longitude[chosen], latitude[chosen], radius, spacing)

    def _places(self) -> np.ndarray:
        """The two coordinates of every place, `[2, place]`."""
        first, second = np.broadcast_arrays(
            np.asarray(self.longitude, float), np.asarray(self.latitude, float)
        )
        return np.stack([first.ravel(), second.ravel()])


class _Region:
    """A `Refinement` on the surface of a chart, with lengths in units of `length`."""

    def __init__(self, refinement: Refinement, chart: Chart, length: float) -> None:
        from scipy.spatial import KDTree

        first, second = refinement._places()
        if chart.spherical and np.abs(second).max() > 90:
            raise InputError("a refinement's place is a longitude and then a latitude, in degrees")
        self.chart, self.radius, self.spacing = chart, refinement.radius / length, refinement.spacing / length
        if chart.spherical:
            places = unit_vector(np.radians(90 - second), np.radians(first))
        else:
            places = np.stack([first, second, 0 * first], axis=-1) / length
        if chart.spherical and length > 1e5 and 0 < refinement.radius < _LEAST_USUAL_RADIUS:
            warnings.warn(
                f"a refinement's radius is {refinement.radius:g} m: lengths are in metres, not km",
                stacklevel=7,
            )
        self.corners = places if refinement._is_polygon else None
        if refinement._is_polygon:
            places, self.radius = self._outline(places), self.radius + self.spacing / 2
        self.places, self.tree = places, KDTree(places)

    def _outline(self, corners: np.ndarray) -> np.ndarray:
        """Points `[point, 3]` along a polygon's sides, at most `spacing` apart."""
        if self.chart.spherical and np.min(corners @ corners.mean(axis=0)) < 0.01:
            raise InputError("a polygon must fit well inside a hemisphere: divide it into several")
        steps = np.roll(corners, -1, axis=0) - corners
        if np.linalg.matrix_rank(steps, 1e-9 * np.abs(steps).max()) < 2:
            raise InputError(
                "the polygon has no area. Round a pole, give corners at three or more longitudes"
            )
        # Projection on the sphere spreads the points of a chord by up to one over its distance from the
        # centre.
        nearest = np.linalg.norm(corners + steps / 2, axis=1) if self.chart.spherical else 1
        counts = np.ceil(np.linalg.norm(steps, axis=1) / nearest / self.spacing) + 1
        if counts.sum() > MAX_PLACES:
            raise InputError("the spacing is far too fine for this polygon: check its unit")
        shares = [np.linspace(0, 1, int(count))[:, None] for count in counts]
        points = np.concatenate([a + step * x for a, step, x in zip(corners, steps, shares, strict=True)])
        return points / np.linalg.norm(points, axis=1, keepdims=True) if self.chart.spherical else points

    @property
    def disc(self) -> tuple[float, ...]:
        """The x, y and z of the centre of a disc that holds the region, its radius, and the spacing."""
        centre = (self.places.min(axis=0) + self.places.max(axis=0)) / 2
        if self.chart.spherical:
            centre = centre / length if (length := np.linalg.norm(centre)) > 1e-6 else self.places[0]
        radius = surface_distance(self.chart, self.places, centre).max() + self.radius
        return *centre.tolist(), float(radius), self.spacing

    def touches(self, nodes: np.ndarray) -> np.ndarray:
        """Whether the region may overlap each cell, given the cell's nine nodes `[cell, node, 3]`."""
        centres = nodes[:, 4]
        reach = surface_distance(self.chart, nodes, centres[:, None]).max(axis=1)
        nearest = self.places[self.tree.query(centres)[1]]
        return (surface_distance(self.chart, centres, nearest) <= self.radius + reach) | self._encloses(
            centres
        )

    def _encloses(self, points: np.ndarray) -> np.ndarray | bool:
        """Whether each of `points[n, 3]` is inside the polygon, if the region is one."""
        if self.corners is None:
            return False
        from matplotlib.path import Path

        corners, facing = self.corners, np.ones(len(points), bool)
        if self.chart.spherical:
            # Seen from the planet's centre, great circles are straight lines.
            axis = corners.mean(axis=0)
            frame = self.chart.frames(axis / np.linalg.norm(axis))
            corners, points = corners @ frame.T, points @ frame.T
            facing = points[:, 2] > 1e-6
            corners, points = corners / corners[:, 2:], points / np.where(facing, points[:, 2], 1)[:, None]
        return facing & Path(corners[:, :2]).contains_points(points[:, :2])


def refined(
    grid: SurfaceGrid, refinements: Sequence[Refinement], length: float, require_room: Callable[[int], None]
) -> SurfaceGrid:
    """The grid with its elements split until every refinement is met.

    Args:
        length: the mesh's unit of length, by which the grid is scaled.
        require_room: raises `InputError` if this many surface elements are too many.
    """
    refinements = [refinements] if isinstance(refinements, Refinement) else refinements
    if not isinstance(refinements, Sequence) or not all(isinstance(x, Refinement) for x in refinements):
        raise InputError("refine takes a list of Refinement(longitude, latitude, radius, spacing)")
    if not refinements:
        return grid
    chart, regions = grid.chart, [_Region(refinement, grid.chart, length) for refinement in refinements]
    tiers, cells, splits = [grid.tier], np.arange(grid.element_count), list[np.ndarray]()
    count = len(cells)
    while len(cells):
        patch, s, t = tiers[-1].bounds(cells)
        nodes = chart.position(patch[:, None], *square_nodes(2, s, t))
        spacings, is_split = node_spacings(chart, grid.order, nodes), np.zeros(len(cells), bool)
        for region in regions:
            touched = region.touches(nodes)
            if not splits:
                _check_reach(spacings[touched] * length, region.spacing * length)
            is_split |= touched & (spacings > region.spacing * (1 + 1e-9))
        splits.append(cells[is_split])
        count += 3 * len(splits[-1])
        require_room(count)
        tiers.append(tiers[-1].halved())
        cells, _ = tiers[-2].children(splits[-1], tiers[-1])
    grid = RefinedGrid.of(grid, balanced(chart, tiers, splits, AROUND))
    if not isinstance(grid, RefinedGrid):
        return grid
    return dataclasses.replace(grid, discs=tuple(region.disc for region in regions))


def _check_reach(spacings: np.ndarray, wanted: float) -> None:
    """Refuses a region that touches no element, or asks for too many halvings of the elements it touches."""
    if not len(spacings):
        raise InputError(
            "a refinement lies outside the mesh: check the order and the unit of its coordinates"
        )
    if spacings.max() > wanted * 2**MAX_HALVINGS:
        raise InputError(
            f"a spacing of {wanted:g} is over {2**MAX_HALVINGS} times finer than the mesh's "
            f"{spacings.max():.4g}: give it in the mesh's unit, such as metres, or start from more elements"
        )
