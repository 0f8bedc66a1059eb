"""Reading a CitcomSVE input and its files. Nothing here compiles a solver."""

import re
import warnings

import citcomsve_files as files
import numpy as np
import pytest
from citcomsve_files import ICE, change

import jaxcitcom as jc
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.grids import read_harmonics, read_map, read_volume
from jaxcitcom.io.citcomsve.problem import read_problem
from jaxcitcom.io.citcomsve.structure import element_edges
from jaxcitcom.io.text.rows import read_lines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TAU = 1e21 / 1.4305e11
THREE_D = [*ICE, "3d_visc_from_file=1"]


@pytest.fixture
def path(tmp_path):
    return files.write(tmp_path)


def read(path, *changes):
    return read_problem(Parameters(path, read_lines(path), changes))


def test_the_model_has_the_stages_steps_and_citcomsves_nodes_with_a_boundary_on_the_jump(path):
    change(path.parent / "stages", "-2 5", "-2 2")
    model = jc.load(path)
    np.testing.assert_allclose(model.steps.times / TAU, [-4, -3.6, -3.2, -2.8, -2.4, -2, -1, 0], atol=1e-12)
    assert model.outputs == (0, 2, 3, 4, 5, 6, 7)
    nodes = np.linspace(3485.5e3, 6270e3, 8)
    np.testing.assert_allclose(model.mesh.radii, [*nodes[::2], 6270e3, 6370e3], atol=0.1)
    assert (model.mesh.element_shape, model.solver.tolerance, model.max_degree) == ((12 * 16, 5), 1e-4, 4)
    assert model.forcing.load.field.cos[0, 2, 0] == pytest.approx(4604.4 * 6.37)
    assert not model.is_compressible and model.planet.gravity.values == 9.8


def test_a_boundary_near_a_jump_moves_onto_it_and_order_1_keeps_every_node():
    radii = np.linspace(0, 8, 9)
    assert element_edges(radii, np.array([4.1, 6.5, 6.5001]), 2).tolist() == [0, 2, 4.1, 6, 6.5, 8]
    assert element_edges(radii[:4], np.empty(0), 2).tolist() == [0, 2, 3]
    assert element_edges(radii, np.array([0.5]), 1).tolist() == [0, 0.5, *radii[1:]]


@pytest.mark.parametrize(
    ("changes", "surface", "volume", "end"),
    [
        ([], [0, 3, 5, 6, 9, 10], [], 0),
        ([*ICE, "storage_vol=1", "storage_spacing_vol=4"], [1, 3, 5, 6, 9, 10], [4, 5, 8, 10], 0),
        ([*ICE, "NonZero_Init_ICELoad=1", "storage_spacing_surface=99"], [0, 5, 10], [], 0),
        (["stokes_flow_only=on"], [0], [], -4),
        ([*ICE, "stokes_flow_only=on"], [1], [], -3.6),
        (["fixed_timestep=1"], [0, 3, 5, 6, 9, 10], [], 6),
    ],
)
def test_which_steps_are_run_and_written(path, changes, surface, volume, end):
    problem = read(path, *changes)
    assert (problem.storage.surface, problem.storage.volume) == (surface, volume)
    assert problem.stages.step_times[-1] / TAU == pytest.approx(end)


def forcing(path, *changes):
    return jc.load(path, changes).forcing


def test_ice_and_ocean_are_bilinear_between_the_files_points(path):
    both = forcing(path, *ICE)
    ice, rows = both.ice, len(both.ice.latitude)
    assert rows == 5 * 18 and ice.density == 917.4
    np.testing.assert_allclose(
        ice.thickness[1, 2::5, 2::5], files.thickness(files.LONGITUDE, files.LATITUDE)[::-1], 1e-6
    )
    np.testing.assert_allclose(
        ice.thickness[2, 2, 0], 0.4 * ice.thickness[2, 2, -3] + 0.6 * ice.thickness[2, 2, 2]
    )
    np.testing.assert_allclose(both.ocean.fraction[0, 42:48, 0], [1, 0.8, 0.6, 0.4, 0.2, 0], atol=1e-12)
    assert forcing(path, "Heaviside=2").ocean is None


def test_the_first_ice_is_dropped_and_not_subtracted_unless_it_is_laid_on_at_once(path):
    later = forcing(path, *ICE).ice.thickness
    (path.parent / "ice.0").write_text(files.grid(7))
    with pytest.warns(UserWarning, match="ice.0 holds ice, which is taken as zero"):
        np.testing.assert_array_equal(forcing(path, *ICE).ice.thickness, later)
    sudden = forcing(path, *ICE, "NonZero_Init_ICELoad=1").ice
    np.testing.assert_allclose(sudden.times / TAU, [-4, -4, -2, 0])
    np.testing.assert_allclose(sudden.thickness, [later[0], later[0] + 7, *later[1:]])


