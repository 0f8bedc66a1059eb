"""The `[temperature]` table of a convection case: its start, its boundaries and its lithosphere."""

import dataclasses
import functools
import typing
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from jax import Array
from pydantic import AfterValidator, Field

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.cases.schema.boundaries import Staged
from jaxcitcom.cases.schema.document import Key, KeyProblem, Table
from jaxcitcom.cases.schema.geometry import Setting, increasing
from jaxcitcom.cases.schema.parts import Gridded, Pair, Positive, Profile, Sphere, Tomography, Triple
from jaxcitcom.cases.schema.tectonics import SlabsTable
from jaxcitcom.convection.conditions import FixedTemperature, HeatFlux, Lithosphere, Stages
from jaxcitcom.convection.setup import conductive_temperature
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.citcom.gridded import node_field
from jaxcitcom.io.readers.fields import read_field
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.radial import project_on_nodes

Index = Annotated[int, Field(ge=0, le=fields.MAX_DEGREE)]
Range = Annotated[Pair, AfterValidator(increasing)]
FunctionOfPoints: TypeAlias = Callable[[Points], ArrayLike]


class Stored(Gridded):
    """A field in a NetCDF file: a variable of a result, of values on Citcom's nodes, or of a grid."""

    def build(self, setting: Setting, name: str, flat: bool = False) -> Any:
        """Reads the field, or `Stages` of it if the file has times.

        `name` is the variable to read unless the table names one. A `flat` field is for a boundary.
        """
        if self.file in setting.document.attached:
            return node_field(setting.document.attached[self.file], self.variable or name)
        return read_field(setting.document.find(self.file), self.variable or name, self.fill, flat)


class Blob(Sphere):
    """A ball whose value is uniform, or falls off with the distance d from its centre.

    It falls as exp(-d / radius) inside an exponential ball, or as exp(-(d / radius)^2) everywhere for a
    Gaussian.
    """

    shape: Literal["uniform", "exponential", "gaussian"] = "uniform"

    def function(self, setting: Setting) -> Callable[[Points], np.ndarray]:
        """The blob's value as a function of `Points`."""
        distance = self.distance(setting)

        def values(points: Points) -> np.ndarray:
            d = distance(points) / self.radius
            if self.shape == "gaussian":
                return self.value * np.exp(-(d**2))
            return self.value * (d < 1) * (np.exp(-d) if self.shape == "exponential" else 1)

        return values


class Perturbation(Table):
    """A wave that is added to the initial temperature, with the amplitudes `cos` and `sin`.

    Laterally it is one harmonic, or between walls cos(degree pi s) cos(order pi t), with s and t from 0 to 1.
    In depth it is half a sine wave, or a tent over three `depths`.
    """

    degree: Index
    order: Index = 0
    cos: float = 0.0
    sin: float = 0.0
    depths: Triple | None = None

    def check_keys(self) -> None:
        if not {"cos", "sin"} & self.model_fields_set:
            raise KeyProblem("cos", "missing: give the amplitude")
        if self.depths and (min(np.diff(self.depths)) < 0 or self.depths[0] == self.depths[2]):
            raise KeyProblem("depths", "they are those of the tent's top, peak and bottom")

    def function(self, setting: Setting, mesh: Mesh) -> Callable[[Points], np.ndarray]:
        """The perturbation as a function of `Points`, which must be the nodes of this mesh."""
        layout, grid = mesh.layout, mesh.layout.grid
        vertical = np.sin(np.pi * (layout.nodes - layout.edges[0]) / np.ptp(layout.edges))
        if self.depths:
            # Projected, so that a tent as narrow as the nodes keeps its heat.
            knots = setting.level(self.depths)[::-1] / layout.length
            vertical = project_on_nodes(np.array(layout.edges), mesh.order, knots, np.array([0, 1, 0]))
        if mesh.is_global:
            unit = HarmonicField.single(self.degree, self.order)
            wave = HarmonicField(self.cos * unit.cos, self.sin * bool(self.order) * unit.cos)
            return lambda points: wave.at(points.longitude, points.latitude) * vertical
        if self.sin:
            raise InputError("between walls there are only cosines: leave sin out")

        def values(points: Points) -> np.ndarray:
            if grid.chart.spherical:
                east = np.radians(points.longitude) - grid.t_edges[0]
                s, t = np.radians(90 - points.latitude) - grid.s_edges[0], (east + 1e-9) % (2 * np.pi)
            else:
                s, t = points.x / layout.length - grid.s_edges[0], points.y / layout.length - grid.t_edges[0]
            s, t = s / np.ptp(grid.s_edges), t / np.ptp(grid.t_edges)
            return self.cos * np.cos(self.degree * np.pi * s) * np.cos(self.order * np.pi * t) * vertical

        return values


