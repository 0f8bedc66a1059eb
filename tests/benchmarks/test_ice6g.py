import numpy as np
import pytest
import scipy.io

import jaxcitcom as jc
from jaxcitcom import benchmarks


@pytest.mark.slow
def test_the_glacial_cycle_gives_the_predictions_of_its_authors(data):
    rows = list(benchmarks.run("ice6g"))
    assert sum(row.judged for row in rows) == 17
    shown = {row.quantity.partition(" (")[0]: row for row in rows if not row.judged}
    # Toronto's polar wander lies between that of the whole cycle and that of a start at 26 ka.
    for name in ("rate of C21", "rate of S21"):
        whole, late = shown[name], shown[f"from equilibrium at 26 ka: {name}"]
        assert 0 < whole.value / whole.reference < 1 < late.value / late.reference
    assert [row for row in rows if not row.passed] == []


def test_polar_wander_over_a_glacial_cycle_is_that_of_published_love_numbers(data):
    """A sawtooth load of degree 2 and order 1, stepped by hand through the modes of Austermann's SLcode.

    Those are for PREM with a 96 km lid and a mantle like VM5, whose exact layers are not stated.
    """
    modes = scipy.io.loadmat(data / "love_numbers/prem.l96C.umVM5.lmVM5.mat")
    rates = modes["spoles"][1, : modes["mode_found"].ravel()[1]]
    load, tide = (modes[name][1, : len(rates)] / rates for name in ("k_amp", "k_amp_tide"))
    elastic_load, elastic_tide = (modes[name].ravel()[1] for name in ("k_el", "k_el_tide"))
    kyr, potential, step, hydrostatic = np.array([-122, -20, -7.0]), np.array([0, 1, 0.0]), 0.005, 0.934
    load_memory, tide_memory, history = 0 * rates, 0 * rates, []
    for now in np.interp(np.arange(-122, step / 2, step), kyr, potential):
        masses = (1 + elastic_load) * now + load @ load_memory + tide @ tide_memory
        history.append(masses / (hydrostatic - elastic_tide))
        load_memory += -np.expm1(-rates * step) * (now - load_memory)
        tide_memory += -np.expm1(-rates * step) * (history[-1] - tide_memory)

    viscosity = jc.RadialProfile.layers([3480e3, 5173.8e3, 5701e3, 6275e3], [3.16e21, 1.58e21, 5e20, np.inf])
    planet = jc.earth_model("PREM-VM5a").replace(viscosity=viscosity)
    mass = 5 / (4 * np.pi * planet.gravitational_constant * planet.radius)
    cos = np.multiply.outer(mass * potential, jc.HarmonicField.single(2, 1).cos)
    forcing = jc.Forcing(jc.History(1e3 * jc.YEAR * kyr, jc.HarmonicField(cos, 0 * cos)))
    result = jc.radial.radial_loading(planet, forcing, 1e3 * jc.YEAR * np.array([-20, 0]), jc.Rotation())
    unit = jc.Rotation().potential_per_radian(planet.radius)
    assert unit * result.polar_motion[0, 0] == pytest.approx(history[-4001], rel=0.03)
    speed = unit * result.polar_motion_rate[1, 0] * 1e3 * jc.YEAR
    assert speed == pytest.approx((history[-1] - history[-2]) / step, rel=0.1)
