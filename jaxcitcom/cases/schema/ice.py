"""The `[ice]` and `[ocean]` tables. `unit` is always the case's unit of time, in seconds."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from jaxcitcom import io
from jaxcitcom.arrays import ArrayLike
from jaxcitcom.cases.schema.document import Document, FileTable, KeyProblem, Table
from jaxcitcom.cases.schema.forcing import Density, NumberList, Times
from jaxcitcom.cases.schema.geometry import OneOrMore
from jaxcitcom.cases.schema.parts import Gridded, Pair, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.io.readers.grids import MAX_GRID_VALUES, maps_in, opened
from jaxcitcom.io.readers.ice import on_cells
from jaxcitcom.io.readers.regional_ice import read_regional_ice, with_ocean_fraction
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MAX_PASSES, MovingShorelines, Ocean, PrescribedOcean
from jaxcitcom.loading.regions import RegionalIce

Sizes = OneOrMore[Annotated[float, Field(ge=0)]]


class Cap(Table):
    """One of `ice.caps`: a round ice sheet. Its height, and its radius along the surface, are in metres."""

    center: Pair
    radius: Sizes
    height: Sizes
    times: NumberList = [0.0]  # noqa: RUF012
    shape: Literal["parabolic", "flat"] = "parabolic"

    def build(self, planet_radius: float, unit: float, spacing: float, density: float) -> IceHistory:
        """The cap's history on a grid of `spacing` degrees. `unit` is the case's unit of time, in seconds."""
        if abs(self.center[1]) > 90:
            raise InputError("the center is longitude and then latitude")
        angles = np.degrees(np.array(self.radius) / planet_radius)
        if not spacing / 4 < angles.max() <= 180:
            cause = f"the radius is in metres along the surface, and cannot be {max(self.radius):g}"
            raise InputError(f"{cause} on a grid of {spacing:g} degrees")
        times, radius, height = unit * np.array(self.times), np.squeeze(angles), np.squeeze(self.height)
        shape: Literal["cap", "disc"] = "cap" if self.shape == "parabolic" else "disc"
        return IceHistory.cap(times, self.center[0], self.center[1], radius, height, shape, spacing, density)


class Topography(FileTable):
    """A `topography` table: the file, and the variable in it, from which the bed is read."""

    variable: str | None = None


class RegionalFraction(FileTable):
    """A region's `fraction` table: the file and the variable with the share of each cell that is sea."""

    variable: str


class Region(FileTable):
    """One of `ice.regions`: a file of ice on a projected grid, which replaces the ice where that grid lies.

    The keys are arguments of `io.read_regional_ice`. The bed is that in the same file, if it has one, unless
    `topography` names another or `own_topography` is false.
    """

    variable: str | None = None
    projection: str | None = None
    time_origin: float | None = None
    fill: float | None = None
    relative: bool = False
    topography: Topography | None = None
    own_topography: bool = True
    fraction: RegionalFraction | None = None

    def check_keys(self) -> None:
        if not self.own_topography:
            self.refuse(["topography"], "own_topography is false")

    def build(
        self, document: Document, ocean: "OceanTable | None", present: float, unit: float
    ) -> RegionalIce:
        """The region, with what the case's `ocean` needs of it. `present` and `unit` are in seconds."""
        moves, bed = ocean is not None and not ocean.fraction, self.topography
        if bed and not moves:
            raise InputError("topography has no effect unless the [ocean] has moving shorelines")
        if self.fraction and (moves or ocean is None):
            raise InputError("fraction has no effect unless the [ocean] has a fraction too")
        region = read_regional_ice(
            document.find(self.file),
            self.variable,
            projection=self.projection,
            time_origin=None if self.time_origin is None else self.time_origin * unit,
            fill=self.fill,
            relative=self.relative,
            topography=document.find(bed.file) if bed else moves and self.own_topography,
            topography_variable=bed.variable if bed else None,
            topography_time=present if ocean is None or ocean.time is None else ocean.time * unit,
        )
        if self.fraction:
            return with_ocean_fraction(region, document.find(self.fraction.file), self.fraction.variable)
        return region


