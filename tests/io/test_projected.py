"""Projected grids, and the files that hold them."""

import numpy as np
import pytest
import xarray as xr

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.grids import opened
from jaxcitcom.io.readers.projected import is_projected, projected_grid

X, Y = np.arange(-600e3, 900e3, 100e3), np.arange(-3000e3, -1000e3, 100e3)
GREENLAND = ProjectedGrid.around(X, Y, "EPSG:3413")
VALUES = X + 2 * Y[:, None]


def dataset(mapping=None, places=None, **attributes):
    """A file with a grid mapping, the latitudes and longitudes of `places`, and global attributes."""
    found = xr.Dataset({"thk": (("y", "x"), VALUES)}, {"x": X, "y": Y}, attributes)
    if mapping:
        found["mapping"] = (), 0, mapping
        found.thk.attrs["grid_mapping"] = "mapping"
    if places:
        found["lon"], found["lat"] = (("y", "x"), places.longitude), (("y", "x"), places.latitude)
    return found


def assert_same_places(grid, expected):
    x, y = expected.to_plane(grid.longitude, grid.latitude)
    np.testing.assert_allclose([x, y], np.meshgrid(expected.x, expected.y), atol=1.0)


def test_a_point_lies_where_the_epsg_guidance_note_puts_it():
    """The worked example of polar stereographic variant B in IOGP Guidance Note 7-2."""
    grid = ProjectedGrid.around([0, 1], [0, 1], 3032)
    np.testing.assert_allclose(grid.to_plane(120, -75), [7255380.79, 7053389.56], atol=0.01)
    np.testing.assert_allclose(grid.to_sphere(7255380.79, 7053389.56), [120, -75], atol=1e-6)


def test_cells_of_an_equal_area_projection_have_equal_areas():
    grid = ProjectedGrid.around(X, Y, "+proj=laea +lat_0=90 +R=6371000")
    np.testing.assert_allclose(grid.areas, (100 / 6371) ** 2, rtol=1e-4)


CF = {key: value for key, value in GREENLAND.cf_attributes().items() if key != "crs_wkt"}
KM = {"x": ("x", X / 1e3, {"units": "kilometers"}), "y": ("y", Y / 1e3, {"units": "km"})}


@pytest.mark.parametrize(
    "file",
    [
        dataset(CF),
        dataset(GREENLAND.cf_attributes(), GREENLAND),
        dataset({"epsg_code": 3413}),
        dataset(proj4="+init=epsg:3413"),
        dataset(proj="+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +datum=WGS84"),
        dataset(CF | {"standard_parallel": 60.0}, GREENLAND),
        dataset(CF).assign_coords(KM).rename(x="xc", y="yc"),
        dataset(places=GREENLAND).isel(y=slice(None, None, -1)).transpose("x", "y"),
    ],
)
def test_every_way_to_state_a_grid_gives_the_same_cells(file):
    assert is_projected(file, "thk")
    grid, values = projected_grid(file, "thk")
    assert_same_places(grid, GREENLAND)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("rest", ["+lat_0=90 +lat_ts=71 +ellps=WGS84", "+lat_0=-90 +x_0=5e5 +R=6371000"])
def test_an_unusual_polar_projection_is_found_from_the_latitudes(rest):
    truth = ProjectedGrid.around(X, Y, f"+proj=stere +lon_0=-39 {rest}")
    assert_same_places(projected_grid(dataset(CF, truth), "thk")[0], truth)


@pytest.mark.parametrize(
    ("file", "projection", "message"),
    [
        (dataset(), None, "does not state its projection"),
        (dataset(CF | {"latitude_of_projection_origin": 70.0}), None, "does not state its projection"),
        (dataset(), "EPSG:4326", "no map projection"),
        (dataset(), "polar", "is not known"),
        (dataset(places=GREENLAND), "EPSG:3031", "km from the file's own latitudes"),
        (dataset(CF, ProjectedGrid.around(X, Y, "+proj=laea +lat_0=60")), None, "in the attributes puts"),
        (dataset(CF).isel(x=[0, 1, 3]), None, "x must rise in even steps"),
    ],
)
def test_a_doubtful_grid_is_refused(file, projection, message):
    with pytest.raises(InputError, match=f"ice.nc: .*{message}"):
        projected_grid(file, "thk", projection, "ice.nc")


def test_axes_x_and_y_in_degrees_are_not_projected():
    assert not is_projected(dataset().assign_coords(x=X / 1e4, y=Y / 1e5), "thk")


@pytest.mark.parametrize(
    ("name", "projection"), [("ANT-32KM_TOPO-BedMachine", "EPSG:3031"), ("GRL-16KM_TOPO-M17", "EPSG:3413")]
)
def test_bedmachine_grids_have_the_areas_that_their_files_state(data, name, projection):
    with opened(data / f"ice/polar_grids/{name}.nc.gz") as file:
        grid, areas = projected_grid(file, "H_ice")[0], file.area.values
    assert_same_places(grid, ProjectedGrid.around(grid.x, grid.y, projection))
    # Near a pole the ellipsoid's radius of curvature is up to 0.45 % more than the sphere's.
    np.testing.assert_allclose(grid.areas * 6371**2, areas, rtol=0.012)
