import gc
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

# Idle OpenBLAS threads spin, which starves the other workers. It reads this when NumPy loads it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The launchers and network layers of MPICH and Open MPI stay on loopback, also in a process that is alone.
if sys.platform == "linux":
    os.environ.update(HYDRA_IFACE="lo", FI_PROVIDER="tcp", FI_TCP_IFACE="lo", UCX_NET_DEVICES="lo")
    os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader", OMPI_MCA_oob_tcp_if_include="lo")
    os.environ.update(PRTE_MCA_if_include="lo", PMIX_MCA_ptl_base_if_include="lo")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# Tracing makes millions of objects that live on, which the collector would scan again and again.
gc.set_threshold(200_000)

# One cache for all workers and for the programs that tests start, away from the user's own.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache/compiled"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])

# Tests start more ranks than there are cores, so waiting ranks sleep. Open MPI needs leave to be root.
PATIENT_RANKS = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """The usual tests spend their time in compiling, and so skip optimising. Slow ones also run for long."""
    # An unknown flag is fatal. At level 0, LLVM's fast instruction selector gets some gradients wrong.
    if jax.__version__.startswith("0.10."):
        level = int(config.option.markexpr not in ("not slow", "portable"))
        flags = f"--xla_backend_optimization_level={level} --xla_backend_extra_options=-fast-isel=false"
        os.environ.setdefault("XLA_FLAGS", f"{flags} --xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets; tests that ask for it skip without one."""
    folder = os.environ.get("JAXCITCOM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the data sets: set JAXCITCOM_DATA")
    return Path(folder)


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and returns its status, output and errors."""

    from jaxcitcom.cli.main import main

    def run(*arguments):
        try:
            with pytest.raises(SystemExit) as caught:
                main([str(argument) for argument in arguments])
        finally:
            jax.config.update("jax_enable_x64", True)
        return caught.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def mpiexec():
    """`mpiexec(ranks, *arguments)` runs Python on that many ranks, and returns the finished process.

    Tests that ask for it skip without MPI, or fail if JAXCITCOM_REQUIRE_MPI is 1.
    """
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not launcher or not importlib.util.find_spec("mpi4jax"):
        give_up = pytest.fail if os.environ.get("JAXCITCOM_REQUIRE_MPI") == "1" else pytest.skip
        give_up("needs mpiexec and mpi4jax, which `make test` installs")

    def run(ranks, *arguments, timeout=600, env=None, cwd=None, options=()):
        command = [launcher, *options, "-n", str(ranks), sys.executable, *map(str, arguments)]
        environment = os.environ | PATIENT_RANKS | (env or {})
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, cwd=cwd, text=True, **pipes) as process:
            try:
                output = process.communicate(timeout=timeout)
            finally:
                # Asked to stop, the launcher ends its ranks too. Killed, it could leave them running.
                process.terminate()
        return subprocess.CompletedProcess(command, process.returncode, *output)

    return run
