"""An estimate of the error that the time steps cause at the surface, made without a second solve.

The time rule takes the strain as a parabola through three steps. What a straight line would have given
instead measures a step's error. That difference is the bend of the surface's path, times the share of the
bend's energy that is in the rule's `lag`. The share is small in a step far shorter than the Maxwell time,
which is nearly elastic, and in one so long that buoyancy bears the load. Each column of elements has its own
share, and the worst column counts, so a small weak region is not averaged away.

The factors of order one below were fitted to runs with far shorter steps: see docs/loading.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.step import Deformation, LoadingProblem
from jaxcitcom.loading.times import Stencil
from jaxcitcom.mesh.integrals import at_points

_LEAST_RATE = 0.1
"""A rate counts as at least this share of the largest displacement over the length of the run."""


class TimeError(NamedTuple):
    """Estimates `[time]` of the relative error that the time steps cause, where the surface is worst off.

    They are NaN at times that a release without this estimate had solved before the run was resumed.

    Attributes:
        displacement: as a share of the largest displacement of the surface in the run.
        rate: as a share of the largest velocity of the surface at that time.
    """

    displacement: Array
    rate: Array


class StepError(NamedTuple):
    """The estimated errors at the surface after one step, which are the same on all ranks.

    Attributes:
        displacement: the error in metres, with what is left of the errors of earlier steps.
        made: the error in metres that this step alone made.
        previous: the error in metres after the step before, in the light of this step.
        rate, mean_rate: the errors in m/s of a rate taken from three steps, and from two.
        duration: the length in seconds of the step that made the error in displacement.
        largest: the largest displacement of the surface so far, in metres.
        kept: the number of steps in a row, up to this one, that have kept this record.
    """

    displacement: Array
    made: Array
    previous: Array
    rate: Array
    mean_rate: Array
    duration: Array
    largest: Array
    kept: Array


def no_error(dtype: np.dtype) -> StepError:
    """The `StepError` before the first step."""
    return StepError._make(jnp.zeros(len(StepError._fields), dtype))


def step_error(
    problem: LoadingProblem,
    deformations: tuple[Deformation, Deformation],
    surfaces: tuple[Array, Array, Array],
    step: Step,
    follows_first: Array,
    last: StepError,
) -> StepError:
    """The `StepError` after a step. Call it inside `Communicator.run`. It carries no derivative.

    Args:
        deformations: those before and after the step.
        surfaces: the surface's displacement `[column, component]` after each of three steps, this one last.
        follows_first: whether the step before was the first after a jump or after the start.
        last: the record of the step before.
    """
    problem, deformations, (oldest, old, new) = jax.lax.stop_gradient((problem, deformations, surfaces))
    is_first, has_length, level = step.ratio == 0, step.length > 0, problem.mesh.fine
    bends = at_points(level, new - old - step.ratio * (old - oldest))
    # A checkpoint without these records may also lack the surfaces that make a bend.
    counts = has_length & (last.kept >= jnp.minimum(step.number, 2))
    sizes = jnp.abs(bends).max(axis=(1, 2)) * jnp.where(is_first, 1, 2 * step.ratio / (1 + step.ratio))
    sizes = jnp.where(counts, sizes, 0)
    shares = _energy_shares(problem, *deformations, step, bends[..., 2])
    peaks = [part.max() for part in (*(shares * sizes), sizes, jnp.abs(new - old), jnp.abs(new))]
    lagging, flowing, bend, change, largest = problem.mesh.communicator.max(jnp.stack(peaks))

    # A step whose strain is a straight line bends by its whole change. The next step shows how much was real.
    made = jnp.where(is_first, 2.0, 0.8) * lagging
    previous = jnp.where(
        follows_first & has_length, jnp.minimum(last.displacement, 4 * lagging), last.displacement
    )
    # An error fades at once where buoyancy bears the load, and in some steps where the mantle does.
    borne, duration = _share(flowing, bend), jnp.maximum(last.duration, step.length)
    left = jnp.where(step.restarts, 0, previous * (0.8 * borne**0.4) ** _share(step.length, duration))
    error, new_duration = jnp.maximum(made, left), jnp.where(made > left, step.length, duration)

    # A rate has the change of the errors in it, and the error of its own parabola or straight line.
    rebound = 3 * jnp.minimum(last.made, previous) * (1 - borne) ** 2
    inherited = _share(rebound, duration) + _share(0.2 * error, new_duration)
    maxwell_times = _share(12 * lagging, flowing)
    of_three = 0.15 * flowing * jnp.minimum(_share(bend, change), jnp.minimum(maxwell_times, 1))
    of_two = jnp.minimum(0.7 * flowing, maxwell_times / 2 * change)
    rate, mean_rate = (has_length * inherited + _share(own, step.length) for own in (of_three, of_two))
    largest = jnp.maximum(last.largest, largest)
    return StepError(error, made, previous, rate, mean_rate, new_duration, largest, last.kept + 1)


def time_error(
    errors: StepError, stencil: Stencil, fastest: Array, largest: Array, elapsed: Array
) -> TimeError:
    """The `TimeError` at some times, from the records `[time, 3]` of the steps in their `stencil`.

    Args:
        fastest: the largest velocity of the surface at each time, in m/s.
        largest, elapsed: the largest displacement in metres, and the length in seconds, of the run so far.
    """

    def at(values: Array, place: Array) -> Array:
        return jnp.take_along_axis(values, place[:, None], axis=1)[:, 0]

    steps = jnp.asarray(stencil.steps)
    own, end = jnp.argmax(stencil.value, axis=1), jnp.argmax(steps, axis=1)
    displacement = jnp.where(
        own < end, at(errors.previous, jnp.minimum(own + 1, end)), at(errors.displacement, own)
    )
    rate = at(jnp.where(jnp.ptp(steps, axis=1, keepdims=True) == 2, errors.rate, errors.mean_rate), end)
    fastest = jnp.maximum(fastest, _share(_LEAST_RATE * largest, elapsed))
    is_known = at(errors.kept > jnp.minimum(steps, 2), own)
    shares = _share(displacement, largest), _share(rate, fastest)
    return TimeError(*(jnp.where(is_known, share, jnp.nan) for share in jax.lax.stop_gradient(shares)))


def _energy_shares(
    problem: LoadingProblem, past: Deformation, now: Deformation, step: Step, uplift: Array
) -> Array:
    """The shares `[2, element]` of the energy of a step's bend that are in the lag, and in rock that flows.

    The rest is in elastic rock, and in the buoyancy of `uplift`, the bend at the surface's Gauss points.
    """
    mesh, branches = problem.mesh, problem.medium.branches
    before, last = (x.increment if x.creep is None else x.increment + x.creep for x in (past, now))
    if now.creep is not None:
        creep, stress = (jnp.linalg.norm(tensor, axis=1) for tensor in (now.creep, now.stress.sum(axis=1)))
        faster = _share(2 * branches.modulus.sum(axis=0) * _share(creep, stress), step.length)
        branches = branches._replace(rate=branches.rate + faster)
    rule = branches.step(step.length, 1.0)
    squares = 2 * mesh.weights * jnp.sum((last - step.ratio * before) ** 2, axis=1)
    moduli = rule.lag, jnp.where(branches.rate > 0, rule.stiffness, 0), rule.stiffness
    lag, flowing, whole = (jnp.sum(modulus.sum(axis=0) * squares, axis=(1, 2, 3)) for modulus in moduli)
    buoyancy = problem.buoyancy.density[-1, -1] * jnp.sum(mesh.fine.area * uplift**2, axis=1)
    return _share(jnp.stack([lag, flowing]), whole + buoyancy)


def _share(part: Array, whole: Array) -> Array:
    """`part` over `whole`, and zero where `whole` is."""
    return part / jnp.where(whole > 0, whole, jnp.inf)
