"""Sea-level fingerprints, and the maps of mass that they start from."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import sphere
import xarray as xr
from numpy.testing import assert_allclose
from taylor import assert_second_order

import jaxcitcom as jc
from jaxcitcom import benchmarks
from jaxcitcom.cases.outputs.fingerprints import on_ocean_grid
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.mesh.remap import remap

GRID = CellGrid.regular(18)
AXES = {"lat": GRID.latitude, "lon": GRID.longitude}
OCEAN = (GRID.latitude[:, None] < 40) * np.ones(36)
LOSS = -1e4 * (GRID.latitude[:, None] > 60) * (1 + np.cos(np.radians(GRID.longitude)))
POLAR = jc.ProjectedGrid.around(*[4e5 * np.arange(-3, 4)] * 2, "EPSG:3413")
TIMES = np.array([0, 300, 3000]) * jc.YEAR


@functools.cache
def solver(times=(0.0,), **options):
    return jc.Fingerprints(
        GRID.longitude, GRID.latitude, OCEAN, sphere.planet(), times, max_degree=8, **options
    )


def test_on_a_planet_of_water_each_harmonic_has_its_closed_form():
    """S = c L / (1 - c rho_w), with c = 3 (1 + k - h) / (rho (2 l + 1)): Farrell & Clark (1976)."""
    grid = CellGrid.regular(90)
    waters = jc.Fingerprints(
        grid.longitude, grid.latitude, np.ones(grid.shape), sphere.planet(), rotation=False, max_degree=8
    )
    load = jc.HarmonicField.single(3, 2, 1e3).to_grid(grid.longitude, grid.latitude)
    h, k, _ = sphere.step_response(3, [0.0])[:, 0]
    gain = 3 * (1 + k - h) / (sphere.DENSITY * 7)
    expected = gain * load / (1 - 1000 * gain)
    assert_allclose(waters.of(load).sea_level[0], expected, atol=2e-3 * expected.max())


def test_the_sea_gains_what_the_land_loses_and_falls_nearby_less_as_the_mantle_flows_in():
    result = solver(tuple(TIMES)).of(LOSS)
    mean = -np.sum(LOSS * GRID.areas) / np.sum(1000 * OCEAN * GRID.areas)
    assert_allclose(result.global_mean, mean)
    assert_allclose(
        np.sum(result.normalised * OCEAN * GRID.areas, (1, 2)) / np.sum(OCEAN * GRID.areas), 1, atol=0.03
    )
    assert_allclose(result.sea_level[0], solver().of(LOSS).sea_level[0], atol=1e-4 * mean)
    assert np.all(np.diff(result.at(0, 80)) < 0) and result.at(0, 80)[0] < 0 < mean < result.at(180, -40)[0]
    halfway = solver((50 * jc.YEAR,), duration=100 * jc.YEAR).of(LOSS)
    assert_allclose(halfway.global_mean, mean / 2)


def test_one_adjoint_run_gives_a_gauges_answer_to_every_load():
    sensitivity = solver().sensitivity(20, -10)
    for load in (LOSS, np.roll(LOSS, 9, 1) * np.sin(np.arange(36))):
        lost = -load * GRID.areas * sphere.RADIUS**2
        assert_allclose(np.sum(sensitivity * lost), solver().of(load).at(20, -10)[0], rtol=1e-9)


def test_the_gradient_by_planet_ocean_and_projected_load_leaves_a_second_order_remainder():
    def gauge(x):
        planet = sphere.planet().replace(viscosity=1e21 * jnp.exp(x[0]))
        ocean = OCEAN * jnp.exp(-x[1] * (1 + np.sin(np.arange(36))))
        waters = jc.Fingerprints(GRID.longitude, GRID.latitude, ocean, planet, TIMES[1], max_degree=4)
        return waters.of(-1e6 * jnp.exp(x[2] * np.eye(7)), POLAR).at(20, 30)[0]

    assert_second_order(gauge, np.array([0, 0.1, 0.2]))


@pytest.mark.parametrize(
    "axes",
    [
        (np.arange(-180, 181, 7.5), np.linspace(-90, 90, 13)),
        (np.arange(513) * 360 / 513, np.degrees(np.arcsin(np.polynomial.legendre.leggauss(21)[0]))),
    ],
    ids=["a repeated meridian", "Gauss"],
)
def test_a_uniform_global_map_stays_uniform_on_other_cells(axes):
    assert_allclose(remap(np.ones((len(axes[1]), len(axes[0]))), axes, GRID), 1)


def test_regional_and_projected_maps_keep_their_mass_and_their_place():
    means = remap(np.ones((4, 8)), (np.arange(-17.5, 20, 5), np.arange(2.5, 20, 5)), GRID)
    assert_allclose(
        means, np.outer(np.isin(np.arange(18), [9, 10]), np.isin(np.arange(36), [34, 35, 0, 1])), atol=1e-12
    )
    values = np.arange(49.0).reshape(7, 7)
    means = remap(values, POLAR, GRID)
    assert_allclose(np.sum(means * GRID.areas), np.sum(values * POLAR.areas))
    assert not means[:15].any()


@pytest.mark.parametrize(
    ("variables", "options", "expected"),
    [
        ({"thk": [100.0]}, {}, 91700),
        ({"thk": [100.0], "topg": [-50.0]}, {"melt": True}, -41700),
        ({"thk": [100.0, 300, 10], "topg": [-50.0]}, {}, -41700),
        ({"lwe_thickness": [3.0, 1], "uncertainty": [1.0]}, {"units": "cm"}, -20),
        ({"snow": [7.0]}, {"units": "kg m-2"}, 7),
        ({"snow": [7.0]}, {"density": 300}, 2100),
        ({"dh": [0.0, -10], "bed": [100.0]}, {"density": 917, "variable": "dh"}, -9170),
        ({"smb": [7.0]}, {"units": "kg m-2 yr-1", "density": 917}, "not a rate"),
        ({"thk": [100.0, np.nan]}, {}, "all missing"),
        ({"thk": [100.0], "topg": [-50.0]}, {}, "ask for it to melt"),
    ],
)
def test_a_file_gives_its_change_of_mass(tmp_path, variables, options, expected):
    options, dataset = dict(options), xr.Dataset(coords=AXES)
    for name, values in variables.items():
        maps = np.multiply.outer(values, np.ones(GRID.shape))
        if len(values) > 1:
            dataset = dataset.assign_coords(
                time=("time", np.arange(len(values)), {"units": "days since 2002-01-01"})
            )
        dataset[name] = (("time", *AXES), maps) if len(values) > 1 else (tuple(AXES), maps[0])
        dataset[name].attrs["units"] = options.pop("units", "m")
    dataset.to_netcdf(tmp_path / "load.nc")
    if isinstance(expected, str):
        with pytest.raises(jc.InputError, match=expected):
            jc.io.read_mass_change(tmp_path / "load.nc", **options)
        return
    mass, grid = jc.io.read_mass_change(tmp_path / "load.nc", **options)
    assert_allclose(mass, np.full(GRID.shape, expected))
    assert_allclose(grid[1], GRID.latitude)


def test_an_ocean_is_a_share_of_sea_and_never_one_of_land(tmp_path):
    xr.Dataset({"sftof": (tuple(AXES), 100 * OCEAN, {"units": "%"})}, AXES).to_netcdf(tmp_path / "sea.nc")
    assert_allclose(jc.io.read_ocean(tmp_path / "sea.nc")[2], OCEAN)
    mask = {"standard_name": "land_binary_mask"}
    xr.Dataset({"mask": (tuple(AXES), 1 - OCEAN, mask)}, AXES).to_netcdf(tmp_path / "land.nc")
    with pytest.raises(jc.InputError, match="share of land"):
        jc.io.read_ocean(tmp_path / "land.nc")


def test_a_change_at_sea_is_warned_of_or_left_out():
    change = LOSS + 1e3 * OCEAN, (GRID.longitude, GRID.latitude)
    with pytest.warns(match="lies at sea: add --on-land"):
        assert_allclose(on_ocean_grid(solver(), change, False)[0], change[0], atol=1e-9)
    assert_allclose(on_ocean_grid(solver(), change, True)[0], LOSS, atol=1e-9)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"dh": (tuple(AXES), LOSS / 917)}, AXES).to_netcdf("ice.nc")
    xr.Dataset({"z": (tuple(AXES), 100 - 4000 * OCEAN)}, AXES).to_netcdf("bed.nc")
    return "fingerprint", "ice.nc", "--ocean", "bed.nc", "--max-degree", 8, "--planet", "VM5a"


def test_the_command_writes_the_fingerprint_and_the_gauges_sensitivity(command, files, tmp_path):
    arguments = *files, "--density", 917, "--within", "-90,90,0,90", "--gauge", "$a^b=20,-10"
    status, out, err = command(*arguments)
    assert status == 0 and "Global mean at 0 years" in out, err
    stored, kept = (
        xr.load_dataset("output/fingerprint/fingerprint.nc"),
        LOSS * (np.cos(np.radians(GRID.longitude)) > 0),
    )
    assert stored.format_version == 1
    assert_allclose(stored.global_mean, -np.sum(kept * GRID.areas) / np.sum(1000 * OCEAN * GRID.areas))
    assert_allclose(stored.sea_level, stored.sea_surface - stored.uplift)
    assert_allclose((stored.sensitivity * -kept * GRID.areas * 6371e3**2).sum(), stored.gauge_sea_level[0, 0])
    assert {path.name for path in (tmp_path / "output/fingerprint").glob("*.png")} == {
        "fingerprint.png",
        "sensitivity.png",
    }
    assert "add --force" in command(*arguments)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "may be ice or water: give density"),
        (("--density", 917, "--within", "0,90,-60,0"), "does not change within"),
        (("--gauge", "Brest=48,-104"), "latitude from -90 to 90"),
        (("--times", "1,x"), "numbers between commas"),
        (("--density", 917, "--duration", 10), "give later times"),
        (("--output", "ice.nc/out"), "a file is in the way"),
    ],
)
def test_the_command_refuses_bad_input_and_writes_nothing(command, files, tmp_path, arguments, message):
    status, _, err = command(*files, *arguments)
    assert status == 2 and message in err and not (tmp_path / "output").exists()


@pytest.mark.slow
def test_greenland_and_west_antarctica_match_pyslfp(data):
    assert all(row.passed for row in benchmarks.run("fingerprint"))
