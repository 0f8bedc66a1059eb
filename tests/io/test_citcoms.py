"""CitcomS inputs as models. Expected values are the formulae of CitcomS 3.3.1, or its output."""

import warnings

import citcoms_files as files
import citcomsve_files
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import erf, erfc

import jaxcitcom as jc
from jaxcitcom.cases import read_case
from jaxcitcom.cases.translated import write_case
from jaxcitcom.io.citcoms.keys import KNOWN

RADIUS, SECONDS = 6371e3, 6371e3**2 / 1e-6
MEGAYEAR = 1e6 * jc.YEAR


@pytest.fixture
def path(tmp_path):
    return files.write(tmp_path)


def values_of(path, *changes):
    return read_case(path, changes).translation().values


def column(model, field):
    """At the corner where both coordinates are least."""
    return np.asarray(
        model.mesh.evaluate(field, np.degrees(3), 90 - np.degrees(1.0708), files.RADII * RADIUS)
    )


@pytest.mark.parametrize(
    ("line", "meant", "cause"),
    [
        ("Q0 = 7", "Q0=7", "lose this value to a blank"),
        ("visc0=1, 2, 3, 4", "visc0=1,2,3,4", "lose this value to a blank"),
        ("filter_temp=true", "filter_temp=on", "would read true as off"),
        ("topvbc=1 file_vbcs=on", "topvbc=1 file_vbcs=1", "would read on as off"),
        ("Q0=1 ; rayleigh=3", "Q0=1", "taken as a comment"),
        ("q0=2", "Q0=2", "letter case"),
        ("visc0=5,2", "visc0=5,2,1,1", "the rest are 1"),
    ],
)
def test_what_citcoms_would_misread_is_taken_as_meant_with_a_warning(path, line, meant, cause):
    path.write_text(files.BOX + line)
    with pytest.warns(UserWarning, match=f"line 12.*{cause}"):
        found = values_of(path)
    path.write_text(files.BOX + meant)
    assert found == values_of(path)


def test_minstep_alone_ends_the_run(path):
    path.write_text(files.BOX.replace("maxstep", "minstep"))
    with pytest.warns(UserWarning, match="would go on to maxstep"):
        assert values_of(path)["time"]["steps"] == 4


def test_a_sectioned_file_has_the_defaults_of_the_python_front_end(path):
    sectioned = path.with_name("old.cfg")
    sectioned.write_text(
        "[CitcomS]\nsteps = 4 ; a comment\n[CitcomS.launcher]\nnodes = 4\n[CitcomS.controller]\n"
        "monitoringFrequency = 2\n[CitcomS.solver.visc]\nvisc0 = 10, 1, 1, 30\n"
        "[CitcomS.solver.bc]\ntopvbc = 1\n"
    )
    same = "nodey=9", "fi_min=0", "fi_max=1", "perturbm=1", "visc0=10,1,1,30", "topvbc=1"
    assert values_of(sectioned) == values_of(path, *same)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("low_visc_wedge=on", "low_visc_wedge: this is not supported"),
        ("restart=on", "binary checkpoints are not read"),
        ("tic_method=4", "must be one of"),
        ("topvbc=2", "go together"),
        ("file_vbcs=1", "needs topvbc=1"),
        ("Ra_670=1e4", "width670"),
        ("perturblayer=12", "from 1 to 9"),
        ("theta_max=4", "within 0 to pi"),
        ("nodex=8", "cannot be divided"),
        ("tic_method=-1", "datafile_old: there is no file"),
        ("SDEPV=on sdepv_expt=1,1,1,0.5", "sdepv_expt: as viscosity.laws.0: exponent"),
        ("mat_control=1 start_age=5", "there is no file .*mat5.0"),
        ("topvbc=1 file_vbcs=1 nodey=7", "velocity2, line 45: the file ends here"),
        ("datafile=../run", "give any folder as datadir"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(path, change, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.load(path, change.split())


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(sorted(KNOWN)), st.sampled_from(["0", "-1", "2", "1e300", "on", "x", "1,", "0.5", "''"])
)
def test_no_value_of_any_key_gives_a_traceback(path, key, value):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert values_of(path, *files.FILED, f"{key}={value}")["kind"] == "convection"
        except jc.InputError as error:
            assert path.parent.name in str(error)


HEIGHT, REACH = (files.RADII - 0.55) / 0.45, 2 * np.sqrt(5000 * MEGAYEAR / SECONDS)
TOP, BOTTOM = erfc((1 - files.RADII) / REACH), erfc((files.RADII - 0.55) / REACH)
WAVE = 0.05 * np.sin(np.pi * HEIGHT)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (1, 1 - 0.9 * TOP),
        (
            2,
            0.7
            - 0.6 * TOP
            + 0.18 * np.exp(-np.abs(files.RADII - 0.8) / 0.2) * (np.abs(files.RADII - 0.8) < 0.2),
        ),
        (3, 0.1 + 0.8 * (1 - HEIGHT) * 0.55 / files.RADII + WAVE),
        (10, 0.7 - 0.6 * TOP + WAVE),
        (11, 0.7 + 0.2 * BOTTOM + WAVE),
        (12, 0.7 - 0.6 * TOP + 0.2 * BOTTOM + WAVE),
    ],
)
def test_each_initial_temperature(path, method, expected):
    keys = "toptbcval=0.1 bottbcval=0.9 mantle_temp=0.7 half_space_age=5000"
    keys += " blob_center=1.0708,3,0.8 blob_radius=0.2"
    model = jc.load(path, [f"tic_method={method}", *keys.split()])
    np.testing.assert_allclose(column(model, model.temperature)[1:-1], expected[1:-1], atol=1e-9)


