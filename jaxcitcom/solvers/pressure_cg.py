"""CitcomS's scheme: conjugate gradients on the pressure, with a multigrid-preconditioned one inside."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.solvers.linear import Solver, System

_CYCLE_GAIN = 1e-3
"""The smallest factor by which one cycle aims to multiply the residual.

Restarts on the true residual let the inner solves be this loose.
"""
_PressureState: TypeAlias = tuple[Mixed, Array, Array, Array, Array, Array]
"""The solution, continuity residual, search direction, last inner product, residual norm and count."""
_VelocityState: TypeAlias = tuple[Array, Array, Array, Array, Array, Array, Array]
"""The velocity u, B u, residual, search direction d, A d / (d . A d), residual norm and count."""


class PressureCG(Solver):
    """The low-memory solver: conjugate gradients on the pressure (Zhong et al. 2008, section 2.2).

    It stores no basis, and takes more iterations than `Krylov`.
    """

    max_iterations: int = eqx.field(static=True, default=5000)

    def improve(
        self, system: System, residual: Mixed, reduction: Array, budget: Array
    ) -> tuple[Mixed, Array, Array]:
        """One cycle of conjugate gradients on the pressure, with arguments and results as in
        `Solver.improve`.
        """
        preconditioner, constraints = system.preconditioner, system.constraints
        target = jnp.maximum(0.5 * reduction, _CYCLE_GAIN)
        zero = jax.tree.map(jnp.zeros_like, residual)

        def size(source: Array) -> Array:
            return jnp.sqrt(system.sum(jnp.sum((source * preconditioner.scale.pressure) ** 2)))

        def unfinished(state: _PressureState) -> Array:
            *_, norm, count = state
            return (norm > target) & (count < budget)

        # The first pass solves for the velocity at zero pressure; each later one is a step of CG.
        def iterate(state: _PressureState) -> _PressureState:
            x, source, direction, previous, _, count = state
            first = count == 0
            z = constraints.centre(preconditioner.schur(source))
            product = system.sum(jnp.sum(z * source))
            direction = jnp.where(first, 0, z + product / previous * direction)
            force, compressed = system.apply(zero._replace(pressure=direction))
            force = jnp.where(first, residual.velocity, -force)
            velocity, divergence, spent = _solve_velocity(system, force, 0.1 * target, budget - count)
            image = divergence + compressed
            curvature = system.sum(jnp.sum(direction * image))
            alpha = jnp.where(first, 1, product / jnp.where(first, 1, curvature))
            x = Mixed(x.velocity + alpha * velocity, x.pressure + alpha * direction)
            source = source - alpha * image
            norm, count = size(source), count + jnp.maximum(spent, 1)
            self.report(system, budget - count, norm / reduction)
            return x, source, direction, jnp.where(first, 1, product), norm, count

        one = jnp.ones((), residual.pressure.dtype)
        start = zero, residual.pressure, zero.pressure, one, one, jnp.int32(0)
        x, *_, norm, count = jax.lax.while_loop(unfinished, iterate, start)
        return x, count, norm


def _solve_velocity(
    system: System, force: Array, reduction: Array, budget: Array
) -> tuple[Array, Array, Array]:
    """Solves A u = force by conjugate gradients, and returns u, B u and the iterations spent.

    B u is minus the divergence. The flexible form of the method allows an unsymmetric multigrid cycle.
    """
    level, scale = system.constraints.level, system.preconditioner.scale
    nothing = jnp.zeros(scale.pressure.shape, force.dtype)

    def size(residual: Array) -> Array:
        return jnp.sqrt(level.dot(residual * scale.velocity, residual * scale.velocity))

    initial = size(force)

    def unfinished(state: _VelocityState) -> Array:
        *_, norm, count = state
        return (norm > reduction * initial) & (count < budget)

    def iterate(state: _VelocityState) -> _VelocityState:
        u, divergence, residual, direction, conjugate, norm, count = state
        z = norm * system.preconditioner.viscous((residual / norm).astype(jnp.float32)).astype(force.dtype)
        z = system.constraints.seal(z)
        direction = z - level.dot(z, conjugate) * direction
        image, source = system.apply(Mixed(direction, nothing))
        curvature = level.dot(direction, image)
        alpha = level.dot(direction, residual) / curvature
        u, divergence, residual = u + alpha * direction, divergence + alpha * source, residual - alpha * image
        return u, divergence, residual, direction, image / curvature, size(residual), count + 1

    zeros = jnp.zeros_like(force)
    start = zeros, nothing, force, zeros, zeros, initial, jnp.int32(0)
    u, divergence, *_, count = jax.lax.while_loop(unfinished, iterate, start)
    return u, divergence, count
