"""The prior of a problem that is sampled: exp(-penalty) within the bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.inverse.regularisers import Regulariser


def require_proper_prior(problem: Problem) -> None:
    """Raises `InputError` unless the bounds and the regularisers together confine every unknown.

    Data cannot be relied on for that: once a layer is stiff enough, making it stiffer changes nothing.
    """
    curvature = problem.penalty.curvature(problem.start).matrix.toarray()
    for name, indices in problem.split(np.arange(problem.start.size)).items():
        loose = [i for i in np.ravel(indices) if np.isinf(problem.upper[i] - problem.lower[i])]
        if loose and np.linalg.matrix_rank(curvature[np.ix_(loose, loose)]) < len(loose):
            raise InputError(
                f"nothing confines {name!r}, so its posterior may be improper: give both bounds, or damping"
            )


def traced_penalty(problem: Problem) -> Callable[[Array], Array]:
    """The problem's penalty as a function of the unknowns that JAX can compile and differentiate."""
    penalty, start = problem.penalty, problem.start
    if all(type(term).cost is Regulariser.cost for terms in penalty.regularisers.values() for term in terms):
        (value, slope), curvature = penalty(start), penalty.curvature(start).matrix.toarray()
        return lambda x: (
            value + jnp.sum((x - start) * (slope + contract("uv,v->u", curvature, x - start) / 2))
        )

    def on_host(unknowns: Array) -> np.ndarray:
        return np.append(*penalty(np.asarray(unknowns, float))).astype(unknowns.dtype)

    def by_callback(unknowns: Array) -> Array:
        fixed = jax.lax.stop_gradient(unknowns)
        found = jax.pure_callback(on_host, jax.ShapeDtypeStruct((1 + start.size,), fixed.dtype), fixed)
        return found[0] + jnp.sum(found[1:] * (unknowns - fixed))

    return by_callback
