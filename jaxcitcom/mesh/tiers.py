"""Nested tensor grids on the patches of a chart, among whose cells a refined surface picks its elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.mesh.charts import Chart
from jaxcitcom.mesh.reference import find_interval

_STEP_OUT = 0.51
"""How far from a cell's centre its neighbours are looked for, as a share of its width."""
SIDES = (-1, 0), (1, 0), (0, -1), (0, 1)
"""The directions in (s, t) of a cell's sides: least s, greatest s, least t, greatest t."""
AROUND = (*SIDES, (-1, -1), (-1, 1), (1, -1), (1, 1))
"""The directions of a cell's sides and corners."""


class Tier(NamedTuple):
    """One tensor grid, with edges `s` and `t` on every patch. Cells are numbered by patch, then s, then t."""

    s: np.ndarray
    t: np.ndarray

    def halved(self) -> "Tier":
        """The tier with every cell cut into four."""
        return Tier(*(np.insert(x, range(1, len(x)), (x[:-1] + x[1:]) / 2) for x in self))

    def number(self, patch: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The number of the cell with these indices along s and t in a patch."""
        return (patch.astype(np.int64) * (len(self.s) - 1) + i) * (len(self.t) - 1) + j

    def indices(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patch and the indices along s and t of numbered cells."""
        rest, j = np.divmod(cells, len(self.t) - 1)
        return *np.divmod(rest, len(self.s) - 1), j

    def cell_at(self, patch: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The number of the cell that holds each point, or of the nearest beyond an edge."""
        return self.number(patch, find_interval(self.s, s), find_interval(self.t, t))

    def bounds(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patch `[cell]` of numbered cells, and their ranges in s and in t, each `[cell, 2]`."""
        patch, i, j = self.indices(cells)
        return patch, self.s[i[:, None] + np.arange(2)], self.t[j[:, None] + np.arange(2)]

    def parents(self, cells: np.ndarray, coarser: "Tier") -> np.ndarray:
        """The cell of a coarser tier that holds each of these."""
        patch, s, t = self.bounds(cells)
        return coarser.cell_at(patch, s.mean(axis=1), t.mean(axis=1))

    def children(self, cells: np.ndarray, finer: "Tier") -> tuple[np.ndarray, np.ndarray]:
        """The cells of a finer tier that fill these, cell after cell, and how many each has."""
        patch, s, t = self.bounds(cells)
        i, j = np.searchsorted(finer.s, s), np.searchsorted(finer.t, t)
        across = j[:, 1] - j[:, 0]
        counts = (i[:, 1] - i[:, 0]) * across
        of = np.repeat(np.arange(len(cells)), counts)
        a, b = np.divmod(np.arange(len(of)) - (np.cumsum(counts) - counts)[of], across[of])
        return finer.number(patch[of], i[of, 0] + a, j[of, 0] + b), counts


def step_out(
    chart: Chart, patch: np.ndarray, s: np.ndarray, t: np.ndarray, direction: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patch, s and t of a point just beyond each cell in a direction, which may be in another patch.

    The cells span `s` and `t`, each `[cell, 2]`. Beyond a wall the point is outside the mesh.
    """
    s, t = (
        x.mean(axis=1) + _STEP_OUT * sign * (x[:, 1] - x[:, 0])
        for x, sign in zip((s, t), direction, strict=True)
    )
    if not chart.has_walls:
        patch, out = patch.copy(), (s < 0) | (s > 1) | (t < 0) | (t > 1)
        patch[out], s[out], t[out] = chart.locate(chart.position(patch[out], s[out], t[out]))
    return patch, s, t


def balanced(
    chart: Chart, tiers: Sequence[Tier], splits: Sequence[np.ndarray], directions: Sequence[tuple[int, int]]
) -> list[np.ndarray]:
    """The cells to split on each tier: `splits`, and the fewest more that keep neighbours one tier apart.

    Cells count as neighbours in these `directions`. Empty tiers at the end are dropped.
    """
    splits = [np.unique(cells) for cells in splits]
    for depth in range(len(splits) - 1, 0, -1):
        cells, coarser = tiers[depth].bounds(splits[depth]), tiers[depth - 1]
        needed = [coarser.cell_at(*step_out(chart, *cells, way)) for way in ((0, 0), *directions)]
        splits[depth - 1] = np.unique(np.concatenate([splits[depth - 1], *needed]))
    return [cells for cells in splits if len(cells)]
