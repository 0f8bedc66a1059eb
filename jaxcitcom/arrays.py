"""Array habits that every layer shares."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array or tracer, else `numpy`, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def floating(array: Any) -> Any:
    """An array of the same library, with integers promoted to its default float."""
    array = namespace(array).asarray(array)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def like(table: Any, array: Any) -> Any:
    """A table in the precision of the array that it will multiply."""
    return namespace(table).asarray(table, dtype=floating(array).dtype)


def contract(subscripts: str, *operands: Any) -> Any:
    """`einsum` at full precision, which accelerators would otherwise lower. NumPy operands stay NumPy."""
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision="highest")


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with its floating-point leaves in `dtype`. Host values stay on the host."""

    def convert(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown because a JAX transformation is tracing it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def zeros_like_result(function: Any, count: int | None = None, axis: int = 0) -> Any:
    """Zeros like what a function would return, with a new axis of `count` slots."""

    def zeros(x: Any) -> Any:
        return jnp.zeros(x.shape if count is None else (*x.shape[:axis], count, *x.shape[axis:]), x.dtype)

    return jax.tree.map(zeros, jax.eval_shape(function))
