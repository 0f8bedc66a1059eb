"""Regional viscosity and lithosphere maps in case files. Nothing here is solved."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.flow import fields

RADIUS = 6371e3
MESH = "mesh = { elements = 2, radial_elements = 8 }\n"
LOADING = (
    f'version = 1\nkind = "loading"\nplanet = "VM5a"\ntime.results = [0, 1000]\n{MESH}'
    "load.harmonics = [{ degree = 2, mass = 1e5 }]\n"
)
FLOW = f'version = 1\nkind = "flow"\n{MESH}density.sheets = [{{ depth = 1e6, degree = 2, mass = 1e6 }}]\n'
REGION = '[[viscosity.regions]]\nfile = "polar.nc"\nlog10 = true\nwidth = 3e5\nabove = inf\n'


@pytest.fixture(autouse=True)
def polar(tmp_path):
    """Writes a viscosity of 1e19 Pa s and a lid of 20 km on EPSG:3031, with a gap beyond 4000 km."""
    axis = np.linspace(-5000, 5000, 51)
    gap = np.where(np.hypot(axis, axis[:, None]) < 4000, 0, np.nan)
    lon, lat = pyproj.Proj("EPSG:3031")(*np.meshgrid(1e3 * axis, 1e3 * axis), inverse=True)
    km, plane = {"units": "km"}, ("y", "x")
    variables = {"eta": (("depth", *plane), [19 + gap] * 2), "lid": (plane, 20 + gap, km)}
    axes = {"x": ("x", axis, km), "y": ("y", axis, km), "depth": ("depth", [100, 400], km)}
    dataset = xr.Dataset(variables, axes | {"lon": (plane, lon), "lat": (plane, lat)})
    dataset.to_netcdf(tmp_path / "polar.nc", engine="scipy")
    dataset.drop_vars(["lon", "lat"]).to_netcdf(tmp_path / "bare.nc", engine="scipy")


def check(model, inside, outside):
    """Compares the viscosity with functions of `Points`, well inside the region and well outside it."""
    p, values = model.mesh.layout.points(0, "quadrature"), model.viscosity_values()
    for expected, where in ((inside, p.latitude < -62), (outside, p.latitude > -50)):
        where = np.broadcast_to(where, p.shape)
        assert where.any()
        np.testing.assert_allclose(values[where], np.broadcast_to(expected(p), p.shape)[where], rtol=1e-9)


def vm5a(points):
    return jc.earth_model("VM5a").viscosity.at(points.radius)


@pytest.mark.parametrize(
    ("line", "inner", "outer"),
    [
        ("", 60e3, 60e3),
        ('lithosphere = { file = "polar.nc", width = 3e5 }', 20e3, 60e3),
        ('lithosphere = { file = "polar.nc", width = 3e5, background = 9e4 }', 20e3, 90e3),
        ("lithosphere = 90e3", 90e3, 90e3),
    ],
)
def test_the_radial_lid_stays_unless_a_lithosphere_replaces_it(load, line, inner, outer):
    check(
        load(f"{LOADING}[viscosity]\n{line}\n{REGION}"),
        lambda p: np.select([p.depth < inner, p.depth < 400e3], [np.inf, 1e19], vm5a(p)),
        lambda p: np.where(p.depth < outer, np.inf, vm5a(p)),
    )


@pytest.mark.parametrize("head", [FLOW, LOADING])
def test_a_region_replaces_a_global_grid_and_spheres_multiply_both(load, tmp_path, head):
    axes = {"depth": [0, 2891], "latitude": [-90, 90], "longitude": [0, 180]}
    xr.DataArray(np.full((2, 2, 2), 5.0), axes, name="f").to_netcdf(tmp_path / "all.nc", engine="scipy")
    spheres = "spheres = [{ center = [0, 0, 1e6], radius = 2e7, value = 2 }]"
    model = load(f'{head}[viscosity]\nradial = 1e21\ngrid = "all.nc"\n{spheres}\n{REGION}')
    check(model, lambda p: np.where(p.depth < 400e3, 2e19, 1e22), lambda p: 1e22)


def test_limits_hold_the_mantle_under_a_lithosphere(load):
    model = load(f"{LOADING}[viscosity]\nlithosphere = 9e4\nlimits = [1e20, 1e23]\n{REGION}")
    inside = lambda p: np.select([p.depth < 9e4, p.depth < 400e3], [np.inf, 1e20], vm5a(p))  # noqa: E731
    check(model, inside, lambda p: np.where(p.depth < 9e4, np.inf, vm5a(p)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("polar.nc", "bare.nc", "does not state its projection"),
        ("log10 = true", 'log10 = true\nprojection = "EPSG:3976"', "from the file's own latitudes"),
        ("log10 = true", "", "set log10"),
        ("width = 3e5", "", "width"),
        ("width = 3e5", "width = 300", "use one unit"),
        ("above = inf", "above = nan", "above"),
        ("[[", 'viscosity.lithosphere = "polar.nc"\n[[', "missing values"),
        ("[[", 'viscosity.lithosphere = { file = "polar.nc", background = 1e5 }\n[[', "width"),
        (
            "[[",
            'viscosity.lithosphere = { file = "polar.nc", width = 3e5, background = 100 }\n[[',
            "in metres",
        ),
        ("[[", "viscosity.lithosphere = 100\n[[", "in metres"),
        ("[[", "twin = true\n[[", "radius alone"),
    ],
)
def test_bad_regions_are_refused(load, old, new, message):
    with pytest.raises(jc.InputError, match=message):
        load(LOADING + REGION.replace(old, new))


def test_aspects_text_map_is_read_in_any_order(tmp_path):
    rows = [f"{east} {south} {1e5 * south + 1e4 * east}" for east in (2, 1) for south in (1, 2, 0.5)]
    (tmp_path / "lid.txt").write_text("# POINTS: 2 3\n" + "\n".join(rows))
    grid = jc.io.read_thickness(tmp_path / "lid.txt")
    assert grid.at(np.degrees(1.5), 90 - np.degrees(0.75), 0) == pytest.approx(9e4, rel=1e-3)
    (tmp_path / "lid.txt").write_text("0 -10 100\n0 10 100\n90 -10 100\n90 10 100\n")
    with pytest.raises(jc.InputError, match="radians"):
        jc.io.read_thickness(tmp_path / "lid.txt")


@pytest.mark.parametrize(
    ("x", "y", "wiens", "latychev", "lid"),
    [
        (-1500e3, -450e3, [17.99, 19.00, 19.84], 20.16, 54e3),
        (1000e3, 250e3, [23.38, 22.43, 21.85], 22.22, 185e3),
    ],
    ids=["Amundsen", "Dome A"],
)
def test_published_antarctic_models_reach_the_mesh(load, data, x, y, wiens, latychev, lid):
    """The expected values were interpolated from the files with xarray."""
    folder, (east, north) = data / "viscosity_3d", pyproj.Proj("EPSG:3031")(x, y, inverse=True)
    for name, expected in (("wiens2022", wiens), ("ANT-32KM_Latychev", [latychev])):
        path, projection = folder / f"{name}.nc.gz", 'projection = "EPSG:3031"\n' * (name == "wiens2022")
        text = LOADING + REGION.replace("polar.nc", str(path)) + projection
        model = load(text, *[f"viscosity.lithosphere={{ file = '{path}', width = 3e5 }}"] * (not projection))
        radii = RADIUS - np.array([100e3, 200e3, 300e3] if projection else [200e3])
        edges = np.sort([*(radii + 1), *(radii + 2), RADIUS])
        mesh = jc.SphericalSector([east - 1e-3, east + 1e-3], [north - 1e-3, north + 1e-3], edges)
        found = jc.sample(mesh, model.viscosity)[0, 4, 1, ::2][::-1]
        np.testing.assert_allclose(np.log10(found), expected, atol=0.006)
    np.testing.assert_allclose(
        fields.at_surface(mesh, fields.prepare_map(mesh, model.lithosphere, "it")), lid, atol=600
    )


def test_cam2016_is_a_global_lithosphere(load, data):
    model = load(LOADING, f"viscosity.lithosphere='{data / 'lithosphere/LAB_CAM2016.txt.gz'}'")
    np.testing.assert_allclose(model.lithosphere.at([275, 247], [59, -15], 0), [212e3, 48e3], atol=600)
    np.testing.assert_allclose(fields.extremes(model.lithosphere), [46e3, 246e3], atol=600)
