"""Curves of relative sea level against the records, and maps of past land, sea and ice."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.container import Container
from matplotlib.figure import Figure, SubFigure

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.materials import YEAR
from jaxcitcom.plot import canvas, maps
from jaxcitcom.plot.frames import Region

MAX_PANELS = 48
"""The most sites that one figure of sea-level curves may show."""

_KYR = 1e3 * YEAR
# For each kind of sea-level record: its code in `SeaLevels.limits`, and its marker, colour and label.
_KINDS = (
    (0, "o", canvas.INK, "index point"),
    (-1, "^", "cadetblue", "marine limit"),
    (1, "v", "peru", "terrestrial limit"),
)


@overload
def sea_level_curves(
    seas: SeaLevel | Mapping[str, SeaLevel],
    records: SeaLevels | None = None,
    sites: Mapping[str, Sequence[float]] | None = None,
    figure: Figure | None = None,
) -> Figure: ...
@overload
def sea_level_curves(
    seas: SeaLevel | Mapping[str, SeaLevel],
    records: SeaLevels | None = None,
    sites: Mapping[str, Sequence[float]] | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure: ...
def sea_level_curves(
    seas: SeaLevel | Mapping[str, SeaLevel],
    records: SeaLevels | None = None,
    sites: Mapping[str, Sequence[float]] | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure:
    """Draw relative sea level against time, with a panel for each site, and return the figure.

    `seas` is a result's `sea`, or several by label. Each site of `records` gets its data, with bars of two
    standard deviations, and the curves at their mean position over their ages. `sites` adds panels for
    places `{name: (longitude, latitude)}`. `figure` may be a subfigure.
    """
    curves = seas if isinstance(seas, Mapping) else {"prediction": seas}
    if not curves or not all(isinstance(sea, SeaLevel) for sea in curves.values()):
        raise InputError("give result.sea, or a dict of them, from a model with an ocean")
    groups = {} if records is None else {name: records[records.names == name] for name in site_names(records)}
    panels = [(name, site_place(data), data) for name, data in groups.items()]
    panels += [(name, place, None) for name, place in (sites or {}).items()]  # type: ignore[misc]
    if not 0 < len(panels) <= MAX_PANELS:
        raise InputError(f"there are {len(panels)} sites: select from 1 to {MAX_PANELS}")
    columns = min(len(panels), 3 if len(panels) in (5, 6, 9) else 4)
    rows = math.ceil(len(panels) / columns)
    if figure is None:
        figure = Figure((max(3.3 * columns, 6), 2.7 * rows + 0.8), layout="constrained")
    entries: dict[str, Artist | Container] = {}
    for index, (name, place, data) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, index + 1)
        ax.set_title(name.rpartition("/")[2].replace("_", " "), fontsize="medium", parse_math=False)
        entries |= _draw_site(ax, curves, place, data)
        if index % columns == 0:
            ax.set_ylabel("Relative sea level (m)")
        if index + columns >= len(panels):
            ax.set_xlabel("Time (kyr)")
    handles: list[Any] = list(entries.values())  # Matplotlib draws containers, which its annotations omit.
    legend = figure.legend(handles, list(entries), loc="outside upper center", ncols=6, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def site_names(records: SeaLevels) -> list[str]:
    """The distinct names of the records' sites, in the order in which they first appear."""
    return list(dict.fromkeys(records.names.tolist()))


def site_place(records: SeaLevels) -> tuple[float, float]:
    """The mean longitude and latitude of the records, in degrees."""
    return float(np.unwrap(records.longitude, period=360).mean()), float(records.latitude.mean())


def _draw_site(
    ax: Axes, seas: Mapping[str, SeaLevel], place: Sequence[float], data: SeaLevels | None
) -> dict[str, Artist | Container]:
    """Draw the predicted sea levels at `place`, a (longitude, latitude), and that site's records if any.

    Returns the legend's handles by label.
    """
    entries: dict[str, Artist | Container] = {}
    for label, sea in seas.items():
        times = np.sort(sea.times)
        if data is not None:
            first = max(data.times.min() - 0.05 * (times[-1] - data.times.min()), times[0])
            times = np.append(first, times[times > first])
        levels = sea.grid.interpolate(np.asarray(sea.change) - np.asarray(sea.present), *place)
        order = np.argsort(sea.times)
        (entries[label],) = ax.plot(times / _KYR, np.interp(times, sea.times[order], levels[order]), zorder=3)
    for limit, marker, colour, label in _KINDS:
        if data is not None and np.any(data.limits == limit):
            of_kind = data[data.limits == limit]
            bars = {"yerr": 2 * of_kind.errors.T, "xerr": 2 * of_kind.time_errors / _KYR, "elinewidth": 0.5}
            entries[label] = ax.errorbar(
                of_kind.times / _KYR, of_kind.observed, fmt=marker, color=colour, ms=3, **bars
            )
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    return entries


def topography_map(
    sea: SeaLevel,
    ice: IceHistory,
    time: float,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    coastlines: bool = True,
    region: Region | None = None,
) -> Axes:
    """Draw the land, the sea and the grounded ice at one of the result's times, and return the axes.

    `title`, `region` and `coastlines`, which are today's, are as in `map`.
    """
    if sea.topography is None:
        raise InputError("only moving shorelines have a topography")
    index = int(np.abs(sea.times - time).argmin())
    if abs(sea.times[index] - time) > 1e-6 * np.abs(sea.times).max():
        raise InputError(f"there is no result at {time:g} s: the nearest is at {sea.times[index]:g} s")
    bed, wet = np.asarray(sea.topography[index]), np.asarray(sea.ocean_fraction[index])
    thickness = np.asarray(ice.mass_at(ice.place(sea.times[index], False)) / ice.density)
    water = colormaps["Blues_r"](np.linspace(0, 0.7, 128))
    land = colormaps["terrain"](np.linspace(0.3, 0.85, 128))
    axes = sea.longitude, sea.latitude
    ax = maps.map(
        (*axes, bed),
        ax,
        title=title,
        label="Height above the sea level of that time (m)" + "; grounded ice is white" * (region is None),
        limits=5000,
        cmap=ListedColormap(np.vstack([water, land])),
        coastlines=coastlines,
        region=region,
    )
    maps.cover(ax, (*axes, (thickness > 10) & (wet < 0.5)), "white", region)
    return ax
