"""One step: tracers and temperature move with the extrapolated flow, and then the flow is solved for."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract, zeros_like_result
from jaxcitcom.convection import composition, paths
from jaxcitcom.convection.conditions import FixedTemperature
from jaxcitcom.convection.energy import Backward, advance_temperature, conducted
from jaxcitcom.convection.momentum import RECENT, Cached, Momentum, Rheology, Surface, viscosity_unit
from jaxcitcom.convection.problem import Problem
from jaxcitcom.convection.series import Series, largest, measure
from jaxcitcom.convection.stepping import Watch
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.flow.forces import zero_flow
from jaxcitcom.mesh.reference import gauss, lagrange
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import SolveStatus

BLOWN_UP = 0.5
"""Without sources of heat, a temperature this share of its given range beyond that range ends the run."""


class Ending(enum.IntEnum):
    """Why a run has ended. Those from `HEAT` on are failures."""

    NOT_YET = 0
    STEPS = 1
    END_TIME = 2
    STEADY = 3
    HEAT = 10
    BLOWN_UP = 11
    FLOW = 12
    OUTRUN = 13
    ASTRAY = 14
    CROWDED = 15


class Carried(NamedTuple):
    """What the flow carries. Pairs along a second axis are the last two values, the newest first."""

    temperatures: Array
    heat_flows: Array
    swarm: Swarm | None
    shares: Array | None
    empty: Array | None
    """The cells without tracers under each surface element."""


class State(eqx.Module):
    """A run after `step` steps. Before the flow at the start is known, that is -1."""

    step: Array
    ending: Array
    time: Array
    lengths: Array
    """Of the last step and of the next."""
    crossings: Array
    """The node spacings that the flow crosses in unit time."""
    unit: Array
    status: SolveStatus
    watch: Watch
    row: Series | None
    carried: Carried = local_field()
    velocities: Array = local_field()
    pressure: Array = local_field()
    recent: Mixed | None = local_field()
    heights: Array | None = local_field()

    @property
    def temperature(self) -> Array:
        return self.carried.temperatures[:, 0]

    @property
    def velocity(self) -> Array:
        return self.velocities[:, 0]


def _twice(x: Array) -> Array:
    return jnp.stack([x, x], axis=1)


def _pushed(new: Array, pair: Array) -> Array:
    return jnp.stack([new, pair[:, 0]], axis=1)


def rheology_of(problem: Problem, unit: Array, time: Array, carried: Carried) -> Rheology:
    temperature = problem.space.values(carried.temperatures[:, 0])
    return Rheology(problem, unit, time, temperature, problem.composition(carried.shares))


def blank(problem: Problem, state: State) -> Cached | None:
    surface = None if state.heights is None else Surface(state.heights[:, 0], state.time)
    return Momentum.at(rheology_of(problem, state.unit, state.time, state.carried), surface).blank()


def start(problem: Problem) -> State:
    model, mesh, temperature, rest = (
        problem.model,
        problem.mesh,
        problem.first_temperature,
        zero_flow(problem.mesh),
    )
    zero, shares, empty = jnp.zeros((), mesh.dtype), None, None
    if model.tracers is not None:
        first = composition.pure(mesh, model.tracers)
        shares, empty = composition.shares(mesh, model.neighbourhood, model.swarm, first)  # type: ignore[arg-type]
    mixture = problem.composition(shares)
    carried = Carried(
        _twice(temperature), conducted(problem, temperature, mixture), model.swarm, shares, empty
    )
    unit = viscosity_unit(problem, problem.space.values(temperature), mixture)
    status = SolveStatus(jnp.int32(0), zero, jnp.bool(True))

    def row() -> Series:
        fields = temperature, rest.velocity, problem.space.vectors(rest.velocity), carried.heat_flows
        return measure(
            problem, rheology_of(problem, unit, zero, carried), *fields, (status, status), shares, empty
        )

    return State(
        jnp.int32(-1),
        jnp.int32(Ending.NOT_YET),
        zero,
        jnp.zeros(2, mesh.dtype),
        zero,
        unit,
        status,
        Watch(jnp.zeros(4, mesh.dtype), zero),
        zeros_like_result(row),
        carried,
        _twice(rest.velocity),
        rest.pressure,
        zeros_like_result(lambda: rest, RECENT, axis=1)
        if model.stepping.steps and not model.is_nonlinear
        else None,
        jnp.zeros((len(temperature), 2), mesh.dtype) if model.free_surface else None,
    )


def _carry(
    problem: Problem, state: State, rule: Backward, velocity: Array
) -> tuple[Carried, SolveStatus, Array]:
    """Also the energy equation's status, and this rank's failure if it has one."""
    model, mesh, (temperatures, heat_flows, swarm, shares, empty) = problem.model, problem.mesh, state.carried
    failure, status = jnp.int32(0), state.status._replace(iterations=jnp.int32(0))
    if model.tracers is not None:
        near: Any = model.neighbourhood
        substeps = jnp.maximum(jnp.ceil(0.99 * jax.lax.stop_gradient(state.crossings * rule.length)), 1)
        ends = (x * (rule.length / mesh.layout.length) for x in (state.velocity, velocity))
        swarm, mishaps = paths.advect(mesh, near, swarm, *ends, substeps, model.tracers.order)  # type: ignore[arg-type, call-arg]
        shares, empty = composition.shares(mesh, near, swarm, shares)  # type: ignore[arg-type]
        if model.feels_tracers:
            shares = composition.counted(shares, swarm.place)
        causes = [substeps > paths.MAX_SUBSTEPS, mishaps.crowded, mishaps.astray]
        failure = jnp.select(causes, [Ending.OUTRUN, Ending.CROWDED, Ending.ASTRAY], 0).astype(jnp.int32)
    if "temperature" not in model.frozen:
        time, mixture = state.time + rule.length, problem.composition(shares)
        new, heat_flows, status = advance_temperature(
            problem, rule, time, temperatures, velocity, state.unit, mixture
        )
        temperatures = _pushed(new, temperatures)
    return Carried(temperatures, heat_flows, swarm, shares, empty), status, failure


def advance(problem: Problem, state: State, cached: Cached | None) -> tuple[State, Cached | None]:
    """The next step, or the flow at the start."""
    model, mesh, stepping = problem.model, problem.mesh, problem.model.stepping
    (last, length), begun = state.lengths, state.step >= 0
    rule = Backward(length, jnp.where(last > 0, length / jnp.where(last > 0, last, 1), 0))
    time, expected = state.time + length, rule.extrapolate(state.velocities)
    carried, heat_status, failure = same = state.carried, state.status, jnp.int32(0)
    if stepping.steps:
        carried, heat_status, failure = jax.lax.cond(
            begun, lambda: _carry(problem, state, rule, expected), lambda: same
        )

    rheology = rheology_of(problem, state.unit, time, carried)
    surface = None if state.heights is None else Surface(rule.past(state.heights), rule.duration)
    recent = jax.tree.map(lambda x: x.swapaxes(0, 1), state.recent)
    momentum = Momentum.at(rheology, surface)
    velocity, pressure, status, recent, cached = momentum.solve(
        Mixed(expected, state.pressure), recent, cached
    )
    heights = surface and _pushed(surface.height + surface.duration * velocity[:, 2, -1], state.heights)  # type: ignore[arg-type]

    flow = problem.space.vectors(velocity)
    fields = carried.temperatures[:, 0], velocity, flow, carried.heat_flows
    row = measure(problem, rheology, *fields, (status, heat_status), carried.shares, carried.empty)
    crossings, limiting = _crossings(problem, flow)
    following = stepping.next_length(
        time, length, limiting, _surprise(problem, velocity, expected), _first_step(problem)
    )

    watch, steady = state.watch, False
    if stepping.steady is not None:
        watched = jnp.stack([row.top_heat_flux, row.bottom_heat_flux, row.mean_temperature, row.rms_velocity])
        watch = jax.lax.stop_gradient(watch.updated(watched, time, stepping.steady))
        steady = time - watch.since > problem.thickness * jnp.minimum(
            3 / row.rms_velocity, 0.1 / problem.diffusion_speed
        )
    if model.tracers is not None:
        failure = mesh.communicator.max(failure.astype(mesh.dtype)).astype(jnp.int32)
    endings = {
        Ending.HEAT: ~heat_status.converged,
        Ending.BLOWN_UP: _has_blown_up(problem, row.temperature_range),
        Ending.FLOW: ~status.converged,
        Ending.END_TIME: stepping.end_time is not None and time >= stepping.end_time * (1 - 1e-6),
        Ending.STEADY: steady,
        Ending.STEPS: state.step + 1 >= stepping.steps,
    }
    ending = jnp.select([failure > 0, *endings.values()], [failure, *endings], 0).astype(jnp.int32)
    state = State(
        state.step + 1,
        ending,
        time,
        jnp.stack([length, following]),
        crossings,
        state.unit,
        jax.tree.map(lambda heat, own: jnp.where(ending == Ending.HEAT, heat, own), heat_status, status),
        watch,
        row,
        carried,
        _pushed(velocity, state.velocities),
        pressure,
        jax.tree.map(lambda x: x.swapaxes(0, 1), recent),
        heights,
    )
    return state, cached


def _crossings(problem: Problem, flow: Array) -> tuple[Array, Array]:
    """The most node spacings crossed in unit time: at any Gauss point, and where the stepping looks."""
    mesh, rates = problem.mesh, jnp.stack(problem.space.crossings(flow))
    places = [rates]
    if problem.model.stepping.centred:
        nodal = np.linalg.inv(lagrange(mesh.order, gauss(mesh.order + 1)[0])[0]).astype(mesh.dtype)
        means = (nodal[1:] + nodal[:-1]) / 2
        places.append(contract("dsqke,aq,bk->dsabe", rates, np.kron(means, means), means))
    peaks = largest(mesh.communicator, [jnp.abs(own).sum(axis=0) for own in places]) / mesh.layout.length
    return peaks[0], peaks[-1]


def _surprise(problem: Problem, velocity: Array, expected: Array) -> Array:
    """The share by which the velocity differs from its extrapolation, unless diffusion is far faster."""
    level, speed = problem.mesh.fine, problem.diffusion_speed
    real = level.real[:, None, None]
    parts = (velocity - expected) / speed, velocity / speed, jnp.full_like(velocity, 1e-2)
    error, size, floor = level.communicator.sum(
        jnp.stack([jnp.sum(level.owners_only(real * x**2)) for x in parts])
    )
    return jnp.sqrt(error / (size + floor) + 1e-20)


def _first_step(problem: Problem) -> Array:
    """An eighth of the time in which heat diffuses between the closest radial nodes."""
    spacing = float(np.diff(problem.mesh.layout.nodes).min()) * problem.mesh.layout.length
    return spacing / problem.diffusion_speed * (spacing / problem.thickness / 8)


def _has_blown_up(problem: Problem, extremes: Array) -> Array:
    model = problem.model
    heated = model.heating is not None or (model.tracers is not None and model.tracers.heating is not None)
    if (
        heated
        or model.mantle.dissipates
        or not all(isinstance(side, FixedTemperature) for side in model.heat)
    ):
        return ~jnp.isfinite(extremes).all()
    given = [model.temperature, *(side.value.values.value for side in model.heat)]
    given += [jnp.asarray(model.lithosphere.temperature)] if model.lithosphere else []
    own = jnp.array([[(sign * x).max() for sign in (-1, 1)] for x in given], problem.mesh.dtype).max(axis=0)
    bounds = problem.mesh.communicator.max(own)
    bounds = bounds if problem.outside.bounds is None else jnp.maximum(bounds, problem.outside.bounds)
    margin = BLOWN_UP * bounds.sum() + 1e-3 * jnp.abs(bounds).max()
    return ~jnp.all(extremes * np.array([-1, 1]) <= bounds + margin)
