"""The ice and the ocean of a loading case. Nothing here is solved."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom.cases.schema.document import Document
from jaxcitcom.cases.schema.records import SeaLevelData, StokesRateData, UpliftData, ZonalRateData

KYR = 1e3 * jc.YEAR
HEAD = """version = 1
kind = "loading"
planet = "M3-L70-V01"
time = { unit = "kyr", results = [-10, 0] }
mesh = { elements = 1, radial_elements = 4 }
"""
FILES = HEAD + 'ice.file = "slices"\n'
CAP = "{ center = [0, 90], radius = 3e6, height = 100, times = -10 }"
CAPS = HEAD + f"ice.spacing = 10\nice.caps = [{CAP}]\n"
AXES = {"lat": np.arange(-82.5, 90, 15), "lon": np.arange(7.5, 360, 15)}
SHAPE = np.random.default_rng(0).uniform(size=(12, 24))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    # The overlaps of the cells with the mesh take a second, and play no part here.
    monkeypatch.setattr("jaxcitcom.mesh.sampled._SAMPLES", 1000)
    (tmp_path / "slices").mkdir()
    for age in (20, 10, 0):
        maps = {"stgit": age * SHAPE, "Topo": 100 * SHAPE - 70}
        xr.Dataset({k: (tuple(AXES), v) for k, v in maps.items()}, AXES).to_netcdf(
            tmp_path / f"slices/i.{age}.nc"
        )
    axes = {"time": ("time", [20, 0], {"units": "ka"})} | AXES
    ocean = tuple(axes), np.multiply.outer([20, 100], SHAPE), {"units": "%"}
    xr.Dataset({"sea": ocean}, axes).to_netcdf(tmp_path / "ocean.nc")
    (tmp_path / "rsl.csv").write_text(
        "site lon lat age_ka rsl error type\nA 0 0 5 40 0 0\nA 0 0 4 9 0 1\nB 0 0 15 1 1 0"
    )


def volumes(ice):
    return np.sum(ice.thickness * ice.grid.areas, axis=(1, 2))


def test_a_history_is_cut_resampled_and_coarsened_keeping_its_mass(load):
    whole = load(FILES).forcing.ice
    assert_allclose(load(FILES, "ice.start=-15").forcing.ice.times / KYR, [-15, -10, 0])
    ice = load(FILES, "ice.times=[-20, -5, 0]", "ice.spacing=45", "ice.density=931").forcing.ice
    assert (ice.grid.shape, ice.longitude[0], ice.density) == ((4, 8), 22.5, 931)
    assert_allclose(volumes(ice), volumes(whole)[0] * np.array([1, 0.25, 0]))


def test_caps_add_up_with_their_own_times_and_jumps(load):
    disc = '{ center = [0, -90], radius = 3335848, height = [0, 60], times = [-16, -4], shape = "flat" }'
    ice = load(CAPS, f"ice.caps=[{CAP}, {disc}]").forcing.ice
    assert_allclose(ice.times / KYR, [-16, -10, -10, -4])
    # A parabolic cap has two thirds of the volume of a disc.
    cap, disc = 2 * np.pi * (1 - np.cos(np.array([3e6, 3335848]) / 6371e3)) * [100 * 2 / 3, 60]
    assert_allclose(volumes(ice), [0, disc / 2, disc / 2 + cap, disc + cap], rtol=0.01)


def test_an_ocean_moves_on_the_ices_own_bed_or_is_prescribed(load):
    ocean = load(FILES, "ocean={ passes = 3, time = -10, density = 1028 }").forcing.ocean
    assert (ocean.passes, ocean.time, ocean.density) == (3, -10 * KYR, 1028)
    assert_allclose(ocean.topography, 100 * SHAPE - 70)
    ocean = load(FILES, "ocean.fraction=ocean.nc").forcing.ocean
    assert_allclose(ocean.fraction, np.multiply.outer([0.2, 0.6, 1], SHAPE))


def test_tables_of_data_give_observations_in_si_units(load, tmp_path):
    model, document = load(FILES, "ocean=true"), Document(tmp_path / "case.toml", [])
    records = SeaLevelData(file="rsl.csv", limits=False, floor=1, floor_per_kyr=0.4, relative_floor=0.1)
    assert_allclose(records.build(document, model).errors, [[5, 5]])
    (tmp_path / "gnss.csv").write_text("station lon lat uplift error\nA 0 0 1 3\nB 0 0 2 3")
    rates = UpliftData(file="gnss.csv", stations="b", floor=4).build(document, model)
    assert_allclose([rates.observed * KYR, rates.errors * KYR], [[2], [5]])
    assert_allclose(ZonalRateData(values=-3e-11, errors=4e-12).build(document, model).observed * KYR, -3e-8)
    (tmp_path / "stokes.txt").write_text("2 0 1e-11 0\n2 1 0 0\n2 2 0 0")
    rates = StokesRateData(file="stokes.txt", degrees=[2, 2], errors=1e-12).build(document, model)
    assert_allclose(rates.observed / rates.errors, [10, 0, 0, 0, 0])
    with pytest.raises(jc.InputError, match="must be the present"):
        UpliftData(file="gnss.csv").build(document, load(FILES, "time.results=-10"))


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (HEAD + 'ice = "ice6g"', [], r"line 6: ice: .*did you mean 'ice6g-c'"),
        (FILES, ["ice.start=15"], "runs from -20 to 0, with ages negative"),
        (FILES, ["ice.spacing=20"], "ice.spacing: it must merge the 12 x 24 cells"),
        (FILES, [f"ice.caps=[{CAP}]"], "a file or caps"),
        (CAPS, ["ice.start=-5"], "it applies to a file"),
        (CAPS, ["ice.caps.0.radius=30"], "the radius is in metres"),
        (CAPS, ["ice.caps.0.height=[1, 2]"], "one for each of 1 times"),
        (CAPS, ["ocean=true"], "give the topography, or else a fraction"),
        (FILES, ["ocean={ fraction = 'ocean.nc', passes = 2 }"], "shorelines do not move"),
        (
            HEAD + "ocean = true\nload.harmonics = [{ degree = 2, mass = 1 }]",
            [],
            r"line 6: ocean: .*no \[ice\]",
        ),
        (FILES, ["output.maps=['sea_level']"], r"needs \[ice\] and \[ocean\]"),
        (FILES, ["ocean.fraction=ocean.nc", "output.maps=['topography']"], "whose shorelines move"),
        (FILES, ["output={ maps = ['uplift'], map_time = -3 }"], "one of time.results"),
        (FILES, ["output.records=rsl.csv"], r"records need \[ice\] and \[ocean\]"),
        (FILES, ["ocean=true", "output.records={ file = 'rsl.csv', sites = 'B' }"], "no record lies between"),
        (FILES, ["twin=true", "time.fields=0"], "only the surface"),
        (
            FILES,
            ["twin=true", "creep={ exponent = 3, transition_stress = 1e6 }"],
            "twin: the radial twin needs",
        ),
    ],
)
def test_what_cannot_work_is_refused(load, text, changes, message):
    with pytest.raises(jc.InputError, match=message):
        load(text, *changes)


def test_lakes_reach_the_ocean_of_the_model(load):
    assert not load(FILES, "ocean=true").forcing.ocean.lakes
    ocean = load(FILES, "ocean={ lakes = true, ocean_depth = 30 }").forcing.ocean
    assert ocean.lakes and ocean.ocean_depth == 30
