"""Cases of thermal and thermochemical convection."""

import functools
import operator
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxcitcom.arrays import replaced
from jaxcitcom.cases.driver.driver import CHECKPOINT_MINUTES
from jaxcitcom.cases.driver.loop import TimeLoop
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.flow import FlowOutput, FlowPlanetTable
from jaxcitcom.cases.kinds.toml import TomlCase
from jaxcitcom.cases.outputs.views import Views
from jaxcitcom.cases.schema.boundaries import BoundariesTable
from jaxcitcom.cases.schema.document import Table
from jaxcitcom.cases.schema.forcing import SECONDS
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.mantle import ConvectionViscosity, MantleTable, TracersTable, jumps
from jaxcitcom.cases.schema.parts import Positive
from jaxcitcom.cases.schema.properties import Density
from jaxcitcom.cases.schema.tectonics import ReconstructionTable
from jaxcitcom.cases.schema.temperature import TemperatureTable
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.run import StepRecords
from jaxcitcom.convection.setup import DEFAULT_SOLVER
from jaxcitcom.convection.step import Ending
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.io.writers.convection import paraview_series, series_table
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.mesh.refinement import Refinement
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.parallel import Devices
from jaxcitcom.solvers import SolveStatus

_Writer = Callable[[ConvectionResult, StepRecords], None]
"""A function that writes files from a result and the records of all steps so far."""
_AVERAGED = "top_nusselt", "bottom_nusselt", "mean_temperature", "rms_velocity"


class ConvectionTime(Table):
    """The `[time]` table of a convection case: when the run ends, and how long its steps are."""

    unit: Literal["seconds", "years", "kyr", "Myr"] = "Myr"
    steps: int | None = None
    end: Positive | None = None
    steady: Positive | None = None
    step: Positive | None = None
    max_step: Positive | None = None
    courant: Positive = 2.0
    centred: bool = False
    accuracy: Annotated[float, Field(ge=0)] = 0.02
    average_from: float | None = None

    def build(self, unit: float) -> Stepping:
        """The `Stepping` of the model. `unit` is the case's unit of time, in the model's units."""
        if self.steps is None and self.end is None and self.steady is None:
            raise InputError("say when the run ends: give steps, end or steady")
        if self.step and {"courant", "accuracy"} & self.model_fields_set:
            raise InputError("a fixed step has no courant and no accuracy: leave them out, or give max_step")
        end, step, longest = (time and time * unit for time in (self.end, self.step, self.max_step))
        options = self.model_dump(include={"steady", "centred", "courant"})
        accuracy = self.accuracy or None
        return Stepping(self.steps, end, step=step, max_step=longest, accuracy=accuracy, **options)


class ConvectionBoundaries(BoundariesTable):
    """The `[boundaries]` table of a convection case, which can also remove a driven shell's net rotation."""

    remove_rotation: bool = False


class ConvectionOutput(FlowOutput):
    """The `[output]` table of a convection case: a flow's, plus snapshots, slices, curves and checkpoints."""

    every: Annotated[int, Field(ge=1)] | None = None
    depths: Annotated[list[float], Field(max_length=24)] = []  # noqa: RUF012
    curves: bool = False
    checkpoint_minutes: Annotated[float, Field(ge=0)] = CHECKPOINT_MINUTES
    keep_checkpoint: bool = False

    @property
    def views(self) -> Views:
        """The slices and the section of the temperature that the table asks for."""
        return Views.model_construct(depths=self.depths, section=self.section)


