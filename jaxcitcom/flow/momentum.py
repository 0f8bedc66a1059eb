"""The Stokes equations at one instant, for a flow model or a step of convection.

Lengths are in units of the mesh's, and viscosity in units of its geometric mean. Velocity is solved for as
a stress, u eta / length. So a model in SI units and its nondimensional form are the same linear system.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcitcom.elements.stokes import Mixed, StokesOperator, invariant, pressure_at_points
from jaxcitcom.flow.forces import Forces, nodal_weight
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas, surface_mean
from jaxcitcom.solvers import SolveStatus
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import System, solve_system
from jaxcitcom.solvers.newton import solve_equations
from jaxcitcom.solvers.preconditioner import Preconditioner, precondition

_SLOWEST = 1e-8
"""The least strain rate that a law sees, as a share of the typical one."""


def geometric_mean(mesh: Mesh, viscosity: Array) -> Array:
    """The geometric mean of a viscosity at the Gauss points, with no derivative: the unit of the solves."""
    return jnp.exp(surface_mean(mesh.fine, jnp.log(jax.lax.stop_gradient(viscosity))).mean())


class InstantViscosity(NamedTuple):
    """The viscosity of the model `flow` as a function of its velocity, in multiples of `unit`.

    Attributes:
        operator: the Stokes operator, with no stiffness yet.
        unit: a typical viscosity.
        typical_rate: the strain rate that the laws see before any flow is known.
    """

    flow: FlowSetup
    operator: StokesOperator
    unit: Array
    typical_rate: Array

    @property
    def to_stress(self) -> Array:
        """The factor from a velocity to the stress that is solved for: `unit` over the mesh's length."""
        return self.unit / self.flow.mesh.layout.length

    def of_rate(self, strain_rate: Array | None) -> Array:
        """The viscosity over `unit` at the Gauss points. The strain rate may be None if no law reads it."""
        return self.flow.viscosity_at(strain_rate) / self.unit

    def strain_rate(self, scaled_velocity: Array) -> Array:
        """The second invariant of strain rate, plus a floor, of a nodal velocity times `to_stress`."""
        return invariant(self.operator.strain(scaled_velocity)) / self.unit + _SLOWEST * self.typical_rate

    def of_flow(self, velocity: Array) -> Array:
        """The viscosity at the Gauss points over the typical one, `unit`, for a nodal velocity."""
        return self.of_rate(self.strain_rate(velocity * self.to_stress) if self.flow.is_nonlinear else None)

    def dissipation(self, velocity: Array) -> Array:
        """The viscous dissipation 2 eta e:e of a nodal velocity, a power per volume at the Gauss points."""
        strain = self.operator.strain(velocity * self.to_stress)
        return 2 * self.of_flow(velocity) * jnp.sum(strain * (strain / self.unit), axis=1)


class Surface(NamedTuple):
    """A free surface during one time step.

    Its height after the step is `height`, `[column]`, plus `duration` times its upward velocity.
    """

    height: Array
    duration: Array


