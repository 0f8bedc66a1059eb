"""All runs here share one compiled step."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import jaxcitcom as jc
from jaxcitcom.cases import read_case
from jaxcitcom.cases.driver.run import Run

CASE = """
version = 1
kind = "convection"
units = "nondimensional"
viscosity = 1.0
mantle.rayleigh = 1e4
temperature.initial.perturbations = [{ degree = 1, cos = 0.1 }]
tracers = { flavour = { depths = [0, 0.5], values = [0, 1] }, buoyancy_number = [0, 0.0] }
time = { steps = 400, steady = 1e-4, courant = 3 }
mesh = { geometry = "box", x = [0, 1], y = [0, 0.125], z = [0, 1], elements = [8, 1], radial_elements = 8 }

[output]
every = 60
vtk = true
"""
DENSE = ["tracers.buoyancy_number=[0, 0.1]", "time.steady=0.05"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("convection") / "case.toml"
    path.write_text(CASE)
    return path


@pytest.fixture(scope="module")
def whole(case):
    Run(case.parent / "whole").start(read_case(case))
    return case.parent / "whole"


def test_the_steady_state_is_that_of_blankenbach(whole):
    """Case 1a of Blankenbach et al. (1989)."""
    summary, file = json.loads((whole / "summary.json").read_text()), xr.load_dataset(whole / "results.nc")
    assert summary["ending"] == "steady" and summary["steps"] == file.step[-1]
    for name, published in (
        ("top_nusselt", 4.884409),
        ("bottom_nusselt", 4.884409),
        ("rms_velocity", 42.864947),
    ):
        assert summary["time_means"][name]["mean"] == pytest.approx(published, rel=2e-3)
    assert abs(file.volume_error_1).max() < 0.03 and 0.1 < file.entrainment_1[-1] / file.volume_1[-1] < 0.4
    numbers = file.tracer_number.values
    assert sorted(numbers[numbers >= 0]) == list(range(64 * 40))


def test_the_series_and_the_snapshots_agree(whole):
    table = np.genfromtxt(whole / "series.csv", delimiter=",", names=True, skip_header=1)
    files = json.loads((whole / "steps.vtkhdf.series").read_text())["files"]
    snapshot, reader = xr.load_dataset(whole / "step_000060.nc"), vtkHDFReader()
    assert files[1]["time"] == pytest.approx(table["time"][60]) == snapshot.time.item()
    reader.SetFileName(str(whole / files[1]["name"]))
    reader.Update()
    temperature = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("temperature"))
    np.testing.assert_array_equal(temperature, snapshot.temperature.values.ravel())


def test_a_result_can_start_a_case_on_another_mesh(case, whole):
    changes = ["temperature.initial=whole/results.nc", "mesh.elements=[16, 2]", "mesh.radial_elements=16"]
    model = jc.load(case, [*changes, 'tracers={ file = "whole/results.nc" }'])
    file = xr.load_dataset(whole / "results.nc")
    found = model.mesh.evaluate(model.temperature, file.column_x.values[:, None], 0.0, file.level.values)
    np.testing.assert_allclose(found, file.temperature, atol=1e-4)
    assert (model.swarm.flavour == 1).sum() == (file.tracer_flavour == 1).sum().item()


@pytest.mark.slow
def test_a_long_run_that_cannot_write_keeps_the_old_results_and_resumes(
    case, whole, command, tmp_path, monkeypatch
):
    def full_disk(path, *_):
        raise OSError(28, "No space left on device", str(path))

    folder = shutil.copytree(whole, tmp_path / "out")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    arguments = "run", case, "--output", folder, "--set=output={ checkpoint_minutes = 0 }"
    with monkeypatch.context() as patch:
        patch.setattr("jaxcitcom.cases.driver.run.write_netcdf", full_disk)
        status, _, err = command(*arguments, "--force")
    assert status == 1 and "out/results.nc could not be written: No space" in err and "--resume" in err
    assert {name: (folder / name).read_bytes() for name in before} == before
    status, _, err = command(*arguments, "--resume")
    assert (status, "Step" in err) == (0, False)
    assert {path.name for path in folder.iterdir()} == {"results.nc", "series.csv", "summary.json"}
    again, first = (xr.load_dataset(own / "results.nc") for own in (folder, whole))
    np.testing.assert_allclose(again.temperature, first.temperature, atol=1e-4)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_one(case, command, tmp_path, monkeypatch):
    arguments = ["run", case, *(f"--set={change}" for change in (*DENSE, "output.checkpoint_minutes=0"))]
    checkpoint = Run.checkpoint

    def dying(self, saved, mesh):
        checkpoint(self, saved, mesh)
        if saved["state"].step == 20:
            raise OSError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(Run, "checkpoint", dying)
        assert command(*arguments, "--output", tmp_path / "broken")[0] == 1
    status, _, err = command(*arguments[:-1], "--output", tmp_path / "broken", "--resume")
    assert (status, "Step 10" in err, "Step 30" in err) == (0, False, True)
    assert command(*arguments[:-1], "--output", tmp_path / "unbroken")[0] == 0
    first, second = (xr.load_dataset(tmp_path / name / "results.nc") for name in ("broken", "unbroken"))
    xr.testing.assert_equal(first, second)
    assert sorted(path.name for path in (tmp_path / "broken").iterdir()) == sorted(
        path.name for path in (tmp_path / "unbroken").iterdir()
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("mantle.rayleigh=1e9", "The temperature has blown up"),
        pytest.param("time.courant=40", "Tracers would cross", marks=pytest.mark.slow),
    ],
)
def test_a_failed_run_names_the_cause_and_keeps_its_last_good_state(case, command, tmp_path, change, cause):
    status, _, err = command("run", case, "--output", tmp_path, "--set", change)
    assert (status, cause in err, "Traceback" in err) == (1, True, False), err
    leaves = json.loads((tmp_path / "checkpoint/manifest.json").read_text())["leaves"]
    ((rows,),) = (shape for name, _, shape, _ in leaves if name.endswith("/series.time"))
    assert f"holds step {rows - 1}" in err and not (tmp_path / "results.nc").exists()
    if "courant" in change:
        assert command("run", case, "--output", tmp_path, "--resume")[0] == 0


@pytest.mark.slow
def test_a_checkpoint_of_one_process_resumes_on_three(case, whole, command, mpiexec, tmp_path):
    assert command("run", case, "--output", tmp_path / "one", "--set", "time.courant=40")[0] == 1
    shutil.copytree(tmp_path / "one", tmp_path / "three")
    assert command("run", case, "--output", tmp_path / "one", "--resume")[0] == 0
    done = mpiexec(3, "-m", "jaxcitcom", "run", case, "--output", tmp_path / "three", "--resume")
    assert done.returncode == 0, done.stderr
    first, second = (xr.load_dataset(tmp_path / name / "results.nc") for name in ("one", "three"))
    np.testing.assert_array_equal(first.tracer_number, second.tracer_number)
    for name in ("temperature", "tracer_x", "tracer_z"):
        np.testing.assert_allclose(first[name], second[name], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("time={ courant = 1 }", "say when the run ends"),
        ("time.unit=Myr", "diffusion times"),
        ("mantle.approximation=truncated-anelastic", "dissipation_number"),
        ('viscosity={ radial = 1, laws = [{ type = "yielding" }] }', "strength: missing"),
        ('viscosity={ radial = 1, laws = [{ type = "limits", stress = 1 }] }', "limits has only"),
        ("temperature.top_flux=1", "a conductive start needs"),
        ("temperature.initial=missing.nc", "there is no file"),
        ("boundaries.bottom=free-surface", "only the top"),
        ("boundaries.top={ stages = [{ velocity = [1, 0, 0] }] }", "times: missing"),
        ("tracers.buoyancy_number=[0]", "from 0 to 0"),
        ("output.maps=['geoid']", "only a whole shell"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(case, command, tmp_path, change, cause):
    status, _, err = command("run", case, "--output", tmp_path / "out", "--set", change)
    assert (status, cause in err, (tmp_path / "out").exists()) == (2, True, False), err
