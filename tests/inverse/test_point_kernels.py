"""Ice kernels in units that no slicing changes, and kernels on a refined mesh."""

from operator import attrgetter

import numpy as np
import pytest
import xarray

import jaxcitcom as jc
from jaxcitcom import YEAR, InputError, inverse, io
from jaxcitcom.benchmarks.kernels import PYSLFP, against_pyslfp
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.inverse.sensitivity import IceKernel

TAU = 1e3 * YEAR
PLANET = jc.earth_model("M3-L70-V01")


def fading_kernel(times):
    """The kernel of the integral of exp(t / TAU) times the ice in one cell, with ice linear between times."""
    fine = np.linspace(times[0], times[-1], 20001)
    hats = [np.interp(fine, times, row) for row in np.eye(len(times))]
    values = np.trapezoid(hats * np.exp(fine / TAU), fine)
    return IceKernel(0.0, times, np.zeros(1), np.zeros(1), values[:, None, None])


@pytest.mark.parametrize("times", [np.linspace(-2, 0, 21), -2 * np.linspace(1, 0, 61) ** 1.5])
def test_ice_kernels_per_time_and_of_lasting_ice_do_not_depend_on_the_slices(times):
    kernel = fading_kernel(TAU * times)
    np.testing.assert_allclose(kernel.per_time[1:-1, 0, 0], np.exp(times[1:-1]), rtol=3e-3)
    assert np.isnan(kernel.per_time[[0, -1]]).all()
    middles = (times[1:] + times[:-1]) / 2
    np.testing.assert_allclose(kernel.lasting[:, 0, 0] / TAU, 1 - np.exp(middles), atol=1e-3)


def test_a_stored_ice_kernel_gives_its_form_per_time(tmp_path):
    kernel = fading_kernel(TAU * np.array([-2, -1.5, -0.2, 0]))
    io.save_kernels(tmp_path / "k.nc", jc.SphericalShell(1, [0.5, 1]), {"site": {"ice": kernel}})
    with xarray.open_dataset(tmp_path / "k.nc", decode_timedelta=False) as stored:
        np.testing.assert_allclose(stored["site_ice"] / stored["ice_duration"], kernel.per_time)


def test_an_ice_kernel_beneath_regional_ice_is_refused():
    axis = np.linspace(-1e6, 1e6, 4)
    region = jc.RegionalIce([0, TAU], ProjectedGrid.around(axis, axis, "EPSG:3031"), np.ones((2, 4, 4)))
    ice = jc.IceHistory.cap([0, TAU], 0, -90, 20, [0, 100], spacing=30).with_region(region)
    model = jc.LoadingModel.twin(PLANET, jc.Forcing(ice=ice), TAU, max_degree=4)
    with pytest.raises(InputError, match="leave the regions out"):
        inverse.kernels(model, {"uplift": lambda result: result.at(0, -90).uplift}, "ice")


@pytest.fixture(scope="module")
def pyslfp_rows(data):
    return dict(zip(PYSLFP, against_pyslfp(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("place", PYSLFP)
def test_the_elastic_ice_kernel_is_pyslfps(pyslfp_rows, place):
    assert pyslfp_rows[place].passed


@pytest.mark.slow
def test_a_kernel_on_a_refined_mesh_is_per_unit_volume():
    """In elements of any size, the density kernel is the twin's response to a sheet times the harmonic."""
    planet, harmonic = jc.Planet(1.0, 1.0, 1.0, 0.05), jc.HarmonicField.single(2, 1)
    mesh = jc.SphericalShell(3, np.linspace(0.55, 1, 5), refine=[jc.Refinement(0, 45, 0.2, 0.06)])
    density = jc.LayeredHarmonics([0.55, 1], harmonic * np.array([0.3, 1]))
    model = jc.FlowModel(mesh, 1.0, density, planet=planet, max_degree=2)
    kernel = inverse.kernels(model, {"geoid": lambda result: result.geoid.cos[2, 1]}, "density")
    # At the Gauss points of one depth, since `at` gives a point the value of the nearest.
    places = (mesh.tabulate(attrgetter(name), "quadrature") for name in ("longitude", "latitude", "radius"))
    longitude, latitude, radius = (values[:, :, 1, 2] for values in np.broadcast_arrays(*places))
    uniform = jc.RadialProfile.layers([0.55], [1.0])
    response = jc.radial.response_kernels(uniform, [radius[0, 0]], planet, 0.55, 1.0, 2).geoid[0, 2]
    expected = harmonic.at(longitude, latitude) * response / radius**2
    found = kernel["geoid"]["density"].at(longitude, latitude, radius)
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
