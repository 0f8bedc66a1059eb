"""A loop that ends when it chooses, and that `jax.grad` can still pass through."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import Tree, zeros_like_result
from jaxcitcom.parallel import local_mask
from jaxcitcom.solvers.newton import is_solution

_Entries = TypeVar("_Entries")
_FEW_STEPS = 8
"""The most steps that are one stretch. Dividing them would save little memory, and compile for longer."""


def stretch_length(count: int) -> int:
    """The steps in a stretch of a loop of `count` steps: about their root, with little left of the last."""
    root = math.isqrt(count - 1) + 1
    return count if count <= _FEW_STEPS else min(range(root, 3 * root // 2 + 1), key=lambda n: -count % n)


def repeat(
    step: Callable[[Tree], Tree],
    running: Callable[[Tree], Array] | None,
    carry: Tree,
    count: int | None,
    entries: Callable[[Tree], _Entries | None] = lambda _: None,
) -> tuple[Tree, _Entries]:
    """Applies `step` to `carry` up to `count` times, for as long as `running(carry)` is true.

    Returns the last carry, and `entries(carry)` after each step stacked along a first axis of length `count`,
    with zeros for steps not taken. A gradient keeps every step's state and the results of its solves.
    With None for `count` there is no bound, no entries and no reverse derivative. With None for
    `running` all steps are taken, with no branch.
    """
    if count is None and running is not None:
        return jax.lax.while_loop(running, step, carry), None  # type: ignore[return-value]
    blank = zeros_like_result(lambda: entries(carry))

    def one(carry: Tree) -> tuple[Tree, _Entries | None]:
        carry = step(carry)
        return carry, entries(carry)

    masked = _masked(one, running, blank)
    return jax.lax.scan(jax.checkpoint(masked, policy=is_solution, prevent_cse=False), carry, length=count)


def repeat_in_stretches(
    step: Callable[[Tree], Tree],
    running: Callable[[Tree], Array] | None,
    carry: Tree,
    count: int,
    entries: Callable[[Tree], _Entries],
    length: int | None = None,
    kept: int = 0,
) -> tuple[Tree, _Entries]:
    """The loop of `repeat`, run in stretches of `length` steps, or of `stretch_length`, to save memory.

    A gradient keeps the state at the start of each stretch, and runs the stretch again when it gets there.
    For the last `kept` steps, in whole stretches, it also keeps the results of the solves, so only earlier
    steps are solved twice forward. Without `running`, `count` must be a multiple of `length`.
    """
    length = length or stretch_length(count)
    if length >= count:
        return repeat(step, running, carry, count, entries)
    blank = zeros_like_result(lambda: entries(carry), length)

    def stretch(carry: Tree) -> tuple[Tree, _Entries]:
        return repeat(step, running, carry, length, entries)

    masked, stretches, parts = _masked(stretch, running, blank), -(-count // length), []
    solved_once = min(-(-kept // length), stretches)
    for number, policy in (stretches - solved_once, None), (solved_once, is_solution):
        if number:
            body = jax.checkpoint(masked, policy=policy, prevent_cse=False)
            carry, rows = jax.lax.scan(body, carry, length=number)
            parts.append(rows)
    return carry, jax.tree.map(lambda *x: jnp.concatenate(x).reshape(-1, *x[0].shape[2:])[:count], *parts)


def _masked(
    work: Callable[[Tree], tuple[Tree, PyTree]], running: Callable[[Tree], Array] | None, blank: PyTree
) -> Callable[[Tree, None], tuple[Tree, PyTree]]:
    """The body of a `scan` that does `work` while `running`, and afterwards gives `blank` entries."""
    if running is None:
        return lambda carry, _: work(carry)
    return lambda carry, _: jax.lax.cond(running(carry), work, lambda same: (same, blank), carry)


def chosen(condition: Array, first: Tree, second: Tree) -> Tree:
    """The pytree `first` where a traced condition holds, and else `second`, whose types it gets."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(jnp.result_type(b)), first, second)


def filled(rows: Tree, last: Array | int, sound: Array | bool) -> Tree:
    """A loop's stacked entries, with row `last` repeated in place of the steps that were not taken.

    Unless `sound`, floating-point rows from `last` on are NaN. In arrays that are split over the ranks, the
    step axis is moved to second place, so that the split axis stays first.
    """

    def fill(rows: Array, is_local: bool) -> Array:
        index = jnp.minimum(np.arange(len(rows)), last)
        rows = rows[index]
        if jnp.issubdtype(rows.dtype, jnp.floating):
            spoiled = jnp.where((index < last) | sound, 1, jnp.nan).astype(rows.dtype)
            rows *= spoiled.reshape(-1, *[1] * (rows.ndim - 1))
        return rows.swapaxes(0, 1) if is_local else rows

    return jax.tree.map(fill, rows, local_mask(rows))
