"""One step: tracers and temperature move with the extrapolated flow, and then the flow is solved for."""

import enum
import typing
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import contract, zeros_like_result
from jaxcitcom.convection import composition, paths
from jaxcitcom.convection.conditions import FixedTemperature, Stages
from jaxcitcom.convection.energy import Backward, advance_temperature, conducted
from jaxcitcom.convection.momentum import RECENT, Cached, blank_cache, solve_momentum
from jaxcitcom.convection.problem import Carried, ConvectionProblem
from jaxcitcom.convection.series import Series, largest, measure
from jaxcitcom.convection.stepping import SteadyWatch
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.flow.forces import zero_flow
from jaxcitcom.flow.momentum import Momentum, Surface, geometric_mean
from jaxcitcom.mesh.reference import gauss, lagrange
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.constraints import RigidModes

BLOWN_UP = 0.5
"""The share of the range of given temperatures by which a temperature must leave it to count as blown up.

That ends a run, unless the model has sources of heat.
"""


class Ending(enum.IntEnum):
    """Why a convection run has ended. The members from `HEAT` on are failures.

    Attributes:
        NOT_YET: the run goes on.
        STEPS, END_TIME, STEADY: it reached the `steps`, the `end_time` or the steady state of its `Stepping`.
        HEAT, FLOW: the solve for the temperature, or for the flow, did not converge.
        BLOWN_UP: the temperature went far beyond its range.
        OUTRUN: tracers would cross too many node spacings in one step.
        ASTRAY: a tracer skipped an element, and no rank holds it.
        CROWDED: a rank had no room for the tracers that reached it.
    """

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


class ConvectionState(eqx.Module):
    """All that is needed to continue a convection run after `step` steps.

    Attributes:
        step: -1 until the flow at the start is known.
        ending: an `Ending`.
        unit: the typical viscosity by which the solves are scaled.
        status: of the last solve for the flow, or for the temperature if that failed.
        row: this step's diagnostics.
        velocities: the last two, `[column, 2, component, radial node]`, the newest first.
        recent: earlier solutions along a second axis, from which a linear solve starts.
        heights: the last two of a free surface, `[column, 2]`, the newest first.
    """

    step: Array
    ending: Array
    time: Array
    lengths: Array
    """The lengths in time of the last step and of the next."""
    crossings: Array
    """The most node spacings that the flow crosses in unit time, at any Gauss point."""
    unit: Array
    status: SolveStatus
    watch: SteadyWatch
    row: Series
    carried: Carried = local_field()
    velocities: Array = local_field()
    pressure: Array = local_field()
    recent: Mixed | None = local_field()
    heights: Array | None = local_field()
    fed: PyTree = None
    """In a coupled run, what the other models have given to this one."""

    @property
    def temperature(self) -> Array:
        return self.carried.temperatures[:, 0]

    @property
    def velocity(self) -> Array:
        return self.velocities[:, 0]


def _twice(x: Array) -> Array:
    return jnp.stack([x, x], axis=1)


def _pushed(new: Array, pair: Array) -> Array:
    """The last two values along a second axis, the newest first, once `new` has followed those in `pair`."""
    return jnp.stack([new, pair[:, 0]], axis=1)


def momentum_of(
    problem: ConvectionProblem, state: ConvectionState, surface: Surface | None = None
) -> Momentum:
    """The Stokes equations at the state's time, with its temperature and tracers."""
    return problem.momentum(state.unit, state.time, state.temperature, state.carried.shares, surface)


def blank(problem: ConvectionProblem, state: ConvectionState) -> Cached | None:
    """A stale placeholder for the preconditioner that `advance` passes on. None for a nonlinear model."""
    surface = None if state.heights is None else Surface(state.heights[:, 0], state.time)
    return blank_cache(momentum_of(problem, state, surface))


