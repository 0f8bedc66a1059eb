"""Regional grids of equal rectangles in a map projection, as ice-sheet models use them."""

import dataclasses
import functools
import warnings
from types import EllipsisType
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import Bicubic, weights_from_means

if TYPE_CHECKING:
    import pyproj


@functools.cache
def _transformer(projection: str) -> "pyproj.Transformer":
    """The map from a projection's own geodetic longitude and latitude to its plane."""
    import pyproj

    plane = pyproj.CRS(projection)
    return pyproj.Transformer.from_crs(plane.geodetic_crs, plane, always_xy=True)


def projection_text(projection: "str | int | pyproj.CRS") -> str:
    """A projection as text that pyproj reads. Anything but a map projection in metres is refused."""
    import pyproj

    try:
        # pyproj warns of the form "+init=epsg:3413", which PISM's files hold.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            plane = pyproj.CRS(projection)
    except pyproj.exceptions.CRSError:
        cause = f"the projection {projection!r} is not known"
        raise InputError(f"{cause}: give an EPSG code such as 'EPSG:3031', or a PROJ string") from None
    if not plane.is_projected or plane.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"{projection!r} is no map projection in metres: give one such as 'EPSG:3031'")
    return plane.srs.removesuffix(" +type=crs").removeprefix("+init=")


def _even(name: str, centres: ArrayLike) -> tuple[float, ...]:
    """An axis of cell centres, with rounding errors in its spacing removed."""
    centres = np.asarray(centres, float)
    if centres.ndim != 1 or centres.size < 2:
        raise InputError(f"{name} must be an axis of 2 or more cell centres, in metres")
    even, step = np.linspace(centres[0], centres[-1], centres.size, retstep=True)
    if not np.all(np.abs(centres - even) < 0.01 * step):
        raise InputError(f"{name} must rise in even steps")
    return tuple(even.tolist())


