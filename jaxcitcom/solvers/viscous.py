"""The multigrid cycle of the viscous operator A, with its springs, its augmentation and its patches."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.elements.assembly import element_matrices, line_matrices
from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import spread_to_columns
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.solvers.augmentation import COARSENED, IN_LINES, Augmentation, viscous
from jaxcitcom.solvers.constraints import Held
from jaxcitcom.solvers.direct import DirectSolver
from jaxcitcom.solvers.multigrid import (
    LANCZOS_STEPS,
    SAFE_LANCZOS_STEPS,
    Multigrid,
    Stage,
    coarsen,
    line_bands,
    restrict,
)
from jaxcitcom.solvers.patches import Chosen, Patches


class ViscousOperator(eqx.Module):
    """The viscous operator A of one level in float32, assembled, with springs and the augmentation."""

    level: Level
    stokes: StokesOperator
    support: Array | None
    """The diagonal that springs add to A, `[column, component, radial node]`, or None."""
    added: Augmentation | None
    """The augmentation, cut into the operator's blocks, or None."""

    def __call__(self, velocity: Array) -> Array:
        stokes, added = self.stokes, self.added
        force = self.level.halo.sum(
            stokes.viscous(velocity) if added is None else viscous(stokes, added, velocity)
        )
        return force if self.support is None else force + self.support * velocity


def viscous_multigrid(
    mesh: Mesh,
    stiffness: Array,
    held: Held,
    springs: Array | None,
    added: Augmentation | None,
    chosen: Chosen | None,
    may_jump: bool,
    inside: Array | None = None,
) -> tuple[Multigrid, StokesOperator, Array]:
    """The cycle for a `stiffness`, which is 2 eta times the volume of each Gauss point.

    With it come the finest Stokes operator and the diagonal of A without the augmentation, in float32.

    The finest level holds the nodes that are `inside` kinematic regions. A coarser level's nodes do not
    follow the regions' edges, so springs as stiff as the diagonal of A hold it there instead.
    """
    anchors = None
    stages: list[Stage] = []
    area, radial, nodes = mesh.fine.area, cast(mesh.radial, jnp.float32), mesh.velocity_shape[-1]
    parts = finest = _on_level(mesh.fine, radial, stiffness, _support(mesh.fine, area, springs))
    for level, coarser in zip(mesh.levels, mesh.levels[1:], strict=False):
        if stages:
            parts = _on_level(level, radial, stiffness, _support(level, area, springs, anchors))
        stages.append(_stage(*parts, held.free(level, nodes, inside), cast(added, jnp.float32), chosen))
        if inside is not None:
            anchors, inside = parts[2][0] * inside[:, None], None
        if anchors is not None:
            anchors = restrict(level, coarser, stages[-1].restriction ** 2, anchors)
        added = added and Augmentation(COARSENED * coarsen(level, coarser, added.bulk))
        stiffness, chosen = coarsen(level, coarser, stiffness), None
        area = area if springs is None else coarsen(level, coarser, area)
    coarsest = mesh.levels[-1]
    matrices = functools.partial(
        element_matrices, coarsest, mesh.radial, stiffness, bulk=added and added.bulk
    )
    rigid = jnp.pad(coarsest.rigid_motions, [(0, 0), (0, 0), (0, 1)]).swapaxes(0, 1) if held.rigid else None
    free, support = held.free(coarsest, nodes, inside), _support(coarsest, area, springs, anchors)
    direct = DirectSolver(coarsest, mesh.order, matrices, free, rigid, support)
    operator, _, bands = finest
    return Multigrid(tuple(stages), coarsest, direct, may_jump), operator.stokes, bands[0]


def _on_level(
    level: Level, radial: RadialBasis, stiffness: Array, support: Array | None
) -> tuple[ViscousOperator, Array, list[Array]]:
    """A level's operator without the augmentation, its stiffness, and its `line_bands`, all in float32."""
    level, stiffness, support = cast((level, stiffness, support), jnp.float32)
    bands = line_bands(radial, line_matrices(level, radial, stiffness))
    if support is not None:
        bands[0] += support
    return ViscousOperator(level, StokesOperator(level, radial, stiffness), support, None), stiffness, bands


def _stage(
    operator: ViscousOperator,
    stiffness: Array,
    bands: list[Array],
    free: Array,
    added: Augmentation | None,
    chosen: Chosen | None,
) -> Stage:
    """The stage of what `_on_level` gives, with an augmentation and the `chosen` patches if there are any."""
    level, kernel = operator.level, operator.stokes.kernel
    if added is None:
        return Stage(level, operator, bands, free, LANCZOS_STEPS)
    radial = kernel.radial
    others = line_bands(radial, line_matrices(level, radial, IN_LINES * added.bulk, of_trace=True))
    bands = [band + other for band, other in zip(bands, others, strict=True)]
    patches = chosen and Patches(level, radial, stiffness, added.penalty, operator.support, free, chosen)
    blocks = kernel.cut(added if added.penalty is None else added._replace(bulk=None))
    augmented = ViscousOperator(level, operator.stokes, operator.support, blocks)
    return Stage(level, augmented, bands, free, SAFE_LANCZOS_STEPS, patches)


def _support(level: Level, area: Array, springs: Array | None, anchors: Array | None = None) -> Array | None:
    """The diagonal that springs add to A.

    Args:
        springs: the stiffness per area of the radial springs at each radial node.
        anchors: the stiffness of those in kinematic regions, `[column, component, radial node]`.
    """
    if springs is None:
        return anchors
    columns = level.halo.sum(spread_to_columns(level, area))
    radial = columns[:, None, None] * jnp.pad(springs[None], [(2, 0), (0, 0)])
    return radial if anchors is None else radial + anchors
