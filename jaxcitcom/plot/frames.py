"""The part of the globe that a map shows: its projection, its outline and the cells that are coloured."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from matplotlib.path import Path
from numpy.typing import ArrayLike

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.materials import EARTH_RADIUS
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.plot import canvas
from jaxcitcom.plot.geography import mollweide, recentred, wrap

Pair: TypeAlias = tuple[float, float]
Region: TypeAlias = str | tuple[float, float, float] | tuple[Pair, Pair]
"""Either "north", "south", (longitude, latitude, radius) or ((west, east), (south, north)), in degrees."""

GLOBE = (-180.0, 180.0), (-90.0, 90.0)
"""The ranges of longitude and latitude of the whole globe."""
_POLES = {"north": (0.0, 90.0, 40.0), "south": (0.0, -90.0, 30.0)}
# The number of cells along the longer side of a stereographic or projected map.
_CELLS = 400
# In degrees, the least radius or side of a region, and the greatest reach of a stereographic box.
_SMALLEST, _WIDEST = 1e-5, 75


@dataclasses.dataclass(frozen=True)
class Frame:
    """The extent and the projection of a map. Angles are in degrees.

    Attributes:
        project: gives the map's x and y of longitudes and latitudes.
        center: the longitude and latitude of the map's middle.
        x, y: the corners of the cells, `[row + 1, column + 1]`.
        longitude, latitude: the centres of the cells, which broadcast to `[row, column]`.
        shown: whether each cell reaches into the outline, `[row, column]`.
        rim: the longitudes and latitudes `[2, point]` of the outline, anticlockwise on the map.
        has_seam: whether the projection is cut along the meridian opposite `center`, as Mollweide's is.
    """

    project: Callable[[ArrayLike, ArrayLike], tuple[np.ndarray, np.ndarray]]
    center: Pair
    x: np.ndarray
    y: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    shown: np.ndarray
    rim: np.ndarray
    has_seam: bool = False

    @functools.cached_property
    def outline(self) -> np.ndarray:
        """The map's x and y of the rim, `[2, point]`."""
        return np.array(self.project(*self.rim))

    @functools.cached_property
    def reach(self) -> float:
        """The greatest angle between the map's middle and its rim."""
        return float(_angle(self.center, *self.rim).max())

    @property
    def is_global(self) -> bool:
        """Whether the map is Mollweide's, and goes right round the globe."""
        return self.has_seam and np.ptp(self.rim[0]) > 359

    def holds(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """Whether each point lies within the outline. The coordinates broadcast together."""
        places = np.stack(self.project(*np.broadcast_arrays(longitude, latitude)), axis=-1)
        return Path(self.outline.T).contains_points(places.reshape(-1, 2)).reshape(places.shape[:-1])

    def trace(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """The map's x and y `[2, point]` of lines that NaN separates, less the parts far outside the map."""
        if self.has_seam:
            return np.array(mollweide(*recentred(longitude, latitude, self.center[0])))
        near = _angle(self.center, longitude, latitude) < 1.2 * self.reach + 5
        lines = np.full((2, len(near)), np.nan)
        lines[:, near] = self.project(longitude[near], latitude[near])
        return lines[:, near | np.roll(near, 1)]

    def spread(self, count: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The longitudes and latitudes of about `count` places all over the map, and their spacing on it."""
        from scipy.spatial import KDTree

        (x, y), sides = self.outline, np.ptp(self.outline, axis=1)
        spacing = np.sqrt(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 / count)
        columns, rows = np.ceil(sides / spacing).astype(int)
        lattice = np.meshgrid(
            canvas.centres(x.min(), x.max(), columns), canvas.centres(y.min(), y.max(), rows)
        )
        lattice[0][::2] += spacing / 2
        places = np.reshape(lattice, (2, -1)).T
        longitude, latitude = (a[self.shown] for a in np.broadcast_arrays(self.longitude, self.latitude))
        cells = KDTree(np.transpose(self.project(longitude, latitude)), balanced_tree=False)
        nearest = cells.query(places[Path(self.outline.T).contains_points(places)])[1]
        return longitude[nearest], latitude[nearest], spacing


def of_region(region: Region, center: float | None = None) -> Frame:
    """The frame of a region. `center` is the upright meridian, if the map is polar or Mollweide's."""
    forms = '"north", "south", (longitude, latitude, radius) or ((west, east), (south, north)), in degrees'
    try:
        numbers = np.array(_POLES.get(region, ()) if isinstance(region, str) else region, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape not in ((3,), (2, 2)) or not np.isfinite(numbers).all():
        raise InputError(f"the region is {region!r}: give {forms}")
    if np.abs(numbers[1]).max() > 90:
        raise InputError(f"the region is {region!r}: give longitude first, and latitudes from -90 to 90")
    if numbers.ndim == 1:
        longitude, latitude, radius = numbers
        if not _SMALLEST <= radius <= 90:
            raise InputError(f"the region's radius is {radius:g}: give up to 90 degrees, of 111 km each")
        return _disc(center if center is not None and abs(latitude) == 90 else longitude, latitude, radius)
    (west, east), (south, north) = numbers
    east += 360 * (east < west)
    if not (_SMALLEST <= east - west <= 360 + 1e-9 and north - south >= _SMALLEST):
        raise InputError(f"the region is {region!r}: give ((west, east), (south, north)) in degrees")
    return _box((west, east), (south, north), center)


def of_grid(grid: ProjectedGrid) -> Frame:
    """The frame of a projected grid, from its first node to its last. The map's x and y are the grid's."""
    sides = np.ptp(grid.x), np.ptp(grid.y)
    x, y = (
        np.linspace(
            axis[0], axis[-1], int(np.clip(2 * len(axis), _CELLS * side / max(sides), 2 * _CELLS)) + 1
        )
        for axis, side in zip((grid.x, grid.y), sides, strict=True)
    )
    longitude, latitude = grid.to_sphere(canvas.midpoints(x), canvas.midpoints(y)[:, None])
    middle = grid.to_sphere(x.mean(), y.mean())
    rim, shown = np.array(grid.to_sphere(*_border(x, y))), np.isfinite(longitude)
    center = float(middle[0]), float(middle[1])
    return Frame(grid.to_plane, center, *np.meshgrid(x, y), longitude, latitude, shown, rim)


def mollweide_box(longitudes: Pair, latitudes: Pair, center: float | None) -> Frame:
    """The frame of these ranges on Mollweide's map, centred by default on longitude 0 or their middle."""
    middle, half_width = sum(longitudes) / 2, (longitudes[1] - longitudes[0]) / 2
    if center is None:
        center = middle if half_width < 180 else 0.0
    shift = float(wrap(middle - center))
    if abs(shift) + half_width > 180:
        shift, half_width = 0, 180

    def project(longitude: ArrayLike, latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        # The map's two edges are one meridian, so a longitude on the eastern one is not wrapped.
        east = np.asarray(longitude) - center
        return mollweide(np.where(np.abs(east) < 180.001, east, wrap(east)), latitude)

    edges = center + shift + np.linspace(-half_width, half_width, 721), np.linspace(*latitudes, 361)
    return dataclasses.replace(_of_edges(project, (center, sum(latitudes) / 2), *edges), has_seam=True)


def stereographic(longitude: float, latitude: float, radius: float, nodes: int) -> ProjectedGrid:
    """A square stereographic grid with `nodes` along each side, which holds the disc of `radius` degrees."""
    axis = 2 * EARTH_RADIUS * np.tan(np.radians(radius / 2)) * np.linspace(-1, 1, nodes)
    projection = f"+proj=stere +lon_0={wrap(longitude):.9f} +lat_0={latitude:.9f} +R={EARTH_RADIUS:.0f}"
    return ProjectedGrid.around(axis, axis, projection)


def _disc(longitude: float, latitude: float, radius: float) -> Frame:
    """The frame of the stereographic map of all within `radius` degrees of a place."""
    grid = stereographic(longitude, latitude, radius, _CELLS // 2)
    square, turn, edge = of_grid(grid), np.linspace(0, 2 * np.pi, 721), grid.x[-1]
    middles = canvas.midpoints(square.x[0])
    return dataclasses.replace(
        square,
        shown=np.hypot(middles, middles[:, None]) < edge * (1 + 2 / _CELLS),
        rim=np.array(grid.to_sphere(edge * np.cos(turn), edge * np.sin(turn))),
    )


def _box(longitudes: Pair, latitudes: Pair, center: float | None) -> Frame:
    """The frame of a box: stereographic about a pole or about its middle, or Mollweide's if too large."""
    (west, east), (south, north) = longitudes, latitudes
    middle, pole = ((west + east) / 2, (south + north) / 2), float(np.copysign(90, south + north))
    edges = np.linspace(west, east, _CELLS + 1), np.linspace(south, north, _CELLS + 1)
    if south * north >= 0 and pole in latitudes and east - west > 360 - 1e-6:
        return _disc(center or 0.0, pole, north - south)
    if south * north >= 0 and (pole in latitudes or east - west > 120):
        middle = middle[0], pole
    elif _angle(middle, *_border(*edges)).max() > _WIDEST or east - west > 180:
        return mollweide_box(longitudes, latitudes, center)
    return _of_edges(stereographic(*middle, 1, 2).to_plane, middle, *edges)


def _of_edges(
    project: Callable[[ArrayLike, ArrayLike], tuple[np.ndarray, np.ndarray]],
    center: Pair,
    longitude: np.ndarray,
    latitude: np.ndarray,
) -> Frame:
    """The frame whose cells lie between these meridians and these parallels."""
    cells = canvas.midpoints(longitude), canvas.midpoints(latitude)[:, None]
    shown, rim = np.ones((len(latitude) - 1, len(longitude) - 1), bool), _border(longitude, latitude)
    return Frame(project, center, *project(longitude, latitude[:, None]), *cells, shown, rim)


def _border(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The points `[2, point]` round the border of the grid with these two rising axes, anticlockwise."""
    nodes = np.array(np.meshgrid(first, second))
    return np.hstack([nodes[:, 0], nodes[:, 1:, -1], nodes[:, -1, -2::-1], nodes[:, -2::-1, 0]])


def _angle(place: Pair, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The angles in degrees between a place and other points, NaN where those are."""
    return np.degrees(np.arccos(np.clip(unit_vector(longitude, latitude) @ unit_vector(*place), -1, 1)))
