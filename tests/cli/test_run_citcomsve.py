"""CitcomSVE inputs from the command line, and the files that come of them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import citcomsve_files as files
import jax
import numpy as np
import pytest
from citcomsve_files import ICE

import jaxcitcom as jc
from jaxcitcom.benchmarks.citcomsve_cases import CASES
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cli.main import main
from jaxcitcom.io.citcomsve.keys import GRAVITATIONAL_CONSTANT

EXAMPLES = Path(__file__).parents[2] / "examples/citcomsve"
RADIUS, DENSITY, GRAVITY, MODULUS = 6370e3, 4604.4, 9.8, 1.4305e11
POTENTIAL = 4 * np.pi * GRAVITATIONAL_CONSTANT * DENSITY * RADIUS**2
VOLUME = ["storage_vol=2", "storage_spacing_vol=6"]
GLACIATION = [*ICE, "polar_wander=1", "polar_wander_kf=1.1166", "NonZero_Init_ICELoad=1", "output_ll_max=10"]


def options(changes):
    return [part for change in changes for part in ("--set", change)]


def run(path, changes, folder="out"):
    with pytest.raises(SystemExit) as caught:
        main(["run", str(path), *options([*changes, f"datadir={folder}"])])
    assert caught.value.code == 0
    return path.parent / folder


def table(folder, name):
    skipped = 2 if "sharm" in name else name not in ("Love_numbers", "time")
    return np.loadtxt(folder / f"c.{name}", skiprows=int(skipped))


def surface(folder, name):
    """The rows of all the blocks at the surface."""
    return np.vstack([table(folder, name.format(rank)) for rank in range(1, 48, 2)])


def assert_same_files(folder, other, tolerance):
    names = json.loads((folder / "summary.json").read_text())["files"]
    assert names == json.loads((other / "summary.json").read_text())["files"]
    for name in names:
        if any(kind in name for kind in ("topo_s", "stress_visc", "nodal_disp", "tps_sharm", "horiz_ave")):
            ours, theirs = table(folder, name[2:]), table(other, name[2:])
            assert np.all(np.abs(ours - theirs) <= tolerance * np.abs(ours).max(axis=0) + 1e-10), name


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return files.write(tmp_path_factory.mktemp("citcomsve"))


@pytest.fixture(scope="module")
def loaded(path):
    return run(path, VOLUME)


def test_love_numbers_are_the_semi_analytic_ones(loaded):
    love, reference = table(loaded, "Love_numbers"), np.array(CASES["inc_load_l2m0_16"].table)[[0, 2, 3, 4]]
    assert love[:, 0].tolist() == [0, 3, 5, 6, 9, 10]
    np.testing.assert_allclose(love[[0, 1, 2, 5]][:, [1, 2, 4, 6]], reference * [1, 1, 1, -1], rtol=3e-3)
    assert love[:, [3, 5]].max() < 2e-3


def test_the_surface_files_hold_that_harmonic_at_citcomsves_nodes(loaded):
    (_, h, k, l), (_, *earlier) = np.array(CASES["inc_load_l2m0_16"].table)[[3, 2]]
    colatitude, own = surface(loaded, "coord_s.{}")[:, 0], 1e-6 / 5
    shape = np.sqrt(5 / (16 * np.pi)) * np.array(
        [3 * np.cos(colatitude) ** 2 - 1, -3 * np.sin(2 * colatitude)]
    )
    height, rows = own * POTENTIAL / (GRAVITY * RADIUS), surface(loaded, "topo_s.{}.5")
    exact = h * height * shape[0], (1 + k) * own * shape[0], l * height * shape[1], 0 * colatitude
    np.testing.assert_allclose(rows[:, ::2].T, exact, atol=3e-3 * height)
    increments = surface(loaded, "topo_s.{}.6")
    np.testing.assert_allclose(increments[:, 1::2], increments[:, ::2] - rows[:, ::2], atol=1e-4 * height)
    assert table(loaded, "tps_sharm.3")[3].tolist() == pytest.approx([2, 0, earlier[0] * height, 0], 3e-3)
    assert table(loaded, "init_load_pttl_sharm.0")[3, 2] == pytest.approx(own)
    assert (loaded / "c.topo_s.1.5").read_text().startswith("00005 4.43035e+02 8.86070e+01\n")
    assert not (loaded / "c.topo_s.0.5").exists() and not (loaded / "c.topo_s.1.4").exists()


def test_the_volume_files_run_up_each_column_and_agree_with_the_surface_and_the_means(loaded):
    top = surface(loaded, "nodal_disp.{}.6")[4::5]
    np.testing.assert_allclose(
        top[:, [2, 5, 0, 3, 1, 4]], surface(loaded, "topo_s.{}.6")[:, [0, 1, 4, 5, 6, 7]], atol=3e-11
    )
    for block in (0, 1):
        means = table(loaded, f"horiz_ave.{block}.6")
        nodal = np.vstack([table(loaded, f"stress_visc.{rank}.6") for rank in range(block, 48, 2)])
        np.testing.assert_allclose(nodal.reshape(-1, 5, 2).mean(axis=0), means[:, 1:], rtol=0.05)
    np.testing.assert_allclose(means[[0, 2, 4], :2], [[0.796961, 1], [0.921855, 1], [1, 1e5]], rtol=1e-5)
    assert (loaded / "c.stress_visc.0.6").read_text().startswith("00006 225 ")


def test_the_summary_lists_every_file_and_the_unused_keys(loaded):
    summary = json.loads((loaded / "summary.json").read_text())
    assert {*summary["files"], "summary.json"} == {file.name for file in loaded.iterdir()}
    assert {"cpu_limits_in_seconds", "piterations"} < set(summary["unused_keys"])
    assert "accuracy" not in summary["unused_keys"] and "results.nc" in summary["files"]


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_files_and_spares_another_prefix(
    path, loaded, command, monkeypatch
):
    folder = Path(shutil.copytree(loaded, path.parent / "shared"))
    other = "run", path, "--output", folder, *options([*VOLUME, "datafile=other"])
    assert (command(*other)[0], command(*other, "--force")[0]) == (2, 0)
    assert (folder / "c.topo_s.1.10").exists()
    arguments, checkpoint = (
        ("run", path, "--output", path.parent / "stopped", *options(VOLUME)),
        Run.checkpoint,
    )

    def stop_before_step_6(self, saved, mesh):
        checkpoint(self, saved, mesh)
        if saved["state"].done == 6:
            raise OSError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(Run, "checkpoint", stop_before_step_6)
        patch.setattr(Run, "save_if_due", lambda _, minutes, save: save())
        assert command(*arguments)[0] == 1
    assert command(*arguments, "--resume", "--set", "perturbmag=2e-6")[0] == 2
    status, _, err = command(*arguments, "--resume", "--set", "piterations=1")
    assert (status, "Step 6 of" in err, "Step 7 of" in err) == (0, False, True)
    assert_same_files(path.parent / "stopped", loaded, 0)


def test_bad_input_is_refused_before_anything_compiles(tmp_path, command):
    path, compiled = files.write(tmp_path), []

    def listen(event, *_, **__):
        compiled.extend([event] * ("compil" in event))

    (tmp_path / "ocean.2").unlink()
    jax.monitoring.register_event_duration_secs_listener(listen)
    status, _, err = command("run", path, *options([*ICE, "3d_visc_from_file=1", "compressible=1"]))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert (status, compiled, (tmp_path / "out").exists()) == (2, [], False)
    assert err.count("error") == 1 and "input, line 9: ocean_datafile: there is no file" in err


@pytest.mark.slow
def test_ice_and_sea_level_are_those_of_the_twin(path):
    folder, twin = run(path, GLACIATION, "ice"), jc.solve_radial(jc.load(path, GLACIATION))
    series, degree, order = table(folder, "time_dep"), *np.tril_indices(5)
    assert series.shape == (11, 18)
    # A mean of 100 m of ice, from an ocean on half the planet.
    np.testing.assert_allclose(
        series[:, 7], -2 * 91.74 * np.interp(range(11), [0, 5, 10], [0, 1, 0.5]), rtol=2e-3
    )
    np.testing.assert_allclose(series[-1, [3, 4, 8]], [*twin.polar_motion[-1], twin.sea.shift[-1]], rtol=0.01)
    # The twin cuts the uplift off at the top degree too, which the coast feeds back into those just below.
    for kind, field in (("tps", twin.uplift / RADIUS), ("pttl", twin.geoid * (GRAVITY / POTENTIAL))):
        exact = np.column_stack([field.cos[-1, degree, order], field.sin[-1, degree, order]])
        np.testing.assert_allclose(
            table(folder, f"{kind}_sharm.10")[:15, 2:], exact, atol=0.01 * np.abs(exact).max()
        )
    # The ice's first moment is 50 m along its axis, and the ocean's a quarter of its depth toward the south.
    axis = np.array([0.6 * np.cos(np.radians(40)), 0.6 * np.sin(np.radians(40)), 0.8])
    shift = 917.4 * (50 * axis + [0, 0, 50]) * 4 * np.pi * GRAVITATIONAL_CONSTANT / GRAVITY
    np.testing.assert_allclose(series[:6, 15:].sum(axis=0), shift, rtol=0.01)
    np.testing.assert_allclose(series[:6, 12:15].sum(axis=0), shift, rtol=0.1)
    colatitude, longitude = np.degrees(surface(folder, "coord_s.{}").T)
    heights = np.concatenate([table(folder, f"ice_height.{rank}.2.6") for rank in range(1, 48, 2)])
    np.testing.assert_allclose(heights, files.thickness(longitude, 90 - colatitude) / 2, atol=6)
    first, second = (
        table(folder, name)[:, 2:] for name in ("iceload_stage1_sharm.1", "iceload_stage2_sharm.6")
    )
    assert first[1, 0] == pytest.approx(917.4 * 120 * np.sqrt(4 * np.pi / 3) / 5 * GRAVITY / MODULUS, 0.01)
    np.testing.assert_allclose(second, -first / 2, atol=1e-12)


@pytest.mark.slow
def test_two_ranks_write_the_files_of_one(path, loaded, mpiexec):
    folder = path.parent / "ranks"
    done = mpiexec(2, "-m", "jaxcitcom", "run", path, "--output", folder, *options(VOLUME))
    assert done.returncode == 0, done.stderr
    assert_same_files(folder, loaded, 1e-3)


@pytest.mark.slow
def test_without_self_gravitation_the_stress_of_a_compressible_mantle_bears_the_load(path):
    changes = "compressible=1", "1Dmodel_g_from_file=1", "self_gravitation=0", "storage_vol=3", "perturbm=1"
    folder = run(path, [*changes, "stokes_flow_only=on", "mgunitx=4", "mgunity=8"], "weightless")
    colatitude, longitude = surface(folder, "coord_s.{}").T
    load = -np.sqrt(15 / (16 * np.pi)) * np.sin(2 * colatitude) * np.cos(longitude) * 1e-6 * RADIUS * DENSITY
    stress = surface(folder, "stress_tensor.{}.0")[4::5, [2, 4, 5]] * MODULUS / GRAVITY
    np.testing.assert_allclose(stress.T, [-load, 0 * load, 0 * load], atol=0.02 * load.max())
    assert table(folder, "Love_numbers")[4] == pytest.approx(-1)


@pytest.mark.slow
def test_creep_lowers_the_viscosity_that_is_written(path):
    creep = "SDEPV=on", "num_mat=2", "sdepv_expt=3,1", "sdepv_trns=5e4,5e4", "sdepv_bg=0,0"
    folder = run(path, [*creep, "storage_vol=1", "mgunitx=1", "mgunity=2"], "creep")
    viscosity, stress = table(folder, "stress_visc.0.5").reshape(-1, 5, 2)[:, 1].T
    assert viscosity.min() < 0.8
    np.testing.assert_allclose(viscosity, 1 / (1 + (stress * MODULUS / 5e4) ** 2), rtol=0.15)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples") / "citcomsve"
    shutil.copytree(EXAMPLES, folder, ignore=shutil.ignore_patterns("data", "output"))
    subprocess.run([sys.executable, folder / "make_data.py", "--offline"], check=True)
    return folder


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_example_loads(examples):
    inputs = sorted(examples.glob("*_*[!y]"))
    assert len(inputs) == 8
    for file in inputs:
        model = jc.load(file, ["mgunitx=1", "mgunity=1", "output_ll_max=8"])
        assert model.is_compressible != file.name.endswith("incompressible")
        assert np.isin(model.planet.jumps, model.mesh.radii.round()).all()


@pytest.mark.slow
def test_the_example_with_polar_wander_gives_the_semi_analytic_love_numbers(examples):
    folder = run(examples / "load_l2m1", ["datafile=c", "mgunitx=2", "mgunity=2", "output_ll_max=4"])
    love, reference = (
        table(folder, "Love_numbers"),
        np.array(CASES["prem_load_l2m1_pw_16"].table)[[0, 2, 5, 6]],
    )
    np.testing.assert_allclose(love[[0, 1, 10, 40]][:, [1, 2, 4, 6]], reference, atol=3e-3)
