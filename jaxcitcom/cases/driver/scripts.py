"""The driver as scripts use it."""

import numbers
import signal
from collections.abc import Callable
from pathlib import Path

from jaxcitcom.api import observe, require_model
from jaxcitcom.arrays import is_traced
from jaxcitcom.cases.driver.driver import CHECKPOINT_MINUTES, Driver
from jaxcitcom.cases.driver.loop import TimeLoop
from jaxcitcom.cases.driver.progress import TerminalProgress
from jaxcitcom.core.model import Model, Result
from jaxcitcom.core.run import result_of
from jaxcitcom.errors import InputError, Stopped
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.io.text.rows import FilePath


def run(
    model: Model[Result],
    *,
    callback: Callable[[Result], object] | None = None,
    every: int = 10,
    checkpoint: FilePath | None = None,
    checkpoint_minutes: float = CHECKPOINT_MINUTES,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Runs a loading, convection or coupled model as a command does, and returns the result of `solve`.

    It stops between stretches of steps, and so cannot be compiled or differentiated.

    Args:
        callback: is given the result of `observe` after `every` so many steps, and after the last.
        checkpoint: a folder, in which the state is saved every `checkpoint_minutes` of the wall clock, before
            a failed step's error is raised, and before Ctrl-C or SIGTERM takes effect.
        resume: go on from the folder's checkpoint, if it has one, on any number of ranks. Only the mesh and
            the shapes are checked to be this model's.
        progress: show the steps done and the time left, on standard error.
    """
    if is_traced(require_model(model, "run")):
        raise InputError("run stops between steps, which jit and grad do not allow: use solve, or advance")
    if not isinstance(every, numbers.Integral) or every < 1 or not checkpoint_minutes >= 0:
        raise InputError("every is a whole number of steps from 1, and checkpoint_minutes is 0 or more")
    is_saved = checkpoint is not None and checkpoint_notes(checkpoint) is not None
    if is_saved and not resume:
        raise InputError(
            "this holds a checkpoint: give resume=True to go on from it, or delete it", checkpoint
        )
    if resume and checkpoint is None:
        raise InputError("resume needs the folder of the checkpoint")
    driver = Driver(Path(checkpoint or ".").expanduser(), TerminalProgress() if progress else None, is_saved)
    driver.adopt(model)
    loop = TimeLoop(model, driver)

    def visit() -> None:
        if callback and loop.is_due(every):
            callback(observe(model, loop.stepper.trimmed(loop.state)))

    try:
        with driver:
            loop.run_to_end(None if checkpoint is None else checkpoint_minutes, visit, [callback and every])
    except Stopped as stopped:
        signal.raise_signal(stopped.status - 128)
        raise
    result = loop.result() if loop.records is None else result_of(loop.stepper, loop.state, loop.records)
    model.stepper().warn_of_errors(result)
    return result
