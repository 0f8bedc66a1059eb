"""The overturn of a light layer, case 1a of van Keken et al. (1997, J. Geophys. Res. 102, 22477).

The composition comes from the smooth method. The first velocity is that of meshes fitted to the interface.
`run` goes on to the subduction wedge of van Keken et al. (2008).
"""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.benchmarks import boxes, wedge
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.setup import DEFAULT_SOLVER
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.convection.tracers import Tracers
from jaxcitcom.flow.boundaries import NoSlip
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.mesh import Box
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.solvers import Solver

WIDTH, LAYER = 0.9142, 0.2
FIRST_SPEED, PEAK_SPEED, PEAK_TIME, ENTRAINMENT = 1.85295e-4, 3.10e-3, 210, 0.726
"""The rms velocity at the start and at its first peak, that peak's time, and the entrainment at t = 1000."""


def model(
    elements: int = 40, stepping: Stepping | None = None, solver: Solver = DEFAULT_SOLVER
) -> ConvectionModel:
    """The model, with this many elements along each side. A multiple of 5 puts an edge on the layer's top."""
    tracers = Tracers(
        lambda points: points.z < LAYER + 0.02 * np.cos(np.pi * points.x / WIDTH),
        200,
        excess_density=[0, -1],
        entrainment_level=LAYER,
        order=4,
        smooth=True,
    )
    return ConvectionModel(
        Box(np.linspace(0, WIDTH, elements + 1), np.linspace(0, 1, elements + 1)),
        Mantle.nondimensional(0.0),
        1.0,
        0.0,
        stepping or Stepping(2000, 1000.0, courant=1, accuracy=None, max_step=5.0),
        tracers=tracers,
        top=NoSlip(),
        bottom=NoSlip(),
        frozen=["temperature"],
        solver=solver,
    )


def run() -> Iterator[Row]:
    result, effort = boxes.timed("overturn", model())
    series = result.series
    speeds, peak = np.asarray(series.rms_velocity), int(np.argmax(series.rms_velocity))
    yield reported("rms velocity at the start", speeds[0], FIRST_SPEED)
    yield Row("rms velocity at its first peak", speeds[peak], PEAK_SPEED, speeds[peak] / PEAK_SPEED - 1, 0.01)
    yield reported("time of the first peak", series.time[peak], PEAK_TIME)
    entrained = float(series.entrainment[-1, 1]) / (WIDTH * LAYER)
    yield Row("entrainment at t = 1000", entrained, ENTRAINMENT, entrained / ENTRAINMENT - 1, 0.03)
    change = float(np.abs(series.volume_error[:, 1]).max())
    yield Row("change of the light fluid's volume, at worst", change, 0, change, 1e-3)
    yield from effort
    yield from wedge.run()
