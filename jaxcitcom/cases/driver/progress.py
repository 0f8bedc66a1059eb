"""What a run prints. In a job of several processes, only the first one speaks."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import rich.progress

from jaxcitcom.console import console


class ProgressReporter:
    """The receiver of a run's messages about its progress. This base class prints nothing."""

    def say(self, text: str) -> None:
        """Shows one line of text."""
        pass

    def working(self, text: str) -> AbstractContextManager[None]:
        """A context that surrounds a stretch of long work, which `text` describes."""
        return contextlib.nullcontext()

    def stepping(self, done: int, total: int) -> AbstractContextManager[Callable[..., None]]:
        """A context that surrounds a time loop of `total` steps, of which `done` are already taken.

        It gives a function to call with the number of steps done. That may be followed by a new estimate of
        the total, or None if there is none, and by a remark.
        """
        return contextlib.nullcontext(lambda *_: None)


class TerminalProgress(ProgressReporter):
    """Shows a run's progress on standard error: a spinner and a clock on a terminal, plain lines in a log."""

    def __init__(self) -> None:
        self._console = console(stderr=True)

    def say(self, text: str) -> None:
        self._console.print(text)

    @contextlib.contextmanager
    def working(self, text: str) -> Iterator[None]:
        if not self._console.is_terminal:
            self.say(f"{text} ...")
            yield
            return
        start = time.perf_counter()
        label = rich.progress.TextColumn("{task.description}", markup=False)
        columns = rich.progress.SpinnerColumn(), label, rich.progress.TimeElapsedColumn()
        with rich.progress.Progress(
            *columns, console=self._console, transient=True, refresh_per_second=4
        ) as bar:
            bar.add_task(text, total=None)
            yield
        self.say(f"{text}: {time.perf_counter() - start:.1f} s")

    @contextlib.contextmanager
    def stepping(self, done: int, total: int) -> Iterator[Callable[..., None]]:
        start, live = time.perf_counter(), self._console.is_terminal
        label = rich.progress.TextColumn("{task.description}", markup=False)
        columns = rich.progress.SpinnerColumn(), rich.progress.BarColumn(), label
        bar = rich.progress.Progress(*columns, console=self._console, refresh_per_second=2)
        task = bar.add_task(f"Step {done} of {total}", total=total, completed=done)

        def advance(now: int, last: int | None = total, remark: str = "") -> None:
            text = f"Step {now}"
            if last is not None:
                left = (time.perf_counter() - start) * (last - now) / max(now - done, 1)
                text += f" of {'' if last in (total, now) else 'about '}{last}"
                text += f", {datetime.timedelta(seconds=round(left))} left"
            text += remark and f": {remark}"
            bar.update(task, total=last or total, completed=now, description=text)
            if not live:
                self.say(text)

        with bar if live else contextlib.nullcontext():
            yield advance
