"""Banded solves along radial lines, for all columns and components at once."""

import itertools
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

_Row: TypeAlias = tuple[list[Array], list[Array] | None, Array]
"""At one radial node: the entries of each band, those of the transposed matrix, and the free unknowns."""
_Factors: TypeAlias = tuple[tuple[Array, ...], tuple[Array, ...] | None, Array]
"""At one radial node: the `lower`, `upper` and `inverse` of `LineSolver`."""


class LineSolver(eqx.Module):
    """A solver of the banded systems along radial lines, one for each column and component.

    It holds L D U factors with the radial node first, so that each step works on contiguous rows. There is no
    pivoting: the symmetric part must be definite.

    Attributes:
        lower: `lower[d][i]` is the entry of L in row i + d + 1 of column i.
        upper: the same of U', or None if U' is L.
        inverse: one over the diagonal D, `[radial node, line]`, and zero at held unknowns.
    """

    lower: tuple[Array, ...]
    upper: tuple[Array, ...] | None
    inverse: Array

    def __init__(self, bands: list[Array], free: Array, transposed: list[Array] | None = None) -> None:
        """Factorises the matrices whose entry (i + d, i) is `bands[d][column, component, i]`.

        `transposed` has the entries (i, i + d) of matrices that are not symmetric. `free` is true at the
        unknowns that are solved for.
        """
        width = len(bands) - 1
        mask = free.reshape(-1, free.shape[-1]).T

        def by_rows(bands: list[Array]) -> list[Array]:
            rows = (band.reshape(-1, band.shape[-1]).T for band in bands)
            return [jnp.where(mask & jnp.roll(mask, -d, axis=0), row, 0) for d, row in enumerate(rows)]

        def eliminate(update: list[list[Array]], at_node: _Row) -> tuple[list[list[Array]], _Factors]:
            # update[a][b] is what earlier pivots subtract from the entry (i + a, i + b).
            entries, across, is_free = at_node
            column = [entry - update[d][0] if d < width else entry for d, entry in enumerate(entries)]
            row = column
            if across is not None:
                row = [entry - update[0][d] if d < width else entry for d, entry in enumerate(across)]
            # Rounding can cancel the pivot of a thin, stiff layer. The floor keeps the smoother definite.
            pivot = jnp.maximum(column[0], 16 * jnp.finfo(entries[0].dtype).eps * entries[0])
            inverse = jnp.where(is_free, 1 / jnp.where(is_free, pivot, 1), 0)
            lower, upper = (tuple(entry * inverse for entry in part[1:]) for part in (column, row))
            fresh = [[lower[a] * row[1 + b] for b in range(width)] for a in range(width)]
            for a, b in itertools.product(range(width - 1), repeat=2):
                fresh[a][b] += update[a + 1][b + 1]
            return fresh, (lower, None if across is None else upper, inverse)

        rows = by_rows(bands), None if transposed is None else by_rows(transposed), mask
        zeros = [[jnp.zeros_like(rows[0][0][0])] * width] * width
        _, (self.lower, self.upper, self.inverse) = jax.lax.scan(eliminate, zeros, rows)

    def transposed(self) -> "LineSolver":
        """The solver of the transposed matrices."""
        if self.upper is None:
            return self
        return eqx.tree_at(lambda lines: (lines.lower, lines.upper), self, (self.upper, self.lower))

    def __call__(self, residual: Array) -> Array:
        """The solution on every line, in the shape of `residual`, whose last axis is the radial node."""
        width, count = len(self.lower), len(self.inverse)
        x = residual.reshape(-1, count).T

        def row(table: Array, i: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)

        def put(table: Array, value: Array, i: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(table, value, i, 0, allow_negative_indices=False)

        # The factors are zero where a row would lie beyond the last, so indices wrap round harmlessly.
        def forward(i: Array, x: Array) -> Array:
            earlier = [(i + count - d - 1) % count for d in range(width)]
            known = sum(row(l, j) * row(x, j) for l, j in zip(self.lower, earlier, strict=True))
            return put(x, row(x, i) - known, i)

        def backward(step: Array, x: Array) -> Array:
            i = count - 1 - step
            upper = self.upper or self.lower
            later = sum(row(u, i) * row(x, (i + d + 1) % count) for d, u in enumerate(upper))
            return put(x, row(x, i) * row(self.inverse, i) - later, i)

        x = jax.lax.fori_loop(0, count, backward, jax.lax.fori_loop(1, count, forward, x))
        return x.T.reshape(residual.shape)
