import citcoms_files as files
import numpy as np
import pytest
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.benchmarks.zhong2008 import REFERENCE, SheetCase
from jaxcitcom.cases import read_case
from jaxcitcom.cases.driver.run import Run

EVERYTHING = "output_optional=surf,botm,horiz_avg,stress,pressure,comp_el,comp_nd,tracer write_q_files=2"
TRACED = f"tracer=on tracer_flavors=3 z_interface=0.775,0.6625 buoyancy_ratio=0,0 {EVERYTHING} tic_method=3\n"


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    path = files.write(tmp_path_factory.mktemp("citcoms"), files.BOX + TRACED)
    Run(path.parent / "out").start(read_case(path))
    return path


def test_each_rank_has_its_block_and_the_reader_joins_them(box):
    out = box.parent / "out"
    assert sorted(path.name for path in out.glob("*surf*.4")) == ["run.surf.1.4", "run.surf.3.4"]
    assert (out / "run.velo.2.0").read_text().startswith("0 125 0.00000e+00\n  1     125\n")
    places = np.loadtxt(out / "run.coord.3", skiprows=1)
    np.testing.assert_allclose(
        places[[0, 1, 5, 25]],
        [[1.5708, 3, 0.775], [1.5708, 3, 0.83125], [1.6958, 3, 0.775], [1.5708, 3.125, 0.775]],
    )
    old, ours = jc.io.read_citcoms(out / "run", 4), xr.load_dataset(out / "results.nc")
    assert dict(old.sizes) == {"cap": 1, "y": 5, "x": 9, "z": 9}
    assert old.velocity_up.max() == pytest.approx(ours.velocity_up.max().item() * 6371e3 / 1e-6, rel=1e-5)
    assert old.elapsed_time == pytest.approx(np.loadtxt(out / "run.time")[4, 1], rel=1e-4)
    assert np.loadtxt(out / "run.qt.dat")[0, 1] == pytest.approx(0.55 / 0.45, rel=1e-3)


def test_the_stress_on_the_top_is_its_topography(box):
    old = jc.io.read_citcoms(box.parent / "out/run", 0)
    stress = old.stress_up_up.isel(z=-1)
    np.testing.assert_allclose(-stress, old.top_topography, atol=0.1 * abs(stress).max().item())


def test_tracers_and_composition_lie_in_their_layers(box):
    out = box.parent / "out"
    tracers = [np.loadtxt(out / f"run.tracer.{rank}.0", skiprows=1) for rank in range(4)]
    assert sum(map(len, tracers)) == 2560 and set(tracers[0][:, 3]) == {1, 2} and set(tracers[3][:, 3]) == {0}
    assert tracers[3][:, 0].min() >= 1.5708
    np.testing.assert_array_equal(
        np.loadtxt(out / "run.comp_el.0.0", skiprows=2)[:4], [[0, 1]] * 2 + [[1, 0]] * 2
    )
    assert np.loadtxt(out / "run.horiz_avg.0.0").shape == (5, 6)


def test_a_run_starts_from_gzipped_output_at_its_time(box, command):
    assert command("run", box, "--set=output_format=ascii-gz", "--set=datadir=packed/%RANK")[0] == 0
    assert (box.parent / "packed/3/4/t.3.4.gz").exists()
    old = ["tic_method=-1", "datadir_old=packed/%RANK", "solution_cycles_init=4", "tracer_ic_method=2"]
    status, _, err = command(
        "run", box, *(f"--set={change}" for change in old), "--output", box.parent / "on"
    )
    assert status == 0, err
    before, after = (
        jc.io.read_citcoms(box.parent / name, step) for name, step in (("out/run", 4), ("on/run", 0))
    )
    np.testing.assert_allclose(after.temperature, before.temperature, atol=1e-6)
    assert after.elapsed_time == before.elapsed_time


