"""Ice that is handed over step by step, in the 3-D solver and in the twin."""

import functools
import runpy
from pathlib import Path

import handed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from handed import GLOBAL, REGIONAL, TIMES, near
from taylor import assert_second_order

import jaxcitcom as jc

SOLVERS = pytest.mark.parametrize("twin", [False, True], ids=["3-D", "twin"])
model = functools.cache(handed.model)


@functools.cache
def started(twin):
    return jc.start(model(twin, False))


def ice_at(time):
    """The known history at any time."""
    weights = [np.interp(time, TIMES, unit) for unit in np.eye(4)]
    return tuple(np.tensordot(weights, maps, 1) for maps in (GLOBAL, REGIONAL))


def after(twin, *handovers):
    state = started(twin)
    for time, ice in handovers:
        state = jc.advance(model(twin, False), state, time, ice=ice)
    return state


@SOLVERS
def test_ice_handed_over_gives_the_whole_historys_answer_and_compiles_once(twin, tmp_path):
    handed.matches_the_whole_history(twin, tmp_path)


@SOLVERS
def test_handovers_between_the_models_own_steps_land_on_their_times(twin):
    coarse = after(twin, *((time, ice_at(time)) for time in TIMES[1:]))
    times = [0.1, 0.13, 0.5, 0.5000001, 0.9, 1.25, 1.3, 1.37, 2]
    uneven = after(twin, *((time, ice_at(time)) for time in times))
    near(uneven.change.bed, coarse.change.bed, 5e-3)
    early = after(twin, (0.1, ice_at(0.1)), (0.13, ice_at(0.13)))
    result = jc.observe(model(twin, False), early)
    assert early.time == result.times == 0.13
    # The rate is that of the short last step, and not of the model's own steps.
    step = early.change.bed - after(twin, (0.1, ice_at(0.1))).change.bed
    uplift = result.uplift[0] - jc.observe(model(twin, False), after(twin, (0.1, ice_at(0.1)))).uplift[0]
    assert np.abs(step).max() > 0
    near(result.uplift_rate[0].cos, uplift.cos / 0.03, 0.02)


@pytest.mark.slow
def test_between_the_models_own_steps_the_stokes_coefficients_leave_out_the_tide():
    tide = jc.History([0, 2], jc.HarmonicField.single(2, 2, 2e-5) * np.array([0.0, 1]))
    own = handed.model(False, False, tide=tide)
    result = jc.observe(own, jc.advance(own, jc.start(own), 0.37, ice=ice_at(0.37)))
    for rates, geoid, potential in ((False, result.geoid, 0.37e-5), (True, result.geoid_rate, 1e-5)):
        masses = jc.HarmonicField.from_convention(*jc.geodesy.stokes(result, rates=rates), "geodetic")
        near((geoid - masses).cos[0, 2, 2], potential / handed.PLANET.gravity_at(1.0), 1e-6)


@SOLVERS
def test_ice_stays_as_it_was_last_handed_over(twin):
    first = 0.5, REGIONAL[1]
    held = after(twin, first, (2, REGIONAL[1]))
    near(jc.advance(model(twin, False), after(twin, first), 2).change.bed, held.change.bed, 1e-9)
    near(after(twin, (0.5, (GLOBAL[0], REGIONAL[1])), (2, None)).change.bed, held.change.bed, 1e-9)
    assert jc.advance(model(twin, False), held, 1).time == 2


@SOLVERS
def test_new_ice_at_the_states_own_time_is_an_elastic_jump(twin):
    for start in (0, 0.5):
        jumped, ramped = (after(twin, (start, ice_at(0)), (start + wait, ice_at(2))) for wait in (0, 1e-5))
        assert jumped.time == start
        near(jumped.change.bed, ramped.change.bed, 0.02)


def test_the_twin_goes_on_from_a_history_whose_topography_it_sought():
    ice = jc.IceHistory(TIMES[:3], handed.CAP.longitude, handed.CAP.latitude, GLOBAL[:3], 2e9)
    ocean, options = jc.MovingShorelines(handed.BED, 1.25, width=3e-5, density=2e9), {"max_degree": 3}
    load = jc.History([0, 1, 1], jc.HarmonicField.single(2, 1, 1e4) * np.array([0.5, 1, -1]))
    past = jc.LoadingModel.twin(
        handed.PLANET, jc.Forcing(load, None, ice, ocean), 2, max_step=0.25, **options
    )
    state = jc.advance(past, jc.start(past), 1)
    assert np.isnan(jc.observe(past, state).sea.present).all()
    state = jc.advance(past, jc.advance(past, state, 1.25), 2, ice=GLOBAL[3])
    ice = jc.IceHistory(TIMES, ice.longitude, ice.latitude, GLOBAL, 2e9)
    whole = jc.radial.radial_loading(
        handed.PLANET, jc.Forcing(load, None, ice, ocean), 2, max_step=0.25, **options
    )
    near(jc.observe(past, state).sea.relative, whole.sea.relative, 1e-3)


