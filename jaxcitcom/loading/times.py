"""The times at which a viscoelastic problem is solved."""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, is_traced
from jaxcitcom.errors import InputError

MAX_STEPS = 1_000_000
# Times closer than this share of a run's length differ only by rounding.
RESOLUTION = 1e-10
# After a jump each step is longer than the first by this share of the time that has passed.
_GROWTH = 0.1


def as_times(times: ArrayLike, name: str = "times") -> np.ndarray:
    """Checks that times are finite and not traced, and returns them as a 1-D float64 array.

    `name` is what an error message calls them.
    """
    if is_traced(times):
        raise InputError(f"{name} are fixed and cannot be traced: pass plain numbers or a NumPy array")
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in seconds, not {times!r}") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of one or more finite numbers, in seconds")
    return values


def as_sequence(times: ArrayLike) -> tuple[float, ...]:
    """Checks that times rise, none coming more than twice, and returns them as a tuple.

    A repeated time is a jump. The first time is a jump already, from nothing.
    """
    times = as_times(times)
    if np.any(np.diff(times) < 0) or np.any(times[2:] == times[:-2]):
        raise InputError("times must run forward, none of them more than twice: give ages as negative times")
    return tuple(times.tolist())


class Stencil(NamedTuple):
    """The parabolas through three steps that give a value and a rate at each of some times, all `[time, 3]`.

    Attributes:
        steps: the indices of the steps. Where there are fewer than three, one comes again with no weight.
        value, rate: the weights of those steps in the value, and in the rate per second.
    """

    steps: NumPyOrJax
    value: NumPyOrJax
    rate: NumPyOrJax


def parabola(steps: Array, since: Array) -> Stencil:
    """The `Stencil` of one time, from three traced `steps` and the seconds `since` each of them ended."""
    # Newton's divided differences, of the three unit vectors.
    used, unit = jnp.diff(steps) > 0, jnp.eye(3, dtype=since.dtype)
    slopes = used[:, None] * jnp.diff(unit, axis=0) / jnp.where(used, -jnp.diff(since), 1)[:, None]
    bend, width = used.all() * (slopes[1] - slopes[0]), jnp.where(used.all(), since[0] - since[2], 1)
    value = unit[0] + since[0] * (slopes[0] + bend * (since[1] / width))
    return Stencil(steps[None], value[None], (slopes[0] + bend * (since[:2].sum() / width))[None])


