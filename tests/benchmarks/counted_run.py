"""Solves a flow on 24 devices, and prints what each sent in one iteration, and the solves on 1 and on 24."""

import json
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 24)

import jaxcitcom as jc  # noqa: E402
from jaxcitcom.parallel import Halo  # noqa: E402
from jaxcitcom.parallel.devices import DeviceCommunicator  # noqa: E402
from jaxcitcom.solvers import multigrid  # noqa: E402
from jaxcitcom.solvers.contrasts import Contrasts  # noqa: E402

ELEMENTS, RADII = 7, [0.55, 1]
multigrid.DEEP = 3  # So this small mesh has the cycle of a large one.
COLUMN_BYTES = 4 * 3 * 3
notes, halo_sum, global_sum = [], Halo.sum, DeviceCommunicator.sum


def note(**amounts):
    """Adds to this rank's tallies when the compiled program gets here."""
    jax.debug.callback(
        lambda rank, amounts: notes.append({(name, int(rank)): int(x) for name, x in amounts.items()}),
        jax.lax.axis_index("ranks"),
        amounts,
    )


def counted_halo_sum(halo, x):
    """Devices pad their messages to one length, and MPI does not. Padding is not counted."""
    if halo.columns:
        lengths = jnp.stack([jnp.sum(columns < len(x)) for columns in halo.columns])
        note(messages=jnp.sum(lengths > 0), bytes=lengths.sum() * x[0].size * x.dtype.itemsize)
    return halo_sum(halo, x)


def counted_global_sum(communicator, x):
    note(sums=1)
    return global_sum(communicator, x)


def solved(devices, tolerance=1e-10, max_iterations=500):
    """The count and a velocity. Under `jit` a solve that is cut short raises nothing."""
    mesh = jc.SphericalShell(ELEMENTS, RADII, devices=devices)
    solver = jc.Krylov(tolerance, max_iterations).tuned(Contrasts(100, 0)).with_limits_as_numbers(float)
    model = jc.FlowModel(mesh, lambda p: 10**p.x, lambda p: np.cos(3 * p.y), max_degree=2, solver=solver)
    result = jax.block_until_ready(jax.jit(jc.solve)(model))
    jax.effects_barrier()
    return int(result.status.iterations), float(mesh.evaluate(result.velocity, 30, 20, 0.8)[2])


def tallied(iterations):
    notes.clear()
    assert solved(24, max_iterations=iterations)[0] == iterations
    tally = Counter()
    for amounts in notes:
        tally.update(amounts)
    return np.array([[tally[name, rank] for rank in range(24)] for name in ("messages", "bytes", "sums")])


Halo.sum, DeviceCommunicator.sum = counted_halo_sum, counted_global_sum
solves = solved(1), solved(24)
messages, sent, sums = tallied(3) - tallied(2)
report = {"messages and columns": [messages.tolist(), (sent / COLUMN_BYTES).tolist()], "sums": sums.tolist()}
print(json.dumps(report | {"elements": ELEMENTS, "solves": solves}))