@pytest.mark.slow
def test_the_3d_solver_goes_on_from_a_history_at_its_knots_and_refuses_other_times():
    known = model(False, True)
    state = jc.advance(known, jc.start(known), 0.5)
    handed_over = jc.advance(known, state, 1.25, ice=ice_at(1.25))
    near(handed_over.change.bed, jc.advance(known, state, 1.25).change.bed, 1e-7)
    with pytest.raises(jc.InputError, match="has taken later steps"):
        jc.advance(known, jc.advance(known, state, 0.6), 1.25, ice=ice_at(1.25))


@SOLVERS
def test_ice_that_cannot_be_meant_is_refused(twin):
    state = after(twin, (0.5, GLOBAL[1]))
    for until, ice, message in [
        (1, GLOBAL[1].T, "the grids of the model's ice have"),
        (1, (GLOBAL[1],), "for each of the model's grids"),
        (1, GLOBAL[1] * np.nan, "must be finite"),
        (1, GLOBAL[1] - 99, "need the whole ice"),
        (3, GLOBAL[1], "the run ends at"),
        (0.4, GLOBAL[1], "already at"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.advance(model(twin, False), state, until, ice=ice)


def test_the_twin_refuses_a_state_that_was_started_on_another_planet():
    blind, state = model(True, False), started(True)
    weaker = jax.tree.map(lambda x: x, blind)
    object.__setattr__(weaker, "planet", handed.PLANET.replace(viscosity=5e10))
    with pytest.raises(jc.ConvergenceError, match="call start again"):
        jc.advance(weaker, state, 1, ice=GLOBAL[1])

    def bed(viscosity):
        object.__setattr__(weaker, "planet", handed.PLANET.replace(viscosity=viscosity))
        return jc.advance(weaker, state, 1, ice=GLOBAL[1]).change.bed.sum()

    with pytest.raises(jc.InputError, match="in the function you differentiate"):
        jax.eval_shape(jax.grad(bed), 1e11)


@pytest.mark.parametrize("twin", [pytest.param(False, marks=pytest.mark.slow), True], ids=["3-D", "twin"])
def test_the_gradient_through_a_users_loop_leaves_a_second_order_remainder(twin):
    """The ice answers the bed, so the derivative passes through both the state and the new ice."""

    def thickness(x, blind):
        blind = blind.scale_viscosity(jnp.exp(x[0]))

        def couple(carry, time):
            state, ice = carry
            (region,) = state.change.regions
            ice = ice * jnp.exp(x[1]) + 3 * (region.bed - region.sea_surface)
            return (jc.advance(blind, state, time, ice=ice), ice), None

        state, ice = jax.lax.scan(couple, (jc.start(blind), REGIONAL[0]), np.array([0.3, 0.7, 1.5]))[0]
        return 1e5 * (ice.sum() + 30 * state.change.regions[0].bed.sum())

    assert_second_order(thickness, np.array([0.1, 0.3]), 1e-2, model(twin, False))


@pytest.mark.slow
def test_two_ranks_match_the_whole_history(mpiexec, tmp_path):
    done = mpiexec(2, "-m", "mpi4py", handed.__file__, tmp_path, timeout=1200)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_weak_mantle_slows_the_retreat_of_the_examples_marine_ice_sheet():
    coupled = runpy.run_path(str(Path(__file__).parents[2] / "examples/marine_ice_sheet.py"))["coupled"]
    loss = jax.jit(jax.value_and_grad(lambda exponent: coupled(exponent, 200, 45)[0]))
    (stiff, _), (weak, slope), (weaker, other) = map(loss, (21.0, 19.0, 18.9))
    assert weaker < weak < 0.99 * stiff
    assert (slope + other) / 2 == pytest.approx(float(weak - weaker) / 0.1, rel=0.01)
