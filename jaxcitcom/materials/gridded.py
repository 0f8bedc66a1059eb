"""A three-dimensional field as values on a grid: radius by longitude and latitude, or by x and y of a map."""

import abc
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, is_traced, namespace, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.materials.layered import LayeredHarmonics
from jaxcitcom.materials.profile import RadialTable, as_leaf, as_radii, bracket
from jaxcitcom.parallel import local_field

# Tolerance in degrees for comparing coordinates, which are often stored in single precision.
_ROUNDING = 1e-4

_Bracket: TypeAlias = tuple[NumPyOrJax, NumPyOrJax, NumPyOrJax]
"""The indices of the nodes before and after each point along one axis, and the second one's weight."""


def _as_axis(degrees: ArrayLike, name: str, count: int) -> tuple[float, ...]:
    """Check that a grid axis has `count` finite, increasing coordinates, and return them as a tuple."""
    degrees = np.asarray(degrees, dtype=float)
    if degrees.shape != (count,):
        raise InputError(f"values[radius, latitude, longitude] have {count} {name}s, not {degrees.size}")
    if count < 2 or not np.isfinite(degrees).all() or np.any(np.diff(degrees) <= 0):
        raise InputError(f"a grid needs two {name}s or more, finite and increasing")
    return tuple(degrees.tolist())


