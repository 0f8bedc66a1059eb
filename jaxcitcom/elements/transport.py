"""A scalar on the velocity's nodes: advection and diffusion, with streamline upwinding (SUPG).

Values at the Gauss points are `[element, lateral point, radial point, layer]`, and lengths are in units of
the mesh's. There are as many Gauss points as nodes, so radial derivatives are taken among the points.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.elements.kernel import ElementKernel, collect, interpolate, vectors_at_points
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.reference import gauss, lagrange, square_basis


def _lateral(matrix: NumPyOrJax, values: Array) -> Array:
    """Each element's `matrix[row, column]` times its `values[column, radial point, layer]`.

    Both have the elements along a first axis, which the matrix may lack.
    """
    matrix = jnp.broadcast_to(matrix, (len(values), *matrix.shape[-2:]))
    product = contract("sqi,six->sqx", matrix, values.reshape(*values.shape[:2], -1))
    return product.reshape(*product.shape[:2], *values.shape[2:])


def _of_even_nodes(level: Level, table: Array) -> Array:
    """A `table[element, component, point, node]` that acts on an element's columns, made to act on its evenly
    spaced nodes."""
    return (
        table if level.hanging is None else contract("sdqi,sij->sdqj", table, level.hanging.inverse_patterns)
    )


class ScalarSpace(eqx.Module):
    """One rank's tables that give a nodal scalar's values and derivatives at the Gauss points."""

    mesh: Mesh
    kernel: ElementKernel
    forward: Array
    """The matrices `[element, 4 x point, node]` that take nodal values to the lateral Gauss points.

    Their rows give the value, the two lateral slopes and the Laplacian, on the unit sphere.
    """
    backward: Array
    """The transpose of the rows of `forward` for the value and the slopes, `[element, node, 3 x point]`."""
    across: Array
    """The lateral node spacings crossed in a unit of length,
    `[element, reference direction, component, point]`."""
    slope: Array
    """The radial derivative as a matrix among the radial Gauss points, `[from point, to point, layer]`."""
    curvature: Array
    """The radial part of the Laplacian as a matrix among those points, `[from point, to point, layer]`."""
    over_radius: Array
    """1 / r at the Gauss points, `[radial point, layer]`, or 1 in a box."""
    upward: Array
    """The number of radial node spacings in a unit of height, `[layer]`."""

    def __init__(self, mesh: Mesh) -> None:
        level, layout, order = mesh.fine, mesh.layout, mesh.order
        count, points = level.area.shape
        to_points = np.linalg.inv(square_basis(order))
        slopes = 2**0.5 * level.shear.reshape(count, 2, points, points, 3)[..., 2]
        frames = mesh.point_frames[:, :, :2]
        # The divergence of the polynomial through the gradient's Cartesian components.
        cartesian = contract("sqad,saqi->sdqi", frames, slopes)
        among_points = contract(
            "sdqi,ip->sdqp", _of_even_nodes(level, cartesian), cast(to_points, mesh.dtype)
        )
        laplacian = contract("sdqp,sdpi->sqi", among_points, cartesian)
        values = jnp.broadcast_to(level.basis, laplacian.shape)
        self.forward = jnp.concatenate([values, slopes[:, 0], slopes[:, 1], laplacian], axis=1)
        self.backward = jax.lax.optimization_barrier(self.forward[:, : 3 * points].mT)
        numbers = np.stack(np.divmod(np.arange(points), order + 1)).astype(mesh.dtype)
        self.across = contract("di,saqi->sdaq", numbers, _of_even_nodes(level, slopes))

        shape, derivative = lagrange(order, gauss(order + 1)[0])
        thickness, spherical = np.diff(layout.edges), layout.grid.chart.spherical
        once = derivative @ np.linalg.inv(shape)
        over_radius = 1 / np.asarray(layout.radial.points) ** spherical
        slope = once.T[..., None] / thickness
        curvature = (once @ once).T[..., None] / thickness**2 + 2 * spherical * over_radius * slope
        tables: Any = slope, curvature, over_radius, order / thickness
        self.slope, self.curvature, self.over_radius, self.upward = cast(tables, mesh.dtype)
        self.mesh, self.kernel = mesh, ElementKernel(level, mesh.radial)

    def along_columns(self, nodal: Array) -> Array:
        """Interpolates `nodal[..., radial node]` to the radial Gauss points, `[..., radial point, layer]`."""
        return interpolate(self.mesh.radial.split(nodal), self.mesh.radial.values[..., None])

    def values(self, nodal: Array) -> Array:
        """A scalar `nodal[column, radial node]` at the Gauss points,
        `[element, lateral point, radial point, layer]`."""
        level = self.mesh.fine
        return _lateral(level.basis.astype(nodal.dtype), level.gather(self.along_columns(nodal)))

    def vectors(self, nodal: Array) -> Array:
        """A velocity `nodal[column, component, radial node]` at the Gauss points.

        The result is `[element, component, lateral point, radial point, layer]`.
        """
        tangential = vectors_at_points(self.mesh.fine, self.along_columns(nodal))
        return jnp.concatenate([tangential, self.values(nodal[:, 2])[:, None]], axis=1)

    def crossings(self, velocity: Array) -> tuple[Array, Array, Array]:
        """The node spacings that a velocity from `vectors` crosses in unit time, along s, t and r."""
        across = self.across[..., None, None] * self.over_radius
        first, second = (across[:, d, 0] * velocity[:, 0] + across[:, d, 1] * velocity[:, 1] for d in (0, 1))
        return first, second, velocity[:, 2] * self.upward

    def inverse_spacings(self) -> tuple[Array, Array, Array]:
        """One over the square of the distance between nodes, along s, along t and upward."""
        lateral = (self.across**2).sum(axis=2)[..., None, None] * self.over_radius**2
        return lateral[:, 0], lateral[:, 1], self.upward**2


class Transport(NamedTuple):
    """The coefficients of `storage` T + `flux` . grad T - div(`conductivity` grad T) = source, at the Gauss
    points.

    The flux has no divergence but for `leak`, since a discrete velocity lacks one only on average over each
    element. The term `leak` (T - T at the element's centre) then conserves heat, and keeps a uniform T
    uniform. The residual is also tested against `delay` `flux` . grad of each shape function.
    """

    storage: Array
    flux: Array
    """The advecting velocity times `storage`, `[element, component, lateral point, radial point, layer]`."""
    leak: Array
    """The divergence that the discrete flux has at each Gauss point."""
    delay: Array
    """The parameter of streamline upwinding at each Gauss point, from `upwinding`."""
    conductivity: Array
    """The conductivity, which varies only with radius: `[radial point, layer]`."""


def upwinding(space: ScalarSpace, flux: Array, conductivity: Array) -> Array:
    """The parameter of streamline upwinding at the Gauss points, which is `Transport.delay`.

    It is h / (2 |flux|) where advection rules and h^2 / (12 k) where diffusion does, with h the node spacing
    and k the conductivity. It does not depend on the time step, and so neither does a steady state.
    """
    advective = sum(rate**2 for rate in space.crossings(flux))
    diffusive = sum((conductivity * inverse) ** 2 for inverse in space.inverse_spacings())
    return jax.lax.rsqrt(4 * advective + 144 * diffusive)


class TransportOperator(eqx.Module):
    """One rank's part of the advection-diffusion operator of a `Transport` equation.

    Its result lacks the halo sum, and no boundary condition is applied.
    """

    space: ScalarSpace
    blocks: tuple[Array, ...]
    """The lateral tables, and the equation's storage, flux, leak and delay, cut into the kernel's blocks."""
    conductivity: Array

    def __init__(self, space: ScalarSpace, equation: Transport) -> None:
        tables = space.forward, space.backward, space.mesh.fine.area
        self.space, self.conductivity = space, equation.conductivity
        self.blocks = space.kernel.cut((*tables, *equation[:4]))

    def __call__(self, field: Array, source: Array | None = None) -> Array:
        """The equation's residual for `field`, both `[column, radial node]`.

        `source` is given at the Gauss points. Without it the residual is linear in the field.
        """
        space, radial = self.space, self.space.mesh.radial
        columns, k = space.along_columns(field), self.conductivity
        rising_k = interpolate(k - k[:1], space.slope)

        def block(total: Array, tables: tuple[Any, ...]) -> tuple[Array, None]:
            nodes, forward, backward, area, storage, flux, leak, delay, source = tables
            gathered = columns.at[nodes].get(mode="promise_in_bounds")
            value, first, second, lateral = jnp.split(_lateral(forward, gathered), 4, axis=1)
            slopes = first * space.over_radius, second * space.over_radius, interpolate(value, space.slope)
            laplacian = lateral * space.over_radius**2 + interpolate(value, space.curvature)
            balance = storage * value + sum(flux[:, d] * slope for d, slope in enumerate(slopes))
            balance = balance if source is None else balance - source
            conducted = k * laplacian + rising_k * slopes[2]
            volume, upwind = area[:, :, None, None] * radial.weights, delay * (balance - conducted)
            pulls = [volume * (k * slope + upwind * flux[:, d]) for d, slope in enumerate(slopes)]
            tested = volume * (balance + leak * (value - _at_centre(value))) + collect(pulls[2], space.slope)
            tested = jnp.concatenate([tested, *(pull * space.over_radius for pull in pulls[:2])], axis=1)
            return total.at[nodes].add(_lateral(backward, tested), mode="promise_in_bounds"), None

        data = space.kernel.connectivity, *self.blocks, space.kernel.cut(source)
        total, _ = jax.lax.scan(block, jnp.zeros_like(columns), data)
        return radial.join(collect(total, radial.values[..., None]))


def _at_centre(value: Array) -> Array:
    """Each element's value at its centre, from those at its Gauss points: the middle one, or at order 1 the
    mean."""
    return value[:, 4:5, 1:2] if value.shape[1] == 9 else value.mean(axis=(1, 2), keepdims=True)


def line_matrices(space: ScalarSpace, equation: Transport) -> Array:
    """The entries of the transport operator that couple nodes of one column, less its small terms.

    The result is `[radial node, radial node, column, layer]`, after the halo sum. It has a definite symmetric
    part, because advection is written in its skew form.
    """
    mesh, (storage, flux, _, delay, k) = space.mesh, equation
    level, volume, over_radius = mesh.fine, mesh.weights, space.over_radius**2
    shape, first, second, _ = jnp.split(space.forward.mT, 4, axis=2)

    def columns(*terms: tuple[Array, Array]) -> Array:
        tables, values = (
            jnp.concatenate(part, axis) for part, axis in zip(zip(*terms, strict=True), (2, 1), strict=True)
        )
        return level.halo.sum(level.scatter(_lateral(tables, values)))

    stream = volume * delay * over_radius
    flat = columns(
        (shape**2, volume * storage),
        (first**2, volume * k * over_radius + stream * flux[:, 0] ** 2),
        (second**2, volume * k * over_radius + stream * flux[:, 1] ** 2),
        (2 * first * second, stream * flux[:, 0] * flux[:, 1]),
    )
    steep = columns((shape**2, volume * (k + delay * flux[:, 2] ** 2)))
    skew = columns((shape**2, volume * flux[:, 2] * (1 - delay * storage) / 2))
    value, slope = mesh.radial.values[..., None], mesh.radial.derivative
    pairs = value[:, None] * value, slope[:, None] * slope, value[:, None] * slope - slope[:, None] * value
    terms = zip((flat, steep, skew), pairs, strict=True)
    return sum(w[:, n] * p[:, :, None, n] for w, p in terms for n in range(mesh.order + 1))  # type: ignore[return-value]
