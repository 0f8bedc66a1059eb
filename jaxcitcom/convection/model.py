"""A convection problem, as an immutable pytree."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection.conditions import (
    FixedTemperature,
    FreeSurface,
    Lithosphere,
    Stages,
    ThermalBoundary,
    scalar_on_boundary,
    stacked,
)
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.convection.tracers import Swarm, Tracers, seed
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import Boundary, FreeSlip, ImposedVelocity, Traction, vectors_on_columns
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import LayeredHarmonics, Planet
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.viscosity import Conditions, temperature_range
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.neighbourhood import Neighbourhood, build_neighbourhood
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import Krylov, PressureCG, Solver

DEFAULT_SOLVER = Krylov(1e-4, max_iterations=1000)
RECORDS = "geoid", "topography", "cmb_topography", "surface_velocity", "top_deflection", "temperature"


class ConvectionModel(eqx.Module):
    """Stokes flow driven by temperature and composition, which it carries. `Mantle` gives the equations.

    Args:
        viscosity: a field as in `FlowModel`, to which the `laws` are applied in turn.
        temperature: at the start: a field, or an array `[column, radial node]`.
        viscosity_factor: a field or `Stages` of one, which multiplies the viscosity before the laws.
        heating: per mass, a field.
        top, bottom, sides: as in `FlowModel`. The velocity on the top or bottom may be `Stages`, and the top
            may be a `FreeSurface`. The sides are insulating.
        top_heat, bottom_heat: `FixedTemperature` or `HeatFlux`. The default holds the initial temperature.
        lithosphere: a `Lithosphere`, whose temperature follows its age.
        temperature_limits: after each step, clip T to this range and put back the heat that this took.
        frozen: any of "temperature" and "viscosity", which then stay as they start.
        remove_rotation: on a shell whose boundaries hold it, work in the frame where the mantle has no net
            rotation. A free-slip shell is always in that frame.
        record: what `result.history` keeps of every step: any of "geoid", "topography", "cmb_topography",
            "surface_velocity", "top_deflection" and "temperature".
        density, sheets, planet, max_degree, self_gravitation: as in `FlowModel`. With a nondimensional
            mantle the planet's constants are 1 by default, and there is no self-gravitation.
        solver: for the flow. Each step's change of temperature is solved to ten times its tolerance.
    """

    flow: FlowModel
    mantle: Mantle
    laws: tuple[Any, ...]
    stepping: Stepping
    viscosity_factor: Stages | None
    heating: Any
    heat: tuple[ThermalBoundary, ThermalBoundary]
    moving: dict[str, Stages]
    lithosphere: Lithosphere | None
    temperature_limits: Any
    tracers: Tracers | None
    swarm: Swarm | None
    free_surface: bool = eqx.field(static=True)
    remove_rotation: bool = eqx.field(static=True)
    frozen: tuple[str, ...] = eqx.field(static=True)
    record: tuple[str, ...] = eqx.field(static=True)
    reads: frozenset[str] = eqx.field(static=True, repr=False)
    """The `Conditions` that the laws look at."""
    temperature: Array = local_field(repr=False)
    neighbourhood: Neighbourhood | None = local_field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        mantle: Mantle,
        viscosity: Any,
        temperature: Any,
        stepping: Stepping,
        *,
        laws: Sequence[Any] = (),
        viscosity_factor: Any = None,
        heating: Any = None,
        tracers: Tracers | None = None,
        top: Boundary = FreeSlip(),  # noqa: B008
        bottom: Boundary = FreeSlip(),  # noqa: B008
        sides: Boundary | None = None,
        top_heat: ThermalBoundary | None = None,
        bottom_heat: ThermalBoundary | None = None,
        lithosphere: Lithosphere | None = None,
        temperature_limits: Any = None,
        frozen: Sequence[str] = (),
        remove_rotation: bool = False,
        record: Sequence[str] = (),
        density: Any = None,
        sheets: Sequence[tuple[float, HarmonicField]] = (),
        planet: Planet | None = None,
        max_degree: int = 20,
        self_gravitation: bool | None = None,
        solver: Solver = DEFAULT_SOLVER,
    ) -> None:
        optional = [pair for pair in ((tracers, Tracers), (lithosphere, Lithosphere)) if pair[0] is not None]
        for value, kind in ((mesh, Mesh), (mantle, Mantle), (stepping, Stepping), *optional):
            if not isinstance(value, kind):
                raise InputError(
                    f"{kind.__name__.lower()} must be a {kind.__name__}, not {type(value).__name__}"
                )
        if mantle.is_anelastic and isinstance(solver, PressureCG):
            raise InputError("anelastic flow is not symmetric, as PressureCG needs: use Krylov")
        self.mantle, self.stepping, self.tracers = mantle, stepping, tracers
        self.frozen = _names(frozen, ("temperature", "viscosity"), "frozen")
        self.record = _names(record, RECORDS if mesh.is_global else RECORDS[3:], "record")
        self.laws, self.reads = _prepare_laws(mesh, laws, tracers)
        if "viscosity" in self.frozen and self.reads & {"strain_rate", "composition"}:
            raise InputError("a viscosity that depends on strain rate or composition cannot be frozen")

        self.free_surface, self.moving = isinstance(top, FreeSurface), {}
        ends: dict[Any, Boundary] = {"top": Traction() if self.free_surface else top, "bottom": bottom}
        for side, boundary in ends.items():
            if isinstance(boundary, ImposedVelocity):
                # Projected on the nodes once, and not at every step.
                self.moving[side] = stacked(boundary.value, partial(vectors_on_columns, mesh, side=side))
                ends[side] = ImposedVelocity((0.0, 0.0, 0.0))
        self.flow = FlowModel(
            mesh,
            viscosity,
            density,
            sheets=sheets,
            sides=sides,
            planet=planet or (Planet(1.0, 1.0, 1.0, 1.0) if mantle.is_scaled else Planet()),
            max_degree=max_degree,
            self_gravitation=not mantle.is_scaled if self_gravitation is None else self_gravitation,
            solver=solver,
            **ends,  # type: ignore[arg-type]
        )
        if remove_rotation and not mesh.is_global:
            raise InputError("only a whole shell can have its net rotation removed")
        self.remove_rotation = bool(remove_rotation)
        self.viscosity_factor = None if viscosity_factor is None else _staged_factor(mesh, viscosity_factor)
        if isinstance(heating, LayeredHarmonics):
            heating = fields.sample(mesh, heating)
        self.heating = None if heating is None else fields.prepare(mesh, heating, "heating")
        fields.check_range(self.heating, "heating", positive=False)
        self.temperature = _nodal_temperature(mesh, temperature)
        self.heat = self._thermal(bottom_heat, "bottom"), self._thermal(top_heat, "top")
        self.lithosphere = lithosphere and self._aged(lithosphere)
        self.temperature_limits = temperature_range(temperature_limits)
        self.swarm = None if tracers is None else seed(mesh, tracers)
        self.neighbourhood = None if tracers is None else build_neighbourhood(mesh)

    def _thermal(self, condition: Any, side: str) -> ThermalBoundary:
        if condition is None:
            condition = FixedTemperature(self.temperature[:, -1 if side == "top" else 0])
        if not isinstance(condition, ThermalBoundary):
            raise InputError(f"{side}_heat must be FixedTemperature(...) or HeatFlux(...)")
        return type(condition)(scalar_on_boundary(self.mesh, condition.value, side, f"{side}_heat"))

    def _aged(self, lithosphere: Lithosphere) -> Lithosphere:
        if not isinstance(self.heat[1], FixedTemperature):
            raise InputError("a lithosphere cools to the temperature of the top: give that, and no heat flux")
        if (
            not self.mesh.layout.length * np.diff(self.mesh.layout.nodes)[-1]
            <= lithosphere.depth
            < np.ptp(self.mesh.radii)
        ):
            raise InputError(
                "the lithosphere's depth must lie between the first node below the top and the bottom"
            )
        age = scalar_on_boundary(self.mesh, lithosphere.age, "top", "the lithosphere's age")
        return eqx.tree_at(lambda own: own.age, lithosphere, age)

    @property
    def mesh(self) -> Mesh:
        return self.flow.mesh

    @property
    def solver(self) -> Solver:
        return self.flow.solver

    @property
    def is_layered(self) -> bool:
        """Whether the viscosity is sure to depend on radius alone."""
        return self.flow.is_layered and not self.laws and self.viscosity_factor is None

    @property
    def is_nonlinear(self) -> bool:
        return "strain_rate" in self.reads

    @property
    def feels_tracers(self) -> bool:
        own = self.tracers and (
            self.tracers.excess_density,
            self.tracers.buoyancy_number,
            self.tracers.heating,
        )
        return any(own or ()) or "composition" in self.reads

    def tables(self) -> tuple[Any, ...]:
        return *self.flow.tables(), self.neighbourhood

    def scale_viscosity(self, factor: Any) -> Self:
        """A new model with the viscosity, laws included, times `factor`: see `FlowModel.scale_viscosity`."""
        return eqx.tree_at(lambda model: model.flow, self, self.flow.scale_viscosity(factor))

    def with_temperature(self, temperature: Any) -> Self:
        """A new model that starts from this temperature. Its boundary conditions stay, and win."""
        return eqx.tree_at(lambda model: model.temperature, self, _nodal_temperature(self.mesh, temperature))


def conductive_temperature(mesh: Mesh, perturbation: Any = None, bottom: Any = 1.0, top: Any = 0.0) -> Array:
    """Steady conduction at the nodes, plus a perturbation times half a sine wave in depth.

    `perturbation` is a `HarmonicField` or a function of `Points`. Zhong et al. (2008) start from this.
    """
    (low, high), spherical = mesh.radii[[0, -1]], mesh.layout.grid.chart.spherical
    if isinstance(perturbation, HarmonicField) and not spherical:
        raise InputError("a box has no harmonics: give the perturbation as a function")

    def temperature(points: Points) -> Any:
        depth = points.depth / (high - low)
        profile = top + (bottom - top) * depth * (low / points.radius if spherical else 1)
        if perturbation is None:
            return profile
        if isinstance(perturbation, HarmonicField):
            return profile + perturbation.at(points.longitude, points.latitude) * np.sin(np.pi * depth)
        return profile + perturbation(points) * np.sin(np.pi * depth)

    return _nodal_temperature(mesh, temperature)


def _nodal_temperature(mesh: Mesh, temperature: Any) -> Array:
    values = fields.on_nodes(mesh, temperature, "nodes", "temperature")
    fields.check_range(values, "temperature", positive=False)
    return values


def _staged_factor(mesh: Mesh, factor: Any) -> Stages:
    return stacked(factor, lambda own: fields.sample(mesh, fields.prepare_factor(mesh, own)))


def _names(given: Any, known: Sequence[str], name: str) -> tuple[str, ...]:
    given = [given] if isinstance(given, str) else list(given)
    for word in given:
        if word not in known:
            raise InputError(f"{name} may hold {', '.join(known)}, but not {word!r}")
    return tuple(word for word in known if word in given)


def _prepare_laws(mesh: Mesh, laws: Any, tracers: Tracers | None) -> tuple[tuple[Any, ...], frozenset[str]]:
    """The laws as pytrees, and what they read, which a dry run shows."""
    laws = [laws] if callable(laws) else list(laws)
    if not all(map(callable, laws)):
        raise InputError("a viscosity law is a function or module of the viscosity and the Conditions")
    laws = [
        law if isinstance(law, eqx.Module | jax.tree_util.Partial) else jax.tree_util.Partial(law)
        for law in laws
    ]
    reads: set[str] = set()

    class Watched(Conditions):
        def __getattribute__(self, name: str) -> Any:
            reads.add(name)
            return super().__getattribute__(name)

    def dry_run() -> None:
        ones, radius = jnp.ones(mesh.quadrature_shape, mesh.dtype), mesh.quadrature_radii
        composition = tracers and jnp.ones((tracers.flavours, *ones.shape), mesh.dtype)
        for law in laws:
            if (
                jnp.shape(law(ones, Watched(ones, mesh.radii[-1] - radius, radius, composition, ones)))
                != ones.shape
            ):
                raise InputError("a viscosity law must return an array like the viscosity that it is given")

    jax.eval_shape(dry_run)
    return tuple(laws), frozenset(reads & set(Conditions._fields))
