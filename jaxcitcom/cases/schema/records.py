"""The tables that name GIA observations. Rates in them are per year, and uplift is in mm."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field

from jaxcitcom import io
from jaxcitcom.cases.schema.document import Document, FileTable, KeyProblem, Table
from jaxcitcom.cases.schema.forcing import NumberList
from jaxcitcom.cases.schema.geometry import OneOrMore
from jaxcitcom.cases.schema.parts import Degree, Degrees, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.gia import SeaLevels, StationVelocities, StokesRates, UpliftRates, ZonalRates
from jaxcitcom.inverse.places import PlacedData
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.plates import Plates
from jaxcitcom.models.loading import LoadingModel

Floor = Annotated[float, Field(ge=0)]
_Data = TypeVar("_Data", bound=PlacedData)
_MM_PER_YEAR = 1e-3 / YEAR


class ModelErrorTable(Table):
    """One of the `model_errors` of a set of data: the arguments of `with_model_error`.

    `size` is in the unit of the table's `floor`, and `duration` is in years.
    """

    size: Floor = 0.0
    relative: Annotated[float, Field(ge=0, le=1)] = 0.0
    length: Floor = 0.0
    duration: Positive | None = None

    def check_keys(self) -> None:
        if not (self.size or self.relative):
            raise KeyProblem("size", "missing: give size, or relative, or both")


class ErrorKeys(Table):
    """The keys of data at sites that give errors which neighbours share, and a `robust` threshold."""

    model_errors: Annotated[list[ModelErrorTable], Field(max_length=8)] = []  # noqa: RUF012
    robust: Positive | None = None

    def with_errors(self, data: _Data, unit: float = 1.0) -> _Data:
        """The data with the table's model errors and misfit. `unit` converts their sizes to SI."""
        for term in self.model_errors:
            duration = term.duration * YEAR if term.duration else np.inf
            data = data.with_model_error(unit * term.size, term.relative, term.length, duration)
        return data.robust(self.robust) if self.robust else data


class RecordsTable(FileTable):
    """A table that names a file of sea-level records, and optionally the sites to keep."""

    sites: OneOrMore[str] | None = None

    def build(self, document: Document, model: LoadingModel) -> SeaLevels:
        """Reads the records, and leaves out those beyond the times of the model's results."""
        if model.forcing.ocean is None:
            raise InputError("sea-level records need [ice] and [ocean]")
        records = io.read_sea_levels(document.find(self.file, folder=True))
        records = records.select(self.sites) if self.sites else records
        inside = (records.times >= model.times.min()) & (records.times <= model.times.max())
        if not inside.any():
            raise InputError("no record lies between the first and the last of time.results")
        return records[inside]


class SeaLevelData(ErrorKeys, RecordsTable):
    """The `sea_level` table of data to fit: sea-level records, with floors on their errors.

    `floor` is in metres, and `floor_per_kyr` in metres per kyr of age. `limits = false` keeps index points
    alone.
    """

    limits: bool = True
    floor: Floor = 0.0
    floor_per_kyr: Floor = 0.0
    relative_floor: Annotated[float, Field(ge=0, le=1)] = 0.0
    points_per_site: Positive | None = None

    def build(self, document: Document, model: LoadingModel) -> SeaLevels:
        """Reads the records, adds the floors to their errors, and weights each site if that is asked for."""
        records = super().build(document, model)
        records = records if self.limits else records[records.limits == 0]
        floor = self.floor + self.floor_per_kyr * np.abs(records.times) / (1e3 * YEAR)
        records = records.with_floor(floor, self.relative_floor)
        records.check_errors()
        records = self.with_errors(records)
        return records.with_site_weight(self.points_per_site) if self.points_per_site else records


class UpliftData(ErrorKeys, FileTable):
    """The `uplift` table of data to fit: a file of uplift rates.

    `floor` on their errors, and the standard deviation of the frame's `drift`, are in mm/yr.
    """

    stations: OneOrMore[str] | None = None
    floor: Floor = 0.0
    relative_floor: Annotated[float, Field(ge=0, le=1)] = 0.0
    drift: Annotated[float, Field(ge=0, le=100)] = 0.0

    def build(self, document: Document, model: LoadingModel) -> UpliftRates | StationVelocities:
        """Reads the stations' rates in m/s, and adds the floors to their errors."""
        _require_present(model)
        rates, plates = self._read(document)
        rates = rates.select(self.stations) if self.stations else rates
        rates = rates.with_floor(1e-3 * self.floor / YEAR, self.relative_floor)
        rates.check_errors()
        rates = rates.with_nuisance(_MM_PER_YEAR * self.drift, plates)
        return self.with_errors(rates, _MM_PER_YEAR).on(model.mesh)

    def _read(self, document: Document) -> tuple[UpliftRates | StationVelocities, Plates | str | None]:
        """The file's data, and the plates whose rotations are nuisances."""
        return io.read_uplift_rates(document.find(self.file)), None


class PlateFiles(Table):
    """The `plates` of GNSS velocities as files of Euler poles and of outlines. Only the outlines are used."""

    poles: str
    outlines: str


class VelocityData(UpliftData):
    """The `velocities` table of data to fit: a file of GNSS velocities in three components.

    `plates` turn freely: "one" for all stations, or those of a file of outlines, or "none".
    """

    frame: Literal["CM", "CF"] = "CM"
    plates: Literal["none", "one"] | PlateFiles

    def _read(self, document: Document) -> tuple[StationVelocities, Plates | str | None]:
        velocities = io.read_station_velocities(document.find(self.file), self.frame)
        if isinstance(self.plates, PlateFiles):
            files = document.find(self.plates.poles), document.find(self.plates.outlines)
            return velocities, io.read_plates(*files)
        return velocities, "plate" if self.plates == "one" else None


class ZonalRateData(Table):
    """The `zonal_rates` table of data to fit: yearly rates of the zonal harmonics, or a file of them."""

    file: str | None = None
    degrees: OneOrMore[Annotated[Degree, Field(ge=2)]] = [2]  # noqa: RUF012
    values: NumberList | None = None
    errors: NumberList | None = None

    TEXT_KEY = "file"

    def check_keys(self) -> None:
        if self.file:
            self.refuse(["degrees", "values", "errors"], "give a file or values, not both")
            return
        self.require(["values", "errors"], "give a file, or values and errors")
        if np.abs(self.values or 0).max() > 1e-6:
            raise KeyProblem("values", "they are per year, as in -2.7e-11")

    def build(self, document: Document, model: LoadingModel) -> ZonalRates:
        _require_present(model)
        if self.file:
            return io.read_zonal_rates(document.find(self.file))
        return ZonalRates(self.degrees, np.array(self.values) / YEAR, np.array(self.errors) / YEAR)


class StokesRateData(Table):
    """The `stokes_rates` table of data to fit: a file of rates of Stokes coefficients.

    `degrees` are the lowest and the highest to fit, and `errors` is one error per year for all coefficients.
    """

    file: str
    degrees: Degrees
    errors: Annotated[float, Field(gt=0, lt=1e-6)]

    def build(self, document: Document, model: LoadingModel) -> StokesRates:
        _require_present(model)
        cos, sin = io.read_stokes_rates(document.find(self.file))
        return StokesRates(cos, sin, self.errors / YEAR, (self.degrees[0], self.degrees[1]))


def _require_present(model: LoadingModel) -> None:
    """Raises `InputError` if a model with ice has its last result over a year before the present."""
    if model.forcing.ice is not None and model.times[-1] < model.forcing.present - YEAR:
        raise InputError("rates are compared at the last of time.results, which must be the present")
