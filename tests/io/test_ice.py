import gzip

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import savemat

from jaxcitcom import YEAR, InputError, datasets, io

KYR = 1e3 * YEAR
LONGITUDE, LATITUDE = np.arange(15, 360, 30.0), np.arange(-75, 90, 30.0)
PATTERN = np.add.outer(LATITUDE + 90, LONGITUDE / 1000)


def write(path, attributes=None, latitude=LATITUDE, **maps):
    variables = {name: (("lat", "lon"), values, attributes) for name, values in maps.items()}
    xr.Dataset(variables, {"lat": latitude, "lon": LONGITUDE}).to_netcdf(path, engine="scipy")


def test_slices_are_ordered_by_the_age_in_their_attributes_or_names(tmp_path):
    write(tmp_path / "I6_C.VM5a_1deg.10.5.nc", stgit=3 * PATTERN)
    write(tmp_path / "ice_v1.2_02.0k_1deg.nc", latitude=LATITUDE[::-1], SFTGIT=2 * PATTERN[::-1])
    write(tmp_path / "renamed.7.nc", {"long_name": "Ice at time=0 Ka.", "units": "km"}, thk=PATTERN / 1e3)
    (tmp_path / "renamed.7.nc.gz").write_bytes(gzip.compress((tmp_path / "renamed.7.nc").read_bytes()))
    (tmp_path / "._renamed.7.nc").touch()
    ice = io.read_ice(tmp_path, density=931)
    assert_allclose(ice.times, [-10.5 * KYR, -2 * KYR, 0])
    assert_allclose(ice.thickness, np.multiply.outer([3, 2, 1], PATTERN))
    assert ice.density == 931


@pytest.mark.parametrize("pick", [int, lambda index: [index]])
def test_slices_that_were_cut_from_a_series_keep_their_ages(tmp_path, pick):
    axes = {"time": ("time", [0, 500], {"units": "years BP"}), "lat": LATITUDE, "lon": LONGITUDE}
    series = xr.Dataset({"thk": (tuple(axes), [PATTERN, 2 * PATTERN])}, axes)
    for index in range(2):
        series.isel(time=pick(index)).to_netcdf(tmp_path / f"ice_{index + 1:03}.nc")
    assert_allclose(io.read_ice(tmp_path).times, [-0.5 * KYR, 0])


def test_a_name_may_have_a_decimal_comma_and_a_grid_may_repeat_its_first_meridian(tmp_path):
    axes = {"lat": LATITUDE, "lon": np.append(LONGITUDE, 375)}
    for name in ("ice_0k.nc", "ice_10,5k.nc"):
        xr.Dataset({"thk": (tuple(axes), np.c_[PATTERN, PATTERN[:, 0]])}, axes).to_netcdf(tmp_path / name)
    ice = io.read_ice(tmp_path)
    assert_allclose(ice.times, [-10.5 * KYR, 0])
    assert_allclose(ice.thickness, [PATTERN, PATTERN])


def test_a_matlab_file_and_a_file_with_a_time_axis_give_the_same_history(tmp_path):
    thickness = np.multiply.outer([1, 2], PATTERN)
    axes = {"ice_long": LONGITUDE, "ice_lat": LATITUDE, "ice_time": [0, 21]}
    savemat(tmp_path / "ice.mat", axes | {"ice6g": thickness.T})
    coordinates = {"age": ("age", [0, 21], {"units": "ka"}), "lat": LATITUDE, "lon": LONGITUDE}
    xr.Dataset({"h": (tuple(coordinates), thickness)}, coordinates).to_netcdf(tmp_path / "ice.nc")
    for name in ("ice.mat", "ice.nc"):
        ice = io.read_ice(tmp_path / name)
        assert_allclose(ice.times, [-21 * KYR, 0])
        assert_allclose(ice.thickness, thickness[::-1])
    with pytest.raises(InputError, match="holds no topography"):
        io.read_bed(tmp_path / "ice.mat", ice)
    (tmp_path / "ice.mat").write_bytes((tmp_path / "ice.mat").read_bytes()[:900])
    with pytest.raises(InputError, match=r"ice\.mat: .*(damaged|expected)"):
        io.read_ice(tmp_path / "ice.mat")


