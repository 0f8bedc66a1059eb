"""How groups of ranks that run different programs pass values to each other.

JAX differentiates each rank's program alone, and leaves out the derivative of any exchange that does not
matter to it. The other groups would then wait for ever. So a zero, the thread, is made to depend on every
input, runs through every exchange, and is added to every output.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcitcom.arrays import Tree, is_float
from jaxcitcom.parallel.communicator import Communicator, local_mask


def thread_through(tree: Any) -> Array:
    """A zero that depends on every floating-point array of the tree, even one that is not finite."""
    firsts = [x.ravel()[0] for x in jax.tree.leaves(tree) if _is_floating_array(x) and x.size]
    return jnp.where(False, jnp.stack([0.0, *firsts]), 0).sum()


def _is_floating_array(x: Any) -> bool:
    return isinstance(x, jax.Array) and is_float(x)


def publish(parts: Sequence[tuple[Communicator, Any]], thread: Any) -> tuple[list[Any], Any]:
    """Each group's tree on all ranks, by one sum, and the thread. It works inside `world.run`.

    A group's ranks hold its tree alike, but for local fields, which stay where they are. Other ranks pass
    any tree of that shape. Without groups, the thread is None and nothing happens.
    """
    trees = [tree for _, tree in parts]
    if thread is None:
        return trees, None
    # A silent rank keeps its dependence on the value, or its group would take derivatives without it.
    messages = [
        jax.tree.map(
            lambda x, local, own=own: None if local else jnp.where(own.speaks, x, jnp.zeros_like(x)),
            tree,
            local_mask(tree),
        )
        for own, tree in parts
        if own.is_group
    ]
    flat, unravel = ravel_pytree((thread, messages))
    world = max((own.world for own, _ in parts), key=lambda own: own.size)
    flat = world.sum(flat + thread)
    arrived = iter(unravel(flat)[1])
    return [
        jax.tree.map(lambda x, new: x if new is None else new, tree, next(arrived)) if own.is_group else tree
        for own, tree in parts
    ], flat[0]


def tied(tree: Tree, thread: Any) -> Tree:
    if thread is None:
        return tree
    return jax.tree.map(lambda x: x + thread.astype(x.dtype) if _is_floating_array(x) else x, tree)
