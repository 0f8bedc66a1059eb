"""The driver of one run: its folder, its clock, its progress and its summary."""

import contextlib
import gzip
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcitcom.cases.case import Case
from jaxcitcom.cases.sizes import require_memory
from jaxcitcom.cases.stopping import Stopped, StopRequest
from jaxcitcom.errors import InputError
from jaxcitcom.io.checkpoint import (
    Meshes,
    checkpoint_notes,
    load_checkpoint,
    remove_checkpoint,
    save_checkpoint,
)
from jaxcitcom.io.netcdf import write_netcdf
from jaxcitcom.io.shares import replacing
from jaxcitcom.io.variables import Variables
from jaxcitcom.io.vtkhdf import write_vtkhdf
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator, Local
from jaxcitcom.parallel.compiled import quick_to_compile
from jaxcitcom.solvers import SolveStatus

SUMMARY_VERSION = 1
_BRIEF = 2e7
"""Unknowns times steps on a rank, below which compiling takes longer than solving."""
# These alter no step that has been taken, so a resumed run may change them.
_ADJUSTABLE = {
    "solver": ("max_iterations", "patches", "verbose"),
    "output": ("checkpoint_minutes",),
    "time": ("courant", "accuracy"),
    "tracers": ("room",),
}


class Progress:
    """Where a run says what it is doing. This one is silent."""

    def say(self, text: str) -> None:
        pass

    def working(self, text: str) -> AbstractContextManager[Any]:
        """Marks a stretch of long work."""
        return contextlib.nullcontext()

    def stepping(self, done: int, total: int) -> AbstractContextManager[Callable[..., None]]:
        """Marks a time loop, and gives a function to call with the number of steps done.

        That may be followed by a new estimate of the total, or None if there is none, and by a remark.
        """
        return contextlib.nullcontext(lambda *_: None)


