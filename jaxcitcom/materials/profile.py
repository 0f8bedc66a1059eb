"""Functions of radius, and what every field tabulated in radius shares with them."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, floating, is_traced, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.printing import Brief, listed


def as_leaf(values: ArrayLike) -> NumPyOrJax:
    """Convert numbers to one floating-point array, to be stored as a pytree leaf.

    The array is JAX's if any of the numbers is, and otherwise NumPy's, so that reading input compiles
    nothing.
    """
    return floating(namespace(*jax.tree.leaves(values)).asarray(values))


def require_positive(value: RealNumber, name: str) -> None:
    """Check that an untraced `value` is one positive, finite number. An `InputError` calls it `name`."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not 0 < number < np.inf:
        raise InputError(f"{name} must be one positive, finite number, not {value!r}")


def as_radii(radii: ArrayLike, count: int) -> tuple[float, ...]:
    """Check that there are `count` rising radii, each at most twice, and return them as a static tuple."""
    if is_traced(radii):
        raise InputError("radii are fixed and cannot be traced: pass plain numbers or a NumPy array")
    radii = np.asarray(radii, dtype=float)
    if radii.shape != (count,) or count == 0:
        raise InputError(f"need one radius for each layer of values: got {radii.size} for {count}")
    if not np.isfinite(radii).all() or np.any(np.diff(radii) < 0) or np.any(radii[2:] == radii[:-2]):
        raise InputError("radii must be finite and run from the bottom up, none of them more than twice")
    return tuple(radii.tolist())


def bracket(nodes: ArrayLike, x: ArrayLike) -> tuple[NumPyOrJax, NumPyOrJax, NumPyOrJax]:
    """Indices of the rising `nodes` below and above x, and the upper one's weight in linear interpolation.

    All three have the shape of x. A point on a repeated node belongs to the side above it. Beyond the ends
    both indices are the end's. NumPy input stays in float64, so that rounding cannot carry a point across a
    jump.
    """
    xp = namespace(x)
    table, points = xp.asarray(nodes), xp.asarray(x)
    index = xp.searchsorted(table, points, side="right")
    below, above = xp.maximum(index - 1, 0), xp.minimum(index, len(table) - 1)
    inside = above > below
    width = xp.where(inside, table[above] - table[below], 1.0)
    return below, above, xp.where(inside, (points - table[below]) / width, 0.0)


@functools.partial(jax.jit, inline=True)
def blend(values: NumPyOrJax, below: int | NumPyOrJax, above: int | NumPyOrJax, weight: RealNumber) -> Array:
    """Interpolate linearly along the first axis of `values`, with the indices and weight from `bracket`.

    The result has shape `[*weight.shape, *values.shape[1:]]`.
    """
    values = jnp.asarray(values)
    weight = jnp.asarray(weight, values.dtype).reshape(np.shape(weight) + (1,) * (values.ndim - 1))
    return values[below] + weight * (values[above] - values[below])


class RadialTable(eqx.Module):
    """Base class of fields tabulated at fixed radii, which can be multiplied by scalars and radial profiles.

    `table * x` only appends x to `factors`. Each factor is evaluated at the radius asked for, so a
    product keeps every jump sharp and is differentiable in each of its parts.
    """

    _radii: tuple[float, ...] = eqx.field(static=True)
    factors: "tuple[NumPyOrJax | RadialProfile, ...]"

    # Makes NumPy hand `array * table` to __rmul__.
    __array_ufunc__ = None

    @property
    def radii(self) -> np.ndarray:
        """The radii of the tabulated values, from the bottom up."""
        return np.array(self._radii)

    @property
    def jumps(self) -> np.ndarray:
        """The radii where the field or any of its factors is discontinuous, from the bottom up."""
        return np.unique(np.concatenate([self._own_jumps(), *(p.jumps for p in self._profiles())]))

    @property
    def knots(self) -> np.ndarray:
        """The radii where the field or any of its factors is not smooth, from the bottom up."""
        return np.unique(np.concatenate([self._own_knots(), *(p.knots for p in self._profiles())]))

    def __mul__(self, factor: "NumberOrProfile") -> Self:
        if not isinstance(factor, RadialProfile):
            if not isinstance(factor, numbers.Real | np.ndarray | jax.Array):
                return NotImplemented
            if np.ndim(factor) != 0:  # type: ignore[arg-type]
                raise InputError("a factor is one number or a RadialProfile, not an array")
            factor = as_leaf(factor)
        return eqx.tree_at(lambda table: table.factors, self, (*self.factors, factor))

    __rmul__ = __mul__

    def _own_jumps(self) -> np.ndarray:
        """The radii where the tabulated values are discontinuous, ignoring the factors."""
        return self.radii[1:][np.diff(self.radii) == 0]

    def _own_knots(self) -> np.ndarray:
        """The radii where the tabulated values are not smooth, ignoring the factors."""
        return self.radii if len(self._radii) > 1 else np.empty(0)

    def _profiles(self) -> list["RadialProfile"]:
        """The factors that are radial profiles, without the scalar ones."""
        return [factor for factor in self.factors if isinstance(factor, RadialProfile)]

    def _scaled(self, values: Array, radius: ArrayLike, trailing_axes: int = 0) -> Array:
        """Multiply `values` by every factor at `radius`. `values` has `trailing_axes` more axes than it."""
        for factor in self.factors:
            scale = factor.at(radius) if isinstance(factor, RadialProfile) else factor
            values = _times(values, scale, trailing_axes)
        return values


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _times(values: Array, scale: Array, trailing_axes: int) -> Array:
    """The product of `values` and `scale`, which has `trailing_axes` fewer axes. Either may be infinite."""
    scale = scale.astype(values.dtype).reshape(scale.shape + (1,) * trailing_axes)
    # An elastic layer's infinite viscosity must not reach the gradient of the other factor.
    infinite = jnp.isinf(values) | jnp.isinf(scale)
    product = jnp.where(infinite, 1, values) * jnp.where(infinite, 1, scale)
    return jnp.where(infinite, jax.lax.stop_gradient(values * scale), product)


