"""The inputs of a convection problem, as an immutable pytree."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, is_traced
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
from jaxcitcom.flow.fields import Field, PreparedField
from jaxcitcom.flow.kinematic import KinematicRegion
from jaxcitcom.flow.laws import Laws, ViscosityLaw, prepare_laws
from jaxcitcom.flow.setup import FlowSetup, require_kinds
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.materials import Planet
from jaxcitcom.materials.mantle import Mantle, number
from jaxcitcom.materials.viscosity import temperature_range
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.neighbourhood import Neighbourhood, build_neighbourhood
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import Krylov, PressureCG, Solver

DEFAULT_SOLVER = Krylov(1e-4, max_iterations=1000)
RECORDS = "geoid", "topography", "cmb_topography", "surface_velocity", "top_deflection", "temperature"
"""The names that a model's `record` may hold. The first three need a whole shell."""


class ConvectionSetup(eqx.Module):
    """The inputs of a `ConvectionModel`, checked and put on its mesh. That class explains the arguments."""

    flow_kind: ClassVar[type[FlowSetup]]
    """The class of the attribute `flow`."""
    flow: FlowSetup
    mantle: Mantle
    laws: tuple[ViscosityLaw, ...]
    stepping: Stepping
    viscosity_factor: Stages | None
    heating: PreparedField | None
    heat: tuple[ThermalBoundary, ThermalBoundary]
    """The thermal conditions of the bottom and the top, each with its value as `Stages` on the mesh."""
    wall_temperature: Stages | None
    """The temperature at all nodes, of which the side walls keep theirs, or None if they are insulating."""
    moving: dict[str, Stages]
    """The imposed velocity of the "top" and the "bottom", for those of the two that have one."""
    lithosphere: Lithosphere | None
    temperature_limits: NumPyOrJax | None
    heat_tolerance: RealNumber | None
    tracers: Tracers | None
    swarm: Swarm | None
    """The tracers at the start of the run."""
    laws_before_factor: int = eqx.field(static=True)
    free_surface: bool = eqx.field(static=True)
    remove_rotation: bool = eqx.field(static=True)
    frozen: tuple[str, ...] = eqx.field(static=True)
    record: tuple[str, ...] = eqx.field(static=True)
    reads: frozenset[str] = eqx.field(static=True, repr=False)
    """The names of the fields of `Conditions` that the viscosity laws look at."""
    temperature: Array = local_field(repr=False)
    neighbourhood: Neighbourhood | None = local_field(repr=False)
    margins: Array | None = local_field(repr=False)
    """A mask `[column, radial node]` of the nodes beside the walls that the lithosphere holds too."""

    def __init__(
        self,
        mesh: Mesh,
        mantle: Mantle,
        viscosity: Field,
        temperature: Field,
        stepping: Stepping,
        *,
        laws: Laws = (),
        viscosity_factor: Field | Stages | None = None,
        laws_before_factor: int = 0,
        heating: Field | None = None,
        tracers: Tracers | None = None,
        top: Boundary = FreeSlip(),  # noqa: B008
        bottom: Boundary = FreeSlip(),  # noqa: B008
        sides: Boundary | None = None,
        top_heat: ThermalBoundary | None = None,
        bottom_heat: ThermalBoundary | None = None,
        lithosphere: Lithosphere | None = None,
        temperature_limits: ArrayLike | None = None,
        frozen: Sequence[str] = (),
        remove_rotation: bool = False,
        record: Sequence[str] = (),
        density: Field | None = None,
        sheets: Sequence[tuple[float, HarmonicField]] = (),
        planet: Planet | None = None,
        max_degree: int = 20,
        self_gravitation: bool | None = None,
        solver: Solver = DEFAULT_SOLVER,
        plate_depths: ArrayLike | None = None,
        kinematic: Sequence[KinematicRegion] = (),
        sides_heat: FixedTemperature | None = None,
        heat_tolerance: float | None = None,
    ) -> None:
        optional = [pair for pair in ((tracers, Tracers), (lithosphere, Lithosphere)) if pair[0] is not None]
        require_kinds((mesh, Mesh), (mantle, Mantle), (stepping, Stepping), *optional)
        if mantle.is_anelastic and isinstance(solver, PressureCG):
            raise InputError("anelastic flow is not symmetric, as PressureCG needs: use Krylov")
        self.mantle, self.stepping, self.tracers = mantle.between(*mesh.radii[[0, -1]]), stepping, tracers
        self.frozen = _names(frozen, ("temperature", "viscosity"), "frozen")
        self.record = _names(record, RECORDS if mesh.is_global else RECORDS[3:], "record")
        self.laws, self.reads = prepare_laws(mesh, laws, True, tracers.flavours if tracers else None)
        if laws_before_factor not in range(len(self.laws) + 1):
            raise InputError(f"laws_before_factor counts laws: it must be from 0 to {len(self.laws)}")
        self.laws_before_factor = int(laws_before_factor)
        if "viscosity" in self.frozen and self.reads & {"strain_rate", "composition"}:
            raise InputError("a viscosity that depends on strain rate or composition cannot be frozen")

        self.free_surface, self.moving = isinstance(top, FreeSurface), {}
        ends: dict[Any, Boundary] = {"top": Traction() if self.free_surface else top, "bottom": bottom}
        for side, boundary in ends.items():
            if isinstance(boundary, ImposedVelocity):
                # Projected on the nodes once, and not at every step.
                self.moving[side] = stacked(boundary.value, partial(vectors_on_columns, mesh, side=side))
                ends[side] = ImposedVelocity((0.0, 0.0, 0.0))
        self.flow = self.flow_kind(
            mesh,
            viscosity,
            density,
            sheets=sheets,
            sides=sides,
            planet=planet or (Planet(1.0, 1.0, 1.0, 1.0) if mantle.is_scaled else Planet()),
            max_degree=max_degree,
            self_gravitation=not mantle.is_scaled if self_gravitation is None else self_gravitation,
            solver=solver,
            plate_depths=plate_depths,
            kinematic=kinematic,
            **ends,  # type: ignore[arg-type]
        )
        if remove_rotation and not mesh.is_global:
            raise InputError("only a whole shell can have its net rotation removed")
        self.remove_rotation = bool(remove_rotation)
        self.viscosity_factor = None if viscosity_factor is None else _staged_factor(mesh, viscosity_factor)
        self.heating = None if heating is None else fields.prepare_sampled(mesh, heating, "heating")
        self.temperature = _nodal_temperature(mesh, temperature)
        self.heat = self._thermal(bottom_heat, "bottom"), self._thermal(top_heat, "top")
        self.wall_temperature = None if sides_heat is None else _wall_temperature(mesh, sides_heat)
        self.lithosphere = lithosphere and self._aged(lithosphere)
        self.margins = (
            None if lithosphere is None or lithosphere.margin is None else _margins(mesh, *lithosphere.margin)
        )
        self.temperature_limits = temperature_range(temperature_limits)
        self.heat_tolerance = (
            None if heat_tolerance is None else number(heat_tolerance, "heat_tolerance", positive=True)
        )
        if self.heat_tolerance is not None and not is_traced(heat_tolerance) and self.heat_tolerance > 0.01:
            raise InputError(f"heat_tolerance is at most 0.01, not {heat_tolerance}")
        self.swarm = None if tracers is None else seed(mesh, tracers)
        self.neighbourhood = None if tracers is None else build_neighbourhood(mesh)

    def _thermal(self, condition: ThermalBoundary | None, side: Literal["bottom", "top"]) -> ThermalBoundary:
        """A side's thermal condition with its value put on the mesh. None holds the initial temperature."""
        if condition is None:
            condition = FixedTemperature(self.temperature[:, -1 if side == "top" else 0])
        if not isinstance(condition, ThermalBoundary):
            raise InputError(f"{side}_heat must be FixedTemperature(...) or HeatFlux(...)")
        return type(condition)(scalar_on_boundary(self.mesh, condition.value, side, f"{side}_heat"))

    def _aged(self, lithosphere: Lithosphere) -> Lithosphere:
        """The lithosphere, checked against the mesh and the top, with its age on the top's nodes."""
        if not isinstance(self.heat[1], FixedTemperature):
            raise InputError("a lithosphere cools to the temperature of the top: give that, and no heat flux")
        first_node = self.mesh.layout.length * np.diff(self.mesh.layout.nodes)[-1]
        if not first_node <= lithosphere.depth < np.ptp(self.mesh.radii):
            raise InputError(
                "the lithosphere's depth must lie between the first node below the top and the bottom"
            )
        age = scalar_on_boundary(self.mesh, lithosphere.age, "top", "the lithosphere's age")
        return eqx.tree_at(lambda lid: lid.age, lithosphere, age)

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
        """Whether the viscosity depends on the strain rate."""
        return "strain_rate" in self.reads

    @property
    def feels_tracers(self) -> bool:
        """Whether the tracers act on the model, through its density, heating or viscosity."""
        tracers = self.tracers
        effects = (tracers.excess_density, tracers.buoyancy_number, tracers.heating) if tracers else ()
        return any(effects) or "composition" in self.reads

    def fixed_tables(self) -> tuple[Mesh, PointTransform | None, Neighbourhood | None]:
        """The mesh, the harmonic transform and the tracers' neighbourhood: the model's fixed tables."""
        return *self.flow.fixed_tables(), self.neighbourhood

    def scale_viscosity(self, factor: Field) -> Self:
        """A new model with the viscosity, laws included, times `factor`: see `FlowModel.scale_viscosity`."""
        return eqx.tree_at(lambda model: model.flow, self, self.flow.scale_viscosity(factor))

    def with_temperature(self, temperature: Field) -> Self:
        """A new model that starts from this temperature, except where the old boundary conditions hold it."""
        return eqx.tree_at(lambda model: model.temperature, self, _nodal_temperature(self.mesh, temperature))


