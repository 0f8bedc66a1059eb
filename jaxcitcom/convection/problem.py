"""The parts of a convection model that no step changes, on one rank, and what follows from them pointwise."""

import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from jaxcitcom.arrays import NumPyOrJax, RealNumber, cast, replaced
from jaxcitcom.convection.composition import at_gauss_points
from jaxcitcom.convection.conditions import FixedTemperature, Stages
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.elements.kernel import interpolate
from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.elements.transport import ScalarSpace
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import ImposedVelocity, Surroundings
from jaxcitcom.flow.forces import driving_forces
from jaxcitcom.flow.momentum import InstantViscosity, Momentum, Surface
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.viscosity import Conditions
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas, surface_mean
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers.constraints import Constraints

_TYPICAL = 1e2
"""The strain rate that the laws see before any flow is known, in diffusivity over thickness squared."""


class _Factor(eqx.Module):
    """A viscosity law that multiplies by `values` at the Gauss points."""

    values: Array = local_field()

    def __call__(self, viscosity: Array, _: Conditions) -> Array:
        return viscosity * self.values


class Outside(NamedTuple):
    """What other models that are coupled to this one impose on a step. Without them, all is None.

    Attributes:
        bounds: minus the least, and the greatest, of all temperatures that they have given.
        flow: what a larger model does to the flow at this one's boundaries.
        held, temperature: `[column, radial node]`, where they hold the temperature, and at what.
    """

    bounds: Array | None = None
    flow: Surroundings | None = None
    held: Array | None = None
    temperature: Array | None = None


class Carried(NamedTuple):
    """The temperature and the tracers, which the flow carries.

    Attributes:
        temperatures: the last two, `[column, 2, radial node]`, the newest first.
        heat_flows: upward at the boundary nodes, `[column, (bottom, top)]`.
        shares: of each flavour, `[surface element, flavour, lateral cell, radial cell, layer]`.
    """

    temperatures: Array
    heat_flows: Array
    swarm: Swarm | None
    shares: Array | None
    empty: Array | None
    """The number of cells without tracers under each surface element."""


