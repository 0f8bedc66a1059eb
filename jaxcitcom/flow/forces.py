"""What drives a flow, on the rank's own nodes."""

import typing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.kernel import body_force
from jaxcitcom.elements.stokes import Mixed, StokesOperator, pressure_functions
from jaxcitcom.flow.boundaries import Surroundings
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import surface_load
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.solvers.constraints import solved_pressures


class Forces(NamedTuple):
    """What drives a flow on one rank: buoyancy, tractions and imposed velocities.

    Attributes:
        density: the density anomaly at the Gauss points, or None.
        inside: all nodal forces but the tractions on the top and the bottom, `[column, component, radial
            node]`.
        load: the right-hand side of the Stokes system: all nodal forces, and a zero source of volume.
        imposed: the held velocities in the model's units, or None if no boundary imposes any.
        imbalance: the net over the gross flux of the imposed velocities, before it was cancelled.
    """

    density: Array | None
    inside: Array
    load: Mixed
    imposed: Array | None
    imbalance: Array


def zero_flow(mesh: Mesh) -> Mixed:
    """Zero velocity and zero pressure, in the mesh's shapes and precision."""
    surface, layers = mesh.element_shape
    pressure = surface, len(pressure_functions(mesh.radial)), layers
    return Mixed(jnp.zeros(mesh.velocity_shape, mesh.dtype), jnp.zeros(pressure, mesh.dtype))


def driving_forces(model: FlowSetup, density: Array | None, around: Surroundings | None = None) -> Forces:
    """The forces and imposed velocities that drive a model's flow, on this rank.

    `density` is the anomaly at the Gauss points, and is used in place of the model's. `around` adds the
    effect of a larger model that contains this one.
    """
    mesh, boundaries, transform = model.mesh, model.boundaries, model.transform
    inside = _interior_forces(model, density) + boundaries.wall_forces(mesh)
    inside = inside if around is None else inside + around.force
    load = Mixed(inside + boundaries.forces(mesh, transform), zero_flow(mesh).pressure)
    imposed, imbalance = boundaries.imposed(mesh, transform, around)
    if imposed is not None and boundaries.kinematic is not None and boundaries.held.closed:
        solved = solved_pressures(mesh, boundaries.held, boundaries.kinematic.inside)
        imbalance = jnp.maximum(imbalance, _net_inflow(mesh, jax.lax.stop_gradient(imposed), solved))
    return Forces(density, inside, load, imposed, imbalance)


def _net_inflow(mesh: Mesh, imposed: Array, solved: Array) -> Array:
    """The net over the gross flux of imposed velocities into the elements whose pressure is `solved` for."""
    speed = mesh.communicator.max(jnp.abs(imposed).max())
    unit_flow = zero_flow(mesh)._replace(velocity=imposed / jnp.where(speed > 0, speed, 1))
    divergence = StokesOperator(mesh.fine, mesh.radial, mesh.weights)(unit_flow).pressure
    fluxes = jnp.where(solved, divergence, 0)[:, 0]
    net, gross, area = mesh.communicator.sum(
        jnp.stack([fluxes.sum(), jnp.abs(fluxes).sum(), mesh.fine.area.sum()])
    )
    # Regions that only slide have no flux but rounding and quadrature errors.
    return jnp.abs(net) / (gross + 1e-3 * area)


def nodal_weight(mesh: Mesh, weight: Array) -> Array:
    """The rank's own upward nodal forces that carry a `weight` per volume at the Gauss points."""
    return mesh.radial.join(
        body_force(mesh.fine, mesh.radial, weight[:, None] * (mesh.layout.length * mesh.weights[:, None]))
    )


def _interior_forces(model: FlowSetup, density: Array | None) -> Array:
    """The rank's own nodal forces from density, sheets and the body force."""
    mesh, layout = model.mesh, model.mesh.layout
    volume = layout.length * mesh.weights[:, None]
    force = jnp.zeros(mesh.velocity_shape, mesh.dtype)
    if density is not None:
        force -= nodal_weight(mesh, density * model.planet.gravity_at(mesh.quadrature_radii))
    if model.force is not None:
        per_volume = jnp.moveaxis(model.force.value, -1, 1)
        force += mesh.radial.join(body_force(mesh.fine, mesh.radial, per_volume * volume))
    if model.sheets:
        assert model.transform is not None
        radii = np.array(model.sheet_radii) / layout.length
        spread = np.zeros((len(radii), len(layout.nodes)))
        nodes, shapes = radial_shapes(np.array(layout.edges), mesh.order, radii)
        np.put_along_axis(spread, nodes, shapes * radii[:, None] ** 2, axis=1)
        mass = model.transform.synthesize(stacked_sheets(model, model.transform.max_degree))
        pressure = mass.reshape(*mesh.fine.area.shape, -1) * model.planet.gravity_at(radii * layout.length)
        load = surface_load(mesh.fine, typing.cast(Array, pressure))
        force = force.at[:, 2].add(-contract("ns,sr->nr", load, cast(spread, mesh.dtype)))
    return force


def stacked_sheets(model: FlowSetup, max_degree: int) -> HarmonicField:
    """The mass per area of the model's sheets as one field `[sheet, l, m]`, up to `max_degree`."""
    sheets = [sheet.truncate(max_degree) for sheet in model.sheets]
    return jax.tree.map(lambda *parts: jnp.stack(parts).astype(model.mesh.dtype), *sheets)
