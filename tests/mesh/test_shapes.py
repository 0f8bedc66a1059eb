import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcitcom import Box, InputError, SphericalSector, SphericalShell, radial_grid

RADII = np.array([3.0, 4.5, 5.0, 6.0])
CUBES = (6.0**3 - 3.0**3) / 3


@pytest.mark.parametrize(
    ("build", "volume", "tolerance"),
    [
        (lambda: SphericalShell(3, RADII), 4 * np.pi * CUBES, 1e-6),
        (lambda: SphericalShell(5, RADII, order=1), 4 * np.pi * CUBES, 1e-4),
        (lambda: SphericalSector([170, 180, 200, 230], [0, 10, 30], RADII), np.pi / 6 * CUBES, 1e-4),
        (lambda: Box([0, 1, 5], [-1, 0, 0.5, 2], RADII, order=1), 5 * 3 * 3, 1e-14),
    ],
    ids=["shell", "linear shell", "sector", "box"],
)
def test_elements_fill_the_volume(build, volume, tolerance):
    mesh = build()
    assert mesh.element_volumes.shape == mesh.element_shape
    assert mesh.sum(mesh.element_volumes) == pytest.approx(volume, rel=tolerance)
    np.testing.assert_allclose(mesh.radii, RADII)


def test_a_quadratic_shell_has_the_nodes_of_a_linear_one_twice_as_fine():
    quadratic, linear = SphericalShell(2, RADII), SphericalShell(4, np.linspace(3, 6, 7), order=1)
    assert quadratic.unknowns == linear.unknowns == 3 * (12 * 4**2 + 2) * 7


@given(st.integers(1, 40), st.lists(st.integers(-20, 120), max_size=8))
def test_a_radial_grid_holds_its_boundaries(elements, percents):
    jumps = 1 + np.array(percents) / 100
    inside = set(jumps[(jumps > 1) & (jumps < 2)])
    grid = radial_grid(1.0, 2.0, elements, jumps)
    assert inside | {1.0, 2.0} <= set(grid)
    assert len(grid) - 1 == max(elements, len(inside) + 1) and np.all(np.diff(grid) > 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SphericalShell(0, RADII), "whole number"),
        (lambda: SphericalShell(2.5, RADII), "whole number"),
        (lambda: SphericalShell(2, RADII[::-1]), "increasing"),
        (lambda: SphericalShell(2, 8), "element boundaries"),
        (lambda: SphericalShell(2, "thin"), "element boundaries"),
        (lambda: SphericalShell(2, [0, 1]), "positive"),
        (lambda: SphericalShell(2, [1, np.nan]), "finite"),
        (lambda: SphericalShell(2, RADII, order=3), "1 or 2"),
        (lambda: SphericalShell(1024, np.arange(1, 200)), "5.99e.10 unknowns would take .* GB"),
        (lambda: SphericalShell(2, RADII, devices=0), "devices"),
        (lambda: SphericalShell(2, RADII, devices=4096), "jax_num_cpu_devices"),
        (lambda: jax.jit(lambda radii: SphericalShell(2, radii))(RADII), "traced"),
        (lambda: SphericalSector([0, 10], [80, 90], RADII), "poles"),
        (lambda: SphericalSector([0, 120], [0, 10], RADII), "90 degrees"),
        (lambda: Box([0, 1], [0], [0, 1]), "two or more"),
        (lambda: radial_grid(2, 1, 4), "less than"),
        (lambda: radial_grid(1, 2, 0), "radial elements"),
        (lambda: radial_grid(1, 2, 2.5), "radial elements"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
