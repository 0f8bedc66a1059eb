"""High-order finite elements in radius.

A continuous field has on each element the coefficients (bottom value, top value, bubbles); a
discontinuous one has Legendre coefficients of one degree less. All tables are NumPy float64.
"""

import dataclasses
from collections.abc import Iterable
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

ORDER = 8
"""The polynomial order of a continuous field within a radial element."""
BUBBLES = ORDER - 1
"""The number of basis functions of a continuous field that vanish at both ends of an element."""
# The Gauss points and weights of the reference element, -1 <= x <= 1.
POINTS, WEIGHTS = leggauss(ORDER + 2)


def continuous_basis(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes `[point, ORDER + 1]` of a continuous field's basis functions at -1 <= x <= 1.

    The functions are those of the bottom node, the top node and the bubbles, which are integrated Legendre
    polynomials.
    """
    legendre = legvander(x, ORDER)
    bubbles = (legendre[:, 2:] - legendre[:, :-2]) / (2 * np.arange(1, ORDER) + 1)
    half = np.full(len(x), 0.5)
    values = np.column_stack([(1 - x) / 2, (1 + x) / 2, bubbles])
    return values, np.column_stack([-half, half, legendre[:, 1:-1]])


# The basis functions of a continuous field and their slopes at the Gauss points, `[point, ORDER + 1]`.
VALUES, SLOPES = continuous_basis(POINTS)
DISCONTINUOUS_VALUES = legvander(POINTS, ORDER - 1)
"""The basis functions of a discontinuous field at the Gauss points, `[point, ORDER]`."""


def _merge(edges: np.ndarray, knots: Iterable[float]) -> np.ndarray:
    """The sorted union of `edges` and the knots between them, without radii that differ only by rounding."""
    merged = np.union1d(edges, np.clip(np.fromiter(knots, float), edges[0], edges[-1]))
    merged = merged[np.diff(merged, prepend=-np.inf) > 1e-9 * edges[-1]]
    return np.append(merged[:-1], edges[-1])


@dataclasses.dataclass(frozen=True)
class RadialElements:
    """A mesh of finite elements in radius, between rising `edges`. Hashable, to be a static argument."""

    edges: tuple[float, ...]

    @classmethod
    def graded(cls, inner: float, outer: float, max_degree: int, knots: Iterable[float]) -> Self:
        """Elements that end on every knot and resolve boundary layers of thickness radius / max_degree.

        The values of the material are unknown here, as they may be traced. So where knots are few,
        every interval is cut finely enough to hold several decades of smooth change.
        """
        radius = np.linspace(inner, outer, 4096)
        distance = np.minimum(radius - inner, outer - radius)
        size = np.minimum(1.5 * radius / (max_degree + 1) + 0.3 * distance, (outer - inner) / 16)
        return cls._sized(radius, size, knots, wanted=64)

    @classmethod
    def from_surface(cls, inner: float, outer: float, max_degree: int, knots: Iterable[float]) -> Self:
        """Few elements that end on every knot, for fields that decay from the surface as r^max_degree."""
        depth = np.append(np.geomspace(outer - inner, 1e-9 * outer, 1024), 0)
        radius = np.append(inner, outer - depth[1:])
        size = np.minimum(2.5 * outer / (max_degree + 1) + 0.6 * depth, 0.12 * outer + 0.15 * radius)
        return cls._sized(radius, size, knots, wanted=1)

    @classmethod
    def _sized(cls, radius: np.ndarray, size: np.ndarray, knots: Iterable[float], wanted: int) -> Self:
        """Elements that end on every knot and are no larger than `size`, which is tabulated at `radius`.

        Each interval between knots is cut further, into up to 8 pieces, to bring the count near `wanted`.
        """
        breaks = _merge(radius[[0, -1]], knots)
        # A coordinate in which the wanted element size is 1.
        count = np.append(0, np.cumsum(np.diff(radius) * 2 / (size[1:] + size[:-1])))
        fewest = np.clip(wanted // (len(breaks) - 1), 1, 8)
        edges = [breaks[0]]
        for bottom, top in pairwise(breaks):
            start, end = np.interp([bottom, top], radius, count)
            pieces = max(int(np.ceil(end - start)), fewest)
            edges += [*np.interp(np.linspace(start, end, pieces + 1)[1:-1], count, radius), top]
        return cls(tuple(map(float, edges)))

    def split(self, knots: Iterable[float]) -> "RadialElements":
        """These elements cut at further knots, to integrate a function that is not smooth there."""
        return RadialElements(tuple(_merge(np.array(self.edges), knots).tolist()))

    def scaled(self, length: float) -> "RadialElements":
        """These elements in units of `length`."""
        return RadialElements(tuple(edge / length for edge in self.edges))

    @property
    def half_width(self) -> np.ndarray:
        """Half the thickness of each element, `[element, 1]`. Slopes over this are radial derivatives."""
        return np.diff(self.edges)[:, None] / 2

    @property
    def radius(self) -> np.ndarray:
        """The radii of the quadrature points, `[element, point]`."""
        return np.array(self.edges)[:-1, None] + self.half_width * (1 + POINTS)

    @property
    def weights(self) -> np.ndarray:
        """The quadrature weights `[element, point]` of an integral over radius."""
        return self.half_width * WEIGHTS

    def locate(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The element that holds each radius, and the continuous basis `[radius, ORDER + 1]` there."""
        edges = np.array(self.edges)
        element = np.searchsorted(edges[1:-1], radius)
        return element, continuous_basis((radius - edges[element]) / self.half_width[element, 0] - 1)[0]
