"""Compiles a function of a model, to run on each rank's part of it."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxcitcom.arrays import Tree
from jaxcitcom.parallel.communicator import Communicator, Output


def opaque(tables: Tree) -> Tree:
    """Returns the tables unchanged, but without derivatives and hidden from XLA's constant folding.

    XLA would fold them for minutes if a caller's `jit` made them constants.
    """
    return jax.lax.optimization_barrier(jax.lax.stop_gradient(tables))


def on_ranks(function: Callable[..., Output]) -> Callable[..., Output]:
    """Decorates `function(model, ...)` so that it is compiled, and runs on each rank's part of its arguments.

    The model must have a `communicator`, which may be None, and a method `fixed_tables()`. Those tables are
    passed through `opaque`.
    """

    def on_rank(model: Any, *others: PyTree) -> Output:
        hidden = eqx.tree_at(
            lambda m: m.fixed_tables(), model, opaque(model.fixed_tables()), is_leaf=lambda x: x is None
        )
        return function(hidden, *others)

    @jax.jit
    @functools.wraps(function)
    def everywhere(model: Any, *others: PyTree) -> Output:
        return (model.communicator or Communicator()).run(on_rank, model, *others)

    return everywhere


def compiler_options(is_brief: bool, is_large: bool = False) -> dict[str, object]:
    """The compiler's options for the program of a run that is brief, or large, or neither.

    Both get the order of operations that takes the least memory: a brief run spends much of its time in
    touching new memory. It also gets XLA's older CPU code generator and fewer passes, and then compiles in
    half the time and runs up to a fifth slower.

    XLA refuses an unknown option, so there are none except on a CPU with the versions of JAX in which this
    was measured. An option set in `XLA_FLAGS` is not overridden.
    """
    if jax.default_backend() != "cpu" or not jax.__version__.startswith("0.10."):
        return {}
    options: dict[str, object] = {}
    if is_brief or is_large:
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if is_brief:
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {name: options[name] for name in options if name not in os.environ.get("XLA_FLAGS", "")}


@functools.cache
def with_compiler_options(
    function: Callable[..., Output], is_brief: bool, is_large: bool = False
) -> Callable[..., Output]:
    """`function` under `jit` with `compiler_options`: a separate program, which no other `jit` can call."""
    return jax.jit(function, compiler_options=compiler_options(is_brief, is_large))
