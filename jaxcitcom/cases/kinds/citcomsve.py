"""A CitcomSVE input file as a case. It runs as its TOML translation, and writes CitcomSVE's files."""

import re
from importlib.metadata import version
from pathlib import Path

from jaxcitcom.arrays import replaced
from jaxcitcom.cases.driver.driver import CHECKPOINT_MINUTES, Job
from jaxcitcom.cases.driver.loop import TimeLoop
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.loading import LoadingCase, report_time_error
from jaxcitcom.cases.kinds.translated import CitcomCase
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcom.tables import Files
from jaxcitcom.io.citcomsve.keys import ADJUSTABLE, KNOWN
from jaxcitcom.io.citcomsve.problem import read_problem
from jaxcitcom.io.citcomsve.tables import CitcomSVEWriter
from jaxcitcom.io.citcomsve.translation import translate
from jaxcitcom.loading.advice import Wording
from jaxcitcom.loading.run import snapshot
from jaxcitcom.loading.state import with_rows
from jaxcitcom.materials import YEAR
from jaxcitcom.models.loading import LoadingModel


class CitcomSVECase(CitcomCase[LoadingCase]):
    """A CitcomSVE input as a `Case`. It runs as a loading case, and also writes CitcomSVE's output files."""

    def __init__(self, keys: Parameters) -> None:
        self._minutes = keys.number("output.checkpoint_minutes", CHECKPOINT_MINUTES, positive=False)
        self._problem = read_problem(keys)
        super().__init__(LoadingCase, translate(keys, self._problem), KNOWN)

    def default_folder(self) -> Path:
        folder = self._keys.text("datadir", ".")
        if re.search("%RANK|%HOSTNAME", folder):
            raise self._keys.error("datadir", "all files go into one folder: name it, or give --output")
        return self._keys.beside(folder)

    def own_files(self) -> list[str]:
        """The names of the files whose presence in a folder shows that CitcomSVE has run this case there."""
        return [f"{self._problem.storage.prefix}.{kind}" for kind in ("time_dep", "coord.0", "coord_s.0")]

    def log_names(self) -> list[str]:
        """The one name of CitcomSVE's log of this case."""
        return [f"{self._problem.storage.prefix}.log"]

    def record(self) -> dict[str, object]:
        settings = {name: value for name, value in self._keys.used.items() if name not in ADJUSTABLE}
        return {"settings": {"citcomsve": settings}, "inputs": self._keys.inputs}

    def execute(self, model: LoadingModel, run: Run) -> None:
        storage, tables = self._problem.storage, CitcomSVEWriter(self._problem, model)
        prefix, unused = storage.prefix + ".", self.report_unused_keys(run)
        loop = TimeLoop(replaced(model, keeps_series=True), run)
        if storage.volume:
            job = Job(snapshot, (loop.stepper, loop.state, loop.state))
            (inside,) = run.compile(job, label="Compiling the fields")

        def save(files: Files) -> None:
            for name, text in files:
                run.save_text(prefix + name, text)

        def save_volume() -> None:
            if (step := loop.done - 1) in storage.volume:
                fields = run.solve(inside, loop.stepper, loop.previous, loop.state, label=None)
                with run.writing(prefix, label=None):
                    save(tables.volume(step, fields))

        # A step with volume files is a stretch by itself, since they need the states before and after it.
        loop.run_to_end(
            self._minutes, save_volume, stops=[*storage.volume, *(step + 1 for step in storage.volume)]
        )
        run.count((result := loop.result()).status)
        advice = "give the stages steps of at most {} years", "begin with a stage of steps of {} years"
        report_time_error(model, result, Wording("years", YEAR, *advice), run)
        with run.writing(prefix):
            variables = model.stored_variables(result)
            if not self._problem.self_gravitating:
                variables = {
                    name: variable for name, variable in variables.items() if not name.startswith("love_")
                }
            run.save(model.mesh, variables, si=True, vtk=False)
            save(tables.results(result, with_rows(loop.state.series, model.step_count)))
            run.save_text(self.log_names()[0], lambda: self._log(model, unused))

    def _log(self, model: LoadingModel, unused: str) -> str:
        """The text of the log file: the version, the mesh, the unused keys and all settings."""
        mesh, planet, columns = model.mesh, model.planet, model.mesh.layout.grid.element_count
        lines = [
            f"jaxcitcom {version('jaxcitcom')}. See the time file for iterations, summary.json for seconds.",
            f"Mesh: {columns} x {len(mesh.radii) - 1} elements of order {mesh.order}.",
            "Radii of their boundaries: "
            + " ".join(f"{radius / planet.radius:.8f}" for radius in mesh.radii),
            unused,
            "Settings, defaults included:",
            *(f"  {name} {value!r}" for name, value in self._keys.used.items()),
        ]
        return "\n".join(lines) + "\n"
