"""Love numbers of the 3-D solver, on as many nodes as CitcomSVE's 12 x 32^3 mesh has."""

from collections.abc import Iterator

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks.citcomsve_cases import CASES, LoveNumberCase
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.materials import YEAR


def rows(name: str, case: LoveNumberCase, elements: int = 32) -> Iterator[Row]:
    """Solves a case on the nodes of a 12 x `elements`^3 mesh, and compares h, k and l at each time."""
    numbers = case.love_numbers(solve(case.model(elements)))
    for letter, *columns in zip("hkl", numbers, case.reference, case.errors(numbers), strict=True):
        for time, value, reference, error in zip(case.times, *np.array(columns).tolist(), strict=True):
            yield Row(f"{name}: {letter} at {time / YEAR:.0f} yr", value, reference, error, case.tolerance)


def run() -> Iterator[Row]:
    for name, case in CASES.items():
        # On this mesh it is the same run as the case of that name with 32.
        if name != "prem_load_l8m4_16":
            yield from rows(name, case)
