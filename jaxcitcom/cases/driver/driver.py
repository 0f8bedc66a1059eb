"""The host's side of a computation: compiling, timing, checkpoints and signals."""

import contextlib
import gc
import re
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.arrays import Tree
from jaxcitcom.cases.driver.progress import ProgressReporter
from jaxcitcom.cases.driver.stopping import StopRequest
from jaxcitcom.core.model import Model
from jaxcitcom.errors import Stopped
from jaxcitcom.io.storage.checkpoint import read_checkpoint, remove_checkpoint, save_checkpoint
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator, Local, choose_communicator, memory
from jaxcitcom.parallel.compiled import compiler_options, with_compiler_options
from jaxcitcom.programs.store import Program, ProgramStore

_Output = TypeVar("_Output")

CHECKPOINT_MINUTES = 10.0
"""The default time between a run's checkpoints, in minutes of the wall clock."""
_LARGE = 100_000
"""The unknowns from which a state is worth a collection of garbage after each checkpoint."""
_ANY_LENGTH = re.compile(r"\['records'\]|/tracers\.|/branch_stress$")
_BRIEF = 2e7
"""The size of a run, in unknowns times steps on a rank, below which compiling takes longer than solving."""
_MEMORY_BOUND = 2e6
"""The unknowns in a process from which a program is compiled for the least memory."""
_LONG_SOLVE_MINUTES = 0.5
"""The minutes of solving since the last checkpoint beyond which another is saved before the results."""


class Job(NamedTuple):
    """A jitted function to compile, with the arguments for which to compile it.

    `steps` is the most time steps that it will take: a brief run is compiled with less optimisation.
    """

    function: Any
    arguments: tuple[PyTree, ...]
    steps: int = 1