class Momentum(NamedTuple):
    """The Stokes equations at one instant, which are also the `Equations` of Newton's method.

    The unknowns are the pressure, and the velocity less its imposed values, times `rheology.to_stress`.
    `compressibility` is the density that a unit of pressure adds, `[radial point, layer]`, or None.
    """

    rheology: InstantViscosity
    constraints: Constraints
    forces: Forces
    surface: Surface | None = None
    compressibility: Array | None = None

    @property
    def flow(self) -> FlowSetup:
        return self.rheology.flow

    @property
    def symmetric(self) -> bool:
        """Whether the operator is symmetric, as it is unless the mantle is anelastic."""
        return self.rheology.operator.density is None

    @property
    def _weight(self) -> Array:
        """The weight of a free surface per area and height: its density jump times gravity."""
        planet, mesh = self.flow.planet, self.flow.mesh
        return jnp.asarray(planet.surface_density_jump * planet.gravity_at(mesh.radii[-1]), mesh.dtype)

    @property
    def spring(self) -> Array:
        """The restoring traction of a free surface per unit of scaled upward velocity, or 0 without one."""
        if self.surface is None:
            return jnp.zeros((), self.rheology.unit.dtype)
        return self._weight * self.surface.duration / self.rheology.to_stress

    @property
    def unbalanced(self) -> Mixed:
        """The load on the nodes: the driving forces, and the weight of a free surface's known height."""
        if self.surface is None:
            return self.forces.load
        weight = -column_areas(self.flow.mesh.fine) * self._weight * self.surface.height
        return _with_top(self.forces.load, weight)

    @property
    def _weight_of_pressure(self) -> Array:
        """The weight per volume that a unit of pressure adds, `[radial point, layer]`."""
        mesh = self.flow.mesh
        assert self.compressibility is not None
        return (self.compressibility * self.flow.planet.gravity_at(mesh.quadrature_radii)).astype(mesh.dtype)

    def forces_at(self, pressure: Array) -> Forces:
        """The `forces`, with the density that a solved pressure adds and with its weight."""
        forces, mesh = self.forces, self.flow.mesh
        if self.compressibility is None or forces.density is None:
            return forces
        at_points = pressure_at_points(mesh.radial, pressure)
        added = self.compressibility * at_points
        inside = forces.inside - nodal_weight(mesh, self._weight_of_pressure * at_points)
        return forces._replace(density=forces.density + added - surface_mean(mesh.fine, added), inside=inside)

    def _whole(self, x: Mixed) -> Mixed:
        """The unknowns `x` with the imposed boundary velocities added, scaled like them."""
        imposed = self.forces.imposed
        return x if imposed is None else x._replace(velocity=x.velocity + imposed * self.rheology.to_stress)

    def _operator(self, viscosity: Array) -> Callable[[Mixed], Mixed]:
        """The Stokes operator for a viscosity at the Gauss points, with a free surface's spring if any."""
        mesh = self.flow.mesh
        operator: Callable[[Mixed], Mixed] = self.rheology.operator.with_stiffness(
            2 * viscosity * mesh.weights
        )
        if self.compressibility is not None:
            operator = Partial(_compressed, operator, mesh, self._weight_of_pressure)
        if self.surface is None:
            return operator
        return Partial(_sprung, operator, column_areas(mesh.fine) * self.spring)

    def _viscosity(self, x: Mixed, trust: Array | None = None) -> Array:
        """The viscosity over its unit for the unknowns `x`. `trust` scales its derivative by x."""
        rate = self.rheology.strain_rate(self._whole(x).velocity)
        if trust is not None:
            rate = jax.lax.stop_gradient(rate) + trust * (rate - jax.lax.stop_gradient(rate))
        # The first pass of all has no flow to go by.
        return self.rheology.of_rate(jnp.where(jnp.any(x.velocity != 0), rate, self.rheology.typical_rate))

    def residual(self, x: Mixed, trust: Array | None = None) -> Mixed:
        """This rank's part of the residual at `x`. `trust` affects only its derivative: see `linearise`."""
        image = self._operator(self._viscosity(x, trust))(self._whole(x))
        return jax.tree.map(jnp.subtract, image, self.unbalanced)

    def linearise(self, x: Mixed, trust: Array) -> tuple[Mixed, Callable[[Mixed], Mixed]]:
        """The residual at `x`, and an operator between Picard's, at a `trust` of 0, and the tangent, at 1."""
        return jax.linearize(lambda x: self.residual(x, trust), x)

    def preconditioner(self, x: Mixed) -> Preconditioner:
        return self.precondition(self._viscosity(x))

    def precondition(self, viscosity: Array) -> Preconditioner:
        """The preconditioner for a viscosity, over its unit, at the Gauss points."""
        flow, springs = self.flow, None
        if self.surface is not None:
            springs = jnp.zeros(flow.mesh.velocity_shape[-1], viscosity.dtype).at[-1].set(self.spring)
        extras = flow.solver.extras(flow.is_layered)
        held, inside = self.constraints.held, self.constraints.inside
        return precondition(flow.mesh, viscosity, held, springs, extras=extras, inside=inside)

    def solve_linear(
        self, viscosity: Array, preconditioner: Preconditioner, recent: Mixed | None = None
    ) -> tuple[Mixed, SolveStatus, Mixed | None]:
        """The flow in the model's units at this viscosity, a status, and `recent` as in `solve_system`."""
        operator, load = self._operator(viscosity), self.unbalanced
        if self.forces.imposed is not None:
            load = jax.tree.map(jnp.subtract, load, operator(self._whole(jax.tree.map(jnp.zeros_like, load))))
        system = System(operator, self.constraints, preconditioner, self.symmetric)
        x, status, recent = solve_system(system, load, self.flow.solver, recent)
        return self._unscaled(x), status, recent

    def solve_nonlinear(self, guess: Mixed) -> tuple[Mixed, SolveStatus]:
        """The flow in the model's units and a status, by Newton's method from `guess`."""
        velocity = jnp.where(self.constraints.free, guess.velocity * self.rheology.to_stress, 0)
        moving = self.flow.mesh.communicator.max(jnp.abs(velocity).max()) > 0
        start, trust = Mixed(velocity, guess.pressure), jnp.where(moving, 0.75, 0)
        x, status = solve_equations(self, self.constraints, start, self.flow.solver, trust)
        return self._unscaled(x), status

    def _unscaled(self, x: Mixed) -> Mixed:
        """The whole velocity and the pressure, in the model's units, for the unknowns `x`."""
        return Mixed(self._whole(x).velocity / self.rheology.to_stress, x.pressure)


def _with_top(forces: Mixed, upward: Array) -> Mixed:
    """The nodal forces with an upward force `[column]` on the top added."""
    return forces._replace(velocity=forces.velocity.at[:, 2, -1].add(upward))


def _compressed(operator: Callable[[Mixed], Mixed], mesh: Mesh, weight: Array, x: Mixed) -> Mixed:
    """The operator times x, plus the force that carries the `weight` of each unit of pressure."""
    image, carried = operator(x), nodal_weight(mesh, weight * pressure_at_points(mesh.radial, x.pressure))
    return image._replace(velocity=image.velocity + carried)


def _sprung(operator: Callable[[Mixed], Mixed], springs: Array, x: Mixed) -> Mixed:
    """The operator times x, plus the force of `springs[column]` against the upward motion of the top."""
    return _with_top(operator(x), springs * x.velocity[:, 2, -1])
