"""Maps of scalar fields, of surface flow and of a mesh's elements."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.writers.refined import element_corners
from jaxcitcom.mesh import Mesh
from jaxcitcom.plot import canvas, frames
from jaxcitcom.plot.elements import draw_outlines, extent_of, outlines_of
from jaxcitcom.plot.frames import Frame, Pair, Region
from jaxcitcom.plot.geography import shores
from jaxcitcom.plot.graticule import draw_graticule

Grid = tuple[ArrayLike, ArrayLike, ArrayLike]
"""A field as `(longitude, latitude, values[latitude, longitude])`, with axes in degrees."""
Projected = tuple[ArrayLike, ArrayLike, ArrayLike, str]
"""A field as `(x, y, values[y, x], projection)`, with even axes in metres of, say, "EPSG:3031"."""
Sampler: TypeAlias = Callable[[np.ndarray, np.ndarray], ArrayLike]
"""A function that returns a field's values at longitudes and latitudes in degrees, arrays of one shape."""

_ADVICE = (
    "give a HarmonicField, (longitude, latitude, values[latitude, longitude]) or "
    "(x, y, values[y, x], projection) with 1-D axes, or a function of longitude and latitude"
)


def map(
    field: HarmonicField | Grid | Projected | Sampler | None,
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
    region: Region | None = None,
    graticule: bool | None = None,
    mesh: Mesh | np.ndarray | None = None,
) -> Axes:
    """Draw a field on a map of the globe, of a pole or of a region, and return the axes.

    Args:
        field: one harmonic field; `(longitude, latitude, values[latitude, longitude])` with axes in degrees;
            `(x, y, values[y, x], projection)` with axes in metres; a function of longitude and latitude; or
            None for a map without colours.
        label: the text on the colour bar.
        limits: of the colour scale, `(low, high)` or one number for a symmetric scale. The default is the
            largest absolute value on the map.
        center_longitude: the upright meridian of a Mollweide or polar map, by default 0 or the grid's middle.
        vectors: adds arrows, with a key in `vector_unit`.
        region: for a stereographic map, "north", "south", `(longitude, latitude, radius)` or
            `((west, east), (south, north))`, all in degrees. Without it, a projected grid is drawn in its own
            projection, and any other field in Mollweide's, as far as it extends.
        graticule: whether to draw labelled meridians and parallels. By default all maps but the globe do.
        mesh: a shell or sector, whose elements' edges are added; or outlines `[2, line, point]` in degrees.
    """
    for harmonics in (field, None if vectors is None else vectors.poloidal):
        if isinstance(harmonics, HarmonicField) and harmonics.cos.ndim != 2:
            raise InputError(f"a map shows one field, not a stack {harmonics.cos.shape[:-2]}: pick field[i]")
    if isinstance(mesh, Mesh) and mesh.layout.grid.chart.spherical:
        region = extent_of(mesh) if region is None and (field is None or callable(field)) else region
        mesh = outlines_of(element_corners(mesh), "shell" if mesh.is_global else "sector")
    if mesh is not None and not (isinstance(mesh, np.ndarray) and mesh.ndim == 3 and len(mesh) == 2):
        raise InputError(
            "a map shows the elements of a SphericalShell or a SphericalSector: give one as mesh"
        )
    frame, values = _framed(field, region, center_longitude)
    scale = None if values is None else canvas.colour_scale(values, limits)

    is_new, ax = ax is None, canvas.axes(ax, (7.5, 4.8) if frame.has_seam else (6, 6))
    outline = Polygon(frame.outline.T, fill=False, edgecolor=canvas.INK, lw=0.8, zorder=3, clip_on=False)
    ax.add_patch(outline)
    if values is not None and scale is not None:
        canvas.paint(ax, frame.x, frame.y, values, scale, cmap, title, label)
        ax.collections[-1].set_clip_path(outline)
    elif title:
        ax.set_title(title)
    if coastlines:
        (shore,) = ax.plot(*frame.trace(*shores(frame.reach)), color=canvas.INK, linewidth=0.5, gid="coasts")
        shore.set_clip_path(outline)
        if not frame.is_global:
            # A pale edge keeps the coast in view on the darkest colours, which often fill a regional map.
            shore.set(linewidth=0.4, path_effects=[withStroke(linewidth=1.1, foreground="white", alpha=0.4)])
    if mesh is not None:
        draw_outlines(ax, mesh, frame.trace).set_clip_path(outline)
    if vectors is not None:
        _draw_arrows(ax, frame, vectors, vector_unit)
    (left, bottom), (right, top) = frame.outline.min(axis=1), frame.outline.max(axis=1)
    labelled = not frame.is_global if graticule is None else graticule
    # The labels lie within the axes, where the figure's layout need not find room for them.
    room = 0.11 * max(right - left, top - bottom) * labelled * (0.5 if frame.is_global else 1)
    ax.set(xlim=(left - room, right + room), ylim=(bottom, top), aspect="equal")
    if labelled:
        below, above = draw_graticule(ax, frame, outline)
        if not frame.has_seam:
            ax.set_ylim(bottom - 0.45 * room * below, top + 0.5 * room * above)
    ax.set_axis_off()
    if is_new and not frame.has_seam:
        canvas.fit_figure(ax)
    return ax


