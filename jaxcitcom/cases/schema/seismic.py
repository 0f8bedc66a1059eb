"""The `seismic` tables, which take viscosity or density from a tomography's shear velocity."""

import typing
from typing import Annotated

import jax
import numpy as np
from pydantic import AfterValidator, Field, PrivateAttr

from jaxcitcom import io
from jaxcitcom.cases.schema.document import Table
from jaxcitcom.cases.schema.geometry import Setting, increasing
from jaxcitcom.cases.schema.parts import LEAST_VISCOSITY, Positive, Profile, Reach, Tomography
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.materials import DepthGrid, RadialProfile, RegionalViscosity
from jaxcitcom.materials.gridded import less_level_means
from jaxcitcom.materials.seismic import HOTTEST, SURFACE_TEMPERATURE, ThermalStructure, YamauchiTakei
from jaxcitcom.mesh import Mesh


class Anelasticity(Table):
    """The `seismic.parameters` table: those arguments of `YamauchiTakei` that differ from the paper's."""

    shear_modulus: float | None = None
    modulus_per_kelvin: float | None = None
    modulus_per_pascal: float | None = None
    reference_viscosity: float | None = None
    activation_energy: float | None = None
    activation_volume: float | None = None
    solidus: float | None = None
    solidus_gradient: float | None = None
    period: float | None = None


class Seismic(Tomography):
    """A `seismic` table: a file of shear velocity, or with `anomaly` of dV/V, between two depths."""

    anomaly: bool = False
    projection: str | None = None
    geotherm: Profile | None = None
    min_depth: Annotated[float, Field(ge=0, le=700e3)] = 60e3
    max_depth: Annotated[float, Field(ge=1e4, le=700e3)] = 400e3
    parameters: Anelasticity = Field(default_factory=Anelasticity)
    _converted: list[ThermalStructure] = PrivateAttr(default_factory=list)

    def check_keys(self) -> None:
        if self.anomaly:
            self.refuse(["projection"], "anomalies lie on longitude and latitude, or are harmonics")
        else:
            self.refuse(["units", "max_degree", "geotherm"], "it applies to anomalies: add anomaly = true")

    def structure(self, setting: Setting) -> ThermalStructure:
        """The temperature, density and viscosity that the file implies. They are worked out once."""
        if not self._converted:
            law = YamauchiTakei(**self.parameters.model_dump(exclude_none=True))
            options = self.model_dump(include={"min_depth", "max_depth", "viscosity_limits"})
            converted = law.convert(self._read(setting), geotherm=self._geotherm(setting), **options)
            self._converted.append(jax.tree.map(np.asarray, converted))
        return self._converted[0]

    def density_anomaly(self, setting: Setting) -> DepthGrid:
        """The density in kg/m3 less its mean at each level of the grid, and zero below the deepest."""
        grid = self.structure(setting).density
        if np.isnan(grid.values).any():
            raise InputError("the tomography has gaps: give fill")
        return less_level_means(grid) * RadialProfile.layers([0.0, grid.radii[0]], [0.0, 1.0])

    def _read(self, setting: Setting) -> typing.Any:
        """The file's velocities in m/s with NaN in its gaps, or its anomalies as fractions."""
        if self.anomaly:
            return self.build(setting)
        fill = np.nan if self.fill is None else self.fill
        return io.read_shear_velocity(
            setting.find(self.file), self.variable, fill=fill, projection=self.projection
        )

    def _geotherm(self, setting: Setting) -> RadialProfile | None:
        """The temperature in K at which an anomaly is zero, if the table gives one."""
        profile = self.geotherm.build(setting, None) if self.geotherm else None
        if profile and not SURFACE_TEMPERATURE <= profile.values.min() <= profile.values.max() <= HOTTEST:
            raise InputError(f"the geotherm is in kelvin, from {SURFACE_TEMPERATURE:g} to {HOTTEST:g}")
        return profile


class SeismicViscosity(Seismic):
    """The `viscosity.seismic` table, whose viscosity replaces the rest as a region's does, but for a lid."""

    viscosity_limits: Annotated[
        list[Annotated[float, Field(ge=LEAST_VISCOSITY, le=1e35)]],
        Field(min_length=2, max_length=2),
        AfterValidator(increasing),
    ] = [1e18, 1e24]  # noqa: RUF012
    width: Positive = 300e3
    below: Reach = 100e3

    def blend(self, setting: Setting, mesh: Mesh, background: fields.Field) -> RegionalViscosity:
        """The viscosity blended into the `background`, and prepared for the mesh."""
        grid = self.structure(setting).viscosity
        region = RegionalViscosity(grid, background, self.width, above=np.inf, below=self.below)
        return typing.cast(RegionalViscosity, fields.prepare(mesh, region, "viscosity"))
