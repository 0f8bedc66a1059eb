"""Quasi-static deformation of a self-gravitating planet at one harmonic degree.

This is the weak form of docs/radial.md, with the total potential Phi as a third continuous field in
place of the sum over mass sheets. That keeps the problem banded. Units make the radius, the surface
gravity and 4 pi G all 1, so the surface values for a unit potential are Love numbers.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxcitcom.arrays import NumPyOrJax, contract
from jaxcitcom.errors import InputError
from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.materials.rheology import Branches
from jaxcitcom.radial import banded, strain
from jaxcitcom.radial.elements import RadialElements
from jaxcitcom.radial.strain import AtPoints, Coefficients

_BASIS = strain.mixed_basis(3)
_SIZE = _BASIS.shape[-1]


class RadialMedium(NamedTuple):
    """A planet's properties at the quadrature points and edges of its radial elements, in scaled units.

    The units make the radius, the surface gravity and 4 pi G all 1. Relaxation rates stay per second.
    `compliance` is 1 / bulk modulus, or 0 if incompressible, and `density_jumps` is the density below an edge
    less that above.
    """

    branches: Branches
    compliance: AtPoints
    density: AtPoints
    density_gradient: AtPoints
    gravity: AtPoints
    density_jumps: Float[Array, " edge"]
    edge_gravity: Float[Array, " edge"]


class Mode(NamedTuple):
    """A problem to solve: the response to a unit potential of one degree, from a load or from a tide.

    Each field is one number, or an array `[mode]` for several problems.

    Attributes:
        degree: the harmonic degree, as a float.
        is_load: 1 for a load and 0 for a tide.
        feedback: 1 / (1 + k_f) where polar wander acts, and otherwise 0.
        core: the planet's `core_response` at this degree. It is None until `sample` fills it in.
    """

    degree: NumPyOrJax
    is_load: NumPyOrJax
    feedback: NumPyOrJax
    core: Any = None


def elements_for(planet: ViscoelasticPlanet, max_degree: int) -> RadialElements:
    """Radial elements for the planet's mantle that end on its knots and resolve loads up to `max_degree`."""
    if not isinstance(planet, ViscoelasticPlanet):
        raise InputError("planet must be a ViscoelasticPlanet, such as earth_model(name) returns")
    return RadialElements.from_surface(planet.core_radius, planet.radius, max_degree, planet.knots)


def sample(planet: ViscoelasticPlanet, elements: RadialElements, modes: Mode) -> tuple[RadialMedium, Mode]:
    """Evaluate the planet on the elements in scaled units, and fill in the core's response for each mode."""
    radius, edges = elements.radius, np.array(elements.edges)
    gravity = planet.gravity_at(np.append(radius, edges))
    density_unit = gravity[-1] / (4 * np.pi * planet.radius * planet.gravitational_constant)
    stress_unit = density_unit * gravity[-1] * planet.radius
    modulus, rate = planet.branches(radius)
    bulk = planet.bulk_modulus
    medium = RadialMedium(
        Branches(modulus / stress_unit, rate),
        jnp.zeros(radius.shape) if bulk is None else stress_unit / bulk.at(radius),
        planet.density.at(radius) / density_unit,
        planet.density_gradient(radius) * (planet.radius / density_unit),
        gravity[: radius.size].reshape(radius.shape) / gravity[-1],
        planet.density_jumps(edges) / density_unit,
        gravity[radius.size :] / gravity[-1],
    )
    return medium, modes._replace(core=planet.core_response(modes.degree))


def _kinematics(elements: RadialElements, degree: NumPyOrJax) -> strain.Kinematics:
    """The map from element coefficients to eight fields at the quadrature points, for one degree.

    The fields are three deviatoric strains, the divergence, U / r, Phi / r, dPhi/dr and the pressure.
    """
    matrix = jnp.zeros((8, 7)).at[:4, :4].set(strain.poloidal_strain(degree))
    matrix = matrix.at[4:].set(np.eye(7)[[0, 4, 5, 6]])
    return strain.Kinematics(elements, _BASIS, matrix)


