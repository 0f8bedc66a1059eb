"""The geoid of SMEAN against that stored in the tests of HC (Becker, O'Neill & Steinberger)."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import jax

from jaxcitcom import datasets, io
from jaxcitcom.api import solve, solve_radial
from jaxcitcom.benchmarks.report import Row
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip, ImposedVelocity
from jaxcitcom.materials import CMB_RADIUS, EARTH_RADIUS, LayeredHarmonics, Planet, prem
from jaxcitcom.mesh import SphericalShell, radial_grid
from jaxcitcom.models.flow import FlowModel

MAX_DEGREE = 20

# HC's planet is a uniform mantle under air, on a uniform core.
PLANET = Planet(10.0, 4448.8, 11601.01 - 4448.8, 6.6742e-11)


def run() -> Iterator[Row]:
    return compare(12, (1, 2, 3), twin_tolerance=2e-3)


def compare(elements: int, scalings: Sequence[int], twin_tolerance: float) -> Iterator[Row]:
    """Rows that compare SMEAN's geoid with HC's, under a free-slip surface and under NUVEL-1A's plates.

    The geoid has degrees 2 to 20, and the viscosity is `visc.sh08`. `scalings` are the numbers of HC's
    density scalings, and `twin_tolerance` bounds the relative rms difference from the radial twin.
    The last row of each case shows that what differs from HC is not the mesh's error: see docs/radial.md.
    """
    folder = Path(os.environ.get("JAXCITCOM_DATA", "")).expanduser() / "benchmarks/hc_geoid"
    if not folder.is_dir():
        raise InputError("this benchmark needs HC's geoids in $JAXCITCOM_DATA/benchmarks/hc_geoid")
    viscosity = io.read_viscosity(datasets.fetch("visc.sh08"))
    tomography = cast(LayeredHarmonics, io.read_tomography(datasets.fetch("smean"))).truncate(MAX_DEGREE)
    plates = io.read_plate_velocities(datasets.fetch("nnr-nuvel1a")).truncate(MAX_DEGREE)
    tops = ("free slip", "geoid", FreeSlip()), ("plates", "pgeoid", ImposedVelocity(plates))
    for (surface, stem, top), scaling in itertools.product(tops, scalings):
        ratio = io.read_density_scaling(datasets.fetch(f"hc-scale.{scaling}"))
        density = tomography * ratio * prem("density")
        # PREM's jumps in the crust, above the tomography, do not move the geoid.
        jumps = [*viscosity.jumps, *density.jumps[density.jumps < tomography.radii[-1]]]
        mesh = SphericalShell(elements, radial_grid(CMB_RADIUS, EARTH_RADIUS, 28, jumps))
        model = FlowModel(mesh, viscosity, density, top=top, planet=PLANET)
        stored = io.read_geoid(folder / f"{stem}.{scaling}.surface.ab")
        ours, twin, theirs = (
            jax.device_get(geoid).truncate(MAX_DEGREE, 2)
            for geoid in (solve(model).geoid, solve_radial(model).geoid, stored)
        )
        label = f"{surface}, scaling {scaling}"
        correlation, rms, their_rms = float(ours.correlation(theirs)), float(ours.rms()), float(theirs.rms())
        difference = float((ours - twin).rms())
        yield Row(f"{label}: correlation with HC", correlation, 1.0, 1 - correlation, 0.005)
        yield Row(f"{label}: rms geoid (m)", rms, their_rms, rms / their_rms - 1, 0.05)
        yield Row(
            f"{label}: rms less the radial twin's (m)", difference, 0.0, difference / rms, twin_tolerance
        )
