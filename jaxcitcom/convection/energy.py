"""One implicit step of the energy equation.

The equation is divided by a typical heat capacity and multiplied by the step, so its terms are temperatures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection.conditions import HeatFlux
from jaxcitcom.convection.momentum import Rheology
from jaxcitcom.convection.problem import Problem, weighted
from jaxcitcom.elements.transport import Transport, TransportOperator, upwinding
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.solvers import Krylov, SolveStatus
from jaxcitcom.solvers.transport import solve_transport

MAX_ITERATIONS = 1000


class Backward(NamedTuple):
    """The second-order backward rule for a step that is `ratio` times the last, or Euler's if that is 0."""

    length: Array
    ratio: Array

    def extrapolate(self, pair: Array) -> Array:
        """To the end of the step, from the last two values along the second axis, the newest first."""
        return pair[:, 0] + self.ratio * (pair[:, 0] - pair[:, 1])

    def past(self, pair: Array) -> Array:
        """The new value is this plus `duration` times the new rate."""
        return pair[:, 0] + self.ratio**2 / (1 + 2 * self.ratio) * (pair[:, 0] - pair[:, 1])

    @property
    def duration(self) -> Array:
        return self.length * (1 + self.ratio) / (1 + 2 * self.ratio)


def adiabatic_work(problem: Problem, temperature: Array, rising: Array) -> Array:
    """rho alpha g u_r (T + T_0), a power per volume."""
    mantle = problem.model.mantle
    lift = problem.at_radii(mantle.density * mantle.expansivity) * problem.at_radii(
        problem.model.flow.planet.gravity_at
    )
    return lift * rising * (temperature + mantle.temperature_offset)


def _radiogenic(problem: Problem, composition: Array | None) -> Array:
    heating = jnp.zeros(problem.mesh.quadrature_shape, problem.mesh.dtype)
    heating = heating if problem.heating is None else problem.heating
    tracers = problem.model.tracers
    if tracers is not None and tracers.heating is not None and composition is not None:
        heating += weighted(tracers.heating, composition)
    return problem.at_radii(problem.model.mantle.density) * heating


def _latent(problem: Problem, temperature: Array, rising: Array) -> tuple[Array, Array]:
    """What phase changes add to the heat capacity per volume, and the heat that they give to rising rock."""
    mantle, mesh = problem.model.mantle, problem.mesh
    depth = jnp.asarray(mesh.radii[-1] - mesh.quadrature_radii, mesh.dtype)

    def heat(temperature_now: Array, depth: Array) -> Array:
        changes = zip(mantle.phase_changes, problem.phase_shares(temperature_now, depth), strict=True)
        entropy = sum(change.clapeyron * change.density_jump * share for change, share in changes)
        return mantle.heat_per_work * (temperature + mantle.temperature_offset) * entropy

    _, slope = jax.linearize(heat, temperature, depth)
    density = problem.at_radii(mantle.density)
    warming, sinking = (
        slope(jnp.ones_like(temperature), 0 * depth),
        slope(0 * temperature, jnp.ones_like(depth)),
    )
    return -warming / density, -rising * sinking / density


def _scales(problem: Problem) -> tuple[Array, np.ndarray]:
    """The typical heat capacity per volume, and the area of the bottom and top per unit of the surface."""
    layout = problem.mesh.layout
    metric = np.array(layout.edges)[[0, -1]] ** (2 * layout.grid.chart.spherical)
    return problem.at_radii(problem.model.mantle.capacity).mean(), metric.astype(problem.mesh.dtype)


def _upward_flows(problem: Problem, lacking: Array, duration: Array) -> Array:
    """The load whose `solve_surface_mass` is the upward heat flux, `[column, (bottom, top)]`, whole."""
    capacity, metric = _scales(problem)
    ends = jnp.stack([lacking[:, 0], -lacking[:, -1]], axis=1)
    return problem.mesh.fine.halo.sum(ends) / metric * (capacity * (problem.mesh.layout.length / duration))