def test_harmonic_ice_follows_the_manuals_appendix(path):
    for stage in range(3):
        (path.parent / f"ice.{stage}").write_text(f"1\n0 0 0 0\n1 0 0 0\n1 1 {3 * stage} {4 * stage}\n")
    ice = forcing(path, *ICE, "ice_sph_or_grid=1").ice
    longitude, latitude = np.radians(ice.longitude), np.radians(ice.latitude)[:, None]
    # Its equations 1 and 2, with the Condon-Shortley phase.
    exact = 2 * (3 * np.cos(longitude) - 4 * np.sin(longitude)) * -np.sqrt(3 / (8 * np.pi)) * np.cos(latitude)
    np.testing.assert_allclose(ice.thickness[1], exact, atol=1e-12)
    change(path.parent / "ice.1", "1 0 0 0", "0 1 0 0")
    with pytest.raises(jc.InputError, match="line 3: rows must run by degree"):
        read_harmonics(path.parent / "ice.1")


def test_3d_fields_are_linear_and_then_clipped_and_the_first_elastic_column_is_lambda(path):
    changes = "3d_visc_from_file=1", "3d_elastic_from_file=1", "compressible=1", "VMAX=on", "visc_max=2.5"
    with pytest.warns(UserWarning, match="Lamé's λ.*the manual says bulk modulus"):
        model = jc.load(path, changes)
    latitude = np.asarray(model.mesh.tabulate(lambda p: p.latitude, "quadrature"))
    exact = 1e21 * np.minimum(2 + np.maximum(latitude, -85) / 90, 2.5)
    np.testing.assert_allclose(
        model.viscosity_values()[..., :-1], np.broadcast_to(exact, (192, 9, 3, 4)), 1e-6
    )
    np.testing.assert_allclose(model.viscosity_values()[..., -1], 2.5e21)
    np.testing.assert_allclose(model.bulk_modulus.value, 4e11)
    np.testing.assert_allclose(model.shear_modulus.value, 1.5e11)


def test_two_close_levels_of_a_3d_file_get_a_boundary_between_them(path):
    change(path.parent / "viscosity", "101\n99\n", "201\n199\n")
    assert set(read(path, "3d_visc_from_file=1").structure.jumps) == {6170e3, 6270e3}


def test_a_profile_is_clipped_between_its_rows_and_rounding_makes_no_jump(path):
    change(
        path.parent / "model", "5573.877 9.8 1e21 1\n6270000 4604.4", "5573.877 9.8 1e21 1\n6270000 4604.5"
    )
    change(
        path.parent / "model",
        "9.8 1e21 1\n6270000 4604.5 11000 5573.877 9.8 1e21",
        "9.8 5e21 1\n6270000 4604.5 11000 5573.877 9.8 1e21",
    )
    planet = read(path, "compressible=1", "VMIN=on", "visc_min=2", "VMAX=on", "visc_max=4").structure.planet
    assert not planet.density.jumps.size and planet.gravity is None
    np.testing.assert_allclose(planet.viscosity.radii[:4], 3485.5e3 + 2784.5e3 * np.array([0, 0.25, 0.75, 1]))
    np.testing.assert_allclose(planet.viscosity.values, np.array([4, 4, 2, 2, 4, 4]) * 1e21)


def test_creep_is_set_by_material_group(path):
    changes = "SDEPV=on", "sdepv_expt=3.5,1", "sdepv_trns=2e6,2e6", "sdepv_bg=0,0", "VMIN=on", "visc_min=1e-3"
    creep = read(path, *changes, "num_mat=2").structure.creep
    assert (creep.exponent.values.tolist(), creep.jumps.tolist()) == ([3.5, 1], [6270e3])
    assert (creep.transition_stress.values, creep.min_viscosity.values) == (2e6, 1e18)
    with pytest.raises(jc.InputError, match=r"model, line 5: .* from 1 to num_mat"):
        read(path, *changes)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("stages", "2 0", "3 0", "stages, line 1: this announces 3 stages"),
        ("stages", "2 0\n", "3 0\n-9 1\n", r"input, line 9: ice_datafile: .*ice\.3.*the 3 stages of"),
        ("stages", "-2 5", "-5 5", "stages, line 3: times must rise"),
        ("stages", "-2 5", "-2 0", "stages, line 3: a stage has a whole number of steps"),
        ("stages", "-2 5", "-2 1e9", "stages, line 3: there may be 20,000 steps"),
        ("model", "6270000", "3000000", "model, line 4: this radius is out of order"),
        ("model", "1e26", "0", "model, line 5: viscosity must be positive"),
        ("input", "0.98430141", "0.5", "input, line 15: rr: the radii are out of order"),
        ("input", "refvisc=1e21", "refvisc=-1e21", "input, line 19: refvisc: must be positive"),
        ("input", "radius=6370e3", "radius=3389e3", "input, line 10: 1Dmodel_datafile: the model runs from"),
        ("viscosity", "\n1e+26", "\n-1e+26", "viscosity, line 1363: viscosity must be positive"),
        ("viscosity", "101\n99\n", "99\n101\n", "viscosity, line 6: this depth is out of order"),
        ("viscosity", "\n1e+26", "", "viscosity, line 2658: the file ends here, too short"),
        ("ice.1", "36 18", "72 36", r"ice\.1, line 649: the file ends here, too short for the 72 x 36 rows"),
        ("ice.1", "36 18", "18 9", r"ice\.1, line 164: the file goes on here"),
        ("ice.1", "36 18", "36 17", r"ice\.1, line 1: a grid has twice as many"),
        ("ice.0", "15 85 0", "15 85", r"ice\.0, line 3: expected 3 values, found 2"),
        ("ice.0", "15 85 0", "15 85 NaN", r"ice\.0, line 3: 'NaN' is not a finite number"),
        ("ocean.2", "15 85 0", "15 85 100", r"ocean\.2, line 3: an ocean function must be from 0 to 1"),
    ],
)
def test_bad_files_get_one_message_with_file_and_line(path, name, old, new, message):
    change(path.parent / name, old, new)
    with pytest.raises(jc.InputError, match=message):
        read(path, *THREE_D)


