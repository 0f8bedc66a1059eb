"""A function with its Jacobian and the transpose, as programs that are each compiled at most once."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxcitcom.errors import InputError


class Tangent(NamedTuple):
    """A function's Jacobian at one point, as products with it and with its transpose.

    Both hold the forward solution, so that no product repeats that solve.
    """

    push: Callable[[PyTree], PyTree]
    """The Jacobian times a change of the point."""
    pull: Callable[[PyTree], PyTree]
    """The Jacobian's transpose times weights: the gradient of the values' weighted sum."""
    push_many: Callable[[PyTree], PyTree]
    """`push` for several changes along a first axis, which share the work that they have in common."""


class Linearisation:
    """Compiled programs for `function(point, inputs)`, its Jacobian by `point`, and the transpose.

    The function returns its values and any other pytree. Calling this object with a point gives those two and
    the `Tangent` there. The arrays of `inputs` are arguments of the programs, and not constants in them.
    """

    def __init__(self, function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], inputs: PyTree) -> None:
        self._arrays, rest = eqx.partition(inputs, eqx.is_array)
        self._rest = rest

        def plain(point: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
            return function(point, eqx.combine(arrays, rest))

        def forward(point: PyTree, arrays: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree], PyTree]:
            return jax.linearize(lambda x: plain(x, arrays), point, has_aux=True)

        def tangent(linear: Callable[[PyTree], PyTree], change: PyTree) -> PyTree:
            return linear(change)

        def adjoint(linear: Callable[[PyTree], PyTree], point: PyTree, weights: PyTree) -> PyTree:
            return jax.linear_transpose(linear, point)(weights)[0]

        self._forward, self._push, self._pull = jax.jit(forward), jax.jit(tangent), jax.jit(adjoint)
        self._values = jax.jit(lambda point, arrays: plain(point, arrays)[0])
        self._push_many = jax.jit(jax.vmap(tangent, (None, 0)))

    def given(self, inputs: PyTree) -> Self:
        """The same programs for other `inputs`, which must differ in the values of their arrays alone."""
        other = copy.copy(self)
        other._arrays, rest = eqx.partition(inputs, eqx.is_array)
        shapes = [jax.tree.map(jax.numpy.shape, each._arrays) for each in (self, other)]
        if not eqx.tree_equal((rest, shapes[1]), (self._rest, shapes[0])):
            raise InputError("the new inputs must be like the old in all but the values of their arrays")
        return other

    def values(self, point: PyTree) -> PyTree:
        """The function's values alone, with nothing kept for derivatives. The point may be traced."""
        return self._values(point, self._arrays)

    def check(self, point: PyTree) -> None:
        """Traces the function without solving, so bad input raises now. The first call reuses the trace."""
        self._forward.trace(point, self._arrays)

    def __call__(self, point: PyTree) -> tuple[PyTree, PyTree, Tangent]:
        values, linear, other = self._forward(point, self._arrays)
        push, pull = functools.partial(self._push, linear), functools.partial(self._pull, linear, point)
        return values, other, Tangent(push, pull, functools.partial(self._push_many, linear))
