import alma
import jax
import numpy as np
import pytest
import sphere
from taboo import spada_love_numbers

from jaxcitcom import InputError
from jaxcitcom.io import read_planet
from jaxcitcom.loading import Rotation, TimeGrid
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.radial import fluid_love_numbers, love_numbers, periodic_response, resolve_rotation

KYR = 1e3 * YEAR
DEGREES = [2, 10]
RHEOLOGIES = pytest.mark.parametrize("ratios", [sphere.MAXWELL, sphere.BURGERS], ids=["Maxwell", "Burgers"])


def worst_error(computed, expected):
    """Relative, for `[3, degree, time]`, with l against its largest value at that degree."""
    scale = np.abs(expected)
    scale[2] = scale[2].max(axis=-1, keepdims=True)
    return (np.abs(np.array(computed) - expected) / scale).max()


def exact(times, tidal=False, ratios=sphere.MAXWELL):
    return np.stack([sphere.step_response(degree, times, tidal, ratios) for degree in DEGREES], axis=1)


@RHEOLOGIES
@pytest.mark.parametrize("tidal", [False, True])
def test_a_uniform_sphere_has_its_closed_form(ratios, tidal):
    times = np.array([30, 0, 1e-3, 0.5, 2, 1e4]) * sphere.MAXWELL_TIME
    computed = love_numbers(sphere.planet(ratios), DEGREES, times, tidal)
    assert worst_error(computed, exact(times, tidal, ratios)) < 1e-6


@pytest.mark.slow
def test_spada_2011_to_degree_256(data):
    times = np.array([0, 1, 2, 5, 10]) * KYR
    degrees, published, fluid = spada_love_numbers(data, times)
    planet = earth_model("M3-L70-V01")
    computed = np.dstack(
        [np.array(love_numbers(planet, degrees, times)), np.array(fluid_love_numbers(planet, degrees))]
    )
    assert degrees[0] == 1 and degrees[-1] == 256
    assert worst_error(computed, np.dstack([published, fluid])) < 1e-3


@pytest.mark.slow
def test_selens_vm5a_to_degree_256(data):
    tables = np.array(
        [np.loadtxt(data / f"love_numbers/eb{x}-l512-vm5a.subset.dat.gz", skiprows=9) for x in "ugv"]
    )
    degrees, columns = tables[0, :, 0], np.r_[0, 6:54]
    published = (2 * degrees[:, None] + 1) * (tables[..., 1:2] + tables[..., 2 + columns])
    published[1] -= 1
    assert degrees[0] == 1 and degrees[-1] == 256
    assert worst_error(love_numbers(earth_model("VM5a"), degrees, 0.5 * KYR * columns), published) < 1e-3


