"""What maps need to know of a locally refined mesh: where it is fine, and its elements' corners."""

import functools
from typing import NamedTuple

import numpy as np

from jaxcitcom.io.storage.shares import own_share
from jaxcitcom.io.writers.variables import Variable, Variables, lateral_axes
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.mesh.surface import surface_distance

MAX_PLACES = 6
"""The most refined places that get a map. The largest are taken."""
# Elements this many widths beyond a finer patch are more than the rim that leads up to it.
_RIM = 4
# A disc of more than this many radians is no region.
_WIDEST = 1.2


class _Patch(NamedTuple):
    """Connected elements that are all split at least so many times, and the disc round them."""

    elements: np.ndarray
    centre: np.ndarray
    radius: float
    tier: int


def refined_places(mesh: Mesh) -> np.ndarray:
    """Discs `[place, 3]` round the refined parts of a mesh, the largest first, and none if it is not refined.

    Each is a longitude, a latitude and a radius in degrees, or in a box x, y and a radius. They are found
    from the elements, so refinements that touch make one place, and a finer part within one makes another.
    """
    grid = mesh.layout.grid
    if not isinstance(grid, RefinedGrid):
        return np.empty((0, 3))
    s, t = grid.bounds(np.arange(grid.element_count))
    centres, widths = grid.chart.position(grid.patches, s.mean(1), t.mean(1)), grid.order * grid.spacings
    places: list[_Patch] = []
    is_finer = np.zeros(grid.element_count, bool)
    for tier, (_, on_tier) in reversed(list(enumerate(grid.elements_by_tier))[1:]):
        chosen = is_finer.copy()
        chosen[on_tier] = True
        for elements in _connected(grid, chosen):
            finer, own = elements[is_finer[elements]], elements[~is_finer[elements]]
            if len(finer) and not np.any(_gaps(centres[own], centres[finer]) > _RIM * widths[own]):
                continue
            centre = np.average(centres[elements], axis=0, weights=widths[elements] ** 2)
            centre = centre / max(np.linalg.norm(centre), 1e-12) if grid.chart.spherical else centre
            radius = np.max(surface_distance(grid.chart, centres[elements], centre) + widths[elements] / 2)
            if not (grid.chart.spherical and radius > _WIDEST):
                patch = _Patch(elements, centre, radius, tier)
                places = [*(other for other in places if not _belongs(grid, other, patch)), patch]
        is_finer = chosen
    places = sorted(places, key=lambda place: -place.radius)[:MAX_PLACES]
    radii = np.array([place.radius for place in places])
    where = _coordinates(mesh, np.reshape([place.centre for place in places], (-1, 3)))
    return np.column_stack(
        [*where, np.degrees(radii) if grid.chart.spherical else radii * mesh.layout.length]
    )


def element_corners(mesh: Mesh) -> np.ndarray:
    """The longitudes and latitudes in degrees, or x and y, round each element, `[2, element, corner]`."""
    grid = mesh.layout.grid
    s, t = grid.bounds(np.arange(grid.element_count))
    return _coordinates(
        mesh, grid.chart.position(grid.patches[:, None], s[:, [0, 1, 1, 0]], t[:, [0, 0, 1, 1]])
    )


def describe_corners(mesh: Mesh) -> Variables:
    """The variables that store the elements' corners, which on a refined mesh need not be columns."""
    elements = own_share(mesh, mesh.element_ids)
    return {
        f"corner_{axis}": Variable(
            ("element", "corner"), elements.map(functools.partial(_rows, at)), units, f"{axis} of the corner"
        )
        for (axis, units), at in zip(lateral_axes(mesh).items(), element_corners(mesh), strict=True)
    }


def _rows(values: np.ndarray, elements: np.ndarray, _: slice) -> np.ndarray:
    return values[elements]


def _coordinates(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The longitudes and latitudes in degrees, or x and y, `[2, ...]` of the chart's points `[..., 3]`."""
    if not mesh.layout.grid.chart.spherical:
        return mesh.layout.length * np.moveaxis(points, -1, 0)[:2]
    colatitude, longitude = np.degrees(angles(points))
    return np.array([longitude, 90 - colatitude])


def _belongs(grid: RefinedGrid, part: _Patch, whole: _Patch) -> bool:
    """Whether a finer part of a place needs no map of its own.

    It does not if it nearly fills the place, or if it was split once more only because its elements were the
    largest there.
    """
    if part.elements[0] not in whole.elements:
        return False
    beside = np.setdiff1d(grid.neighbours[part.elements], part.elements)
    were_larger = np.percentile(2 * grid.spacings[part.elements], 20) > 1.001 * np.median(
        grid.spacings[beside]
    )
    return part.radius > 0.6 * whole.radius or (part.tier == whole.tier + 1 and were_larger)


def _connected(grid: RefinedGrid, chosen: np.ndarray) -> list[np.ndarray]:
    """The elements that the mask `chosen` marks, in groups that are joined by their sides."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    element, side = np.nonzero(chosen[:, None] & chosen[grid.neighbours])
    links = coo_array((np.ones(len(side)), (element, grid.neighbours[element, side])), (len(chosen),) * 2)
    labels = np.where(chosen, connected_components(links, directed=False)[1], -1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels[chosen])]


def _gaps(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The distance from each of `points[n, 3]` to the nearest of `others`."""
    from scipy.spatial import KDTree

    return KDTree(others).query(points)[0]
