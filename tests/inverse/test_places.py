"""Shared errors, the robust misfit, nuisances and withheld sites, against dense linear algebra."""

import jax
import made_up
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom import InputError, inverse
from jaxcitcom.materials.plates import unit_vector

RESULT = made_up.result(np.array([-10.0, -4.0, 0.0]), 2.0)
MM = 1e-3 / jc.YEAR


def matern(x):
    """Rasmussen and Williams (2006), equation 4.17."""
    return (1 + 3**0.5 * abs(x)) * np.exp(-(3**0.5) * abs(x))


def distances(data):
    places = jc.EARTH_RADIUS * unit_vector(data.longitude, data.latitude)
    return np.linalg.norm(places[:, None] - places, axis=-1)


def records(count, seed=0):
    random = np.random.default_rng(seed)
    site, times = random.integers(6, size=count), random.uniform(-10, 0, count)
    observed, errors = -2 * times + random.normal(0, 2, count), random.uniform(0.5, 2, count)
    return inverse.SeaLevels(3.0 * site, 60, times, observed, errors, names=site.astype(str))


def with_terms(data):
    """The data with two shared errors, and their whole covariance."""
    sizes, lags = np.hypot(1, 0.1 * data.observed), data.times[:, None] - data.times
    covariance = np.diag(data.errors[:, 0] ** 2) + 4 * (data.names[:, None] == data.names)
    covariance += np.outer(sizes, sizes) * matern(distances(data) / 300e3) * matern(lags / 5)
    return data.with_model_error(2).with_model_error(1, 0.1, length=300e3, duration=5), covariance


def test_shared_errors_give_the_misfit_of_generalised_least_squares():
    data, covariance = with_terms(records(31))
    miss = np.asarray(data.predict(RESULT)) - data.observed
    assert_allclose(np.sum(data.residuals(RESULT) ** 2), miss @ np.linalg.solve(covariance, miss))


def test_many_correlated_data_are_whitened_whatever_the_order_of_their_rows():
    data, covariance = with_terms(records(400))
    root = data._forecasts(data.errors[:, 0] ** 2).root().toarray()
    whitened = root @ covariance @ root.T
    assert_allclose(np.diag(whitened), 1)
    assert np.sqrt(np.sum((whitened - np.eye(400)) ** 2) / 400) < 0.25
    assert_allclose(data[::-1].residuals(RESULT)[::-1], data.residuals(RESULT), atol=1e-9)


def test_limits_that_share_an_error_count_as_one_and_follow_the_index_points():
    def misfit(observed, limits):
        data = inverse.SeaLevels(0, 0, -5, observed, 1.0, limits=limits).with_model_error(3)
        return np.asarray(data.residuals(RESULT)) ** 2

    # The prediction is 10 m. Fifty equal data have a mean of variance 9 + 1 / 50.
    assert_allclose(misfit([16] * 50, -1).sum(), 36 / (9 + 1 / 50))
    assert misfit([4] * 50, -1).sum() == 0
    # The index point shows that the site's levels are 5.4 m high, which satisfies the marine limit.
    assert_allclose(misfit([16, 15], [0, -1]), [3.6, 0])


def test_age_errors_and_a_robust_misfit_have_a_gradient_with_shared_errors():
    data = (
        inverse.SeaLevels(0, 0, [-7, -5, -3], [30, 9, 2], 1.0, time_errors=0.5).with_model_error(2).robust()
    )

    def misfit(rate):
        return (data.residuals(made_up.result(RESULT.times, rate)) ** 2).sum()

    assert_allclose(jax.jit(jax.grad(misfit))(2.0), (misfit(2 + 1e-5) - misfit(2 - 1e-5)) / 2e-5, rtol=1e-6)


def test_the_robust_misfit_is_pseudo_hubers():
    plain = np.array([0.0, 0.1, -2, 50])
    data = inverse.SeaLevels(0, 0, -5, 10 - plain, 1.0).robust(1.5)
    assert_allclose(data.residuals(RESULT) ** 2 / 2, 1.5**2 * (np.hypot(1, plain / 1.5) - 1), atol=1e-12)


def test_the_drift_of_the_frame_is_integrated_out():
    latitude = np.linspace(-80, 80, 9)
    rates = inverse.UpliftRates(30 * np.arange(9), latitude, np.cos(np.arange(9)) * MM, MM)
    still, up = made_up.result(RESULT.times, 0.0), unit_vector(rates.longitude, latitude)
    miss = (np.asarray(rates.predict(still)) - rates.observed) / MM
    expected = miss @ np.linalg.solve(np.eye(9) + 4 * up @ up.T, miss)
    assert_allclose(np.sum(rates.with_nuisance(2 * MM).residuals(still) ** 2), expected)


