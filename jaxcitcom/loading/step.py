"""One time step: the change of displacement and pressure that restores the balance of forces.

It is the Stokes problem with an effective shear modulus for the viscosity. Buoyancy, self-gravitation, the
ocean and polar wander are inside its operator. The balance is of totals, so one step's residual is the next
one's load.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.elements.stokes import Mixed, StokesOperator, invariant, pressure_functions, pressure_mass
from jaxcitcom.harmonics import PointTransform
from jaxcitcom.loading.buoyancy import Buoyancy, Potential, Sources
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.medium import MeshMedium
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials.rheology import RelaxationStep
from jaxcitcom.mesh import Mesh
from jaxcitcom.solvers import Solver, SolveStatus
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import System, solve_system
from jaxcitcom.solvers.newton import solve_equations
from jaxcitcom.solvers.preconditioner import Preconditioner, precondition

RECENT = 4
"""The number of earlier steps whose solutions are combined into a step's first guess."""


class Deformation(NamedTuple):
    """The mantle's state after a step, in the solver's units: all that the next step needs of the past.

    Tensors are `[element, component, lateral point, radial point, radial element]`.

    Attributes:
        total: the displacement in metres, under the name `velocity`, and the pressure.
        stress: the deviatoric stress of each branch of the rheology, along a second axis.
        increment: the last step's strain, less `creep`.
        creep: the last step's strain by stress-dependent creep, if there is any.
        recent: the last changes of `total`, along a second axis.
    """

    total: Mixed
    stress: Array
    increment: Array
    creep: Array | None
    recent: Mixed


def at_rest(model: LoadingSetup) -> Deformation:
    """The `Deformation` before any load: all zeros."""
    mesh = model.mesh
    elements, *points = mesh.quadrature_shape
    shapes = mesh.velocity_shape, (elements, len(pressure_functions(mesh.radial)), points[-1])

    def zeros(shape: tuple[int, ...], *counts: int) -> Array:
        return jnp.zeros((shape[0], *counts, *shape[1:]), mesh.dtype)

    tensor = (elements, 6, *points)
    return Deformation(
        Mixed(*map(zeros, shapes)),
        zeros(tensor, len(model.planet.rheology.rates) + (model.lithosphere is not None)),
        zeros(tensor),
        zeros(tensor) if model.is_nonlinear else None,
        Mixed(*(zeros(shape, 1 if model.is_nonlinear else RECENT) for shape in shapes)),
    )


