"""Fields that are constant on the cells of a global longitude-latitude grid, and their harmonics."""

import dataclasses
from collections.abc import Callable
from types import EllipsisType
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, is_traced, like, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.field import radians
from jaxcitcom.harmonics.legendre import legendre_table

_BAND_ORDERS, _MOST_BANDS = 48, 4
"""A `CellTransform` gains a band for each so many orders, up to so many bands."""


@dataclasses.dataclass(frozen=True)
class CellGrid:
    """A global grid of cells `[latitude, longitude]`, given by their centres in degrees.

    The first and last rows reach the poles.
    """

    _longitude: tuple[float, ...]
    _latitude: tuple[float, ...]

    @classmethod
    def around(cls, longitude: ArrayLike, latitude: ArrayLike) -> Self:
        """The grid whose cells are centred on these two axes, in degrees.

        Longitudes rise evenly once round the globe, and latitudes rise from pole to pole.
        """
        if is_traced([longitude, latitude]):
            raise InputError("a grid's axes are fixed and cannot be traced: pass NumPy arrays")
        longitude, latitude = np.asarray(longitude, float), np.asarray(latitude, float)
        if longitude.ndim != 1 or latitude.ndim != 1 or min(longitude.size, latitude.size) < 4:
            raise InputError("give the two axes of the grid, each with 4 or more values")
        even = longitude[0] + np.arange(longitude.size) * (360 / longitude.size)
        if not np.all(np.abs(longitude - even) < 3.6 / longitude.size):
            raise InputError("longitudes must rise evenly once round the globe, the first not repeated")
        steps = np.diff(latitude)
        if not np.all(steps > 0):
            raise InputError("latitudes must rise from the south, in degrees")
        gaps = np.array([90 + latitude[0], 90 - latitude[-1]])
        if gaps.min() < -1e-4 or gaps.max() > 1.01 * steps.max():
            raise InputError("latitudes must reach from pole to pole, to within one row")
        return cls(tuple(even.tolist()), tuple(latitude.tolist()))

    @classmethod
    def regular(cls, rows: int) -> Self:
        """The grid of `rows` by `2 * rows` cells of equal angular size, with an edge at longitude 0."""
        centres = (np.arange(2 * rows) + 0.5) * (180 / rows)
        return cls.around(centres, centres[:rows] - 90)

    @property
    def longitude(self) -> np.ndarray:
        """The longitudes of the cells' centres, in degrees."""
        return np.array(self._longitude)

    @property
    def latitude(self) -> np.ndarray:
        """The latitudes of the cells' centres, in degrees from south to north."""
        return np.array(self._latitude)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._latitude), len(self._longitude)

    @property
    def width(self) -> float:
        """The width of a cell, in degrees of longitude."""
        return 360 / len(self._longitude)

    @property
    def parallels(self) -> np.ndarray:
        """The latitudes `[row + 1]` that bound the rows of cells, in degrees from -90 to 90."""
        return np.concatenate([[-90], (self.latitude[1:] + self.latitude[:-1]) / 2, [90]])

    @property
    def areas(self) -> np.ndarray:
        """The area of a cell in each row, `[latitude, 1]`, on the unit sphere."""
        return np.diff(np.sin(np.radians(self.parallels)))[:, None] * np.radians(self.width)

    def interpolate(
        self,
        means: NumPyOrJax,
        longitude: ArrayLike,
        latitude: ArrayLike,
        layer: ArrayLike | EllipsisType = ...,
    ) -> NumPyOrJax:
        """Point values `[..., *points]` of the bicubic whose means over the nearest cells are `means`.

        `means` is `[..., latitude, longitude]`, and the points are in degrees. `layer`, if given, holds for
        each point the index to read along the first axis of `means`.
        """
        return self.bicubic(longitude, latitude)(means, layer)

    def bicubic(self, longitude: ArrayLike, latitude: ArrayLike) -> "Bicubic":
        """The tables with which `interpolate` reads these points, in degrees."""
        colatitude, longitude = np.broadcast_arrays(*radians(longitude, latitude))
        latitude, (height, count) = 90 - np.degrees(colatitude), self.shape
        rows = np.clip(np.searchsorted(self.latitude, latitude) - 2, 0, height - 4)[..., None] + np.arange(5)
        across = (np.degrees(longitude) - self._longitude[0]) / self.width
        columns = np.floor(across).astype(int)[..., None] + np.arange(-1, 4)
        north = weights_from_means(self.parallels[rows], latitude, lambda x: np.cos(np.radians(x)))
        east = weights_from_means(columns - 0.5, across, np.ones_like)
        return Bicubic(rows[..., :4], columns[..., :4] % count, north, east)


class Bicubic(NamedTuple):
    """For some points, the four nearest rows and columns of a grid and their weights, each `[*points, 4]`."""

    rows: NumPyOrJax
    columns: NumPyOrJax
    row_weights: NumPyOrJax
    column_weights: NumPyOrJax

    def __call__(self, means: NumPyOrJax, layer: ArrayLike | EllipsisType = ...) -> NumPyOrJax:
        """The values `[..., *points]` of `means[..., row, column]`, as in `CellGrid.interpolate`."""
        layer = layer if layer is ... else np.asarray(layer)[..., None, None]
        near = means[layer, self.rows[..., None], self.columns[..., None, :]]
        weights = self.row_weights[..., None] * self.column_weights[..., None, :]
        return (near * like(weights, near)).sum(axis=(-2, -1))


