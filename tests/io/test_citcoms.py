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
from jaxcitcom.cases.kinds.translated import write_case
from jaxcitcom.convection.problem import ConvectionProblem
from jaxcitcom.io.citcoms.keys import KNOWN

RADIUS, SECONDS = 6371e3, 6371e3**2 / 1e-6
MEGAYEAR = 1e6 * jc.YEAR


@pytest.fixture
def path(tmp_path):
    return files.write(tmp_path)


def values_of(path, *changes):
    return read_case(path, changes).translation.values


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


# What CitcomS's converter, Py2C, writes for a .cfg file that sets none of these.
FRONT_END = """
rayleigh=100000 surfaceT=0.1 finetunedt=0.9 fixed_timestep=0.0 radius_inner=0.55 radius_outer=1 toptbc=1
toptbcval=0 bottbc=1 bottbcval=1 radius=6.371e+06 density=3340.0 thermdiff=1e-06 gravacc=9.81 thermexp=3e-05
refvisc=1e+21 cp=1200 density_above=1030.0 density_below=6600.0 z_lith=0.014 z_410=0.06435 z_lmantle=0.105
z_cmb=0.439 zero_elapsed_time=1 tic_method=0 half_space_age=40 mantle_temp=1.0 blob_radius=0.063 blob_dT=0.18
output_ll_max=20 self_gravitation=0 reference_state=1 refstate_file=refstate.dat vel_bound_file=bevel.dat
mat_file=mat.dat lith_age_file=age.dat lith_age_depth=0.0314 start_age=40 temp_bound_file=btemp.dat
clapeyron410=0.0235 transT410=0.78 width410=0.0058 clapeyron670=-0.0235 transT670=0.78 width670=0.0058
clapeyroncmb=-0.0235 transTcmb=0.875 widthcmb=0.0058 tracers_per_element=10 z_interface=0.7
chemical_buoyancy=1 buoyancy_ratio=1.0 VISC_UPDATE=1 num_mat=4 visc0=1,1,1,1 rheol=3 viscE=1,1,1,1
viscT=1,1,1,1 viscZ=1,1,1,1 sdepv_expt=1,1,1,1 pdepv_a=1e20,1e20,1e20,1e20 pdepv_b=0,0,0,0
pdepv_y=1e20,1e20,1e20,1e20 pdepv_eff=1 cdepv_ff=1,1 visc_min=0.001 visc_max=1000 z_layer=-999,-999,-999,-999
TDEPV=0 nodex=9 nodey=9 nodez=9 theta_min=1.0708 theta_max=2.0708 fi_min=0 fi_max=1 num_perturbations=1
perturbl=1 perturbm=1 perturblayer=5 perturbmag=0.05 storage_spacing=100 accuracy=1.0e-4 maxstep=1
"""


@pytest.mark.parametrize(
    "settings",
    [
        "VMAX=on VMIN=on TDEPV=on rheol=4",
        "TDEPV=on rheol=2 SDEPV=on PDEPV=on CDEPV=on tracer=on tracer_flavors=2",
        "visc0=1,2,3,4 nodez=257 dissipation_number=0.5 Ra_410=1 Ra_670=1 Ra_cmb=1 tic_method=2",
        "topvbc=1 file_vbcs=1 file_tbcs=1 lith_age=1 lith_age_time=1 mat_control=1 reference_state=0",
        "nproc_surf=12",
    ],
)
def test_a_sectioned_file_is_the_flat_one_that_citcoms_converts_it_to(tmp_path, settings):
    for age in range(41):
        for name, row, count in (("bevel", f"{age} 1", 81), ("btemp", age / 99, 81), ("age", age, 81)):
            (tmp_path / f"{name}.dat{age}").write_text(f"{row}\n" * count)
        (tmp_path / f"mat.dat{age}.0").write_text(f"1 1 {age + 1}\n" * 512)
    (tmp_path / "refstate.dat").write_text("1.5 1 1 1 0 0 0\n" * 9)
    (tmp_path / "old.cfg").write_text("[CitcomS.solver]\n" + settings.replace(" ", "\n"))
    (tmp_path / "flat").write_text(FRONT_END + settings)
    old, flat = (read_case(tmp_path / name).translation for name in ("old.cfg", "flat"))
    assert old.values == flat.values
    assert all(old.attached[name].identical(data) for name, data in flat.attached.items())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("low_visc_wedge=on", "low_visc_wedge: it needs tracer=on"),
        ("toplayerbc=1", "toplayerbc: it needs topvbc=1"),
        ("temperature_bound_adj=1", "temperature_bound_adj: it needs a regional box, lith_age=1"),
        ("ellipticity=0.003", "ellipticity: this is not supported"),
        ("toptbc_pole=on", "it needs the whole shell"),
        ("toptbc_pole=on toptbc=0", "it needs toptbc=1"),
        ("blob_bc_persist=on file_tbcs=1", "file_tbcs gives the top's temperature"),
        ("psrw=on", "since it is a trial in CitcomS"),
        ("slab_assim=1", "slab_assim: this belongs to EarthByte's fork.*initial temperature"),
        ("internal_vbcs_file=1", "internal_vbcs_file: this belongs to EarthByte's fork"),
        ("lith_age_depth_function=on", "EarthByte's fork.*lith_age_time=1"),
        ("lith_age=1 lith_age_exponent=1", "lith_age_exponent: this belongs to EarthByte's fork"),
        ("TDEPV=on rheol=24", "rheol: .*EarthByte's fork"),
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


