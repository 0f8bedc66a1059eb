"""How many CPU threads XLA gives a rank. It takes `NPROC`, or else every core that the process may use."""

import os


def allowed_cores() -> set[int]:
    """The numbers of the CPU cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cpu_threads() -> int:
    """The number of CPU threads that XLA uses: the variable `NPROC`, or else one for each allowed core."""
    given = os.environ.get("NPROC", "")
    return max(int(given), 1) if given.isdecimal() else len(allowed_cores())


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
