"""All of a problem's regularisers together, and the inner product that they give its unknowns."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.parameters import Parameter
from jaxcitcom.inverse.regularisers import Regulariser

Regularisers = Mapping[str, Regulariser | Sequence[Regulariser]]
"""One or several regularisers under the name of each parameter that has any."""

MAX_FACTORED = 20_000
"""The most unknowns for which a `Metric` is factorised. Beyond that it uses conjugate gradients."""


class Metric:
    """An inner product of the unknowns: the sparse positive definite `matrix` R'R, from its `root` R."""

    def __init__(self, root: sparse.sparray) -> None:
        self.root = sparse.csr_array(root)
        self.matrix = sparse.csc_array(self.root.T @ self.root)

    @functools.cached_property
    def _factors(self) -> linalg.SuperLU:
        return linalg.splu(self.matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `matrix` times a vector."""
        if len(vector) <= MAX_FACTORED:
            return self._factors.solve(vector)
        return linalg.cg(self.matrix, vector, rtol=1e-10, M=sparse.diags_array(1 / self.matrix.diagonal()))[0]


class Penalty:
    """The sum of a problem's regularisers. Called with the vector of unknowns, it gives its value and
    gradient.
    """

    def __init__(self, parameters: Mapping[str, Parameter], regularisers: Regularisers) -> None:
        if unknown := regularisers.keys() - parameters.keys():
            raise InputError(f"there is no parameter {min(unknown)!r} to regularise")
        self._start = np.concatenate([parameter.start.ravel() for parameter in parameters.values()])
        self._factor = 1.0
        self.regularisers: dict[str, Sequence[Regulariser]] = {}
        self._terms: list[tuple[Regulariser, sparse.csr_array, np.ndarray]] = []
        masses, low = [], 0
        for name, parameter in parameters.items():
            selection = sparse.eye_array(parameter.start.size, self._start.size, k=low)
            low += parameter.start.size
            given = regularisers.get(name, ())
            self.regularisers[name] = given if isinstance(given, Sequence) else (given,)
            for regulariser in self.regularisers[name]:
                if not isinstance(regulariser, Regulariser):
                    raise InputError(f"{regulariser!r} is no regulariser: give Damping(weight), for example")
                rows, weights = regulariser.rows(parameter)
                self._terms.append(
                    (regulariser, sparse.csr_array(rows @ selection), regulariser.weight * weights)
                )
            rows, weights = parameter.samples()
            masses.append(sparse.diags_array(np.sqrt(weights) / parameter.scale) @ rows @ selection)
        self.mass = Metric(sparse.vstack(masses))
        """The metric that gives the mean square of a change, in units of each parameter's scale."""

    def times(self, factor: float) -> Self:
        """A copy of this penalty with all its weights multiplied by `factor`."""
        if not 0 < factor < np.inf:
            raise InputError(f"weights can be multiplied by a positive number, not by {factor!r}")
        other = copy.copy(self)
        other._factor *= factor
        return other

    def _costs(self, unknowns: np.ndarray) -> list[tuple[float, sparse.csr_array, np.ndarray, np.ndarray]]:
        """The parts of each regulariser's term at these unknowns.

        They are its value, its matrix, that matrix times the change from the start, and each row's factor in
        the gradient.
        """
        terms = []
        for regulariser, rows, weights in self._terms:
            vectors = (rows @ (unknowns - self._start)).reshape(-1, len(weights))
            cost, slope = regulariser.cost((vectors**2).sum(axis=0))
            stiffness = np.tile(self._factor * weights * slope, len(vectors))
            terms.append((self._factor * float(np.sum(weights * cost)), rows, vectors.ravel(), stiffness))
        return terms

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros_like(self._start)
        for value, rows, vectors, stiffness in self._costs(unknowns):
            total, gradient = total + value, gradient + rows.T @ (stiffness * vectors)
        return total, gradient

    def curvature(self, unknowns: np.ndarray) -> Metric:
        """The penalty's Hessian at these unknowns, which may be singular.

        For total variation it is the Hessian of the quadratic that bounds the cost.
        """
        roots = [sparse.diags_array(np.sqrt(factors)) @ rows for _, rows, _, factors in self._costs(unknowns)]
        return Metric(sparse.vstack([sparse.csr_array((0, self._start.size)), *roots]))

    def metric(self, unknowns: np.ndarray) -> Metric:
        """The optimisers' preconditioner: `curvature` plus `mass`.

        Steps measured in it are smooth, and alike on any mesh.
        """
        return Metric(sparse.vstack([self.curvature(unknowns).root, self.mass.root]))
