"""The inputs of a viscoelastic loading problem in three dimensions, as an immutable pytree."""

import functools
import numbers
import warnings
from itertools import pairwise
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import Boundary, FreeSlip, NoSlip, Traction
from jaxcitcom.flow.fields import Field, PreparedField
from jaxcitcom.flow.laws import Laws, ViscosityLaw, apply_laws, prepare_laws, prepare_temperature
from jaxcitcom.flow.surface import highest_degree
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import History
from jaxcitcom.loading.lithosphere import prepare_thickness, with_lid, without_lid
from jaxcitcom.loading.nested import divided
from jaxcitcom.loading.rotation import Rotation
from jaxcitcom.loading.schedule import Timetable, build_timetable
from jaxcitcom.loading.times import TimeGrid, as_times
from jaxcitcom.materials import LayeredHarmonics, RadialProfile, ViscoelasticPlanet
from jaxcitcom.materials.creep import PowerLawCreep
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.attraction import Attraction
from jaxcitcom.mesh.cells import CellMap
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers import Krylov, Solver
from jaxcitcom.solvers.constraints import Held

DEFAULT_PASSES = 2
"""How many times the 3-D solver runs a history to find the topography at the start, by default."""
DEFAULT_TOLERANCE = 1e-4
DEFAULT_SOLVER = Krylov(DEFAULT_TOLERANCE, restart=20)
_AT_REST = 1e-22
"""The least strain rate that a viscosity law sees, in 1/s."""


