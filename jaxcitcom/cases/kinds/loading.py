"""Cases of viscoelastic loading, glacial isostatic adjustment and tides."""

from typing import Annotated, Any, Literal

import jax
import numpy as np
from jaxtyping import PyTree
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr

from jaxcitcom.api import solve_radial
from jaxcitcom.cases.driver.loop import TimeLoop
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.toml import TomlCase
from jaxcitcom.cases.outputs.loading import LoadingOutput
from jaxcitcom.cases.schema.document import KeyProblem, Table, switch
from jaxcitcom.cases.schema.forcing import SECONDS, Load, Tide, Times
from jaxcitcom.cases.schema.geometry import Setting, increasing
from jaxcitcom.cases.schema.ice import IceTable, OceanTable
from jaxcitcom.cases.schema.parts import Positive
from jaxcitcom.cases.schema.planet import Creep, LoadingPlanetTable, LoadingViscosity, mantle
from jaxcitcom.cases.schema.properties import Product
from jaxcitcom.errors import ConvergenceError
from jaxcitcom.flow.boundaries import FreeSlip, NoSlip, Traction
from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.advice import Wording, warn_of_long_steps
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.setup import DEFAULT_SOLVER
from jaxcitcom.loading.times import MAX_STEPS, RESOLUTION
from jaxcitcom.materials import YEAR, ViscoelasticPlanet
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.models.corrected import TwinCorrected
from jaxcitcom.models.loading import TWIN_LAYERS, LoadingModel
from jaxcitcom.parallel import Devices

_RESULTS_PER_CYCLE = 16
_BOUNDARIES = {"free-slip": FreeSlip, "no-slip": NoSlip, "core": Traction}
_MODULI = "shear_modulus", "bulk_modulus"
# The twin's default mesh. Nothing is solved on it: it gives `scale_viscosity` and kernels radial elements.
_TWIN_MESH = {"elements": 1, "radial_elements": TWIN_LAYERS}
_solve_twin = jax.jit(solve_radial)


class StagesTable(Table):
    """The `time.stages` table: spans of time, each divided into its number of equal `steps`.

    Each stage runs from the end of the last, or from the start of the forcing.
    """

    ends: Annotated[list[float], Field(min_length=1), AfterValidator(increasing)]
    steps: list[Annotated[int, Field(ge=1)]]

    def check_keys(self) -> None:
        if len(self.steps) != len(self.ends) or sum(self.steps) > MAX_STEPS:
            raise KeyProblem("steps", f"give one count for each end, and at most {MAX_STEPS:,} in all")

    def times(self, start: float) -> np.ndarray:
        """The times that bound all steps, from `start` to the last end, in the case's unit of time."""
        counts = np.cumsum([0, *self.steps])
        return np.interp(np.arange(counts[-1] + 1), counts, [start, *self.ends])


class LoadingTime(Table):
    """The `[time]` table of a loading case: its unit, the times of results and fields, and the steps."""

    unit: Literal["seconds", "hours", "days", "years", "kyr"] = "years"
    results: Times | None = None
    fields: Times | None = None
    max_step: Positive | None = None
    first_step: Positive | None = None
    stages: StagesTable | None = None

    def check_keys(self) -> None:
        if self.first_step and self.max_step and self.first_step > self.max_step:
            raise KeyProblem("first_step", "it cannot exceed max_step")


class RotationTable(Table):
    """The `[rotation]` table, which turns on polar wander. Its keys are arguments of `Rotation`."""

    fluid_love_number: Positive | None = None
    angular_velocity: Positive | None = None


def report_time_error(model: LoadingModel, result: LoadingResult, wording: Wording, run: Run) -> None:
    """Warns if steps were too long, and notes the worst error in displacement and the last in rate."""
    displacement, rate = np.asarray(result.time_error)
    sizes = {"displacement": np.fmax.reduce(displacement), "rate": rate[np.argmax(model.times)]}
    run.remarks["time_error"] = {name: None if np.isnan(x) else float(x) for name, x in sizes.items()}
    warn_of_long_steps(model, result.time_error, wording)


class LoadingBoundaries(Table):
    """The `[boundaries]` table of a loading case in a sector or box: its bottom and its sides."""

    bottom: Literal["free-slip", "no-slip", "core"] | None = None
    sides: Literal["free-slip", "no-slip"] | None = None


