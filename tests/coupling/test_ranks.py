"""Coupled models on groups of ranks, on shared ranks and on devices, against the serial run."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = """
import json, sys
folder, name, layout, devices = *sys.argv[1:4], int(sys.argv[4])
sys.path.append(folder)
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)
import numpy as np
import jaxcitcom as jc
import nested

groups = jc.coupling.rank_groups(1, 1) if layout == "groups" else (devices, devices)
model = getattr(nested, name)(*nested.meshes(groups))
(value, result), slope = jax.jit(jax.value_and_grad(nested.inner_misfit, has_aux=True))(np.zeros(3), model)
found = [value, slope, result.steps, result.containing.geoid.cos]
sys.stdout.write(json.dumps([np.ravel(x).tolist() for x in found]) + ";")
"""


def arguments(name, layout, devices):
    return "-c", SCRIPT, str(Path(__file__).parents[1]), name, layout, str(devices)


@functools.cache
def one_process(name, devices):
    return subprocess.check_output([sys.executable, *arguments(name, "shared", devices)], text=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layout", "size"),
    [
        ("convecting", "groups", 4),
        ("deforming", "groups", 2),
        ("convecting", "devices", 3),
        ("deforming", "shared", 2),
    ],
)
def test_value_and_gradient_match_the_serial_run_on_every_rank(mpiexec, name, layout, size):
    if layout == "devices":
        output = one_process(name, size)
    else:
        done = mpiexec(size, *arguments(name, layout, 1), timeout=1800)
        assert done.returncode == 0, done.stderr
        output = done.stdout
    serial, *ranks = map(json.loads, (one_process(name, 1) + output).split(";")[:-1])
    assert len(ranks) == (1 if layout == "devices" else size)
    for found in ranks:
        for own, expected in zip(found, serial, strict=True):
            np.testing.assert_allclose(own, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
