"""This machine's memory: refusing what cannot fit, and handing the compiler's back to the system."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path

import jax

from jaxcitcom.errors import InputError
from jaxcitcom.job import on_this_machine

PROGRAM = 0.9e9
"""The bytes that Python, JAX and the compiled programs take in each process."""
_LONG_COMPILATION = 1.0
"""The time in seconds that a compilation must exceed for freed memory to be handed back after it."""
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def available() -> float:
    """The bytes of memory that this process may count on: its share of the machine's or container's."""
    if not hasattr(os, "sysconf"):
        return math.inf
    limits = [math.prod(map(os.sysconf, ("SC_PAGE_SIZE", "SC_PHYS_PAGES")))]
    for path in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits) / (on_this_machine().size or 1)


def require(size: float, what: str, advice: str) -> None:
    """Raises `InputError` if `size` bytes exceed this process's share of memory.

    That refuses at once what would only fail after minutes of swapping. The message says that `what` would
    take the memory, and ends with `advice`.
    """
    if size > (room := available()):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory in a process that has {room / 1e9:,.1f} GB: "
            f"{advice}"
        )


def trim() -> None:
    """Has glibc hand freed memory back to the system, on Linux."""
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)


@functools.cache
def trim_after_compiling() -> None:
    """Arranges for glibc to hand freed memory back to the system after each long compilation, on Linux.

    Compiling a solve frees most of a gigabyte in small pieces, which glibc keeps. The solve's arrays cannot
    reuse them, so each rank would hold both.
    """

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("backend_compile_duration") and duration_secs > _LONG_COMPILATION:
            trim()

    jax.monitoring.register_event_duration_secs_listener(listen)
