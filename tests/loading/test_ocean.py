"""The sea-level equation on a rigid planet, where it has closed forms, and the checks of its input."""

import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.loading.ocean import Basin

GRID = CellGrid.regular(6)
# These three bands have a quarter, a half and a quarter of the area.
SOUTH, MIDDLE, NORTH = np.repeat(np.eye(3), 2, axis=1)[..., None] * np.ones(12)


def history(*thickness):
    return jc.IceHistory(np.arange(len(thickness)), GRID.longitude, GRID.latitude, np.stack(thickness), 900.0)


@pytest.mark.parametrize(
    ("north", "before", "after", "rise"),
    [
        pytest.param(500, 1000, 0, 900 / 2, id="ice on land"),
        pytest.param(-1000, 500, 0, 0, id="a shelf that melts does nothing"),
        pytest.param(-300, 1000, 0, (900 - 300) / 3, id="grounded marine ice"),
        pytest.param(150, 1000, 0, 150 + (900 - 2 * 150) / 3, id="a coast that floods"),
        pytest.param(-300, 0, 1000, -(900 - 300) / 2, id="ice that grounds"),
    ],
)
def test_the_sea_rises_by_the_water_that_has_no_other_place(north, before, after, rise):
    ice, bed = history(before * NORTH, after * NORTH), 2000 * SOUTH - 4000 * MIDDLE + north * NORTH
    basin = Basin(ice, jc.MovingShorelines(bed), bed)
    water = basin.settle(0.0, basin.cover(ice.place(1.0, False)))
    assert float(water.shift) == pytest.approx(rise, abs=1e-9)
    assert float(np.sum(water.load * GRID.areas)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("shape", "share"), [("cap", 2 / 3), ("disc", 1)])
def test_caps_and_discs_have_their_analytic_volumes(shape, share):
    ice = jc.IceHistory.cap([0, 1], 75, 65, [10, 30], [1500, 100], shape)
    volumes = 2 * np.pi * share * np.array([0, 1500, 100]) * (1 - np.cos(np.radians([0, 10, 30])))
    np.testing.assert_allclose((ice.thickness * ice.grid.areas).sum((1, 2)), volumes, rtol=1e-3)
    np.testing.assert_array_equal(ice.times, [0, 0, 1])


def test_a_cap_that_would_fall_between_the_samples_is_refused():
    with pytest.raises(jc.InputError, match="lower the spacing"):
        jc.IceHistory.cap([0], 10, 60, 0.05, 500)


def test_a_history_can_start_later():
    later = history(NORTH, 3 * NORTH, 0 * NORTH).since(0.25)
    np.testing.assert_array_equal(later.times, [0.25, 1, 2])
    np.testing.assert_allclose(later.thickness[:, -1, 0], [1.5, 3, 0])


def test_passes_are_run_only_where_the_start_is_unknown():
    ice = history(NORTH, 0 * NORTH)
    oceans = [jc.MovingShorelines(-MIDDLE, *settings) for settings in ([], [0.0], [None, 7])]
    oceans.append(jc.PrescribedOcean(MIDDLE))
    assert [jc.Forcing(ice=ice, ocean=ocean).passes(2) for ocean in oceans] == [2, 1, 7, 1]


@pytest.mark.parametrize(
    ("ocean", "message"),
    [
        (lambda: jc.PrescribedOcean(MIDDLE[1:]), "same grid"),
        (lambda: jc.PrescribedOcean(100 * MIDDLE), "from 0 to 1"),
        (lambda: jc.PrescribedOcean(0 * MIDDLE), "zero everywhere"),
        (lambda: jc.MovingShorelines(MIDDLE), "below sea level"),
        (lambda: jc.MovingShorelines(-MIDDLE.T), "shape"),
        (lambda: jc.MovingShorelines(-MIDDLE, time=-1), "before the ice"),
        (lambda: jc.MovingShorelines(-MIDDLE, passes=0), "passes"),
        (lambda: jc.MovingShorelines(-MIDDLE, width=0), "width"),
        (lambda: jc.MovingShorelines(-0.1 * MIDDLE), "all the water"),
        (lambda: MIDDLE, "PrescribedOcean or MovingShorelines"),
    ],
)
def test_a_bad_ocean_is_refused(ocean, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Forcing(ice=history(NORTH, 0 * NORTH), ocean=ocean())


def test_bad_ice_is_refused():
    with pytest.raises(jc.InputError, match="finite"):
        history(NORTH, np.nan * NORTH)
    with pytest.raises(jc.InputError, match="shape"):
        history(NORTH.T, NORTH.T)
    with pytest.raises(jc.InputError, match="negative"):
        jc.Forcing(ice=history(NORTH, -99 * NORTH), ocean=jc.MovingShorelines(-MIDDLE))
    with pytest.raises(jc.InputError, match="whole shell"):
        box = jc.Box(*[[0, 1e5]] * 3)
        jc.LoadingModel(box, jc.earth_model("VM5a"), jc.Forcing(ice=history(NORTH, NORTH)), 1)
