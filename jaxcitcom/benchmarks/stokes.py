"""The 3-D solver against the propagator-matrix tables of Zhong et al. (2008)."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks import zhong2008
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.zhong2008 import REFERENCE, SheetCase
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials import RadialProfile
from jaxcitcom.mesh import Mesh, SphericalShell
from jaxcitcom.models.flow import FlowModel

MAX_DEGREE = 15

# The caps are symmetric under a quarter turn and under reflection in the equator. Orders 0, 1 and 2 of one
# even and one odd degree thus never mix, and six cases share a solve without changing each other's error.
ORDER_AT_DEPTH = {0.25: 1, 0.5: 0, 0.75: 2}
DEGREE_PAIRS = (2, 5), (8, 15)


def run() -> Iterator[Row]:
    """Rows for all cases on 12 x 16^3 elements, with the sheets and the lid's base on element boundaries."""
    mesh = SphericalShell(16, np.linspace(zhong2008.INNER_RADIUS, zhong2008.OUTER_RADIUS, 17))
    return compare(mesh, REFERENCE)


def compare(mesh: Mesh, cases: Collection[SheetCase]) -> Iterator[Row]:
    """Solves the cases on a mesh, and yields each quantity's relative error against the published table.

    The error may be 0.2 % up to degree 8 and 1 % beyond.
    """
    for self_gravitation, lid, degrees in itertools.product((True, False), (False, True), DEGREE_PAIRS):
        group = [
            c for c in cases if (c.self_gravitation, c.lid) == (self_gravitation, lid) and c.degree in degrees
        ]
        if not group:
            continue
        result = solve(build_model(mesh, group))
        for case in sorted(group):
            values = zhong2008.normalised_response(result, case.degree, ORDER_AT_DEPTH[case.depth])
            label = f"{'lid' if lid else 'uniform'}, l = {case.degree}, depth {case.depth}"
            label += "" if self_gravitation else ", no self-gravitation"
            for name, reference in REFERENCE[case].items():
                tolerance = 2e-3 if case.degree <= 8 else 1e-2
                value = values[name]
                yield Row(f"{label}: {name}", value, reference, value / reference - 1, tolerance)


def build_model(mesh: Mesh, cases: list[SheetCase]) -> FlowModel:
    """One flow model with the sheets of several cases, which share a viscosity and self-gravitation.

    All such models have one structure, and so compile once.
    """
    sheets = {SheetCase(False, 2, depth).radius: HarmonicField.zeros(MAX_DEGREE) for depth in ORDER_AT_DEPTH}
    for case in cases:
        radius, mass = case.sheet(ORDER_AT_DEPTH[case.depth])
        sheets[radius] += mass
    layers = np.array([zhong2008.INNER_RADIUS, zhong2008.LID_RADIUS])
    return FlowModel(
        mesh,
        RadialProfile.layers(layers, cases[0].viscosity.at(layers)),
        sheets=list(sheets.items()),
        planet=zhong2008.PLANET,
        max_degree=MAX_DEGREE,
        self_gravitation=cases[0].self_gravitation,
    )
