import jax
import numpy as np
import pytest

from jaxcitcom import io
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.tomography import _SPLINE_KNOTS

YEAR = 3.15576e7
SHORT = "2\n2000\n1\n1 0\n2 0\n3 4\n100\n1\n5 0\n6 0\n7 8\n"
LONG = "1 0 100 2 1 0\n5 0\n6 0\n7 8\n1 1 2000 2 1 0\n1 0\n2 0\n3 4\n"
GFC = "radius 6378137\nmax_degree 2\nend_of_head\n"
GFC += "gfc 0 0 1 0\ngfc 2 0 -4.84166775D-4 0\ngfc 2 1 1e-6 2e-6\ngfc 2 2 0 0\n"
POLES = "id lat lon rate\nNO 90 0 1 North\nSO 90 0 -2 South\n"
OUTLINES = "NO\n0,0\n120,0\n240,0\n0,0\n*** end ***\nSO\n0,0\n240,0\n120,0\n0,0\n"


@pytest.fixture
def save(tmp_path):
    def save(content, name="input"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return save


def test_ritsemas_splines_give_a_parabola_exactly_up_to_both_ends(save):
    """Natural splines would flatten its curvature at the core and the Moho."""
    rows = "".join(f"{0.01 * knot**2:.12e}\n" for knot in _SPLINE_KNOTS[::-1])
    model = io.read_tomography(save("0 1 24 000111111111111111111111\n" + rows))
    height = np.interp(model.radii, [3480e3, 6346e3], [-1, 1])
    np.testing.assert_allclose(model.field.cos[:, 0, 0], 0.01 * height**2, atol=1e-12)


def test_one_earth_in_three_tide_systems_has_one_geoid(save):
    """The C20 of EGM2008, with the permanent tides of the IERS Conventions (2010), section 6.2.2."""
    systems = {"zero_tide": -4.841693174e-4, "tide_free": -4.841651438e-4, "Mean-Tide": -4.841832315e-4}
    texts = [
        f"tide_system {name}\n" + GFC.replace("-4.84166775D-4", str(c20)) for name, c20 in systems.items()
    ]
    heights = [io.read_geoid(save(text), reference="chambat").cos[2, 0] for text in texts]
    np.testing.assert_allclose(heights, heights[0], rtol=0, atol=1e-5)
    with pytest.warns(UserWarning, match="line 1: this is a mean-tide model"):
        io.read_geoid(save(texts[2]), reference="wgs84")
    with pytest.warns(UserWarning, match="taken as zero-tide"):
        io.read_geoid(save(GFC), reference="chambat")


@pytest.mark.parametrize("content", [SHORT, LONG])
def test_layered_tomography_is_a_fraction_from_the_bottom_up(save, content):
    model = io.read_tomography(save(content))
    assert model.radii.tolist() == [4371e3, 6271e3]
    np.testing.assert_allclose(model.field.cos, [[[0.01, 0], [0.02, 0.03]], [[0.05, 0], [0.06, 0.07]]])
    np.testing.assert_allclose(model.field.sin[:, 1, 1], [0.04, 0.08])
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(model))


def test_splines_run_from_the_moho_to_the_core(save):
    rows = "".join(f"{k / 100}\n0.01 0.02\n0.03\n" for k in range(21))
    field = io.read_tomography(save("1 11 24 000111\n" + rows)).at(np.array([6346e3, 3480e3]))
    np.testing.assert_allclose(field.cos[:, 0, 0], [0, 0.2], atol=1e-15)
    np.testing.assert_allclose([*field.cos[0, 1], field.sin[0, 1, 1]], [0.01, 0.02 / 2**0.5, 0.03 / 2**0.5])


def test_gravity_model_becomes_metres_above_the_reference(save):
    geoid = io.read_geoid(save(GFC), reference="wgs84")
    scale = np.sqrt(4 * np.pi) * 6378137
    # The file's C20 is the one published for the WGS 84 ellipsoid.
    np.testing.assert_allclose(geoid.cos[2], [0, -1e-6 * scale, 0], atol=1e-5)
    assert geoid.sin[2, 1] == pytest.approx(-2e-6 * scale)
    assert geoid.cos[0, 0] == 0
    assert io.read_geoid(save(GFC), reference="none").cos[2, 0] == pytest.approx(-4.84166775e-4 * scale)


@pytest.mark.parametrize(
    "content",
    [
        f"0.5 1e22\n{5711 / 6371} 1e20\n",
        "top_depth_km,bottom_depth_km,viscosity_pa_s\n0,660,1e20\n660,2891,1e22\n",
        "Viscosity (Pa s);Bottom (m);Top (m)\n1e22;3480e3;5711e3\n1e20;5711e3;6371e3\n",
        "top,bottom,viscosity,note\n0,660,1e20,all of the upper mantle\n660,2891,1e22,\n",
        "1e20 0\n1e20 660\n1e22 660\n1e22 2891\n",
        "# radius [km] viscosity\n0 1e22\n5711 1e22\n5711 1e20\n6371 1e20\n",
        "depth_m eta\n2891e3 1e22\n660e3 1e22\n660e3 1e20\n0 1e20\n",
    ],
)
def test_every_form_of_one_viscosity_model_agrees(save, content):
    profile = io.read_viscosity(save(content))
    np.testing.assert_allclose(
        profile.at(np.array([3480e3, 5710e3, 5712e3, 6371e3])), [1e22, 1e22, 1e20, 1e20]
    )
    np.testing.assert_allclose(profile.jumps, [5711e3])


