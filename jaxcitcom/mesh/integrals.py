"""Integrals over the mesh and its surface. They work inside `Communicator.run`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, contract
from jaxcitcom.mesh.level import Level


def times_basis(basis: NumPyOrJax, values: Array, transposed: bool = False) -> Array:
    """Takes `values[element, node, ...]` to `[element, point, ...]` by `Level.basis`, or back by its
    transpose."""
    of_basis = "s" * (basis.ndim - 2) + ("iq" if transposed else "qi")
    return contract(f"{of_basis},si...->sq...", basis, values)


def _weighted(level: Level, values: Array) -> Array:
    """`values[element, point, ...]` times the quadrature weight of each point."""
    return values * level.area.reshape(*level.area.shape, *[1] * (values.ndim - 2))


def at_points(level: Level, nodal: Array) -> Array:
    """Interpolates scalars `nodal[column, ...]` to the surface's Gauss points, `[element, point, ...]`."""
    return times_basis(level.basis, level.gather(nodal))


def spread_to_columns(level: Level, values: Array) -> Array:
    """Takes `values[element, point, ...]` to `[column, ...]` by the transpose of `at_points`, before the halo
    sum."""
    return level.scatter(times_basis(level.basis, values, transposed=True))


def surface_load(level: Level, values: Array) -> Array:
    """The integral of `values[element, point, ...]` against each column's shape function, `[column, ...]`.

    It lacks other ranks' contributions until the halo sum.
    """
    return spread_to_columns(level, _weighted(level, values))


def column_areas(level: Level) -> Array:
    """The integral of each column's shape function over the surface, `[column]`, before the halo sum."""
    return surface_load(level, jnp.ones_like(level.area))


def surface_mean(level: Level, values: Array) -> Array:
    """The mean of `values[element, point, ...]` over the whole surface, weighted by area, on every rank."""
    total = level.communicator.sum(_weighted(level, values).sum(axis=(0, 1)))
    return total / level.communicator.sum(level.area.sum())


def chebyshev_factors(low: float, high: float, steps: int) -> list[tuple[float, float]]:
    """The coefficients (a, b) of each step of Chebyshev iteration, for eigenvalues from `low` to `high`.

    A step is a times the previous step plus b times the residual.
    """
    centre, spread = (high + low) / 2, (high - low) / 2
    factors, ratio = [(0.0, 1 / centre)], spread / centre
    for _ in range(steps - 1):
        previous, ratio = ratio, 1 / (2 * centre / spread - ratio)
        factors.append((ratio * previous, 2 * ratio / spread))
    return factors


def solve_surface_mass(level: Level, load: Array) -> Array:
    """Solves with the surface's mass matrix, for the field `[column, ...]` whose `surface_load` is `load`.

    That gives an L2 projection, or a consistent boundary flux. Against its lumped form, the mass matrix has
    eigenvalues from 1/9 to 1 on any mesh. A fixed number of Chebyshev steps thus reaches 1e-8 with no global
    sum, and is a plain linear map to differentiate.
    """
    factors = np.array(chebyshev_factors(0.1, 1.05, 31), load.dtype)
    lumped = jnp.where(level.real, level.halo.sum(column_areas(level)), 1)
    lumped = lumped.reshape(-1, *[1] * (load.ndim - 1))

    def iterate(
        state: tuple[Array, Array, Array], factor: NumPyOrJax
    ) -> tuple[tuple[Array, Array, Array], None]:
        x, residual, step = state
        residual = residual - level.halo.sum(surface_load(level, at_points(level, step))) / lumped
        step = factor[0] * step + factor[1] * residual
        return (x + step, residual, step), None

    residual = level.halo.sum(load) / lumped
    first = residual * factors[0, 1]
    return jax.lax.scan(iterate, (first, residual, first), factors[1:])[0][0]
