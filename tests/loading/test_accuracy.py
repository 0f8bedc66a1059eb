"""The estimate of the error in time, against the closed form for a wave on a half-space (Wolf 1985)."""

import re
import warnings

import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.loading.accuracy import TimeError
from jaxcitcom.loading.advice import warn_of_long_steps

MU, DENSITY, GRAVITY, WAVELENGTH, STEP = 5e10, 3300.0, 10.0, 1e6, 250 * jc.YEAR
WAVENUMBER = 2 * np.pi / WAVELENGTH
STIFFNESS = 2 * MU * WAVENUMBER / (DENSITY * GRAVITY)
ACROSS = np.array([0, 0.1, 0.25, 0.45, 0.7, 1]) * WAVELENGTH / 2
MESH = jc.Box(ACROSS, [0, 1e5], -np.array([1.5, 0.8, 0.45, 0.25, 0.1, 0]) * WAVELENGTH)
TIMES, KINK = STEP * np.arange(1, 9), 4 * STEP


def build(viscosity, first, times=TIMES, **steps):
    """The load goes from `first` to 1 at the kink, and stays. A load of 1 floats one metre deep."""
    planet = jc.ViscoelasticPlanet(1e9, 5e8, 1e4, DENSITY, MU, viscosity, gravity=GRAVITY)
    waves = [lambda p, size=size: size * DENSITY * np.cos(WAVENUMBER * p.x) for size in (first, 1)]
    forcing = jc.Forcing(jc.History([0, KINK], waves))
    return jc.LoadingModel(MESH, planet, forcing, times, **{"max_step": STEP} | steps)


def true_errors(result, viscosity, first):
    relaxation, slope = viscosity / MU * (1 + STIFFNESS), (1 - first) / KINK
    ramp, slow = np.minimum(TIMES, KINK), STIFFNESS / (1 + STIFFNESS)
    since_start, since_kink = np.exp(-TIMES / relaxation), np.exp((ramp - TIMES) / relaxation)
    left = slow * (first * since_start + slope * relaxation * (since_kink - since_start))
    depth, rate = first + slope * ramp - left, left / relaxation + (1 - slow) * slope * (TIMES <= KINK)
    displacement, velocity = (-x[:, 2] for x in jc.surface_motion(MESH, result, 0.0, 0.0))
    fastest = np.maximum(np.abs(velocity), 0.1 * depth.max() / TIMES[-1])
    return np.abs(displacement - depth) / depth.max(), np.abs(velocity - rate) / fastest


@pytest.mark.slow
@pytest.mark.parametrize(("viscosity", "first"), [(1e18, 1), (1e19, 1), (1e19, 0), (3e19, 0)])
def test_a_jump_or_a_kink_on_weak_mantle_is_estimated_and_warned_of(viscosity, first):
    with pytest.warns(UserWarning, match="time steps are too long") as caught:
        result = jc.solve(build(viscosity, first))
    displacement, rate = true_errors(result, viscosity, first)
    assert caught[0].filename == __file__ and displacement.max() > 0.01
    assert 0.5 < result.time_error.displacement.max() / displacement.max() < 2
    assert 0.5 < np.median((result.time_error.rate / rate)[rate > 0.02]) < 3
    assert (result.time_error.rate[-1] > 0.02) == (rate[-1] > 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("viscosity", "first"), [(1e17, 0), (1e21, 0), (1e21, 1)])
def test_harmless_steps_pass_even_if_they_are_thousands_of_maxwell_times_long(viscosity, first):
    result = jc.solve(build(viscosity, first))
    assert true_errors(result, viscosity, first)[0].max() < 0.01


@pytest.mark.slow
def test_the_suggested_steps_remove_the_error():
    with pytest.warns(UserWarning, match="displacement at 250 years") as caught:
        jc.solve(build(1e19, 1))
    advice = re.findall(r"(\w+)=(\S+) \* YEAR", str(caught[0].message))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = jc.solve(build(1e19, 1, **{name: float(years) * jc.YEAR for name, years in advice}))
    assert true_errors(result, 1e19, 1)[0].max() < 0.01


@pytest.mark.parametrize(
    ("displacement", "rate", "message"),
    [
        (
            [0.084, 0.02],
            [0, 0],
            r"8.4 % in the surface's displacement at 250 years: give first_step=8 \* YEAR$",
        ),
        ([0, 0.04], [0, 0], r"4 % in the surface's displacement at 2000 years: give max_step=60 \* YEAR$"),
        ([np.nan, 0], [0, 0.5], r"50 % in the surface's velocity at 2000 years: give max_step=20 \* YEAR$"),
        ([0.084, 0], [0, 0.5], r"years and about 50 % .* first_step=8 \* YEAR and give max_step=20 \* YEAR$"),
    ],
)
def test_the_warning_names_the_time_and_the_setting(displacement, rate, message):
    with pytest.warns(UserWarning, match=message):
        warn_of_long_steps(build(1e19, 1, TIMES[[0, -1]]), TimeError(np.array(displacement), np.array(rate)))


def test_small_errors_and_earlier_rates_raise_no_warning(recwarn):
    warn_of_long_steps(build(1e19, 1, TIMES[[0, -1]]), TimeError(np.full(2, 0.009), np.array([0.5, 0.019])))
    assert not recwarn