def grid_region(grid: Grid) -> Region | None:
    """The ranges of a grid's longitudes and latitudes, or None if it covers the globe."""
    _, (west, east), latitudes = _interpolator(grid)
    is_global = east - west >= 360 and np.ptp(latitudes) == 180
    return None if is_global else ((west, min(east, west + 360)), latitudes)


def cover(ax: Axes, grid: Grid, colour: str, region: Region | None = None) -> None:
    """Paint over a map of a global grid, drawn with this `region`, where the grid's values exceed a half."""
    frame, values = _framed(grid, region, None)
    x, y = (canvas.midpoints(canvas.midpoints(corners).T).T for corners in (frame.x, frame.y))
    ax.contourf(x, y, values, [0.5, np.inf], colors=[colour]).set_clip_path(ax.patches[-1])


def _framed(
    field: HarmonicField | Grid | Projected | Sampler | None, region: Region | None, center: float | None
) -> tuple[Frame, np.ndarray | None]:
    """The frame of a field's map, and the field's values in the frame's cells, NaN where it has none."""
    extent, plane = frames.GLOBE, None
    if isinstance(field, HarmonicField):
        field = HarmonicField(np.asarray(field.cos), np.asarray(field.sin))
    elif isinstance(field, tuple | list) and len(field) == 4:
        field, plane = _plane_interpolator(field)
    elif isinstance(field, tuple | list) and len(field) == 3:
        field, longitudes, latitudes = _interpolator(field)
        extent = longitudes, latitudes
    elif not (field is None or callable(field)):
        raise InputError(f"cannot map a {type(field).__name__}: {_ADVICE}")
    if region is not None:
        frame = frames.of_region(region, center)
    else:
        frame = frames.of_grid(plane) if plane else frames.mollweide_box(*extent, center)
    if field is None:
        return frame, None
    if isinstance(field, HarmonicField) and frame.longitude.ndim == 1:
        return frame, np.asarray(field.to_grid(frame.longitude, frame.latitude[:, 0]))
    longitude, latitude = (axis[frame.shown] for axis in np.broadcast_arrays(frame.longitude, frame.latitude))
    found = np.asarray((field.at if isinstance(field, HarmonicField) else field)(longitude, latitude), float)
    if found.shape != longitude.shape:
        raise InputError(f"the function returned shape {found.shape}: return one number for each point")
    values = np.full(frame.shown.shape, np.nan)
    values[frame.shown] = found
    return frame, values


def _plane_interpolator(field: Projected) -> tuple[Sampler, ProjectedGrid]:
    """A function that interpolates a projected field linearly, and the field's grid. The axes may fall."""
    x, y, values = (np.asarray(part, dtype=float) for part in field[:3])
    if values.ndim != 2 or values.shape != y.shape + x.shape or x.ndim != 1:
        raise InputError(f"the grid has shapes {x.shape}, {y.shape}, {values.shape}: {_ADVICE}")
    grid = ProjectedGrid.around(np.sort(x), np.sort(y), field[3])
    ordered = values[np.ix_(np.argsort(y), np.argsort(x))]
    interpolate = RegularGridInterpolator((grid.y, grid.x), ordered, bounds_error=False)
    return lambda longitude, latitude: interpolate(grid.to_plane(longitude, latitude)[::-1]), grid


def _interpolator(grid: Grid) -> tuple[Sampler, Pair, Pair]:
    """A function that interpolates the grid linearly, and the grid's ranges of longitude and latitude."""
    longitude, latitude, values = (np.asarray(part, dtype=float) for part in grid)
    if values.ndim != 2 or values.shape != latitude.shape + longitude.shape or longitude.ndim != 1:
        raise InputError(
            f"the grid has shapes {longitude.shape}, {latitude.shape}, {values.shape}: {_ADVICE}"
        )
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

    def sample(meridians: np.ndarray, parallels: np.ndarray) -> np.ndarray:
        return interpolate((parallels, west + (meridians - west) % 360))

    return sample, (west, longitude[-1]), (south, north)


def _draw_arrows(ax: Axes, frame: Frame, vectors: VectorHarmonics, unit: str) -> None:
    """Draw evenly spread arrows of a vector field on a map, with a key in `unit`.

    An arrow's length is the speed, and its direction follows the projection.
    """
    lon, lat, spacing = frame.spread(650 if frame.is_global else 300)
    east, north = np.asarray(vectors.at(lon, lat), dtype=float)
    speed, azimuth = np.hypot(east, north), np.arctan2(east, north)
    if not speed.max() > 0:
        return
    step = 1e-4 * frame.reach
    x, y = frame.project(lon, lat)
    ahead = frame.project(
        lon + step * np.sin(azimuth) / np.cos(np.radians(lat)), lat + step * np.cos(azimuth)
    )
    heading = np.arctan2(ahead[1] - y, ahead[0] - x)
    arrows = ax.quiver(
        *(x, y, speed * np.cos(heading), speed * np.sin(heading)),
        angles="xy",
        scale_units="xy",
        scale=speed.max() / (1.2 * spacing),
        pivot="middle",
        width=0.0025,
        color="black",
        zorder=4,
    )
    key = float(f"{speed.max():.0e}")
    text = f"{key:g} {unit}".strip()
    ax.quiverkey(arrows, 0.95, 0.01, key, text, labelpos="N", labelsep=0.05, fontproperties={"size": "small"})
