"""Lagrange shape functions and Gauss points on the unit interval and the unit square."""

import numpy as np


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(order: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and derivatives `[..., node]` of the shape functions on evenly spaced nodes."""
    inverse = np.linalg.inv(np.vander(np.linspace(0, 1, order + 1), increasing=True))
    powers, shape = np.vander(np.ravel(x), order + 1, increasing=True), (*np.shape(x), order + 1)
    slopes = np.arange(1, order + 1)[:, None] * inverse[1:]
    return (powers @ inverse).reshape(shape), (powers[:, :-1] @ slopes).reshape(shape)


def lagrange_square(order: int, s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values `[..., node]` and derivatives `[..., direction, node]`; t runs fastest among the nodes."""
    (a, da), (b, db) = lagrange(order, s), lagrange(order, t)

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = left[..., :, None] * right[..., None, :]
        return product.reshape(*product.shape[:-2], (order + 1) ** 2)

    return outer(a, b), np.stack([outer(da, b), outer(a, db)], axis=-2)


def square_rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The element's Gauss points s, t and their weights."""
    x, w = gauss(order + 1)
    return np.repeat(x, order + 1), np.tile(x, order + 1), np.kron(w, w)


def square_basis(order: int) -> np.ndarray:
    """The shape functions at the element's Gauss points, `[point, node]`."""
    return lagrange_square(order, *square_rule(order)[:2])[0]


def subdivide(edges: np.ndarray, order: int) -> np.ndarray:
    """The nodes of a row of elements."""
    return np.interp(np.arange(order * (len(edges) - 1) + 1) / order, np.arange(len(edges)), edges)


def find_interval(edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The element that holds each x; the end elements take what lies beyond them."""
    return np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)


def pressure_basis(order: int, s: np.ndarray, t: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The discontinuous pressure's functions `[function, ...]` in the unit cube: constant, or also linear."""
    functions = np.stack(np.broadcast_arrays(1.0, 2 * s - 1, 2 * t - 1, 2 * r - 1))
    return functions if order == 2 else functions[:1]
