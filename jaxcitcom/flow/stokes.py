"""From a flow model to its result.

Lengths are in units of the mesh's, and viscosity in units of its geometric mean. Velocity is solved for as
a stress, u eta / length. So a model in SI units and its nondimensional form are the same linear system.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.elements.stokes import Mixed, StokesOperator
from jaxcitcom.flow import fields
from jaxcitcom.flow.forces import driving_forces
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.flow.observables import flow_result
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.mesh.integrals import surface_mean
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import System, solve_system
from jaxcitcom.solvers.preconditioner import Preconditioner


@on_ranks
def solve_flow(model: FlowModel) -> FlowResult:
    mesh = model.mesh
    viscosity = fields.product(mesh, model.transform, (model.viscosity, *model.viscosity_factors))
    logarithm = surface_mean(mesh.fine, jnp.log(jax.lax.stop_gradient(viscosity))).mean()
    viscosity, to_stress = viscosity * jnp.exp(-logarithm), jnp.exp(logarithm) / mesh.layout.length
    stiffness = 2 * viscosity * mesh.weights
    operator = StokesOperator(mesh.fine, mesh.radial, stiffness)

    forces = driving_forces(model, _density(model))
    load, imposed = forces.load, forces.imposed
    if imposed is not None:
        load = jax.tree.map(jnp.subtract, load, operator(Mixed(imposed * to_stress, load.pressure)))

    held = model.boundaries.held
    preconditioner = Preconditioner(mesh, viscosity, held, extras=model.solver.extras(model.is_layered))
    system = System(operator, Constraints(mesh, held), preconditioner)
    x, status, _ = solve_system(system, load, model.solver)
    if imposed is not None:
        x = x._replace(velocity=x.velocity + imposed * to_stress)
    return flow_result(model, forces, stiffness, x, to_stress, status)


def _density(model: FlowModel) -> Array | None:
    if model.density is None:
        return None
    density = fields.product(model.mesh, model.transform, (model.density,))
    # The pressure space cannot balance a large hydrostatic load exactly, and the rest would drive flow.
    return density - surface_mean(model.mesh.fine, density) if model.boundaries.held.closed else density
