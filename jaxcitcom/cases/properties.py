"""The `[viscosity]` and `[density]` tables, and the profiles, grids and bodies that they are made of."""

import functools
import operator
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from pydantic import Field, model_validator

from jaxcitcom import io
from jaxcitcom.cases.document import KeyProblem, Table
from jaxcitcom.cases.geometry import Setting
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import EARTH_RADIUS, LayeredHarmonics, RadialProfile, prem
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh, Points

Positive = Annotated[float, Field(gt=0)]
Degree = Annotated[int, Field(ge=1, le=fields.MAX_DEGREE)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Triple = Annotated[list[float], Field(min_length=3, max_length=3)]

# Far below any rock's viscosity in Pa s, and far above a logarithm or a relative value.
_LEAST_VISCOSITY = 1e10
# Each product's unit, and the range that its largest value is in if it was given in that unit.
_RANGES = {
    "viscosity": ("Pa s", _LEAST_VISCOSITY, 1e38),
    "shear_modulus": ("Pa", 1e4, 1e14),
    "bulk_modulus": ("Pa", 1e4, 1e31),
}

Factors = list[tuple[Any, float | None]]


class Profile(Table):
    """A function of depth: a number, a file, or `values` at `depths`."""

    file: str | None = None
    depths: Annotated[list[float], Field(min_length=1)] | None = None
    values: list[float] | None = None
    interpolation: Literal["layers", "linear", "arithmetic"] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        if isinstance(value, list):
            raise ValueError("give a number, a file, or { depths = [...], values = [...] }")
        return {"file": value} if isinstance(value, str) else {"depths": [0], "values": [value]}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is not None:
            self.refuse(["depths", "values"], "give a file or values, not both")
            if self.interpolation == "arithmetic":
                raise KeyProblem("interpolation", "a file is read as layers or linear")
            return self
        self.require(["depths", "values"], "give a file, or depths and values")
        assert self.depths is not None and self.values is not None
        if len(self.values) != len(self.depths):
            raise KeyProblem("values", f"give one for each of the {len(self.depths)} depths")
        if np.any(np.diff(self.depths) < 0):
            raise KeyProblem("depths", "they must increase")
        if self.interpolation in (None, "layers") and self.depths[0] != 0:
            raise KeyProblem("depths", "these are the tops of the layers, so the first is 0")
        return self

    def build(
        self, setting: Setting, read: Callable[..., RadialProfile] | str | None, log: bool = False
    ) -> Any:
        """`read` is the reader of this quantity's files, or its name in PREM."""
        if self.file is None:
            assert self.depths is not None and self.values is not None
            radii, values = setting.level(self.depths), self.values[::-1]
            if self.interpolation in ("linear", "arithmetic"):
                return RadialProfile.linear(radii[::-1], values, log=log and self.interpolation == "linear")
            return RadialProfile.layers([setting.bottom, *radii[:0:-1]], values)
        if callable(read):
            profile = read(setting.find(self.file), interpolation=self.interpolation)
        elif read and self.file.lower() == "prem" and setting.si and self.interpolation is None:
            profile = prem(read)
        else:
            named = ', or "prem" in SI units' if read else ""
            raise InputError(f"give a number or {{ depths = [...], values = [...] }}{named}")
        if setting.spherical:
            return profile
        heights = profile.radii - EARTH_RADIUS + setting.top
        if profile.interpolation == "layers":
            return RadialProfile.layers(heights, profile.values)
        return RadialProfile.linear(heights, profile.values, log=profile.interpolation == "log")


class Gridded(Table):
    file: str
    variable: str | None = None
    fill: float | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class Grid(Gridded):
    log10: bool = False

    def build(self, setting: Setting) -> Any:
        grid = io.read_grid(setting.find(self.file), self.variable, fill=self.fill)
        if self.log10 and np.abs(grid.values).max() > 38:
            raise InputError(f"its values reach {np.abs(grid.values).max():g}, which is no logarithm")
        return grid


class Tomography(Gridded):
    units: Literal["percent", "fraction"] | None = None
    max_degree: Degree | None = None

    def build(self, setting: Setting) -> Any:
        path = setting.find(self.file)
        field = io.read_tomography(path, variable=self.variable, units=self.units, fill=self.fill)
        if self.max_degree is None:
            return field
        if isinstance(field, LayeredHarmonics):
            return field.truncate(self.max_degree)
        return field.to_harmonics(self.max_degree)


class Sphere(Table):
    """A uniform ball round (longitude, latitude, depth) or (x, y, depth)."""

    center: Triple
    radius: Positive
    value: float

    def distance(self, setting: Setting) -> Callable[[Points], np.ndarray]:
        first, second, level = *self.center[:2], setting.level(self.center[2])
        if setting.spherical and abs(second) > 90:
            raise InputError("the center is longitude, latitude and depth")
        center = level * unit_vector(first, second) if setting.spherical else (first, second, level)
        return lambda p: np.hypot(np.hypot(p.x - center[0], p.y - center[1]), p.z - center[2])

    def build(self, setting: Setting, mesh: Mesh, outside: float) -> Callable[[Points], np.ndarray]:
        distance = self.distance(setting)

        def inside(points: Points) -> np.ndarray:
            return distance(points) <= self.radius

        # Every process must reach the same verdict, so each looks through all ranks' points until one is in.
        ranks = range(mesh.communicator.size)
        if not any(inside(mesh.layout.points(rank, "quadrature")).any() for rank in ranks):
            raise InputError("no Gauss point of the mesh is inside it: check its units, or refine the mesh")
        return lambda points: np.where(inside(points), self.value, outside)


class Sheet(Table):
    """Excess mass per area at one depth, as one cosine harmonic."""

    depth: float
    degree: Degree
    order: Annotated[int, Field(ge=0)] = 0
    mass: float

    def build(self, setting: Setting) -> tuple[float, HarmonicField]:
        return float(setting.level(self.depth)), HarmonicField.single(self.degree, self.order, self.mass)


class _Property(Table):
    """Reading a property checks it and compiles nothing. Only `combine` works on the mesh."""

    radial: Profile | None = None
    grid: Grid | None = None
    tomography: Tomography | None = None
    scaling: Profile | None = None
    spheres: list[Sphere] = []  # noqa: RUF012

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"radial": value}

    @model_validator(mode="after")
    def _check_scaling(self) -> Self:
        if self.tomography:
            self.require(["scaling"], "it turns the tomography into this property")
        else:
            self.refuse(["scaling", "reference"], "it applies to a tomography, and this table has none")
        return self


