"""Multigrid on a mesh's levels: lateral coarsening, and Chebyshev smoothing on radial lines.

Fields are `[column, component, radial node]`. `viscous` and `seepage` build the cycles of their operators.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.mesh.integrals import chebyshev_factors
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.solvers.direct import DirectSolver
from jaxcitcom.solvers.lines import LineSolver
from jaxcitcom.solvers.patches import Patches

LANCZOS_STEPS, SAFE_LANCZOS_STEPS = 6, 12
"""The numbers of Lanczos steps that estimate a smoother's largest eigenvalue, in layers and otherwise.

In layers the top of the spectrum is dense, and a few steps find it. A lateral contrast can give one mode that
stands apart. The line smoother amplifies that only if the estimate is a third too low. After twelve steps
from a random start, the chance of that is about 1 % at most, for any spectrum of 1e7 unknowns (Kuczynski and
Wozniakowski 1992).
"""
PATCH_LANCZOS_STEPS = 17
"""The steps that give the same odds for the smoother on patches, which amplifies from a fifth too low."""
SMOOTHED_RANGE = 0.28, 1.2
"""The range of eigenvalues that the line smoother damps, as multiples of the estimated largest one."""
SMOOTHING = (1, 2), (2, 2, 2), (2, 2)
"""Chebyshev steps before, between and after the coarse corrections: on the finest level, the next, and the
rest. A stiff lid bends poorly on coarse elements, so work pays better there than on the finest level."""
SMOOTHING_WITH_PATCHES = (2, 2), (3, 3, 3), (3, 3)
"""The same in a cycle that has patches. They add a tenth to its cost, and save as many iterations."""
DEEP = 4
"""The number of stages from which a cycle makes the direct solve on its last descent alone.

Every rank repeats that solve, and so many stages above it leave little for a second one to do. Plates between
weak zones are the exception: they would take a tenth more iterations.
"""
PATCH_SMOOTHING = 0.03, 1.2, 8
"""Chebyshev smoothing on patches: the two ends of the damped range, as in `SMOOTHED_RANGE`, and the steps.

This smoothing ends the cycle. Only the finest level has patches: on the others they would double the cost, to
save a twentieth of the iterations.
"""


def smoothing_at(depth: int, has_patches: bool = False) -> tuple[int, ...]:
    """The numbers of Chebyshev steps around the coarse corrections, on the level `depth` below the finest."""
    steps = SMOOTHING_WITH_PATCHES if has_patches else SMOOTHING
    return steps[min(depth, len(steps) - 1)]


class Stage(eqx.Module):
    """The operator and smoothers of one multigrid level, in float32.

    Its residuals and corrections agree on all copies of a column.
    """

    level: Level
    apply: Callable[[Array], Array]
    """The assembled operator: a pytree that can be called."""
    free: Array
    lines: LineSolver
    largest: Array
    """An estimate of the largest eigenvalue of the line solve times the operator."""
    patches: tuple[Patches, Array] | None
    """The patch solver, and an estimate of the largest eigenvalue of its solve times the operator."""
    interpolation: Array
    """The interpolation from the next coarser level: `Transfer.interpolation`, or its part for a scalar."""
    restriction: Array
    """The transposed interpolation, stored as `ElementKernel.transposes` is."""

    def __init__(
        self,
        level: Level,
        apply: Callable[[Array], Array],
        bands: list[Array],
        free: Array,
        lanczos_steps: int,
        patches: Patches | None = None,
    ) -> None:
        """`bands` are those of the operator's `line_bands`, and `free` is true at its unknowns."""
        assert level.transfer is not None
        self.level, self.apply, self.free, self.lines = level, apply, free, LineSolver(bands, free)
        self.largest = largest_eigenvalue(level, apply, self.lines, free, bands[0], lanczos_steps)
        self.patches = None
        if patches is not None:
            self.patches = (
                patches,
                largest_eigenvalue(level, apply, patches, free, bands[0], PATCH_LANCZOS_STEPS),
            )
        vectors = level.transfer.interpolation
        self.interpolation = vectors if free.shape[1] == 3 else vectors[:, 2::3, 2::3]
        self.restriction = jax.lax.optimization_barrier(self.interpolation.mT)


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


def largest_eigenvalue(
    level: Level,
    apply: Callable[[Array], Array],
    solve: LineSolver | Patches,
    free: Array,
    diagonal: Array,
    steps: int,
) -> Array:
    """An estimate, by Lanczos steps, of the largest eigenvalue of the smoother `solve` times the operator.

    The starting vector depends on global column numbers, so it is the same on any number of ranks.
    """
    index = level.column_ids[:, None, None] * np.uint32(free[0].size) + np.arange(free[0].size).reshape(
        free.shape[1:]
    )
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

    _, (alpha, beta) = jax.lax.scan(step, (start, jnp.zeros_like(start)), length=steps)
    # A tiny level can run out of directions, which leaves NaN after the steps that count.
    alpha, beta = jnp.nan_to_num(alpha, posinf=0, neginf=0), jnp.nan_to_num(beta[1:], posinf=0)
    return jnp.linalg.eigvalsh(jnp.diag(alpha) + jnp.diag(beta, 1) + jnp.diag(beta, -1))[-1]