class Driver(contextlib.ExitStack):
    """Compiles and times a model's programs, and keeps its checkpoint. All processes make the same calls.

    It is a context, at whose end signals get their earlier handlers back.

    Attributes:
        progress: the receiver of messages.
    """

    _programs: ProgramStore | None = None

    def __init__(self, checkpoint: Path, progress: ProgressReporter | None, resumes: bool = False) -> None:
        """`checkpoint` is the checkpoint's folder, and `resumes` whether the run goes on from it."""
        super().__init__()
        self.progress, self._checkpoint, self._owns_checkpoint = (
            progress or ProgressReporter(),
            checkpoint,
            resumes,
        )
        self._stop = StopRequest()
        self._seconds = dict.fromkeys(("setup", "compile", "solve", "output"), 0.0)
        self._saved_at, self._solved_at_save, self._notes = time.monotonic(), 0.0, dict[str, object]()

    def adopt(self, model: Model) -> None:
        """Takes on the ranks and the size of the model that is to be run."""
        self._world = model.meshes[0].communicator.world if model.meshes else choose_communicator()
        self._unknowns = sum(mesh.unknowns for mesh in model.meshes)

    @property
    def seconds(self) -> dict[str, float]:
        """The seconds spent so far on "setup", "compile", "solve" and "output"."""
        return self._seconds

    @property
    def _leads(self) -> bool:
        """Whether this is the first process, which moves and deletes files for all."""
        return self._world.process[0] == 0

    def restore(self, outline: Callable[[], Tree], mesh: Mesh | None) -> Tree | None:
        """The checkpoint's state if the run resumes from one, or else None.

        `outline` gives a state like it, but for the numbers of rows of records, of slots for tracers and of
        the rheology's branches.
        """
        if not self._owns_checkpoint:
            return None
        with self._timed("setup", "Reading the checkpoint"):
            return read_checkpoint(
                self._checkpoint, mesh, outline(), lambda name: bool(_ANY_LENGTH.search(name))
            )

    def checkpoint(self, state: PyTree, mesh: Mesh | None) -> None:
        """Saves a state on this mesh as the checkpoint, in place of any other run's."""
        with self._timed("output", None):
            if self._leads and not self._owns_checkpoint:
                remove_checkpoint(self._checkpoint)
            self._world.barrier()
            save_checkpoint(self._checkpoint, mesh, state, self._notes)
            if self._unknowns > _LARGE:
                # The writer's reference cycles would keep each saved state alive until Python's next
                # collection.
                gc.collect()
                memory.trim()
        self._owns_checkpoint, self._saved_at = True, time.monotonic()
        self._solved_at_save = self._seconds["solve"]

    def stepping(self, done: int, total: int) -> AbstractContextManager[Callable[..., None]]:
        """A context that surrounds a time loop, as in `ProgressReporter.stepping`.

        From here to the run's end, a signal to stop waits for `save_if_due`.
        """
        self.enter_context(self._stop.listening())
        return self.progress.stepping(done, total)

    def compile(self, *jobs: Job, label: str | None = "Compiling") -> list[Program]:
        """Compiles these programs now, side by side if it can, so that solving can be timed alone."""
        with self._timed("compile", label):
            return [wait() for wait in list(map(self._start_compiling, jobs))]

    def _start_compiling(self, job: Job) -> Callable[[], Program]:
        """Begins to compile or load a program, and returns a function that waits for it."""
        is_brief = job.steps * self._unknowns < _BRIEF * self._world.size
        is_large = self._unknowns > _MEMORY_BOUND * self._world.process[1]
        if self._programs:
            options = compiler_options(is_brief, is_large)
            if started := self._programs.start(job.function, job.arguments, options, self._world):
                return started
        function: Any = job.function
        if is_brief or is_large:
            function = with_compiler_options(function, is_brief, is_large)
        compiled = function.lower(*job.arguments).compile()
        # From its second call, JAX's compiled object drops the token that orders MPI's messages. The
        # function itself finds the same program, but on devices would compile again for another placement.
        return lambda: compiled if self._world.equal_shards else function

    def solve_once(self, function: Callable[..., _Output], *arguments: PyTree) -> _Output:
        """Compiles a jitted function for these arguments, and returns its result."""
        (program,) = self.compile(Job(function, arguments))
        return self.solve(program, *arguments)

    def solve(
        self, function: Callable[..., _Output], *arguments: object, label: str | None = "Solving"
    ) -> _Output:
        """Calls `function(*arguments)`, waits for its result, and counts the time as solving.

        `label` is shown meanwhile, unless it is None.
        """
        with self._timed("solve", label):
            return jax.block_until_ready(function(*arguments))

    def save_if_due(self, minutes: float, save: Callable[[], None]) -> None:
        """Calls `save` if any process has gone `minutes` without a checkpoint, or has been asked to stop.

        After a request to stop, it then raises `Stopped`.
        """
        waited, signal = self._largest_of_all(time.monotonic() - self._saved_at, self._stop.number)
        if signal or waited >= 60 * minutes:
            save()
        if signal:
            raise Stopped(int(signal), self._checkpoint.parent)

    def save_if_long(self, minutes: float, save: Callable[[], None]) -> None:
        """Calls `save` after the last step of a long run, so that a failure to write loses no solving.

        A run is long if its solving since the last checkpoint exceeds `minutes` or `_LONG_SOLVE_MINUTES`.
        """
        (unsaved,) = self._largest_of_all(self._seconds["solve"] - self._solved_at_save)
        if unsaved > 60 * min(minutes, _LONG_SOLVE_MINUTES):
            save()

    def _largest_of_all(self, *numbers: float) -> np.ndarray:
        """The largest value of each number on any process."""
        on_process = np.array([numbers], np.float32)
        if self._world.process[1] == 1:
            return on_process[0]
        return np.asarray(_largest(self._world, Local(self._world.distribute(lambda _: on_process))))

    @contextlib.contextmanager
    def _timed(self, name: str, label: str | None) -> Iterator[None]:
        """A context whose duration is added to the summary's seconds under `name`. It shows any `label`."""
        start = time.perf_counter()
        with self.progress.working(label) if label else contextlib.nullcontext():
            yield
        self._seconds[name] += time.perf_counter() - start


@eqx.filter_jit
def _largest(communicator: Communicator, values: Local) -> jax.Array:
    """The maximum over all ranks of each number in `values`, of which a rank holds `[1, number]`."""
    return communicator.run(lambda on_rank: communicator.max(on_rank.value[0]), values)