@pytest.mark.parametrize(
    "changes",
    [
        ["topvbc=1"],
        ["botvbc=1"],
        ["Heaviside=3"],
        ["apply_SLE=1"],
        ["num_perturbations=2"],
        ["perturbmag=0"],
        ["perturbm=3"],
        ["output_ll_max=1"],
        ["radius_outer=2"],
        ["datafile=../c"],
        ["self_gravitation=0", "polar_wander=1"],
        [*ICE, "apply_potential=1"],
        [*ICE, "SLE_lmax=8"],
        [*ICE, "ice_sph_or_grid=1", "NonZero_Init_ICELoad=1"],
    ],
    ids=" ".join,
)
def test_what_cannot_be_done_is_refused_by_name(path, changes):
    with pytest.raises(jc.InputError, match=f"--set {changes[-1].partition('=')[0]}: "):
        read(path, *changes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("accuracy=", "acuracy=", "line 20: acuracy: .* did you mean accuracy?"),
        ("accuracy=1e-4", "Polar_Wander=1", "did you mean polar_wander?"),
        ("self_gravitation=1", "", "self_gravitation: this is missing, and so off"),
        ("num_perturbations=1", "", "default of degree 2, order 2 and size 1"),
        ("coor=3", "", "rr: this has no effect with coor=0"),
        ("density=4604.4", "density=3300", "has this one density"),
        ("accuracy=1e-4", "remove_rigid_rotation=off", "this is always on"),
        ("accuracy=1e-4", "PDEPV=on", "line 20: PDEPV: this is not applied"),
        ("accuracy=1e-4", "low_visc_wedge=1", "low_visc_wedge: this is not applied"),
        ("accuracy=1e-4", "topvbxval=0.5", "topvbxval: this is not applied"),
        ("accuracy=1e-4", "restart=on", "the run starts from its first time"),
    ],
)
def test_citcomsves_silent_traps_get_a_warning(path, old, new, message):
    change(path, old, new)
    with pytest.warns(UserWarning, match=message):
        read(path)


def test_coordinates_that_are_not_the_assumed_ones_get_a_warning(path):
    change(path.parent / "ice.1", "\n15 85", "\n15 -85")
    with pytest.warns(UserWarning, match="line 3: this coordinate is ignored"):
        read_map(path.parent / "ice.1")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("A title\n\n" + text.replace(" ", ",")).encode("utf-8-sig"),
        lambda text: re.sub(r"(\d)e", r"\1D", text.replace(" ", ";").replace(".", ",")).encode(),
    ],
    ids=["UTF-16", "CSV", "decimal commas"],
)
def test_grids_as_people_save_them(path, save):
    for name, reader in (("ice.1", read_map), ("elastic", lambda file: read_volume(file, True)[1])):
        file = path.parent / name
        clean = reader(file)
        file.write_bytes(save(file.read_text()))
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(reader(file), clean)


def test_an_input_whose_keys_have_another_letter_case_is_still_known_as_citcomsves(path):
    text = path.read_text().replace("Heaviside", "heaviside").replace("1Dmodel", "1dmodel")
    path.write_text(text.replace("load_stages", "Load_stages"))
    with (
        pytest.warns(UserWarning, match="did you mean"),
        pytest.raises(
            jc.InputError, match=r"missing: the input has (heaviside|1dmodel|Load)\w*, and letter case"
        ),
    ):
        jc.load(path)
