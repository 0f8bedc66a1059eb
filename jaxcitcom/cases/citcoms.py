"""A CitcomS input file as a case. It runs as its own TOML translation, and writes CitcomS's files."""

import re
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxcitcom.cases.convection import ConvectionCase
from jaxcitcom.cases.evolve import Schedule, evolve
from jaxcitcom.cases.run import Run
from jaxcitcom.cases.translated import TranslatedDocument
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.series import Series
from jaxcitcom.io.citcom.tables import Files
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms.keys import KNOWN, Keys
from jaxcitcom.io.citcoms.problem import read_problem
from jaxcitcom.io.citcoms.results import expanded
from jaxcitcom.io.citcoms.tables import Tables


class CitcomSCase:
    def __init__(self, keys: Keys) -> None:
        self._keys, self._problem = keys, read_problem(keys)
        self._case = ConvectionCase.read(TranslatedDocument(self._problem.case, keys.changes))
        # The part of datadir from its first %RANK on lies within the output folder.
        parts = re.fullmatch(r"(.*?)((?<![^/])[^/]*%RANK.*)?", expanded(keys.text("datadir", ".")))
        assert parts is not None
        self._folder, self._within = keys.beside(parts[1]), parts[2].rstrip("/") + "/" if parts[2] else ""
        if ".." in Path(self._within).parts:
            raise keys.error("datadir", "a folder after %RANK cannot be ..")

    def default_folder(self) -> Path:
        return self._folder

    def own_files(self) -> list[str]:
        """Those by which a folder shows that CitcomS has run this case in it."""
        names = f"{self._problem.storage.prefix}.coord.0", "coord.0.gz"
        return [within + name for name in names for within in ("", self._within.replace("%RANK", "0"))]

    def translation(self) -> Translation:
        return self._problem.case

    def build(self, devices: int | None) -> ConvectionModel:
        return self._case.build(devices)

    def record(self) -> dict[str, Any]:
        storage = self._problem.storage
        files = [storage.prefix, sorted(storage.kinds), *storage[2:], self._problem.nodes.processes]
        own = self._case.record()
        return {"settings": own["settings"] | {"citcoms": files}, "inputs": own["inputs"] | self._keys.inputs}

    def execute(self, model: ConvectionModel, run: Run) -> None:
        output, storage = self._case.output, self._problem.storage
        tables = Tables(self._problem, model, self._within if run.folder == self._folder.expanduser() else "")
        run.remarks["unused_keys"] = unused = [name for name in self._keys.unused if name in KNOWN]
        if unused:
            run.progress.say(f"Unused keys: {', '.join(unused)}")
        prefix, clock = tables.name("") if not storage.packed else "", [(-1, time.perf_counter())]

        def save(files: Files) -> None:
            for name, text in files:
                run.save_text(name, text)

        def snapshot(result: ConvectionResult, series: Series) -> None:
            if result.steps == 0:
                save(tables.coordinates())
            save(tables.step(result, series))
            # The clock is read at the steps that are written, and the others are spread evenly between.
            clock.append((int(result.steps), time.perf_counter()))
            steps, seconds = np.transpose(clock)
            save(tables.series(series, np.interp(np.arange(len(series.time)), steps, seconds - seconds[0])))
            if output.vtk:
                self._case.snapshot(model, result, series, run)

        result = evolve(model, run, Schedule(output.every, snapshot, output.checkpoint_minutes, True, prefix))
        with run.writing(prefix):
            self._case.save(model, result, run)
            title = (
                f"jaxcitcom {version('jaxcitcom')} ran this case. Unused keys: {', '.join(unused) or 'none'}"
            )
            run.save_text(tables.name("log"), lambda: self._problem.case.text(storage.prefix, title))
