import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks import scaling
from jaxcitcom.benchmarks.iterations import iterations
from jaxcitcom.elements.stokes import Mixed, StokesOperator
from jaxcitcom.mesh.partition import partition_hierarchy
from jaxcitcom.mesh.shapes import shell_grid
from jaxcitcom.parallel import Communicator, Halo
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


def test_a_level_with_fewer_elements_than_ranks_shrinks_onto_as_many():
    levels = partition_hierarchy(shell_grid(8), Communicator(100))
    for level in levels[:-1]:
        assert np.array_equal(np.sort(np.concatenate(level.held)), np.arange(level.grid.element_count))
    assert [sum(len(held) > 0 for held in level.held) for level in levels[:-1]] == [100, 100, 48]
    # Ten sums with eight neighbours, and four handovers with the ranks of an element's three other children.
    assert scaling.exchanged(levels)[-1, 0].max() <= 10 * 8 + 4 * 3


@pytest.mark.slow
def test_the_projection_reaches_three_quarters_at_3072_ranks():
    small, large = (scaling.count(*size).seconds(scaling.CLUSTER, size[2]) for size in scaling.AS_CITCOMS)
    assert small / large >= 0.75


@pytest.mark.slow
def test_24_ranks_send_what_the_projection_counts_and_give_the_serial_solve(monkeypatch):
    monkeypatch.setattr(scaling, "DEEP", 3)
    script = Path(__file__).with_name("counted_run.py")
    run = json.loads(subprocess.check_output([sys.executable, script]))
    levels = partition_hierarchy(shell_grid(run["elements"]), Communicator(24))
    assert run["messages and columns"] == scaling.exchanged(levels).sum(axis=0).tolist()
    assert run["sums"] == [scaling.count(run["elements"], 1, 24).sums] * 24 == [scaling.KRYLOV_SUMS + 1] * 24
    assert any(level.handover_plan.rounds for level in levels[1:-1])
    (serial_count, serial), (count, divided) = run["solves"]
    assert abs(count - serial_count) <= 1 and divided == pytest.approx(serial, rel=1e-7)
