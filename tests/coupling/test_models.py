import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.coupling.interface import Interface
from jaxcitcom.flow.boundaries import Boundaries

RADII = [0.55, 0.8, 1.0]
OUTER = jc.SphericalSector([0, 30, 60], [-20, 10, 40], RADII)
INNER = jc.SphericalSector([10, 20, 45], [0, 10, 30], [0.7, 0.9, 1.0])


def convection(mesh, **options):
    return jc.ConvectionModel(mesh, jc.Mantle.nondimensional(1e4), 1.0, 0.0, jc.Stepping(2), **options)


def loading(mesh, times=1.0, start=0.0, **options):
    planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
    return jc.LoadingModel(mesh, planet, jc.Forcing(jc.History.step(lambda p: p.x, start)), times, **options)


@pytest.mark.parametrize(
    ("longitudes", "latitudes", "radii", "place"),
    [
        ([10, 61], [0, 30], RADII, "longitude 61"),
        ([10, 50], [-25, 30], RADII, "latitude -25"),
        ([10, 50], [0, 30], [0.5, 1], "radius 0.5"),
        ([10, 50], [0, 30], [3480e3, 6371e3], "radius 6.371e.06.*units"),
    ],
)
def test_a_domain_that_sticks_out_is_refused(longitudes, latitudes, radii, place):
    inner = convection(jc.SphericalSector(longitudes, latitudes, radii))
    with pytest.raises(jc.InputError, match=f"embedded model 0: its domain is not inside .*{place}"):
        jc.CoupledModel(convection(OUTER), inner)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: (convection(OUTER), convection(jc.Box([0, 1], [0, 1], [0, 1]))), "a box goes in a box"),
        (lambda: (convection(OUTER), convection(INNER, sides=jc.NoSlip())), "flow at its sides"),
        (lambda: (convection(OUTER), convection(INNER, bottom=jc.NoSlip())), "flow at its bottom"),
        (
            lambda: (convection(OUTER), convection(INNER, bottom_heat=jc.HeatFlux(1))),
            "temperature at its bottom",
        ),
        (lambda: (convection(OUTER), convection(INNER, sides_heat=jc.FixedTemperature(1))), "sides_heat out"),
        (lambda: (convection(OUTER), loading(INNER)), "needs displacement"),
        (lambda: (loading(OUTER), loading(INNER, 2.0)), "end the containing one no sooner"),
        (lambda: (loading(OUTER), loading(INNER, start=0.5)), "start both together"),
        (lambda: (convection(OUTER), []), "at least one"),
        (lambda: (jc.FlowModel(OUTER, 1.0), convection(INNER)), "the containing model: .* not FlowModel"),
    ],
)
def test_what_could_not_be_honoured_is_refused(build, message):
    with pytest.raises(jc.InputError, match=message):
        jc.CoupledModel(*build())


def test_a_shared_boundary_with_two_conditions_gets_a_warning():
    with pytest.warns(UserWarning, match="share their top"):
        jc.CoupledModel(convection(OUTER, top=jc.NoSlip()), convection(INNER))


def test_the_steps_of_an_embedded_loading_model_land_on_the_containing_ones():
    model = jc.CoupledModel(loading(OUTER, max_step=0.5), loading(INNER, [0.6, 1], max_step=0.2))
    np.testing.assert_allclose(model.embedded[0].steps.times, [0, 1 / 6, 1 / 3, 0.5, 0.6, 0.8, 1])
    np.testing.assert_allclose(model.embedded[0].times, [0.6, 1])


def test_the_net_flux_is_cancelled_on_the_fed_boundaries_alone():
    interface = Interface(INNER, (True, False))
    points, boundaries = interface.points(INNER.layout), Boundaries(INNER, jc.FreeSlip(), jc.FreeSlip(), None)

    @jax.jit
    def imposed(velocity):
        around = interface.surroundings(INNER, velocity, jnp.zeros((len(points), 3, 3)))
        return around.outward, *boundaries.imposed(INNER, None, around)

    outward, velocity, imbalance = imposed(points**2)
    assert imbalance > 0.1 and not velocity[:, 2, -1].any()
    assert jnp.sum(outward * velocity) == pytest.approx(0, abs=1e-14)
