"""What earlier releases stored. Each folder of `samples` is a format version, and never changes."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import jaxcitcom as jc
from jaxcitcom.cases import read_case
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.io.writers.netcdf import open_result

SAMPLES = Path(__file__).parent / "samples/1"
KINDS = "convection", "loading"


@pytest.mark.parametrize("kind", KINDS)
def test_a_finished_run_is_known_as_that_and_its_results_have_units(kind, tmp_path):
    folder = shutil.copytree(SAMPLES / f"{kind}-finished", tmp_path / "run")
    summary = Run(folder, resume=True).start(read_case(SAMPLES / f"{kind}.toml"))
    assert summary == json.loads((SAMPLES / f"{kind}-finished/summary.json").read_text())
    with open_result(folder / "results.nc") as result:
        assert all({"units", "long_name"} <= set(own.attrs) for own in result.load().variables.values())


def test_the_series_and_the_fields_for_paraview_are_those_of_the_result():
    folder, reader = SAMPLES / "convection-finished", vtkHDFReader()
    table = np.genfromtxt(folder / "series.csv", delimiter=",", names=True, skip_header=1)
    reader.SetFileName(str(folder / "results.vtkhdf"))
    reader.Update()
    with open_result(folder / "results.nc") as result:
        np.testing.assert_allclose(table["top_nusselt"], result.top_nusselt)
        temperature = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("temperature"))
        np.testing.assert_array_equal(temperature, result.temperature.values.ravel())


def test_a_result_starts_a_new_run():
    model = jc.load(SAMPLES / "convection.toml", ["temperature.initial=convection-finished/results.nc"])
    with open_result(SAMPLES / "convection-finished/results.nc") as result:
        np.testing.assert_allclose(model.temperature, result.temperature, atol=1e-12)


def test_a_converted_citcoms_case_reads_its_values_on_the_nodes():
    model = jc.load(SAMPLES / "converted/input.toml")
    assert model.mesh.unknowns == 3 * 9 * 5 * 9 and len(model.lithosphere.age.times) > 1


def test_an_inversion_keeps_its_history_and_its_checkpoint():
    folder = SAMPLES / "inversion"
    rows = np.genfromtxt(folder / "history.csv", delimiter=",", names=True, skip_header=1)
    assert checkpoint_notes(folder / "checkpoint")["fit"]["iteration"] == rows["iteration"][-1]
    with open_result(folder / "results.nc") as result:
        np.testing.assert_array_equal(rows["objective"], result.objective)


def test_a_result_on_a_refined_mesh_starts_a_new_run():
    model = jc.load(SAMPLES / "refined.toml", ["temperature.initial=refined/results.nc"])
    assert model.mesh.layout.grid.is_refined
    np.testing.assert_allclose(model.temperature, jc.load(SAMPLES / "refined.toml").temperature, atol=1e-12)


def test_the_viscosity_kernel_of_a_velocity_adds_up_to_minus_that_velocity():
    with open_result(SAMPLES / "kernel/results.nc") as result:
        total = (result.speed_viscosity * result.volume).sum()
        np.testing.assert_allclose(total, -result.speed_value, rtol=1e-6)


def test_a_fingerprint_is_the_sea_surface_less_the_uplift():
    with open_result(SAMPLES / "fingerprint/fingerprint.nc") as result:
        np.testing.assert_allclose(result.sea_level, result.sea_surface - result.uplift)
        assert result.sensitivity.dims == ("gauge", "latitude", "longitude") and result.global_mean > 0


def test_giamips_map_of_the_ocean_adds_up_to_its_series():
    def stored(name):
        with open_result(SAMPLES / f"giamip/{name}_Exp01_G_jaxcitcom.nc") as result:
            return result[name].values

    areas = np.polynomial.legendre.leggauss(257)[1][:, None] * 2 * np.pi / 513 * 6371e3**2
    np.testing.assert_allclose(
        (stored("ocean_area_fraction") * areas).sum((1, 2)), stored("ocean_area"), 1e-3
    )
    assert stored("Clm").shape == (3, 3)


def test_the_stokes_coefficients_give_the_geoid_of_a_grid_at_the_pole():
    """The load is the harmonic of degree 2 and order 0, whose geodetic form is sqrt(5) there."""
    folder = SAMPLES / "geodesy"
    with open_result(folder / "geodesy.nc") as geodesy, open_result(folder / "results_south.nc") as south:
        expected = 5**0.5 * south.planet_radius * geodesy.stokes_cos[0, 2, 0]
        np.testing.assert_allclose(south.geoid.sel(x=0, y=0)[0], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*columns were not used")
def test_the_tables_of_velocities_and_of_scores_state_their_version():
    velocities, scores = SAMPLES / "geodesy/velocities.csv", SAMPLES / "scores/sites.csv"
    assert all(x.read_text().splitlines()[0].endswith("format version 1") for x in (velocities, scores))
    observed = jc.io.read_station_velocities(velocities).observed
    np.testing.assert_allclose(1e3 * jc.YEAR * observed, [[1, 2, 8]])
    rows = csv.DictReader(scores.read_text().splitlines()[1:])
    sites = jc.io.read_sites(SAMPLES / "inversion-geoid.csv", "geoid")
    assert sorted(float(row["latitude"]) for row in rows) == sorted(sites.latitude)
