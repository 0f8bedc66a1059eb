"""Maps of scalar fields and surface flow."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.plot import canvas
from jaxcitcom.plot.geography import coasts, degrees_label, mollweide, wrap

Grid = tuple[ArrayLike, ArrayLike, ArrayLike]
"""A field as `(longitude, latitude, values[latitude, longitude])`, with axes in degrees."""


def map(
    field: HarmonicField | Grid,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    label: str | None = None,
    limits: canvas.Limits = None,
    cmap: str | Colormap = "RdBu_r",
    center_longitude: float | None = None,
    coastlines: bool = True,
    vectors: VectorHarmonics | None = None,
    vector_unit: str = "",
) -> Axes:
    """Draw a field on a Mollweide map, and return the axes.

    `field` is one harmonic field, or `(longitude, latitude, values[latitude, longitude])` with axes in
    degrees. A regional grid gets a map of its region. `limits` of the colour scale are `(low, high)` or one
    number for a symmetric scale, by default the largest absolute value; `label` goes on the colour bar.
    The map is centred on longitude 0, or on the region. `vectors` adds arrows, with a key in `vector_unit`.
    """
    for harmonics in (field, None if vectors is None else vectors.poloidal):
        if isinstance(harmonics, HarmonicField) and harmonics.cos.ndim != 2:
            raise InputError(f"a map shows one field, not a stack {harmonics.cos.shape[:-2]}: pick field[i]")
    if isinstance(field, HarmonicField):
        center, longitude, latitude = _cell_edges((-180, 180), (-90, 90), center_longitude)
        on_host = HarmonicField(np.asarray(field.cos), np.asarray(field.sin))
        values = np.asarray(on_host.to_grid(center + canvas.midpoints(longitude), canvas.midpoints(latitude)))
    else:
        interpolate, longitudes, latitudes = _interpolator(field)
        center, longitude, latitude = _cell_edges(longitudes, latitudes, center_longitude)
        meridians = longitudes[0] + (center + canvas.midpoints(longitude) - longitudes[0]) % 360
        values = interpolate((canvas.midpoints(latitude)[:, None], meridians))
    scale = canvas.colour_scale(values, limits)

    ax = canvas.axes(ax, (7.5, 4.8))
    x, y = mollweide(longitude, latitude[:, None])
    canvas.paint(ax, x, y, values, scale, cmap, title, label)
    corners = np.stack([x, y], axis=-1)
    rim = np.concatenate([corners[0], corners[:, -1], corners[-1, ::-1], corners[::-1, 0]])
    outline = Polygon(rim, fill=False, edgecolor=canvas.INK, linewidth=0.8, zorder=3, clip_on=False)
    ax.add_patch(outline)
    if coastlines:
        (shore,) = ax.plot(*mollweide(*coasts(center)), color=canvas.INK, linewidth=0.5)
        shore.set_clip_path(outline)
    if vectors is not None:
        _draw_arrows(ax, vectors, vector_unit, center, longitude, latitude)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect="equal")
    if np.ptp(longitude) < 359:
        _label_edges(ax, center, longitude, latitude)
        # The labels lie within the axes, where the figure's layout need not find room for them.
        ax.set_xlim(x.min() - 0.1 * np.ptp(x), x.max() + 0.1 * np.ptp(x))
    ax.set_axis_off()
    return ax


def _label_edges(ax: Axes, center: float, longitude: np.ndarray, latitude: np.ndarray) -> None:
    """Label round longitudes along a regional map's southern edge, and latitudes along its western one."""

    def ticks(low: float, high: float) -> list[float]:
        rounded = MaxNLocator(4, steps=[1, 2, 3, 5, 10]).tick_values(low, high)
        return [tick for tick in rounded if low - 1e-3 <= tick <= high + 1e-3]

    style: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": "small",
        "in_layout": False,
        "annotation_clip": False,
    }
    for tick in ticks(center + longitude[0], center + longitude[-1]):
        text, place = degrees_label(wrap(tick), "EW"), mollweide(tick - center, latitude[0])
        ax.annotate(text, place, (0, 3), ha="center", va="bottom", **style)
    for tick in ticks(latitude[0], latitude[-1]):
        text, place = degrees_label(tick, "NS"), mollweide(longitude[0], tick)
        ax.annotate(text, place, (-3, 0), ha="right", va="center", **style)


def cover(ax: Axes, grid: Grid, colour: str) -> None:
    """Paint over a map of the globe that is centred on longitude 0, where the grid's values exceed a half."""
    interpolate, longitudes, latitudes = _interpolator(grid)
    _, longitude, latitude = _cell_edges(longitudes, latitudes, 0.0)
    values = interpolate((latitude[:, None], longitudes[0] + (longitude - longitudes[0]) % 360))
    ax.contourf(*mollweide(longitude, latitude[:, None]), values, [0.5, np.inf], colors=[colour])


