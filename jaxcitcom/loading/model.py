"""A viscoelastic loading problem in three dimensions, as an immutable pytree."""

import copy
import numbers
from itertools import pairwise
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import Boundary, FreeSlip, NoSlip, Traction
from jaxcitcom.flow.surface import highest_degree
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import History
from jaxcitcom.loading.rotation import Rotation
from jaxcitcom.loading.times import TimeGrid, as_times
from jaxcitcom.materials import LayeredHarmonics, RadialProfile, ViscoelasticPlanet
from jaxcitcom.materials.creep import PowerLawCreep
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.cells import CellMap
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers import Krylov, Solver
from jaxcitcom.solvers.constraints import Held

DEFAULT_PASSES = 2
DEFAULT_TOLERANCE = 1e-4
DEFAULT_SOLVER = Krylov(DEFAULT_TOLERANCE, restart=20)


class LoadingModel(eqx.Module):
    """Small, slow deformation of a pre-stressed viscoelastic planet under loads and tides, in SI units.

    A whole shell is self-gravitating and floats on the planet's core. A sector or a box has buoyancy but
    no self-gravitation. The top of a box is the planet's surface, whatever its z.

    Args:
        planet: the radial model, which gives density, gravity and the type of rheology.
        times: those of the results, in seconds. The run starts at the forcing's first time.
        max_step: the longest time step. The default is a fiftieth of the run. Steps also land on `times`
            and on the knots of the forcing.
        step_times: further times on which steps land.
        first_step: after the start and each jump, steps grow from this length to `max_step`.
        viscosity, shear_modulus, bulk_modulus: fields, as in `FlowModel`, that replace the planet's.
            Infinite viscosity is elastic.
        creep: makes the viscosity depend on stress.
        rotation: turns on polar wander.
        bottom, sides: of a sector or box, `FreeSlip()` by default or `NoSlip()`. A bottom at the core's
            radius floats on it if it is `Traction()`.
        max_degree: of self-gravitation and of the harmonic results. The default is the forcing's, or 16
            if that is more, or 32 for ice on a mesh that resolves it. Load and displacement are not
            truncated.
        field_times: those of `times` at which the result also holds 3-D fields.
        solver: the tolerance is relative to each step's own change in force.
        steps_per_checkpoint: how many steps a gradient recomputes at a time. The default, the root of
            their number, takes the least memory. It does not change any value.
    """

    mesh: Mesh
    planet: ViscoelasticPlanet
    forcing: Forcing
    viscosity: Any
    viscosity_factors: tuple[Any, ...]
    shear_modulus: Any
    bulk_modulus: Any
    creep: PowerLawCreep | None
    rotation: Rotation | None
    solver: Solver
    steps: TimeGrid = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)
    field_outputs: tuple[int, ...] = eqx.field(static=True)
    held: Held = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)
    steps_per_checkpoint: int | None = eqx.field(static=True)
    transform: PointTransform | None = local_field(repr=False)
    """To `max_degree`, on a whole shell."""
    input_transform: PointTransform | None = local_field(repr=False)
    """For the harmonics of the load and the fields, if `transform` does not reach their degree."""
    cells: CellMap | None = local_field(repr=False)
    """Between the ice's grid and the mesh."""

    def __init__(
        self,
        mesh: Mesh,
        planet: ViscoelasticPlanet,
        forcing: Forcing,
        times: Any,
        *,
        max_step: float | None = None,
        first_step: float | None = None,
        step_times: Any = (),
        viscosity: Any = None,
        shear_modulus: Any = None,
        bulk_modulus: Any = None,
        creep: PowerLawCreep | None = None,
        rotation: Rotation | None = None,
        bottom: Boundary | None = None,
        sides: Boundary | None = None,
        max_degree: int | None = None,
        field_times: Any = (),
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
        self.mesh, self.planet, self.creep, self.rotation, self.solver = mesh, planet, creep, rotation, solver
        self.held = _boundaries(mesh, planet, bottom, sides)
        self.steps_per_checkpoint = steps_per_checkpoint and int(steps_per_checkpoint)
        least = 32 if forcing.ice is not None and highest_degree(mesh) >= 32 else 16
        self.max_degree = max(forcing.max_degree, least) if max_degree is None else int(max_degree)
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
        self.shear_modulus = _field(mesh, shear_modulus, "shear_modulus")
        self.bulk_modulus = _field(mesh, bulk_modulus, "bulk_modulus")
        given = self.viscosity, self.shear_modulus, self.bulk_modulus
        jumps = [field.jumps for field in given if isinstance(field, RadialProfile)]
        jumps += [part.jumps - self.radius_offset for part in (planet, creep) if part is not None]
        fields.warn_of_unresolved_jumps(mesh, np.concatenate(jumps), "planet")

        load = self.forcing.load and self.forcing.load.field
        degree = max(
            [f.max_degree for f in (*given, load) if isinstance(f, HarmonicField | LayeredHarmonics)],
            default=-1,
        )
        self.transform = fields.build_transform(mesh, self.max_degree) if mesh.is_global else None
        reached = self.max_degree if mesh.is_global else -1
        self.input_transform = fields.build_transform(mesh, degree) if degree > reached else None
        self.cells = None if forcing.ice is None else CellMap.build(mesh, forcing.ice.grid)

    @property
    def times(self) -> np.ndarray:
        """Those of the results, in seconds."""
        return self.steps.times[list(self.outputs)]

    @property
    def passes(self) -> int:
        """How many times the steps are run, to find the topography at the start."""
        return self.forcing.passes(DEFAULT_PASSES)

    @property
    def step_count(self) -> int:
        """Of all passes together."""
        return self.passes * len(self.steps)

    @property
    def is_compressible(self) -> bool:
        return self.bulk_modulus is not None or self.planet.bulk_modulus is not None

    @property
    def radius_offset(self) -> float:
        """The planet's radius at a point less the mesh's own radius or z."""
        return self.planet.radius - float(self.mesh.radii[-1])

    def viscosity_values(self) -> Any:
        """The viscosity at the Gauss points, before any effect of stress."""
        own = self.viscosity
        if own is None:
            own = self.planet.viscosity.at(self.mesh.quadrature_radii + self.radius_offset)[None, None]
        transform = self.input_transform or self.transform
        return fields.product_everywhere(self.mesh, transform, (own, *self.viscosity_factors))

    def meeting(self, times: np.ndarray) -> Self:
        """A new model whose steps also land on these times, and are about as long as before or shorter."""
        own = np.unique(self.steps.times)
        stops = np.concatenate([self.times, own[-1:], times[times < own[-1]]])
        breaks = np.unique(self.forcing.steps(stops, np.inf, None).times)
        counts = np.ceil(np.diff(np.interp(breaks, own, np.arange(len(own)))) - 1e-6).astype(int)
        between = [np.linspace(a, b, n + 1)[1:-1] for (a, b), n in zip(pairwise(breaks), counts, strict=True)]
        steps, model = self.forcing.steps(np.concatenate([breaks, *between]), np.inf, None), copy.copy(self)
        object.__setattr__(model, "steps", steps)
        for name in ("outputs", "field_outputs"):
            old = self.steps.times[list(getattr(self, name))]
            object.__setattr__(model, name, tuple(steps.index(old).tolist()) if old.size else ())
        return model

    def tables(self) -> tuple[Any, ...]:
        return self.mesh, self.transform, self.input_transform, self.cells

    def scale_viscosity(self, factor: Any) -> Self:
        """A new model with the viscosity times `factor`, as in `FlowModel.scale_viscosity`."""
        factors = (*self.viscosity_factors, fields.prepare_factor(self.mesh, factor))
        return eqx.tree_at(lambda model: model.viscosity_factors, self, factors)


def _field(mesh: Mesh, field: Any, name: str) -> Any:
    if field is None:
        return None
    field = fields.prepare(mesh, field, name)
    fields.check_range(field, name, positive=True, infinite=name == "viscosity")
    return field


def _boundaries(mesh: Mesh, planet: ViscoelasticPlanet, bottom: Any, sides: Any) -> Held:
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
    return Held(bottom.holds, Traction.holds, sides.holds)


def _check_forcing(mesh: Mesh, forcing: Forcing, rotation: Rotation | None, max_degree: int) -> None:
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
    if load is None or not isinstance(load.field, tuple):
        return load
    maps = [mesh.tabulate(function, "surface quadrature") for function in load.field]
    values = Local(jnp.stack([jnp.broadcast_to(part, mesh.fine.area.shape) for part in maps], axis=-1))
    fields.check_range(values, "the load", positive=False)
    return eqx.tree_at(lambda history: history.field, load, values)
