"""Andrade and extended Burgers rheologies, against their compliances and the correspondence principle."""

import jax.numpy as jnp
import numpy as np
import pytest
import sphere
from scipy.integrate import quad
from scipy.special import gamma
from taylor import assert_second_order

import jaxcitcom as jc
from jaxcitcom.radial import love_numbers, periodic_response, radial_loading


def andrade_compliance(s, exponent, time_ratio):
    """s times the Laplace transform of 1 + (t / time_ratio)^exponent + t."""
    return 1 + gamma(1 + exponent) * (s * time_ratio) ** -exponent + 1 / s


def band_compliance(s, strength, exponent, band):
    """That of Faul & Jackson (2005), EPSL 234, 119, by quadrature over the logarithm of time."""
    parts = [
        quad(lambda x, s=each: np.exp(exponent * x) / (1 + s * np.exp(x)), *np.log(band), complex_func=True)[
            0
        ]
        for each in s
    ]
    return 1 + strength * exponent * np.array(parts) / np.diff(np.power(band, exponent)) + 1 / s


def modulus(rheology, s):
    return rheology.branches(np.zeros(len(s)), np.ones(len(s)), np.ones(len(s))).laplace_modulus(1 / s)


@pytest.mark.parametrize(
    ("exponent", "time_ratio", "error"),
    [(0.05, 1, 3e-3), (1 / 3, 1, 3e-3), (0.5, 30, 3e-3), (0.3, 0.1, 1e-2)],
)
def test_andrades_modulus_has_the_stated_error(exponent, time_ratio, error):
    s = 2j * np.pi / np.geomspace(1e-7, 1e6, 200)
    found = modulus(jc.Rheology.andrade(exponent, time_ratio), s)
    np.testing.assert_allclose(found, 1 / andrade_compliance(s, exponent, time_ratio), rtol=error)


@pytest.mark.parametrize("parameters", [(1.2, 0.5, (1e-5, 0.1)), (4, 0.25, (1e-9, 10)), (0.3, 0.3, (0.5, 1))])
def test_the_extended_burgers_modulus_has_the_stated_error(parameters):
    s = 2j * np.pi / np.geomspace(1e-7, 1e6, 60)
    found = modulus(jc.Rheology.extended_burgers(*parameters), s)
    np.testing.assert_allclose(found, 1 / band_compliance(s, *parameters), rtol=3e-3)


@pytest.mark.parametrize(("degree", "tidal"), [(2, True), (2, False), (16, False)])
def test_andrade_love_numbers_follow_the_correspondence_principle_from_a_day_to_10_kyr(degree, tidal):
    """The elastic sphere's closed form (Love 1911), with the complex modulus in place of the real one."""
    periods, n = np.geomspace(86400, 1e4 * jc.YEAR, 12), degree
    planet = sphere.planet().replace(rheology=jc.Rheology.andrade())
    compliance = andrade_compliance(2j * np.pi * sphere.MAXWELL_TIME / periods, 1 / 3, 1)
    fluid = np.array([2 * n + 1, 3, 3 / n]) / (2 * n - 2) * (1 if tidal else -(2 * n - 2) / 3)
    rigidity = (2 * n**2 + 4 * n + 3) / n * sphere.MODULUS / (sphere.DENSITY * sphere.GRAVITY * sphere.RADIUS)
    found = np.array(periodic_response(planet, [n], periods, tidal).love_numbers)[:, 0]
    np.testing.assert_allclose(found, fluid[:, None] * compliance / (compliance + rigidity), rtol=5e-3)


def test_the_gradient_by_the_parameters_of_both_leaves_a_second_order_remainder():
    def sinking(x):
        rheologies = (
            jc.Rheology.andrade(x[0], x[1], 1e-2),
            jc.Rheology.extended_burgers(x[2], x[0], (0.1, 1), 1e-2),
        )
        planets = (sphere.planet().replace(rheology=rheology) for rheology in rheologies)
        return sum(jnp.sum(love_numbers(each, [4], 0.3 * sphere.MAXWELL_TIME).h ** 2) for each in planets)

    assert_second_order(sinking, np.array([0.3, 1.5, 1.0]), 4e-3)


def test_the_3d_solver_matches_the_twin_with_andrades_rheology():
    rheology = jc.Rheology.andrade(shortest_period=0.1)
    planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, None, None, rheology, 2e-10)
    load = jc.Forcing(jc.History.step(jc.HarmonicField.single(2, 0, 1e5)))
    model = jc.LoadingModel(
        jc.SphericalShell(2, [0.55, 0.8, 1]),
        planet,
        load,
        [0.1, 1],
        first_step=0.01,
        max_step=0.1,
        max_degree=2,
    )
    twin = jc.solve_radial(model).uplift.cos[:, 2, 0]
    np.testing.assert_allclose(jc.solve(model).uplift.cos[:, 2, 0], twin, rtol=5e-3)
    maxwell = radial_loading(planet.replace(rheology=None), load, [0.1, 1]).uplift.cos[:, 2, 0]
    assert np.all(twin / maxwell > 1.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Rheology.andrade(0.7), "from 0.05 to 0.5"),
        (lambda: jc.Rheology.andrade(time_ratio=0.01), "0.1 or more"),
        (lambda: jc.Rheology.andrade(shortest_period=86400), "Maxwell times"),
        (lambda: jc.Rheology.extended_burgers(1, 0.3, (1, 0.1)), "shortest and the longest"),
    ],
)
def test_parameters_beyond_the_stated_error_are_refused(build, message):
    with pytest.raises(jc.InputError, match=message):
        build()
