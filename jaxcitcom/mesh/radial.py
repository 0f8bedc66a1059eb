"""The radial grid: its nodes, Gauss points and shape functions."""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.errors import InputError
from jaxcitcom.mesh.reference import find_interval, gauss, lagrange, subdivide


class RadialBasis(eqx.Module):
    """The radial shape functions and quadrature, as tables `[..., point, radial element]`.

    Lengths are in units of `Layout.length`. In a box, r is 1 in the metric.
    """

    points: Array
    """The radius, or z in a box, of each Gauss point, `[point, element]`."""
    weights: Array
    """The quadrature weights `[point, element]`: Gauss weight times thickness times r^2."""
    over_radius: Array
    """The shape functions divided by r, `[node, point, element]`."""
    derivative: Array
    """The radial derivatives of the shape functions, `[node, point, element]`."""
    shear: Array
    """The radial factors of the shear strain, `[node, component, point, element]`.

    For the tangential components they are `derivative`, less `over_radius` on a sphere. For the radial
    component they are `over_radius`.
    """

    @property
    def order(self) -> int:
        """The polynomial degree of the shape functions, 1 or 2."""
        return len(self.points) - 1

    @property
    def values(self) -> np.ndarray:
        """The shape functions at the Gauss points, `[node, point]`, which are the same in every element."""
        return lagrange(self.order, gauss(self.order + 1)[0])[0].T.astype(self.points.dtype)

    def split(self, field: Array) -> Array:
        """Regroups `field[..., radial node]` as `[..., node of the element, element]`, repeating shared
        nodes."""
        last = field.shape[-1] - self.order
        return jnp.stack([field[..., j : last + j : self.order] for j in range(self.order + 1)], axis=-2)

    def join(self, values: Array) -> Array:
        """Adds `values[..., node of the element, element]` into `[..., radial node]`: the transpose of
        `split`."""
        top = values[..., -1, :]
        bottom = values[..., 0, :] + jnp.concatenate([jnp.zeros_like(top[..., :1]), top[..., :-1]], axis=-1)
        inner = jnp.stack([bottom, *(values[..., j, :] for j in range(1, self.order))], axis=-1)
        return jnp.concatenate([inner.reshape(*top.shape[:-1], -1), top[..., -1:]], axis=-1)

    def ends(self) -> "RadialBasis":
        """The same basis with only its bottom and top elements."""
        return jax.tree.map(end_elements, self)


def end_elements(values: Array) -> Array:
    """The bottom and top elements of `values[..., radial element]`, as `[..., 2]`."""
    return jnp.stack([values[..., 0], values[..., -1]], axis=-1)


def build_radial_basis(edges: np.ndarray, order: int, spherical: bool) -> RadialBasis:
    """The `RadialBasis` of the elements between `edges`, in NumPy."""
    x, w = gauss(order + 1)
    shape, slope = lagrange(order, x)
    thickness = np.diff(edges)
    points = edges[:-1] + thickness * x[:, None]
    metric = points if spherical else np.ones_like(points)
    over_radius = shape.T[..., None] / metric
    derivative = slope.T[..., None] / thickness
    tangential = derivative - spherical * over_radius
    shear: Any = np.stack([tangential, tangential, over_radius], axis=1)
    return RadialBasis(points, w[:, None] * thickness * metric**2, over_radius, derivative, shear)


def radial_shapes(edges: np.ndarray, order: int, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the element around each radius, and their shape functions there, both `[..., node]`."""
    element = find_interval(edges, radius)
    shape, _ = lagrange(order, (radius - edges[element]) / np.diff(edges)[element])
    return order * element[..., None] + np.arange(order + 1), shape


def node_weights(
    edges: np.ndarray, order: int, power: int, between: tuple[float, float] | None = None
) -> np.ndarray:
    """The integral of each node's shape function times r^power, over the whole grid or a layer of it."""
    limits = edges if between is None else np.clip(edges, *between)
    x, w = gauss(order + 3)
    radius = limits[:-1] + np.diff(limits) * x[:, None]
    nodes, shape = radial_shapes(edges, order, radius)
    weights = shape * (w[:, None] * np.diff(limits) * radius**power)[..., None]
    return np.bincount(nodes.ravel(), weights.ravel(), len(subdivide(edges, order)))


def project_on_nodes(edges: np.ndarray, order: int, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The nodal values `[radial node]` that best fit a piecewise linear function of radius, by least squares.

    The function has `values` at the radii `knots`, and is zero beyond them. The two end nodes stay zero.
    """
    pieces, (x, w) = np.unique(np.concatenate([edges, knots])), gauss(order + 1)
    radius = (pieces[:-1] + np.diff(pieces) * x[:, None]).ravel()
    root, basis = np.sqrt(w[:, None] * np.diff(pieces)).ravel(), np.zeros((len(radius), order * len(edges)))
    np.put_along_axis(basis, *radial_shapes(edges, order, radius), axis=1)
    basis = root[:, None] * basis[:, 1 : order * (len(edges) - 1)]
    return np.pad(np.linalg.lstsq(basis, root * np.interp(radius, knots, values, 0, 0))[0], 1)


def radial_grid(
    inner: float, outer: float, elements: int, boundaries: Sequence[float] | np.ndarray = ()
) -> np.ndarray:
    """The radii of element boundaries from `inner` to `outer`, as even as they can be while including
    `boundaries`.

    Give as `boundaries` the radii where viscosity or density jumps: a jump inside an element costs the method
    its order. Those outside the range, or closer to another than 1e-4 of the range, are left out. Every layer
    between them gets at least one element, so there are more than `elements` if there are more layers.
    """
    if not (np.isfinite([inner, outer]).all() and inner < outer):
        raise InputError(f"the inner radius ({inner:g}) must be less than the outer one ({outer:g})")
    if not isinstance(elements, numbers.Integral) or not 1 <= elements <= 100_000:
        raise InputError(f"radial elements must be a whole number from 1 to 100000, not {elements}")
    close = 1e-4 * (outer - inner)
    fixed = [inner]
    for radius in np.sort(np.asarray(boundaries, float)):
        if fixed[-1] + close < radius < outer - close:
            fixed.append(radius)
    thickness = np.diff([*fixed, outer])
    counts = np.ones(len(fixed), int)
    for _ in range(elements - len(fixed)):
        counts[np.argmax(thickness / counts)] += 1
    layers = [low + width * np.arange(n) / n for low, width, n in zip(fixed, thickness, counts, strict=True)]
    return np.concatenate([*layers, [outer]])
