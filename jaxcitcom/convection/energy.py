"""One implicit step of the energy equation.

The equation is divided by a typical heat capacity and multiplied by the step, so its terms are temperatures.
"""

import typing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection.conditions import HeatFlux, Stages
from jaxcitcom.convection.problem import ConvectionProblem, weighted
from jaxcitcom.elements.transport import Transport, TransportOperator, upwinding
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.solvers import Krylov, SolveStatus
from jaxcitcom.solvers.linear import Limits
from jaxcitcom.solvers.transport import solve_transport

MAX_ITERATIONS = 2500
"""The most Krylov iterations in one solve of the energy equation."""


class Backward(NamedTuple):
    """The second-order backward difference rule (BDF2) for one time step.

    Attributes:
        length: of the step, in the model's unit of time.
        ratio: of this step's length to the last one's. A ratio of 0 gives Euler's backward rule.
    """

    length: Array
    ratio: Array

    def extrapolate(self, pair: Array) -> Array:
        """Extrapolates a quantity linearly to the end of the step.

        `pair` holds its last two values along the second axis, the newest first.
        """
        return pair[:, 0] + self.ratio * (pair[:, 0] - pair[:, 1])

    def past(self, pair: Array) -> Array:
        """The part of a quantity's new value that comes from its last two, `pair[:, 0]` and `pair[:, 1]`.

        The new value is this part plus `duration` times the new rate of change.
        """
        return pair[:, 0] + self.ratio**2 / (1 + 2 * self.ratio) * (pair[:, 0] - pair[:, 1])

    @property
    def duration(self) -> Array:
        """The time that multiplies the new rate of change in the rule: two thirds of a step if steps are
        equal.
        """
        return self.length * (1 + self.ratio) / (1 + 2 * self.ratio)


def adiabatic_work(problem: ConvectionProblem, temperature: Array, rising: Array) -> Array:
    """The work against gravity, rho alpha g u_r (T + T_0), as a power per volume at the Gauss points.

    `rising` is the upward velocity u_r, at the Gauss points like the temperature T.
    """
    mantle, planet = problem.model.mantle, problem.model.flow.planet
    lift = problem.at_radii(mantle.density * mantle.expansivity) * problem.at_radii(planet.gravity_at)
    return lift * rising * (temperature + mantle.temperature_offset)


def _radiogenic(problem: ConvectionProblem, composition: Array | None) -> Array:
    """Internal heating of the model and its tracers, as a power per volume at the Gauss points."""
    heating = jnp.zeros(problem.mesh.quadrature_shape, problem.mesh.dtype)
    heating = heating if problem.heating is None else problem.heating
    tracers = problem.model.tracers
    if tracers is not None and tracers.heating is not None and composition is not None:
        heating += weighted(tracers.heating, composition)
    return problem.at_radii(problem.model.mantle.density) * heating


def _latent(problem: ConvectionProblem, temperature: Array, rising: Array) -> tuple[Array, Array]:
    """The two terms of latent heat at the Gauss points, where `rising` is the upward velocity.

    They are what phase changes add to the heat capacity per volume, and the power per volume that they give
    to rising rock.
    """
    mantle, mesh = problem.model.mantle, problem.mesh
    depth = jnp.asarray(mesh.radii[-1] - mesh.quadrature_radii, mesh.dtype)

    def heat(temperature_now: Array, depth: Array) -> Array:
        changes = zip(mantle.phase_changes, problem.phase_shares(temperature_now, depth), strict=True)
        entropy = sum(change.clapeyron * change.density_jump * share for change, share in changes)
        return mantle.heat_per_work * (temperature + mantle.temperature_offset) * entropy

    _, slope = jax.linearize(heat, temperature, depth)
    density = problem.at_radii(mantle.density)
    warming = slope(jnp.ones_like(temperature), 0 * depth)
    sinking = slope(0 * temperature, jnp.ones_like(depth))
    return -warming / density, -rising * sinking / density


def _scales(problem: ConvectionProblem) -> tuple[Array, np.ndarray]:
    """The typical heat capacity per volume, and the areas `(bottom, top)` per unit of surface mesh."""
    layout = problem.mesh.layout
    metric = np.array(layout.edges)[[0, -1]] ** (2 * layout.grid.chart.spherical)
    return problem.at_radii(problem.model.mantle.capacity).mean(), metric.astype(problem.mesh.dtype)


def _upward_flows(problem: ConvectionProblem, lacking: Array, duration: Array) -> Array:
    """The upward flow of heat at the boundary nodes, `[column, (bottom, top)]`, summed over the ranks.

    `lacking` is what the energy equation lacks at each node, in a step of this `duration`.
    `solve_surface_mass` turns the result into a heat flux.
    """
    capacity, metric = _scales(problem)
    ends = jnp.stack([lacking[:, 0], -lacking[:, -1]], axis=1)
    return problem.mesh.fine.halo.sum(ends) / metric * (capacity * (problem.mesh.layout.length / duration))


