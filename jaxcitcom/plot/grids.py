"""Maps of values at the nodes of an `OutputGrid`, and the grids that suit a region."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxcitcom.io.writers.grids import OutputGrid
from jaxcitcom.plot import canvas, frames, maps
from jaxcitcom.plot.elements import draw_outlines
from jaxcitcom.plot.frames import Pair, Region

# The number of nodes along each side of the grid of a disc.
_NODES = 241


def disc_grid(place: Sequence[float], box: tuple[Pair, Pair] | None = None) -> OutputGrid:
    """A grid that holds the disc (longitude, latitude, radius), all in degrees.

    With `box`, the ranges of a box's x and y, the disc is (x, y, radius) and the grid stays within the box.
    """
    first, second, radius = place
    if box is None:
        plane = frames.stereographic(first, second, 1.02 * radius, _NODES)
        return OutputGrid(plane.x, plane.y, plane.projection)
    ends = np.clip(
        [[first - radius, first + radius], [second - radius, second + radius]], *np.hsplit(np.array(box), 2)
    )
    return OutputGrid(*np.linspace(ends[:, 0], ends[:, 1], _NODES).T)


def grid_map(
    grid: OutputGrid,
    values: np.ndarray | None,
    ax: Axes,
    title: str,
    label: str = "",
    *,
    flat: bool = False,
    si: bool = True,
    limits: canvas.Limits = None,
    cmap: str = "RdBu_r",
    coastlines: bool = True,
    region: Region | None = None,
    graticule: bool | None = None,
    outlines: np.ndarray | None = None,
) -> None:
    """Draw `values[second, first]`, or with None no colours, over the grid's extent or a `region`.

    `flat` marks the grid of a box, which has no `region` and gets axes of x and y: in km if `si`.
    `outlines` are those of elements. The rest is as in `map`.
    """
    if flat:
        scale, suffix = (1e3, " (km)") if si else (1, "")
        x, y = (
            np.r_[axis[0], canvas.midpoints(axis), axis[-1]] / scale for axis in (grid.first, grid.second)
        )
        if values is not None:
            canvas.paint(ax, x, y, values, canvas.colour_scale(values, limits), cmap, None, label)
        if outlines is not None:
            draw_outlines(ax, outlines, lambda *places: np.array(places) / scale)
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel=f"x{suffix}", ylabel=f"y{suffix}")
        ax.set(title=title, aspect="equal")
        return
    axes, filled = (grid.first, grid.second), np.zeros(grid.shape) if values is None else values
    if region is None and not grid.projection:
        region = maps.grid_region((*axes, filled))
    field = (*axes, filled, grid.projection) if grid.projection else (*axes, filled)
    maps.map(
        None if values is None else field,
        ax,
        title=title,
        label=label,
        limits=limits,
        cmap=cmap,
        coastlines=coastlines,
        region=region,
        graticule=graticule,
        mesh=outlines,
    )
