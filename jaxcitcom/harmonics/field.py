"""Scalar and tangential fields on the sphere, held as real spherical-harmonic coefficients.

The convention is that of CitcomS and of Dahlen & Tromp (1998):

    f(theta, phi) = sum over l, m of (cos[l, m] cos(m phi) + sin[l, m] sin(m phi)) p_lm(theta),

where the square of each harmonic integrates to 1 over the unit sphere and p_lm carries the
Condon-Shortley phase (-1)^m. NumPy coefficients stay NumPy, and JAX coefficients stay JAX.
"""

import typing
from collections.abc import Iterator
from types import EllipsisType
from typing import Literal, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, floating, like, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import bands, grid, tangential
from jaxcitcom.printing import Brief

Convention = Literal["citcoms", "geodetic", "citcomsve_ice"]
"""The name of a normalisation and phase of harmonics: see `HarmonicField.from_convention`."""
_AxisIndex: TypeAlias = ArrayLike | slice | EllipsisType | None
"""What NumPy takes as the index of one axis."""


def _convention_factors(name: str, max_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors `[m]` that convert a convention's cosine and sine coefficients to this library's."""
    order = np.arange(max_degree + 1)
    if name == "citcoms":
        return np.ones(order.shape), np.ones(order.shape)
    if name == "geodetic":
        factor = np.sqrt(4 * np.pi) * (-1.0) ** order
        return factor, factor
    if name == "citcomsve_ice":
        factor = np.where(order > 0, np.sqrt(2), 1.0)
        return factor, -factor
    raise InputError(f"unknown harmonic convention {name!r}: use 'citcoms', 'geodetic' or 'citcomsve_ice'")


def radians(longitude: ArrayLike, latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Colatitude and longitude in radians, from concrete geographic coordinates in degrees."""
    if isinstance(longitude, jax.core.Tracer) or isinstance(latitude, jax.core.Tracer):
        raise InputError("longitude and latitude are traced: pass them as NumPy arrays, fixed outside jit")
    longitude, latitude = np.asarray(longitude, dtype=float), np.asarray(latitude, dtype=float)
    # The allowance is for poles that were stored in single precision.
    if not (np.all(np.isfinite(longitude)) and np.all(np.abs(latitude) <= 90 + 1e-4)):
        raise InputError("give finite longitudes first, then latitudes from -90 to 90, both in degrees")
    return np.radians(90 - np.clip(latitude, -90, 90)), np.radians(longitude)


def _wavenumber(max_degree: int) -> np.ndarray:
    """The horizontal wavenumber sqrt(l (l + 1)) on the unit sphere, for degrees 0 to `max_degree`."""
    degree = np.arange(max_degree + 1)
    return np.sqrt(degree * (degree + 1.0))


class HarmonicField(Brief, eqx.Module):
    """A scalar field on the sphere, or a stack of them along leading axes.

    `cos` and `sin` are square arrays indexed `[..., l, m]`, zero for m > l (and `sin` for m = 0),
    in the units of the field. Harmonics have unit square integral and the Condon-Shortley phase.
    Fields add and subtract whatever their degrees. They scale by a number, or by an array that
    broadcasts against the leading axes, and `field[i]` indexes those axes.
    """

    cos: NumPyOrJax
    sin: NumPyOrJax

    # Makes `numpy_value * field` call `__rmul__`, instead of looping over the field.
    __array_ufunc__ = None

    def _brief(self) -> str:
        *stack, size, _ = getattr(self.cos, "shape", (0, 0))
        return f"to degree {size - 1}" + (f", a stack of {' x '.join(map(str, stack))}" if stack else "")

    def __init__(self, cos: ArrayLike, sin: ArrayLike) -> None:
        self.cos, self.sin = floating(cos), floating(sin)
        shape = self.cos.shape
        if shape != self.sin.shape or len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise InputError(
                f"harmonic coefficients have shapes {shape} and {self.sin.shape}: "
                "give two arrays of one shape [..., max_degree + 1, max_degree + 1]"
            )

    @classmethod
    def zeros(cls, max_degree: int) -> Self:
        """The zero field."""
        if max_degree < 0:
            raise InputError(f"max_degree is {max_degree}: it must be 0 or more")
        return cls(np.zeros((max_degree + 1,) * 2), np.zeros((max_degree + 1,) * 2))

    @classmethod
    def single(
        cls, degree: int, order: int, amplitude: ArrayLike = 1.0, max_degree: int | None = None
    ) -> Self:
        """The one harmonic `amplitude` p_lm(theta) cos(m phi). Its rms is amplitude / sqrt(4 pi)."""
        max_degree = degree if max_degree is None else max_degree
        if not 0 <= order <= degree <= max_degree:
            raise InputError(
                f"a harmonic needs 0 <= order <= degree <= max_degree, not {order}, {degree}, {max_degree}"
            )
        unit = cls.zeros(max_degree)
        unit.cos[degree, order] = 1.0
        return unit * amplitude

    @classmethod
    def from_convention(cls, cos: ArrayLike, sin: ArrayLike, name: Convention) -> Self:
        """A field from coefficients `[..., l, m]` in a named convention.

        - "citcoms": ours.
        - "geodetic": mean square 1 and no Condon-Shortley phase; ours = (-1)^m sqrt(4 pi) (C, S).
        - "citcomsve_ice": CitcomSVE's harmonic ice files, which hold the real and imaginary parts of
          complex coefficients; ours = sqrt(2) (C, -S) for m > 0 and C for m = 0.
        """
        given = cls(cos, sin)
        for_cos, for_sin = _convention_factors(name, given.max_degree)
        return cls(given.cos * like(for_cos, given.cos), given.sin * like(for_sin, given.sin))

    def to_convention(self, name: Convention) -> tuple[NumPyOrJax, NumPyOrJax]:
        """The cosine and sine coefficients in a convention named as in `from_convention`."""
        for_cos, for_sin = _convention_factors(name, self.max_degree)
        return self.cos / like(for_cos, self.cos), self.sin / like(for_sin, self.sin)

    @classmethod
    def from_grid(cls, values: ArrayLike, longitude: ArrayLike, latitude: ArrayLike, max_degree: int) -> Self:
        """The expansion of point values `[..., latitude, longitude]` on a global grid, in degrees.

        Latitudes are evenly spaced (with or without the poles) or Gaussian, in either order. Longitudes are
        evenly spaced from any origin, and the first may be repeated at the end. The result is exact for any
        field that the grid resolves, even one with degrees above `max_degree`. Degree L needs 2 L + 1
        longitudes and L + 1 latitudes, or L + 2 with both poles.
        """
        coefficients = grid.analyse(values, *radians(longitude, latitude), max_degree)
        return cls(coefficients[..., 0, :, :], coefficients[..., 1, :, :])

    def to_grid(self, longitude: ArrayLike, latitude: ArrayLike) -> NumPyOrJax:
        """Values `[..., latitude, longitude]` on the grid with these two axes, in degrees."""
        return grid.synthesize(pack(self), *radians(longitude, latitude))

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> NumPyOrJax:
        """Values `[..., *points]` at scattered points, in degrees, to 1e-9 of the field's size.

        The coordinates broadcast together and must be concrete. See `PointTransform` for repeated use.
        """
        return bands.evaluate(pack(self), *radians(longitude, latitude))

    @property
    def max_degree(self) -> int:
        return self.cos.shape[-1] - 1

    def __getitem__(self, index: _AxisIndex | tuple[_AxisIndex, ...]) -> Self:
        if self.cos.ndim == 2:
            raise IndexError("this field has no leading axis: for one coefficient use field.cos[l, m]")
        index = (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))
        xp = namespace(self.cos, *index)
        return type(self)(xp.asarray(self.cos)[index], xp.asarray(self.sin)[index])

    def __iter__(self) -> Iterator[Self]:
        # JAX clamps an index that is out of range, so iteration by indexing alone would never end.
        if self.cos.ndim == 2:
            raise TypeError("this field has no leading axis to iterate over")
        return (self[i] for i in range(self.cos.shape[0]))

    def __add__(self, other: "HarmonicField") -> Self:
        if not isinstance(other, HarmonicField):
            return NotImplemented
        max_degree = max(self.max_degree, other.max_degree)
        a, b = self.truncate(max_degree), other.truncate(max_degree)
        return type(self)(a.cos + b.cos, a.sin + b.sin)

    def __sub__(self, other: "HarmonicField") -> Self:
        return self + -other

    def __neg__(self) -> Self:
        return type(self)(-self.cos, -self.sin)

    def __mul__(self, factor: ArrayLike) -> Self:
        if isinstance(factor, HarmonicField):
            return NotImplemented
        return self.scale_degrees(namespace(factor).asarray(factor)[..., None])

    __rmul__ = __mul__

    def __truediv__(self, divisor: RealNumber) -> Self:
        return self * (1 / divisor)

    def scale_degrees(self, factor: ArrayLike) -> Self:
        """The field with degree l multiplied by `factor[..., l]`."""
        factor = typing.cast(NumPyOrJax, factor if namespace(factor) is not np else like(factor, self.cos))
        if factor.shape[-1:] not in ((1,), (self.max_degree + 1,)):
            raise InputError(
                f"factor has shape {factor.shape}: its last axis must run over degrees 0 to {self.max_degree}"
            )
        return type(self)(self.cos * factor[..., None], self.sin * factor[..., None])

    def truncate(self, max_degree: int, min_degree: int = 0) -> Self:
        """The field with only degrees `min_degree` to `max_degree`, padded with zeros if it has fewer."""
        if max_degree < 0:
            raise InputError(f"max_degree is {max_degree}: it must be 0 or more")
        size, extra = max_degree + 1, max_degree - self.max_degree
        parts = [part[..., :size, :size] for part in (self.cos, self.sin)]
        if extra > 0:
            widths = [(0, 0)] * (self.cos.ndim - 2) + [(0, extra)] * 2
            parts = [namespace(part).pad(part, widths) for part in parts]
        field = type(self)(*parts)
        return field.scale_degrees(np.arange(size) >= min_degree) if min_degree > 0 else field

    def power(self) -> NumPyOrJax:
        """Each degree's share `[..., l]` of the mean square: sum over m of (cos^2 + sin^2) / (4 pi)."""
        return (self.cos**2 + self.sin**2).sum(axis=-1) / (4 * np.pi)

    def rms(self) -> NumPyOrJax:
        """The root mean square over the sphere, degree 0 included."""
        return self.power().sum(axis=-1) ** 0.5

    def correlation(
        self, other: "HarmonicField", min_degree: int = 0, max_degree: int | None = None
    ) -> NumPyOrJax:
        """The correlation coefficient with another field over a range of degrees, by default all that both
        hold.
        """
        max_degree = min(self.max_degree, other.max_degree) if max_degree is None else max_degree
        if min_degree > max_degree:
            raise InputError(f"no degrees to correlate: min_degree {min_degree} exceeds {max_degree}")
        a, b = self.truncate(max_degree, min_degree), other.truncate(max_degree, min_degree)
        return (a.cos * b.cos + a.sin * b.sin).sum(axis=(-2, -1)) / (4 * np.pi * a.rms() * b.rms())


