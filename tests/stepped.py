"""`stepped.py KIND FOLDER` holds `start`, `advance`, `observe` and `run` against `solve`, on any ranks."""

import contextlib
import sys

import jax
import numpy as np

import jaxcitcom as jc

SOLVER = jc.Krylov(1e-11)


def close(found, expected):
    found, expected = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(y)]) for y in (found, expected))
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


@contextlib.contextmanager
def compiling_nothing():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


def states(model, times, folder):
    """Yields the state at each time. The one at the second time has been through a checkpoint."""
    state = jc.start(model)
    for number, time in enumerate(times):
        with compiling_nothing() if number else contextlib.nullcontext():
            state = jc.advance(model, state, time)
        if number == 1:
            jc.save_checkpoint(folder, model.mesh, state)
            state = jc.load_checkpoint(folder, model.mesh, jax.eval_shape(jc.start, model))
        yield state


def loading(folder):
    """A load that jumps, and ice on an ocean whose shorelines are sought in two passes."""
    mesh = jc.SphericalShell(1, [0.55, 0.85, 1.0])
    planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
    load = jc.History([0, 1, 1], jc.HarmonicField.single(2, 1, 1e5) * np.array([0.5, 1, -1]))
    ice = jc.IceHistory.cap([0, 2], 40, 30, 50, np.array([0, 4e-5]), spacing=20, density=2e9)
    bed = 1e-4 * np.cos(np.radians(ice.longitude + ice.latitude[:, None]))
    ocean = jc.MovingShorelines(bed, initial_topography=bed, width=3e-5, density=2e9)
    options = {"max_step": 0.25, "max_degree": 2, "field_times": 1.25, "solver": SOLVER}
    model = jc.LoadingModel(
        mesh, planet, jc.Forcing(load, None, ice, ocean), [0, 0.75, 1, 1.25, 2], **options
    )
    whole = jc.solve(model)
    for i, state in enumerate(states(model, model.times, folder)):
        now = jc.observe(model, state)
        assert type(now) is type(whole) and now.times == now.sea.times == model.times[i]
        for name in ("uplift", "geoid", "uplift_rate", "geoid_rate"):
            close(getattr(now, name)[0], getattr(whole, name)[i])
        close(now.surface_velocity[:, 0], whole.surface_velocity[:, i])
        close(now.sea.change[0], whole.sea.change[i])
        assert np.isnan(now.sea.present).all() == (i < 4) and np.isnan(now.fields[0].stress).all() == (i < 3)
    close(now.sea.present, whole.sea.present)
    close(now.fields[0].stress, whole.fields[0].stress)
    # Between steps the result lies on the parabola through three of them, to which the rate belongs.
    between = jc.observe(model, jc.advance(model, jc.start(model), 0.7))
    mean_rate = (between.uplift_rate[0] + whole.uplift_rate[1]) / 2
    close(between.uplift[0] + mean_rate * 0.05, whole.uplift[1])


def convecting(mesh, stepping):
    def temperature(p):
        return 1 - p.z + 0.2 * np.sin(np.pi * p.z) * np.cos(np.pi * p.x)

    mantle = jc.Mantle.nondimensional(1e4)
    return jc.ConvectionModel(mesh, mantle, 1.0, temperature, stepping, record="temperature", solver=SOLVER)


def box(low, high):
    return jc.Box(np.linspace(low, high, 3), np.linspace(low, high, 3), [0, 0.5, 1])


def convection(folder):
    model = convecting(box(0, 1), jc.Stepping(12))
    whole = jc.solve(model)
    times = whole.series.time.tolist()
    for i, state in zip((0, 1, 5, 12), states(model, [times[i] for i in (0, 1, 5, 12)], folder), strict=True):
        now = jc.observe(model, state)
        assert type(now) is type(whole) and now.steps == i
        close(now.temperature, whole.history.temperature[:, i])
        close(now.series.rms_velocity, whole.series.rms_velocity[i])
    close(now.velocity, whole.velocity)
    between = (times[3] + 9 * times[4]) / 10
    state = jc.advance(model, jc.advance(model, jc.start(model), between), times[1])
    close(jc.observe(model, state).time, between)
    seen = []
    ran = jc.run(model, callback=lambda now: seen.append(int(now.steps)), every=5)
    assert seen == [0, 5, 10, 12]
    close(
        (ran.history.temperature, ran.series.top_nusselt),
        (whole.history.temperature, whole.series.top_nusselt),
    )


def coupled(folder):
    outer, inner = (
        convecting(box(*ends), jc.Stepping(3, step=step))
        for ends, step in (((0, 1), 1e-3), ((0.2, 0.7), 6e-4))
    )
    model = jc.CoupledModel(outer, inner, two_way=True, max_substeps=2)
    whole = jc.solve(model)
    for i, state in enumerate(states(model, 1e-3 * np.arange(4), folder)):
        now = jc.observe(model, state)
        for found, expected in zip(
            (now.containing, *now.embedded), (whole.containing, *whole.embedded), strict=True
        ):
            close(found.temperature, expected.history.temperature[:, i])
    assert now.steps.tolist() == whole.steps.tolist() == [3, 6]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](sys.argv[2])
