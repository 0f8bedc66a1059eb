"""The one time loop on the host: stretches of steps, with visits, checkpoints and progress between them."""

import math
import time
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.cases.driver.driver import Driver, Job
from jaxcitcom.core import run
from jaxcitcom.core.model import Model
from jaxcitcom.core.stepper import clock_of
from jaxcitcom.errors import ConvergenceError
from jaxcitcom.parallel import local_mask

_SECONDS_BETWEEN_REPORTS = 3.0
_clock_of = jax.jit(clock_of)


class TimeLoop:
    """A run of a model under way, from its start or from the driver's checkpoint.

    Attributes:
        state, previous: the state now, and before the last stretch of steps.
    """

    def __init__(self, model: Model, driver: Driver) -> None:
        self.model, self.driver, self.stepper = model, driver, model.stepper().forward_only()
        self._mesh = model.meshes[0] if len(model.meshes) == 1 else None
        stepper, self._pieces, self._result = self.stepper, list[PyTree](), None
        if saved := driver.restore(self._outline, self._mesh):
            self.state, self._pieces = (
                stepper.from_storage(stepper.migrated(saved["state"])),
                [saved["records"]],
            )
        else:
            first = model.initialised().stepper().forward_only()
            (begin,) = driver.compile(Job(run.begin, (first,)), label="Compiling the start")
            self.state = driver.solve(begin, first, label=None)
        self.previous, self._clock = self.state, jax.device_get(_clock_of(stepper, self.state))
        self._run_stretch, self._result_of = driver.compile(
            Job(run.run_stretch, (stepper, self.state, np.int32(0)), stepper.most_steps),
            Job(run.result_of, (stepper, self.state, None)),
            label="Compiling a step and the results",
        )

    @property
    def done(self) -> int:
        """The number of steps taken, as progress is reported. It is -1 until the start is solved for."""
        return int(self._clock.steps) - self.stepper.uncounted_steps

    @property
    def has_ended(self) -> bool:
        """Whether the run has taken its last step."""
        return bool(self._clock.ended)

    @property
    def records(self) -> PyTree:
        """The records of all steps so far, stacked as `Stepper.result` takes them."""

        def joined(is_local: bool, *parts: jax.Array) -> jax.Array | np.ndarray:
            return jnp.concatenate(parts, axis=1) if is_local else np.concatenate(parts)

        self._pieces[:] = [jax.tree.map(joined, local_mask(self._pieces[0]), *self._pieces)]
        return self._pieces[0]

    def result(self) -> PyTree:
        """The model's result in the present state, with the records of its last step alone."""
        if self._result is None:
            self._result = self._result_in(self.state)
        return self._result

    def is_due(self, every: int | None) -> bool:
        """Whether the run has ended or its steps are a multiple of `every`. None is never due."""
        return bool(every and (self._clock.ended or self.done % every == 0))

    def run_to_end(
        self,
        minutes: float | None,
        visit: Callable[[], None] = lambda: None,
        periods: Iterable[int | None] = (),
        stops: Iterable[int] = (),
        before_checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        """Takes the remaining steps, in stretches that depend on the arguments alone and not on the clock.

        If a step fails, the last good state is saved and `ConvergenceError` is raised.

        Args:
            minutes: the time between checkpoints by the wall clock, or None for no checkpoints.
            visit: is called after each stretch.
            periods, stops: a stretch ends at each multiple of each period of steps, and at each of the stops.
        """
        stepper, driver, stops, reported = self.stepper, self.driver, sorted(stops), -math.inf
        periods = [stepper.stretch_steps, *filter(None, periods)]

        def save() -> None:
            before_checkpoint()
            driver.checkpoint({"state": stepper.to_storage(self.state), "records": self.records}, self._mesh)

        stepping = driver.progress.stepping if minutes is None else driver.stepping
        with stepping(max(self.done, 0), stepper.most_steps - stepper.uncounted_steps) as report:
            while not self._clock.ended:
                ends = [(self.done // n + 1) * n for n in periods if n] + [n for n in stops if n > self.done]
                try:
                    self._take(min(ends) - self.done)
                except ConvergenceError as error:
                    if minutes is None or not self._clock.steps:
                        raise
                    save()
                    raise ConvergenceError(f"{error} The checkpoint holds step {self.done}.") from None
                visit()
                if minutes is not None and not self._clock.ended:
                    driver.save_if_due(minutes, save)
                if self.done and (
                    self._clock.ended or time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS
                ):
                    report(self.done, *stepper.outlook(self.state))
                    reported = time.monotonic()
        if minutes is not None:
            driver.save_if_long(minutes, save)

    def _take(self, count: int) -> None:
        """Takes one stretch of steps. If one fails, it keeps the state before them and raises."""
        # The older state is let go first, so that no more than two are held.
        stepper, result, self.previous = self.stepper, None, self.state
        state, rows = self.driver.solve(self._run_stretch, stepper, self.state, np.int32(count), label=None)
        clock = jax.device_get(_clock_of(stepper, state))
        if clock.ended or clock.failed:
            result = self._result_in(state)
            self.model.require_success(result, clock)
        taken = slice(int(clock.steps - self._clock.steps))
        self._pieces.append(
            jax.tree.map(
                lambda x, is_local: x[:, taken] if is_local else np.asarray(x)[taken], rows, local_mask(rows)
            )
        )
        self.state, self._clock, self._result = state, clock, result

    def _result_in(self, state: PyTree) -> PyTree:
        return self.stepper.trimmed(self.driver.solve(self._result_of, self.stepper, state, None, label=None))

    def _outline(self) -> dict[str, PyTree]:
        """The shapes and dtypes of a checkpoint."""
        state = jax.eval_shape(run.begin, stepper := self.model.stepper())
        return {"state": state, "records": jax.eval_shape(run.last_record, stepper, state)}
