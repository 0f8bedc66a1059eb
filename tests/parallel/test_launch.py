import os
import subprocess
import sys

import pytest

from jaxcitcom import Box, InputError
from jaxcitcom.job import launched

MESH = "import jaxcitcom as jc; mesh = jc.SphericalShell(1, [1, 2]); "
# In one write, since the launcher may put another rank's output between two.
SAY_COLUMNS = "import os; os.write(1, b'%d;' % mesh.element_shape[0])"


@pytest.fixture
def broken_mpi4jax(tmp_path):
    (tmp_path / "mpi4jax.py").write_text("raise OSError('undefined symbol: ompi_mpi_comm_world')")
    return {"PYTHONPATH": str(tmp_path)}


@pytest.mark.portable
def test_an_error_on_one_rank_ends_the_job_with_one_message(mpiexec):
    """The other ranks are inside a compiled global sum, which they would never leave."""
    script = (
        MESH + "assert mesh.communicator.process[0] != 1, 'ran' + 'k one'; mesh.sum(mesh.element_volumes)"
    )
    done = mpiexec(3, "-c", script + ".item()", timeout=120)
    assert done.returncode != 0
    assert done.stderr.count("AssertionError: rank one") == done.stderr.count("Traceback") == 1


def test_input_that_is_bad_on_one_rank_only_is_reported_once(mpiexec):
    script = MESH + "jc.FlowModel(mesh, 1.0 - mesh.communicator.process[0]); mesh.communicator.barrier()"
    done = mpiexec(2, "-c", script, timeout=120)
    assert done.returncode != 0 and done.stderr.count("viscosity must be positive") == 1


def test_a_broken_mpi4jax_refuses_once_under_mpiexec(mpiexec, broken_mpi4jax):
    done = mpiexec(2, "-c", MESH + "print('went on')", env=broken_mpi4jax, timeout=120)
    assert done.returncode == 2 and "went on" not in done.stdout
    assert done.stderr.count("mpi4jax does not load (OSError") == 1 and "pip install" in done.stderr


def test_a_broken_mpi4jax_leaves_serial_runs_alone(broken_mpi4jax):
    command = [sys.executable, "-c", MESH + "print(mesh.element_shape)"]
    done = subprocess.run(
        command, env=os.environ | broken_mpi4jax, capture_output=True, text=True, check=True
    )
    assert done.stdout == "(12, 1)\n"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "3"}, (2, 3)),
        ({"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8"}, (5, 8)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, (0, 1)),
        ({"PALS_RANKID": "3"}, (3, None)),
        ({"PMIX_RANK": "1"}, (1, None)),
        ({"PMI_ID": "1", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}, (1, None)),
        ({"PMIX_RANK": "0", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}, (0, 1)),
    ],
    ids=["Open MPI", "srun", "a batch script", "PALS", "PMIx", "Hydra under Slurm", "srun of one task"],
)
def test_launchers_are_known_by_their_variables(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launched() == expected


@pytest.mark.portable
def test_ranks_that_are_told_only_their_number_make_one_run(mpiexec):
    """MPI starts first, and the launcher's own variables then give way to the one."""
    script = f"""
import os
from mpi4py import MPI
for name in [name for name in os.environ if name.startswith(("PMI", "OMPI_COMM"))]:
    del os.environ[name]
os.environ["PALS_RANKID"] = str(MPI.COMM_WORLD.Get_rank())
{MESH}{SAY_COLUMNS}
"""
    done = mpiexec(2, "-c", script, timeout=120)
    assert (done.returncode, done.stdout) == (0, "6;6;"), done.stderr


def test_mpichs_launcher_with_a_port_makes_one_run(mpiexec):
    if "Open MPI" in mpiexec(1, "-c", "from mpi4py import MPI; print(MPI.get_vendor())").stdout:
        pytest.skip("-pmi-port is an option of MPICH")
    options = "-pmi-port", "-localhost", "127.0.0.1"
    done = mpiexec(2, "-c", MESH + SAY_COLUMNS, options=options, timeout=120)
    assert (done.returncode, done.stdout) == (0, "6;6;"), done.stderr


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, {"PALS_RANKID": "1"}],
)
def test_a_process_without_its_fellows_is_refused_and_told_how_to_run_alone(variables):
    def run(**more):
        command = [sys.executable, "-c", MESH + "print(mesh.element_shape)"]
        return subprocess.run(command, env=os.environ | variables | more, capture_output=True, text=True)

    refused = run()
    assert (refused.returncode, refused.stdout) == (2, "") and "set JAXCITCOM_SERIAL=1" in refused.stderr
    assert run(JAXCITCOM_SERIAL="1").stdout == "(12, 1)\n"


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ("del jax.interpreters.partial_eval.dce_rules", 0),
        ("jax.interpreters.ad.defjvp = lambda rule: None", 2),
    ],
    ids=["a private table has gone", "a rule has changed"],
)
def test_a_jax_that_has_changed_is_met_with_the_versions_to_install(mpiexec, change, status):
    done = mpiexec(2, "-c", f"import jax, mpi4jax; {change}; {MESH}", timeout=120)
    assert done.returncode == status and '"jax>=0.10,' in done.stderr, done.stderr


def test_ranks_cannot_each_take_several_devices(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PMI_RANK": "0", "PMI_SIZE": "2"})
    with pytest.raises(InputError, match="one device"):
        Box([0, 1], [0, 1], [0, 1], devices=2)
