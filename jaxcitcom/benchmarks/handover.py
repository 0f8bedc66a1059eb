"""Antarctic ice at 32 km that is handed over every ten years, against the same ice as a known history.

The Amundsen sector of BedMachine thins ever faster for 50 years, above a mantle of 1e19 Pa s, with moving
shorelines and polar wander. The whole history takes steps of 2.5 years.
"""

import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxcitcom import datasets, io
from jaxcitcom.api import advance, solve, start
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.regions import RegionalIce
from jaxcitcom.materials import YEAR, RadialProfile, earth_model
from jaxcitcom.mesh import Refinement, SphericalShell, radial_grid
from jaxcitcom.models.loading import LoadingModel

TIMES = np.arange(0, 51, 10) * YEAR
_VISCOSITY = RadialProfile.layers([3480e3, 5701e3, 6151e3, 6311e3], [1e22, 4e20, 1e19, np.inf])


def run() -> Iterator[Row]:
    today = io.read_regional_ice(datasets.fetch("bedmachine-antarctica-32km"))
    grid, (first,) = today.grid, today.thickness  # type: ignore[misc]
    thinning = 150 * np.exp(-((grid.x + 1500e3) ** 2 + (grid.y[:, None] + 400e3) ** 2) / 200e3**2)
    maps = np.maximum(first - thinning * (TIMES / TIMES[-1])[:, None, None] ** 2, 0)
    for name in ("twin", "3-D"):
        known, blind = (
            _model(name, RegionalIce(TIMES[:count], grid, maps[:count], today.topography), years)  # type: ignore[arg-type]
            for count, years in ((len(TIMES), 2.5), (1, 10))
        )
        whole, blind, seconds = solve(known), jax.device_put(blind), []
        state = start(blind)
        for until, thickness in zip(TIMES[1:], maps[1:], strict=True):
            began = time.perf_counter()
            state = jax.block_until_ready(advance(blind, state, until, ice=thickness))
            seconds.append(time.perf_counter() - began)
        assert whole.sea is not None
        change, sea = (
            (state.change, whole.sea) if name == "twin" else (state.change.regions[0], whole.sea.regions[0])
        )
        found, expected = np.asarray(change.sea_surface - change.bed), np.asarray(sea.change[-1])
        error = np.abs(found - expected).max() / np.abs(expected).max()
        yield Row(f"{name}: largest fall of sea level (m)", -found.min(), -expected.min(), error, 0.005)
        size = f", {blind.mesh.unknowns:,} unknowns" * (name != "twin")
        yield reported(f"{name}: seconds for a step{size}", float(np.median(seconds)))


def _model(name: str, region: RegionalIce, step_years: float) -> LoadingModel:
    """The twin, or a 3-D model whose nodes are 64 km apart in West Antarctica, under this ice alone."""
    cells, planet = CellGrid.regular(180), earth_model("PREM-VM5a").replace(viscosity=_VISCOSITY)
    ice = IceHistory([0.0], cells.longitude, cells.latitude, np.zeros((1, *cells.shape))).with_region(region)
    forcing = Forcing(ice=ice, ocean=MovingShorelines(io.read_bed(datasets.fetch("ice6g-c"), ice), time=0))
    if name == "twin":
        return LoadingModel.twin(planet, forcing, TIMES[-1], max_step=step_years * YEAR, rotation=Rotation())
    radii = radial_grid(planet.core_radius, planet.radius, 12, planet.jumps)
    mesh = SphericalShell(4, radii, refine=[Refinement(-105, -78, 700e3, 64e3)])
    return LoadingModel(mesh, planet, forcing, TIMES[-1], max_step=step_years * YEAR, rotation=Rotation())
