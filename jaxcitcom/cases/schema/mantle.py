"""The materials of a convection case: `[mantle]`, the laws of `[viscosity]`, and `[tracers]`."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree
from pydantic import AfterValidator, Field

from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.parts import Positive, Profile, Sphere
from jaxcitcom.cases.schema.properties import Viscosity
from jaxcitcom.cases.schema.temperature import Range, Stored
from jaxcitcom.convection.tracers import Tracers
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.tracers import read_tracers
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials import viscosity as laws
from jaxcitcom.materials.mantle import Approximation, Mantle, PhaseChange
from jaxcitcom.mesh import Mesh, Points

BuiltInLaw: TypeAlias = (
    laws.FrankKamenetskii
    | laws.Arrhenius
    | laws.Melting
    | laws.CompositionDependent
    | laws.WeakChannel
    | laws.PowerLaw
    | laws.Yielding
    | laws.Limits
)
LAWS: dict[str, type[BuiltInLaw]] = {
    "frank-kamenetskii": laws.FrankKamenetskii,
    "arrhenius": laws.Arrhenius,
    "melting": laws.Melting,
    "composition": laws.CompositionDependent,
    "weak-channel": laws.WeakChannel,
    "power-law": laws.PowerLaw,
    "yielding": laws.Yielding,
    "limits": laws.Limits,
}
"""The class of each viscosity law, by the `type` that names it in a case."""
_PROPERTIES = "density", "expansivity", "heat_capacity", "conductivity"


def jumps(*parts: PyTree) -> Iterator[float]:
    """The radii at which any profile in these pytrees jumps."""
    for leaf in jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, RadialProfile)):
        if isinstance(leaf, RadialProfile):
            yield from leaf.jumps


class PhaseTable(Table):
    """One of `mantle.phase_changes`. Its keys are the arguments of `PhaseChange`."""

    depth: Positive
    temperature: float
    clapeyron: float
    density_jump: float
    width: Positive


class MantleTable(Table):
    """The `[mantle]` table of a convection case: thermal properties, heating and phase changes."""

    rayleigh: float | None = None
    dissipation_number: Positive | None = None
    approximation: Approximation | None = None
    gruneisen: Positive | None = None
    density: Profile | None = None
    expansivity: Profile | None = None
    heat_capacity: Profile | None = None
    conductivity: Profile | None = None
    heating: Profile | None = None
    temperature_offset: float = 0.0
    phase_changes: Annotated[list[PhaseTable], Field(max_length=16)] = []  # noqa: RUF012

    def build(self, setting: Setting) -> tuple[Mantle, RadialProfile | None]:
        """The `Mantle`, and its profile of internal heating per mass, or None if the table gives none.

        In a nondimensional case the properties default to 1, and `rayleigh` multiplies the expansivity.
        """
        blame, error = setting.document.blame, setting.document.error
        given: dict[str, Any] = {}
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
        with blame("mantle", *["gruneisen"] * bool(self.gruneisen)):
            if setting.si or not (self.gruneisen or self.approximation == "anelastic"):
                return Mantle(**given, gruneisen=self.gruneisen), heating
            mantle = Mantle(**given).compressed(self.gruneisen or 1.0, self.density is None)
            return mantle.between(setting.bottom, setting.top), heating


def _known_law(name: str) -> str:
    if name not in LAWS:
        raise ValueError(f"must be one of {', '.join(LAWS)}, not {name[:40]!r}")
    return name


class Law(Table):
    """One of `viscosity.laws`: a `type` from `LAWS`, and the arguments of that law's class."""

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
    viscosity: Profile | None = None
    depths: Range | None = None
    thickness: Profile | None = None
    exponent: Profile | None = None
    stress: Profile | None = None
    composite: bool = False
    strength: Profile | None = None
    least: Profile | None = None
    greatest: Profile | None = None
    least_viscosity: Profile | None = None
    smooth: bool = True

    def check_keys(self) -> None:
        parameters = inspect.signature(LAWS[self.type].__init__).parameters
        names = [name for name in parameters if name != "self"]
        others = [key for key in type(self).model_fields if key not in ("type", *names)]
        self.refuse(others, f"{self.type} has only {', '.join(names)}")
        needed = [name for name in names if parameters[name].default is parameters[name].empty]
        self.require(needed, f"{self.type} needs it")

    def build(self, setting: Setting) -> BuiltInLaw:
        """The viscosity law, with each parameter that is a profile built as a `RadialProfile`."""

        def built(value: object) -> Any:
            if isinstance(value, list):
                return [built(part) for part in value]
            return value.build(setting, None) if isinstance(value, Profile) else value

        return LAWS[self.type](**{key: built(getattr(self, key)) for key in self.model_fields_set - {"type"}})


class ConvectionViscosity(Viscosity):
    """The `[viscosity]` table of a convection case.

    The viscosity is the product of parts as in a flow case, times `factor`. Then the `laws` act in turn, and
    last the limits.
    """

    factor: Stored | None = None
    laws: Annotated[list[Law], Field(max_length=32)] = []  # noqa: RUF012
    laws_before_factor: Annotated[int, Field(ge=0)] = 0
    frozen: bool = False

    def check_keys(self) -> None:
        super().check_keys()
        if not self.factor:
            self.refuse(["laws_before_factor"], "there is no factor")
        if self.laws_before_factor > len(self.laws):
            raise KeyProblem("laws_before_factor", f"there are only {len(self.laws)} laws")

    def build_laws(self, setting: Setting) -> list[BuiltInLaw]:
        """The viscosity laws in the order in which they act, with the table's `limits` as the last."""
        built = setting.document.build_each(("viscosity", "laws"), self.laws, lambda law: law.build(setting))
        return built + ([laws.Limits(*self.limits)] if self.limits else [])

    def build(self, setting: Setting, mesh: Mesh, radial: RadialProfile) -> dict[str, object]:
        """The keyword arguments of `ConvectionModel` that give the viscosity before the laws and limits."""
        factors, factor = self.factors(setting, mesh, radial), None
        if self.factor:
            with setting.document.blame("viscosity", "factor"):
                factor = self.factor.build(setting, "factor")
        whole, factors = self.blend(setting, mesh, radial, factors)
        whole = self.model_copy(update={"limits": None}).values(mesh, whole, factors) if factors else whole
        return {"viscosity": whole, "viscosity_factor": factor, "laws_before_factor": self.laws_before_factor}


class TracersTable(Table):
    """The `[tracers]` table: the tracers' first flavours, from layers and spheres or a file, and options."""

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
    smooth: bool = False
    entrainment_depth: Positive | None = None
    room: float = 1.3

    def check_keys(self) -> None:
        if self.file is not None:
            self.refuse(["flavour", "spheres", "per_element"], "the file gives the tracers")
        elif self.flavour and self.flavour.interpolation not in (None, "layers"):
            raise KeyProblem("flavour", "flavours come in layers")

    def build(self, setting: Setting, mesh: Mesh) -> Tracers:
        """The `Tracers`, placed as in the file, or else with flavours from the layers and spheres."""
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
