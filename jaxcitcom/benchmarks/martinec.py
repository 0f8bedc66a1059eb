"""The sea-level equation against the curves of Martinec et al. (2018), in the twin and in 3-D."""

from collections.abc import Iterator

import numpy as np

from jaxcitcom import datasets
from jaxcitcom.api import solve
from jaxcitcom.benchmarks.martinec2018 import CASES, KYR, SPREAD
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.benchmarks.spada import DEPTHS
from jaxcitcom.benchmarks.spada2011 import PLANET
from jaxcitcom.loading import Forcing, LoadingResponse
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.mesh import SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.radial import radial_loading

_PASSES = 2
"""How many times the 3-D run goes through the history, to correct its initial topography."""


def twin_rows(name: str, max_degree: int = 256, spacing: float = 1 / 3) -> Iterator[Row]:
    """Rows that compare the radial twin with a case's published curves, on a grid of `spacing` degrees."""
    case = CASES[name]
    forcing, first = case.forcing(spacing), None if case.grows else KYR / 10
    result = radial_loading(PLANET, forcing, case.end, None, max_degree, KYR / 2, first)
    longitude, latitude, references = case.reference(datasets.fetch("martinec2018"))
    yield from _worst_rows(name, case.predicted(result, longitude, latitude), references)
    if result.sea is not None:
        yield _mass_row(name, forcing, result)


def mesh_rows(elements: int = 20, max_degree: int = 128, spacing: float = 0.5) -> Iterator[Row]:
    """Rows that compare the 3-D solver with the published case E, with moving shorelines and floating ice.

    Nothing is taken from the twin. The first pass starts from the final topography, and the second
    corrects it.
    """
    case, mesh = CASES["E"], SphericalShell(elements, PLANET.radius - DEPTHS)
    forcing = case.forcing(spacing, slices=21)
    assert forcing.ice is not None
    final = case.topography(forcing.ice.longitude, forcing.ice.latitude[:, None])
    forcing = Forcing(ice=forcing.ice, ocean=MovingShorelines(final, case.end, _PASSES, final))
    result = solve(LoadingModel(mesh, PLANET, forcing, case.end, max_step=KYR / 2, max_degree=max_degree))
    longitude, latitude, references = case.reference(datasets.fetch("martinec2018"))
    found = case.predicted(result, longitude, latitude)
    found["uplift"] = np.asarray(surface_motion(mesh, result, longitude, latitude)[0][-1, :, 2])
    yield from _worst_rows("E in 3-D", found, references)
    yield _mass_row("E in 3-D", forcing, result)


def _worst_rows(label: str, found: dict[str, np.ndarray], published: dict[str, np.ndarray]) -> Iterator[Row]:
    """A row for each quantity, at the point of all the profiles where its error in metres is largest.

    The tolerance is the spread of the paper's codes.
    """
    for quantity, values in found.items():
        errors = values - published[quantity]
        worst = np.abs(errors).argmax()
        pair = values[worst], published[quantity][worst]
        yield Row(f"{label}: {quantity} (m)", *pair, errors[worst], SPREAD[quantity])


def _mass_row(label: str, forcing: Forcing, result: LoadingResponse) -> Row:
    """A row that checks conservation of water: the mass gained by the end, as a share of the ice's."""
    ice, sea = forcing.ice, result.sea
    assert ice is not None and sea is not None
    mass = ice.density * PLANET.radius**2 * np.sum(ice.thickness[-1] * ice.grid.areas)
    gained = float(sea.unbalanced_mass[-1] / mass)
    return Row(f"{label}: mass gained, over the ice's", gained, 0.0, gained, 1e-6)


def run() -> Iterator[Row]:
    for name in CASES:
        yield from twin_rows(name)
    yield from mesh_rows()
