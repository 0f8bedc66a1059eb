"""Turns Ctrl-C and a scheduler's SIGTERM into a request that the time loop meets at its next stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


class StopRequest:
    """A listener that notes SIGINT or SIGTERM, so that the run can save a checkpoint before it ends.

    A second Ctrl-C ends the run at once.
    """

    number = 0
    """The number of the signal that came, or 0 if none has."""

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """A context in which SIGINT and SIGTERM set `number`. Their earlier handlers are then restored."""
        # Python lets only its main thread handle signals. One that the parent ignores stays ignored.
        wanted = [signal.SIGINT, signal.SIGTERM] * (threading.current_thread() is threading.main_thread())
        heard = [number for number in wanted if signal.getsignal(number) not in (signal.SIG_IGN, None)]
        before = [signal.signal(number, self._hear) for number in heard]
        try:
            yield
        finally:
            for number, handler in zip(heard, before, strict=True):
                signal.signal(number, handler)

    def _hear(self, number: int, _: FrameType | None) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
