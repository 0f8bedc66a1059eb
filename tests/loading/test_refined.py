"""Loading on a locally refined shell, against the radial twin. tests/parallel has its gradients and ranks."""

import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks import klemann, refinement
from jaxcitcom.inverse.observations import at_sites
from jaxcitcom.materials import YEAR
from jaxcitcom.radial import radial_loading

PLANET = jc.earth_model("M3-L70-V01")


@pytest.mark.slow
def test_a_narrow_load_on_a_corner_of_three_caps_has_the_uplift_and_geoid_of_the_love_numbers():
    rows = list(refinement.gaussian_rows("where three caps meet", np.array([0, 200 * YEAR])))
    assert len(rows) == 3 and all(row.passed for row in rows), rows


@pytest.mark.slow
def test_sea_level_beside_a_small_ice_cap_has_its_short_waves():
    ice = jc.IceHistory.cap([0, 100 * YEAR], 20, 60, 2.5, [0, 1000], spacing=0.5)
    forcing = jc.Forcing(ice=ice, ocean=jc.PrescribedOcean(1.0 * (ice.thickness[-1] == 0)))
    mesh = jc.SphericalShell(3, PLANET.radius - klemann.DEPTHS, refine=[jc.Refinement(20, 60, 400e3, 40e3)])
    options = {"times": [0, 100 * YEAR], "max_step": 25 * YEAR}
    result = jc.solve(jc.LoadingModel(mesh, PLANET, forcing, **options))
    twin = radial_loading(PLANET, forcing, max_degree=360, **options)
    sites = 20.25, np.array([60.25, 61.25, 63.75, 66.25, 0.25])
    level = twin.at(*sites).geoid[-1] - twin.at(*sites).uplift[-1] + twin.sea.shift[-1]
    np.testing.assert_allclose(-result.sea.at(*sites)[0], level, atol=0.01 * level.max())
    np.testing.assert_allclose(result.sea.at(*sites, 50 * YEAR), result.sea.at(*sites)[0] / 2, atol=1e-9)
    np.testing.assert_allclose(result.sea.change[-1], twin.sea.change[-1], atol=0.015 * level.max())
    rate = twin.at(*sites).geoid_rate[-1]
    np.testing.assert_allclose(result.at(*sites).geoid_rate[-1], rate, atol=0.015 * rate.max())
    np.testing.assert_array_equal(at_sites(result, "geoid_rate", *sites), result.at(*sites).geoid_rate[-1])
    # The harmonics alone would miss the level by far more.
    assert abs(result.geoid[-1].at(*sites) - twin.geoid[-1].at(*sites)).max() > 0.1 * level.max()


def test_the_harmonics_of_a_refined_shell_stop_at_what_its_coarsest_elements_carry():
    mesh = jc.SphericalShell(3, PLANET.radius - klemann.DEPTHS, refine=[jc.Refinement(0, 0, 0, 600e3)])
    forcing = jc.Forcing(jc.History.step(jc.HarmonicField.single(40, 0)))
    model = jc.LoadingModel(mesh, PLANET, forcing, [0.0])
    assert (model.max_degree, model.input_transform.max_degree) == (21, 40)
    with pytest.warns(UserWarning, match="stop at 21"):
        jc.LoadingModel(mesh, PLANET, forcing, [0.0], max_degree=64)
