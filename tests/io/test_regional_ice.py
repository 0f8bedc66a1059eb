"""Regional ice as ice-sheet models write it, alone and in a case. Nothing here is solved."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom import datasets
from jaxcitcom.cases import read_case
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.regional_ice import read_regional_ice
from jaxcitcom.io.writers.sea_level import describe_ice

X, Y = np.arange(-2, 3) * 4e5, np.arange(-3, 3) * 4e5
THICKNESS = np.random.default_rng(0).uniform(0, 900, (3, 6, 5))
YEARS = np.array([-2000.0, -500, 0])


def model_output(times=YEARS, units="years", calendar="julian", names=("thk", "topg")):
    time, axes = ("time", times, {"units": units, "calendar": calendar}), ("time", "y", "x")
    maps = {names[0]: (axes, THICKNESS, {"units": "m"}), names[1]: (axes, -THICKNESS / 2)}
    return xr.Dataset(maps, {"time": time, "x": X, "y": Y}, {"proj": "epsg:3031"})


def saved(dataset, folder, name="ice.nc"):
    dataset.to_netcdf(folder / name)
    return folder / name


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (model_output(YEARS * 365 * 86400, "seconds since 1-1-1", "365_day").transpose("time", "x", "y"), {}),
        (model_output(units="365 days since 1-1-1"), {}),
        (model_output(-YEARS / 1e3, "ka", names=("H_ice", "z_bed")).isel(time=slice(None, None, -1)), {}),
        (
            model_output((YEARS - 65) * 360, "days since 2015-01-01", "360_day", ("lithk", "topg")),
            {"time_origin": 65 * jc.YEAR},
        ),
    ],
)
def test_the_files_of_pism_yelmo_and_ismip6_give_the_same_history(file, options, tmp_path):
    region = read_regional_ice(saved(file, tmp_path), topography_time=-600 * jc.YEAR, **options)
    assert_allclose(region.times / jc.YEAR, YEARS, atol=1e-9)
    assert_allclose(list(region.thickness), THICKNESS)
    assert_allclose(region.topography, -THICKNESS[1] / 2)


def test_gaps_are_filled_on_request_and_the_bed_may_have_its_own_file(tmp_path):
    file = model_output()
    ice, bed = saved(file.thk.where(file.thk > 300), tmp_path), saved(file.topg[0], tmp_path, "bed.nc")
    region = read_regional_ice(ice, projection="EPSG:3031", fill=0, topography=bed)
    assert_allclose(list(region.thickness), np.where(THICKNESS > 300, THICKNESS, 0))
    assert_allclose(region.topography, -THICKNESS[0] / 2)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (model_output(units="days since 2015-1-1"), {}, "from the year 2015: give time_origin"),
        (model_output().where(THICKNESS > 300), {}, "thk has missing values: give fill"),
        (model_output(), {"variable": "topg"}, "topg goes down to"),
        (model_output(names=("a", "b")), {}, "give variable, one of a, b"),
        (model_output(), {"topography_variable": "floor"}, "there is no map 'floor'"),
        (model_output().expand_dims(run=2), {}, "one axis of time"),
        (model_output().isel(time=[0, 2, 1]), {}, "out of order"),
        (model_output().assign_coords(x=X / 1e5, y=Y / 1e5), {}, "not on axes x and y"),
    ],
)
def test_a_doubtful_file_is_refused(file, options, message, tmp_path):
    with pytest.raises(InputError, match=f"ice.nc: .*{message}"):
        read_regional_ice(saved(file, tmp_path), **options)


@pytest.mark.parametrize(("name", "volume"), [("antarctica-32km", 26.79e6), ("greenland-16km", 2.995e6)])
def test_bedmachine_has_the_volume_that_its_own_areas_give(data, name, volume):
    """The volumes, in km3, are sums of `H_ice` times `area`. The sphere has less area near its poles."""
    region = read_regional_ice(datasets.fetch(f"bedmachine-{name}"))
    (thickness,) = region.thickness
    assert region.times == [0] and thickness.min() == 0 and region.topography.min() < -5000
    assert np.sum(thickness / 1e3 * region.grid.areas) * 6371**2 == pytest.approx(volume, rel=0.01)


CASE = """version = 1
kind = "loading"
planet = "M3-L70-V01"
time = { unit = "kyr", results = [-0.5, 0] }
mesh = { elements = 1, radial_elements = 4 }
output.max_degree = 2
[ice]
spacing = 20
caps = [{ center = [0, 90], radius = 3e6, height = [0, 100], times = [-3, 0] }]
[[ice.regions]]
file = "ice.nc"
"""
MOVING, PRESCRIBED = 'ocean.topography={file="sea.nc", variable="bed"}', 'ocean.fraction.file="share.nc"'


@pytest.fixture
def load(tmp_path):
    saved(model_output().assign(sea=(("y", "x"), THICKNESS[0] / 900)), tmp_path)
    axes = {"lat": np.arange(-80.0, 90, 20), "lon": np.arange(10.0, 360, 20)}
    for name, variable, value in (("sea.nc", "bed", -3000.0), ("share.nc", "share", 1.0)):
        saved(xr.Dataset({variable: (tuple(axes), np.full((9, 18), value))}, axes), tmp_path, name)
    (tmp_path / "case.toml").write_text(CASE)
    return lambda *changes: read_case(tmp_path / "case.toml", changes).build(1)


def test_a_case_nests_its_regions_and_stores_their_ice(load):
    model = load(MOVING, "ice.regions.0.time_origin=-0.5")
    assert_allclose(model.forcing.knots / jc.YEAR, [-3000, -2500, -1000, -500, 0], atol=1e-9)
    assert_allclose(model.forcing.ice.regions[0].topography.value, -THICKNESS[2].ravel() / 2)
    stored = describe_ice(model.forcing.ice, model.times, model.cells)
    assert_allclose(stored["region0_ice_thickness"].values[0], THICKNESS[2])
    assert stored["region0_ice_thickness"].dimensions == ("time", "region0_y", "region0_x")
    assert load(MOVING, "ice.regions.0.own_topography=false").forcing.ice.regions[0].topography is None
    region = load(PRESCRIBED, 'ice.regions.0.fraction={file="ice.nc", variable="sea"}').forcing.ice.regions[0]
    assert_allclose(region.ocean_fraction.value, THICKNESS[0].ravel() / 900)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (['ice.regions.0.topography="ice.nc"'], "topography has no effect"),
        ([MOVING, 'ice.regions.0.fraction={file="ice.nc", variable="sea"}'], "fraction has no effect"),
        (["ice.regions.0.time_origin=-9"], "before the global history starts"),
        (['ice.regions.0.projection="south"'], "is not known"),
    ],
)
def test_a_case_names_the_region_that_it_refuses(load, changes, message):
    with pytest.raises(InputError, match=f"line 10: ice.regions.0: .*{message}"):
        load(*changes)
