"""Turns Ctrl-C and a scheduler's SIGTERM into a request that the time loop meets at its next stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Stopped(Exception):
    """The run has saved a checkpoint because this signal asked it to end."""

    def __init__(self, number: int, folder: Any) -> None:
        name = signal.Signals(number).name
        super().__init__(f"Stopped by {name}, with a checkpoint in {folder}. To go on, add --resume.")
        self.status = 128 + number


class StopRequest:
    """`number` is that of the signal that came, or 0. A second Ctrl-C ends the run at once."""

    number = 0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        # Python lets only its main thread handle signals. One that the parent ignores stays ignored.
        wanted = [signal.SIGINT, signal.SIGTERM] * (threading.current_thread() is threading.main_thread())
        heard = [own for own in wanted if signal.getsignal(own) not in (signal.SIG_IGN, None)]
        before = [signal.signal(own, self._hear) for own in heard]
        try:
            yield
        finally:
            for own, handler in zip(heard, before, strict=True):
                signal.signal(own, handler)

    def _hear(self, number: int, _: Any) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