class LoadingSetup(eqx.Module):
    """The inputs of a `LoadingModel`, checked and put on its mesh. That class explains the arguments."""

    mesh: Mesh
    planet: ViscoelasticPlanet
    forcing: Forcing
    viscosity: PreparedField | None
    viscosity_factors: tuple[PreparedField, ...]
    lithosphere: PreparedField | None
    shear_modulus: PreparedField | None
    bulk_modulus: PreparedField | None
    laws: tuple[ViscosityLaw, ...]
    temperature: PreparedField | None
    reads: frozenset[str] = eqx.field(static=True, repr=False)
    """The names of the fields of `Conditions` that the viscosity laws look at."""
    creep: PowerLawCreep | None
    rotation: Rotation | None
    solver: Solver
    steps: TimeGrid = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)
    """The index in `steps` of each of `times`."""
    field_outputs: tuple[int, ...] = eqx.field(static=True)
    """The index in `steps` of each of `field_times`."""
    held: Held = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)
    steps_per_checkpoint: int | None = eqx.field(static=True)
    keeps_series: bool = eqx.field(static=True, repr=False)
    """Whether a run's state has a `LoadingSeries` of every step, which CitcomSVE's files need."""
    _timetable: Timetable | None = eqx.field(repr=False)
    """After `with_times_as_numbers`, the table that stands in for the static times, and otherwise None."""
    transform: PointTransform | None = local_field(repr=False)
    """The harmonic transform to `max_degree` on the surface's Gauss points, or None in a region."""
    input_transform: PointTransform | None = local_field(repr=False)
    """A harmonic transform for the load and the material fields, if `transform` lacks their degree."""
    attraction: Attraction | None = local_field(repr=False)
    """On a refined shell, the tables for the potential's degrees beyond `max_degree`, and otherwise None."""
    cells: CellMap | None = local_field(repr=False)
    """The map between the cells of the ice's grids and the mesh's surface, or None without ice."""

    def __init__(
        self,
        mesh: Mesh,
        planet: ViscoelasticPlanet,
        forcing: Forcing,
        times: ArrayLike,
        *,
        max_step: float | None = None,
        first_step: float | None = None,
        step_times: ArrayLike = (),
        viscosity: Field | None = None,
        lithosphere: Field | None = None,
        shear_modulus: Field | None = None,
        bulk_modulus: Field | None = None,
        laws: Laws = (),
        temperature: Field | None = None,
        creep: PowerLawCreep | None = None,
        rotation: Rotation | None = None,
        bottom: Boundary | None = None,
        sides: Boundary | None = None,
        max_degree: int | None = None,
        field_times: ArrayLike = (),
        solver: Solver = DEFAULT_SOLVER,
        steps_per_checkpoint: int | None = None,
    ) -> None:
        required = {
            "mesh": (mesh, Mesh),
            "planet": (planet, ViscoelasticPlanet),
            "forcing": (forcing, Forcing),
        }
        optional = {"creep": (creep, PowerLawCreep), "rotation": (rotation, Rotation)}
        for name, (value, kind) in (required | optional | {"solver": (solver, Solver)}).items():
            if not isinstance(value, kind) and not (value is None and name in optional):
                raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
        for name, count in (("max_degree", max_degree), ("steps_per_checkpoint", steps_per_checkpoint)):
            if count is not None and (not isinstance(count, numbers.Integral) or count < 1):
                raise InputError(f"{name} is {count!r}: give a whole number, 1 or more")
        solver.require_order(mesh.order)
        fields.require_stable_elements(mesh)
        self.mesh, self.planet, self.creep, self.rotation, self.solver = mesh, planet, creep, rotation, solver
        self.held, self.keeps_series, self._timetable = _boundaries(mesh, planet, bottom, sides), False, None
        self.steps_per_checkpoint = steps_per_checkpoint and int(steps_per_checkpoint)
        self.max_degree = _degree(mesh, forcing, max_degree)
        _check_forcing(mesh, forcing, rotation, self.max_degree)
        fields.warn_of_unresolved_degrees(mesh, self.max_degree)
        self.forcing = Forcing(_on_mesh(mesh, forcing.load), forcing.tide, forcing.ice, forcing.ocean)

        times = as_times(times)
        stops = np.append(times, as_times(step_times, "step_times")) if np.size(step_times) else times
        self.steps = forcing.steps(stops, max_step, first_step)
        last = self.steps.times[-2:]
        if forcing.ice is not None and not np.size(step_times) and last[0] in forcing.knots:
            # One step from a knot would make today's rates the means over that step, several per cent high.
            self.steps = forcing.steps(np.append(stops, last.mean()), max_step, first_step)
        self.outputs = tuple(self.steps.index(times).tolist())
        self.field_outputs = tuple(self.steps.index(field_times).tolist()) if np.size(field_times) else ()
        if not set(self.field_outputs) <= set(self.outputs):
            raise InputError("field_times must be among times")

        self.viscosity, self.viscosity_factors = _field(mesh, viscosity, "viscosity"), ()
        self.lithosphere = None if lithosphere is None else prepare_thickness(mesh, lithosphere)
        self.laws, self.reads = prepare_laws(mesh, laws, temperature is not None)
        self.temperature = prepare_temperature(mesh, temperature, self.reads)
        if creep is not None and "strain_rate" in self.reads:
            raise InputError("a law depends on the strain rate too: put the PowerLawCreep among the laws")
        self.shear_modulus = _field(mesh, shear_modulus, "shear_modulus")
        self.bulk_modulus = _field(mesh, bulk_modulus, "bulk_modulus")
        given = self.viscosity, self.shear_modulus, self.bulk_modulus
        jumps = [field.jumps for field in given if isinstance(field, RadialProfile)]
        jumps += [part.jumps - self.radius_offset for part in (planet, creep) if part is not None]
        fields.warn_of_unresolved_jumps(mesh, np.concatenate(jumps), "planet")

        load = self.forcing.load and self.forcing.load.field
        harmonic = [field for field in (*given, load) if isinstance(field, HarmonicField | LayeredHarmonics)]
        degree = max((field.max_degree for field in harmonic), default=-1)
        self.transform = fields.build_transform(mesh, self.max_degree) if mesh.is_global else None
        self.attraction = Attraction.build(mesh) if mesh.is_global and mesh.layout.grid.is_refined else None
        reached = self.max_degree if mesh.is_global else -1
        self.input_transform = fields.build_transform(mesh, degree) if degree > reached else None
        if forcing.ice is not None and forcing.ice.regions:
            ice, self.cells = divided(forcing.ice, mesh.layout.partitions[0], mesh.dtype)
            self.forcing = replaced(self.forcing, ice=ice)
        else:
            self.cells = None if forcing.ice is None else CellMap.build(mesh, forcing.ice.grid)

    @property
    def times(self) -> np.ndarray:
        """The times of the results, in seconds."""
        return self.steps.times[list(self.outputs)]

    @property
    def passes(self) -> int:
        """How many times the steps are run, to find the topography at the start."""
        return self.forcing.passes(DEFAULT_PASSES)

    @property
    def step_count(self) -> int:
        """The number of time steps in all passes together."""
        return self.passes * len(self.steps)

    def timetable(self) -> Timetable:
        """What each step does, and where the results lie among the steps."""
        return self._timetable or build_timetable(
            self.steps, self.forcing, self.passes, self.outputs, self.field_outputs, self.mesh.dtype
        )

    def with_times_as_numbers(self) -> Self:
        """The model with its times in a padded `timetable` of leaves, and none of them in a static field.

        Each of its `field_outputs` is then the index of that field in the state's records.
        """
        slots = np.searchsorted(sorted(set(self.field_outputs)), self.field_outputs)
        blank = {"steps": None, "outputs": None, "forcing": self.forcing.without_times()}
        return replaced(
            self, _timetable=self.timetable().padded(), field_outputs=tuple(slots.tolist()), **blank
        )

    @property
    def is_compressible(self) -> bool:
        return self.bulk_modulus is not None or self.planet.bulk_modulus is not None

    @property
    def is_nonlinear(self) -> bool:
        """Whether the viscosity depends on stress or strain rate."""
        return self.creep is not None or "strain_rate" in self.reads

    @property
    def radius_offset(self) -> float:
        """The metres to add to the mesh's radius, or to z in a box, to get the radius in the planet."""
        return self.planet.radius - float(self.mesh.radii[-1])

    def mantle_viscosity(self) -> PreparedField | None:
        """The viscosity before laws and factors, less any lid that `lithosphere` replaces.

        None stands for the planet's viscosity as it is.
        """
        if self.lithosphere is None:
            return self.viscosity
        if self.viscosity is not None:
            return without_lid(self.viscosity)
        radius = self.mesh.quadrature_radii + self.radius_offset
        return without_lid(self.planet.viscosity).at(radius)[None, None]

    def viscosity_values(self) -> Array:
        """The viscosity in Pa s, with the mesh's `quadrature_shape`, before any effect of stress."""
        viscosity = self.mantle_viscosity()
        if viscosity is None:
            viscosity = self.planet.viscosity.at(self.mesh.quadrature_radii + self.radius_offset)[None, None]
        transform = self.input_transform or self.transform
        values = functools.partial(fields.product_everywhere, self.mesh, transform)
        if self.laws:
            laws = self.mesh.communicator.share(self.laws)
            temperature = None if self.temperature is None else values([self.temperature])
            viscosity = Local(replaced(self, laws=laws).after_laws(values([viscosity]), temperature, 0.0))
        product = values((viscosity, *self.viscosity_factors))
        return product if self.lithosphere is None else with_lid(self.mesh, self.lithosphere, product)

    def after_laws(self, viscosity: Array, temperature: Array | None, strain_rate: Array | float) -> Array:
        """A viscosity in Pa s at the Gauss points after the model's laws, at a viscous strain rate in 1/s.

        Elastic rock stays elastic.
        """
        elastic, rate = jnp.isinf(viscosity), jnp.asarray(strain_rate + _AT_REST, viscosity.dtype)
        # The laws are kept from infinities, which would spoil a gradient.
        finite = jnp.broadcast_to(jnp.where(elastic, 1e21, viscosity), self.mesh.quadrature_shape)
        changed = apply_laws(self.mesh, self.laws, finite, temperature, None, rate, self.radius_offset)
        return jnp.where(elastic, jnp.inf, changed)

    def meeting(self, times: np.ndarray) -> Self:
        """A new model whose steps also land on these times, and are about as long as before or shorter."""
        step_ends = np.unique(self.steps.times)
        stops = np.concatenate([self.times, step_ends[-1:], times[times < step_ends[-1]]])
        breaks = np.unique(self.forcing.steps(stops, np.inf, None).times)
        counts = np.ceil(np.diff(np.interp(breaks, step_ends, np.arange(len(step_ends)))) - 1e-6).astype(int)
        between = [np.linspace(a, b, n + 1)[1:-1] for (a, b), n in zip(pairwise(breaks), counts, strict=True)]
        steps = self.forcing.steps(np.concatenate([breaks, *between]), np.inf, None)
        outputs, field_outputs = (
            tuple(steps.index(self.steps.times[list(old)]).tolist()) if old else ()
            for old in (self.outputs, self.field_outputs)
        )
        return replaced(self, steps=steps, outputs=outputs, field_outputs=field_outputs)

    def fixed_tables(self) -> tuple[Mesh | PointTransform | Attraction | CellMap | None, ...]:
        """The model's fixed parts, which `on_ranks` hides from XLA's constant folding and from gradients."""
        return self.mesh, self.transform, self.input_transform, self.attraction, self.cells

    def scale_viscosity(self, factor: Field) -> Self:
        """A new model with the viscosity times `factor`, as in `FlowModel.scale_viscosity`."""
        factors = (*self.viscosity_factors, fields.prepare_factor(self.mesh, factor))
        return replaced(self, viscosity_factors=factors)

    def scale_ice(self, factor: ArrayLike, keep_volume: bool = True) -> Self:
        """A new model whose ice is `IceHistory.scaled` by this factor."""
        if self.forcing.ice is None:
            raise InputError("this model has no ice to scale")
        return replaced(
            self, forcing=replaced(self.forcing, ice=self.forcing.ice.scaled(factor, keep_volume))
        )

    def with_lithosphere(self, thickness: Field) -> Self:
        """A new model with an elastic lid of this thickness in metres, as for the argument `lithosphere`."""
        return replaced(self, lithosphere=prepare_thickness(self.mesh, thickness))


