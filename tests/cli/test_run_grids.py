"""A loading run's results on the user's grids, and the maps of refined meshes."""

import json

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxcitcom as jc
from jaxcitcom.cli.main import main
from jaxcitcom.io.readers.nodes import read_nodes
from jaxcitcom.io.writers import grids
from jaxcitcom.io.writers.netcdf import open_result
from jaxcitcom.plot.stored import MapOptions, figures

FIELDS = [name + rate for name in ("uplift", "east", "north", "geoid") for rate in ("", "_rate")]
TWIN = """version = 1
kind = "loading"
twin = true
planet = "M3-L70-V01"
ice.spacing = 10
ice.caps = [{ center = [30, 60], radius = 3335848, shape = "flat", times = [-8, -4], height = [0, 1000] }]
ocean = { topography = "bed.nc", time = -8 }
time = { unit = "kyr", results = [-8, -4, 0], max_step = 2 }
output.max_degree = 4
output.maps = ["uplift", "sea_level"]
output.stations = { pole = [-45, 90], port = [-170, 50] }
[output.grids]
arctic = { projection = "EPSG:3413", x = [-1000e3, 2000e3], y = [-1500e3, 500e3], spacing = 500e3 }
'../Bering $x^$' = { longitude = [170, -160], latitude = [45, 60], spacing = 5 }
model = "model.nc"
"""
SECTOR = """version = 1
kind = "loading"
planet = "M3-L70-V01"
load.discs = [{ center = [-175, 52], radius = 200e3, density = 917, height = 1000, edge = 50e3 }]
time = { results = [0, 1000], max_step = 500 }
solver.tolerance = 1e-7
output.maps = ["uplift"]
output.stations = { under = [-175, 52], beside = [180, 54] }
output.grids.arc = { longitude = [170, -150], latitude = [40, 60], spacing = 1 }
[mesh]
geometry = "sector"
longitude = [160, 200]
latitude = [45, 70]
radius = [5701e3, 6371e3]
elements = 4
radial_elements = 3
refine = [{ center = [-175, 52], radius = 250e3, spacing = 100e3 }]
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grids")
    axes = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(5, 360, 10.0)}
    bed = 3000 * np.sign(axes["lat"])[:, None] * np.ones(36)
    xr.Dataset({"bed": (tuple(axes), bed)}, axes).to_netcdf(folder / "bed.nc")
    axes = {"yc": ("yc", [500, 0, -500], {"units": "km"}), "xc": ("xc", [0, 500], {"units": "km"})}
    model = xr.Dataset({"thk": (("yc", "xc"), np.ones((3, 2)))}, axes, {"proj": "EPSG:3413"})
    model.to_netcdf(folder / "model.nc")
    (folder / "case.toml").write_text(TWIN)
    return folder / "case.toml"


@pytest.fixture(scope="module")
def out(case):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit, match=r"^0$"):
        patch.setattr(grids, "_BATCH_POINTS", 16)
        main(["run", str(case), "--output", str(case.parent / "out")])
    return case.parent / "out"


def test_a_projected_grid_holds_the_harmonics_at_the_places_that_its_cf_attributes_give(out):
    grid, whole = xr.load_dataset(out / "results_arctic.nc"), xr.load_dataset(out / "results.nc")
    mapping = {key: value for key, value in grid[grid.uplift.grid_mapping].attrs.items() if key != "crs_wkt"}
    places = pyproj.Proj(pyproj.CRS.from_cf(mapping))(*np.meshgrid(grid.x, grid.y), inverse=True)
    assert_allclose([grid.longitude, grid.latitude], places, atol=1e-9)
    assert grid.uplift.dims == ("time", "y", "x") and grid.x.standard_name == "projection_x_coordinate"
    assert_array_equal(grid.x, np.arange(-1000e3, 2001e3, 500e3))
    for name in ("uplift", "geoid_rate"):
        expected = jc.HarmonicField(whole[f"{name}_cos"].values, whole[f"{name}_sin"].values).at(*places)
        assert_allclose(grid[name], expected, atol=1e-6 * np.abs(expected).max())
    assert grid.uplift.min() < -10 and grid.format_version == 1
    with h5py.File(out / "results_arctic.nc") as file:
        assert file["uplift"].attrs.get_id("units").dtype.kind == "S"


def test_nodes_match_stations_at_the_pole_and_across_the_date_line(out):
    whole = xr.load_dataset(out / "results.nc")
    nodes = {
        "pole": xr.load_dataset(out / "results_arctic.nc").sel(x=0, y=0),
        "port": xr.load_dataset(out / "results_Bering_x.nc").sel(longitude=190, latitude=50),
    }
    for station, node in nodes.items():
        for name in (*FIELDS, "relative_sea_level"):
            expected = whole[f"station_{name}"]
            assert_allclose(node[name], expected.sel(station=station), atol=1e-6 * float(abs(expected).max()))
            assert node[name].units == expected.units


def test_the_grid_of_a_file_keeps_its_order_and_a_result_can_be_that_file(out):
    grid, arctic = xr.load_dataset(out / "results_model.nc"), xr.load_dataset(out / "results_arctic.nc")
    assert_array_equal(grid.y, [500e3, 0, -500e3])
    assert_allclose(grid.uplift, arctic.uplift.sel(x=grid.x, y=grid.y), rtol=1e-6)
    assert_array_equal(read_nodes(out / "results_model.nc")[1], grid.y)
    longitude, latitude, projection = read_nodes(out / "results_Bering_x.nc")
    assert (longitude[-1], latitude[0], projection) == (200, 45, None)


def test_names_stay_text_and_each_grid_is_drawn_by_the_run_and_by_plot(command, out):
    files = json.loads((out / "summary.json").read_text())["files"]
    assert {"uplift-arctic.png", "sea_level-Bering_x.png", "uplift-model.png"} <= set(files)
    with open_result(out / "results_Bering_x.nc") as data:
        assert data.grid_name == "../Bering $x^$"
    with open_result(out / "results_model.nc") as data:
        cells = figures(data)["uplift"]().axes[0].collections[0].get_array()
        assert_allclose([cells[0, 0], cells[-1, -1]], data.uplift.values[-1, [-1, 0], [0, -1]], rtol=0.01)
    assert command("plot", out / "results_Bering_x.nc", "--region", "-175/55/3")[0] == 0
    assert (out / "figures/relative_sea_level-region-Bering_x.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--region", "arctic"], "give north, south"),
        (["--region", "0,100,5"], "longitude first"),
        (["--mesh"], "holds no mesh"),
    ],
)
def test_plot_refuses_bad_options_and_writes_nothing(command, out, tmp_path, options, message):
    status, _, errors = command("plot", out, "--output", tmp_path / "new", *options)
    assert status == 2 and message in errors and not (tmp_path / "new").exists()


PLANE = 'projection = "EPSG:3031", x = [0, 1e6], y = [0, 1e6]'


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        (f"a = {{ {PLANE} }}", "spacing: missing"),
        (f"a = {{ {PLANE}, spacing = 3e5 }}", "whole number"),
        (f"a = {{ {PLANE}, spacing = 1e-300 }}", "limit is 2,500,000"),
        (f"a = {{ {PLANE}, spacing = 1e5, latitude = [0, 1] }}", "not both"),
        ('a = { projection = "EPSG:3031", x = [-3040, 3040], y = [-3040, 3040], spacing = 32 }', "32e3"),
        ('a = { projection = "EPSG:4326", x = [0, 1e6], y = [0, 1e6], spacing = 1e5 }', "no map projection"),
        ('a = { projection = "+proj=ortho", x = [0, 1e7], y = [0, 1e7], spacing = 1e6 }', "beyond the globe"),
        ("a = { x = [0, 1e6], y = [0, 1e6], spacing = 1e5 }", "need a projection"),
        ("a = { longitude = [0, 10], latitude = [80, 100], spacing = 1 }", "-90 to 90"),
        ('a = "case.toml"', "not NetCDF"),
        ('a = { file = "model.nc", variable = "usurf" }', "one of thk"),
        ('a = { file = "bed.nc", projection = "EPSG:3031" }', "leave projection out"),
        ('"a b" = "bed.nc", "A/B" = "bed.nc"', "same files"),
        ('".." = "bed.nc"', "cannot name a grid"),
    ],
)
def test_a_bad_grid_is_refused_as_the_case_is_read(case, grids, message):
    with pytest.raises(jc.InputError, match=f"output.grids.*{message}"):
        jc.load(case, [f"output.grids={{ {grids} }}"])


def test_a_grid_is_refused_for_too_many_values_or_off_the_mesh(case, tmp_path):
    with pytest.raises(jc.InputError, match=r"fewer time\.results"):
        jc.load(
            case, ["output.grids.arctic.spacing=2e3", "time.results={ start = -8, end = 0, every = 0.1 }"]
        )
    (tmp_path / "case.toml").write_text(SECTOR)
    with pytest.raises(jc.InputError, match="none of its nodes"):
        jc.load(tmp_path / "case.toml", ["output.grids.arc.latitude=[0, 10]"])


@pytest.mark.parametrize("name", ["ANT-32KM_TOPO-BedMachine", "GRL-16KM_TOPO-M17"])
def test_the_nodes_of_bedmachine_lie_at_the_latitudes_in_its_files(data, name):
    from jaxcitcom.io.readers.grids import opened

    path = data / f"ice/polar_grids/{name}.nc.gz"
    with opened(path) as file:
        assert_allclose(grids.OutputGrid(*read_nodes(path)).places[1], file.lat2D, atol=1e-3)


@pytest.mark.slow
def test_a_refined_sector_gives_one_grid_on_any_ranks_and_maps_of_its_place(command, mpiexec, tmp_path):
    (tmp_path / "case.toml").write_text(SECTOR)
    assert command("run", tmp_path / "case.toml", "--output", tmp_path / "one")[0] == 0
    ranks = mpiexec(
        2, "-m", "jaxcitcom", "run", str(tmp_path / "case.toml"), "--output", str(tmp_path / "two")
    )
    assert ranks.returncode == 0, ranks.stderr
    one, two = (xr.load_dataset(tmp_path / name / "results_arc.nc") for name in ("one", "two"))
    assert_allclose(two.uplift, one.uplift, atol=1e-4 * float(abs(one.uplift).max()))
    assert_array_equal(one.east[0].isnull(), (one.latitude < 45) | (one.longitude > 200))
    with open_result(tmp_path / "two/results.nc") as data:
        under = data.station_uplift.sel(station="under")
        assert_allclose(two.uplift.sel(longitude=185, latitude=52), under, rtol=1e-6)
        drawings = figures(data, MapOptions())
        assert {"mesh", "mesh-refined1"} <= set(drawings)
        cells = drawings["surface_displacement_up-refined1"]().axes[0].collections[0].get_array()
        assert cells.min() == pytest.approx(float(data.surface_displacement_up[:, -1].min()), rel=0.02)
