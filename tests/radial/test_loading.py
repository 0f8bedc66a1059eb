import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sphere

from jaxcitcom import HarmonicField, InputError, RadialProfile
from jaxcitcom.geodesy import stokes
from jaxcitcom.loading import Forcing, History, Rotation
from jaxcitcom.materials import YEAR, Rheology, ViscoelasticPlanet
from jaxcitcom.radial import radial_loading

TAU = sphere.MAXWELL_TIME


def test_the_stokes_coefficients_under_a_tide_hold_k_and_not_the_tide_itself():
    """The tide grows by 7 m2/s2 in each Maxwell time, and k is that of a uniform sphere's closed form."""
    tide = History(np.array([0, 4]) * TAU, HarmonicField.single(2, 0, 28.0) * np.array([0.0, 1]))
    times = np.array([1, 3]) * TAU
    response = radial_loading(sphere.planet(sphere.BURGERS), Forcing(tide=tide), times)
    for rates in (False, True):
        k = sphere.step_response(2, times, True, sphere.BURGERS, integrals=1 - rates)[1]
        expected = 7 / TAU * k / (sphere.GRAVITY * sphere.RADIUS * np.sqrt(4 * np.pi))
        np.testing.assert_allclose(stokes(response, rates=rates)[0][:, 2, 0], expected, rtol=1e-5)


def test_ramps_jumps_and_tides_are_sums_of_love_numbers():
    # The load rises to 2 by time 4, drops to 1 at time 6 and stays. The tide is switched on at time 3.
    mass = HarmonicField.single(3, 2, 1e5)
    load = History(np.array([0, 4, 6, 6]) * TAU, mass * np.array([0.0, 2, 2, 1]))
    tide = History.step(HarmonicField.single(2, 0, 7.0), 3 * TAU)
    times = np.array([-1, 1, 3, 4, 5, 6, 9]) * TAU
    response = radial_loading(sphere.planet(sphere.BURGERS), Forcing(load, tide), times)

    def since(start, degree, integrals, tidal=False, inclusive=True):
        """(h, 1 + k, l) for a step at `start`, or their rate or integral."""
        lag = times - start * TAU
        values = sphere.step_response(degree, np.maximum(lag, 0), tidal, sphere.BURGERS, integrals)
        values[1] += {-1: 0, 0: 1, 1: lag}[integrals]
        return values * ((lag >= 0) if inclusive else (lag > 0))

    potential = 4 * np.pi * sphere.G * sphere.RADIUS * 1e5 / 7
    for order, fields in (
        (0, (response.uplift, response.geoid, response.horizontal.poloidal)),
        (-1, (response.uplift_rate, response.geoid_rate, response.horizontal_rate.poloidal)),
    ):
        ramp = (since(0, 3, order + 1) - since(4, 3, order + 1, inclusive=False)) / (2 * TAU)
        for (l, m), expected in {
            (3, 2): potential * (ramp - since(6, 3, order)),
            (2, 0): 7 * since(3, 2, order, True),
        }.items():
            expected = expected / sphere.GRAVITY * np.array([[1], [1], [np.sqrt(l * (l + 1))]])
            computed = np.array([field.cos[:, l, m] for field in fields])
            np.testing.assert_allclose(computed, expected, atol=2e-5 * np.abs(expected).max())
    assert np.count_nonzero(response.uplift.cos[-1]) == 2
    assert not np.any(response.polar_motion)


def test_the_gradient_leaves_a_second_order_remainder():
    radii = [3480e3, 5700e3, 6270e3]
    load = HarmonicField.single(1, 0) + HarmonicField.single(2, 1)

    @jax.jit
    @jax.value_and_grad
    def misfit(logarithms):
        x = jnp.exp(logarithms)
        planet = ViscoelasticPlanet(
            6371e3,
            3480e3,
            1.1e4 * x[0],
            RadialProfile.layers(radii, np.array([5000, 3800, 3000]) * x[1:4]),
            1e11 * x[4],
            RadialProfile.layers(radii, [3e21, 5e20, np.inf]) * x[5],
            3e11 * x[6],
            rheology=Rheology.burgers(x[7], 0.2 * x[8]),
        )
        forcing = Forcing(History([0, 1e3 * YEAR], load * (1e5 * x[9:11])))
        response = radial_loading(planet, forcing, 3e3 * YEAR, Rotation(1.1 * x[11]))
        size = response.uplift.rms() + response.geoid.rms() + 1e11 * response.horizontal_rate.poloidal.rms()
        return size[0] + 1e4 * response.polar_motion[0, 0]

    value, gradient = misfit(jnp.zeros(12))
    steps = 0.004 / 2.0 ** np.arange(3)
    for direction in np.eye(12):
        remainders = [abs(misfit(h * direction)[0] - value - h * gradient @ direction) for h in steps]
        assert np.all(-np.diff(np.log2(remainders)) > 1.9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forcing": HarmonicField.single(2, 0)}, "must be a Forcing"),
        ({"forcing": Forcing(History.step(lambda points: 1.0))}, "in harmonics"),
        ({"max_degree": 0}, "1 or more"),
        ({"times": [np.nan]}, "finite"),
        ({"times": np.arange(300_000)}, "fewer times"),
        ({"planet": "VM5a"}, "earth_model"),
    ],
)
def test_bad_input_is_refused(changes, message):
    good = {
        "planet": sphere.planet(),
        "forcing": Forcing(History.step(HarmonicField.single(2, 0))),
        "times": 0,
    }
    with pytest.raises(InputError, match=message):
        radial_loading(**(good | changes))
