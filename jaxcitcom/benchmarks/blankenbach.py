"""Steady convection in a square, from Blankenbach et al. (1989, Geophys. J. Int. 98, 23), table 9."""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.benchmarks import boxes
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.materials.mantle import Mantle
from jaxcitcom.materials.viscosity import FrankKamenetskii
from jaxcitcom.mesh import Box
from jaxcitcom.models.convection import ConvectionModel

CASES = {
    "1a": (1e4, 1, 4.884409, 42.864947),
    "1b": (1e5, 1, 10.534095, 193.21454),
    "1c": (1e6, 1, 21.972465, 833.98977),
    "2a": (1e4, 1e3, 10.0660, 480.4334),
}
"""The Rayleigh number at the top, the viscosity's fall over the temperature's range, Nu and Vrms."""
TOLERANCE = 1e-3


def model(name: str, elements: int = 24) -> ConvectionModel:
    """The model of one of the `CASES`, with this many elements along each side."""
    rayleigh, contrast, *_ = CASES[name]
    edges, laws = boxes.graded(1, elements), [FrankKamenetskii(np.log(contrast), 0.0)] * (contrast > 1)
    stepping = Stepping(5000, courant=10, accuracy=0.05, steady=2e-5)
    return boxes.one_cell(Box(edges, edges), Mantle.nondimensional(rayleigh), stepping, laws=laws)


def run() -> Iterator[Row]:
    for name, (*_, nusselt, speed) in CASES.items():
        result, effort = boxes.timed(name, model(name))
        yield from boxes.last_values(name, result, {"top_nusselt": nusselt, "rms_velocity": speed}, TOLERANCE)
        yield from effort
