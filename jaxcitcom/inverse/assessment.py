"""How well an inversion did: its residuals before and after, on fitted and withheld data, and its errors."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.observations import Observations
from jaxcitcom.inverse.parameters import Parameter
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.inverse.uncertainty import FieldErrors, LowRankPosterior, Posterior, field_errors

_DRAWS = 400
"""The number of draws from a low-rank posterior that give the covariance of a radial parameter."""


class Score(NamedTuple):
    """A set of `data`, with its residuals in errors `before` the inversion and `after` it."""

    data: Observations
    before: np.ndarray
    after: np.ndarray

    @property
    def chi_squared(self) -> tuple[float, float]:
        """The mean square residual before and after."""
        return float(np.mean(self.before**2)), float(np.mean(self.after**2))


class Estimate(NamedTuple):
    """A `parameter` with its fitted `unknowns`, and their uncertainty if that is known.

    A number or a profile has the `covariance` of its unknowns, and a lateral field has `maps`.
    """

    parameter: Parameter
    unknowns: np.ndarray
    covariance: np.ndarray | None = None
    maps: FieldErrors | None = None


class Assessment(NamedTuple):
    """An inversion's `Estimate` of each parameter and `Score` on each set of data, by name."""

    estimates: dict[str, Estimate]
    fitted: dict[str, Score]
    withheld: dict[str, Score]


def assess(
    problem: Problem,
    unknowns: ArrayLike,
    withheld: Mapping[str, Observations] | None = None,
    posterior: Posterior | LowRankPosterior | None = None,
) -> Assessment:
    """Scores the fitted `unknowns` against the problem's start, for `plot.report`. It takes two solves."""
    unknowns = np.asarray(unknowns, float)
    first, last = problem.evaluate(), problem.evaluate(unknowns)
    fitted = {
        name: Score(data, first.residuals[name], last.residuals[name])
        for name, data in problem.observations.items()
    }
    return Assessment(
        estimates(problem, unknowns, posterior), fitted, scores(withheld or {}, first.result, last.result)
    )


def scores(observations: Mapping[str, Observations], before: PyTree, after: PyTree) -> dict[str, Score]:
    """The `Score` of each set of data on two results, which may be dicts by the names of the sets."""
    found = {}
    for name, data in observations.items():
        if isinstance(after, Mapping) and name not in after:
            raise InputError(f"the forward function gave no result for the withheld data {name!r}")
        residuals = jax.jit(lambda result, data=data: data.residuals(result).ravel())
        both = (result[name] if isinstance(result, Mapping) else result for result in (before, after))
        found[name] = Score(data, *(np.asarray(residuals(result), float) for result in both))
    return found


def estimates(
    problem: Problem, unknowns: np.ndarray, posterior: Posterior | LowRankPosterior | None
) -> dict[str, Estimate]:
    """The `Estimate` of each parameter. Only a low-rank posterior, which has a prior, gives maps."""
    maps, draws, found = {}, None, {}
    if isinstance(posterior, LowRankPosterior):
        maps = field_errors(problem, unknowns, posterior)
        if len(maps) < len(problem.parameters):
            draws = posterior.samples(_DRAWS)
    for name, indices in problem.split(np.arange(unknowns.size)).items():
        parameter, own, covariance = problem.parameters[name], np.ravel(indices), None
        if isinstance(posterior, Posterior):
            covariance = posterior.covariance[np.ix_(own, own)]
        elif draws is not None and not parameter.is_lateral:
            covariance = draws[:, own].T @ draws[:, own] / _DRAWS
        found[name] = Estimate(parameter, unknowns[indices], covariance, maps.get(name))
    return found
