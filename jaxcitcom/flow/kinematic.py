"""Regions inside a mesh that move with a given velocity, such as a slab or an overriding plate."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import ArrayLike, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.parallel import Local, local_field


class KinematicRegion(eqx.Module):
    """A part of a model whose velocity is given, and not solved for. It drags the rock around it.

    The region is a set of nodes, so its edge is as sharp as the nodes are close. The pressure and the stress
    inside it have no meaning. Where it meets a boundary, it overrides that boundary's condition.

    Attributes:
        where: a function of `Points` that is true in the region.
        velocity: three numbers or a function of `Points`, with the components of `ImposedVelocity`.
    """

    where: Callable[[Points], ArrayLike]
    velocity: Any = (0.0, 0.0, 0.0)


class KinematicNodes(eqx.Module):
    """All of a model's kinematic regions, on its nodes.

    Attributes:
        inside: a mask `[column, radial node]`, true in any region.
        velocity: the given velocity there, `[column, component, radial node]`.
    """

    inside: Array = local_field()
    velocity: Array = local_field()

    def __init__(self, mesh: Mesh, regions: Sequence[KinematicRegion]) -> None:
        """Where regions overlap, the later one counts."""
        self.inside = jnp.zeros(mesh.velocity_shape[::2], bool)
        self.velocity = jnp.zeros(mesh.velocity_shape, mesh.dtype)
        for number, region in enumerate(regions, 1):
            name = f"kinematic region {number}"
            if not isinstance(region, KinematicRegion) or not callable(region.where):
                raise InputError(
                    f"{name} must be KinematicRegion(where, velocity), with a function of Points"
                )
            inside = fields.on_nodes(mesh, region.where, "nodes", name) > 0
            if not is_traced(inside) and not _holds_any(mesh, inside):
                raise InputError(f"{name} holds no node: check its units, or refine the mesh")
            velocity = _nodal_velocity(mesh, region.velocity, f"the velocity of {name}")
            self.inside |= inside
            self.velocity = jnp.where(inside[:, None], velocity, self.velocity)


def _holds_any(mesh: Mesh, inside: Array) -> bool:
    """Whether a mask `[column, radial node]` is true anywhere, on any rank."""
    counts = inside.sum(axis=1, keepdims=True).astype(mesh.dtype)
    total = mesh.communicator.run(lambda local: mesh.communicator.sum(local.value.sum()), Local(counts))
    return is_traced(total) or bool(total)


def _nodal_velocity(mesh: Mesh, velocity: Any, name: str) -> Array:
    """Three numbers or a function of `Points`, checked and put on the nodes: `[column, 3, radial node]`."""
    if not callable(velocity) and (not hasattr(velocity, "__len__") or len(velocity) != 3):
        raise InputError(f"{name} must be 3 components, or a function")
    values = mesh.tabulate(velocity if callable(velocity) else lambda _: tuple(velocity), "nodes", True)
    fields.check_range(values, name, positive=False)
    fields.require_none_along_y(mesh, values, name)
    return jnp.swapaxes(values, -1, -2)
