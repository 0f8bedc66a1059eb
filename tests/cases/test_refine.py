"""The `[[mesh.refine]]` tables."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.mesh.charts import unit_vector

CASE = """version = 1
viscosity = 1e21
density.spheres = [{ center = [0, 0, 900e3], radius = 2000e3, value = 10 }]

[mesh]
elements = 2
radial_elements = 2

[[mesh.refine]]
"""


def write(folder, keys):
    (case := folder / "case.toml").write_text(CASE + keys.replace("; ", "\n"))
    return case


def spacing_at(mesh, longitude, latitude):
    grid, point = mesh.layout.grid, unit_vector(np.radians([90 - latitude]), np.radians([longitude]))
    return grid.spacings[grid.element_at(*grid.chart.locate(point))][0] * mesh.radii[-1]


def test_a_center_is_the_refinement_of_a_script(tmp_path):
    mesh = jc.load(write(tmp_path, "center = [-110, -75]; radius = 300e3; spacing = 100e3")).mesh
    script = jc.SphericalShell(2, mesh.radii, refine=[jc.Refinement(-110, -75, 300e3, 100e3)])
    assert mesh.layout == script.layout and spacing_at(mesh, -110, -75) <= 100e3


def test_a_polygon_and_a_mask_refine_iceland(tmp_path):
    axes = {"lat": np.arange(50.0, 80), "lon": np.arange(-40.0, 0)}
    land = np.where((abs(axes["lat"][:, None] - 65) < 2) & (abs(axes["lon"] + 19) < 5), 1.0, np.nan)
    axes = {"time": ("time", [0.0, 1.0], {"units": "years"})} | axes
    xr.Dataset({"land": (tuple(axes), [0 * land, land])}, axes).to_netcdf(tmp_path / "land.nc")
    for keys in (
        'mask = "land.nc"; variable = "land"',
        "polygon = [[-24, 63], [-14, 63], [-14, 67], [-24, 67]]",
    ):
        mesh = jc.load(write(tmp_path, f"{keys}; spacing = 60e3")).mesh
        assert spacing_at(mesh, -19.5, 65.5) <= 60e3 and spacing_at(mesh, -35, 55) > 200e3


def test_the_antarctic_example_has_the_spacings_that_it_asks_for(data, request):
    mesh = jc.load(
        request.config.rootpath / "examples/cases/antarctica.toml", ["mesh.refine.0.spacing=200e3"]
    ).mesh
    assert spacing_at(mesh, -105, -75) <= 13e3 and 100e3 < spacing_at(mesh, 80, -80) <= 200e3


def test_the_twin_keeps_its_degree_on_a_refined_mesh(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """version = 1
        kind = "loading"
        planet = "M3-L70-V01"
        mesh.elements = 2
        mesh.radial_elements = 4
        mesh.refine = [{ center = [0, 0], radius = 0, spacing = 9e5 }]
        load.harmonics = [{ degree = 40, mass = 1 }]
        time.results = [0]"""
    )
    assert jc.load(case, ["twin=true"]).max_degree == 40
    assert jax.eval_shape(jc.solve_radial, jc.load(case)).uplift.max_degree == 40


def test_a_small_disc_on_a_refined_shell_needs_no_degree(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """version = 1
        kind = "loading"
        planet = "M3-L70-V01"
        mesh.elements = 2
        mesh.radial_elements = 4
        mesh.refine = [{ center = [9, 0], radius = 2e5, spacing = 2e4 }]
        load.discs = [{ center = [9, 0], radius = 1e5, edge = 2e4, density = 1000, height = 1 }]
        time.results = [0]"""
    )
    model = jc.load(case)
    mass = np.sum(model.forcing.load.field.value[..., 0] * model.mesh.fine.area) * 6371e3**2
    # The area under a hyperbolic tangent's edge, on a plane.
    assert mass == pytest.approx(1000 * np.pi * (1e5**2 + (np.pi * 2e4) ** 2 / 12), rel=2e-3)


def test_a_check_states_the_elements_the_finest_spacing_and_the_memory(command, tmp_path):
    case = write(tmp_path, "center = [0, 90]; radius = 0; spacing = 500e3")
    mesh, (status, out, _) = jc.load(case).mesh, command("check", case)
    out = " ".join(out.split())
    assert status == 0 and f"{mesh.element_shape[0]} x 2 elements" in out and "GB of memory" in out
    assert f"{mesh.spacings[0] / 1e3:.4g} km apart" in out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("center = [0, 0]; spacing = 1e5", "line 9: mesh.refine.0.radius: missing"),
        ("radius = 1e5; spacing = 1e5", "give one of center, polygon and mask"),
        ("center = [0, 0]; radius = 300; spacing = 1e5", "for 300 km write 300e3"),
        ("center = [0, 0]; radius = 300e3; spacing = 15", "such as metres"),
        ("center = [-75, -110]; radius = 3e5; spacing = 1e5", "then a latitude"),
        ('mask = "absent.nc"; variable = "ice"; spacing = 1e5', "there is no file"),
        ('center = [0, 0]; radius = 1e5; spacing = 1e5; variable = "ice"', "it belongs to a mask"),
    ],
)
def test_a_bad_refinement_is_refused_at_its_line(keys, message, tmp_path):
    with pytest.raises(jc.InputError, match=message) as error:
        jc.load(write(tmp_path, keys))
    assert "mesh.refine" in str(error.value)
