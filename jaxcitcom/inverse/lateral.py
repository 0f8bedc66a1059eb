"""Unknowns that stand for a three-dimensional field or a map on a mesh. Every rank holds all of them."""

import numbers
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcitcom.arrays import ArrayLike, contract
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.harmonics import PointTransform
from jaxcitcom.harmonics.field import unpack
from jaxcitcom.inverse.observations import existing
from jaxcitcom.inverse.parameters import (
    Axis,
    Bounds,
    Parameter,
    Slopes,
    layer_axis,
    layer_slopes,
    spline_axis,
)
from jaxcitcom.inverse.splines import SplineBasis
from jaxcitcom.materials import LayeredHarmonics
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.reference import square_rule
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.parallel import local_field


class Harmonics(Parameter):
    """A 3-D field of harmonics times cubic B-splines on the radii `knots`, given at the mesh's Gauss points.

    The field starts as 1, or 0 without `log`, and stays so outside the knots. The unknowns are
    `[spline, harmonic]`, each the rms of its term. `bounds` limit the field itself, smoothly.
    """

    is_lateral: ClassVar[bool] = True
    mesh: Mesh
    splines: SplineBasis = eqx.field(static=True)
    degrees: tuple[int, int] = eqx.field(static=True)
    limits: tuple[float, float] = eqx.field(static=True)
    """The lower and upper bounds on the field, or with `log` on its logarithm."""
    transform: PointTransform = local_field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        knots: ArrayLike,
        max_degree: int,
        min_degree: int = 0,
        bounds: Bounds | None = None,
        log: bool = True,
    ) -> None:
        if not mesh.layout.grid.chart.spherical:
            raise InputError("a box has no harmonics: use one value per element")
        whole = all(isinstance(degree, numbers.Integral) for degree in (min_degree, max_degree))
        if not (whole and 0 <= min_degree <= max_degree):
            raise InputError(f"need whole degrees with 0 <= {min_degree!r} <= {max_degree!r}")
        self.mesh, self.splines, self.degrees = mesh, SplineBasis.on(knots), (min_degree, max_degree)
        if not self._basis(mesh.quadrature_radii).any():
            raise InputError("the knots lie outside the mesh: give radii, in its units")
        self._set((), float(log), bounds, log)
        self.limits = float(self.lower), float(self.upper)
        if 0 in self.limits:
            raise InputError(f"the bounds must lie on both sides of the start, which is {log:d}")
        self.start = np.zeros((self.splines.count, existing(max_degree, min_degree).sum()))
        self.lower, self.upper = self.start - np.inf, self.start + np.inf
        self.transform = fields.build_transform(mesh, max(max_degree, 1))

    def _basis(self, radius: np.ndarray) -> np.ndarray:
        """The splines at these radii, `[*radius.shape, spline]`, with zeros outside the knots."""
        inside = (radius >= self.splines.knots[0]) & (radius <= self.splines.knots[-1])
        return self.splines.at(radius) * inside[..., None]

    def harmonics(self, unknowns: ArrayLike, radii: Sequence[float] | np.ndarray) -> LayeredHarmonics:
        """The field or its logarithm at rising radii, before any bounds."""
        used = existing(*self.degrees[::-1])
        values = contract("rk,kh->rh", self._basis(np.asarray(radii)), jnp.asarray(unknowns))
        packed = jnp.zeros((len(radii), *used.shape)).at[:, used].set(np.sqrt(4 * np.pi) * values)
        return LayeredHarmonics(radii, unpack(packed))

    def field(self, unknowns: ArrayLike) -> Array:
        """The field at the mesh's Gauss points, held smoothly within its bounds."""
        layers = self.harmonics(unknowns, self.mesh.quadrature_radii.T.ravel())
        values = fields.product_everywhere(self.mesh, self.transform, (layers,))
        low, high = (values if np.isinf(limit) else limit * jnp.tanh(values / limit) for limit in self.limits)
        return self.physical(jnp.where(values < 0, low, high))

    def axes(self) -> tuple[Axis, ...]:
        degree = np.nonzero(existing(*self.degrees[::-1]))[1][:, None]
        wavenumbers = np.sqrt(degree * (degree + 1.0)) / self.mesh.radii[-1]
        return spline_axis(self.splines), Axis("harmonic", wavenumbers)

    def size(self, change: np.ndarray) -> float:
        rms = np.linalg.norm(self.splines.at(self.splines.centres) @ change, axis=1)
        # The peaks of a random field are about three times its rms.
        return 3 * float(rms.max()) / self.scale

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        (radius, weights), count = self.splines.quadrature(), self.start.shape[1]
        return sparse.kron(self.splines.at(radius), sparse.eye_array(count)), np.repeat(weights, count)

    def slopes(self) -> Slopes:
        radius, degree = self.splines.quadrature()[0], np.nonzero(existing(*self.degrees[::-1]))[1]
        radial = sparse.kron(self.splines.at(radius, 1), sparse.eye_array(len(degree)))
        wavenumbers = sparse.diags_array(np.sqrt(degree * (degree + 1.0)))
        lateral = sparse.kron(self.splines.at(radius) / radius[:, None], wavenumbers)
        return Slopes(radial, [lateral], self.samples()[1], np.ptp(self.splines.knots), pointwise=False)


