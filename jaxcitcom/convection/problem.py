"""The parts of a convection model that no step changes, on one rank, and what follows from them pointwise."""

from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from jaxcitcom.arrays import cast
from jaxcitcom.convection.composition import at_gauss_points
from jaxcitcom.convection.conditions import FixedTemperature
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.elements.transport import ScalarSpace
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import ImposedVelocity, Surroundings
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.materials.viscosity import Conditions
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas, surface_mean
from jaxcitcom.parallel import Local
from jaxcitcom.solvers.constraints import Constraints


class Outside(NamedTuple):
    """What other models bring to a step, if there are any.

    Attributes:
        bounds: minus the least, and the greatest, of all temperatures that they have given.
        held, temperature: `[column, radial node]`, where they hold the temperature, and at what.
    """

    bounds: Array | None = None
    flow: Surroundings | None = None
    held: Array | None = None
    temperature: Array | None = None


class Problem(eqx.Module):
    model: ConvectionModel
    space: ScalarSpace
    operator: StokesOperator
    """With no stiffness yet."""
    constraints: Constraints
    base_viscosity: Array
    factor: Array | None
    heating: Array | None
    other_density: Array | None
    areas: Array
    """Each column's share of the surface, before the halo sum. They add up to one."""
    volume: Array
    """In the mesh's length."""
    outside: Outside

    def __init__(self, model: ConvectionModel) -> None:
        mesh, flow, mantle = model.mesh, model.flow, model.mantle

        def sampled(*parts: Any) -> Any:
            return None if not parts or parts[0] is None else fields.product(mesh, flow.transform, parts)

        density = None
        if mantle.is_anelastic:
            density = mantle.density.at(mesh.layout.nodes * mesh.layout.length)
            density = (density / density.mean()).astype(mesh.dtype)
        self.model, self.space, self.outside = model, ScalarSpace(mesh), Outside()
        self.operator = StokesOperator(
            mesh.fine, mesh.radial, mesh.weights, False, mantle.is_anelastic, density
        )
        self.constraints = Constraints(mesh, flow.boundaries.held)
        self.base_viscosity, self.factor = sampled(flow.viscosity), sampled(*flow.viscosity_factors)
        self.heating, self.other_density = sampled(model.heating), sampled(flow.density)
        area = mesh.communicator.sum(mesh.fine.area.sum())
        self.areas, self.volume = column_areas(mesh.fine) / area, area * mesh.radial.weights.sum()

    @property
    def mesh(self) -> Mesh:
        return self.model.mesh

    @property
    def thickness(self) -> float:
        return float(np.ptp(self.mesh.radii))

    @property
    def diffusion_speed(self) -> Array:
        """Diffusivity over thickness, the natural unit of velocity."""
        return self.at_radii(self.model.mantle.diffusivity).mean() / self.thickness

    def at_radii(self, function: Any) -> Array:
        """A profile or a function of radius, `[radial point, layer]`."""
        return cast(getattr(function, "at", function)(self.mesh.quadrature_radii), self.mesh.dtype)

    def mean(self, values: Array) -> Array:
        """Over the volume, of values `[..., *quadrature_shape]`."""
        return self.mesh.communicator.sum(jnp.sum(values * self.mesh.weights, (-4, -3, -2, -1))) / self.volume

    def boundary_mean(self, values: Array) -> Array:
        """Of values `[column, n]`."""
        return self.mesh.communicator.sum(jnp.sum(self.areas[:, None] * values, axis=0))

    def composition(self, shares: Array | None) -> Array | None:
        """At the Gauss points."""
        tracers = self.model.tracers
        return None if tracers is None or shares is None else at_gauss_points(self.mesh, tracers, shares)

    def flow_at(self, time: Array) -> FlowModel:
        flow = self.model.flow
        for side, stages in self.model.moving.items():
            now = ImposedVelocity(Local(stages.at(time)))
            flow = eqx.tree_at(attrgetter(f"boundaries.{side}"), flow, now)
        return flow

    @property
    def held(self) -> Any:
        """The nodes whose temperature is given."""
        return self.held_levels if self.outside.held is None else self.held_levels | self.outside.held

    @property
    def held_levels(self) -> np.ndarray:
        """The radial nodes at which the model itself gives it."""
        layout, lithosphere = self.mesh.layout, self.model.lithosphere
        depth = (layout.edges[-1] - layout.nodes) * layout.length
        held = depth <= (-1 if lithosphere is None else lithosphere.depth * (1 + 1e-9))
        held[[0, -1]] = [isinstance(side, FixedTemperature) for side in self.model.heat]
        return held

    def impose(self, temperature: Array, time: Array) -> Array:
        """The temperature with its given values at this time."""
        own, (_, _, held, given) = self._impose_own(temperature, time), self.outside
        return own if held is None or given is None else jnp.where(held, given, own)

    def _impose_own(self, temperature: Array, time: Array) -> Array:
        layout, lithosphere = self.mesh.layout, self.model.lithosphere
        bottom, top = (side.value.at(time)[:, None] for side in self.model.heat)
        given = top
        if lithosphere is not None:
            # Sea floor of no age is hot right up to the top node.
            age = jnp.maximum(
                lithosphere.age.at(time)[:, None], 1e-14 * self.thickness / self.diffusion_speed
            )
            reach = 2 * jnp.sqrt(self.model.mantle.diffusivity(self.mesh.radii[-1]) * age)
            depth = cast((layout.edges[-1] - layout.nodes) * layout.length, self.mesh.dtype)
            given = top + (lithosphere.temperature - top) * erf(depth / reach)
        given = jnp.where(np.arange(len(layout.nodes)) == 0, bottom, given)
        return jnp.where(self.held_levels, given.astype(temperature.dtype), temperature)

    @property
    def first_temperature(self) -> Array:
        return self._impose_own(self.model.temperature, jnp.zeros((), self.mesh.dtype))

    def viscosity(self, time: Array, temperature: Array, composition: Any, strain_rate: Any) -> Array:
        """At the Gauss points, in the model's units, from the conditions there."""
        mesh, viscosity = self.mesh, self.base_viscosity
        if "viscosity" in self.model.frozen:
            time, temperature = 0 * time, self.space.values(self.first_temperature)
        if self.model.viscosity_factor is not None:
            viscosity = viscosity * self.model.viscosity_factor.at(time)
        radius = mesh.quadrature_radii
        conditions = Conditions(
            temperature, cast(mesh.radii[-1] - radius, mesh.dtype), radius, composition, strain_rate
        )
        for law in self.model.laws:
            viscosity = law(viscosity, conditions).astype(mesh.dtype)
        return viscosity if self.factor is None else viscosity * self.factor

    def phase_shares(self, temperature: Array, depth: Any = None) -> list[Array]:
        """Of the deeper phase of each change, at the Gauss points."""
        mantle, top = self.model.mantle, self.mesh.radii[-1]

        def weight(depth: Any) -> Array:
            return mantle.density.at(top - depth) * self.model.flow.planet.gravity_at(top - depth)

        depth = top - self.mesh.quadrature_radii if depth is None else depth
        return [
            change.share(temperature, depth, weight).astype(temperature.dtype)
            for change in mantle.phase_changes
        ]

    def density(self, temperature: Array, composition: Any) -> Array:
        """The anomaly at the Gauss points, less its lateral mean, which only adds a hydrostatic pressure."""
        mantle, tracers = self.model.mantle, self.model.tracers
        density = -self.at_radii(mantle.density) * self.at_radii(mantle.expansivity) * temperature
        for change, share in zip(mantle.phase_changes, self.phase_shares(temperature), strict=True):
            density += change.density_jump * share
        if tracers is not None and tracers.buoyancy_number is not None:
            bottom, top = self.boundary_mean(self.first_temperature[:, np.array([0, -1])])
            unit = (mantle.density * mantle.expansivity).at(self.mesh.radii[-1]) * (bottom - top)
            density += unit * weighted(tracers.buoyancy_number, composition)
        elif tracers is not None and tracers.excess_density is not None:
            density += weighted(tracers.excess_density, composition)
        if self.other_density is not None:
            density += self.other_density
        density = jnp.asarray(density, self.mesh.dtype)
        return density - surface_mean(self.mesh.fine, density)


def weighted(values: Any, composition: Array) -> Array:
    """A property of each flavour, mixed."""
    return sum(value * share for value, share in zip(values, composition, strict=True))  # type: ignore[return-value]
