"""`init`, `check` and `plot`, and what keeps a user's results and hours safe."""

import functools
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cli.starter import STARTERS
from jaxcitcom.parallel import memory

SAMPLES = Path(__file__).parents[1] / "samples/1"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", STARTERS)
def test_each_starter_is_a_valid_case(command, kind):
    assert command("init", kind)[0] == 0
    status, out, errors = command("check", f"{kind}.toml")
    assert status == 0 and "warning" not in errors
    assert "unknowns" in out and "GB of memory" in out
    assert not Path("output").exists()


def test_init_replaces_no_edited_file(command):
    Path("flow.toml").write_text("mine")
    for kind in ("flow", "kernel"):
        status, _, errors = command("init", kind)
        assert status == 2 and "flow.toml: it exists" in errors
    assert os.listdir() == ["flow.toml"] and Path("flow.toml").read_text() == "mine"
    assert command("init", "flow", "--force")[0] == 0 and "version = 1" in Path("flow.toml").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mesh.elements=200", "leanest solve of 1.21e+08 unknowns would take"),
        ("output.max_degree=1000", "harmonics to degree 1000 on this mesh would take"),
        ("mesh.radial_elements=1500", "15,575,190 unknowns would take"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_estimate(command, monkeypatch, change, message):
    monkeypatch.setattr(memory, "available", lambda: 3e9)
    command("init", "flow")
    status, _, errors = command("run", "flow.toml", "--set", change)
    assert status == 2 and message in errors and "GB of memory in a process that has 3.0 GB" in errors
    assert not Path("output").exists()


@pytest.mark.parametrize(
    ("sample", "figures"),
    [
        ("convection-finished", {"temperature", "velocity_z", "profiles", "curves"}),
        ("loading-finished", {"surface_displacement_z", "curves"}),
        ("inversion", {"profiles", "curves"}),
    ],
)
def test_plot_draws_a_result_once(command, sample, figures):
    assert command("plot", SAMPLES / sample, "--output", "drawn")[0] == 0
    assert figures <= {path.stem for path in Path("drawn").glob("*.png")}
    status, _, errors = command("plot", SAMPLES / sample / "results.nc", "--output", "drawn")
    assert status == 2 and "--force" in errors


def test_plot_takes_results_that_have_no_mesh(command):
    assert command("plot", SAMPLES / "fingerprint/fingerprint.nc", "--output", "drawn")[0] == 0
    assert {path.stem for path in Path("drawn").glob("*.png")} == {"sea_level", "uplift"}
    status, _, errors = command("plot", SAMPLES.parent / "2/sampling-finished", "--output", "drawn")
    assert status == 2 and "open it in xarray" in " ".join(errors.split())


def test_plot_refuses_what_is_no_result(command):
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf("other.nc", engine="h5netcdf")
    Path("short.nc").write_bytes(Path("other.nc").read_bytes()[:100])
    causes = {
        "other.nc": "no result",
        "short.nc": "cut short",
        SAMPLES / "loading.toml": "NetCDF",
        ".": "no such",
    }
    for name, cause in causes.items():
        status, _, errors = command("plot", name)
        assert status == 2 and cause in errors


@pytest.mark.parametrize(("sample", "advice"), [("finished", "add --force"), ("stopped", "add --resume")])
def test_a_run_leaves_earlier_results_alone(command, sample, advice):
    shutil.copytree(SAMPLES / f"loading-{sample}", "out")
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    status, _, errors = command("run", SAMPLES / "loading.toml", "--output", "out")
    assert status == 2 and advice in errors
    assert before == {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_that_leads_to_the_unbroken_result(
    command, monkeypatch, number, request
):
    run, handler = ("run", SAMPLES / "loading.toml", "--output", "out"), signal.default_int_handler
    # A job in a shell's background starts with Ctrl-C ignored.
    request.addfinalizer(functools.partial(signal.signal, number, signal.signal(number, handler)))
    save_if_due = Run.save_if_due
    with monkeypatch.context() as patch:
        patch.setattr(Run, "save_if_due", lambda *own: (signal.raise_signal(number), save_if_due(*own)))
        status, _, errors = command(*run)
    assert status == 128 + number and "--resume" in errors and signal.getsignal(number) is handler
    assert json.loads(Path("out/checkpoint/manifest.json").read_text())["format_version"] == 2
    assert command(*run, "--resume")[0] == 0
    found, unbroken = (
        xr.load_dataset(Path(own) / "results.nc") for own in ("out", SAMPLES / "loading-finished")
    )
    np.testing.assert_allclose(found.surface_displacement_z, unbroken.surface_displacement_z, atol=0.01)


def test_a_model_prints_on_one_screen(command):
    command("init", "flow")
    text = repr(jc.load("flow.toml"))
    assert "SphericalShell(432 x 10 elements of order 2" in text and "[3e+22, 1e+21, 1e+23]" in text
    assert text.count("\n") < 40
