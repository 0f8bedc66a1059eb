"""From a flow model to its result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.flow import fields
from jaxcitcom.flow.forces import Forces, driving_forces, zero_flow
from jaxcitcom.flow.momentum import InstantViscosity, Momentum, geometric_mean
from jaxcitcom.flow.observables import flow_result
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.mesh.integrals import surface_mean
from jaxcitcom.parallel import Local
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.contrasts import Contrasts, contrasts_of


@on_ranks
def solve_flow(model: FlowSetup) -> FlowResult:
    """Solves a model's Stokes flow, and returns it with its boundary stress, topography and geoid."""
    momentum = _momentum(model)
    if model.is_nonlinear:
        flow, status = momentum.solve_nonlinear(zero_flow(model.mesh))
    else:
        viscosity = momentum.rheology.of_rate(None)
        flow, status, _ = momentum.solve_linear(viscosity, momentum.precondition(viscosity))
    return flow_result(momentum, *flow, status)


@on_ranks
def flow_viscosity(model: FlowSetup, velocity: Local) -> Local:
    """The model's viscosity at the Gauss points for a nodal velocity, or at rest if that holds None."""
    rheology = _momentum(model).rheology
    nodal = zero_flow(model.mesh).velocity if velocity.value is None else velocity.value
    return Local(rheology.unit * rheology.of_flow(nodal))


@on_ranks
def survey_viscosity(model: FlowSetup, room: float) -> tuple[Contrasts, Array]:
    """The contrasts of the model's viscosity at rest, and the least `room` that any rank was given."""
    if model.is_nonlinear:
        viscosity = _momentum(model).rheology.of_flow(zero_flow(model.mesh).velocity)
    else:
        viscosity = model.viscosity_at(None)
    return contrasts_of(model.mesh, viscosity), -model.mesh.communicator.max(-jnp.asarray(room))


def _momentum(model: FlowSetup) -> Momentum:
    """The equations of the model's flow, on this rank."""
    mesh, forces = model.mesh, driving_forces(model, _density(model))
    if model.is_nonlinear:
        rate = _typical_rate(*jax.lax.stop_gradient((model, forces)))
    else:
        rate = jnp.ones((), mesh.dtype)
    unit = geometric_mean(mesh, model.viscosity_at(rate))
    rheology = InstantViscosity(model, StokesOperator(mesh.fine, mesh.radial, mesh.weights), unit, rate)
    return Momentum(rheology, model.boundaries.constraints(mesh), forces)


def _typical_rate(model: FlowSetup, forces: Forces) -> Array:
    """A rough strain rate of the flow: that of its imposed velocities, plus what its forces would drive."""
    mesh, total = model.mesh, model.mesh.communicator.sum
    stress = 0.02 * total(jnp.abs(forces.load.velocity).sum()) / total(mesh.fine.area.sum())
    driven = 0 if forces.imposed is None else mesh.communicator.max(jnp.abs(forces.imposed).max())
    viscosity = fields.product(mesh, model.transform, (model.viscosity, *model.viscosity_factors))
    for _ in range(3):
        rate = stress / geometric_mean(mesh, viscosity) + driven / float(np.ptp(mesh.radii))
        viscosity = model.viscosity_at(rate := jnp.where(rate > 0, rate, 1))
    return rate


def _density(model: FlowSetup) -> Array | None:
    """The density anomaly at the rank's Gauss points, less its lateral mean if no boundary is open."""
    if model.density is None:
        return None
    density = fields.product(model.mesh, model.transform, (model.density,))
    # The pressure space cannot balance a large hydrostatic load exactly, and the rest would drive flow.
    return density - surface_mean(model.mesh.fine, density) if model.boundaries.held.closed else density
