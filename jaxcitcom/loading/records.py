"""What is kept of a step for the results, in SI units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import Tree
from jaxcitcom.elements.stokes import deviator, invariant, pressure_at_points
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading.accuracy import StepError
from jaxcitcom.loading.buoyancy import Buoyancy, Potential, Sources
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.step import Deformation, LoadingProblem


class Summary(NamedTuple):
    """The global results of one step, or of several along a first axis, which are the same on all ranks.

    Attributes:
        geoid: harmonics in metres, from degree 2 up. None in a region.
        polar_motion: radians toward longitudes 0 and 90 east. None in a region.
        dissipation: the power of viscous heating, in W.
    """

    geoid: HarmonicField | None
    polar_motion: Array | None
    dissipation: Array
    mass: Array | None = None
    """The net mass of the surface load, in kg, if there is an ocean."""
    error: StepError | None = None
    """The estimated errors of the time steps, which a run adds to the summaries that it keeps."""


class Interior(NamedTuple):
    """The 3-D fields of one step in SI units, laid out as in `LoadingFields`.

    `weakening` is eta_0 / eta, the factor by which stress has lowered the viscosity.
    """

    displacement: Array
    pressure: Array
    stress: Array
    strain_rate: Array
    weakening: Array
    dissipation: Array


def displacement(problem: LoadingProblem, now: Deformation) -> Array:
    """The displacement `[column, component, radial node]` in metres, without net rotation.

    The frame is the one in which the mantle, weighted by its density, has not turned.
    """
    modes, radial = problem.constraints.rigid, problem.mesh.radial
    if modes is None:
        return now.total.velocity
    moment = problem.buoyancy.density * radial.weights * radial.points
    weight = radial.join(jnp.sum(radial.values[..., None] * moment, axis=1))
    modes = eqx.tree_at(lambda modes: modes.radial_weight, modes, weight / jnp.sum(weight * modes.profile))
    return modes.remove(now.total.velocity)


def summary(
    model: LoadingSetup, problem: LoadingProblem, now: Deformation, potential: Potential | None
) -> Summary:
    """The geoid, polar motion, dissipation and load's mass in the state `now`."""
    mesh, buoyancy = problem.mesh, problem.buoyancy
    power = mesh.communicator.sum(jnp.sum(_heating(problem, now) * mesh.weights)) * mesh.layout.length**3
    if potential is None:
        return Summary(None, None, power)
    (total, of_masses, load, _), pole, mass = potential, jnp.zeros(2, mesh.dtype), None
    if model.forcing.ocean is not None:
        assert load is not None
        weight = mesh.communicator.sum(jnp.sum(mesh.fine.area * load))
        mass = weight / buoyancy.load_unit * mesh.layout.length**2
    if buoyancy.rotation is not None:
        pole = buoyancy.rotation.polar_motion(of_masses * buoyancy.surface_gravity, model.planet.radius)
    return Summary(total[-1].truncate(model.max_degree, 2), pole, power, mass)


def interior(
    model: LoadingSetup,
    problem: LoadingProblem,
    past: Deformation,
    now: Deformation,
    step: Step,
    sources: Sources,
) -> Interior:
    """The 3-D fields, in SI units, at the end of the step that led from `past` to `now`."""
    mesh, length = problem.mesh, problem.mesh.layout.length
    pressure = pressure_at_points(mesh.radial, now.total.pressure)
    if not model.is_compressible:
        pressure -= Buoyancy(model, all_nodes=True).absorbed_pressure(now.total.velocity, sources)
    before, last = (x.increment if x.creep is None else x.increment + x.creep for x in (past, now))
    bend = step.ratio / (1 + step.ratio)
    rate = (last + bend * (last - step.ratio * before)) / jnp.where(step.length > 0, step.length, jnp.inf)
    return Interior(
        displacement(problem, now),
        pressure * (STRESS / length),
        deviator(now.stress.sum(axis=1)) * (STRESS / length),
        deviator(rate) / length,
        1 + jnp.broadcast_to(_excess(problem, now), mesh.quadrature_shape),
        _heating(problem, now),
    )


def keep(buffers: Tree, values: Tree, slot: Array, axis: int) -> Tree:
    """The tree `buffers` with `values` written at `slot` along `axis`. A slot past the end is ignored."""
    index = (*[slice(None)] * axis, slot)
    return jax.tree.map(lambda buffer, value: buffer.at[index].set(value, mode="drop"), buffers, values)


def _excess(problem: LoadingProblem, now: Deformation) -> Array:
    """The fluidity that stress adds at the Gauss points, eta_0 / eta - 1. Zero in a linear rheology."""
    weakening = problem.medium.weakening
    return jnp.zeros(()) if weakening is None else weakening.excess(invariant(now.stress.sum(axis=1)))


def _heating(problem: LoadingProblem, now: Deformation) -> Array:
    """The viscous heating at the Gauss points, in W/m3: s:s / (2 eta), summed over the dashpots."""
    modulus, rate = problem.medium.branches
    squares = jnp.sum(now.stress**2, axis=2).swapaxes(0, 1)
    heating = jnp.sum(squares * (rate / (2 * jnp.where(modulus > 0, modulus, 1))), axis=0)
    if problem.medium.weakening is not None:
        heating += invariant(now.stress.sum(axis=1)) ** 2 * problem.medium.fluidity * _excess(problem, now)
    return heating * (STRESS / problem.mesh.layout.length**2)
