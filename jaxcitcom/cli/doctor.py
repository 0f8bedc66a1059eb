"""`jaxcitcom doctor`: what is installed, and whether the ranks can talk to each other."""

import os
import platform
import shutil
import sys
from importlib import metadata

import typer

from jaxcitcom.cli.options import Devices, configure
from jaxcitcom.console import console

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
    import jax

    from jaxcitcom.cache import cache_compilations
    from jaxcitcom.cli.trials import exchange_works, store_verdict
    from jaxcitcom.parallel import choose_communicator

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
    _show("programs", store_verdict(communicator))
    _show(
        "data", os.environ.get("JAXCITCOM_DATA") or "downloaded when first used (JAXCITCOM_DATA is not set)"
    )
    passed = exchange_works(communicator)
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
    """A line that describes the MPI library and its launcher, or says why MPI is unavailable."""
    from jaxcitcom.parallel.installing import INSTALL_ADVICE
    from jaxcitcom.parallel.launch import first_line

    try:
        import mpi4jax
        from mpi4py import MPI
    except Exception as error:  # A broken build can fail in any way.
        cause = first_line(error)
        return (
            f"unavailable ({cause}). Serial runs and --devices work without it. To install: {INSTALL_ADVICE}"
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    launcher = shutil.which("mpiexec") or shutil.which("mpiexec", path=os.path.dirname(sys.executable))
    cuda = "with" if mpi4jax.has_cuda_support() else "without"
    return f"{library}; mpi4jax {cuda} CUDA; mpiexec: {launcher or 'not found'}"