def weights_from_means(
    edges: np.ndarray, place: np.ndarray, width: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Weights `[..., cell]` that give the value of a polynomial at `place` from its means over cells.

    The cells lie between `edges`, and their means are weighted by `width(x)`.
    """
    points, weights = np.polynomial.legendre.leggauss(3)
    x = edges[..., :-1, None] + np.diff(edges)[..., None] * (1 + points) / 2
    weights = weights * width(x)
    x = (x - place[..., None, None]) / np.ptp(edges, axis=-1)[..., None, None]
    moments = (weights[..., None] * x[..., None] ** np.arange(x.shape[-2])).sum(axis=-2)
    return np.linalg.inv(moments / moments[..., :1])[..., 0, :]


class CellTransform(eqx.Module):
    """The transform between harmonic coefficients `[2, l, m]` and means over the cells of a `CellGrid`.

    Both directions integrate the harmonics over each cell. So analysis is exact at any degree and keeps the
    field's integral, and synthesis is its adjoint.
    """

    legendre: tuple[Float[NumPyOrJax, "m parity half_l row"], ...]
    """The means over the rows of the Legendre functions, of even and of odd degrees. Reading them is most of
    the work, so a band of orders leaves out the degrees below it, and a symmetric grid its northern rows."""
    fourier: Float[NumPyOrJax, "m 2 longitude"]
    areas: Float[NumPyOrJax, "latitude 1"]

    @classmethod
    def build(cls, grid: CellGrid, max_degree: int) -> Self:
        """The transform for a grid up to `max_degree`, with NumPy tables."""
        edges = np.radians(90 - grid.parallels)
        if np.allclose(grid.latitude, -grid.latitude[::-1], rtol=0, atol=1e-9):
            edges = edges[: (grid.shape[0] + 1) // 2 + 1]
        heights = np.diff(edges)
        points, weights = np.polynomial.legendre.leggauss(4 + int(max_degree * np.abs(heights).max() / 2))
        rings = edges[:-1] + heights * (1 + points[:, None]) / 2
        weights = weights[:, None] * np.sin(rings)
        weights /= weights.sum(axis=0)
        legendre = sum(legendre_table(ring, max_degree) * w for ring, w in zip(rings, weights, strict=True))
        legendre = np.pad(legendre, [(0, 0), (0, (max_degree + 1) % 2), (0, 0)])
        legendre = legendre.reshape(max_degree + 1, -1, 2, len(heights)).swapaxes(1, 2)
        bands = np.array_split(np.arange(max_degree + 1), min(max_degree // _BAND_ORDERS + 1, _MOST_BANDS))
        order = np.arange(max_degree + 1)[:, None]
        angle = order * np.radians(grid.longitude)
        fourier = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        fourier *= np.sinc(order * grid.width / 360)[..., None]
        return cls(tuple(legendre[band, :, band[0] // 2 :] for band in bands), fourier, grid.areas)

    @property
    def max_degree(self) -> int:
        return len(self.fourier) - 1

    def synthesize(self, coefficients: NumPyOrJax) -> Float[NumPyOrJax, "... latitude longitude"]:
        """The mean over each cell of the field with coefficients `[..., 2, l, m]`."""
        xp, size, parts, low = namespace(coefficients, self.fourier), self.max_degree + 1, [], 0
        padded = xp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 2) + [(0, size % 2), (0, 0)])
        paired = padded.reshape(*padded.shape[:-2], -1, 2, size)
        for table in self.legendre:
            parts.append(
                contract("...ckpm,mpkj->pm...cj", paired[..., low // 2 :, :, low : low + len(table)], table)
            )
            low += len(table)
        even, odd = xp.concatenate(parts, axis=1)
        mirrored = (self._signs(even) * (even - odd))[..., : len(self.areas) - even.shape[-1]]
        return contract(
            "m...cj,mci->...ji", xp.concatenate([even + odd, mirrored[..., ::-1]], -1), self.fourier
        )

    def analyse(self, means: Float[NumPyOrJax, "... latitude longitude"]) -> NumPyOrJax:
        """Coefficients `[..., 2, l, m]` of the field that equals `means` throughout each cell."""
        amplitudes = contract("mci,...ji->m...cj", self.fourier, means * self.areas)
        xp, rows, parts, low = namespace(amplitudes), self.legendre[0].shape[-1], [], 0
        north = self._signs(amplitudes) * amplitudes[..., rows:][..., ::-1]
        north = xp.pad(north, [(0, 0)] * (north.ndim - 1) + [(0, rows - north.shape[-1])])
        folded = xp.stack([amplitudes[..., :rows] + north, amplitudes[..., :rows] - north])
        for table in self.legendre:
            part = contract("pm...cj,mpkj->...ckpm", folded[:, low : low + len(table)], table)
            parts.append(xp.pad(part, [(0, 0)] * (part.ndim - 3) + [(low // 2, 0), (0, 0), (0, 0)]))
            low += len(table)
        paired = xp.concatenate(parts, axis=-1)
        return paired.reshape(*paired.shape[:-3], -1, low)[..., :low, :]

    def _signs(self, amplitudes: NumPyOrJax) -> NumPyOrJax:
        """(-1)^m for `amplitudes[m, ...]`. Across the equator a harmonic changes sign as (-1)^(l + m)."""
        return like(
            (-1.0) ** np.arange(len(amplitudes)).reshape(-1, *[1] * (amplitudes.ndim - 1)), amplitudes
        )