class Product(_Property):
    """The product of its parts, held between `limits`."""

    limits: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.limits and self.limits[0] >= self.limits[1]:
            raise KeyProblem("limits", "give the least and then the greatest value")
        return self

    def factors(
        self, setting: Setting, mesh: Mesh, profile: RadialProfile, name: str = "viscosity"
    ) -> Factors:
        """Each lateral factor, with the base of the logarithm that it is, if it is one."""
        blame, factors, (unit, least, most) = setting.document.blame, [], _RANGES[name]
        peak = np.max(profile.values, where=np.isfinite(profile.values), initial=0)
        if self.grid:
            with blame(name, "grid"):
                grid = fields.prepare(mesh, self.grid.build(setting), name)
                fields.check_range(grid, name, positive=not self.grid.log10)
            factors.append((grid, 10.0 if self.grid.log10 else None))
            peak *= 10 ** grid.values.max() if self.grid.log10 else grid.values.max()
        if setting.si and setting.spherical and peak and not least < peak < most:
            cause = f"it reaches {peak:g} {unit}: radial and grid multiply, and their product is in {unit}"
            raise setting.document.error((name,), cause if self.grid else f"{peak:g} is not in {unit}")
        if setting.si and setting.spherical and self.limits and self.limits[1] < least:
            raise setting.document.error((name, "limits"), f"they are in {unit}, not logarithms")
        if self.tomography and self.scaling:
            with blame(name, "scaling"):
                scaling = self.scaling.build(setting, None)
            with blame(name, "tomography"):
                factors.append((fields.prepare(mesh, self.tomography.build(setting) * scaling, "it"), np.e))
        for index, sphere in enumerate(self.spheres):
            with blame(name, "spheres", index):
                if sphere.value <= 0 or sphere.value > least:
                    raise InputError(f"its value multiplies the {name}, and cannot be {sphere.value:g}")
                factors.append((sphere.build(setting, mesh, 1.0), None))
        return factors

    def values(self, mesh: Mesh, radial: Any, factors: Factors) -> Any:
        """The whole product at the Gauss points."""
        values = fields.sample(mesh, radial)
        for field, base in factors:
            values *= base ** fields.sample(mesh, field) if base else fields.sample(mesh, field)
        return jnp.clip(values, *self.limits) if self.limits else values

    def combine(self, setting: Setting, model: Any, factors: Factors) -> Any:
        """The model with its radial viscosity times the factors. Elastic rock stays so."""
        with setting.document.blame("viscosity"):
            for field, base in factors:
                model = model.scale_viscosity(base ** fields.sample(model.mesh, field) if base else field)
            if self.limits:
                values = model.viscosity_values()
                limited = jnp.clip(values, *self.limits) / values
                model = model.scale_viscosity(jnp.where(jnp.isinf(values), 1, limited))
        return model


