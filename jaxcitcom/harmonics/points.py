"""The transform between harmonics and fixed scattered points, such as the quadrature points of a mesh."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, floating, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import tangential
from jaxcitcom.harmonics.bands import Bands, chunk_edges, ring_colatitudes, ring_scale
from jaxcitcom.harmonics.field import HarmonicField, VectorHarmonics, pack, unpack
from jaxcitcom.harmonics.legendre import legendre_table


def _checked(colatitude: ArrayLike, max_degree: int) -> np.ndarray:
    """The colatitudes as a flat float array in radians. Refuses bad colatitudes and a negative degree."""
    colatitude = np.asarray(colatitude, dtype=float)
    if colatitude.ndim != 1 or colatitude.size == 0 or not np.all(np.abs(colatitude - np.pi / 2) <= 1.5708):
        raise InputError("give colatitudes as a flat, non-empty array, in radians from 0 to pi")
    if max_degree < 0:
        raise InputError(f"max_degree is {max_degree}: it must be 0 or more")
    return colatitude


class PointTransform(eqx.Module):
    """The transform between harmonics up to a degree L and values at a fixed set of points.

    It is accurate to 1e-9 in float64, poles included. A layer costs O(L^3 + points x L) and the tables are
    as large; none has points x L^2 entries.
    Every leaf has a leading axis and there is no static field, so the transforms of several ranks, built
    with equally many points and chunks, can be concatenated leaf by leaf and split again by `shard_map`.
    """

    legendre: Float[NumPyOrJax, "m l ring"]
    """p_lm on the rings of `ring_colatitudes`, multiplied by `ring_scale`."""
    bands: Bands
    up: Float[NumPyOrJax, "point 3"]
    """The Cartesian unit vector that points outward at each point."""

    @classmethod
    def build(
        cls, colatitude: ArrayLike, longitude: ArrayLike, max_degree: int, chunks: int | None = None
    ) -> Self:
        """The transform for flat arrays of coordinates in radians, with NumPy float64 and int32 leaves.

        `chunks` pads the tables to that many chunks of points, at least `chunk_count`.
        """
        colatitude, longitude = _checked(colatitude, max_degree), np.asarray(longitude, dtype=float)
        if longitude.shape != colatitude.shape or not np.all(np.isfinite(longitude)):
            raise InputError(f"give one finite longitude for each of the {colatitude.size} colatitudes")
        legendre = legendre_table(ring_colatitudes(max_degree), max_degree)
        legendre *= ring_scale(max_degree).T[:, None]
        bands = Bands.build(colatitude, longitude, max_degree, chunks)
        return cls(legendre, bands, tangential.local_frame(colatitude, longitude)[2])

    @staticmethod
    def chunk_count(colatitude: ArrayLike, max_degree: int) -> int:
        """The least `chunks` that `build` accepts for these points."""
        return chunk_edges(_checked(colatitude, max_degree), max_degree).size - 1

    @property
    def max_degree(self) -> int:
        return self.legendre.shape[1] - 1

    def synthesize(self, field: HarmonicField) -> Float[NumPyOrJax, "point *layers"]:
        """The values of a field `[*layers, l, m]` at the points."""
        return self._synthesize(pack(field))

    def project(self, values: Float[NumPyOrJax, "point *layers"]) -> HarmonicField:
        """The sum over points of value x harmonic, as `[*layers, l, m]`: the transpose of `synthesize`.

        Values multiplied by quadrature weights on the unit sphere give the coefficients of their field.
        """
        return unpack(self._project(values))

    def synthesize_vector(self, field: VectorHarmonics) -> Float[NumPyOrJax, "point *layers 3"]:
        """The Cartesian components of a tangential field at the points: z is north, x is at longitude 0."""
        values = self._synthesize(tangential.to_scalars(pack(field)))
        return tangential.combine(values, self.up.reshape(-1, *(1,) * (values.ndim - 3), 3))

    def project_vector(self, values: Float[NumPyOrJax, "point *layers 3"]) -> VectorHarmonics:
        """The sum over points of Cartesian vectors dotted with each vector harmonic, as `[*layers, l, m]`.

        This is the transpose of `synthesize_vector`. Radial components make no contribution.
        """
        values = floating(values)
        if values.ndim < 2 or (values.shape[0], values.shape[-1]) != self.up.shape:
            raise InputError(f"vectors have shape {values.shape}: give [{len(self.up)} points, ..., 3]")
        scalars = tangential.split(values, self.up.reshape(-1, *(1,) * (values.ndim - 2), 3))
        both = unpack(tangential.from_scalars(self._project(scalars)))
        return VectorHarmonics(both[..., 0], both[..., 1])

    def _synthesize(self, coefficients: NumPyOrJax) -> NumPyOrJax:
        """Values `[point, *layers]` of packed coefficients `[*layers, 2, l, m]`."""
        size, missing = coefficients.shape[-1], self.max_degree + 1 - coefficients.shape[-1]
        if missing < 0:
            raise InputError(
                f"the field has degree {size - 1} and the transform only {self.max_degree}: "
                "truncate the field, or build the transform for a higher degree"
            )
        layers = coefficients.reshape(-1, 2, size, size)
        layers = namespace(layers).pad(layers, [(0, 0), (0, 0), (0, missing), (0, missing)])
        values = self.bands.synthesize(contract("mlj,nclm->jncm", self.legendre, layers))
        return values.reshape(-1, *coefficients.shape[:-3])

    def _project(self, values: NumPyOrJax) -> NumPyOrJax:
        """Coefficients `[*layers, 2, l, m]` from values `[point, *layers]`: `_synthesize` transposed."""
        values = floating(values)
        if values.shape[:1] != self.up.shape[:1]:
            raise InputError(f"values have shape {values.shape}: give [{len(self.up)} points, ...]")
        layers = contract(
            "mlj,jncm->nclm", self.legendre, self.bands.project(values.reshape(len(values), -1))
        )
        return layers.reshape(values.shape[1:] + layers.shape[1:])
