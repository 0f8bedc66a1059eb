"""Derivatives through a hundred steps on a compressible, rotating planet with 3-D structure.

The steps are two passes over an ice history with moving shorelines, and a further load.
test_column.py has the quick check.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc

pytestmark = pytest.mark.slow

TAU = 1e10
PLANET = jc.ViscoelasticPlanet(6.4e6, 3.5e6, 11000.0, 4500.0, 1e11, 1e21, 4e11)
MESH = jc.SphericalShell(1, [3.5e6, 5.5e6, 6.4e6])
ICE = jc.IceHistory.cap([0, 2 * TAU, 5 * TAU], 75, 50, 60, [0, 60, 20], spacing=20)
BED = 100 * np.cos(np.radians(ICE.longitude)) * np.cos(np.radians(ICE.latitude))[:, None] - 20
STEPS = 0.02 / 2.0 ** np.arange(3)


def random_parameters(seed):
    random = np.random.default_rng(seed)
    return {
        "viscosity": random.normal(size=MESH.element_shape),
        "shear_modulus": 0.2 * random.normal(size=MESH.quadrature_shape),
        "load": np.tril(random.normal(size=(2, 2, 3, 3))),
        "ice": 0.3 * random.normal(size=ICE.thickness.shape),
    }


START = random_parameters(0)


def misfit(parameters, weights=(1.0, 1.0), steps_per_checkpoint=None):
    """`weights` are those of the power of the harmonics, and of one site's sea level."""
    ice = jc.IceHistory(ICE.times, ICE.longitude, ICE.latitude, ICE.thickness * jnp.exp(parameters["ice"]))
    load = jc.History([0, 2 * TAU], jc.HarmonicField(*1e4 * parameters["load"]))
    model = jc.LoadingModel(
        MESH,
        PLANET,
        jc.Forcing(load, ice=ice, ocean=jc.MovingShorelines(BED, initial_topography=BED, width=30.0)),
        [TAU, 5 * TAU],
        max_step=TAU / 10,
        shear_modulus=1e11 * jnp.exp(parameters["shear_modulus"]),
        rotation=jc.Rotation(0.95),
        max_degree=2,
        solver=jc.Krylov(1e-10),
        steps_per_checkpoint=steps_per_checkpoint,
    )
    assert model.step_count == 102
    result = jc.solve(model.scale_viscosity(jnp.exp(parameters["viscosity"])))
    power = sum(field.power().sum() for field in (result.uplift, result.geoid, result.uplift_rate * TAU))
    return weights[0] * power + weights[1] * result.sea.at(60, 45)[0]


@functools.cache
def value_and_gradient(schedule):
    return jax.jit(jax.value_and_grad(functools.partial(misfit, steps_per_checkpoint=schedule)))


@pytest.mark.parametrize("schedule", [None, 1, 7, 102])
@pytest.mark.parametrize(
    ("names", "datum"),
    [
        ("viscosity shear_modulus load ice", "power"),
        ("viscosity", "site"),
        *((name, "power") for name in ("viscosity", "shear_modulus", "load")),
        ("ice", "site"),
    ],
)
def test_the_gradient_leaves_a_second_order_remainder(names, datum, schedule):
    function = functools.partial(value_and_gradient(schedule), weights=np.eye(2)[int(datum == "site")])
    direction = {name: random_parameters(1)[name] for name in names.split()}
    value, gradient = function(START)
    moved = np.array(
        [function(START | {n: START[n] + h * v for n, v in direction.items()})[0] for h in STEPS]
    )
    remainders = moved - value - STEPS * sum(np.vdot(gradient[n], v) for n, v in direction.items())
    np.testing.assert_allclose(-np.diff(np.log2(abs(remainders))), 2, atol=0.1)


def test_forward_mode_batches_and_hessian_products_agree_with_the_gradient():
    direction = random_parameters(1)
    moved = jax.tree.map(lambda x, v: x + np.multiply.outer([-1e-4, 1e-4], v), START, direction)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(misfit)))(moved)
    slope, curvature = jax.jit(lambda: jax.jvp(jax.value_and_grad(misfit), (START,), (direction,))[1])()
    np.testing.assert_allclose(slope, np.diff(values)[0] / 2e-4, rtol=1e-5)
    for name, pair in gradients.items():
        assert (
            np.abs((pair[1] - pair[0]) / 2e-4 - curvature[name]).max() < 1e-4 * np.abs(curvature[name]).max()
        )


def test_the_float32_gradient_lowers_for_a_tpu_with_no_callback_or_float64():
    with jax.enable_x64(False):
        mesh, load = jc.SphericalShell(1, MESH.radii), jc.History.step(jc.HarmonicField.single(2, 1))
        forcing = jc.Forcing(load, ice=ICE, ocean=jc.MovingShorelines(BED, initial_topography=BED))
        model = jc.LoadingModel(mesh, PLANET, forcing, TAU, rotation=jc.Rotation(0.95), max_degree=2)
        gradient = jax.jit(
            jax.grad(lambda factor, model: jc.solve(model.scale_viscosity(factor)).sea.change.sum())
        )
        text = jax.export.export(gradient, platforms=["tpu"])(
            jnp.ones(mesh.element_shape), model
        ).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback|[x<]f64>", text)


def test_the_memory_of_a_gradient_grows_as_the_root_of_the_step_count():
    box = jc.Box(*[np.linspace(0, 1e6, 7)] * 3, order=1)

    def memory(steps):
        load = jc.Forcing(jc.History.step(lambda points: points.x))
        model = jc.LoadingModel(box, PLANET.replace(bulk_modulus=None), load, TAU, max_step=TAU / (steps - 1))
        gradient = jax.jit(
            jax.grad(lambda factor: jc.solve(model.scale_viscosity(factor)).surface_displacement.sum())
        )
        return gradient.lower(np.ones(box.element_shape)).compile().memory_analysis().temp_size_in_bytes

    assert 1 < memory(1600) / memory(100) < 4
