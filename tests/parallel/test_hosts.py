"""The commands on two processes that `jax.distributed` joins over loopback, and each process's GPU."""

import json
import os
import shutil
from pathlib import Path

import jax
import loopback
import numpy as np
import pytest
import xarray

from jaxcitcom.job import Launch
from jaxcitcom.parallel import hosts

SAMPLES = Path(__file__).parents[1] / "samples/1"
UPLIFT = """version = 1
kind = "inversion"
loading = "ocean.toml"
parameters.factor = { property = "viscosity_factor", basis = "elements", damping = 1 }
data.uplift = { file = "uplift.csv" }
optimiser = { iterations = 2 }
"""


@pytest.fixture
def cases(tmp_path):
    for name in ("ocean.toml", "bed.nc", "inversion-model.toml"):
        shutil.copy(SAMPLES / name, tmp_path)
    (tmp_path / "uplift.toml").write_text(UPLIFT)
    (tmp_path / "uplift.csv").write_text("lon,lat,rate,error\n30,60,5,1\n50,30,-1,1\n")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "case", "names"),
    [
        ("run", "inversion-model.toml", ["geoid", "velocity_up"]),
        ("run", "ocean.toml", ["relative_sea_level", "surface_velocity_up"]),
        ("invert", "uplift.toml", ["objective", "parameter_factor"]),
    ],
)
def test_a_command_on_two_processes_matches_one(command, mpiexec, cases, verb, case, names):
    assert command(verb, cases / case, "--output", cases / "one")[0] == 0
    joined = f"--distributed=127.0.0.1:{loopback.free_port()}"
    done = mpiexec(2, loopback.__file__, verb, cases / case, "--output", cases / "two", joined, timeout=1200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("summary.json") == 1
    assert json.loads((cases / "two/summary.json").read_text())["processes"] == 2
    one, two = (xarray.load_dataset(cases / folder / "results.nc") for folder in ("one", "two"))
    for name in names:
        np.testing.assert_allclose(two[name], one[name], atol=1e-5 * float(abs(one[name]).max()), rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--distributed=node1"], "HOST:PORT of the first process"),
        (["--distributed=127.0.0.1:70000"], "HOST:PORT of the first process"),
        (["--distributed=127.0.0.1:7000"], "needs a launcher"),
        (["--distributed=127.0.0.1:7000", "--devices=2"], "leave --devices out"),
        (["--distributed=auto"], "found no Slurm"),
    ],
)
def test_hosts_that_cannot_be_joined_are_refused(command, cases, monkeypatch, options, cause):
    def no_cluster(*_, **__):
        """What JAX does then. The real function would look for a cloud's servers."""
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", no_cluster)
    status, _, errors = command("run", cases / "ocean.toml", "--output", cases / "out", *options)
    assert status == 2 and cause in errors and not (cases / "out").exists()


@pytest.mark.parametrize(
    ("listed", "place", "seen", "reserves"),
    [
        (None, Launch(2, 4), ["2"], True),
        ("5,7", Launch(3, 4), ["1"], False),
        ("5,7", Launch(0, 1), [], True),
        ("", Launch(1, 2), [], True),
    ],
)
def test_a_process_takes_one_gpu_and_reserves_none_that_it_shares(
    monkeypatch, tmp_path, listed, place, seen, reserves
):
    for name in ("nvidia0", "nvidia1", "nvidia2", "nvidia3", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    settings = []
    monkeypatch.setattr(hosts, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(os, "environ", {} if listed is None else {"CUDA_VISIBLE_DEVICES": listed})
    monkeypatch.setattr(jax.config, "update", lambda _, value: settings.append(value))
    hosts.take_a_gpu(place)
    assert settings == seen and ("XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ) == reserves
