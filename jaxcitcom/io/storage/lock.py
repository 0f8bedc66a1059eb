"""Keeps two runs out of one output folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxcitcom.errors import InputError

_NAME = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks the folder during the `with` block, or raises `InputError` if another process has locked it.

    The operating system ends the lock with its process, so a killed run blocks no later one. Where files
    cannot be locked, as on Windows and on some cluster file systems, the run goes ahead without a lock.
    """
    descriptor = _acquire(folder / _NAME)
    try:
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                (folder / _NAME).unlink()
            os.close(descriptor)


def _acquire(path: Path) -> int | None:
    """Opens and locks the lock file, and returns its descriptor.

    Gives None on Windows or if the file cannot be opened, and an unlocked descriptor where the file system
    has no locks. Raises `InputError` if another process holds the lock.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            cause = "another run is writing to this folder: wait for it to end, or choose another --output"
            raise InputError(cause, path.parent) from None
        except OSError:
            return descriptor
        # A run that ended meanwhile has removed the file that was opened, and that lock guards nothing.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
