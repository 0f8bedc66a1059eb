import json
import os
import subprocess
import sys

import pytest

from jaxcitcom import benchmarks
from jaxcitcom.benchmarks import Row
from jaxcitcom.benchmarks.report import reported


@pytest.mark.parametrize(("error", "status"), [(0.01, 0), (-0.03, 1), (float("nan"), 1)])
def test_a_benchmark_prints_its_rows_and_fails_on_a_miss(command, monkeypatch, error, status):
    rows = [Row("geoid[2]", 1.5, 1.5, 0.0, 0.02), Row("speed", 2.02, 2.0, error, 0.02)]
    monkeypatch.setattr(benchmarks, "run", lambda name: iter(rows))
    found, out, _ = command("benchmark", "stokes")
    assert found == status
    assert out.split()[:8] == [
        "quantity",
        "value",
        "reference",
        "error",
        "tolerance",
        "geoid[2]",
        "1.5",
        "1.5",
    ]
    assert out.count("MISSED") == status

    found, out, _ = command("benchmark", "stokes", "--json")
    report = json.loads(out, parse_constant=pytest.fail)
    assert (found, report["passed"]) == (status, not status)
    assert report["rows"][0] == rows[0]._asdict() | {"passed": True, "judged": True}


def test_a_row_without_a_tolerance_is_not_counted_as_a_pass(command, monkeypatch):
    monkeypatch.setattr(
        benchmarks, "run", lambda name: iter([Row("geoid", 1, 1, 0, 0.1), reported("steps", 7)])
    )
    status, out, _ = command("benchmark", "stokes")
    assert (status, out.count("not judged"), "1 of 1 within tolerance" in out) == (0, 2, True)


def test_an_unknown_benchmark_lists_the_names(command):
    status, _, err = command("benchmark", "report")
    assert (status, "choose from" in err, "stokes" in err) == (2, True, True)


def test_doctor_tries_an_exchange_between_ranks(mpiexec):
    done = mpiexec(3, "-m", "jaxcitcom", "doctor")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("3, in 3 process") == done.stdout.count("the cache hits") == 1
    assert done.stdout.split()[-2:] == ["exchange", "correct"]


def test_without_mpi4jax_devices_work_and_ranks_refuse(mpiexec, tmp_path):
    (tmp_path / "mpi4jax.py").write_text("raise ImportError('undefined symbol')")
    broken = {"PYTHONPATH": str(tmp_path)}
    doctor = [sys.executable, "-m", "jaxcitcom", "doctor", "--devices", "2"]
    done = subprocess.run(doctor, env=os.environ | broken, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "undefined symbol" in done.stdout
    assert "pip install" in done.stdout
    assert "2, in 1 process" in done.stdout

    done = mpiexec(2, "-m", "jaxcitcom", "doctor", env=broken)
    assert done.returncode == 2
    assert done.stderr.count("each rank would repeat the whole run") == 1
