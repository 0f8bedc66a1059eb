"""The 3-D solver under the ice cap of Spada et al. (2011): uplift, geoid and polar motion."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcitcom.api import solve
from jaxcitcom.benchmarks import spada2011
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.loading import Rotation
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh import SphericalShell
from jaxcitcom.models.loading import LoadingModel

DEPTHS = np.array([2891, 2100, 1450, 1000, 670, 420, 280, 160, 70, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
_POLAR = (
    ("polar motion (degrees)", "polar_motion", np.degrees(1), spada2011.POLAR_MOTION),
    ("polar speed (degrees/Myr)", "polar_motion_rate", np.degrees(1e6 * YEAR), spada2011.POLAR_SPEED),
)
"""Each quantity of the pole: its label, its field in a result, its factor from SI, and its reference."""


def _solve(elements: int, shape: str, max_degree: int, rotation: Rotation | None) -> LoadingResult:
    mesh = SphericalShell(elements, spada2011.PLANET.radius - DEPTHS)
    forcing = spada2011.forcing(shape, max_degree, spada2011.POLAR_CENTRE)
    steps: dict[str, Any] = {"max_step": 1000 * YEAR, "first_step": (25 if rotation else 100) * YEAR}
    return solve(LoadingModel(mesh, spada2011.PLANET, forcing, spada2011.TIMES, rotation=rotation, **steps))


def surface_rows(elements: int = 20, max_degree: int = spada2011.MAX_DEGREE) -> Iterator[Row]:
    """Rows that compare uplift and geoid under the cap with the reference, at each time.

    Each is the worst point of profiles that run 40 degrees north and south from the centre, and its error is
    a share of the peak.
    """
    result = _solve(elements, "cap", max_degree, None)
    distance, (longitude, latitude) = np.linspace(-40, 40, 321), spada2011.POLAR_CENTRE
    beyond_pole = latitude + distance > 90
    stations = result.at(longitude + 180 * beyond_pole, 90 - np.abs(90 - latitude - distance))
    references = spada2011.reference(distance, "cap", max_degree)
    for name, wanted in zip(("uplift", "geoid"), references, strict=True):
        values = getattr(stations, name)
        for time, computed, reference in zip(spada2011.TIMES, np.asarray(values), wanted, strict=True):
            worst = np.abs(computed - reference).argmax()
            error = (computed - reference)[worst] / np.abs(reference).max()
            place = f"{abs(distance[worst]):g} degrees, {time / YEAR:.0f} yr"
            yield Row(f"{name} (m) at {place}", computed[worst], reference[worst], error, 0.01)


def polar_rows(elements: int = 4) -> Iterator[Row]:
    """Rows that compare the pole's displacement and speed with the paper's, for the cap and the disc.

    Only degree 2 moves the pole, so a coarse mesh and the load's first degrees are enough.
    """
    at = np.searchsorted(spada2011.TIMES, spada2011.POLAR_TIMES)
    for shape in ("cap", "disc"):
        result = _solve(elements, shape, 4, spada2011.ROTATION)
        for name, field, unit, wanted in _POLAR:
            sizes = np.linalg.norm(np.asarray(getattr(result, field))[at], axis=-1)
            for time, size, reference in zip(spada2011.POLAR_TIMES, sizes, wanted[shape], strict=True):
                quantity = f"{shape}: {name} at {time / YEAR:.0f} yr"
                yield Row(quantity, size * unit, reference * unit, size / reference - 1, 0.02)


def run() -> Iterator[Row]:
    yield from polar_rows()
    yield from surface_rows()
