"""Ice and ocean in the 3-D solver, against the radial twin, which is checked against published numbers."""

import jax
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks.martinec2018 import CASES, KYR
from jaxcitcom.radial import radial_loading

PLANET = jc.ViscoelasticPlanet(
    6.4e6, 3.5e6, 11000.0, 4500.0, 1e11, jc.RadialProfile.layers([3.5e6, 6.1e6], [2e21, np.inf])
)
RADII = [3.5e6, 5.2e6, 6.1e6, 6.4e6]
ICE = jc.IceHistory.cap(KYR * np.array([-8, -4, 0]), 75, 50, 45, [0, 1500, 400], spacing=6)
BED = (
    CASES["E"].topography(ICE.longitude, ICE.latitude[:, None])
    - 3500 * np.cos(np.radians(ICE.longitude)) ** 2
)


OCEANS = {
    "moving": jc.MovingShorelines(BED, passes=3, initial_topography=BED),
    "from the twin's topography": jc.MovingShorelines(BED),
    "prescribed": jc.PrescribedOcean((BED < 0) * np.linspace(1, 0.5, 4)[:, None, None]),
    "none": None,
}


@pytest.mark.slow
@pytest.mark.parametrize("ocean", OCEANS.values(), ids=OCEANS)
def test_the_3d_solver_matches_the_twin(ocean):
    size = (3, RADII) if isinstance(ocean, jc.MovingShorelines) else (5, sorted([*RADII, 4.4e6, 5.7e6]))
    forcing, mesh = jc.Forcing(ice=ICE, ocean=ocean), jc.SphericalShell(*size)
    options = {"times": KYR * np.array([-4, -2, 0]), "rotation": jc.Rotation(0.95), "max_step": KYR / 2}
    result = jc.solve(jc.LoadingModel(mesh, PLANET, forcing, max_degree=8, **options))
    twin = radial_loading(PLANET, forcing, max_degree=20, **options)

    def differs(read):
        own, wanted = (np.asarray(jax.tree.leaves(read(x))) for x in (result, twin))
        return np.abs(own - wanted).max() / np.abs(wanted).max()

    assert differs(lambda x: x.uplift.truncate(4)) < 0.005
    assert differs(lambda x: x.geoid.truncate(4)) < 0.005
    assert differs(lambda x: x.polar_motion) < 0.005
    assert differs(lambda x: [rate[:, :3, :3] for rate in x.stokes_rates]) < 0.03
    if ocean is not None:
        assert differs(lambda x: x.sea.shift) < 0.005
        assert differs(lambda x: x.sea.at([75, 200], [50, 0])) < 0.03
        mass = 917 * PLANET.radius**2 * np.sum(ICE.thickness[2] * ICE.grid.areas)
        assert np.abs(result.sea.unbalanced_mass).max() < 1e-12 * mass
    if isinstance(ocean, jc.MovingShorelines):
        assert np.abs(result.sea.topography_misfit).max() < 0.01 * np.abs(result.sea.present).max()
