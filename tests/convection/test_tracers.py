import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxcitcom as jc
from jaxcitcom.convection import composition, paths, storage

MESH = jc.SphericalShell(3, [0.55, 0.775, 1.0])
AXIS = np.array([1.0, 2.0, 2.0]) / 3
LAYERS = jc.RadialProfile.layers([0.55, 0.775], [1, 0])


def model_with(tracers):
    mantle = jc.Mantle.nondimensional(1.0)
    return jc.ConvectionModel(MESH, mantle, 1.0, 0.0, jc.Stepping(1), tracers=tracers, max_degree=1)


@functools.partial(jax.jit, static_argnums=3)
def turned(model, turns, steps, order):
    def rotation(p):
        along = np.cross(AXIS, np.stack(np.broadcast_arrays(p.x, p.y, p.z), axis=-1))
        return np.einsum("...cd,...d->...c", p.frame, along)

    with jax.ensure_compile_time_eval():
        velocity = MESH.tabulate(rotation, "nodes", vector=True).swapaxes(1, 2)
    velocity *= 2 * np.pi * turns / steps

    def step(_, swarm):
        return paths.advect(model.mesh, model.neighbourhood, swarm, velocity, velocity, 1.0, order)[0]

    return jax.lax.fori_loop(0, steps, step, model.swarm)


@pytest.mark.parametrize("order", [2, 4])
def test_a_turn_about_a_tilted_axis_brings_tracers_back_at_the_order_of_the_scheme(order):
    model = model_with(jc.Tracers(LAYERS, 3))
    errors = [np.abs(turned(model, 1.0, n, order).place - model.swarm.place).max() for n in (40, 80, 160)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), order, atol=0.15)
    third = Rotation.from_rotvec(2 * np.pi / 3 * AXIS).apply(np.array(model.swarm.flat().place[:, :3]))
    np.testing.assert_allclose(turned(model, 1 / 3, 160, order).flat().place[:, :3], third, atol=1e-4)


def test_stored_tracers_lie_under_their_elements_and_come_back_whole():
    model = model_with(jc.Tracers(LAYERS, 3))
    swarm = turned(model, 0.2, 20, 2)
    grouped = storage.by_element(model, swarm)
    flat, rows = grouped.flat(), np.arange(MESH.element_shape[0]).repeat(grouped.flavour.shape[1])
    found = model.neighbourhood.locate(MESH.layout, flat.place[:, :3], flat.place[:, 3]).element
    assert np.all((found == rows)[flat.flavour >= 0])
    back = storage.pooled(model, grouped).flat()
    np.testing.assert_array_equal(back.place[np.argsort(back.number)], swarm.flat().place)


@pytest.mark.parametrize("split", [False, True])
def test_the_ratio_method_gives_the_volume_of_a_layer(split):
    tracers = jc.Tracers(LAYERS, 200, split=split, entrainment_level=0.7)
    model = model_with(tracers)
    shares, empty = composition.shares(
        MESH, model.neighbourhood, model.tracers, model.swarm, composition.pure(MESH, tracers)
    )
    exact = 4 * np.pi / 3 * (0.775**3 - np.array([0.55, 0.7]) ** 3)
    np.testing.assert_allclose(composition.volumes(MESH, tracers, shares)[:, 1], exact, rtol=1e-5)
    assert not empty.any()


def test_a_cell_without_tracers_keeps_its_shares_and_is_counted():
    model = model_with(jc.Tracers([0, 1, 1], places=(10, 20, [0.9, 0.91, 0.92])))
    last = jnp.full_like(composition.pure(MESH, model.tracers), 0.5)
    shares, empty = composition.shares(MESH, model.neighbourhood, model.tracers, model.swarm, last)
    assert empty.sum() == np.prod(MESH.element_shape) - 1
    assert sorted(np.asarray(shares[shares != 0.5])) == pytest.approx([1 / 3, 2 / 3])


def test_a_gradient_through_the_ratio_method_is_refused():
    model = model_with(jc.Tracers(LAYERS, 1, buoyancy_number=[0, 1]))
    with pytest.raises(jc.InputError, match="composition has no derivative"):
        jax.eval_shape(jax.grad(lambda x: jc.solve(model.scale_viscosity(x)).temperature.sum()), 1.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"flavour": lambda p: 2 + 0 * p.x}, "from 0 to 1"),
        ({"flavour": 0, "places": (0, 0, 3.0)}, "outside the mesh"),
        ({"flavour": 0, "buoyancy_number": [0, 1], "heating": [1, 2, 3]}, "3 values"),
        ({"flavour": 0, "order": 3}, "2 or 4"),
    ],
)
def test_bad_tracers_are_refused(options, cause):
    with pytest.raises(jc.InputError, match=cause):
        model_with(jc.Tracers(**options))
