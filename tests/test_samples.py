"""What earlier releases stored. Each folder of `samples` is a format version, and never changes."""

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
