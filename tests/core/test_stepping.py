"""Stepping a model from time to time gives what solving it whole gives."""

import pytest
import stepped

KINDS = "loading", "convection", "coupled"


@pytest.mark.parametrize("kind", KINDS)
def test_start_advance_and_observe_give_what_solve_gives(kind, tmp_path):
    getattr(stepped, kind)(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_they_do_on_two_ranks(kind, mpiexec, tmp_path):
    done = mpiexec(2, "-m", "mpi4py", stepped.__file__, kind, tmp_path, timeout=1200)
    assert done.returncode == 0, done.stderr
