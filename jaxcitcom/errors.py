"""The ways a run can end early: bad input, a solve that did not converge, and a signal."""

import signal
from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The message names the file and line where there is one."""

    def __init__(self, cause: str, path: str | PathLike[str] | None = None, line: int | None = None) -> None:
        place = "" if path is None else f"{path}: " if line is None else f"{path}, line {line}: "
        super().__init__(place + cause)


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance. The message says what to try."""


class Stopped(Exception):
    """Raised once a run has saved a checkpoint because a signal asked it to end.

    `status` is the exit status: 128 plus the signal's number.
    """

    def __init__(self, number: int, folder: PathLike[str]) -> None:
        name = signal.Signals(number).name
        super().__init__(f"Stopped by {name}, with a checkpoint in {folder}. To go on, add --resume.")
        self.status = 128 + number
