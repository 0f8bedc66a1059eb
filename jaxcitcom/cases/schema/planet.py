"""The tables that make a viscoelastic planet: `[planet]`, `[viscosity]`, the moduli and `[creep]`."""

from typing import Annotated

import numpy as np
from pydantic import AllowInfNan, Field

from jaxcitcom import io
from jaxcitcom.arrays import replaced
from jaxcitcom.cases.schema.document import Document, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.parts import Pair, Positive, Profile
from jaxcitcom.cases.schema.properties import Product, ViscosityParts
from jaxcitcom.cases.schema.seismic import Seismic
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.loading.lithosphere import prepare_thickness
from jaxcitcom.materials import (
    EARTH_RADIUS,
    RadialProfile,
    RegionalMap,
    Rheology,
    ViscoelasticPlanet,
    earth_model,
)
from jaxcitcom.materials.creep import PowerLawCreep
from jaxcitcom.materials.earths import EARTH_MODELS
from jaxcitcom.materials.regional import RIGID
from jaxcitcom.mesh import Mesh

# For each property, the least value that can have been meant in its SI unit, and that unit.
_LEAST = {
    "density": (100, "kg/m3"),
    "gravity": (1e-4, "m/s2"),
    "shear_modulus": (1e4, "Pa"),
    "bulk_modulus": (1e4, "Pa"),
    "viscosity": (100, "Pa s"),
}


class UnboundedProfile(Profile):
    """A profile whose layers may be `inf`."""

    values: list[Annotated[float, AllowInfNan(True)]] | None = None


class LithosphereTable(Table):
    """The `viscosity.lithosphere` table: an elastic lid's thickness in metres, as a number or a map.

    The map is a file's, or the depth of an `isotherm` in K of `viscosity.seismic`, times `factor`. With a
    `width` it may be regional and have gaps, and is blended into the `background` thickness.
    """

    file: str | None = None
    variable: str | None = None
    fill: float | None = None
    projection: str | None = None
    isotherm: Annotated[float, Field(ge=500, le=2000)] | None = None
    factor: Annotated[float, Field(gt=0, le=10)] = 1.0
    width: Positive | None = None
    background: Annotated[float, Field(ge=0)] | None = None

    TEXT_KEY = "file"

    @classmethod
    def expand(cls, value: object) -> object:
        return super().expand(value) if isinstance(value, str | dict) else {"background": value}

    def check_keys(self) -> None:
        if self.file is None:
            self.refuse(["variable", "fill", "projection"], "it applies to a file, and there is none")
        else:
            self.refuse(["isotherm"], "give a file or an isotherm, not both")
        if self.file is None and self.isotherm is None:
            self.refuse(["width", "factor"], "it applies to a file or an isotherm, and there is none")
            self.require(["background"], "give a file, an isotherm, or a thickness in metres")
        elif self.background is not None:
            self.require(["width"], "the file is blended into the background over this distance")

    def build(
        self, setting: Setting, mesh: Mesh, planet: ViscoelasticPlanet, seismic: Seismic | None
    ) -> fields.Field:
        """The thickness in metres. The default background is the lid of the planet's radial viscosity."""
        thickness: fields.Field = _lid(planet) if self.background is None else self.background
        prepared = prepare_thickness(mesh, thickness)
        if self.file is not None:
            fill = np.nan if self.width and self.fill is None else self.fill
            path = setting.document.find(self.file)
            grid = io.read_thickness(path, self.variable, fill=fill, projection=self.projection)
        elif self.isotherm is None:
            return prepared
        elif seismic is None:
            raise InputError("an isotherm needs the temperatures of viscosity.seismic")
        else:
            grid = seismic.structure(setting).isotherm_depth(self.isotherm)
        grid = replaced(grid, values=self.factor * np.asarray(grid.values))
        if not self.width and np.isnan(grid.values).any():
            raise InputError("the map has gaps: give a width, over which it is blended into the background")
        return prepare_thickness(mesh, RegionalMap(grid, thickness, self.width) if self.width else grid)


def _lid(planet: ViscoelasticPlanet) -> float:
    """The thickness in metres of the rigid layers at the top of a planet's radial viscosity."""
    tops = np.append(planet.viscosity.radii[1:], planet.radius)[planet.viscosity.values < RIGID]
    return max(planet.radius - tops.max(initial=planet.core_radius), 0.0)


class LoadingViscosity(ViscosityParts):
    """The `[viscosity]` table of a loading case, in which `inf` is elastic and a map may give the lid."""

    radial: UnboundedProfile | None = None
    lithosphere: LithosphereTable | None = None


class Burgers(Table):
    """The `planet.burgers` table: the Kelvin element's modulus and viscosity over the Maxwell element's."""

    modulus_ratio: Profile
    viscosity_ratio: UnboundedProfile

    def build(self, setting: Setting) -> Rheology:
        ratios = [profile.build(setting, None) for profile in (self.modulus_ratio, self.viscosity_ratio)]
        if any(ratio.interpolation != "layers" for ratio in ratios):
            raise InputError("the ratios are numbers or uniform layers")
        radii = np.union1d(*(ratio.radii for ratio in ratios))
        values = [ratio.values[np.searchsorted(ratio.radii, radii, side="right") - 1] for ratio in ratios]
        return Rheology.burgers(values[0], values[1], radii)


