"""From a solved flow to its boundary stress, topography and geoid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.stokes import Mixed, StokesOperator
from jaxcitcom.flow.forces import stacked_sheets
from jaxcitcom.flow.gravity import boundary_response, potential_weights
from jaxcitcom.flow.momentum import Momentum
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.flow.surface import analyse, analyse_flow, analyse_mass
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import at_points, solve_surface_mass, surface_mean
from jaxcitcom.mesh.radial import end_elements
from jaxcitcom.solvers import SolveStatus


def flow_result(momentum: Momentum, velocity: Array, pressure: Array, status: SolveStatus) -> FlowResult:
    """The `FlowResult` of a solved flow: boundary stress, topography and, on a whole shell, the geoid.

    The velocity, with its imposed part, and the pressure are in the model's units.
    """
    model, forces = momentum.flow, momentum.forces_at(pressure)
    mesh, transform = model.mesh, model.transform
    stiffness = 2 * momentum.rheology.of_flow(velocity) * mesh.weights
    to_stress = momentum.rheology.to_stress
    x = Mixed(velocity * to_stress, pressure)
    stress = _normal_stress(mesh, stiffness, x, forces.inside, deviatoric=not momentum.symmetric)
    on_points = at_points(mesh.fine, stress)
    planet, velocity = model.planet, x.velocity / to_stress
    jumps = jnp.stack([planet.cmb_density_jump, jnp.negative(planet.surface_density_jump)])
    anomaly = stress - surface_mean(mesh.fine, on_points)
    deflection = anomaly / (jumps * planet.gravity_at(mesh.radii[[0, -1]]))
    harmonics: tuple[Any, Any, Any] = None, None, None
    if mesh.is_global:
        ends = analyse(mesh, transform, on_points, model.max_degree)
        potential = _interior_potential(model, forces.density)
        inner, outer = mesh.radii[[0, -1]].tolist()
        response = boundary_response(
            planet, inner, outer, ends[1], ends[0], potential, model.self_gravitation
        )
        flow = analyse_flow(mesh, transform, end_elements(velocity), model.max_degree)
        top, bottom = (VectorHarmonics(flow.poloidal[end], flow.toroidal[end]) for end in (1, 0))
        harmonics = response, top, bottom
    nodal = stress[:, 1], stress[:, 0], deflection[:, 1], deflection[:, 0]
    return FlowResult(*harmonics, status, forces.imbalance, velocity, x.pressure, *nodal)


def _normal_stress(mesh: Mesh, stiffness: Array, x: Mixed, inside: Array, deviatoric: bool) -> Array:
    """The normal stress `[column, (bottom, top)]` on the boundaries, tension positive.

    It is found by consistent boundary flux, from the force that the discrete equations lack at those nodes.

    Args:
        stiffness: 2 eta times the volume of each Gauss point, as `StokesOperator` takes it.
        x: the solution, with its velocity scaled to a stress.
        deviatoric: whether the viscous stress leaves out the trace of the strain, as in compressible flow.
    """
    operator = StokesOperator(mesh.fine, mesh.radial.ends(), end_elements(stiffness), True, deviatoric)
    force, _ = operator.on_elements(end_elements(mesh.radial.split(x.velocity)), end_elements(x.pressure))
    reaction = jnp.stack([force[:, 2, 0, 0], force[:, 2, -1, 1]], axis=-1) - end_elements(inside[:, 2])
    metric = np.array(mesh.layout.edges)[[0, -1]] ** (2 * mesh.layout.grid.chart.spherical)
    return solve_surface_mass(mesh.fine, reaction * cast([-1, 1] / metric, mesh.dtype))


def _interior_potential(model: FlowSetup, density: Array | None) -> HarmonicField:
    """The potential `[(bottom, top), l, m]` of the density anomalies and the sheets."""
    mesh, degree = model.mesh, model.max_degree
    inner, outer = mesh.radii[[0, -1]].tolist()
    layers = []
    if density is not None:
        layers.append((mesh.quadrature_radii.ravel(), analyse_mass(mesh, model.transform, density, degree)))
    if model.sheets:
        layers.append((np.array(model.sheet_radii), stacked_sheets(model, degree)))
    total = HarmonicField(*jnp.zeros((2, 2, degree + 1, degree + 1), mesh.dtype))
    for radii, masses in layers:
        kernel = model.planet.gravitational_constant * potential_weights(radii, inner, outer, degree)
        total += jax.tree.map(lambda part, kernel=kernel: contract("bnl,nlm->blm", kernel, part), masses)
    return total
