"""Poisson's equation, degree by degree on the radial elements of the mesh."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.mesh.reference import gauss, lagrange
from jaxcitcom.mesh.tables import Layout


def green_functions(layout: Layout, planet: ViscoelasticPlanet, max_degree: int) -> Array:
    """Green's functions `[l, node, node]` of Poisson's equation on the radial nodes, for each degree.

    An entry is the potential, over 4 pi G, of a unit mass per solid angle on one node's shape function.
    Finite elements keep the order of the method, which the kink of the exact Green's function would not.
    At degree 1 the potential is zero on the surface, which is so in the frame of the centre of mass: that
    frame then needs no constraint, and translation is no null mode.
    """
    order, edges = layout.grid.order, np.array(layout.edges)
    x, weights = gauss(order + 1)
    shape, slope = lagrange(order, x)
    count = len(layout.nodes)
    radial, lateral = np.zeros((2, count, count))
    for element, thickness in enumerate(np.diff(edges)):
        nodes = slice(order * element, order * (element + 1) + 1)
        radial[nodes, nodes] += (
            slope.T * (weights * (edges[element] + thickness * x) ** 2 / thickness) @ slope
        )
        lateral[nodes, nodes] += shape.T * (weights * thickness) @ shape
    degree = np.arange(max_degree + 1)
    matrices = radial + (degree * (degree + 1))[:, None, None] * lateral
    matrices[:, 0, 0] += degree * edges[0]
    matrices[:, -1, -1] += degree + 1
    green = jnp.asarray(np.linalg.inv(matrices))
    # A stratified core changes one entry of each matrix, and so its inverse by one outer product.
    change = jnp.pad(planet.core_response(degree[1:]) - degree[1:], (1, 0)) * edges[0]
    green -= green[:, 0, :, None] * green[:, :1] * (change / (1 + change * green[:, 0, 0]))[:, None, None]
    return green.at[1].add(-jnp.outer(green[1, -1], green[1, -1]) / green[1, -1, -1])
