"""The subduction wedge of van Keken et al. (2008, Phys. Earth Planet. Inter. 171, 187): cases 1c, 2a and 2b.

A rigid slab dips at 45 degrees beneath a fixed plate, and drags the wedge between them. The elements on the
slab's top are square, so that it runs through their nodes. Each case is stepped to a steady state.
"""

import functools
import time
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf

from jaxcitcom.api import advance, start
from jaxcitcom.benchmarks import boxes
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.convection.conditions import FixedTemperature, HeatFlux
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.flow.boundaries import NoSlip, Traction
from jaxcitcom.flow.fields import Field
from jaxcitcom.flow.kinematic import KinematicRegion
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.viscosity import Conditions
from jaxcitcom.mesh import Box, Points
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.solvers import Krylov, Solver

KM, MYR = 1e3, 1e6 * YEAR
WIDTH, DEPTH, PLATE = 660 * KM, 600 * KM, 50 * KM
SPEED, SLAB_AGE = 0.05 / YEAR, 50 * MYR
SURFACE, INTERIOR, GAS_CONSTANT, STIFFEST = 273.0, 1573.0, 8.3145, 1e26
MANTLE = Mantle(3300.0, 0.0, 1250.0, 3.0)
CASES = {
    "1c": ((387.78, 387.8, 397.6), (503.10, 488.0, 511.1), (852.97, 847.7, 855.0)),
    "2a": ((580.52, 570.3, 584.2), (606.94, 592.8, 614.1), (1002.85, 1000.0, 1007.3)),
    "2b": ((582.65, 550.2, 585.7), (604.51, 591.3, 608.9), (998.71, 984.1, 1000.1)),
}
"""For each of the `MEASURES`, in degrees C: the reference, and the range of the paper's codes."""
MEASURES = "T on the slab at 60 km", "rms T of the slab's top", "rms T of the wedge's tip"
SOLVER = Krylov(1e-6, 2000)
"""Cold rock that the slab drags along makes up most of the load, so the wedge's flow needs this tolerance."""
STAGES = {
    "1c": (((10, 5, 7, 15, 120), 40), ((4, 0.6, 3, 12, 80), 10)),
    "2a": (((5, 1.2, 4, 12, 60), 50),),
    "2b": (((5, 1.2, 4, 12, 60), 50),),
}
"""The meshes of each case in turn: the sizes for `box`, and the time step in Myr.

At constant viscosity the shear is greatest on the slab's top, inside elements, which must be smaller.
"""
STEADY = 0.1
"""The most by which any of the `MEASURES` changes in two steps of a steady state, in kelvin."""
_KNOTS = KM * np.array([0, 50, 120, 220, 600])
"""The depths at which the sizes of the elements are given."""
_ON_EDGE = 1.0
"""The distance in metres within which a node lies on the edge of the slab or the plate."""


def diffusion_creep(_: Array, at: Conditions) -> Array:
    """The viscosity of case 2a, in Pa s."""
    return _capped(np.log(1.32043e9) + 335e3 / (GAS_CONSTANT * jnp.maximum(at.temperature, SURFACE)))


def dislocation_creep(_: Array, at: Conditions) -> Array:
    """The viscosity of case 2b, in Pa s."""
    activation = 540e3 / (3.5 * GAS_CONSTANT * jnp.maximum(at.temperature, SURFACE))
    return _capped(np.log(28968.6) + activation - 2.5 / 3.5 * jnp.log(at.strain_rate))  # type: ignore[arg-type]


def _capped(log_viscosity: Array) -> Array:
    return jnp.exp(-jnp.logaddexp(-log_viscosity, -np.log(STIFFEST)))


def box(sizes: Sequence[float]) -> Box:
    """The mesh whose elements on the slab's top have these `sizes` in km at the `_KNOTS`, linear between."""
    depths = [0.0]
    for low, high in (0, PLATE), (PLATE, DEPTH):
        samples = np.linspace(low, high, 5001)
        counted = cumulative_trapezoid(1 / (KM * np.interp(samples, _KNOTS, sizes)), samples, initial=0)
        depths += np.interp(np.linspace(0, counted[-1], round(counted[-1]) + 1), counted, samples)[
            1:
        ].tolist()
    return Box([*depths, WIDTH], -np.flip(depths))