def test_depth_tables_are_interpolated_unless_told_otherwise(save):
    path = save("0 1e20\n1000 1e22\n")
    assert io.read_viscosity(path).at(5871e3) == pytest.approx(1e21)
    assert io.read_viscosity(path, interpolation="layers").at(np.array([5372e3, 5370e3])).tolist() == [
        1e20,
        1e22,
    ]
    assert io.read_density_scaling(save("0 0.1\n1000 0.3\n")).at(5871e3) == pytest.approx(0.2)
    assert io.read_density_scaling(save("0.6 0.1\n1 0.3\n")).at(5871e3) == 0.1


def test_plate_motions_are_in_metres_per_second(save):
    flow = io.read_plate_velocities(save("1 0 0 1 2 0\n0 0 0 0\n1 0 2 0\n3 4 5 6\n")) * (100 * YEAR)
    np.testing.assert_allclose([flow.poloidal.sin[1, 1], *flow.toroidal.cos[1]], [4, 2, 5])
    east, _ = io.read_plates(save(POLES, "poles"), save(OUTLINES)).velocity(0, np.array([60, -60]))
    np.testing.assert_allclose(east * YEAR, np.array([0.5, -1]) * 6.371 * np.pi / 180)


def gravity(path):
    return io.read_geoid(path, reference="chambat")


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (io.read_tomography, SHORT[:-4], "line 8: degree 1 needs 3 rows"),
        (io.read_tomography, "3" + SHORT[1:], "line 1: this announces 3 layers"),
        (io.read_tomography, "3" + SHORT[1:] + "500\n0\n1 0\n", "line 12: .* out of order"),
        (io.read_tomography, SHORT.replace("2000", "2000000"), "line 2: depth must be"),
        (io.read_tomography, SHORT.replace("2 0\n3 4", "3 4\n2 0"), "line 5: order 0 has a sine"),
        (io.read_tomography, "1\n100\n1000000\n1 0\n", "line 3: degree 1000000 is above the limit"),
        (io.read_tomography, "1 11 24 000111\n0.1\n", "holds 84 coefficients"),
        (io.read_geoid, LONG, "one layer at depth 0"),
        (io.read_geoid, GFC, "give reference"),
        (gravity, "0 0 0 1 1 0\n1 0\n", "already removed"),
        (gravity, GFC.replace("gfc 2 2 0 0\n", ""), "degree 2, order 2 is missing"),
        (gravity, GFC + "gfc 2 2 0 0\n", "line 8: .* twice"),
        (gravity, GFC.replace("6378137", "3396000"), "line 1: .* not the Earth's"),
        (gravity, GFC + "gfc 3 0 0 0\n", "line 8: this degree is above max_degree 2"),
        (gravity, GFC.replace("max_degree 2", "max_degree 3"), "degree 3, order 0 is missing"),
        (io.read_stokes_rates, "l 0 1e-11 0\n2 0 0 0\n2 1 0 0\n2 2 0 0\n", "line 1: 'l' is not a number"),
        (io.read_plate_velocities, LONG, "line 1: this has 1 sets"),
        (io.read_stokes_rates, "l m C_1e-11 S_1e-11\n2 0 1.4 0\n2 1 0 1\n2 2 0 0\n", "line 2: .* too large"),
        (io.read_viscosity, "0.55 1e21\n0.9 -1e21\n", "line 2: viscosity must be positive"),
        (io.read_viscosity, "0.55 22\n0.9 21\n", "line 1: viscosity must be in Pa s"),
        (io.read_viscosity, "0.55 1e21\n0.9 1e21\n0.8 1e21\n", "line 3: .* must increase"),
        (io.read_viscosity, "0 60 inf\n70 100 1e21\n", "line 2: this layer's top"),
        (io.read_viscosity, "about 0,60,inf\n60,100,1e21\n", "line 1: 'about' is not a number"),
        (io.read_viscosity, "0,60,see the note below\n60,100,1e21\n", "line 1: 'see' is not a number"),
        (io.read_viscosity, "core 5e22\n0.9 1e21\n", "line 1: 'core' is not a number"),
        (io.read_viscosity, "0 inf\n70 1e21\n", "line 1: inf cannot be interpolated"),
        (io.read_viscosity, "0 1e21\n6371 1e21\n", "depths or radii"),
        (io.read_density_scaling, "0 0.2\n900 0.2\n800 0.2\n", "line 3: .* out of order"),
    ],
)
def test_faults_are_named(save, read, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


@pytest.mark.parametrize(
    ("poles", "outlines", "message"),
    [
        (POLES, OUTLINES[:-4], "line 10: the outline of SO"),
        (POLES, OUTLINES[: OUTLINES.index("SO")], "line 3: plate SO has no outline"),
        (POLES.replace("lat lon", "lon lat"), OUTLINES, "line 1: the columns must be in the order"),
        ("# " + POLES.replace("lat lon", "lon lat"), OUTLINES, "line 1: the columns must be in the order"),
        (POLES.replace("SO", "XX"), OUTLINES, "line 7: plate SO has no pole"),
        (POLES.replace("90 0 1", "120 0 1"), OUTLINES, "line 2: latitude comes before"),
    ],
)
def test_plate_files_must_agree(save, poles, outlines, message):
    with pytest.raises(InputError, match=message):
        io.read_plates(save(poles, "poles"), save(outlines))
