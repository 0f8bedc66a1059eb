"""One run of a case: its folder, its files and its summary."""

import contextlib
import gzip
import json
import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.cases.driver.driver import Driver
from jaxcitcom.cases.driver.progress import ProgressReporter
from jaxcitcom.cases.driver.sizes import process_bytes, require_memory, size_statement
from jaxcitcom.core.model import Model
from jaxcitcom.cores import cpu_threads
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError
from jaxcitcom.io.storage.checkpoint import (
    checkpoint_notes,
    remove_checkpoint,
)
from jaxcitcom.io.storage.lock import locked
from jaxcitcom.io.writers.netcdf import Attributes, write_netcdf
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.io.writers.vtkhdf import write_vtkhdf
from jaxcitcom.job import launched
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import memory
from jaxcitcom.programs.store import ProgramStore
from jaxcitcom.solvers import SolveStatus

if TYPE_CHECKING:
    from matplotlib.figure import Figure


SUMMARY_VERSION = 1
"""The `format_version` of summary.json."""
_DRAFTS = ".unfinished"
"""The folder, within the output folder, where files wait until all of their batch are whole."""
_WAITING_TEXTS = 64
"""The most text files that may wait to be written, each with its numbers in memory."""
# The keys of each table that a resumed run may change, since they alter no step that has been taken.
_ADJUSTABLE = {
    "solver": ("max_iterations", "patches", "verbose"),
    "output": ("checkpoint_minutes", "keep_checkpoint", "store_maps"),
    "time": ("courant", "accuracy"),
    "tracers": ("room",),
}


class Case(Protocol):
    """A problem read from a file, of whatever kind and format."""

    def default_folder(self) -> Path:
        """The output folder to use if the user names none."""

    def useful_parts(self) -> int:
        """The most parts among which the model is worth dividing on a CPU's cores."""

    def build(self, devices: int | None) -> Model:
        """Builds the model on `devices`. All input is read and checked before anything compiles."""

    def record(self) -> dict[str, object]:
        """The case's settings and the digests of its input files, as JSON values. Call it after `build`.

        They tell this case from any other, so that a run resumes only from its own checkpoint.
        """

    def execute(self, model: Any, run: "Run") -> None:
        """Solves the model and writes its files, through `run`."""


