"""Memory on 12 x n^3 elements. `pytest -m slow -s` shows the figures."""

import json
import sys

import numpy as np
import pytest

SCRIPT = """
import resource, sys, jax, numpy as np
# The package imports a module on first use. Naming these here counts their modules in the bare runtime.
from jaxcitcom import FlowModel, HarmonicField, SphericalShell, solve
from jaxcitcom.parallel import choose_communicator

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

jax.config.update("jax_enable_x64", True)
jax.jit(choose_communicator().sum)(np.ones(2)).block_until_ready()
bare = peak()
n = int(sys.argv[1])
mesh = SphericalShell(n, np.linspace(0.55, 1, n + 1))
model = FlowModel(mesh, 1.0, sheets=[(0.775, HarmonicField.single(8, 0))], max_degree=8)
program = jax.jit(solve).lower(model).compile()
assert program(model).status.converged
used = program.memory_analysis()
arrays = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
sys.stdout.write(f"{[bare, peak() - bare, arrays / 2**20]}\\n")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss is Linux's")
@pytest.mark.parametrize("elements", [16, 24])
def test_four_ranks_each_hold_little_more_than_a_quarter(mpiexec, tmp_path, elements):
    """Every rank holds the compiler and the program, which on the smaller mesh outweigh its arrays."""
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    }

    def per_rank(ranks):
        done = mpiexec(ranks, "-c", SCRIPT, elements, env=environment, timeout=1800)
        assert done.returncode == 0, done.stderr
        bare, more, arrays = np.max([json.loads(line) for line in done.stdout.splitlines()], axis=0)
        print(f"{ranks} ranks: peak {more:.0f} MiB above a runtime of {bare:.0f}, arrays {arrays:.0f} MiB")
        return np.array([arrays, more])

    arrays, whole = per_rank(4) / per_rank(1)
    assert arrays <= 0.35
    assert whole <= 0.35 or elements == 16
