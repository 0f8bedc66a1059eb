import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks import scaling
from jaxcitcom.benchmarks.iterations import iterations
from jaxcitcom.elements.stokes import Mixed, StokesOperator
from jaxcitcom.parallel import Halo
from jaxcitcom.solvers.constraints import Constraints
from jaxcitcom.solvers.linear import System
from jaxcitcom.solvers.preconditioner import Preconditioner


def test_the_model_counts_the_exchanges_that_an_iteration_makes(monkeypatch):
    """The loops are run in Python, on shapes alone, and each branch is chosen as it would be."""
    mesh, made = jc.SphericalShell(8, [0.55, 1]), []
    held = jc.FlowModel(mesh, 1.0).boundaries.held

    def system(mesh):
        preconditioner = Preconditioner(mesh, jnp.ones(mesh.quadrature_shape), held)
        return System(
            StokesOperator(mesh.fine, mesh.radial, mesh.weights), Constraints(mesh, held), preconditioner
        )

    def loop(start, stop, body, state):
        for i in range(start, stop):
            state = body(i, state)
        return state

    def cond(is_true, first, second, *operands):
        if not isinstance(is_true, bool):
            is_true = smoothing.pop()
        return (first if is_true else second)(*operands)

    # For each step of the cycle, whether it is a coarse correction.
    coarsest = [0, 0, 1, 0, 0]
    smoothing = [0, 1, 0, 0, 1, *coarsest, 0, 0, 1, *coarsest, 0, 0, 0, 0][::-1]
    outline = jax.eval_shape(system, mesh)
    monkeypatch.setattr(jax.lax, "fori_loop", loop)
    monkeypatch.setattr(jax.lax, "cond", cond)
    monkeypatch.setattr(Halo, "sum", lambda _, x: made.append(len(x)) or x)
    jax.eval_shape(lambda own: own.apply(own.preconditioner(Mixed(*own.preconditioner.scale))), outline)
    assert [made.count(level.column_count) for level in mesh.levels] == scaling.halo_sums(4)


def test_twelve_ranks_hold_a_cap_each():
    """A cap meets four others along an edge and two at a corner. Two levels are divided."""
    own = scaling.count(4, 1, 12)
    assert own.messages == 6 * (6 + 8) and own.sums == scaling.KRYLOV_SUMS + 2


def test_augmenting_holds_the_count_at_a_high_contrast():
    assert iterations("contrast 1e7", 4) <= 60


@pytest.mark.slow
def test_a_level_with_several_ranks_to_an_element_gives_the_serial_solve():
    script = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 20)
import jaxcitcom as jc
jc.mesh.partition.SMALL_LEVEL = 0
for devices in (1, 20):
    edges = np.linspace(0, 1, 17)
    mesh = jc.Box(edges, edges, [0, 0.1, 0.2], devices=devices)
    model = jc.FlowModel(mesh, lambda p: 100**p.x, lambda p: np.cos(3 * p.y), solver=jc.Krylov(1e-10))
    result = jc.solve(model)
    up = mesh.evaluate(result.velocity, 0.3, 0.2, 0.1)[2]
    print(mesh.levels[2].communicator.size, result.status.iterations, up)
"""
    serial, divided = np.array(
        subprocess.check_output([sys.executable, "-c", script]).split(), float
    ).reshape(2, 3)
    assert divided[0] == 20 and abs(divided[1] - serial[1]) <= 1
    assert divided[2] == pytest.approx(serial[2], rel=1e-7)
