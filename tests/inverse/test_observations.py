from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom import YEAR, HarmonicField, InputError, VectorHarmonics, datasets, inverse, io

ONE = HarmonicField.single
RESULT = SimpleNamespace(
    geoid=ONE(2, 1, 3.0, 4), surface_flow=VectorHarmonics(ONE(1, 0, 2.0, 4), ONE(1, 0, 7.0))
)


def test_coefficients_count_each_harmonic_once_with_its_degrees_error():
    data = inverse.Coefficients("geoid", ONE(2, 1, 4.0) + ONE(3, 3, 3.0), [0, 0, 0.5, 3])
    residuals = data.residuals(RESULT)
    assert len(residuals) == 5 + 7 and sorted(residuals[residuals != 0]) == [-2, -1]
    assert float(data.variance_reduction(RESULT)) == pytest.approx(1 - 10 / 25)


def test_net_rotation_is_no_part_of_a_velocitys_misfit():
    still = VectorHarmonics(HarmonicField.zeros(2), HarmonicField.zeros(2))
    residuals = inverse.Coefficients("surface_flow", still, 1.0, (1, 2)).residuals(RESULT)
    assert len(residuals) == 8 + 5 and residuals @ residuals == 4


def test_sites_read_a_component_of_the_surface_flow():
    # A toroidal field of degree 1 is a rotation, whose speed at the equator is sqrt(3 / 2) times its rms.
    east = inverse.Sites("east_velocity", [40], [0], [1.0], 0.5).residuals(RESULT)
    np.testing.assert_allclose(east, (7 * np.sqrt(3 / (8 * np.pi)) - 1) / 0.5)


def test_data_are_of_the_latest_time_whatever_the_order_of_the_times():
    forcing = jc.Forcing(jc.History.step(ONE(2, 0, 1e5), -1e4 * YEAR))
    rising, falling = (
        jc.solve(jc.LoadingModel.twin(jc.earth_model("VM5a"), forcing, YEAR * np.array(years), max_degree=2))
        for years in ([-9e3, 0], [0, -9e3])
    )
    for data in (
        inverse.Coefficients("uplift", ONE(2, 0), 1.0),
        inverse.Sites("uplift", [0], [90], [0], 1.0),
        inverse.UpliftRates(0, 90, 0.0, 1.0),
        inverse.StationVelocities([0], [45], np.zeros((1, 3)), 1.0),
        inverse.ZonalRates(2, 0.0, 1.0),
    ):
        for predict in data.predict, jax.jit(lambda result, data=data: data.predict(result)):
            np.testing.assert_allclose(predict(falling), predict(rising), rtol=1e-9, atol=1e-25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: inverse.Coefficients("geoid", ONE(6, 0), 1).residuals(RESULT),
            "raise the model's max_degree",
        ),
        (lambda: inverse.Coefficients("geod", ONE(2, 0), 1).residuals(RESULT), "no harmonic field 'geod'"),
        (lambda: inverse.Coefficients("geoid", ONE(2, 0), 1, (2, 5)), "reach degree 2"),
        (lambda: inverse.Coefficients("geoid", ONE(2, 0), 0), "positive and finite"),
        (lambda: inverse.Sites("geoid", [0], [120], [1], 1), "latitudes from -90 to 90"),
        (lambda: inverse.Values(lambda _: np.zeros(3), [1, 2], 1).residuals(None), "are predicted for"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("quantity", "text", "value", "error"),
    [
        ("topography", "lon,lat,value (km),error (m)\n10,20,1.5,200\n", 1500, 200),
        ("geoid", "My points\nLatitude;Longitude;Geoid [m];2 sigma\r\n20;10;1,5;0,4\r\n", 1.5, 0.2),
        ("east_velocity", "lon lat east_velocity_cm_per_yr error\n10 20 2 1\n", 0.02 / YEAR, 0.01 / YEAR),
        ("gravity_anomaly", "lon,lat,value_mGal,error_mGal\n10,20,30,2\n", 3e-4, 2e-5),
    ],
    ids=["km", "spreadsheet", "rate", "gravity"],
)
def test_a_users_table_is_read_in_its_units(tmp_path, quantity, text, value, error):
    (tmp_path / "own.csv").write_text(text, "utf-8-sig")
    sites = io.read_sites(tmp_path / "own.csv", quantity)
    np.testing.assert_allclose(
        np.r_[sites.longitude, sites.latitude, sites.observed, sites.errors], [10, 20, value, error]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,value,error\n10,20,1,1\n", "line 1: give the unit"),
        ("lon,lat,value (mm/yr),error\n10,20,1,1\n", "line 1: the unit .* must be a length"),
        ("lon,lat,value (m)\n10,20,1\n", "line 1: found no column error"),
        ("lon,lat,value (m),error\n10,20,1,1\n10,20,1,0\n", "line 3: an error must be positive"),
        ("lon,lat,value (m),error\n20,100,1,1\n", "line 2: the latitude"),
    ],
    ids=["no unit", "rate", "no error", "zero error", "latitude"],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "own.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        io.read_sites(tmp_path / "own.csv", "topography")


def test_residual_topography_without_a_header_is_in_km(tmp_path):
    (tmp_path / "spot.dat").write_text("20 10 -0.5 0.1\n21 11 0.5 0.1\n")
    sites = io.read_residual_topography(tmp_path / "spot.dat")
    assert (sites.longitude[0], sites.latitude[0], sites.observed[0], sites.errors[0]) == (10, 20, -500, 100)
    (tmp_path / "spot.dat").write_text("20 10 -500 100\n")
    with pytest.raises(InputError, match="line 1: this is too high to be in km"):
        io.read_residual_topography(tmp_path / "spot.dat")


def test_hoggards_spots_have_their_published_count_and_spread(data):
    sites = io.read_residual_topography(datasets.fetch("hoggard2017"))
    assert len(sites.observed) == 2030 and sites.observed.std() == pytest.approx(670, abs=10)
