"""The tables that name GIA observations. Rates in them are per year, and uplift is in mm."""

from typing import Annotated

import numpy as np
from pydantic import Field

from jaxcitcom import io
from jaxcitcom.cases.schema.document import Document, FileTable, KeyProblem, Table
from jaxcitcom.cases.schema.forcing import NumberList
from jaxcitcom.cases.schema.geometry import OneOrMore
from jaxcitcom.cases.schema.parts import Degree, Degrees, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.gia import SeaLevels, StokesRates, UpliftRates, ZonalRates
from jaxcitcom.materials import YEAR
from jaxcitcom.models.loading import LoadingModel

Floor = Annotated[float, Field(ge=0)]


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


class SeaLevelData(RecordsTable):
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
        return records.with_site_weight(self.points_per_site) if self.points_per_site else records


class UpliftData(FileTable):
    """The `uplift` table of data to fit: a file of uplift rates, with a `floor` on their errors in mm/yr."""

    stations: OneOrMore[str] | None = None
    floor: Floor = 0.0
    relative_floor: Annotated[float, Field(ge=0, le=1)] = 0.0

    def build(self, document: Document, model: LoadingModel) -> UpliftRates:
        """Reads the stations' uplift rates in m/s, and adds the floors to their errors."""
        _require_present(model)
        rates = io.read_uplift_rates(document.find(self.file))
        rates = rates.select(self.stations) if self.stations else rates
        rates = rates.with_floor(1e-3 * self.floor / YEAR, self.relative_floor)
        rates.check_errors()
        return rates.on(model.mesh)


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
