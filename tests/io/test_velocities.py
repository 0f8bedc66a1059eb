import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc

MESH = jc.SphericalShell(1, [3480e3, 6371e3])
LONGITUDE, LATITUDE = np.meshgrid(np.arange(0.0, 360, 2), np.arange(90.0, -91, -2))
# A turn about the x axis, at 1 cm/yr on its equator.
EAST, NORTH = -np.sin(np.radians(LATITUDE)) * np.cos(np.radians(LONGITUDE)), np.sin(np.radians(LONGITUDE))


def assert_turns(value, rate):
    found = np.einsum("nc,ncd->nd", MESH.tabulate(value, "top", vector=True), MESH.column_frames)
    np.testing.assert_allclose(
        100 * jc.YEAR * found, rate * np.cross([1, 0, 0], MESH.layout.grid.positions), atol=1e-3
    )


@pytest.fixture
def table(tmp_path):
    rows = np.column_stack([part.ravel() for part in (LATITUDE, LONGITUDE, NORTH, EAST)])
    np.savetxt(
        tmp_path / "grid.xy",
        np.random.default_rng(0).permutation(rows),
        "%.6g",
        header="Lat Lon vn ve",
        comments="",
    )
    return tmp_path / "grid.xy"


def test_a_table_in_any_order_is_a_rotation_even_on_the_poles(table):
    assert_turns(jc.io.read_velocity_grid(table), 1)


@pytest.mark.parametrize(
    "header",
    [
        "# Lat Lon vn ve",
        "% Columns: lat, lon, north (cm/yr), east (cm/yr)",
        "# 2 mm apart, in cm/yr\nlat lon v u",
    ],
)
def test_a_header_orders_the_columns_even_as_a_comment(table, header):
    table.write_text(table.read_text().replace("Lat Lon vn ve", header))
    assert_turns(jc.io.read_velocity_grid(table), 1)


@pytest.mark.parametrize("title", ["# Units: mm/yr", "Velocities in m s-1", "# ve_m_yr"])
def test_another_unit_above_the_table_is_refused(table, title):
    table.write_text(f"{title}\n{table.read_text()}")
    with pytest.raises(jc.InputError, match="line 1: the velocities must be in cm/yr"):
        jc.io.read_velocity_grid(table)


def test_a_missing_row_is_refused(table):
    table.write_text(table.read_text().rsplit("\n", 2)[0])
    with pytest.raises(jc.InputError, match="do not fill the grid"):
        jc.io.read_velocity_grid(table)


def test_netcdf_maps_at_several_ages_are_stages(tmp_path):
    axes = {"age": ("age", [0, 5], {"units": "Ma"}), "lat": LATITUDE[:, 0], "lon": LONGITUDE[0]}
    parts = {
        name: (list(axes), [10 * own, 0 * own], {"units": "mm/yr"})
        for name, own in (("ve", EAST), ("vn", NORTH))
    }
    xr.Dataset(parts, axes).to_netcdf(tmp_path / "plates.nc")
    stages = jc.io.read_velocity_grid(tmp_path / "plates.nc")
    assert stages.times == pytest.approx((-5e6 * jc.YEAR, 0))
    assert_turns(stages.values[0], 0)
    assert_turns(stages.values[1], 1)
