"""`jaxcitcom run` on a glacial cycle."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcitcom as jc

TABLES = "stations.csv", "records.csv", "misfit.csv"
CASE = """
version = 1
kind = "loading"
twin = true
planet = "M3-L70-V01"
ice.spacing = 10
ice.caps = [{ center = [0, 90], radius = 3335848, shape = "flat", times = [-8, -4], height = [0, 1000] }]
ocean = { topography = "bed.nc", time = -8 }
time = { unit = "kyr", results = [-8, -4, 0], max_step = 2 }

[output]
max_degree = 4
stations = { Pole = [0, 89], Port = [45, -45] }
records = "rsl.csv"
maps = ["sea_level", "topography"]
map_time = 0
curves = true
"""


@pytest.fixture
def case(tmp_path):
    """The southern hemisphere is a deep ocean."""
    axes = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(5, 360, 10.0)}
    bed = 3000 * np.sign(axes["lat"])[:, None] * np.ones(36)
    xr.Dataset({"bed": (tuple(axes), bed)}, axes).to_netcdf(tmp_path / "bed.nc")
    (tmp_path / "rsl.csv").write_text("site,lon,lat,age_ka,rsl,error\nPort,45,-45,2,-100,5\n")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def check(folder):
    """The ocean of area 2 pi gives the water of a disc of 30 degrees, which presses the pole down."""
    with xr.open_dataset(folder / "results.nc") as results:
        fall = 917 * (1 - np.cos(np.radians(30)))
        assert_allclose(results.barystatic_sea_level, [0, -fall, -fall], atol=1e-6)
        weights = np.cos(np.radians(results.cell_latitude)) * results.ocean_fraction
        mean = results.sea_level_change.weighted(weights).mean(["cell_latitude", "cell_longitude"])
        assert_allclose(mean, results.barystatic_sea_level, atol=1e-3)
        assert_allclose((results.topography + results.sea_level_change)[:, 0], -3000)
        assert_allclose(results.ice_thickness[:, -1, 0], [0, 1000, 1000])
        assert results.station_relative_sea_level.sel(station="Pole")[-1] > 0
        port = results.station_relative_sea_level.sel(station="Port")
        assert_allclose(results.record_predicted, port[1:].mean())
        assert_allclose(results.j2_rate, -(5**0.5) * results.stokes_rate_cos[:, 2, 0])
        assert results.j2_rate[-1] > 0
        return results.load()


def test_the_twin_stores_and_draws_the_sea(command, case, tmp_path):
    assert command("run", case, "--output", tmp_path / "out")[0] == 0
    results = check(tmp_path / "out")
    figures = {"sea_level.png", "topography.png", "curves.png", "sea_level_curves.png"}
    assert set(json.loads((tmp_path / "out/summary.json").read_text())["files"]) == {
        "results.nc",
        *figures,
        *TABLES,
    }
    assert "column" not in results.dims and results.uplift.encoding["zlib"]


@pytest.mark.filterwarnings("ignore:.*not used")
def test_stations_records_and_misfits_are_tables_and_maps_can_be_left_out(command, case, tmp_path):
    rows = "Port,45,-45,2,-100,5,index", "=1+1,45,-45,2,-200,5,marine", "=1+1,45,-45,2,10,2,marine"
    (tmp_path / "rsl.csv").write_text("\n".join(["site,lon,lat,age_ka,rsl,error,type", *rows]))
    status, out, _ = command("run", case, "--output", tmp_path / "out", "--set", "output.store_maps=false")
    results = xr.load_dataset(tmp_path / "out/results.nc")
    assert status == 0 and "iterations" not in out and "for 3 records at 2 site" in out
    assert not {"latitude", "cell_latitude"} & set(results.dims) and "uplift_cos" in results
    stations, records, misfit = (pd.read_csv(tmp_path / "out" / name, skiprows=1) for name in TABLES)
    assert stations["station"].tolist() == ["Pole"] * 3 + ["Port"] * 3
    assert_allclose(
        stations["uplift_rate (mm/yr)"], 1e3 * jc.YEAR * results.station_uplift_rate.T.values.ravel()
    )
    level = results.record_predicted.values[0]
    assert_allclose(records["residual"], [(level + 100) / 5, 0, (level - 10) / 2])
    assert misfit["site"].tolist() == ["Port", "'=1+1"]
    assert_allclose(misfit["chi2/N"], [((level + 100) / 5) ** 2, ((level - 10) / 2) ** 2 / 2])
    again = jc.io.read_sea_levels(tmp_path / "out/records.csv")
    assert_allclose(
        [again.observed, again.limits, again.times / jc.YEAR], [[-100, -200, 10], [0, -1, -1], [-2000] * 3]
    )


@pytest.mark.slow
def test_the_same_case_runs_in_three_dimensions_and_from_a_script(command, case, tmp_path):
    changes = "--set", "twin=false", "--set", "mesh={ elements = 3, radial_elements = 5 }"
    assert command("run", case, "--output", tmp_path / "out", *changes)[0] == 0
    results, twin = check(tmp_path / "out"), jc.solve(jc.load(case))
    assert not hasattr(twin, "status")
    assert_allclose(results.uplift_cos[-1, :, 0], twin.uplift.cos[-1, :, 0], rtol=0.05, atol=1)


@pytest.mark.slow
def test_the_example_meets_its_records(command, data, tmp_path):
    example = Path(__file__).parents[2] / "examples/cases/ice6g.toml"
    assert command("run", example, "--output", tmp_path, "--set", "output.max_degree=64")[0] == 0
    with xr.open_dataset(tmp_path / "results.nc") as results:
        assert (tmp_path / "results.nc").stat().st_size < 20e6
        index = results.record_limit.values == 0
        assert np.corrcoef(results.record_observed[index], results.record_predicted[index])[0, 1] > 0.9
