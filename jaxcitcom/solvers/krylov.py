"""Flexible GMRES, on velocity and pressure together or on a scalar."""

import math
import numbers
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcitcom.arrays import cast, contract, replaced
from jaxcitcom.elements.stokes import Mixed
from jaxcitcom.errors import InputError
from jaxcitcom.solvers.contrasts import Contrasts
from jaxcitcom.solvers.linear import Extras, Solver, System

_CYCLE_FLOOR, _CYCLE_STAGE = 5e-7, 5e-6
"""Limits on the reduction of the residual in one GMRES cycle of a float64 solve.

The basis is kept in float32, so a cycle stalls near `_CYCLE_FLOOR`. A cycle that is asked for more stops at
`_CYCLE_STAGE`, and a restart does the rest.
"""
_ITERATION_BYTES, _PATCH_BYTES, _SEEPAGE_BYTES = 9, 3000, 30
"""Bytes per unknown: for each iteration between restarts, to build all possible patches, and for seepage."""
_SEEPAGE, _SEEPAGE_AT_JUMPS = (5e3, 50.0), (1e5, 12.0)
"""The lateral ratio of viscosities from which seepage saves more time than it costs, and its `steepest`.

A jump is no steep slope, and as much drag there would double the count. These come from counting iterations.
"""
_FEWEST_CUT, _MOST_PATCHES = 0.002, 0.5
"""The least share of cut elements that gets patches, and the greatest share of patches that is chosen."""
_CycleState: TypeAlias = tuple[Array, Mixed, Mixed, Mixed, Array, Array]
"""The iteration count, newest vector, basis, preconditioned basis, triangular factor and rotation."""


class _Choice(NamedTuple):
    """The settings for a viscosity that varies laterally, where the user gave none.

    The defaults are for a viscosity whose values are not known.
    """

    restart: int = 40
    patches: float = 0.0
    seepage: float = 0.0
    may_jump: bool = True


