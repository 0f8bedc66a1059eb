"""The `[ice]` and `[ocean]` tables. `unit` is always the case's unit of time, in seconds."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from jaxcitcom import io
from jaxcitcom.cases.document import Document, KeyProblem, Table
from jaxcitcom.cases.forcing import Density, Series, Times
from jaxcitcom.cases.geometry import as_list
from jaxcitcom.cases.properties import Gridded, Pair, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.io.grids import MAX_GRID_VALUES, describe_maps
from jaxcitcom.io.ice import on_cells
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MAX_PASSES, MovingShorelines, Ocean, PrescribedOcean

Files = Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]
Sizes = Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=1), BeforeValidator(as_list)]


class Cap(Table):
    """A round sheet. Its radius is measured along the surface."""

    center: Pair
    radius: Sizes
    height: Sizes
    times: Series = [0.0]  # noqa: RUF012
    shape: Literal["parabolic", "flat"] = "parabolic"

    def build(self, planet_radius: float, unit: float, spacing: float, density: float) -> IceHistory:
        if abs(self.center[1]) > 90:
            raise InputError("the center is longitude and then latitude")
        angles = np.degrees(np.array(self.radius) / planet_radius)
        if not spacing / 4 < angles.max() <= 180:
            cause = f"the radius is in metres along the surface, and cannot be {max(self.radius):g}"
            raise InputError(f"{cause} on a grid of {spacing:g} degrees")
        times, radius, height = unit * np.array(self.times), np.squeeze(angles), np.squeeze(self.height)
        shape: Any = "cap" if self.shape == "parabolic" else "disc"
        return IceHistory.cap(times, self.center[0], self.center[1], radius, height, shape, spacing, density)


class Ice(Table):
    """Files, or else the sum of some caps."""

    file: Files | None = None
    variable: str | None = None
    caps: list[Cap] = []  # noqa: RUF012
    spacing: Annotated[float, Field(ge=0.1, le=45)] | None = None
    start: float | None = None
    times: Times | None = None
    density: Density = 917.0
    sudden: bool = False
    relative: bool = False

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.file) == bool(self.caps):
            raise KeyProblem("file", "give a file or caps, and not both")
        if self.caps:
            self.refuse(
                ["variable", "start", "times", "sudden", "relative"], "it applies to a file, and not to caps"
            )
        if self.times:
            self.refuse(["start"], "the history starts at the first of times")
            if len(self.times) < 2:
                raise KeyProblem("times", "give two or more")
        return self

    def paths(self, document: Document) -> list[Any]:
        return [document.find(name, folder=True) for name in self.file or ()]

    def build(self, document: Document, planet_radius: float, unit: float) -> IceHistory:
        if self.caps:
            return self._caps(document, planet_radius, unit)
        with document.blame("ice", "file"):
            ice = io.read_ice(
                self.paths(document), self.variable, density=self.density, relative=self.relative
            )
        if self.times or self.start is not None:
            first, last = ice.times[[0, -1]] / unit
            times = np.array(self.times or self.start, ndmin=1)
            close = 1e-9 * (last - first)
            if not (first - close <= times[0] < last and times[-1] <= last + close):
                cause = f"the history runs from {first:g} to {last:g}, with ages negative"
                raise document.error(("ice", "times" if self.times else "start"), cause)
            times = np.clip(times * unit, *ice.times[[0, -1]])
            ice = _on_axes(ice, times, _thickness(ice, times)) if self.times else ice.since(times[0])
        if self.sudden:
            ice = _on_axes(ice, np.r_[ice.times[0], ice.times], np.r_[0 * ice.thickness[:1], ice.thickness])
        with document.blame("ice", "spacing"):
            return _coarsened(ice, self.spacing) if self.spacing else ice

    def _caps(self, document: Document, planet_radius: float, unit: float) -> IceHistory:
        spacing, caps = self.spacing or 1.0, []
        if (
            count := sum(len(cap.times) + 1 for cap in self.caps) * 2 * (180 / spacing) ** 2
        ) > MAX_GRID_VALUES:
            cause = f"the history has {count:.3g} values, and the limit is {MAX_GRID_VALUES:.3g}"
            raise document.error(("ice", "spacing"), cause)
        for index, cap in enumerate(self.caps):
            with document.blame("ice", "caps", index):
                caps.append(cap.build(planet_radius, unit, spacing, self.density))
        jumps = [
            cap.times[1:][(np.diff(cap.times) == 0) & np.diff(cap.thickness, axis=0).any(axis=(1, 2))]
            for cap in caps
        ]
        knots = np.unique(np.concatenate([cap.times for cap in caps]))
        knots = np.sort(np.append(knots, np.unique(np.concatenate(jumps))))
        return _on_axes(caps[0], knots, sum(_thickness(cap, knots) for cap in caps))


def _on_axes(ice: IceHistory, times: np.ndarray, thickness: Any) -> IceHistory:
    return IceHistory(times, ice.longitude, ice.latitude, thickness, ice.density)


def _thickness(ice: IceHistory, times: np.ndarray) -> np.ndarray:
    """Of a time that comes twice, the first is before any jump."""
    below, above, share, _ = ice.place(times, np.append(np.diff(times) == 0, False))
    values = np.asarray(ice.thickness)
    before_start = (times < ice.times[0])[:, None, None]
    return np.where(
        before_start, values[0], values[below] + share[:, None, None] * (values[above] - values[below])
    )


def _coarsened(ice: IceHistory, spacing: float) -> IceHistory:
    """With square blocks of cells merged, keeping the mass."""
    (rows, columns), size = ice.grid.shape, max(round(spacing / ice.grid.width), 1)
    if abs(size * ice.grid.width - spacing) > 1e-3 * spacing or rows % size or columns % size:
        raise InputError(f"it must merge the {rows} x {columns} cells of {ice.grid.width:g} degrees evenly")
    areas = ice.grid.areas.reshape(-1, size, 1, 1)
    blocks = np.asarray(ice.thickness).reshape(-1, rows // size, size, columns // size, size)
    means = (blocks * areas / areas.sum(axis=1, keepdims=True)).sum(axis=2).mean(axis=-1)
    longitude, latitude = (axis.reshape(-1, size).mean(axis=1) for axis in (ice.longitude, ice.latitude))
    return IceHistory(ice.times, longitude, latitude, means, ice.density)


class Topography(Table):
    file: str
    variable: str | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class Fraction(Gridded):
    def build(self, document: Document, ice: IceHistory) -> np.ndarray:
        path = document.find(self.file)
        names = describe_maps(path).items()
        timed = any(several for name, (several, _) in names if name == (self.variable or name).lower())
        maps = io.read_maps(path, self.variable, fill=self.fill, timed=timed)
        values = on_cells(maps.grid, ice, path) / (100 if maps.units.strip() in ("%", "percent") else 1)
        if not timed:
            return values[0]
        close = 1e-6 * np.ptp(ice.times)
        if maps.times[0] > ice.times[0] + close or maps.times[-1] < ice.times[-1] - close:
            raise InputError("its times must span those of the ice")
        return _thickness(_on_axes(ice, maps.times, values), ice.times)


class OceanTable(Table):
    """Prescribed if it has a `fraction`, and otherwise with moving shorelines."""

    fraction: Fraction | None = None
    topography: Topography | None = None
    time: float | None = None
    passes: Annotated[int, Field(ge=1, le=MAX_PASSES)] | None = None
    width: Positive = 10.0
    density: Density = 1000.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fraction:
            self.refuse(
                ["topography", "time", "passes", "width"], "shorelines do not move if fraction is given"
            )
        return self

    def build(self, document: Document, table: Ice, ice: IceHistory, unit: float) -> Ocean:
        ocean: Ocean
        if self.fraction:
            with document.blame("ocean", "fraction"):
                ocean = PrescribedOcean(self.fraction.build(document, ice), self.density)
                ocean.check(ice)
            return ocean
        with document.blame("ocean", "topography"):
            if self.topography:
                path = document.find(self.topography.file, folder=True)
                bed = io.read_bed(path, ice, self.topography.variable)
            elif table.file:
                bed = io.read_bed(table.paths(document), ice)
            else:
                raise InputError("missing: give the topography, or else a fraction")
        time = None if self.time is None else self.time * unit
        with document.blame("ocean"):
            ocean = MovingShorelines(bed, time, self.passes, width=self.width, density=self.density)
            ocean.check(ice)
        return ocean
