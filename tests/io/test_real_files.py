"""Published files against figures measured from them independently, and against each other."""

import numpy as np
import pytest

from jaxcitcom import io

CM_PER_YEAR = 0.01 / 3.15576e7


@pytest.mark.parametrize(
    ("name", "layers", "depths", "rms"),
    [
        ("smean", 36, (150, 1550, 2850), (1.96, 0.32, 1.18)),
        ("smean2", 58, (175, 1525, 2825), (2.11, 0.38, 1.01)),
        ("s20rts", 36, (150, 1550, 2850), (2.31, 0.31, 0.74)),
        ("tx2008", 36, (150, 1550, 2850), (2.06, 0.39, 1.12)),
        ("savani", 28, (162.5, 1470, 2818), (2.62, 0.42, 0.87)),
        ("semucb-wm1", 41, (150, 1550, 2850), (2.93, 0.37, 1.15)),
    ],
)
def test_rms_of_layers_in_per_cent(data, name, layers, depths, rms):
    model = io.read_tomography(data / f"tomography/{name}.31.m.ab.gz")
    assert len(model.radii) == layers
    np.testing.assert_allclose(100 * model.at(6371e3 - 1e3 * np.array(depths)).rms(), rms, atol=0.005)


@pytest.mark.parametrize(("name", "rms"), [("s40rts", (2.09, 0.35, 0.71)), ("tx2019S", (2.39, 0.52, 1.23))])
def test_rms_of_layers_without_degree_zero(data, name, rms):
    model = io.read_tomography(data / f"tomography/{name}.31.m.ab.gz").truncate(31, min_degree=1)
    nearest = [np.abs(6371 - model.radii / 1e3 - depth).argmin() for depth in (150, 1500, 2800)]
    np.testing.assert_allclose(100 * model.field.rms()[nearest], rms, atol=0.005)


@pytest.mark.parametrize("depth", [1500e3, 2738e3])
def test_s40rts_splines_match_its_layered_expansion(data, depth):
    splines, layers = (
        io.read_tomography(data / f"tomography/{n}.gz") for n in ("S40RTS.sph", "s40rts.31.m.ab")
    )
    radius = layers.radii[np.abs(6371e3 - depth - layers.radii).argmin()]
    expected = layers.at(radius)
    assert (splines.truncate(31).at(radius) - expected).rms() < 0.01 * expected.rms()


def test_long_format(data):
    model = io.read_tomography(data / "tomography/dens.sh.dat.gz")
    assert (len(model.radii), model.max_degree) == (33, 31)


@pytest.mark.parametrize(
    ("figure", "name", "rms"), [("chambat", "chambat.31", 44.6), ("nakiboglu", "nakiboglu", 41.6)]
)
def test_egm2008_less_a_hydrostatic_figure_is_hcs_geoid(data, figure, name, rms):
    stored = io.read_geoid(data / f"geoid/egm2008-hc-geoid.{name}.ab")
    derived = io.read_geoid(data / "geoid/EGM2008_90.gfc.gz", reference=figure)
    assert stored.rms() == pytest.approx(rms, abs=0.05)
    assert (derived.truncate(31) - stored).rms() < 0.01


def test_stored_hc_geoids(data):
    for name, expected in (("geoid", (41.9, 42.1, 19.9)), ("pgeoid", (90.6, 90.8, 57.9))):
        fields = [io.read_geoid(data / f"benchmarks/hc_geoid/{name}.{n}.surface.ab") for n in (1, 2, 3)]
        np.testing.assert_allclose([field.truncate(63, 2).rms() for field in fields], expected, atol=0.05)


@pytest.mark.parametrize(
    ("name", "depth", "value"),
    [
        ("earth_models/viscosity/visc.D", 300, 1e20),
        ("earth_models/viscosity/visc.sh08", 2850, 1.86e20),
        ("earth_models/viscosity/radial-visc.txt", 4.4597, 3.7242716e22),
        ("earth_models/viscosity/vm5a.csv", 30, np.inf),
        ("earth_models/viscosity/vm7.csv", 2000, 1e22),
        ("density_scaling/dscale_0.dat", 300, 0.2),
        ("density_scaling/dscale_sh08.dat", 2890, 0.1065),
        ("density_scaling/vs_to_density_Steinberger.txt", 2889, 0.1072),
        ("benchmarks/hc_geoid/scale.3.dat", 310, 0.15),
    ],
)
def test_profiles_give_their_rows_back(data, name, depth, value):
    read = io.read_viscosity if "viscosity" in name else io.read_density_scaling
    assert read(data / name).at(6371e3 - 1e3 * depth) == pytest.approx(value, rel=1e-4)


def test_morvel_poles_and_outlines_match_its_harmonics(data):
    stored = io.read_plate_velocities(data / "plates/morvel.63.sh.dat.gz")
    assert np.hypot(stored.poloidal.rms(), stored.toroidal.rms()) / CM_PER_YEAR == pytest.approx(
        4.34, abs=0.005
    )
    plates = io.read_plates(data / "plates/NNR-MORVEL56_poles.dat", data / "plates/MORVEL56_plates.dig.gz")
    assert len(plates.names) == 56
    flow = plates.to_harmonics(63)
    for ours, theirs in ((flow.poloidal, stored.poloidal), (flow.toroidal, stored.toroidal)):
        assert (ours - theirs).rms() < 0.025 * theirs.rms()
