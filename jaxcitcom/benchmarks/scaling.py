"""What one iteration of the flow solver sends, counted from the real partition, and a projection of its time.

Nothing runs in parallel here. The counts are exact. The machines are assumptions, and so are the times.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.mesh.partition import Partition, partition_hierarchy
from jaxcitcom.mesh.shapes import shell_grid
from jaxcitcom.parallel import Communicator
from jaxcitcom.solvers.multigrid import smoothing_at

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
    return [*counts, (arrivals, 0)]


def halo_sums(levels: int) -> list[int]:
    """The number of halo exchanges in one iteration on each multigrid level, from the finest.

    Every arrival at a coarser level sums the restricted residual.
    """
    return [
        applied + (arrivals if depth else _OUTER_EXCHANGES)
        for depth, (arrivals, applied) in enumerate(visits(levels))
    ]


def _busiest(partition: Partition) -> tuple[int, int]:
    """The most partners that a rank has, and the most columns that one sends."""
    partners, columns = Counter[int](), Counter[int]()
    for pair, shared in partition.halo_plan.shared.items():
        partners.update(pair)
        columns.update(dict.fromkeys(pair, len(shared)))
    return max(partners.values()), max(columns.values())


def count(elements: int, layers: int, ranks: int) -> Traffic:
    """The traffic of one iteration on a shell of order 2, with `elements` along a cap's edge and `layers`."""
    levels = partition_hierarchy(shell_grid(elements), Communicator(ranks))
    column, per_element = 4 * 3 * (2 * layers + 1), 24 * layers
    messages, sent, sums, summed, work, repeated = 0, 0.0, KRYLOV_SUMS, 0.0, 0.0, 0.0
    for depth, (level, (arrivals, applied), exchanges) in enumerate(
        zip(levels, visits(len(levels)), halo_sums(len(levels)), strict=True)
    ):
        products = applied + _OUTER_WORK * (depth == 0)
        level_work = per_element * (max(map(len, level.held)) * products or _DIRECT_ELEMENTS * arrivals)
        work += level_work
        if level.communicator.size > 1:
            partners, columns = _busiest(level)
            messages += exchanges * partners
            sent += (exchanges + (depth == 0)) * columns * column
            continue
        repeated += level_work
        if levels[depth - 1].communicator.size > 1:
            sums, summed = sums + arrivals, summed + arrivals * level.grid.column_count * column
    return Traffic(messages, sent, sums, summed, work, repeated)


def run() -> Iterator[Row]:
    """Rows that report the traffic and the projected weak scaling of pairs of a small and a large run.

    Each pair has equal work for a rank. The first has the nodes of CitcomS's 32^3 elements a core.
    """
    pairs = (
        ("cores", CLUSTER, (16, 16, 12), (128, 64, 3072)),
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
