"""Subducted slabs, given by the depth of their tops."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.materials.prem import EARTH_RADIUS
from jaxcitcom.mesh import Points

SlabTop = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Longitudes and latitudes in degrees, and depths `[latitude, longitude]` in metres, NaN off the slab."""


class Slabs:
    """The tops of slabs, as from `io.read_slabs`, and the rock that lies just beneath them."""

    def __init__(self, tops: Sequence[SlabTop]) -> None:
        from scipy.spatial import KDTree

        places, normals, reaches = zip(*map(_facets, tops), strict=True)
        self._tree = KDTree(np.concatenate(places))
        self._normals, self._reaches = np.concatenate(normals), np.concatenate(reaches)

    def distance(self, points: Points, thickness: float) -> np.ndarray:
        """How far each point lies beneath a slab's top, along its normal, in metres.

        The distance is NaN outside all slabs of this `thickness`.
        """
        if not 1e3 <= thickness <= 1e6:
            raise InputError(f"the slabs' thickness is in metres, from 1e3 to 1e6, not {thickness:g}")
        places = unit_vector(points.longitude, points.latitude) * points.radius[..., None]
        apart, nearest = self._tree.query(places, distance_upper_bound=thickness + self._reaches.max())
        nearest = np.where(np.isfinite(apart), nearest, 0)
        beneath = np.sum((places - self._tree.data[nearest]) * self._normals[nearest], axis=-1)
        # Beyond a slab's edge the nearest facet lies off to one side. A rough top tilts its facets too.
        is_under = apart**2 - beneath**2 <= self._reaches[nearest] ** 2 + (0.3 * beneath) ** 2
        return np.where(is_under & (beneath >= 0) & (beneath <= thickness), beneath, np.nan)

    def field(self, thickness: float, inside: float, outside: float = 0.0) -> Callable[[Points], np.ndarray]:
        """The function of `Points` that is `inside` within slabs of this thickness, and else `outside`."""
        return lambda points: np.where(np.isnan(self.distance(points, thickness)), outside, inside)


def _facets(top: SlabTop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, the downward normal and the longer diagonal of each whole cell of a slab's top."""
    longitude, latitude, depth = top
    nodes = np.asarray(unit_vector(longitude, latitude[:, None])) * (EARTH_RADIUS - depth)[..., None]
    centres = (nodes[1:, 1:] + nodes[:-1, :-1] + nodes[1:, :-1] + nodes[:-1, 1:]) / 4
    is_whole = np.isfinite(centres[..., 0])
    diagonals = (nodes[1:, 1:] - nodes[:-1, :-1])[is_whole], (nodes[1:, :-1] - nodes[:-1, 1:])[is_whole]
    centres, normals = centres[is_whole], np.cross(*diagonals)
    normals /= -np.sign(np.sum(normals * centres, axis=1))[:, None] * np.linalg.norm(normals, axis=1)[:, None]
    return centres, normals, np.linalg.norm(diagonals, axis=-1).max(axis=0)
