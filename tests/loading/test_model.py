import numpy as np
import pytest

import jaxcitcom as jc

PLANET = jc.ViscoelasticPlanet(6e6, 3e6, 1e4, 4e3, 1e11, 1e21)
SHELL, BOX = jc.SphericalShell(1, [3e6, 6e6]), jc.Box([0, 1e5], [0, 1e5], [-1e5, 0])
STEP = jc.History.step(jc.HarmonicField.single(3, 0))
PATCH = jc.Forcing(jc.History.step(lambda points: points.x))


def build(**changes):
    return jc.LoadingModel(
        **{"mesh": SHELL, "planet": PLANET, "forcing": jc.Forcing(STEP), "times": 1e10} | changes
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"planet": jc.Planet()}, "must be a ViscoelasticPlanet"),
        ({"forcing": STEP}, "must be a Forcing"),
        ({"mesh": jc.SphericalShell(1, [0.5, 1])}, "the planet at 6000000"),
        ({"mesh": jc.SphericalShell(1, [4e6, 6e6])}, "radial_grid"),
        ({"mesh": BOX}, "no harmonics"),
        ({"bottom": jc.FreeSlip()}, "floats on its core"),
        ({"mesh": BOX, "forcing": PATCH, "rotation": jc.Rotation()}, "whole shell"),
        ({"mesh": BOX, "forcing": PATCH, "bottom": jc.Traction()}, "reaches the core"),
        ({"mesh": BOX, "forcing": PATCH, "sides": jc.Traction()}, "sides"),
        ({"forcing": jc.Forcing(tide=STEP), "max_degree": 2}, "needs 3"),
        ({"forcing": jc.Forcing(jc.History.step(lambda points: np.nan))}, "load must be finite"),
        ({"mesh": jc.SphericalShell(1, [3e6, 6e6], 1, refine=[jc.Refinement(0, 0, 0, 4e6)])}, "order 2"),
        ({"viscosity": -1.0}, "positive"),
        ({"shear_modulus": np.inf}, "finite"),
        ({"times": -1.0}, "before the start"),
        ({"max_step": 1.0}, "1,000,000 steps"),
        ({"field_times": 0.0}, "among times"),
        ({"steps_per_checkpoint": 0}, "whole number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(jc.InputError, match=message):
        build(**changes)


def test_an_ice_history_ends_in_two_steps_so_that_its_rates_are_of_second_order():
    forcing = jc.Forcing(ice=jc.IceHistory.cap([-8, -4, 0], 0, 90, 30, [0, 100, 0], spacing=30))
    planet = jc.ViscoelasticPlanet(2.0, 1.0, 2.0, 1.0, 1.0)
    model = jc.LoadingModel(jc.SphericalShell(1, [1, 2]), planet, forcing, 0, max_step=4)
    np.testing.assert_array_equal(model.steps.times, [-8, -4, -2, 0])


def test_a_jump_inside_an_element_is_reported():
    with pytest.warns(UserWarning, match="jumps at 5e"):
        build(planet=PLANET.replace(viscosity=jc.RadialProfile.layers([3e6, 5e6], [1e21, np.inf])))


def test_steps_default_to_a_fiftieth_of_the_run_and_land_on_the_times():
    model = build(times=[1e10, 0, 3.3e9])
    np.testing.assert_array_equal(model.times, [1e10, 0, 3.3e9])
    assert model.steps.lengths.max() <= 2e8 and len(model.steps) == 52


@pytest.mark.parametrize(
    "changes",
    [{"viscosity": lambda p: 1e21 + p.x}, {"creep": jc.PowerLawCreep(3, 1e6)}, {"forcing": PATCH}],
)
def test_the_twin_refuses_what_it_cannot_solve(changes):
    with pytest.raises(jc.InputError):
        jc.solve_radial(build(**changes))


def test_the_twin_uses_the_fields_and_factors_of_the_model():
    scaled = jc.solve_radial(build(viscosity=4e21).scale_viscosity(0.25))
    np.testing.assert_allclose(scaled.uplift.cos, jc.solve_radial(build()).uplift.cos, rtol=1e-9)


def test_degrees_that_the_mesh_cannot_hold_are_reported():
    with pytest.warns(UserWarning, match="above 7 are mostly noise"):
        build(max_degree=32)
