"""A convection result on CitcomS's nodes and in its units. All processes make the same calls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection import composition
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.result import ConvectionResult, total_stress
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.elements.stokes import pressure_at_points
from jaxcitcom.io.citcom.sampling import SIX, Columns, Levels, cartesian_tensor
from jaxcitcom.io.citcoms.problem import Problem
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import CapsChart, angles, unit_vector
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.mesh.reference import gauss
from jaxcitcom.parallel import Local


class Sampler:
    """Values are `[cap, y, x, (z,) column]`."""

    def __init__(self, problem: Problem, model: ConvectionModel) -> None:
        self._model, self._nodes, self._scales = model, problem.nodes, problem.scales
        self._centres, top = problem.nodes.centres(), problem.nodes.radii[-1]
        self._columns = self._located(self._nodes)
        self._cells: list[Columns] = []
        self._levels, self._layers = (
            Levels(model.mesh, own.radii / top) for own in (self._nodes, self._centres)
        )

    def _located(self, nodes: Any) -> list[Columns]:
        places = zip(np.degrees(nodes.longitude), 90 - np.degrees(nodes.colatitude), strict=True)
        return [Columns(self._model.mesh, *own) for own in places]

    def _lateral(self, method: str, field: Any) -> np.ndarray:
        values = np.array([getattr(cap, method)(field) for cap in self._columns])
        return values.reshape(*self._nodes.shape[:3], *values.shape[2:])

    def velocity(self, result: ConvectionResult) -> np.ndarray:
        values = self._levels.nodal(self._lateral("vectors", result.velocity))
        return values.swapaxes(3, 4) / self._scales.velocity

    def temperature(self, result: ConvectionResult) -> np.ndarray:
        """A sheet of mass shows as the layer of nodes that CitcomS would have in its place."""
        values, nodes, flow = (
            self._levels.nodal(self._lateral("nodal", result.temperature)),
            self._nodes,
            self._model.flow,
        )
        for radius, mass in zip(flow.sheet_radii, flow.sheets, strict=True):
            node = int(np.abs(nodes.radii * self._scales.length - radius).argmin())
            thickness = (nodes.radii[node + 1] - nodes.radii[node - 1]) / 2 * self._scales.length
            buoyancy = float((self._model.mantle.density * self._model.mantle.expansivity).at(radius))
            sheet = mass.at(np.degrees(nodes.longitude), 90 - np.degrees(nodes.colatitude))
            values[..., node] -= np.asarray(sheet) / (buoyancy or np.inf) / thickness
        return values[..., None]

    def viscosity(self, result: ConvectionResult) -> np.ndarray:
        """As in CitcomS, it is the mean over the Gauss points of the elements above and below."""
        smooth, nearest = (self._lateral(way, jnp.log(result.viscosity)) for way in ("smooth", "nearest"))
        radii = self._nodes.radii / self._nodes.radii[-1]
        points = Levels(self._model.mesh, (radii[:-1, None] + np.diff(radii)[:, None] * gauss(2)[0]).ravel())
        values = np.exp(np.clip(points.smooth(smooth), nearest.min(), nearest.max()))
        layers = (values[..., ::2] + values[..., 1::2]) / 2
        return _between(layers, 3, np.diff(self._nodes.radii**3))[..., None] / self._scales.viscosity

    def pressure(self, result: ConvectionResult) -> np.ndarray:
        values = self._lateral("smooth", pressure_at_points(self._model.mesh.radial, result.pressure))
        return self._levels.smooth(values)[..., None] / self._scales.stress

    def stress(self, result: ConvectionResult) -> np.ndarray:
        stress = total_stress(self._model, result).value
        tensor = cartesian_tensor(stress, self._model.mesh.point_frames, 1 / self._scales.stress)
        tensor = self._levels.smooth(np.moveaxis(self._lateral("smooth", tensor), (3, 4), (5, 6)))
        frames = CapsChart().frames(unit_vector(*self._nodes[:2]))
        return np.einsum("...ad,...dez,...be->...zab", frames, tensor, frames, optimize=True)[..., *SIX]

    def boundary(self, result: ConvectionResult, top: bool, velocity: np.ndarray) -> np.ndarray:
        """Topography, which is a stress unless the surface is free, heat flux and velocity."""
        scales = self._scales
        if not top:
            pair = result.bottom_stress / scales.stress, result.bottom_heat_flux / scales.heat_flux
        elif result.surface_height is None:
            pair = -result.top_stress / scales.stress, result.top_heat_flux / scales.heat_flux
        else:
            pair = result.surface_height / scales.length, result.top_heat_flux / scales.heat_flux
        return np.concatenate(
            [self._lateral("nodal", jnp.stack(pair, axis=1)), velocity[..., -top, :2]], axis=-1
        )

    def composition(self, result: ConvectionResult) -> np.ndarray:
        """Of the elements, without flavour 0."""
        mesh, tracers = self._model.mesh, self._model.tracers
        assert tracers is not None
        self._cells = self._cells or self._located(self._centres)
        shares = composition.at_gauss_points(mesh, tracers, result.composition.swapaxes(0, 1))[1:]
        shares = jnp.moveaxis(shares + 0 * result.density, 0, 2)
        values = self._layers.nearest(np.array([cap.nearest(shares) for cap in self._cells]))
        return values.swapaxes(2, 3).reshape(*self._nodes.cell_shape, -1)

    def on_nodes(self, cells: np.ndarray) -> np.ndarray:
        """The mean of the elements round each node, within its cap."""
        return _between(_between(_between(cells, 1, 1), 2, 1), 3, np.diff(self._nodes.radii**3))

    def level_means(self, result: ConvectionResult) -> np.ndarray:
        """`[z, column]`: temperature, and the rms horizontal and vertical velocity."""
        mesh = self._model.mesh
        matrix = self._levels.nodal(np.eye(mesh.velocity_shape[-1])).astype(mesh.dtype)
        fields = Local((result.temperature, result.velocity / self._scales.velocity))
        return np.asarray(_level_means(mesh, matrix, fields)).T

    def tracers(self, result: ConvectionResult) -> np.ndarray:
        """Rows of colatitude, longitude, radius and flavour."""
        mesh = self._model.mesh
        count = int(_count(mesh, result.tracers))
        table = np.asarray(_gathered(mesh, result.tracers, np.zeros((count, 5), mesh.dtype)), float)
        colatitude, longitude = angles(table[:, :3])
        west = 0 if self._nodes.is_global else self._nodes.longitude.mean() - np.pi
        radius = table[:, 3] * self._nodes.radii[-1]
        return np.column_stack([colatitude, west + (longitude - west) % (2 * np.pi), radius, table[:, 4]])


def _between(cells: np.ndarray, axis: int, weights: Any) -> np.ndarray:
    values = np.moveaxis(cells, axis, -1)
    pairs = (
        np.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)])
        for x in (values * weights, np.ones(values.shape[-1]) * weights)
    )
    total, weight = (x[..., 1:] + x[..., :-1] for x in pairs)
    return np.moveaxis(total / weight, -1, axis)


@jax.jit
def _level_means(mesh: Mesh, matrix: Array, fields: Local) -> Array:
    def own(mesh: Mesh, matrix: Array, fields: Local) -> Array:
        temperature, velocity = (jnp.matmul(x, matrix, precision="highest") for x in fields.value)
        parts = (
            temperature,
            velocity[:, 0] ** 2 + velocity[:, 1] ** 2,
            velocity[:, 2] ** 2,
            1 + 0 * temperature,
        )
        sums = mesh.communicator.sum(jnp.sum(jnp.stack(parts) * column_areas(mesh.fine)[:, None], axis=1))
        return jnp.concatenate([sums[:1] / sums[3], jnp.sqrt(sums[1:3] / sums[3])])

    return mesh.communicator.run(own, mesh, matrix, fields)


@jax.jit
def _count(mesh: Mesh, swarm: Swarm) -> Array:
    return mesh.communicator.run(
        lambda own: mesh.communicator.sum(jnp.sum(own.flavour >= 0, dtype=jnp.int32)), swarm
    )


@jax.jit
def _gathered(mesh: Mesh, swarm: Swarm, zeros: Array) -> Array:
    def own(swarm: Swarm, zeros: Array) -> Array:
        flat = swarm.flat()
        rows, index = (
            jnp.column_stack([flat.place, flat.flavour]),
            jnp.where(flat.flavour >= 0, flat.number, len(zeros)),
        )
        return mesh.communicator.sum(zeros.at[index].set(rows, mode="drop"))

    return mesh.communicator.run(own, swarm, zeros)
