"""Prepares a process so that a run uses all the cores of its CPU."""

import contextlib
import os
import sys
from importlib.metadata import version

from jaxcitcom.cores import cpu_devices
from jaxcitcom.job import launched

_BLAS_VARIABLES = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_PATIENT_DEVICES = (
    "--xla_cpu_collective_call_warn_stuck_timeout_seconds=10000000 "
    "--xla_cpu_collective_call_terminate_timeout_seconds=10000000"
)
"""XLA's flags for CPU devices that wait for each other. By default a run that is paused for 40 s aborts."""


def prepare_environment() -> None:
    """Sets the variables that NumPy and JAX read on import, unless the user has set them or JAX is imported.

    BLAS gets one thread: a forward run's dense matrices are small, and idle BLAS threads spin on XLA's cores.
    """
    if "jax" in sys.modules:
        return
    for name in _BLAS_VARIABLES:
        os.environ.setdefault(name, "1")
    if "xla_cpu_collective_call" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_PATIENT_DEVICES}".strip()
    if version("jax").startswith("0.10."):
        # XLA's older partitioner compiles for devices a sixth sooner, and logs that it is deprecated.
        os.environ.setdefault("JAX_USE_SHARDY_PARTITIONER", "0")
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")


def cores_as_devices() -> int:
    """Makes each core of the CPU a JAX device, and returns among how many of them a mesh may be divided.

    That is 1 on an accelerator, or in a job of several processes. Call it before JAX starts its back end.
    """
    import jax

    if launched().size != 1 or jax.distributed.is_initialized():
        return 1
    # A program that calls the command may have started the back end, which then keeps its devices.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cpu_devices())
    return min(jax.device_count(), cpu_devices()) if jax.default_backend() == "cpu" else 1
