"""Depth slices, and vertical cross-sections through a sphere and through a flat box."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Wedge

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.tangential import local_frame
from jaxcitcom.plot import canvas, maps
from jaxcitcom.plot.frames import Pair
from jaxcitcom.plot.geography import degrees_label

Sampler: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]
"""A function that returns a field's values at points, from three coordinate arrays of one shape."""

# The number of cells along a section, and from its bottom to its top.
_COLUMNS, _LEVELS = 360, 96


def depth_slice(
    sample: Sampler,
    radius: float,
    ax: Axes | None = None,
    *,
    region: tuple[Pair, Pair] | None = None,
    **options: Any,
) -> Axes:
    """Draw a map of `sample(longitude, latitude, radius)` at one radius; return the axes.

    `region` is (west, east) and (south, north) in degrees, by default the globe. The rest is as in `map`.
    """
    ends = np.array(region or ((-180, 180), (-90, 90)), float)
    if ends.shape != (2, 2) or not np.all(np.diff(ends) > 0):
        raise InputError(f"the region is {region}: give ((west, east), (south, north)) in degrees")
    (west, east), (south, north) = ends
    longitude, latitude = canvas.centres(west, east, _COLUMNS), canvas.centres(south, north, _COLUMNS // 2)
    values = _sampled(sample, longitude, latitude[:, None], np.array(radius))
    return maps.map((longitude, latitude, values), ax, region=region, **options)


def section(
    sample: Sampler,
    start: Pair,
    end: Pair,
    radii: Pair,
    ax: Axes | None = None,
    *,
    full_circle: bool = False,
    title: str | None = None,
    label: str | None = None,
    limits: canvas.Limits = None,
    cmap: str | Colormap = "RdBu_r",
) -> Axes:
    """Draw the wedge under the shorter great-circle arc from `start` on the left to `end`; return the axes.

    Places are (longitude, latitude) in degrees, and `radii` is (inner, outer). `sample(longitude, latitude,
    radius)` gets arrays of one shape, with longitude from -180 to 180, and returns the values there.
    `full_circle` goes on clockwise round the globe, from `start` at the top. The rest is as in `map`.
    """
    inner, outer = radii
    if not 0 <= inner < outer < np.inf:
        raise InputError(f"radii are {radii}: give (inner, outer) with 0 <= inner < outer")
    arc, place = _great_circle(start, end)
    arc = 2 * np.pi if full_circle else arc
    along, radius = np.linspace(0, arc, _COLUMNS + 1), np.linspace(inner, outer, _LEVELS + 1)
    values = _sampled(sample, *place(canvas.midpoints(along)), canvas.midpoints(radius)[:, None])
    scale = canvas.colour_scale(values, limits)

    ax = canvas.axes(ax, (6.5, 6.2) if full_circle else (7.5, 4.8))
    first = np.pi / 2 if full_circle else (np.pi + arc) / 2
    x, y = radius[:, None] * np.cos(first - along), radius[:, None] * np.sin(first - along)
    canvas.paint(ax, x, y, values, scale, cmap, title, label)
    angles = (0, 360) if full_circle else np.degrees([first - arc, first])
    ax.add_patch(Wedge((0, 0), outer, *angles, width=outer - inner, fill=False, ec=canvas.INK, lw=0.8))
    for mark in np.linspace(0, arc, 8, endpoint=False) if full_circle else np.linspace(0, arc, 5):
        outward = np.array([np.cos(first - mark), np.sin(first - mark)])
        ax.annotate(
            place_name(*place(mark)),
            outer * outward,
            xytext=9 * outward,
            textcoords="offset points",
            rotation=np.degrees(first - mark) % 180 - 90 if abs(outward[1]) > 1e-9 else -90 * outward[0],
            ha="center",
            va="center",
            size="x-small",
            color=canvas.INK,
            annotation_clip=False,
        )
    margin = 0.05 * max(np.ptp(x), np.ptp(y))
    ax.set(
        xlim=(x.min() - margin, x.max() + margin), ylim=(y.min() - margin, y.max() + margin), aspect="equal"
    )
    ax.set_axis_off()
    return ax


def box_section(
    sample: Sampler,
    start: Pair,
    end: Pair,
    heights: Pair,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    label: str | None = None,
    limits: canvas.Limits = None,
    cmap: str | Colormap = "RdBu_r",
) -> Axes:
    """Draw the vertical plane from `start` to `end`, each (x, y), to true scale; return the axes.

    `heights` is (bottom, top). `sample(x, y, height)` gets arrays of one shape and returns the values there.
    The rest is as in `map`.
    """
    bottom, top = heights
    length = np.hypot(end[0] - start[0], end[1] - start[1])
    if not (0 < length < np.inf and -np.inf < bottom < top < np.inf):
        raise InputError("a section needs two different ends, and heights (bottom, top) with bottom < top")
    distance, height = np.linspace(0, length, _COLUMNS + 1), np.linspace(bottom, top, _LEVELS + 1)
    x, y = canvas.midpoints(np.linspace(start, end, _COLUMNS + 1)).T
    values = _sampled(sample, x, y, canvas.midpoints(height)[:, None])
    scale = canvas.colour_scale(values, limits)

    ax = canvas.axes(ax, (7.5, 4.8))
    canvas.paint(ax, distance, height, values, scale, cmap, title, label)
    route = f"distance from ({start[0]:g}, {start[1]:g}) to ({end[0]:g}, {end[1]:g})"
    ax.set(xlabel=route, ylabel="height", aspect="equal")
    return ax


def _great_circle(start: Pair, end: Pair) -> tuple[float, Callable[[float | np.ndarray], tuple[Any, Any]]]:
    """The angle in radians between two places, and a function that follows the great circle through them.

    The function takes an angle in radians from `start` towards `end`, and returns (longitude, latitude) in
    degrees.
    """
    places = np.array([start, end], dtype=float)
    if places.shape != (2, 2) or not (np.all(np.isfinite(places)) and np.all(np.abs(places[:, 1]) <= 90)):
        raise InputError(f"the ends are {start} and {end}: give each as (longitude, latitude) in degrees")
    a, b = local_frame(np.radians(90 - places[:, 1]), np.radians(places[:, 0]))[2]
    onward = b - a * (a @ b)
    sine = np.linalg.norm(onward)
    if sine < 1e-9:
        raise InputError(
            f"{start} and {end} coincide or are opposite, so they fix no great circle: "
            "end at another place along the way, with full_circle=True to go right round"
        )

    def place(angle: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = np.multiply.outer(a, np.cos(angle)) + np.multiply.outer(onward / sine, np.sin(angle))
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    return np.arctan2(sine, a @ b), place


def place_name(longitude: float, latitude: float) -> str:
    """A label such as "30°N 45°W" for a place given in degrees. A pole has no longitude."""
    longitude, latitude = round(longitude, 1), round(latitude, 1)
    parallel = degrees_label(latitude, "NS")
    return parallel if abs(latitude) == 90 else f"{parallel} {degrees_label(longitude, 'EW')}"


def _sampled(sample: Sampler, *coordinates: np.ndarray) -> np.ndarray:
    """Call `sample` on the coordinates broadcast to one shape, and check that it returns that shape."""
    arrays = [np.array(coordinate) for coordinate in np.broadcast_arrays(*coordinates)]
    values = np.asarray(sample(*arrays), dtype=float)
    if values.shape != arrays[0].shape:
        raise InputError(
            f"`sample` returned shape {values.shape} for points of shape {arrays[0].shape}: "
            "return one number for each point"
        )
    return values