class Run:
    """What `Case.execute` works through. All processes make the same calls.

    Attributes:
        folder: where the files go. `execute` leaves it as it was until it has something to put there.
        resume: whether to go on from a checkpoint in the folder.
        force: whether results that are in the folder may be replaced.
        identity: what a checkpoint must match to belong to this run.
        remarks: further entries of the summary.
    """

    identity: dict[str, Any]
    _mesh: Mesh

    def __init__(
        self, folder: Path, resume: bool = False, progress: Progress | None = None, force: bool = False
    ) -> None:
        self.force, self._stop, self._until_done = force, StopRequest(), contextlib.ExitStack()
        self.folder, self.resume, self.progress = folder.expanduser(), resume, progress or Progress()
        self._seconds = dict.fromkeys(("setup", "compile", "solve", "output"), 0.0)
        self._iterations, self._residual = 0, 0.0
        self.remarks: dict[str, Any] = {}
        self._files: dict[str, int] = {}
        self._checkpoint, self._owns_checkpoint = self.folder / "checkpoint", False
        self._saved_at, self._inner = time.monotonic(), ""

    def start(self, case: Case, devices: int | None = None) -> dict[str, Any]:
        """Runs the case, and returns the summary that it wrote."""
        with self._timed("setup", "Reading the case and building the mesh"):
            model = jax.block_until_ready(case.build(devices))
        self._mesh = mesh = model.mesh
        if not (twin := getattr(case, "twin", False)):
            require_memory(model)
        # JSON has no infinity, so an elastic layer's viscosity is kept as text.
        self.identity = json.loads(
            json.dumps(case.record() | {"precision": str(mesh.dtype)}), parse_constant=str
        )
        if self.resume and (finished := self._look_back()):
            self.progress.say("This run has already finished.")
            return finished
        if not (self.resume or self.force):
            self._refuse_to_replace(getattr(case, "own_files", list)())
        self._make_folder()
        self.progress.say(f"The radial twin, {mesh.dtype}" if twin else f"{mesh}, {mesh.dtype}")
        with self._until_done:
            case.execute(model, self)
            return self._finish()

    def stepping(self, done: int, total: int) -> AbstractContextManager[Callable[..., None]]:
        """`Progress.stepping`. From here to the run's end, a signal to stop waits for `save_if_due`."""
        self._until_done.enter_context(self._stop.listening())
        return self.progress.stepping(done, total)

    def compile(
        self, function: Any, *arguments: Any, label: str = "Compiling", steps: int = 1
    ) -> Callable[..., Any]:
        """A jitted function, compiled now so that solving can be timed alone. It will take up to `steps`."""
        if steps * self._mesh.unknowns < _BRIEF * self._world.size:
            function = quick_to_compile(function)
        with self._timed("compile", label):
            compiled = function.lower(*arguments).compile()
        # From its second call, JAX's compiled object drops the token that orders MPI's messages. The
        # function itself finds the same program, but on devices would compile again for another placement.
        return compiled if self._world.equal_shards else function

    def solve(self, function: Callable[..., Any], *arguments: Any, label: str | None = "Solving") -> Any:
        with self._timed("solve", label):
            return jax.block_until_ready(function(*arguments))

    def count(self, status: SolveStatus) -> None:
        """Adds one solve, or a stack of them, to the summary."""
        self._iterations += int(np.sum(status.iterations))
        self._residual = max(self._residual, float(np.max(status.residual)))

    def restore(self, outline: Callable[..., Any], meshes: Meshes = None) -> Any:
        """The checkpoint's state if the run resumes from one, or else None.

        `outline` gives a state like it, from the `sizes` that it was saved with. `meshes` are those of a
        state of several parts.
        """
        if not self._owns_checkpoint:
            return None
        with self._timed("setup", "Reading the checkpoint"):
            sizes = (checkpoint_notes(self._checkpoint) or {}).get("sizes", {})
            return load_checkpoint(self._checkpoint, meshes or self._mesh, outline(**sizes))

    def save_if_due(self, minutes: float, save: Callable[[], None]) -> None:
        """Calls `save` if any process has waited this long for a checkpoint, or has been asked to stop."""
        own = np.array([[time.monotonic() - self._saved_at, self._stop.number]], np.float32)
        waited, signal = np.asarray(_largest(self._world, Local(self._world.distribute(lambda _: own))))
        if signal or waited >= 60 * minutes:
            save()
        if signal:
            raise Stopped(int(signal), self.folder)

    def checkpoint(self, state: Any, meshes: Meshes = None, **sizes: int) -> None:
        communicator = self._world
        with self._timed("output", None):
            if self._leads and not self._owns_checkpoint:
                remove_checkpoint(self._checkpoint)
            communicator.barrier()
            notes = {"case": self.identity, "seconds": self._seconds, "files": list(self._files)}
            save_checkpoint(self._checkpoint, meshes or self._mesh, state, notes | {"sizes": sizes})
        self._owns_checkpoint, self._saved_at = True, time.monotonic()

    @contextlib.contextmanager
    def writing(self, prefix: str = "", label: str | None = "Writing") -> Iterator[None]:
        """Surrounds the writing of results. A summary in the folder always describes the files beside it.

        Those of an earlier run are removed, if their names start with `prefix`.
        """
        with self._timed("output", label):
            self._world.barrier()
            if self._leads and (earlier := self._earlier_summary()):
                (self.folder / "summary.json").unlink()
                stale = set(earlier["files"]) - {"results.nc"}
                inner = {name.partition("/")[0] for name in stale if "/" in name}
                paths = [*self.folder.iterdir()]
                paths += [path for own in paths if own.name in inner for path in own.rglob("*")]
                for path in paths:
                    if (name := path.relative_to(self.folder).as_posix()) in stale and name.startswith(
                        prefix
                    ):
                        path.unlink()
            self._world.barrier()
            yield
            self._world.barrier()

    @contextlib.contextmanager
    def within(self, name: str | None) -> Iterator[None]:
        """Files and remarks are meanwhile those of this embedded model, and go in a folder of its name."""
        remarks = self.remarks
        if name is not None:
            self._inner, self.remarks = f"{name}/", remarks.setdefault("embedded", {}).setdefault(name, {})
            (self.folder / name).mkdir(exist_ok=True)
        try:
            yield
        finally:
            self._inner, self.remarks = "", remarks

    def save(self, mesh: Mesh, variables: Variables, si: bool, vtk: bool, stem: str = "results") -> None:
        write_netcdf(self._path(f"{stem}.nc"), mesh, variables, si, {"case": json.dumps(self.identity)})
        if vtk:
            write_vtkhdf(self._path(f"{stem}.vtkhdf"), mesh, variables)

    def save_figure(self, name: str, figure: Any) -> None:
        path = self._path(name)
        if self._leads:
            with replacing(path) as draft:
                figure.savefig(draft, format="png", dpi=150)

    def save_text(self, name: str, text: Callable[[], str]) -> None:
        """The processes take such files in turn, and only the one that writes it calls `text`."""
        path, (process, count) = self._path(name), self._world.process
        if self._files[self._inner + name] % count == process:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                data = text().encode()
                draft.write_bytes(gzip.compress(data, 6, mtime=0) if name.endswith(".gz") else data)

    @property
    def _world(self) -> Communicator:
        return self._mesh.communicator.world

    @property
    def _leads(self) -> bool:
        return self._world.process[0] == 0

    def _path(self, name: str) -> Path:
        name = self._inner + name
        self._files.setdefault(name, len(self._files))
        return self.folder / name

    @contextlib.contextmanager
    def _timed(self, name: str, label: str | None) -> Iterator[None]:
        start = time.perf_counter()
        with self.progress.working(label) if label else contextlib.nullcontext():
            yield
        self._seconds[name] += time.perf_counter() - start

    def _look_back(self) -> dict[str, Any] | None:
        """The summary if this run has finished. Takes on its checkpoint, and refuses to replace another's."""
        earlier, notes = self._earlier_summary(), checkpoint_notes(self._checkpoint)

        def is_own(record: dict[str, Any]) -> bool:
            return _fixed(record.get("case", {})) == _fixed(self.identity)

        if earlier and is_own(earlier) and all((self.folder / name).is_file() for name in earlier["files"]):
            return earlier
        if notes is not None and is_own(notes):
            self._owns_checkpoint = True
            self._files = {name: number for number, name in enumerate(notes.get("files", ()))}
            self._seconds = {name: own + notes["seconds"][name] for name, own in self._seconds.items()}
        elif notes is not None or (earlier and not is_own(earlier)):
            self._refuse_another_run()
        return None

    def _refuse_another_run(self) -> None:
        if not self.force:
            cause = "this holds a run of other settings or input files: add --force to replace it"
            raise InputError(cause, self.folder)

    def _refuse_to_replace(self, others: list[str]) -> None:
        """`others` are files that show results under the names of another program."""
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
        if not os.access(self.folder, os.W_OK | os.X_OK):
            raise InputError("cannot be the output folder: it is not writable", self.folder)

    def _finish(self) -> dict[str, Any]:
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
            with replacing(self.folder / "summary.json") as draft:
                draft.write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
            if self._owns_checkpoint or _is_of_a_run(self._checkpoint):
                remove_checkpoint(self._checkpoint)
        self._world.barrier()
        return summary


@eqx.filter_jit
def _largest(communicator: Communicator, values: Local) -> Any:
    return communicator.run(lambda own: communicator.max(own.value[0]), values)


def _is_of_a_run(checkpoint: Path) -> bool:
    """Whether `Run` saved it, and not a script of the user's."""
    try:
        return "case" in (checkpoint_notes(checkpoint) or {})
    except InputError:
        return False


def _fixed(identity: dict[str, Any]) -> dict[str, Any]:
    """What a resumed run must share with the one before."""
    settings = dict(identity.get("settings", {}))
    for table, keys in _ADJUSTABLE.items():
        settings[table] = {key: value for key, value in settings.get(table, {}).items() if key not in keys}
    return identity | {"settings": settings, "members": [_fixed(own) for own in identity.get("members", ())]}