class RadialProfile(Brief, RadialTable):
    """A function of radius, built with `layers` or `linear`, in the units of its radii and values.

    `values` is the leaf to invert for; radii are static. On a jump the value is the one above it.
    """

    values: Float[NumPyOrJax, " radius"]
    interpolation: str = eqx.field(static=True)
    # A fine table of a piecewise smooth function names the ends of the pieces, not every sample.
    _knots: tuple[float, ...] | None = eqx.field(static=True, default=None)

    def _brief(self) -> str:
        factors = "".join(f", times {by if isinstance(by, Brief) else listed(by)}" for by in self.factors)
        return f"{self.interpolation}: {listed(self.values)} at radii {listed(self.radii)}{factors}"

    @property
    def is_layered(self) -> bool:
        """Whether the profile, with its factors, is constant between its jumps."""
        return self.interpolation == "layers" and all(factor.is_layered for factor in self._profiles())

    @classmethod
    def layers(cls, radii: ArrayLike, values: ArrayLike) -> "RadialProfile":
        """A profile of uniform layers. Each value holds from its radius up to the next.

        The first value also holds below its radius.
        """
        profile = cls._checked(radii, values, "layers")
        if np.any(np.diff(profile.radii) == 0):
            raise InputError("a layer has no thickness: give each layer's bottom radius once")
        return profile

    @classmethod
    def linear(cls, radii: ArrayLike, values: ArrayLike, log: bool = False) -> "RadialProfile":
        """A profile that is linear between rising `radii` and constant beyond them.

        With `log` the logarithm of the values is linear. A repeated radius is a jump.
        """
        return cls._checked(radii, values, "log" if log else "linear")

    @classmethod
    def _checked(cls, radii: ArrayLike, values: ArrayLike, interpolation: str) -> "RadialProfile":
        """Check the radii and values, and build a profile with "layers", "linear" or "log" interpolation."""
        values = as_leaf(values)
        if values.ndim != 1:
            raise InputError(f"a profile takes one value for each radius, not values of shape {values.shape}")
        if not isinstance(values, jax.core.Tracer):
            known = np.asarray(values)
            if np.isnan(known).any() or (interpolation != "layers" and np.isinf(known).any()):
                raise InputError("a profile's values must be finite; only a uniform layer may be infinite")
            if interpolation == "log" and np.any(known <= 0):
                raise InputError("values interpolated in the logarithm must be positive")
        return cls(as_radii(radii, len(values)), (), values, interpolation)

    def at(self, radius: ArrayLike) -> Array:
        """Evaluate the profile, factors included, at `radius`. The result has the shape of `radius`."""
        below, above, weight = bracket(self._radii, radius)
        if self.interpolation == "layers":
            values = jnp.take(self.values, below, mode="clip")
        elif self.interpolation == "log":
            values = jnp.exp(blend(jnp.log(self.values), below, above, weight))
        else:
            values = blend(self.values, below, above, weight)
        return self._scaled(values, radius)

    def _with_knots(self, knots: Iterable[float]) -> "RadialProfile":
        """A copy of the profile that reports only these radii as its knots, in place of every sample's."""
        return dataclasses.replace(self, _knots=tuple(map(float, knots)))

    def _own_jumps(self) -> np.ndarray:
        return self.radii[1:] if self.interpolation == "layers" else super()._own_jumps()

    def _own_knots(self) -> np.ndarray:
        if self._knots is not None:
            return np.array(self._knots)
        return self._own_jumps() if self.interpolation == "layers" else super()._own_knots()


NumberOrProfile: TypeAlias = RealNumber | RadialProfile
"""A property that is one number everywhere, or a function of radius."""


def as_profile(value: NumberOrProfile, name: str) -> RadialProfile:
    """Return a `RadialProfile` unchanged, or turn one number into a uniform profile.

    Anything else raises an `InputError`, which calls the value `name`.
    """
    if isinstance(value, RadialProfile):
        return value
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array) or np.ndim(value):  # type: ignore[arg-type]
        raise InputError(f"{name} must be one number or a RadialProfile, not {type(value).__name__}")
    return RadialProfile.layers([0.0], [value])