def conductive_temperature(
    mesh: Mesh,
    perturbation: HarmonicField | Callable[[Points], RealNumber] | None = None,
    bottom: RealNumber = 1.0,
    top: RealNumber = 0.0,
) -> Array:
    """The temperature of steady conduction between `bottom` and `top`, at the nodes: `[column, radial node]`.

    A `perturbation`, which is a `HarmonicField` or a function of `Points`, is multiplied by half a sine wave
    in depth and added. Zhong et al. (2008) start from this.
    """
    (low, high), spherical = mesh.radii[[0, -1]], mesh.layout.grid.chart.spherical
    if isinstance(perturbation, HarmonicField) and not spherical:
        raise InputError("a box has no harmonics: give the perturbation as a function")

    def temperature(points: Points) -> NumPyOrJax:
        depth = points.depth / (high - low)
        profile = top + (bottom - top) * depth * (low / points.radius if spherical else 1)
        if perturbation is None:
            return profile
        if isinstance(perturbation, HarmonicField):
            return profile + perturbation.at(points.longitude, points.latitude) * np.sin(np.pi * depth)
        return profile + perturbation(points) * np.sin(np.pi * depth)

    return _nodal_temperature(mesh, temperature)


def _nodal_temperature(mesh: Mesh, temperature: Field) -> Array:
    """A temperature field at the nodes, `[column, radial node]`, checked to be finite."""
    values = fields.on_nodes(mesh, temperature, "nodes", "temperature")
    fields.check_range(values, "temperature", positive=False)
    return values