class ConvectionCase(TomlCase):
    """A TOML case of `kind = "convection"`, which builds and runs a `ConvectionModel`."""

    time: ConvectionTime
    mantle: MantleTable = Field(default_factory=MantleTable)
    viscosity: ConvectionViscosity
    temperature: TemperatureTable = Field(default_factory=TemperatureTable)
    tracers: TracersTable | None = None
    reconstruction: ReconstructionTable | None = None
    density: Density = Field(default_factory=Density)
    boundaries: ConvectionBoundaries = Field(default_factory=ConvectionBoundaries)
    planet: FlowPlanetTable = Field(default_factory=FlowPlanetTable)
    output: ConvectionOutput = Field(default_factory=ConvectionOutput)

    @property
    def time_unit(self) -> float:
        """The case's unit of time in seconds, or 1 in a nondimensional case."""
        return SECONDS[self.time.unit] if self.si else 1.0

    def useful_parts(self) -> int:
        """See `Case.useful_parts`. Tracers could crowd into one part, and so end the run."""
        return 1 if self.tracers else super().useful_parts()

    def build(self, devices: Devices) -> ConvectionModel:
        document, blame = self._document, self._document.blame
        if not self.si and "unit" in self.time.model_fields_set:
            raise document.error(("time", "unit"), "a nondimensional case counts time in diffusion times")
        self.output.check(document, self.mesh.geometry, self.planet, self.density, self.si)
        setting = self.mesh.setting(document, self.si)._replace(time_unit=self.time_unit)
        with blame("time"):
            stepping = self.time.build(self.time_unit)
        (mantle, heating), laws = self.mantle.build(setting), self.viscosity.build_laws(setting)
        radial, sheets = self.viscosity.profile(setting), self.density.build_sheets(setting)
        options = self.boundaries.build(setting, timed=True)
        options["planet"] = self.planet.build(setting)
        plates, refinements = self._plates(setting, stepping)
        levels = [*jumps(radial, laws, mantle), *(r for r, _ in sheets)]
        mesh = self.mesh.build(setting, levels, devices, refinements)
        self.output.views.check(document, mesh, self.si)
        options |= self.viscosity.build(setting, mesh, radial) | self.temperature.build(setting, mesh, mantle)
        if self.tracers:
            with blame("tracers"):
                options["tracers"] = self.tracers.build(setting, mesh)
        terms = self.density.terms(setting, mesh)
        terms = [fields.sample(mesh, term) for term in terms] if len(terms) > 1 else terms
        with blame():
            return ConvectionModel(
                mesh,
                mantle,
                stepping=stepping,
                laws=laws,
                heating=heating,
                frozen=[name for name in ("temperature", "viscosity") if getattr(self, name).frozen],
                remove_rotation=self.boundaries.remove_rotation,
                density=functools.reduce(operator.add, terms) if terms else None,
                sheets=sheets,
                max_degree=self.output.max_degree,
                self_gravitation=self.planet.self_gravitation,
                solver=self.solver.build(DEFAULT_SOLVER),
                **options | plates,
            )

    def _plates(self, setting: Setting, stepping: Stepping) -> tuple[dict[str, Any], list[Refinement]]:
        """What `ReconstructionTable.build` gives, or nothing without that table."""
        if self.reconstruction is None:
            return {}, []
        if self.boundaries.top:
            raise self._document.error(
                ("boundaries", "top"), "the reconstruction drives the top: leave it out"
            )
        if self.reconstruction.weak_zones and self.viscosity.factor:
            raise self._document.error(
                ("viscosity", "factor"), "give it or reconstruction.weak_zones, not both"
            )
        with self._document.blame("reconstruction"):
            return self.reconstruction.build(
                setting, None if stepping.end_time is None else float(stepping.end_time)
            )

    def variables(self, model: ConvectionModel, result: ConvectionResult) -> Variables:
        """The result's variables to store, with temperatures labelled by `temperature.unit`."""
        unit = {"K": self.temperature.unit}
        return {
            name: variable._replace(units=unit.get(variable.units or "", variable.units))
            for name, variable in model.stored_variables(result).items()
        }

    def execute(self, model: ConvectionModel, run: Run) -> None:
        snapshot = functools.partial(self.snapshot, model, run=run)
        self.evolve(model, run, snapshot, functools.partial(self.save, model, run=run))

    def evolve(
        self, model: ConvectionModel, run: Run, snapshot: _Writer, save: _Writer, prefix: str = ""
    ) -> None:
        """Runs the model to its end, and keeps series.csv up to date.

        Args:
            snapshot: writes one step's files: those of step 0, of `output.every` so many, and of the last.
            save: writes the files of the finished run, in one batch with the last snapshot.
            prefix: the name prefix of the files that an earlier run left and this one may delete.
        """
        loop, output = TimeLoop(model, run), self.output

        def save_series() -> None:
            run.save_progress("series.csv", lambda: series_table(loop.records.series, self.si))

        def visit() -> None:
            if loop.is_due(output.every) and not loop.has_ended:
                result = loop.result()
                with run.writing(prefix, label=None):
                    snapshot(result, loop.records)

        run.keeps_checkpoint = output.keep_checkpoint
        loop.run_to_end(output.checkpoint_minutes, visit, [output.every], before_checkpoint=save_series)
        result = loop.result()
        ending = Ending(int(result.ending)).name.lower()
        run.remarks |= {"steps": loop.done, "time": float(result.time), "ending": ending}
        with run.writing(prefix):
            if output.every:
                snapshot(result, loop.records)
            save(result, loop.records)

    def snapshot(
        self, model: ConvectionModel, result: ConvectionResult, records: StepRecords, run: Run
    ) -> None:
        """Writes step_NNNNNN.nc and series.csv, and with `vtk` ParaView's file and list of steps."""
        step, output, series = int(result.steps), self.output, records.series
        run.save_text("series.csv", lambda: series_table(series, self.si))
        run.save(model.mesh, self.variables(model, result), self.si, output.vtk, f"step_{step:06}")
        if output.vtk and output.every:
            steps = [*range(0, step, output.every), step]
            files = [(f"step_{n:06}.vtkhdf", float(series.time[n]) / self.time_unit) for n in steps]
            run.save_text("steps.vtkhdf.series", lambda: paraview_series(files))

    def save(self, model: ConvectionModel, result: ConvectionResult, records: StepRecords, run: Run) -> None:
        """Writes the final state, the series and the figures, and adds the time means to the summary."""
        output, series, start = self.output, records.series, self.time.average_from
        result = replaced(result, series=series)
        run.count(SolveStatus(series.iterations, series.residual, result.status.converged))
        run.save_text("series.csv", lambda: series_table(series, self.si))
        run.save(model.mesh, self.variables(model, result), self.si, output.vtk)
        means: dict[str, dict[str, float | None]] = {}
        for name in _AVERAGED:
            pair = map(float, series.average(name, None if start is None else start * self.time_unit))
            means[name] = {key: x if x == x else None for key, x in zip(("mean", "std"), pair, strict=True)}
        run.remarks["time_means"] = means
        if output.maps or output.curves or output.depths or output.section:
            from jaxcitcom.cases.outputs import figures

            for name in output.maps:
                run.save_figure(f"{name}.png", figures.flow_map(model.flow, result, name, self.si))
            kelvin = self.si and self.temperature.unit == "K"
            if output.curves:
                unit = self.time.unit if self.si else ""
                run.save_figure("series.png", figures.series_curves(series, self.time_unit, unit, kelvin))
            low, high = map(float, series.temperature_range[-1])
            style = {"label": "K" * kelvin, "cmap": "inferno", "limits": (low, high) if low < high else None}
            output.views.draw(
                run, "temperature", model.mesh, result.temperature, self.si, "Temperature", **style
            )