def test_the_bed_is_under_grounded_ice_and_under_shelves(tmp_path):
    # Bare land, a marine ice sheet, open sea, a shelf over its sea floor, and one as ICE-5G marks it.
    top, thickness = np.zeros((2, *PATTERN.shape))
    top[0, :5], thickness[0, :5] = [100, 1500, -3000, -800, -1], [0, 2000, 0, 300, 200]
    write(tmp_path / "ice.0.nc", Topo=top, orog=np.maximum(top, 0), stgit=thickness)
    write(tmp_path / "ice.21.nc", Topo=top + 500, stgit=thickness)
    ice = io.read_ice(tmp_path)
    assert_allclose(io.read_bed(tmp_path, ice)[0, :5], [100, -500, -3000, -800, -0.917 * 200])
    assert_allclose(io.read_bed(tmp_path / "ice.0.nc", ice, "Topo"), top)


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("ice_1k.nc", {"stgit": -PATTERN}, "ice_1k.nc: .*negative"),
        ("ice_1k.nc", {"stgit": PATTERN * np.nan}, "ice_1k.nc: .*missing"),
        ("ice_1k.nc", {"stgit": PATTERN, "latitude": LATITUDE + 1}, "grid differs"),
        ("ice_1k.nc", {"stgit": PATTERN, "attributes": {"units": "%"}}, "m or km"),
        ("ice_1k.nc", {"a": PATTERN, "b": PATTERN}, "several variables"),
        ("other_0k.nc", {"stgit": PATTERN}, "also has a slice at 0 years"),
        ("lgm.nc", {"stgit": PATTERN}, "lgm.nc: the age of this slice is not given"),
        ("ice_21000.nc", {"stgit": PATTERN}, "the 21000 in its name may be years or kyr"),
        ("notes.txt", {"stgit": PATTERN}, "one slice is no history"),
    ],
)
def test_a_faulty_slice_is_named(tmp_path, name, contents, message):
    write(tmp_path / "ice_0k.nc", stgit=PATTERN)
    write(tmp_path / name, **contents)
    with pytest.raises(InputError, match=message):
        io.read_ice(tmp_path)


@pytest.mark.parametrize(
    ("path", "count", "excess"),
    [
        ("ice6g_c", 48, {26: 129.5, 21: 115.5, 14: 68.9, 10: 22.0}),
        ("ice6g_122ka/ice6G122k_2.mat", 122, {122: -3.2, 21: 115.5}),
        ("ice5g", 39, {21: 125.5}),
        ("ice7g_na", None, {21: 114.0}),
    ],
)
def test_the_published_models_hold_their_known_volumes(data, path, count, excess):
    """Metres of sea level over 3.62e14 m2, as summed from the files by another program."""
    ice = io.read_ice(data / "ice" / path)
    metres = (ice.thickness * ice.grid.areas).sum(axis=(1, 2)) * 0.917 * 6371e3**2 / 3.62e14
    assert count in (None, len(ice.times))
    found = np.interp(-KYR * np.array(list(excess)), ice.times, metres - metres[-1])
    assert_allclose(found, list(excess.values()), atol=0.051)


def test_the_sea_covers_ice6gs_bed_where_its_authors_say(data):
    ice = io.read_ice(datasets.fetch("ice6g-122ka"))
    present = min(datasets.fetch("ice6g-c").glob("*1deg.0.nc*"))
    is_sea = -1000 * io.read_bed(present, ice) >= 917 * ice.thickness[-1] - 1e-6
    assert np.array_equal(is_sea, io.read_maps(present, "Topo", timed=False).grid.values[0] <= 0)
