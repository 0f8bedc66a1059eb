"""`jaxcitcom sample`, on the small geoid inversion whose runs `tests/samples` stores."""

import json
import shutil
from pathlib import Path

import arviz
import numpy as np
import pytest

from jaxcitcom.cases.derived.sampling import SamplingRun
from jaxcitcom.io.writers.chains import load_chains
from jaxcitcom.io.writers.netcdf import open_result

SAMPLES, EXAMPLES = Path(__file__).parents[1] / "samples", Path(__file__).parents[2] / "examples/cases"
CASE = SAMPLES / "1/inversion.toml"
BRIEF = "--set", "sampler={ chains = 2, warmup = 20, draws = 10 }"
LONGER = *BRIEF, "--set", "sampler.draws=20"


def draws_in(folder):
    return arviz.from_netcdf(folder / "results.nc").posterior["log10_viscosity"].values


@pytest.fixture
def stored(tmp_path):
    """A copy of what `sample CASE *BRIEF` wrote: results of format 1, and a checkpoint of format 2."""
    return shutil.copytree(SAMPLES / "2/sampling-finished", tmp_path / "stored")


def test_stored_draws_are_read_by_arviz_and_agree_with_their_summary_and_checkpoint(command, stored):
    status, output, errors = command("sample", CASE, *BRIEF, "--output", stored, "--resume")
    assert status == 0 and "already finished" in errors and "raise sampler.draws" in errors
    assert "log10 viscosity, 0 to 660 km" in output and "divergences" in output
    summary, result = json.loads((stored / "summary.json").read_text()), stored / "results.nc"
    data = arviz.from_netcdf(result)
    assert summary["r_hat"] == pytest.approx(float(arviz.rhat(data)["log10_viscosity"].max()))
    assert summary["divergences"] == data.sample_stats["diverging"].sum()
    top = summary["posterior"]["log10 viscosity, 0 to 660 km"]
    assert top["median"] == pytest.approx(np.median(draws_in(stored)[..., -1]))
    np.testing.assert_allclose(draws_in(stored), load_chains(stored / "checkpoint").unknowns / np.log(10))
    open_result(result).close()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "flow.twin=false", "--force"], "needs the radial twin"),
        (
            ["--set", "parameters.scale={ property = 'viscosity_factor' }", "--force"],
            "nothing confines 'scale'",
        ),
        (["--set", "sampler.chains=1", "--force"], "sampler.chains"),
        ([], "add --resume"),
        (["--set", "sampler.seed=1", "--resume"], "other settings"),
        (["--set", "optimiser.iterations=2", "--resume"], "other settings"),
        (["--set", "sampler.draws=5", "--resume"], "already have 10 draws"),
    ],
)
def test_bad_input_is_refused_and_changes_no_file(command, stored, arguments, cause):
    def contents():
        return {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}

    before = contents()
    status, _, errors = command("sample", CASE, *BRIEF, "--output", stored, *arguments)
    assert status == 2 and cause in errors
    assert before.items() <= contents().items()


def test_an_inversion_and_a_sampling_do_not_resume_each_other(command, stored, tmp_path):
    inverted = shutil.copytree(SAMPLES / "1/inversion", tmp_path / "inverted")
    for arguments in (("sample", CASE, "--output", inverted), ("invert", CASE, *BRIEF, "--output", stored)):
        status, _, errors = command(*arguments, "--resume")
        assert status == 2 and "other settings" in errors


@pytest.mark.slow
def test_a_broken_run_and_a_stored_one_go_on_with_the_draws_of_an_unbroken_one(
    command, stored, tmp_path, monkeypatch
):
    whole, broken, keep = tmp_path / "whole", tmp_path / "broken", SamplingRun.keep_chains
    assert command("sample", CASE, *LONGER, "--output", whole)[0] == 0
    assert (whole / "posterior.png").read_bytes().startswith(b"\x89PNG")

    def keep_and_fail(run, chains):
        keep(run, chains)
        if chains.rounds == 3:
            raise OSError("the machine went down")

    with monkeypatch.context() as patch:
        patch.setattr(SamplingRun, "keep_chains", keep_and_fail)
        assert command("sample", CASE, *BRIEF, "--output", broken)[0] == 1
    status, _, errors = command("sample", CASE, *LONGER, "--output", broken, "--resume")
    assert status == 0 and "Resuming after: Warm-up: round 3" in errors
    np.testing.assert_array_equal(draws_in(broken), draws_in(whole))

    first = draws_in(stored)
    assert command("sample", CASE, *LONGER, "--output", stored, "--resume")[0] == 0
    assert draws_in(stored).shape == (2, 20, 2)
    np.testing.assert_array_equal(draws_in(stored)[:, :10], first)


@pytest.mark.slow
def test_the_example_of_glacial_rebound_is_valid(command, data):
    assert command("check", EXAMPLES / "sample_gia.toml")[0] == 0
