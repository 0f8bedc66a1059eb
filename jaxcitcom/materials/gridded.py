"""A three-dimensional field as values on a longitude-latitude-radius grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials.layered import LayeredHarmonics
from jaxcitcom.materials.profile import RadialTable, as_leaf, as_radii, bracket

# Tolerance in degrees for comparing coordinates, which are often stored in single precision.
_ROUNDING = 1e-4


def _as_axis(degrees: ArrayLike, name: str, count: int) -> tuple[float, ...]:
    """Check that a grid axis has `count` finite, increasing coordinates, and return them as a tuple."""
    degrees = np.asarray(degrees, dtype=float)
    if degrees.shape != (count,):
        raise InputError(f"values[radius, latitude, longitude] have {count} {name}s, not {degrees.size}")
    if count < 2 or not np.isfinite(degrees).all() or np.any(np.diff(degrees) <= 0):
        raise InputError(f"a grid needs two {name}s or more, finite and increasing")
    return tuple(degrees.tolist())


class LonLatDepthGrid(RadialTable):
    """A three-dimensional field given as point `values[radius, latitude, longitude]`, global or regional.

    All three axes increase, and angles are in degrees. The field is trilinear, periodic if the longitudes
    go all the way round, and constant beyond every other edge. A repeated radius is a jump. It multiplies by
    scalars and radial profiles as `LayeredHarmonics` does, and `values` itself stays unscaled.
    """

    values: Float[NumPyOrJax, "radius latitude longitude"]
    _longitude: tuple[float, ...] = eqx.field(static=True)
    _latitude: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, longitude: ArrayLike, latitude: ArrayLike, radii: ArrayLike, values: ArrayLike
    ) -> None:
        self.values = as_leaf(values)
        if self.values.ndim != 3:
            raise InputError(f"values are indexed [radius, latitude, longitude], not {self.values.shape}")
        if not isinstance(self.values, jax.core.Tracer) and not np.isfinite(self.values).all():
            raise InputError("a grid's values must be finite")
        self._longitude = _as_axis(longitude, "longitude", self.values.shape[2])
        self._latitude = _as_axis(latitude, "latitude", self.values.shape[1])
        self._radii = as_radii(radii, len(self.values))
        self.factors = ()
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

    def at(self, longitude: ArrayLike, latitude: ArrayLike, radius: ArrayLike) -> Array:
        """Interpolate the field, factors included, at points whose coordinates broadcast together.

        Longitude and latitude are in degrees.
        """
        values = jnp.asarray(self.values)
        radial, (south, north, northward) = bracket(self._radii, radius), bracket(self._latitude, latitude)
        west, east, eastward = self._bracket_longitude(longitude)

        def mix(first: Array, second: Array, weight: NumPyOrJax) -> Array:
            return first + jnp.asarray(weight, values.dtype) * (second - first)

        def shell(level: NumPyOrJax) -> Array:
            rows = (mix(values[level, j, west], values[level, j, east], eastward) for j in (south, north))
            return mix(next(rows), next(rows), northward)

        return self._scaled(mix(shell(radial[0]), shell(radial[1]), radial[2]), radius)

    def covers(self, longitude: ArrayLike, latitude: ArrayLike) -> bool:
        """Whether all these points, in degrees, lie within the grid.

        A periodic grid that ends within one row of a pole counts as reaching that pole.
        """
        longitude = self._wrap(np.asarray(longitude, dtype=float))
        latitude = np.asarray(latitude, dtype=float)
        (west, east), (south, north) = self.longitude[[0, -1]], self.latitude[[0, -1]]
        if self._is_periodic():
            step = np.diff(self.latitude).max() + _ROUNDING
            west, east = -np.inf, np.inf
            south, north = (-90 if south - step <= -90 else south), (90 if north + step >= 90 else north)
        return bool(
            np.all((longitude >= west - _ROUNDING) & (longitude <= east + _ROUNDING))
            and np.all((latitude >= south - _ROUNDING) & (latitude <= north + _ROUNDING))
        )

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

    def _bracket_longitude(self, longitude: ArrayLike) -> tuple[NumPyOrJax, NumPyOrJax, NumPyOrJax]:
        """Indices of the grid's columns west and east of each longitude, and the eastern one's weight."""
        nodes = self._longitude
        if self._is_periodic() and nodes[-1] < nodes[0] + 360:
            nodes = (*nodes, nodes[0] + 360)
        west, east, weight = bracket(nodes, self._wrap(longitude))
        return west % len(self._longitude), east % len(self._longitude), weight
