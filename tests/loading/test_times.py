import numpy as np
import pytest

from jaxcitcom import InputError
from jaxcitcom.loading import TimeGrid


def test_a_covering_grid_lands_on_knots_and_outputs_and_restarts_after_a_jump():
    grid = TimeGrid.covering([0, 30, 50, 50, 200], [0.1 + 0.2, 77, 100], max_step=2, first_step=0.1)
    np.testing.assert_allclose(grid.times[grid.index([0.3, 30, 77, 100])], [0.3, 30, 77, 100])
    jump = grid.index([50])[0]
    assert grid.times[-1] == 100 and grid.lengths.max() <= 2
    assert list(np.flatnonzero(grid.lengths == 0)) == [0, jump]
    assert list(np.flatnonzero(grid.before_jump)) == [jump - 1]
    assert grid.lengths[jump + 1] < 0.11 and grid.ratios[jump + 1] == 0


def test_rates_are_exact_for_a_parabola_and_do_not_see_a_jump():
    grid = TimeGrid([0, 1, 3, 3.5, 3.5, 4, 6])
    steps, _, weights = grid.stencil(np.arange(7))
    values = grid.times**2 + 100 * (np.arange(7) >= 4)
    np.testing.assert_allclose((values[steps] * weights).sum(axis=1), 2 * grid.times, atol=1e-11)


def test_the_rate_on_a_knot_is_the_one_before_it():
    grid = TimeGrid(np.arange(6))
    steps, _, weights = grid.stencil(np.arange(6), knots=[0, 2])
    rates = (np.abs(grid.times - 2)[steps] * weights).sum(axis=1)
    np.testing.assert_allclose(rates, [-1, -1, -1, 1, 1, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TimeGrid([21e3, 0]), "negative times"),
        (lambda: TimeGrid([0, 1, 1, 1]), "more than twice"),
        (lambda: TimeGrid(["now"]), "numbers"),
        (lambda: TimeGrid([0, 1]).index(0.5), "no step ends"),
        (lambda: TimeGrid.covering([0], 3e12, 100), "in seconds"),
        (lambda: TimeGrid.covering([0], -1, 1), "before the start"),
        (lambda: TimeGrid.covering([0], 1, 0), "first_step"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
