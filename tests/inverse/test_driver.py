"""The optimisers and the uncertainty, on problems whose answers linear algebra gives."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import lsq_linear

from jaxcitcom import ConvergenceError, InputError, inverse, io, plot
from jaxcitcom.inverse import penalty
from jaxcitcom.inverse.driver import SOLVES_FAILED
from jaxcitcom.io.writers.fits import describe_fit

COUNT, DAMPING = 12, 6.0
RANDOM = np.random.default_rng(0)
DEPTH = (np.arange(COUNT) + 0.5) / COUNT
MATRIX = 3 * np.exp(-(((np.linspace(0, 1, 20)[:, None] - DEPTH) / 0.15) ** 2))
OBSERVED = MATRIX @ np.sin(6 * DEPTH) + RANDOM.standard_normal(20)
HESSIAN = MATRIX.T @ MATRIX + DAMPING / COUNT * np.eye(COUNT)
METHODS = {
    "lbfgs": inverse.LBFGS(),
    "dense": inverse.GaussNewton(),
    "cg": inverse.GaussNewton(inner=5),
    "adam": inverse.Adam(0.05),
}


def linear_problem(bounds=None):
    """Two sets of data from two results, as in a joint inversion."""

    def forward(fields, matrix):
        values = matrix @ fields["m"].values
        return {"first": values[:8], "second": 2 * values[8:]}

    data = {
        "first": inverse.Values(lambda result: result, OBSERVED[:8], 1.0),
        "second": inverse.Values(lambda result: result, 2 * OBSERVED[8:], 2.0),
    }
    layers = inverse.Layers(np.linspace(0, 1, COUNT + 1), 0.0, bounds, log=False)
    return inverse.Problem(forward, MATRIX, {"m": layers}, data, {"m": inverse.Damping(DAMPING)})


@pytest.fixture(scope="module")
def linear():
    return linear_problem()


@pytest.fixture(scope="module")
def bounded():
    return linear_problem((-0.6, 0.5))


def curved_problem(wall=np.inf, adjoint_wall=np.inf):
    """Rosenbrock's valley, with its minimum at (1, 1). Beyond a wall in x, that solve gives NaN."""

    def forward(fields, _):
        x, y = fields["x"], fields["y"]
        # The root of zero is finite, and its derivative is not.
        spoiled = jnp.sqrt(jnp.where(x > adjoint_wall, 0, 1) * (1 + 0 * x)) * 0
        return jnp.where(x > wall, jnp.nan, jnp.stack([10 * (y - x**2), 1 - x]) + spoiled)

    parameters = {"x": inverse.Scalar(-1.2, log=False), "y": inverse.Scalar(1.0, log=False)}
    return inverse.Problem(forward, None, parameters, {"valley": inverse.Values(lambda r: r, [0, 0], 1)})


@pytest.mark.parametrize("name", METHODS)
def test_each_method_finds_the_damped_least_squares_solution(linear, name):
    fit = inverse.invert(linear, METHODS[name], 3000, tolerance=1e-13)
    np.testing.assert_allclose(fit.unknowns, np.linalg.solve(HESSIAN, MATRIX.T @ OBSERVED), atol=1e-4)
    residuals = MATRIX @ fit.unknowns - OBSERVED
    assert fit.chi_squared["second"] == pytest.approx(np.mean(residuals[8:] ** 2))
    assert fit.objective == pytest.approx((residuals @ residuals + DAMPING * np.mean(fit.unknowns**2)) / 2)


@pytest.mark.parametrize("name", METHODS)
def test_bounds_give_the_solution_of_scipy(bounded, name):
    stacked = np.vstack([MATRIX, np.sqrt(DAMPING / COUNT) * np.eye(COUNT)])
    expected = lsq_linear(stacked, np.r_[OBSERVED, np.zeros(COUNT)], (-0.6, 0.5), "bvls").x
    fit = inverse.invert(bounded, METHODS[name], 400, tolerance=1e-13)
    assert expected.max() == 0.5 and expected.min() == -0.6
    np.testing.assert_allclose(fit.unknowns, expected, atol=1e-3)
    assert fit.history["unknowns"].max() == 0.5 and fit.history["unknowns"].min() == -0.6


