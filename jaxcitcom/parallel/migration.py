"""Moves rows of a pool of fixed size to neighbouring ranks."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import Tree
from jaxcitcom.parallel.halo import Halo


def migrate(
    halo: Halo, partners: Array, capacity: int, pool: Tree, occupied: Array, destination: Array
) -> tuple[Tree, Array, Array]:
    """Sends the occupied rows of a pool that belong to neighbouring ranks, and puts arrivals in vacant rows.

    Args:
        halo: gives the communicator and the rounds of swaps.
        partners: this rank's partner in each of the halo's rounds, or -1.
        capacity: the number of rows in a message, the same on all ranks.
        pool: a pytree of arrays `[row, ...]`.
        occupied: whether each row is in use, `[row]`.
        destination: the rank to which each row belongs, `[row]`.

    Returns:
        The new pool, which of its rows are occupied, and whether this rank or a message had too little room.
    """
    size, overflow, leaving = len(occupied), jnp.bool(False), occupied
    for number, pairs in enumerate(halo.rounds):
        going = leaving & (destination == partners[number])
        (sent,) = jnp.nonzero(going, size=capacity, fill_value=size)
        message = jax.tree.map(lambda rows: rows.at[sent].get(mode="fill", fill_value=0), pool)  # noqa: B023
        message, valid = jax.tree.map(
            lambda rows: halo.communicator.swap(rows, pairs),  # noqa: B023
            (message, (sent < size).astype(jnp.int32)),
        )
        occupied, leaving = occupied & ~going, leaving & ~going
        (vacant,) = jnp.nonzero(~occupied, size=capacity, fill_value=size)
        overflow |= (going.sum() > capacity) | jnp.any((valid > 0) & (vacant == size))
        slots = jnp.where(valid > 0, vacant, size)
        pool = jax.tree.map(lambda rows, new: rows.at[slots].set(new, mode="drop"), pool, message)  # noqa: B023
        occupied = occupied.at[slots].set(True, mode="drop")
    return pool, occupied, overflow