def start(problem: ConvectionProblem) -> ConvectionState:
    """The state at step -1: the initial temperature and tracers, with the flow not yet solved for."""
    model, mesh = problem.model, problem.mesh
    temperature, rest = problem.first_temperature, zero_flow(mesh)
    zero, shares, empty = jnp.zeros((), mesh.dtype), None, None
    if model.tracers is not None:
        first = composition.pure(mesh, model.tracers)
        shares, empty = composition.shares(mesh, model.neighbourhood, model.tracers, model.swarm, first)  # type: ignore[arg-type]
    mixture = problem.composition(shares)
    carried = Carried(
        _twice(temperature), conducted(problem, temperature, mixture), model.swarm, shares, empty
    )
    rheology = problem.viscosity(zero + 1, zero, problem.space.values(temperature), mixture)
    unit = geometric_mean(mesh, rheology.of_rate(rheology.typical_rate))
    status = SolveStatus(jnp.int32(0), zero, jnp.bool(True))

    def row() -> Series:
        flow = problem.space.vectors(rest.velocity)
        return measure(problem, rheology, zero, carried, rest.velocity, flow, status, status)

    reuses_solutions = model.stepping.steps and not model.is_nonlinear
    return ConvectionState(
        jnp.int32(-1),
        jnp.int32(Ending.NOT_YET),
        zero,
        jnp.zeros(2, mesh.dtype),
        zero,
        unit,
        status,
        SteadyWatch(jnp.zeros(4, mesh.dtype), zero),
        zeros_like_result(row),
        carried,
        _twice(rest.velocity),
        rest.pressure,
        zeros_like_result(lambda: rest, RECENT, axis=1) if reuses_solutions else None,
        jnp.zeros((len(temperature), 2), mesh.dtype) if model.free_surface else None,
    )


def _carry(
    problem: ConvectionProblem, state: ConvectionState, rule: Backward, velocity: Array
) -> tuple[Carried, SolveStatus, Array]:
    """Moves the tracers and the temperature through one step, at whose end `velocity` is expected.

    Also returns the energy equation's status, and the `Ending` of a failure of this rank's tracers, or 0.
    """
    model, mesh, (temperatures, heat_flows, swarm, shares, empty) = problem.model, problem.mesh, state.carried
    failure, status = jnp.int32(0), state.status._replace(iterations=jnp.int32(0))
    if model.tracers is not None:
        near: Any = model.neighbourhood
        substeps = jnp.maximum(jnp.ceil(0.99 * jax.lax.stop_gradient(state.crossings * rule.length)), 1)
        ends = (x * (rule.length / mesh.layout.length) for x in (state.velocity, velocity))
        swarm, mishaps = paths.advect(mesh, near, swarm, *ends, substeps, model.tracers.order)  # type: ignore[arg-type, call-arg]
        shares, empty = composition.shares(mesh, near, model.tracers, swarm, shares)  # type: ignore[arg-type]
        if model.feels_tracers and not model.tracers.smooth:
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


def advance(
    problem: ConvectionProblem, state: ConvectionState, cached: Cached | None
) -> tuple[ConvectionState, Cached | None]:
    """Takes one time step. From step -1 it only solves for the flow at the start.

    Returns the new state, and the preconditioner to pass to the next call as `cached`.
    """
    model, mesh, stepping = problem.model, problem.mesh, problem.model.stepping
    (last, length), begun = state.lengths, state.step >= 0
    rule = Backward(length, jnp.where(last > 0, length / jnp.where(last > 0, last, 1), 0))
    time, expected = state.time + length, rule.extrapolate(state.velocities)
    carried, heat_status, failure = same = state.carried, state.status, jnp.int32(0)
    if stepping.steps:
        carried, heat_status, failure = jax.lax.cond(
            begun, lambda: _carry(problem, state, rule, expected), lambda: same
        )

    surface = None if state.heights is None else Surface(rule.past(state.heights), rule.duration)
    recent = jax.tree.map(lambda x: x.swapaxes(0, 1), state.recent)
    momentum = problem.momentum(state.unit, time, carried.temperatures[:, 0], carried.shares, surface)
    (velocity, pressure), status, recent, cached = solve_momentum(
        momentum, Mixed(expected, state.pressure), recent, cached
    )
    if model.remove_rotation:
        velocity = RigidModes(mesh).remove(velocity)
    heights = surface and _pushed(surface.height + surface.duration * velocity[:, 2, -1], state.heights)  # type: ignore[arg-type]

    flow = problem.space.vectors(velocity)
    row = measure(problem, momentum.rheology, time, carried, velocity, flow, status, heat_status)
    crossings, limiting = _crossings(problem, flow)
    surprise = _surprise(problem, velocity, expected)
    following = stepping.next_length(time, length, limiting, surprise, _first_step(problem))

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
        Ending.STEPS: state.step + 1 >= stepping.last_step(),
    }
    ending = jnp.select([failure > 0, *endings.values()], [failure, *endings], 0).astype(jnp.int32)
    state = ConvectionState(
        state.step + 1,
        ending,
        time,
        jnp.stack([length, following]),
        crossings,
        state.unit,
        jax.tree.map(
            lambda heat, stokes: jnp.where(ending == Ending.HEAT, heat, stokes), heat_status, status
        ),
        watch,
        row,
        carried,
        _pushed(velocity, state.velocities),
        pressure,
        jax.tree.map(lambda x: x.swapaxes(0, 1), recent),
        heights,
        state.fed,
    )
    return state, cached