class Run(Driver):
    """One run of a case: a `Driver` that also owns the output folder and the summary.

    `Case.execute` compiles, solves and writes through it. All processes make the same calls.

    Attributes:
        folder: where the files go. `execute` leaves it as it was until it has something to put there.
        resume: whether to go on from a checkpoint in the folder.
        force: whether results that are in the folder may be replaced.
        identity: what a checkpoint must match to belong to this run.
        remarks: further entries of the summary.
        keeps_checkpoint: whether the last state is saved and stays, so that more steps can follow.
    """

    keeps_checkpoint = False
    identity: dict[str, Any]
    _mesh: Mesh
    _writers: ThreadPoolExecutor
    _texts: dict[Path, Future[None]]

    def __init__(
        self,
        folder: Path,
        resume: bool = False,
        progress: ProgressReporter | None = None,
        force: bool = False,
        programs: ProgramStore | None = None,
    ) -> None:
        """`programs` is the store of compiled programs, by default that in the cache."""
        self.folder, self.resume, self.force = folder.expanduser(), resume, force
        super().__init__(self.folder / "checkpoint", progress)
        self._programs = programs or ProgramStore.in_cache()
        self._iterations, self._residual = 0, 0.0
        self.remarks: dict[str, Any] = {}
        self._files: dict[str, int] = {}
        self._inner, self._is_locked, self._holds_earlier_results = "", False, False
        self._batch: dict[str, None] = {}

    def start(self, case: Case, devices: int | None = None, cores: int = 1) -> dict[str, Any]:
        """Runs the case, and returns the summary that it wrote.

        Unless `devices` is given, the mesh is divided among as many of `cores` CPU devices as are of use.
        """
        with self:
            self._lock()
            return self._start(case, devices, cores)

    def _lock(self) -> None:
        """Locks the output folder, if it exists yet, until the run ends. The first process holds the lock."""
        if not self._is_locked and launched().rank == 0 and os.path.isdir(self.folder):
            self.enter_context(locked(self.folder))
            self._is_locked = True

    def _build(self, case: Case, devices: int | None, cores: int) -> Model:
        """Builds the case's model, checks that it fits in memory, and notes the run's identity."""
        with self._timed("setup", "Reading the case and building the mesh"):
            model = jax.block_until_ready(case.build(devices) if devices else _built_for(case, cores))
        self._mesh = mesh = model.meshes[0]
        self.adopt(model)
        if getattr(case, "twin", False) is not True:
            require_memory(model)
        # JSON has no infinity, so an elastic layer's viscosity is kept as text.
        self.identity = json.loads(
            json.dumps(case.record() | {"precision": str(mesh.dtype)}), parse_constant=str
        )
        return model

    def _is_own(self, record: dict[str, Any]) -> bool:
        """Whether a summary, or the notes of a checkpoint, are those of this run."""
        return _fixed(record.get("case", {})) == _fixed(self.identity)

    def _adds_steps_to(self, record: dict[str, Any]) -> bool:
        """Whether this is the convection run of a summary or a checkpoint's notes, but with more steps."""
        earlier = _fixed(record.get("case", {}))
        settings, steps = earlier["settings"], self.identity["settings"].get("time", {}).get("steps")
        taken = settings["time"].get("steps")
        if settings.get("kind") != "convection" or not (taken and steps and taken < steps):
            return False
        settings["time"]["steps"] = steps
        return earlier == _fixed(self.identity)

    def save_if_long(self, minutes: float, save: Callable[[], None]) -> None:
        super().save_if_long(-1 if self.keeps_checkpoint else minutes, save)

    def _start(self, case: Case, devices: int | None, cores: int) -> dict[str, Any]:
        """Builds the model, checks the memory and the folder, executes the case and returns the summary."""
        model, twin = self._build(case, devices, cores), getattr(case, "twin", False) is True
        self._make_folder()
        if self.resume and (finished := self._look_back()):
            self.progress.say("This run has already finished.")
            return finished
        if not self.force and (not self.resume or self._holds_citcoms_run(case)):
            self._refuse_to_replace(getattr(case, "own_files", list)())
        if not os.access(self.folder, os.W_OK | os.X_OK):
            raise InputError("cannot be the output folder: it is not writable", self.folder)
        self._holds_earlier_results = self._earlier_summary() is not None
        self.progress.say(f"The radial twin, {self._mesh.dtype}" if twin else size_statement(model))
        case.execute(model, self)
        return self._finish()

    def count(self, status: SolveStatus) -> None:
        """Adds the iterations and the residual of one solve, or of a stack of them, to the summary."""
        self._iterations += int(np.sum(status.iterations))
        self._residual = max(self._residual, float(np.max(status.residual)))

    def checkpoint(self, state: PyTree, mesh: Mesh | None) -> None:
        """Saves the state with the run's identity, timings and list of files."""
        self._notes = {"case": self.identity, "seconds": self._seconds, "files": list(self._files)}
        with self._explaining_failure():
            super().checkpoint(state, mesh)

    @contextlib.contextmanager
    def writing(self, prefix: str = "", label: str | None = "Writing") -> Iterator[None]:
        """Surrounds the writing of a batch of files, which enter the folder only once all of them are whole.

        The first batch replaces an earlier run: its summary is removed, with those of its files whose names
        start with `prefix`. So a summary in the folder always describes the files beside it.
        """
        drafts, self._batch = self.folder / _DRAFTS, {}
        with self._timed("output", label), self._explaining_failure():
            self._world.barrier()
            try:
                with ThreadPoolExecutor(cpu_threads(), "writer") as self._writers:
                    self._texts = {}
                    yield
                    self._await_texts(0)
                self._world.barrier()
                if self._leads:
                    self._remove_earlier_results(prefix)
                    for name in self._batch:
                        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                        (drafts / name).replace(self.folder / name)
                self._holds_earlier_results = False
                self._world.barrier()
            finally:
                if self._leads:
                    shutil.rmtree(drafts, ignore_errors=True)
            self._world.barrier()

    def save_progress(self, name: str, text: Callable[[], str]) -> None:
        """Writes a table that shows how far the run is, unless the folder holds an earlier run's results."""
        if not self._holds_earlier_results:
            with self.writing(label=None):
                self.save_text(name, text)

    def _remove_earlier_results(self, prefix: str) -> None:
        """Deletes an earlier run's summary, and the files that it lists whose names start with `prefix`.

        results.nc stays, for the new one to replace, and so do the files of a run that is being extended.
        """
        if not (earlier := self._earlier_summary()):
            return
        (self.folder / "summary.json").unlink()
        stale = set(earlier["files"]) - {"results.nc", *self._files}
        inner = {name.partition("/")[0] for name in stale if "/" in name}
        paths = [*self.folder.iterdir()]
        paths += [path for entry in paths if entry.name in inner for path in entry.rglob("*")]
        for path in paths:
            if (name := path.relative_to(self.folder).as_posix()) in stale and name.startswith(prefix):
                path.unlink()

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        """Turns a failed write into one message, which says what is left and how to go on."""
        try:
            yield
        except OSError as error:
            place = str(error.filename or self.folder).replace(f"{os.sep}{_DRAFTS}", "")
            text = f"{place} could not be written: {error.strerror or error}."
            text += " The earlier results in the folder are unchanged." * self._holds_earlier_results
            text += " Once that is mended, --resume goes on from the checkpoint." * self._owns_checkpoint
            raise OSError(text) from None

    @contextlib.contextmanager
    def within(self, name: str | None) -> Iterator[None]:
        """A context in which files and remarks belong to the embedded model `name`, and go in its folder.

        With None they belong to the run itself.
        """
        remarks = self.remarks
        if name is not None:
            self._inner, self.remarks = f"{name}/", remarks.setdefault("embedded", {}).setdefault(name, {})
        try:
            yield
        finally:
            self._inner, self.remarks = "", remarks

    def save(
        self,
        mesh: Mesh,
        variables: Variables,
        si: bool,
        vtk: bool,
        stem: str = "results",
        attributes: Attributes | None = None,
    ) -> None:
        """Writes the variables to STEM.nc, and with `vtk` to STEM.vtkhdf. Call it inside `writing`."""
        attributes = dict(attributes or {})
        attributes[""] = attributes.get("", {}) | {"case": json.dumps(self.identity)}
        write_netcdf(self._path(f"{stem}.nc"), mesh, variables, si, attributes)
        if vtk:
            write_vtkhdf(self._path(f"{stem}.vtkhdf"), mesh, variables)

    def save_figure(self, name: str, figure: "Figure") -> None:
        """Writes a figure as a PNG file, from the first process. Call it inside `writing`."""
        path = self._path(name)
        if self._leads:
            with replacing(path) as draft:
                figure.savefig(draft, format="png", dpi=150)

    def save_text(self, name: str, text: Callable[[], str]) -> None:
        """Writes what `text()` returns to a file, gzipped if its name ends in .gz. Call it inside `writing`.

        The processes take such files in turn. Only the one that writes it calls `text`, in another thread,
        at some time before the batch ends.
        """
        path, (process, count) = self._path(name), self._world.process
        if self._files[self._inner + name] % count == process:
            if (earlier := self._texts.pop(path, None)) and not earlier.cancel():
                earlier.result()
            self._await_texts(_WAITING_TEXTS)
            self._texts[path] = self._writers.submit(_write_text, path, text)

    def _await_texts(self, left: int) -> None:
        """Waits for the oldest text files until only `left` are pending, and raises any failure of theirs."""
        while len(self._texts) > left:
            self._texts.pop(next(iter(self._texts))).result()

    def _path(self, name: str) -> Path:
        """Adds a file to the batch under way, and returns the path among the drafts where it is written."""
        name = self._inner + name
        self._files.setdefault(name, len(self._files))
        self._batch[name], path = None, self.folder / _DRAFTS / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _look_back(self) -> dict[str, Any] | None:
        """Inspects the folder for `--resume`, and returns the summary there if this run has finished.

        Otherwise it returns None, and adopts the checkpoint if that is this run's. Another run's checkpoint
        or results are refused without `force`.
        """
        earlier, notes = self._earlier_summary(), checkpoint_notes(self._checkpoint)
        is_own = self._is_own
        if earlier and is_own(earlier) and all((self.folder / name).is_file() for name in earlier["files"]):
            return earlier
        if notes is not None and (is_own(notes) or self._adds_steps_to(notes)):
            self._owns_checkpoint = True
            self._files = {name: number for number, name in enumerate(notes.get("files", ()))}
            self._seconds = {
                name: seconds + notes["seconds"][name] for name, seconds in self._seconds.items()
            }
            self._solved_at_save = self._seconds["solve"]
        elif earlier and self._adds_steps_to(earlier) and not self.force:
            raise InputError(
                "this run has finished and kept no checkpoint, so it cannot take more steps: start it afresh "
                "with --force, and --set output.keep_checkpoint=true to extend it later",
                self.folder,
            )
        elif notes is not None or (earlier and not is_own(earlier)):
            self._refuse_another_run()
        return None

    def _refuse_another_run(self) -> None:
        if not self.force:
            cause = "this holds a run of other settings or input files: add --force to replace it"
            raise InputError(cause, self.folder)

    def _holds_citcoms_run(self, case: Case) -> bool:
        """Whether the folder has the log of a Citcom program, which `--resume` must not take for its own.

        They start their log at once. Ours comes with the summary, so a run that was cut off has none.
        """
        logs: list[str] = getattr(case, "log_names", list)()
        is_ours = self._owns_checkpoint or self._earlier_summary()
        return not is_ours and any(os.path.exists(self.folder / log) for log in logs)

    def _refuse_to_replace(self, others: list[str]) -> None:
        """Raises `InputError` if the folder holds a checkpoint or results.

        `others` are further file names that show results, as another program names them.
        """
        if os.path.exists(self._checkpoint / "manifest.json"):
            cause = "this holds a checkpoint: add --resume to go on from it, or --force to start afresh"
            raise InputError(cause, self.folder)
        for name in ("summary.json", "results.nc", *others):
            if os.path.exists(self.folder / name):
                cause = (
                    f"this holds results ({name}): add --force to replace them, or choose another --output"
                )
                raise InputError(cause, self.folder)

    def _earlier_summary(self) -> dict[str, Any] | None:
        """The contents of the folder's summary.json, or None if it has no readable one of this version."""
        try:
            summary = json.loads((self.folder / "summary.json").read_text("utf-8"))
            return summary if summary["format_version"] == SUMMARY_VERSION and summary["files"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot be the output folder: {error.strerror}", self.folder) from None
        self._lock()

    def _finish(self) -> dict[str, Any]:
        """Writes summary.json, removes the run's checkpoint unless it is kept, and returns the summary."""
        mesh = self._mesh
        summary = {
            "format_version": SUMMARY_VERSION,
            "versions": {name: version(name) for name in ("jaxcitcom", "jax")},
            "seconds": self._seconds,
            "iterations": self._iterations,
            "residual": self._residual,
            "unknowns": mesh.unknowns,
            "platform": jax.default_backend(),
            "processes": self._world.process[1],
            "parts": mesh.communicator.size,
            "files": list(self._files),
            **self.remarks,
            "case": self.identity,
        }
        if self._leads:
            with self._explaining_failure(), replacing(self.folder / "summary.json") as draft:
                draft.write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
            if not self.keeps_checkpoint and (self._owns_checkpoint or _is_of_a_run(self._checkpoint)):
                remove_checkpoint(self._checkpoint)
        self._world.barrier()
        return summary


def _built_for(case: Case, cores: int) -> Model:
    """The case's model in as many parts as suit it and the cores, or whole if the parts would not fit."""
    if cores > 1 and (parts := min(cores, case.useful_parts())) > 1:
        model = case.build(parts)
        if process_bytes(model) < memory.available():
            return model
        del model
    return case.build(None)


def _write_text(path: Path, text: Callable[[], str]) -> None:
    with replacing(path) as draft:
        data = text().encode()
        draft.write_bytes(gzip.compress(data, 6, mtime=0) if path.name.endswith(".gz") else data)


def _is_of_a_run(checkpoint: Path) -> bool:
    """Whether the checkpoint was saved by a `Run`, and not by a script of the user's."""
    try:
        return "case" in (checkpoint_notes(checkpoint) or {})
    except InputError:
        return False


def _fixed(identity: dict[str, Any]) -> dict[str, Any]:
    """A run's identity without the `_ADJUSTABLE` keys: what a resumed run must share with the one before."""
    settings = dict(identity.get("settings", {}))
    for table, keys in _ADJUSTABLE.items():
        settings[table] = {key: value for key, value in settings.get(table, {}).items() if key not in keys}
    return identity | {
        "settings": settings,
        "members": [_fixed(member) for member in identity.get("members", ())],
    }