class ConvectionProblem(eqx.Module):
    """The tables and fields of a convection model that no time step changes, on one rank.

    Attributes:
        flow: the model's `flow`, with its lateral fields of viscosity evaluated once.
        heating: the model's heating per mass, at the Gauss points like the next.
        other_density: the model's `density`, an anomaly that is added to that of temperature and composition.
    """

    model: ConvectionSetup
    space: ScalarSpace
    operator: StokesOperator
    """The Stokes operator, with no stiffness yet."""
    constraints: Constraints
    flow: FlowSetup
    heating: Array | None
    other_density: Array | None
    areas: Array
    """Each column's share of the surface, before the halo sum. They add up to one."""
    volume: Array
    """The volume of the whole mesh, in the cube of the mesh's unit of length."""
    outside: Outside

    def __init__(self, model: ConvectionSetup) -> None:
        mesh, flow, mantle = model.mesh, model.flow, model.mantle

        def sampled(field: fields.PreparedField | None) -> Array | None:
            return None if field is None else fields.product(mesh, flow.transform, [field])

        density = None
        if mantle.is_anelastic:
            density = mantle.density.at(mesh.layout.nodes * mesh.layout.length)
            density = (density / density.mean()).astype(mesh.dtype)
        self.model, self.space, self.outside = model, ScalarSpace(mesh), Outside()
        self.operator = StokesOperator(
            mesh.fine, mesh.radial, mesh.weights, False, mantle.is_anelastic, density
        )
        self.constraints = flow.boundaries.constraints(mesh)
        viscosity, *factors = (
            Local(sampled(field)) if fields.varies_laterally(field) else field
            for field in (flow.viscosity, *flow.viscosity_factors)
        )
        self.flow = replaced(flow, viscosity=viscosity, viscosity_factors=tuple(factors))
        self.heating, self.other_density = sampled(model.heating), sampled(flow.density)
        area = mesh.communicator.sum(mesh.fine.area.sum())
        self.areas, self.volume = column_areas(mesh.fine) / area, area * mesh.radial.weights.sum()

    @property
    def mesh(self) -> Mesh:
        return self.model.mesh

    @property
    def thickness(self) -> float:
        """The distance from the bottom to the top, in the model's units."""
        return float(np.ptp(self.mesh.radii))

    @property
    def diffusion_speed(self) -> Array:
        """Diffusivity over thickness, the natural unit of velocity."""
        return self.at_radii(self.model.mantle.diffusivity).mean() / self.thickness

    def at_radii(self, function: RadialProfile | Callable[[np.ndarray], NumPyOrJax]) -> Array:
        """A profile or a function of radius, evaluated at the radii of the Gauss points:
        `[radial point, layer]`.
        """
        return cast(getattr(function, "at", function)(self.mesh.quadrature_radii), self.mesh.dtype)  # type: ignore[operator, return-value]

    def mean(self, values: Array) -> Array:
        """The mean over the whole volume of values `[..., *quadrature_shape]`."""
        return self.mesh.communicator.sum(jnp.sum(values * self.mesh.weights, (-4, -3, -2, -1))) / self.volume

    def boundary_mean(self, values: Array) -> Array:
        """The lateral mean `[n]`, weighted by area, of values `[column, n]`."""
        return self.mesh.communicator.sum(jnp.sum(self.areas[:, None] * values, axis=0))

    def composition(self, shares: Array | None) -> Array | None:
        """Each flavour's share at the Gauss points, from its `shares` of the cells. None without tracers."""
        tracers = self.model.tracers
        return None if tracers is None or shares is None else at_gauss_points(self.mesh, tracers, shares)

    @property
    def held(self) -> NumPyOrJax:
        """A mask of the nodes whose temperature is given, which broadcasts to `[column, radial node]`."""
        return self._held_own if self.outside.held is None else self._held_own | self.outside.held

    @property
    def _held_own(self) -> NumPyOrJax:
        """The part of `held` that is the model's own: `_held_from_start`, and the lithosphere's margins."""
        held, margins = self._held_from_start, self.model.margins
        return held if margins is None else held | margins

    @property
    def _held_from_start(self) -> NumPyOrJax:
        """A mask of the nodes on `held_levels`, and on side walls that have a fixed temperature."""
        return self.held_levels if self.model.wall_temperature is None else self.held_levels | self._on_walls

    @property
    def _on_walls(self) -> Array:
        """A mask `[column, 1]` of the columns on a side wall."""
        return self.mesh.fine.walls.any(axis=1, keepdims=True)

    @property
    def held_levels(self) -> np.ndarray:
        """A mask `[radial node]` of where the model's boundaries or lithosphere give the temperature."""
        layout, lithosphere = self.mesh.layout, self.model.lithosphere
        depth = (layout.edges[-1] - layout.nodes) * layout.length
        held = depth <= (-1 if lithosphere is None else lithosphere.depth * (1 + 1e-9))
        held[[0, -1]] = [isinstance(side, FixedTemperature) for side in self.model.heat]
        return held

    def impose(self, temperature: Array, time: Array) -> Array:
        """The nodal temperature, with the values that this model and any coupled ones hold at this time."""
        imposed, (_, _, held, given) = self._impose_own(temperature, time, self._held_own), self.outside
        return imposed if held is None or given is None else jnp.where(held, given, imposed)

    def _impose_own(self, temperature: Array, time: Array, held: NumPyOrJax) -> Array:
        """The nodal temperature, with the boundaries' and the lithosphere's values at the `held` nodes."""
        layout, lithosphere = self.mesh.layout, self.model.lithosphere
        bottom, top = (typing.cast(Stages, side.value).at(time)[:, None] for side in self.model.heat)
        given = top
        if lithosphere is not None:
            # Sea floor of no age is hot right up to the top node.
            age = typing.cast(Stages, lithosphere.age).at(time)[:, None]
            age = jnp.maximum(age, 1e-14 * self.thickness / self.diffusion_speed)
            reach = 2 * jnp.sqrt(self.model.mantle.diffusivity(self.mesh.radii[-1]) * age)
            depth = cast((layout.edges[-1] - layout.nodes) * layout.length, self.mesh.dtype)
            given = top + (lithosphere.temperature - top) * erf(depth / reach)
        given = jnp.where(np.arange(len(layout.nodes)) == 0, bottom, given)
        if (walls := self.model.wall_temperature) is not None:
            given = jnp.where(self._on_walls & ~self.held_levels, walls.at(time), given)
        return jnp.where(held, given.astype(temperature.dtype), temperature)

    @property
    def first_temperature(self) -> Array:
        """The initial temperature `[column, radial node]`, with the values that are held at time 0."""
        return self._impose_own(self.model.temperature, jnp.zeros((), self.mesh.dtype), self._held_from_start)

    def viscosity(
        self, unit: Array, time: Array, temperature: Array, composition: Array | None
    ) -> InstantViscosity:
        """The viscosity over `unit` as a function of the flow, with the flow model of this instant.

        The temperature and the composition are at the Gauss points.
        """
        model, flow = self.model, self.flow
        moving = {side: ImposedVelocity(Local(stages.at(time))) for side, stages in model.moving.items()}
        flow = replaced(flow, boundaries=replaced(flow.boundaries, **moving))
        if "viscosity" in model.frozen:
            time, temperature = 0 * time, self.space.values(self.first_temperature)
        laws = list(model.laws)
        if model.viscosity_factor is not None:
            laws.insert(model.laws_before_factor, _Factor(model.viscosity_factor.at(time)))
        shares = None if composition is None else Local(jnp.moveaxis(composition, 0, -1))
        flow = replaced(
            flow, laws=tuple(laws), reads=model.reads, temperature=Local(temperature), composition=shares
        )
        return InstantViscosity(flow, self.operator, unit, _TYPICAL * self.diffusion_speed / self.thickness)

    def momentum(
        self,
        unit: Array,
        time: Array,
        temperature: Array,
        shares: Array | None,
        surface: Surface | None = None,
    ) -> Momentum:
        """The Stokes equations at this time, for a nodal temperature and the cells' flavour `shares`."""
        conditions = self.space.values(temperature), self.composition(shares)
        rheology = self.viscosity(unit, time, *conditions)
        forces = driving_forces(rheology.flow, self.density(*conditions), self.outside.flow)
        return Momentum(rheology, self.constraints, forces, surface, self._compressibility())

    def _compressibility(self) -> Array | None:
        """The density that a unit of dynamic pressure adds, `[radial point, layer]`, if "anelastic"."""
        mantle, mesh = self.model.mantle, self.mesh
        if mantle.approximation != "anelastic":
            return None
        density = self.at_radii(mantle.density)
        if mantle.gruneisen is not None:
            top = mesh.radii[-1]
            modulus = (
                mantle.gruneisen * mantle.capacity(top) / (mantle.heat_per_work * mantle.expansivity.at(top))
            )
            return (density / modulus).astype(mesh.dtype)
        nodal = mesh.radial.split(typing.cast(Array, self.operator.density))
        relative = interpolate(nodal, mesh.radial.derivative) / interpolate(
            nodal, mesh.radial.values[..., None]
        )
        return -relative / (mesh.layout.length * self.at_radii(self.model.flow.planet.gravity_at))

    def phase_shares(self, temperature: Array, depth: NumPyOrJax | None = None) -> list[Array]:
        """The share of the deeper phase at the Gauss points, for each of the mantle's phase changes.

        `depth` is by default that of the Gauss points.
        """
        mantle, top = self.model.mantle, self.mesh.radii[-1]

        def weight(depth: RealNumber) -> Array:
            return mantle.density.at(top - depth) * self.model.flow.planet.gravity_at(top - depth)

        depth = top - self.mesh.quadrature_radii if depth is None else depth
        return [
            change.share(temperature, depth, weight).astype(temperature.dtype)
            for change in mantle.phase_changes
        ]

    def density(self, temperature: Array, composition: Any) -> Array:
        """The density anomaly at the Gauss points, from the temperature, phases and composition there.

        Its lateral mean is removed, since that only adds a hydrostatic pressure.
        """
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


def weighted(values: Sequence[RealNumber], composition: Array) -> Array:
    """The mixture's value of a property: the sum of each flavour's value times its share in `composition`."""
    return sum(value * share for value, share in zip(values, composition, strict=True))  # type: ignore[return-value]
