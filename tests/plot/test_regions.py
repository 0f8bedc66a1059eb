"""Polar, regional and projected maps, their graticules, and a mesh's elements on them."""

import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxcitcom import Box, Refinement, SphericalSector, SphericalShell, plot
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.io.writers.refined import refined_places
from jaxcitcom.plot.stored import figures

RADIUS = 6371e3
# The field y = cos(latitude) sin(longitude), plus x = cos(latitude) cos(longitude) twice.
FIELD = HarmonicField(*(-np.sqrt(4 * np.pi / 3) * np.array([[[0, 0], [0, 2]], [[0, 0], [0, 1]]])))
# Each region, the centre of its projection, and a place in it.
REGIONS = [
    ("north", (0, 90), (100, 70)),
    ("south", (0, -90), (-110, -75)),
    ((-40, 78, 22), (-40, 78), (150, 85)),
    ((179, -40, 3), (179, -40), (-179, -41)),
    (((160, -130), (40, 70)), (-165, 55), (-140, 45)),
    (((-140, -60), (-90, -65)), (-100, -90), (-70, -70)),
    (((0, 360), (65, 90)), (0, 90), (-45, 70)),
]


def field_at(longitude, latitude):
    longitude, latitude = np.radians(longitude), np.radians(latitude)
    return np.cos(latitude) * (2 * np.cos(longitude) + np.sin(longitude))


def stereographic(centre, longitude, latitude):
    """Equations 21-2 to 21-4 of Snyder (1987), Map projections: a working manual."""
    middle, turn, north = np.radians(centre[1]), np.radians(longitude - centre[0]), np.radians(latitude)
    k = 2 * RADIUS / (1 + np.sin(middle) * np.sin(north) + np.cos(middle) * np.cos(north) * np.cos(turn))
    y = np.cos(middle) * np.sin(north) - np.sin(middle) * np.cos(north) * np.cos(turn)
    return np.stack(np.broadcast_arrays(k * np.cos(north) * np.sin(turn), k * y), axis=-1)


def draw(field, **options):
    return plot.map(field, Figure((6, 6), layout="constrained").subplots(), **options)


def drawn_at(ax, place):
    corners = ax.collections[0].get_coordinates()
    distance = np.linalg.norm((corners[1:, 1:] + corners[:-1, :-1]) / 2 - place, axis=-1)
    return ax.collections[0].get_array().filled(np.nan).flat[distance.argmin()]


def lines(ax, name):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_gid() == name])


@pytest.mark.parametrize(("region", "centre", "place"), REGIONS)
def test_values_and_labels_lie_where_the_stereographic_projection_puts_them(region, centre, place):
    ax = draw(FIELD, region=region, title="Title", label="m")
    assert drawn_at(ax, stereographic(centre, *place)) == pytest.approx(field_at(*place), abs=0.01)
    sides, sweep = set(), np.linspace(-1, 1, 40_001)
    for label in ax.texts:
        number, side = label.get_text().split("°")
        angle = float(number) * (-1 if side in ("S", "W") else 1)
        line = (180 * sweep, angle) if side in ("N", "S") else (angle, 89.9 * sweep)
        assert np.linalg.norm(stereographic(centre, *line) - label.xy, axis=1).min() < 2e3
        sides.add(side)
    assert sides & {"E", "W"} and sides & {"N", "S"} and len(ax.texts) >= 6
    FigureCanvasAgg(ax.figure).draw()
    boxes = [text.get_window_extent() for text in (*ax.texts, ax.title)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes[:-1] for corner in box.corners())


def test_the_globe_has_a_graticule_only_on_request():
    assert not draw(FIELD).texts and not draw(FIELD, region="north", graticule=False).texts
    assert {"60°S", "30°N", "120°W"} <= {text.get_text() for text in draw(FIELD, graticule=True).texts}


def test_a_closer_map_has_a_finer_coast_and_none_through_antarctica():
    coast = lines(draw(None, region=(20, -35, 2)), "coasts")
    agulhas = stereographic((20, -35), 20.0, -34.83)
    assert np.nanmin(np.linalg.norm(coast - agulhas, axis=1)) < 4e3
    coast = lines(draw(None, region="south"), "coasts")
    assert np.nanmin(np.linalg.norm(coast, axis=1)) > 1100e3
    assert np.nanmax(np.linalg.norm(np.diff(coast, axis=0), axis=1)) < 400e3


