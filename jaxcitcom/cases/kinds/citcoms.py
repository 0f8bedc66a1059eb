"""A CitcomS input file as a case. It runs as its TOML translation, and writes CitcomS's files."""

import re
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.convection import ConvectionCase
from jaxcitcom.cases.kinds.translated import CitcomCase
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.run import StepRecords
from jaxcitcom.io.citcom.tables import Files
from jaxcitcom.io.citcoms.keys import KNOWN, Keys
from jaxcitcom.io.citcoms.problem import read_problem
from jaxcitcom.io.citcoms.results import expanded
from jaxcitcom.io.citcoms.tables import CitcomSWriter
from jaxcitcom.io.writers.convection import series_table
from jaxcitcom.models.convection import ConvectionModel


class CitcomSCase(CitcomCase[ConvectionCase]):
    """A CitcomS input as a `Case`. It runs as a convection case, and also writes CitcomS's output files."""

    def __init__(self, keys: Keys) -> None:
        self._problem = read_problem(keys)
        super().__init__(ConvectionCase, self._problem.case, KNOWN, keys.changes)
        # The part of datadir from its first %RANK on lies within the output folder.
        parts = re.fullmatch(r"(.*?)((?<![^/])[^/]*%RANK.*)?", expanded(keys.text("datadir", ".")))
        assert parts is not None
        self._folder, self._within = keys.beside(parts[1]), parts[2].rstrip("/") + "/" if parts[2] else ""
        if ".." in Path(self._within).parts:
            raise keys.error("datadir", "a folder after %RANK cannot be ..")

    def default_folder(self) -> Path:
        return self._folder

    def own_files(self) -> list[str]:
        """The names of the files whose presence in a folder shows that CitcomS has run this case there."""
        return self._of_first_rank("coord.0", "coord.0.gz")

    def log_names(self) -> list[str]:
        """The names that CitcomS's log of this case can have."""
        return self._of_first_rank("log", "log")

    def _of_first_rank(self, plain: str, packed: str) -> list[str]:
        """A file's paths in either format, both in the output folder and in the first rank's own."""
        names = f"{self._problem.storage.prefix}.{plain}", packed
        return [within + name for name in names for within in ("", self._within.replace("%RANK", "0"))]

    def record(self) -> dict[str, object]:
        storage = self._problem.storage
        files = [storage.prefix, sorted(storage.kinds), *storage[2:], self._problem.nodes.processes]
        record = self.toml.record()
        return {
            "settings": record["settings"] | {"citcoms": files},
            "inputs": record["inputs"] | self._keys.inputs,
        }

    def _replaces_its_start(self, folder: Path) -> bool:
        """Whether the old files that the run starts from have the names and the folder of its own."""
        used = self._keys.used
        is_alike = all(used.get(f"{name}_old") == used.get(name) for name in ("datadir", "datafile"))
        return is_alike and folder == self._folder.expanduser()

    def execute(self, model: ConvectionModel, run: Run) -> None:
        output, storage = self.toml.output, self._problem.storage
        tables = CitcomSWriter(
            self._problem, model, self._within if run.folder == self._folder.expanduser() else ""
        )
        if run.force and self._replaces_its_start(run.folder):
            self._keys.warn("datafile_old", "the run starts from files that it will replace: change datafile")
        title = f"jaxcitcom {version('jaxcitcom')} ran this case. {self.report_unused_keys(run)}"
        prefix, clock = tables.name("") if not storage.packed else "", [(-1, time.perf_counter())]

        def save(files: Files) -> None:
            for name, text in files:
                run.save_text(name, text)

        def snapshot(result: ConvectionResult, records: StepRecords) -> None:
            series = records.series
            if int(result.steps) == 0:
                save(tables.coordinates())
            save(tables.step(result, series))
            # The clock is read at the steps that are written, and the others are spread evenly between.
            clock.append((int(result.steps), time.perf_counter()))
            steps, seconds = np.transpose(clock)
            save(tables.series(series, np.interp(np.arange(len(series.time)), steps, seconds - seconds[0])))
            if output.vtk:
                self.toml.snapshot(model, result, records, run)
            else:
                run.save_text("series.csv", lambda: series_table(series, si=True))

        def finish(result: ConvectionResult, records: StepRecords) -> None:
            self.toml.save(model, result, records, run)
            run.save_text(tables.name("log"), lambda: self._problem.case.text(storage.prefix, title))

        self.toml.evolve(model, run, snapshot, finish, prefix)
