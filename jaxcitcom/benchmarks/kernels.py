"""Kernels of data at a point, unblurred: for viscosity against the twin, and for ice against pyslfp.

The viscosity kernels are those of ICE-6G_C since 20 ka on VM5a, with moving shorelines and rotation, on a
shell that is refined at the sites. The error of a layer's sum is given as a share of the largest layer's.

pyslfp 1.1.4 (Al-Attar et al. 2024, GJI 236, 362) was run to degree 256, with its own Love numbers of PREM and
the ocean that `read_ocean` gives for ICE-6G_C. By that paper's reciprocity, its kernel is the sea level under
a load at the site, here as means over cells. That load and the twin's datum have the same `TAPER`.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxcitcom import datasets
from jaxcitcom.benchmarks.gradient import KYR, thinned_ice6g
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.inverse.sensitivity import kernels
from jaxcitcom.io import read_ocean
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines, PrescribedOcean
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.materials.earths import stratified_prem_vm5a
from jaxcitcom.mesh import Refinement, SphericalShell
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.solvers import Krylov

ANGERMANLAND, UMEA = (18.0, 63.0), (19.5, 63.6)
DATA: dict[str, Callable[[Any], Array]] = {
    "Angermanland, 8 ka": lambda result: result.sea.at(*ANGERMANLAND, -8 * KYR),
    "Umea, uplift": lambda result: KYR * result.at(*UMEA).uplift_rate[-1],
}
"""A relative sea level in metres, and today's uplift in mm/yr."""
DEPTHS = 2885.5, 1900, 1260, 950, 670, 420, 240, 100, 60, 0
"""The depths of the mesh's element boundaries in km, from the bottom up."""
REFINEMENTS = Refinement(*ANGERMANLAND, 1500e3, 150e3), Refinement(*ANGERMANLAND, 250e3, 75e3)
TAPER = np.cos(np.pi * np.arange(129) / 256) ** 2
"""The weight of each degree in the datum of the ice kernel. The kernel of a datum that ends abruptly at one
degree rings all over the globe, and so measures the Love numbers of that degree alone."""
PYSLFP = {
    "Norway": ((7.5, 61.5), 17.5913),
    "Svalbard": ((17.5, 78.5), 2.3736),
    "Iceland": ((-17.5, 64.5), 2.4823),
    "Greenland": ((-42.5, 72.5), 0.2346),
    "Quebec": ((-72.5, 55.5), -1.6920),
    "Alaska": ((-141.5, 60.5), -2.6913),
    "the Himalaya": ((85.5, 28.5), -1.8807),
    "Patagonia": ((-73.5, -49.5), -2.7612),
    "West Antarctica": ((-105.5, -79.5), -2.5558),
    "East Antarctica": ((100.5, -75.5), -2.6584),
}
"""The centre of a cell of 1 degree, and pyslfp's rise at Angermanland in mm for 1000 km3 of ice on it."""
PYSLFP_MEAN = -2.5205
"""The mean rise of pyslfp's ocean for that ice, in mm."""


def rebound_model(
    elements: int = 6,
    depths: tuple[float, ...] = DEPTHS,
    refine: tuple[Refinement, ...] = REFINEMENTS,
    max_step: float = KYR / 2,
) -> LoadingModel:
    """ICE-6G_C in slices 2 kyr apart. Both solvers take two passes, of which the first has today's bed."""
    planet, (ice, bed) = earth_model("VM5a"), thinned_ice6g(np.arange(20, -1, -2))
    return LoadingModel(
        SphericalShell(elements, planet.radius - 1e3 * np.array(depths), refine=list(refine)),
        planet,
        Forcing(ice=ice, ocean=MovingShorelines(bed, passes=2, initial_topography=bed)),
        KYR * np.array([-8, 0]),
        max_step=max_step,
        rotation=Rotation(0.94),
        solver=Krylov(1e-3, restart=20),
    )


def against_twin(own: Mapping[str, Any], twins: Mapping[str, Any]) -> Iterator[Row]:
    """Rows for the viscosity kernels of `DATA`: each datum, and the sum over the layer that differs most."""
    for name in DATA:
        kernel, twin = own[name]["viscosity"], twins[name]["viscosity"]
        yield reported(f"{name}: datum", kernel.datum, twin.datum)
        radii = kernel.mesh.radii
        sums, wanted = (each.profile() * np.diff(radii) for each in (kernel, twin))
        errors = (sums - wanted) / np.abs(wanted).max()
        worst = int(np.argmax(np.abs(errors)))
        bottom, top = (radii[-1] - radii[worst : worst + 2]) / 1e3
        yield Row(
            f"{name}: worst layer, {top:g} to {bottom:g} km", sums[worst], wanted[worst], errors[worst], 0.02
        )


def against_pyslfp() -> Iterator[Row]:
    """Rows for the twin's ice kernel of sea level at Angermanland, on an elastic PREM that rotates.

    The kernel passes through zero, so an error is a share of the ocean's mean rise where that is the larger.
    """
    longitude, latitude, ocean = read_ocean(datasets.fetch("ice6g-c"))
    ice = IceHistory([-YEAR, 0], longitude, latitude, np.zeros((2, *np.shape(ocean))))
    model = LoadingModel.twin(
        stratified_prem_vm5a().replace(viscosity=np.inf),
        Forcing(ice=ice, ocean=PrescribedOcean(ocean)),
        ice.times,
        max_step=YEAR,
        rotation=Rotation(0.9436),
    )

    def rise(result: Any) -> Array:
        return (result.geoid - result.uplift).scale_degrees(TAPER).at(*ANGERMANLAND)[-1] + result.sea.shift[
            -1
        ]

    kernel: Any = kernels(model, {"rise": rise}, "ice")["rise"]["ice"]
    for name, ((east, north), wanted) in PYSLFP.items():
        cell = np.abs(latitude - north).argmin(), np.abs((longitude - east + 180) % 360 - 180).argmin()
        value = 1e15 * kernel.lasting[0][cell]
        error = (value - wanted) / max(abs(wanted), abs(PYSLFP_MEAN))
        yield Row(f"ice in {name}, against pyslfp", value, wanted, error, 0.01)


def run() -> Iterator[Row]:
    yield from against_pyslfp()
    model = rebound_model()
    yield from against_twin(kernels(model, DATA), kernels(model, DATA, radial=True))
