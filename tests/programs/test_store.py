"""Stored programs: a later run loads them, and never runs one that is stale, damaged or another's."""

import concurrent.futures
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxcitcom as jc
from jaxcitcom import cache
from jaxcitcom.core.run import begin
from jaxcitcom.programs import keys
from jaxcitcom.programs.store import ProgramStore

TRACED = []
ARGUMENTS = (jc.Local(np.array([4.0, 9.0])),)


def as_the_packages(function):
    function.__module__ = "jaxcitcom.tested"
    return function


@as_the_packages
def roots(local):
    TRACED.append(1)
    return jc.Local(jnp.diag(jnp.linalg.cholesky(jnp.diag(local.value))))


@as_the_packages
def doubting(local):
    warnings.warn("the field is cut short", stacklevel=1)
    return local.value


@as_the_packages
def printing(local):
    jax.debug.callback(lambda value: print("sum", value), local.value.sum())
    return local.value


@pytest.fixture
def store(tmp_path):
    store = ProgramStore(tmp_path / "programs")
    assert is_traced_by(store)
    return store


def is_traced_by(store, arguments=ARGUMENTS, options=None):
    before = len(TRACED)
    program = store.start(roots, arguments, options or {})()
    concurrent.futures.wait(store._saving.values())
    np.testing.assert_allclose(program(*arguments).value ** 2, arguments[0].value)
    return len(TRACED) > before


def test_other_values_load_the_program_and_other_shapes_types_or_options_do_not(store):
    assert not is_traced_by(store, (jc.Local(np.array([1.0, 25.0])),))
    assert is_traced_by(store, (jc.Local(np.ones(3)),))
    assert is_traced_by(store, (jc.Local(np.ones(2, np.float32)),))
    assert is_traced_by(store, options={"xla_cpu_enable_fast_min_max": False})


@pytest.mark.parametrize("changed", ["jax", "flag", "processor", "devices", "threads", "setting"])
def test_a_change_in_the_surroundings_misses(changed, store, monkeypatch):
    if changed == "setting":
        with jax.default_matmul_precision("highest"):
            assert is_traced_by(store)
        return
    {
        "jax": lambda: monkeypatch.setattr(jax, "__version__", "0.0.1"),
        "flag": lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        "processor": lambda: monkeypatch.setattr(keys, "_processor", lambda: ["flags: sse2"]),
        "devices": lambda: monkeypatch.setattr(jax, "devices", lambda found=jax.devices(): found * 2),  # noqa: B008
        "threads": lambda: monkeypatch.setenv("NPROC", "77"),
    }[changed]()
    assert is_traced_by(store)


