"""Cases of instantaneous flow."""

from typing import Literal

from pydantic import Field

from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.toml import TomlCase
from jaxcitcom.cases.outputs.views import Views
from jaxcitcom.cases.schema.boundaries import BoundariesTable
from jaxcitcom.cases.schema.document import Document, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.parts import Degree, Positive, Profile
from jaxcitcom.cases.schema.properties import Density, Section, Viscosity
from jaxcitcom.errors import InputError
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.flow.stokes import solve_flow
from jaxcitcom.materials import Planet
from jaxcitcom.models.flow import FlowModel


class FlowPlanetTable(Table):
    """The `[planet]` table of a flow or convection case: gravity, and the density jumps at the boundaries."""

    gravity: Profile | None = None
    surface_density_jump: Positive | None = None
    cmb_density_jump: Positive | None = None
    gravitational_constant: Positive | None = None
    self_gravitation: bool | None = None

    def build(self, setting: Setting) -> Planet:
        """The `Planet`. Keys that are left out are the Earth's in SI units, and otherwise 1."""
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


class FlowOutput(Table):
    """The `[output]` table of a flow case: the degree of harmonic results, and the files and figures."""

    max_degree: Degree = 20
    vtk: bool = False
    maps: list[Literal["geoid", "topography", "gravity_anomaly", "cmb_topography", "cmb_geoid"]] = []  # noqa: RUF012
    section: Section | None = None

    def check(
        self, document: Document, geometry: str, planet: FlowPlanetTable, density: Density, si: bool
    ) -> None:
        """Refuses keys that need harmonics or a geoid on a mesh that is not a whole shell.

        It also refuses self-gravitation in a nondimensional case that gives no gravitational constant.
        """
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
    """A TOML case of `kind = "flow"`, which builds and solves a `FlowModel`."""

    viscosity: Viscosity
    density: Density = Field(default_factory=Density)
    boundaries: BoundariesTable = Field(default_factory=BoundariesTable)
    planet: FlowPlanetTable = Field(default_factory=FlowPlanetTable)
    output: FlowOutput = Field(default_factory=FlowOutput)

    def build(self, devices: int | None) -> FlowModel:
        self._check_across_tables()
        setting, blame = self.mesh.setting(self._document, self.si), self._document.blame
        sheets, conditions = self.density.build_sheets(setting), self.boundaries.build(setting)
        planet, radial = self.planet.build(setting), self.viscosity.profile(setting)
        mesh = self.mesh.build(setting, [*radial.jumps, *(radius for radius, _ in sheets)], devices)
        factors, terms = self.viscosity.factors(setting, mesh, radial), self.density.terms(setting, mesh)
        Views.model_construct(section=self.output.section).check(self._document, mesh, self.si)
        self_gravitation = self.planet.self_gravitation
        # All else that the model checks has been checked above.
        with blame("boundaries"):
            model = FlowModel(
                mesh,
                radial,
                terms[0] if terms else None,
                sheets=sheets,
                planet=planet,
                max_degree=self.output.max_degree,
                self_gravitation=self.si if self_gravitation is None else self_gravitation,
                solver=self.solver.build(),
                **conditions,
            )
        return self.viscosity.combine(setting, self.density.combine(model, terms), factors)

    def execute(self, model: FlowModel, run: Run) -> None:
        model = run.solve(model.tuned, label=None)
        result = run.solve_once(solve_flow, model.with_settings_as_numbers())
        model.require_success(result)
        run.count(result.status)
        with run.writing():
            run.save(model.mesh, model.stored_variables(result), self.si, self.output.vtk)
            if self.output.maps or self.output.section:
                self._draw(model, result, run)

    def _draw(self, model: FlowModel, result: FlowResult, run: Run) -> None:
        """Writes the maps and the section that `[output]` asks for."""
        from jaxcitcom.cases.outputs import figures

        for name in self.output.maps:
            run.save_figure(f"{name}.png", figures.flow_map(model, result, name, self.si))
        if section := self.output.section:
            run.save_figure("section.png", figures.flow_section(model, result, section, self.si))

    def _check_across_tables(self) -> None:
        """Refuses a case in which nothing drives the flow, or whose keys do not suit its geometry."""
        error, geometry, density = self._document.error, self.mesh.geometry, self.density
        driven = any(getattr(condition, "drives_flow", False) for _, condition in self.boundaries)
        parts = (
            density.radial,
            density.grid,
            density.tomography,
            density.spheres,
            density.slabs,
            density.sheets,
            density.seismic,
        )
        if not (driven or any(parts)):
            raise error(("density",), "nothing drives the flow: give a density, or move a boundary")
        self.output.check(self._document, geometry, self.planet, density, self.si)
