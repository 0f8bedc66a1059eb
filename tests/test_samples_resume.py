"""Runs that release 39315e7 stopped part way, against where that release ended them unbroken.

`NAME-stopped` is the folder at a checkpoint, and `NAME-finished` holds the release's results. Both are as
it wrote them, less the snapshots of single steps and the maps, which follow from the harmonics.
The folder of format 2 has the same cases stopped with checkpoints of that format. Its coupled loading went on
from the release's checkpoint: a whole run's surface velocity gathers ten times the solver's tolerance.
"""

import collections
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

SAMPLES = Path(__file__).parent / "samples/1"
EFFORT = "iterations", "residual", "seconds", "unbalanced_mass"


def assert_same_results(found, expected, tolerance):
    """A variable is measured against the largest of its kind, since some are differences or mere rounding."""

    def kind(variable):
        return variable.attrs.get("units"), variable.dims[-1:]

    found, expected = (xr.load_dataset(path, decode_timedelta=False) for path in (found, expected))
    compared = {name: own for name, own in expected.variables.items() if not name.endswith(EFFORT)}
    sizes = collections.defaultdict(float)
    for variable in (variable for variable in compared.values() if variable.dtype.kind == "f"):
        finite = variable.values[np.isfinite(variable.values)]
        sizes[kind(variable)] = max(sizes[kind(variable)], np.abs(finite).max(initial=0))
    for name, variable in compared.items():
        if variable.dtype.kind == "f":
            limit = tolerance * sizes[kind(variable)]
            np.testing.assert_allclose(found[name], variable, rtol=0, atol=limit, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], variable, err_msg=name)


@pytest.mark.slow
def test_a_stopped_run_with_a_map_of_the_lithosphere_goes_on(command, tmp_path):
    """The release's lid was rock of infinite viscosity, which differs from today's by a per cent of the
    load."""
    folder = shutil.copytree(SAMPLES / "lithosphere-stopped", tmp_path / "run")
    status, _, err = command("run", SAMPLES / "lithosphere.toml", "--output", folder, "--resume")
    assert status == 0 and "Reading the checkpoint" in err, err
    ours, theirs = (xr.load_dataset(x / "results.nc") for x in (folder, SAMPLES / "lithosphere-finished"))
    expected = theirs.surface_displacement_up
    np.testing.assert_allclose(
        ours.surface_displacement_up, expected, atol=0.01 * np.abs(expected).max().item()
    )
    assert np.isnan(ours.time_error[0]) and ours.time_error[-1] > 0


def with_haswell_blas(*arguments):
    """The command in a process whose OpenBLAS rounds alike on every x86 CPU.

    The coupled loading is compared at its solver's own tolerance. Rounding in the coarse solve moves its
    difference from a quarter of that, with these kernels, to 1.1 times it with those for AVX-512.
    """
    line, environment = [sys.executable, "-m", "jaxcitcom", *arguments], {"OPENBLAS_CORETYPE": "Haswell"}
    done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("version", ["1", "2"])
@pytest.mark.parametrize(
    ("name", "case", "tolerance"),
    [
        ("convection", "convection.toml", 1e-4),
        ("loading", "loading.toml", 1e-4),
        ("tracers", "tracers.toml", 1e-8),
        ("ocean", "ocean.toml", 1e-8),
        ("citcomsve", "citcomsve.input", 1e-8),
        ("coupled", "coupled.toml", 1e-8),
        ("coupled-loading", "coupled-loading.toml", 1e-8),
        ("inversion", "inversion.toml", 1e-8),
    ],
)
def test_a_stopped_run_ends_where_its_release_did(name, case, tolerance, version, command, tmp_path):
    folder, finished = (
        shutil.copytree(SAMPLES.parent / version / f"{name}-stopped", tmp_path / "run"),
        SAMPLES / f"{name}-finished",
    )
    verb, went_on = (
        ("invert", "after iteration 2") if name == "inversion" else ("run", "Reading the checkpoint")
    )
    run = with_haswell_blas if name == "coupled-loading" else command
    status, _, err = run(verb, SAMPLES / case, "--output", folder, "--resume")
    assert status == 0 and went_on in err and "Compiling the start" not in err, err
    results = sorted(finished.rglob("results.nc"))
    assert len(results) == 1 + name.startswith("coupled")
    for path in results:
        assert_same_results(folder / path.relative_to(finished), path, tolerance)
    for path in finished.glob("c.*"):
        ours, theirs = (np.loadtxt(table, skiprows=1) for table in (folder / path.name, path))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-9, err_msg=path.name)