@pytest.mark.parametrize("layer", [4, 5])
def test_a_perturbed_layer_keeps_its_heat_on_either_kind_of_node(path, layer):
    model = jc.load(path, [f"perturblayer={layer}"])
    simpson = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 3
    assert simpson @ (column(model, model.temperature) - 1 + HEIGHT) == pytest.approx(0.05, rel=0.02)


T, DEPTH, RATE = 0.4, 0.3, 30.0


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("rheol=1", 2 * np.exp(3 * (0.5 - T))),
        ("rheol=2", 2 * np.exp(-T / 0.5)),
        ("rheol=3", 2 * np.exp(3 / (T + 0.5) - 3 / 1.5)),
        ("rheol=4", 2 * np.exp((3 + 4 * DEPTH) / (T + 0.5))),
        ("rheol=6", 2 * np.exp(3 * (0.5 - T) + 4 * DEPTH)),
        ("rheol=7", 2 * np.exp((3 + 4 * DEPTH) / (T + 0.5) - (3 + 4 * 0.45) / 1.5)),
        ("rheol=8 T_sol0=-1", 0.2 * np.exp(3 / (T + 0.5) - 3 / 1.5)),
        ("rheol=10 T_sol0=-0.9", 2 * np.exp(3 / (T + 0.5) - 3 / 1.5)),
        ("rheol=11 viscTe=0,0,0,0.7", 2 * np.exp(3 / (T + 0.5) - 3 / 1.2)),
        ("TDEPV=off SDEPV=on sdepv_expt=1,1,1,3", 2 ** (1 / 3) * RATE ** (-2 / 3)),
        ("TDEPV=off SDEPV=on sdepv_expt=1,1,1,2 sdepv_rheol=2 sdepv_trns=1,1,1,30", 2 / (1 + 2)),
        ("TDEPV=off PDEPV=on pdepv_a=1,1,1,30 pdepv_b=0,0,0,100", 1 / (1 / 2 + 1)),
        ("TDEPV=off PDEPV=on pdepv_y=1,1,1,30 pdepv_eff=off pdepv_offset=0.25", 0.75),
        ("TDEPV=off CDEPV=on cdepv_ff=1,9 tracer=on tracer_flavors=2", 6),
        ("rheol=1 VMAX=on visc_max=1.5 VMIN=on visc_min=0.1", 1.5),
    ],
)
def test_each_law_of_viscosity(path, keys, expected):
    common = "TDEPV=on visc0=1,1,1,2 viscE=0,0,0,3 viscT=1,1,1,0.5 viscZ=0,0,0,4"
    model, radius = jc.load(path, f"{common} {keys}".split()), np.array((1 - DEPTH) * RADIUS)
    at = jc.laws.Conditions(jnp.array(T), RADIUS - radius, radius, jnp.array([0.5, 0.5]), RATE / 2 / SECONDS)
    viscosity = model.flow.viscosity.at(radius)
    for law in model.laws:
        viscosity = law(viscosity, at)
    assert float(viscosity) == pytest.approx(1e21 * expected)


def test_a_layer_ends_on_the_last_node_above_its_base_and_elements_end_there(path):
    model = jc.load(path, ["visc0=100,1,1,1", "z_lith=0.11"])
    assert model.flow.viscosity.jumps == pytest.approx([0.94375 * RADIUS])
    assert model.mesh.radii / RADIUS == pytest.approx(files.RADII[[0, 2, 4, 6, 7, 8]])


