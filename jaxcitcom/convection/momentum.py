"""The flow at one instant of a convection run. As in `flow.stokes`, velocity is solved for as a stress."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import zeros_like_result
from jaxcitcom.convection.problem import Problem
from jaxcitcom.elements.stokes import Mixed, invariant
from jaxcitcom.flow.forces import Forces, driving_forces
from jaxcitcom.flow.observables import flow_result
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.mesh.integrals import column_areas, surface_mean
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.constraints import RigidModes
from jaxcitcom.solvers.linear import System, solve_system
from jaxcitcom.solvers.newton import solve_equations
from jaxcitcom.solvers.preconditioner import Preconditioner, precondition

RECENT = 4
"""The earlier solutions from which a solve starts."""
STALE = 0.4
"""A preconditioner serves until the logarithm of some viscosity has changed by this much."""
_SLOWEST, _TYPICAL = 1e-6, 1e2
"""Strain rates, in diffusivity over thickness squared: the least that a law sees, and that at rest."""


class Rheology(NamedTuple):
    """The viscosity in multiples of `unit`, as a function of the flow, at given conditions."""

    problem: Problem
    unit: Array
    time: Array
    temperature: Array
    composition: Any

    @property
    def to_stress(self) -> Array:
        return self.unit / self.problem.mesh.layout.length

    def of_rate(self, strain_rate: Any) -> Array:
        return self.problem.viscosity(self.time, self.temperature, self.composition, strain_rate) / self.unit

    def at_rest(self) -> Array:
        return self.of_rate(_TYPICAL * self.problem.diffusion_speed / self.problem.thickness)

    def strain_rate(self, strain: Array) -> Array:
        """From the operator's strain of a velocity times `to_stress`."""
        return (
            invariant(strain) / self.unit + _SLOWEST * self.problem.diffusion_speed / self.problem.thickness
        )

    def of_flow(self, velocity: Array) -> Array:
        """Of a velocity in the model's units."""
        if not self.problem.model.is_nonlinear:
            return self.of_rate(None)
        return self.of_rate(self.strain_rate(self.problem.operator.strain(velocity * self.to_stress)))

    def dissipation(self, velocity: Array) -> Array:
        """2 eta e:e, a power per volume."""
        strain = self.problem.operator.strain(velocity * self.to_stress)
        return 2 * self.of_flow(velocity) * jnp.sum(strain * (strain / self.unit), axis=1)


def viscosity_unit(problem: Problem, temperature: Array, composition: Any) -> Array:
    """The geometric mean of the viscosity."""
    one = jnp.ones((), temperature.dtype)
    viscosity = Rheology(problem, one, 0 * one, temperature, composition).at_rest()
    return jnp.exp(surface_mean(problem.mesh.fine, jnp.log(jax.lax.stop_gradient(viscosity))).mean())


class Surface(NamedTuple):
    """A free surface's height after the step is `height` plus `duration` times its upward velocity."""

    height: Array
    duration: Array


class Cached(NamedTuple):
    """A preconditioner, and the logarithms of the viscosity and the spring for which it was made."""

    preconditioner: Preconditioner
    viscosity: Array
    spring: Array


