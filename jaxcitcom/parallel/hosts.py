"""Several hosts: joining their processes through `jax.distributed`, and giving each process its own GPU."""

import os
import re
from pathlib import Path

import jax

from jaxcitcom.errors import InputError
from jaxcitcom.job import Launch, launched, on_this_machine

_LOOPBACK = "localhost", "127.0.0.1", "[::1]"
_DEVICE_FILES = Path("/dev")


def join_hosts(coordinator: str) -> None:
    """Starts `jax.distributed`, so that a mesh spans all processes' devices. Call it before any array exists.

    Args:
        coordinator: "HOST:PORT" of the first process, with each process's number from the launcher. With
            "auto", JAX finds all that itself: under Slurm or Open MPI, or on Cloud TPU.
    """
    # That service would catch the SIGTERM on which a run saves its checkpoint and ends.
    jax.config.update("jax_enable_preemption_service", False)
    if coordinator.lower() == "auto":
        try:
            jax.distributed.initialize()
        except ValueError:
            raise InputError(
                "--distributed auto found no Slurm, Open MPI or Cloud TPU job: give HOST:PORT of the first "
                "process instead"
            ) from None
        return
    address = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", coordinator, re.ASCII)
    if not address or not 0 < int(address[2]) < 65536:
        raise InputError(f"--distributed takes auto, or HOST:PORT of the first process, not {coordinator!r}")
    rank, size = launched()
    if size in (1, None):
        raise InputError(
            "--distributed HOST:PORT needs a launcher that starts several processes and tells their number, "
            "such as srun or mpiexec"
        )
    take_a_gpu(on_this_machine())
    # JAX would listen on every network, even for processes that only use loopback.
    bound = coordinator if address[1] in _LOOPBACK else None
    jax.distributed.initialize(
        coordinator, size, rank, coordinator_bind_address=bound, cluster_detection_method="deactivate"
    )


def take_a_gpu(place: Launch) -> None:
    """Hides all NVIDIA GPUs but one from a process that shares its machine. Call it before any array exists.

    Each process would otherwise reserve three quarters of the memory of every GPU. Processes that outnumber
    the GPUs that they see reserve none, and take memory as they need it.

    Args:
        place: this process's number among those on its machine, and how many they are.
    """
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = len(
        re.findall(r"[^,\s]+", listed) if listed is not None else [*_DEVICE_FILES.glob("nvidia[0-9]*")]
    )
    if not gpus or (place.size or 1) == 1:
        return
    if "JAX_CUDA_VISIBLE_DEVICES" not in os.environ:
        jax.config.update("jax_cuda_visible_devices", str(place.rank % gpus))
    if (place.size or 1) > gpus:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
