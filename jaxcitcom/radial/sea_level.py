"""The load of ice and ocean on a spherically symmetric planet, by the pseudo-spectral method.

The answer to a step load is fitted by a ladder of exponentials, so a time step needs one number for each of
them and not the whole past. The fit only moves the water: results are an exact convolution with the load.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.harmonics.cells import CellTransform
from jaxcitcom.loading import Forcing, TimeGrid
from jaxcitcom.loading.ocean import Basin

PASSES = 4
"""How many times the twin runs an ice history by default, to find the topography at its start."""
# Iterations of the sea-level equation in a time step. Each shrinks the error of the water's load about
# fivefold. A jump has no good first guess, so its step is also repeated this many times.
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


def ladder(steps: TimeGrid) -> Ladder:
    """Choose exponentials whose timescales span the time steps and the length of the whole history."""
    span = np.ptp(steps.times) or 1.0
    youngest = max(steps.lengths[steps.lengths > 0].min(initial=span) / 8, 1e-5 * span)
    decades = np.log10(span / youngest)
    ages = np.geomspace(youngest, span, int(4 * _RUNGS_PER_DECADE * decades) + 2)
    timescales = np.geomspace(youngest, 3 * span, int(_RUNGS_PER_DECADE * (decades + 0.5)) + 2)
    return Ladder(ages, timescales, np.linalg.pinv(-np.expm1(-ages[:, None] / timescales), 1e-7))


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
    forcing: Forcing, steps: TimeGrid, transform: CellTransform, response: Array, others: NumPyOrJax
) -> Loads:
    """Solve the sea-level equation over the ice history, and return the loads of the last pass.

    The history is run as many times as the forcing has passes.

    Args:
        response: geoid less uplift, N - U `[age, l, m]`, in metres under a step load of 1 kg/m2, at age 0 and
            then at the ages of `ladder(steps)`.
        others: loads `[step, 2, l, m]` in kg/m2 that are neither ice nor water.
    """
    ice, ocean, dtype = forcing.ice, forcing.ocean, response.dtype
    assert ice is not None
    _, timescales, fit = ladder(steps)
    amplitudes = contract("ka,alm->klm", cast(fit, dtype), response[1:] - response[0])[:, None]
    final = response[0] + amplitudes.sum(axis=0)
    repeats = np.where(steps.lengths == 0, _ITERATIONS, 1)
    order, kept = np.repeat(np.arange(len(steps)), repeats), np.cumsum(repeats) - 1
    spans = (steps.lengths[:, None] / timescales)[..., None, None, None]
    ramps = np.divide(-np.expm1(-spans), spans, out=np.ones_like(spans), where=spans > 0)
    places = ice.place(steps.times, steps.before_jump)
    tables = jax.tree.map(lambda x: x[order], (places, np.exp(-spans), ramps, np.minimum(steps.ratios, 2)))
    tables = *cast(tables, dtype), order

    def one_pass(bed: NumPyOrJax | None) -> Loads:
        basin = Basin(ice, ocean, bed)

        def advance(state: tuple[Array, ...], step: tuple[Any, ...]) -> tuple[tuple[Array, ...], Array]:
            (memory, load, level, change, shift, present), (place, decay, ramp, ratio, number) = state, step
            cover, memory = basin.cover(place), decay * memory
            held = final * load - jnp.sum(amplitudes * memory, axis=0)
            compliance = final - jnp.sum(amplitudes * ramp, axis=0)

            def improve(_: Array, guess: tuple[Array, ...]) -> tuple[NumPyOrJax, ...]:
                water = basin.settle(transform.synthesize(guess[0]), cover, guess[2], rounds=1)
                total = transform.analyse(water.load) + others[number]
                return held + compliance * (total - load), total, water.shift

            now, total, shift = jax.lax.fori_loop(
                0, _ITERATIONS, improve, (level + ratio * change, load, shift)
            )
            present = jnp.where(number == steps.index(forcing.present)[0], now, present)
            return (memory + ramp * (total - load), total, now, now - level, shift, present), total

        zero = jnp.zeros_like(others[0])
        start = zero * amplitudes, zero, zero, zero, jnp.zeros((), dtype), zero
        (*_, present), loads = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, tables)
        if bed is None:
            return Loads(loads[kept], None, None)
        level = transform.synthesize(present)
        shift = basin.settle(level, basin.cover(ice.place(forcing.present, False))).shift
        return Loads(loads[kept], bed, ocean.topography + level + shift)  # type: ignore[union-attr]

    first, passes = forcing.first_bed, forcing.passes(PASSES)
    if passes == 1:
        return one_pass(first)
    again = jax.checkpoint(lambda last, _: (one_pass(last.next_bed), None), prevent_cse=False)
    return jax.lax.scan(again, Loads(jnp.zeros_like(others), first, first), length=passes)[0]