def test_the_steps_are_those_of_citcoms_unless_longer_ones_are_asked_for(path):
    """CitcomS takes steps of 1.03043e-3 on 12 x 8^3 elements."""
    changes = [*files.SHELL, "nodex=9", "nodey=9"]
    assert values_of(path, *changes)["time"]["max_step"] * MEGAYEAR / SECONDS == pytest.approx(
        1.03043e-3, 1e-5
    )
    assert values_of(path, *changes, "time.courant=3")["time"] == {"steps": 4, "courant": 3}


def test_files_are_interpolated_in_age_and_read_in_citcoms_order(path):
    model = jc.load(path, files.FILED)
    mesh, now = model.mesh, jnp.array(0.25 * MEGAYEAR)
    colatitude, longitude = (
        np.radians(mesh.tabulate(f, "top")) for f in (lambda p: 90 - p.latitude, lambda p: p.longitude % 360)
    )
    velocity = model.moving["top"].at(now) * 100 * jc.YEAR
    np.testing.assert_allclose(velocity[:, :2], np.column_stack([1.25 + colatitude, longitude]), atol=1e-6)
    np.testing.assert_allclose(model.heat[1].value.at(now), 0.125 + 0.01 * longitude, atol=1e-7)
    np.testing.assert_allclose(model.lithosphere.age.at(40 * now) / MEGAYEAR, 1000 * colatitude, rtol=1e-6)
    factor = mesh.evaluate(model.viscosity_factor.at(now), 180, 90 - np.degrees([1.08, 2.06]), 0.7 * RADIUS)
    np.testing.assert_allclose(factor, [2.25, 9.25])
    assert model.swarm.flavour.ravel()[:3].tolist() == [1, 0, 1]
    assert float(model.mantle.density.at(0.6 * RADIUS)) == pytest.approx(1.4 * 3340)


def test_ages_without_times_give_the_initial_lithosphere(path):
    path.with_name("age").write_text(path.with_name("age0").read_text())
    with pytest.warns(UserWarning, match="taken in Myr"):
        model = jc.load(path, ["lith_age=1", "lith_age_depth=0.06", "mantle_temp=0.8"])
    cooled = 0.8 * erf(0.05625 / (2 * np.sqrt(1070.8 * MEGAYEAR / SECONDS)))
    np.testing.assert_allclose(column(model, model.temperature)[-3:], [0.8, cooled, 0], atol=1e-9)


def assert_same_models(first, second):
    first, second = (jax.tree.leaves(eqx.filter(model, eqx.is_array)) for model in (first, second))
    assert len(first) == len(second)
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(
            one, other, rtol=1e-9, atol=1e-9 * np.abs(np.asarray(one, float)).max(initial=0)
        )


def converted(path, changes):
    case = read_case(path, changes)
    model = case.build(None)
    return model, jc.load(write_case(case.translation(), path.parent / "new/case.toml", False)[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "changes",
    [
        [*files.FILED, "dissipation_number=0.5", "gruneisen=1", "Ra_670=1e4", "width670=0.01", "Q0=3"],
        [*files.SHELL, "tic_method=90", "stokes_flow_only=on", "botvbc=1", "TDEPV=on", "viscE=1,2,3,4"],
        ["coor=1", "topvbc=2", "pseudo_free_surf=1", "bottbc=0", "botvbxval=3", "tracer=on", "tic_method=12"],
    ],
)
def test_a_converted_case_is_the_same_model(path, changes):
    first, second = converted(path, changes)
    assert eqx.tree_equal(first, second)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "changes",
    [
        [
            "compressible=1",
            "apply_potential=1",
            "SDEPV=on",
            "num_mat=2",
            "sdepv_expt=3,1",
            "sdepv_trns=1e5,1e5",
            "sdepv_bg=0,0",
        ],
        [
            *citcomsve_files.ICE,
            "NonZero_Init_ICELoad=1",
            "polar_wander=1",
            "3d_visc_from_file=1",
            "3d_elastic_from_file=1",
        ],
    ],
)
def test_a_converted_citcomsve_case_is_the_same_problem(tmp_path, changes):
    first, second = converted(citcomsve_files.write(tmp_path), changes)
    np.testing.assert_allclose(first.steps.times, second.steps.times, rtol=1e-12)
    assert (first.outputs, first.solver) == (second.outputs, second.solver)
    np.testing.assert_allclose(first.viscosity_values(), second.viscosity_values(), rtol=1e-9)
    radii = first.mesh.quadrature_radii
    np.testing.assert_allclose(first.planet.gravity_at(radii), second.planet.gravity_at(radii))
    for name in ("mesh", "forcing", "shear_modulus", "rotation"):
        assert_same_models(getattr(first, name), getattr(second, name))