class Multigrid(eqx.Module):
    """A multigrid cycle: smoothing `stages`, finest first, then a `direct` solve on the `coarsest` level."""

    stages: tuple[Stage, ...]
    coarsest: Level
    direct: DirectSolver
    may_jump: bool = eqx.field(static=True, default=False)
    """Whether the coefficient may jump laterally, so that every descent needs the direct solve."""

    @property
    def has_patches(self) -> bool:
        """Whether the cycle smooths on patches, which only its finest stage can."""
        return bool(self.stages) and self.stages[0].patches is not None

    def __call__(self, residual: Array, depth: int = 0, is_last: Array | bool = True) -> Array:
        """An approximate solution for a `residual`, by one cycle from a zero guess on level `depth`.

        `is_last` says whether this is the last time that the whole cycle comes to the level.
        """
        if depth == len(self.stages):
            return self.direct(residual)
        stage = self.stages[depth]
        coarser = (*(stage.level for stage in self.stages), self.coarsest)[depth + 1]
        smoothing = smoothing_at(depth, self.has_patches)
        # As one loop, the operator and the line solve are compiled once a level, not once a step.
        carried, fresh = jnp.asarray(_factors(smoothing), jnp.float32).T
        fresh /= stage.largest
        on_lines = len(fresh)
        last_correction = on_lines - smoothing[-1] - 1
        # Without its factors, a step that would be a correction changes nothing.
        may_correct = is_last if depth + 1 == len(self.stages) >= DEEP and not self.may_jump else True
        if stage.patches is not None:
            more = jnp.asarray(chebyshev_factors(*PATCH_SMOOTHING), jnp.float32).T
            carried, fresh = jnp.append(carried, more[0]), jnp.append(fresh, more[1] / stage.patches[1])

        def correct(residual: Array, step: Array, i: Array) -> Array:
            restricted = restrict(stage.level, coarser, stage.restriction, jnp.where(stage.free, residual, 0))
            coarse = self(restricted, depth + 1, is_last & (i == last_correction))
            return jnp.where(stage.free, _prolong(stage, coarser, coarse), 0)

        def smooth(residual: Array, step: Array, i: Array) -> Array:
            if stage.patches is None:
                return carried[i] * step + fresh[i] * stage.lines(residual)
            patches = stage.patches[0]
            solved = jax.lax.cond(i < on_lines, lambda r: stage.lines(r), lambda r: patches(r), residual)
            return carried[i] * step + fresh[i] * solved

        def advance(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, step = state
            residual = jax.lax.cond(i > 0, lambda r, d: r - stage.apply(d), lambda r, d: r, residual, step)
            step = jax.lax.cond((fresh[i] == 0) & may_correct, correct, smooth, residual, step, i)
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
    total, handover = (
        jax.ops.segment_sum(shares, level.transfer.parent, len(coarser.area)),
        level.transfer.handover,
    )
    return total if handover is None else _held_only(coarser, handover.sum(total))


def coarsen(level: Level, coarser: Level, weighted: Array) -> Array:
    """Moves a coefficient times volume from a level's Gauss points to those of the coarser level.

    The coarse coefficient is the arithmetic mean, so its integral is conserved.
    """
    assert level.transfer is not None
    shares = contract("saq,sq...->sa...", level.transfer.overlap, weighted)
    coarse = _sum_of_children(level, coarser, shares)
    return level.communicator.sum(coarse) if _gathers(level, coarser) else coarse


def restrict(level: Level, coarser: Level, restriction: Array, residual: Array) -> Array:
    """A level's residual moved to the coarser level and assembled there: the transpose of `_prolong`.

    `restriction` is as in `Stage`.
    """
    nodal = level.gather(level.owners_only(residual))
    shares = contract("sai,sir->sar", restriction, nodal.reshape(len(nodal), -1, nodal.shape[-1]))
    coarse = coarser.scatter(_sum_of_children(level, coarser, shares).reshape(-1, *nodal.shape[1:]))
    return level.communicator.sum(coarse) if _gathers(level, coarser) else coarser.halo.sum(coarse)


def _prolong(stage: Stage, coarser: Level, correction: Array) -> Array:
    """A correction on the coarser level, interpolated to the stage's columns."""
    level = stage.level
    assert level.transfer is not None
    if (handover := level.transfer.handover) is None:
        nodal = correction[coarser.connectivity[level.transfer.parent]]
    else:
        nodal = handover.sum(_held_only(coarser, coarser.gather(correction)))[level.transfer.parent]
    fine = contract("sia,sar->sir", stage.interpolation, nodal.reshape(len(nodal), -1, nodal.shape[-1]))
    return level.scatter(fine.reshape(nodal.shape))