def inflow_temperature(points: Points) -> np.ndarray:
    """In kelvin: the incoming plate's geotherm in the slab, and else a linear one through the fixed plate."""
    below_slab_top = np.maximum(points.depth - points.x, 0)
    cooled = erf(below_slab_top / (2 * np.sqrt(3.0 / (3300 * 1250) * SLAB_AGE)))
    share = np.where(points.depth >= points.x, cooled, np.minimum(points.depth / PLATE, 1))
    return SURFACE + (INTERIOR - SURFACE) * share


def first_temperature(points: Points) -> np.ndarray:
    """In kelvin: a start with no jump, in which the slab and the plate have cooled the wedge beside them."""
    above_slab = erf((points.x - points.depth) / (0.2 * points.depth + 10 * KM))
    in_wedge = SURFACE + (INTERIOR - SURFACE) * above_slab * erf(points.depth / (2 * PLATE))
    return np.where(points.depth >= points.x, inflow_temperature(points), in_wedge)


def model(
    case: str, mesh: Box, stepping: Stepping, temperature: Field = first_temperature, solver: Solver = SOLVER
) -> ConvectionModel:
    """The model of one of the `CASES`."""
    along = SPEED / 2**0.5 * np.array([1.0, 0.0, -1.0])

    def on_fault(points: Points) -> np.ndarray:
        return (np.abs(points.depth - points.x) < _ON_EDGE) & (points.depth < PLATE + _ON_EDGE)

    regions = [
        KinematicRegion(lambda points: points.depth < PLATE + _ON_EDGE),
        KinematicRegion(lambda points: points.depth > points.x - _ON_EDGE, along),
        # The elements spread the fault's slip over a node's spacing. This centres it on the fault.
        KinematicRegion(on_fault, along / 2),
    ]
    return ConvectionModel(
        mesh,
        MANTLE,
        1e21,
        temperature,
        stepping,
        laws={"1c": [], "2a": [diffusion_creep], "2b": [dislocation_creep]}[case],
        kinematic=regions,
        top=NoSlip(),
        bottom=Traction(),
        sides=Traction(),
        top_heat=FixedTemperature(SURFACE),
        bottom_heat=HeatFlux(0.0),
        sides_heat=FixedTemperature(inflow_temperature),
        solver=solver,
        heat_tolerance=1e-2,
    )


def measures(mesh: Box, temperature: Array) -> np.ndarray:
    """The paper's three `MEASURES` in degrees C, from its grid of 6 km."""
    x, depth = 6 * KM * np.mgrid[:36, :36]
    celsius = np.asarray(mesh.evaluate(temperature, x, -depth)) - SURFACE
    tip = (depth >= 54 * KM) & (x >= depth) & (x <= 120 * KM)
    return np.array([celsius[10, 10], *(np.sqrt(np.mean(t**2)) for t in (np.diag(celsius), celsius[tip]))])


def steady(case: str, temperature: Field) -> tuple[Field, np.ndarray, float]:
    """The case's steady temperature from a first one, its `measures`, and their last change in kelvin."""
    for sizes, step in STAGES[case]:
        mesh = box(sizes)
        stepped = model(case, mesh, Stepping(60, step=step * MYR), temperature)
        state, found, change = start(stepped), np.zeros(len(MEASURES)), np.inf
        while change > STEADY and not state.ending:
            state = advance(stepped, state, state.time + 2 * step * MYR)
            earlier, found = found, measures(mesh, state.temperature)
            change = float(np.abs(found - earlier).max())
        temperature = functools.partial(_sampled, mesh, state.temperature)
    return temperature, found, change


def _sampled(mesh: Box, temperature: Array, points: Points) -> Array:
    return mesh.evaluate(temperature, points.x, points.z)


def run(cases: Sequence[str] = tuple(CASES)) -> Iterator[Row]:
    """Rows for the `cases`. Case 2b starts from the steady state of the case before it."""
    temperature: Field = first_temperature
    for case in cases:
        begun, name = time.perf_counter(), f"wedge {case}"
        temperature, found, change = steady(case, temperature if case == "2b" else first_temperature)
        for quantity, value, published in zip(MEASURES, found, CASES[case], strict=True):
            yield boxes.within(f"{name}: {quantity} (C)", float(value), *published)
        yield Row(f"{name}: change in the last two steps (K)", change, 0, change, STEADY)
        yield reported(f"{name}: seconds, with any compiling", time.perf_counter() - begun)