class Andrade(Table):
    """The `planet.andrade` table: the arguments of `Rheology.andrade`, with times in Maxwell times."""

    exponent: Positive = 1 / 3
    time_ratio: Positive = 1.0
    shortest_period: Positive = 1e-7

    def build(self, setting: Setting) -> Rheology:
        return Rheology.andrade(**self.model_dump())


class ExtendedBurgers(Table):
    """The `planet.extended_burgers` table: the arguments of `Rheology.extended_burgers`."""

    strength: Positive
    exponent: Positive
    band: Pair
    shortest_period: Positive = 1e-7

    def build(self, setting: Setting) -> Rheology:
        return Rheology.extended_burgers(**self.model_dump())


class LoadingPlanetTable(Table):
    """The `[planet]` table of a loading case: an Earth model by name or file, or radii and densities."""

    model: str | None = None
    radius: Annotated[float, Field(ge=1e4)] | None = None
    core_radius: Positive | None = None
    core_density: Annotated[float, Field(ge=100)] | None = None
    density: Profile | None = None
    gravity: Profile | None = None
    gravitational_constant: Positive | None = None
    incompressible: bool = False
    burgers: Burgers | None = None
    andrade: Andrade | None = None
    extended_burgers: ExtendedBurgers | None = None

    TEXT_KEY = "model"

    @property
    def rheologies(self) -> list[str]:
        """The keys of the transient rheologies that the table gives."""
        return [name for name in ("burgers", "andrade", "extended_burgers") if getattr(self, name)]

    def check_keys(self) -> None:
        self.refuse(
            self.rheologies[1:], f"a planet has one rheology: choose among {', '.join(self.rheologies)}"
        )
        if self.model is None:
            keys = ["radius", "core_radius", "core_density", "density"]
            self.require(keys, f"give a model, or else {', '.join(keys)}")
        else:
            self.refuse(["radius", "core_radius"], "the model fixes it")

    def build(self, document: Document, properties: dict[str, Product]) -> ViscoelasticPlanet:
        """Builds the planet. `properties` are the tables of viscosity and of the moduli, by name.

        Their radial parts replace the profiles of the named model.
        """
        given = self.model_dump(
            include={"radius", "core_radius", "core_density", "gravitational_constant"}, exclude_none=True
        )
        if self.model is not None:
            with document.blame("planet", "model"):
                given = vars(_named(self.model, document)) | given
        elif properties["shear_modulus"].radial is None:
            raise document.error(("shear_modulus", "radial"), "missing: a planet with no model needs it")
        elif given["core_radius"] >= given["radius"]:
            raise document.error(("planet", "core_radius"), "it must be less than the radius")
        setting = mantle(document, given["core_radius"], given["radius"])
        for name in ("density", "gravity"):
            if profile := getattr(self, name):
                with document.blame("planet", name):
                    given[name] = _profile(profile, setting, name, checked=True)
        for name, table in properties.items():
            if table.radial:
                with document.blame(name, "radial"):
                    # A grid may hold the values themselves, and the radial part is then a plain factor.
                    given[name] = _profile(table.radial, setting, name, checked=table.grid is None)
        if self.incompressible:
            given["bulk_modulus"] = None
        for name in self.rheologies:
            with document.blame("planet", name):
                given["rheology"] = getattr(self, name).build(setting)
        with document.blame("planet"):
            return ViscoelasticPlanet(**given)


class Creep(Table):
    """The `[creep]` table: the arguments of `PowerLawCreep`, as profiles."""

    exponent: Profile
    transition_stress: Profile
    background_stress: Profile | None = None
    min_viscosity: Profile | None = None

    def build(self, setting: Setting) -> PowerLawCreep:
        profiles = {}
        for name, profile in self:
            if profile:
                with setting.document.blame("creep", name):
                    profiles[name] = profile.build(setting, None)
        with setting.document.blame("creep"):
            return PowerLawCreep(**profiles)


def mantle(document: Document, core_radius: float, radius: float) -> Setting:
    """The `Setting` in which a planet's profiles are built: its whole mantle in SI, whatever the mesh."""
    return Setting(document, True, True, core_radius, radius)


def _named(model: str, document: Document) -> ViscoelasticPlanet:
    """The planet in the file or data set `model`, or else the built-in Earth model of that name."""
    try:
        path = document.find(model)
    except InputError as missing:
        try:
            return earth_model(model)
        except InputError:
            raise InputError(f"{missing}. The built-in models are {', '.join(EARTH_MODELS)}") from None
    return io.read_planet(path)


def _profile(profile: Profile, setting: Setting, name: str, checked: bool) -> RadialProfile:
    """Builds the planet's profile of the property `name`, whose listed values must be positive.

    If `checked`, values too small to have been meant in the SI unit are refused too.
    """
    if profile.file and abs(setting.top - EARTH_RADIUS) > 50e3:
        raise InputError(f"tables and PREM are read for the Earth, but the radius is {setting.top:g} m")
    viscous = name == "viscosity"
    built = profile.build(setting, io.read_viscosity if viscous else name, log=viscous)
    least, unit = _LEAST[name]
    if profile.values and (min(profile.values) <= 0 or (checked and min(profile.values) < least)):
        raise InputError(f"give it in {unit}, which {min(profile.values):g} cannot be")
    return built
