"""Regional grids blended into a background, against the closed form of the blend."""

import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.flow import fields
from jaxcitcom.materials import ProjectedDepthGrid, RegionalMap, RegionalViscosity

RADIUS = 6371e3
MESH = jc.SphericalShell(3, RADIUS - 1e3 * np.array([2891, 700, 400, 200, 100, 50, 0]))
POINTS = MESH.layout.points(0, "quadrature")
LEVELS = RADIUS - np.array([400e3, 200e3])
DEGREE = RADIUS * np.pi / 180
AXIS = np.linspace(-6e6, 6e6, 121)
# On a sphere, this projection puts a point 2 R tan(angle / 2) from the south pole, with y along longitude 0.
POLAR = f"+proj=stere +lat_0=-90 +R={RADIUS:.0f}"


def step(x):
    x = np.clip(x, 0, 1)
    return 3 * x**2 - 2 * x**3


def cap(value, gaps=lambda latitude: latitude > 90):
    """A grid from the south pole to 30 degrees south."""
    latitude = np.arange(-90, -29.9, 0.25)
    values = np.broadcast_to(np.where(gaps(latitude), np.nan, value)[:, None], (2, len(latitude), 36))
    return jc.LonLatDepthGrid(np.arange(0, 360, 10), latitude, LEVELS, values, gaps=True)


@pytest.mark.parametrize(("value", "log10"), [(19.0, True), (1e19, False)])
def test_the_logarithm_is_blended_at_edges_gaps_top_and_bottom_under_an_elastic_lid(value, log10):
    background = jc.RadialProfile.layers([0, RADIUS - 50e3], [1e21, np.inf])
    grid = cap(value, lambda latitude: latitude <= -75)
    region = RegionalViscosity(grid, background, 15 * DEGREE, above=np.inf, below=200e3, log10=log10)
    weight = step(np.minimum(-30 - POINTS.latitude, POINTS.latitude + 75) / 15) * step(
        (600e3 - POINTS.depth) / 200e3
    )
    assert weight.max() == 1 and np.any((weight > 0.2) & (weight < 0.8))
    expected = np.where(POINTS.depth < 50e3, np.inf, 21 - 2 * weight)
    np.testing.assert_allclose(np.log10(jc.sample(MESH, region)), expected, atol=1e-3)


def test_a_region_leaves_a_lid_of_finite_viscosity():
    background = jc.RadialProfile.layers([0, RADIUS - 50e3], [1e21, 1e30])
    values = np.asarray(jc.sample(MESH, RegionalViscosity(cap(1e19), background, DEGREE, above=np.inf)))
    assert np.all(values[np.broadcast_to(POINTS.depth < 50e3, values.shape)] == 1e30) and values.min() < 2e19


def test_a_later_region_covers_an_earlier_one_and_ends_sharply_by_default():
    first = RegionalViscosity(cap(1e19), 1e21, DEGREE, above=np.inf)
    values = jc.sample(MESH, RegionalViscosity(cap(1e20), first, DEGREE))
    expected = np.select([POINTS.depth < 200e3, POINTS.depth < 400e3], [1e19, 1e20], 1e21)
    south, north = (POINTS.latitude[..., 0, 0] * sign > limit for sign, limit in ((-1, 32), (1, -30)))
    np.testing.assert_allclose(values[south], np.broadcast_to(expected, values[south].shape), rtol=1e-12)
    np.testing.assert_array_equal(values[north], 1e21)


def test_a_projected_map_is_placed_by_the_stereographic_formula():
    grid = ProjectedDepthGrid(AXIS, AXIS, POLAR, [0], [1e5 + 0.01 * AXIS + 0.002 * AXIS[:, None]])
    found = fields.at_surface(MESH, fields.prepare_map(MESH, RegionalMap(grid, 7e4, 3e5), "it"))
    away, east = 2 * RADIUS * np.tan(np.radians(90 + POINTS.latitude) / 2), np.radians(POINTS.longitude)
    x, y = away * np.sin(east), away * np.cos(east)
    inside, outside = np.maximum(abs(x), abs(y)) < 5.3e6, np.maximum(abs(x), abs(y)) > 6e6
    assert inside.sum() > 100 and outside.sum() > 100
    np.testing.assert_allclose(found[inside], (1e5 + 0.01 * x + 0.002 * y)[inside], rtol=1e-9)
    np.testing.assert_array_equal(found[outside], 7e4)


def test_a_projected_grid_is_a_field_of_any_mesh_that_it_covers():
    grid = 2 * ProjectedDepthGrid(AXIS, AXIS, POLAR, LEVELS, np.broadcast_to(AXIS, (2, 121, 121)))
    sector = jc.SphericalSector([10, 30], [-80, -70], MESH.radii)
    p = sector.layout.points(0, "quadrature")
    x = 2 * RADIUS * np.tan(np.radians(90 + p.latitude) / 2) * np.sin(np.radians(p.longitude))
    np.testing.assert_allclose(jc.sample(sector, grid), np.broadcast_to(2 * x, p.shape), rtol=1e-9)
    with pytest.raises(jc.InputError, match="does not cover"):
        jc.sample(MESH, grid)


def test_gradients_are_finite_under_an_elastic_lid_in_float32():
    with jax.enable_x64(False):
        mesh = jc.SphericalShell(1, MESH.radii)
        background = jc.RadialProfile.layers([0, RADIUS - 50e3], [1e21, np.inf])
        region = fields.prepare(mesh, RegionalViscosity(cap(1e19), background, 1e6, above=np.inf), "it")
        slope = jax.grad(lambda r: jax.numpy.log(fields.at_quadrature(mesh, None, r)[..., :-1]).sum())(region)
    # Scaling grid and background alike scales the viscosity at every point.
    total = 1e19 * np.sum(slope.grid.values, dtype=float) + 1e21 * float(slope.background.values[0])
    assert total == pytest.approx(12 * 27 * 5, rel=1e-4) and slope.background.values[1] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RegionalViscosity(cap(19.0), 1e21, 1e6), "set log10"),
        (lambda: RegionalViscosity(cap(1e19), 1e21, 1e6, log10=True), "no logarithm"),
        (lambda: RegionalViscosity(cap(-1.0), 1.0, 1e6), "must be positive"),
        (lambda: RegionalViscosity(cap(np.nan), 1e21, 1e6), "no values"),
        (lambda: RegionalViscosity(cap(1e19), 1e21, 300.0), "use one unit"),
        (lambda: RegionalViscosity(cap(1e19), 1e21, 1e6, below=-1), "0 or more"),
        (lambda: RegionalMap(cap(1e5), 1e5, 1e6), "one level"),
        (lambda: ProjectedDepthGrid(AXIS, AXIS, POLAR, [0], np.full((1, 121, 121), np.nan)), "gaps=True"),
    ],
)
def test_bad_regions_are_refused(build, message):
    with pytest.raises(jc.InputError, match=message):
        fields.prepare(MESH, build(), "viscosity")


def test_a_region_that_misses_the_mesh_is_refused():
    region = RegionalViscosity(cap(1e19), 1e21, 1e6)
    for latitudes, radii, message in (([0, 9], MESH.radii, "no node"), ([-60, -50], MESH.radii[:3], "depth")):
        with pytest.raises(jc.InputError, match=message):
            fields.prepare(jc.SphericalSector([0, 9], latitudes, radii), region, "viscosity")
