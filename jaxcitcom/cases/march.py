"""The time loop of a loading run, with its checkpoints and its progress bar."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxcitcom import api
from jaxcitcom.cases.run import Run
from jaxcitcom.errors import ConvergenceError
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.run import Progress, finish, march, snapshot, start, start_with_series
from jaxcitcom.loading.series import Series, Snapshot
from jaxcitcom.radial.loading_model import completed

CHECKPOINT_MINUTES = 10.0
# Each stretch of steps costs about one step more, for its preconditioner.
_SHORTEST_STRETCH = 10


@dataclasses.dataclass
class Watch:
    """Has `visit` called with the inside of the planet after each of `steps`, and is given the `series`."""

    steps: Sequence[int]
    visit: Callable[[int, Snapshot], None]
    series: Series = dataclasses.field(init=False)


def march_to_end(
    model: LoadingModel, run: Run, checkpoint_minutes: float = CHECKPOINT_MINUTES, watch: Watch | None = None
) -> tuple[LoadingModel, LoadingResult]:
    """The model as it was solved, and its result. It starts from the run's checkpoint if there is one."""
    begin = start if watch is None else start_with_series
    progress = run.restore(lambda: jax.eval_shape(lambda model: begin(completed(model)), model))
    model = completed(model)
    if progress is None:
        progress = run.solve(run.compile(begin, model, label="Compiling the start"), model, label=None)
    progress = _remaining_steps(model, progress, run, checkpoint_minutes, watch)
    if watch is not None and progress.series is not None:
        watch.series = progress.series
    compiled = run.compile(finish, model, progress, label="Compiling the results")
    result = run.solve(compiled, model, progress, label=None)
    run.count(result.status)
    return model, result


def _remaining_steps(
    model: LoadingModel, progress: Progress, run: Run, minutes: float, watch: Watch | None
) -> Progress:
    """In stretches that depend on the case alone and not on the clock."""
    done, total = int(progress.done), model.step_count
    stretch = max(_SHORTEST_STRETCH, total // 100)
    compiled = run.compile(march, model, progress, np.int32(total), label="Compiling a step", steps=total)
    watched = set(watch.steps if watch else ())
    if watched:
        look = run.compile(snapshot, model, progress, progress, label="Compiling the fields")
    # A watched step is a stretch of its own.
    stops = sorted({*range(0, total, stretch), total, *watched, *(step + 1 for step in watched)})
    with run.stepping(done, total) as report:
        for stop in stops[np.searchsorted(stops, done, side="right") :]:
            later = run.solve(compiled, model, progress, np.int32(stop), label=None)
            try:
                api.check(model, later)
            except ConvergenceError:
                if done:
                    run.checkpoint(progress)
                raise
            if watch and done in watched:
                watch.visit(done, run.solve(look, model, progress, later, label=None))
            progress, done = later, stop
            run.save_if_due(minutes, functools.partial(run.checkpoint, progress))
            report(done)
    return progress
