"""The outlines of a mesh's surface elements, and the region that the mesh covers."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import angles
from jaxcitcom.plot.frames import Pair


def extent_of(mesh: Mesh) -> tuple[Pair, Pair] | None:
    """A sector's (west, east) and (south, north) in degrees, a box's x and y, or None for a shell."""
    if mesh.is_global:
        return None
    grid = mesh.layout.grid
    s, t = np.take(grid.s_edges, [0, -1]), np.take(grid.t_edges, [0, -1])
    a, b = (
        (np.degrees(t), 90 - np.degrees(s[::-1]))
        if grid.chart.spherical
        else mesh.layout.length * np.array([s, t])
    )
    return (a[0], a[1]), (b[0], b[1])


def outlines_of(corners: np.ndarray, geometry: str) -> np.ndarray:
    """The points `[2, element, point]` round elements with these corners `[2, element, corner]`.

    Sides are great circles if `geometry` is "shell", and straight in the coordinates of a "sector" or "box".
    """
    # The long sides of a coarse mesh need several points each to show their curve.
    turn = np.linspace(0, 4, 4 * int(np.clip(200_000 // corners.shape[1], 1, 12)) + 1)
    weights = np.array([np.interp(turn, range(4), corner, period=4) for corner in np.eye(4)])
    if geometry == "sector":
        corners = np.array([np.unwrap(corners[0], period=360), corners[1]])
    if geometry != "shell":
        return corners @ weights
    colatitude, longitude = np.degrees(angles(weights.T @ unit_vector(corners[0], corners[1])))
    return np.array([longitude, 90 - colatitude])


def draw_outlines(
    ax: Axes, outlines: np.ndarray, trace: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Line2D:
    """Draw outlines `[2, element, point]`. `trace` takes lines that NaN separates to the axes' x and y."""
    apart = np.pad(outlines, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan).reshape(2, -1)
    return ax.plot(*trace(*apart), color="darkorchid", linewidth=0.3, zorder=1.5, gid="elements")[0]
