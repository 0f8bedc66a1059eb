"""The load of ice and ocean on a spherically symmetric planet, by the pseudo-spectral method.

The answer to a step load is fitted by a ladder of exponentials, so a time step needs one number for each of
them and not the whole past. The fit only moves the water: results are an exact convolution with the load.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast
from jaxcitcom.harmonics.cells import CellTransform
from jaxcitcom.loading import Forcing, TimeGrid
from jaxcitcom.loading.ocean import Basin, Cover

PASSES = 4
"""How many times the twin runs an ice history by default, to find the topography at its start."""
# Iterations of the sea-level equation in a time step. Each shrinks the error of the water's load about
# fivefold. A jump has no good first guess, and gets the square of this number.
_ITERATIONS = 3
# The number of exponentials in the fit for each decade of time.
_RUNGS_PER_DECADE = 3


class Ladder(NamedTuple):
    """A set of decaying exponentials, and the matrix that fits them to the response f(t) to a step load.

    The fit is f(t) - f(0) = sum of a (1 - exp(-t / timescale)).

    Attributes:
        ages: the times after the step at which f is sampled, in seconds.
        timescales: the decay time of each exponential, in seconds.
        fit: `[timescale, age]`, from f(ages) - f(0) to the amplitudes a.
    """

    ages: np.ndarray
    timescales: np.ndarray
    fit: np.ndarray


def ladder(steps: TimeGrid, finer: float = 8) -> Ladder:
    """Choose exponentials whose timescales run from the shortest step over `finer` to the whole history.

    There are none if no time passes.
    """
    if not (span := np.ptp(steps.times)):
        return Ladder(np.empty(0), np.empty(0), np.empty((0, 0)))
    youngest = max(steps.lengths[steps.lengths > 0].min() / finer, 1e-5 * span)
    decades = np.log10(span / youngest)
    ages = np.geomspace(youngest, span, int(4 * _RUNGS_PER_DECADE * decades) + 2)
    timescales = np.geomspace(youngest, 3 * span, int(_RUNGS_PER_DECADE * (decades + 0.5)) + 2)
    return Ladder(ages, timescales, np.linalg.pinv(-np.expm1(-ages[:, None] / timescales), 1e-7))


class Memory(NamedTuple):
    """All that a time step needs of the past. Fields are harmonics `[2, l, m]`.

    Attributes:
        fading: the load's changes so far, each faded by its age, for each exponential of the ladder.
        load: ice, water and other loads together, in kg/m2.
        level, change: geoid less uplift, N - U, in metres, and its change in the last step.
        shift: the uniform height of the sea surface over the geoid, in metres.
    """

    fading: Array
    load: Array
    level: Array
    change: Array
    shift: Array


class Kernel(NamedTuple):
    """The response of one quantity to a step load of 1 kg/m2, as a `Ladder` fits it.

    Attributes:
        elastic, amplitudes: the response at once `[l, m]`, and that of each exponential `[rung, 1, l, m]`.
        timescales: of the exponentials `[rung, 1, 1, 1]`, in seconds.
    """

    elastic: Array
    amplitudes: Array
    timescales: NumPyOrJax

    @classmethod
    def of_modes(cls, elastic: Array, amplitudes: Array, ladder: Ladder) -> Self:
        """The kernel from values `[..., mode]`: one for each degree, and a last for degree 2 and order 1."""
        degree = np.arange(elastic.shape[-1] - 1)
        is_polar = (degree[:, None] == 2) & (degree == 1)
        elastic, amplitudes = (
            jnp.where(is_polar, x[..., -1:, None], x[..., :-1, None]) for x in (elastic, amplitudes)
        )
        return cls(elastic, amplitudes[:, None], cast(ladder.timescales[:, None, None, None], elastic.dtype))

    def at_rest(self) -> Memory:
        """The `Memory` before any load."""
        zero = jnp.zeros((2, *self.elastic.shape), self.elastic.dtype)
        return Memory(zero * jnp.zeros_like(self.amplitudes), zero, zero, zero, jnp.zeros((), zero.dtype))

    def value(self, past: Memory) -> Array:
        """The quantity's harmonics under a load with this past."""
        return self.elastic * past.load + _over_rungs(self.amplitudes * (past.load - past.fading))

    def rate(self, past: Memory, load_rate: Array) -> Array:
        """The rate per second of `value`, while the load changes at `load_rate`."""
        return self.elastic * load_rate + _over_rungs(self.amplitudes / self.timescales * past.fading)


