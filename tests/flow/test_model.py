import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom import FlowModel, HarmonicField, ImposedVelocity, InputError, RadialProfile, Traction

RADII = np.array([3.0, 4.5, 6.0])
SHELL, BOX = jc.SphericalShell(2, RADII), jc.Box([0, 1, 2], [0, 1], RADII)
SECTOR = jc.SphericalSector([170, 185, 200], [10, 40], RADII)
PROFILE = RadialProfile.linear([3, 6], [3, 6])
LONGITUDE, LATITUDE = np.arange(0.0, 360), np.arange(-90.0, 91)
Y11 = -np.sqrt(3 / (4 * np.pi))
"""The harmonic of degree and order 1, over x / r."""


def layered_x():
    return jc.LayeredHarmonics([3, 6], HarmonicField.single(1, 1, np.array([3, 6]) / Y11))


def gridded_x(rows=slice(None)):
    values = np.multiply.outer([3, 6], np.outer(*map(np.cos, map(np.radians, (LATITUDE[rows], LONGITUDE)))))
    return jc.LonLatDepthGrid(LONGITUDE, LATITUDE[rows], [3, 6], values)


@pytest.mark.parametrize(
    ("mesh", "field", "expected", "tolerance"),
    [
        (SHELL, 2, lambda p: 2, 0),
        (BOX, [1, 2], lambda p: 1 + (p.z > 4.5), 0),
        (BOX, [[1, 2], [3, 4]], lambda p: 1 + (p.z > 4.5) + 2 * (p.x > 1), 0),
        (BOX, PROFILE * 2, lambda p: 2 * p.z, 1e-14),
        (BOX, lambda p: p.depth * p.y, lambda p: (6 - p.z) * p.y, 1e-14),
        (SHELL, layered_x() * PROFILE, lambda p: p.x * p.radius, 1e-7),
        (SECTOR, layered_x(), lambda p: p.x, 1e-7),
        (SHELL, gridded_x(), lambda p: p.x, 1e-3),
        (SECTOR, gridded_x(slice(95, 135)), lambda p: p.x, 1e-3),
    ],
    ids="number layers elements profile function harmonics sector-harmonics grid regional-grid".split(),  # noqa: SIM905
)
def test_every_kind_of_field_reaches_the_gauss_points(mesh, field, expected, tolerance):
    values = np.broadcast_to(expected(mesh.layout.points(0, "quadrature")), mesh.quadrature_shape)
    model = FlowModel(mesh, 1.0, field, max_degree=1)
    np.testing.assert_allclose(model.density_values(), values, rtol=0, atol=tolerance)


def test_viscosity_factors_multiply_and_leave_the_first_model_as_it_was():
    model = FlowModel(BOX, PROFILE)
    scaled = model.scale_viscosity(2.0).scale_viscosity([[1], [3]]).scale_viscosity(lambda p: 1 + p.y)
    p = BOX.layout.points(0, "quadrature")
    np.testing.assert_allclose(scaled.viscosity_values(), 2 * p.z * (1 + 2 * (p.x > 1)) * (1 + p.y))
    assert model.viscosity_factors == ()


def test_a_jump_inside_an_element_draws_a_warning():
    with pytest.warns(UserWarning, match="radial_grid"):
        FlowModel(BOX, RadialProfile.layers([3, 5], [1, 10]))


NAN = HarmonicField.single(2, 0, np.nan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mesh": 8}, "must be a Mesh"),
        ({"viscosity": 0.0}, "positive"),
        ({"viscosity": lambda p: p.x}, "positive"),
        ({"viscosity": RadialProfile.layers([3, 4.5], [1, np.inf])}, "large value"),
        ({"viscosity": "stiff"}, "must be a number"),
        ({"viscosity": np.ones(5)}, "does not broadcast"),
        ({"viscosity": RadialProfile.layers([3e6, 5e6], [1, 2])}, "one unit of length"),
        ({"viscosity": RadialProfile.layers([0.003, 0.005], [1, 2])}, "one unit of length"),
        ({"density": np.nan}, "finite"),
        ({"density": jc.LayeredHarmonics([3, 6], NAN * np.ones(2))}, "finite"),
        ({"density": HarmonicField.zeros(2)}, "LayeredHarmonics"),
        ({"density": gridded_x(slice(95, 135))}, "does not cover"),
        ({"mesh": BOX, "density": layered_x()}, "box lacks"),
        ({"mesh": BOX, "density": lambda p: p.latitude}, "no latitude"),
        ({"sheets": [(7.0, HarmonicField.zeros(2))]}, "outside the mesh"),
        ({"sheets": [(4.0, NAN)]}, "finite"),
        ({"sheets": [HarmonicField.zeros(2)]}, "pairs"),
        ({"force": (0, 0, 1)}, "function"),
        ({"force": lambda p: (p.x, p.y)}, "broadcast"),
        ({"force": lambda p: (p.x, p.y, np.inf)}, "finite"),
        ({"top": "free-slip"}, "FreeSlip"),
        ({"top": ImposedVelocity((1, 0))}, "3 components"),
        ({"top": ImposedVelocity("plates")}, "3 components"),
        ({"top": ImposedVelocity((1, 0, np.nan))}, "finite"),
        ({"top": ImposedVelocity(jc.VectorHarmonics(NAN, NAN))}, "finite"),
        ({"top": Traction(), "bottom": Traction()}, "holds the model up"),
        ({"sides": jc.NoSlip()}, "no sides"),
        ({"max_degree": 0}, "max_degree"),
        ({"max_degree": 5000}, "up to degree"),
        ({"solver": "cg"}, "must be a Solver"),
        ({"mesh": jc.SphericalShell(1, [0.55, 1], 1, refine=[jc.Refinement(0, 0, 0, 0.7)])}, "order 2"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        FlowModel(**{"mesh": SHELL, "viscosity": 1.0, "max_degree": 2} | change)


def test_bad_factors_and_models_are_refused():
    with pytest.raises(InputError, match="positive"):
        FlowModel(BOX, 1.0).scale_viscosity(-1.0)
    with pytest.raises(InputError, match="takes a model"):
        jc.solve(BOX)
    with jax.enable_x64(False), pytest.raises(InputError, match="float32"):
        FlowModel(jc.Box([0, 1], [0, 1], [0, 1]), 1e40)
