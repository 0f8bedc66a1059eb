"""What all figures share: their axes, colour scale and colour bar."""

import typing
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcitcom.errors import InputError

Limits = float | tuple[float, float] | None
"""The ends of a colour scale: (low, high), one number for a symmetric scale, or None to fit the values."""

INK = "0.15"
"""The dark grey of outlines, coasts and reference lines, as a Matplotlib colour."""


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The caller's axes, or those of a new figure of that size in inches."""
    if ax is None:
        # Imported late, so that callers who bring their own axes never load pyplot.
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if ax.name != "rectilinear":
        raise InputError(f"the axes have a {ax.name} projection: pass ordinary axes, made without one")
    return ax


def fit_figure(ax: Axes) -> Figure:
    """Resize the figure of one map to the map's shape, with room for its title and colour bar. Returns it."""
    width, height = np.abs(ax.viewLim.size)
    inches = min(6.8 / width, 4.7 / height)
    size = (
        max(inches * width + 0.7, 4.8),
        inches * height + (1.1 if ax.collections else 0.4) + 0.5 * ax.axison,
    )
    # The layout makes room for a title only if the map starts at the top of its space.
    ax.set_anchor("N")
    figure = typing.cast(Figure, ax.figure)
    figure.set_size_inches(size)
    return figure


def colour_scale(values: np.ndarray, limits: Limits) -> Normalize:
    """A linear colour scale between `limits`, which are (low, high) or one number for a symmetric scale.

    With None the scale is symmetric, out to the largest finite absolute value.
    """
    if limits is None:
        limits = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    pair = np.array(limits, dtype=float)
    pair = np.array([-pair, pair]) if pair.ndim == 0 else pair
    if pair.shape != (2,) or not np.all(np.isfinite(pair)) or pair[0] >= pair[1]:
        raise InputError(f"limits are {limits}: give one positive number, or (low, high) with low < high")
    return Normalize(*pair)


def paint(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    scale: Normalize,
    cmap: str | Colormap,
    title: str | None,
    label: str | None,
) -> None:
    """Draw `values` as coloured cells with corners `x` and `y`, and add a title and a colour bar below."""
    # Rasterised, because vector formats would otherwise hold one polygon a cell.
    cells = ax.pcolormesh(x, y, values, norm=scale, cmap=cmap, shading="flat", rasterized=True)
    below, above = np.any(values < scale.vmin), np.any(values > scale.vmax)
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    figure: Any = ax.figure
    bar = figure.colorbar(
        cells, ax=ax, location="bottom", shrink=0.6, aspect=32, fraction=0.06, pad=0.04, extend=extend
    )
    bar.locator = MaxNLocator(nbins=6, steps=[1, 2, 2.5, 5, 10])
    bar.formatter.set_powerlimits((-3, 4))
    bar.formatter.set_useMathText(True)
    bar.outline.set_linewidth(0.6)
    bar.ax.tick_params(labelsize="small", length=2.5, width=0.6)
    if label:
        bar.set_label(label)
    if title:
        ax.set_title(title)


def midpoints(edges: np.ndarray) -> np.ndarray:
    """The centres of the intervals between consecutive `edges`, along the first axis."""
    return (edges[1:] + edges[:-1]) / 2


def centres(start: float, end: float, count: int) -> np.ndarray:
    """The centres of `count` equal cells from `start` to `end`."""
    return midpoints(np.linspace(start, end, count + 1))
