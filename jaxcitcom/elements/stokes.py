"""The Stokes operator, K (u, p) = (A u + B'p, B u), with A u = -div(2 eta eps(u)) and B u = -div u."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.kernel import ElementKernel, Tensor, interpolate, isotropic
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import gauss, pressure_basis, square_basis, square_rule


class Mixed(NamedTuple):
    """The unknowns of the Stokes system, or the forces and continuity residuals that are dual to them.

    Attributes:
        velocity: `[column, component, radial node]`.
        pressure: `[element, function, layer]`, the coefficients of the pressure's basis functions.
    """

    velocity: Array
    pressure: Array


def pressure_functions(radial: RadialBasis) -> np.ndarray:
    """The pressure's basis functions at the Gauss points, `[function, lateral point, radial point]`."""
    s, t, _ = square_rule(radial.order)
    basis = pressure_basis(radial.order, s[:, None], t[:, None], gauss(radial.order + 1)[0])
    return basis.astype(radial.points.dtype)


def pressure_at_points(radial: RadialBasis, pressure: Array) -> Array:
    """`pressure[element, function, layer]` at the Gauss points,
    `[element, lateral point, radial point, layer]`.

    It is a matrix product, so that XLA does not fuse it into each of its users and repeat it there.
    """
    functions = np.moveaxis(pressure_functions(radial), 0, -1)
    return contract(
        "sqka,sae->sqke", jnp.broadcast_to(functions, (len(pressure), *functions.shape)), pressure
    )


def pressure_load(radial: RadialBasis, values: Array) -> Array:
    """Sums values at the Gauss points against each pressure function, giving `[element, function, layer]`.

    This is the transpose of `pressure_at_points`.
    """
    functions = pressure_functions(radial)
    return contract("saqk,sqke->sae", jnp.broadcast_to(functions, (len(values), *functions.shape)), values)


def pressure_mass(radial: RadialBasis, weights: Array) -> Array:
    """Each element's mass matrix of the pressure functions, `[function, function, element, layer]`.

    `weights` are the quadrature weights of the Gauss points, times any coefficient.
    """
    functions = pressure_functions(radial)
    return contract("abqk,sqke->abse", functions[:, None] * functions, weights)


def invariant(tensor: Array) -> Array:
    """The second invariant sqrt(t:t / 2) at the Gauss points, of a tensor laid out as `StokesOperator.strain`
    is.

    It is kept just above zero, so that its derivative is finite.
    """
    return jnp.sqrt(jnp.sum(tensor**2, axis=1) / 2 + jnp.finfo(tensor.dtype).tiny ** 0.5)


def deviator(tensor: Array) -> Array:
    """The deviatoric part of a tensor that is laid out as `StokesOperator.strain` is.

    The result has plain components, without Mandel's weights, along a last axis of 11, 22, rr, 12, 1r and 2r.
    """
    parts = jnp.moveaxis(tensor, 1, -1)[..., np.array([0, 1, 5, 2, 3, 4])]
    diagonal = parts[..., :3] - parts[..., :3].mean(axis=-1, keepdims=True)
    return jnp.concatenate([diagonal, parts[..., 3:] * 0.5**0.5], axis=-1)


