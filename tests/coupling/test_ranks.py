"""Coupled models on groups of ranks, on shared ranks and on devices, against the serial run."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import nested
import numpy as np
import pytest

SCRIPT = """
import gc, json, sys
gc.set_threshold(200_000)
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
both = jax.jit(jax.value_and_grad(nested.inner_misfit, has_aux=True))
(value, result), slope = both(np.zeros(3), model)
moved = [both(step * np.array(nested.DIRECTION), model)[0][0] for step in nested.STEPS]
found = [value, slope, moved, result.steps, result.containing.geoid.cos]
sys.stdout.write(json.dumps([np.ravel(x).tolist() for x in found]) + ";")
"""


def arguments(name, layout, devices):
    return "-c", SCRIPT, str(Path(__file__).parents[1]), name, layout, str(devices)


@functools.cache
def one_process(name, devices):
    return subprocess.check_output([sys.executable, *arguments(name, "shared", devices)], text=True)


@pytest.mark.parametrize(
    ("name", "layout", "size"),
    [
        ("convecting", "groups", 2),
        pytest.param("convecting", "groups", 4, marks=pytest.mark.slow),
        pytest.param("deforming", "groups", 2, marks=pytest.mark.slow),
        pytest.param("convecting", "devices", 3, marks=pytest.mark.slow),
        pytest.param("deforming", "shared", 2, marks=pytest.mark.slow),
    ],
)
def test_every_rank_matches_the_serial_run_whose_gradient_is_of_second_order(mpiexec, name, layout, size):
    """The misfit is of the embedded model alone, and the gradient is for the containing one's viscosity."""
    if layout == "devices":
        output = one_process(name, size)
    else:
        done = mpiexec(size, *arguments(name, layout, 1), timeout=1800)
        assert done.returncode == 0, done.stderr
        output = done.stdout
    serial, *ranks = map(json.loads, (one_process(name, 1) + output).split(";")[:-1])
    (value,), slope, moved = serial[0], np.dot(serial[1], nested.DIRECTION), np.array(serial[2])
    assert abs(slope) > 1e-3 * abs(value)
    np.testing.assert_allclose(-np.diff(np.log2(abs(moved - value - slope * nested.STEPS))), 2, atol=0.1)
    assert len(ranks) == (1 if layout == "devices" else size)
    for found in ranks:
        for own, expected in zip(found, serial, strict=True):
            np.testing.assert_allclose(own, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
