"""The state of a 3-D loading run, and how one time step changes it."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import Tree, replaced, zeros_like_result
from jaxcitcom.loading import records
from jaxcitcom.loading.accuracy import no_error, step_error
from jaxcitcom.loading.flood import Flood, all_sources, next_pass, still
from jaxcitcom.loading.handover import Handover, SurfaceChange
from jaxcitcom.loading.records import Interior, Summary, keep
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.series import LoadingSeries, measure
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.step import Deformation, LoadingProblem, at_rest
from jaxcitcom.mesh.integrals import solve_surface_mass, surface_load
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.preconditioner import Preconditioner


class LoadingState(eqx.Module):
    """A 3-D loading run between two steps, with its records so far.

    Attributes:
        done: the number of steps taken, over all passes.
        time: the time in seconds that the state stands for, which lies within the last three steps.
        status: the solver's status for each step.
        summary, surface: the global results, and the surface displacement `[column, slot, component]` in
            metres, with a slot for each of the timetable's `recorded` steps. On a refined shell a fourth
            component has the geoid's short waves.
        last_summaries, last_surfaces: the same for the last three steps. Step n is in slot n modulo 3.
        flood: the ocean's state, if there is an ocean.
        interior: the 3-D fields at the model's `field_times`, along a second axis.
        series: global numbers for every step, if the model `keeps_series`.
        handover, change: in a run with ice that a user takes from time to time, the ice that was handed
            over, and how far the bed and the sea surface have risen on the ice's grids.
    """

    done: Array
    time: Array
    status: SolveStatus
    summary: Summary
    last_summaries: Summary
    flood: Flood | None
    deformation: Deformation = local_field()
    surface: Array = local_field()
    last_surfaces: Array = local_field()
    interior: Interior | None = local_field()
    series: LoadingSeries | None = None
    handover: Handover | None = None
    change: SurfaceChange | None = None


Carry = tuple[LoadingState, Preconditioner | None]
"""What the time loop passes from step to step: the run's state, and the preconditioner in use."""


def at_start(model: LoadingSetup, problem: LoadingProblem) -> LoadingState:
    """The state before the first step, at rest and with empty records, inside `Communicator.run`."""
    mesh, rest, timetable = model.mesh, at_rest(model), model.timetable()
    step, count = timetable.step(0), len(timetable.ends)
    slots, field_slots = len(timetable.recorded), len(set(model.field_outputs))
    flood = None if model.forcing.ocean is None else still(model, model.forcing.first_bed)
    sources = functools.partial(all_sources, model, problem, flood, step)

    def summary() -> Summary:
        totals = records.summary(model, problem, rest, problem.potential(rest, sources()))
        return totals._replace(error=no_error(mesh.dtype))

    def series() -> LoadingSeries:
        return measure(model, problem, rest, problem.potential(rest, sources()), flood, step)

    def inside() -> Interior:
        return records.interior(model, problem, rest, rest, step, sources())

    interior = zeros_like_result(inside, field_slots, axis=1) if field_slots else None
    summaries, components = zeros_like_result(summary, slots), 3 + (model.attraction is not None)
    return LoadingState(
        jnp.int32(0),
        jnp.asarray(timetable.ends[0]),
        SolveStatus(jnp.zeros(count, jnp.int32), jnp.zeros(count, mesh.dtype), jnp.ones(count, bool)),
        summaries,
        jax.tree.map(lambda x: jnp.zeros_like(x, shape=(3, *x.shape[1:])), summaries),
        flood,
        rest,
        jnp.zeros((mesh.fine.column_count, slots, components), mesh.dtype),
        jnp.zeros((mesh.fine.column_count, 3, components), mesh.dtype),
        interior,
        zeros_like_result(series, count) if model.keeps_series else None,
    )


def with_rows(records: Tree, count: int) -> Tree:
    """On the host: records cut to `count` rows, or made up to that many with copies of the last."""
    return jax.tree.map(lambda rows: np.asarray(rows).take(np.arange(count), axis=0, mode="clip"), records)


def resized(state: LoadingState, steps: int, slots: int) -> LoadingState:
    """On the host: the state with room for this many steps, and for this many recorded surfaces."""
    status, series = with_rows((state.status, state.series), steps)
    surface = state.surface[:, :slots]
    surface = jnp.pad(surface, ((0, 0), (0, slots - surface.shape[1]), (0, 0)))
    return replaced(
        state, status=status, series=series, summary=with_rows(state.summary, slots), surface=surface
    )


def advance(model: LoadingSetup, problem: LoadingProblem, carry: Carry, step: Step, **outside: Any) -> Carry:
    """Takes one time step and records it, renewing the preconditioner or beginning a new pass if due.

    `outside` replaces fields of the step's `Sources`: a containing model gives `around` and `height`.
    """
    state, preconditioner = carry
    if preconditioner is not None:
        frozen = jax.lax.stop_gradient(problem)
        preconditioner = jax.lax.cond(
            step.renews,
            lambda _: frozen.preconditioner(frozen.rule(step).modulus[:, 0]),
            lambda old: old,
            preconditioner,
        )
    past, flood = state.deformation, state.flood
    if model.passes > 1:
        past, flood = jax.lax.cond(
            step.restarts,
            lambda _, sea: (at_rest(model), next_pass(model, sea)),
            lambda *same: same,
            past,
            flood,
        )
    sources = problem.with_short_waves(past, all_sources(model, problem, flood, step)._replace(**outside))
    now, status = problem.advance(past, step, sources, preconditioner)
    potential = problem.potential(now, sources)
    if flood is not None and potential is not None:
        level = problem.buoyancy.level(potential.total[-1], now.total.velocity[:, 2, -1])
        level = level if potential.short_waves is None else level + potential.short_waves
        flood = flood.advance(level, step.is_present)
    interior = state.interior
    if interior is not None:
        inside = functools.partial(records.interior, model, problem, past, now, step, sources)
        wanted = step.field_slot < len(model.field_outputs)
        fields = jax.lax.cond(wanted, inside, lambda: zeros_like_result(inside))
        interior = keep(interior, fields, step.field_slot, 1)
    series = state.series
    if series is not None:
        series = keep(series, measure(model, problem, now, potential, flood, step), step.number, 0)
    surface = records.displacement(problem, now)[..., -1]
    surfaces = (
        state.last_surfaces[:, (step.number - 2) % 3, :3],
        state.last_surfaces[:, (step.number - 1) % 3, :3],
        surface,
    )
    last_error = jax.tree.map(lambda x: x[(step.number - 1) % 3], state.last_summaries.error)
    before = model.timetable().step(step.number - 1)
    error = step_error(
        problem, (past, now), surfaces, step, (before.ratio == 0) & (before.length > 0), last_error
    )
    summary = records.summary(model, problem, now, potential)._replace(error=error)
    if potential is not None and potential.short_waves is not None:
        fine = model.mesh.fine
        surface = jnp.column_stack(
            [surface, solve_surface_mass(fine, surface_load(fine, potential.short_waves))]
        )
    state = LoadingState(
        state.done + 1,
        state.time,
        keep(state.status, status, step.number, 0),
        keep(state.summary, summary, step.surface_slot, 0),
        keep(state.last_summaries, summary, step.number % 3, 0),
        flood,
        now,
        keep(state.surface, surface, step.surface_slot, 1),
        keep(state.last_surfaces, surface, step.number % 3, 1),
        interior,
        series,
        state.handover,
        state.change,
    )
    return state, preconditioner
