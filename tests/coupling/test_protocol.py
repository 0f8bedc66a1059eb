import json
import warnings

import jax
import numpy as np
import pytest
from toys import Loaf, Oven, Shear

import jaxcitcom as jc
from jaxcitcom.coupling import Units


def test_embedded_solvers_meet_the_containing_one_and_see_it_linear_in_time():
    result = jc.solve(jc.CoupledModel(Oven(2.0, 0.5), [Loaf(3.0, 0.2), Loaf(1.0, 0.7)]))
    assert result.steps.tolist() == [4, 12, 4]
    # The integral of 1 + 2 t to t = 2 is 6.
    np.testing.assert_allclose([result.containing, *result.embedded], [5, 1 + 3 * 6, 1 + 6])


def test_feedback_replaces_the_containing_temperature():
    result = jc.solve(jc.CoupledModel(Oven(2.0, 0.5, 1), Loaf(3.0, 0.2), two_way=True))
    assert result.containing == result.embedded[0] == pytest.approx(1 + 3 * 0.75)


def test_each_model_warns_of_its_own_errors():
    class Burning(Loaf):
        def warn_of_errors(self, result):
            warnings.warn(f"the loaf has reached {result:.0f}", stacklevel=1)

    with pytest.warns(UserWarning, match="the loaf has reached 7"):
        jc.solve(jc.CoupledModel(Oven(2.0, 0.5), Burning(1.0, 0.2)))


def test_a_failure_names_its_model_and_spoils_all_results():
    model = jc.CoupledModel(Oven(2.0, 0.5), [Loaf(1.0, 0.2), Loaf(np.nan, 0.2)])
    with pytest.raises(jc.ConvergenceError, match="In embedded model 1"):
        jc.solve(model)
    assert np.isnan(jax.jit(jc.solve)(model).containing)
    with pytest.raises(jc.ConvergenceError, match="Raise max_substeps"):
        jc.solve(jc.CoupledModel(Oven(2.0, 0.5), Loaf(1.0, 0.2), max_substeps=2))


GROUPS = """
import json, sys
sys.path.append(sys.argv[1])
import jax
jax.config.update("jax_enable_x64", True)
import jaxcitcom as jc
from toys import Loaf, Oven

outer, inner = jc.coupling.rank_groups(1, 2)
assert (outer.size, inner.size) == (1, 2)

def loaf(heating, rate, two_way):
    oven = Oven(heating, 0.5, 1 if two_way else 4, outer)
    model = jc.CoupledModel(oven, Loaf(rate, 0.2, 0, inner), two_way=two_way)
    result = jc.solve(model)
    return result.containing if two_way else result.embedded[0]

found = [jax.jit(jax.value_and_grad(loaf, n), static_argnums=2)(2.0, 3.0, bool(n)) for n in (0, 1)]
sys.stdout.write(json.dumps([float(x) for x in jax.tree.leaves(found)]) + ";")
"""


def test_every_rank_of_every_group_gets_the_result_and_its_gradient(mpiexec, request):
    done = mpiexec(3, "-c", GROUPS, request.path.parents[1], timeout=120)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(list(map(json.loads, done.stdout.split(";")[:-1])), [[19, 6, 3.25, 0.75]] * 3)


@pytest.mark.slow
def test_a_nondimensional_box_follows_a_solver_in_si_units():
    """Quadratic elements and the backward rule hold this flow and its temperature exactly."""
    outer, length = Shear(), 1e4
    units = Units(length, length**2 / 1e-6, outer.viscosity * 1e-6 / length**2, 50.0, 273.0)
    mesh = jc.Box([0, 0.7, 2], [0, 0.5, 1], [1, 1.5, 3])
    start = lambda p: (300 + outer.slope * length * p.z - 273) / 50  # noqa: E731
    stepping = jc.Stepping(1, step=0.4 * outer.step / units.time)
    inner = jc.ConvectionModel(
        mesh, jc.Mantle.nondimensional(1e3), 1.0, start, stepping, solver=jc.Krylov(1e-11)
    )
    result = jc.solve(jc.CoupledModel(outer, inner, units=[None, units]))
    (own,), z = result.embedded, length * mesh.layout.nodes * mesh.layout.length
    assert result.steps.tolist() == [3, 9] and own.steps == 3
    np.testing.assert_allclose(own.series.time * units.time, outer.step * np.arange(4))
    velocity = np.stack([outer.shear * z + outer.speed, 0 * z, outer.rise + 0 * z])
    np.testing.assert_allclose(own.velocity * length / units.time - velocity, 0, atol=1e-7 * outer.rise)
    kelvin = 300 + outer.slope * (z - outer.rise * 3 * outer.step)
    np.testing.assert_allclose(273 + 50 * own.temperature - kelvin, 0, atol=1e-5)