@pytest.mark.parametrize(
    ("keys", "factor", "expected"),
    [
        ("rheol=5 VMAX=on visc_max=100 VMIN=on visc_min=0.001", 0.01, 1.0),
        ("rheol=5 VMAX=on visc_max=100", 100, 100),
        ("rheol=5 VMAX=on visc_max=1e9 VMIN=on visc_min=1e7", 10, 1e8),
        ("rheol=5 VMAX=on visc_max=100 CDEPV=on cdepv_ff=0.001,1 tracer=on tracer_flavors=2", 0.5, 0.05),
        ("rheol=3 VMAX=on visc_max=100", 0.01, 100),
        ("rheol=5 TDEPV=off visc0=200,200,200,200 VMAX=on visc_max=100", 0.01, 2),
    ],
)
def test_only_rheol_5_limits_the_viscosity_before_the_factor_of_a_weak_zone_too(path, keys, factor, expected):
    """The cold surface's viscosity, as CitcomS orders the steps. The law alone gives exp(40 / 3), or 6e5."""
    for age in range(3):
        path.with_name(f"mat{age}.0").write_text(f"1 1 {factor}\n" * 256)
    model = jc.load(path, f"TDEPV=on viscE=10,10,10,10 viscT=0.5,0.5,0.5,0.5 mat_control=1 {keys}".split())
    cold = jnp.zeros(model.mesh.quadrature_shape)
    viscosity = ConvectionProblem(model).viscosity(1e21, jnp.array(0.0), cold, jnp.stack([cold + 1, cold]))
    np.testing.assert_allclose(viscosity.of_rate(None), expected, rtol=1e-9)


def eastward(model, megayears):
    """The top's velocity in cm/yr, where the file of each age holds that age."""
    return np.mean(model.moving["top"].at(jnp.array(megayears * MEGAYEAR))[:, 1]) * 100 * jc.YEAR


@pytest.fixture
def plates(path):
    """An input with files to 14 Myr, and the output of a run that ended after 2 Myr."""
    for age in range(15):
        path.with_name(f"velocity{age}").write_text(f"0 {age}\n" * 45)
        path.with_name(f"top{age}").write_text(f"{age / 100}\n" * 45)
    header = f"2 405 {2 * MEGAYEAR / SECONDS}\n1 405\n"
    path.with_name("old.velo.0.2").write_text(header + "0 0 0 0.5\n" * 405)
    settings = "topvbc=1 file_vbcs=1 file_tbcs=1 start_age=10 maxstep=1 fixed_timestep=7.775e-7"
    path.write_text(f"{files.BOX} nprocx=1 nprocz=1 datafile_old=old {settings}")
    return path


def test_a_negative_rayleigh_number_runs_the_plates_backwards(plates):
    """CitcomS gives -10 and then -11 cm/yr, and a top of 0.10 and then 0.11."""
    model = jc.load(plates, ["rayleigh=-1000"])
    assert [eastward(model, time) for time in (0, 1)] == pytest.approx([-10, -11])
    assert model.heat[1].value.at(jnp.array(MEGAYEAR)) == pytest.approx(0.11)
    assert eastward(jc.load(plates, ["rayleigh=-1000", "start_age=10.25"]), 1) == pytest.approx(-11.25)
    with pytest.warns(UserWarning, match="stop at an age of 14 Myr"):
        assert values_of(plates, "rayleigh=-1000", "maxstep=9")["time"]["end"] == 4


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", 8),
        ("zero_elapsed_time=1", 10),
        ("rayleigh=-1000", -12),
        ("reset_startage=1", 0),
        ("reset_startage=1 zero_elapsed_time=1", 2),
        ("reset_startage=1 rayleigh=-1000", -4),
    ],
)
def test_a_run_from_old_files_starts_at_the_age_that_citcoms_takes(plates, keys, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jc.load(plates, ["tic_method=-1", "solution_cycles_init=2", *keys.split()])
    assert eastward(model, 0) == pytest.approx(expected, abs=1e-9)
    assert any("replaces start_age" in str(warning.message) for warning in caught) == ("reset" in keys)


def test_an_unset_z_layer_leaves_the_named_depths_and_a_set_one_says_that_it_needs_num_mat(path):
    assert values_of(path, "visc0=9,1,1,1", "z_lith=0.2", "z_layer=-999,-999,-999,-999") == values_of(
        path, "visc0=9,1,1,1", "z_lith=0.2"
    )
    path.write_text(files.BOX.replace("num_mat=4", "z_layer=0.2,0.45 visc0=9,1"))
    with pytest.warns(UserWarning, match="CitcomS would use one layer"):
        assert values_of(path)["viscosity"]["radial"]["values"] == [9e21, 1e21]


def test_the_forks_fifth_column_of_the_reference_state_is_refused(path):
    path.with_name("state").write_text("1 1 1 1 1\n" * 8 + "1 1 1 1 0.2\n")
    with pytest.raises(jc.InputError, match=r"state, line 9: .*EarthByte's fork"):
        values_of(path, "reference_state=0", "dissipation_number=0.5")


def test_a_box_may_be_one_element(path):
    changes = "nodex=3 nodey=3 nodez=3 nprocx=1 nprocz=1 perturblayer=2"
    assert jc.load(path, changes.split()).mesh.element_shape == (1, 1)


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
    return model, jc.load(write_case(case.translation, path.parent / "new/case.toml", False)[0])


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
