"""The `[viscosity]` and `[density]` tables."""

import functools
import operator
import typing
from typing import Annotated, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from jaxcitcom import io
from jaxcitcom.arrays import replaced
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.cases.schema.parts import (
    LEAST_VISCOSITY,
    Grid,
    Pair,
    Positive,
    Profile,
    Region,
    Sheet,
    Sphere,
    Tomography,
)
from jaxcitcom.cases.schema.seismic import Seismic, SeismicViscosity
from jaxcitcom.cases.schema.tectonics import SlabsTable
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading.lithosphere import without_lid
from jaxcitcom.materials import (
    DepthGrid,
    RadialProfile,
)
from jaxcitcom.mesh import Mesh
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.models.loading import LoadingModel

# Each property's SI unit, and the range that its largest value must lie in to have been meant in that unit.
_RANGES = {
    "viscosity": ("Pa s", LEAST_VISCOSITY, 1e38),
    "shear_modulus": ("Pa", 1e4, 1e14),
    "bulk_modulus": ("Pa", 1e4, 1e31),
}

Factors = list[tuple[fields.Field, float | None]]
"""Lateral factors on a property, as pairs (field, base). Each is base ** field, or with no base the field."""
_Model = TypeVar("_Model", FlowModel, LoadingModel)


class _Property(Table):
    """Base of the tables that make a material property from a profile, a grid, tomography, spheres and slabs.

    Reading a property checks it and compiles nothing. Only `combine` and `values` work on the mesh.
    """

    radial: Profile | None = None
    grid: Grid | None = None
    tomography: Tomography | None = None
    scaling: Profile | None = None
    spheres: list[Sphere] = []  # noqa: RUF012
    slabs: SlabsTable | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"radial": value}

    def check_keys(self) -> None:
        if self.tomography:
            self.require(["scaling"], "it turns the tomography into this property")
        else:
            self.refuse(["scaling", "reference"], "it applies to a tomography, and this table has none")


class Product(_Property):
    """The table of a viscosity or an elastic modulus: the product of its parts, held between `limits`."""

    limits: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None

    def check_keys(self) -> None:
        super().check_keys()
        if self.limits and self.limits[0] >= self.limits[1]:
            raise KeyProblem("limits", "give the least and then the greatest value")

    def factors(
        self, setting: Setting, mesh: Mesh, profile: RadialProfile, name: str = "viscosity"
    ) -> Factors:
        """The lateral factors on the property `name`, from its grid, tomography, spheres and slabs.

        Each comes with the base of the logarithm that it is, or None if it is a plain factor. The radial
        `profile` serves only to check that the product is in SI units.
        """
        factors: Factors
        blame, factors, (unit, least, most) = setting.document.blame, [], _RANGES[name]
        peak = np.max(profile.values, where=np.isfinite(profile.values), initial=0)
        if self.grid:
            with blame(name, "grid"):
                grid = typing.cast(DepthGrid, fields.prepare(mesh, self.grid.build(setting), name))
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
        if self.slabs:
            with blame(name, "slabs"):
                if not 0 < self.slabs.value <= least:
                    raise InputError(f"their value multiplies the {name}, and cannot be {self.slabs.value:g}")
                factors.append((self.slabs.function(setting, 1.0), None))
        return factors

    def values(self, mesh: Mesh, radial: fields.Field, factors: Factors) -> Array:
        """The radial part times the factors, clipped to `limits`, in the mesh's `quadrature_shape`."""
        values = fields.sample(mesh, radial)
        for field, base in factors:
            values *= base ** fields.sample(mesh, field) if base else fields.sample(mesh, field)
        return jnp.clip(values, *self.limits) if self.limits else values


