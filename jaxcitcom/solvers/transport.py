"""The implicit solve for a transported scalar: GMRES, preconditioned by solves along radial lines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.elements.transport import ScalarSpace, Transport, TransportOperator, line_matrices
from jaxcitcom.mesh.level import Level
from jaxcitcom.solvers.krylov import Krylov
from jaxcitcom.solvers.linear import SolveStatus, System, solve_system
from jaxcitcom.solvers.lines import LineSolver
from jaxcitcom.solvers.multigrid import line_bands


class _FreeNodes(NamedTuple):
    """The counterpart of `Constraints` for a scalar, which has held nodes but no null modes."""

    level: Level
    free: Array

    def complete(self, image: Array) -> Array:
        return jnp.where(self.free, self.level.halo.sum(image), 0)

    def admit(self, load: Array) -> Array:
        return self.complete(load)

    def project(self, x: Array) -> Array:
        return x

    def settle(self, x: Array) -> Array:
        return x

    def own_dot(self, a: Array, b: Array) -> Array:
        return jnp.vdot(self.level.owners_only(a), b, precision="highest")


class _Lines(NamedTuple):
    """The counterpart of `Preconditioner` for a scalar: solves along radial lines, in float32."""

    level: Level
    lines: LineSolver
    scale: Array

    def __call__(self, residual: Array) -> Array:
        # Copies of a column could drift apart by rounding, so the owner's value is used.
        return self.level.halo.sum(self.level.owners_only(self.lines(residual)))

    def transposed(self) -> "_Lines":
        return self._replace(lines=self.lines.transposed())


def solve_transport(
    space: ScalarSpace,
    equation: Transport,
    source: Array,
    load: Array,
    guess: Array,
    held: Array | np.ndarray,
    solver: Krylov,
) -> tuple[Array, Array, SolveStatus]:
    """Solves one implicit transport equation for a scalar field `[column, radial node]`.

    `load` is this rank's share of the inflow through the boundaries. The field equals `guess` at the nodes
    that are `held`. The tolerance is relative to the residual of the guess.

    Returns:
        The field, this rank's share of the boundary inflow that its equations need at each node, and a
            status.
    """
    level, radial = space.mesh.fine, space.mesh.radial
    operator, free = TransportOperator(space, equation), ~held & level.real[:, None]
    matrices = cast(line_matrices(*jax.lax.stop_gradient((space, equation))), jnp.float32)
    bands = line_bands(radial, matrices)
    lines = LineSolver(bands, free, line_bands(radial, matrices.swapaxes(0, 1)))
    preconditioner = _Lines(level, lines, jnp.where(free, jax.lax.rsqrt(bands[0]), 0))
    system = System(operator, _FreeNodes(level, free), preconditioner, symmetric=False)
    change, status, _ = solve_system(system, load - operator(guess, source), solver)
    return guess + change, operator(guess + change, source), status
