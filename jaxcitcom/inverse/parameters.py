"""Unknowns, and the numbers and radial profiles that they stand for."""

import abc
import numbers
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, contract
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.splines import SplineBasis
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.profile import as_radii

Bounds: TypeAlias = Sequence[ArrayLike] | np.ndarray
"""The lower and then the upper bound on a parameter's values, each one number or one for each unknown."""


class Slopes(NamedTuple):
    """A parameter's spatial gradient at sample points: one matrix `[sample, unknown]` for each component.

    `weights` are the samples' shares of the mean over a domain of this `thickness`. Unless `pointwise`, the
    samples are not places, and only the weighted sum of squares has a meaning.
    """

    radial: sparse.sparray
    lateral: list[sparse.sparray]
    weights: np.ndarray
    thickness: float
    pointwise: bool = True


class Axis(NamedTuple):
    """Where the unknowns lie along one of their axes, for a prior that correlates them.

    `positions` are `[unknown, coordinate]`: a radius, a time, or the Cartesian coordinates of a place. A
    harmonic has its wavenumber, and a region, which correlates with no other, has none.
    """

    kind: Literal["radius", "time", "place", "harmonic", "region"]
    positions: np.ndarray


class Parameter(eqx.Module):
    """Unknowns that stand for a field. With `log` they are natural logarithms of its values.

    Attributes:
        start, lower, upper: the first unknowns, which regularisers pull towards, and their bounds.
        scale: a change that counts as large: 1 in a logarithm.
    """

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log: bool = eqx.field(static=True)
    scale: float = eqx.field(static=True)

    is_lateral: ClassVar[bool] = False
    """Whether the field is an array that varies laterally."""

    def _set(self, shape: tuple[int, ...], start: ArrayLike, bounds: Bounds | None, log: bool) -> None:
        """Checks `start` and `bounds`, both physical values, and sets them for unknowns of this shape."""
        try:
            low, high = (0 if log else -np.inf, np.inf) if bounds is None else bounds
            start, low, high = (np.broadcast_to(np.asarray(x, float), shape) for x in (start, low, high))
        except (TypeError, ValueError):
            raise InputError(
                f"start and each of the two bounds must be one number, or an array of shape {shape}"
            ) from None
        if not np.isfinite(start).all() or (log and (np.any(start <= 0) or np.any(low < 0))):
            raise InputError("start must be finite and, if logarithms are sought, positive like its bounds")
        if not np.all((low <= start) & (start <= high)):
            raise InputError("start must lie within the bounds: give the lower bound first")
        with np.errstate(divide="ignore"):
            self.start, self.lower, self.upper = (np.log(x) if log else x.copy() for x in (start, low, high))
        span = np.max(high - low)
        self.log = bool(log)
        self.scale = 1.0 if log else float(span / 4 if 0 < span < np.inf else np.abs(start).max() or 1)

    def physical(self, unknowns: RealNumber) -> Array:
        """The physical values of unknowns: their exponentials with `log`, and otherwise themselves."""
        return jnp.exp(unknowns) if self.log else jnp.asarray(unknowns)

    def size(self, change: np.ndarray) -> float:
        """About the largest change of the field from a `change` of the unknowns, in units of `scale`."""
        return float(np.abs(change).max()) / self.scale

    def axes(self) -> tuple[Axis, ...]:
        """An `Axis` for each axis of the unknowns. By default no unknown correlates with another."""
        return tuple(Axis("region", np.empty((count, 0))) for count in self.start.shape)

    @abc.abstractmethod
    def field(self, unknowns: NumPyOrJax) -> Array | RadialProfile:
        """The number, profile or array that these unknowns stand for, as the forward function receives it."""

    @abc.abstractmethod
    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        """A matrix `[sample, unknown]` that samples the field or its logarithm, and the samples' weights.

        The weighted sum of the squares of the samples is the mean square over the domain.
        """

    @abc.abstractmethod
    def slopes(self) -> Slopes:
        """The matrices that give the spatial gradient of the field or its logarithm from the unknowns."""


class Scalar(Parameter):
    """One number of a law, such as an activation energy, a density scaling or a lithosphere's thickness."""

    def __init__(self, start: float, bounds: Bounds | None = None, log: bool = True) -> None:
        self._set((), start, bounds, log)

    def field(self, unknowns: RealNumber) -> Array:
        return self.physical(unknowns)

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        return sparse.eye_array(1), np.ones(1)

    def slopes(self) -> Slopes:
        raise InputError("one number has no gradient: it can only be damped")


