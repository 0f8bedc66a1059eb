"""A lithosphere whose base lies inside a radial element, against lids that end on element boundaries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.arrays import replaced
from jaxcitcom.loading.lithosphere import elastic_share
from jaxcitcom.materials import ProjectedDepthGrid, RegionalMap, RegionalViscosity
from jaxcitcom.mesh import Refinement

RADIUS, CORE, WAVELENGTH, KYR = 6371e3, 3480e3, 800e3, 1e3 * jc.YEAR
PLANET = jc.ViscoelasticPlanet(RADIUS, CORE, 1e4, 3300.0, 6e10, 1e21, gravity=10.0)
WAVE = jc.Forcing(jc.History.step(lambda p: 3300 * np.cos(2 * np.pi * p.x / WAVELENGTH)))
DEPTHS = 1e3 * np.array([1200, 800, 550, 400, 300, 200, 150, 100, 50, 0])
THICKNESSES = 1e3 * np.array([55, 65, 75, 90, 100, 125])


def box(depths=DEPTHS, planet=PLANET, times=(1, 3, 10, 50), **options):
    mesh = jc.Box(np.linspace(0, WAVELENGTH / 2, 4), [0, 1e5], -depths)
    options = {"max_step": 2 * KYR, "first_step": 0.2 * KYR, "solver": jc.Krylov(1e-7)} | options
    return jc.LoadingModel(mesh, planet, WAVE, KYR * np.array(times), **options)


@jax.jit
def sinking(model):
    return jc.surface_motion(model.mesh, jc.solve(model), 0.0, 0.0)[0][:, 2]


def with_lid(thickness, planet=PLANET):
    return planet.replace(viscosity=jc.RadialProfile.layers([CORE, RADIUS - thickness], [1e21, np.inf]))


@pytest.mark.parametrize("order", [1, 2])
def test_the_elastic_shares_of_a_column_add_up_to_the_thickness(order):
    mesh = jc.Box([0, 1e5], [0, 1e5], -DEPTHS, order=order)

    def total(thickness):
        return jnp.sum(elastic_share(mesh, thickness) * mesh.radial.weights) * mesh.layout.length

    for thickness in (3e3, 50e3, 81e3, 100e3, 777e3):
        np.testing.assert_allclose(jax.value_and_grad(total)(thickness), (thickness, 1), rtol=1e-12)


def test_no_share_has_a_kink_where_the_base_crosses_an_element_boundary():
    mesh = box().mesh
    before, after = (jax.jacfwd(lambda h: elastic_share(mesh, h))(100e3 + step) for step in (-1.0, 1.0))
    np.testing.assert_allclose(before, after, atol=1e-3 * np.abs(after).max())


def test_a_lid_that_is_stiff_but_finite_is_replaced_too():
    planet = PLANET.replace(viscosity=jc.RadialProfile.layers([CORE, RADIUS - 100e3], [1e21, 1e26]))
    np.testing.assert_array_equal(box(planet=planet, lithosphere=0).viscosity_values(), 1e21)


def test_every_form_of_a_thickness_replaces_the_planets_lid():
    elements, points = box().mesh.quadrature_shape[:2]
    depth = box().mesh.layout.points(0, "quadrature").depth
    for thickness in (30e3, lambda p: 30e3, np.full(elements, 30e3), np.full((elements, points), 30e3)):
        values = box(planet=with_lid(100e3), lithosphere=thickness).viscosity_values()
        np.testing.assert_array_equal(
            values, np.broadcast_to(np.where(depth < 30e3, np.inf, 1e21), values.shape)
        )


@pytest.mark.parametrize(
    ("thickness", "message"),
    [
        (100.0, "give it in metres"),
        (-1e3, "not inside the mesh"),
        (2e6, "not inside the mesh"),
        (np.nan, "must be finite"),
        (np.ones(7), "has shape"),
        (PLANET.viscosity, "must be a number"),
    ],
)
def test_a_bad_thickness_is_refused(thickness, message):
    with pytest.raises(jc.InputError, match=message):
        box(lithosphere=thickness)


def test_the_twin_refuses_a_lithosphere():
    load = jc.Forcing(jc.History.step(jc.HarmonicField.single(2, 0)))
    model = jc.LoadingModel(jc.SphericalShell(1, [CORE, RADIUS]), PLANET, load, KYR, lithosphere=1e5)
    with pytest.raises(jc.InputError, match="takes no lithosphere"):
        jc.solve_radial(model)


@pytest.mark.slow
def test_a_base_inside_an_element_acts_as_one_on_an_element_boundary():
    """The reference has an infinite viscosity, and elements of 5 km round the base.

    The model's own are 50 km thick, in which a switch at the Gauss points is wrong by up to 23 %.
    """
    edges = np.union1d(DEPTHS, 1e3 * np.r_[25, 50:130:5, 250])
    fine, model = box(edges[::-1]), box(lithosphere=1e5)
    depth = -fine.mesh.quadrature_radii[None, None]
    for thickness in THICKNESSES:
        expected = sinking(replaced(fine, viscosity=np.where(depth < thickness, np.inf, 1e21)))
        found = sinking(replaced(model, lithosphere=np.array(thickness)))
        np.testing.assert_allclose(found, expected, rtol=0.01 if thickness in DEPTHS else 0.04)


@pytest.mark.slow
def test_creep_under_stress_does_not_relax_the_lithosphere():
    """Once the mantle has relaxed, the plate bears the load whatever the mantle's rheology."""
    options = {"times": (1, 1000), "max_step": 100 * KYR, "lithosphere": 75e3}
    linear, creeping = (sinking(box(creep=creep, **options)) for creep in (None, jc.PowerLawCreep(3, 3e3)))
    assert creeping[0] < 1.1 * linear[0] < 0
    np.testing.assert_allclose(creeping[1], linear[1], rtol=0.002)


