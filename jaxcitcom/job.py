"""This process's place in a job of several, and how such a job ends. None of it needs JAX."""

import os
import sys
import time
import traceback
from types import ModuleType, TracebackType
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from jaxcitcom.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# The variables in which each launcher gives a process its rank and, if it does, the number of ranks. A
# launcher comes before those that it may itself run under, and whose variables it then passes on.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", None),
    ("PALS_RANKID", None),
    ("ALPS_APP_PE", None),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", None),
)
# The same two among the ranks of one machine.
_ON_MACHINE = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
)
SERIAL_SWITCH = "JAXCITCOM_SERIAL"
"""The name of the environment variable that makes a process ignore its launcher and run alone."""
_WAIT_FOR_OTHERS = 1.5
"""The seconds for which a failing rank waits for the others to fail too.

Ranks that all fail within this time have met the same error, and one of them reports it.
"""


class Launch(NamedTuple):
    """This process's rank, and how many processes the launcher started: None if only MPI can tell."""

    rank: int
    size: int | None


def launched() -> Launch:
    """This process's rank and the number of ranks, from `jax.distributed` or the launcher's variables.

    With neither it is rank 0 of 1. This does not start MPI, or import JAX.
    """
    if _is_distributed():
        return Launch(sys.modules["jax"].process_index(), sys.modules["jax"].process_count())
    if os.environ.get(SERIAL_SWITCH, "").lower() in ("", "0", "false", "no", "off"):
        for rank_name, size_name in _LAUNCHERS:
            rank, size = os.environ.get(rank_name, ""), os.environ.get(size_name or "", "")
            # A batch script has SLURM_PROCID too, without having been started by srun.
            if rank.isdecimal() and (size.isdecimal() or rank_name != "SLURM_PROCID"):
                return Launch(int(rank), int(size) if size.isdecimal() else None)
    return Launch(0, 1)


def on_this_machine() -> Launch:
    """This process's number among those of the job on its machine, and how many they are, by the launcher."""
    for names in _ON_MACHINE:
        rank, size = (os.environ.get(name, "") for name in names)
        if size.isdecimal():
            return Launch(int(rank) if rank.isdecimal() else 0, max(int(size), 1))
    return Launch(0, 1)


def abort(status: int, message: str) -> NoReturn:
    """Ends every process of the job with exit code `status` and one message, even while others wait for this
    one."""
    rank, size = launched()
    if size == 1 and not _is_distributed():
        print(message, file=sys.stderr)
        raise SystemExit(status)
    sys.stdout.flush()
    mpi = _running_mpi(rank, size)
    size = mpi.COMM_WORLD.Get_size() if mpi else size or rank + 1
    everyone = mpi is not None and _all_arrive(mpi.COMM_WORLD)
    if not everyone and size > 1:
        # Several ranks may be here. The lowest speaks first, and its exit ends the rest.
        time.sleep(2 * rank / size + 0.5 * (rank > 0))
    if rank == 0 or not everyone:
        print(message if everyone or size == 1 else f"rank {rank}: {message}", file=sys.stderr, flush=True)
    if mpi is not None and everyone:
        mpi.Finalize()
    elif mpi is not None:
        # The launcher needs a moment to pass the message on. MPI's own notice would add nothing to it.
        time.sleep(0.1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        mpi.COMM_WORLD.Abort(status)
    os._exit(status)


def _is_distributed() -> bool:
    """Whether `jax.distributed` has been started. This does not import JAX."""
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _running_mpi(rank: int, size: int | None) -> ModuleType | None:
    """The module `mpi4py.MPI` if MPI is running and joins this job's ranks, else None."""
    if _is_distributed():
        return None
    try:
        from mpi4py import MPI
    except Exception:
        return None
    seen = 0 if MPI.Is_finalized() else MPI.COMM_WORLD.Get_size()
    return MPI if (seen == size if size else seen > max(rank, 1)) else None


def _all_arrive(world: "Intracomm") -> bool:
    """Whether all MPI ranks reach this call within `_WAIT_FOR_OTHERS` seconds."""
    request, deadline = world.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _end_job(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """An exception hook that reports the error and ends the job: with code 2 for bad input, else 1."""
    text = "".join(traceback.format_exception(kind, error, trace)).rstrip()
    abort(2 if isinstance(error, InputError) else 1, str(error) if kind is ConvergenceError else text)


def end_job_on_error() -> None:
    """Makes an uncaught exception end the whole job, unless the program has set another exception hook.

    Left alone, a process that fails waits at its exit for others that are waiting for it.
    """
    if sys.excepthook is sys.__excepthook__:
        sys.excepthook = _end_job


if launched().size != 1:
    end_job_on_error()
