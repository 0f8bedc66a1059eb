"""What one iteration of the flow solver sends, counted from the real partition, and a projection of its time.

Nothing runs in parallel here. The counts are exact. The machines are assumptions, and so are the times.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.mesh.partition import Partition, partition_hierarchy
from jaxcitcom.mesh.shapes import shell_grid
from jaxcitcom.parallel import Communicator, HaloPlan
from jaxcitcom.solvers.multigrid import DEEP, smoothing_at

KRYLOV_SUMS = 4
"""The number of global sums in an iteration of the Krylov method, outside the multigrid cycle.

They are the mean of the pressure and of its residual, the Gram-Schmidt column, and the norm.
"""
_OUTER_EXCHANGES, _OUTER_WORK = 3, 3.0
"""The halo exchanges, and the work in float32 operator products, of an iteration outside the cycle.

They are for B'p, the owners' values and the operator, whose float64 costs two float32 products.
"""
_DIRECT_ELEMENTS = 100
"""The cost of the coarsest solve, as the number of surface elements in an operator product as costly."""


class Machine(NamedTuple):
    """The assumed speed of one rank of a computer, and of its network.

    Attributes:
        rate: unknowns a second in a smoothing step.
        latency: seconds for a message.
        bandwidth: bytes a second.
    """

    rate: float
    latency: float
    bandwidth: float


CLUSTER = Machine(3e7, 5e-6, 1e9)
ACCELERATORS = Machine(3e9, 3e-5, 25e9)
AS_CITCOMS = (16, 16, 12), (128, 64, 3072)
"""The arguments of `count` for two runs with CitcomS's 32^3 cells to a core, as in Zhong et al. (2008)."""


class Traffic(NamedTuple):
    """The communication and work of one iteration of the flow solver, on the busiest rank.

    Attributes:
        messages, sent: the number of messages to neighbours, and their bytes.
        sums, summed: the number of global sums, and the bytes of the coarse fields in them.
        work: the arithmetic, in unknowns of a smoothing step.
    """

    messages: int
    sent: float
    sums: int
    summed: float
    work: float
    repeated: float
    """The part of the work that every rank does alike."""

    def seconds(self, machine: Machine, ranks: int) -> float:
        """The projected time of one iteration on this many ranks of a machine, in seconds.

        A global sum passes its data twice, in 2 log2(ranks) messages. Nothing overlaps.
        """
        waits = self.messages + 2 * math.log2(ranks) * self.sums
        moved = self.sent + 2 * self.summed
        return self.work / machine.rate + waits * machine.latency + moved / machine.bandwidth


def visits(levels: int) -> list[tuple[int, int]]:
    """For each multigrid level, finest first: how often a cycle comes to it, and applies its operator."""
    counts, arrivals = [], 1
    for depth in range(levels - 1):
        steps = smoothing_at(depth)
        counts.append((arrivals, arrivals * (sum(steps) + len(steps) - 2)))
        arrivals *= len(steps) - 1
    return [*counts, (1 if len(counts) >= DEEP else arrivals, 0)]


def halo_sums(levels: int) -> list[int]:
    """The number of halo exchanges in one iteration on each multigrid level, from the finest.

    Every arrival at a coarser level sums the restricted residual.
    """
    return [
        applied + (arrivals if depth else _OUTER_EXCHANGES)
        for depth, (arrivals, applied) in enumerate(visits(levels))
    ]


def _load(plan: HaloPlan) -> np.ndarray:
    """The number of each rank's partners in an exchange, and of the entries that it sends, `[2, rank]`."""
    load = np.zeros((2, len(plan.columns)), int)
    for pair, shared in plan.shared.items():
        load[:, pair] += [[1], [len(shared)]]
    return load


def exchanged(levels: Sequence[Partition]) -> np.ndarray:
    """The messages of an iteration, and the columns of float32 in them, `[divided level, 2, rank]`.

    The operator's own exchange is in float64. A level's handovers pass the nine columns of an element.
    """
    loads = []
    for depth, ((arrivals, _), sums) in enumerate(
        zip(visits(len(levels)), halo_sums(len(levels)), strict=True)
    ):
        if levels[depth].communicator.size > 1:
            loads.append(_load(levels[depth].halo_plan) * [[sums], [sums + (depth == 0)]])
            if depth:
                loads[-1] += 2 * arrivals * _load(levels[depth].handover_plan) * [[1], [9]]
    return np.array(loads)


def count(elements: int, layers: int, ranks: int) -> Traffic:
    """The traffic of one iteration on a shell of order 2, with `elements` along a cap's edge and `layers`.

    The levels follow one another, and each takes as long as its own busiest rank.
    """
    levels = partition_hierarchy(shell_grid(elements), Communicator(ranks))
    column, per_element = 4 * 3 * (2 * layers + 1), 24 * layers
    *smoothed, (direct_solves, _) = visits(len(levels))
    products = sum(
        max(map(len, level.overlapped or level.held)) * (applied + _OUTER_WORK * (depth == 0))
        for depth, (level, (_, applied)) in enumerate(zip(levels, smoothed, strict=False))
    )
    repeated = per_element * _DIRECT_ELEMENTS * direct_solves
    messages, columns = exchanged(levels).max(axis=2).sum(axis=0).tolist()
    summed = direct_solves * levels[-1].grid.column_count * column
    work = per_element * products + repeated
    return Traffic(messages, columns * column, KRYLOV_SUMS + direct_solves, summed, work, repeated)


def run() -> Iterator[Row]:
    """Rows that report the traffic and the projected weak scaling of pairs of a small and a large run.

    Each pair has equal work for a rank.
    """
    pairs = (
        ("cores", CLUSTER, *AS_CITCOMS),
        ("cores", CLUSTER, (32, 64, 12), (512, 64, 3072)),
        ("accelerators", ACCELERATORS, (128, 132, 12), (512, 132, 192)),
    )
    for kind, machine, *sizes in pairs:
        seconds = []
        for elements, layers, ranks in sizes:
            traffic, name = count(elements, layers, ranks), f"12 x {elements}^2 x {layers} on {ranks} {kind}"
            seconds.append(traffic.seconds(machine, ranks))
            yield reported(f"{name}: unknowns", 144 * elements**2 * (2 * layers + 1))
            yield reported(f"{name}: messages", traffic.messages)
            yield reported(f"{name}: MB to neighbours", traffic.sent / 1e6)
            yield reported(f"{name}: global sums", traffic.sums)
            yield reported(f"{name}: MB in global sums", traffic.summed / 1e6)
            yield reported(f"{name}: repeated work, %", 100 * traffic.repeated / traffic.work)
        yield reported(f"{name}: projected ms an iteration", 1e3 * seconds[1])
        yield reported(f"{name}: projected efficiency, %", 100 * seconds[0] / seconds[1])
