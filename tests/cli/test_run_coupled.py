import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.cases.driver.run import Run

MEMBER = """
version = 1
kind = "convection"
units = "nondimensional"
viscosity = 1.0
mantle.rayleigh = 1e4
temperature.initial.perturbations = [{ degree = 1, cos = 0.1 }]
time = { steps = 25, step = 1e-3 }
solver.tolerance = 1e-10
mesh = { geometry = "box", x = [0, 1], y = [0, 1], z = [0, 1], elements = [4, 2], radial_elements = 4 }
"""
CASE = """
version = 1
kind = "coupled"
two_way = true
containing = "box.toml"

[embedded.middle]
case = "box.toml"
set = ["mesh.x=[0.3, 0.7]", "mesh.y=[0.2, 0.9]", "time.step=5e-4", "output.every=20", "output.vtk=true"]
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "box.toml").write_text(MEMBER)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_a_case_loads_as_a_coupled_model(case):
    model = jc.load(case)
    assert model.two_way and model.mesh is model.containing.mesh
    assert [float(own.stepping.step) for own in model.models] == [1e-3, 5e-4]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ('embedded.middle.set=["mesh.x=[0.5, 1.5]"]', "embedded.middle: its domain is not inside .* x 1.125"),
        (
            'embedded.middle.set=["mesh.elemnts=2"]',
            "box.toml: --set mesh.elemnts=2: .* did you mean elements",
        ),
        ("containing=case.toml", "not 'coupled'"),
        ("containing=missing.toml", "there is no file"),
        ('embedded={ "../up" = "box.toml" }', "cannot name a folder"),
        (
            "embedded.middle.units={ length = 1, time = 1, stress = 1, temperature = 1 }",
            "line 5: .* give its units",
        ),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(case, command, change, cause):
    status, _, err = command("run", case, "--output", case.parent / "out", "--set", change)
    assert (status, "Traceback" in err, (case.parent / "out").exists()) == (2, False, False)
    assert re.search(cause, " ".join(err.split())), err


@pytest.mark.slow
def test_a_killed_run_resumes_alone_or_on_two_groups_of_ranks(case, command, mpiexec, monkeypatch):
    checkpoint, folder = Run.checkpoint, case.parent

    def dying(self, saved, mesh):
        checkpoint(self, saved, mesh)
        if saved["state"].clocks[0].steps > 10:
            raise OSError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(Run, "checkpoint", dying)
        assert command("run", case, "--output", folder / "broken", "--set", "checkpoint_minutes=0")[0] == 1
    shutil.copytree(folder / "broken", folder / "groups")
    assert command("run", case, "--output", folder / "broken", "--resume")[0] == 0
    assert command("run", case, "--output", folder / "whole")[0] == 0
    changes = "--set", "checkpoint_minutes=0", "--set", "embedded.middle.ranks=2"
    done = mpiexec(3, "-m", "jaxcitcom", "run", case, "--output", folder / "groups", "--resume", *changes)
    assert done.returncode == 0, done.stderr
    for name in ("results.nc", "middle/results.nc", "middle/step_000020.nc"):
        whole, broken, groups = (
            xr.load_dataset(folder / own / name) for own in ("whole", "broken", "groups")
        )
        xr.testing.assert_equal(broken, whole)
        for field in ("temperature", "velocity_x", "rms_velocity"):
            np.testing.assert_allclose(
                groups[field], whole[field], atol=1e-7 * abs(whole[field]).max().item()
            )
    summary = json.loads((folder / "groups/summary.json").read_text())
    assert (summary["steps"], summary["embedded"]["middle"]["steps"], summary["processes"]) == (25, 50, 3)
    assert all((folder / "groups" / name).is_file() for name in summary["files"])