@dataclasses.dataclass(frozen=True, init=False)
class TimeGrid:
    """The time steps of a viscoelastic run: step i ends at `times[i]`, in seconds.

    The first step, and each that repeats a time, has no length: it is the elastic response to a jump. The
    grid is hashable, so that it can be a static argument.
    """

    _times: tuple[float, ...]

    def __init__(self, times: ArrayLike) -> None:
        object.__setattr__(self, "_times", as_sequence(times))

    @classmethod
    def covering(
        cls, knots: ArrayLike, outputs: ArrayLike, max_step: float, first_step: float | None = None
    ) -> "TimeGrid":
        """Steps from the first of a forcing's `knots` to the last of `outputs`, landing on all of both.

        After the start and after each jump, steps grow from `first_step` to `max_step` by a tenth each.
        """
        knots, outputs = np.array(as_sequence(knots)), as_times(outputs, "output times")
        first_step = max_step if first_step is None else first_step
        if not 0 < first_step <= max_step < np.inf:
            raise InputError(f"need 0 < first_step <= max_step, not {first_step:g} and {max_step:g}")
        if outputs.min() < knots[0]:
            raise InputError(f"an output at {outputs.min():g} s comes before the start at {knots[0]:g} s")
        span = outputs.max() - knots[0]
        if span > MAX_STEPS * max_step:
            raise InputError(f"that makes over {MAX_STEPS:,} steps: give max_step in seconds")
        close = RESOLUTION * span
        breaks = np.unique(knots[knots <= outputs.max() + close])
        for output in outputs:
            breaks = breaks if np.abs(breaks - output).min() <= close else np.union1d(breaks, output)
        jumps = knots[1:][np.diff(knots) == 0]
        # In the coordinate `count`, of the time since the last jump, the wanted step is 1.
        growing = np.log(max_step / first_step) / _GROWTH
        grown = (max_step - first_step) / _GROWTH
        times, last_jump = [knots[0]], knots[0]
        for start, end in pairwise(breaks):
            since = np.array([start, end]) - last_jump
            count = np.log1p(_GROWTH * np.minimum(since, grown) / first_step) / _GROWTH
            count += np.maximum(since - grown, 0) / max_step
            count = np.linspace(count[0], count[1], max(int(np.ceil(np.ptp(count) - 1e-6)), 1) + 1)[1:-1]
            since = first_step * np.expm1(_GROWTH * np.minimum(count, growing)) / _GROWTH
            times += [*(last_jump + since + np.maximum(count - growing, 0) * max_step), end]
            if end in jumps:
                times.append(end)
                last_jump = end
        return cls(times)

    def __len__(self) -> int:
        return len(self._times)

    @property
    def times(self) -> np.ndarray:
        """The time at which each step ends, in seconds."""
        return np.array(self._times)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each step, in seconds."""
        return np.diff(self._times, prepend=self._times[0])

    @property
    def ratios(self) -> np.ndarray:
        """Each step's length over the one before, and 0 after a jump, as `Branches.step` takes them."""
        previous = np.append(0, self.lengths[:-1])
        return self.lengths / np.where(previous > 0, previous, np.inf)

    @property
    def before_jump(self) -> np.ndarray:
        """For each step, whether it ends just before a jump, as `History.at` takes it."""
        return np.append(self.lengths[1:] == 0, False)

    def index(self, times: ArrayLike) -> np.ndarray:
        """The index of the last step that ends at each of `times`. Refuses a time at which none ends."""
        times, close = as_times(times), RESOLUTION * np.ptp(self._times)
        index = np.searchsorted(self._times, times + close, side="right") - 1
        missed = np.abs(self.times[index] - times) > close
        if missed.any():
            raise InputError(f"no step ends at {times[missed][0]:g} s: add that time to the grid")
        return index

    def slack(self, dtype: DTypeLike) -> float:
        """The seconds within which two times of this run, held in this precision, count as the same."""
        return float(RESOLUTION * np.ptp(self._times) + 4 * jnp.finfo(dtype).eps * np.abs(self._times).max())

    def step_at(self, time: Array) -> Array:
        """The index of the last step that ends at a traced `time`, or else of the step that holds it.

        A time outside the run counts as its nearer end.
        """
        times, close = self.times.astype(time.dtype), self.slack(time.dtype)
        ended = jnp.searchsorted(times, jnp.maximum(time, times[0]) + close, side="right") - 1
        return jnp.minimum(ended + (time > jnp.take(times, ended) + close), len(self) - 1)

    def stencil_at(self, time: Array, knots: ArrayLike, last: Array) -> Stencil:
        """The `Stencil` of one traced `time`, from the steps up to the index `last`, which must reach it."""
        table = self.stencil(np.arange(len(self)), knots).steps
        steps = jnp.minimum(jnp.asarray(table)[jnp.minimum(self.step_at(time), last)], last)
        return parabola(steps, time - jnp.take(self.times.astype(time.dtype), steps))

    def stencil(self, steps: np.ndarray, knots: ArrayLike = ()) -> Stencil:
        """The `Stencil` of the times at which each of `steps` ends.

        The parabola does not reach across a jump, nor across `knots`, where the rate is the one just before.
        After a jump with no further step the rate is unknown, and the weights are zero.
        """
        times, lengths = self.times, self.lengths
        close = RESOLUTION * np.ptp(times)
        kinks = np.flatnonzero(np.isclose(times[:, None], knots, rtol=0, atol=close).any(axis=1))
        jumps = np.flatnonzero(lengths == 0)
        ends = np.unique(np.concatenate([kinks, jumps, jumps[1:] - 1, [len(times) - 1]]))
        stencils, weights = np.repeat(steps[:, None], 3, axis=1), np.zeros((len(steps), 3))
        for row, step in enumerate(steps):
            piece = np.searchsorted(ends, step) - (lengths[step] > 0)
            first, last = ends[piece], ends[min(piece + 1, len(ends) - 1)]
            near = np.arange(first, last + 1)[max(step - 2 - first, 0) :][:3]
            span = np.ptp(times[near])
            if span > 0:
                powers = np.vander((times[near] - times[step]) / span, increasing=True)
                stencils[row, : len(near)], weights[row, : len(near)] = near, np.linalg.inv(powers)[1] / span
        return Stencil(stencils, np.eye(3)[np.argmax(stencils == steps[:, None], axis=1)], weights)