def _forces(
    elements: RadialElements, medium: RadialMedium, mode: Mode, modulus: AtPoints, local: Coefficients
) -> Coefficients:
    """Apply one mode's operator to the element coefficients `local`, giving unassembled element forces.

    `modulus` is the shear modulus. The forces include buoyancy, self-gravitation, the weight of displaced
    interfaces, and the flux of potential into the core and into space.
    """
    r, edges, degree = elements.radius, np.array(elements.edges), mode.degree
    kinematics = _kinematics(elements, degree)
    fields = kinematics.strain(local)
    # Pressure is in units of the element's stiffness, so that pivoting sees rows of like size.
    stiffness = jax.lax.stop_gradient(jnp.abs(modulus).mean(axis=1, keepdims=True))
    divergence, uplift, potential, pressure = fields[3], r * fields[4], r * fields[5], stiffness * fields[7]
    head = medium.gravity * uplift - potential
    # In an incompressible layer the pressure absorbs the terms in the divergence. Leaving them out
    # keeps the digits of a stress that is far smaller than the weight of the rock.
    density = jnp.where(medium.compliance > 0, medium.density, 0)
    conjugates = [
        -pressure - density * head,
        -r * (density * medium.gravity * divergence + medium.density_gradient * head),
        r * (density * divergence + medium.density_gradient * uplift) + degree * (degree + 1) * fields[5],
        fields[6],
        -stiffness * (divergence + medium.compliance * pressure),
    ]
    volume = kinematics.forces(jnp.concatenate([2 * modulus * fields[:3], jnp.stack(conjugates)]))

    uplift, potential = (jnp.append(local[:, index], local[-1, index - 3]) for index in (0, 2))
    sheet = medium.density_jumps * edges**2
    weight = sheet * (medium.edge_gravity * uplift - potential)
    # The core and space enter through their flux. At degree 1 it is held at zero on the surface,
    # which puts the origin at the centre of mass.
    outside = jnp.where(degree == 1, 1e15, degree + 1 - (2 * degree + 1) * mode.feedback)
    flux = (
        (-sheet * uplift).at[0].add(mode.core * edges[0] * potential[0]).at[-1].add(outside * potential[-1])
    )
    nodal = jnp.stack([weight, jnp.zeros_like(weight), flux], axis=1)
    return volume.at[:, :3].add(nodal[:-1]).at[-1, -3:].add(nodal[-1])


def _solve(
    elements: RadialElements, medium: RadialMedium, mode: Mode, modulus: AtPoints, load: Coefficients
) -> Coefficients:
    """The element coefficients of displacement, potential and pressure that balance `load`, for one mode."""
    forces = partial(_forces, elements, medium, mode, modulus)
    load = load.astype(modulus.dtype)[None]
    return banded.solve(forces, np.zeros((2, 3), bool), jnp.zeros_like(load), load)[0]


def _unit_load(elements: RadialElements, mode: Mode) -> Coefficients:
    """The element forces `[element, coefficient]` of a load or tide of unit potential.

    A load attracts the planet and presses on its surface. A tide attracts as the same mass would, but does
    not itself move the pole.
    """
    mass = 2 * mode.degree + 1
    top = jnp.stack([-mass * mode.is_load, 0, mass * (1 - mode.feedback * (1 - mode.is_load))])
    return jnp.zeros((len(elements.edges) - 1, _SIZE)).at[-1, -3:].set(top)


def _love_numbers(mode: Mode, local: Coefficients) -> Inexact[Array, " 3"]:
    """The Love numbers (h, k, l), read from the surface node of the solution `local` for a unit potential."""
    uplift, horizontal, potential = local[-1, -3:]
    k = jnp.where(mode.degree == 1, 0, potential) - 1
    return jnp.stack([uplift, k, horizontal / jnp.sqrt(mode.degree * (mode.degree + 1))])


def _solved_response(elements: RadialElements, medium: RadialMedium, mode: Mode, modulus: AtPoints) -> Array:
    """One mode's Love numbers (h, k, l) for this shear `modulus`, which stands for the medium's branches."""
    return _love_numbers(mode, _solve(elements, medium, mode, modulus, _unit_load(elements, mode)))


_response = jax.custom_jvp(_solved_response, nondiff_argnums=(0,))


