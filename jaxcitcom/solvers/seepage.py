"""The part of the inverse Schur complement that the pressure's mass matrix misses at steep contrasts.

The mass matrix takes a pressure to be resisted by the viscosity where it acts. But a pressure that fills a
weak pocket must drive flow through the stiffer material around it. Where viscosity changes over a length L,
slow flow meets a drag of about eta / L^2, as in a porous rock. So the pressure that drives Darcy's flow
against that drag is added, as Cahouet and Chabard (1988) add that of inertia. That costs one multigrid cycle
of a scalar.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.diffusion import Diffusion
from jaxcitcom.elements.stokes import pressure_functions
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import times_basis
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import gauss, square_rule
from jaxcitcom.solvers.constraints import Held
from jaxcitcom.solvers.direct import DirectSolver
from jaxcitcom.solvers.multigrid import SAFE_LANCZOS_STEPS, Multigrid, Stage, coarsen, line_bands

FLATTEST = 3.0
"""The least 1 / L, in units of one over the mesh's thickness."""
RESOLVED = 3.2
"""The greatest 1 / L in units of one over an element's size, since the flow has no finer structure."""


class Seepage(eqx.Module):
    """The pressure that drives a continuity residual away as Darcy's flow, in float32.

    It is solved for on the nodes, and projected onto each element's pressure functions.
    """

    multigrid: Multigrid
    radial: RadialBasis

    def __init__(self, mesh: Mesh, modulus: Array, held: Held, steepest: float) -> None:
        """`modulus` is 2 eta at the Gauss points, and `steepest` the greatest 1 / L, as in `FLATTEST`.

        The pressure is zero on open boundaries.
        """
        stages, nodes = [], mesh.velocity_shape[-1]
        conductivity, area = jnp.ones_like(mesh.weights) / _drag(mesh, modulus, steepest), mesh.fine.area
        for level, coarser in zip(mesh.levels, mesh.levels[1:], strict=False):
            operator = cast(Diffusion(level, mesh.radial, conductivity), jnp.float32)
            bands, free = line_bands(operator.radial, operator.line_matrices()), _free(level, held, nodes)
            stages.append(Stage(operator.level, operator, bands, free, SAFE_LANCZOS_STEPS))
            total = coarsen(level, coarser, conductivity * area[..., None, None])
            area = coarsen(level, coarser, area)
            conductivity = total / jnp.where(area > 0, area, 1)[..., None, None]
        coarsest = mesh.levels[-1]
        matrices = Diffusion(coarsest, mesh.radial, conductivity).element_matrices
        constant = jnp.ones((1, coarsest.column_count, 1), mesh.dtype) if held.closed else None
        direct = DirectSolver(coarsest, mesh.order, matrices, _free(coarsest, held, nodes), constant)
        self.multigrid, self.radial = (
            Multigrid(tuple(stages), coarsest, direct),
            cast(mesh.radial, jnp.float32),
        )

    def __call__(self, source: Array) -> Array:
        """The pressure for a continuity residual, both `[element, function, layer]`."""
        level, radial = self.multigrid.stages[0].level, self.radial
        functions = pressure_functions(radial)
        tests = functions * np.outer(square_rule(radial.order)[2], gauss(radial.order + 1)[1]).astype(
            np.float32
        )
        tests = contract(
            "aqk,jk->aqj", tests / np.sum(tests * functions, axis=(1, 2), keepdims=True), radial.values
        )
        load = times_basis(level.basis, contract("aqj,sae->sqje", tests, source), transposed=True)
        nodal = self.multigrid(level.halo.sum(radial.join(level.scatter(load)))[:, None])
        at_points = times_basis(level.basis, level.gather(radial.split(nodal[:, 0])))
        return jnp.where(level.area[:, :1, None] > 0, contract("aqj,sqje->sae", tests, at_points), 0)


def _free(level: Level, held: Held, nodes: int) -> Array:
    """A mask `[column, 1, radial node]` that is false on the boundaries that let flow through."""
    ends = np.ones(nodes, bool)
    ends[[0, -1]] = held.bottom[0], held.top[0]
    on_open_wall = level.walls.any(axis=1) & (held.sides is not None and not held.sides[0])
    return (level.real & ~on_open_wall)[:, None, None] & ends


def _drag(mesh: Mesh, modulus: Array, steepest: float) -> Array:
    """Each element's drag, `[element, 1, 1, layer]`, from the change of viscosity to its neighbours."""
    level, thickness = mesh.fine, np.diff(mesh.layout.edges).astype(mesh.dtype)
    volume = mesh.weights.sum((1, 2))
    real = volume > 0

    def mean(values: Array) -> Array:
        return jnp.where(real, (values * mesh.weights).sum((1, 2)) / jnp.where(real, volume, 1), 1)

    logarithm = mean(jnp.log(modulus))
    # At a node in the middle of a side, the mean of the elements there is halfway to the neighbour's value.
    own = jnp.broadcast_to(logarithm[:, None], (*level.connectivity.shape, len(thickness)))
    change = jnp.abs(level.mean_around(own) - own).max(axis=1)
    width = jnp.sqrt(jnp.where(real, volume, 1) / thickness)
    lateral = 2 * change / width
    steps = jnp.pad(jnp.abs(jnp.diff(logarithm)), [(0, 0), (1, 1)])
    radial = jnp.maximum(steps[:, 1:], steps[:, :-1]) / thickness
    depth = thickness.sum()
    greatest = jnp.minimum(steepest / depth, RESOLVED / jnp.maximum(width, thickness))
    steepness = jnp.minimum(lateral**2 + radial**2, greatest**2) + (FLATTEST / depth) ** 2
    return (mean(modulus) * steepness)[:, None, None]
