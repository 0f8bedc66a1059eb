"""The flow solver's speed on this machine, on a mesh that grows with the number of its ranks or devices."""

import platform
import time
from collections.abc import Iterator
from importlib.metadata import version

import jax
import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.benchmarks.zhong2008 import (
    INNER_RADIUS,
    LID_RADIUS,
    OUTER_RADIUS,
    PLANET,
    REFERENCE,
    SheetCase,
    normalised_response,
)
from jaxcitcom.job import launched
from jaxcitcom.mesh import SphericalShell, radial_grid
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.parallel import Communicator, choose_communicator
from jaxcitcom.solvers import Krylov

CASE = SheetCase(True, 5, 0.5)
LAYERS = 16
UNKNOWNS_ON_CPU, UNKNOWNS_ON_ACCELERATOR = 1.2e6, 1e7
"""About how many unknowns each rank gets."""
TOLERANCE = 1e-4
"""The solver's tolerance, which float32 reaches too."""
_REPEATS = 3


def _ranks(devices: int | None) -> Communicator:
    """The ranks of the job. A process that runs alone has `devices`, or by default all that it sees."""
    return choose_communicator(devices or (jax.device_count() if launched().size == 1 else None))


def description(devices: int | None = None) -> dict[str, str | int]:
    """What the benchmark runs on: the devices, the counts of ranks and processes, and the software."""
    ranks = _ranks(devices)
    return {
        "device": jax.local_devices()[0].device_kind,
        "host": f"{platform.system()} {platform.machine()}",
        "ranks": ranks.size,
        "processes": ranks.process[1],
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
    } | {name: version(name) for name in ("jaxcitcom", "jax")}  # type: ignore[return-value]


def run(devices: int | None = None, unknowns_per_rank: float | None = None) -> Iterator[Row]:
    """Rows with the size, the times and the error of a sheet load under a stiff lid (Zhong et al. 2008)."""
    ranks = _ranks(devices)
    each = unknowns_per_rank or (
        UNKNOWNS_ON_CPU if jax.default_backend() == "cpu" else UNKNOWNS_ON_ACCELERATOR
    )
    elements = 4 * max(round((each * ranks.size / (144 * (2 * LAYERS + 1))) ** 0.5 / 4), 1)
    began = time.perf_counter()
    radii = radial_grid(INNER_RADIUS, OUTER_RADIUS, LAYERS, [LID_RADIUS, CASE.radius])
    mesh = SphericalShell(elements, radii, devices=ranks)
    model = FlowModel(
        mesh, CASE.viscosity, sheets=[CASE.sheet()], planet=PLANET, max_degree=5, solver=Krylov(TOLERANCE)
    )
    ends = [began, time.perf_counter()]
    for _ in range(1 + _REPEATS):
        result = jax.block_until_ready(solve(model))
        ends.append(time.perf_counter())
    setup, first, *later = np.diff(ends)
    found, wanted = normalised_response(result, CASE.degree)["geoid"], REFERENCE[CASE]["geoid"]
    yield Row("geoid, against the paper's", found, wanted, found / wanted - 1, 0.01)
    yield reported("unknowns", mesh.unknowns)
    yield reported("iterations", int(result.status.iterations))
    yield reported("seconds to build the model", setup)
    yield reported("seconds for the first solve, with compiling", first)
    yield reported(f"seconds for a later solve, the least of {_REPEATS}", min(later))
    yield reported("unknowns solved in a second, by each rank", mesh.unknowns / ranks.size / min(later))