def _over_rungs(terms: Array) -> Array:
    """The sum along the first axis, term by term: JAX 0.10.2 gets this one wrong as a reduction."""
    return sum(terms, jnp.zeros(terms.shape[1:], terms.dtype))


def take_step(
    transform: CellTransform,
    kernel: Kernel,
    past: Memory,
    basin: Basin,
    cover: Cover,
    other: NumPyOrJax,
    length: Array,
    ratio: Array,
) -> Memory:
    """Solves the sea-level equation at the end of a step, during which the load is linear in time.

    Args:
        kernel: the response of the level N - U.
        cover, other: the ice at the step's end, and the load `[2, l, m]` that is neither ice nor water.
        length, ratio: the step's length in seconds, and that over the length of the step before.
    """
    spans = length / kernel.timescales
    ramp = jnp.where(spans > 0, -jnp.expm1(-spans) / jnp.where(spans > 0, spans, 1), 1)
    faded = past._replace(fading=jnp.exp(-spans) * past.fading)
    held, compliance = kernel.value(faded), kernel.elastic + _over_rungs(kernel.amplitudes * (1 - ramp))

    def improve(_: Array, guess: tuple[Array, ...]) -> tuple[NumPyOrJax, ...]:
        level = 0.0 if basin.ocean is None else transform.synthesize(guess[0])
        water = basin.settle(level, cover, guess[2], rounds=1)
        load = transform.analyse(water.load) + other
        return held + compliance * (load - past.load), load, water.shift

    def improve_if_due(count: Array, guess: tuple[Array, ...]) -> tuple[NumPyOrJax, ...]:
        return jax.lax.cond(
            (count < _ITERATIONS) | (length == 0), improve, lambda _, same: same, count, guess
        )

    guess = past.level + jnp.minimum(ratio, 2) * past.change, past.load, past.shift
    level, load, shift = jax.lax.fori_loop(
        0, 1 if basin.ocean is None else _ITERATIONS**2, improve_if_due, guess
    )
    return Memory(faded.fading + ramp * (load - past.load), load, level, level - past.level, shift)


class Loads(NamedTuple):
    """The surface load that a pass through the ice history finds, and the topography that it starts from.

    Attributes:
        load: harmonics `[step, 2, l, m]` of ice, water and other loads together, in kg/m2.
        bed: the topography `[latitude, longitude]` at the start, in metres. None unless shorelines move.
        next_bed: the topography from which a further pass would start, or None likewise.
    """

    load: Array
    bed: NumPyOrJax | None
    next_bed: NumPyOrJax | None


def flood(
    forcing: Forcing,
    steps: TimeGrid,
    transform: CellTransform,
    kernel: Kernel,
    others: NumPyOrJax,
    passes: int,
) -> Loads:
    """Solve the sea-level equation in so many passes over the ice history, and return the loads of the last.

    Args:
        kernel: the response of geoid less uplift, N - U, in metres.
        others: loads `[step, 2, l, m]` in kg/m2 that are neither ice nor water.
    """
    ice, ocean = forcing.ice, forcing.ocean
    assert ice is not None
    is_present = np.arange(len(steps)) == steps.index(forcing.present)[0]
    places = ice.place(steps.times, steps.before_jump)
    tables = *cast((places, steps.lengths, steps.ratios), kernel.elastic.dtype), is_present, others

    def one_pass(bed: NumPyOrJax | None) -> Loads:
        basin = Basin(ice, ocean, bed)

        def advance(state: tuple[Memory, Array], step: tuple[Any, ...]) -> tuple[tuple[Memory, Array], Array]:
            place, length, ratio, is_present, other = step
            now = take_step(transform, kernel, state[0], basin, basin.cover(place), other, length, ratio)
            return (now, jnp.where(is_present, now.level, state[1])), now.load

        rest = kernel.at_rest()
        (_, present), loads = jax.lax.scan(
            jax.checkpoint(advance, prevent_cse=False), (rest, rest.level), tables
        )
        if bed is None:
            return Loads(loads, None, None)
        level = transform.synthesize(present)
        shift = basin.settle(level, basin.cover(ice.place(forcing.present, False))).shift
        return Loads(loads, bed, ocean.topography + level + shift)  # type: ignore[union-attr]

    first = forcing.first_bed
    if passes == 1:
        return one_pass(first)
    again = jax.checkpoint(lambda last, _: (one_pass(last.next_bed), None), prevent_cse=False)
    return jax.lax.scan(again, Loads(jnp.zeros_like(others), first, first), length=passes)[0]
