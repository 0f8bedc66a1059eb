"""The elastic fingerprints of Greenland and of West Antarctica, against two other programs.

The load is all the ice above flotation in BedMachine, and the ocean is that of ICE-6G_C today. pyslfp 1.1.4
(Al-Attar et al. 2024, GJI 236, 362) was run on the same loads and ocean, to degree 256, with its own Love
numbers of PREM. Slangen et al. (2014) give neither their loads nor their Earth, so only the pattern compares.
"""

import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxcitcom import datasets, io
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh.remap import kept_within
from jaxcitcom.radial.fingerprints import Fingerprints

SHEETS = {
    "GIS": ("bedmachine-greenland-16km", None, (-42.0, 72.0)),
    "WAIS": ("bedmachine-antarctica-32km", (-170.0, -40.0, -90.0, -60.0), (-105.0, -80.0)),
}
"""For each ice sheet: its data set, the west, east, south and north of what melts, and its middle."""
PYSLFP = {
    "New York": ((-72.5, 39.5), 0.4665, 1.2218),
    "North Sea": ((3.5, 55.5), 0.0, 1.0808),
    "Hawaii": ((-158.5, 20.5), 1.2101, 1.2761),
    "Sydney": ((152.5, -34.5), 1.0064, 1.0516),
    "Cape Town": ((17.5, -35.5), 1.2359, 1.0946),
    "Tokyo": ((141.5, 34.5), 1.2300, 1.1463),
    "Valparaiso": ((-73.5, -33.5), 1.2402, 0.8136),
    "Maldives": ((73.5, 4.5), 1.1256, 1.1498),
    "San Francisco": ((-124.5, 37.5), 0.9161, 1.2500),
    "Rio de Janeiro": ((-40.5, -24.5), 1.2437, 1.0100),
}
"""A place in the sea off each city, and pyslfp's sea level there over the global mean, for each sheet."""
_FAR = 40.0
"""The degrees from an ice sheet's middle beyond which the far field lies."""


def run() -> Iterator[Row]:
    solver = Fingerprints(*io.read_ocean(datasets.fetch("ice6g-c")))
    grid, longitude = solver.grid, solver.grid.longitude
    for number, (sheet, (name, box, middle)) in enumerate(SHEETS.items()):
        change = kept_within(*io.read_mass_change(datasets.fetch(name), melt=True), box)
        shares = np.asarray(solver.of(*change).normalised[0])
        for city, (place, *references) in PYSLFP.items():
            value = float(grid.interpolate(shares, *place))
            yield Row(
                f"{sheet}: {city}, against pyslfp",
                value,
                references[number],
                value - references[number],
                0.01,
            )
        stored = io.read_maps(datasets.fetch("slangen2014"), sheet, fill=np.nan, timed=False).grid
        theirs = np.asarray(stored.at(longitude, grid.latitude[:, None], stored.radii[0]))
        is_far = unit_vector(longitude, grid.latitude[:, None]) @ unit_vector(*middle) < np.cos(
            np.radians(_FAR)
        )
        weights = grid.areas * (is_far & np.isfinite(theirs))
        (own, both), (_, other) = np.cov(
            shares.ravel(), np.nan_to_num(theirs).ravel(), aweights=weights.ravel()
        )
        misfit = np.average(np.nan_to_num(shares - theirs) ** 2, weights=weights) ** 0.5
        yield reported(f"{sheet}: far field less Slangen's, rms share of the mean", misfit)
        yield reported(f"{sheet}: far field's correlation with Slangen's", both / (own * other) ** 0.5)
        seconds = []
        for _ in range(5):
            began = time.perf_counter()
            jax.block_until_ready(solver.of(*change))
            seconds.append(time.perf_counter() - began)
        yield reported(f"{sheet}: seconds, once compiled", float(np.median(seconds)))
