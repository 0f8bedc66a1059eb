"""How the program was started, which decides the back end."""

import functools
import numbers
import os
import sys

import jax
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.job import SERIAL_SWITCH, end_job_on_error, launched
from jaxcitcom.parallel.communicator import Communicator
from jaxcitcom.parallel.devices import DeviceCommunicator
from jaxcitcom.parallel.installing import INSTALL_ADVICE, TESTED_VERSIONS
from jaxcitcom.parallel.memory import trim_after_compiling

_SERIAL_ADVICE = f"If this process is alone, as in a shell under srun --pty, set {SERIAL_SWITCH}=1"
Devices = int | Communicator | None
"""The type of a mesh's `devices`: a number of JAX devices, one of `rank_groups`, or None for the default."""


def choose_communicator(devices: Devices = None) -> Communicator:
    """The communicator that suits how the program was started.

    It spans all devices under `jax.distributed`, the MPI ranks under a launcher, and otherwise `devices` JAX
    devices of this process, one by default. A communicator given as `devices` is returned as it is.
    """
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
        end_job_on_error()
        return DeviceCommunicator(jax.device_count())
    if (launched().size or _size_from_mpi()) > 1:
        if devices not in (None, 1):
            cause = "under MPI each rank has one device: start more ranks, or use jax.distributed"
            raise InputError(f"{cause}. {_SERIAL_ADVICE}")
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
    if not shares or not all(isinstance(share, numbers.Real) and 0 < share < np.inf for share in shares):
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


def first_line(error: BaseException) -> str:
    """An exception's class name and the first line of its message."""
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


@functools.cache
def _size_from_mpi() -> int:
    """Starts MPI and returns its number of ranks. Raises `InputError` if that contradicts the launcher."""
    rank, size = launched()
    if rank == 0 and "SLURM_PTY_PORT" in os.environ:
        print(f"Waiting for the other ranks. {_SERIAL_ADVICE}.", file=sys.stderr, flush=True)
    try:
        from mpi4py import MPI
    except Exception as error:  # A broken build can fail in any way.
        raise _cannot_load("mpi4py", error) from None
    world = MPI.COMM_WORLD
    if world.Get_size() != size if size else world.Get_size() <= rank:
        started = f"{size} ranks were started" if size else f"this was started as rank {rank}"
        raise InputError(
            f"{started}, but MPI sees {world.Get_size()}: mpi4py was built for another MPI than the "
            "launcher's. Use that MPI's mpiexec, give srun the --mpi that it needs (such as --mpi=pmix), "
            f"or rebuild mpi4py and mpi4jax. {_SERIAL_ADVICE}"
        )
    return world.Get_size()


@functools.cache
def _start_mpi() -> Communicator:
    """Starts MPI and mpi4jax, and returns the communicator of all ranks."""
    _size_from_mpi()
    try:
        from jaxcitcom.parallel.mpi import MpiCommunicator

        return MpiCommunicator.start()
    except Exception as error:  # A broken build, or a JAX that has changed, can fail in any way.
        raise _cannot_load("mpi4jax", error) from None


def _cannot_load(package: str, error: Exception) -> InputError:
    """The error for an MPI package that fails to load under a launcher, with advice on installing it."""
    size = launched().size
    return InputError(
        f"{f'{size} ranks were started' if size else 'an MPI launcher started this'}, but {package} does not "
        f"load ({first_line(error)}), so each rank would repeat the whole run. To install it: "
        f"{INSTALL_ADVICE}. MPI has been tested with {TESTED_VERSIONS}, and this is JAX {jax.__version__}. "
        f"A command's --distributed needs no MPI. {_SERIAL_ADVICE}"
    )
