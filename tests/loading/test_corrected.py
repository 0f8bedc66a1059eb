"""The twin-corrected mesh, on a small planet whose ice lies on a coarse grid."""

import handed
import jax.numpy as jnp
import numpy as np
import pytest
from handed import near
from taylor import assert_second_order

import jaxcitcom as jc
from jaxcitcom import InputError, inverse
from jaxcitcom.arrays import replaced
from jaxcitcom.models.corrected import _in_one_pass
from jaxcitcom.radial import local_waves

PLANET = handed.PLANET.replace(viscosity=jc.RadialProfile.layers([0.55, 0.85], [1e11, np.inf]))
ICE = jc.IceHistory.cap(handed.TIMES, 40, 30, 50, 1e-5 * np.array([0, 4, 3, 0]), spacing=20, density=2e9)
SITES = np.array([40.0, 80, 200]), np.array([30.0, 10, -40])


def model(elements=1, devices=None, **options):
    ocean = jc.MovingShorelines(handed.BED, passes=2, width=3e-5, density=2e9)
    options = {"max_step": 0.75, "max_degree": 3, "rotation": jc.Rotation(0.9, 1.0)} | options
    mesh = jc.SphericalShell(elements, [0.55, 0.85, 1.0], devices=devices)
    return jc.LoadingModel(
        mesh, PLANET, jc.Forcing(ice=ICE, ocean=ocean), handed.TIMES, solver=handed.SOLVER, **options
    )


def weaker(points):
    return np.exp(-0.8 * np.cos(np.radians(points.longitude)) * np.cos(np.radians(points.latitude)))


def at_sites(result):
    stations = result.at(*SITES)
    return result.sea.at(*SITES), stations.uplift, stations.uplift_rate, stations.east, stations.geoid


@pytest.fixture(scope="module")
def corrected():
    varied = jc.TwinCorrected(model().scale_viscosity(weaker), 8)
    return varied, jc.solve(varied)


def test_without_lateral_variations_it_is_the_twin(corrected):
    uniform = jc.TwinCorrected(model().scale_viscosity(lambda points: 1 + 0 * weaker(points)), 8)
    result, twin = jc.solve(uniform), corrected[1].terms.twin
    assert result.uplift.max_degree == 8
    for found, expected in zip(at_sites(result), at_sites(twin), strict=True):
        near(found, expected, 1e-9)
    near(result.sea.topography, twin.sea.topography, 1e-9)


def test_its_maps_harmonics_and_sites_hold_the_same_correction(corrected):
    _, result = corrected
    twin, lateral, radial = result.terms
    local = local_waves.with_waves_in_harmonics(twin, result._waves.local).geoid
    near((result.geoid - local).truncate(3).cos, (lateral.geoid - radial.geoid).cos, 1e-9)
    near(result.at(*SITES).geoid, result.geoid.at(*SITES), 1e-6)
    maps = result.sea.grid.interpolate(result.sea.relative, *SITES)
    near(result.sea.at(*SITES), maps, 1e-9)
    assert np.abs(maps - twin.sea.at(*SITES)).max() > 1e-3 * np.abs(maps).max()
    near(result.sea.topography[-1], twin.sea.topography[-1], 1e-9)


@pytest.mark.parametrize("factor", np.exp([-local_waves.SPREAD, local_waves.SPREAD]))
def test_short_waves_are_those_of_the_twin_with_the_local_viscosity(factor):
    """The mesh has no harmonics above degree 3. A lateral factor that is uniform gives a radial Earth."""
    varied = jc.TwinCorrected(model().scale_viscosity(lambda points: factor + 0 * weaker(points)), 8)
    result = jc.solve(varied)
    local = jc.solve_radial(_in_one_pass(model(max_degree=8).scale_viscosity(factor), result.terms.twin))
    share = 1 / (1 + (local_waves.half_resolved_degree(varied.mesh) / np.arange(4, 9)[:, None]) ** 4)
    for name in local_waves.FIELDS:
        found, given, wanted = (getattr(each, name).cos[:, 4:] for each in (result, result.terms.twin, local))
        near(found - given, share * (wanted - given), 1e-4)


