"""What drives a flow, on the rank's own nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.kernel import body_force
from jaxcitcom.elements.stokes import Mixed, pressure_functions
from jaxcitcom.flow.boundaries import Surroundings
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import surface_load
from jaxcitcom.mesh.radial import radial_shapes


class Forces(NamedTuple):
    density: Array | None
    inside: Array
    """All but those on the top and the bottom."""
    load: Mixed
    imposed: Array | None
    """The held velocities, in the model's units."""
    imbalance: Array


def zero_flow(mesh: Mesh) -> Mixed:
    surface, layers = mesh.element_shape
    pressure = surface, len(pressure_functions(mesh.radial)), layers
    return Mixed(jnp.zeros(mesh.velocity_shape, mesh.dtype), jnp.zeros(pressure, mesh.dtype))


def driving_forces(model: FlowModel, density: Array | None, around: Surroundings | None = None) -> Forces:
    """Those of the model, with this density anomaly at the Gauss points in place of its own."""
    mesh, boundaries, transform = model.mesh, model.boundaries, model.transform
    inside = _interior_forces(model, density) + boundaries.wall_forces(mesh)
    inside = inside if around is None else inside + around.force
    load = Mixed(inside + boundaries.forces(mesh, transform), zero_flow(mesh).pressure)
    return Forces(density, inside, load, *boundaries.imposed(mesh, transform, around))


def _interior_forces(model: FlowModel, density: Array | None) -> Array:
    """The rank's own nodal forces from density, sheets and the body force."""
    mesh, layout = model.mesh, model.mesh.layout
    volume = layout.length * mesh.weights[:, None]
    force = jnp.zeros(mesh.velocity_shape, mesh.dtype)
    if density is not None:
        weight = density * model.planet.gravity_at(mesh.quadrature_radii)
        force -= mesh.radial.join(body_force(mesh.fine, mesh.radial, weight[:, None] * volume))
    if model.force is not None:
        force += mesh.radial.join(
            body_force(mesh.fine, mesh.radial, jnp.moveaxis(model.force.value, -1, 1) * volume)
        )
    if model.sheets:
        assert model.transform is not None
        radii = np.array(model.sheet_radii) / layout.length
        spread = np.zeros((len(radii), len(layout.nodes)))
        nodes, shapes = radial_shapes(np.array(layout.edges), mesh.order, radii)
        np.put_along_axis(spread, nodes, shapes * radii[:, None] ** 2, axis=1)
        mass = model.transform.synthesize(stacked_sheets(model, model.transform.max_degree))
        weight = mass.reshape(*mesh.fine.area.shape, -1) * model.planet.gravity_at(radii * layout.length)
        force = force.at[:, 2].add(
            -contract("ns,sr->nr", surface_load(mesh.fine, weight), cast(spread, mesh.dtype))
        )
    return force


def stacked_sheets(model: FlowModel, max_degree: int) -> HarmonicField:
    sheets = [sheet.truncate(max_degree) for sheet in model.sheets]
    return jax.tree.map(lambda *parts: jnp.stack(parts).astype(model.mesh.dtype), *sheets)
