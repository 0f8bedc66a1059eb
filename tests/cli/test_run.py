import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from jaxcitcom.benchmarks.zhong2008 import PLANET
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cli.main import main
from jaxcitcom.solvers import SolveStatus

CASE = Path(__file__).parents[2] / "examples/cases/sheet.toml"
CHANGES = (
    "mesh.elements=2",
    "planet.self_gravitation=true",
    f"planet.cmb_density_jump={PLANET.cmb_density_jump}",
    f"planet.gravitational_constant={PLANET.gravitational_constant}",
    'output={ max_degree = 4, vtk = true, maps = ["geoid"], section = { start = [0, 0], end = [0, 80] } }',
)
RUN = ("run", str(CASE), *(f"--set={change}" for change in CHANGES))


def contents(folder):
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "[bold]out"
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*RUN, "--output", str(folder)])
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / finished.name))


def test_a_run_writes_the_published_geoid_and_a_summary(finished):
    summary = json.loads((finished / "summary.json").read_text())
    assert set(contents(finished)) == {
        "results.nc",
        "results.vtkhdf",
        "geoid.png",
        "section.png",
        "summary.json",
    }
    assert summary["format_version"] == 1
    assert 0 < summary["iterations"] <= 12
    assert all(summary["seconds"][name] > 0 for name in ("setup", "compile", "solve"))
    with xr.open_dataset(finished / "results.nc") as file:
        # Zhong et al. (2008), Table 2: degree 2 at mid-depth.
        geoid = 0.04486 * 4 * np.pi * PLANET.gravitational_constant
        assert file.geoid_cos[2, 0] == pytest.approx(geoid, rel=5e-3)
        assert file.topography_cos[2, 0] == pytest.approx(0.4998, rel=5e-3)
        harmonic = np.sqrt(5 / (16 * np.pi)) * (3 * np.sin(np.radians(file.latitude)) ** 2 - 1)
        assert abs(file.geoid - geoid * harmonic).max() < 1e-3
        assert file.velocity_up.dtype == np.float64
        assert json.loads(file.attrs["case"])["settings"]["mesh"]["elements"] == 2


def test_two_ranks_write_the_same_result_and_one_of_them_speaks(finished, mpiexec, tmp_path):
    quick = {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    done = mpiexec(2, "-m", "jaxcitcom", *RUN, "--output", tmp_path, env=quick)
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("iterations"), done.stderr.count("Compiling")) == (1, 1)
    assert contents(tmp_path).keys() == contents(finished).keys()
    with xr.open_dataset(finished / "results.nc") as one, xr.open_dataset(tmp_path / "results.nc") as two:
        xr.testing.assert_allclose(one, two, rtol=0, atol=1e-5)


def test_bad_input_under_mpi_gives_one_message(mpiexec, tmp_path):
    done = mpiexec(2, "-m", "jaxcitcom", *RUN, "--set", "mesh.order=3", "--output", tmp_path / "out")
    assert done.returncode == 2
    assert done.stderr.count("error:") == 1
    assert not (tmp_path / "out").exists()


def test_resume_keeps_a_finished_run_and_refuses_another_case(command, folder):
    before = contents(folder)
    status, out, err = command(*RUN, "--output", folder, "--resume")
    assert (status, "already finished" in err, "[bold]out" in out) == (0, True, True)
    for other in (["--set", "viscosity.radial=2"], ["--float32"]):
        status, _, err = command(*RUN, "--output", folder, "--resume", *other)
        assert (status, "other settings" in err) == (2, True)
    assert contents(folder) == before


def test_a_new_run_removes_the_files_of_the_last_and_no_others(command, folder):
    (folder / "notes.txt").write_text("mine")
    assert command(*RUN, "--output", folder, "--force", "--set", "output={ max_degree = 4 }")[0] == 0
    assert set(contents(folder)) == {"results.nc", "summary.json", "notes.txt"}


@pytest.mark.parametrize(
    "change", ["mesh.order=3", "boundaries.sides=open", "output.section={ start = [0, 0], end = [0, 0] }"]
)
def test_bad_input_exits_2_with_nothing_compiled_or_overwritten(command, folder, change, caplog):
    before = contents(folder)
    with jax.log_compiles():
        status, _, err = command(
            *RUN, "--output", folder, "--set", change, "--set", "viscosity.limits=[1, 2]"
        )
    assert status == 2
    assert f"error: {CASE}: --set {change}" in err
    assert "Compiling" not in caplog.text
    assert contents(folder) == before


def test_a_missing_case_or_an_unusable_folder_exits_2(command, tmp_path):
    assert command("run", tmp_path / "none.toml")[::2] == (
        2,
        f"error: {tmp_path / 'none.toml'}: there is no such file\n",
    )
    status, _, err = command(*RUN, "--output", CASE)
    assert (status, "cannot be the output folder" in err) == (2, True)


def test_a_failed_solve_exits_1_and_keeps_the_old_results(command, folder, monkeypatch):
    # A real failure would cost another compilation, and the solver's own tests have one.
    class Stopped:
        status = SolveStatus(500, 1e-2, False)

    monkeypatch.setattr(Run, "compile", lambda *_: [lambda _: Stopped])
    before = contents(folder)
    status, _, err = command(*RUN, "--output", folder, "--force")
    assert (status, "stopped after 500 iterations" in err) == (1, True)
    assert contents(folder) == before


def test_a_failed_write_exits_1_with_one_message_and_keeps_the_old_results(finished, tmp_path):
    """The limit on a file's size stands for a full disk."""
    folder = Path(shutil.copytree(finished, tmp_path / "out"))
    script = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    script += "; from jaxcitcom.cli.main import main; main()"
    before = contents(folder)
    done = subprocess.run(
        [sys.executable, "-c", script, *RUN, "--output", folder, "--force"],
        capture_output=True,
        text=True,
        env=os.environ | {"JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES": str(2**40)},
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert re.fullmatch(
        r"error: .*out/results\.\w+ could not be written: File too large.*", done.stderr.splitlines()[-1]
    )
    assert contents(folder) == before


def test_a_second_run_into_a_folder_is_refused_until_the_first_is_killed(command, folder):
    script = "import pathlib, sys; from jaxcitcom.io.storage.lock import locked\n"
    script += "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", script, folder], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        status, _, err = command(*RUN, "--output", folder, "--force")
        first.kill()
    assert (status, "another run is writing" in err, "Reading the case" in err) == (2, True, False)
    assert command(*RUN, "--output", folder, "--resume")[0] == 0
