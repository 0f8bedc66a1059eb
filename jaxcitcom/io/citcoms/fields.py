"""A convection result on CitcomS's nodes and in its units. All processes make the same calls."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection import composition
from jaxcitcom.convection.result import ConvectionResult, total_stress
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.elements.stokes import pressure_at_points
from jaxcitcom.io.citcom.sampling import SIX, ColumnSampler, Levels, cartesian_tensor
from jaxcitcom.io.citcoms.problem import CitcomSInput
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import CapsChart, angles, unit_vector
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.mesh.reference import gauss
from jaxcitcom.parallel import Local


class Sampler:
    """Interpolates the fields of a convection result to CitcomS's nodes, in CitcomS's units.

    Values are `[cap, y, x, (z,) column]`, where a column is one of CitcomS's output file.
    """

    def __init__(self, problem: CitcomSInput, model: ConvectionSetup) -> None:
        self._model, self._nodes, self._scales = model, problem.nodes, problem.scales
        self._centres, top = problem.nodes.centres(), problem.nodes.radii[-1]
        self._columns = ColumnSampler(model.mesh, *self._nodes.degrees)
        self._cells: ColumnSampler | None = None
        self._levels = Levels(model.mesh, self._nodes.radii / top)
        self._layers = Levels(model.mesh, self._centres.radii / top)

    def _lateral(self, method: str, field: Array) -> np.ndarray:
        """A field beneath the surface nodes, `[cap, y, x, ...]`, by that `method` of `ColumnSampler`."""
        values = getattr(self._columns, method)(field)
        return values.reshape(*self._nodes.shape[:3], *values.shape[1:])

    def velocity(self, result: ConvectionResult) -> np.ndarray:
        """Nondimensional velocity `[cap, y, x, z, 3]`: south, east and up."""
        values = self._levels.nodal(self._lateral("vectors", result.velocity))
        return values.swapaxes(3, 4) / self._scales.velocity

    def temperature(self, result: ConvectionResult) -> np.ndarray:
        """Temperature `[cap, y, x, z, 1]`.

        A sheet of mass shows as the anomaly on one layer of nodes that CitcomS would have in its place.
        """
        nodes, flow = self._nodes, self._model.flow
        values = self._levels.nodal(self._lateral("nodal", result.temperature))
        for radius, mass in zip(flow.sheet_radii, flow.sheets, strict=True):
            node = int(np.abs(nodes.radii * self._scales.length - radius).argmin())
            thickness = (nodes.radii[node + 1] - nodes.radii[node - 1]) / 2 * self._scales.length
            buoyancy = float((self._model.mantle.density * self._model.mantle.expansivity).at(radius))
            values[..., node] -= np.asarray(mass.at(*nodes.degrees)) / (buoyancy or np.inf) / thickness
        return values[..., None]

    def viscosity(self, result: ConvectionResult) -> np.ndarray:
        """Nondimensional viscosity `[cap, y, x, z, 1]`.

        As in CitcomS, a node has the mean over the Gauss points of the elements above and below.
        """
        logarithm = jnp.log(result.viscosity)
        smooth, nearest = (self._lateral(way, logarithm) for way in ("smooth", "nearest"))
        radii = self._nodes.radii / self._nodes.radii[-1]
        points = Levels(self._model.mesh, (radii[:-1, None] + np.diff(radii)[:, None] * gauss(2)[0]).ravel())
        values = np.exp(np.clip(points.smooth(smooth), nearest.min(), nearest.max()))
        layers = (values[..., ::2] + values[..., 1::2]) / 2
        return _between(layers, 3, np.diff(self._nodes.radii**3))[..., None] / self._scales.viscosity

    def pressure(self, result: ConvectionResult) -> np.ndarray:
        """Nondimensional pressure `[cap, y, x, z, 1]`."""
        values = self._lateral("smooth", pressure_at_points(self._model.mesh.radial, result.pressure))
        return self._levels.smooth(values)[..., None] / self._scales.stress

    def stress(self, result: ConvectionResult) -> np.ndarray:
        """Nondimensional total stress `[cap, y, x, z, 6]`.

        The components are south-south, east-east, up-up, south-east, south-up and east-up.
        """
        stress = total_stress(self._model, result).value
        tensor = cartesian_tensor(stress, self._model.mesh.point_frames, 1 / self._scales.stress)
        tensor = self._levels.smooth(np.moveaxis(self._lateral("smooth", tensor), (3, 4), (5, 6)))
        frames = CapsChart().frames(unit_vector(*self._nodes[:2]))
        return np.einsum("...ad,...dez,...be->...zab", frames, tensor, frames, optimize=True)[..., *SIX]

    def boundary(self, result: ConvectionResult, top: bool, velocity: np.ndarray) -> np.ndarray:
        """Topography, heat flux, and south and east velocity on the top or bottom, as `[cap, y, x, 4]`.

        Topography is a stress unless the surface is free. `velocity` is from the method of that name.
        """
        scales, flux = self._scales, result.top_heat_flux if top else result.bottom_heat_flux
        if not top:
            topography, unit = result.bottom_stress, scales.stress
        elif result.surface_height is None:
            topography, unit = result.top_stress, -scales.stress
        else:
            topography, unit = result.surface_height, scales.length
        values = self._lateral("nodal", jnp.stack([topography, flux], axis=1)) / [unit, scales.heat_flux]
        return np.concatenate([values, velocity[..., -top, :2]], axis=-1)

    def composition(self, result: ConvectionResult) -> np.ndarray:
        """The share of each flavour but 0 in CitcomS's elements, as `[cap, y, x, z, flavour - 1]`."""
        mesh, tracers = self._model.mesh, self._model.tracers
        assert tracers is not None
        self._cells = self._cells or ColumnSampler(mesh, *self._centres.degrees)
        shares = composition.at_gauss_points(mesh, tracers, result.composition.swapaxes(0, 1))[1:]
        shares = jnp.moveaxis(shares + 0 * result.density, 0, 2)
        values = self._layers.nearest(self._cells.nearest(shares))
        return values.swapaxes(1, 2).reshape(*self._nodes.cell_shape, -1)

    def on_nodes(self, cells: np.ndarray) -> np.ndarray:
        """Averages values `[cap, y, x, z, n]` of the elements round each node, within its cap."""
        return _between(_between(_between(cells, 1, 1), 2, 1), 3, np.diff(self._nodes.radii**3))

    def level_means(self, result: ConvectionResult) -> np.ndarray:
        """Mean temperature, and rms horizontal and vertical velocity, on each level of nodes: `[z, 3]`."""
        mesh = self._model.mesh
        matrix = self._levels.nodal(np.eye(mesh.velocity_shape[-1])).astype(mesh.dtype)
        fields = Local((result.temperature, result.velocity / self._scales.velocity))
        return np.asarray(_level_means(mesh, matrix, fields)).T

    def tracers(self, result: ConvectionResult) -> np.ndarray:
        """A row for each tracer: colatitude and longitude in radians, nondimensional radius, and flavour."""
        mesh = self._model.mesh
        count = int(_count(mesh, result.tracers))
        table = np.asarray(_gathered(mesh, result.tracers, np.zeros((count, 5), mesh.dtype)), float)
        colatitude, longitude = angles(table[:, :3])
        west = 0 if self._nodes.is_global else self._nodes.longitude.mean() - np.pi
        radius = table[:, 3] * self._nodes.radii[-1]
        return np.column_stack([colatitude, west + (longitude - west) % (2 * np.pi), radius, table[:, 4]])


