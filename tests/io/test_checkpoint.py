import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored

import jaxcitcom as jc
from jaxcitcom.core import run
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.io.storage.names import stored_names


@pytest.fixture(scope="module")
def mesh():
    return stored.shell()


@pytest.fixture
def folder(mesh, tmp_path):
    jc.save_checkpoint(tmp_path / "saved", mesh, stored.state(mesh), {"step": 7})
    return tmp_path / "saved"


def test_a_job_killed_while_it_saves_leaves_the_last_checkpoint(mesh, folder):
    with subprocess.Popen(
        [sys.executable, stored.__file__, "stall", folder, "0"], stdout=subprocess.PIPE
    ) as job:
        try:
            assert job.stdout.readline() == b"saving\n"
        finally:
            job.kill()
    assert (folder / "state-1").is_dir()
    assert checkpoint_notes(folder) == {"step": 7}
    stored.check_restored(mesh, folder, step=7)

    jc.save_checkpoint(folder, mesh, stored.state(mesh, 9))
    stored.check_restored(mesh, folder, step=9)
    assert sorted(path.name for path in folder.iterdir()) == ["manifest.json", "state-1"]


def test_an_outline_is_enough_to_restore_keys_and_types(mesh, tmp_path):
    state = jax.random.key(3), jnp.array([True, False]), jnp.float32(1.5), jc.Local(mesh.element_ids)
    jc.save_checkpoint(tmp_path, mesh, state)
    key, flags, number, ids = jc.load_checkpoint(tmp_path, mesh, jax.eval_shape(lambda: state))
    assert key == state[0]
    assert flags.tolist() == [True, False]
    assert (number, number.dtype) == (1.5, np.float32)
    np.testing.assert_array_equal(ids.value, np.arange(48))


def test_what_does_not_match_is_refused(mesh, folder):
    like = stored.state(mesh)
    assert checkpoint_notes(folder.parent) is None
    with pytest.raises(jc.InputError, match="no checkpoint here"):
        jc.load_checkpoint(folder.parent, mesh, like)
    with pytest.raises(jc.InputError, match="another mesh"):
        jc.load_checkpoint(folder, jc.SphericalShell(2, [0.5, 0.7, 1.0]), like)
    with pytest.raises(jc.InputError, match=r"state\['time'\].*float32"):
        jc.load_checkpoint(folder, mesh, like | {"time": np.float32(0)})
    with pytest.raises(jc.InputError, match="columns or elements"):
        jc.save_checkpoint(folder, mesh, jc.Local(np.zeros(5)))
    with pytest.raises(jc.InputError, match="arrays and numbers"):
        jc.save_checkpoint(folder, mesh, {"name": "text"})

    next((folder / "state-0/shared").glob("*/0*")).unlink()
    with pytest.raises(jc.InputError, match="shared: this part of the checkpoint is damaged"):
        jc.load_checkpoint(folder, mesh, like)
    jc.save_checkpoint(folder, mesh, like)
    shutil.rmtree(folder / "state-1/element-0-48")
    with pytest.raises(jc.InputError, match="elements are missing"):
        jc.load_checkpoint(folder, mesh, like)
    (folder / "manifest.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(jc.InputError, match="format version 3"):
        jc.load_checkpoint(folder, mesh, like)


def test_every_array_of_a_state_has_a_name_of_its_own():
    mesh = jc.SphericalShell(1, [0.55, 1.0])
    planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11)
    forcing = jc.Forcing(jc.History.step(jc.HarmonicField.single(2, 0)))
    loading = jc.LoadingModel(mesh, planet, forcing, 1, creep=jc.PowerLawCreep(3, 1e6), field_times=1)
    options = {"top": jc.FreeSurface(), "record": ["geoid", "temperature"], "tracers": jc.Tracers(0, 8)}
    convection = jc.ConvectionModel(mesh, jc.Mantle.nondimensional(1e3), 1.0, 0.5, jc.Stepping(2), **options)
    for model, some in (
        (loading, {"/displacement", "/creep_increment", "/recorded_fields.stress"}),
        (convection, {"/surface_heights", "/tracers.place", "/history.geoid.cos", "/series.tracer_volumes"}),
    ):
        state = jax.eval_shape(run.begin, model.stepper())
        both = state, jax.eval_shape(run.last_record, model.stepper(), state)
        names = [name for tree in both for name, _ in stored_names(tree, "")]
        assert len(set(names)) == len(jax.tree.leaves(both)) and some <= set(names)
