"""Stagnant and yielding lids in a square, from Tosi et al. (2015, Geochem. Geophys. Geosyst. 16, 2175).

Each reference is StagYY's value, with the least and the greatest of the paper's ten codes.
"""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks import boxes
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.flow.laws import ViscosityLaw
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.viscosity import FrankKamenetskii, Yielding
from jaxcitcom.mesh import Box
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.solvers import Krylov

STEADY = {
    "1": {
        "mean_temperature": (0.7760, 0.7758, 0.7768),
        "top_nusselt": (3.419, 3.409, 3.589),
        "rms_velocity": (249.54, 248.9, 252.1),
    },
    "3": {
        "mean_temperature": (0.7274, 0.7241, 0.7286),
        "top_nusselt": (3.030, 3.025, 3.092),
        "rms_velocity": (100.02, 99.87, 100.95),
    },
}
PERIODIC = {
    "period": (0.0769, 0.0760, 0.0792),
    "least Nu": (2.681, 2.679, 2.695),
    "greatest Nu": (7.418, 7.279, 7.431),
    "least Vrms": (41.27, 41.25, 41.98),
    "greatest Vrms": (99.93, 98.0, 100.5),
}
"""Case 5a."""


def model(name: str, elements: int = 20, duration: float = 0.25) -> ConvectionModel:
    """The model of case "1", "3" or "5a", with this many elements along each side. 5a runs for `duration`."""
    laws: list[ViscosityLaw] = [FrankKamenetskii(np.log(1e5), 0.0, np.log(1 if name == "1" else 10))]
    edges = boxes.graded(1, elements, 0.4)
    mesh, mantle = Box(edges, edges), Mantle.nondimensional(100.0)
    if name in STEADY:
        return boxes.one_cell(mesh, mantle, Stepping(5000, courant=10, accuracy=0.05, steady=2e-5), laws=laws)
    # The paper takes twice the harmonic sum, and its invariant is the root of 2 times ours.
    laws.append(Yielding(4 * 2**0.5, least_viscosity=1e-3))
    stepping = Stepping(20_000, duration, courant=2, accuracy=0.02)
    return boxes.one_cell(mesh, mantle, stepping, laws=laws, solver=Krylov(1e-4, 1000)).scale_viscosity(2.0)


def _periodic() -> ConvectionModel:
    """Case 5a, from the temperature at which a coarse mesh has settled into the cycle."""
    coarse = model("5a", 8, 0.8)
    temperature = solve(coarse).temperature
    return model("5a", 16).with_temperature(lambda p: coarse.mesh.evaluate(temperature, p.x, p.z))


def _peak(times: np.ndarray, values: np.ndarray, step: int) -> tuple[float, float]:
    """The time and the value of the top of the parabola through a step and its two neighbours."""
    near = slice(step - 1, step + 2)
    parabola = np.polynomial.Polynomial.fit(times[near], values[near], 2)
    time = parabola.deriv().roots()[0]
    return time, parabola(time)


def last_cycle(times: np.ndarray, nusselt: np.ndarray, speed: np.ndarray) -> dict[str, float]:
    """The quantities of `PERIODIC`, between the last two peaks of the Nusselt number."""
    inner = nusselt[1:-1]
    first, last = 1 + np.flatnonzero((inner > nusselt[:-2]) & (inner >= nusselt[2:]) & (inner > 5))[-2:]
    found = {"period": _peak(times, nusselt, last)[0] - _peak(times, nusselt, first)[0]}
    for name, values in (("Nu", nusselt), ("Vrms", speed)):
        for word, sign in (("least", -1), ("greatest", 1)):
            step = first + 1 + np.argmax(sign * values[first + 1 : last + 1])
            found[f"{word} {name}"] = _peak(times, values, step)[1]
    return found


def run() -> Iterator[Row]:
    for name, wanted in STEADY.items():
        result, effort = boxes.timed(name, model(name))
        for quantity, published in wanted.items():
            value = float(getattr(result.series, quantity)[-1])
            yield boxes.within(f"{name}: {quantity.replace('_', ' ')}", value, *published)
        yield from effort
    result, effort = boxes.timed("5a", _periodic)
    series, steps = result.series, slice(int(result.steps) + 1)
    found = last_cycle(
        *(np.asarray(x)[steps] for x in (series.time, series.top_nusselt, series.rms_velocity))
    )
    yield from (boxes.within(f"5a: {name}", found[name], *published) for name, published in PERIODIC.items())
    yield from effort
