"""Plate reconstructions and slabs: two made-up plates and a plane slab, then the real data."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxcitcom as jc
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Points
from jaxcitcom.mesh.charts import CapsChart

pygplates = pytest.importorskip("pygplates")
RADIUS, MYR = 6371e3, 1e6 * jc.YEAR
ROTATIONS = """999 0 0 0 0 999 ! a comment
1  0.0 90.0 0.0   0.0 0 ! the north turns eastward by 1 degree in a Myr
1 50.0 90.0 0.0 -50.0 0!
2  0.0 90.0 0.0   0.0 0 !
2 50.0 90.0 0.0   0.0 0 !
"""
CASE = """version = 1
kind = "convection"
mesh = { elements = 2, radial_elements = 3 }
viscosity = 1e21
temperature = { top = 273, bottom = 2600 }
time.end = 4
output.max_degree = 2
reconstruction = { rotations = "poles.rot", topologies = "plates.gpmlz", age = 10, interval = 2 }
"""


def points(longitude, latitude, depth=0.0):
    return Points(
        CapsChart(), unit_vector(np.array(longitude), np.array(latitude)), RADIUS - np.array(depth), RADIUS
    )


@pytest.fixture
def folder(tmp_path):
    """Two plates, each of which ends just short of the equator, in a trench in the north."""
    features = []
    for plate, latitude, kind in ((1, 0.001, "SubductionZone"), (2, -0.001, "MidOceanRidge")):
        line = pygplates.Feature(pygplates.FeatureType.create_gpml(kind))
        line.set_geometry(pygplates.PolylineOnSphere([(latitude, east) for east in range(0, 361, 5)]))
        line.set_reconstruction_plate_id(plate)
        sections = [pygplates.GpmlTopologicalSection.create(line)]
        features += (
            line,
            pygplates.Feature.create_topological_feature(
                pygplates.FeatureType.gpml_topological_closed_plate_boundary,
                pygplates.GpmlTopologicalPolygon(sections),
                valid_time=(50, 0),
            ),
        )
        features[-1].set_reconstruction_plate_id(plate)
    pygplates.FeatureCollection(features).write(str(tmp_path / "plates.gpmlz"))
    (tmp_path / "poles.rot").write_text(ROTATIONS)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def read(folder, **options):
    return jc.io.read_reconstruction(folder / "poles.rot", [folder / "plates.gpmlz"], **options)


@pytest.mark.parametrize(("net_rotation", "rates"), [(True, [1, 0]), (False, [0.5, -0.5])])
def test_a_hemisphere_turns_at_its_poles_rate_less_any_net_rotation(folder, net_rotation, rates):
    south, east, up = read(folder, net_rotation=net_rotation).velocity(10)(points([30, -100], [60, -60]))
    unit = np.radians(1) / MYR * RADIUS / 2
    np.testing.assert_allclose([south / unit, east / unit], [[0, 0], rates], atol=2e-3)
    assert up == 0


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(f"plate age lat lon angle fixed\n\n{text}".encode("utf-8-sig")),
        lambda text: text.replace("-50.0", "-5.0D+01").replace(" ", "\t").encode(),
    ],
)
def test_a_rotation_file_as_people_save_it_gives_the_same_velocity(folder, save):
    wanted = read(folder).velocity(10)(points([30], [60]))
    (folder / "poles.rot").write_bytes(save(ROTATIONS))
    assert read(folder).velocity(10)(points([30], [60])) == wanted


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("poles.rot", ROTATIONS.replace("-50.0 ", ""), r"poles\.rot.*3.*expected 6 values"),
        ("poles.rot", ROTATIONS.replace("50.0 90.0", "50.0 190.0", 1), r"poles\.rot.*3.*latitude"),
        ("poles.rot", "# plate age lon lat angle fixed\n1 0 0 90 0 0\n", r"poles\.rot, line 1: .* order"),
        ("plates.gpmlz", "not XML", r"plates\.gpmlz.*GPlates"),
    ],
)
def test_a_bad_file_is_refused_by_name(folder, name, content, cause):
    (folder / name).write_text(content)
    with pytest.raises(jc.InputError, match=cause):
        read(folder)


def test_trenches_and_weak_zones_lie_on_the_boundaries(folder):
    plates = read(folder)
    np.testing.assert_allclose(plates.boundaries(10, "trenches")[1], 0.001, atol=1e-5)
    half_width = np.degrees(200e3 / RADIUS)
    places = points([5, 5, 5, 5], [0, half_width, 30, 0], [50e3, 50e3, 50e3, 150e3])
    np.testing.assert_allclose(
        plates.weak_zones(10, 0.01, 400e3, 100e3)(places), [0.01, 0.1, 1, 1], rtol=0.01
    )
    with pytest.raises(jc.InputError, match="no plates at 60 Ma"):
        plates.velocity(60)


def test_a_case_takes_its_top_weak_zones_and_refinement_from_the_plates(folder):
    changes = ["reconstruction.weak_zones={factor=0.1, width=2e6, depth=5e5}"]
    model = jc.load(folder / "case.toml", [*changes, "reconstruction.refine={radius=1e5, spacing=1.5e6}"])
    top, north = model.moving["top"], model.mesh.layout.grid.positions[:, 2]
    assert top.times == pytest.approx([0, 2 * MYR]) and top.hold and model.mesh.layout.grid.is_refined
    wanted = np.radians(1) / MYR * RADIUS * np.sqrt(1 - north**2) * (north > 0)
    np.testing.assert_allclose(
        top.values.value[abs(north) > 0.01, 1, 1], wanted[abs(north) > 0.01], atol=1e-14
    )
    assert 0.1 <= model.viscosity_factor.values.value.min() < 0.2
    for change, cause in (
        ("time.end=11", "1 Myr past the present"),
        ("boundaries.top=no-slip", "drives the top"),
    ):
        with pytest.raises(jc.InputError, match=cause):
            jc.load(folder / "case.toml", [change])


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_slab_is_as_thick_as_asked_along_its_normal(folder, sign):
    """On the equator its top falls eastward at 45 degrees, as a logarithmic spiral."""
    east, north = np.arange(0, 4.01, 0.05), np.arange(-3, 3.01, 0.05)
    depth = np.broadcast_to(6371 * -np.expm1(-np.radians(east)), (len(north), len(east)))
    xarray.Dataset({"z": (("lat", "lon"), sign * depth)}, {"lon": east, "lat": north}).to_netcdf(
        folder / "a_dep_1.grd", engine="h5netcdf"
    )
    top = 1e3 * depth[0, 40]
    places = points([2, 2, 2, 2, 5], [0, 0, 0, 4, 0], top + np.array([-20e3, 70e3, 160e3, 70e3, 350e3]))
    found = jc.io.read_slabs(folder).distance(places, 100e3)
    np.testing.assert_allclose(found, [np.nan, 70e3 / 2**0.5, np.nan, np.nan, np.nan], rtol=0.01)


@pytest.fixture
def data():
    if not (folder := Path(os.environ.get("JAXCITCOM_DATA", "none")) / "plates").is_dir():
        pytest.skip("JAXCITCOM_DATA has no plates")
    return folder


def test_the_pacific_of_muller_2016_moves_as_its_stage_pole_in_pygplates_says(data, tmp_path):
    files = data / "muller2016"
    (poles := tmp_path / "poles.rot").write_bytes(gzip.decompress(next(files.glob("*.rot.gz")).read_bytes()))
    stage = pygplates.RotationModel(str(poles)).get_rotation(50.0, 901, 51.0)
    vectors = pygplates.calculate_velocities([(10, -160)], stage, 1.0, earth_radius_in_kms=6371)
    north, east, _ = pygplates.LocalCartesian.convert_from_geocentric_to_north_east_down(
        (10, -160), vectors[0]
    ).to_xyz()
    plates = jc.io.read_reconstruction(list(files.glob("*.rot.gz")), list(files.glob("*.gpmlz")))
    found = plates.velocity(50)(points([-160], [10]))
    np.testing.assert_allclose(np.ravel(found[:2]) * MYR / 1e3, [-north, east], rtol=1e-9)


def test_slab2_has_a_slab_under_the_sea_of_japan_and_none_under_hawaii(data):
    """The Pacific slab's top is about 400 km beneath 135 E, 40 N (Hayes et al. 2018)."""
    slabs, depths = jc.io.read_slabs(next((data / "slab2").glob("kur*"))), np.arange(0, 800e3, 10e3)
    inside = slabs.field(100e3, 1.0)(points([[135], [-155]], [[40], [20]], depths))
    assert 350e3 < depths[inside[0] > 0].min() < 450e3 and 10 <= inside[0].sum() <= 13 and not inside[1].any()