class ViscosityParts(Product):
    """Base of the `[viscosity]` tables: a product, into which `seismic` and then `regions` are blended."""

    seismic: SeismicViscosity | None = None
    regions: Annotated[list[Region], Field(max_length=16)] = []  # noqa: RUF012

    @property
    def has_regions(self) -> bool:
        """Whether anything is blended into the product."""
        return bool(self.regions or self.seismic)

    def blend(
        self, setting: Setting, mesh: Mesh, radial: fields.Field, factors: Factors
    ) -> tuple[fields.Field, Factors]:
        """The viscosity with its regions, and those of the `factors` that are still to multiply it.

        The regions replace the radial part, the grid and the tomography. Spheres multiply the result.
        """
        tables = [factor for factor in factors if not callable(factor[0])]
        if self.has_regions and tables:
            radial = self.model_copy(update={"limits": None}).values(mesh, radial, tables)
            factors = [factor for factor in factors if callable(factor[0])]
        if self.seismic:
            with setting.document.blame("viscosity", "seismic"):
                radial = self.seismic.blend(setting, mesh, radial)
        for index, region in enumerate(self.regions):
            with setting.document.blame("viscosity", "regions", index):
                radial = region.blend(setting, mesh, radial)
        return radial, factors

    def combine(self, setting: Setting, model: _Model, factors: Factors) -> _Model:
        """The model with the regions and factors in its viscosity, within `limits`. Elastic rock stays so."""
        if self.has_regions:
            viscosity, factors = self.blend(setting, model.mesh, self._background(model), factors)
            model = replaced(model, viscosity=viscosity)
        with setting.document.blame("viscosity"):
            for field, base in factors:
                model = model.scale_viscosity(base ** fields.sample(model.mesh, field) if base else field)
            if self.limits:
                model = model.scale_viscosity(_limiting_factor(self._mantle(model), *self.limits))
        return model

    def _background(self, model: FlowModel | LoadingModel) -> fields.Field:
        """The model's viscosity before any region or factor."""
        if not isinstance(model, LoadingModel):
            assert model.viscosity is not None
            return model.viscosity
        radial = model.planet.viscosity if model.viscosity is None else model.viscosity
        return radial if model.lithosphere is None else without_lid(radial)

    def _mantle(self, model: FlowModel | LoadingModel) -> Array:
        """The model's viscosity at the Gauss points, with the mantle's in place of a lithosphere's.

        A point in the lithosphere may stand for some mantle too, which the limits must reach.
        """
        if isinstance(model, LoadingModel) and model.lithosphere is not None:
            model = replaced(model, viscosity=model.mantle_viscosity(), lithosphere=None)
        return model.viscosity_values()


@jax.jit
def _limiting_factor(viscosity: jax.Array, least: float, greatest: float) -> jax.Array:
    """The factor that brings a viscosity within its limits, and is 1 where the rock is elastic."""
    return jnp.where(jnp.isinf(viscosity), 1, jnp.clip(viscosity, least, greatest) / viscosity)


class Viscosity(ViscosityParts):
    """The `[viscosity]` table of a flow case, which needs a radial profile or a grid."""

    def check_keys(self) -> None:
        super().check_keys()
        if self.grid is None:
            self.require(["radial"], "give the viscosity as a number, a profile or a file")

    def profile(self, setting: Setting) -> RadialProfile:
        """The radial part of the viscosity, or 1 if there is none. The mesh is fitted to its jumps."""
        if self.radial is None:
            return RadialProfile.layers([setting.bottom], [1.0])
        with setting.document.blame("viscosity", "radial"):
            profile = self.radial.build(setting, io.read_viscosity, log=True)
            fields.check_range(profile, "viscosity", positive=True)
        return profile


class Density(_Property):
    """The `[density]` table: a density anomaly that is the sum of its parts.

    The solver removes any lateral mean from it.
    """

    reference: Profile = Field(default_factory=lambda: Profile(file="prem"))
    sheets: list[Sheet] = []  # noqa: RUF012
    seismic: Seismic | None = None

    def build_sheets(self, setting: Setting) -> list[tuple[float, HarmonicField]]:
        """The radius of each sheet, and the harmonics of its mass per area."""
        document = setting.document
        return document.build_each(("density", "sheets"), self.sheets, lambda sheet: sheet.build(setting))

    def terms(self, setting: Setting, mesh: Mesh) -> list[fields.Field]:
        """The fields that add up to the density anomaly: one for each part of the table."""
        terms: list[fields.Field]
        blame, terms = setting.document.blame, []
        if self.tomography and self.scaling:
            with blame("density", "tomography"):
                anomaly: Any = fields.prepare(mesh, self.tomography.build(setting), "it")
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
        if self.slabs:
            with blame("density", "slabs"):
                terms.append(self.slabs.function(setting, 0.0))
        if self.seismic:
            with blame("density", "seismic"):
                terms.append(fields.prepare(mesh, self.seismic.density_anomaly(setting), "density"))
        return terms

    def combine(self, model: FlowModel, terms: list[fields.Field]) -> FlowModel:
        """The model with the sum of the terms as its density. It must have been built with the first term.

        A lone term stays as it is, so that a table's values are still the leaves of the model.
        """
        if len(terms) < 2:
            return model
        total = functools.reduce(operator.add, (fields.sample(model.mesh, term) for term in terms))
        return eqx.tree_at(lambda m: m.density, model, fields.prepare(model.mesh, total, "density"))


class Section(Table):
    """The `output.section` table: a vertical section between two places, (longitude, latitude) or (x, y)."""

    start: Pair
    end: Pair
    full_circle: bool = False