def test_elastic_prem_to_degree_256(data):
    degrees, h, l, k = np.loadtxt(data / "love_numbers/PREM-LLNs-truncated.dat.gz", skiprows=1)[:256, :4].T
    # Wang et al. (2012) give degree 1 in the frame of the solid Earth.
    published = np.array([h, k, l]) - (degrees == 1)
    computed = np.array(love_numbers(earth_model("PREM"), degrees))[..., 0]
    np.testing.assert_allclose(computed[0], published[0], rtol=2e-3)
    np.testing.assert_allclose(1 + computed[1], 1 + published[1], rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(computed[2], published[2], rtol=0.02)


def test_prem_has_the_tidal_numbers_that_need_its_stratified_core():
    # The elastic k2 of the tables in Austermann's SLcode. A uniform core of the same mass gives 0.3016.
    k = love_numbers(earth_model("PREM"), np.r_[2, 2:257], tidal=True).k
    assert k[0, 0] == pytest.approx(0.2982, rel=1e-3)


# Each row is a layer's top, density, shear modulus, viscosity, rheology and its two parameters.
EARTH = [
    (3480e3, 10750, 0, 0, "fluid", 0, 0),
    (5701e3, 4978, 2.2834e11, 2e21, "maxwell", 0, 0),
    (6301e3, 3438, 0.70363e11, 1e19, "burgers", 0.5, 0.1),
    (6371e3, 3037, 0.50605e11, 1e21, "elastic", 0, 0),
]
ICY_MOON = [
    (1450e3, 3500, 5e10, 1e20, "maxwell", 0, 0),
    (1530e3, 1000, 1e9, 1e7, "maxwell", 0, 0),
    (1550e3, 930, 3.3e9, 1e14, "maxwell", 0, 0),
    (1561e3, 920, 3.3e9, 1e21, "elastic", 0, 0),
]


@pytest.mark.parametrize(
    ("layers", "days"),
    [(EARTH, [0.5, 433, 6800, 4e6]), (ICY_MOON, [0.5, 3.55, 30, 400])],
    ids=["Earth", "icy moon"],
)
@pytest.mark.parametrize("tidal", [True, False])
def test_complex_love_numbers_are_pyalma3s(tmp_path, layers, days, tidal):
    (tmp_path / "model").write_text("\n".join(" ".join(map(str, row)) for row in layers[::-1]))
    planet = read_planet(tmp_path / "model").replace(gravitational_constant=6.674e-11)
    periods = np.array(days) * 86400
    response = periodic_response(planet, [2, 3], periods, tidal)

    *columns, first, second = map(list, zip(*layers, strict=True))
    model = alma.build_model(*columns, np.c_[first, second], ndigits=60, verbose=False)
    kind = "tidal" if tidal else "loading"
    h, l, k = alma.love_numbers(
        [2, 3], list(periods / KYR), kind, "step", 0, model, "complex", 2, False, False
    )
    assert worst_error(response.love_numbers, np.array([h, k, l])) < 1e-6
    np.testing.assert_allclose(np.imag(response.love_numbers), np.imag([h, k, l]), rtol=1e-3)
    assert np.all(response.dissipation > 0)
    if tidal:
        np.testing.assert_allclose(response.phase_lag, -np.angle(k), rtol=1e-3)
        # Segatz et al. (1988): -(21 / 2) Im k2 (omega R)^5 e^2 / G, for a tide whose squared coefficients
        # sum to (84 pi / 5) (omega R)^4 e^2.
        power = -10.5 * k[0].imag * 2 * np.pi / periods * planet.radius / 6.674e-11 / (84 * np.pi / 5)
        np.testing.assert_allclose(response.dissipation[0], power, rtol=1e-3)


def stepped(times, ratios):
    """All grids here have 65 steps, and so share a compilation."""
    times = times * sphere.MAXWELL_TIME
    return np.array(love_numbers(sphere.planet(ratios), DEGREES, TimeGrid(times))), exact(
        times, False, ratios
    )


@RHEOLOGIES
@pytest.mark.parametrize("unevenness", [0, 0.3])
def test_the_time_rule_is_at_least_of_second_order(ratios, unevenness):
    steps = np.arange(65) + unevenness * (np.arange(65) % 2)
    errors = [np.abs(np.subtract(*stepped(steps / count, ratios))[0, 0, count]) for count in (8, 16, 32)]
    assert np.all(-np.diff(np.log2(errors)) > 1.95)


@RHEOLOGIES
def test_steps_of_50_maxwell_times_stop_ringing_and_reach_the_fluid_limit(ratios):
    computed, expected = stepped(50.0 * np.arange(65), ratios)
    errors = np.abs(computed / expected - 1).max(axis=(0, 1))
    assert errors[2:].max() < 0.025 and errors[4:].max() < 0.004
    assert errors[-1] < 1e-6


def test_the_fluid_limit_of_a_uniform_sphere_is_hydrostatic():
    assert resolve_rotation(sphere.planet(), Rotation()).fluid_love_number == pytest.approx(1.5, rel=1e-6)
    assert resolve_rotation(sphere.planet(), Rotation(0.9)).fluid_love_number == 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: love_numbers(p, 0), "from 1 to"),
        (lambda p: love_numbers(p, 1, tidal=True), "from 2 to"),
        (lambda p: love_numbers(p, 10**6), "to 100000"),
        (lambda p: love_numbers(p, [2.5]), "whole numbers"),
        (lambda p: love_numbers(p, []), "whole numbers"),
        (lambda p: love_numbers(p, 2, -1.0), "negative"),
        (lambda p: love_numbers(p, 2, np.inf), "finite"),
        (lambda p: love_numbers(p, 2, rotation=0.94), "must be a Rotation"),
        (lambda p: love_numbers("PREM", 2), "earth_model"),
        (lambda p: jax.jit(lambda t: love_numbers(p, 2, t))(1.0), "cannot be traced"),
        (lambda p: periodic_response(p, 2, 0.0), "positive"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(sphere.planet())
