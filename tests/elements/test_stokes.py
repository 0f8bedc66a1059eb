import jax
import numpy as np
import pytest

from jaxcitcom import Box, Refinement, SphericalSector, SphericalShell
from jaxcitcom.elements.stokes import Mixed, StokesOperator

RADII = [0.55, 0.8, 0.9, 1.0]
MESHES = {
    "shell": lambda: SphericalShell(3, RADII),
    "linear shell": lambda: SphericalShell(5, RADII, order=1),
    "sector": lambda: SphericalSector([0, 10, 30, 35], [20, 30, 50], RADII),
    "box": lambda: Box([0, 0.1, 0.4], [0, 0.3, 0.5, 0.6], [0, 0.7, 1]),
    "refined shell": lambda: SphericalShell(3, RADII, refine=[Refinement(90, 35, 0.05, 0.03)]),
    "refined linear box": lambda: Box([0, 0.1, 0.4], [0, 0.3], [0, 1], 1, refine=[Refinement(0, 0, 0, 0.03)]),
}


@pytest.fixture(scope="module", params=MESHES)
def mesh(request):
    return MESHES[request.param]()


@jax.jit
def apply(mesh, viscosity, x):
    return StokesOperator(mesh.fine, mesh.radial, 2 * viscosity * mesh.weights)(x)


def random_state(mesh, seed):
    random, (surface, radial) = np.random.default_rng(seed), mesh.element_shape
    return Mixed(
        random.normal(size=mesh.velocity_shape), random.normal(size=(surface, mesh.order**2, radial))
    )


def random_viscosity(mesh):
    return np.exp(np.random.default_rng(0).normal(size=mesh.quadrature_shape))


def linear_flow(mesh, gradient):
    def velocity(p):
        position = np.stack(np.broadcast_arrays(p.x, p.y, p.z), axis=-1)
        return np.einsum("...cd,de,...e->...c", p.frame, gradient, position)

    nodal = np.asarray(mesh.tabulate(velocity, "nodes", vector=True)).swapaxes(1, 2)
    return Mixed(nodal, 0 * random_state(mesh, 0).pressure)


def dot(a, b):
    return np.vdot(a.velocity, b.velocity) + np.vdot(a.pressure, b.pressure)


def test_a_rigid_rotation_carries_no_stress(mesh):
    rotation = linear_flow(mesh, np.cross([0.3, -1.0, 0.7], np.eye(3)))
    for part in apply(mesh, random_viscosity(mesh), rotation):
        np.testing.assert_allclose(part, 0, atol=1e-12)


def test_the_operator_is_symmetric(mesh):
    a, b, viscosity = random_state(mesh, 1), random_state(mesh, 2), random_viscosity(mesh)
    assert dot(a, apply(mesh, viscosity, b)) == pytest.approx(dot(b, apply(mesh, viscosity, a)), rel=1e-11)


def test_a_uniform_strain_has_its_dissipation_and_divergence(mesh):
    gradient = np.array([[1.0, 0.5, -0.2], [0.1, 2.0, 0.7], [0.4, -0.3, -0.5]])
    flow, viscosity = linear_flow(mesh, gradient), random_viscosity(mesh)
    image, weights = apply(mesh, viscosity, flow), np.asarray(mesh.weights)
    tolerance = 1e-12 if isinstance(mesh, Box) else {1: 2e-2, 2: 1e-3}[mesh.order]
    dissipation = np.sum((gradient + gradient.T) ** 2) / 2 * np.sum(viscosity * weights)
    assert dot(flow, image) == pytest.approx(dissipation, rel=tolerance)
    assert np.asarray(image.pressure)[:, 0].sum() == pytest.approx(-2.5 * weights.sum(), rel=tolerance)
