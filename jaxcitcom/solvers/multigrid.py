"""Multigrid for the viscous operator: lateral coarsening, and Chebyshev smoothing on radial lines."""

import functools
import typing
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.assembly import line_matrices
from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import chebyshev_factors, spread_to_columns
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.solvers.augmentation import COARSENED, IN_LINES, Augmentation, viscous
from jaxcitcom.solvers.constraints import Held
from jaxcitcom.solvers.direct import DirectSolver
from jaxcitcom.solvers.lines import LineSolver
from jaxcitcom.solvers.patches import Chosen, Patches

LANCZOS_STEPS = 6
"""The number of Lanczos steps that estimate a smoother's largest eigenvalue."""
SMOOTHED_RANGE = 0.28, 1.2
"""The range of eigenvalues that the line smoother damps, as multiples of the estimated largest one."""
SMOOTHING = (1, 2), (2, 2, 2), (2, 2)
"""Chebyshev steps before, between and after the coarse corrections: on the finest level, the next, and the
rest. A stiff lid bends poorly on coarse elements, so work pays better there than on the finest level."""
PATCH_SMOOTHING = 0.03, 1.2, 8
"""Chebyshev smoothing on patches: the two ends of the damped range, as in `SMOOTHED_RANGE`, and the steps.

This smoothing ends the cycle. Only the finest level has patches: on the others they would double the cost, to
save a twentieth of the iterations.
"""


def smoothing_at(depth: int) -> tuple[int, ...]:
    """The numbers of Chebyshev steps around the coarse corrections, on the level `depth` below the finest."""
    return SMOOTHING[min(depth, len(SMOOTHING) - 1)]


class Stage(eqx.Module):
    """The operator and smoothers of one multigrid level, in float32.

    Its residuals and corrections agree on all copies of a column.
    """

    level: Level
    operator: StokesOperator
    support: Array | None
    """The diagonal that radial springs add to A, `[column, component, radial node]`, or None."""
    added: Augmentation | None
    free: Array
    diagonal: Array
    """The diagonal of A, `[column, component, radial node]`, with springs and without the augmentation."""
    lines: LineSolver
    largest: Array
    """An estimate of the largest eigenvalue of the line solve times A."""
    patches: tuple[Patches, Array] | None
    """The patch solver, and an estimate of the largest eigenvalue of its solve times A, or None."""
    restriction: Array | None
    """The transposed interpolation from the next coarser level, stored as `ElementKernel.transposes` is."""

    def __init__(
        self,
        level: Level,
        radial: RadialBasis,
        stiffness: Array,
        held: Held,
        support: Array | None,
        added: Augmentation | None = None,
        chosen: Chosen | None = None,
    ) -> None:
        level, radial, stiffness, self.support, added = cast(
            (level, radial, stiffness, support, added), jnp.float32
        )
        self.level, self.operator = level, StokesOperator(level, radial, stiffness)
        self.free = held.free(level, radial.order * stiffness.shape[-1] + 1)
        bands = line_bands(radial, line_matrices(level, radial, stiffness))
        if self.support is not None:
            bands[0] += self.support
        self.diagonal, self.added = bands[0], None
        if added is not None:
            others = line_bands(radial, line_matrices(level, radial, IN_LINES * added.bulk, of_trace=True))
            bands = [band + other for band, other in zip(bands, others, strict=True)]
            self.added = self.operator.kernel.cut(
                added if added.penalty is None else added._replace(bulk=None)
            )
        self.lines = LineSolver(bands, self.free)
        apply = functools.partial(_apply, level, self.operator, self.support, self.added)
        self.largest = _largest_eigenvalue(level, apply, self.lines, self.free, self.diagonal)
        self.patches = None
        if chosen is not None and added is not None:
            patches = Patches(level, radial, stiffness, added.penalty, self.support, self.free, chosen)
            self.patches = patches, _largest_eigenvalue(level, apply, patches, self.free, self.diagonal)
        transposed = None if level.transfer is None else level.transfer.interpolation.mT
        self.restriction = jax.lax.optimization_barrier(transposed)

    def apply(self, velocity: Array) -> Array:
        """The assembled forces A u of a velocity on this level, with springs and the augmentation."""
        return _apply(self.level, self.operator, self.support, self.added, velocity)