def conducted(problem: Problem, temperature: Array, composition: Array | None) -> Array:
    """`_upward_flows` before there is a step to go by, when storage and advection are left out."""
    mesh, (capacity, _) = problem.mesh, _scales(problem)
    duration, zeros = (
        problem.thickness / problem.diffusion_speed,
        jnp.zeros(mesh.quadrature_shape, mesh.dtype),
    )
    conductivity = (
        problem.at_radii(problem.model.mantle.conductivity) / capacity * duration / mesh.layout.length**2
    )
    equation = Transport(zeros, jnp.stack([zeros] * 3, axis=1), zeros, zeros, conductivity)
    source = _radiogenic(problem, composition) / capacity * duration
    return _upward_flows(problem, TransportOperator(problem.space, equation)(temperature, source), duration)


def advance_temperature(
    problem: Problem,
    rule: Backward,
    time: Array,
    temperatures: Array,
    velocity: Array,
    unit: Array,
    composition: Array | None,
) -> tuple[Array, Array, SolveStatus]:
    """The temperature at `time`, the end of the step, with its `_upward_flows` and a status.

    `velocity` is extrapolated to that time, as is the temperature in the terms that are not linear in it.
    """
    model, mesh, space, mantle = problem.model, problem.mesh, problem.space, problem.model.mantle
    length, duration, (typical, metric) = mesh.layout.length, rule.duration, _scales(problem)
    guess = problem.impose(rule.extrapolate(temperatures), time)
    flow = space.vectors(velocity)
    capacity, power = problem.at_radii(mantle.capacity), _radiogenic(problem, composition)
    storage = jnp.broadcast_to(capacity, mesh.quadrature_shape)
    if mantle.dissipates:
        temperature = space.values(guess)
        friction = Rheology(problem, unit, time, temperature, composition).dissipation(velocity)
        power += mantle.heat_per_work * (friction - adiabatic_work(problem, temperature, flow[:, 2]))
        if mantle.phase_changes:
            latent, released = _latent(problem, temperature, flow[:, 2])
            storage, power = storage + latent, power + released
    storage, moved = (storage / typical).astype(mesh.dtype), duration / length
    flux = storage[:, None] * flow * moved
    conductivity = problem.at_radii(mantle.conductivity) / typical * moved / length
    leak = problem.operator.outflow(velocity * moved) * storage
    equation = Transport(storage, flux, leak, upwinding(space, flux, conductivity), conductivity)
    source = (power / typical * duration + storage * space.values(rule.past(temperatures))).astype(mesh.dtype)

    load = jnp.zeros_like(guess)
    for node, side, area in zip((0, -1), model.heat, metric * [1, -1], strict=True):
        if isinstance(side, HeatFlux):
            load = load.at[:, node].set(
                column_areas(mesh.fine) * side.value.at(time) / typical * moved * float(area)
            )
    tolerance = min(10 * model.solver.tolerance_in(mesh.dtype), 1e-2)
    solver = Krylov(max(tolerance, 1e3 * float(np.finfo(mesh.dtype).eps)), MAX_ITERATIONS, restart=30)
    new, lacking, status = solve_transport(space, equation, source, load, guess, problem.held, solver)
    if model.temperature_limits is not None:
        new = _limit(problem, new, storage)
    return new, _upward_flows(problem, lacking, duration), status


def _limit(problem: Problem, temperature: Array, storage: Array) -> Array:
    """Clips it, and gives the heat back where there is most room on both sides."""
    low, high = problem.model.temperature_limits.astype(temperature.dtype)
    clipped = jnp.where(problem.held, temperature, jnp.clip(temperature, low, high))
    room = jnp.where(problem.held, 0, (clipped - low) * (high - clipped) / (high - low))
    lost, space = problem.mean(
        jnp.stack([storage * problem.space.values(x) for x in (temperature - clipped, room)])
    )
    return clipped + room * jnp.clip(lost / jnp.where(space > 0, space, 1), -1, 1)
