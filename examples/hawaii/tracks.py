"""Where a hot spot lies: above the hottest rock of a model, or above a parameterised conduit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh

MARKERS = 3000

Pair = tuple[float, float]


def hot_spot(
    mesh: Mesh, temperature: Any, radius: float, longitudes: Pair, latitudes: Pair
) -> tuple[float, float, float]:
    """Longitude, latitude and value of the greatest temperature at a radius, within the given ranges.

    The place is the centroid of the top tenth of the peak, which does not jump from node to node.
    """
    longitude, latitude = np.meshgrid(np.linspace(*longitudes, 200), np.linspace(*latitudes, 200))
    values = np.asarray(mesh.evaluate(temperature, longitude, latitude, radius))
    weights = np.maximum(values - 0.9 * values.max(), 0) + 1e-300
    return np.average(longitude, weights=weights), np.average(latitude, weights=weights), values.max()


def _coordinates(points: np.ndarray) -> tuple[np.ndarray, ...]:
    x, y, z = points.T
    radius = np.linalg.norm(points, axis=-1)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z / radius)), radius


def conduit_track(
    ambient: Callable[..., Any],
    rise: Callable[..., Any],
    source: tuple[float, float, float],
    top: float,
    times: np.ndarray,
) -> np.ndarray:
    """Longitude and latitude `[time, 2]` at which a conduit reaches the radius `top`.

    The conduit is vertical at first, and stays tied to its `source`, a longitude, latitude and radius. It
    moves with the flow `ambient(time, longitude, latitude, radius)`, whose components are south, east and
    up, and also rises at `rise(radius)` (Steinberger & O'Connell 1998).
    """

    def velocity(time: float, points: np.ndarray) -> np.ndarray:
        longitude, latitude, radius = _coordinates(points)
        # What has passed the top only has to keep the conduit in one piece.
        radius = np.clip(radius, source[2], top)
        south, east, up = np.asarray(ambient(time, longitude, latitude, radius)).T[..., None]
        along = south * unit_vector(longitude, latitude - 90) + east * unit_vector(longitude + 90, 0.0)
        return along + (up + rise(radius)[:, None]) * unit_vector(longitude, latitude)

    # One marker leaves the source at each step.
    radii = np.append(np.full(len(times), source[2]), np.linspace(source[2], top * (1 + 1e-9), MARKERS))
    points, track = radii[:, None] * unit_vector(*source[:2]), [source[:2]]
    for waiting, time, step in zip(range(len(times), 0, -1), times, np.diff(times), strict=False):
        middle = points + step / 2 * velocity(time + step / 2, points)
        points[waiting:] += step * velocity(time + step / 2, middle)[waiting:]
        radius = np.linalg.norm(points, axis=1)
        above = np.argmax(radius >= top) if radius.max() >= top else len(radius) - 1
        pair = slice(above - 1, above + 1)
        place = np.array([np.interp(top, radius[pair], axis) for axis in points[pair].T])
        track.append(_coordinates(place)[:2])
    return np.array(track)
