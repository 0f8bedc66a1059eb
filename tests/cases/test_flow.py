"""A case gives the model that its keys describe. Nothing here is solved."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc

EXAMPLES = Path(__file__).parents[2] / "examples/cases"
SHELL = "version = 1\nmesh = { elements = 1, radial_elements = 3 }\n"
SHEET = "density.sheets = [{ depth = 660e3, degree = 2, mass = 1e6 }]\n"
BOX = """version = 1
units = "nondimensional"
mesh = { geometry = "box", x = [0, 1, 3], y = [0, 1], z = [-2, 0], elements = [6, 2], radial_elements = 4 }
viscosity = 1
boundaries.top.velocity = [1, 0, 0]
"""


def depths(mesh):
    return np.broadcast_to(mesh.layout.points(0, "quadrature").depth, mesh.quadrature_shape)


def test_layers_run_down_from_their_depths_and_the_mesh_follows_them(load):
    model = load(
        SHELL + SHEET + "viscosity = { radial = { depths = [0, 100e3, 660e3], values = [1e23, 1e20, 1e22] } }"
    )
    np.testing.assert_allclose(model.mesh.radii, [3480e3, 5711e3, 6271e3, 6371e3])
    np.testing.assert_allclose(model.viscosity_values()[0, 0, 0], [1e22, 1e20, 1e23])
    assert model.sheet_radii == (5711e3,)
    assert model.self_gravitation


def test_tomography_and_grids_beside_the_case_set_viscosity_and_density(load, tmp_path):
    axes = {"depth": ("depth", [0, 3000.0], {"units": "km"}), "lat": [-90, 0, 90], "lon": [0, 120, 240]}
    ramp = np.broadcast_to([[[-3.0]], [[3.0]]], (2, 3, 3))
    xr.Dataset({"dvs": (tuple(axes), ramp, {"units": "%"})}, axes).to_netcdf(tmp_path / "ramp.nc")
    model = load(
        SHELL
        + """
        [viscosity]
        radial = 1e21
        grid = { file = "ramp.nc", log10 = true }
        tomography = "ramp.nc"
        scaling = -50
        limits = [1e20, 1e23]
        [density]
        tomography = "ramp.nc"
        scaling = 0.2
        reference = 4000
        grid = "ramp.nc"
        """
    )
    percent = depths(model.mesh) / 500e3 - 3
    expected = np.clip(1e21 * 10**percent * np.exp(-0.5 * percent), 1e20, 1e23)
    np.testing.assert_allclose(model.viscosity_values(), expected, rtol=1e-10)
    np.testing.assert_allclose(model.density_values(), (0.01 * 0.2 * 4000 + 1) * percent, atol=1e-10)


def test_a_table_keeps_its_depths_in_a_box_and_its_own_line_in_messages(load, tmp_path):
    case = BOX.replace('units = "nondimensional"', "").replace("[-2, 0]", "[0, 400e3]")
    (tmp_path / "eta.txt").write_text("top_km bottom_km viscosity\n0 150 1e23\n150 2891 1e20\n")
    model = load(case, "viscosity=eta.txt")
    np.testing.assert_allclose(model.viscosity_values(), np.where(depths(model.mesh) < 150e3, 1e23, 1e20))
    (tmp_path / "eta.txt").write_text("top_km bottom_km viscosity\n0 150 1e23\n150 2891 -1\n")
    with pytest.raises(jc.InputError, match=r"viscosity: .*eta.txt, line 3: viscosity must be positive"):
        load(case, "viscosity=eta.txt")


def test_a_box_takes_spheres_conditions_planet_and_solver(load):
    model = load(
        BOX + 'solver = { method = "pressure-cg", tolerance = 1e-4 }\nplanet.gravity = 3\n',
        "density.spheres=[{ center = [1, 0.5, 0.6], radius = 0.45, value = 2 }]",
        "boundaries.sides=open",
    )
    mass = np.sum(model.density_values() * model.mesh.weights) * model.mesh.layout.length**3
    assert mass == pytest.approx(2 * 4 / 3 * np.pi * 0.45**3, rel=0.1)
    assert model.mesh.evaluate(model.density_values(), 1, 0.5, -0.6) == 2
    assert model.mesh.element_shape == (12, 4)
    assert model.solver == jc.PressureCG(tolerance=1e-4)
    assert model.planet == jc.Planet(3, 1, 1, 1)
    assert isinstance(model.boundaries.sides, jc.Traction)
    assert model.boundaries.top.value.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("planet.self_gravitation=true", "only a whole shell"),
        ('output.maps=["geoid"]', "only a whole shell"),
        ("output.section={ start = [0, 0], end = [4, 0] }", "outside the mesh"),
        ("density.spheres=[{ center = [9, 0, 1], radius = 1, value = 1 }]", "no Gauss point"),
        ("density.sheets=[{ depth = 1, degree = 2, mass = 1 }]", "no sheets"),
        ("viscosity=visc.sh08", "read in SI units"),
        ("boundaries.top=free-slip", "nothing drives the flow"),
        ("boundaries.top.traction=[1, 0, 0]", "exactly one of"),
        ('solver={ method = "pressure-cg", restart = 5 }', "restarts"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(load, change, message):
    with pytest.raises(jc.InputError, match=message):
        load(BOX, change)


def test_patches_reach_the_solver_or_are_refused_by_name(load):
    assert load(BOX, "solver.patches=0.2").solver.patches == 0.2
    with pytest.raises(jc.InputError, match=r"solver\.patches: .*order 2"):
        load(BOX, "solver.patches=0.2", "mesh.order=1")


@pytest.mark.parametrize(("name", "shape"), [("sheet", (192, 4)), ("cavity", (16, 6)), ("plume", (144, 10))])
def test_the_examples_load(name, shape):
    assert jc.load(EXAMPLES / f"{name}.toml").mesh.element_shape == shape


def test_data_sets_stand_for_files(data):
    poles = 'boundaries.top={ plates = "nnr-morvel56-poles", outlines = "morvel56-outlines" }'
    model = jc.load(EXAMPLES / "smean.toml", ["mesh.elements=1", poles, "planet.gravity=prem"])
    read = jc.io.read_viscosity(jc.datasets.fetch("visc.sh08"))
    np.testing.assert_array_equal(model.viscosity.values, read.values)
    assert model.density.max_degree == 31
    assert isinstance(model.boundaries.top, jc.ImposedVelocity)
    assert model.planet.gravity_at(jc.CMB_RADIUS) == pytest.approx(10.69, abs=0.01)  # PREM's Table II


def test_stages_are_refused_as_that_even_if_nothing_else_drives_the_flow(load):
    stages = (
        "boundaries.top={ times = [0, 1], stages = [{ velocity = [1, 0, 0] }, { velocity = [2, 0, 0] }] }"
    )
    with pytest.raises(jc.InputError, match="can change with time"):
        load(BOX, stages)


def test_a_seismic_density_is_low_where_shear_waves_are_slow_and_zero_beneath_the_tomography(load, tmp_path):
    axes = {
        "depth": ("depth", [100, 200, 300], {"units": "km"}),
        "lat": [-90, 0, 90],
        "lon": [0, 90, 180, 270],
    }
    speed = np.array([4.4, 4.5, 4.6])[:, None, None] + np.zeros((3, 1)) + [-0.05, 0, 0.05, 0]
    xr.Dataset({"vs": (tuple(axes), speed)}, axes).to_netcdf(tmp_path / "vs.nc")
    model = load(
        SHELL + 'viscosity = 1e21\ndensity.seismic = "vs.nc"', "mesh.radius=[3480e3, 6071e3, 6371e3]"
    )
    density, depth = np.asarray(model.density_values()), depths(model.mesh)
    east = np.cos(np.radians(model.mesh.layout.points(0, "quadrature").longitude)) + 0 * depth
    assert density[(depth < 300e3) & (east > 0.7)].max() < 0 < density[(depth < 300e3) & (east < -0.7)].min()
    assert not density[depth > 300e3].any()
