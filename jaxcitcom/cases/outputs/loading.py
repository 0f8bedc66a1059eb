"""The `[output]` table of a loading case, and the files that it asks for."""

import functools
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr

from jaxcitcom.cases.driver.driver import CHECKPOINT_MINUTES
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.outputs.geodesy import GeodesyTable
from jaxcitcom.cases.outputs.giamip import GiamipTable
from jaxcitcom.cases.schema.document import Document, KeyProblem, Table, switch
from jaxcitcom.cases.schema.forcing import SECONDS
from jaxcitcom.cases.schema.grids import MAX_GRIDS, GridTable, check_names
from jaxcitcom.cases.schema.parts import Degree, Pair
from jaxcitcom.cases.schema.records import RecordsTable
from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.io.writers import site_tables
from jaxcitcom.io.writers.grids import OutputGrid, describe_grid, file_label, sample_on_grid
from jaxcitcom.io.writers.loading import describe_stations
from jaxcitcom.io.writers.netcdf import is_map
from jaxcitcom.io.writers.refined import refined_places
from jaxcitcom.io.writers.sea_level import describe_records
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.materials import EARTH_RADIUS
from jaxcitcom.models.loading import LoadingModel

_SEA_MAPS = "sea_level", "topography"
_STORED_AS = {"sea_level": "relative_sea_level"}