def _degree(mesh: Mesh, forcing: Forcing, asked: int | None) -> int:
    """The highest degree of the harmonics: the one `asked` for, or by default that of the forcing.

    A refined shell keeps to what its coarsest elements carry, since its elements hold the shorter waves.
    """
    least = 32 if forcing.ice is not None and highest_degree(mesh) >= 32 else 16
    wanted = max(forcing.max_degree, least) if asked is None else int(asked)
    if not (mesh.is_global and mesh.layout.grid.is_refined):
        return wanted
    most = max(highest_degree(mesh), 20)
    if asked is not None and asked > most:
        warnings.warn(
            f"max_degree is {asked}, and the harmonics of this refined mesh stop at {most}, which its "
            "coarsest elements carry. Results at sites and on grids hold the shorter waves too",
            stacklevel=4,
        )
    return min(wanted, most)


def _field(mesh: Mesh, field: Field | None, name: str) -> PreparedField | None:
    """Prepares a material field for the mesh, and checks that it is positive. None stays None."""
    if field is None:
        return None
    field = fields.prepare(mesh, field, name)
    fields.check_range(field, name, positive=True, infinite=name == "viscosity")
    return field


def _boundaries(
    mesh: Mesh, planet: ViscoelasticPlanet, bottom: Boundary | None, sides: Boundary | None
) -> Held:
    """The components of displacement that each boundary holds. Refuses a mesh that does not fit the
    planet.
    """
    low, high = mesh.radii[[0, -1]]
    close = 1e-6 * planet.radius
    if mesh.layout.grid.chart.spherical and abs(high - planet.radius) > close:
        raise InputError(f"the mesh ends at radius {high:.7g} and the planet at {planet.radius:.7g}")
    above_core = planet.radius - (high - low) - planet.core_radius
    if above_core < -close or (mesh.is_global and above_core > close):
        raise InputError(
            f"the mesh is {high - low:.7g} deep, and the mantle {high - low + above_core:.7g}: "
            "build it on radial_grid(planet.core_radius, planet.radius, elements, planet.jumps)"
        )
    if mesh.is_global:
        if bottom is not None or sides is not None:
            raise InputError("a whole shell floats on its core and has no sides: leave those conditions out")
        return Held(Traction.holds, Traction.holds, None, sealed=True)
    bottom, sides = (FreeSlip() if side is None else side for side in (bottom, sides))
    floats = isinstance(bottom, Traction) and isinstance(bottom.value, tuple) and bottom.value == (0, 0, 0)
    if not isinstance(sides, FreeSlip | NoSlip):
        raise InputError("the sides of a loading model are FreeSlip() or NoSlip()")
    if not isinstance(bottom, FreeSlip | NoSlip) and not (floats and above_core <= close):
        raise InputError("the bottom is FreeSlip() or NoSlip(), or Traction() if the mesh reaches the core")
    return Held(bottom.holds, Traction.holds, sides.holds, plane=mesh.layout.grid.chart.is_plane)