def _apply(
    level: Level, operator: StokesOperator, support: Array | None, added: Augmentation | None, velocity: Array
) -> Array:
    """`Stage.apply` from the parts of a stage, for use while the stage is being built."""
    force = level.halo.sum(
        operator.viscous(velocity) if added is None else viscous(operator, added, velocity)
    )
    return force if support is None else force + support * velocity


def lumped_support(level: Level, area: Array, springs: Array | None) -> Array | None:
    """The diagonal that radial springs add to A, from their stiffness per area at each radial node."""
    if springs is None:
        return None
    columns = level.halo.sum(spread_to_columns(level, area))
    return columns[:, None, None] * jnp.pad(springs[None], [(2, 0), (0, 0)])


def line_bands(radial: RadialBasis, matrices: Array) -> list[Array]:
    """The bands of the radial line matrices, as `LineSolver` takes them.

    They are assembled from each element's matrix, `[radial node, radial node, ..., layer]`.
    """
    nodes = range(radial.order + 1)
    zero = jnp.zeros_like(matrices[0, 0])
    return [
        radial.join(jnp.stack([matrices[j + d, j] if j + d in nodes else zero for j in nodes], -2))
        for d in nodes
    ]


def _largest_eigenvalue(
    level: Level, apply: Callable[[Array], Array], solve: LineSolver | Patches, free: Array, diagonal: Array
) -> Array:
    """An estimate, by Lanczos steps, of the largest eigenvalue of the smoother `solve` times the operator.

    The starting vector depends on global column numbers, so it is the same on any number of ranks.
    """
    index = level.column_ids[:, None, None] * np.uint32(free[0].size) + np.arange(free[0].size).reshape(3, -1)
    noise = index.astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        noise = (noise ^ (noise >> 15)) * np.uint32(multiplier)
    start = jnp.where(free, (noise.astype(jnp.float32) / 2.0**32 - 0.5) * jnp.sqrt(diagonal), 0)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        residual, previous = state
        z = solve(residual)
        beta = jnp.sqrt(level.dot(residual, z))
        z, residual = z / beta, residual / beta
        image = apply(z)
        alpha = level.dot(z, image)
        return (image - alpha * residual - beta * previous, residual), (alpha, beta)

    _, (alpha, beta) = jax.lax.scan(step, (start, jnp.zeros_like(start)), length=LANCZOS_STEPS)
    # A tiny level can run out of directions, which leaves NaN after the steps that count.
    alpha, beta = jnp.nan_to_num(alpha, posinf=0, neginf=0), jnp.nan_to_num(beta[1:], posinf=0)
    return jnp.linalg.eigvalsh(jnp.diag(alpha) + jnp.diag(beta, 1) + jnp.diag(beta, -1))[-1]


