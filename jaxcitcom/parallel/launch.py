"""How the program was started, which decides the back end, and how a job of several processes ends."""

import functools
import numbers
import os
import sys
import time
import traceback
from typing import Any, NoReturn

import jax
import numpy as np

from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.parallel.communicator import Communicator
from jaxcitcom.parallel.devices import DeviceCommunicator
from jaxcitcom.parallel.memory import trim_after_compiling

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
INSTALL_ADVICE = (
    'pip install mpi4py nanobind "setuptools>=82" wheel (and mpich, if there is no MPI), '
    "then pip install --no-build-isolation mpi4jax"
)
Devices = int | Communicator | None
"""How many JAX devices a mesh is divided among, or one of `rank_groups`."""
_WAIT_FOR_OTHERS = 1.5
"""Seconds. Ranks that all fail within this time have met the same error, and one of them reports it."""


def launched() -> tuple[int, int]:
    """This process's number and how many the launcher started, without starting MPI or JAX."""
    for names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def choose_communicator(devices: Devices = None) -> Communicator:
    """All devices under `jax.distributed`, MPI under a launcher, and otherwise `devices` of this process."""
    trim_after_compiling()
    if isinstance(devices, Communicator):
        return devices
    if devices is not None and (not isinstance(devices, numbers.Integral) or devices < 1):
        raise InputError(f"devices must be a whole number, 1 or more, not {devices!r}")
    if jax.distributed.is_initialized() and jax.process_count() > 1:
        if devices not in (None, jax.device_count()):
            raise InputError(
                f"with jax.distributed a mesh takes all {jax.device_count()} devices, not {devices}"
            )
        _end_job_on_error()
        return DeviceCommunicator(jax.device_count())
    if launched()[1] > 1:
        if devices not in (None, 1):
            raise InputError("under MPI each rank has one device: start more ranks, or use jax.distributed")
        return _start_mpi()
    if devices in (None, 1):
        return Communicator()
    if devices > jax.device_count():
        raise InputError(
            f"{devices} devices were asked for, and JAX has {jax.device_count()}. On a CPU, start the "
            f'script with jax.config.update("jax_num_cpu_devices", {devices})'
        )
    return DeviceCommunicator(int(devices))


def rank_groups(*shares: float, devices: int | None = None) -> tuple[Communicator, ...]:
    """Divides the MPI ranks into groups in these proportions, each to be some mesh's `devices`.

    Without MPI, or with fewer ranks than groups, every group has them all.
    """
    if not shares or not all(isinstance(own, numbers.Real) and 0 < own < np.inf for own in shares):
        raise InputError("give a positive number for each group: its share of the ranks")
    world = choose_communicator(devices)
    if world.equal_shards or not 1 < len(shares) <= world.size:
        return (world,) * len(shares)
    from jaxcitcom.parallel.mpi import MpiGroup

    counts = np.ones(len(shares), int)
    for _ in range(world.size - len(shares)):
        counts[np.argmax(np.array(shares) / counts)] += 1
    ends = np.cumsum(counts).tolist()
    return tuple(MpiGroup.of(range(*pair)) for pair in zip([0, *ends], ends, strict=False))


@functools.cache
def _start_mpi() -> Communicator:
    size = launched()[1]
    try:
        from jaxcitcom.parallel.mpi import MpiCommunicator
    except Exception as error:  # A broken build can fail in any way.
        cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
        raise InputError(
            f"{size} ranks were started, but mpi4jax does not load ({cause}), so each would repeat the "
            f"whole run. To install it: {INSTALL_ADVICE}"
        ) from None
    communicator = MpiCommunicator.start()
    if communicator.size != size:
        raise InputError(
            f"{size} ranks were started, but MPI sees {communicator.size}: mpi4py was built for another MPI "
            "than the launcher's. Use that MPI's mpiexec, or rebuild mpi4py and mpi4jax"
        )
    return communicator


def abort(status: int, message: str) -> NoReturn:
    """Ends every process of the job with one message, even while the others wait for this one."""
    rank, size = launched()
    if size == 1 and not jax.distributed.is_initialized():
        print(message, file=sys.stderr)
        raise SystemExit(status)
    sys.stdout.flush()
    mpi = _running_mpi(size)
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


def _running_mpi(size: int) -> Any:
    if jax.distributed.is_initialized():
        return None
    try:
        from mpi4py import MPI
    except Exception:
        return None
    return MPI if not MPI.Is_finalized() and MPI.COMM_WORLD.Get_size() == size else None


def _all_arrive(world: Any) -> bool:
    request, deadline = world.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _end_job(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    text = "".join(traceback.format_exception(kind, error, trace)).rstrip()
    abort(2 if isinstance(error, InputError) else 1, str(error) if kind is ConvergenceError else text)


def _end_job_on_error() -> None:
    """Left alone, a process that fails waits at its exit for others that are waiting for it."""
    if sys.excepthook is sys.__excepthook__:
        sys.excepthook = _end_job


if launched()[1] > 1:
    _end_job_on_error()