def _wall_temperature(mesh: Mesh, condition: FixedTemperature) -> Stages:
    """The temperature of the side walls, checked, as `Stages` of values at all nodes."""
    if mesh.is_global:
        raise InputError("a whole shell has no sides: leave sides_heat out")
    if not isinstance(condition, FixedTemperature):
        raise InputError("sides_heat must be FixedTemperature(...), or None for insulating walls")
    return scalar_on_boundary(mesh, condition.value, "nodes", "sides_heat")


def _margins(mesh: Mesh, width: float, depth: float) -> Array:
    """A mask `[column, radial node]` of the nodes within `width` of a wall and `depth` of the top."""
    grid = mesh.layout.grid
    if mesh.is_global:
        raise InputError("a whole shell has no walls, and so its lithosphere has no margin")
    reach = (np.radians(width) if grid.chart.spherical else width / mesh.layout.length) * (1 + 1e-9)

    def is_inside(points: Points) -> np.ndarray:
        surface = points._surface / (1 if grid.chart.spherical else mesh.layout.length)
        _, *places = grid.chart.locate(surface.reshape(-1, 3))
        axes = list(zip(places, (grid.s_edges, grid.t_edges), strict=True))[: 2 - grid.chart.is_plane]
        apart = np.min([np.minimum(x - edges[0], edges[-1] - x) for x, edges in axes], axis=0)
        return 1.0 * (apart.reshape(surface.shape[:-1]) <= reach) * (points.depth <= depth * (1 + 1e-9))

    return fields.on_nodes(mesh, is_inside, "nodes", "the margin") > 0


def _staged_factor(mesh: Mesh, factor: Field | Stages) -> Stages:
    """A viscosity factor or its stages, checked and put on the Gauss points."""
    return stacked(factor, lambda stage: fields.sample(mesh, fields.prepare_factor(mesh, stage)))


def _names(given: str | Iterable[str], known: Sequence[str], name: str) -> tuple[str, ...]:
    """The `given` words in the order of the `known` ones. Other words are an error in the argument `name`."""
    given = [given] if isinstance(given, str) else list(given)
    for word in given:
        if word not in known:
            raise InputError(f"{name} may hold {', '.join(known)}, but not {word!r}")
    return tuple(word for word in known if word in given)
