"""The net rotation of the mantle or of any layer in it."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Local
from jaxcitcom.solvers.constraints import RigidModes


def net_rotation(mesh: Mesh, velocity: Array, between: tuple[float, float] | None = None) -> Array:
    """The angular velocity (x, y, z), in radians per unit time, of the rigid rotation with the same momentum.

    `between` gives the inner and outer radius of a layer, such as the lithosphere; it may cut through
    elements. Density counts as uniform.
    """
    return _rotation(mesh, Local(velocity), _layer(mesh, velocity, between), False)


def remove_net_rotation(mesh: Mesh, velocity: Array, between: tuple[float, float] | None = None) -> Array:
    """The whole velocity field in the frame where the layer has no net rotation."""
    return _rotation(mesh, Local(velocity), _layer(mesh, velocity, between), True).value


def _layer(mesh: Mesh, velocity: Array, between: tuple[float, float] | None) -> tuple[float, float] | None:
    """Checks the arguments, and returns a layer's radii clipped to the mesh and divided by its unit of
    length.

    The result is None if `between` is, which means the whole mantle.
    """
    if not mesh.layout.grid.chart.spherical:
        raise InputError("a box has no net rotation")
    if np.shape(velocity) != mesh.velocity_shape:
        raise InputError(f"a velocity on this mesh has shape {mesh.velocity_shape}, not {np.shape(velocity)}")
    if between is None:
        return None
    inner, outer = np.clip(between, mesh.radii[0], mesh.radii[-1])
    if not inner < outer:
        raise InputError(
            f"give the layer's inner and outer radius, within {mesh.radii[0]:g} to {mesh.radii[-1]:g}"
        )
    return float(inner / mesh.layout.length), float(outer / mesh.layout.length)


@eqx.filter_jit
def _rotation(mesh: Mesh, velocity: Local, between: tuple[float, float] | None, remove: bool) -> Any:
    """The layer's angular velocity `[3]`, or with `remove` the velocity less that rotation, as a `Local`."""

    def on_rank(mesh: Mesh, velocity: Local) -> Array | Local:
        modes = RigidModes(mesh, between)
        if remove:
            return Local(modes.remove(velocity.value))
        return modes.measure(velocity.value) / mesh.layout.length

    return mesh.communicator.run(on_rank, mesh, velocity)
