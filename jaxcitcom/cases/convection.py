"""Cases of thermal and thermochemical convection."""

import functools
import operator
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxcitcom.cases.boundaries import BoundariesTable
from jaxcitcom.cases.case import TomlCase
from jaxcitcom.cases.document import Table
from jaxcitcom.cases.evolve import Schedule, evolve
from jaxcitcom.cases.flow import OutputTable, PlanetTable
from jaxcitcom.cases.forcing import SECONDS
from jaxcitcom.cases.mantle import ConvectionViscosity, MantleTable, TracersTable, jumps
from jaxcitcom.cases.march import CHECKPOINT_MINUTES
from jaxcitcom.cases.properties import Density, Positive
from jaxcitcom.cases.run import Run
from jaxcitcom.cases.temperature import TemperatureTable
from jaxcitcom.cases.views import Views
from jaxcitcom.convection.model import DEFAULT_SOLVER, ConvectionModel
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.io.convection import paraview_series
from jaxcitcom.io.results import describe
from jaxcitcom.io.variables import Variables
from jaxcitcom.parallel import Devices

_AVERAGED = "top_nusselt", "bottom_nusselt", "mean_temperature", "rms_velocity"


class TimeTable(Table):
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
        if self.steps is None and self.end is None and self.steady is None:
            raise InputError("say when the run ends: give steps, end or steady")
        if self.step and {"courant", "accuracy"} & self.model_fields_set:
            raise InputError("a fixed step has no courant and no accuracy: leave them out, or give max_step")
        end, step, longest = (time and time * unit for time in (self.end, self.step, self.max_step))
        limits = {"courant": self.courant, "accuracy": self.accuracy or None, "max_step": longest}
        return Stepping(self.steps, end, step=step, steady=self.steady, centred=self.centred, **limits)


class ConvectionBoundaries(BoundariesTable):
    remove_rotation: bool = False


class ConvectionOutput(OutputTable):
    every: Annotated[int, Field(ge=1)] | None = None
    depths: Annotated[list[float], Field(max_length=24)] = []  # noqa: RUF012
    curves: bool = False
    checkpoint_minutes: Annotated[float, Field(ge=0)] = CHECKPOINT_MINUTES

    @property
    def views(self) -> Views:
        return Views.model_construct(depths=self.depths, section=self.section)


class ConvectionCase(TomlCase):
    time: TimeTable
    mantle: MantleTable = Field(default_factory=MantleTable)
    viscosity: ConvectionViscosity
    temperature: TemperatureTable = Field(default_factory=TemperatureTable)
    tracers: TracersTable | None = None
    density: Density = Field(default_factory=Density)
    boundaries: ConvectionBoundaries = Field(default_factory=ConvectionBoundaries)
    planet: PlanetTable = Field(default_factory=PlanetTable)
    output: ConvectionOutput = Field(default_factory=ConvectionOutput)

    @property
    def time_unit(self) -> float:
        return SECONDS[self.time.unit] if self.si else 1.0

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
        mesh = self.mesh.build(setting, [*jumps(radial, laws, mantle), *(r for r, _ in sheets)], devices)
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
                **options,
            )

    def variables(self, model: ConvectionModel, result: ConvectionResult) -> Variables:
        unit = {"K": self.temperature.unit}
        return {
            name: own._replace(units=unit.get(own.units or "", own.units))
            for name, own in describe(model, result).items()
        }

    def execute(self, model: ConvectionModel, run: Run) -> None:
        output = self.output

        snapshot = functools.partial(self.snapshot, model, run=run)
        result = evolve(model, run, Schedule(output.every, snapshot, output.checkpoint_minutes, self.si))
        with run.writing():
            self.save(model, result, run)

    def snapshot(self, model: ConvectionModel, result: ConvectionResult, series: Series, run: Run) -> None:
        step, output = int(result.steps), self.output
        run.save(model.mesh, self.variables(model, result), self.si, output.vtk, f"step_{step:06}")
        if output.vtk and output.every:
            steps = [*range(0, step, output.every), step]
            files = [(f"step_{n:06}.vtkhdf", float(series.time[n]) / self.time_unit) for n in steps]
            run.save_text("steps.vtkhdf.series", lambda: paraview_series(files))

    def save(self, model: ConvectionModel, result: ConvectionResult, run: Run) -> None:
        """The final state, its figures, and the time means in the summary."""
        output, series, start = self.output, result.series, self.time.average_from
        run.save(model.mesh, self.variables(model, result), self.si, output.vtk)
        means: dict[str, Any] = {}
        for name in _AVERAGED:
            pair = map(float, series.average(name, None if start is None else start * self.time_unit))
            means[name] = {key: x if x == x else None for key, x in zip(("mean", "std"), pair, strict=True)}
        run.remarks["time_means"] = means
        if output.maps or output.curves or output.depths or output.section:
            from jaxcitcom.cases import figures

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
