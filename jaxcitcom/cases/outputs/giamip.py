"""The `[output.giamip]` table of a loading case, and the files that it asks for."""

import re
from operator import itemgetter
from typing import Annotated

import jax
import numpy as np
from jaxtyping import PyTree
from pydantic import Field

from jaxcitcom.api import advance, observe, start
from jaxcitcom.cases.driver.driver import Job
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.io.writers.giamip import STANDARD_NAMES, YEARS, Course, Submission
from jaxcitcom.io.writers.netcdf import Attributes
from jaxcitcom.loading import Forcing
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh.evaluation import read_surface
from jaxcitcom.models.loading import LoadingModel

_BATCH = 32
"""How many times are put on the protocol's grid at once."""
_start = jax.jit(start)


class GiamipTable(Table):
    """The `[output.giamip]` table: what the protocol puts in the names and the attributes of its files."""

    experiment: Annotated[int, Field(ge=1, le=99)]
    member: Annotated[int, Field(ge=1, le=99)] | None = None
    group: str
    model: str = "jaxcitcom"
    contributors_name: Annotated[str, Field(min_length=1)]
    contributors_email: Annotated[str, Field(min_length=1)]

    def check_keys(self) -> None:
        for key in ("group", "model"):
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,39}", getattr(self, key)):
                raise KeyProblem(key, "it is part of file names: give up to 40 letters, digits and hyphens")

    def years(self, forcing: Forcing) -> np.ndarray:
        """The protocol's times in years, from the start of the forcing on."""
        if not isinstance(forcing.ocean, MovingShorelines):
            raise InputError("the protocol needs [ice], and an [ocean] whose shorelines move")
        first = forcing.knots[0] / YEAR
        if np.abs(YEARS[:-1] - first).min() > 1e-6:
            cause = f"the ice starts at {first:.8g} years, which is no time of the protocol"
            raise InputError(f"{cause}: set ice.start to one, such as 122 or 80 kyr before 0")
        return YEARS[first - 1 < YEARS]

    def run_twin(self, model: LoadingModel, run: Run) -> None:
        """Steps the twin through the protocol's times, too many for one result, and writes the files."""
        submission, times = Submission(model, self.years(model.forcing)), model.times
        on_device = jax.device_put(model)
        state = run.solve_once(_start, on_device)
        # The twin's mesh has so few unknowns that its steps alone would make this a brief run.
        work = len(times) * submission.grid.shape[0] ** 2
        (step,) = run.compile(Job(_step_to, (on_device, state, times[0]), work))
        with run.progress.stepping(0, len(times)) as report:
            for low in range(0, len(times), _BATCH):
                courses = []
                for time in times[low : low + _BATCH]:
                    state, course = run.solve(step, on_device, state, time, label=None)
                    courses.append(course)
                course = jax.tree.map(lambda *each: np.concatenate(each), *courses)
                if not np.isfinite(course.shift).all():
                    raise ConvergenceError(
                        "The sea level is not finite: check the ice against the topography."
                    )
                run.solve(submission.add, course, label=None)
                report(low + len(courses))
        run.remarks["unknowns"] = 0
        with run.writing():
            self._save(model, submission, run)

    def write(self, model: LoadingModel, result: LoadingResponse, run: Run) -> None:
        """Writes the protocol's files from a 3-D result at its times. Call it inside `run.writing`."""
        assert isinstance(result, LoadingResult)
        submission, layout = Submission(model, self.years(model.forcing)), model.mesh.layout
        course = jax.tree.map(np.asarray, Course.of(result))
        nodes = submission.grid.longitude, submission.grid.latitude[:, None]
        for low in range(0, len(model.times), _BATCH):
            rows = slice(low, low + _BATCH)
            fields = [result.surface_displacement, *(geoid.rest for geoid in (result._geoids or ())[:1])]
            on_grid = [
                np.moveaxis(np.asarray(read_surface(layout, x[:, rows], *nodes)), 2, 0) for x in fields
            ]
            submission.add(jax.tree.map(itemgetter(rows), course), *on_grid)
        self._save(model, submission, run)

    def _save(self, model: LoadingModel, submission: Submission, run: Run) -> None:
        member = f"_m{self.member:02d}" if self.member else ""
        header = self.model_dump(exclude={"experiment", "member"}) | {"reference_frame": "CM"}
        for name, variables in submission.files().items():
            attributes: Attributes = {"": header}
            if name in STANDARD_NAMES:
                attributes[name] = {"standard_name": STANDARD_NAMES[name]}
            stem = f"{name}_Exp{self.experiment:02d}{member}_{self.group}_{self.model}"
            run.save(model.mesh, variables, True, False, stem, attributes)


@jax.jit
def _step_to(model: LoadingModel, state: PyTree, time: jax.Array) -> tuple[PyTree, Course]:
    """The twin's state at a later time in seconds, and its `Course` then."""
    state = advance(model, state, time)
    return state, Course.of(observe(model, state))
