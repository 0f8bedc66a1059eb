"""How groups of ranks that run different programs pass values to each other.

JAX differentiates each rank's program alone, and leaves out the derivative of any exchange that does not
matter to it. The other groups would then wait for ever. So a zero, the thread, is made to depend on every
input, runs through every exchange, and is added to every output.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxcitcom.arrays import Tree, is_float
from jaxcitcom.parallel.communicator import Communicator, local_mask


def thread_through(tree: PyTree) -> Array:
    """The thread: a scalar zero that depends on every floating-point JAX array of the tree.

    It is zero even if an array is not finite.
    """
    firsts = [x.ravel()[0] for x in jax.tree.leaves(tree) if _is_floating_array(x) and x.size]
    return jnp.where(False, jnp.stack([0.0, *firsts]), 0).sum()


def _is_floating_array(x: object) -> bool:
    return isinstance(x, jax.Array) and is_float(x)


def publish(
    parts: Sequence[tuple[Communicator, PyTree]], thread: Array | None
) -> tuple[list[PyTree], Array | None]:
    """Sends each group's pytree to all ranks by one sum, and returns those pytrees and the new thread.

    It works inside `world.run`.

    Args:
        parts: each group's communicator and pytree. The group's ranks hold the pytree alike, but for its
            local fields, which stay where they are. Other ranks pass any pytree of that shape.
        thread: the zero from `thread_through`. Without groups it is None, and nothing is sent.
    """
    trees = [tree for _, tree in parts]
    if thread is None:
        return trees, None
    # A rank that sends zeros still depends on the value, or its group would take derivatives without it.
    messages = [
        jax.tree.map(
            lambda x, local, group=group: None if local else jnp.where(group.speaks, x, jnp.zeros_like(x)),
            tree,
            local_mask(tree),
        )
        for group, tree in parts
        if group.is_group
    ]
    flat, unravel = ravel_pytree((thread, messages))
    world = max((group.world for group, _ in parts), key=lambda whole: whole.size)
    flat = world.sum(flat + thread)
    arrived = iter(unravel(flat)[1])
    return [
        jax.tree.map(lambda x, new: x if new is None else new, tree, next(arrived))
        if group.is_group
        else tree
        for group, tree in parts
    ], flat[0]


def tied(tree: Tree, thread: Array | None) -> Tree:
    """The pytree with the zero `thread` added to each floating-point JAX array, so that each depends on it.

    Without a thread, the pytree is returned as it is.
    """
    if thread is None:
        return tree
    return jax.tree.map(lambda x: x + thread.astype(x.dtype) if _is_floating_array(x) else x, tree)
