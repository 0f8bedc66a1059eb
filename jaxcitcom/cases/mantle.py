"""The materials of a convection case: `[mantle]`, the laws of `[viscosity]`, and `[tracers]`."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import jax
import numpy as np
from pydantic import AfterValidator, Field, model_validator

from jaxcitcom.cases.document import KeyProblem, Table
from jaxcitcom.cases.geometry import Setting
from jaxcitcom.cases.properties import Positive, Profile, Sphere, Viscosity
from jaxcitcom.cases.temperature import Range, Stored
from jaxcitcom.convection.tracers import Tracers
from jaxcitcom.errors import InputError
from jaxcitcom.io.tracers import read_tracers
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials import viscosity as laws
from jaxcitcom.materials.mantle import Approximation, Mantle, PhaseChange
from jaxcitcom.mesh import Mesh, Points

LAWS: dict[str, Any] = {
    "frank-kamenetskii": laws.FrankKamenetskii,
    "arrhenius": laws.Arrhenius,
    "melting": laws.Melting,
    "composition": laws.CompositionDependent,
    "power-law": laws.PowerLaw,
    "yielding": laws.Yielding,
    "limits": laws.Limits,
}
_PROPERTIES = "density", "expansivity", "heat_capacity", "conductivity"


def jumps(*parts: Any) -> Iterator[float]:
    """The radii at which any profile in these pytrees jumps."""
    for leaf in jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, RadialProfile)):
        if isinstance(leaf, RadialProfile):
            yield from leaf.jumps


class PhaseTable(Table):
    depth: Positive
    temperature: float
    clapeyron: float
    density_jump: float
    width: Positive


class MantleTable(Table):
    rayleigh: float | None = None
    dissipation_number: Positive | None = None
    approximation: Approximation | None = None
    density: Profile | None = None
    expansivity: Profile | None = None
    heat_capacity: Profile | None = None
    conductivity: Profile | None = None
    heating: Profile | None = None
    temperature_offset: float = 0.0
    phase_changes: Annotated[list[PhaseTable], Field(max_length=16)] = []  # noqa: RUF012

    def build(self, setting: Setting) -> tuple[Mantle, Any]:
        """The mantle, and its heating."""
        blame, error, given = setting.document.blame, setting.document.error, {}
        for key in (*_PROPERTIES, "heating"):
            if profile := getattr(self, key):
                with blame("mantle", key):
                    given[key] = profile.build(setting, "density" if key == "density" else None)
        heating, changes = given.pop("heating", None), []
        for index, change in enumerate(self.phase_changes):
            with blame("mantle", "phase_changes", index):
                setting.level(change.depth)
                changes.append(PhaseChange(**change.model_dump()))
        given |= {"phase_changes": changes, "temperature_offset": self.temperature_offset}
        given["approximation"] = self.approximation or "boussinesq"
        if setting.si:
            for key in {"rayleigh", "dissipation_number"} & self.model_fields_set:
                raise error(("mantle", key), 'it goes with units = "nondimensional"')
        elif self.rayleigh is None:
            raise error(("mantle", "rayleigh"), "missing")
        else:
            if self.dissipation_number and self.rayleigh > 0:
                given["approximation"] = self.approximation or "extended-boussinesq"
                given["heat_per_work"] = self.dissipation_number / self.rayleigh
            if bool(self.dissipation_number) == (given["approximation"] == "boussinesq"):
                cause = "it goes with a positive rayleigh, and with every approximation but boussinesq"
                raise error(("mantle", "dissipation_number"), cause)
            given = dict.fromkeys(_PROPERTIES, 1.0) | given | {"is_scaled": True}
            given["expansivity"] *= self.rayleigh
        with blame("mantle"):
            return Mantle(**given), heating


def _known_law(name: str) -> str:
    if name not in LAWS:
        raise ValueError(f"must be one of {', '.join(LAWS)}, not {name[:40]!r}")
    return name


class Law(Table):
    """The keys of each type are the arguments of its class."""

    type: Annotated[str, AfterValidator(_known_law)]
    activation: Profile | None = None
    reference_temperature: Profile | None = None
    reference_depth: Profile | None = None
    depth_rate: Profile | None = None
    offset: Profile | None = None
    temperature_limits: Range | None = None
    factor: Profile | None = None
    solidus: Profile | None = None
    factors: list[Profile] | None = None
    exponent: Profile | None = None
    stress: Profile | None = None
    composite: bool = False
    strength: Profile | None = None
    least: Profile | None = None
    greatest: Profile | None = None
    least_viscosity: Profile | None = None
    smooth: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        own = inspect.signature(LAWS[self.type].__init__).parameters
        names = [name for name in own if name != "self"]
        others = [key for key in type(self).model_fields if key not in ("type", *names)]
        self.refuse(others, f"{self.type} has only {', '.join(names)}")
        self.require(
            [name for name in names if own[name].default is own[name].empty], f"{self.type} needs it"
        )
        return self

    def build(self, setting: Setting) -> Any:
        def built(value: Any) -> Any:
            if isinstance(value, list):
                return [built(part) for part in value]
            return value.build(setting, None) if isinstance(value, Profile) else value

        return LAWS[self.type](**{key: built(getattr(self, key)) for key in self.model_fields_set - {"type"}})


class ConvectionViscosity(Viscosity):
    """The product of a flow case, times `factor`, then the `laws` in turn, and last the limits."""

    factor: Stored | None = None
    laws: Annotated[list[Law], Field(max_length=32)] = []  # noqa: RUF012
    frozen: bool = False

    def build_laws(self, setting: Setting) -> list[Any]:
        built = []
        for index, law in enumerate(self.laws):
            with setting.document.blame("viscosity", "laws", index):
                built.append(law.build(setting))
        return built + ([laws.Limits(*self.limits)] if self.limits else [])

    def build(self, setting: Setting, mesh: Mesh, radial: RadialProfile) -> dict[str, Any]:
        """Arguments of `ConvectionModel`."""
        factors, factor = self.factors(setting, mesh, radial), None
        if self.factor:
            with setting.document.blame("viscosity", "factor"):
                factor = self.factor.build(setting, "factor")
        whole = self.model_copy(update={"limits": None}).values(mesh, radial, factors) if factors else radial
        return {"viscosity": whole, "viscosity_factor": factor}


class TracersTable(Table):
    flavour: Profile | None = None
    spheres: Annotated[list[Sphere], Field(max_length=1000)] = []  # noqa: RUF012
    file: str | None = None
    flavours: int | None = None
    per_element: int = 40
    excess_density: list[float] | None = None
    buoyancy_number: list[float] | None = None
    heating: list[float] | None = None
    order: Literal[2, 4] = 2
    split: bool = False
    entrainment_depth: Positive | None = None
    room: float = 1.3

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is not None:
            self.refuse(["flavour", "spheres", "per_element"], "the file gives the tracers")
        elif self.flavour and self.flavour.interpolation not in (None, "layers"):
            raise KeyProblem("flavour", "flavours come in layers")
        return self

    def build(self, setting: Setting, mesh: Mesh) -> Tracers:
        options = self.model_dump(exclude={"flavour", "spheres", "file", "entrainment_depth"})
        if self.entrainment_depth:
            options["entrainment_level"] = float(setting.level(self.entrainment_depth))
        if self.file is not None:
            table = setting.document.attached.get(self.file)
            table = read_tracers(setting.document.find(self.file)) if table is None else table
            if ("tracer_radius" in table) != setting.spherical:
                raise InputError("these tracers are of another geometry")
            axes = ("longitude", "latitude", "radius") if setting.spherical else "xyz"
            kept = table["tracer_flavour"].values >= 0
            *places, flavour = (table[f"tracer_{name}"].values[kept] for name in (*axes, "flavour"))
            return Tracers(flavour, places=places, **options)
        layers = self.flavour.build(setting, None) if self.flavour else RadialProfile.layers([0.0], [0.0])
        balls = [sphere.build(setting, mesh, np.nan) for sphere in self.spheres]

        def flavour_at(points: Points) -> np.ndarray:
            values = np.asarray(layers.at(setting.top - points.depth))
            for inside in (ball(points) for ball in balls):
                values = np.where(np.isnan(inside), values, inside)
            return values

        return Tracers(flavour_at, **options)