class Momentum(NamedTuple):
    """The equations for what the flow has beyond its imposed velocities. They are Newton's `Equations`."""

    rheology: Rheology
    forces: Forces
    surface: Surface | None

    @classmethod
    def at(cls, rheology: Rheology, surface: Surface | None = None) -> "Momentum":
        problem = rheology.problem
        density = problem.density(rheology.temperature, rheology.composition)
        return cls(
            rheology, driving_forces(problem.flow_at(rheology.time), density, problem.outside.flow), surface
        )

    @property
    def symmetric(self) -> bool:
        return not self.rheology.problem.model.mantle.is_anelastic

    @property
    def _weight(self) -> Array:
        """Of a free surface, per area and height."""
        problem = self.rheology.problem
        planet = problem.model.flow.planet
        return jnp.asarray(
            planet.surface_density_jump * planet.gravity_at(problem.mesh.radii[-1]), problem.mesh.dtype
        )

    @property
    def _spring(self) -> Array:
        if self.surface is None:
            return jnp.zeros((), self.rheology.unit.dtype)
        return self._weight * self.surface.duration / self.rheology.to_stress

    @property
    def unbalanced(self) -> Mixed:
        load = self.forces.load
        return load if self.surface is None else self._with_top(load, -self._weight * self.surface.height)

    def _with_top(self, forces: Mixed, traction: Array) -> Mixed:
        areas = column_areas(self.rheology.problem.mesh.fine)
        return forces._replace(velocity=forces.velocity.at[:, 2, -1].add(areas * traction))

    def _whole(self, x: Mixed) -> Mixed:
        imposed = self.forces.imposed
        return x if imposed is None else x._replace(velocity=x.velocity + imposed * self.rheology.to_stress)

    def _operator(self, viscosity: Array) -> Any:
        problem = self.rheology.problem
        operator = problem.operator.with_stiffness(2 * viscosity * problem.mesh.weights)
        if self.surface is None:
            return operator
        return lambda x: self._with_top(operator(x), self._spring * x.velocity[:, 2, -1])

    def _viscosity(self, x: Mixed, trust: Any = None) -> Array:
        rheology = self.rheology
        rate = rheology.strain_rate(rheology.problem.operator.strain(self._whole(x).velocity))
        if trust is not None:
            rate = jax.lax.stop_gradient(rate) + trust * (rate - jax.lax.stop_gradient(rate))
        # The first pass of all has no flow to go by.
        typical = _TYPICAL * rheology.problem.diffusion_speed / rheology.problem.thickness
        return rheology.of_rate(jnp.where(jnp.any(x.velocity != 0), rate, typical))

    def residual(self, x: Mixed, trust: Any = None) -> Mixed:
        image = self._operator(self._viscosity(x, trust))(self._whole(x))
        return jax.tree.map(jnp.subtract, image, self.unbalanced)

    def linearise(self, x: Mixed, trust: Array) -> tuple[Mixed, Any]:
        return jax.linearize(lambda x: self.residual(x, trust), x)

    def preconditioner(self, x: Mixed) -> Preconditioner:
        return self._precondition(self._viscosity(x))

    def _precondition(self, viscosity: Array) -> Preconditioner:
        problem, springs = self.rheology.problem, None
        if self.surface is not None:
            springs = jnp.zeros(problem.mesh.velocity_shape[-1], viscosity.dtype).at[-1].set(self._spring)
        model = problem.model
        return precondition(
            problem.mesh,
            viscosity,
            problem.constraints.held,
            springs,
            extras=model.solver.extras(model.is_layered),
        )

    def blank(self) -> Cached | None:
        """Stale, whatever the viscosity. Newton's method makes its own preconditioners."""
        if self.rheology.problem.model.is_nonlinear:
            return None
        cached = zeros_like_result(lambda: self._renew(self.rheology.of_rate(None)))
        return cached._replace(spring=cached.spring + np.inf)

    def _logarithms(self, viscosity: Array) -> tuple[Array, Array]:
        return jnp.log(viscosity.astype(jnp.float32)), jnp.log(self._spring.astype(jnp.float32) + 1e-20)

    def _renew(self, viscosity: Array) -> Cached:
        return Cached(self._precondition(viscosity), *self._logarithms(viscosity))

    def solve(
        self, guess: Mixed, recent: Mixed | None, cached: Cached | None
    ) -> tuple[Array, Array, SolveStatus, Mixed | None, Cached | None]:
        """Velocity and pressure in the model's units, a status, and what the next solve starts from.

        A linear solve starts from the `recent` ones, and a nonlinear one from the `guess` if that moves.
        """
        problem, to_stress = self.rheology.problem, self.rheology.to_stress
        solver, constraints = problem.model.solver, problem.constraints
        if cached is None:
            start = guess._replace(velocity=jnp.where(constraints.free, guess.velocity * to_stress, 0))
            moving = problem.mesh.communicator.max(jnp.abs(start.velocity).max()) > 0
            x, status = solve_equations(self, constraints, start, solver, jnp.where(moving, 0.75, 0))
        else:
            viscosity = self.rheology.of_rate(None)
            frozen, known = jax.lax.stop_gradient((self, viscosity))
            drifts = (
                jnp.abs(new - old).max()
                for new, old in zip(frozen._logarithms(known), cached[1:], strict=True)
            )
            stale = problem.mesh.communicator.max(jnp.maximum(*drifts)) > STALE
            cached = jax.lax.cond(stale, lambda _: frozen._renew(known), lambda same: same, cached)
            operator, load = self._operator(viscosity), self.unbalanced
            if self.forces.imposed is not None:
                load = jax.tree.map(
                    jnp.subtract, load, operator(self._whole(jax.tree.map(jnp.zeros_like, load)))
                )
            system = System(operator, constraints, cached.preconditioner, self.symmetric)  # type: ignore[union-attr]
            x, status, recent = solve_system(system, load, solver, recent)
        velocity = self._whole(x).velocity / to_stress
        if problem.model.remove_rotation:
            velocity = RigidModes(problem.mesh).remove(velocity)
        return velocity, x.pressure, status, recent, cached

    def result(self, velocity: Array, pressure: Array, status: SolveStatus) -> FlowResult:
        rheology, model = self.rheology, self.rheology.problem.model
        stiffness = 2 * rheology.of_flow(velocity) * model.mesh.weights
        x = Mixed(velocity * rheology.to_stress, pressure)
        return flow_result(
            model.flow, self.forces, stiffness, x, rheology.to_stress, status, not self.symmetric
        )
