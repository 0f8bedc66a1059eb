"""Fields that are constant on the cells of a global longitude-latitude grid, and their harmonics."""

import dataclasses
import typing
from collections.abc import Callable
from types import EllipsisType
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, is_traced, like
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.field import radians
from jaxcitcom.harmonics.legendre import legendre_table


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

    legendre: Float[NumPyOrJax, "m l latitude"]
    fourier: Float[NumPyOrJax, "m 2 longitude"]
    areas: Float[NumPyOrJax, "latitude 1"]

    @classmethod
    def build(cls, grid: CellGrid, max_degree: int) -> Self:
        """The transform for a grid up to `max_degree`, with NumPy tables."""
        edges = np.radians(90 - grid.parallels)
        heights = np.diff(edges)
        points, weights = np.polynomial.legendre.leggauss(4 + int(max_degree * np.abs(heights).max() / 2))
        rings = edges[:-1] + heights * (1 + points[:, None]) / 2
        weights = weights[:, None] * np.sin(rings)
        weights /= weights.sum(axis=0)
        legendre = sum(legendre_table(ring, max_degree) * w for ring, w in zip(rings, weights, strict=True))
        order = np.arange(max_degree + 1)[:, None]
        angle = order * np.radians(grid.longitude)
        fourier = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        fourier *= np.sinc(order * grid.width / 360)[..., None]
        return cls(typing.cast(np.ndarray, legendre), fourier, grid.areas)

    def synthesize(self, coefficients: NumPyOrJax) -> Float[NumPyOrJax, "... latitude longitude"]:
        """The mean over each cell of the field with coefficients `[..., 2, l, m]`."""
        amplitudes = contract("...clm,mlj->m...cj", coefficients, self.legendre)
        return contract("m...cj,mci->...ji", amplitudes, self.fourier)

    def analyse(self, means: Float[NumPyOrJax, "... latitude longitude"]) -> NumPyOrJax:
        """Coefficients `[..., 2, l, m]` of the field that equals `means` throughout each cell."""
        amplitudes = contract("mci,...ji->m...cj", self.fourier, means * self.areas)
        return contract("m...cj,mlj->...clm", amplitudes, self.legendre)
