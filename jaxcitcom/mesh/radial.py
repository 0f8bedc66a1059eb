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
    """Tables `[..., point, radial element]`, in the mesh's unit of length. In a box, r is 1 in the metric."""

    points: Array
    weights: Array
    """Gauss weight times thickness times r^2."""
    over_radius: Array
    """`[node, point, element]`: the shape functions over r."""
    derivative: Array
    shear: Array
    """`[node, component, point, element]`: d - v for the tangential components, v for the radial one."""

    @property
    def order(self) -> int:
        return len(self.points) - 1

    @property
    def values(self) -> np.ndarray:
        """The shape functions, `[node, point]`."""
        return lagrange(self.order, gauss(self.order + 1)[0])[0].T.astype(self.points.dtype)

    def split(self, field: Array) -> Array:
        """`[..., radial node]` to `[..., node of the element, element]`."""
        last = field.shape[-1] - self.order
        return jnp.stack([field[..., j : last + j : self.order] for j in range(self.order + 1)], axis=-2)

    def join(self, values: Array) -> Array:
        """The transpose of `split`."""
        top = values[..., -1, :]
        bottom = values[..., 0, :] + jnp.concatenate([jnp.zeros_like(top[..., :1]), top[..., :-1]], axis=-1)
        inner = jnp.stack([bottom, *(values[..., j, :] for j in range(1, self.order))], axis=-1)
        return jnp.concatenate([inner.reshape(*top.shape[:-1], -1), top[..., -1:]], axis=-1)

    def ends(self) -> "RadialBasis":
        """The bottom and top elements alone."""
        return jax.tree.map(end_elements, self)


def end_elements(values: Array) -> Array:
    return jnp.stack([values[..., 0], values[..., -1]], axis=-1)


def build_radial_basis(edges: np.ndarray, order: int, spherical: bool) -> RadialBasis:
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
    """The nodes that matter at each radius and their shape functions there, both `[..., node]`."""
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
    """The least-squares fit to a broken line that is zero beyond its knots. The two end nodes stay zero."""
    pieces, (x, w) = np.unique(np.concatenate([edges, knots])), gauss(order + 1)
    radius = (pieces[:-1] + np.diff(pieces) * x[:, None]).ravel()
    root, basis = np.sqrt(w[:, None] * np.diff(pieces)).ravel(), np.zeros((len(radius), order * len(edges)))
    np.put_along_axis(basis, *radial_shapes(edges, order, radius), axis=1)
    basis = root[:, None] * basis[:, 1 : order * (len(edges) - 1)]
    return np.pad(np.linalg.lstsq(basis, root * np.interp(radius, knots, values, 0, 0))[0], 1)


def radial_grid(
    inner: float, outer: float, elements: int, boundaries: Sequence[float] | np.ndarray = ()
) -> np.ndarray:
    """Element boundaries from `inner` to `outer`, as even as they can be while including `boundaries`.

    Give the radii where viscosity or density jumps: a jump inside an element costs the method its order.
    Those outside the range, or closer to another than 1e-4 of it, are left out. Every layer gets at least
    one element, so there are more than `elements` if there are more layers.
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
