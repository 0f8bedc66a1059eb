"""Kernels against the radial twin, scaling laws and finite differences."""

import h5py
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import YEAR, InputError, inverse, io, plot
from jaxcitcom.radial import response_kernels

PLANET = jc.Planet(1.0, 1.0, 1.0, 0.05)
VISCOSITY = jc.RadialProfile.layers([0.55, 0.85], [10.0, 1.0])
DATA = {
    "geoid": lambda result: result.geoid.cos[2, 1],
    "speed": lambda result: result.surface_flow.poloidal.cos[2, 1],
}


def flow_model(elements=4):
    density = jc.LayeredHarmonics([0.55, 1], jc.HarmonicField.single(2, 1) * np.array([0.3, 1]))
    mesh = jc.SphericalShell(elements, np.linspace(0.55, 1, 7))
    return jc.FlowModel(mesh, VISCOSITY, density, planet=PLANET, max_degree=2)


@pytest.fixture(scope="module")
def model():
    return flow_model()


@pytest.fixture(scope="module")
def kernels(model):
    return inverse.kernels(model, DATA, ("viscosity", "density"))


def test_kernels_integrated_over_spheres_are_the_twins(model, kernels):
    for name, own in inverse.kernels(model, DATA, radial=True).items():
        expected = own["viscosity"].profile()
        np.testing.assert_allclose(
            kernels[name]["viscosity"].profile(), expected, atol=0.02 * np.abs(expected).max()
        )


def test_a_uniform_factor_leaves_the_geoid_and_divides_the_speed(kernels):
    geoid, speed = (kernels[name]["viscosity"] for name in DATA)
    assert abs(geoid.integral()) < 1e-4 * np.abs(geoid.profile()).mean() * 0.45
    assert speed.integral() == pytest.approx(-speed.datum, rel=1e-4)


def test_the_density_kernel_is_the_response_to_a_sheet_times_the_harmonic(model, kernels):
    radii = model.mesh.quadrature_radii
    response = (
        response_kernels(VISCOSITY, radii.ravel(), PLANET, 0.55, 1.0, 2).geoid[:, 2].reshape(radii.shape)
    )
    harmonic = jc.sample(model.mesh, lambda p: jc.HarmonicField.single(2, 1).at(p.longitude, p.latitude))
    expected = np.asarray(harmonic * response / radii**2)
    np.testing.assert_allclose(
        kernels["geoid"]["density"].values, expected, atol=0.04 * np.abs(expected).max()
    )


def test_stored_and_drawn_kernels_keep_their_integrals(model, kernels, tmp_path):
    speed, name = kernels["speed"]["viscosity"], "Ångerman / speed"
    for suffix in ("nc", "vtkhdf"):
        io.save_kernels(
            tmp_path / f"k.{suffix}", model.mesh, {name: {"viscosity": speed}}, units={name: "m s-1"}
        )
    with xarray.open_dataset(tmp_path / "k.nc") as stored, h5py.File(tmp_path / "k.vtkhdf") as vtk:
        values = stored["Angerman_speed_viscosity"]
        assert values.attrs["units"] == "m s-1 m-3"
        assert float((values * stored["volume"]).sum()) == pytest.approx(speed.integral())
        np.testing.assert_array_equal(vtk["VTKHDF/CellData/Angerman_speed_viscosity"], np.ravel(values))
    first, second = Figure().subplots(2)
    np.testing.assert_allclose(
        plot.kernel_profile({"a": speed}, first).lines[0].get_xdata()[::2], speed.profile()
    )
    plot.depth_slice(lambda lon, lat, r: lat * r, 0.5, second, region=((0, 40), (20, 60)), coastlines=False)
    shown = second.collections[0].get_array()
    np.testing.assert_allclose([shown.min(), shown.max()], [10, 30], atol=0.2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"properties": "ice"}, "has kernels for viscosity, density, not"),
        (DATA, {"properties": "density", "radial": True}, "drives no flow"),
        ({"all": lambda result: result.geoid.cos}, {"radial": True}, "must be one number"),
        ([1], {}, "a dict of data"),
    ],
)
def test_bad_input_is_refused(model, data, options, message):
    with pytest.raises(InputError, match=message):
        inverse.kernels(model, data, **options)


@pytest.mark.slow
def test_loading_kernels_are_the_twins_and_its_finite_differences():
    planet = jc.earth_model("M3-L70-V01")
    ice = jc.IceHistory.cap(np.array([0, 2e3, 3e3]) * YEAR, 20, 50, 35, [0, 1000, 1000], spacing=10)
    mesh = jc.SphericalShell(4, jc.radial_grid(planet.core_radius, planet.radius, 8, planet.jumps))
    data = {"uplift": lambda result: result.uplift.cos[-1, 2, 1]}

    def model(planet=planet, ice=ice):
        return jc.LoadingModel(
            mesh, planet, jc.Forcing(ice=ice), [3e3 * YEAR], max_step=200 * YEAR, max_degree=4
        )

    names = "viscosity", "shear_modulus", "density", "ice"
    solid, twin = (inverse.kernels(model(), data, names, radial=radial)["uplift"] for radial in (False, True))
    for name in names[:3]:
        ends = [planet.replace(**{name: getattr(planet, name) * np.exp(h)}) for h in (1e-4, -1e-4)]
        above, below = (float(data["uplift"](jc.solve_radial(model(end)))) for end in ends)
        assert twin[name].integral() == pytest.approx((above - below) / 2e-4, rel=1e-4)
        expected = twin[name].profile() * np.diff(mesh.radii)
        found = solid[name].profile() * np.diff(mesh.radii)
        np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    # The response is linear in the ice.
    volumes = ice.thickness * ice.grid.areas * planet.radius**2
    for kernel in (solid["ice"], twin["ice"]):
        assert np.sum(kernel.values * volumes) == pytest.approx(kernel.datum, rel=1e-3)
