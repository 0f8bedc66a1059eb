"""Every reader of NetCDF maps, on files laid out in every way that programs write them."""

import gzip

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom import io
from jaxcitcom.io.readers import grids, slabs
from jaxcitcom.io.readers.fields import read_field
from jaxcitcom.io.readers.masks import read_mask
from jaxcitcom.io.readers.new_ice import Expected, read_new_ice
from jaxcitcom.io.readers.paths import MAX_FILES, listed_files

GLOBE, PACIFIC = np.arange(15.0, 360, 30), np.arange(165.0, 200, 10)
LATITUDE = np.arange(-75.0, 90, 30)
ICE = jc.IceHistory([0, 1], GLOBE, LATITUDE, np.zeros((2, 6, 12)))
TOP = jc.SphericalShell(1, [3480e3, 6371e3]).layout.points(0, "top")
NEVER_WRITTEN = 9.969209968386869e36
THIRD = {"time": ([0.0, 100, 200], "years"), "depth": ([100.0, 200, 300], "km")}


def maps(units, third=None, longitude=GLOBE, **offsets):
    """A Dataset whose variables are whole numbers that differ from each node to the next."""
    axes = {third: (third, THIRD[third][0], {"units": THIRD[third][1]})} if third else {}
    pattern = np.add.outer(LATITUDE + 75, longitude // 5)
    pattern = np.multiply.outer([1, 2, 4], pattern) if third else pattern
    axes |= {"lat": LATITUDE, "lon": longitude}
    return xr.Dataset({name: ([*axes], pattern + x, {"units": units}) for name, x in offsets.items()}, axes)


def eastward(longitude, latitude, values):
    """A grid's longitudes from 0 to 360, and its other axis and values to match."""
    order = np.argsort(longitude % 360)
    return longitude[order] % 360, latitude, np.asarray(values)[..., order]


def sampled(grid):
    """A grid's values at and between its nodes, and where it ends."""
    east = np.arange(0.0, 360, 5)
    return grid.at(east, LATITUDE[:, None, None], grid.radii[:, None]), grid.contains(east, 0.0)


def history(path):
    ice = io.read_ice(path)
    return ice.times, *eastward(ice.longitude, ice.latitude, ice.thickness)


def mass_change(path):
    mass, axes = io.read_mass_change(path)
    return eastward(*axes, mass)


def mask(path):
    found = read_mask(path, "z")
    return *eastward(found.longitude[0], found.latitude[:, 0], found.marked), found.reach


def slab(path):
    return (np.sort(io.read_slabs(path)._tree.data.round(), axis=0),)


READERS = {
    "grid": (maps("1", "depth", PACIFIC, v=0), lambda path: sampled(io.read_grid(path))),
    "tomography": (
        maps("%", "depth", v=0) / 64,
        lambda path: sampled(io.read_tomography(path, units="percent")),
    ),
    "thickness": (maps("km", None, PACIFIC, lab=50), lambda path: sampled(io.read_thickness(path))),
    "maps": (maps("m", "time", h=0), lambda path: sampled(io.read_maps(path).grid)),
    "ice": (maps("m", "time", thk=0), history),
    "bed": (maps("m", topg=-100), lambda path: (io.read_bed(path, ICE),)),
    "ocean": (maps("m", topg=-100), lambda path: eastward(*io.read_ocean(path))),
    "mass change": (maps("m", "time", thk=0, topg=-200), mass_change),
    "new ice": (
        maps("m", "time", thk=0),
        lambda path: (read_new_ice([path], ICE, [Expected(None, None)], None)[0].thickness,),
    ),
    "mask": (maps("1", None, PACIFIC, z=-100), mask),
    "slab": (maps("km", None, PACIFIC, z=-400), slab),
    "velocities": (
        maps("cm/yr", ve=0, vn=-100),
        lambda path: [100 * jc.YEAR * part for part in io.read_velocity_grid(path)(TOP)[:2]],
    ),
}


def with_bounds(dataset):
    edges = {
        f"{name}_bnds": ((name, "nv"), dataset[name].values[:, None] + [-1, 1]) for name in ("lat", "lon")
    }
    return dataset.assign(edges)


def packed(dataset):
    dataset = dataset.copy()
    for array in (array for array in dataset.values() if "nv" not in array.dims):
        array.encoding = {"dtype": "int32", "scale_factor": 1 / 64, "add_offset": 10.0, "_FillValue": -99999}
    return dataset


def westward(dataset):
    return dataset.assign_coords(lon=("lon", -dataset.lon.values, {"units": "degrees_west"}))


LAYOUTS = {
    "signed": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180),
    "signed and sorted": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "from the east": lambda d: d.isel(lon=slice(None, None, -1)),
    "from the north": lambda d: d.isel(lat=slice(None, None, -1)),
    "degrees west": westward,
    "transposed": lambda d: d.transpose(),
    "one more axis": lambda d: d if "time" in d.dims else d.expand_dims(time=[0.0]),
    "bounds": with_bounds,
    "packed": packed,
    "upper case": lambda d: d.rename({name: name.upper() for name in d.variables}),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "file.nc"

    def read(kind, layouts=(), engine="scipy", spoil=bytes):
        dataset, reader = READERS[kind]
        for name in (name for name in LAYOUTS if name in layouts):
            dataset = LAYOUTS[name](dataset)
        dataset.to_netcdf(path, engine=engine)
        path.write_bytes(spoil(path.read_bytes()))
        return reader(path)

    return read


def assert_same(found, expected, name=""):
    for first, second in zip(found, expected, strict=True):
        assert_allclose(first, second, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", READERS)
def test_each_layout_gives_the_plain_files_result(read, kind):
    plain = read(kind)
    for name in LAYOUTS:
        assert_same(read(kind, [name]), plain, name)
    assert_same(read(kind, engine="h5netcdf", spoil=gzip.compress), plain)


@settings(max_examples=50)
@given(st.sampled_from(list(READERS)), st.sets(st.sampled_from(list(LAYOUTS))))
def test_so_do_several_layouts_at_once(read, kind, layouts):
    assert_same(read(kind, layouts), read(kind))


@given(st.sampled_from(list(READERS)), st.sampled_from(["scipy", "h5netcdf"]), st.floats(0, 0.99))
def test_a_file_that_is_cut_short_is_refused_by_name(read, kind, engine, share):
    with pytest.raises(jc.InputError, match=r"file\.nc"):
        read(kind, engine=engine, spoil=lambda content: content[: int(share * len(content))])


@pytest.mark.parametrize("longitude", [[170.0, 175, 185, 190], [170.0, 175, 180, 185, 190]])
def test_a_region_that_sorting_cut_in_two_covers_only_itself(tmp_path, longitude):
    dataset = maps("km", None, np.array(longitude), lab=50)
    parts = dataset.sel(lon=slice(180, None)), dataset.sel(lon=slice(180))
    xr.concat([parts[0].assign_coords(lon=parts[0].lon - 360), parts[1]], "lon").to_netcdf(tmp_path / "m")
    grid = io.read_thickness(tmp_path / "m")
    assert grid.longitude.tolist() == longitude and not grid.covers(0.0, 0.0)
    assert_allclose(grid.values[0], 1e3 * dataset.lab)


def test_a_global_grid_that_is_fine_in_one_region_stays_global(tmp_path):
    longitude = np.array([0.0, 5, 10, 20, 40, 80, 160, 260, 320, 350])
    maps("km", None, longitude, lab=50).to_netcdf(tmp_path / "m")
    assert io.read_thickness(tmp_path / "m").covers(np.arange(360.0), 0.0)


@pytest.mark.parametrize("units", ["kg m-2", "m/yr", ""])
def test_a_thickness_must_be_a_length(tmp_path, units):
    maps(units, lab=50).to_netcdf(tmp_path / "m")
    with pytest.raises(jc.InputError, match="give it m or km"):
        io.read_thickness(tmp_path / "m")


@pytest.mark.parametrize(("units", "step"), [("hours since 1900-1-1", 24 * 360), ("Days since 1-1-1", 360)])
def test_a_calendar_of_360_days_has_julian_years(tmp_path, units, step):
    time = "time", step * np.arange(3), {"units": units, "calendar": "360_day"}
    maps("m", "time", h=0).assign_coords(time=time).to_netcdf(tmp_path / "m")
    assert_allclose(io.read_maps(tmp_path / "m").times, jc.YEAR * np.arange(3))


def test_a_boundarys_map_may_share_its_file_with_a_series(tmp_path):
    maps("K", top=0).merge(maps("m", "time", h=0)).to_netcdf(tmp_path / "m")
    found = read_field(tmp_path / "m", "top", flat=True)(TOP)
    assert_allclose(
        found, io.read_maps(tmp_path / "m", "top", timed=False).grid.at(TOP.longitude, TOP.latitude, 0)
    )


def test_cells_that_were_never_written_are_no_part_of_a_projected_mask(tmp_path):
    axes = {name: (name, [0.0, 10], {"units": "km"}) for name in "yx"}
    xr.Dataset({"z": (["y", "x"], [[1, NEVER_WRITTEN], [0, np.nan]])}, axes).to_netcdf(tmp_path / "m")
    assert read_mask(tmp_path / "m", "z", "EPSG:3031").marked.tolist() == [[True, False], [False, False]]


def test_a_change_of_mass_reads_two_maps_of_a_series_that_is_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "MAX_GRID_VALUES", 2 * 6 * 12)
    (dataset := maps("cm", "time", lwe_thickness=0)).to_netcdf(tmp_path / "m")
    assert_allclose(io.read_mass_change(tmp_path / "m")[0], 30 * dataset.lwe_thickness[0])
    with pytest.raises(jc.InputError, match="216 values; the limit is 144"):
        io.read_maps(tmp_path / "m")


def test_an_ocean_needs_some_sea(tmp_path):
    maps("m", depth=100).to_netcdf(tmp_path / "m")
    with pytest.raises(jc.InputError, match="no sea"):
        io.read_ocean(tmp_path / "m")


def test_a_slab_is_in_its_own_unit_and_is_no_dip(tmp_path, monkeypatch):
    dataset = maps("km", None, PACIFIC, z=-400)
    for name in ("a_slab2_dep_1.grd", "a_slab2_dip_1.grd"):
        dataset.to_netcdf(tmp_path / name, engine="scipy")
    dataset.assign(z=(1e3 * dataset.z).assign_attrs(units="m")).to_netcdf(tmp_path / "metres.nc")
    assert_same(slab(tmp_path / "metres.nc"), slab(tmp_path))
    with pytest.raises(jc.InputError, match="holds no depths"):
        io.read_slabs(tmp_path / "a_slab2_dip_1.grd")
    monkeypatch.setattr(slabs, "MAX_NODES", 47)
    with pytest.raises(jc.InputError, match=r"metres\.nc: .*more than 47 nodes"):
        io.read_slabs([tmp_path, tmp_path / "metres.nc"])


def test_a_folder_stands_for_each_of_its_data_files_once(tmp_path):
    for name in ("a.grd", "a.grd.gz", "B.GRD.GZ", "._a.grd", "a.grd.aux.xml", "a.grd.md5", "a.grd~"):
        (tmp_path / name).touch()
    assert listed_files(tmp_path, r".*\.grd.*", "grids") == [tmp_path / "B.GRD.GZ", tmp_path / "a.grd"]
    for paths, cause in (([], "grids, not 0"), (["a"] * (MAX_FILES + 1), "not 2001"), (tmp_path, "no grids")):
        with pytest.raises(jc.InputError, match=cause):
            listed_files(paths, "none", "grids")
