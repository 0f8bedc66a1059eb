"""`jaxcitcom doctor`: what is installed, and whether the ranks can talk to each other."""

import os
import platform
import shutil
import sys
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import typer

from jaxcitcom.cache import cache_compilations
from jaxcitcom.cli.console import console
from jaxcitcom.cli.options import Devices, configure
from jaxcitcom.parallel import Communicator, HaloPlan, Local, choose_communicator
from jaxcitcom.parallel.launch import INSTALL_ADVICE

_PACKAGES = (
    "jaxcitcom",
    "jax",
    "jaxlib",
    "numpy",
    "equinox",
    "orbax-checkpoint",
    "h5netcdf",
    "mpi4py",
    "mpi4jax",
)


def doctor(devices: Devices = None) -> None:
    """Show versions, devices and ranks, and try an exchange. It also runs under mpiexec."""
    configure(devices)
    _show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in _PACKAGES:
        _show(package, _version(package))
    _show("MPI", _mpi())
    communicator = choose_communicator(devices)
    kinds = ", ".join(sorted({device.device_kind for device in jax.local_devices()}))
    _show("devices", f"{jax.local_device_count()} in this process ({kinds})")
    if jax.default_backend() == "cpu" and shutil.which("nvidia-smi"):
        _show("GPU", 'JAX sees none. If this machine has one: pip install "jax[cuda13]"')
    _show("ranks", f"{communicator.size}, in {communicator.process[1]} process(es)")
    _show("cache", str(cache_compilations()))
    _show(
        "data", os.environ.get("JAXCITCOM_DATA") or "downloaded when first used (JAXCITCOM_DATA is not set)"
    )
    passed = _exchange_works(communicator)
    _show("exchange", "correct" if passed else "WRONG: rebuild mpi4py and mpi4jax for this MPI and this JAX")
    if not passed:
        raise typer.Exit(1)


def _show(name: str, text: str) -> None:
    console().print(f"{name:<17} {text}")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _mpi() -> str:
    try:
        import mpi4jax
        from mpi4py import MPI
    except Exception as error:  # A broken build can fail in any way.
        cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
        return (
            f"unavailable ({cause}). Serial runs and --devices work without it. To install: {INSTALL_ADVICE}"
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    launcher = shutil.which("mpiexec") or shutil.which("mpiexec", path=os.path.dirname(sys.executable))
    cuda = "with" if mpi4jax.has_cuda_support() else "without"
    return f"{library}; mpi4jax {cuda} CUDA; mpiexec: {launcher or 'not found'}"


def _exchange_works(communicator: Communicator) -> bool:
    """A halo sum and a global sum in compiled code, on a chain where rank r holds columns r and r + 1."""
    size = communicator.size
    plan = HaloPlan([np.array([rank, rank + 1]) for rank in range(size)])
    chain = communicator.distribute(lambda rank: (plan.halo(rank, communicator), np.full(2, rank + 1.0)))

    def squares(local: Local) -> jax.Array:
        halo, values = local.value
        return communicator.sum(jnp.sum(halo.sum(values) ** 2))

    columns = np.convolve(np.arange(1, size + 1), [1, 1])
    expected = np.sum(columns[:-1] ** 2 + columns[1:] ** 2)
    return bool(jax.jit(lambda local: communicator.run(squares, local))(Local(chain)) == expected)