def conducted(problem: ConvectionProblem, temperature: Array, composition: Array | None) -> Array:
    """The upward flow of heat at the boundary nodes from conduction and internal heating alone.

    It stands for `_upward_flows`, `[column, (bottom, top)]`, before the first step, so storage and advection
    are left out.
    """
    mesh, mantle, (capacity, _) = problem.mesh, problem.model.mantle, _scales(problem)
    duration = problem.thickness / problem.diffusion_speed
    zeros = jnp.zeros(mesh.quadrature_shape, mesh.dtype)
    conductivity = problem.at_radii(mantle.conductivity) / capacity * duration / mesh.layout.length**2
    equation = Transport(zeros, jnp.stack([zeros] * 3, axis=1), zeros, zeros, conductivity)
    source = _radiogenic(problem, composition) / capacity * duration
    return _upward_flows(problem, TransportOperator(problem.space, equation)(temperature, source), duration)


def advance_temperature(
    problem: ConvectionProblem,
    rule: Backward,
    time: Array,
    temperatures: Array,
    velocity: Array,
    unit: Array,
    composition: Array | None,
) -> tuple[Array, Array, SolveStatus]:
    """Solves the energy equation for the temperature `[column, radial node]` at `time`, the end of the step.

    Also returns the heat flows of `_upward_flows` and the solve's status. Terms that are not linear in the
    temperature use its extrapolation to `time`.

    Args:
        temperatures: the last two, `[column, 2, radial node]`, the newest first.
        velocity: at the nodes, extrapolated to `time`.
        unit: the typical viscosity by which the solves for the flow are scaled.
        composition: each flavour's share at the Gauss points, or None without tracers.
    """
    model, mesh, space, mantle = problem.model, problem.mesh, problem.space, problem.model.mantle
    length, duration, (typical, metric) = mesh.layout.length, rule.duration, _scales(problem)
    guess = problem.impose(rule.extrapolate(temperatures), time)
    flow = space.vectors(velocity)
    capacity, power = problem.at_radii(mantle.capacity), _radiogenic(problem, composition)
    storage = jnp.broadcast_to(capacity, mesh.quadrature_shape)
    if mantle.dissipates:
        temperature = space.values(guess)
        friction = problem.viscosity(unit, time, temperature, composition).dissipation(velocity)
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
            heat_flow = column_areas(mesh.fine) * typing.cast(Stages, side.value).at(time)
            load = load.at[:, node].set(heat_flow / typical * moved * float(area))
    finest = 1e3 * float(np.finfo(mesh.dtype).eps)
    asked = model.heat_tolerance
    tolerance = jnp.clip(
        10 * model.solver.limits_in(mesh.dtype).tolerance if asked is None else asked, finest, 1e-2
    )
    solver = Krylov(restart=30).with_limits(Limits(tolerance, MAX_ITERATIONS))
    new, lacking, status = solve_transport(space, equation, source, load, guess, problem.held, solver)
    if mesh.layout.grid.chart.is_plane:
        new = _uniform_along_y(mesh, new)
    if model.temperature_limits is not None:
        new = _limit(problem, new, storage)
    return new, _upward_flows(problem, lacking, duration), status


def _uniform_along_y(mesh: Mesh, temperature: Array) -> Array:
    """The nodal temperature of a two-dimensional box, with that of one row of columns in all its rows.

    The solves leave the rows a little apart, and convection would amplify that.
    """
    connectivity = mesh.fine.connectivity
    row = connectivity[:, 1 :: mesh.order + 1].repeat(mesh.order + 1, axis=1)
    return temperature[jnp.arange(len(temperature), dtype=row.dtype).at[connectivity].set(row)]


def _limit(problem: ConvectionProblem, temperature: Array, storage: Array) -> Array:
    """Clips the nodal temperature to the model's `temperature_limits`, and gives back the heat that this
    took.

    Most goes to the nodes that are furthest from both limits. `storage` is the relative heat capacity at the
    Gauss points.
    """
    low, high = typing.cast(Array, problem.model.temperature_limits).astype(temperature.dtype)
    clipped = jnp.where(problem.held, temperature, jnp.clip(temperature, low, high))
    room = jnp.where(problem.held, 0, (clipped - low) * (high - clipped) / (high - low))
    heats = jnp.stack([storage * problem.space.values(x) for x in (temperature - clipped, room)])
    lost, space = problem.mean(heats)
    return clipped + room * jnp.clip(lost / jnp.where(space > 0, space, 1), -1, 1)