class LoadingCase(TomlCase):
    """A TOML case of `kind = "loading"`, which builds a `LoadingModel` and runs it in 3-D or on the twin.

    With `twin = "corrected"` it runs on a mesh that the twin corrects.
    """

    units: Literal["SI"] = "SI"
    twin: bool | Literal["corrected"] = False
    planet: LoadingPlanetTable
    viscosity: LoadingViscosity = Field(default_factory=LoadingViscosity)
    shear_modulus: Product = Field(default_factory=Product)
    bulk_modulus: Product = Field(default_factory=Product)
    creep: Creep | None = None
    load: Load | None = None
    tide: Tide | None = None
    ice: IceTable | None = None
    ocean: Annotated[OceanTable | None, BeforeValidator(switch)] = None
    rotation: Annotated[RotationTable | None, BeforeValidator(switch)] = None
    boundaries: LoadingBoundaries = Field(default_factory=LoadingBoundaries)
    time: LoadingTime = Field(default_factory=LoadingTime)
    output: LoadingOutput = Field(default_factory=LoadingOutput)
    _records: SeaLevels | None = PrivateAttr(None)
    _is_stepped: bool = PrivateAttr(False)

    @classmethod
    def expand(cls, value: Any) -> object:
        """Gives a case with `twin = true` a default `[mesh]`, so that it may leave the table out."""
        return {"mesh": _TWIN_MESH} | value if value.get("twin") is True else value

    @property
    def has_no_mesh(self) -> bool:
        """Whether the twin alone solves the case."""
        return self.twin is True

    def prepare_for_steps(self) -> None:
        """Has `build` check the model for `advance`, which writes none of a whole run's output."""
        self._is_stepped = True

    def useful_parts(self) -> int:
        return 1 if self.has_no_mesh else super().useful_parts()

    def build(self, devices: Devices) -> LoadingModel:
        self._check_across_tables()
        document, blame, unit = self._document, self._document.blame, SECONDS[self.time.unit]
        planet = self.planet.build(document, {name: getattr(self, name) for name in ("viscosity", *_MODULI)})
        self._check_planet(planet)
        creep = self.creep.build(mantle(document, planet.core_radius, planet.radius)) if self.creep else None
        setting, mesh = self._mesh(planet, [*planet.jumps, *(creep.jumps if creep else ())], devices)
        for name, place in self.output.stations.items():
            with blame("output", "stations", name):
                locate(mesh.layout, *np.array([*place, setting.top])[:, None])
        forcing = self._forcing(setting, mesh, planet, unit)
        options: dict[str, Any] = self._times(forcing, unit)
        options |= {side: _BOUNDARIES[name]() for side, name in self.boundaries if name}
        if self.rotation:
            options["rotation"] = Rotation(**self.rotation.model_dump(exclude_none=True))
        factors = {
            name: getattr(self, name).factors(setting, mesh, getattr(planet, name), name)
            for name in ("viscosity", *_MODULI)
            if getattr(self, name).model_fields_set
        }
        if self.viscosity.lithosphere:
            with blame("viscosity", "lithosphere"):
                lid = self.viscosity.lithosphere
                options["lithosphere"] = lid.build(setting, mesh, planet, self.viscosity.seismic)
        for name in _MODULI:
            if factors.get(name) or getattr(self, name).limits:
                radial = getattr(planet, name).at(mesh.quadrature_radii + planet.radius - setting.top)
                options[name] = getattr(self, name).values(mesh, radial[None, None], factors[name])
        with blame():
            solver = self.solver.build(DEFAULT_SOLVER)
            model = self._model(mesh, planet, forcing, creep=creep, solver=solver, **options)
        model = self.viscosity.combine(setting, model, factors.get("viscosity", []))
        if self.twin == "corrected":
            with blame("twin"):
                model = TwinCorrected(model, self.output.max_degree)
                if self._is_stepped:
                    model.stepper()
        self._records = None if self._is_stepped else self.output.prepare(document, model, unit)
        if self.has_no_mesh:
            with blame("twin"):
                model.stepper() if self._is_stepped or self.output.giamip else _solve_twin.trace(model)
        return model.centred() if isinstance(model, TwinCorrected) else model

    def execute(self, model: LoadingModel, run: Run) -> None:
        if self.twin and self.output.giamip:
            return self.output.giamip.run_twin(model, run)
        result: Any
        if self.twin:
            if isinstance(model, TwinCorrected):
                model.require_success(result := model.solved_by(run.solve_once))
                run.count(result.terms.lateral.status)
                run.count(result.terms.radial.status)
                checked = result.terms.twin
            else:
                checked = result = run.solve_once(_solve_twin, model)
                run.remarks["unknowns"] = 0
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(checked)):
                raise ConvergenceError(
                    "The radial twin lost its precision: use float64, or milder contrasts."
                )
        else:
            loop = TimeLoop(model, run)
            loop.run_to_end(self.output.checkpoint_minutes)
            result = loop.result()
        with run.writing():
            self.save(model, result, None, run)

    def save(self, model: LoadingModel, result: PyTree, records: None, run: Run) -> None:
        """Writes the result's files and figures. Call it inside `run.writing`."""
        if not self.twin:
            run.count(result.status)
            advice = "set time.max_step = {}", "set time.first_step = {}"
            report_time_error(model, result, Wording(self.time.unit, SECONDS[self.time.unit], *advice), run)
        self.output.write(model, result, self._records, self.time.unit, run)

    def _forcing(self, setting: Setting, mesh: Mesh, planet: ViscoelasticPlanet, unit: float) -> Forcing:
        """Builds the load, tide, ice and ocean. `unit` is the case's unit of time, in seconds."""
        document = self._document
        with document.blame("tide"):
            tide = self.tide.build(unit) if self.tide else None
        ice = self.ice.build(document, planet.radius, unit, self.ocean) if self.ice else None
        ocean = self.ocean.build(document, self.ice, ice, unit) if self.ocean and self.ice and ice else None
        return Forcing(self.load.build(setting, mesh, unit) if self.load else None, tide, ice, ocean)

    def _model(
        self, mesh: Mesh, planet: ViscoelasticPlanet, forcing: Forcing, **options: Any
    ) -> LoadingModel:
        """The `LoadingModel`, or for the twin alone a `TwinModel`. `options` are further arguments."""
        degree: Any = self.output.max_degree
        if not self.has_no_mesh:
            return LoadingModel(mesh, planet, forcing, max_degree=None if self.twin else degree, **options)
        return LoadingModel.twin(planet, forcing, mesh=mesh, max_degree=degree, **options)

    def _mesh(self, planet: ViscoelasticPlanet, jumps: list[float], devices: Devices) -> tuple[Setting, Mesh]:
        """The mesh and its `Setting`, with element boundaries at the planet's radii `jumps`.

        A mesh that does not fit the planet's mantle raises `InputError`.
        """
        table, error = self.mesh, self._document.error
        if table.geometry != "box" and table.radius is None:
            table = table.model_copy(update={"radius": [planet.core_radius, planet.radius]})
        if self.has_no_mesh:
            # The twin is as fine everywhere as its degree makes it.
            table = table.model_copy(update={"refine": []})
        setting = table.setting(self._document, self.si)
        offset, close = planet.radius - setting.top, 1e-6 * planet.radius
        above_core = setting.bottom + offset - planet.core_radius
        if (
            above_core < -close
            or (setting.spherical and abs(offset) > close)
            or (table.geometry == "shell" and above_core > close)
        ):
            cause = (
                f"it does not fit the mantle, which runs from {planet.core_radius:.7g} to {planet.radius:.7g}"
            )
            raise error(("mesh", "radius" if setting.spherical else "z"), cause)
        if self.boundaries.bottom == "core" and above_core > close:
            raise error(("boundaries", "bottom"), f"the mesh ends {above_core:g} m above the core")
        return setting, table.build(setting, [jump - offset for jump in jumps], devices)

    def _times(self, forcing: Forcing, unit: float) -> dict[str, object]:
        """The keyword arguments of `LoadingModel` for the times of results, fields and steps, in seconds.

        `unit` is the case's unit of time, in seconds.
        """
        time, tide, error = self.time, self.tide, self._document.error
        fields, first = np.array(time.fields or []), forcing.knots[0] / unit
        if self.output.giamip:
            with self._document.blame("output", "giamip"):
                results = self.output.giamip.years(forcing) * (YEAR / unit)
            if any(np.abs(results - each).min() > RESOLUTION * np.ptp(results) for each in fields):
                raise error(("time", "fields"), "with output.giamip they must be times of the protocol")
        elif time.results:
            results = np.array(time.results)
        elif tide and tide.period:
            results = tide.period * (tide.cycles - np.arange(_RESULTS_PER_CYCLE, -1, -1) / _RESULTS_PER_CYCLE)
        else:
            raise error(("time", "results"), "missing: give the times of the results")
        close = RESOLUTION * max(results[-1] - first, 0)
        end = tide.period * tide.cycles if tide and tide.period else np.inf
        for key, times in (("results", results), ("fields", fields)):
            if times.size and times[0] < first - 1e-12 * abs(first):
                raise error(
                    ("time", key), f"{times[0]:g} is before the forcing starts, at {first:g} {time.unit}"
                )
            if times.size and times[-1] > end + close:
                raise error(("time", key), f"{times[-1]:g} is after the tide, which ends at {end:g}")
        results = np.union1d(results, [t for t in fields if np.abs(results - t).min() > close])
        if time.max_step and results[-1] - first > MAX_STEPS * time.max_step:
            raise error(("time", "max_step"), f"that makes over {MAX_STEPS:,} steps: it is in {time.unit}")
        steps = {key: getattr(time, key) * unit for key in ("max_step", "first_step") if getattr(time, key)}
        if time.stages:
            if time.stages.ends[0] <= first:
                raise error(("time", "stages"), f"the first must end after the forcing starts, at {first:g}")
            steps = {"max_step": np.inf, "step_times": time.stages.times(first) * unit} | steps
        results, fields = (np.maximum(times * unit, forcing.knots[0]) for times in (results, fields))
        return steps | {"times": results, "field_times": fields}

    def _check_planet(self, planet: ViscoelasticPlanet) -> None:
        """Refuses the settings that this planet would leave without effect."""
        error = self._document.error
        if self.bulk_modulus.model_fields_set and planet.bulk_modulus is None:
            advice = "" if self.planet.incompressible else ": give radial too"
            raise error(("bulk_modulus",), f"the planet is incompressible{advice}")
        if np.isinf(planet.viscosity.values).all():
            for key, given in (
                (("viscosity",), self.viscosity.model_fields_set - {"radial"}),
                (("creep",), self.creep),
                *((("planet", name), True) for name in self.planet.rheologies),
            ):
                if given:
                    raise error(key, "the planet is elastic throughout: give viscosity.radial")

    def _check_across_tables(self) -> None:
        """Refuses a case with no forcing, and keys that conflict with another table or with the geometry."""
        error, geometry, output = self._document.error, self.mesh.geometry, self.output
        if not (self.load or self.tide or self.ice):
            raise error(("load",), "nothing deforms the planet: give a load or a tide, or ice")
        if self.ocean and self.ocean.lakes and self.ice and self.ice.regions and not self.has_no_mesh:
            raise error(
                ("ocean", "lakes"), "in 3-D they need all the ice on one global grid, with no regions"
            )
        if self.ocean and not self.ice:
            raise error(("ocean",), "it lies on the grid of the ice, and there is no [ice]")
        if output.giamip and self.time.results:
            raise error(("time", "results"), "output.giamip sets the times, by the protocol's table")
        if output.giamip and self.twin == "corrected":
            raise error(
                ("output", "giamip"), "a twin-corrected mesh cannot write it: use the twin or the mesh"
            )
        if output.giamip and self.twin and (others := output.model_fields_set - {"giamip", "max_degree"}):
            raise error(
                ("output", min(others)), "the twin writes GIAMIP's files alone: ask for this in another run"
            )
        if self.twin and self.time.fields:
            raise error(("time", "fields"), "the radial twin gives only the surface")
        if output.vtk and not self.time.fields:
            raise error(("output", "vtk"), "it holds the fields at time.fields, and there are none")
        if geometry == "shell":
            if self.boundaries.model_fields_set:
                raise error(("boundaries",), "a whole shell floats on its core and has no sides")
            tidal = [harmonic.degree for harmonic in self.tide.harmonics] if self.tide else []
            needed = max([2 if self.rotation else 1, *tidal])
            if output.max_degree and output.max_degree < needed:
                raise error(("output", "max_degree"), f"the tide or rotation needs {needed}")
            return
        cause = f"only a whole shell has harmonics, a geoid and a pole, and this is a {geometry}"
        for name in ("tide", "ice", "twin", "rotation"):
            if getattr(self, name):
                raise error((name,), cause)
        if output.max_degree or any("geoid" in name for name in output.maps):
            raise error(("output", "max_degree" if output.max_degree else "maps"), cause)
        if output.geodesy:
            raise error(("output", "geodesy"), cause)
