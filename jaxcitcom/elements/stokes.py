"""The Stokes operator, K (u, p) = (A u + B'p, B u), with A u = -div(2 eta eps(u)) and B u = -div u."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.kernel import Kernel, Tensor, interpolate, isotropic
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import RadialBasis
from jaxcitcom.mesh.reference import gauss, pressure_basis, square_basis, square_rule


class Mixed(NamedTuple):
    """Velocity `[column, component, radial node]` and pressure `[element, function, layer]`, or duals."""

    velocity: Array
    pressure: Array


def pressure_functions(radial: RadialBasis) -> np.ndarray:
    """The pressure's functions at the Gauss points, `[function, lateral point, radial point]`."""
    s, t, _ = square_rule(radial.order)
    basis = pressure_basis(radial.order, s[:, None], t[:, None], gauss(radial.order + 1)[0])
    return basis.astype(radial.points.dtype)


def pressure_at_points(radial: RadialBasis, pressure: Array) -> Array:
    """As a product, so that XLA does not fuse it into each of its users and repeat it there."""
    functions = np.moveaxis(pressure_functions(radial), 0, -1)
    return contract(
        "sqka,sae->sqke", jnp.broadcast_to(functions, (len(pressure), *functions.shape)), pressure
    )


def pressure_load(radial: RadialBasis, values: Array) -> Array:
    """The transpose of `pressure_at_points`."""
    functions = pressure_functions(radial)
    return contract("saqk,sqke->sae", jnp.broadcast_to(functions, (len(values), *functions.shape)), values)


def pressure_mass(radial: RadialBasis, weights: Array) -> Array:
    """Each element's integrals of pairs of pressure functions, `[function, function, element, layer]`."""
    functions = pressure_functions(radial)
    return contract("abqk,sqke->abse", functions[:, None] * functions, weights)


def invariant(tensor: Array) -> Array:
    """sqrt(t:t / 2) of a tensor laid out as `StokesOperator.strain` is, kept off zero for its derivative."""
    return jnp.sqrt(jnp.sum(tensor**2, axis=1) / 2 + jnp.finfo(tensor.dtype).tiny ** 0.5)


def deviator(tensor: Array) -> Array:
    """From the kernel's order and Mandel's weights to a last axis of 11, 22, rr, 12, 1r and 2r."""
    parts = jnp.moveaxis(tensor, 1, -1)[..., np.array([0, 1, 5, 2, 3, 4])]
    diagonal = parts[..., :3] - parts[..., :3].mean(axis=-1, keepdims=True)
    return jnp.concatenate([diagonal, parts[..., 3:] * 0.5**0.5], axis=-1)


class StokesOperator(eqx.Module):
    """The rank's own part of K: its forces lack the halo sum, and no boundary condition is applied."""

    kernel: Kernel
    area: Array
    stiffness: Array
    """2 eta times the volume of each Gauss point, as blocks."""
    density: Array | None
    """At the radial nodes, near 1. With it B u = -div(density u), while the force stays B'p of -div u."""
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
        self.kernel, self.deviatoric, self.density = Kernel(level, radial, whole), deviatoric, density
        self.area, self.stiffness = self.kernel.cut((level.area, stiffness))

    def with_stiffness(self, stiffness: Array) -> "StokesOperator":
        return eqx.tree_at(lambda operator: operator.stiffness, self, self.kernel.cut(stiffness))

    def __call__(self, x: Mixed) -> Mixed:
        radial = self.kernel.radial
        force, continuity = self.on_elements(radial.split(x.velocity), x.pressure)
        return Mixed(radial.join(force), continuity)

    def on_elements(self, split: Array, pressure: Array) -> tuple[Array, Array]:
        """K between split velocities and forces, whose layers need not be neighbours."""
        kernel, radial = self.kernel, self.kernel.radial
        density, rising = self._compression(split)

        def law(strain: Tensor, data: tuple[Any, ...]) -> tuple[Tensor, Array]:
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

    def _compression(self, split: Array) -> tuple[Any, Array | None]:
        """The density at the Gauss points, and u_r times its slope, as blocks."""
        if self.density is None:
            return 1.0, None
        radial = self.kernel.radial
        density, slope = (
            interpolate(radial.split(self.density), table)
            for table in (radial.values[..., None], radial.derivative)
        )
        upward = interpolate(split[:, 2], radial.values[..., None]) * slope
        basis = square_basis(radial.order).astype(upward.dtype)
        return density, contract("qi,bsike->bsqke", basis, upward[self.kernel.connectivity])

    def outflow(self, velocity: Array) -> Array:
        """div(density u) / density at the Gauss points."""
        split = self.kernel.radial.split(velocity)
        density, rising = self._compression(split)

        def law(strain: Tensor, rising: Array | None) -> tuple[None, Array]:
            return None, strain.trace if rising is None else strain.trace + rising / density

        return self.kernel.uncut(self.kernel.sweep(law, split, rising)[1])

    def viscous(self, velocity: Array) -> Array:
        """A u."""
        radial = self.kernel.radial
        force, _ = self.kernel.sweep(lambda e, w: (e.scale(w), None), radial.split(velocity), self.stiffness)
        return radial.join(force)

    def strain(self, velocity: Array) -> Array:
        """The strain that K sees, `[element, component, point, point, layer]`: `Tensor`'s parts in turn."""
        kernel = self.kernel

        def law(strain: Tensor, _: None) -> tuple[None, Array]:
            return None, jnp.concatenate(
                strain.shift(-strain.trace / 3) if self.deviatoric else strain, axis=1
            )

        return kernel.uncut(kernel.sweep(law, kernel.radial.split(velocity), None)[1])

    def stress_forces(self, stress: Array) -> Array:
        """The nodal forces of a stress that is laid out as `strain` is."""
        kernel, radial = self.kernel, self.kernel.radial

        def law(_: None, data: tuple[Array, ...]) -> tuple[Tensor, None]:
            area, stress = data
            return Tensor(*jnp.split(stress, [3, 5], axis=1)).scale(
                area[:, :, None, None] * radial.weights
            ), None

        return radial.join(kernel.sweep(law, None, (self.area, kernel.cut(stress)))[0])

    def gradient(self, pressure: Array) -> Array:
        """B'p."""
        kernel, radial = self.kernel, self.kernel.radial

        def law(_: None, data: tuple[Array, ...]) -> tuple[Tensor, None]:
            area, pressure = data
            volume = area[:, :, None, None] * radial.weights
            return isotropic(-volume * pressure_at_points(radial, pressure)), None

        return radial.join(kernel.sweep(law, None, (self.area, kernel.cut(pressure)))[0])