class Krylov(Solver):
    """The default solver: flexible GMRES with a block-triangular multigrid preconditioner.

    For a flow model it chooses the settings that are left out from the viscosity: see `FlowModel.tuned`.

    Attributes:
        restart: the iterations between restarts. Each sets aside 9 bytes an unknown. The default is 20 for
            flow whose viscosity varies with depth alone, and otherwise 40, or the choice from 26 to 70.
        patches: the share of each rank's elements, those with the most lateral contrast, that are solved for
            exactly in every cycle. The choice is three times the share of those inside which viscosity jumps.
    """

    restart: int | None = eqx.field(static=True, default=None)
    patches: float = eqx.field(static=True, default=0.0)
    _choice: _Choice | None = eqx.field(static=True, default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        if self.restart is not None and not (
            isinstance(self.restart, numbers.Integral) and 2 <= self.restart <= 1000
        ):
            raise InputError(f"restart must be a whole number from 2 to 1000, not {self.restart!r}")
        if not (isinstance(self.patches, numbers.Real) and 0 <= self.patches <= 1):
            raise InputError(f"patches must be a share of the elements, from 0 to 1, not {self.patches!r}")

    @property
    def can_be_tuned(self) -> bool:
        return self._choice is None

    def tuned(self, contrasts: Contrasts) -> Self:
        """The share of patches is rounded to a power of root 2, so that like models share a program."""
        patches = 0.0
        if contrasts.cut >= _FEWEST_CUT:
            patches = min(2 ** (round(2 * math.log2(3 * contrasts.cut)) / 2), _MOST_PATCHES)
        has_jumps = bool(max(contrasts.cut, contrasts.stepped) >= _FEWEST_CUT)
        least_ratio, steepest = _SEEPAGE_AT_JUMPS if has_jumps else _SEEPAGE
        seepage = steepest if contrasts.ratio >= least_ratio else 0.0
        return replaced(
            self, _choice=_Choice(70 if seepage or has_jumps else 26, patches, seepage, has_jumps)
        )

    def extras(self, layered: bool) -> Extras:
        """The augmentation, patches and seepage to add to the preconditioner.

        There are none if the viscosity is `layered`, where they would cost more than they save.
        """
        choice = self._choice or _Choice()
        return (
            Extras()
            if layered
            else Extras(True, self.patches or choice.patches, choice.seepage, choice.may_jump)
        )

    def stored_bytes(self, layered: bool) -> float:
        extras = self.extras(layered)
        added = _PATCH_BYTES * extras.patches + _SEEPAGE_BYTES * bool(extras.seepage)
        return _ITERATION_BYTES * self._length(extras.augmented) + added

    def _length(self, augmented: bool) -> int:
        """The number of iterations between restarts."""
        return self.restart or ((self._choice or _Choice()).restart if augmented else 20)

    def improve(
        self, system: System, residual: Mixed, reduction: Array, budget: Array
    ) -> tuple[Mixed, Array, Array]:
        """One cycle of flexible GMRES. The arguments and results are as in `Solver.improve`."""
        dtype = jax.tree.leaves(residual)[0].dtype
        length = self._length(getattr(system.preconditioner, "pressures", None) is not None)
        floor, stage = (_CYCLE_FLOOR, _CYCLE_STAGE) if dtype == jnp.float64 else (1e-4, 1e-4)
        target = jnp.where(0.95 * reduction < floor, stage, 0.95 * reduction)
        scale = system.preconditioner.scale

        def row(basis: Mixed, i: Array) -> Mixed:
            return jax.tree.map(lambda rows: jax.lax.dynamic_index_in_dim(rows, i, keepdims=False), basis)

        def store(basis: Mixed, vector: Mixed, i: Array) -> Mixed:
            return jax.tree.map(
                lambda rows, v: jax.lax.dynamic_update_index_in_dim(rows, v, i, 0), basis, vector
            )

        def combine(start: Mixed, basis: Mixed, weights: Array, count: Array) -> Mixed:
            def add(i: Array, total: Mixed) -> Mixed:
                return jax.tree.map(lambda t, v: t + weights[i] * v, total, row(basis, i))

            return jax.lax.fori_loop(0, count, add, start)

        def orthogonalise(w: Mixed, basis: Mixed, count: Array) -> tuple[Mixed, Array]:
            """Classical Gram-Schmidt, with one global sum for the whole column."""
            rounded = cast(w, jnp.float32)
            rank_column = jax.lax.fori_loop(
                0,
                count,
                lambda i, h: h.at[i].set(system.own_dot(rounded, row(basis, i))),
                jnp.zeros(length + 1, dtype),
            )
            column = system.sum(rank_column)
            return combine(w, basis, -column, count), column

        def unfinished(state: _CycleState) -> Array:
            j, *_, rotation = state
            return (j < jnp.minimum(length, budget)) & (jnp.abs(rotation[j, 0]) > target)

        def iterate(state: _CycleState) -> _CycleState:
            j, newest, basis, directions, triangle, rotation = state
            basis = store(basis, newest, j)
            z = system.preconditioner(jax.tree.map(lambda v, s: v / jnp.where(s == 0, 1, s), newest, scale))
            directions = store(directions, z, j)
            z = cast(z, dtype)
            w = system.weigh(system.apply(system.constraints.project(z)))

            w, column = orthogonalise(w, basis, j + 1)
            if getattr(system.preconditioner, "is_for_steep_contrasts", False):
                # There w is nearly a combination of the basis. What one pass leaves of that costs a restart.
                w, rest = orthogonalise(w, basis, j + 1)
                column += rest
            size = system.norm(w)
            newest = cast(jax.tree.map(lambda part: part / jnp.where(size == 0, 1, size), w), jnp.float32)

            # `rotation` is the product of the Givens rotations, so its first column is the rotated load.
            column = contract("ij,j->i", rotation, column.at[j + 1].set(size))
            a, b = column[j], column[j + 1]
            pivot = jnp.hypot(a, b)
            upper, lower = (
                (a * rotation[j] + b * rotation[j + 1]) / pivot,
                (a * rotation[j + 1] - b * rotation[j]) / pivot,
            )
            rotation = rotation.at[j].set(upper).at[j + 1].set(lower)
            triangle = triangle.at[:, j].set(column.at[j].set(pivot).at[j + 1].set(0)[:length])
            self.report(system, budget - j - 1, jnp.abs(lower[0]) / reduction)
            return j + 1, newest, basis, directions, triangle, rotation

        first = cast(system.weigh(residual), jnp.float32)
        # On a CPU this is filled with zeros, so it takes its whole memory however few rows are used.
        empty = jax.tree.map(lambda part: jax.lax.empty((length, *part.shape), jnp.float32), first)
        start = (
            jnp.int32(0),
            first,
            empty,
            empty,
            jnp.eye(length, dtype=dtype),
            jnp.eye(length + 1, dtype=dtype),
        )
        count, _, _, directions, triangle, rotation = jax.lax.while_loop(unfinished, iterate, start)
        weights = solve_triangular(triangle, jnp.where(jnp.arange(length) < count, rotation[:length, 0], 0))
        x = combine(jax.tree.map(jnp.zeros_like, residual), directions, weights, count)
        return system.constraints.project(x), count, jnp.abs(rotation[count, 0])