def _between(cells: np.ndarray, axis: int, weights: np.ndarray | float) -> np.ndarray:
    """Takes values of cells to the nodes along `axis`, as the weighted mean of the cells on either side."""
    values = np.moveaxis(cells, axis, -1)
    ends = [(0, 0)] * (values.ndim - 1) + [(1, 1)]
    pairs = np.pad(values * weights, ends), np.pad(np.ones(values.shape[-1]) * weights, 1)
    total, weight = (x[..., 1:] + x[..., :-1] for x in pairs)
    return np.moveaxis(total / weight, -1, axis)


@jax.jit
def _level_means(mesh: Mesh, matrix: Array, fields: Local) -> Array:
    """Mean temperature, and rms horizontal and vertical velocity, on each of CitcomS's levels: `[3, z]`.

    `fields` holds temperature and velocity, and `matrix[radial node, z]` interpolates them to the levels.
    """

    def on_rank(mesh: Mesh, matrix: Array, fields: Local) -> Array:
        temperature, velocity = (jnp.matmul(x, matrix, precision="highest") for x in fields.value)
        horizontal, vertical = velocity[:, 0] ** 2 + velocity[:, 1] ** 2, velocity[:, 2] ** 2
        parts = temperature, horizontal, vertical, 1 + 0 * temperature
        sums = mesh.communicator.sum(jnp.sum(jnp.stack(parts) * column_areas(mesh.fine)[:, None], axis=1))
        return jnp.concatenate([sums[:1] / sums[3], jnp.sqrt(sums[1:3] / sums[3])])

    return mesh.communicator.run(on_rank, mesh, matrix, fields)


@jax.jit
def _count(mesh: Mesh, swarm: Swarm) -> Array:
    """The number of tracers on all ranks together."""
    return mesh.communicator.run(
        lambda rank_part: mesh.communicator.sum(jnp.sum(rank_part.flavour >= 0, dtype=jnp.int32)), swarm
    )


@jax.jit
def _gathered(mesh: Mesh, swarm: Swarm, zeros: Array) -> Array:
    """Fills `zeros[tracer, 5]` with the place and flavour of all ranks' tracers, ordered by number."""

    def on_rank(swarm: Swarm, zeros: Array) -> Array:
        flat = swarm.flat()
        rows = jnp.column_stack([flat.place, flat.flavour])
        index = jnp.where(flat.flavour >= 0, flat.number, len(zeros))
        return mesh.communicator.sum(zeros.at[index].set(rows, mode="drop"))

    return mesh.communicator.run(on_rank, swarm, zeros)
