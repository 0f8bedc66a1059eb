"""The parts that both Stokes solvers share: a cycle, a pressure mass matrix, and a norm."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.elements.stokes import Mixed, StokesOperator, pressure_mass
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.level import Level
from jaxcitcom.solvers.augmentation import Pressures, augmented
from jaxcitcom.solvers.constraints import Held, solved_pressures
from jaxcitcom.solvers.linear import Extras
from jaxcitcom.solvers.multigrid import Multigrid
from jaxcitcom.solvers.patches import choose
from jaxcitcom.solvers.seepage import Seepage
from jaxcitcom.solvers.viscous import viscous_multigrid


class Preconditioner(eqx.Module):
    """The Stokes preconditioner: float32 approximations to the inverses of A and of the Schur complement.

    A is the viscous operator. The preconditioner carries no derivative.
    """

    multigrid: Multigrid
    operator: StokesOperator
    level: Level
    inverse_mass: Array
    """The inverse of each element's weighted pressure mass matrix, `[function, element, function, layer]`."""
    pressures: Pressures | None
    seepage: Seepage | None
    scale: Mixed
    """One over the square root of each diagonal entry, for a norm of residuals free of units and contrasts.
    """

    def __init__(
        self,
        mesh: Mesh,
        viscosity: Array,
        held: Held,
        springs: Array | None = None,
        compliance: Array | float = 0.0,
        extras: Extras = Extras(),  # noqa: B008
        inside: Array | None = None,
    ) -> None:
        """Builds the multigrid cycle and the pressure mass matrix for a viscosity at the Gauss points.

        Args:
            springs: the restoring force of buoyancy per area and per displacement, at each radial node.
            compliance: one over the bulk modulus K at the Gauss points, or 0 in an incompressible medium.
            inside: a mask `[column, radial node]` of the nodes in kinematic regions.
        """
        mesh, viscosity, springs, compliance = jax.lax.stop_gradient((mesh, viscosity, springs, compliance))
        stiffness = 2 * viscosity * mesh.weights
        added, self.pressures, chosen = None, None, None
        if extras.augmented and len(mesh.levels) > 1:
            chosen = choose(mesh.fine, mesh.radial, stiffness, extras.patches) if extras.patches else None
            added, self.pressures = augmented(mesh, 2 * viscosity, compliance, chosen)
            if inside is not None:
                added = added._replace(
                    penalty=jnp.where(solved_pressures(mesh, held, inside), self.pressures.penalty, 0)
                )
        self.multigrid, self.operator, viscous = viscous_multigrid(
            mesh, stiffness, held, springs, added, chosen, extras.may_jump, inside
        )
        self.level = mesh.fine
        self.seepage = (
            Seepage(mesh, 2 * viscosity, held, extras.seepage)
            if extras.seepage and added is not None
            else None
        )

        softness = _softness(2 * viscosity, mesh.weights)
        mass = pressure_mass(mesh.radial, mesh.weights * (softness + compliance))
        real = mesh.fine.area[:, :1] > 0
        mass = jnp.where(real, mass, np.eye(len(mass), dtype=mass.dtype)[..., None, None])
        diagonal = jnp.stack([mass[a, a] for a in range(len(mass))], axis=1)
        self.inverse_mass = cast(jnp.where(real, _invert(mass), 0).transpose(0, 2, 1, 3), jnp.float32)
        velocity = jnp.where(held.free(mesh.fine, viscous.shape[-1], inside), jax.lax.rsqrt(viscous), 0)
        self.scale = cast(Mixed(velocity, jnp.where(real[:, None], jax.lax.rsqrt(diagonal), 0)), jnp.float32)

    @property
    def is_for_steep_contrasts(self) -> bool:
        """Whether the preconditioner has seepage or patches."""
        return self.seepage is not None or self.multigrid.has_patches

    def schur(self, source: Array) -> Array:
        """Approximates the inverse Schur complement on a continuity residual `[element, function, layer]`.

        It applies the inverse of the pressure mass matrix weighted by about 1 / (2 eta) + 1 / K.
        """
        return sum(column * source[:, b, None] for b, column in enumerate(self.inverse_mass))  # type: ignore[return-value]

    def viscous(self, force: Array) -> Array:
        """An approximate solution of A u = `force`, by one multigrid cycle.

        Copies of a column would drift apart by rounding, so the owner's value is used.
        """
        return self.level.halo.sum(self.level.owners_only(self.multigrid(force)))

    def transposed(self) -> "Preconditioner":
        """The preconditioner for the adjoint solve: this one, which knows only the symmetric part of the
        operator.
        """
        return self

    def __call__(self, residual: Mixed) -> Mixed:
        """An approximate solution for a residual, by the inverse of the system's block upper triangle."""
        pressure = pushing = -self.schur(residual.pressure)
        if self.seepage is not None:
            pressure -= self.seepage(residual.pressure)
        if self.pressures is not None:
            pressure, pushing = self.pressures(pressure, residual.pressure)
        force = residual.velocity - self.level.halo.sum(self.operator.gradient(pushing))
        return Mixed(self.viscous(force), pressure)


# A time loop needs the shapes of a preconditioner before it makes one. Under `jit` both are one trace.
precondition = jax.jit(Preconditioner, static_argnames=("held", "extras"), inline=True)


def _softness(modulus: Array, weights: Array) -> Array:
    """The weight of the pressure mass matrix at the Gauss points: about one over `modulus`, but less where
    stiffer material nearby hinders the flow.

    An element's few velocities cannot confine a flow to its weakest part, so half the contrast within it,
    in the logarithm, is evened out. An element near a stiffer layer counts as up to twice as stiff. Together
    these save a third of the iterations where viscosity changes sharply.
    """
    volume = weights.sum((1, 2), keepdims=True)
    mean = (modulus * weights).sum((1, 2), keepdims=True) / jnp.where(volume > 0, volume, 1)
    mean = jnp.where(volume > 0, mean, 1)
    padded = jnp.pad(mean, [(0, 0)] * 3 + [(4, 4)], mode="edge")
    around = sum(math.comb(8, i) / 256 * padded[..., i : i + mean.shape[-1]] for i in range(9))
    return jax.lax.rsqrt(modulus) * jax.lax.rsqrt(mean) / jnp.clip((around / mean) ** 0.4, 1, 2)


def _invert(matrix: Array) -> Array:
    """Inverts small definite matrices `[row, column, ...]`, all at once by Gauss-Jordan elimination."""
    size = len(matrix)

    def pivot(k: Array, a: Array) -> Array:
        here = (np.arange(size) == k)[:, None, None]
        row = jnp.where(here, 1, a[k]) / a[k, k]
        return jnp.where(here[:, None], row, jnp.where(here, 0, a) - a[:, k, None] * row)

    return jax.lax.fori_loop(0, size, pivot, matrix)
