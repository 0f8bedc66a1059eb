"""How the studies choose a regularisation without the withheld sites: on parts of the fitted ones."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import study

from jaxcitcom import inverse
from jaxcitcom.inverse.problem import Evaluation

FAINT = 1e-6
"""The factor on the residuals of `Watched` data."""
SPLITS = 20
"""The number of times that a quarter of the fitted sites is drawn, to be predicted from the others."""


class Watched(inverse.Observations):
    """Data that are too faint to pull a fit, and whose misfits and Jacobian it works out on its way."""

    data: inverse.Observations

    def residuals(self, result: Any) -> Any:
        return FAINT * self.data.residuals(result)


def watching(fitted: Mapping[str, Any], watched: Mapping[str, Any]) -> dict[str, Any]:
    return dict(fitted) | {f"watched {name}": Watched(data) for name, data in watched.items()}


def show(fit: inverse.Fit) -> None:
    """A callback of `invert` that prints its progress, with the misfit of the watched data."""
    solves, seconds = fit.history["solves"][-1], fit.history["seconds"][-1]
    study.say(
        f"  Iteration {fit.iteration}: objective {fit.objective:.1f}, watched misfit "
        f"{watched_misfits(fit)[-1]:.1f}, {solves} solves, {seconds:.0f} s"
    )


def watched_misfits(fit: inverse.Fit) -> np.ndarray:
    """The misfit of all watched data, at the start and after each iteration."""
    is_watched = [name.startswith("watched") for name, _ in fit.counts]
    return fit.history["misfits"][:, is_watched].sum(axis=1) / FAINT**2


def stopped_early(problem: inverse.Problem, iterations: int) -> np.ndarray:
    """The iterate of L-BFGS that best predicts the watched data, which must not be fitted too."""
    fit = inverse.invert(problem, inverse.LBFGS(), iterations, tolerance=1e-3, callback=show)
    best = int(np.argmin(watched_misfits(fit)))
    study.say(f"  Iterate {best} of {fit.iteration} best predicts the sites that it has not seen")
    return fit.history["unknowns"][best]


def best_prior(problem: inverse.Problem, unknowns: np.ndarray, priors: list[dict], cluster: float) -> int:
    """The index of that of the `priors` which best predicts a quarter of the fitted sites from the others.

    The problem is made linear at `unknowns`. Its watched data, which are of the fitted sites, give the score.
    """
    point = problem.evaluate(unknowns)
    jacobian = point.jacobian
    at_start = np.concatenate(list(point.residuals.values())) - jacobian @ (unknowns - problem.start)
    precisions = [problem.regularised(x).penalty.curvature(unknowns).matrix.toarray() for x in priors]
    scores, unfitted = np.zeros(len(priors)), 0.0
    for fitted, scored in splits(point, cluster):
        information, pull = jacobian[fitted].T @ jacobian[fitted], jacobian[fitted].T @ at_start[fitted]
        changes = np.transpose([-np.linalg.solve(information + each, pull) for each in precisions])
        scores += np.sum((at_start[scored, None] + jacobian[scored] @ changes) ** 2, axis=0)
        unfitted += np.sum(at_start[scored] ** 2)
    best = int(np.argmin(scores))
    shares = (
        f"{scores[best] / unfitted:.2f} of the start's misfit, and the worst {scores.max() / unfitted:.2f}"
    )
    study.say(f"  Of {len(priors)} priors, {priors[best]} leaves {shares}")
    return best


def splits(point: Evaluation, cluster: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Masks of the residuals that are fitted, and of the watched ones that are scored, for each split."""
    problem, residuals = point.problem, point.residuals
    sets = {name: getattr(data, "data", data) for name, data in problem.observations.items()}
    is_watched = np.concatenate(
        [np.full(len(x), name.startswith("watched")) for name, x in residuals.items()]
    )
    for seed in range(1, SPLITS + 1):
        _, left_out = inverse.withhold(sets, 0.25, cluster=cluster, seed=seed)
        masks = [
            np.isin(sets[name].names, left_out[name].names) if name in left_out else np.zeros(len(x), bool)
            for name, x in residuals.items()
        ]
        yield ~np.concatenate(masks) & ~is_watched, np.concatenate(masks) & is_watched
