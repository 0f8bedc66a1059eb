"""An inverse problem: unknowns, a forward function, data and penalties.

Only the forward function and its derivatives are compiled. The unknowns are one NumPy vector that all ranks
hold alike, so the optimisers and regularisers know nothing of ranks.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, replaced
from jaxcitcom.core.model import Model
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.linear import Linearisation
from jaxcitcom.inverse.observations import Observations
from jaxcitcom.inverse.parameters import Parameter
from jaxcitcom.inverse.penalty import Penalty, Regularisers
from jaxcitcom.materials import RadialProfile
from jaxcitcom.mesh import Mesh

_Unknowns = TypeVar("_Unknowns", bound=NumPyOrJax)
_COLUMNS_AT_ONCE = 16
"""The most columns of the Jacobian that the radial twin solves for together."""


class Problem:
    """An inverse problem, whose objective is the sum of the misfits of all sets of data and of the penalties.

    Args:
        forward: `forward(fields, inputs)` solves for a dict of each parameter's field, and returns the
            result. For several models it returns a dict, with a result under the name of each set of data.
        inputs: the models, or any other pytree that `forward` needs. Its arrays are traced.
        parameters, observations: by name.
        regularisers: one or several, under the name of the parameter that they act on.
    """

    def __init__(
        self,
        forward: Callable[[dict[str, Any], PyTree], PyTree],
        inputs: PyTree,
        parameters: Mapping[str, Parameter],
        observations: Mapping[str, Observations],
        regularisers: Regularisers | None = None,
    ) -> None:
        for given, kind in ((parameters, Parameter), (observations, Observations)):
            if not (
                isinstance(given, Mapping) and given and all(isinstance(x, kind) for x in given.values())
            ):
                raise InputError(f"give a dict of one or more {kind.__name__} objects by name")
        self.parameters, self.observations = dict(parameters), dict(observations)
        self.start, self.lower, self.upper = (
            self.join({name: getattr(parameter, key) for name, parameter in parameters.items()})
            for key in ("start", "lower", "upper")
        )
        self.penalty = Penalty(self.parameters, regularisers or {})
        leaves = jax.tree.leaves(inputs, is_leaf=lambda leaf: isinstance(leaf, Model))
        models = [leaf for leaf in leaves if isinstance(leaf, Model)]
        self.is_radial = bool(models) and all(model.uses_twin for model in models)
        """Whether the inputs hold models, all of which run on the radial twin."""

        def residuals(
            unknowns: Array, arguments: tuple[dict[str, Parameter], PyTree, dict[str, Mesh]]
        ) -> tuple[list[Array], PyTree]:
            parameters, inputs, meshes = arguments
            fields = {name: parameters[name].field(part) for name, part in self.split(unknowns).items()}
            result = forward(fields, inputs)
            results = result if isinstance(result, Mapping) else dict.fromkeys(observations, result)
            if missing := self.observations.keys() - results.keys():
                raise InputError(f"the forward function gave no result for the data {min(missing)!r}")
            placed = self.observations | {
                name: replaced(self.observations[name], mesh=mesh) for name, mesh in meshes.items()
            }
            return [jnp.ravel(data.residuals(results[name])) for name, data in placed.items()], result

        # A mesh that is divided among several hosts must be an argument of the programs, not a constant.
        meshes = {name: getattr(data, "mesh", None) for name, data in observations.items()}
        self._meshes = {name: mesh for name, mesh in meshes.items() if isinstance(mesh, Mesh)}
        self.linearisation = Linearisation(residuals, (self.parameters, inputs, self._meshes))

    def regularised(self, regularisers: Regularisers | float) -> Self:
        """This problem with other regularisers, or with their weights times a number. Nothing compiles."""
        other = copy.copy(self)
        if isinstance(regularisers, Mapping):
            other.penalty = Penalty(self.parameters, regularisers)
        else:
            other.penalty = self.penalty.times(regularisers)
        return other

    def given(self, inputs: PyTree) -> Self:
        """This problem with other values in the arrays of its `inputs`. Nothing compiles."""
        other = copy.copy(self)
        other.linearisation = self.linearisation.given((self.parameters, inputs, self._meshes))
        return other

    def split(self, unknowns: _Unknowns) -> dict[str, _Unknowns]:
        """Each parameter's part of a vector of unknowns, by name, in that parameter's shape."""
        if np.shape(unknowns) != self.start.shape:
            raise InputError(f"there are {self.start.size} unknowns, not {np.shape(unknowns)}")
        parts, low = {}, 0
        for name, parameter in self.parameters.items():
            parts[name] = unknowns[low : low + parameter.start.size].reshape(parameter.start.shape)
            low += parameter.start.size
        return parts  # type: ignore[return-value]

    def join(self, parts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The vector of unknowns made of each parameter's part. A parameter left out is at its start."""
        for name, part in parts.items():
            if name not in self.parameters or np.shape(part) != self.parameters[name].start.shape:
                raise InputError(f"there is no parameter {name!r} of shape {np.shape(part)}")
        return np.concatenate([np.ravel(parts.get(name, p.start)) for name, p in self.parameters.items()])

    def fields(self, unknowns: NumPyOrJax) -> dict[str, Array | RadialProfile]:
        """Each parameter's field for a vector of unknowns, by name, as the forward function receives them."""
        return {name: self.parameters[name].field(part) for name, part in self.split(unknowns).items()}

    def size(self, change: np.ndarray) -> float:
        """About the largest change of any field, over its `scale`, that a `change` of the unknowns makes.

        For a logarithm it is the change of the logarithm itself.
        """
        return max(self.parameters[name].size(part) for name, part in self.split(change).items())

    def residuals(self, unknowns: ArrayLike) -> np.ndarray:
        """The residuals of all data in one vector, from a forward solve alone. A failed solve gives NaN."""
        parts = self.linearisation.values(np.array(unknowns, float))
        return np.concatenate([_on_host(part) for part in parts])

    def evaluate(self, unknowns: ArrayLike | None = None) -> "Evaluation":
        """Solves the forward problem at a vector of unknowns, by default at the start."""
        return Evaluation(self, self.start if unknowns is None else np.array(unknowns, float))


