"""How strongly and how sharply a viscosity varies laterally, by which a solver chooses its settings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import times_basis
from jaxcitcom.mesh.reference import square_basis

JUMP = 30.0
"""The least ratio of viscosities, between neighbouring Gauss points of an element, that counts as a jump."""


class Contrasts(NamedTuple):
    """The lateral variation of a viscosity, the same on all ranks.

    Attributes:
        ratio: the largest ratio of two viscosities at one depth.
        cut: the share of the elements inside which viscosity jumps, on the rank with the most.
        stepped: the same for the elements on whose sides it jumps.
    """

    ratio: Array | float
    cut: Array | float
    stepped: Array | float = 0.0


def contrasts_of(mesh: Mesh, viscosity: Array) -> Contrasts:
    """The `Contrasts` of a viscosity at the Gauss points. Call it inside `Communicator.run`.

    A jump shows in the second difference of the logarithm across an element, and a steep, smooth slope does
    not. Elements of order 1 have too few points to tell, and count as not cut.
    """
    logarithm, real = jnp.log(viscosity), mesh.weights > 0
    extremes = jnp.where(real, jnp.stack([logarithm, -logarithm]), -np.inf).max(axis=(1, 2))
    ratio = jnp.exp(mesh.communicator.max(extremes).sum(axis=0).max())
    square = logarithm.reshape(len(logarithm), mesh.order + 1, mesh.order + 1, *logarithm.shape[2:])
    bends = (jnp.abs(jnp.diff(square, 2, axis)).max(axis=(1, 2, 3), initial=0) for axis in (1, 2))
    jumps = jnp.stack([jnp.maximum(*bends), _steps(mesh, logarithm)]) > np.log(JUMP)
    elements = real[:, 0, 0]
    cut, stepped = mesh.communicator.max(
        (jnp.sum(elements & jumps, (1, 2)) / elements.sum()).astype(mesh.dtype)
    )
    return Contrasts(ratio, cut, stepped)


def _steps(mesh: Mesh, values: Array) -> Array:
    """The largest jump `[element, layer]` across an element's sides, of values at the Gauss points."""
    own = times_basis(np.linalg.inv(square_basis(mesh.order)).astype(mesh.dtype), values.mean(axis=2))
    # Between two elements the mean is halfway across the jump. At order 2 every other node is such a place.
    halves = jnp.abs(mesh.fine.mean_around(own) - own)
    return 2 * halves[:, mesh.order - 1 :: mesh.order].max(axis=1)