class LoadingOutput(Table):
    """The `[output]` table of a loading case: stations, records, grids, maps, curves and checkpoints."""

    max_degree: Degree | None = None
    stations: dict[str, Pair] = {}  # noqa: RUF012
    records: RecordsTable | None = None
    grids: Annotated[dict[str, GridTable], Field(max_length=MAX_GRIDS)] = {}  # noqa: RUF012
    geodesy: Annotated[GeodesyTable | None, BeforeValidator(switch)] = None
    giamip: GiamipTable | None = None
    vtk: bool = False
    store_maps: bool = True
    maps: list[Literal["uplift", "uplift_rate", "geoid", "geoid_rate", "sea_level", "topography"]] = []  # noqa: RUF012
    map_time: float | None = None
    curves: bool = False
    checkpoint_minutes: Annotated[float, Field(ge=0)] = CHECKPOINT_MINUTES
    every: ClassVar[None] = None
    """The steps between snapshots, of which a loading run writes none."""
    _grids: dict[str, OutputGrid] = PrivateAttr(default_factory=dict)

    def check_keys(self) -> None:
        if self.curves and not (self.stations or self.records):
            raise KeyProblem("curves", "they are those of stations or records, and there are none")
        if not all(name.isprintable() for name in self.stations):
            raise KeyProblem("stations", "a name holds a character that cannot be printed")
        check_names(self.grids)
        if not self.maps:
            self.refuse(["map_time"], "there are no maps")

    def prepare(self, document: Document, model: LoadingModel, unit: float) -> SeaLevels | None:
        """Refuses output that this model cannot give, reads the grids, and returns any sea-level records.

        `unit` is the case's unit of time, in seconds.
        """
        ocean = model.forcing.ocean
        if "sea_level" in self.maps and ocean is None:
            raise document.error(("output", "maps"), "sea_level needs [ice] and [ocean]")
        if "topography" in self.maps and not isinstance(ocean, MovingShorelines):
            raise document.error(("output", "maps"), "topography needs an [ocean] whose shorelines move")
        if self.map_time is not None and not np.isclose(model.times / unit, self.map_time, 1e-9, 1e-9).any():
            raise document.error(("output", "map_time"), "it must be one of time.results")
        for name, table in self.grids.items():
            with document.blame("output", "grids", name):
                self._grids[name] = table.build(document, model.mesh, len(model.times))
        if self.geodesy:
            self.geodesy.prepare(document, model)
        with document.blame("output", "records"):
            records = self.records.build(document, model) if self.records else None
        if self.curves and ocean is not None:
            from jaxcitcom.plot.sea_level import MAX_PANELS

            if (count := len(self.stations) + len(set(records.names if records else ()))) > MAX_PANELS:
                cause = f"there are {count} stations and sites, and the figure has room for {MAX_PANELS}"
                raise document.error(("output", "curves"), cause)
        return records

    def write(
        self, model: LoadingModel, result: LoadingResponse, records: SeaLevels | None, unit: str, run: Run
    ) -> None:
        """Writes results.nc, and the tables and figures that are asked for. `unit` names the unit of time."""
        variables = model.stored_variables(result)
        if self.stations:
            variables |= describe_stations(model.mesh, result, self.stations)
            run.save_text("stations.csv", functools.partial(site_tables.station_table, dict(variables)))
        if records:
            variables |= _compare(records, result, run)
        stored = {
            name: variable for name, variable in variables.items() if self.store_maps or not is_map(variable)
        }
        run.save(model.mesh, stored, True, self.vtk)
        times = {key: variables[key] for key in ("time", "years")}
        for name in self._grids:
            self._write_grid(name, model, result, times, unit, run)
        if self.geodesy:
            self.geodesy.write(model, result, times, run)
        if self.giamip:
            self.giamip.write(model, result, run)
        if self.maps:
            self._draw_maps(model, result, unit, run)
        if self.curves:
            self._draw_curves(result, variables, records, unit, run)

    def _map_times(self, model: LoadingModel, unit: str) -> Iterator[tuple[str, int, str]]:
        """Yields each of `maps`, the index of its time, and that time as text.

        The time is `map_time`. By default sea maps show the first time, and others the last.
        """
        times = model.times / SECONDS[unit]
        for name in self.maps:
            index = 0 if name in _SEA_MAPS else len(times) - 1
            if self.map_time is not None:
                index = int(np.abs(times - self.map_time).argmin())
            yield name, index, f"{times[index]:g} {unit}"

    def _draw_maps(self, model: LoadingModel, result: Any, unit: str, run: Run) -> None:
        """Writes each of `maps`, of the whole mesh and of its refined places."""
        from jaxcitcom.cases.outputs import figures

        mesh, maps = model.mesh, list(self._map_times(model, unit))
        grids = [figures.place_grid(mesh, place) for place in refined_places(mesh)]
        sampled = [sample_on_grid(mesh, result, grid, [index for _, index, _ in maps]) for grid in grids]
        for row, (name, index, when) in enumerate(maps):
            closer = [
                fields[_STORED_AS.get(name, name)].values[row] for fields in sampled if name != "topography"
            ]
            view = name, index, when, _is_earth(model), closer
            if name in _SEA_MAPS:
                run.save_figure(f"{name}.png", figures.sea_map(model, result.sea, *view))
            else:
                run.save_figure(f"{name}.png", figures.loading_map(mesh, result, *view))

    def _write_grid(
        self, name: str, model: LoadingModel, result: LoadingResponse, times: Variables, unit: str, run: Run
    ) -> None:
        """Writes the results on the grid of this name, and `maps` of them. `times` stores the times."""
        mesh, grid, label = model.mesh, self._grids[name], file_label(name)
        fields = sample_on_grid(mesh, result, grid)
        coordinates, attributes = describe_grid(mesh, grid, fields)
        attributes[""] = {"grid_name": name, "planet_radius": float(model.planet.radius)}
        run.save(mesh, times | coordinates | fields, True, False, f"results_{label}", attributes)
        for shown, index, when in self._map_times(model, unit):
            if shown != "topography":
                from jaxcitcom.cases.outputs.figures import loading_grid_map

                values = fields[_STORED_AS.get(shown, shown)].values[index]
                figure = loading_grid_map(mesh, grid, values, shown, when, _is_earth(model))
                run.save_figure(f"{shown}-{label}.png", figure)

    def _draw_curves(
        self, result: LoadingResponse, variables: Variables, records: SeaLevels | None, unit: str, run: Run
    ) -> None:
        """Writes the figures of the stations' uplift and, with an ocean, of sea level through time."""
        from jaxcitcom import plot
        from jaxcitcom.cases.outputs import figures

        if self.stations:
            times, uplift = variables["time"].values / SECONDS[unit], variables["station_uplift"].values
            run.save_figure("curves.png", figures.station_curves(times, unit, list(self.stations), uplift))
        if result.sea is not None:
            run.save_figure("sea_level_curves.png", plot.sea_level_curves(result.sea, records, self.stations))


def _is_earth(model: LoadingModel) -> bool:
    """Whether the planet is of the Earth's size, so that its maps get coastlines."""
    return bool(abs(model.planet.radius - EARTH_RADIUS) < 50e3)


def _compare(records: SeaLevels, result: LoadingResponse, run: Run) -> Variables:
    """Compares sea-level records with the result, and returns the records' variables to store.

    It writes records.csv and misfit.csv, and adds the misfit to the summary.
    """
    predicted, residuals = np.asarray(records.predict(result)), np.asarray(records.stated_residuals(result))
    misfits = site_tables.site_misfits(records, predicted, residuals)
    run.save_text("records.csv", lambda: site_tables.record_table(records, predicted, residuals))
    run.save_text("misfit.csv", lambda: site_tables.misfit_table(misfits))
    run.remarks["misfit"] = {
        "records": len(records),
        "chi_squared": site_tables.reduced_chi_squared(residuals),
        "sites": dict(zip(misfits["site"], misfits["chi2/N"], strict=True)),
    }
    return describe_records(records, predicted)
