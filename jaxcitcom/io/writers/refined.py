"""What a result file keeps of a locally refined mesh: where it is fine, its elements' corners, and its
tree."""

import functools

import numpy as np

from jaxcitcom.io.storage.shares import own_share
from jaxcitcom.io.writers.variables import Variable, Variables, lateral_axes
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.quadtree import RefinedGrid

MAX_PLACES = 6
"""The most refined places that get a map. The largest are taken."""
_WIDEST = 1.2
"""A disc of more than this many radians is no region."""
_RIM = 4
"""How many of a place's spacings its map shows beyond the place."""


def refined_places(mesh: Mesh) -> np.ndarray:
    """Discs `[place, 3]` round the mesh's refinements, the largest first, and none if it is not refined.

    Each is a longitude, a latitude and a radius in degrees, or in a box x, y and a radius.
    """
    grid = mesh.layout.grid
    discs = np.reshape(grid.discs if isinstance(grid, RefinedGrid) else (), (-1, 5))
    radii = discs[:, 3] + _RIM * discs[:, 4]
    chosen = [
        i for i in np.argsort(-radii, kind="stable") if not grid.chart.spherical or discs[i, 3] <= _WIDEST
    ]
    centres, radii = discs[chosen[:MAX_PLACES], :3], radii[chosen[:MAX_PLACES]]
    radii = np.degrees(np.minimum(radii, _WIDEST)) if grid.chart.spherical else radii * mesh.layout.length
    return np.column_stack([*_coordinates(mesh, centres), radii])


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


def describe_tree(grid: RefinedGrid) -> Variables:
    """The variables from which a reader rebuilds the surface: the unrefined grid, and the cells that are
    split."""
    tiers = np.repeat(np.arange(len(grid.splits), dtype=np.int32), list(map(len, grid.split_cells)))
    return {
        f"root_{axis}": Variable(
            (f"root_{axis}",), edges, "1", f"chart's {axis} of the edges before refinement"
        )
        for axis, edges in grid.tier._asdict().items()
    } | {
        "split_tier": Variable(("split",), tiers, "1", "halvings that made each split cell"),
        "split_cell": Variable(
            ("split",), np.concatenate(grid.split_cells), "1", "its number by patch, s and t"
        ),
    }


def _rows(values: np.ndarray, elements: np.ndarray, _: slice) -> np.ndarray:
    return values[elements]


def _coordinates(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The longitudes and latitudes in degrees, or x and y, `[2, ...]` of the chart's points `[..., 3]`."""
    if not mesh.layout.grid.chart.spherical:
        return mesh.layout.length * np.moveaxis(points, -1, 0)[:2]
    colatitude, longitude = np.degrees(angles(points))
    return np.array([longitude, 90 - colatitude])