def _crossings(problem: ConvectionProblem, flow: Array) -> tuple[Array, Array]:
    """The most node spacings that the flow crosses in unit time, measured in two ways.

    The first is at the Gauss points. The second limits the step: it is the same, or with `Stepping.centred`
    that of the cells' mean velocities.
    """
    mesh, rates = problem.mesh, jnp.stack(problem.space.crossings(flow))
    places = [rates]
    if problem.model.stepping.centred:
        nodal = np.linalg.inv(lagrange(mesh.order, gauss(mesh.order + 1)[0])[0]).astype(mesh.dtype)
        means = (nodal[1:] + nodal[:-1]) / 2
        places.append(contract("dsqke,aq,bk->dsabe", rates, np.kron(means, means), means))
    peaks = largest(mesh.communicator, [jnp.abs(rate).sum(axis=0) for rate in places]) / mesh.layout.length
    return peaks[0], peaks[-1]


def _surprise(problem: ConvectionProblem, velocity: Array, expected: Array) -> Array:
    """The rms difference of the velocity from its extrapolation `expected`, as a share of the rms velocity.

    A floor of 1 % of the diffusion speed keeps it small where diffusion is far faster than the flow.
    """
    level, speed = problem.mesh.fine, problem.diffusion_speed
    real = level.real[:, None, None]
    parts = (velocity - expected) / speed, velocity / speed, jnp.full_like(velocity, 1e-2)
    error, size, floor = level.communicator.sum(
        jnp.stack([jnp.sum(level.owners_only(real * x**2)) for x in parts])
    )
    return jnp.sqrt(error / (size + floor) + 1e-20)


def _first_step(problem: ConvectionProblem) -> Array:
    """The longest first step: an eighth of the diffusion time between the closest radial nodes."""
    spacing = float(np.diff(problem.mesh.layout.nodes).min()) * problem.mesh.layout.length
    return spacing / problem.diffusion_speed * (spacing / problem.thickness / 8)


def _has_blown_up(problem: ConvectionProblem, extremes: Array) -> Array:
    """Whether the least and greatest temperatures, `extremes`, lie far beyond all that were given.

    With sources of heat or a given heat flux, only a temperature that is not finite counts.
    """
    model = problem.model
    heated = model.heating is not None or (model.tracers is not None and model.tracers.heating is not None)
    has_flux = not all(isinstance(side, FixedTemperature) for side in model.heat)
    if heated or model.mantle.dissipates or has_flux:
        return ~jnp.isfinite(extremes).all()
    given = [model.temperature, *(typing.cast(Stages, side.value).values.value for side in model.heat)]
    given += [jnp.asarray(model.lithosphere.temperature)] if model.lithosphere else []
    given += [model.wall_temperature.values.value] if model.wall_temperature else []
    on_rank = jnp.array([[(sign * x).max() for sign in (-1, 1)] for x in given], problem.mesh.dtype)
    bounds = problem.mesh.communicator.max(on_rank.max(axis=0))
    bounds = bounds if problem.outside.bounds is None else jnp.maximum(bounds, problem.outside.bounds)
    margin = BLOWN_UP * bounds.sum() + 1e-3 * jnp.abs(bounds).max()
    return ~jnp.all(extremes * np.array([-1, 1]) <= bounds + margin)
