"""The `[output.geodesy]` table of a loading case, and the files that it asks for."""

from typing import Annotated

import jax
import numpy as np
from pydantic import Field, PrivateAttr

from jaxcitcom import geodesy, io
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.schema.document import Document, Table
from jaxcitcom.cases.schema.parts import Degree
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.inverse.gia import StationVelocities
from jaxcitcom.io.writers import site_tables
from jaxcitcom.io.writers.variables import Variable, Variables, harmonic_field, harmonic_map
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.models.loading import LoadingModel


class GeodesyTable(Table):
    """The `[output.geodesy]` table: a frame, a filter's radius in metres, and a file of velocities."""

    frame: geodesy.Frame = "CM"
    filter: Annotated[float, Field(ge=0)] = 300e3
    max_degree: Degree | None = None
    velocities: str | None = None
    _stations: StationVelocities | None = PrivateAttr(None)

    def prepare(self, document: Document, model: LoadingModel) -> None:
        """Refuses a degree or a filter that the model cannot give, and reads the stations."""
        if self.max_degree and self.max_degree > model.max_degree:
            cause = f"the model's results end at degree {model.max_degree}: raise output.max_degree"
            raise document.error(("output", "geodesy", "max_degree"), cause)
        with document.blame("output", "geodesy", "filter"):
            geodesy.gaussian_filter(self.filter, 1, model.planet.radius)
        if self.velocities:
            with document.blame("output", "geodesy", "velocities"):
                path = document.find(self.velocities)
                self._stations = io.read_station_velocities(path, self.frame).on(model.mesh)

    def write(self, model: LoadingModel, result: LoadingResponse, times: Variables, run: Run) -> None:
        """Writes geodesy.nc, and velocities.csv if there are stations. `times` stores the times."""
        variables, degree = dict(times), self.max_degree or model.max_degree
        both = [geodesy.stokes(result, self.frame, rates=rates) for rates in (False, True)]
        stokes = HarmonicField(*np.swapaxes(np.array(both), 0, 1)).truncate(degree)
        heights = geodesy.water_height((stokes.cos, stokes.sin), self.filter, planet=model.planet)
        heights = jax.tree.map(np.asarray, heights)
        for index, (suffix, per_second, ending) in enumerate((("", "", ""), ("_rate", " s-1", ", rate"))):
            meaning = f"change of the geodetic Stokes coefficients{ending}"
            variables |= harmonic_field(
                f"stokes{suffix}", stokes[index], per_second.strip() or "1", meaning, ("time",)
            )
            height, meaning = heights[index], f"equivalent water height{ending}"
            variables |= harmonic_map(f"water_height{suffix}", height, f"m{per_second}", meaning, ("time",))
            centre = np.asarray(geodesy.geocentre(result, rates=bool(suffix)))
            for axis, values in zip("xyz", centre.T, strict=True):
                meaning = f"centre of mass from the centre of figure, {axis}{ending}"
                variables[f"geocentre_{axis}{suffix}"] = Variable(
                    ("time",), values, f"m{per_second}", meaning
                )
        attributes: dict[str, object] = {"reference_frame": self.frame, "filter_radius": self.filter}
        run.save(model.mesh, variables, True, False, "geodesy", {"": attributes})
        if (stations := self._stations) is not None:
            predicted = np.asarray(stations.predict(result))
            run.save_text("velocities.csv", lambda: site_tables.velocity_table(stations, predicted))