class Elements(Parameter):
    """One value for each element of the mesh, as an array of its `element_shape`.

    The unknowns are `[surface element, radial element]` in global order, as are `start` and the bounds if
    they are arrays. Equal bounds hold an element fixed.
    """

    is_lateral: ClassVar[bool] = True
    mesh: Mesh

    def __init__(
        self, mesh: Mesh, start: ArrayLike = 1.0, bounds: Bounds | None = None, log: bool = True
    ) -> None:
        self.mesh = mesh
        self._set((mesh.layout.grid.element_count, mesh.element_shape[1]), start, bounds, log)

    def field(self, unknowns: ArrayLike) -> Array:
        """The value in each element, with a first axis of the surface elements as the mesh holds them."""
        return self.physical(self.mesh.communicator.share(jnp.asarray(unknowns))[self.mesh.element_ids])

    def axes(self) -> tuple[Axis, ...]:
        return _surface_axis(self.mesh), layer_axis(self.mesh.radii)

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        weights = np.outer(_areas(self.mesh.layout.grid), np.diff(self.mesh.radii)).ravel()
        return sparse.eye_array(len(weights)), weights / weights.sum()

    def slopes(self) -> Slopes:
        """The field's gradient, from the differences between neighbouring elements.

        Each element has two samples at opposite corners, and each sample looks across three of its six faces.
        """
        grid, radii = self.mesh.layout.grid, self.mesh.radii
        stretch = (radii[1:] + radii[:-1]) / 2 if grid.chart.spherical else self.mesh.layout.length
        layers = sparse.diags_array(np.ones(len(radii) - 1) / stretch)
        surface = sparse.eye_array(grid.element_count)
        radial = sparse.vstack([sparse.kron(surface, slope) for slope in layer_slopes(radii)])
        lateral = [sparse.kron(component, layers) for component in _surface_slopes(grid)]
        return Slopes(radial, lateral, np.tile(self.samples()[1] / 2, 2), np.ptp(radii))


class Map(Parameter):
    """One value for each surface element of the mesh, such as the thickness of the lithosphere.

    The unknowns are in the elements' global order, as are `start` and the bounds if they are arrays.
    """

    is_lateral: ClassVar[bool] = True
    mesh: Mesh

    def __init__(
        self, mesh: Mesh, start: ArrayLike = 1.0, bounds: Bounds | None = None, log: bool = True
    ) -> None:
        self.mesh = mesh
        self._set((mesh.layout.grid.element_count,), start, bounds, log)

    field = Elements.field

    def axes(self) -> tuple[Axis, ...]:
        return (_surface_axis(self.mesh),)

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        areas = _areas(self.mesh.layout.grid)
        return sparse.eye_array(len(areas)), areas / areas.sum()

    def slopes(self) -> Slopes:
        lateral = [part / _surface_scale(self.mesh) for part in _surface_slopes(self.mesh.layout.grid)]
        weights = np.tile(self.samples()[1] / 2, 2)
        return Slopes(sparse.csr_array(lateral[0].shape), lateral, weights, np.ptp(self.mesh.radii))


def _surface_scale(mesh: Mesh) -> float:
    """The length at the mesh's top, in its units, of one unit of the surface table."""
    return float(mesh.radii[-1] if mesh.layout.grid.chart.spherical else mesh.layout.length)


def _surface_axis(mesh: Mesh) -> Axis:
    """The `Axis` of the surface elements, which lie at their centres on the mesh's top."""
    return Axis("place", _surface_scale(mesh) * _centres(mesh.layout.grid))


def _centres(grid: SurfaceGrid) -> np.ndarray:
    """The centre `[element, 3]` of each surface element, on the unit sphere or the box's plane."""
    centres = square_rule(grid.order)[2] @ quadrature_points(grid, np.arange(grid.element_count))
    return centres / np.linalg.norm(centres, axis=1, keepdims=True) if grid.chart.spherical else centres


def _areas(grid: SurfaceGrid) -> np.ndarray:
    """Numbers in proportion to the areas of the surface elements."""
    corners = grid.even_nodes(np.arange(grid.element_count))[:, _corners(grid)]
    return np.linalg.norm(np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]), axis=1)


def _corners(grid: SurfaceGrid) -> list[int]:
    """The local numbers of a surface element's four corner nodes, in order round it."""
    return [0, grid.order, (grid.order + 1) ** 2 - 1, grid.order * (grid.order + 1)]


def _surface_slopes(grid: SurfaceGrid) -> list[sparse.csr_array]:
    """Two matrices `[(corner, element), element]` that give the components of the lateral gradient.

    Each row uses the neighbours across the two sides at one corner.

    They are exact for a linear field however skewed the elements are. Across a wall the slope is zero.
    """
    count = grid.element_count
    element = np.arange(count)[:, None]
    # Both go round the element: each side runs from its corner to the next.
    corners, neighbours = grid.even_nodes(element[:, 0])[:, _corners(grid)], grid.neighbours[:, [0, 3, 1, 2]]
    inner = neighbours != element

    centres = _centres(grid)
    targets = np.where(inner[..., None], centres[neighbours], (corners + np.roll(corners, -1, axis=1)) / 2)
    offsets = (targets - centres[:, None]) @ grid.chart.frames(centres)[:, :2].mT
    inverse = np.linalg.inv(offsets.reshape(count, 2, 2, 2))

    rows = np.broadcast_to((element + count * np.arange(2))[..., None], (count, 2, 2)).ravel()
    shape = 2 * count, count
    return [
        sparse.csr_array((inverse[:, :, axis].ravel(), (rows, neighbours.ravel())), shape)
        - sparse.csr_array((inverse[:, :, axis].ravel(), (rows, np.repeat(element, 4))), shape)
        for axis in range(2)
    ]
