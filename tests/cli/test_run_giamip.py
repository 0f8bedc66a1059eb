"""The files of GIAMIP's protocol 4.0, from the example case on small inputs that are laid out as its own."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcitcom as jc

MAPS = (
    "delta_bed",
    "delta_g",
    "ocean_area_fraction",
    "land_ice_area_fraction",
    "delta_bed_east",
    "delta_bed_north",
)
SERIES = {"mean_delta_g": "m", "ocean_area": "m2", "ocean_area_grdice": "m2"}
SERIES |= dict.fromkeys(("grd_ice_mass", "total_ice_mass", "maf"), "kg")
SINES, WEIGHTS = np.polynomial.legendre.leggauss(257)
AREAS = WEIGHTS[:, None] * 2 * np.pi / 513 * 6371e3**2
PREM = """radius_m,depth_km,region,rho_kg_m3,vp_m_s,vs_m_s,kappa_Pa,mu_Pa,g_m_s2
0,6371,0,13000,0,0,1.4e12,1.7e11,0
1221500,5149.5,0,12700,0,0,1.3e12,1.6e11,0
1221500,5149.5,1,12100,0,0,1.3e12,0,0
3480000,2891,1,9900,0,0,6.4e11,0,0
3480000,2891,2,5500,0,0,6.5e11,2.9e11,0
5701000,670,2,4400,0,0,3e11,1.5e11,0
5701000,670,3,4400.001,0,0,3e11,1.5e11,0
6371000,0,3,3300,0,0,1.3e11,6.7e10,0
"""


def bed(latitude):
    """An ocean in the south, a shelf 200 m deep from 0 to 30 degrees north, and land beyond."""
    return np.select([latitude < 0, latitude < 30], [-4000.0, -200], 1000)


@pytest.fixture
def case(tmp_path):
    """A cap melts on land, ice is grounded on the shelf from 10 to 30 degrees, and more floats at 85 S."""
    axes, years = (
        {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(0, 360, 10.0)},
        np.array([-500.0, 0, 1000]),
    )
    latitude = axes["lat"][:, None] + 0 * axes["lon"]
    ice = (
        np.multiply.outer([1000, 0, 0], latitude > 70)
        + 500.0 * (abs(latitude - 20) < 10)
        + 100 * (latitude < -80)
    )
    time = {"time": ("time", 365 * years, {"units": "days since 2000-01-01", "calendar": "365_day"})}
    xr.Dataset({"ice_thickness": (("time", *axes), ice), "year": ("time", years)}, time | axes).to_netcdf(
        tmp_path / "iceHistory-ICE-6G_D.nc",
        encoding={"ice_thickness": {"_FillValue": 0.0, "missing_value": 0.0}},
    )
    topography = xr.Dataset({"topg": (tuple(axes), bed(latitude), {"grid_mapping": "crs"})}, axes)
    topography.to_netcdf(tmp_path / "bedtopo_Bedmap2ANT_BedMach5GRL_GEBCO_GLQ256.nc")
    (tmp_path / "PREM-stable.csv").write_text(PREM)
    return Path(shutil.copy(Path(__file__).parents[2] / "examples/cases/giamip_exp01.toml", tmp_path))


@pytest.mark.parametrize(
    "changes",
    [
        ["output.max_degree=12"],
        pytest.param(
            ["twin=false", "mesh.elements=2", "mesh.radial_elements=6", "output.max_degree=6"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["twin", "3-D"],
)
def test_the_files_have_the_protocols_names_shapes_types_and_water_balance(command, case, changes):
    settings = [word for change in (*changes, "output.giamip.member=2") for word in ("--set", change)]
    status, _, err = command("run", case, "--output", case.parent / "out", *settings)
    assert status == 0, err
    found = {}
    for name in (*MAPS, *SERIES, "Clm", "Slm"):
        path = case.parent / f"out/{name}_Exp01_m02_GROUP_jaxcitcom.nc"
        found[name] = (file := xr.load_dataset(path, decode_timedelta=False))[name]
        assert (file.group, file.model, file.contributors_name, file.contributors_email) == (
            "GROUP",
            "jaxcitcom",
            "NAME",
            "ADDRESS",
        )
        assert list(file.data_vars) == [name] and file.reference_frame == "CM"
        with h5py.File(path) as raw:
            for each in raw.values():
                assert {"units", "long_name"} <= set(each.attrs) and not {
                    "_FillValue",
                    "missing_value",
                } & set(each.attrs)
    for name in MAPS:
        assert found[name].dims == ("time", "lat", "lon") and found[name].dtype == np.float32
        assert found[name].shape == (16, 257, 513) and found[name].units == (
            "1" if "fraction" in name else "m"
        )
    for name, units in SERIES.items():
        assert (found[name].dims, found[name].dtype, found[name].units) == (("time",), np.float64, units)
    up, surface, sea = (found[name] for name in MAPS[:3])
    assert_allclose(up.time, np.arange(-500, 1001, 100))
    assert_allclose(np.sin(np.radians(up.lat)), SINES, atol=1e-12)
    assert_allclose(up.lon, np.arange(513) * 360 / 513)
    assert (
        np.abs(up[0]).max() < 1e-6 and np.abs(surface[0]).max() < 1e-6 and up[-1, -1, 0] > up[5, -1, 0] > 10
    )

    def band(south, north):
        return 2 * np.pi * 6371e3**2 * np.diff(np.sin(np.radians([south, north])))[0]

    cap, shelf = 917e3 * band(70, 90) * np.clip(-up.time / 500, 0, 1), band(10, 30)
    assert_allclose(found["grd_ice_mass"], cap + 917 * 500 * shelf)
    assert_allclose(found["total_ice_mass"] - found["grd_ice_mass"], 91700 * band(-90, -80))
    assert_allclose(found["maf"][5], (917 * 500 - 1025 * 200) * shelf, rtol=1e-3)
    assert_allclose([found["ocean_area"][0], found["ocean_area_grdice"][0]], [band(-90, 10), band(-90, 30)])
    assert_allclose((sea * AREAS).sum(["lat", "lon"]), found["ocean_area"], rtol=1e-4)
    assert_allclose((found["land_ice_area_fraction"][-1] * AREAS).sum(), shelf + band(-90, -80), rtol=1e-3)
    gained = 1025 * (sea * (surface - up) * AREAS).sum(["lat", "lon"])
    assert_allclose(gained, cap[0] - cap, atol=2e-3 * float(cap[0]))
    assert_allclose(found["mean_delta_g"], surface.weighted(sea * AREAS).mean(["lat", "lon"]), atol=1e-4)
    last = jc.HarmonicField.from_convention(found["Clm"].values, found["Slm"].values, "geodetic") * 6371e3
    assert_allclose(last.to_grid(up.lon, up.lat), surface[-1], atol=1e-4)


def test_the_cycle_has_the_protocols_463_times_and_its_prem_a_stratified_core(case):
    with xr.load_dataset(case.parent / "iceHistory-ICE-6G_D.nc", decode_times=False) as ice:
        ice.assign_coords(time=ice.time.copy(data=[-122e3 * 365, 0, 365e3])).to_netcdf(
            case.parent / "iceHistory-ICE-6G_D.nc"
        )
    model = jc.load(case, ["output.max_degree=4"])
    assert (
        len(model.times) == 463
        and len(jc.load(case, ["output.max_degree=4", "ice.start=-80e3"]).times) == 379
    )
    assert_allclose(np.diff(model.times / jc.YEAR)[[0, 191, 192, -1]], [500, 500, 100, 100])
    planet = jc.io.read_planet(case.parent / "PREM-stable.csv")
    assert (
        planet.core_radius == 3480e3 and not len(planet.jumps) and planet.core_density.at(2350750.0) == 11000
    )
    assert_allclose(planet.shear_modulus.at(6036e3), 1.085e11)
    (case.parent / "viscous.csv").write_text(PREM.replace("g_m_s2", "viscosity_Pa_s"))
    with pytest.raises(jc.InputError, match="line 1: such a table is elastic"):
        jc.io.read_planet(case.parent / "viscous.csv")
    with pytest.raises(jc.InputError, match="must be times of the protocol"):
        jc.load(
            case,
            [
                "twin=false",
                "mesh.elements=1",
                "mesh.radial_elements=6",
                "output.max_degree=2",
                "time.fields=[-250]",
            ],
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("output.giamip.group=my_group", "letters, digits and hyphens"),
        ("ice.start=-450", "no time of the protocol"),
        ("ocean=false", "shorelines move"),
        ("time.results=[0]", "sets the times"),
        ("output.maps=['uplift']", "GIAMIP's files alone"),
    ],
)
def test_what_the_protocol_cannot_hold_is_refused(command, case, change, message):
    status, _, err = command("run", case, "--set", change)
    assert status == 2 and message in err
