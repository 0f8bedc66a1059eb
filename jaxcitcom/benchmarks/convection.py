"""The convection cases of Zhong et al. (2008), run to a steady state or for a fixed number of steps."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.euen2023 import INNER_RADIUS, PUBLISHED, Steady, convection_case, shell
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.step import Ending
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.convection.tracers import Tracers
from jaxcitcom.io.readers.fields import nodal_function
from jaxcitcom.materials import RadialProfile
from jaxcitcom.models.convection import ConvectionModel


class Plan(NamedTuple):
    """The mesh and time stepping with which a convection case is run.

    Attributes:
        shell: the arguments of the function `shell`: elements along a cap's edge, layers and grading.
        courant, steady, steps, end_time: as in `Stepping`. With `steady` None, the case runs for its `steps`.
    """

    shell: tuple[int, int, float]
    courant: float
    steady: float | None
    steps: int = 3000
    end_time: float | None = None

    @property
    def stepping(self) -> Stepping:
        accuracy = 0.01 if self.steady else 0.02
        return Stepping(
            self.steps, self.end_time, courant=self.courant, accuracy=accuracy, steady=self.steady
        )


_WARM_UP = Plan((8, 10, 0.6), 12, 1e-3, end_time=0.5)
"""The coarse run in which the C cases first approach their steady state, with the temperature clipped."""
PLANS = {f"A{n}": Plan((6, 8, 0.3), 8, 1e-4) for n in (1, 2, 3, 4)}
PLANS |= {f"A{n}": Plan((8, 8, 0.3), 12, 5e-4) for n in (5, 6, 7)}
PLANS |= {f"A{n}": Plan((16, 16, 0.6), 2, None, 100) for n in (8, 9)}
PLANS |= {f"C{n}": Plan((16, 14, 0.6), 16, 1e-3, 400) for n in (1, 2, 3, 4)}
_LAYERED = Plan((8, 12, 0.3), 2, None, 500)
"""The mesh and stepping of the thermochemical case."""


def run(name: str) -> Iterator[Row]:
    """Runs a convection case, A1 to A9, C1 to C4 or "thermochemical", and yields its rows.

    The last step is compared with the published values, and the run with its heat budget and its bounds on
    temperature.
    """
    if name == "thermochemical":
        yield from _thermochemical()
        return
    plan, begun = PLANS[name], time.perf_counter()
    model = convection_case(name, shell(*plan.shell), plan.stepping)
    result = solve(_warmed_up(name, model) if name.startswith("C") else model)
    series = result.series
    found = Steady(*(float(getattr(series, quantity)[-1]) for quantity in Steady._fields))
    yield from steady_rows(name, found)
    if plan.steady:
        top, bottom = found[2:]
        tolerance = 1e-3 if name in ("A1", "A3") else 0.01
        yield Row("top against bottom nusselt", top, bottom, top / bottom - 1, tolerance)
        steady = result.ending == Ending.STEADY
        yield Row("steady state reached", float(steady), 1, float(not steady), 0)
    least, greatest = series.temperature_range[:, 0].min(), series.temperature_range[:, 1].max()
    yield Row("least temperature of any step", least, 0, min(least, 0), 0.02)  # type: ignore[arg-type]
    yield Row("greatest temperature of any step", greatest, 1, max(greatest - 1, 0), 0.02)  # type: ignore[arg-type]
    yield from _effort(result, begun)


def steady_rows(name: str, found: Steady) -> Iterator[Row]:
    """Rows that compare a case's steady state with the published ones.

    A1 and A3 have converged in ASPECT, and must be within 0.5 % of it. Other values must be within 2 % of the
    nearer published one.
    """
    for field, value, *published in zip(Steady._fields, found, *PUBLISHED.get(name, ()), strict=True):
        quantity = field.replace("_", " ")
        if not published:
            yield reported(f"{quantity} (no published value)", value)
        elif name in ("A1", "A3"):
            yield Row(quantity, value, published[0], value / published[0] - 1, 5e-3)
        else:
            nearest = min(published, key=lambda candidate: abs(candidate - value))
            yield Row(quantity, value, nearest, value / nearest - 1, 0.02)


def _warmed_up(name: str, model: ConvectionModel) -> ConvectionModel:
    """The model of a C case, with its initial temperature from coarse runs of C1 and on up to that case.

    Each C case starts from the one before. From conduction, a coarse mesh finds another pattern.
    """
    mesh, temperature = shell(*_WARM_UP.shell), None
    for number in range(1, int(name[1]) + 1):
        coarse = convection_case(f"C{number}", mesh, _WARM_UP.stepping, temperature_limits=(0, 1))
        coarse = coarse if temperature is None else coarse.with_temperature(temperature)
        temperature = solve(coarse).temperature
    x, y, z = mesh.layout.grid.positions.T[..., None]
    places = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)), mesh.layout.nodes * mesh.layout.length
    values = np.asarray(mesh.evaluate(temperature, *places))  # type: ignore[arg-type]
    return model.with_temperature(nodal_function(mesh.layout, values))


def _thermochemical() -> Iterator[Row]:
    """Rows for convection over a dense layer, whose volume the tracers must conserve.

    The lower half of C1's steady state is made dense, with a buoyancy number of 0.5.
    """
    begun, layers = time.perf_counter(), RadialProfile.layers([INNER_RADIUS, INNER_RADIUS + 0.5], [1, 0])
    tracers = Tracers(layers, 40, buoyancy_number=[0, 0.5])
    model = convection_case("C1", shell(*_LAYERED.shell), _LAYERED.stepping, tracers=tracers)
    result = solve(_warmed_up("C1", model))
    volume, exact = result.series.volume[:, 1], 4 * np.pi / 3 * ((INNER_RADIUS + 0.5) ** 3 - INNER_RADIUS**3)
    worst = volume[np.abs(volume - exact).argmax()]
    yield Row("dense volume, at its worst step", worst, exact, worst / exact - 1, 0.01)
    yield reported("entrainment, as a share of the dense volume", result.series.entrainment[-1, 1] / exact)
    yield reported("rms velocity", result.series.rms_velocity[-1])
    yield from _effort(result, begun)


def _effort(result: ConvectionResult, begun: float) -> Iterator[Row]:
    """Rows that report a run's steps, model time, iterations, and the seconds since it was `begun`."""
    steps = int(result.steps)
    yield reported("steps", steps)
    yield reported("model time", result.time)
    yield reported("iterations a step", result.series.iterations[: steps + 1].mean())
    yield reported("seconds, with compiling", time.perf_counter() - begun)