def test_a_run_that_kept_its_checkpoint_is_extended_as_if_unbroken(box, command):
    folder, kept = box.parent / "extended", "--set=checkpointFrequency=2"
    assert command("run", box, "--set=maxstep=2", kept, "--output", folder)[0] == 0
    status, _, err = command("run", box, "--output", folder, "--resume")
    assert status == 0, err
    assert (folder / "run.velo.0.0").exists() and not (folder / "checkpoint").exists()
    extended, unbroken = (xr.load_dataset(own / "results.nc") for own in (folder, box.parent / "out"))
    np.testing.assert_allclose(extended.temperature, unbroken.temperature, atol=1e-5)
    assert len(np.loadtxt(folder / "run.time")) == 5
    status, _, err = command("run", box, "--set=maxstep=6", "--output", folder, "--resume")
    assert status == 2 and "kept no checkpoint" in " ".join(err.split())


def test_a_layer_of_viscosity_that_holds_no_element_is_named(box):
    with pytest.warns(UserWarning, match="layer 1 and 3 here"):
        read_case(box, ["num_mat=4", "visc0=5,0.2,1,10"])


def test_a_converted_case_gives_the_same_result_and_replaces_nothing(box, command):
    assert command("convert", box)[0] == 0
    case = box.with_name("input.toml")
    assert "# rayleigh\nexpansivity" in case.read_text()
    assert command("convert", box)[0] == command("convert", box, "-o", box, "--force")[0] == 2
    assert command("run", case, "--output", box.parent / "new")[0] == 0
    xr.testing.assert_equal(*(xr.load_dataset(box.parent / name / "results.nc") for name in ("out", "new")))


def test_a_positive_heat_flux_warms_the_mantle_through_either_boundary(tmp_path):
    """CitcomS gives 1.0469 and 1.0525 on 65 radial nodes with 200 steps, and 1.027 and 1.033 on 5 with 2."""
    keys = "nodex=3 nodey=3 nodez=33 nprocx=1 nprocz=1 toptbc=0 toptbcval=1 bottbc=0 bottbcval=1 tic_method=3"
    keys += " rayleigh=1000 perturbmag=1e-6 fixed_timestep=1e-4 maxstep=20"
    temperature = jc.solve(jc.load(files.write(tmp_path), keys.split())).temperature
    np.testing.assert_allclose(temperature.mean(axis=0)[np.array([0, -1])], [1.0469, 1.0525], atol=3e-4)


@pytest.mark.slow
def test_two_ranks_write_the_same_files(box, mpiexec):
    done = mpiexec(2, "-m", "jaxcitcom", "run", box, "--output", box.parent / "two")
    assert done.returncode == 0, done.stderr
    for one in (box.parent / "out").glob("run.*.4"):
        first, second = (np.array(p.read_text().split(), float) for p in (one, box.parent / "two" / one.name))
        np.testing.assert_allclose(first, second, atol=2e-3 * np.abs(first).max(), err_msg=one.name)


def test_the_sheet_has_the_propagator_geoid_in_metres(tmp_path, command):
    """Zhong et al. (2008), Table 2. The unit of the geoid is 4 pi G R times that of stress, over g^2."""
    keys = "nproc_surf=12 nodex=9 nodey=9 nprocx=2 nprocy=2 tic_method=90 perturbl=2 rayleigh=1 bottbcval=0"
    keys += " stokes_flow_only=on self_gravitation=on density=3300 density_above=0 density_below=8700"
    keys += " gravacc=9.8 radius=6370e3 output_ll_max=2 output_optional=geoid,surf"
    status, _, err = command("run", files.write(tmp_path, files.BOX + keys))
    assert status == 0, err
    geoid, published = (
        np.loadtxt(tmp_path / "out/run.geoid.1.0", skiprows=1),
        REFERENCE[SheetCase(False, 2, 0.5)],
    )
    stress = 1e21 * 1e-6 / 6370e3**2
    unit = 4 * np.pi * 6.6742e-11 * 6370e3 * stress / 9.8**2
    assert geoid[3, 2] / unit == pytest.approx(published["geoid"], rel=2e-3)
    old = jc.io.read_citcoms(tmp_path / "out/run", 0)
    assert dict(old.sizes) == {"cap": 12, "y": 9, "x": 9, "z": 9}
    assert old.latitude[0, 0, 0] == pytest.approx(90 - 180 / 64, abs=1e-4)
    harmonic = np.sqrt(5 / (16 * np.pi)) * (3 * np.sin(np.radians(old.latitude)) ** 2 - 1)
    np.testing.assert_allclose(old.top_topography, 0.419190 * harmonic, atol=0.01)
