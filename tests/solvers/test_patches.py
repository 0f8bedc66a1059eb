import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks import iterations
from jaxcitcom.elements.stokes import StokesOperator
from jaxcitcom.solvers import augmentation, patches

MESH = jax.device_put(jc.SphericalShell(1, [0.55, 0.7, 0.9, 1]))


def test_a_patch_inverts_the_matrix_free_operator_across_caps_and_layers():
    rng, level, radial = np.random.default_rng(0), MESH.fine, MESH.radial
    modulus = 10 ** rng.uniform(0, 1, MESH.weights.shape)
    support = jnp.asarray(rng.uniform(0, 1, MESH.velocity_shape))
    free = jnp.asarray(rng.uniform(size=MESH.velocity_shape) > 0.1)

    @jax.jit
    def recovered(element, layer, noise):
        stiffness = modulus * MESH.weights
        added, _ = augmentation.augmented(MESH, modulus, 0.0, None)
        patch = patches.Patches(
            level, radial, stiffness, added.penalty, support, free, (element[None], layer[None])
        )
        velocity = noise * free * jnp.zeros(noise.size).at[patch.index].set(1).reshape(noise.shape)
        operator = StokesOperator(level, radial, stiffness)
        force = augmentation.viscous(operator, operator.kernel.cut(added), velocity) + support * velocity
        return velocity, patch(force)

    for element, layer in [(0, 0), (5, 1), (11, 2)]:
        velocity, found = recovered(element, layer, rng.normal(size=MESH.velocity_shape))
        assert np.count_nonzero(velocity) > 60
        np.testing.assert_allclose(found, velocity, atol=100 * patches.SHIFT)


def test_elements_that_a_jump_cuts_are_chosen_before_those_with_a_radial_one():
    viscosity = np.ones(MESH.weights.shape)
    viscosity[:, :, 2, 2] = 1e6
    viscosity[3, 0, 1, 0] = viscosity[7, 4:, :, 1] = 1e3
    chosen = jax.jit(patches.choose, static_argnums=3)(MESH.fine, MESH.radial, viscosity * MESH.weights, 0.05)
    assert {*zip(*(part.tolist() for part in chosen), strict=True)} == {(3, 0), (7, 1)}


def test_linear_elements_are_refused():
    with pytest.raises(jc.InputError, match="patches need elements of order 2"):
        jc.FlowModel(
            jc.SphericalShell(2, [0.55, 1], order=1), 1.0, max_degree=1, solver=jc.Krylov(patches=0.1)
        )


@pytest.mark.slow
def test_patches_hold_the_count_for_sharp_slabs():
    assert iterations.iterations("slabs", 8) <= iterations.LIMITS["slabs"]
