"""Interpolates jaxcitcom's fields to Citcom's nodes.

All processes make the same calls, and each gets every value.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.mesh.reference import find_interval, gauss, lagrange
from jaxcitcom.parallel import Local
from jaxcitcom.parallel.compiled import with_compiler_options

# Radii in Citcom's files have some six digits, so a node this near an interface is on it.
_NEAR = 1e-5
_BATCH_VALUES = 2_000_000
"""The most values that are interpolated at a time."""
# `six[..., _MATRIX]` is a symmetric tensor as a 3 x 3 matrix, and `matrix[..., *SIX]` is its six components.
_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
SIX = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]


class ColumnSampler:
    """Interpolates fields laterally to places given in degrees, and keeps their radial axes."""

    def __init__(self, mesh: Mesh, longitude: np.ndarray, latitude: np.ndarray) -> None:
        self._mesh, top = mesh, np.full(longitude.size, mesh.radii[-1])
        self._probe = locate(mesh.layout, longitude.ravel(), latitude.ravel(), top)

    def vectors(self, field: Array) -> np.ndarray:
        """Interpolates a vector field `[column, component, n]` to the places, as `[place, component, n]`."""
        return self._read(self._probe.vector, field)

    def nodal(self, field: Array) -> np.ndarray:
        """Interpolates a scalar field `[column, n]` to the places, as `[place, n]`."""
        return self._read(self._probe.shape[:, None, :, None], field)[:, 0]

    def smooth(self, field: Array) -> np.ndarray:
        """Interpolates `[element, Gauss point, ...]` to `[place, ...]` by each element's polynomial.

        The polynomial passes through the element's lateral Gauss points.
        """
        return self._read(self._probe.through_points, field)

    def nearest(self, field: Array) -> np.ndarray:
        """Samples `[element, Gauss point, ...]` as `[place, ...]` at the nearest lateral Gauss point.

        Unlike `smooth`, this cannot overshoot.
        """
        return self._read(np.eye(field.shape[1])[self._probe.lateral_cell], field)

    def _read(self, weights: NumPyOrJax, field: Array) -> np.ndarray:
        """`_read_everywhere`, in batches of places of one size, since every device holds a whole batch."""
        mesh, count, read = self._mesh, len(weights), with_compiler_options(_read_everywhere, is_brief=True)
        per_place = field.size // math.prod(field.shape[: 1 + (weights.ndim == 2)])
        batches = min(math.ceil(count * per_place / _BATCH_VALUES), count)
        element, weights = self._probe.element.astype(np.int32), cast(weights, mesh.dtype)
        places = np.arange(batches * math.ceil(count / batches)).clip(max=count - 1).reshape(batches, -1)
        values = [
            np.asarray(read(mesh, element[batch], weights[batch], Local(field)), float) for batch in places
        ]
        return np.concatenate(values)[:count]


def _read_everywhere(mesh: Mesh, element: NumPyOrJax, weights: NumPyOrJax, field: Local) -> Array:
    """The weighted sum of a field over the surface element of each place, as `[place, ...]` on all ranks.

    `element` has the global number of each place's element. `weights` are `[place, Gauss point]` for a field
    at Gauss points, or `[place, new component, node, component]` for one on columns. The sums are written
    out, so that XLA fuses them and stores no copy of the field for each place.
    """

    def on_rank(mesh: Mesh, element: Array, weights: Array, field: Local) -> Array:
        first, last = mesh.element_ids[0], mesh.element_ids[-1]
        index = jnp.clip(element - first, 0, len(mesh.element_ids) - 1)
        values: Any
        if weights.ndim == 2:
            terms = [(weights[:, q], field.value[index, q]) for q in range(weights.shape[1])]
            values = sum(weight.reshape(-1, *[1] * (at.ndim - 1)) * at for weight, at in terms)
        else:
            nodal = field.value.reshape(len(field.value), weights.shape[-1], -1)
            columns = mesh.fine.connectivity[index]
            pairs = np.ndindex(weights.shape[2:])
            values = sum(weights[:, :, i, c, None] * nodal[columns[:, i], c, None] for i, c in pairs)
        mine = (element >= first) & (element <= last)
        return mesh.communicator.sum(jnp.where(mine.reshape(-1, *[1] * (values.ndim - 1)), values, 0))

    return mesh.communicator.run(on_rank, mesh, element, weights, field)


class Levels:
    """Interpolates along a field's radial axes, which come last, to the radii of Citcom's nodes.

    The radii have the surface at 1. On an interface a field has the mean of its two sides, weighted as Citcom
    weights its two elements.
    """

    def __init__(self, mesh: Mesh, radii: np.ndarray) -> None:
        edges, order, rows = np.array(mesh.layout.edges), mesh.order, np.arange(len(radii))
        self._nodal = np.zeros((len(radii), len(mesh.layout.nodes)))
        np.put_along_axis(self._nodal, *radial_shapes(edges, order, radii), axis=1)
        reach = np.stack([-np.diff(radii, prepend=radii[0]), np.diff(radii, append=radii[-1])])
        shares = np.abs(reach) * (radii + reach / 3) ** 2
        points, weights = gauss(order + 1)
        self._smooth, self._nearest = np.zeros((2, len(radii), order + 1, len(edges) - 1))
        for side, share in zip((-_NEAR, _NEAR), shares / shares.sum(axis=0), strict=True):
            layer = find_interval(edges, radii + side)
            height = (radii - edges[layer]) / np.diff(edges)[layer]
            through = lagrange(order, height)[0] @ np.linalg.inv(lagrange(order, points)[0])
            self._smooth[rows, :, layer] += share[:, None] * through
            self._nearest[rows, find_interval(np.append(0, np.cumsum(weights)), height), layer] += share

    def nodal(self, values: NumPyOrJax) -> np.ndarray:
        """Interpolates `values[..., radial node]` of the mesh to `[..., Citcom's radius]`."""
        return np.asarray(values) @ self._nodal.T

    def smooth(self, values: NumPyOrJax) -> np.ndarray:
        """Interpolates `[..., Gauss point, layer]` to `[..., Citcom's radius]` by each layer's polynomial.

        The polynomial passes through the layer's radial Gauss points.
        """
        return np.tensordot(values, self._smooth, ((-2, -1), (1, 2)))

    def nearest(self, values: NumPyOrJax) -> np.ndarray:
        """Samples `[..., Gauss point, layer]` as `[..., Citcom's radius]` at the nearest Gauss point."""
        return np.tensordot(values, self._nearest, ((-2, -1), (1, 2)))


@jax.jit
def cartesian_tensor(stress: Array, frames: NumPyOrJax, unit: float) -> Array:
    """Stress times `unit` as a 3 x 3 tensor along x, y and z, which can be interpolated across a pole.

    `stress` is `[element, lateral point, radial point, layer, 6]` in the local `frames`, which are
    `[element, lateral point, component, xyz]`.
    """
    return contract("sqad,sqpeab,sqbf->sqpedf", frames, unit * stress[..., _MATRIX], frames)
