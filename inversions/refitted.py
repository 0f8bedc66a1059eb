"""Data for a fit on the mesh, in which the twin's parameters follow to first order.

The ice and the radial Earth are thus fitted together with the lateral variations, at no further solve.
This is variable projection, with the twin's Jacobian.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcitcom import inverse
from jaxcitcom.inverse.problem import Evaluation


class Refitted(inverse.Observations):
    """Some of the residuals that are left once the twin's parameters have been fitted again.

    The rows are the residuals of all `sets`, and then those of the prior on the twin's parameters.

    Attributes:
        slopes: `[row, parameter]`, the derivatives of the rows.
        gain: `[parameter, row]`, which turns the rows into minus the best change of the parameters.
        kept: a mask of the rows that these data consist of.
    """

    sets: list[inverse.Observations]
    prior: np.ndarray
    slopes: np.ndarray
    gain: np.ndarray
    kept: np.ndarray

    def residuals(self, result: Any) -> Any:
        rows = jnp.concatenate([*(data.residuals(result).ravel() for data in self.sets), self.prior])
        return rows[self.kept] - self.slopes[self.kept] @ (self.gain @ rows)


def following(point: Evaluation, fitted: Any = None, watched: Any = None) -> dict[str, Refitted]:
    """The data of a problem on the twin, with that problem's parameters fitted again from this `point`.

    `fitted` and `watched` are masks of the residuals. By default all are fitted.
    """
    problem = point.problem
    root = problem.penalty.curvature(point.unknowns).root.toarray()
    slopes, prior = np.vstack([point.jacobian, root]), root @ (point.unknowns - problem.start)
    masks = {
        "fitted": np.append(np.ones(point.count, bool) if fitted is None else fitted, [True] * len(root))
    }
    if watched is not None:
        masks["watched"] = np.append(watched, [False] * len(root))
    used = slopes * masks["fitted"][:, None]
    gain, sets = np.linalg.solve(used.T @ used, used.T), list(problem.observations.values())
    return {name: Refitted(sets, prior, slopes, gain, mask) for name, mask in masks.items()}
