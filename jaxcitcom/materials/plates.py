"""Rigid plates that tile the Earth's surface."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import VectorHarmonics
from jaxcitcom.materials.prem import EARTH_RADIUS
from jaxcitcom.materials.profile import as_leaf

# Outlines are cut into pieces this short, in radians, so that they stay straight when projected.
_LONGEST_EDGE = np.radians(0.5)


def unit_vector(longitude: ArrayLike, latitude: ArrayLike) -> NumPyOrJax:
    """Cartesian points `[..., 3]` on the unit sphere, from longitudes and latitudes in degrees.

    x points to longitude 0 and z to the north pole. The result is a NumPy array unless an argument is JAX's.
    """
    xp = namespace(longitude, latitude)
    lon, lat = xp.broadcast_arrays(xp.radians(longitude), xp.radians(latitude))
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def _densify(outline: Sequence[tuple[float, ...]]) -> np.ndarray:
    """Unit vectors `[point, 3]` all round an outline, no more than half a degree apart.

    `outline` is rows of (longitude, latitude) in degrees, which are joined by great circles.
    """
    corners = unit_vector(*np.array([*outline, outline[0]]).T)
    # Even steps along a chord are longest, on the sphere, at its middle.
    chord, middle = (np.linalg.norm(corners[1:] + sign * corners[:-1], axis=1) for sign in (-1, 1))
    pieces = np.ceil(2 * chord / np.maximum(middle, 1e-2) / _LONGEST_EDGE).astype(int)
    steps = np.concatenate([edge + np.arange(count) / count for edge, count in enumerate(pieces)])
    points = np.stack([np.interp(steps, np.arange(len(corners)), axis) for axis in corners.T], axis=1)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _contains(loop: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A mask `[point]` of the `points` that a closed `loop` encloses. Both are unit vectors `[n, 3]`.

    The test is made in the stereographic plane that touches the sphere at the loop's middle.
    """
    from matplotlib.path import Path

    centre = np.cross(loop, np.roll(loop, -1, axis=0)).sum(axis=0)
    centre /= np.linalg.norm(centre)
    if centre @ loop.mean(axis=0) < -1e-6:
        centre = -centre
    plane = np.linalg.svd(centre[None])[2][1:].T
    near = points @ centre >= (loop @ centre).min()
    outline, candidates = (x @ plane / (1 + x @ centre)[:, None] for x in (loop, points[near]))
    near[near] = Path(outline).contains_points(candidates)
    return near


class Plates(eqx.Module):
    """Rigid plates, with `euler_vectors[plate, 3]` in rad/s as the only leaf.

    Vectors are anticlockwise rotations, with x towards longitude 0 and z towards the north pole.
    Each outline is rows of (longitude, latitude) in degrees, joined by great circles. A plate is the
    smaller side of its outline, or the left of one that halves the sphere.
    """

    euler_vectors: Float[NumPyOrJax, "plate 3"]
    names: tuple[str, ...] = eqx.field(static=True)
    _outlines: tuple[tuple[tuple[float, ...], ...], ...] = eqx.field(static=True, repr=False)

    def __init__(self, names: Sequence[str], euler_vectors: ArrayLike, outlines: Sequence[ArrayLike]) -> None:
        self.names, self.euler_vectors = tuple(names), as_leaf(euler_vectors)
        if self.euler_vectors.shape != (len(names), 3) or len(outlines) != len(names):
            raise InputError("each plate needs a name, an Euler vector of three components and an outline")
        loops = [np.asarray(outline, dtype=float) for outline in outlines]
        for name, loop in zip(names, loops, strict=True):
            if loop.shape[1:] != (2,) or not np.isfinite(loop).all() or len(np.unique(loop, axis=0)) < 3:
                raise InputError(f"the outline of {name} needs three or more rows of longitude and latitude")
        self._outlines = tuple(tuple(map(tuple, loop.tolist())) for loop in loops)

    def velocity(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Array, Array]:
        """Eastward and northward velocity in m/s at the Earth's surface, at points given in degrees."""
        points = unit_vector(longitude, latitude)
        if isinstance(points, jax.core.Tracer):
            shape = jax.ShapeDtypeStruct(points.shape[:-1], np.int32)
            plate = jax.pure_callback(
                self._locator(), shape, jax.lax.stop_gradient(points), vmap_method="expand_dims"
            )
        else:
            plate = self._locator()(points)
        xp = namespace(self.euler_vectors, points)
        x, y, z = xp.moveaxis(EARTH_RADIUS * xp.asarray(self.euler_vectors)[plate], -1, 0)
        lon, lat = xp.radians(longitude), xp.radians(latitude)
        east = z * xp.cos(lat) - (x * xp.cos(lon) + y * xp.sin(lon)) * xp.sin(lat)
        return east, x * xp.sin(lon) - y * xp.cos(lon)

    def names_at(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """The name of the plate under each of some fixed points, given in degrees."""
        return np.array(self.names)[self._locator()(unit_vector(longitude, latitude))]

    def to_harmonics(self, max_degree: int) -> VectorHarmonics:
        """Expand the plates' surface velocity, in m/s, in vector spherical harmonics.

        The velocity is sampled at most half a degree apart, and no taper is applied.
        """
        rows = max(360, 2 * (max_degree + 1))
        longitude = (np.arange(2 * rows) + 0.5) * 180 / rows
        latitude = longitude[:rows] - 90
        east, north = self.velocity(longitude, latitude[:, None])
        return VectorHarmonics.from_grid(east, north, longitude, latitude, max_degree)

    def _locator(self) -> Callable[[NumPyOrJax], np.ndarray]:
        """Build a NumPy function from unit vectors `[..., 3]` to the index `[...]` of the plate under each.

        The function holds no pytree leaves, so a JAX callback may keep it.
        """
        from scipy.spatial import KDTree

        loops = [_densify(outline) for outline in self._outlines]

        def locate(points: NumPyOrJax) -> np.ndarray:
            flat = np.asarray(points, dtype=float).reshape(-1, 3)
            if not np.isfinite(flat).all():
                raise InputError("longitudes and latitudes must be finite")
            plate = np.full(len(flat), -1, dtype=np.int32)
            for index, loop in enumerate(loops):
                free = plate < 0
                plate[free] = np.where(_contains(loop, flat[free]), index, -1)
            # Points on a boundary, or in a sliver between two outlines, go to the nearest plate.
            if np.any(lost := plate < 0):
                distance, nearest = KDTree(np.concatenate(loops)).query(flat[lost])
                if distance.max() > _LONGEST_EDGE:
                    x, y, z = flat[lost][distance.argmax()]
                    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
                    raise InputError(
                        f"no plate covers longitude {lon:.1f}, latitude {lat:.1f}: add its outline"
                    )
                plate[lost] = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])[nearest]
            return plate.reshape(np.shape(points)[:-1])

        return locate