@pytest.mark.parametrize("order", [1, -1])
def test_a_projected_field_is_drawn_in_its_own_plane_or_in_another(order):
    x, y = np.arange(-2000e3, 1, 50e3), np.arange(-1000e3, 500e3, 50e3)[::order]
    field = x, y, x + 3 * y[:, None], f"+proj=stere +lat_0=-90 +R={RADIUS}"
    assert drawn_at(draw(field), (-1500e3, 200e3)) == pytest.approx(-900e3, abs=1e4)
    ax, expected = draw(field, region=(-100, -78, 20)), stereographic((0, -90), -110, -75) @ [1, 3]
    assert drawn_at(ax, stereographic((-100, -78), -110, -75)) == pytest.approx(expected, abs=3e4)
    assert np.isnan(drawn_at(ax, stereographic((-100, -78), 90, -85)))


def test_arrows_of_a_spin_go_clockwise_round_the_south_pole():
    spin = VectorHarmonics(HarmonicField.zeros(1), HarmonicField.single(1, 0, 1.0))
    arrows = draw(field_at, region="south", vectors=spin).collections[1]
    turn = np.angle((arrows.U + 1j * arrows.V) / (arrows.X + 1j * arrows.Y))
    assert_allclose(turn, -np.pi / 2, atol=0.02)


def test_the_edges_of_a_sector_across_the_date_line_follow_its_meridians_and_parallels():
    mesh = SphericalSector([170, 180, 200], [40, 50, 60], [5e6, RADIUS])
    points = lines(draw(None, mesh=mesh), "elements")
    points = points[np.isfinite(points[:, 0])]
    share = np.linspace(0, 1, 721)
    edges = [stereographic((185, 50), meridian, 40 + 20 * share) for meridian in (170, 180, 200)]
    edges += [stereographic((185, 50), 170 + 30 * share, parallel) for parallel in (40, 50, 60)]
    distances = np.linalg.norm(np.concatenate(edges)[:, None] - points, axis=-1)
    assert distances.min(axis=0).max() < 3e3 and distances.min(axis=1).max() < 80e3


def test_refined_places_are_found_one_within_another_and_across_the_date_line():
    asked = np.array([(0, -90, 2500e3, 220e3), (180, 30, 900e3, 110e3), (-110, -76, 300e3, 50e3)])
    mesh = SphericalShell(4, [5e6, RADIUS], order=1, refine=[Refinement(*row) for row in asked])
    places = refined_places(mesh)
    radii = np.radians(places[:, 2]) * RADIUS
    offsets = np.array([np.linalg.norm(stereographic(place, *asked.T[:2]), axis=1) for place in places])
    wanted, spacing = asked.T[2:]
    holds = offsets + wanted <= radii[:, None] + spacing / 2
    # Each refinement has a disc that fits it closely, and no disc is away from them all.
    assert np.all(np.any(holds & (radii[:, None] < 1.1 * wanted + 5 * spacing), axis=0))
    assert np.all(np.any(holds, axis=1))


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (FIELD, {"region": "east"}, '"north", "south"'),
        (FIELD, {"region": (0, 1)}, "longitude, latitude, radius"),
        (FIELD, {"region": (0, np.nan, 5)}, "longitude, latitude, radius"),
        (FIELD, {"region": (-75, -110, 5)}, "longitude first"),
        (FIELD, {"region": (0, 0, 500e3)}, "90 degrees"),
        (FIELD, {"region": ((0, 10), (20, 10))}, r"\(south, north\)"),
        (([0, 1], [0, 1], np.ones((2, 2)), "polar"), {}, "not known"),
        (([0, 1, 2], [0, 1], np.ones((3, 2)), "EPSG:3031"), {}, r"values\[y, x\]"),
        (lambda longitude, latitude: 1.0, {}, "one number for each point"),
    ],
)
def test_bad_input_says_what_to_do(field, options, message):
    with pytest.raises(InputError, match=message):
        draw(field, **options)


def test_a_box_has_no_place_on_the_globe():
    with pytest.raises(InputError, match="SphericalShell or a SphericalSector"):
        draw(None, mesh=Box([0, 1], [0, 1], [0, 1], order=1))


def test_the_stored_sea_level_of_regional_ice_is_drawn_on_its_own_grid_at_the_first_time():
    x, y = np.arange(-2000e3, 1, 100e3), np.arange(-1000e3, 1, 100e3)
    levels = np.multiply.outer([1.0, 0.0], x + 3 * y[:, None]) / 1e4
    variables = {
        "region0_relative_sea_level": (
            ("time", "region0_y", "region0_x"),
            levels,
            {"long_name": "sea level"},
        ),
        "region0_projection": ((), "EPSG:3031"),
    }
    axes = {"time": [-1e11, 0], "region0_x": x, "region0_y": y}
    data = xr.Dataset(variables, axes, {"geometry": "shell", "unit_system": "SI"})
    ax = figures(data)["region0_relative_sea_level"]().axes[0]
    assert drawn_at(ax, (-1497.5e3, -197.5e3)) == pytest.approx(-209)
