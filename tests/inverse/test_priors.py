"""Priors with correlation lengths, factors on the ice, maps, and where the data constrain them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcitcom as jc
from jaxcitcom import InputError, inverse, plot
from jaxcitcom.inverse import Prior
from jaxcitcom.materials.plates import unit_vector

KYR = 1e3 * jc.YEAR
TIMES = KYR * np.array([-20.0, -12, -8, 0])
NORTH = jc.IceHistory.cap(TIMES, 0, 60, 25, [0, 3000, 1000, 0], spacing=6)
SOUTH = jc.IceHistory.cap(TIMES, 0, -80, 20, [2000, 3000, 1800, 2000], spacing=6)
ICE = jc.IceHistory(NORTH.times, NORTH.longitude, NORTH.latitude, NORTH.thickness + SOUTH.thickness)
RADII = np.array([3480e3, 5700e3, 6000e3, 6371e3])


def matern(x):
    """Rasmussen and Williams (2006), equation 4.17."""
    return (1 + 3**0.5 * abs(x)) * np.exp(-(3**0.5) * abs(x))


def covariance(prior, parameter):
    root = prior.rows(parameter)[0].toarray()
    return np.linalg.inv(root.T @ root)


def test_layers_have_the_stated_error_and_correlation():
    middles = (RADII[1:] + RADII[:-1]) / 2
    expected = 0.49 * matern((middles[:, None] - middles) / 500e3)
    assert_allclose(covariance(Prior(0.7, radial_length=500e3), inverse.Layers(RADII)), expected, atol=1e-4)
    assert_allclose(covariance(Prior(0.7), inverse.Layers(RADII)), 0.49 * np.eye(3))
    assert_allclose(covariance(Prior(3), inverse.Scalar(1.0)), [[9]])
    across = covariance(Prior(1, radial_length=5e6), inverse.Splines(RADII[[0, 1, 1, 3]]))
    assert abs(across[:4, 4:]).max() < 1e-9 and across[0, 3] > 0.5


@pytest.mark.parametrize("elements", [3, 6])
def test_a_map_has_the_same_prior_on_any_mesh(elements):
    lid = inverse.Map(jc.SphericalShell(elements, RADII), 80e3)
    places = lid.axes()[0].positions
    assert_allclose(np.linalg.norm(places, axis=1), 6371e3)
    expected = 0.09 * matern(np.linalg.norm(places[:, None] - places, axis=-1) / 1500e3)
    assert_allclose(covariance(Prior(0.3, 1500e3), lid), expected, atol=0.03 * 0.09)


def test_harmonics_have_the_stated_error_and_correlation():
    waves = inverse.Harmonics(jc.SphericalShell(1, RADII), RADII[[0, -1]], 48)
    variances = Prior(2.0, 1500e3).rows(waves)[0].diagonal()[: 49**2] ** -2
    degree = np.nonzero(inverse.lateral.existing(48))[1]
    angles = np.array([0, 0.1, 0.25, 0.5])
    found = np.polynomial.legendre.legval(np.cos(angles), np.bincount(degree, variances))
    assert_allclose(found, 4 * matern(angles * 6371 / 1500), atol=0.04)


@pytest.mark.parametrize("basis", [{"spacing": 1500e3}, {"regions": {"north": (0, 60, 3e6)}}])
def test_scaled_ice_stays_positive_and_keeps_todays_ice_and_its_volume(basis):
    factor = inverse.IceFactor(ICE, KYR * np.array([-12, -8]), **basis)
    field = np.asarray(factor.field(3 * np.random.default_rng(0).standard_normal(factor.start.shape)))
    scaled = ICE.scaled(field).thickness
    assert scaled.min() >= 0 and np.abs(scaled - ICE.thickness).max() > 200
    assert_allclose(scaled[-1], ICE.thickness[-1])
    volumes = [(x * ICE.grid.areas).sum(axis=(1, 2)) for x in (scaled, ICE.thickness)]
    assert_allclose(*volumes)


def test_a_factor_is_linear_in_time_and_acts_on_its_region_alone():
    factor = inverse.IceFactor(ICE, KYR * np.array([-20, -4]), {"north": (0, 60, 3.2e6)})
    scaled = ICE.scaled(factor.field(np.log([[1.0], [4.0]])), keep_volume=False).thickness
    growth = 4 ** np.interp(ICE.times, KYR * np.array([-20, -4]), [0, 1])[:, None, None]
    assert_allclose(scaled, growth * NORTH.thickness + SOUTH.thickness, atol=1e-9)
    smooth = inverse.IceFactor(ICE, 0.0, spacing=1000e3)
    assert_allclose(np.asarray(smooth.field(smooth.start + 1))[smooth.has_ice], np.e)


def test_maps_show_where_data_constrain_a_field_and_a_report_draws_them():
    mesh = jc.SphericalShell(2, RADII)
    parameters = {
        "lid": inverse.Map(mesh, 80e3),
        "ice": inverse.IceFactor(ICE, 0.0, {"north": (0, 60, 3e6), "south": (0, -90, 3e6)}),
        "cells": inverse.Elements(mesh),
        "layers": inverse.Layers(RADII),
        "number": inverse.Scalar(2.0),
    }
    priors = dict.fromkeys(parameters, Prior(0.5)) | dict.fromkeys(["lid", "cells"], Prior(0.5, 3000e3))
    row = np.argmin(abs(ICE.latitude - 60))

    def forward(fields, _):
        return jnp.log(jnp.array([fields["lid"][0] / 80e3, fields["ice"][1, row, 0]]))

    data = inverse.Values(lambda result: result, [0.2, -0.2], 0.25)
    problem = inverse.Problem(forward, None, parameters, {"data": data}, priors)
    fit = inverse.invert(problem, inverse.GaussNewton(), 4)
    unseen = {"data": inverse.Values(lambda result: result, [0.16, -0.16], 0.08)}
    for rank in (2, 1000):
        assessment = inverse.assess(
            problem, fit.unknowns, unseen, inverse.low_rank_posterior(problem, fit.unknowns, rank)
        )
        assert_allclose(assessment.withheld["data"].chi_squared, [4, 0], atol=1e-6)
        # One datum of variance 1/16 removes 4/5 of a variance of 1/4, times the squared correlation.
        places, (errors, constrained) = (
            parameters["lid"].axes()[0].positions,
            assessment.estimates["lid"].maps,
        )
        expected = 0.8 * matern(np.linalg.norm(places - places[0], axis=1) / 3000e3) ** 2
        assert_allclose(constrained, expected[np.asarray(mesh.element_ids)], atol=0.06)
        assert_allclose(errors, 0.5 * np.sqrt(1 - expected), rtol=0.2)
    on_ice = np.asarray(assessment.estimates["ice"].maps.constrained[1])
    is_north = unit_vector(ICE.longitude, ICE.latitude[:, None])[..., 2] > 0
    assert_allclose(
        on_ice[parameters["ice"].has_ice[1]], 0.8 * is_north[parameters["ice"].has_ice[1]], atol=0.06
    )
    titles = [ax.get_title() for ax in plot.report(assessment).axes]
    assert {"lid: constrained", "ice at -12 kyr", "cells: error", "data"} <= set(titles)


def test_a_problem_takes_other_inputs_without_compiling():
    traces = []

    def forward(fields, offset):
        traces.append(1)
        return fields["x"] + offset

    data = {"data": inverse.Values(lambda result: result, [0.0, 0.0], 1.0)}
    problem = inverse.Problem(forward, np.zeros(2), {"x": inverse.Scalar(1.0)}, data)
    assert_allclose(problem.given(np.array([1.0, 2.0])).evaluate().residuals["data"], [2, 3])
    assert_allclose(problem.evaluate().residuals["data"], [1, 1])
    assert len(traces) == 1
    with pytest.raises(InputError, match="like the old"):
        problem.given(np.zeros(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Prior(0), "positive number"),
        (lambda: Prior(1, length=1e6).rows(inverse.Layers(RADII)), "no axis that a prior's length"),
        (lambda: Prior(1).rows(inverse.IceFactor(ICE, 0.0, spacing=2e6)), "needs its correlation length"),
        (lambda: inverse.IceFactor(ICE, 12 * KYR), "negative times"),
        (lambda: inverse.IceFactor(ICE, 0.0, spacing=700), "in metres"),
        (lambda: inverse.IceFactor(ICE, 0.0, {"Pacific": (180, 0, 1e6)}), "'Pacific' holds no ice"),
        (lambda: inverse.Smoothing(1).rows(inverse.IceFactor(ICE, 0.0)), "by a prior"),
        (lambda: ICE.scaled(-1.0), "positive"),
        (lambda: ICE.scaled(np.ones(7)), "has shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_unknown_that_equal_bounds_hold_takes_no_part_in_the_others_errors():
    """One datum x + y of error 0.1, with y held: x has that error, narrowed a little by its prior."""
    layers = inverse.Layers([0, 1, 2], 0.0, ([-9, 0], [9, 0]), log=False)
    data = {"sum": inverse.Values(lambda result: result, [1.0], [0.1])}
    problem = inverse.Problem(
        lambda fields, _: fields["x"].values.sum()[None], None, {"x": layers}, data, {"x": inverse.Prior(1.0)}
    )
    for found in inverse.posterior(problem, [1.0, 0]), inverse.low_rank_posterior(problem, [1.0, 0], 1):
        np.testing.assert_allclose(found.errors, [101**-0.5, 0], atol=1e-5)