@dataclasses.dataclass(frozen=True)
class ProjectedGrid:
    """A regional grid of cells `[y, x]` that are equal rectangles in a map projection.

    The projection's geodetic latitudes are taken as latitudes on the sphere.

    Attributes:
        projection: the projection, as text that `pyproj.CRS` reads.
    """

    _x: tuple[float, ...] = dataclasses.field(repr=False)
    _y: tuple[float, ...] = dataclasses.field(repr=False)
    projection: str

    @classmethod
    def around(cls, x: ArrayLike, y: ArrayLike, projection: "str | int | pyproj.CRS") -> Self:
        """The grid whose cells are centred on two evenly rising axes, in metres.

        `projection` is anything that `pyproj.CRS` takes, such as "EPSG:3031" or a PROJ string.
        """
        if is_traced([x, y]):
            raise InputError("a grid's axes are fixed and cannot be traced: pass NumPy arrays")
        grid = cls(_even("x", x), _even("y", y), projection_text(projection))
        if not np.isfinite(grid.to_sphere(grid.x[[0, -1]], grid.y[[0, -1], None])).all():
            raise InputError(f"x and y reach beyond the globe in {grid.projection}: give them in metres")
        return grid

    @property
    def x(self) -> np.ndarray:
        """The eastings of the cells' centres, in metres."""
        return np.array(self._x)

    @property
    def y(self) -> np.ndarray:
        """The northings of the cells' centres, in metres."""
        return np.array(self._y)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._y), len(self._x)

    @property
    def spacing(self) -> tuple[float, float]:
        """The sides of a cell along x and along y, in metres of the plane."""
        return self._x[1] - self._x[0], self._y[1] - self._y[0]

    @property
    def longitude(self) -> np.ndarray:
        """The longitudes `[y, x]` of the cells' centres, in degrees."""
        return self.to_sphere(self.x, self.y[:, None])[0]

    @property
    def latitude(self) -> np.ndarray:
        """The latitudes `[y, x]` of the cells' centres, in degrees."""
        return self.to_sphere(self.x, self.y[:, None])[1]

    @property
    def areas(self) -> np.ndarray:
        """The areas `[y, x]` of the cells on the unit sphere, with great circles between their corners."""
        corner = self.corners(*np.indices((len(self._y) + 1, len(self._x) + 1)))
        first, last = corner[:-1, :-1], corner[1:, 1:]
        return triangle_areas(first, corner[:-1, 1:], last) + triangle_areas(first, corner[1:, :-1], last)

    def corners(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The unit vectors `[..., 3]` at the least x and y of cells, which may lie beyond the grid."""
        x, y = self._x[0] + (column - 0.5) * self.spacing[0], self._y[0] + (row - 0.5) * self.spacing[1]
        east, north = np.radians(self.to_sphere(x, y))
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)

    def has_cells_of(self, other: "ProjectedGrid") -> bool:
        """Whether another grid has the same x and y, to a hundredth of a cell."""
        close = 0.01 * min(other.spacing)
        return self.shape == other.shape and np.abs(np.r_[self.x - other.x, self.y - other.y]).max() <= close

    def covers(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """Whether each point, in degrees, lies in a cell."""
        return np.all(np.abs(self._places(longitude, latitude) / self.shape - 0.5) <= 0.5, axis=-1)

    def interpolate(
        self,
        means: NumPyOrJax,
        longitude: ArrayLike,
        latitude: ArrayLike,
        layer: ArrayLike | EllipsisType = ...,
    ) -> NumPyOrJax:
        """Point values from `means[..., y, x]`, as in `CellGrid.interpolate`. Beyond an edge, the edge's."""
        places = np.clip(np.nan_to_num(self._places(longitude, latitude)), 0, self.shape)
        edges = np.clip(np.rint(places).astype(int) - 2, 0, np.subtract(self.shape, 4))[
            ..., None
        ] + np.arange(5)
        weights = weights_from_means(edges, places, np.ones_like)
        return Bicubic(edges[..., 0, :4], edges[..., 1, :4], weights[..., 0, :], weights[..., 1, :])(
            means, layer
        )

    def _places(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """Where points lie along y and x, `[..., 2]`, counted in cells from the grid's first corner."""
        x, y = self.to_plane(longitude, latitude)
        return np.stack([y - self._y[0], x - self._x[0]], axis=-1) / self.spacing[::-1] + 0.5

    def to_plane(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """x and y in metres of points in degrees. They are infinite where the projection does not reach."""
        return self._transform(longitude, latitude, "FORWARD")

    def to_sphere(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude in degrees of points in metres."""
        return self._transform(x, y, "INVERSE")

    def _transform(self, a: ArrayLike, b: ArrayLike, direction: str) -> tuple[np.ndarray, np.ndarray]:
        a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
        # pyproj takes an array of one value for a scalar, with a warning.
        u, v = (part.item() if part.size == 1 else part.flatten() for part in (a, b))
        first, second = _transformer(self.projection).transform(u, v, direction=direction)
        return np.reshape(first, a.shape), np.reshape(second, a.shape)

    def cf_attributes(self) -> dict[str, str | float]:
        """The attributes of a CF grid-mapping variable that describes the projection."""
        import pyproj

        attributes = pyproj.CRS(self.projection).to_cf()
        if attributes.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attributes:
            # CF requires the pole, which pyproj leaves out.
            pole = float(np.copysign(90, attributes["standard_parallel"]))
            attributes.setdefault("latitude_of_projection_origin", pole)
        return attributes


def triangle_areas(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The areas of spherical triangles with unit vectors as corners (Van Oosterom and Strackee 1983)."""
    volume = np.abs(np.einsum("...d,...d", a, np.cross(b - a, c - a)))
    return 2 * np.arctan2(volume, 1 + np.einsum("...d,...d", a, b + c) + np.einsum("...d,...d", b, c))