class IceTable(Table):
    """The `[ice]` table: a history of ice thickness that is read from files, or is the sum of some caps.

    With `regions` alone there is no other ice, and the history starts with the earliest of them.
    """

    file: OneOrMore[str] | None = None
    variable: str | None = None
    caps: list[Cap] = []  # noqa: RUF012
    spacing: Annotated[float, Field(ge=0.1, le=45)] | None = None
    start: float | None = None
    times: Times | None = None
    density: Density = 917.0
    sudden: bool = False
    relative: bool = False
    regions: list[Region] = []  # noqa: RUF012

    @classmethod
    def expand(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | list) else value

    def check_keys(self) -> None:
        if (self.file and self.caps) or not (self.file or self.caps or self.regions):
            raise KeyProblem("file", "give a file or caps, and not both; or regions alone")
        if not self.file:
            self.refuse(
                ["variable", "start", "times", "sudden", "relative"],
                "it applies to a file, and there is none",
            )
        if self.regions and self.sudden:
            raise KeyProblem(
                "sudden", "regions cannot start suddenly: give their files a first slice of no ice"
            )
        if self.times:
            self.refuse(["start"], "the history starts at the first of times")
            if len(self.times) < 2:
                raise KeyProblem("times", "give two or more")

    def paths(self, document: Document) -> list[Path]:
        """The paths of the files, folders or data sets that `file` names."""
        return [document.find(name, folder=True) for name in self.file or ()]

    def build(
        self, document: Document, planet_radius: float, unit: float, ocean: "OceanTable | None" = None
    ) -> IceHistory:
        """The ice history with its regions, which have the bed or the fraction that the `ocean` needs.

        `planet_radius` is in metres, and `unit` is the case's unit of time, in seconds.
        """
        ice = self._global(document, planet_radius, unit) if self.file or self.caps else None
        present = 0.0 if ice is None else ice.present
        regions = document.build_each(
            ("ice", "regions"), self.regions, lambda x: x.build(document, ocean, present, unit)
        )
        if ice is None:
            grid, start = (
                CellGrid.regular(round(180 / (self.spacing or 1.0))),
                min(x.times[0] for x in regions),
            )
            ice = IceHistory([start], grid.longitude, grid.latitude, np.zeros((1, *grid.shape)), self.density)
        for number, region in enumerate(regions):
            with document.blame("ice", "regions", number):
                ice = ice.with_region(region)
        return ice

    def _global(self, document: Document, planet_radius: float, unit: float) -> IceHistory:
        """The global history, cut, resampled and coarsened as the table asks."""
        if self.caps:
            return self._caps(document, planet_radius, unit)
        with document.blame("ice", "file"):
            if self.file and self.file[0] in document.attached_maps:
                longitude, latitude, stages, thickness = document.attached_maps[self.file[0]][:4]
                ice = IceHistory(stages, longitude, latitude, thickness, self.density)
            else:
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
        """The sum of the caps, as one history that has the knots and the jumps of all of them.

        `unit` is the case's unit of time, in seconds.
        """
        spacing = self.spacing or 1.0
        count = sum(len(cap.times) + 1 for cap in self.caps) * 2 * (180 / spacing) ** 2
        if count > MAX_GRID_VALUES:
            cause = f"the history has {count:.3g} values, and the limit is {MAX_GRID_VALUES:.3g}"
            raise document.error(("ice", "spacing"), cause)
        caps = document.build_each(
            ("ice", "caps"), self.caps, lambda cap: cap.build(planet_radius, unit, spacing, self.density)
        )
        jumps = [
            cap.times[1:][(np.diff(cap.times) == 0) & np.diff(cap.thickness, axis=0).any(axis=(1, 2))]
            for cap in caps
        ]
        knots = np.unique(np.concatenate([cap.times for cap in caps]))
        knots = np.sort(np.append(knots, np.unique(np.concatenate(jumps))))
        return _on_axes(caps[0], knots, sum(_thickness(cap, knots) for cap in caps))