@partial(_response.defjvp, symbolic_zeros=True)
def _response_and_change(
    elements: RadialElements, point: tuple[RadialMedium, Mode, AtPoints], change: tuple[Any, Any, Any]
) -> tuple[Array, Array]:
    """The Love numbers, and their change with that of the medium, the mode and the modulus.

    If the modulus alone changes, as it does with viscosity, reciprocity gives the kernels of all three
    numbers from one factorisation, and no derivative solves again. Other changes repeat the solve, which
    saves keeping its factors.
    """
    medium, mode, modulus = point
    if not all(isinstance(part, SymbolicZero) for part in jax.tree.leaves(change[:2])):
        filled = jax.tree.map(lambda x, dx: 0 * x if isinstance(dx, SymbolicZero) else dx, point, change)
        return jax.jvp(jax.checkpoint(partial(_solved_response, elements)), point, filled)
    load = _unit_load(elements, mode)
    at_surface = jnp.zeros((3, *load.shape)).at[:, -1, -3:].set(jnp.eye(3))
    loads = jnp.concatenate([load[None], at_surface]).astype(modulus.dtype)
    forces = partial(_forces, elements, medium, mode, modulus)
    solutions = banded.solve(forces, np.zeros((2, 3), bool), jnp.zeros_like(loads), loads)
    strains = jax.vmap(_kinematics(elements, mode.degree).strain)(solutions)[:, :3]
    work = contract("seq,cseq->ceq", strains[0], strains[1:]) * (elements.weights * elements.radius**2)
    moved = jnp.zeros_like(solutions[0]).at[-1, -3:].set(contract("ceq,eq->c", -2 * work, change[2]))
    return jax.jvp(partial(_love_numbers, mode), (solutions[0],), (moved,))


def transfer(
    elements: RadialElements, medium: RadialMedium, modes: Mode, timescales: Inexact[NumPyOrJax, " node"]
) -> Inexact[Array, "3 mode node"]:
    """The Love numbers (h, k, l) of each mode in the Laplace domain, at each s = 1 / timescale."""
    elements = elements.scaled(elements.edges[-1])
    statics = medium._replace(branches=None)  # type: ignore[arg-type]

    def one(case: tuple[Mode, Array]) -> Array:
        mode, timescale = case
        return _response(elements, statics, mode, medium.branches.laplace_modulus(timescale))

    count = len(modes.degree)
    cases = jax.tree.map(lambda part: jnp.repeat(part, len(timescales)), modes), jnp.tile(timescales, count)
    return jax.lax.map(one, cases).T.reshape(3, count, -1)


@partial(jax.jit, static_argnums=0)
def march(
    elements: RadialElements, planet: ViscoelasticPlanet, modes: Mode, lengths: Array, ratios: Array
) -> Float[Array, "3 mode step"]:
    """The Love numbers (h, k, l) of each mode after each time step, by the 3-D solver's time rule.

    A unit potential is applied in the first step and held. `lengths[step]` are in seconds, and `ratios[step]`
    are each length over the one before, as in `TimeGrid`.
    """
    medium, modes = sample(planet, elements, modes)
    elements = elements.scaled(elements.edges[-1])
    branches = Branches(*(part[:, None] for part in medium.branches))

    def one(mode: Mode) -> Array:
        kinematics = _kinematics(elements, mode.degree)

        def advance(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
            local, stress, previous = state
            rule = branches.step(*step)
            memory = rule.memory(stress, previous)
            before = kinematics.strain(local)[:3]
            offset = jnp.pad(memory - 2 * rule.modulus * before, ((0, 5), (0, 0), (0, 0)))
            load = _unit_load(elements, mode) - kinematics.forces(offset)
            local = _solve(elements, medium, mode, rule.modulus[0], load)
            increment = kinematics.strain(local)[:3] - before
            return (local, rule.advance(stress, previous, increment), increment), _love_numbers(mode, local)

        stress = jnp.zeros((len(branches.rate), 3, *elements.radius.shape))
        start = jnp.zeros_like(_unit_load(elements, mode)), stress, stress[0]
        return jax.lax.scan(jax.checkpoint(advance), start, (lengths, ratios))[1]

    return jax.lax.map(one, modes).transpose(2, 0, 1)
