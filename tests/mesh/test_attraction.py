import jax
import numpy as np
import pytest
from scipy.special import i0e

from jaxcitcom import Refinement, SphericalShell
from jaxcitcom.mesh.attraction import Attraction
from jaxcitcom.mesh.charts import unit_vector


@pytest.fixture(scope="module")
def sheet():
    """The distance in radians of the Gauss points from a corner of three caps, and the potential of a
    density."""
    mesh = SphericalShell(3, [0.5, 1.0], refine=[Refinement(90, 35.26, 0.03, 0.002)])
    attraction, up = Attraction.build(mesh), np.asarray(mesh.point_frames[:, :, 2])
    distance = np.arccos(np.clip(up @ unit_vector(np.radians(54.74), np.radians(90)), -1, 1))
    return distance, jax.jit(lambda density: attraction(mesh.fine, density * mesh.fine.area))


@pytest.mark.parametrize("width", [0.005, 0.02])
def test_a_narrow_gaussian_has_the_potential_that_it_has_on_a_plane(sheet, width):
    distance, potential = sheet
    exact = np.pi**1.5 * width * i0e((distance / width) ** 2 / 2) * distance / (2 * np.sin(distance / 2))
    np.testing.assert_allclose(potential(np.exp(-((distance / width) ** 2))), exact, atol=0.01 * exact.max())


def test_a_harmonic_of_degree_l_is_multiplied_by_4_pi_over_2l_plus_1(sheet):
    distance, potential = sheet
    harmonic = 1.5 * np.cos(distance) ** 2 - 0.5
    np.testing.assert_allclose(potential(harmonic), 4 * np.pi / 5 * harmonic, atol=0.05)