class VectorHarmonics(eqx.Module):
    """A tangential vector field on the sphere, as poloidal and toroidal coefficients in its own units.

    With P and T the sums of coefficient x harmonic / sqrt(l (l + 1)), southward and eastward components are

        v_theta = dP/dtheta + dT/dphi / sin(theta),    v_phi = dP/dphi / sin(theta) - dT/dtheta.

    The vector basis is orthonormal, so `poloidal.rms()` and `toroidal.rms()` are the rms speeds of the
    two parts. Degree 0 describes no motion. Toroidal degree 1 is the net rotation.
    """

    poloidal: HarmonicField
    toroidal: HarmonicField

    __array_ufunc__ = None

    def __init__(self, poloidal: HarmonicField, toroidal: HarmonicField) -> None:
        if poloidal.cos.shape[:-2] != toroidal.cos.shape[:-2]:
            raise InputError(
                f"poloidal and toroidal parts have leading shapes {poloidal.cos.shape[:-2]} "
                f"and {toroidal.cos.shape[:-2]}: make them equal"
            )
        max_degree = max(poloidal.max_degree, toroidal.max_degree)
        self.poloidal, self.toroidal = poloidal.truncate(max_degree), toroidal.truncate(max_degree)

    @classmethod
    def from_grid(
        cls, east: ArrayLike, north: ArrayLike, longitude: ArrayLike, latitude: ArrayLike, max_degree: int
    ) -> Self:
        """The expansion of eastward and northward components, on a grid as in `HarmonicField.from_grid`."""
        both = unpack(grid.analyse_vector(east, north, *radians(longitude, latitude), max_degree))
        return cls(both[..., 0], both[..., 1])

    def to_grid(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[NumPyOrJax, NumPyOrJax]:
        """Eastward and northward components `[..., latitude, longitude]` on a grid, in degrees."""
        theta, phi = radians(longitude, latitude)
        values = grid.synthesize(tangential.to_scalars(pack(self)), theta, phi)
        return tangential.east_north(values, theta[:, None], phi)

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[NumPyOrJax, NumPyOrJax]:
        """Eastward and northward components `[..., *points]` at points as in `HarmonicField.at`."""
        theta, phi = radians(longitude, latitude)
        values = bands.evaluate(tangential.to_scalars(pack(self)), theta, phi)
        return tangential.east_north(values, theta, phi)

    @property
    def max_degree(self) -> int:
        return self.poloidal.max_degree

    def __mul__(self, factor: ArrayLike) -> Self:
        return type(self)(self.poloidal * factor, self.toroidal * factor)

    __rmul__ = __mul__

    def truncate(self, max_degree: int, min_degree: int = 0) -> Self:
        """The field with only degrees `min_degree` to `max_degree`, padded with zeros if it has fewer."""
        return type(self)(*(part.truncate(max_degree, min_degree) for part in (self.poloidal, self.toroidal)))

    def divergence(self, radius: RealNumber = 1.0) -> HarmonicField:
        """The horizontal divergence on a sphere of that radius, positive where the flow spreads."""
        return self.poloidal.scale_degrees(-_wavenumber(self.max_degree)) / radius

    def vorticity(self, radius: RealNumber = 1.0) -> HarmonicField:
        """The radial vorticity on a sphere of that radius, positive anticlockwise seen from outside."""
        return self.toroidal.scale_degrees(_wavenumber(self.max_degree)) / radius


def pack(field: HarmonicField | VectorHarmonics) -> NumPyOrJax:
    """A field's coefficients in one array, as the transforms take them.

    A scalar field gives `[..., 2, l, m]`, cosine then sine. A vector field gives `[..., 2, 2, l, m]`,
    poloidal then toroidal.
    """
    if isinstance(field, VectorHarmonics):
        parts = pack(field.poloidal), pack(field.toroidal)
        return namespace(*parts).stack(parts, axis=-4)
    return namespace(field.cos, field.sin).stack([field.cos, field.sin], axis=-3)


def unpack(coefficients: NumPyOrJax) -> HarmonicField:
    """The field with coefficients `[..., 2, l, m]`, cosine then sine: the inverse of `pack`."""
    return HarmonicField(coefficients[..., 0, :, :], coefficients[..., 1, :, :])
