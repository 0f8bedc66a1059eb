import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.benchmarks import stokes, zhong2008

MESH = jc.SphericalShell(4, [0.55, 0.6625, 0.775, 0.8875, zhong2008.LID_RADIUS, 1])


@pytest.mark.slow
def test_a_small_mesh_gives_the_published_values_of_degree_2():
    rows = list(
        stokes.compare(MESH, [c for c in zhong2008.REFERENCE if c.degree == 2 and c.self_gravitation])
    )
    assert len(rows) == 48
    assert [row for row in rows if not row.passed] == []


@pytest.mark.parametrize(("lid", "limit"), [(False, 12), (True, 16)])
def test_iterations_are_few(lid, limit):
    for degree in (2, 8):
        status = jc.solve(stokes.build_model(MESH, [zhong2008.SheetCase(lid, degree, 0.5)])).status
        assert status.residual <= 1e-6 and status.iterations <= limit


@pytest.mark.slow
def test_cases_that_share_a_solve_do_not_mix():
    cases = [c for c in zhong2008.REFERENCE if c.degree in (8, 15) and not c.lid]
    together = jc.solve(stokes.build_model(MESH, cases)).geoid.cos
    for case in cases:
        harmonic = case.degree, stokes.ORDER_AT_DEPTH[case.depth]
        alone = jc.solve(stokes.build_model(MESH, [case])).geoid.cos
        np.testing.assert_allclose(together[harmonic], alone[harmonic], rtol=1e-3)
