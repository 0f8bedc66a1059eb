"""The CPU's cores: how many a process may use, and how they are shared out. None of it needs JAX."""

import contextlib
import math
import os
from pathlib import Path

MOST_CPU_DEVICES = 16
"""The most devices that a CPU is made into by default. Each has its own copy of all undivided arrays."""
_GROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = ("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
"""The files with a container's CPU time and the period for which it is granted, in cgroups 2 and 1."""


def allowed_cores() -> set[int]:
    """The numbers of the CPU cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cpu_threads() -> int:
    """The number of CPU threads that XLA uses: the variable `NPROC`, or else one for each allowed core."""
    given = os.environ.get("NPROC", "")
    return max(int(given), 1) if given.isdecimal() else len(allowed_cores())


def cpu_devices() -> int:
    """The number of devices that keeps this process's cores busy, within a container's quota of CPU time."""
    limits = [cpu_threads(), MOST_CPU_DEVICES]
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):
            granted, period = map(int, " ".join((_GROUP / name).read_text() for name in names).split())
            if granted > 0:
                limits.append(math.ceil(granted / period))
    return min(limits)


def share_cores(neighbours: list[set[int]]) -> None:
    """Sets `NPROC`, unless it is set, to this rank's share of its cores. Call it before JAX's first array.

    That keeps unbound ranks from each starting a thread on every core.

    Args:
        neighbours: the allowed cores of each rank on this machine, this one included.
    """
    allowed = allowed_cores()
    os.environ.setdefault(
        "NPROC", str(max(len(allowed) // sum(bool(allowed & cores) for cores in neighbours), 1))
    )
