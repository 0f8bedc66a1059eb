"""Lagrange shape functions and Gauss points on the unit interval and the unit square."""

import numpy as np


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of the Gauss-Legendre rule with `count` points on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange_coefficients(order: int) -> np.ndarray:
    """The coefficients `[power, node]` of the Lagrange polynomials on evenly spaced nodes in [0, 1]."""
    return np.linalg.inv(np.vander(np.linspace(0, 1, order + 1), increasing=True))


def lagrange(order: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and derivatives `[..., node]` at x of the Lagrange polynomials on evenly spaced nodes in [0,
    1]."""
    inverse = lagrange_coefficients(order)
    powers, shape = np.vander(np.ravel(x), order + 1, increasing=True), (*np.shape(x), order + 1)
    slopes = np.arange(1, order + 1)[:, None] * inverse[1:]
    return (powers @ inverse).reshape(shape), (powers[:, :-1] @ slopes).reshape(shape)


def lagrange_square(order: int, s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit square's shape functions `[..., node]` and their derivatives `[..., direction, node]` at (s,
    t).

    Among the nodes, t runs fastest.
    """
    (a, da), (b, db) = lagrange(order, s), lagrange(order, t)

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = left[..., :, None] * right[..., None, :]
        return product.reshape(*product.shape[:-2], (order + 1) ** 2)

    return outer(a, b), np.stack([outer(da, b), outer(a, db)], axis=-2)


def square_rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coordinates s and t and the weights of the (order + 1)^2 Gauss points of the unit square."""
    x, w = gauss(order + 1)
    return np.repeat(x, order + 1), np.tile(x, order + 1), np.kron(w, w)


def spread(spans: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The places `[span, point]` at the shares `x[point]` of the way along each of `spans[span, 2]`."""
    return spans[:, :1] + np.diff(spans) * x


def square_nodes(order: int, s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The s and t `[element, node]` of the nodes of elements that span `s` and `t`, each `[element, 2]`."""
    x = np.linspace(0, 1, order + 1)
    return spread(s, np.repeat(x, order + 1)), spread(t, np.tile(x, order + 1))


def side_nodes(order: int) -> np.ndarray:
    """The nodes along the square's sides of least s, greatest s, least t and greatest t, `[side, node]`."""
    square = np.arange((order + 1) ** 2).reshape(order + 1, -1)
    return np.stack([square[0], square[-1], square[:, 0], square[:, -1]])


def square_basis(order: int) -> np.ndarray:
    """The shape functions at the element's Gauss points, `[point, node]`."""
    return lagrange_square(order, *square_rule(order)[:2])[0]


def subdivide(edges: np.ndarray, order: int) -> np.ndarray:
    """The positions of the nodes in a row of elements between `edges`, each cut into `order` equal parts."""
    return np.interp(np.arange(order * (len(edges) - 1) + 1) / order, np.arange(len(edges)), edges)


def find_interval(edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The index of the interval of `edges` that holds each x. The end intervals take what lies beyond."""
    return np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)


def pressure_basis(order: int, s: np.ndarray, t: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The basis functions `[function, ...]` of the discontinuous pressure, at (s, t, r) in the unit cube.

    There is a constant, and at order 2 also three linear functions.
    """
    functions = np.stack(np.broadcast_arrays(1.0, 2 * s - 1, 2 * t - 1, 2 * r - 1))
    return functions if order == 2 else functions[:1]