class Viscosity(Product):
    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.grid is None:
            self.require(["radial"], "give the viscosity as a number, a profile or a file")
        return self

    def profile(self, setting: Setting) -> Any:
        """The radial part, which the mesh is fitted to."""
        if self.radial is None:
            return RadialProfile.layers([setting.bottom], [1.0])
        with setting.document.blame("viscosity", "radial"):
            profile = self.radial.build(setting, io.read_viscosity, log=True)
            fields.check_range(profile, "viscosity", positive=True)
        return profile


class Density(_Property):
    """The sum of its parts: an anomaly, from which the solver removes any lateral mean."""

    reference: Profile = Field(default_factory=lambda: Profile(file="prem"))
    sheets: list[Sheet] = []  # noqa: RUF012

    def build_sheets(self, setting: Setting) -> list[tuple[float, HarmonicField]]:
        sheets = []
        for index, sheet in enumerate(self.sheets):
            with setting.document.blame("density", "sheets", index):
                sheets.append(sheet.build(setting))
        return sheets

    def terms(self, setting: Setting, mesh: Mesh) -> list[Any]:
        blame, terms = setting.document.blame, []
        if self.tomography and self.scaling:
            with blame("density", "tomography"):
                anomaly = fields.prepare(mesh, self.tomography.build(setting), "it")
            with blame("density", "scaling"):
                anomaly *= self.scaling.build(setting, io.read_density_scaling)
            with blame("density", "reference"):
                terms.append(anomaly * self.reference.build(setting, "density"))
        if self.grid:
            with blame("density", "grid"):
                if self.grid.log10:
                    raise InputError("a density anomaly has no logarithm: leave log10 out")
                terms.append(fields.prepare(mesh, self.grid.build(setting), "density"))
        if self.radial:
            with blame("density", "radial"):
                terms.append(self.radial.build(setting, "density"))
        for index, sphere in enumerate(self.spheres):
            with blame("density", "spheres", index):
                terms.append(sphere.build(setting, mesh, 0.0))
        return terms

    def combine(self, model: Any, terms: list[Any]) -> Any:
        """The model with the sum of the terms. A lone one stays a table, whose own values are the leaves."""
        if len(terms) < 2:
            return model
        total = functools.reduce(operator.add, (fields.sample(model.mesh, term) for term in terms))
        return eqx.tree_at(lambda m: m.density, model, fields.prepare(model.mesh, total, "density"))