class LoadingProblem(eqx.Module):
    """The operators and material of a loading model that no step changes, on one rank."""

    mesh: Mesh
    medium: MeshMedium
    buoyancy: Buoyancy
    constraints: Constraints
    unstiff: StokesOperator
    """The Stokes operator with zero shear stiffness, to which each step adds its effective modulus."""
    compliance: Array | None
    """The pressure's mass matrices over the bulk modulus, `[function, function, element, layer]`.

    None if the mantle is incompressible.
    """
    forcing: Forcing
    input_transform: PointTransform | None
    solver: Solver

    def __init__(self, model: LoadingSetup) -> None:
        mesh = model.mesh
        self.mesh, self.forcing, self.solver = mesh, model.forcing, model.solver
        self.input_transform = model.input_transform or model.transform
        self.medium, self.buoyancy = MeshMedium(model), Buoyancy(model)
        self.constraints = Constraints(mesh, model.held)
        nothing = jnp.zeros((len(mesh.fine.area), 1, 1, 1), mesh.dtype)
        self.unstiff = StokesOperator(mesh.fine, mesh.radial, nothing, deviatoric=model.is_compressible)
        compliance = self.medium.compliance
        self.compliance = (
            None if compliance is None else pressure_mass(mesh.radial, mesh.weights * compliance)
        )

    def sources(self, step: Step) -> Sources:
        """The load and the tide at the end of a step, in the solver's units. `all_sources` adds the ice."""
        pairs = (self.forcing.load, step.load), (self.forcing.tide, step.tide)
        load, tide = (None if history is None else history.at_place(place) for history, place in pairs)  # type: ignore[arg-type]
        return self.buoyancy.sources(self.input_transform, load, tide)

    def compression(self, pressure: Array) -> Array | None:
        """The compression B u, the weak form of -div u, that bears this pressure. None if incompressible."""
        if self.compliance is None:
            return None
        return sum(part.swapaxes(0, 1) * pressure[:, b, None] for b, part in enumerate(self.compliance))  # type: ignore[return-value]

    def potential(self, now: Deformation, sources: Sources) -> Potential | None:
        """The gravitational potential of a deformation and its sources, or None in a sector or box."""
        if not self.mesh.is_global:
            return None
        return self.buoyancy.potential(now.total.velocity, self.compression(now.total.pressure), sources)

    def with_short_waves(self, past: Deformation, sources: Sources) -> Sources:
        """A step's sources, on a refined shell with the geoid's short waves of their load and of `past`.

        Those are too weak to need a place in the operator, and the next step makes up for the lag.
        """
        if self.buoyancy.short is None:
            return sources
        potential = self.potential(past, sources._replace(ocean=None))
        return sources._replace(short_waves=potential.short_waves)  # type: ignore[union-attr]

    def forces(self, operator: StokesOperator, x: Mixed, sources: Sources) -> Mixed:
        """This rank's part of the residuals of force and of volume, for the displacement and pressure `x`.

        Gravity and the sources are included. The stress that earlier steps left is not.
        """
        force, compression = operator(x)
        borne = self.compression(x.pressure)
        weight, pressure = self.buoyancy(x.velocity, None if borne is None else compression, sources)
        if borne is None or pressure is None:
            return Mixed(force + weight, compression)
        return Mixed(force + weight + operator.gradient(pressure), compression - borne)

    def preconditioner(self, modulus: Array) -> Preconditioner:
        """Builds a step's preconditioner from its effective shear modulus at the Gauss points."""
        compliance = 0.0 if self.medium.compliance is None else self.medium.compliance
        held, springs = self.constraints.held, self.buoyancy.springs
        return precondition(self.mesh, modulus, held, springs, compliance, self.solver.extras(False))

    def rule(self, step: Step) -> RelaxationStep:
        """The coefficients that advance each branch's stress over a step.

        They broadcast against a stress `[branch, element, component, ...]`.
        """
        rule = self.medium.branches.step(step.length, step.ratio, step.from_rest)
        return RelaxationStep(*(part[:, :, None] for part in rule))

    def advance(
        self, past: Deformation, step: Step, sources: Sources, preconditioner: Preconditioner | None
    ) -> tuple[Deformation, SolveStatus]:
        """Solves one time step from `past`, and returns the new deformation and the solver's status.

        With stress-dependent creep `preconditioner` is None, since the nonlinear solve builds those it needs.
        """
        rule, free = self.rule(step), self.unstiff
        stress, recent = jax.tree.map(lambda x: x.swapaxes(0, 1), (past.stress, past.recent))
        memory, modulus = rule.memory(stress, past.increment), rule.modulus[:, 0]
        total, around, lifted = past.total, sources.around, None
        if around is not None:
            lift = jnp.where(around.is_normal, around.motion - total.velocity, 0)
            total, lifted = total._replace(velocity=total.velocity + lift), free.strain(lift)
            memory += 2 * modulus[:, None] * lifted
        unbalanced = self.forces(free, total, sources)
        if around is not None:
            unbalanced = unbalanced._replace(velocity=unbalanced.velocity - around.force)
        if preconditioner is not None:
            operator = free.with_stiffness(2 * modulus * self.mesh.weights)
            system = System(_StepOperator(self, operator, sources.ocean), self.constraints, preconditioner)
            load = Mixed(-unbalanced.velocity - free.stress_forces(memory), -unbalanced.pressure)
            change, status, recent = solve_system(system, load, self.solver, recent)
            increment, creep = free.strain(change.velocity), None
        else:
            assert past.creep is not None
            # The second-order backward rule: this step's creep is a share of the last, plus its own rate.
            carried = past.creep * step.ratio**2 / (1 + 2 * step.ratio)
            duration = step.length * (1 + step.ratio) / (1 + 2 * step.ratio)
            trial = memory - 2 * modulus[:, None] * carried
            equations = _Creeping(
                self, unbalanced, trial, modulus, modulus * self.medium.fluidity * duration, sources.ocean
            )
            guess = jax.tree.map(lambda x: x[0] * jnp.minimum(step.ratio, 2), recent)
            change, status = solve_equations(equations, self.constraints, guess, self.solver)
            strain, trial, kept = equations.stress(change)
            creep = carried + trial * ((1 - kept) / (2 * modulus))[:, None]
            increment, recent = strain - creep, jax.tree.map(lambda x: jax.lax.stop_gradient(x[None]), change)
        increment = increment if lifted is None else increment + lifted
        stress = rule.advance(stress, past.increment, increment)
        stress, recent = jax.tree.map(lambda x: x.swapaxes(0, 1), (stress, recent))
        return Deformation(jax.tree.map(jnp.add, total, change), stress, increment, creep, recent), status


class _StepOperator(eqx.Module):
    """The linear operator of a step: the `stokes` operator, gravity, and the `ocean` of `Sources`."""

    problem: LoadingProblem
    stokes: StokesOperator
    ocean: Array | None

    def __call__(self, x: Mixed) -> Mixed:
        return self.problem.forces(self.stokes, x, Sources(ocean=self.ocean))


class _Creeping(NamedTuple):
    """A step's equations with stress-dependent creep, in series with the linear rheology.

    Creep is along the stress, so it only scales the trial stress down, and the tangent is symmetric.

    Attributes:
        unbalanced: the residual before the step's change, without the deviatoric stress.
        trial_at_zero: the trial stress if the displacement does not change.
        modulus: the step's effective shear modulus.
        maxwell_times: the step's effective duration, in Maxwell times.
        ocean: as in `Sources`.
    """

    problem: LoadingProblem
    unbalanced: Mixed
    trial_at_zero: Array
    modulus: Array
    maxwell_times: Array
    ocean: Array | None

    def stress(self, change: Mixed) -> tuple[Array, Array, Array]:
        """The strain of `change`, the trial stress before creep, and the share of it that creep leaves."""
        weakening: Any = self.problem.medium.weakening
        strain = self.problem.unstiff.strain(change.velocity)
        trial = self.trial_at_zero + 2 * self.modulus[:, None] * strain
        return strain, trial, weakening.relief(invariant(trial), self.maxwell_times)

    def residual(self, change: Mixed) -> Mixed:
        """This rank's part of the residuals of force and of volume, after this `change` of the solution."""
        free = self.problem.unstiff
        _, trial, kept = self.stress(change)
        forces = self.problem.forces(free, change, Sources(ocean=self.ocean))
        total = jax.tree.map(jnp.add, self.unbalanced, forces)
        return total._replace(velocity=total.velocity + free.stress_forces(trial * kept[:, None]))

    @property
    def symmetric(self) -> bool:
        return True

    def linearise(self, change: Mixed, trust: Array) -> tuple[Mixed, Callable[[Mixed], Mixed]]:
        """The residual at `change`, and its exact tangent there, whatever the `trust`."""
        return jax.linearize(self.residual, change)

    def preconditioner(self, change: Mixed) -> Preconditioner:
        return self.problem.preconditioner(self.modulus * self.stress(change)[2])
