"""Draws against posteriors that are known in closed form, or by quadrature."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcitcom as jc
from jaxcitcom import inverse
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.chains import Chains
from jaxcitcom.inverse.emulator import Emulator, Runs
from jaxcitcom.inverse.prior import traced_penalty
from jaxcitcom.io.writers.chains import load_chains, save_chains

MATRIX = np.array([[3.0, 2.5, 0.0], [0.0, 1.0, -1.0], [1.0, 1.0, 1.0], [0.5, 0.0, 4.0]])
OBSERVED = np.array([1.0, -2.0, 0.5, 3.0])


def problem_of(predict, observed, start, bounds=None, regularisers=()):
    """Unknowns x in layers of equal thickness, and data predict(x) with errors of 1."""
    layers = inverse.Layers(np.arange(len(start) + 1.0), start, bounds, log=False)
    data = inverse.Values(predict, observed, 1.0)
    return inverse.Problem(
        lambda fields, _: fields["x"].values, None, {"x": layers}, {"data": data}, {"x": regularisers}
    )


def linear_problem(observed=OBSERVED):
    """Damping is a mean over the three layers, so the prior is a standard normal."""
    return problem_of(lambda x: MATRIX @ x, observed, np.zeros(3), regularisers=inverse.Damping(3.0))


def assert_mean(values, expected):
    """The mean of `values[chain, draw]` is within four standard errors, of 200 effective draws or more."""
    count = float(arviz.ess(values.astype(float), method="mean"))
    assert count > 200
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(count)


@pytest.mark.parametrize("emulate", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_linear_problem_has_its_gaussian_posterior(emulate):
    covariance = np.linalg.inv(MATRIX.T @ MATRIX + np.eye(3))
    problem = linear_problem()
    chains = inverse.sample(problem, 500, emulate=emulate)
    departures = chains.unknowns - covariance @ MATRIX.T @ OBSERVED
    for i in range(3):
        assert_mean(departures[..., i], 0)
        for j in range(i + 1):
            assert_mean(departures[..., i] * departures[..., j], covariance[i, j])
    assert np.all(chains.r_hat < 1.01) and np.all(chains.ess_bulk > 400) and np.all(chains.ess_tail > 400)
    assert chains.statistics["accepted"].all() and not chains.statistics["diverging"].any()
    objective = problem.evaluate(chains.unknowns[1, 7]).objective
    assert chains.statistics["lp"][1, 7] == pytest.approx(-objective)
    np.testing.assert_allclose(arviz.rhat(chains.to_arviz(problem))["x"], chains.r_hat)


@pytest.mark.parametrize("emulate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_bounds_truncate_the_posterior_and_equal_ones_hold_an_unknown(emulate):
    """The best fit of the first unknown is on its bound, and no datum depends on the third."""
    bounds = [1.0, -0.5, 2.0, 1.0], [np.inf, 2.0, 5.0, 1.0]
    weak = inverse.Damping(1e-9)
    problem = problem_of(lambda x: x[:2], np.zeros(2), [2.0, 1.0, 3.0, 1.0], bounds, weak)
    chains = inverse.sample(problem, 600, emulate=emulate)
    assert np.all((chains.unknowns >= bounds[0]) & (chains.unknowns <= bounds[1]))
    for i, exact in enumerate([stats.truncnorm(1, np.inf), stats.truncnorm(-0.5, 2), stats.uniform(2, 3)]):
        for share in (0.05, 0.5, 0.95):
            assert_mean(chains.unknowns[..., i] < exact.ppf(share), share)
    assert np.isnan(chains.r_hat[3])


def test_the_exact_runs_correct_an_emulator_that_misses_stripes_and_failed_solves():
    """Stripes far finer than the emulator's runs lower a standard normal density by exp(-2).

    Solves fail above 1. The emulator alone would put half the draws on the stripes, and a sixth above 1.
    """

    def predict(x):
        return jnp.where(x[0] > 1, jnp.nan, jnp.stack([x[0], 2.0 * (jnp.sin(1000 * x[0]) > 0.01)]))

    problem = problem_of(predict, np.zeros(2), [0.0], (-8, 8))
    chains = inverse.sample(problem, 1000, warmup=20)
    x, grid = chains.unknowns[..., 0], np.linspace(-8, 1, 2_000_001)
    density = np.exp(-(grid**2) / 2 - 2.0 * (np.sin(1000 * grid) > 0.01))
    for statistic in (lambda x: np.sin(1000 * x) > 0.01, lambda x: x, np.square):
        assert_mean(statistic(x), np.average(statistic(grid), weights=density))
    assert x.max() <= 1 and chains.statistics["failed"].any() and chains.statistics["accepted"].mean() < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("emulate", [True, False])
def test_a_curved_valley_has_its_moments(emulate):
    """x0 and 2 (x1 - x0^2) are independent standard normals, so x1 has the mean 1."""
    problem = problem_of(lambda x: jnp.stack([x[0], 2 * (x[1] - x[0] ** 2)]), np.zeros(2), [0, 0], (-50, 50))
    x = inverse.sample(problem, 2000, emulate=emulate).unknowns
    assert_mean(x[..., 1], 1)
    assert_mean((x[..., 1] - x[..., 0] ** 2) ** 2, 1 / 4)


def test_an_emulator_learns_a_smooth_model_far_better_than_its_linearisation():
    def residuals(x):
        return np.tanh(x @ MATRIX.T / 4) * 8 - OBSERVED

    changes, others = np.random.default_rng(0).normal(0, 0.5, (2, 150, 3))
    first = Runs(np.zeros((1, 3)), -OBSERVED[None], np.array([OBSERVED @ OBSERVED / 2]), 2 * MATRIX)
    runs = first.extended(changes, residuals(changes), np.sum(residuals(changes) ** 2, axis=1) / 2)
    blank, exact = Emulator.blank(np.full(3, 0.5), 151), np.sum(residuals(others) ** 2, axis=1) / 2
    straight, learnt = (np.abs(jax.vmap(blank.refitted(x).misfit)(others) - exact) for x in (first, runs))
    assert np.median(learnt) < np.median(straight) / 30


@pytest.mark.parametrize("regulariser", [inverse.Smoothing(2.0), inverse.TotalVariation(2.0)])
def test_the_traced_penalty_is_the_optimisers(regulariser):
    problem = problem_of(lambda x: x, np.zeros(3), [1.0, 2.0, 0.5], None, [regulariser, inverse.Damping(1.0)])
    x = np.array([0.3, -1.0, 2.0])
    found = jax.jit(jax.value_and_grad(traced_penalty(problem)))(x)
    np.testing.assert_allclose(np.append(*found), np.append(*problem.penalty(x)), rtol=1e-12)


@pytest.mark.parametrize("emulate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_resumed_chains_are_those_of_an_unbroken_run_on_other_threads(emulate, tmp_path, monkeypatch):
    problem = problem_of(lambda x: MATRIX @ jnp.sinh(x), OBSERVED, np.zeros(3), (-2, 2))
    options, stages = {"chains": 3, "warmup": 20, "seed": 5, "emulate": emulate}, []
    monkeypatch.setenv("NPROC", "1")
    unbroken = inverse.sample(problem, 25, callback=stages.append, **options)
    assert [stage.unknowns.shape[1] for stage in stages] == [0] * 7 + [10, 20, 25]
    monkeypatch.setenv("NPROC", "3")
    for stage in stages[2], stages[7]:
        save_chains(tmp_path, stage, {})
        resumed = inverse.sample(problem, 25, start=load_chains(tmp_path), **options)
        np.testing.assert_array_equal(resumed.unknowns, unbroken.unknowns)
        np.testing.assert_equal(resumed.statistics, unbroken.statistics)
    other = problem_of(lambda x: MATRIX @ x, OBSERVED, np.zeros(3), (-2, 2))
    for given, draws, changes, cause in (
        (problem, 30, {"seed": 6}, "only go on with chains=3, warmup=20, seed=5"),
        (problem, 20, {}, "already have 25 draws"),
        (other, 30, {}, "another problem"),
    ):
        with pytest.raises(InputError, match=cause):
            inverse.sample(given, draws, start=unbroken, **options | changes)


def test_chains_that_disagree_or_crawl_are_diagnosed():
    """An AR(1) chain of correlation r is worth (1 - r) / (1 + r) of its length."""
    draws = np.random.default_rng(0).standard_normal((4, 2000, 2))
    draws[0, :, 0] += 1
    for i in range(1, 2000):
        draws[:, i, 1] = 0.8 * draws[:, i - 1, 1] + 0.6 * draws[:, i, 1]
    chains = Chains(draws, {}, {}, None, 7)
    assert chains.r_hat[0] > 1.05 and chains.ess_bulk[1] == pytest.approx(8000 / 9, rel=0.25)


def never_solved(_):
    raise AssertionError("the forward function was traced")


@pytest.mark.parametrize(
    ("bounds", "regularisers", "options", "cause"),
    [
        (None, (), {}, "nothing confines 'x'"),
        ((0, np.inf), (), {}, "nothing confines 'x'"),
        (None, inverse.Smoothing(1.0), {}, "nothing confines 'x'"),
        ((1, 1), (), {}, "leave 0 unknowns free"),
        ((0, 2), (), {"chains": 1}, "chains is 1"),
        ((0, 2), (), {"draws": 2.5}, "draws is 2.5"),
        ((0, 2), (), {"warmup": 3}, "warmup is 3"),
        ((0, 2), (), {"seed": -1}, "seed is -1"),
        ((0, 2), (), {"emulate": "yes"}, "emulate is 'yes'"),
        ((0, 2), (), {"start": [3.0, 1.0]}, "within the bounds"),
    ],
)
def test_what_cannot_be_sampled_is_refused_before_any_solve(bounds, regularisers, options, cause):
    with pytest.raises(InputError, match=cause):
        inverse.sample(problem_of(never_solved, np.zeros(2), np.ones(2), bounds, regularisers), **options)


def test_a_lateral_parameter_is_refused():
    elements = inverse.Elements(jc.SphericalShell(1, [0.5, 1.0]), bounds=(0.1, 10))
    problem = inverse.Problem(never_solved, None, {"x": elements}, {"data": inverse.Values(abs, [0.0], 1.0)})
    with pytest.raises(InputError, match="varies over a 3-D mesh"):
        inverse.sample(problem)