class Multigrid(eqx.Module):
    """A multigrid cycle for the viscous operator A: smoothing `stages`, finest first, then a direct solve."""

    stages: tuple[Stage, ...]
    coarsest: Level
    direct: DirectSolver

    def __init__(
        self,
        mesh: Mesh,
        stiffness: Array,
        held: Held,
        springs: Array | None,
        added: Augmentation | None,
        chosen: Chosen | None,
    ) -> None:
        stages, area = [], mesh.fine.area
        for level, coarser in zip(mesh.levels, mesh.levels[1:], strict=False):
            support = lumped_support(level, area, springs)
            stages.append(Stage(level, mesh.radial, stiffness, held, support, added, chosen))
            added = added and Augmentation(COARSENED * _coarsen(level, coarser, added.bulk))
            stiffness = _coarsen(level, coarser, stiffness)
            chosen = None
            area = area if springs is None else _coarsen(level, coarser, area)
        self.stages, self.coarsest = tuple(stages), mesh.levels[-1]
        free = held.free(self.coarsest, mesh.velocity_shape[-1])
        support = lumped_support(self.coarsest, area, springs)
        bulk = None if added is None else added.bulk
        self.direct = DirectSolver(self.coarsest, mesh.radial, stiffness, free, held.rigid, support, bulk)

    def __call__(self, residual: Array, depth: int = 0) -> Array:
        """An approximate solution of A u = `residual`, by one cycle from a zero guess on level `depth`."""
        if depth == len(self.stages):
            return self.direct(residual)
        stage = self.stages[depth]
        coarser = (*(stage.level for stage in self.stages), self.coarsest)[depth + 1]
        # As one loop, the operator and the line solve are compiled once a level, not once a step.
        carried, fresh = jnp.asarray(_factors(smoothing_at(depth)), jnp.float32).T
        fresh /= stage.largest
        on_lines = len(fresh)
        if stage.patches is not None:
            more = jnp.asarray(chebyshev_factors(*PATCH_SMOOTHING), jnp.float32).T
            carried, fresh = jnp.append(carried, more[0]), jnp.append(fresh, more[1] / stage.patches[1])

        def correct(residual: Array, step: Array, i: Array) -> Array:
            coarse = self(_restrict(stage, coarser, jnp.where(stage.free, residual, 0)), depth + 1)
            return jnp.where(stage.free, _prolong(stage.level, coarser, coarse), 0)

        def smooth(residual: Array, step: Array, i: Array) -> Array:
            if stage.patches is None:
                return carried[i] * step + fresh[i] * stage.lines(residual)
            patches = stage.patches[0]
            solved = jax.lax.cond(i < on_lines, lambda r: stage.lines(r), lambda r: patches(r), residual)
            return carried[i] * step + fresh[i] * solved

        def advance(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, step = state
            residual = jax.lax.cond(i > 0, lambda r, d: r - stage.apply(d), lambda r, d: r, residual, step)
            step = jax.lax.cond(fresh[i] == 0, correct, smooth, residual, step, i)
            return x + step, residual, step

        zeros = jnp.zeros_like(residual)
        return jax.lax.fori_loop(0, len(fresh), advance, (zeros, residual, zeros))[0]


def _factors(smoothing: tuple[int, ...]) -> list[tuple[float, float]]:
    """For each step of a cycle, the Chebyshev factors on the previous step and on the line solve.

    Two zeros mark a coarse correction.
    """
    rows = [row for steps in smoothing for row in (*chebyshev_factors(*SMOOTHED_RANGE, steps), (0.0, 0.0))]
    return rows[:-1]


def _gathers(level: Level, coarser: Level) -> bool:
    """Whether every rank holds the coarser level whole, so that moving to it needs a sum over ranks."""
    return level.communicator.size > coarser.communicator.size


def _held_only(level: Level, values: Array) -> Array:
    """`values[element, ...]` with zero in the elements that the rank does not hold."""
    return jnp.where(level.area[:, 0].reshape(-1, *[1] * (values.ndim - 1)) > 0, values, 0)


def _sum_of_children(level: Level, coarser: Level, shares: Array) -> Array:
    """Adds the fine elements' `shares[element, ...]` into their parents, on the ranks that hold those."""
    assert level.transfer is not None
    total, handover = jax.ops.segment_sum(shares, level.transfer.parent, len(coarser.area)), level.transfer.handover
    return total if handover is None else _held_only(coarser, handover.sum(total))


def _coarsen(level: Level, coarser: Level, stiffness: Array) -> Array:
    """Moves a coefficient times volume from a level's Gauss points to those of the coarser level.

    Coarse viscosity is the arithmetic mean, so the integrated coefficient is conserved.
    """
    assert level.transfer is not None
    shares = contract("saq,sq...->sa...", level.transfer.overlap, stiffness)
    coarse = _sum_of_children(level, coarser, shares)
    return level.communicator.sum(coarse) if _gathers(level, coarser) else coarse


def _restrict(stage: Stage, coarser: Level, residual: Array) -> Array:
    """A stage's residual moved to the coarser level and assembled there: the transpose of `_prolong`."""
    level = stage.level
    nodal = level.gather(level.owners_only(residual))
    shares = contract(
        "sai,sir->sar", typing.cast(Array, stage.restriction), nodal.reshape(len(nodal), -1, nodal.shape[-1])
    )
    coarse = coarser.scatter(_sum_of_children(level, coarser, shares).reshape(-1, *nodal.shape[1:]))
    return level.communicator.sum(coarse) if _gathers(level, coarser) else coarser.halo.sum(coarse)


def _prolong(level: Level, coarser: Level, correction: Array) -> Array:
    """A correction on the coarser level, interpolated to this level's columns."""
    assert level.transfer is not None
    if (handover := level.transfer.handover) is None:
        nodal = correction[coarser.connectivity[level.transfer.parent]]
    else:
        nodal = handover.sum(_held_only(coarser, coarser.gather(correction)))[level.transfer.parent]
    fine = contract(
        "sia,sar->sir", level.transfer.interpolation, nodal.reshape(len(nodal), -1, nodal.shape[-1])
    )
    return level.scatter(fine.reshape(nodal.shape))
