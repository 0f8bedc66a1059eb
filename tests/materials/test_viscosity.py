"""Each law against its formula, worked by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom import laws

AT = laws.Conditions(jnp.array(0.25), np.array(0.2), np.array(0.8), jnp.array([0.75, 0.25]), jnp.array(4.0))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (laws.FrankKamenetskii(4.0, depth_rate=5.0), 2 * np.exp(2)),
        (laws.FrankKamenetskii(jc.RadialProfile.layers([0, 0.9], [4.0, 9.0])), 2 * np.e),
        (laws.FrankKamenetskii(4.0, temperature_limits=(0.5, 1)), 2),
        (laws.Arrhenius(1.0, depth_rate=5.0, offset=0.25), 2 * np.exp(4)),
        (laws.Arrhenius(1.0, 1.0), 2 * np.exp(3)),
        (laws.Melting(0.1, 0.2), 0.2),
        (laws.CompositionDependent([1.0, 16.0]), 4),
        (laws.PowerLaw(3.0, 2.0), 0.5),
        (laws.PowerLaw(3.0, 2.0, composite=True), 0.4),
        (laws.Yielding(6.0, 10.0), 2 / 3),
        (laws.Yielding(60.0, greatest=8.0, least_viscosity=0.5, smooth=False), 1.5),
        (laws.Limits(3.0, 5.0), 3),
    ],
)
def test_a_law_has_its_value(law, expected):
    assert law(jnp.array(2.0), AT) == pytest.approx(expected)