@pytest.mark.slow
def test_gradients_on_a_refined_shell_leave_a_second_order_remainder():
    """A regional viscosity and a regional lid with a gap, both on a polar stereographic grid."""
    mesh = jc.SphericalShell(1, [CORE, 5.5e6, 6e6, RADIUS], refine=[Refinement(0, -80, 5e5, 1.5e6)])
    assert mesh.element_shape[0] > 12
    random, axis = np.random.default_rng(0), np.linspace(-5e6, 5e6, 9)
    values = random.uniform(-1, 1, (3, 9, 9))
    values[:, 2, 2] = np.nan

    def grid(radii, values):
        return ProjectedDepthGrid(axis, axis, "EPSG:3031", radii, values, gaps=True)

    planet = with_lid(371e3)
    model = jc.LoadingModel(
        mesh,
        planet,
        jc.Forcing(jc.History.step(jc.HarmonicField.single(3, 1, 1e5))),
        3 * KYR,
        max_step=KYR,
        viscosity=RegionalViscosity(
            grid([5e6, 6e6], 21 + values[:2]), planet.viscosity, 2e6, above=np.inf, log10=True
        ),
        lithosphere=RegionalMap(grid([0], 4e5 + 2e5 * values[2:]), 3.3e5, 2e6),
        max_degree=3,
        solver=jc.Krylov(1e-11),
    )
    start = {name: getattr(model, name).grid.values for name in ("viscosity", "lithosphere")}

    @jax.jit
    @jax.value_and_grad
    def misfit(values):
        regions = {name: getattr(model, name) for name in values}
        changed = {
            name: replaced(r, grid=replaced(r.grid, values=values[name])) for name, r in regions.items()
        }
        return jc.solve(replaced(model, **changed)).uplift.power().sum()

    value, gradient = misfit(start)
    for name, size in (("viscosity", 0.02), ("lithosphere", 200.0)):
        direction, steps = size * random.normal(size=start[name].shape), 0.5 ** np.arange(3)
        moved = np.array([misfit(start | {name: start[name] + step * direction})[0] for step in steps])
        remainders = moved - value - steps * np.vdot(gradient[name], direction)
        np.testing.assert_allclose(-np.diff(np.log2(abs(remainders))), 2, atol=0.1, err_msg=name)
        assert not gradient[name][:, 2, 2].any()
