"""The profiles, grids and bodies of which a case's material properties are made."""

import typing
from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import AllowInfNan, Field

from jaxcitcom import io
from jaxcitcom.cases.schema.document import FileTable, KeyProblem, Table
from jaxcitcom.cases.schema.geometry import Setting
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import (
    EARTH_RADIUS,
    DepthGrid,
    LayeredHarmonics,
    LonLatDepthGrid,
    RadialProfile,
    RegionalViscosity,
    prem,
)
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh, Points

Positive = Annotated[float, Field(gt=0)]
Reach = Annotated[float, AllowInfNan(True), Field(ge=0)]
Degree = Annotated[int, Field(ge=1, le=fields.MAX_DEGREE)]
Degrees = Annotated[list[Degree], Field(min_length=2, max_length=2)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Triple = Annotated[list[float], Field(min_length=3, max_length=3)]

# The least viscosity accepted, in Pa s: far below any rock's, and far above a logarithm or a relative value.
LEAST_VISCOSITY = 1e10


def check_depths(depths: list[float], layered: bool) -> None:
    """Raises `KeyProblem` if a table's `depths` decrease, or are tops of layers that do not start at 0."""
    if np.any(np.diff(depths) < 0):
        raise KeyProblem("depths", "they must increase")
    if layered and depths[0] != 0:
        raise KeyProblem("depths", "these are the tops of the layers, so the first is 0")


class Profile(Table):
    """A function of depth as a case gives it: a number, a file, or `values` at `depths`."""

    file: str | None = None
    depths: Annotated[list[float], Field(min_length=1)] | None = None
    values: list[float] | None = None
    interpolation: Literal["layers", "linear", "arithmetic"] | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        if isinstance(value, dict):
            return value
        if isinstance(value, list):
            raise ValueError("give a number, a file, or { depths = [...], values = [...] }")
        return {"file": value} if isinstance(value, str) else {"depths": [0], "values": [value]}

    def check_keys(self) -> None:
        if self.file is not None:
            self.refuse(["depths", "values"], "give a file or values, not both")
            if self.interpolation == "arithmetic":
                raise KeyProblem("interpolation", "a file is read as layers or linear")
            return
        self.require(["depths", "values"], "give a file, or depths and values")
        assert self.depths is not None and self.values is not None
        if len(self.values) != len(self.depths):
            raise KeyProblem("values", f"give one for each of the {len(self.depths)} depths")
        check_depths(self.depths, layered=self.interpolation in (None, "layers"))

    def build(
        self, setting: Setting, read: Callable[..., RadialProfile] | str | None, log: bool = False
    ) -> RadialProfile:
        """The profile as a function of radius, or of height in a box.

        Args:
            read: the reader of this quantity's files, or its name in PREM, or None if it takes no file.
            log: whether "linear" interpolation of the table's values is linear in their logarithm.
        """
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


class Gridded(FileTable):
    """Base of the tables that name a file of gridded data, its variable, and a `fill` for gaps."""

    variable: str | None = None
    fill: float | None = None


class Grid(Gridded):
    """A property's `grid` table: a file of its values, or with `log10` of their logarithms."""

    log10: bool = False
    projection: str | None = None

    def build(self, setting: Setting, gaps: bool = False) -> DepthGrid:
        """Reads the grid. With `gaps`, missing values are NaN unless the table gives a `fill`."""
        if maps := setting.document.attached_maps.get(self.file):
            return LonLatDepthGrid(maps.longitude, maps.latitude, maps.levels, maps.values)
        fill = np.nan if gaps and self.fill is None else self.fill
        grid = io.read_grid(setting.find(self.file), self.variable, fill=fill, projection=self.projection)
        largest = np.max(np.abs(grid.values), where=np.isfinite(grid.values), initial=0)
        if self.log10 and largest > 38:
            raise InputError(f"its values reach {largest:g}, which is no logarithm")
        return grid


class Region(Grid):
    """One of `viscosity.regions`: a grid that replaces the viscosity where it has values."""

    width: Positive
    above: Reach = 0.0
    below: Reach = 0.0

    def blend(self, setting: Setting, mesh: Mesh, background: fields.Field) -> RegionalViscosity:
        """The grid blended into the `background`, and prepared for the mesh."""
        grid, options = self.build(setting, gaps=True), self.model_dump(include={"above", "below", "log10"})
        region = RegionalViscosity(grid, background, self.width, **options)
        least = np.min(region.grid.values)
        if setting.si and (10**least if self.log10 else least) < LEAST_VISCOSITY:
            raise InputError(f"it holds {least:g}: give it in Pa s, or in their logarithm with log10 = true")
        return typing.cast(RegionalViscosity, fields.prepare(mesh, region, "viscosity"))


class Tomography(Gridded):
    """A `tomography` table: a file of relative seismic velocity anomalies, dV/V."""

    units: Literal["percent", "fraction"] | None = None
    max_degree: Degree | None = None

    def build(self, setting: Setting) -> LayeredHarmonics | LonLatDepthGrid:
        """Reads dV/V as a fraction. With `max_degree` it is returned in harmonics to that degree."""
        path = setting.find(self.file)
        field = io.read_tomography(path, variable=self.variable, units=self.units, fill=self.fill)
        if self.max_degree is None:
            return field
        if isinstance(field, LayeredHarmonics):
            return field.truncate(self.max_degree)
        return field.to_harmonics(self.max_degree)


class Sphere(Table):
    """A ball of uniform `value`, whose `center` is (longitude, latitude, depth) or (x, y, depth)."""

    center: Triple
    radius: Positive
    value: float

    def distance(self, setting: Setting) -> Callable[[Points], np.ndarray]:
        """A function that gives the straight-line distance of `Points` from the ball's centre."""
        first, second, level = *self.center[:2], setting.level(self.center[2])
        if setting.spherical and abs(second) > 90:
            raise InputError("the center is longitude, latitude and depth")
        center = level * unit_vector(first, second) if setting.spherical else (first, second, level)
        return lambda p: np.hypot(np.hypot(p.x - center[0], p.y - center[1]), p.z - center[2])

    def build(self, setting: Setting, mesh: Mesh, outside: float) -> Callable[[Points], np.ndarray]:
        """A function of `Points` that is `value` in the ball, and `outside` elsewhere.

        A ball that holds no Gauss point of the mesh raises `InputError`.
        """
        distance = self.distance(setting)

        def inside(points: Points) -> np.ndarray:
            return distance(points) <= self.radius

        # Every process must reach the same verdict, so each looks through all ranks' points until one is in.
        ranks = range(mesh.communicator.size)
        if not any(inside(mesh.layout.points(rank, "quadrature")).any() for rank in ranks):
            raise InputError("no Gauss point of the mesh is inside it: check its units, or refine the mesh")
        return lambda points: np.where(inside(points), self.value, outside)


class Sheet(Table):
    """One of `density.sheets`: excess mass per area at one depth, as one cosine harmonic."""

    depth: float
    degree: Degree
    order: Annotated[int, Field(ge=0)] = 0
    mass: float

    def build(self, setting: Setting) -> tuple[float, HarmonicField]:
        """The sheet's radius, and the harmonics of its mass per area."""
        return float(setting.level(self.depth)), HarmonicField.single(self.degree, self.order, self.mass)