def _cell_edges(
    longitudes: tuple[float, float], latitudes: tuple[float, float], center: float | None
) -> tuple[float, np.ndarray, np.ndarray]:
    """The map's central longitude, and the edges of its cells with longitude counted from there."""
    middle, half_width = sum(longitudes) / 2, (longitudes[1] - longitudes[0]) / 2
    if center is None:
        center = middle if half_width < 180 else 0.0
    shift = float(wrap(middle - center))
    if abs(shift) + half_width > 180:
        shift, half_width = 0, 180
    return center, shift + np.linspace(-half_width, half_width, 721), np.linspace(*latitudes, 361)


def _interpolator(grid: Grid) -> tuple[RegularGridInterpolator, tuple[float, float], tuple[float, float]]:
    """A linear interpolator of the grid in (latitude, longitude), and its longitude and latitude ranges."""
    advice = "give a HarmonicField, or (longitude, latitude, values[latitude, longitude]) with 1-D axes"
    if not isinstance(grid, tuple | list) or len(grid) != 3:
        raise InputError(f"cannot map a {type(grid).__name__}: {advice}")
    longitude, latitude, values = (np.asarray(part, dtype=float) for part in grid)
    if values.ndim != 2 or values.shape != latitude.shape + longitude.shape or longitude.ndim != 1:
        raise InputError(f"the grid has shapes {longitude.shape}, {latitude.shape}, {values.shape}: {advice}")
    longitude, columns = np.unique(np.unwrap(longitude, period=360), return_index=True)
    latitude, rows = np.unique(latitude, return_index=True)
    if min(longitude.size, latitude.size) < 2 or not np.all(np.abs(latitude) <= 90):
        raise InputError("a map needs at least two longitudes and two latitudes, the latter from -90 to 90")
    values = values[np.ix_(rows, columns)]

    west, east, south, north = longitude[0], longitude[-1], latitude[0], latitude[-1]
    # A gap no wider than a cell is the seam or the polar cap of a global grid, and is filled.
    if 0 < west + 360 - east < 1.01 * np.diff(longitude).max():
        longitude, values = np.append(longitude, west + 360), np.hstack([values, values[:, :1]])
    if longitude[-1] >= west + 360:
        cell = 1.01 * np.diff(latitude).max()
        south, north = -90 if south - cell < -90 else south, 90 if north + cell > 90 else north
        latitude, rows = np.unique([south, *latitude, north], return_index=True)
        values = np.pad(values, [(1, 1), (0, 0)], mode="edge")[rows]
    interpolate = RegularGridInterpolator((latitude, longitude), values, bounds_error=False)
    return interpolate, (west, longitude[-1]), (south, north)


def _draw_arrows(
    ax: Axes, vectors: VectorHarmonics, unit: str, center: float, longitude: np.ndarray, latitude: np.ndarray
) -> None:
    """Draw evenly spread arrows of a vector field on a map, with a key in `unit`.

    An arrow's length is the speed, and its direction follows the projection.
    """
    width, height = np.ptp(longitude), np.ptp(latitude)
    spacing = np.sqrt(width * height / 650)
    places = []
    for parallel in canvas.centres(latitude[0], latitude[-1], int(np.ceil(height / spacing))):
        count = int(np.ceil(width * np.cos(np.radians(parallel)) / spacing))
        places += [(at, parallel) for at in canvas.centres(longitude[0], longitude[-1], count)]
    lon, lat = np.transpose(places)
    east, north = np.asarray(vectors.at(center + lon, lat), dtype=float)
    speed, azimuth = np.hypot(east, north), np.arctan2(east, north)
    if not speed.max() > 0:
        return
    step = spacing / 100
    x, y = mollweide(lon, lat)
    ahead = mollweide(lon + step * np.sin(azimuth) / np.cos(np.radians(lat)), lat + step * np.cos(azimuth))
    heading = np.arctan2(ahead[1] - y, ahead[0] - x)
    arrows = ax.quiver(
        *(x, y, speed * np.cos(heading), speed * np.sin(heading)),
        angles="xy",
        scale_units="xy",
        scale=speed.max() * 70 / spacing,
        pivot="middle",
        width=0.0025,
        color="black",
        zorder=4,
    )
    key = float(f"{speed.max():.0e}")
    text = f"{key:g} {unit}".strip()
    ax.quiverkey(arrows, 0.95, 0.01, key, text, labelpos="N", labelsep=0.05, fontproperties={"size": "small"})
