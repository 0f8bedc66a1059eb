"""Ice that is laid on at the very start of a run on a mesh."""

import numpy as np
import pytest
from handed import PLANET, near

import jaxcitcom as jc


@pytest.mark.slow
def test_ice_that_is_laid_on_at_the_start_gets_the_elastic_response_of_a_jump_just_after_it():
    """Both runs take one elastic step, so the expected uplift is that of the later jump."""
    mesh = jc.SphericalShell(1, [0.55, 0.85, 1.0])
    cap = jc.IceHistory.cap([0], 40, 30, 50, 4e-5, spacing=20, density=2e9)
    later = jc.IceHistory([-1, 0, 0], cap.longitude, cap.latitude, cap.thickness[np.array([0, 0, 1])], 2e9)
    sudden, wanted = (
        jc.solve(jc.LoadingModel(mesh, PLANET, jc.Forcing(ice=ice), 0.0, max_step=1.0, max_degree=2))
        for ice in (cap, later)
    )
    assert np.abs(wanted.uplift.cos).max() > 0
    near(sudden.uplift.cos, wanted.uplift.cos, 1e-3)