class StokesOperator(eqx.Module):
    """One rank's part of the Stokes operator K (u, p) = (A u + B'p, B u).

    Its forces lack the halo sum, and no boundary condition is applied.
    """

    kernel: ElementKernel
    area: Array
    """The lateral quadrature weights, as blocks: `[block, element, point]`."""
    stiffness: Array
    """2 eta times the volume of each Gauss point, as blocks."""
    density: Array | None
    """The relative density of a compressible medium, `[radial node]`, near 1, or None.

    With it B u = -div(density u), while the pressure's force stays the transpose of -div u.
    """
    deviatoric: bool = eqx.field(static=True)
    """Whether K leaves the trace of the strain to the pressure alone, as a compressible medium must."""

    def __init__(
        self,
        level: Level,
        radial: RadialBasis,
        stiffness: Array,
        whole: bool = False,
        deviatoric: bool = False,
        density: Array | None = None,
    ) -> None:
        self.kernel, self.deviatoric, self.density = ElementKernel(level, radial, whole), deviatoric, density
        self.area, self.stiffness = self.kernel.cut((level.area, stiffness))

    def with_stiffness(self, stiffness: Array) -> "StokesOperator":
        """A copy with another `stiffness`: 2 eta times volume, `[element, point, point, layer]`."""
        return eqx.tree_at(lambda operator: operator.stiffness, self, self.kernel.cut(stiffness))

    def __call__(self, x: Mixed) -> Mixed:
        radial = self.kernel.radial
        force, continuity = self.on_elements(radial.split(x.velocity), x.pressure)
        return Mixed(radial.join(force), continuity)

    def on_elements(self, split: Array, pressure: Array) -> tuple[Array, Array]:
        """Applies K to a velocity after `RadialBasis.split`, and returns the split forces and B u.

        The layers need not be neighbours.
        """
        kernel, radial = self.kernel, self.kernel.radial
        density, rising = self._compression(split)

        def law(strain: Tensor, data: tuple[Array, Array, Array, Array | None]) -> tuple[Tensor, Array]:
            area, stiffness, pressure, rising = data
            volume = area[:, :, None, None] * radial.weights
            mean = -volume * pressure_at_points(radial, pressure)
            stress = strain.scale(stiffness).shift(
                mean - stiffness * strain.trace / 3 if self.deviatoric else mean
            )
            outflow = strain.trace if rising is None else density * strain.trace + rising
            return stress, pressure_load(radial, -volume * outflow)

        data = self.area, self.stiffness, kernel.cut(pressure), rising
        force, continuity = kernel.sweep(law, split, data)
        return force, kernel.uncut(continuity)

    def _compression(self, split: Array) -> tuple[Array | float, Array | None]:
        """The density at the radial Gauss points, and u_r times its radial slope as blocks.

        Without a density they are 1 and None.
        """
        if self.density is None:
            return 1.0, None
        radial = self.kernel.radial
        density, slope = (
            interpolate(radial.split(self.density), table)
            for table in (radial.values[..., None], radial.derivative)
        )
        upward = interpolate(split[:, 2], radial.values[..., None]) * slope
        nodal, bases = upward[self.kernel.connectivity], self.kernel.bases
        if bases is not None:
            return density, contract("bsqi,bsike->bsqke", bases[0], nodal)
        return density, contract("qi,bsike->bsqke", square_basis(radial.order).astype(upward.dtype), nodal)

    def outflow(self, velocity: Array) -> Array:
        """div(density u) / density at the Gauss points."""
        split = self.kernel.radial.split(velocity)
        density, rising = self._compression(split)

        def law(strain: Tensor, rising: Array | None) -> tuple[None, Array]:
            return None, strain.trace if rising is None else strain.trace + rising / density

        return self.kernel.uncut(self.kernel.sweep(law, split, rising)[1])

    def viscous(self, velocity: Array) -> Array:
        """The viscous forces A u of a velocity, both `[column, component, radial node]`."""
        radial = self.kernel.radial
        force, _ = self.kernel.sweep(lambda e, w: (e.scale(w), None), radial.split(velocity), self.stiffness)
        return radial.join(force)

    def strain(self, velocity: Array) -> Array:
        """The strain of a velocity at the Gauss points, `[element, component, point, point, layer]`.

        The six components are those of `Tensor`'s parts in turn. If `deviatoric`, the trace is removed.
        """
        kernel = self.kernel

        def law(strain: Tensor, _: None) -> tuple[None, Array]:
            return None, jnp.concatenate(
                strain.shift(-strain.trace / 3) if self.deviatoric else strain, axis=1
            )

        return kernel.uncut(kernel.sweep(law, kernel.radial.split(velocity), None)[1])

    def stress_forces(self, stress: Array) -> Array:
        """The nodal forces `[column, component, radial node]` of a stress that is laid out as `strain` is."""
        kernel, radial = self.kernel, self.kernel.radial

        def law(_: None, data: tuple[Array, ...]) -> tuple[Tensor, None]:
            area, stress = data
            return Tensor(*jnp.split(stress, [3, 5], axis=1)).scale(
                area[:, :, None, None] * radial.weights
            ), None

        return radial.join(kernel.sweep(law, None, (self.area, kernel.cut(stress)))[0])

    def gradient(self, pressure: Array) -> Array:
        """The forces B'p, `[column, component, radial node]`, of `pressure[element, function, layer]`."""
        kernel, radial = self.kernel, self.kernel.radial

        def law(_: None, data: tuple[Array, ...]) -> tuple[Tensor, None]:
            area, pressure = data
            volume = area[:, :, None, None] * radial.weights
            return isotropic(-volume * pressure_at_points(radial, pressure)), None

        return radial.join(kernel.sweep(law, None, (self.area, kernel.cut(pressure)))[0])