def test_plates_turn_freely_and_their_poles_are_found():
    halves = [[(0, 0), (120 * sign, 0), (240 * sign, 0)] for sign in (1, -1)]
    plates = jc.materials.Plates(["north", "south"], np.array([[1, 2, -3], [0, -2, 1]]) * 1e-16, halves)
    longitude, latitude = 47.0 * np.arange(12), np.linspace(-70, 70, 12)
    twin = jc.LoadingModel.twin(
        jc.earth_model("VM5a"),
        jc.Forcing(jc.History.step(1e5 * jc.HarmonicField.single(2, 1))),
        1e3 * jc.YEAR,
    )
    result = jc.solve(twin)
    own = np.asarray(jc.geodesy.station_motion(result, longitude, latitude, rates=True)[-1])
    moved = own + np.column_stack([*plates.velocity(longitude, latitude), np.zeros(12)])
    data = inverse.StationVelocities(longitude, latitude, moved, 0.5 * MM).with_model_error(MM, length=3e6)
    assert np.abs(data.residuals(result)).max() > 10
    turning = data.with_nuisance(plates=plates)
    assert np.abs(turning.residuals(result)).max() < 0.01
    assert_allclose(list(turning.nuisance(result).values()), plates.euler_vectors, atol=1e-21)
    assert np.abs(data.with_nuisance(plates="one").residuals(result)).max() > 3
    assert turning[:3].residuals(result).shape == (9,)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.15, 0.7))
def test_whole_clusters_are_withheld_from_every_set(seed, share):
    random = np.random.default_rng(seed)
    longitude, latitude = random.uniform(-180, 180, 90), random.uniform(-80, 80, 90)
    sets = {
        "sea": inverse.SeaLevels(np.tile(longitude, 3), np.tile(latitude, 3), -1, np.ones(270), 1),
        "uplift": inverse.UpliftRates(longitude, latitude, np.ones(90), 1),
        "J2": inverse.ZonalRates(2, 1, 1),
    }
    fitted, withheld = inverse.withhold(sets, share, cluster=1500e3, seed=seed)
    assert fitted["J2"] is sets["J2"] and list(withheld) == ["sea", "uplift"]
    assert set(withheld["sea"].names) == set(withheld["uplift"].names)
    assert not set(withheld["sea"].names) & set(fitted["sea"].names)
    assert len(withheld["sea"]) + len(fitted["sea"]) == 270
    assert abs(len(withheld["uplift"]) / 90 - share) < 0.03


def test_a_region_is_withheld_and_a_draw_never_changes():
    rates = {"uplift": inverse.UpliftRates(10.0 * np.arange(12), 0, np.ones(12), 1)}
    assert inverse.withhold(rates, regions=[(20, 0, 1200e3)])[1]["uplift"].longitude.tolist() == [10, 20, 30]
    # Published scores rest on this draw.
    assert inverse.withhold(rates, 1 / 3)[1]["uplift"].longitude.tolist() == [0, 30, 60, 70]


RATES = inverse.UpliftRates([0, 90], 0, [1, 1], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RATES.with_model_error(1, length=300), "in metres"),
        (lambda: RATES.with_model_error(1, duration=5), "no duration"),
        (lambda: RATES.with_model_error(-1), "zero or more"),
        (lambda: RATES.robust(0), "positive number"),
        (lambda: RATES.with_nuisance(0.5), "in m/s"),
        (lambda: RATES.with_nuisance(plates="one"), "no uplift"),
        (lambda: inverse.withhold({"a": RATES}, 1), "below 1"),
        (lambda: inverse.withhold({"a": RATES}, 0.5, cluster=500), "in metres"),
        (lambda: inverse.withhold({"a": RATES}, regions=[(0, 0, 2e7)]), "all of the 2 sites"),
        (lambda: inverse.withhold({"a": RATES}, regions=[(0, 60, 1e5)]), "none of the 2 sites"),
        (lambda: inverse.withhold({"a": RATES}, regions=[(0, 0)]), "and a radius"),
        (lambda: inverse.withhold({"a": inverse.ZonalRates(2, 1, 1)}, 0.5), "data at sites"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
