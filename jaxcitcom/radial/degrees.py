"""Load Love numbers at every degree from those at a few. They are smooth in the logarithm of the degree."""

from typing import NamedTuple

import numpy as np

# The lowest degree whose Love numbers may be interpolated.
_FIRST_INTERPOLATED = 8
# The number of interpolation nodes for each factor of e in the degree.
_NODES_PER_E_FOLD = 5.5


class Sampling(NamedTuple):
    """The degrees at which to solve for Love numbers, and the matrix that interpolates to all wanted degrees.

    `degrees` is `[solved]`, and they need not be whole. `matrix` is `[wanted, solved]`.
    """

    degrees: np.ndarray
    matrix: np.ndarray


def sampling(lowest: int, highest: int) -> Sampling:
    """Choose the degrees to solve for, from which all of `lowest` to `highest` can be interpolated.

    Degrees below 8 are solved themselves, and the rest at Chebyshev nodes in the logarithm of the degree. If
    that would save no solves, every degree is solved.
    """
    wanted = np.arange(lowest, highest + 1.0)
    exact, rest = wanted[wanted < _FIRST_INTERPOLATED], wanted[wanted >= _FIRST_INTERPOLATED]
    span = np.log(highest / _FIRST_INTERPOLATED)
    order = max(int(np.ceil(_NODES_PER_E_FOLD * span)), 8)
    if len(rest) <= order + 1:
        return Sampling(wanted, np.eye(len(wanted)))
    nodes = np.polynomial.chebyshev.chebpts2(order + 1)
    at_nodes, at_rest = (
        np.polynomial.chebyshev.chebvander(x, order) for x in (nodes, 2 * np.log(rest / rest[0]) / span - 1)
    )
    matrix = np.eye(len(wanted), len(exact) + len(nodes))
    matrix[len(exact) :, len(exact) :] = at_rest @ np.linalg.inv(at_nodes)
    return Sampling(np.append(exact, rest[0] * np.exp(span * (nodes + 1) / 2)), matrix)
