"""Compiles a function of a model, to run on each rank's part of it."""

import functools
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
