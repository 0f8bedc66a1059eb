"""Compiles a function of a model, to run on each rank's part of it."""

import functools
import os
from typing import Any

import equinox as eqx
import jax


def opaque(tables: Any) -> Any:
    """Hides tables from XLA, which would fold them for minutes if a caller's `jit` made them constants."""
    return jax.lax.optimization_barrier(jax.lax.stop_gradient(tables))


def on_ranks(function: Any) -> Any:
    """The model has a `communicator` or a `mesh`, and `tables()` gives those of its parts that are fixed."""

    def own(model: Any, *others: Any) -> Any:
        hidden = eqx.tree_at(lambda m: m.tables(), model, opaque(model.tables()), is_leaf=lambda x: x is None)
        return function(hidden, *others)

    @jax.jit
    @functools.wraps(function)
    def everywhere(model: Any, *others: Any) -> Any:
        return (getattr(model, "communicator", None) or model.mesh.communicator).run(own, model, *others)

    return everywhere


@functools.cache
def quick_to_compile(function: Any) -> Any:
    """With XLA's older CPU code generator and fewer passes: half the time, and a run up to a fifth slower.

    It is a program of its own, and cannot be called under another `jit`. An unknown option is refused, so
    this is only for the versions of JAX in which it was measured. An option in `XLA_FLAGS` stands.
    """
    if jax.default_backend() != "cpu" or not jax.__version__.startswith("0.10."):
        return function
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    given = os.environ.get("XLA_FLAGS", "")
    return jax.jit(function, compiler_options={name: options[name] for name in options if name not in given})