class Value(Staged):
    """A temperature, heat flux or age on a boundary: a number plus `blobs`, a `field`, or stages of those."""

    value: float | None = None
    field: Stored | None = None
    blobs: Annotated[list[Blob], Field(max_length=1000)] = []  # noqa: RUF012
    stages: list["Value"] | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"field" if isinstance(value, str) else "value": value}

    def check_keys(self) -> None:
        if len(self.model_fields_set & {"value", "field", "stages"}) != 1:
            raise ValueError("give exactly one of value, field and stages")
        if self.value is None:
            self.refuse(["blobs"], "they are added to a value")
        self.check_stages(self.stages)

    def build(self, setting: Setting, name: str, unit: float = 1.0) -> FunctionOfPoints | Stages:
        """The value times `unit`, as a function of `Points` or `Stages` of such functions.

        `name` is the variable to read from a field's file, unless the table names one.
        """
        if self.stages:
            return self.staged(setting, [stage.build(setting, name, unit) for stage in self.stages])
        if self.field:
            field = self.field.build(setting, name, flat=True)
            if isinstance(field, Stages):
                return Stages(field.times, [_times(stage, unit) for stage in field.values])
            return _times(field, unit)
        parts = [blob.function(setting) for blob in self.blobs]
        return lambda points: unit * ((self.value or 0.0) + sum(part(points) for part in parts))


def _times(function: Callable[[Points], np.ndarray], unit: float) -> FunctionOfPoints:
    """The function of `Points` that is `function` multiplied by `unit`."""
    return lambda points: unit * function(points)


class Initial(Table):
    """The `[temperature.initial]` table: a background and its boundary layers, plus anomalies.

    The anomalies are perturbations, blobs, slabs and tomography. The default background is conductive.
    """

    radial: Profile | None = None
    field: Stored | None = None
    top: float | None = None
    bottom: float | None = None
    top_age: Value | None = None
    bottom_age: Value | None = None
    age_depth: Positive | None = None
    perturbations: Annotated[list[Perturbation], Field(max_length=1000)] = []  # noqa: RUF012
    blobs: Annotated[list[Blob], Field(max_length=1000)] = []  # noqa: RUF012
    slabs: SlabsTable | None = None
    tomography: Tomography | None = None
    scaling: Profile | None = None
    limits: Range | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"field" if isinstance(value, str) else "radial": value}

    def check_keys(self) -> None:
        if self.tomography:
            self.require(["scaling"], "it turns the tomography into temperature")
        else:
            self.refuse(["scaling"], "it applies to a tomography, and this table has none")

    def build(self, setting: Setting, mesh: Mesh, mantle: Mantle, ends: list[float | None]) -> Array:
        """The initial temperature at the nodes, `[column, radial node]`.

        `ends` are the temperatures of the bottom and the top, or None where those are not single numbers.
        """
        self._warn_of_idle_keys(setting, mesh)
        total: Any = 0.0
        ends = [
            end if given is None else given for end, given in zip(ends, (self.bottom, self.top), strict=True)
        ]
        blame = functools.partial(setting.document.blame, "temperature", "initial")

        def nodal(field: fields.Field | Stages) -> Array:
            if isinstance(field, Stages):
                raise InputError("this file has several times: keep one")
            return fields.on_nodes(mesh, field, "nodes", "temperature")

        if self.radial:
            with blame("radial"):
                total += nodal(self.radial.build(setting, None))
        if self.field:
            with blame("field"):
                total += nodal(self.field.build(setting, "temperature"))
        if not (self.radial or self.field):
            with blame():
                if None in ends:
                    raise InputError(
                        "a conductive start needs top and bottom here: or give radial or a field"
                    )
                total = conductive_temperature(mesh, None, *typing.cast(list[float], ends))
        levels, background = mesh.layout.nodes * mesh.layout.length, total
        for key, node, end in (("bottom_age", 0, ends[0]), ("top_age", -1, ends[1])):
            if age := getattr(self, key):
                with blame(key):
                    if end is None:
                        raise InputError(
                            "it needs one temperature for that boundary: give top or bottom here"
                        )
                    spread = float(mantle.diffusivity(levels[node])) * setting.time_unit
                    share = self._cooling(age.build(setting, "age", spread), setting, mesh, levels[node])
                    total = total + (end - background) * nodal(share)
        for index, wave in enumerate(self.perturbations):
            with blame("perturbations", index):
                total += nodal(wave.function(setting, mesh))
        for index, blob in enumerate(self.blobs):
            with blame("blobs", index):
                total += nodal(blob.function(setting))
        if self.slabs:
            with blame("slabs"):
                total += nodal(self.slabs.function(setting, 0.0))
        if self.tomography and self.scaling:
            with blame("tomography"):
                total += nodal(self.tomography.build(setting) * self.scaling.build(setting, None))
        return total.clip(*self.limits) if self.limits else total

    def _warn_of_idle_keys(self, setting: Setting, mesh: Mesh) -> None:
        """Warns of the keys that the table's other keys leave without effect."""
        idle: dict[Key, str] = {}
        if self.age_depth and not (self.top_age or self.bottom_age):
            idle["age_depth",] = "it limits the layers of top_age and bottom_age, and there are none"
        for side in ("top", "bottom") if self.radial or self.field else ():
            if getattr(self, side) is not None and not getattr(self, f"{side}_age"):
                idle[side,] = f"it applies to a conductive start or to {side}_age, and there is neither"
        for index, wave in enumerate(self.perturbations):
            if mesh.is_global and wave.sin and not (wave.order or wave.cos):
                idle["perturbations", index] = "order 0 has no sine, so give cos"
        for key, cause in idle.items():
            setting.document.warn(("temperature", "initial", *key), f"this has no effect: {cause}")

    def _cooling(
        self, spread: FunctionOfPoints | Stages, setting: Setting, mesh: Mesh, level: float
    ) -> FunctionOfPoints:
        """The half-space cooling profile erfc(distance / (2 sqrt(kappa age))), as a function of `Points`.

        It is the share of the way from the background to the boundary's temperature, and is zero beyond
        `age_depth`. `spread` gives kappa times age on the boundary, whose radius or height is `level`.
        """
        from scipy.special import erfc

        if isinstance(spread, Stages):
            raise InputError("the start has one age: give no stages")

        def share(points: Points) -> np.ndarray:
            distance = np.abs(setting.top - points.depth - level)
            squared = np.asarray(spread(dataclasses.replace(points, _level=np.array(level))))
            if np.any(squared < 0):
                raise InputError("an age cannot be negative")
            within = distance <= (self.age_depth or np.inf) * (1 + 1e-9)
            return within * erfc(distance / (2 * np.sqrt(squared) + 1e-12 * np.ptp(mesh.radii)))

        return share


