"""The trade-off between misfit and regularisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.driver import Fit, invert
from jaxcitcom.inverse.methods import LBFGS, Method
from jaxcitcom.inverse.problem import Problem


class LCurve(NamedTuple):
    """An L-curve: one inversion for each of the `factors` on all regularisers' weights, from the largest
    down.

    `norms` are the penalties at the problem's unscaled weights, so that they measure the models alone.
    """

    factors: np.ndarray
    misfits: np.ndarray
    norms: np.ndarray
    fits: list[Fit]

    @property
    def corner(self) -> int:
        """The index at which the curve, in logarithms, bulges furthest from the line between its ends."""
        points = np.log(np.maximum([self.misfits, self.norms], np.finfo(float).tiny))
        across, up = points - points[:, :1]
        return 1 + int(np.argmax((up * across[-1] - across * up[-1])[1:-1]))


def l_curve(
    problem: Problem,
    factors: Sequence[float] | np.ndarray,
    method: Method = LBFGS(),  # noqa: B008
    iterations: int = 50,
    *,
    start: ArrayLike | Fit | None = None,
    **options: Any,
) -> LCurve:
    """Traces an L-curve: inverts once for each of three or more `factors` on all regularisers' weights.

    Each inversion starts where the smoother one ended, and nothing compiles again. The other arguments are
    those of `invert`.
    """
    falling = np.unique(np.asarray(factors, float))[::-1]
    if len(falling) < 3 or not any(problem.penalty.regularisers.values()):
        raise InputError("an L-curve needs a regulariser, and three or more factors on its weight")
    fits = []
    for scaled in [problem.regularised(factor) for factor in falling]:
        fits.append(invert(scaled, method, iterations, start=start, **options))
        start = fits[-1].unknowns
    norms = np.array([problem.penalty(fit.unknowns)[0] for fit in fits])
    return LCurve(falling, np.array([fit.misfit for fit in fits]), norms, fits)
