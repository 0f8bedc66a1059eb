"""What the commands print. In a job of several processes, only the first one speaks."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

import rich.progress
from rich.console import Console

from jaxcitcom.cases.run import Progress
from jaxcitcom.parallel.launch import launched


def console(stderr: bool = False) -> Console:
    """One that prints text as it is: file names may look like markup."""
    quiet = launched()[0] > 0
    return Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False, soft_wrap=True)


class TerminalProgress(Progress):
    """A spinner and a clock on a terminal, and plain lines in a log."""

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
