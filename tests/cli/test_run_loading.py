"""Loading cases from the command line: what is stored, and going on from a checkpoint."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import jaxcitcom as jc
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cli.main import main
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.radial import love_numbers, periodic_response

EXAMPLES = Path(__file__).parents[2] / "examples/cases"
# The disc covers the box, so the rock is in uniaxial strain. Gravity is too weak to matter.
BOX = """version = 1
kind = "loading"
mesh = { geometry = "box", x = [0, 1e5], y = [0, 1e5], z = [-1e5, 0], elements = 2, radial_elements = 1 }
planet = { radius = 6e6, core_radius = 3e6, core_density = 1e4, density = 100, gravity = 1 }
shear_modulus = 3e10
bulk_modulus = 6e10
viscosity = 3e20
load.discs = [{ center = [0, 0], radius = 1e6, density = 1000, height = 1000 }]
time = { unit = "seconds", results = [0, 1e10, 4e10], fields = [0, 1e10], max_step = 1e9 }
solver.tolerance = 1e-7
output = { stations = { 'Å $x^$' = [3e4, 1e4] }, vtk = true, maps = ["uplift"], curves = true }
"""
SHELL = """version = 1
kind = "loading"
mesh = { elements = 2, radial_elements = 4 }
planet = "M3-L70-V01"
load.harmonics = [{ degree = 2, order = 1, mass = 1e5 }]
time = { results = [0, 1000, 4000], fields = [4000], max_step = 100 }
solver.tolerance = 1e-6
output = { max_degree = 3, stations = { north = [0, 45] }, maps = ["geoid_rate"] }
"""
SEA = """version = 1
kind = "loading"
mesh = { elements = 2, radial_elements = 4 }
planet = "M3-L70-V01"
rotation = true
ice.spacing = 10
ice.caps = [{ center = [30, 60], radius = 3e6, times = [-8, -4, 0], height = [0, 2000, 500] }]
ocean.topography = "bed.nc"
time = { unit = "kyr", results = [-4, 0], max_step = 0.25 }
solver.tolerance = 1e-7
output = { max_degree = 4, stations = { north = [0, 45] } }
"""


def run(case, folder, *options):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", str(case), "--output", str(folder), *options])
    return xr.load_dataset(folder / "results.nc")


def solved(factory, text):
    folder = factory.mktemp("loading")
    (folder / "case.toml").write_text(text, "utf-8")
    return folder / "case.toml", run(folder / "case.toml", folder / "whole")


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    return solved(tmp_path_factory, BOX)


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    return solved(tmp_path_factory, SHELL)


def kill_after_a_checkpoint(case, folder):
    command = [sys.executable, "-m", "jaxcitcom", "run", case, "--output", folder]
    with subprocess.Popen([*command, "--set=output.checkpoint_minutes=0"], stderr=subprocess.PIPE) as child:
        assert any(line.startswith(b"Step 10 of") for line in child.stderr)
        child.kill()
    assert not (folder / "results.nc").exists()
    return folder


@pytest.fixture(scope="module")
def killed(box):
    return kill_after_a_checkpoint(box[0], box[0].parent / "killed")


def assert_same(folder, whole, ignored=()):
    """Each variable is measured against the largest that has its units, since some are zero."""
    resumed = xr.load_dataset(folder / "results.nc")
    assert set(resumed.variables) == set(whole.variables)
    for name, values in whole.drop_vars(ignored).data_vars.items():
        alike = [other.values for other in whole.data_vars.values() if other.units == values.units]
        scale = max(np.abs(other[np.isfinite(other)]).max() for other in alike)
        np.testing.assert_allclose(resumed[name], values, atol=1e-4 * scale, err_msg=name)
    assert not (folder / "checkpoint").exists()


def test_a_column_compacts_and_relaxes_as_the_closed_form_says(box):
    """Under a weight P, the deviatoric s_zz starts at -P 4 mu / (3 K + 4 mu) and decays exponentially."""
    file, rate = box[1], 0.6 / 1e10
    stress = -0.4e6 * np.exp(-rate * file.time.values)
    np.testing.assert_allclose(file.station_uplift.sel(station="Å $x^$"), -(1e6 + stress) / 6e5, rtol=2e-3)
    np.testing.assert_allclose(file.surface_displacement_z[4], -(1e6 + stress) / 6e5, rtol=2e-3)
    np.testing.assert_allclose(file.station_uplift_rate[:, 0], rate * stress / 6e5, rtol=1e-2)
    np.testing.assert_allclose(file.stress_z_z[0, 0], stress[:2], rtol=2e-3)
    np.testing.assert_allclose(file.stress_x_x[0, 0], -stress[:2] / 2, rtol=2e-3)
    np.testing.assert_allclose(file.mean_stress[:, 0], -(0.75**0.5) * stress[:2], rtol=2e-3)
    np.testing.assert_allclose(file.pressure[0, 0], 1e6 + stress[:2], rtol=2e-3)
    np.testing.assert_allclose(file.strain_rate_z_z[0, 0, 1], rate * stress[1] / 9e10, rtol=1e-2)
    np.testing.assert_allclose(file.total_dissipation, 1e15 * 0.75 * stress**2 / 3e20, rtol=5e-3)
    np.testing.assert_allclose(
        (file.dissipation * file.volume).sum(["element", "layer"]), file.total_dissipation[:2]
    )
    np.testing.assert_allclose(file.viscosity, 3e20)
    summary = json.loads((box[0].parent / "whole/summary.json").read_text())
    assert summary["files"] == ["stations.csv", "results.nc", "results.vtkhdf", "uplift.png", "curves.png"]
    assert summary["iterations"] > 0 and all(
        summary["seconds"][key] > 0 for key in ("setup", "compile", "solve")
    )


def test_vtk_reads_each_field_time_as_a_step(box):
    reader, file = vtkHDFReader(), box[1]
    reader.SetFileName(str(box[0].parent / "whole/results.vtkhdf"))
    reader.UpdateInformation()
    assert reader.GetNumberOfSteps() == 2
    for step, time in enumerate(file.field_time.values):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutput()
        displacement = vtk_to_numpy(grid.GetPointData().GetArray("displacement"))
        np.testing.assert_allclose(displacement[:, 2], file.displacement_z[..., step].values.ravel())
        stress = vtk_to_numpy(grid.GetCellData().GetArray("stress"))
        np.testing.assert_allclose(stress, file.stress[..., step].values.ravel())


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_devices(box, killed, tmp_path):
    folder = shutil.copytree(killed, tmp_path / "out")
    command = [
        sys.executable,
        "-m",
        "jaxcitcom",
        "run",
        box[0],
        "--output",
        folder,
        "--resume",
        "--devices=2",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "in 2 parts" in done.stderr and "Step 10 of" not in done.stderr and "WARNING" not in done.stderr
    assert_same(folder, box[1])


def test_a_checkpoint_refuses_another_case(box, killed, command):
    notes = checkpoint_notes(killed / "checkpoint")
    status, _, err = command("run", box[0], "--output", killed, "--resume", "--set", "viscosity=4e20")
    assert (status, "other settings" in err) == (2, True)
    assert checkpoint_notes(killed / "checkpoint") == notes


def test_a_failed_step_ends_the_run_and_leaves_the_last_good_state(box, command, tmp_path, monkeypatch):
    # A real failure would cost another compilation, so step 25 is only marked as one.
    solve, calls = Run.solve, []

    def failing(self, function, *arguments, label):
        output = solve(self, function, *arguments, label=label)
        if not isinstance(output, tuple):
            return output
        calls.append(state := output[0])
        failed = state.status.converged.at[25].set(state.done <= 25)
        return eqx.tree_at(lambda state: state.status.converged, state, failed), None

    with monkeypatch.context() as patch:
        patch.setattr(Run, "solve", failing)
        status, _, err = command("run", box[0], "--output", tmp_path)
    assert (status, "Step 25 failed" in err, int(calls[-1].done)) == (1, True, 30)
    status, _, err = command("run", box[0], "--output", tmp_path, "--resume")
    assert (status, "Step 20 of" in err, "Step 30 of" in err) == (0, False, True)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), box[1])


def test_one_harmonic_gives_the_love_numbers_of_the_twin(shell):
    file, planet = shell[1], jc.earth_model("M3-L70-V01")
    twin = np.array(love_numbers(planet, 2, file.time.values))[:, 0]
    np.testing.assert_allclose([file.love_h, file.love_k, file.love_l], twin, rtol=0.01)
    assert (file.love_degree, file.love_order) == (2, 1) and file.love_h_dispersion.max() < 0.01
    # The harmonic is -sqrt(15 / 16 pi) sin(2 colatitude) cos(longitude).
    potential = 4 * np.pi * planet.gravitational_constant * planet.radius / 5 * 1e5
    size = -np.sqrt(15 / (16 * np.pi)) * potential / planet.gravity_at(planet.radius)
    np.testing.assert_allclose(file.station_uplift[:, 0], size * twin[0], rtol=0.01)
    np.testing.assert_allclose(file.geoid.sel(latitude=45, longitude=1), size * (1 + twin[1]), rtol=0.02)
    np.testing.assert_allclose(file.north.sel(latitude=1, longitude=1), 2 * size * twin[2], rtol=0.02)


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_ranks(shell, mpiexec, tmp_path):
    folder = kill_after_a_checkpoint(shell[0], tmp_path)
    done = mpiexec(2, "-m", "jaxcitcom", "run", shell[0], "--output", folder, "--resume")
    assert done.returncode == 0, done.stderr
    assert "Step 10 of" not in done.stderr and done.stderr.count("Step 41 of") == 1
    assert_same(folder, shell[1])


@pytest.mark.slow
def test_the_icy_moon_has_the_complex_love_numbers_of_the_twin(tmp_path):
    case = EXAMPLES / "icy_moon.toml"
    file = run(case, tmp_path)
    twin = periodic_response(jc.load(case).planet, 2, float(file.period))
    for name, number in twin.love_numbers._asdict().items():
        stored = complex(file[f"love_{name}_real"] + 1j * file[f"love_{name}_imag"])
        assert stored == pytest.approx(complex(number[0, 0]), rel=0.01)
    assert float(file.phase_lag) == pytest.approx(float(twin.phase_lag[0, 0]), rel=0.03)
    assert float(file.unit_dissipation) == pytest.approx(float(twin.dissipation[0, 0]), rel=0.03)


def sea_case(folder, depth):
    axes = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(5, 360, 10.0)}
    bed = depth * np.cos(np.radians(axes["lat"][:, None] + axes["lon"]))
    xr.Dataset({"bed": (tuple(axes), bed)}, axes).to_netcdf(folder / "bed.nc")
    (case := folder / "case.toml").write_text(SEA)
    return case


def test_an_ocean_that_runs_dry_is_named_as_the_cause(tmp_path, capfd):
    with pytest.raises(SystemExit, match=r"^1$"):
        main(["run", str(sea_case(tmp_path, 200)), "--output", str(tmp_path / "dry")])
    assert "run dry" in capfd.readouterr().err


@pytest.mark.slow
def test_a_killed_run_with_moving_shorelines_resumes_on_three_ranks(mpiexec, tmp_path):
    case = sea_case(tmp_path, 400)
    whole, folder = run(case, tmp_path / "whole"), kill_after_a_checkpoint(case, tmp_path / "killed")
    done = mpiexec(3, "-m", "jaxcitcom", "run", case, "--output", folder, "--resume")
    assert done.returncode == 0, done.stderr
    assert "Step 10 of" not in done.stderr and np.ptp(whole.relative_sea_level.values) > 100
    # What the load has gained is rounding.
    assert_same(folder, whole, ignored="unbalanced_mass")


@pytest.mark.slow
def test_a_killed_run_on_a_refined_shell_resumes_on_two_ranks(mpiexec, tmp_path):
    case = sea_case(tmp_path, 400)
    refined = "elements = 1, refine = [{ center = [30, 60], radius = 0, spacing = 1200e3 }]"
    case.write_text(SEA.replace("elements = 2", refined))
    whole, folder = run(case, tmp_path / "whole"), kill_after_a_checkpoint(case, tmp_path / "killed")
    done = mpiexec(2, "-m", "jaxcitcom", "run", case, "--output", folder, "--resume")
    assert done.returncode == 0, done.stderr
    assert "Step 10 of" not in done.stderr and "refined locally" in done.stdout + done.stderr
    assert_same(folder, whole, ignored="unbalanced_mass")