class LithosphereTable(Table):
    """The `temperature.lithosphere` table: the arguments of `Lithosphere`, with `age` in the unit of time."""

    age: Value
    temperature: float
    depth: Positive
    margin: Pair | None = None


class TemperatureTable(Table):
    """The `[temperature]` table: the initial temperature, the thermal boundaries and the lithosphere."""

    initial: Initial = Field(default_factory=Initial)
    top: Value | None = None
    bottom: Value | None = None
    top_flux: Value | None = None
    bottom_flux: Value | None = None
    lithosphere: LithosphereTable | None = None
    limits: Range | None = None
    frozen: bool = False
    unit: Literal["K", "1"] = "K"

    def check_keys(self) -> None:
        for side in ("top", "bottom"):
            if getattr(self, side):
                self.refuse([f"{side}_flux"], f"give the temperature of the {side} or its flux, not both")

    def build(self, setting: Setting, mesh: Mesh, mantle: Mantle) -> dict[str, object]:
        """The keyword arguments of `ConvectionModel` for the initial temperature and thermal conditions."""
        options: dict[str, object] = {}
        blame, ends = setting.document.blame, []
        for side, default in (("bottom", 1.0), ("top", 0.0)):
            flux, value = getattr(self, f"{side}_flux"), getattr(self, side)
            if not (flux or value) and setting.si:
                raise setting.document.error(("temperature", side), f"missing: give it, or {side}_flux")
            value = flux or value or Value(value=default)
            with blame("temperature", f"{side}_flux" if flux else side):
                given = value.build(setting, "heat_flux" if flux else "temperature")
            options[f"{side}_heat"] = HeatFlux(given) if flux else FixedTemperature(given)
            ends.append(None if flux else value.value)
        if lid := self.lithosphere:
            with blame("temperature", "lithosphere"):
                setting.level(lid.depth)
                age = lid.age.build(setting, "age", setting.time_unit)
                options["lithosphere"] = Lithosphere(age, lid.temperature, lid.depth, lid.margin)
        initial = self.initial.build(setting, mesh, mantle, ends)
        return options | {"temperature": initial, "temperature_limits": self.limits}
