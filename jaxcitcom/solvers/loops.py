"""A time loop that ends when it chooses, and that `jax.grad` can still pass through."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import Tree, zeros_like_result
from jaxcitcom.parallel import local_mask
from jaxcitcom.solvers.newton import is_solution


def repeat(
    step: Callable[[Tree], Tree],
    running: Callable[[Tree], Array],
    carry: Tree,
    count: int,
    entries: Callable[[Tree], Any] = lambda _: None,
) -> tuple[Tree, Any]:
    """Takes up to `count` steps, and stacks their `entries`. A gradient keeps their states and solutions."""
    blank = zeros_like_result(lambda: entries(carry))

    def one(carry: Tree) -> tuple[Tree, Any]:
        carry = step(carry)
        return carry, entries(carry)

    def masked(carry: Tree, _: None) -> tuple[Tree, Any]:
        return jax.lax.cond(running(carry), one, lambda same: (same, blank), carry)

    return jax.lax.scan(jax.checkpoint(masked, policy=is_solution, prevent_cse=False), carry, length=count)


def repeat_in_stretches(
    step: Callable[[Tree], Tree],
    running: Callable[[Tree], Array],
    carry: Tree,
    count: int,
    entries: Callable[[Tree], Any],
) -> tuple[Tree, Any]:
    """As `repeat`, but a gradient keeps only the state at the start of each stretch of steps, and runs a
    stretch again when it gets there. So every step is solved twice forward."""
    length = math.isqrt(count - 1) + 1
    blank = zeros_like_result(lambda: entries(carry), length)

    def masked(carry: Tree, _: None) -> tuple[Tree, Any]:
        return jax.lax.cond(
            running(carry),
            lambda own: repeat(step, running, own, length, entries),
            lambda same: (same, blank),
            carry,
        )

    carry, rows = jax.lax.scan(jax.checkpoint(masked, prevent_cse=False), carry, length=-(-count // length))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], rows)


def filled(rows: Tree, last: Array, sound: Array) -> Tree:
    """Entries whose `last` is repeated to the end, as NaN unless `sound`. Local fields keep axis 0."""

    def fill(rows: Array, is_local: bool) -> Array:
        index = jnp.minimum(np.arange(len(rows)), last)
        rows = rows[index]
        if jnp.issubdtype(rows.dtype, jnp.floating):
            spoiled = jnp.where((index < last) | sound, 1, jnp.nan).astype(rows.dtype)
            rows *= spoiled.reshape(-1, *[1] * (rows.ndim - 1))
        return rows.swapaxes(0, 1) if is_local else rows

    return jax.tree.map(fill, rows, local_mask(rows))


def stretch_to(
    step: Callable[[Tree], Tree],
    running: Callable[[Tree], Array],
    carry: Tree,
    count: int,
    entries: Callable[[Tree], Any],
) -> tuple[Tree, Any]:
    """As `repeat`, with no reverse derivative. `running` must turn false within `count` steps."""

    def one(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        number, carry, rows = loop
        carry = step(carry)
        return (
            number + 1,
            carry,
            jax.tree.map(lambda rows, row: rows.at[number].set(row), rows, entries(carry)),
        )

    first = jnp.int32(0), carry, zeros_like_result(lambda: entries(carry), count)
    return jax.lax.while_loop(lambda loop: running(loop[1]), one, first)[1:]
