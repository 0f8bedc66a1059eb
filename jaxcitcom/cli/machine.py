"""Prepares a process so that a run uses all the cores of its CPU."""

import contextlib
import functools
import os
import platform
import sys
from importlib.metadata import version
from importlib.util import find_spec

from jaxcitcom.cores import cpu_devices
from jaxcitcom.job import launched

_BLAS_VARIABLES = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_PATIENCE = 10**7
"""The seconds for which one CPU device waits for another."""
_LEAN_LLVM = (
    "xla_cpu_disable_slp_vectorizer=true",
    "-force-vector-interleave=1",
    "-enable-epilogue-vectorization=false",
    "-unroll-runtime=false",
    "-unroll-allow-partial=false",
    "-enable-misched=false",
    "-enable-post-misched=false",
    "-disable-lsr",
)
"""Switches for LLVM's passes that take a quarter of the compiling on an x86 CPU, and speed up no solver."""


@functools.cache
def prepare_environment() -> bool:
    """Sets the variables that JAX reads on import, unless the user has set them.

    It returns False and sets none if JAX was imported first, as when a program calls the command.
    """
    if "jax" in sys.modules:
        return False
    if version("jax").startswith("0.10.") and not any(map(find_spec, ("jax_plugins", "libtpu"))):
        _hasten_compiler()
    return True


def let_devices_wait() -> None:
    """Keeps CPU devices from aborting after waiting 40 s for each other, as over a laptop's sleep."""
    # XLA refuses a flag that it does not know, so each is set only for versions of JAX known to have it.
    if "jax" not in sys.modules and version("jax").startswith(("0.10.", "0.11.", "0.12.")):
        _add_flag("xla_cpu_collective_call_terminate_timeout_seconds", str(_PATIENCE))


def limit_blas_threads() -> None:
    """Gives BLAS one thread, unless the user has chosen or NumPy is already loaded.

    The dense matrices are small, and idle BLAS threads spin on XLA's cores: the radial twin would take twice
    as long.
    """
    if "numpy" not in sys.modules:
        for name in _BLAS_VARIABLES:
            os.environ.setdefault(name, "1")


def avoid_wrong_sums() -> None:
    """Keeps JAX 0.10.2 from fusing reductions on a CPU, which it may get wrong (jax-ml/jax#39103)."""
    if "jax" not in sys.modules and version("jaxlib") == "0.10.2":
        _add_flag("xla_cpu_experimental_ynn_fusion_type", "-reduce")


def _hasten_compiler() -> None:
    """Sets what was measured with JAX 0.10 on CPUs alone, and would reach an accelerator's compiler too."""
    # XLA's older partitioner compiles for devices a sixth sooner, and warns each time that it is deprecated.
    # A log level of 1 is JAX's default, which a Python program that started this one passes on.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "0":
        os.environ.setdefault("JAX_USE_SHARDY_PARTITIONER", "0")
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = max(os.environ.get("TF_CPP_MIN_LOG_LEVEL", ""), "2")
    if platform.machine() in ("x86_64", "AMD64"):
        _add_flag("xla_backend_extra_options", ",".join(_LEAN_LLVM))


def _add_flag(name: str, value: str) -> None:
    """Adds a flag to `XLA_FLAGS`, unless the user has set it or the variable names a file of flags."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if name not in flags and flags[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} --{name}={value}".strip()


def cores_as_devices() -> int:
    """Makes each core of the CPU a JAX device, and returns among how many of them a mesh may be divided.

    That is 1 on an accelerator, or in a job of several processes. Call it before JAX starts its back end.
    """
    import jax

    if launched().size != 1:
        return 1
    if prepare_environment() and "JAX_NUM_CPU_DEVICES" not in os.environ:
        # After an earlier command in this process, the back end keeps its devices.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cpu_devices())
    return min(jax.device_count(), cpu_devices()) if jax.default_backend() == "cpu" else 1
