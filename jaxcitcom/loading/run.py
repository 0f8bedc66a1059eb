"""The time loop: whole and differentiable in `solve_loading`, or in stretches that can be saved between."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import zeros_like_result
from jaxcitcom.loading import records
from jaxcitcom.loading.buoyancy import Sources
from jaxcitcom.loading.flood import Flood, add_ice, next_pass, still
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.records import Interior, Summary, keep
from jaxcitcom.loading.result import LoadingResult, build_result
from jaxcitcom.loading.schedule import Step, recorded_steps, schedule
from jaxcitcom.loading.series import Series, Snapshot, measure, take_snapshot
from jaxcitcom.loading.step import Deformation, Problem, at_rest
from jaxcitcom.parallel import local_field
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.newton import is_solution
from jaxcitcom.solvers.preconditioner import Preconditioner


class Progress(eqx.Module):
    """A run between two steps: how many are `done`, the deformation, and the records so far."""

    done: Array
    status: SolveStatus
    summary: Summary
    flood: Flood | None
    deformation: Deformation = local_field()
    surface: Array = local_field()
    interior: Interior | None = local_field()
    series: Series | None = None


Carry = tuple[Progress, Preconditioner | None]


@on_ranks
def solve_loading(model: LoadingModel) -> LoadingResult:
    """A gradient keeps the state at the start of each stretch of steps, and runs a stretch again when it
    gets there. Within one it keeps each step's state and solution. So every step is solved twice forward."""
    problem, count = Problem(model), model.step_count
    root = math.isqrt(count - 1) + 1
    length = model.steps_per_checkpoint or min(range(root, 3 * root // 2 + 1), key=lambda n: -count % n)
    length = min(length, count)
    steps = jax.tree.map(lambda table: table.reshape(-1, length), schedule(model, -count % length))

    @functools.partial(jax.checkpoint, policy=is_solution, prevent_cse=False)
    def one(carry: Carry, step: Step) -> tuple[Carry, None]:
        return advance(model, problem, carry, step), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def stretch(carry: Carry, steps: Step) -> tuple[Carry, None]:
        return jax.lax.scan(one, carry, steps)

    (progress, _), _ = jax.lax.scan(stretch, (at_start(model, problem), blank(problem)), steps)
    return result_of(model, progress)


@on_ranks
def start(model: LoadingModel) -> Progress:
    return at_start(model, Problem(model))


@on_ranks
def start_with_series(model: LoadingModel) -> Progress:
    """The start of a whole shell's run that also keeps a `Series` of every step."""
    return at_start(model, Problem(model), with_series=True)


@on_ranks
def snapshot(model: LoadingModel, before: Progress, after: Progress) -> Snapshot:
    """The inside of the planet after the one step between these two."""
    problem = Problem(model)
    step = jax.tree.map(lambda table: jnp.asarray(table)[before.done], schedule(model))
    sources = add_ice(model, problem.buoyancy, before.flood, step, problem.sources(step))
    return take_snapshot(model, problem, before.deformation, after.deformation, step, sources)


@on_ranks
def march(model: LoadingModel, progress: Progress, stop: Array) -> Progress:
    """Goes on until `stop` steps are done, which must not be more than the model has."""
    problem, steps = Problem(model), jax.tree.map(jnp.asarray, schedule(model))

    def one(number: Array, carry: Carry) -> Carry:
        step = jax.tree.map(lambda table: table[number], steps)
        return advance(model, problem, carry, step._replace(renews=step.renews | (number == progress.done)))

    return jax.lax.fori_loop(progress.done, jnp.int32(stop), one, (progress, blank(problem)))[0]


@on_ranks
def finish(model: LoadingModel, progress: Progress) -> LoadingResult:
    return result_of(model, progress)


def result_of(model: LoadingModel, progress: Progress) -> LoadingResult:
    return build_result(
        model, progress.surface, progress.summary, progress.interior, progress.status, progress.flood
    )


def blank(problem: Problem) -> Preconditioner | None:
    if problem.medium.weakening is not None:
        return None
    return zeros_like_result(lambda: problem.preconditioner(problem.medium.branches.modulus[0]))


def at_start(model: LoadingModel, problem: Problem, with_series: bool = False) -> Progress:
    mesh, rest, count = model.mesh, at_rest(model), model.step_count
    step = jax.tree.map(lambda table: table[0], schedule(model))
    slots, interior = len(recorded_steps(model)), None
    flood = None if model.forcing.ocean is None else still(model, model.forcing.first_bed)

    def sources() -> Sources:
        return add_ice(model, problem.buoyancy, flood, step, problem.sources(step))

    def series() -> Series:
        return measure(model, problem, rest, problem.potential(rest, sources()), flood, step)

    if model.field_outputs:
        interior = zeros_like_result(
            lambda: records.interior(model, problem, rest, rest, step, sources()),
            len(set(model.field_outputs)),
            axis=1,
        )
    return Progress(
        jnp.int32(0),
        SolveStatus(jnp.zeros(count, jnp.int32), jnp.zeros(count, mesh.dtype), jnp.ones(count, bool)),
        zeros_like_result(
            lambda: records.summary(model, problem, rest, problem.potential(rest, sources())), slots
        ),
        flood,
        rest,
        jnp.zeros((mesh.fine.column_count, slots, 3), mesh.dtype),
        interior,
        zeros_like_result(series, count) if with_series else None,
    )


def advance(model: LoadingModel, problem: Problem, carry: Carry, step: Step, **outside: Any) -> Carry:
    """`outside` are further `Sources`."""
    progress, preconditioner = carry
    if preconditioner is not None:
        frozen = jax.lax.stop_gradient(problem)
        preconditioner = jax.lax.cond(
            step.renews,
            lambda _: frozen.preconditioner(frozen.rule(step).modulus[:, 0]),
            lambda old: old,
            preconditioner,
        )
    past, flood = progress.deformation, progress.flood
    if model.passes > 1:
        past, flood = jax.lax.cond(
            step.restarts,
            lambda _, sea: (at_rest(model), next_pass(model, sea)),
            lambda *same: same,
            past,
            flood,
        )
    sources = add_ice(model, problem.buoyancy, flood, step, problem.sources(step))._replace(**outside)
    now, status = problem.advance(past, step, sources, preconditioner)
    potential = problem.potential(now, sources)
    if flood is not None and potential is not None:
        level = problem.buoyancy.level(potential.total[-1], now.total.velocity[:, 2, -1])
        flood = flood.advance(level, step.is_present)
    interior = progress.interior
    if interior is not None:
        inside = functools.partial(records.interior, model, problem, past, now, step, sources)
        wanted = step.field_slot < len(model.field_outputs)
        interior = keep(
            interior, jax.lax.cond(wanted, inside, lambda: zeros_like_result(inside)), step.field_slot, 1
        )
    series = progress.series
    if series is not None:
        series = keep(series, measure(model, problem, now, potential, flood, step), step.number, 0)
    progress = Progress(
        step.number + 1,
        keep(progress.status, status, step.number, 0),
        keep(progress.summary, records.summary(model, problem, now, potential), step.surface_slot, 0),
        flood,
        now,
        keep(progress.surface, records.displacement(problem, now)[..., -1], step.surface_slot, 1),
        interior,
        series,
    )
    return progress, preconditioner
