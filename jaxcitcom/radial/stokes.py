"""How the boundaries of a radially layered, incompressible shell answer each way of driving it.

Four flows are solved for each degree: unit radial velocity at either boundary, and at either boundary
a unit tangential velocity, or a unit tangential force where it slips. By reciprocity their radial
velocity at r is the stress or slip at that boundary due to a force at r. So the cost does not depend
on the load, and the elements need not resolve it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import Tree
from jaxcitcom.radial import banded, strain
from jaxcitcom.radial.elements import RadialElements


class Shell(NamedTuple):
    """The fixed parts of a flow problem. Hashable, to be a static argument.

    `slips` says whether the (bottom, top) is free of shear stress.
    """

    elements: RadialElements
    max_degree: int
    slips: tuple[bool, bool]


def _unit_cases(count: int, size: int, shared: int) -> np.ndarray:
    """Element coefficients that are 1 on one component of one boundary node, and 0 elsewhere.

    The shape is `[component, boundary, element, coefficient]`, for `shared` components at a node, (bottom,
    top), `count` elements and `size` coefficients in each.
    """
    cases = np.zeros((shared, 2, count, size))
    for index in range(shared):
        cases[index, 0, 0, index] = cases[index, 1, -1, index - shared] = 1
    return cases


def poloidal_response(
    shell: Shell, viscosity: strain.AtPoints, radius: np.ndarray
) -> tuple[Float[Array, "2 2 radius l"], Float[Array, "2 2 2 l"]]:
    """Radial stress and poloidal velocity at both boundaries, due to unit forces and unit imposed velocities.

    The first array is for a sheet of unit outward force per area at each `radius`. The first two axes of both
    are (sigma_rr, poloidal velocity) and (bottom, top). The third axis of the second array is the boundary at
    which a unit poloidal velocity is imposed; it is zero where that one slips. Degree 0 is zero.
    """
    elements, max_degree, slips = shell
    outer = elements.edges[-1]
    element, basis = elements.locate(radius)
    elements = elements.scaled(outer)
    reference = _typical(viscosity)
    held = ~np.array(slips)
    fixed = np.stack([[True, True], held])
    units = _unit_cases(len(viscosity), strain.POLOIDAL_SIZE, 2)
    imposed, load = (
        jnp.asarray(units * mask[:, :, None, None]).reshape(4, *units.shape[2:]) for mask in (fixed, ~fixed)
    )
    outward_area = np.array([-(elements.edges[0] ** 2), 1.0])

    def one_degree(degree: Array) -> tuple[Array, Array]:
        forces = partial(strain.poloidal_forces, elements, degree, viscosity / reference)
        flows = banded.solve(forces, fixed.T, imposed, load)
        radial = flows[:, element[:, None], strain.component(0, 2) % strain.POLOIDAL_SIZE]
        work = jnp.einsum("cnb,nb->cn", radial, basis * (radius[:, None] / outer) ** 2, precision="highest")
        to_force = -work[:2] / outward_area[:, None], work[2:] * ~held[:, None] * (outer / reference)
        # The work of one flow on another is the reaction at its boundary, with errors of second order.
        reaction = jnp.einsum("iea,jea->ij", flows[:2], jax.vmap(forces)(flows[2:]), precision="highest")
        slip = jnp.stack([flows[2:, 0, 1], flows[2:, -1, -1]])
        to_velocity = reaction / outward_area[:, None] * (reference / outer), slip
        return jnp.stack(to_force), jnp.stack(to_velocity) * held

    return _over_degrees(one_degree, max_degree)


def toroidal_response(shell: Shell, viscosity: strain.AtPoints) -> Float[Array, "2 2 l"]:
    """Toroidal velocity at (bottom, top) per unit imposed at (bottom, top); buoyancy drives none."""
    elements, max_degree, slips = shell
    held = ~np.array(slips)
    if held.all() or not held.any():
        return jnp.asarray(np.diag(held)[..., None] * (np.arange(max_degree + 1) > 0), float)
    elements = elements.scaled(elements.edges[-1])
    imposed = jnp.asarray(_unit_cases(len(viscosity), strain.TOROIDAL_SIZE, 1)[0, held])

    def one_degree(degree: Array) -> Array:
        forces = partial(strain.toroidal_forces, elements, degree, viscosity / _typical(viscosity))
        (flow,) = banded.solve(forces, held[:, None], imposed, jnp.zeros_like(imposed))
        return jnp.stack([flow[0, 0], flow[-1, -1]])[:, None] * held

    return _over_degrees(one_degree, max_degree)


def _typical(viscosity: Array) -> Array:
    """The geometric mean of the viscosity, with no gradient.

    It is the unit of viscosity inside the solve, which keeps SI values within the range of float32.
    """
    return jax.lax.stop_gradient(jnp.exp(jnp.log(viscosity).mean()))


def _over_degrees(function: Callable[[Array], Tree], max_degree: int) -> Tree:
    """Evaluate `function` at degrees 1 to `max_degree` along a new last axis, with zeros for degree 0."""
    results = jax.vmap(function, out_axes=-1)(jnp.arange(1.0, max_degree + 1))
    return jax.tree.map(lambda array: jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(1, 0)]), results)
