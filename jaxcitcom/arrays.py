"""Array types and helpers that every layer shares."""

import copy
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

Tree = TypeVar("Tree")
NumPyOrJax: TypeAlias = np.ndarray | jax.Array
"""An array of NumPy or of JAX. Models are built in NumPy, and hold JAX arrays once they are traced."""
RealNumber: TypeAlias = float | np.floating | np.ndarray | jax.Array
"""One real number, which may be traced."""
ArrayLike: TypeAlias = npt.ArrayLike | jax.Array
"""A number, an array or a nested list of numbers, as a user may give them."""


def namespace(*arrays: object) -> ModuleType:
    """The module `jax.numpy` if any argument is a JAX array, else `numpy`, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def floating(array: ArrayLike | Sequence[ArrayLike]) -> Any:
    """The input as a floating-point array: of JAX if it is a JAX array, else of NumPy.

    Integers are promoted to that library's default float, and floats keep their precision.
    """
    values = namespace(array).asarray(array)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def like(table: ArrayLike, array: ArrayLike) -> Any:
    """`table` in the floating-point precision of `array`, which it will multiply. NumPy stays NumPy."""
    return namespace(table).asarray(table, dtype=floating(array).dtype)


def contract(subscripts: str, *operands: NumPyOrJax) -> Any:
    """`einsum` at full precision, which accelerators would otherwise lower. NumPy operands stay NumPy."""
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision="highest")


def is_float(leaf: object) -> bool:
    """Whether a value is a Python float, or an array or scalar with a floating-point dtype."""
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def cast(tree: Tree, dtype: npt.DTypeLike) -> Tree:
    """The pytree with its floating-point leaves in `dtype`. Those not of JAX become NumPy arrays."""

    def convert(leaf: object) -> object:
        if not is_float(leaf):
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)  # type: ignore[arg-type]

    return jax.tree.map(convert, tree)


def is_traced(tree: object) -> bool:
    """Whether any leaf of a pytree is unknown because a JAX transformation is tracing it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def zeros_like_result(function: Callable[[], Tree], count: int | None = None, axis: int = 0) -> Tree:
    """Zeros with the structure, shapes and dtypes of `function()`, which is traced and not run.

    With `count`, each array gets a new axis of that length at position `axis`.
    """

    def zeros(x: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros(x.shape if count is None else (*x.shape[:axis], count, *x.shape[axis:]), x.dtype)

    return jax.tree.map(zeros, jax.eval_shape(function))


def replaced(module: Tree, **fields: object) -> Tree:
    """A copy of an `equinox.Module` with these fields replaced, static or not. Nothing is checked."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module