def test_fixed_terms_are_not_solved_again(corrected):
    varied, result = corrected
    softer = varied.scale_viscosity(0.5)
    held = jc.solve(softer.with_fixed_correction(result))
    assert held.terms.lateral.geoid.cos.tolist() == result.terms.lateral.geoid.cos.tolist()
    assert not np.allclose(held.terms.twin.geoid.cos, result.terms.twin.geoid.cos, rtol=1e-3, atol=0)
    near(jc.solve(varied.with_fixed_background(result)).sea.change, result.sea.change, 1e-12)
    assert softer.with_fixed_correction(result).uses_twin and not varied.uses_twin


def test_centring_gives_the_radial_earth_the_viscosity_beneath_the_ice_and_keeps_the_3d_one():
    """The ice, round 40 E and 30 N, lies on a mantle that is five times stiffer but in the far south."""
    varied = jc.TwinCorrected(model(4).scale_viscosity(lambda p: np.where(p.latitude > -55, 5.0, 1.0)))
    centred = varied.centred()
    np.testing.assert_allclose(centred.viscosity_values(), varied.viscosity_values())
    for each in (centred, centred.centred()):
        np.testing.assert_allclose(each._radial_earth().viscosity_values()[..., 0], 5e11)


@pytest.mark.slow
def test_it_is_far_nearer_a_fine_mesh_than_either_of_its_parts():
    fine = at_sites(jc.solve(model(6, max_degree=8, max_step=0.125).scale_viscosity(weaker)))
    result = jc.solve(jc.TwinCorrected(model(2).scale_viscosity(weaker), 12))
    errors = [np.abs(at_sites(each)[0] - fine[0]).max() for each in (result, *result.terms[:2])]
    assert errors[0] < 0.5 * min(errors[1:]), errors


@pytest.mark.slow
def test_the_gradient_passes_through_all_three_runs_for_viscosity_lid_and_ice():
    base = jc.TwinCorrected(model(), 8)
    pattern = jnp.log(jc.sample(base.mesh, weaker))
    ice = inverse.IceFactor(ICE, 1.25, {"west": (10, 30, 3e6)})

    def misfit(x, base):
        changed = base.scale_viscosity(jnp.exp(x[0] * pattern)).scale_viscosity(jnp.exp(x[1]))
        changed = changed.with_lithosphere(0.1 * jnp.exp(x[2] * np.linspace(-1, 1, 12)))
        result = jc.solve(changed.scale_ice(ice.field(x[3].reshape(1, 1))))
        return sum(jnp.sum((1e6 * part) ** 2) for part in at_sites(result)[:3])

    assert_second_order(misfit, np.array([1.0, 0.1, 0.1, 0.2]), 1e-2, base)


@pytest.mark.slow
def test_it_has_the_kernel_of_its_3d_run(corrected):
    varied, _ = corrected
    datum = {"level": lambda result: result.sea.at(40.0, 30.0)[1]}
    kernel = inverse.kernels(varied, datum)["level"]["viscosity"]
    ones = jnp.ones(varied.mesh.quadrature_shape)
    up, down = (datum["level"](jc.solve(varied.scale_viscosity(np.exp(x) * ones))) for x in (0.01, -0.01))
    assert kernel.integral() == pytest.approx(float(up - down) / 0.02, rel=1e-3)


def test_refusals(corrected):
    varied, result = corrected
    with pytest.raises(InputError, match="whole history at once"):
        jc.start(varied)
    with pytest.raises(InputError, match="3-D LoadingModel"):
        jc.TwinCorrected(varied)
    with pytest.raises(InputError, match="only the surface"):
        jc.TwinCorrected(model(field_times=2))
    with pytest.raises(InputError, match="twin-corrected model on this mesh"):
        varied.with_fixed_correction(result.terms.twin)
    with pytest.raises(InputError, match="elastic throughout"):
        rigid = PLANET.replace(viscosity=np.inf)
        jc.TwinCorrected(replaced(model(viscosity=lambda points: 1e11 * weaker(points)), planet=rigid))
