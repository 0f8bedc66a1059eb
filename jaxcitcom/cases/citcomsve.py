"""A CitcomSVE input file as a case, which writes that program's files beside our own."""

import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxcitcom.cases.march import CHECKPOINT_MINUTES, Watch, march_to_end
from jaxcitcom.cases.run import Run
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcom.tables import Files
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcomsve.keys import ADJUSTABLE, KNOWN
from jaxcitcom.io.citcomsve.problem import Problem, read_problem
from jaxcitcom.io.citcomsve.tables import Tables
from jaxcitcom.io.citcomsve.translation import translate
from jaxcitcom.io.results import describe
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.series import Snapshot


class CitcomSVECase:
    _problem: Problem

    def __init__(self, keys: Parameters) -> None:
        self._keys = keys

    def default_folder(self) -> Path:
        folder = self._keys.text("datadir", ".")
        if re.search("%RANK|%HOSTNAME", folder):
            raise self._keys.error("datadir", "all files go into one folder: name it, or give --output")
        return self._keys.beside(folder)

    def build(self, devices: int | None) -> LoadingModel:
        self._minutes = self._keys.number("output.checkpoint_minutes", CHECKPOINT_MINUTES, positive=False)
        self._problem = read_problem(self._keys)
        self._model = self._problem.model(devices)
        return self._model

    def own_files(self) -> list[str]:
        """Those by which a folder shows that CitcomSVE has run this case in it."""
        return [f"{self._problem.storage.prefix}.{kind}" for kind in ("time_dep", "coord.0", "coord_s.0")]

    def translation(self) -> Translation:
        """After `build`."""
        return translate(self._keys, self._problem, self._model)

    def record(self) -> dict[str, Any]:
        settings = {name: value for name, value in self._keys.used.items() if name not in ADJUSTABLE}
        return {"settings": {"citcomsve": settings}, "inputs": self._keys.inputs}

    def execute(self, model: LoadingModel, run: Run) -> None:
        storage, tables = self._problem.storage, Tables(self._problem, model)
        unused = [name for name in self._keys.unused if name in KNOWN]
        run.remarks["unused_keys"] = unused
        if unused:
            run.progress.say(f"Unused keys: {', '.join(unused)}")
        prefix = storage.prefix + "."

        def save(files: Files) -> None:
            for name, text in files:
                run.save_text(prefix + name, text)

        def save_volume(step: int, inside: Snapshot) -> None:
            with run.writing(prefix, label=None):
                save(tables.volume(step, inside))

        watch = Watch(storage.volume, save_volume)
        model, result = march_to_end(model, run, self._minutes, watch)
        with run.writing(prefix):
            variables = describe(model, result)
            if not self._problem.self_gravitating:
                variables = {name: own for name, own in variables.items() if not name.startswith("love_")}
            run.save(model.mesh, variables, si=True, vtk=False)
            save(tables.results(result, watch.series))
            run.save_text(prefix + "log", lambda: self._log(model, unused))

    def _log(self, model: LoadingModel, unused: list[str]) -> str:
        mesh, planet, columns = model.mesh, model.planet, model.mesh.layout.grid.element_count
        lines = [
            f"jaxcitcom {version('jaxcitcom')}. See the time file for iterations, summary.json for seconds.",
            f"Mesh: {columns} x {len(mesh.radii) - 1} elements of order {mesh.order}.",
            "Radii of their boundaries: "
            + " ".join(f"{radius / planet.radius:.8f}" for radius in mesh.radii),
            f"Unused keys: {', '.join(unused) or 'none'}",
            "Settings, defaults included:",
            *(f"  {name} {value!r}" for name, value in self._keys.used.items()),
        ]
        return "\n".join(lines) + "\n"
