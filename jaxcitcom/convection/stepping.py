"""How long the steps are, and when a run ends."""

import math
import numbers
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import RealNumber, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.mantle import number

MAX_STEPS = 10_000_000
DEFAULT_STEPS = 100_000
_GROWTH = 1.5, 2.0
"""The largest ratio of a step's length to the last one's, with and without `accuracy`.

The second-order rule is stable below 2.41.
"""
_LEAST_COURANT = 0.25
"""The Courant number below which `accuracy` shortens no step, or noise in the flow could halt the run."""


class Stepping(eqx.Module):
    """How long the time steps of a convection run are, and when it ends.

    A run ends after `steps`, at `end_time` or in a steady state, whichever comes first.

    Attributes:
        steps: the most steps. A gradient's memory grows with the root of this. The default is as many as
            `step` needs to reach `end_time`, or else 100,000.
        step: a fixed length. Without one, each step is as long as the three limits below allow.
        courant: the node spacings that the fastest flow may cross in a step, summed over the directions.
        centred: judge that by the mean velocity of each cell between the nodes, and not at the Gauss points.
        accuracy: the share by which a step's velocity may differ from its extrapolation, or None.
        max_step: the longest step.
        steady: stop once the heat flows, the mean temperature and the rms velocity have all stayed within
            this share of their values for three transit times, or for 0.1 diffusion times if that is less.
    """

    end_time: RealNumber | None
    step: RealNumber | None
    max_step: RealNumber | None
    courant: RealNumber
    accuracy: RealNumber | None
    steady: RealNumber | None
    steps: int = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    _last_step: int | Array | None = eqx.field(repr=False)

    def __init__(
        self,
        steps: int | None = None,
        end_time: RealNumber | None = None,
        *,
        step: RealNumber | None = None,
        courant: RealNumber = 2.0,
        centred: bool = False,
        accuracy: RealNumber | None = 0.02,
        max_step: RealNumber | None = None,
        steady: RealNumber | None = None,
    ) -> None:
        given: tuple[Any, ...] = end_time, step, max_step, courant, accuracy, steady
        names = "end_time", "step", "max_step", "courant", "accuracy", "steady"
        self.end_time, self.step, self.max_step, self.courant, self.accuracy, self.steady = (  # type: ignore[assignment]
            None if value is None and name != "courant" else number(value, name, positive=True)
            for value, name in zip(given, names, strict=True)
        )
        if steps is None and end_time is None and steady is None:
            raise InputError("say when the run ends: give steps, end_time or steady")
        if step is not None and max_step is not None:
            raise InputError("give a fixed step or a max_step, not both")
        if steps is None:
            known = step is not None and end_time is not None and not is_traced((step, end_time))
            steps = math.ceil(min(end_time / step * (1 - 1e-6), 2 * MAX_STEPS)) if known else DEFAULT_STEPS  # type: ignore[operator, arg-type]
        if not isinstance(steps, numbers.Integral) or not 0 <= int(steps) <= MAX_STEPS:
            raise InputError(f"a run has a whole number of steps from 0 to {MAX_STEPS:,}, not {steps!r}")
        self.steps, self.centred, self._last_step = int(steps), bool(centred), None

    def last_step(self) -> int | Array:
        """The number of steps at which the run ends. After `with_steps_as_a_number` it may be traced."""
        return self.steps if self._last_step is None else self._last_step

    def with_steps_as_a_number(self) -> Self:
        """The same stepping with `last_step` as a leaf. Then `steps` is 1, or 0 for a run of no steps."""
        return replaced(self, steps=min(self.steps, 1), _last_step=self.last_step())

    def next_length(self, time: Array, last: Array, rate: Array, surprise: Array, first: Array) -> Array:
        """The length of the step that starts at `time`, after one of length `last`, which is 0 at the start.

        Args:
            rate: the node spacings crossed in unit time.
            surprise: the share by which the velocity differed from its extrapolation.
            first: the longest first step, from which `accuracy` lets them grow.
        """
        length = self.step
        if length is None:
            # Still rock sets no limit, and a derivative must not divide by zero.
            rate = jnp.maximum(rate, 1e-9 / first)
            length, growth = self.courant / rate, _GROWTH[self.accuracy is None]
            if self.accuracy is None:
                start = first if self.max_step is None else self.max_step
                length = jnp.minimum(length, jnp.where(last > 0, growth * last, start))
            else:
                factor = jnp.clip(jnp.sqrt(self.accuracy / jnp.maximum(surprise, 1e-9)), 0.5, growth)
                least = jnp.minimum(_LEAST_COURANT / rate, first)
                length = jnp.minimum(length, jnp.maximum(factor * last, least))
            length = length if self.max_step is None else jnp.minimum(length, self.max_step)
        if self.end_time is not None:
            # The last step lands on the end. Free steps share what is left, so that none is a sliver.
            left = self.end_time - time
            before = length if self.step is not None else jnp.minimum(length, left / 2)
            length = jnp.where(left <= length * (1 + 1e-6), left, before)
        return jnp.asarray(length, time.dtype)

    def length_toward(self, until: Array, time: Array, last: Array, planned: Array) -> Array:
        """The `planned` length of the step that starts at `time`, shortened so that a step lands on `until`.

        Two steps share what would leave a sliver, and none is over four times the `last`.
        """
        left, length = until - time, jnp.where(last > 0, jnp.minimum(planned, 4 * last), planned)
        landing = jnp.where(left > length * (1 + 1e-4), left / 2, left)
        ends_sooner = self.end_time is not None and until >= self.end_time * (1 - 1e-6)
        return jnp.where((left >= 1.25 * length) | ends_sooner, length, landing).astype(time.dtype)


class SteadyWatch(NamedTuple):
    """Detects a steady state: the watched quantities have stayed near `values` from the time `since` on."""

    values: Array
    since: Array

    def updated(self, values: Array, time: Array, tolerance: RealNumber) -> "SteadyWatch":
        """The watch, restarted at `time` if any of the `values` has moved by over the share `tolerance`."""
        moved = jnp.any(jnp.abs(values - self.values) > tolerance * jnp.abs(self.values))
        return SteadyWatch(jnp.where(moved, values, self.values), jnp.where(moved, time, self.since))
