import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField, PointTransform, VectorHarmonics, bands


def dot(a, b):
    return sum(np.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


@pytest.mark.parametrize(("max_degree", "count"), [(0, 3), (1, 40), (7, 3000), (32, 9000), (128, 20000)])
def test_values_match_scipy_at_and_between_the_poles(reference, max_degree, count):
    theta, phi = reference.points(count)
    theta[:3] = 0, np.pi, 1e-3
    field = reference.scalar(max_degree, (2, 1))
    values = jax.jit(PointTransform.synthesize)(PointTransform.build(theta, phi, max_degree), field)
    expected = np.moveaxis(reference.values(field, theta[:60], phi[:60]), -1, 0)
    assert_allclose(values[:60], expected, rtol=0, atol=1e-9 * field.rms().min())


@given(
    st.integers(1, 40),
    st.lists(
        st.tuples(st.floats(-400, 400), st.sampled_from([-90, 0, 90]) | st.floats(-90, 90)), max_size=50
    ),
)
def test_sectoral_harmonic_has_its_closed_form_at_any_points(degree, points):
    longitude, latitude = np.reshape(points, (-1, 2)).T
    peak = (-1) ** degree * np.sqrt(np.prod(1 + 0.5 / np.arange(1, degree + 1)) / (2 * np.pi))
    expected = peak * np.cos(np.radians(latitude)) ** degree * np.cos(degree * np.radians(longitude))
    assert_allclose(HarmonicField.single(degree, degree).at(longitude, latitude), expected, atol=1e-9)


def test_vectors_match_scipy(reference):
    flow, (theta, phi) = reference.vector(10, (2,)), reference.points(50)
    east, north = reference.east_north(flow, theta, phi)
    assert_allclose(flow.at(np.degrees(phi), 90 - np.degrees(theta)), (east, north), atol=1e-9)
    inward = north * np.cos(theta)
    x, y = -east * np.sin(phi) - inward * np.cos(phi), east * np.cos(phi) - inward * np.sin(phi)
    found = PointTransform.build(theta, phi, 12).synthesize_vector(flow)
    assert_allclose(found, np.transpose([x, y, north * np.sin(theta)]), atol=1e-9)


def test_toroidal_degree_one_is_a_rigid_rotation_even_at_the_poles():
    theta, phi = np.array([0, 0, np.pi, 1]), np.array([0, 2, 1, 3])
    flow = VectorHarmonics(HarmonicField.zeros(0), HarmonicField.single(1, 1, -np.sqrt(8 * np.pi / 3)))
    up = np.transpose([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    assert_allclose(
        PointTransform.build(theta, phi, 1).synthesize_vector(flow), np.cross([1, 0, 0], up), atol=1e-9
    )


def test_projections_are_the_transposes(reference):
    transform = jax.device_put(PointTransform.build(*reference.points(700), 9))
    values = reference.rng.normal(size=(700, 3))
    for field, forward, backward in (
        (reference.scalar(9, (3,)), PointTransform.synthesize, PointTransform.project),
        (reference.vector(9), PointTransform.synthesize_vector, PointTransform.project_vector),
    ):
        projected = jax.jit(backward)(transform, values)
        assert_allclose(dot(projected, field), dot(values, jax.jit(forward)(transform, field)), rtol=1e-12)


def test_jax_can_transpose_and_batch_both_directions(reference):
    transform = PointTransform.build(*reference.points(300), 5)
    field, values = reference.scalar(5, (2,)), reference.rng.normal(size=(300, 2))
    projected = transform.project(values)
    (transposed,) = jax.jit(jax.linear_transpose(transform.synthesize, field))(values)
    assert (transposed - projected).rms().max() < 1e-12
    assert (jax.jit(jax.vmap(transform.project, 1))(values) - projected).rms().max() < 1e-12
    (synthesized,) = jax.jit(jax.linear_transpose(transform.project, values))(field)
    assert_allclose(synthesized, transform.synthesize(field), atol=1e-12)


def test_gauss_quadrature_recovers_the_coefficients(reference):
    nodes, weights = np.polynomial.legendre.leggauss(9)
    phi, theta = np.meshgrid(np.arange(17) * 2 * np.pi / 17, np.arccos(nodes))
    transform, area = (
        PointTransform.build(theta.ravel(), phi.ravel(), 8),
        np.repeat(weights, 17) * 2 * np.pi / 17,
    )
    field, flow = reference.scalar(8), reference.vector(8)
    assert (transform.project(area * transform.synthesize(field)) - field).rms() < 1e-9
    found = jax.jit(PointTransform.project_vector)(
        transform, area[:, None] * transform.synthesize_vector(flow)
    )
    assert (found.poloidal - flow.poloidal).rms() + (found.toroidal - flow.toroidal).rms() < 1e-9


def test_single_precision_tables_compute_in_single_precision(reference):
    exact, flow = PointTransform.build(*reference.points(500), 16), reference.vector(16)
    single = jax.tree.map(lambda x: jnp.float32(x) if x.dtype == float else x, (exact, flow))
    assert_allclose(
        jax.jit(PointTransform.synthesize_vector)(*single), exact.synthesize_vector(flow), atol=1e-4
    )
    assert "f64" not in str(jax.make_jaxpr(lambda t, f: t.project_vector(t.synthesize_vector(f)))(*single))


SHARDED = """
import jax, numpy as np
from jax.sharding import PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)
from jaxcitcom.harmonics import HarmonicField, PointTransform

rng = np.random.default_rng(0)
theta = np.stack([rng.uniform(0, 0.2, 400), rng.beta(0.3, 0.3, 400) * np.pi])
phi = rng.uniform(0, 6, (2, 400))
counts = [PointTransform.chunk_count(share, 12) for share in theta]
assert counts[0] != counts[1]
shares = [PointTransform.build(*share, 12, max(counts)) for share in zip(theta, phi)]
joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *shares)
whole, field = PointTransform.build(theta.ravel(), phi.ravel(), 12), HarmonicField.single(12, 5)

@jax.jit
@jax.shard_map(mesh=jax.sharding.Mesh(jax.devices(), "rank"), in_specs=(P("rank"), P()), out_specs=P())
def there_and_back(transform, field):
    return jax.lax.psum(transform.project(transform.synthesize(field)), "rank")

expected = whole.project(whole.synthesize(field))
print((there_and_back(joined, field) - expected).rms() / expected.rms())
"""


def test_two_ranks_under_shard_map_match_one_with_x64_off():
    run = subprocess.run([sys.executable, "-W", "error", "-c", SHARDED], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) < 1e-5


def test_bad_input_says_what_to_do(reference):
    theta, phi = reference.points(600)
    transform = PointTransform.build(theta, phi, 4)
    for call, message in [
        (lambda: PointTransform.build(np.degrees(theta), phi, 4), "radians"),
        (lambda: PointTransform.build(theta, phi[1:], 4), "one finite longitude"),
        (lambda: PointTransform.build(theta, phi, 4, chunks=1), "chunk_count"),
        (lambda: transform.synthesize(HarmonicField.zeros(5)), "truncate"),
        (lambda: transform.project(np.ones(5)), "600 points"),
        (lambda: transform.project_vector(np.ones((600, 2))), "600 points"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(("count", "is_small"), [(3000, True), (30000, False)])
def test_projection_is_the_transpose_with_and_without_a_loop_over_chunks(reference, count, is_small):
    transform, field = PointTransform.build(*reference.points(count), 7), reference.scalar(7, (2,))
    values = np.random.default_rng(0).normal(size=(count, 2))
    assert bands._is_small(transform.bands, 2) == is_small
    in_numpy = transform.synthesize(field)
    assert_allclose(jax.jit(PointTransform.synthesize)(transform, field), in_numpy, atol=1e-12)
    assert_allclose(dot(transform.project(values), field), dot(values, in_numpy), rtol=1e-11)
