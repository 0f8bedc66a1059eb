"""A convection case gives the model that its keys describe. Nothing here is solved."""

import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHELL = """version = 1
kind = "convection"
units = "nondimensional"
mesh = { elements = 1, radial_elements = 2 }
viscosity = 1.0
mantle.rayleigh = 1e3
time.steps = 1
"""


@pytest.mark.parametrize(
    ("idle", "remedy", "key"),
    [
        ("{ age_depth = 0.1 }", "top_age=0.01", "age_depth"),
        ("{ radial = 0.5, bottom = 2 }", "bottom_age=0.01", "bottom"),
        ("{ perturbations = [{ degree = 2, sin = 0.1 }] }", "perturbations.0.order=1", "perturbations.0"),
    ],
)
def test_a_key_of_the_initial_temperature_that_has_no_effect_is_warned_of(load, idle, remedy, key):
    case = f"{SHELL}temperature.initial = {idle}"
    with pytest.warns(UserWarning, match=f"line 8: temperature.initial.{key}: this has no effect"):
        load(case)
    load(case, f"temperature.initial.{remedy}")
