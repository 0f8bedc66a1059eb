"""Cases with ice, a lid, shared errors and withheld sites, on the twin and on a mesh that it corrects."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray

import jaxcitcom as jc
from jaxcitcom.geodesy import station_motion

LOADING = """version = 1
kind = "loading"
twin = true
planet = "M3-L70-V01"
ice.caps = [{ center = [20, 60], radius = 2800e3, height = [3000, 0], times = [-18, -9] }]
ice.spacing = 10
time = { unit = "kyr", results = [-9, 0], max_step = 9 }
output = { max_degree = 8 }
"""
INVERSION = """version = 1
kind = "inversion"
loading = "loading.toml"
withheld = { share = 0.3 }
optimiser = { method = "gauss-newton", iterations = 6 }
output = { uncertainty = true, rank = 10 }

[parameters.ice]
property = "ice"
basis = "regions"
regions = { west = [-10, 60, 1500e3] }
years = [-18000]
keep_volume = false
prior = { error = 1 }

[data.velocities]
file = "velocities.csv"
plates = "one"
drift = 0.1
model_errors = [{ size = 0.01, length = 300e3 }]
robust = 3
"""
CORRECTED = "twin=corrected", "mesh.elements=2", "mesh.radius=[3480e3, 5701e3, 5951e3, 6301e3, 6371e3]"
LATERAL = (
    f"loading={{case='loading.toml', set={[*CORRECTED, 'solver.tolerance=1e-9']}}}",
    "parameters.lid={property='lithosphere', basis='map', start=70e3, bounds=[30e3, 200e3]}",
    "parameters.lid.prior={error=0.3, length=3000e3}",
    "optimiser={iterations=2}",
    "output.rank=1",
)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """Velocities from half as much ice again in the west, on a plate that turns about the pole."""
    folder = tmp_path_factory.mktemp("cases")
    (folder / "loading.toml").write_text(LOADING)
    (folder / "inversion.toml").write_text(INVERSION)
    model = jc.load(folder / "loading.toml")
    factor = jc.inverse.IceFactor(model.forcing.ice, -18e3 * jc.YEAR, {"west": (-10, 60, 1500e3)})
    result = jc.solve(model.scale_ice(factor.field(np.log([[1.5]])), keep_volume=False))
    longitude, latitude = (axis.ravel() for axis in np.meshgrid([-30.0, -5, 20, 45], [45.0, 58, 71]))
    motion = 1e3 * jc.YEAR * np.array(station_motion(result, longitude, latitude, rates=True)[-1])
    motion[:, 0] += 20 * np.cos(np.radians(latitude))
    rows = np.column_stack([longitude, latitude, motion, np.full((12, 3), 0.01)])
    np.savetxt(folder / "velocities.csv", rows, delimiter=",", header="lon,lat,ve,vn,vu,se,sn,su")
    return folder


@pytest.mark.slow
def test_an_error_of_the_ice_is_found_and_predicts_the_withheld_stations(command, cases, tmp_path):
    status, out, err = command("invert", cases / "inversion.toml", "--output", tmp_path)
    assert status == 0 and "Withheld velocities: chi2/N from" in out, err
    score = json.loads((tmp_path / "summary.json").read_text())["withheld_chi_squared"]["velocities"]
    assert score["start"] > 10 and score["inverted"] < 0.01
    with xarray.open_dataset(tmp_path / "results.nc") as results:
        assert float(results["parameter_ice"].max()) == pytest.approx(1.5, rel=2e-3)
        assert float(results["constrained_ice"].max()) > 0.99
        assert results["withheld_residual_velocities"].size == 3 * 4
    sites = list(csv.DictReader((tmp_path / "sites.csv").read_text().splitlines()[1:]))
    assert [site["use"] for site in sites] == ["fitted"] * 8 + ["withheld"] * 4
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_corrected_case_runs_alike_on_two_ranks(command, cases, tmp_path, mpiexec):
    changes = (
        *CORRECTED,
        "solver.tolerance=1e-9",
        "viscosity.lithosphere=120e3",
        "output.stations={A=[20, 60]}",
        "output.maps=['uplift_rate']",
    )
    line = ["run", cases / "loading.toml", *(f"--set={change}" for change in changes)]
    assert command(*line, "--output", tmp_path / "serial")[0] == 0
    ranks = mpiexec(2, "-m", "jaxcitcom", *line, "--output", tmp_path / "ranks", timeout=1200)
    assert ranks.returncode == 0, ranks.stderr
    twin = jc.solve(jc.load(cases / "loading.toml")).at(20.0, 60.0).uplift
    serial, divided = (xarray.load_dataset(tmp_path / x / "results.nc") for x in ("serial", "ranks"))
    np.testing.assert_allclose(divided["station_uplift"], serial["station_uplift"], rtol=1e-6)
    assert 1e-3 < abs(serial["station_uplift"][0, 0] / twin[0] - 1) < 0.2


@pytest.mark.slow
def test_a_lid_is_sought_on_a_corrected_mesh_alike_on_two_devices(cases, tmp_path):
    text = INVERSION[: INVERSION.index("[parameters.ice]")] + INVERSION[INVERSION.index("[data.") :]
    (cases / "lid.toml").write_text(text)
    line = [sys.executable, "-m", "jaxcitcom", "invert", cases / "lid.toml", *(f"--set={x}" for x in LATERAL)]
    for devices in ("1", "2"):
        subprocess.run([*line, "--output", tmp_path / devices, "--devices", devices], check=True)
    serial, divided = (xarray.load_dataset(tmp_path / x / "results.nc") for x in ("1", "2"))
    assert serial["objective"][-1] < 0.95 * serial["objective"][0]
    for name in ("parameter_lid", "error_lid", "constrained_lid"):
        np.testing.assert_allclose(divided[name], serial[name], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("parameters.ice.years=[18000]", "negative times"),
        ("parameters.ice.regions.west=[-10, 60, 1500]", "radius in metres"),
        ("parameters.ice.regions.west=[200, -60, 1e6]", "holds no ice"),
        ("parameters.ice.start=2", "starts as 1"),
        ("parameters.ice.basis=nodes", "the basis 'nodes' has none"),
        ("parameters.ice.prior.length=1e6", "no axis"),
        (LATERAL[1], "twin cannot solve"),
        ("withheld={seed=3}", "share that is drawn"),
        ("withheld.cluster=500", "in metres"),
        ("data.velocities.model_errors=[{length=1e5}]", "give size"),
        ("data.velocities.model_errors=[{size=1, duration=5}]", "no duration"),
        ("data.velocities={file='velocities.csv'}", "plates"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, cases, tmp_path, change, message):
    status, _, err = command(
        "invert", cases / "inversion.toml", "--output", tmp_path / "out", "--set", change
    )
    assert status == 2 and message in " ".join(err.split())
    assert not (tmp_path / "out").exists()


def test_a_second_map_of_the_lid_is_refused(command, cases):
    changes = (
        "loading={case='loading.toml', twin=false, set=['mesh={elements=1, radial_elements=4}']}",
        LATERAL[1],
    )
    options = [word for x in (*changes, LATERAL[1].replace(".lid", ".other")) for word in ("--set", x)]
    status, _, err = command("check", cases / "inversion.toml", *options)
    assert status == 2 and "lid is already the lithosphere" in " ".join(err.split())
