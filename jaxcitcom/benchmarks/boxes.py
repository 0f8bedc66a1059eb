"""What the benchmarks of convection in a two-dimensional box have in common."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.step import Ending
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.mesh import Box, Points
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.solvers import Krylov


def graded(length: float, elements: int, grading: float = 0.6) -> np.ndarray:
    """Element boundaries from 0 to `length`. At both ends the elements are 1 - `grading` times the mean."""
    even = np.linspace(0, 1, elements + 1)
    return length * (even - grading * np.sin(2 * np.pi * even) / (2 * np.pi))


def one_cell(mesh: Box, mantle: Mantle, stepping: Stepping, **options: Any) -> ConvectionModel:
    """A box of unit height and viscosity that is heated from below, and starts to rise at x = 0."""
    width = mesh.layout.grid.s_edges[-1]

    def temperature(points: Points) -> np.ndarray:
        return points.depth + 0.01 * np.cos(np.pi * points.x / width) * np.sin(np.pi * points.z)

    options.setdefault("solver", Krylov(1e-5, 1000))
    return ConvectionModel(mesh, mantle, 1.0, temperature, stepping, **options)


def timed(
    name: str, model: ConvectionModel | Callable[[], ConvectionModel]
) -> tuple[ConvectionResult, list[Row]]:
    """The model's result, and rows for its steps, its time and any steady state that it was to reach.

    A function that builds the model is timed too.
    """
    begun = time.perf_counter()
    model = model() if callable(model) else model
    result = solve(model)
    rows = [reported(f"{name}: steps", int(result.steps))]
    rows.append(reported(f"{name}: seconds, with any compiling", time.perf_counter() - begun))
    if model.stepping.steady is not None:
        is_steady = bool(result.ending == Ending.STEADY)
        rows.append(Row(f"{name}: steady state reached", float(is_steady), 1, float(not is_steady), 0))
    return result, rows


def last_values(
    name: str, result: ConvectionResult, wanted: dict[str, float], tolerance: float
) -> Iterator[Row]:
    """Rows that compare the last values of the series with the `wanted` ones, by their names."""
    for quantity, reference in wanted.items():
        value = float(getattr(result.series, quantity)[-1])
        yield Row(f"{name}: {quantity.replace('_', ' ')}", value, reference, value / reference - 1, tolerance)


def within(quantity: str, value: float, reference: float, least: float, greatest: float) -> Row:
    """A row that passes if the value lies in the range of the published codes."""
    return Row(quantity, value, reference, max(value - greatest, 0) + min(value - least, 0), 0)
