"""A field on the surface as a function of time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcitcom.arrays import ArrayLike, is_traced, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading.times import MAX_STEPS, as_sequence
from jaxcitcom.materials.profile import blend, bracket
from jaxcitcom.mesh import Points
from jaxcitcom.parallel import Local

LoadFunction: TypeAlias = Callable[[Points], ArrayLike]
"""A function that gives a surface load, in kg/m2, at `Points`."""


class Place(NamedTuple):
    """Where one time, or an array of times, lies among the times of a history.

    Attributes:
        below, above: the indices of the two slices between which to interpolate.
        weight: the share of the slice `above`, from 0 to 1.
        started: whether the history has begun.
    """

    below: Any
    above: Any
    weight: Any
    started: Any


class Timeline(eqx.Module):
    """The base of histories: fixed, rising times in seconds, of which a repeated one is a jump."""

    _times: tuple[float, ...] = eqx.field(static=True)

    @property
    def times(self) -> np.ndarray:
        """The times of the history's slices, in seconds."""
        return np.array(self._times)

    def place(self, time: ArrayLike, before_jump: ArrayLike) -> Place:
        """Locates `time`, in seconds, among the history's times. Both arguments may be traced arrays.

        A time on a jump is placed after the jump, unless `before_jump`.
        """
        xp = namespace(time, before_jump)
        time, last = xp.asarray(time), len(self._times) - 1
        after = bracket(self._times, time)
        # Seen backward in time, the side of a jump that `bracket` takes is the earlier one.
        below, above, weight = bracket(-self.times[::-1], -time)
        before = last - below, last - above, weight
        place = [xp.where(before_jump, *sides) for sides in zip(before, after, strict=True)]
        started = xp.where(before_jump, time > self._times[0], time >= self._times[0])
        return Place(place[0], place[1], place[2], started)


class History(Timeline):
    """A surface load or a tide through time: harmonics `field[time, l, m]`, linear between times in seconds.

    The field is zero before the first time and constant after the last. A repeated time is a jump.

    For the 3-D solver a load may instead be a list with a function of `Points` for each time. The functions
    are sampled at the surface's Gauss points, so give a sharp edge a width, or put it on element boundaries.
    """

    field: Any
    """A `HarmonicField`, a tuple of functions, or their values `[element, point, time]` in a `Local`."""
    period: float | None = eqx.field(static=True)
    """The period in seconds of a history that `periodic` made, and otherwise None."""

    def __init__(
        self, times: ArrayLike, field: HarmonicField | Sequence[LoadFunction], *, period: float | None = None
    ) -> None:
        self._times, self.period = as_sequence(times), period
        if isinstance(field, list | tuple) and len(field) == len(self._times) and all(map(callable, field)):
            self.field = tuple(field)
            return
        if not isinstance(field, HarmonicField) or field.cos.shape[:-2] != (len(self._times),):
            raise InputError(
                f"a history needs a HarmonicField [time, l, m] with {len(self._times)} times, or functions"
            )
        if not is_traced(field) and not (np.isfinite(field.cos).all() and np.isfinite(field.sin).all()):
            raise InputError("the coefficients of a history must be finite")
        self.field = field

    @classmethod
    def step(cls, field: HarmonicField | LoadFunction, time: float = 0.0) -> "History":
        """A history of one field or function of `Points`, applied at `time` in seconds and then held."""
        return cls([time], [field] if callable(field) else _single(field) * np.ones(1))

    @classmethod
    def periodic(
        cls,
        field: HarmonicField,
        period: float,
        cycles: float,
        quadrature: HarmonicField | None = None,
        samples: int = 64,
    ) -> "History":
        """The history `field` cos(2 pi t / period) + `quadrature` sin(2 pi t / period), from t = 0.

        It lasts for `cycles` periods, and `period` is in seconds. The curve is linear between `samples`
        points a cycle, which lowers its amplitude by 3.3 / samples^2.
        """
        if not (0 < period < np.inf and samples >= 4 and 0 < cycles * samples <= MAX_STEPS):
            raise InputError(
                f"need a positive period, 4 or more samples a cycle, and at most {MAX_STEPS:,} in all"
            )
        turns = np.arange(np.ceil(cycles * samples) + 1) / samples
        wave = _single(field) * np.cos(2 * np.pi * turns)
        if quadrature is not None:
            wave = wave + _single(quadrature) * np.sin(2 * np.pi * turns)
        return cls(period * turns, wave, period=float(period))

    @property
    def max_degree(self) -> int:
        """The highest degree of the harmonics, or 0 for a load given as functions."""
        return self.field.max_degree if self.is_harmonic else 0

    @property
    def is_harmonic(self) -> bool:
        return isinstance(self.field, HarmonicField)

    def at(self, time: ArrayLike, before_jump: ArrayLike = False) -> HarmonicField:
        """The harmonics `[*time.shape, l, m]` at `time` in seconds: after a jump, unless `before_jump`.

        Both arguments may be traced, so that a time loop need not store the field of every step.
        """
        if not self.is_harmonic:
            raise InputError("this needs a load in harmonics: see HarmonicField.from_grid")
        return self.at_place(self.place(time, before_jump))

    def at_place(self, place: Place) -> Any:
        """The field interpolated to a `Place` in time, and zero before the start.

        The result is harmonics, or values `[element, point]` for a load that a model has put on its mesh.
        """
        field = jnp.moveaxis(self.field.value, -1, 0) if isinstance(self.field, Local) else self.field
        return jax.tree.map(lambda part: blend(part, *place[:3]) * place.started[..., None, None], field)


def _single(field: HarmonicField) -> HarmonicField:
    """Returns `field` after checking that it is one `HarmonicField[l, m]`, with no further axis."""
    if not isinstance(field, HarmonicField) or field.cos.ndim != 2:
        raise InputError("give one HarmonicField [l, m], such as HarmonicField.single(degree, order)")
    return field
