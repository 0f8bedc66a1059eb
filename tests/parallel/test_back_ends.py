"""Every back end against the serial run. `pytest -m slow` adds the combinations that take long to compile."""

import functools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from loopback import free_port

WORKER = Path(__file__).with_name("worker.py")
# The meshes are tiny, so nearly all the time goes into compiling.
ENVIRONMENT = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"}


@pytest.fixture(scope="module")
def run(request, tmp_path_factory):
    """The records (name, global numbers, values) of all processes of one job."""

    @functools.cache
    def job(task, geometry, back_end, size):
        folder = tmp_path_factory.mktemp("ranks")
        arguments = [WORKER, task, geometry, folder]
        if back_end == "devices":
            command = [sys.executable, *arguments, "--devices", str(size)]
            done = subprocess.run(
                command, env=os.environ | ENVIRONMENT, capture_output=True, text=True, timeout=1800
            )
        else:
            arguments += ["--coordinator", free_port()] if back_end == "distributed" else []
            done = request.getfixturevalue("mpiexec")(size, *arguments, env=ENVIRONMENT, timeout=1800)
        assert done.returncode == 0, done.stderr
        sizes, records = zip(*(pickle.loads(path.read_bytes()) for path in folder.iterdir()), strict=True)
        assert sizes == (size,) * (1 if back_end == "devices" else size)
        return [record for own in records for record in own]

    return job


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("task", "geometry", "back_end", "size"),
    [
        pytest.param("gradient", "shell", "mpi", 2, marks=pytest.mark.portable),
        pytest.param("loading", "sector", "mpi", 2, marks=[pytest.mark.portable, pytest.mark.slow]),
        ("creep", "shell", "mpi", 2),
        ("yielding", "sector", "mpi", 2),
        slow("gradient", "refined-sector", "mpi", 2),
        slow("patched", "refined-shell", "devices", 3),
        slow("loading", "refined-shell", "mpi", 2),
        slow("loading", "refined-shell", "devices", 3),
        slow("convection", "refined-shell", "devices", 2),
        slow("mantle", "refined-sector", "mpi", 2),
        slow("hessian", "shell", "mpi", 2),
        slow("gradient", "shell", "devices", 2),
        slow("gradient", "shell", "distributed", 2),
        slow("gradient", "sector", "mpi", 3),
        slow("gradient", "sector", "distributed", 2),
        slow("contrasts", "shell", "mpi", 3),
        slow("contrasts", "shell", "devices", 5),
        slow("patched", "shell", "mpi", 2),
        slow("patched", "shell", "devices", 5),
        slow("halo", "fine-shell", "mpi", 5),
        ("halo", "fine-shell", "devices", 5),
        slow("convection", "shell", "mpi", 3),
        slow("convection", "shell", "devices", 5),
        slow("convection", "sector", "distributed", 2),
        slow("layered", "shell", "devices", 3),
        slow("layered", "plane", "mpi", 2),
        slow("subduction", "plane", "mpi", 2),
        slow("subduction", "plane", "devices", 3),
        slow("mantle", "sector", "mpi", 2),
        slow("mantle", "shell", "devices", 3),
        slow("loading", "shell", "mpi", 2),
        slow("loading", "shell", "devices", 5),
        slow("loading", "shell", "distributed", 2),
        slow("polar", "polar-shell", "mpi", 2),
        slow("polar", "polar-shell", "devices", 3),
        slow("regional", "polar-shell", "mpi", 2),
        slow("regional", "polar-shell", "devices", 3),
        slow("transient", "shell", "mpi", 2),
        slow("fingerprint", "shell", "mpi", 2),
        slow("creep", "sector", "mpi", 2),
        slow("creep", "sector", "devices", 4),
        slow("hessian", "shell", "devices", 4),
        slow("hessian", "shell", "mpi", 3),
        slow("hessian", "shell", "mpi", 5),
        slow("hessian", "shell", "distributed", 2),
        slow("gradient", "fine-shell", "mpi", 5),
        slow("gradient", "fine-shell", "devices", 4),
        slow("gradient", "sector", "devices", 4),
        slow("uncompiled", "shell", "mpi", 2),
        slow("uncompiled", "shell", "distributed", 2),
        slow("hessian", "box", "mpi", 2),
        slow("hessian", "box", "devices", 4),
    ],
)
def test_a_parallel_run_matches_the_serial_one_whose_gradient_is_of_second_order(
    run, task, geometry, back_end, size
):
    """The usual run has flow, loading and convection with all their features on, each with a Taylor test."""
    serial = {name: values for name, _, values in run(task, geometry, "devices", 1)}
    if (remainders := serial.pop("taylor remainders", None)) is not None:
        assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.07)
    records = run(task, geometry, back_end, size)
    assert {name for name, _, _ in records} >= {*serial, "products 0"}
    for name, numbers, values in records:
        if name.startswith("products"):
            forward, transposed, without_halo = values
            assert forward == pytest.approx(transposed, rel=1e-12) and forward != pytest.approx(without_halo)
        else:
            tolerance = 1 if name == "iterations" else 1e-7 * np.abs(serial[name]).max()
            assert tolerance > 0, f"{name} is zero or NaN"
            np.testing.assert_allclose(values, serial[name][numbers], rtol=0, atol=tolerance, err_msg=name)
    for name, values in serial.items():
        held = np.zeros(values.shape, bool)
        for numbers in (numbers for other, numbers, _ in records if other == name):
            held[numbers] = True
        assert held.all(), f"no rank holds part of {name}"
