"""The time loop of a convection run, with its snapshots, its checkpoints and its progress."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxcitcom.api import check_ending
from jaxcitcom.cases.run import Run
from jaxcitcom.convection import storage
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.run import STRETCH, look, march, start
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.step import Ending, State
from jaxcitcom.errors import ConvergenceError
from jaxcitcom.io.convection import series_table
from jaxcitcom.materials import YEAR
from jaxcitcom.solvers import SolveStatus

_SECONDS_BETWEEN_REPORTS = 3.0


class Schedule(NamedTuple):
    """`visit` gets the result and the series so far: at step 0, `every` so many steps, and at the last."""

    every: int | None
    visit: Callable[[ConvectionResult, Series], None]
    checkpoint_minutes: float
    si: bool
    prefix: str = ""
    """That of the earlier run's files which may be removed."""


class _Loop:
    """The rows of the series are kept in pieces, and joined when they are needed."""

    def __init__(self, model: ConvectionModel, run: Run, schedule: Schedule) -> None:
        self.model, self.run, self.schedule = model, run, schedule
        self.pieces: list[Series] = []
        if (saved := run.restore(self._outline)) is None:
            self.state = run.solve(run.compile(start, model, label="Compiling the start"), model, label=None)
        else:
            self.state = _with_swarm(saved["state"], lambda swarm: storage.pooled(model, swarm))
            self.pieces.append(saved["series"])

    def _outline(self, rows: int, slots: int) -> dict[str, Any]:
        def resized(x: Any, *shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, x.dtype)

        def widened(swarm: Any) -> Any:
            return jax.tree.map(lambda x: resized(x, x.shape[0], slots, *x.shape[2:]), swarm)

        state = jax.eval_shape(start, self.model)
        series = jax.tree.map(lambda x: resized(x, rows, *x.shape), state.row)
        return {"state": _with_swarm(state, widened), "series": series}

    @property
    def series(self) -> Series:
        self.pieces[:] = [jax.tree.map(lambda *parts: np.concatenate(parts), *self.pieces)]
        return self.pieces[0]

    def save_series(self) -> None:
        series = self.series
        with self.run.writing(self.schedule.prefix, label=None):
            self.run.save_text("series.csv", lambda: series_table(series, self.schedule.si))

    def checkpoint(self) -> None:
        self.save_series()
        state = _with_swarm(self.state, lambda swarm: storage.by_element(self.model, swarm))
        slots = 0 if state.carried.swarm is None else state.carried.swarm.flavour.shape[1]
        self.run.checkpoint({"state": state, "series": self.series}, rows=int(state.step) + 1, slots=slots)

    def advance(self, compiled: Any, stop: int) -> None:
        """After a failure the state is still the last good one, and is saved."""
        done = int(self.state.step)
        later, rows = self.run.solve(compiled, self.model, self.state, np.int32(stop), label=None)
        rows = jax.tree.map(lambda x: np.asarray(x)[: int(later.step) - done], rows)
        try:
            check_ending(self.model, int(later.ending), int(later.step), later.status, rows)
        except ConvergenceError as error:
            if done < 0:
                raise
            self.checkpoint()
            raise ConvergenceError(f"{error} The checkpoint holds step {done}.") from None
        self.state = later
        self.pieces.append(rows)


def evolve(model: ConvectionModel, run: Run, schedule: Schedule) -> ConvectionResult:
    """The last step's result, with the whole series. It starts from the run's checkpoint if there is one.

    The stretches depend on the case alone and not on the clock, since each renews the preconditioner.
    """
    loop, every = _Loop(model, run, schedule), schedule.every
    compiled = run.compile(
        march, model, loop.state, np.int32(0), label="Compiling a step", steps=model.stepping.steps
    )
    seen = run.compile(look, model, loop.state, label="Compiling the results")
    reported, result = -math.inf, None
    with run.stepping(max(int(loop.state.step), 0), model.stepping.steps) as report:
        while loop.state.ending == Ending.NOT_YET:
            done = int(loop.state.step)
            loop.advance(compiled, min((done // n + 1) * n for n in (STRETCH, every or STRETCH)))
            done, ended = int(loop.state.step), loop.state.ending != Ending.NOT_YET
            if every and (ended or done % every == 0):
                result = run.solve(seen, model, loop.state, label=None)
                loop.save_series()
                with run.writing(schedule.prefix, label=None):
                    schedule.visit(result, loop.series)
            if not ended:
                run.save_if_due(schedule.checkpoint_minutes, loop.checkpoint)
            if done and (ended or time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS):
                report(done, expected_steps(model, loop.state), remark(loop.state.row, schedule.si))
                reported = time.monotonic()
    result = run.solve(seen, model, loop.state, label=None) if result is None else result
    loop.save_series()
    series = loop.series
    run.count(SolveStatus(series.iterations, series.residual, result.status.converged))
    run.remarks |= {"steps": int(result.steps), "time": float(result.time)}
    run.remarks["ending"] = Ending(int(result.ending)).name.lower()
    return with_series(result, series)


def with_series(result: ConvectionResult, series: Series) -> ConvectionResult:
    return eqx.tree_at(lambda own: own.series, result, series)


def _with_swarm(state: State, change: Callable[[Any], Any]) -> State:
    return (
        state
        if state.carried.swarm is None
        else eqx.tree_at(lambda s: s.carried.swarm, state, replace_fn=change)
    )


def expected_steps(model: ConvectionModel, state: State) -> int | None:
    """An estimate. Nothing tells when a steady state will come."""
    stepping, done = model.stepping, int(state.step)
    if state.ending != Ending.NOT_YET:
        return done
    if stepping.end_time is None:
        return stepping.steps if stepping.steady is None else None
    return min(
        stepping.steps, done + math.ceil(float((stepping.end_time - state.time) / state.lengths[1]) - 1e-6)
    )


def remark(row: Any, si: bool) -> str:
    if si:
        return f"{row.time / (1e6 * YEAR):.5g} Myr, rms velocity {100 * YEAR * row.rms_velocity:.4g} cm/yr"
    return (
        f"time {row.time:.5g}, rms velocity {row.rms_velocity:.5g}, top Nusselt number {row.top_nusselt:.5g}"
    )