def _on_axes(ice: IceHistory, times: np.ndarray, thickness: ArrayLike) -> IceHistory:
    """A history with the grid and density of `ice`, but these times and thickness `[time, lat, lon]`."""
    return IceHistory(times, ice.longitude, ice.latitude, thickness, ice.density)


def _thickness(ice: IceHistory, times: np.ndarray) -> np.ndarray:
    """The ice thickness `[time, lat, lon]` in metres, interpolated to `times` in seconds.

    Of a time that comes twice, the first is before any jump. Before the history starts, the first slice
    holds.
    """
    below, above, share = ice.place(times, np.append(np.diff(times) == 0, False))[:3]
    values = np.asarray(ice.thickness)
    between = values[below] + share[:, None, None] * (values[above] - values[below])
    return np.where((times < ice.times[0])[:, None, None], values[0], between)


def _coarsened(ice: IceHistory, spacing: float) -> IceHistory:
    """The ice history on a grid of `spacing` degrees. Square blocks of cells are merged, keeping the mass."""
    (rows, columns), size = ice.grid.shape, max(round(spacing / ice.grid.width), 1)
    if abs(size * ice.grid.width - spacing) > 1e-3 * spacing or rows % size or columns % size:
        raise InputError(f"it must merge the {rows} x {columns} cells of {ice.grid.width:g} degrees evenly")
    areas = ice.grid.areas.reshape(-1, size, 1, 1)
    blocks = np.asarray(ice.thickness).reshape(-1, rows // size, size, columns // size, size)
    means = (blocks * areas / areas.sum(axis=1, keepdims=True)).sum(axis=2).mean(axis=-1)
    longitude, latitude = (axis.reshape(-1, size).mean(axis=1) for axis in (ice.longitude, ice.latitude))
    return IceHistory(ice.times, longitude, latitude, means, ice.density)


class Fraction(Gridded):
    """The `ocean.fraction` table: a file of maps of the share of each cell that is sea."""

    def build(self, document: Document, ice: IceHistory) -> np.ndarray:
        """The share of sea, from 0 to 1, on the ice's cells `[lat, lon]`.

        If the file has times, it is `[time, lat, lon]` at the ice's times.
        """
        if stack := document.attached_maps.get(self.file):
            return _thickness(_on_axes(ice, stack.levels, stack.values), ice.times)
        path = document.find(self.file)
        with opened(path) as dataset:
            maps = maps_in(dataset, self.variable, path, self.fill)
        values = on_cells(maps.grid, ice, path) / (100 if maps.units.strip() in ("%", "percent") else 1)
        if len(maps.times) == 1:
            return values[0]
        close = 1e-6 * np.ptp(ice.times)
        if maps.times[0] > ice.times[0] + close or maps.times[-1] < ice.times[-1] - close:
            raise InputError("its times must span those of the ice")
        return _thickness(_on_axes(ice, maps.times, values), ice.times)


class OceanTable(Table):
    """The `[ocean]` table: a prescribed ocean if it has a `fraction`, or else one with moving shorelines."""

    fraction: Fraction | None = None
    topography: Topography | None = None
    time: float | None = None
    passes: Annotated[int, Field(ge=1, le=MAX_PASSES)] | None = None
    width: Positive = 10.0
    density: Density = 1000.0
    lakes: bool = False
    ocean_depth: Positive = 2500.0

    def check_keys(self) -> None:
        if self.fraction:
            self.refuse(
                ["topography", "time", "passes", "width", "lakes"],
                "shorelines do not move if fraction is given",
            )
        if not self.lakes:
            self.refuse(["ocean_depth"], "it tells the ocean from lakes: add lakes = true")

    def build(self, document: Document, table: IceTable, ice: IceHistory, unit: float) -> Ocean:
        """The ocean on the grid of `ice`. Its bed comes from the files of the ice's `table` by default.

        `unit` is the case's unit of time, in seconds.
        """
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
        if time is None and ice.present == ice.times[0]:
            time = ice.present
        with document.blame("ocean"):
            ocean = MovingShorelines(
                bed,
                time,
                self.passes,
                **self.model_dump(include={"width", "density", "lakes", "ocean_depth"}),
            )
            ocean.check(ice)
        return ocean