class DepthGrid(RadialTable):
    """Base class of the fields that are trilinear between point `values[radius, row, column]`."""

    values: Float[NumPyOrJax, "radius row column"]

    def _hold(self, radii: ArrayLike, values: ArrayLike, gaps: bool, axes: str) -> None:
        """Checks and stores the radii and values. `axes` names the rows and columns, for messages."""
        self.values = as_leaf(values)
        if self.values.ndim != 3:
            raise InputError(f"values are indexed [radius, {axes}], not {self.values.shape}")
        if not is_traced(self.values) and not np.all(np.isfinite(self.values) | gaps & np.isnan(self.values)):
            raise InputError("a grid's values must be finite, or NaN where it has gaps=True")
        self._radii, self.factors = as_radii(radii, len(self.values)), ()

    def at(self, longitude: ArrayLike, latitude: ArrayLike, radius: ArrayLike) -> Array:
        """Interpolate the field, factors included, at points whose coordinates broadcast together.

        Longitude and latitude are in degrees.
        """
        return self._interpolate(*self._brackets(longitude, latitude), radius)

    def _interpolate(self, rows: _Bracket, columns: _Bracket, radius: ArrayLike) -> Array:
        """The field, factors included, between these rows and columns of the grid and at `radius`."""
        values, radial = jnp.asarray(self.values), bracket(self._radii, radius)
        (south, north, northward), (west, east, eastward) = rows, columns

        def mix(first: Array, second: Array, weight: NumPyOrJax) -> Array:
            return first + jnp.asarray(weight, values.dtype) * (second - first)

        def shell(level: NumPyOrJax) -> Array:
            rows = (mix(values[level, j, west], values[level, j, east], eastward) for j in (south, north))
            return mix(next(rows), next(rows), northward)

        return self._scaled(mix(shell(radial[0]), shell(radial[1]), radial[2]), radius)

    def scaled_values(self) -> NumPyOrJax:
        """The values at the nodes, factors included."""
        return self._scaled(self.values, self.radii, 2)  # type: ignore[arg-type]

    def covers(self, longitude: ArrayLike, latitude: ArrayLike) -> bool:
        """Whether all these points, in degrees, lie within the grid.

        A periodic grid that ends within one row of a pole counts as reaching that pole.
        """
        return bool(np.all(self.contains(longitude, latitude)))

    @abc.abstractmethod
    def contains(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """A mask of the points, in degrees, that lie within the grid."""

    @abc.abstractmethod
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of the nodes in degrees, which broadcast to `[row, column]`."""

    def edges(self) -> np.ndarray:
        """A mask `[row, column]` of the nodes at which the grid ends."""
        return np.pad(np.zeros(np.subtract(self.values.shape[1:], 2), bool), 1, constant_values=True)

    @abc.abstractmethod
    def _brackets(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[_Bracket, _Bracket]:
        """The rows and the columns round each point."""

    @abc.abstractmethod
    def _areas(self) -> np.ndarray:
        """The area `[row, column]` on the unit sphere for which each node stands."""


class LonLatDepthGrid(DepthGrid):
    """A three-dimensional field given as point `values[radius, latitude, longitude]`, global or regional.

    All three axes increase, and angles are in degrees. The field is trilinear, periodic if the longitudes
    go all the way round, and constant beyond every other edge. A repeated radius is a jump. It multiplies by
    scalars and radial profiles as `LayeredHarmonics` does, and `values` itself stays unscaled.

    With `gaps`, values may be NaN. Such a grid is for a `RegionalViscosity` or a `RegionalMap`.
    """

    _longitude: tuple[float, ...] = eqx.field(static=True)
    _latitude: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        radii: ArrayLike,
        values: ArrayLike,
        *,
        gaps: bool = False,
    ) -> None:
        self._hold(radii, values, gaps, "latitude, longitude")
        self._longitude = _as_axis(longitude, "longitude", self.values.shape[2])
        self._latitude = _as_axis(latitude, "latitude", self.values.shape[1])
        if np.abs(self.latitude).max() > 90 + _ROUNDING or np.ptp(self.longitude) > 360 + _ROUNDING:
            raise InputError("latitudes must lie within -90 to 90 degrees, and longitudes span at most 360")

    @property
    def longitude(self) -> np.ndarray:
        """The longitudes of the grid's columns in degrees east, increasing."""
        return np.array(self._longitude)

    @property
    def latitude(self) -> np.ndarray:
        """The latitudes of the grid's rows in degrees north, increasing."""
        return np.array(self._latitude)

    def _brackets(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[_Bracket, _Bracket]:
        return bracket(self._latitude, latitude), self._bracket_longitude(longitude)

    def contains(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        longitude = np.asarray(self._wrap(np.asarray(longitude, dtype=float)))
        latitude = np.asarray(latitude, dtype=float)
        (west, east), (south, north) = self.longitude[[0, -1]], self.latitude[[0, -1]]
        if self._is_periodic():
            step = np.diff(self.latitude).max() + _ROUNDING
            west, east = -np.inf, np.inf
            south, north = (-90 if south - step <= -90 else south), (90 if north + step >= 90 else north)
        along = (longitude >= west - _ROUNDING) & (longitude <= east + _ROUNDING)
        return along & (latitude >= south - _ROUNDING) & (latitude <= north + _ROUNDING)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.longitude, self.latitude[:, None]

    def edges(self) -> np.ndarray:
        if not self._is_periodic():
            return super().edges()
        ends = np.zeros(self.values.shape[1:], bool)
        ends[[0, -1]] = ~self.contains(0.0, [[-90.0], [90.0]])
        return ends

    def to_harmonics(self, max_degree: int) -> LayeredHarmonics:
        """Expand each radial level of a global grid in spherical harmonics.

        Numbers and radial profiles that multiply the grid multiply the result too.
        The expansion is exact for a regular or Gaussian grid that resolves the field and `max_degree`. For
        any other grid it is the expansion of the interpolated field.
        """
        if not self._is_periodic() or not self.covers(0.0, [-90.0, 90.0]):
            raise InputError("a regional grid has no spherical harmonics: use a global one")
        try:
            field = HarmonicField.from_grid(self.values, self.longitude, self.latitude, max_degree)
        except InputError:
            rows = 2 * max(max_degree + 1, len(self._latitude))
            longitude, latitude = np.arange(2 * rows) * 180 / rows, (np.arange(rows) + 0.5) * 180 / rows - 90
            south, north, weight = bracket(self._latitude, latitude)
            values = self.values[:, south] + weight[:, None] * (self.values[:, north] - self.values[:, south])
            west, east, weight = self._bracket_longitude(longitude)
            values = values[..., west] + weight * (values[..., east] - values[..., west])
            field = HarmonicField.from_grid(values, longitude, latitude, max_degree)
        return eqx.tree_at(lambda layered: layered.factors, LayeredHarmonics(self.radii, field), self.factors)

    def _areas(self) -> np.ndarray:
        (west, east), poles = self.longitude[[0, -1]], np.array([-90.0, 90.0])
        gap = 360 - (east - west) if self._is_periodic() else 0
        south, north = np.where(self.contains(west, poles), poles, self.latitude[[0, -1]])
        parallels = np.r_[south, (self.latitude[1:] + self.latitude[:-1]) / 2, north]
        meridians = np.r_[west - gap / 2, (self.longitude[1:] + self.longitude[:-1]) / 2, east + gap / 2]
        return np.outer(np.diff(np.sin(np.radians(parallels))), np.diff(np.radians(meridians)))

    def _is_periodic(self) -> bool:
        """Whether the longitudes go all the way round, leaving a gap no wider than the widest cell."""
        return bool(360 - np.ptp(self.longitude) <= np.diff(self.longitude).max() + _ROUNDING)

    def _wrap(self, longitude: ArrayLike) -> NumPyOrJax:
        """Shift longitudes by multiples of 360 degrees into the range of 360 that holds the grid.

        That range starts at a periodic grid's first longitude, and is centred on a regional grid.
        """
        west, east = self._longitude[0], self._longitude[-1]
        start = west if self._is_periodic() else (west + east) / 2 - 180
        return start + (namespace(longitude).asarray(longitude) - start) % 360

    def _bracket_longitude(self, longitude: ArrayLike) -> _Bracket:
        """Indices of the grid's columns west and east of each longitude, and the eastern one's weight."""
        nodes = self._longitude
        if self._is_periodic() and nodes[-1] < nodes[0] + 360:
            nodes = (*nodes, nodes[0] + 360)
        west, east, weight = bracket(nodes, self._wrap(longitude))
        return west % len(self._longitude), east % len(self._longitude), weight


class ProjectedDepthGrid(DepthGrid):
    """A regional three-dimensional field given as point `values[radius, y, x]` in a map projection.

    x and y rise evenly, in metres. `projection` is anything that `pyproj.CRS` takes, such as "EPSG:3031".
    In all else it is as a `LonLatDepthGrid`, except that `at` takes no traced longitudes or latitudes.
    """

    plane: ProjectedGrid = eqx.field(static=True)
    _places: NumPyOrJax | None = local_field(repr=False)
    """x and y `[..., 2]` of the points that `placed` was given, since a projection cannot be traced."""

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        projection: str,
        radii: ArrayLike,
        values: ArrayLike,
        *,
        gaps: bool = False,
    ) -> None:
        self._hold(radii, values, gaps, "y, x")
        self.plane, self._places = ProjectedGrid.around(x, y, projection), None
        if self.values.shape[1:] != self.plane.shape:
            raise InputError(
                f"values[radius, y, x] have shape {self.values.shape}, and y and x {self.plane.shape}"
            )

    def places(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        """x and y `[..., 2]` in metres of points in degrees. A point beyond the grid is moved to its edge."""
        if is_traced([longitude, latitude]):
            raise InputError("a projection cannot be traced: give longitude and latitude as NumPy arrays")
        pairs = zip(self.plane.to_plane(longitude, latitude), (self.plane.x, self.plane.y), strict=True)
        return np.stack([np.clip(np.nan_to_num(at, nan=np.inf), *axis[[0, -1]]) for at, axis in pairs], -1)

    def placed(self, places: NumPyOrJax) -> Self:
        """The grid with the `places` of each rank's points, split over the ranks, for `at_places`."""
        return replaced(self, _places=places)

    def at_places(self, radius: ArrayLike) -> Array:
        """The field at the points that `placed` was given, and at radii that broadcast against them."""
        assert self._places is not None
        return self._interpolate(*self._around(jax.lax.stop_gradient(self._places)), radius)

    def _around(self, places: NumPyOrJax) -> tuple[_Bracket, _Bracket]:
        """The rows and the columns round each of `places`."""
        return bracket(self.plane.y, places[..., 1]), bracket(self.plane.x, places[..., 0])

    def _brackets(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[_Bracket, _Bracket]:
        return self._around(self.places(longitude, latitude))

    def contains(self, longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
        beyond = np.stack(self.plane.to_plane(longitude, latitude), -1) - self.places(longitude, latitude)
        return np.all(np.abs(beyond) < _ROUNDING * min(self.plane.spacing), axis=-1)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plane.longitude, self.plane.latitude

    def _areas(self) -> np.ndarray:
        return self.plane.areas


def less_level_means(grid: DepthGrid) -> DepthGrid:
    """The grid less its mean at each level. The mean is by area, so the crowded polar nodes count less."""
    shares = (areas := grid._areas()) / areas.sum()
    return replaced(grid, values=grid.values - (shares * grid.values).sum(axis=(1, 2), keepdims=True))
