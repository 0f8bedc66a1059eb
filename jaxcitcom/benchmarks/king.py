"""Steady compressible convection in a square, from King et al. (2010, Geophys. J. Int. 180, 73).

The reference values are ASPECT's on its finest mesh, from its benchmark king2dcompressible.
"""

from collections.abc import Iterator

from jaxcitcom.benchmarks import boxes
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.materials.mantle import Approximation, Mantle
from jaxcitcom.mesh import Box
from jaxcitcom.models.convection import ConvectionModel

QUANTITIES = "top_nusselt", "rms_velocity", "mean_temperature", "viscous_heating", "adiabatic_work"
CASES: dict[tuple[Approximation, float, float], tuple[float, ...]] = {
    ("anelastic", 0.25, 1e4): (4.4147, 39.957, 0.5149, 0.8496, 0.8490),
    ("anelastic", 0.25, 1e5): (9.2415, 178.08, 0.5322, 2.0525, 2.0517),
    ("anelastic", 0.5, 1e4): (3.8222, 35.939, 0.5224, 1.3836, 1.3819),
    ("anelastic", 0.5, 1e5): (7.5718, 155.12, 0.5480, 3.2368, 3.2351),
    ("anelastic", 1, 1e4): (2.4460, 24.681, 0.5114, 1.3427, 1.3540),
    ("truncated-anelastic", 0.25, 1e4): (4.4246, 40.047, 0.5127, 0.8528, 0.8505),
    ("truncated-anelastic", 0.25, 1e5): (9.2579, 178.41, 0.5303, 2.0582, 2.0539),
    ("truncated-anelastic", 0.5, 1e4): (3.8619, 36.311, 0.5188, 1.4071, 1.3923),
    ("truncated-anelastic", 0.5, 1e5): (7.6298, 156.32, 0.5455, 3.2736, 3.2479),
    ("truncated-anelastic", 1, 1e4): (2.5659, 26.030, 0.5086, 1.4588, 1.4017),
    ("truncated-anelastic", 1, 1e5): (3.9215, 84.871, 0.5296, 2.8117, 2.7560),
}
"""The `QUANTITIES` for each approximation, dissipation number and Rayleigh number."""
SURFACE_TEMPERATURE = 0.091
TOLERANCE = 5e-3


def model(
    approximation: Approximation, dissipation: float, rayleigh: float, elements: int = 16
) -> ConvectionModel:
    """The model of a case, with this many elements along each side."""
    mantle = Mantle.nondimensional(
        rayleigh, dissipation, approximation=approximation, temperature_offset=SURFACE_TEMPERATURE
    )
    edges = boxes.graded(1, elements, 0.5)
    return boxes.one_cell(Box(edges, edges), mantle, Stepping(5000, courant=4, accuracy=0.05, steady=1e-4))


def run() -> Iterator[Row]:
    for (approximation, dissipation, rayleigh), values in CASES.items():
        name = f"{'ALA' if approximation == 'anelastic' else 'TALA'}, Di {dissipation:g}, Ra {rayleigh:.0e}"
        result, effort = boxes.timed(name, model(approximation, dissipation, rayleigh))
        yield from boxes.last_values(name, result, dict(zip(QUANTITIES, values, strict=True)), TOLERANCE)
        yield from effort