def test_a_changed_source_file_misses_and_a_moved_package_hits(store, tmp_path, monkeypatch):
    for name in ("moved", "edited"):
        shutil.copytree(keys.PACKAGE, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    kernel = tmp_path / "edited/elements/kernel.py"
    kernel.write_bytes(kernel.read_bytes().replace(b" + ", b" - ", 1))
    for name in ("moved", "edited"):
        monkeypatch.setattr(keys, "PACKAGE", tmp_path / name)
        assert is_traced_by(store) == (name == "edited")


def test_static_fields_are_in_the_key_and_a_users_class_has_none():
    def key(edges, **options):
        return keys.ProgramKey(roots, (jc.Box(edges, [0, 1.0], [0, 1.0]), jc.Krylov(**options)), {}).text

    class Law(eqx.Module):
        activation: float

    assert key([0, 1.0]) == key([0, 1.0])
    assert len({key([0, 1.0]), key([0, 2.0]), key([0, 1.0], restart=7)}) == 3
    for function, arguments in (roots, (Law(1.0),)), (is_traced_by, ()), (roots, jax.tree_util.Partial(len)):
        with pytest.raises(keys.NoKey):
            keys.ProgramKey(function, arguments, {})


@pytest.mark.parametrize("damage", ["emptied", "truncated", "flipped", "another's"])
def test_a_damaged_entry_is_compiled_again_and_mended(damage, store):
    (entry,) = store.folder.iterdir()
    whole = entry.read_bytes()
    assert is_traced_by(store, (jc.Local(np.ones(3)),))
    (other,) = set(store.folder.iterdir()) - {entry}
    flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
    damaged = {"emptied": b"", "truncated": whole[:-9], "flipped": flipped, "another's": other.read_bytes()}
    entry.write_bytes(damaged[damage])
    assert is_traced_by(store)
    assert not is_traced_by(store)


def test_a_read_only_folder_is_read_and_left_as_it_is(store, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    # The tests may run as root, whom a folder's mode does not stop.
    monkeypatch.setattr(tempfile, "NamedTemporaryFile", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert not is_traced_by(store)
    assert is_traced_by(store, (jc.Local(np.ones(3)),))
    assert len(list(store.folder.iterdir())) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_what_others_can_write_to_is_never_loaded(store):
    (entry,) = store.folder.iterdir()
    entry.chmod(0o666)
    assert is_traced_by(store)
    store.folder.chmod(0o777)
    assert store.start(roots, ARGUMENTS, {}) is None


def test_a_loaded_program_repeats_the_warnings_of_its_tracing(store):
    for _ in range(2):
        with pytest.warns(UserWarning, match="cut short"):
            store.start(doubting, ARGUMENTS, {})()
    assert store.loaded(doubting, ARGUMENTS)


def test_a_program_that_calls_python_runs_and_is_not_stored(store, capsys):
    jax.block_until_ready(store.start(printing, ARGUMENTS, {})()(*ARGUMENTS))
    jax.effects_barrier()
    assert "sum 13" in capsys.readouterr().out
    assert store.loaded(printing, ARGUMENTS) is None


def test_the_last_runs_programs_load_ahead_and_serve_only_their_own_key(tmp_path, monkeypatch):
    def next_run(case="case.toml"):
        store = ProgramStore(tmp_path / "programs")
        store.foresee(tmp_path / case)
        concurrent.futures.wait(store._foreseen.values())
        return store

    assert is_traced_by(next_run())
    assert not next_run("other.toml")._foreseen
    with monkeypatch.context() as patch:
        store = next_run()
        patch.setattr(store, "_load", None)
        assert not is_traced_by(store)
    # The case has been edited, so the program that was loaded ahead is stale.
    assert is_traced_by(next_run(), (jc.Local(np.ones(3)),))
    (tmp_path / "programs" / keys.case_key(tmp_path / "case.toml")).write_bytes(b"\xff ../x 0a")
    assert not is_traced_by(next_run())


def test_a_program_compiles_while_the_next_is_traced(tmp_path, monkeypatch):
    """Neither compilation can begin until both have been started."""
    store, meeting, compile_now = (
        ProgramStore(tmp_path / "programs"),
        threading.Barrier(2),
        ProgramStore._compile,
    )
    monkeypatch.setattr(store, "_compile", lambda *job: (meeting.wait(60), compile_now(store, *job))[1])
    arguments = [(jc.Local(np.full(size, 4.0)),) for size in (4, 5)]
    for program, given in zip([store.start(roots, given, {}) for given in arguments], arguments, strict=True):
        np.testing.assert_allclose(program()(*given).value, 2)
    assert not any(is_traced_by(store, given) for given in arguments)


def test_the_files_longest_unused_go_when_the_folder_is_full(tmp_path, monkeypatch):
    for name, used in {"old": 1, "read": 3, "new": 2}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    cache.prune(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"read", "new"}


COUNTING = """
import json, sys, jax
from jaxcitcom.cli.main import main
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: events.append(fun_name))
try:
    main()
finally:
    names = "solve_flow", "begin", "run_stretch", "result_of"
    solvers = sum(f"jit(stored_{name})" in events or f"jit({name})" in events for name in names)
    print(json.dumps([solvers, events.count("/jax/compilation_cache/cache_misses")]))
"""
CASE = """
version = 1
viscosity = 1e21
mesh = { elements = 1, radial_elements = 2 }
output.max_degree = 2
density.sheets = [{ depth = 1e6, degree = 2, mass = 1e6 }]
"""
SAMPLES = Path(__file__).parents[1] / "samples/1"
EDITS = {
    "ocean": ["time.results=[-4.5, -0.5]", "time.max_step=0.7", "solver.tolerance=1e-7"],
    "loading": ["time.results=[0, 2100]", "time.max_step=60", "solver.max_iterations=77"],
    "convection": ["time.steps=23", "time.step=7e-4", "solver.tolerance=1e-7", "viscosity=2.0"],
}


def counted_run(folder, name, *changes):
    """Runs case.toml in a new process. Gives the counts of solvers and of other programs that it compiled."""
    settings = [word for change in changes for word in ("--set", change)]
    done = subprocess.run(
        [sys.executable, "-c", COUNTING, "run", "case.toml", "--output", name, *settings],
        cwd=folder,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")},
        text=True,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1]), xarray.load_dataset(folder / name / "results.nc")


def test_two_first_runs_at_once_and_later_runs_that_compile_nothing(tmp_path):
    """The flow goes as one over a uniform viscosity."""
    (tmp_path / "case.toml").write_text(CASE)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        (counts, first), (other_counts, second) = pool.map(counted_run, [tmp_path] * 2, ["first", "second"])
    assert counts[0] + other_counts[0] > 0
    np.testing.assert_array_equal(first.velocity_up, second.velocity_up)
    counts, stiffer = counted_run(tmp_path, "later", "viscosity=4e21", "solver.tolerance=1e-10")
    assert counts == [0, 0]
    velocity = first.velocity_up.values
    np.testing.assert_allclose(4 * stiffer.velocity_up, velocity, atol=1e-5 * abs(velocity).max())
    residuals = [
        json.loads((tmp_path / name / "summary.json").read_text())["residual"] for name in ("first", "later")
    ]
    assert residuals[1] <= 1e-10 < residuals[0]


@pytest.mark.portable
def test_later_runs_on_mpi_ranks_load_their_solver(mpiexec, tmp_path):
    """Open MPI's handles differ from run to run."""
    (tmp_path / "case.toml").write_text(CASE)
    counts, velocities = [], []
    for name, viscosity in ("first", "1e21"), ("later", "4e21"):
        arguments = "run", "case.toml", "--output", name, f"--set=viscosity={viscosity}"
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        done = mpiexec(2, "-c", COUNTING, *arguments, env=cache, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        counts.append(re.findall(r"\[(\d+), \d+\]", done.stdout))
        velocities.append(xarray.load_dataset(tmp_path / name / "results.nc").velocity_up.values)
    assert counts == [["1", "1"], ["0", "0"]]
    np.testing.assert_allclose(4 * velocities[1], velocities[0], atol=1e-5 * abs(velocities[0]).max())


@pytest.mark.parametrize("name", EDITS)
def test_times_step_counts_and_tolerances_are_not_in_a_runs_key(name):
    def keys_of(changes):
        stepper = jc.load(SAMPLES / f"{name}.toml", changes).stepper()
        return [keys.ProgramKey(begin, (form,), {}).text for form in (stepper, stepper.forward_only())]

    (plain, forward), (edited_plain, edited_forward) = keys_of([]), keys_of(EDITS[name])
    assert plain != edited_plain
    assert forward == edited_forward


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ocean", "convection"])
def test_a_run_with_other_times_compiles_nothing_and_gives_what_solve_gives(name, tmp_path):
    shutil.copy(SAMPLES / f"{name}.toml", tmp_path / "case.toml")
    shutil.copy(SAMPLES / "bed.nc", tmp_path)
    assert counted_run(tmp_path, "first")[0][0] == 3
    counts, stored = counted_run(tmp_path, "edited", *EDITS[name])
    # Moving shorelines start from a run of the radial twin, whose times are static.
    assert counts == [0, name == "ocean"]
    model = jc.load(tmp_path / "case.toml", EDITS[name])
    result = jc.solve(model)
    if name == "ocean":
        np.testing.assert_allclose(stored.time, model.times)
        np.testing.assert_allclose(stored.relative_sea_level, result.sea.relative, atol=1e-4)
    else:
        np.testing.assert_allclose(stored.rms_velocity, result.series.rms_velocity, rtol=1e-5)
