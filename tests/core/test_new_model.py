"""A kind of model that a script adds. The exact temperature is sin(pi x) exp(-pi^2 diffusivity t)."""

import runpy
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "examples/heat_diffusion.py"
Diffusion = runpy.run_path(str(SCRIPT))["Diffusion"]
DECAY = np.exp(-(np.pi**2) * 0.05)


def rod(diffusivity=1.0, left=0.0, right=1.0, step=1e-3):
    return Diffusion(diffusivity, jnp.sin(np.pi * np.linspace(left, right, 21)), step, left, right, 50)


def test_the_script_is_short_and_the_manual_shows_it():
    text = SCRIPT.read_text()
    assert len(text.splitlines()) < 60
    assert text[text.index("class Diffusion") :] in (ROOT / "docs/architecture.md").read_text()


@pytest.mark.parametrize("whole", [jc.solve, lambda model: jc.advance(model, jc.start(model), 0.05)])
def test_it_has_the_exact_value_and_gradient(whole):
    """The sine is an eigenvector of the second difference, so each step multiplies it by one factor."""
    found = jax.value_and_grad(lambda x: whole(rod(x))["temperature"][10])(1.0)
    exact = jax.value_and_grad(lambda x: (1 - x * 1e-3 * (40 * np.sin(np.pi / 40)) ** 2) ** 50)(1.0)
    np.testing.assert_allclose(found, exact, rtol=1e-12)


def test_it_is_coupled_to_a_finer_one_and_the_gradient_passes_between_them():
    def middle(diffusivity):
        model = jc.CoupledModel(rod(diffusivity), rod(diffusivity, 0.25, 0.75, 2.5e-4))
        return jc.solve(model).embedded[0]["temperature"][10]

    found = jax.value_and_grad(middle)(1.0)
    np.testing.assert_allclose(found, [DECAY, -(np.pi**2) * 0.05 * DECAY], rtol=0.01)


def test_a_signal_leaves_a_checkpoint_from_which_the_run_goes_on(tmp_path, capsys):
    seen = []

    def interrupt(result):
        seen.append(int(result["calls"]) - 1)
        if seen == [0, 7, 14]:
            signal.raise_signal(signal.SIGINT)

    options = {"callback": interrupt, "every": 7, "checkpoint": tmp_path}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jc.run(rod(), **options)
    finally:
        signal.signal(signal.SIGINT, handler)
    with pytest.raises(jc.InputError, match="resume=True"):
        jc.run(rod(), **options)
    result = jc.run(rod(), resume=True, progress=True, **options)
    assert seen == [*range(0, 50, 7), 50] and "Step 50 of 50" in capsys.readouterr().err
    np.testing.assert_allclose(result["temperature"], jc.solve(rod())["temperature"], atol=1e-14)


@pytest.mark.parametrize("whole", [jc.solve, jc.run, lambda model: jc.advance(model, jc.start(model), 1)])
def test_a_failed_step_is_an_error(whole):
    with pytest.raises(jc.ConvergenceError, match=r"Step \d+ failed"):
        whole(rod(1e30))


def test_bad_arguments_are_refused():
    model, flow = rod(), jc.FlowModel(jc.Box([0, 1, 2], [0, 1], [0, 1]), 1.0)
    for call, message in (
        (lambda: jc.start(flow), "not stepped through time"),
        (lambda: jc.observe("case.toml", None), "observe takes a model"),
        (lambda: jc.advance(model, None, [1.0, 2.0]), "until must be one time"),
        (lambda: jc.advance(model, None, np.nan), "until must be one time"),
        (lambda: jc.run(model, every=0), "whole number of steps"),
        (lambda: jc.run(model, resume=True), "folder of the checkpoint"),
        (lambda: jax.jit(jc.run)(model), "jit and grad"),
    ):
        with pytest.raises(jc.InputError, match=message):
            call()