class Evaluation:
    """A problem at one vector of `unknowns`. After a failed solve the objective is NaN.

    Attributes:
        result: what the forward function returned.
        residuals, misfits: of each set of data.
        solves: how many forward, tangent and adjoint solves it has taken so far.
    """

    def __init__(self, problem: Problem, unknowns: np.ndarray) -> None:
        self.problem, self.unknowns, self.solves = problem, unknowns, 1
        residuals, self.result, self._tangent = problem.linearisation(unknowns)
        self._dtypes = [part.dtype for part in residuals]
        self.residuals = dict(zip(problem.observations, map(_on_host, residuals), strict=True))
        with np.errstate(over="ignore"):
            self.misfits = {name: float(part @ part) / 2 for name, part in self.residuals.items()}
        self.penalty, self._penalty_gradient = problem.penalty(unknowns)
        self.objective = sum(self.misfits.values()) + self.penalty

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of the objective, `[unknown]`. It takes one adjoint solve."""
        return self.pull(np.concatenate(list(self.residuals.values()))) + self._penalty_gradient

    @functools.cached_property
    def free(self) -> np.ndarray:
        """A mask `[unknown]` that is false where an unknown is at a bound, and the descent presses against
        it.
        """
        x, gradient, problem = self.unknowns, self.gradient, self.problem
        return ~((x <= problem.lower) & (gradient >= 0) | (x >= problem.upper) & (gradient <= 0))

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian of all residuals, `[datum, unknown]`.

        It takes one solve for each unknown or for each datum, whichever are fewer.
        """
        size = self.unknowns.size
        if size > self.count:
            return np.stack([self.pull(unit) for unit in np.eye(self.count)])
        if not self.problem.is_radial:
            return np.stack([self.push(unit) for unit in np.eye(size)], axis=1)
        self.solves += size
        batches = -(-size // _COLUMNS_AT_ONCE)
        units = np.eye(batches * -(-size // batches), size).reshape(batches, -1, size)
        columns = [np.hstack([_on_host(x) for x in self._tangent.push_many(batch)]) for batch in units]
        return np.vstack(columns)[:size].T

    @property
    def count(self) -> int:
        """The number of data."""
        return sum(map(len, self.residuals.values()))

    def push(self, change: np.ndarray) -> np.ndarray:
        """The Jacobian of all residuals times a change of the unknowns."""
        self.solves += 1
        return np.concatenate([_on_host(part) for part in self._tangent.push(change)])

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The Jacobian's transpose times one weight for each datum."""
        self.solves += 1
        parts = np.split(weights, np.cumsum([len(part) for part in self.residuals.values()])[:-1])
        return _on_host(self._tangent.pull([x.astype(t) for x, t in zip(parts, self._dtypes, strict=True)]))


def _on_host(array: Array) -> np.ndarray:
    return np.asarray(array, float)
