"""`handed.py FOLDER` holds ice that is handed over step by step against the whole history, on any ranks."""

import sys

import jax
import numpy as np
from stepped import SOLVER, close, compiling_nothing

import jaxcitcom as jc

PLANET = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
TIMES = np.array([0, 0.5, 1.25, 2])
CAP = jc.IceHistory.cap(TIMES, 40, 30, 50, 1e-5 * np.array([0, 4, 1, 3]), spacing=20, density=2e9)
GLOBAL = 1e-6 + CAP.thickness[1:]
GRID = jc.ProjectedGrid.around(*[1e6 * np.arange(-3, 4)] * 2, "EPSG:3031")
REGIONAL = 2e-5 * np.exp(np.multiply.outer([0, 0.5, 1, -1], np.sin(np.arange(49.0)).reshape(7, 7)))
BED = 1e-4 * np.cos(np.radians(CAP.longitude + CAP.latitude[:, None]))


def model(twin, known, shorelines=True, tide=None, **options):
    """Ice on a global and a polar grid. Unless it is `known`, the model has the first slices alone."""
    slices = slice(None if known else 1)
    ice = jc.IceHistory(TIMES[slices], CAP.longitude, CAP.latitude, GLOBAL[slices], 2e9)
    ice = ice.with_region(jc.RegionalIce(TIMES[slices], GRID, REGIONAL[slices]))
    ocean = jc.MovingShorelines(BED, time=0, width=3e-5, density=2e9) if shorelines else None
    options |= {"max_step": 0.25, "max_degree": 3, "rotation": jc.Rotation(0.9, 1.0), "step_times": 2}
    forcing = jc.Forcing(tide=tide, ice=ice, ocean=ocean)
    if twin:
        return jc.LoadingModel.twin(PLANET, forcing, TIMES, **options)
    mesh = jc.SphericalShell(1, [0.55, 0.85, 1.0])
    return jc.LoadingModel(mesh, PLANET, forcing, TIMES, solver=SOLVER, **options)


def near(found, expected, tolerance):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def matches_the_whole_history(twin, folder):
    """The twin's steps fit its exact convolution by exponentials. The 3-D solver's steps are the same."""
    whole, blind, tolerance = jc.solve(model(twin, True)), model(twin, False), 2e-4 if twin else 1e-7
    state = jc.advance(blind, jc.start(blind), 0, ice=(GLOBAL[0], REGIONAL[0]))
    for i in (1, 2, 3):
        with compiling_nothing():
            state = jc.advance(blind, state, TIMES[i], ice=(GLOBAL[i], REGIONAL[i]))
        now = jc.observe(blind, state)
        assert now.times == state.time == TIMES[i]
        for name in ("uplift", "geoid", "uplift_rate", "geoid_rate"):
            near(
                getattr(now, name)[0].cos,
                getattr(whole, name)[i].cos,
                tolerance * (10 if "rate" in name else 1),
            )
        near(now.polar_motion[0], whole.polar_motion[i], tolerance)
        near(now.sea.relative[0], whole.sea.relative[i], tolerance)
        near(now.sea.barystatic[0], whole.sea.barystatic[i], tolerance)
        near(now.sea.shift_rate[0], whole.sea.shift_rate[i], 0.05 if twin else tolerance)
        near(state.change.sea_surface - state.change.bed, whole.sea.change[i], tolerance)
        (region,) = state.change.regions
        if twin:
            near(region.bed, whole.uplift[i].at(GRID.longitude, GRID.latitude), 0.05)
        else:
            close(region.sea_surface - region.bed, whole.sea.regions[0].change[i])
        if i == 2:
            jc.save_checkpoint(folder, blind.mesh, state)
            stored = jc.load_checkpoint(folder, blind.mesh, jax.eval_shape(jc.start, blind))
    again = jc.advance(blind, stored, TIMES[3], ice=(GLOBAL[3], REGIONAL[3]))
    close(again.change, state.change)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for twin in (False, True):
        matches_the_whole_history(twin, f"{sys.argv[1]}/{twin}")
