"""A plain run uses the cores that it is given."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray

from jaxcitcom import cores
from jaxcitcom.cases import read_case

FLOW = """
version = 1
viscosity = 1e21
mesh = { elements = 8, radial_elements = 16 }
output.max_degree = 2
density.sheets = [{ depth = 1e6, degree = 2, mass = 1e6 }]
"""
CONVECTION = """
version = 1
kind = "convection"
units = "nondimensional"
viscosity = 1.0
mantle.rayleigh = 1e4
time.steps = 1
mesh = { geometry = "box", x = [0, 1], y = [0, 1], z = [0, 1], elements = 32, radial_elements = 16 }
"""
# Any mesh with enough elements is then divided, so that a tiny one serves, on any machine.
EAGER = """
from jaxcitcom.cli import machine, main
machine.prepare_environment()
from jaxcitcom.cases.schema import geometry
machine.cpu_devices = lambda: 2
geometry._PART_UNKNOWNS, geometry._PART_ELEMENTS = 1, 4
main.main()
"""


@pytest.mark.parametrize(
    ("text", "changes", "parts"),
    [
        (FLOW, [], 6),  # 3 x 3074 x 33 unknowns.
        (FLOW, ["mesh.elements=4"], 1),
        (FLOW, ["mesh.elements=4", "mesh.radial_elements=2000"], 4),  # 192 surface elements.
        (FLOW, ["solver.verbose=true"], 1),
        (FLOW, ["solver.patches=0.1"], 1),
        (CONVECTION, [], 8),  # 3 x 4225 x 33.
        (CONVECTION, ["mesh={geometry='box', x=[0, 1, 2], y=[0, 1, 2], z=[0, 0.5, 1]}"], 1),
        (CONVECTION, ["tracers.per_element=8"], 1),
    ],
)
def test_a_part_has_50000_unknowns_and_48_surface_elements(text, changes, parts, tmp_path):
    (tmp_path / "case.toml").write_text(text)
    assert read_case(tmp_path / "case.toml", changes).useful_parts() == parts


@pytest.mark.parametrize(
    ("threads", "files", "devices"),
    [
        (8, {"cpu.max": "max 100000"}, 8),
        (8, {"cpu.max": "250000 100000"}, 3),
        (8, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        (8, {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        (64, {}, 16),
    ],
)
def test_devices_keep_within_the_cores_and_a_containers_quota(threads, files, devices, tmp_path, monkeypatch):
    """The files are as the Linux kernel's guides to cgroups 2 and to CFS bandwidth control describe them."""
    monkeypatch.setenv("NPROC", str(threads))
    monkeypatch.setattr(cores, "_GROUP", tmp_path)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_devices() == devices


def test_a_model_whose_copies_would_not_fit_stays_whole(tmp_path):
    (tmp_path / "case.toml").write_text(FLOW)
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from jaxcitcom.cases import read_case
from jaxcitcom.cases.driver import run, sizes
case = read_case("case.toml")
divided = run._built_for(case, 2)
room = sizes.process_bytes(case.build(None)) + 1
run.memory.available = lambda: room
print(divided.communicator.size, run._built_for(case, 2).communicator.size)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [b"2", b"1"]


def test_a_file_of_flags_and_a_second_command_in_one_process_do_no_harm(tmp_path):
    (tmp_path / "flags").write_text("--xla_cpu_enable_fast_math=false")
    script = """
from jaxcitcom.cli.machine import cores_as_devices, prepare_environment
assert prepare_environment()
import jax
print(jax.device_count(), cores_as_devices())
"""
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags"), "NPROC": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [b"1", b"1"]


@pytest.mark.portable
def test_a_plain_run_divides_the_mesh_among_its_cores_and_matches_one_part(tmp_path):
    (tmp_path / "case.toml").write_text(FLOW)
    small = ["--set=mesh={elements=1, radial_elements=2}", "--set=solver.tolerance=1e-10"]
    found = {}
    for name, options in ("plain", []), ("one", ["--devices=1"]):
        command = [sys.executable, "-c", EAGER, "run", "case.toml", "--output", name, *small, *options]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"NPROC": "2"}, text=True, capture_output=True
        )
        assert done.returncode == 0 and "deprecated" not in done.stderr, done.stderr
        parts = json.loads((tmp_path / name / "summary.json").read_text())["parts"]
        found[name] = parts, xarray.load_dataset(tmp_path / name / "results.nc").velocity_up.values
    assert (found["plain"][0], found["one"][0]) == (2, 1)
    np.testing.assert_allclose(found["plain"][1], found["one"][1], atol=1e-8 * abs(found["one"][1]).max())


@pytest.mark.portable
def test_blas_gets_one_thread_and_the_users_settings_stay():
    script = """
import json, os
from jaxcitcom.cli.machine import let_devices_wait, limit_blas_threads, prepare_environment
let_devices_wait()
limit_blas_threads()
prepare_environment()
import jax.numpy
print(json.dumps([os.environ[name] for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "XLA_FLAGS")]))
assert jax.numpy.ones(3).sum() == 3  # XLA aborts on a flag that it does not know.
"""
    own = "--xla_cpu_collective_call_terminate_timeout_seconds=77"
    environment = os.environ | {"MKL_NUM_THREADS": "3", "XLA_FLAGS": own}
    del environment["OPENBLAS_NUM_THREADS"]
    openblas, mkl, flags = json.loads(
        subprocess.check_output([sys.executable, "-c", script], env=environment)
    )
    assert (openblas, mkl) == ("1", "3")
    assert flags.startswith(own) and flags.count("terminate") == 1


def test_any_command_leaves_blas_one_thread_and_lets_devices_wait(tmp_path):
    script = """
from jaxcitcom.cli.main import app
app(["init", "flow"], standalone_mode=False)
import scipy.linalg, threadpoolctl
assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
import os
assert "terminate_timeout_seconds=10000000" in os.environ["XLA_FLAGS"]
"""
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)


@pytest.mark.portable
def test_after_any_command_starts_large_sums_are_those_of_numpy(tmp_path):
    """Left to itself JAX 0.10.2 gets both wrong on a CPU, the second in float64."""
    script = """
from jaxcitcom.cli.main import app
app(["init", "flow"], standalone_mode=False)
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
a, b = (random.normal(size=(14, n, 129, 129)).astype(np.float32) for n in (1, 2))
np.testing.assert_allclose(jax.jit(lambda a, b: (a * b).sum(0))(a, b), (a * b).sum(0), atol=1e-4)
rows = random.normal(size=(16385, 3))
found = jax.jit(jax.vmap(lambda row: ((np.eye(3) @ row) ** 2).sum()))(rows)
np.testing.assert_allclose(found, (rows**2).sum(1))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
