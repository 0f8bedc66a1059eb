"""Cubic B-splines in radius, on the host."""

import dataclasses
from itertools import pairwise
from typing import Self

import numpy as np

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import InputError
from jaxcitcom.materials.profile import as_radii
from jaxcitcom.mesh.reference import gauss

_TABLE_STEPS = 32
"""The number of intervals between two knots in `SplineBasis.table`."""


@dataclasses.dataclass(frozen=True)
class SplineBasis:
    """Cubic B-splines in radius, which sum to one.

    n knots give n + 2 of them, and a jump (a repeated knot) two more.
    """

    knots: tuple[float, ...]

    @classmethod
    def on(cls, knots: ArrayLike) -> Self:
        """The basis on these knots, checked: two or more rising radii, an inner one at most twice."""
        knots = as_radii(knots, np.size(knots))
        if len(knots) < 2 or knots[0] == knots[1] or knots[-1] == knots[-2]:
            raise InputError("give two or more knots from the bottom up; only inner ones can be repeated")
        return cls(knots)

    @property
    def _sequence(self) -> np.ndarray:
        """The full knot sequence, with each end and each jump four times."""
        places, counts = np.unique(self.knots, return_counts=True)
        counts[[0, -1]] = 2
        return np.repeat(places, np.where(counts == 2, 4, 1))

    @property
    def count(self) -> int:
        """The number of splines."""
        return len(self._sequence) - 4

    @property
    def centres(self) -> np.ndarray:
        """The radius that each spline stands for (Greville's), moved a hair to its own side of a jump."""
        windows = np.lib.stride_tricks.sliding_window_view(self._sequence, 5)
        return windows @ [1e-9, 1, 1, 1, 1e-9] / (3 + 2e-9)

    def at(self, radius: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The splines or a derivative of them, `[*radius.shape, spline]`, constant beyond the end knots."""
        from scipy.interpolate import BSpline

        inside = np.clip(radius, self.knots[0], self.knots[-1])
        return BSpline(self._sequence, np.eye(self.count), 3)(inside, derivative)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii and weights for the mean over depth of a product of two splines."""
        edges, (x, weights) = np.unique(self.knots), gauss(4)
        widths = np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * x).ravel(), (widths * weights / widths.sum()).ravel()

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Closely spaced radii, with each jump twice, and the splines' values `[radius, spline]` there."""
        radii = [self.knots[0]]
        for low, high in pairwise(self.knots):
            radii += np.linspace(low, high, _TABLE_STEPS + 1)[1:].tolist() if high > low else [high]
        table = np.array(radii)
        below_jump = np.append(np.diff(table) == 0, False)
        return table, self.at(np.where(below_jump, np.nextafter(table, -np.inf), table))