class Layers(Parameter):
    """A `RadialProfile` of uniform layers between rising `radii`, of which there is one more than layers.

    `start` is a number, one for each layer from the bottom up, or a profile. The ends go on beyond `radii`.
    """

    radii: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        radii: ArrayLike,
        start: ArrayLike | RadialProfile = 1.0,
        bounds: Bounds | None = None,
        log: bool = True,
    ) -> None:
        self.radii = as_radii(radii, np.size(radii))
        if len(self.radii) < 2 or np.any(np.diff(self.radii) == 0):
            raise InputError("give the layers' boundaries from the bottom to the top, each once")
        edges = np.array(self.radii)
        self._set((len(edges) - 1,), _sampled(start, (edges[1:] + edges[:-1]) / 2), bounds, log)

    def field(self, unknowns: NumPyOrJax) -> RadialProfile:
        return RadialProfile.layers(self.radii[:-1], self.physical(unknowns))

    def basis(self, radius: ArrayLike) -> np.ndarray:
        """The matrix `[radius, unknown]` that gives the profile, or its logarithm."""
        return np.eye(self.start.size)[np.searchsorted(self.radii[1:-1], radius, side="right")]

    def axes(self) -> tuple[Axis, ...]:
        return (layer_axis(np.array(self.radii)),)

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        return sparse.eye_array(self.start.size), np.diff(self.radii) / np.ptp(self.radii)

    def slopes(self) -> Slopes:
        up, down = layer_slopes(np.array(self.radii))
        return Slopes(sparse.vstack([up, down]), [], np.tile(self.samples()[1] / 2, 2), np.ptp(self.radii))


class Splines(Parameter):
    """A smooth `RadialProfile`: cubic B-splines on rising `knots`. A knot that is given twice is a jump.

    `start` is a number, one for each spline, or a profile. The profile keeps within its unknowns' bounds.
    """

    splines: SplineBasis = eqx.field(static=True)

    def __init__(
        self,
        knots: ArrayLike,
        start: ArrayLike | RadialProfile = 1.0,
        bounds: Bounds | None = None,
        log: bool = True,
    ) -> None:
        self.splines = SplineBasis.on(knots)
        self._set((self.splines.count,), _sampled(start, self.splines.centres), bounds, log)

    @property
    def radii(self) -> tuple[float, ...]:
        """The radii of the knots, from the bottom up."""
        return self.splines.knots

    def field(self, unknowns: ArrayLike) -> RadialProfile:
        radii, basis = self.splines.table()
        values = self.physical(contract("rk,k->r", basis, jnp.asarray(unknowns)))
        return RadialProfile.linear(radii, values, self.log)._with_knots(np.unique(self.radii))

    def basis(self, radius: ArrayLike) -> np.ndarray:
        """The matrix `[radius, unknown]` that gives the profile, or its logarithm."""
        return self.splines.at(radius)

    def axes(self) -> tuple[Axis, ...]:
        return (spline_axis(self.splines),)

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        radius, weights = self.splines.quadrature()
        return sparse.csr_array(self.splines.at(radius)), weights

    def slopes(self) -> Slopes:
        radius, weights = self.splines.quadrature()
        return Slopes(sparse.csr_array(self.splines.at(radius, 1)), [], weights, np.ptp(self.radii))


def lithosphere(
    thickness: RealNumber, contrast: RealNumber, surface: float, deepest: float = 300e3, width: float = 10e3
) -> RadialProfile:
    """A profile of a viscosity factor: `contrast` above the depth `thickness`, and 1 below. Both can be
    traced.

    `surface` is the radius of the surface, and the default lengths are in metres. Radii are fixed, so the
    base is a smooth step in the logarithm, logistic with this `width`. A mesh should resolve it wherever it
    may move, which is down to `deepest`.
    """
    if not all(isinstance(x, numbers.Real) for x in (surface, deepest, width)) or not 0 < width < deepest:
        raise InputError("surface, deepest and width are plain numbers, with 0 < width < deepest")
    pieces = int(np.ceil(min(deepest / (3 * width), 100)))
    depths = np.linspace(deepest, 0, 16 * pieces + 1)
    step = jax.nn.sigmoid((thickness - depths) / width)
    share = (step - step[0]) / (step[-1] - step[0])
    profile = RadialProfile.linear(surface - depths, jnp.exp(share * jnp.log(contrast)), log=True)
    return profile._with_knots(surface - depths[::16])


def layer_axis(edges: np.ndarray) -> Axis:
    """The `Axis` of the layers between these radii, which lie at their middles."""
    return Axis("radius", (edges[1:] + edges[:-1])[:, None] / 2)


def spline_axis(splines: SplineBasis) -> Axis:
    """The `Axis` of splines. The two sides of a jump are set so far apart that they do not correlate."""
    knots = np.array(splines.knots)
    side = np.searchsorted(knots[1:][np.diff(knots) == 0], splines.centres)
    return Axis("radius", np.column_stack([splines.centres, 1e3 * np.ptp(knots) * side]))


def layer_slopes(edges: np.ndarray) -> tuple[sparse.sparray, sparse.sparray]:
    """Two matrices `[layer, layer]` that give the slope from each layer to the one above, and to the one
    below.

    `edges` are the radii of the layers' boundaries. Beyond the ends the slope is zero.
    """
    count = len(edges) - 1
    spacing = np.diff(edges[1:] + edges[:-1]) / 2
    between = sparse.csr_array(np.diff(np.eye(count), axis=0) / spacing[:, None])
    nothing = sparse.csr_array((1, count))
    return sparse.vstack([between, nothing]), sparse.vstack([nothing, between])


def _sampled(start: ArrayLike | RadialProfile, radius: np.ndarray) -> ArrayLike:
    return start.at(radius) if isinstance(start, RadialProfile) else start
