"""`jaxcitcom advance`, as an ice-sheet model calls it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom.cases.derived import handover
from jaxcitcom.io.readers.new_ice import Expected, read_new_ice

CASE = """
version = 1
kind = "loading"
twin = true
planet = "M3-L70-V01"
mesh = { elements = 1, radial_elements = 4 }
ice = { spacing = 20, regions = [{ file = "start.nc", projection = "EPSG:3031", time_origin = -100 }] }
ocean = { topography = "bed.nc" }
time = { results = [100], max_step = 50 }
output.max_degree = 3
"""
AXES = {
    "y": ("y", 500.0 * np.arange(2, -3, -1), {"units": "km"}),
    "x": ("x", 500.0 * np.arange(-1, 5), {"units": "km"}),
}
GLOBE = {"lat": np.arange(80, -90, -20.0), "lon": np.arange(-170, 180, 20.0)}
PATTERN = 1000 + 30 * np.arange(30.0).reshape(5, 6)
SAMPLE = Path(__file__).parents[1] / "samples/2/advance"


def write_ice(name, share):
    """As PISM writes it: maps through time, of which the last counts. Here y falls."""
    time = {"time": ("time", [0.0, 1e9], {"units": "seconds since 1-1-1"})}
    maps = xr.Dataset({"thk": (("time", *AXES), np.multiply.outer([9, share], PATTERN))}, AXES | time)
    (maps.isel(time=1, drop=True) if name == "start.nc" else maps).to_netcdf(name)


@pytest.fixture
def step(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ice("start.nc", 1.0)
    xr.Dataset({"bed": (tuple(GLOBE), -30 * GLOBE["lat"][:, None] + 0 * GLOBE["lon"])}, GLOBE).to_netcdf(
        "bed.nc"
    )
    Path("case.toml").write_text(CASE)

    def run(until, share=None, *others):
        write_ice("ice.nc", share or 0)
        ice = ("--ice", "ice.nc") if share else ()
        status, _, err = command("advance", "case.toml", "--until", until, "--output", "out", *ice, *others)
        return xr.load_dataset("out/change_region0.nc") if status == 0 else err

    return run


def expected(*handovers, changes=()):
    model = jc.load("case.toml", changes)
    state = jc.start(model)
    for years, share in handovers:
        state = jc.advance(model, state, years * jc.YEAR, ice=share and share * PATTERN[::-1])
    return state.change


def assert_same(stored, change):
    assert np.abs(change.regions[0].bed).max() > 0
    assert_allclose(stored.bed_change, change.regions[0].bed[::-1], rtol=1e-6)
    assert_allclose(stored.sea_surface_change, change.regions[0].sea_surface[::-1], rtol=1e-6)


@pytest.mark.parametrize(
    "changes", [(), pytest.param(("twin=false",), marks=pytest.mark.slow)], ids=["twin", "3-D"]
)
def test_steps_give_what_the_function_does_in_the_files_own_order(step, changes):
    settings = [word for change in changes for word in ("--set", change)]
    spun_up = step(0, None, *settings)
    assert spun_up.years == 0 and spun_up.y[0] > spun_up.y[-1] and np.abs(spun_up.bed_change).max() < 1e-9
    for handed in ((0, 0.9), (10, 0.8), (25, 0.5)):
        stored = step(*handed, *settings)
    assert stored.years == 25 and stored.format_version == 1
    assert_same(stored, expected((0, None), (0, 0.9), (10, 0.8), (25, 0.5), changes=changes))


@pytest.mark.parametrize(
    "victim", ["save_checkpoint", "describe_grid"], ids=["before saving", "after saving"]
)
def test_a_step_that_was_killed_can_be_repeated_even_with_other_ice(step, monkeypatch, victim):
    step(10, 0.8), step(20, 0.7)
    with monkeypatch.context() as patch:
        patch.setattr(handover, victim, lambda *_: (_ for _ in ()).throw(OSError("killed")))
        assert "killed" in step(30, 0.1)
    assert xr.load_dataset("out/change_region0.nc").years == 20
    step(30, 0.2)
    assert_same(step(30, 0.6), expected((10, 0.8), (20, 0.7), (30, 0.6)))
    assert "only the last step can be repeated" in step(20, 0.7)


def test_plot_draws_the_change_in_the_folder(step, command):
    step(10, 0.8)
    assert command("plot", "out")[0] == 0
    assert {path.name for path in Path("out/figures").iterdir()} == {
        "bed_change.png",
        "sea_surface_change.png",
    }


def test_the_first_step_can_be_repeated_after_the_second(step):
    step(10, 0.8), step(20, 0.7)
    assert "only the last step can be repeated" in step(0)
    step(10, 0.9)
    assert_same(step(30, 0.6), expected((10, 0.9), (30, 0.6)))


def test_global_ice_is_handed_over_beside_regional_ice(step):
    north = 500.0 * (GLOBE["lat"][:, None] < -30) * (GLOBE["lon"] > 0)
    xr.Dataset({"lithk": (tuple(GLOBE), north)}, GLOBE).to_netcdf("globe.nc")
    step(10, 0.8, "--ice", "globe.nc")
    model, stored = jc.load("case.toml"), xr.load_dataset("out/change.nc")
    state = jc.advance(
        model, jc.start(model), 10 * jc.YEAR, ice=(np.roll(north[::-1], 9, 1), 0.8 * PATTERN[::-1])
    )
    assert_allclose(stored.longitude, GLOBE["lon"])
    assert_allclose(stored.bed_change, np.roll(state.change.bed[::-1], 9, 1), rtol=1e-6)


def test_a_file_is_read_as_the_case_reads_its_own_and_answered_in_its_layout(step):
    """The ice has a name of its own beside a decoy, x before y, a gap, and a time with no unit."""
    holed = np.where(PATTERN > 1000, PATTERN, np.nan)
    xr.Dataset({"mine": (tuple(AXES), holed), "thk": (tuple(AXES), 0 * PATTERN)}, AXES).to_netcdf("start.nc")
    Path("case.toml").write_text(CASE.replace("time_origin", 'variable = "mine", fill = 1000, time_origin'))
    records = {"mine": np.array([0 * holed.T, holed.T / 2]), "thk": np.zeros((2, 6, 5))}
    xr.Dataset({k: (("time", "x", "y"), x) for k, x in records.items()}, AXES | {"time": [2, 1]}).to_netcdf(
        "new.nc"
    )
    stored = step(10, None, "--ice", "new.nc")
    model = jc.load("case.toml")
    state = jc.advance(model, jc.start(model), 10 * jc.YEAR, ice=np.nan_to_num(holed / 2, nan=1000)[::-1])
    assert stored.bed_change.dims == ("x", "y")
    assert_same(stored.transpose("y", "x"), state.change)


def test_ice_goes_to_the_hemisphere_that_its_file_states(step):
    write_ice("ice.nc", 1)
    xr.load_dataset("start.nc").assign_attrs(proj="EPSG:3413").to_netcdf("north.nc")
    Path("case.toml").write_text(CASE.replace("-100 }", '-100 }, { file = "north.nc" }'))
    ice, unnamed = jc.load("case.toml").forcing.ice, [Expected(None, None)] * 3
    assert [bool(each) for each in read_new_ice([Path("north.nc")], ice, unnamed, None)] == [
        False,
        False,
        True,
    ]
    assert "state the projection in the file" in step(10, 0.5)


def test_a_state_of_format_2_goes_on(step):
    """The sample was stored by the steps to 10 and 20 years."""
    shutil.copytree(SAMPLE, ".", dirs_exist_ok=True)
    assert_same(step(30, 0.6), expected((10, 0.8), (20, 0.7), (30, 0.6)))


def test_bad_input_is_refused_and_the_state_is_kept(step):
    assert "the case runs from -100 to 100 years" in step(101, 0.8) and not Path("out").exists()
    step(10, 0.8)
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    xr.load_dataset("start.nc").isel(x=slice(5)).to_netcdf("cut.nc")
    xr.load_dataset("start.nc").where(PATTERN > 1000).to_netcdf("gaps.nc")
    assert "5 x 5 cells of thk are those of no grid" in step(20, None, "--ice", "cut.nc")
    weights = xr.load_dataset("start.nc")
    weights.assign(thk=weights.thk.assign_attrs(units="kg m-2")).to_netcdf("mass.nc")
    assert "choose a variable in m or km" in step(20, None, "--ice", "mass.nc")
    assert "write 0 for no ice" in step(20, None, "--ice", "gaps.nc")
    assert "one file for each grid" in step(20, 0.7, "--ice", "start.nc")
    assert "the new ice is negative" in step(20, -1)
    assert "other settings, input files" in step(20, 0.7, "--set", "planet=VM5a")
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
