"""How strongly and how sharply a viscosity varies laterally: the figures by which a solver chooses its settings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.mesh import Mesh

JUMP = 30.0
"""The least ratio of viscosities, between neighbouring Gauss points of an element, that counts as a jump."""


class Contrasts(NamedTuple):
    """The lateral variation of a viscosity, the same on all ranks.

    Attributes:
        ratio: the largest ratio of two viscosities at one depth.
        cut: the share of the elements inside which viscosity jumps, on the rank with the most.
    """

    ratio: Array | float
    cut: Array | float


def contrasts_of(mesh: Mesh, viscosity: Array) -> Contrasts:
    """The `Contrasts` of a viscosity at the Gauss points. Call it inside `Communicator.run`.

    A jump shows in the second difference of the logarithm across an element, and a steep, smooth slope does
    not. Elements of order 1 have too few points to tell, and count as not cut.
    """
    logarithm, real = jnp.log(viscosity), mesh.weights > 0
    extremes = jnp.where(real, jnp.stack([logarithm, -logarithm]), -np.inf).max(axis=(1, 2))
    ratio = jnp.exp(mesh.communicator.max(extremes).sum(axis=0).max())
    if mesh.order != 2:
        return Contrasts(ratio, jnp.zeros_like(ratio))
    square = logarithm.reshape(len(logarithm), 3, 3, *logarithm.shape[2:])
    bends = (jnp.abs(jnp.diff(square, 2, axis)).max(axis=(1, 2, 3)) for axis in (1, 2))
    elements = real[:, 0, 0]
    cut = jnp.sum(elements & (jnp.maximum(*bends) > np.log(JUMP))) / elements.sum()
    return Contrasts(ratio, mesh.communicator.max(cut.astype(ratio.dtype)))