@pytest.mark.parametrize("wall", [{"wall": 1.002}, {"adjoint_wall": 1.002}], ids=["forward", "adjoint"])
def test_a_failed_solve_shortens_the_step(wall):
    problem = curved_problem(**wall)
    fit = inverse.invert(problem, inverse.LBFGS(), 200, start=[0.99, 1.5], tolerance=0)
    assert fit.history["failures"][-1] > 0 and "failed" in str(fit)
    assert np.all(np.diff(fit.history["objective"]) < 0)
    assert fit.iteration > 1 and fit.history["unknowns"][:, 0].max() <= 1.002


def test_failures_at_the_start_and_at_every_step_are_told():
    problem = curved_problem(wall=-1.2)
    assert inverse.invert(problem).stopped == SOLVES_FAILED
    with pytest.raises(ConvergenceError, match="forward solve failed at the start"):
        inverse.invert(problem, start=[0, 0])


@pytest.mark.parametrize("name", ["lbfgs", "dense"])
def test_a_curved_valley_is_followed_to_its_end(name):
    fit = inverse.invert(curved_problem(), METHODS[name], 200, tolerance=0)
    np.testing.assert_allclose(fit.unknowns, 1, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_checkpoint_resumes_with_the_iterates_of_the_unbroken_run(bounded, name, tmp_path):
    method = dataclasses.replace(METHODS[name], max_change=0.4)
    assert io.load_fit(tmp_path, bounded, method) is None
    io.save_fit(tmp_path, inverse.invert(bounded, method, 3))
    resumed = inverse.invert(bounded, method, 6, start=io.load_fit(tmp_path, bounded, method))
    unbroken = inverse.invert(bounded, method, 6)
    assert resumed.iteration == 6
    for column in ("unknowns", "objective", "solves"):
        np.testing.assert_array_equal(resumed.history[column], unbroken.history[column])


def test_a_fit_of_another_method_or_problem_is_not_resumed(linear):
    fit = inverse.invert(linear, inverse.LBFGS(), 3)
    for problem, method in ((linear, inverse.Adam()), (linear.regularised(100), inverse.LBFGS())):
        with pytest.raises(InputError, match="another problem or method"):
            inverse.invert(problem, method, start=fit)


def test_the_posterior_is_that_of_the_linear_gaussian_problem(linear):
    covariance, posterior = np.linalg.inv(HESSIAN), inverse.posterior(linear, linear.start)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(posterior.resolution, covariance @ MATRIX.T @ MATRIX, atol=1e-10)


def test_stored_errors_have_the_unit_of_a_parameter_that_is_not_sought_as_a_logarithm(linear):
    fit = inverse.invert(linear, METHODS["dense"], 1)
    posterior = inverse.posterior(linear, fit.unknowns)
    assessment = inverse.assess(linear, fit.unknowns, None, posterior)
    stored = describe_fit(linear, fit, assessment, posterior, None, {"m": "kg m-3"})["error_m"]
    assert (stored.units, stored.long_name) == ("kg m-3", "standard deviation of m")
    np.testing.assert_allclose(stored.values, np.sqrt(np.diag(np.linalg.inv(HESSIAN))))


def test_the_low_rank_posterior_errs_wide_and_ends_exact(linear):
    exact = inverse.posterior(linear, linear.start)
    rough, full = (inverse.low_rank_posterior(linear, linear.start, rank) for rank in (4, 20))
    assert np.all(rough.errors >= exact.errors) and rough.resolved < exact.resolved
    np.testing.assert_allclose(full.errors, exact.errors, rtol=1e-8)
    np.testing.assert_allclose(full.resolve(DEPTH), exact.resolution @ DEPTH, atol=1e-8)
    np.testing.assert_allclose(
        np.cov(full.samples(3000).T), exact.covariance, atol=0.1 * exact.covariance.max()
    )
    with pytest.raises(InputError, match="add damping"):
        inverse.low_rank_posterior(linear.regularised({"m": inverse.Smoothing(1)}), linear.start, 4)


def test_large_problems_take_the_same_steps_without_a_factorisation(linear, monkeypatch):
    smooth = linear.regularised({"m": inverse.Smoothing(0.1)})
    factored = inverse.invert(smooth, iterations=4)
    monkeypatch.setattr(penalty, "MAX_FACTORED", 0)
    np.testing.assert_allclose(inverse.invert(smooth, iterations=4).unknowns, factored.unknowns, atol=1e-7)


def test_the_l_curve_trades_misfit_for_norm_and_is_drawn(linear):
    curve = inverse.l_curve(linear, 10.0 ** np.arange(-6, 4), inverse.GaussNewton(max_change=1e3))
    assert np.all(np.diff(curve.misfits) < 0) and np.all(np.diff(curve.norms) > 0)
    # The truth has a mean square of a half, so the prior that suits it has a weight near 24.
    assert 0.1 <= curve.factors[curve.corner] <= 10
    first, second, third = Figure().subplots(3)
    np.testing.assert_array_equal(plot.l_curve(curve, first).lines[0].get_xdata(), curve.misfits)
    fit = curve.fits[curve.corner]
    assert plot.convergence(fit, second).lines[1].get_ydata()[-1] == fit.chi_squared["second"]
    plot.profile(linear.parameters["m"], fit.unknowns, third, covariance=np.eye(COUNT), label="m")
    assert third.lines[0].get_xdata()[0] == fit.unknowns[0] and third.get_ylim() == (1, 0)


def test_total_variation_keeps_a_step_that_smoothing_blurs():
    step = np.repeat([0.0, 1.0], 20)
    layers, data = inverse.Layers(np.linspace(0, 1, 41), 0.0, log=False), inverse.Values(lambda m: m, step, 1)
    problem = inverse.Problem(lambda fields, _: fields["m"].values, None, {"m": layers}, {"step": data})
    sharp, smooth = (
        inverse.invert(problem.regularised({"m": own}), inverse.GaussNewton(), 100, tolerance=1e-10).unknowns
        for own in (inverse.TotalVariation(2, rounding=1e-3), inverse.Smoothing(2))
    )
    # Each side of 20 data gives way by weight / 20.
    np.testing.assert_allclose(sharp, 0.1 + 0.8 * step, atol=2e-3)
    # The smooth answer solves m - length^2 m'' = step, with length^2 = weight / 40.
    length = np.sqrt(2 / 40)
    assert 40 * np.diff(smooth).max() == pytest.approx(np.tanh(0.5 / length) / (2 * length), rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: inverse.invert(p, "lbfgs"), "the method must be"),
        (lambda p: inverse.invert(p, iterations=2.5), "whole number"),
        (lambda p: inverse.invert(p, start=np.zeros(3)), "there are 12 unknowns"),
        (lambda p: inverse.invert(p, start=np.ones(COUNT)), "within the bounds"),
        (lambda p: p.regularised({"n": inverse.Damping(1)}), "no parameter 'n'"),
        (lambda p: p.regularised({"m": 1.0}), "is no regulariser"),
        (lambda p: p.regularised(0), "positive number"),
        (lambda p: inverse.l_curve(p, [1, 10]), "three or more"),
        (lambda p: inverse.LBFGS(memory=0), "memory must be a positive whole number"),
        (lambda p: inverse.Damping(-1), "weight must be a positive number"),
        (lambda p: inverse.Problem(print, None, {}, p.observations), "one or more Parameter"),
    ],
)
def test_bad_input_is_refused(bounded, call, message):
    with pytest.raises(InputError, match=message):
        call(bounded)