def _check_forcing(mesh: Mesh, forcing: Forcing, rotation: Rotation | None, max_degree: int) -> None:
    """Refuses a forcing or a rotation that this mesh or `max_degree` cannot represent."""
    if not mesh.is_global and (forcing.tide is not None or rotation is not None):
        raise InputError("tides and polar wander need a whole shell")
    if not mesh.is_global and forcing.ice is not None:
        raise InputError("an ice history needs a whole shell: give a region its ice as a load")
    if not mesh.layout.grid.chart.spherical and isinstance(forcing.load.field, HarmonicField):  # type: ignore[union-attr]
        raise InputError("a box has no harmonics: give the load as functions of Points")
    needed = max(forcing.tide.max_degree if forcing.tide else 1, 2 if rotation else 1)
    if max_degree < needed:
        raise InputError(f"max_degree is {max_degree}, and the tide or rotation needs {needed}")


def _on_mesh(mesh: Mesh, load: History | None) -> History | None:
    """The load, with any functions replaced by their values at Gauss points, `[element, point, time]`."""
    if load is None or not isinstance(load.field, tuple):
        return load
    maps = [mesh.tabulate(function, "surface quadrature") for function in load.field]
    values = Local(jnp.stack([jnp.broadcast_to(part, mesh.fine.area.shape) for part in maps], axis=-1))
    fields.check_range(values, "the load", positive=False)
    return eqx.tree_at(lambda history: history.field, load, values)
