"""Cases of instantaneous flow."""

from typing import Literal

from pydantic import Field

from jaxcitcom import api
from jaxcitcom.cases.boundaries import BoundariesTable
from jaxcitcom.cases.case import TomlCase
from jaxcitcom.cases.document import Document, Table
from jaxcitcom.cases.geometry import Setting
from jaxcitcom.cases.properties import Degree, Density, Pair, Positive, Profile, Viscosity
from jaxcitcom.cases.run import Run
from jaxcitcom.errors import InputError
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.flow.stokes import solve_flow
from jaxcitcom.io.results import describe
from jaxcitcom.materials import Planet


class PlanetTable(Table):
    gravity: Profile | None = None
    surface_density_jump: Positive | None = None
    cmb_density_jump: Positive | None = None
    gravitational_constant: Positive | None = None
    self_gravitation: bool | None = None

    def build(self, setting: Setting) -> Planet:
        given = self.model_dump(exclude={"gravity", "self_gravitation"}, exclude_none=True)
        if self.gravity:
            with setting.document.blame("planet", "gravity"):
                values = self.gravity.values or []
                if min(values, default=1) <= 0:
                    raise InputError("it points down, and must be positive")
                given["gravity"] = values[0] if len(values) == 1 else self.gravity.build(setting, "gravity")
        if setting.si:
            return Planet(**given)
        return Planet(**dict.fromkeys(Planet.__dataclass_fields__, 1.0) | given)


class Section(Table):
    start: Pair
    end: Pair
    full_circle: bool = False


class OutputTable(Table):
    max_degree: Degree = 20
    vtk: bool = False
    maps: list[Literal["geoid", "topography", "gravity_anomaly", "cmb_topography", "cmb_geoid"]] = []  # noqa: RUF012
    section: Section | None = None

    def check(
        self, document: Document, geometry: str, planet: PlanetTable, density: Density, si: bool
    ) -> None:
        """Refuses harmonics where there are none."""
        error = document.error
        if geometry == "box" and density.sheets:
            raise error(("density", "sheets"), "a box has no harmonics, and so no sheets: use spheres")
        if geometry != "shell":
            cause = f"only a whole shell has harmonics and a geoid, and this is a {geometry}"
            if planet.self_gravitation or planet.gravitational_constant:
                key = "self_gravitation" if planet.self_gravitation else "gravitational_constant"
                raise error(("planet", key), cause)
            if "max_degree" in self.model_fields_set:
                raise error(("output", "max_degree"), cause)
            if set(self.maps) - {"topography"}:
                raise error(("output", "maps"), f'{cause}, whose one map is "topography"')
        elif not si and planet.self_gravitation and not planet.gravitational_constant:
            raise error(("planet", "self_gravitation"), "give gravitational_constant in the case's units too")


class FlowCase(TomlCase):
    viscosity: Viscosity
    density: Density = Field(default_factory=Density)
    boundaries: BoundariesTable = Field(default_factory=BoundariesTable)
    planet: PlanetTable = Field(default_factory=PlanetTable)
    output: OutputTable = Field(default_factory=OutputTable)

    def build(self, devices: int | None) -> FlowModel:
        self._check_across_tables()
        setting, blame = self.mesh.setting(self._document, self.si), self._document.blame
        sheets, conditions = self.density.build_sheets(setting), self.boundaries.build(setting)
        planet, radial = self.planet.build(setting), self.viscosity.profile(setting)
        mesh = self.mesh.build(setting, [*radial.jumps, *(radius for radius, _ in sheets)], devices)
        factors, terms = self.viscosity.factors(setting, mesh, radial), self.density.terms(setting, mesh)
        if self.output.section:
            from jaxcitcom.cases.figures import check_section

            with blame("output", "section"):
                check_section(mesh, self.output.section)
        # All else that the model checks has been checked above.
        with blame("boundaries"):
            model = FlowModel(
                mesh,
                radial,
                terms[0] if terms else None,
                sheets=sheets,
                planet=planet,
                max_degree=self.output.max_degree,
                self_gravitation=self.si
                if self.planet.self_gravitation is None
                else self.planet.self_gravitation,
                solver=self.solver.build(),
                **conditions,
            )
        return self.viscosity.combine(setting, self.density.combine(model, terms), factors)

    def execute(self, model: FlowModel, run: Run) -> None:
        result = run.solve(run.compile(solve_flow, model), model)
        api.check(model, result)
        run.count(result.status)
        with run.writing():
            run.save(model.mesh, describe(model, result), self.si, self.output.vtk)
            if self.output.maps or self.output.section:
                self._draw(model, result, run)

    def _draw(self, model: FlowModel, result: FlowResult, run: Run) -> None:
        from jaxcitcom.cases import figures

        for name in self.output.maps:
            run.save_figure(f"{name}.png", figures.flow_map(model, result, name, self.si))
        if section := self.output.section:
            run.save_figure("section.png", figures.flow_section(model, result, section, self.si))

    def _check_across_tables(self) -> None:
        error, geometry, density = self._document.error, self.mesh.geometry, self.density
        driven = any(condition and condition.drives_flow for _, condition in self.boundaries)
        if not (
            driven
            or density.radial
            or density.grid
            or density.tomography
            or density.spheres
            or density.sheets
        ):
            raise error(("density",), "nothing drives the flow: give a density, or move a boundary")
        self.output.check(self._document, geometry, self.planet, density, self.si)
