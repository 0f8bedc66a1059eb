"""Harmonics of fields on the mesh, by quadrature. These work inside `Communicator.run`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.elements.kernel import vectors_at_points
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.mesh import Mesh

_Harmonics = TypeVar("_Harmonics", HarmonicField, VectorHarmonics)


def _total(mesh: Mesh, rank_part: _Harmonics) -> _Harmonics:
    """The sum over all ranks of each rank's share of the coefficients, in one exchange."""
    parts, structure = jax.tree.flatten(rank_part)
    return jax.tree.unflatten(structure, list(mesh.communicator.sum(jnp.stack(parts))))


def points_along_cap(mesh: Mesh) -> int:
    """The number of Gauss points along one edge of a cap of the shell."""
    return (mesh.order + 1) * mesh.layout.grid.shape[1]


def highest_degree(mesh: Mesh) -> int:
    """The highest harmonic degree that the Gauss points of a whole shell can tell from the others."""
    return 7 * points_along_cap(mesh) // 3


def _fit(
    mesh: Mesh,
    project: Callable[[Array], _Harmonics],
    synthesize: Callable[[_Harmonics], NumPyOrJax],
    values: Array,
    max_degree: int,
) -> _Harmonics:
    """Harmonic coefficients of values at the surface's Gauss points, `[point, ...]`, by quadrature.

    Waves as short as an element pick up a few per cent of a smooth field from the quadrature. Where such
    degrees are asked for, what the coefficients leave unexplained is analysed again.
    """
    area = mesh.fine.area.reshape(-1, *[1] * (values.ndim - 1))

    def quadrature(values: Array) -> _Harmonics:
        return _total(mesh, project(values * area).truncate(max_degree))

    def improve(_: Array, known: _Harmonics) -> _Harmonics:
        return jax.tree.map(jnp.add, known, quadrature(values - synthesize(known)))

    if not points_along_cap(mesh) < max_degree <= highest_degree(mesh):
        return quadrature(values)
    return jax.lax.fori_loop(0, 4, improve, quadrature(values))


def analyse(mesh: Mesh, transform: Any, values: Array, max_degree: int) -> HarmonicField:
    """The coefficients `[layer, l, m]` of values at the surface's Gauss points, `[element, point, layer]`."""
    values = values.reshape(-1, values.shape[-1])
    return _fit(mesh, transform.project, transform.synthesize, values, max_degree)


def analyse_mass(mesh: Mesh, transform: Any, density: Array, max_degree: int) -> HarmonicField:
    """A density at the Gauss points as sheets `[sheet, l, m]` of mass per area, at `quadrature_radii`."""
    radial = mesh.layout.radial
    mass = density * cast(mesh.layout.length * radial.weights / radial.points**2, mesh.dtype)
    return analyse(mesh, transform, mass.reshape(*mass.shape[:2], -1), max_degree)


def analyse_flow(mesh: Mesh, transform: Any, velocity: Array, max_degree: int) -> VectorHarmonics:
    """The coefficients `[layer, l, m]` of the horizontal part of `velocity[column, component, layer]`."""
    tangential = jnp.moveaxis(vectors_at_points(mesh.fine, velocity), 1, -1)
    return analyse_vectors(mesh, transform, tangential, max_degree)


def analyse_vectors(mesh: Mesh, transform: Any, values: Array, max_degree: int) -> VectorHarmonics:
    """The coefficients `[layer, l, m]` of `values[element, point, layer, (south, east)]`."""
    cartesian = contract("sqna,sqad->sqnd", values, mesh.point_frames[:, :, :2])
    cartesian = cartesian.reshape(-1, *cartesian.shape[2:])
    return _fit(mesh, transform.project_vector, transform.synthesize_vector, cartesian, max_degree)
