"""Maps from logically square patches (s, t) to the surface: the unit sphere, or the plane z = 0."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxcitcom.arrays import like, namespace


def unit_vector(colatitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
    """The Cartesian unit vectors `[..., 3]` at a colatitude and longitude in radians."""
    xp = namespace(colatitude, longitude)
    sine = xp.sin(colatitude)
    parts = xp.broadcast_arrays(sine * xp.cos(longitude), sine * xp.sin(longitude), xp.cos(colatitude))
    return xp.stack(parts, axis=-1)


def angles(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The colatitude and longitude in radians of unit vectors `x[..., 3]`. A pole has longitude 0."""
    xp = namespace(x)
    axial = xp.hypot(x[..., 0], x[..., 1])
    return xp.arctan2(axial, x[..., 2]), xp.where(axial < 1e-12, 0.0, xp.arctan2(x[..., 1], x[..., 0]))


@dataclasses.dataclass(frozen=True)
class Chart:
    """A map from the coordinates (s, t) of logically square patches to the surface of a mesh.

    This class is the flat chart, with s = x and t = y, and the spherical ones extend it. `position`, `reach`
    and `locate` take JAX arrays too.
    """

    patches: ClassVar[int] = 1
    """The number of patches that cover the surface."""
    spherical: ClassVar[bool] = False
    has_walls: ClassVar[bool] = True
    """Whether the surface has edges, as a box and a sector do and the whole shell does not."""
    is_plane: ClassVar[bool] = False
    """Whether the model is two-dimensional: nothing moves along t, and only the ends of s are walls."""

    def position(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The Cartesian points `[..., 3]` at (s, t) in each patch: on the unit sphere, or at z = 0."""
        xp = namespace(s, t)
        return xp.stack(xp.broadcast_arrays(s, t, 0 * patch * s), axis=-1)

    def reach(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The length by which a patch's point at (s, t) is divided to bring it to the unit sphere.

        It is 1 except in the caps of the whole shell.
        """
        return namespace(s).ones_like(s)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patch, s and t of surface points `x[n, 3]`: the inverse of `position`."""
        return np.zeros(len(x), int), x[:, 0], x[:, 1]

    def frames(self, x: np.ndarray) -> np.ndarray:
        """The local unit vectors `[..., component, 3]` at surface points `x[..., 3]`.

        They are (x, y, z) in a box, and (south, east, up) on a sphere.
        """
        if not self.spherical:
            return np.broadcast_to(np.eye(3), (*x.shape, 3)).copy()
        colatitude, longitude = angles(x)
        south = unit_vector(colatitude + np.pi / 2, longitude)
        return np.stack([south, np.cross(x, south), x], axis=-2)

    def rigid_motions(self, x: np.ndarray) -> np.ndarray:
        """The three rigid motions that keep to the surface, `[..., motion, tangential component]`.

        On a sphere they are the rotations about x, y and z; in a box, the shifts along x and y and the
        rotation about z.
        """
        motions = np.cross(np.eye(3), x[..., None, :])
        if not self.spherical:
            motions[..., :2, :] = np.eye(3)[:2]
        return np.einsum("...md,...cd->...mc", motions, self.frames(x)[..., :2, :])

    @property
    def stretch(self) -> float:
        """The length of a unit step in t over that of a unit step in s."""
        return 1.0


@dataclasses.dataclass(frozen=True)
class PlaneChart(Chart):
    """The flat chart of a two-dimensional box, which has one element along y."""

    is_plane: ClassVar[bool] = True


@dataclasses.dataclass(frozen=True)
class SectorChart(Chart):
    """The chart of a spherical sector: one patch, in which s is colatitude and t longitude, in radians."""

    centre: tuple[float, float]
    """The colatitude and longitude of the sector's centre, in radians."""
    spherical: ClassVar[bool] = True

    def position(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return unit_vector(s + 0 * patch, t)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        colatitude, longitude = angles(x)
        west = self.centre[1] - np.pi
        return np.zeros(len(x), int), colatitude, west + (longitude - west) % (2 * np.pi)

    @property
    def stretch(self) -> float:
        return float(np.sin(self.centre[0]))


def cap_corners(a: float = np.degrees(np.arccos(3**-0.5))) -> np.ndarray:
    """Corners `[cap, s, t, 3]` of the faces of a rhombic dodecahedron, numbered as in CitcomS.

    Both s and t increase southward, so neighbouring caps run their common edge the same way and any one
    division of [0, 1] gives a conforming mesh. `a` is the colatitude in degrees where three caps meet.
    """
    north = [[(0, 0), (a, 90)], [(a, 0), (90, 45)]]
    equator = [[(a, 90), (90, 135)], [(90, 45), (180 - a, 90)]]
    south = [[(90, 135), (180 - a, 180)], [(180 - a, 90), (180, 0)]]
    corners = np.radians(np.concatenate([np.add([north, equator, south], (0, 90 * q)) for q in range(4)]))
    return unit_vector(corners[..., 0], corners[..., 1])


@dataclasses.dataclass(frozen=True)
class CapsChart(Chart):
    """The twelve caps of Zhong et al. (2000): bilinear patches between corners, projected on the sphere."""

    patches: ClassVar[int] = 12
    spherical: ClassVar[bool] = True
    has_walls: ClassVar[bool] = False
    corners: ClassVar[np.ndarray] = cap_corners()

    def position(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._bilinear(patch, s, t) / self.reach(patch, s, t)[..., None]

    def reach(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        x = self._bilinear(patch, s, t)
        return _dot(x, x) ** 0.5

    def _bilinear(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The points `[..., 3]` at (s, t) between each cap's corners, before projection on the sphere."""
        corners = namespace(patch).asarray(like(self.corners, s))[patch]
        s, t = s[..., None, None], t[..., None]
        edge = (1 - s) * corners[..., 0, :, :] + s * corners[..., 1, :, :]
        return (1 - t) * edge[..., 0, :] + t * edge[..., 1, :]

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return locate_in_caps(self.corners, x)


def locate_in_caps(corners: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cap, s and t of unit vectors `[n, 3]`. The caps are the Voronoi cells of their centres."""
    patch = _dot(x[:, None], like(corners.sum(axis=(1, 2)), x)).argmax(axis=1)
    return patch, _grid_line(corners, patch, x), _grid_line(corners.swapaxes(1, 2), patch, x)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product over a last axis of three, written out so that XLA fuses it."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def _grid_line(corners: np.ndarray, patch: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The coordinate s of unit vectors `x[n, 3]` in their caps, or t if the corners' s and t axes are
    swapped.

    The line of constant s through x is a great circle, so s is the root in [0, 1] of a quadratic.
    """
    xp, start, step = namespace(x), corners[:, 0], corners[:, 1] - corners[:, 0]

    def normal(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.cross(left[:, 0], right[:, 1])

    normals = normal(step, step), normal(start, step) + normal(step, start), normal(start, start)
    a, b, c = (_dot(xp.asarray(like(table, x))[patch], x) for table in normals)
    return -2 * c / (b + xp.sign(b) * xp.sqrt(b * b - 4 * a * c))
