"""The operator -div(conductivity grad) of a scalar, on any multigrid level and with any conductivity."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.kernel import collect, interpolate
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis


class Diffusion(eqx.Module):
    """The assembled operator -div(conductivity grad) on fields `[column, 1, radial node]`.

    Nothing flows through any boundary.
    """

    level: Level
    radial: RadialBasis
    slopes: Array
    """The lateral slopes of the shape functions, `[element, 2 x point, node]`."""
    shapes: Array
    """The lateral shape functions, `[element, point, node]`."""
    transposes: tuple[Array, Array]
    """The transposes of `slopes` and `shapes`, stored as `ElementKernel.transposes` is."""
    conductance: Array
    """The conductivity times the volume of each Gauss point."""

    def __init__(self, level: Level, radial: RadialBasis, conductivity: Array) -> None:
        self.level, self.radial = level, radial
        self.slopes = 2**0.5 * level.shear[..., 2::3]
        self.shapes = jnp.broadcast_to(level.basis, (*level.area.shape, level.area.shape[1]))
        self.transposes = jax.lax.optimization_barrier((self.slopes.mT, self.shapes.mT))
        self.conductance = conductivity * level.area[:, :, None, None] * radial.weights

    def __call__(self, field: Array) -> Array:
        level, radial = self.level, self.radial
        nodal = level.gather(radial.split(field[:, 0]))
        count, _, *points = nodal.shape

        def times(matrix: Array, values: Array) -> Array:
            product = contract("sqi,six->sqx", matrix, values.reshape(count, matrix.shape[2], -1))
            return product.reshape(count, -1, *points)

        # Differences come first, so that rounding makes no flux of a large, uniform value.
        lateral = times(self.slopes, interpolate(nodal - nodal[:, :1], radial.over_radius))
        upward = times(self.shapes, interpolate(nodal - nodal[:, :, :1], radial.derivative))
        lateral = lateral.reshape(count, 2, -1, *points) * self.conductance[:, None]
        outflow = collect(times(self.transposes[0], lateral), radial.over_radius)
        outflow += collect(times(self.transposes[1], upward * self.conductance), radial.derivative)
        return level.halo.sum(radial.join(level.scatter(outflow)))[:, None]

    def _parts(self) -> tuple[tuple[Array, Array], ...]:
        """The lateral table `[element, direction, point, node]` and the radial one, of each gradient."""
        slopes = self.slopes.reshape(len(self.slopes), 2, *self.shapes.shape[1:])
        return (slopes, self.radial.over_radius), (self.shapes[:, None], self.radial.derivative)

    def line_matrices(self) -> Array:
        """The entries that couple the nodes of one column, laid out as by `assembly.line_matrices`."""
        level, total = self.level, jnp.zeros((), self.conductance.dtype)
        for lateral, table in self._parts():
            weight = level.halo.sum(
                level.scatter(contract("sqn,sqke->snke", (lateral**2).sum(1), self.conductance))
            )
            total += jnp.sum((table[:, None] * table)[:, :, None] * weight, axis=3)
        return total[:, :, :, None]

    def element_matrices(self, layer: Array) -> Array:
        """The matrix on each element of one layer, with the unknowns ordered by (radial node, node)."""
        root = jnp.sqrt(self.conductance[..., layer])[:, None, :, :, None, None]
        rows = jnp.concatenate(
            [
                root * lateral[:, :, :, None, None] * table[..., layer].T[..., None]
                for lateral, table in self._parts()
            ],
            axis=1,
        )
        rows = rows.reshape(len(rows), -1, rows.shape[-2] * rows.shape[-1])
        return contract("sxa,sxb->sab", rows, rows)
