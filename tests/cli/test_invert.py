"""`jaxcitcom invert` and `jaxcitcom kernel`, on data that the radial twin made from a known mantle."""

import json
import subprocess
import sys
from pathlib import Path

import citcoms_files
import citcomsve_files
import numpy as np
import pytest
import xarray

import jaxcitcom as jc

EXAMPLES = Path(__file__).parents[2] / "examples/cases"
FLOW = """version = 1
mesh = { elements = 3, radial_elements = 4 }
viscosity = { radial = { depths = [0, 660e3], values = [1e21, 3e22] } }
output = { max_degree = 3 }
density.sheets = [
    { depth = 400e3, degree = 2, order = 1, mass = 1e6 },
    { depth = 1500e3, degree = 3, order = 2, mass = 2e6 },
]
"""
INVERSION = """version = 1
kind = "inversion"
flow = { case = "flow.toml", twin = true }

[parameters.viscosity]
property = "viscosity"
basis = "layers"
depths = [0, 660e3]
start = 1e22
bounds = [1e19, 1e24]
damping = 1e-6

[[data.sites]]
file = "geoid.csv"
quantity = "geoid"

[[data.sites]]
file = "east_velocity.csv"
quantity = "east_velocity"

[optimiser]
iterations = 40
"""
KERNEL = """version = 1
kind = "kernel"
flow = { case = "flow.toml", twin = true }

[data]
"Geoid $2 1" = { quantity = "geoid", degree = 2, order = 1 }
speed = { quantity = "east_velocity", place = [30, 40] }
"""


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    for name, text in (("flow", FLOW), ("inversion", INVERSION), ("kernel", KERNEL)):
        (folder / f"{name}.toml").write_text(text)
    result = jc.solve_radial(jc.load(folder / "flow.toml"))
    places = np.arange(0.0, 360, 40), np.linspace(-60, 70, 9)
    for name, unit, values in (
        ("geoid", "m", result.geoid.at(*places)),
        ("east_velocity", "mm/yr", 1e3 * jc.YEAR * result.surface_flow.at(*places)[0]),
    ):
        rows = np.column_stack([*places, values, np.full(9, 0.05 * np.std(values))])
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header=f"lon,lat,value ({unit}),error")
    return folder


def test_a_held_layer_keeps_its_start_and_the_command_prints_the_other(command, cases, tmp_path):
    changes = "parameters.viscosity.held=[660e3]", "parameters.viscosity.start=[1e22, 3e22]"
    options = [f"--set={change}" for change in (*changes, "output.uncertainty=true")]
    status, out, err = command("invert", cases / "inversion.toml", "--output", tmp_path, *options)
    assert status == 0 and "log10 viscosity, 0 to 660 km: 21 +/- 0.0" in out, err
    _, lower = json.loads((tmp_path / "summary.json").read_text())["parameters"].values()
    assert lower == {"value": pytest.approx(np.log10(3e22)), "error": 0, "on_bound": False}
    status, _, err = command("check", cases / "inversion.toml", "--set=parameters.viscosity.held=[5]")
    assert status == 2 and "give some of the depths" in " ".join(err.split())


def iterates(folder):
    with xarray.open_dataset(folder / "results.nc") as results:
        return results["iterates"].values


@pytest.mark.slow
def test_an_inversion_that_is_killed_and_resumed_has_the_iterates_of_the_unbroken_one(
    command, cases, tmp_path
):
    case, whole, broken = cases / "inversion.toml", tmp_path / "whole", tmp_path / "broken"
    status, out, err = command("invert", case, "--output", whole, "--set", "output.uncertainty=true")
    assert status == 0 and "Iteration 3: objective" in err and "chi2/N sites_0" in out
    with xarray.open_dataset(whole / "results.nc") as results:
        np.testing.assert_allclose(results["parameter_viscosity"], [3e22, 1e21], rtol=1e-3)
        assert np.all((results["error_viscosity"] > 0.003) & (results["error_viscosity"] < 0.1))
        history = np.loadtxt(whole / "history.csv", delimiter=",", skiprows=2)
        np.testing.assert_array_equal(history[:, 1], results["objective"])
    assert (whole / "parameter_viscosity.png").read_bytes().startswith(b"\x89PNG")

    line = [sys.executable, "-m", "jaxcitcom", "invert", case, "--output", broken]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        next(text for text in process.stderr if text.startswith("Iteration 3"))
        process.kill()
    assert not (broken / "summary.json").exists()
    status, _, err = command(
        "invert", case, "--output", broken, "--resume", "--set", "optimiser.iterations=8"
    )
    assert status == 0 and "Resuming after iteration" in err and "Iteration 2:" not in err
    assert json.loads((broken / "summary.json").read_text())["stopped"] == "iteration limit"
    assert "Resuming after iteration 8" in command("invert", case, "--output", broken, "--resume")[2]
    np.testing.assert_array_equal(iterates(broken), iterates(whole))

    assert "already finished" in command("invert", case, "--output", broken, "--resume")[2]
    other = "--set", "parameters.viscosity.damping=1"
    status, _, err = command("invert", case, "--output", broken, "--resume", *other)
    assert status == 2 and "other settings" in err


def test_kernels_obey_scaling(command, cases, tmp_path):
    status, out, _ = command("kernel", cases / "kernel.toml", "--output", tmp_path)
    assert status == 0 and "Geoid_2_1_viscosity_profile.png" in out
    thickness = np.diff(jc.load(cases / "flow.toml").mesh.radii)
    with xarray.open_dataset(tmp_path / "results.nc") as results:
        geoid, speed = (results[f"{name}_viscosity_profile"].values for name in ("Geoid_2_1", "speed"))
        assert results["speed_viscosity"].units == "m s-1 m-3"
        assert abs(geoid @ thickness) < 1e-8 * np.abs(geoid) @ thickness
        assert speed @ thickness / float(results["speed_value"]) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("inversion", "parameters.viscosity.basis=elements", "that of viscosity is 'layers' or 'splines'"),
        ("inversion", "parameters.viscosity.depths=[0, 660]", "depths are in metres"),
        ("inversion", "parameters.viscosity.start=22", "in Pa s, not logarithms"),
        ("inversion", "parameters.viscosity.start=[1e21, 1e21, 1e21]", "line 5: parameters.viscosity: start"),
        ("inversion", "parameters.viscosity.length=1e5", "applies to smoothing"),
        ("inversion", 'parameters.b={property="viscosity_factor", basis="elements"}', "twin cannot solve"),
        ("inversion", 'parameters.b={property="density_factor"}', "without its sheets"),
        ("inversion", 'parameters.b={property="viscosity_factor", smoothing=1}', "only be damped"),
        (
            "inversion",
            'parameters.b={property="viscosity", basis="layers", depths=[0]}',
            "viscosity is already the viscosity",
        ),
        ("inversion", "data.uplift=geoid.csv", 'add loading = "its_case.toml"'),
        ("inversion", "data.sites.0.quantity=gravity_anomaly", "geoid.csv, line 1: the unit of"),
        ("inversion", "flow.case=absent.toml", "there is no such file"),
        ("inversion", "flow.case=inversion.toml", "run it with jaxcitcom invert"),
        ("inversion", 'flow.set=["viscosity.limits=[1e20, 1e22]"]', "cannot be replaced"),
        ("inversion", "loading=flow.toml", "is not a loading case"),
        ("inversion", "optimiser.learning_rate=0.1", "the method 'lbfgs' has none"),
        ("inversion", "output.vtk=true", "lateral parameters, and there are none"),
        ("inversion", "kind=flow", 'this command takes kind = "inversion"'),
        ("kernel", "properties=shear_modulus", "has kernels for viscosity, density"),
        ("kernel", "data.speed.quantity=uplift", "of a flow model is one of"),
        ("kernel", "data.speed.year=0", "has no time"),
        ("kernel", 'data.speed={quantity="geoid", degree=9}', "end at degree 3"),
        ("kernel", 'data.SPEED={quantity="geoid", degree=2}', "share the file name"),
        ("kernel", "output.depths=[1e5]", "no slice or section"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, cases, tmp_path, name, change, message):
    verb = "invert" if name == "inversion" else name
    status, _, err = command(verb, cases / f"{name}.toml", "--output", tmp_path / "out", "--set", change)
    assert status == 2 and message in err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_lateral_and_radial_unknowns_have_the_serial_iterates_on_ranks_and_devices(cases, tmp_path, mpiexec):
    changes = [
        "flow.twin=false",
        'flow.set=["solver.tolerance=1e-9"]',
        "parameters.viscosity.depths=[0, 500e3]",
        'parameters.cells={property="viscosity_factor", basis="elements", damping=10, total_variation=1}',
        'parameters.waves={property="viscosity_factor", basis="harmonics", depths=[0, 2e6], max_degree=2}',
        "parameters.waves.damping=10",
        'optimiser={method="gauss-newton", inner=2, iterations=2}',
        "output={uncertainty=true, rank=2, vtk=true, depths=[3e5], section={start=[0, 0], end=[90, 0]}}",
    ]
    line = ["-m", "jaxcitcom", "invert", cases / "inversion.toml", *(f"--set={change}" for change in changes)]
    subprocess.run([sys.executable, *line, "--output", tmp_path / "serial"], check=True)
    subprocess.run([sys.executable, *line, "--output", tmp_path / "devices", "--devices", "5"], check=True)
    ranks = mpiexec(2, *line, "--output", tmp_path / "ranks", timeout=1200)
    assert ranks.returncode == 0, ranks.stderr
    with xarray.open_dataset(tmp_path / "serial/results.nc") as serial:
        assert serial["objective"][-1] < serial["objective"][0] / 2 and 5871e3 in serial["level"].round()
        for name in ("ranks", "devices"):
            with xarray.open_dataset(tmp_path / name / "results.nc") as other:
                for variable in ("iterates", "parameter_cells", "parameter_waves", "error_cells"):
                    np.testing.assert_allclose(other[variable], serial[variable], atol=1e-5)


@pytest.mark.slow
def test_the_examples_run(command, data, tmp_path):
    geoid_alone = "--set=data.topography.floor=50000"
    assert command("invert", EXAMPLES / "invert_geoid.toml", geoid_alone, "--output", tmp_path)[0] == 0
    # Its variance reduction of over 0.78 leaves a mean square residual of 0.125 errors.
    assert json.loads((tmp_path / "summary.json").read_text())["chi_squared"]["geoid"] < 0.125
    assert command("kernel", EXAMPLES / "kernel_geoid.toml", "--output", tmp_path / "kernel")[0] == 0
    with xarray.open_dataset(tmp_path / "kernel/results.nc") as results:
        kernel = results["geoid_misfit_viscosity"] * results["volume"]
        assert abs(kernel.sum()) < 1e-4 * abs(kernel).sum()


@pytest.mark.slow
def test_the_example_with_ice_lowers_its_misfit_and_scores_withheld_sites(command, data, tmp_path):
    rough = "--set=loading={ case = 'ice6g_coarse.toml', set = ['ice.spacing=6', 'output.max_degree=16'] }"
    line = "invert", EXAMPLES / "invert_ice.toml", rough, "--set=optimiser.iterations=2"
    assert command(*line, "--output", tmp_path)[0] == 0
    with xarray.open_dataset(tmp_path / "results.nc") as results:
        assert results["objective"][-1] < 0.95 * results["objective"][0]
    assert "sea_level" in json.loads((tmp_path / "summary.json").read_text())["withheld_chi_squared"]


def test_a_citcoms_input_is_the_model_of_a_kernel_and_of_an_inversion(command, tmp_path):
    """Speed goes as one over a uniform factor on the viscosity."""
    path, changes = citcoms_files.write(tmp_path), [*citcoms_files.SHELL, "output_ll_max=3"]
    flow = f'version = 1\nflow = {{ case = "input", set = {changes}, twin = true }}\n'
    speed = float(jc.solve_radial(jc.load(path, changes)).surface_flow.at(30.0, 40.0)[0])
    (tmp_path / "kernel.toml").write_text(
        flow + 'kind = "kernel"\ndata.speed = { quantity = "east_velocity", place = [30, 40] }'
    )
    status, _, err = command("kernel", tmp_path / "kernel.toml", "--output", tmp_path / "kernel")
    assert status == 0, err
    assert json.loads((tmp_path / "kernel/summary.json").read_text())["data"]["speed"] == pytest.approx(
        speed, rel=1e-6, abs=0
    )
    (tmp_path / "slower.csv").write_text(f"lon,lat,value (m/s),error\n30,40,{speed / 3},{abs(speed) / 100}")
    (tmp_path / "fit.toml").write_text(
        flow + 'kind = "inversion"\nparameters.factor.property = "viscosity_factor"\n'
        'data.sites = [{ file = "slower.csv", quantity = "east_velocity" }]'
    )
    status, _, err = command("invert", tmp_path / "fit.toml", "--output", tmp_path / "fit")
    assert status == 0, err
    assert np.exp(iterates(tmp_path / "fit")[-1]) == pytest.approx(3, rel=1e-3)


@pytest.mark.filterwarnings("error:.*unknown")
def test_a_citcomsve_input_is_the_model_of_a_kernel(command, tmp_path):
    """A uniform factor on the viscosity stretches time, so the kernel adds up to -time x rate."""
    model = jc.load(citcomsve_files.write(tmp_path))
    (tmp_path / "kernel.toml").write_text(
        'version = 1\nkind = "kernel"\nloading = { case = "input", twin = true }\n'
        'data.rise = { quantity = "uplift", place = [30, 40] }'
    )
    status, _, err = command("kernel", tmp_path / "kernel.toml", "--output", tmp_path / "kernel")
    assert status == 0, err
    rate = float(jc.solve_radial(model).uplift_rate[-1].at(30, 40))
    with xarray.open_dataset(tmp_path / "kernel/results.nc") as results:
        total = float((results.rise_viscosity * results.volume).sum())
    assert total == pytest.approx(-(model.times[-1] - model.steps.times[0]) * rate, rel=0.02)


def test_a_citcomsve_input_is_not_run_uncorrected_when_the_correction_is_asked_for(command, tmp_path):
    citcomsve_files.write(tmp_path)
    (tmp_path / "kernel.toml").write_text(
        'version = 1\nkind = "kernel"\nloading = { case = "input", twin = "corrected" }\n'
        'data.rise = { quantity = "uplift", place = [30, 40] }'
    )
    status, _, err = command("check", tmp_path / "kernel.toml")
    assert status == 2 and "needs a TOML case" in " ".join(err.split())


def test_a_lateral_viscosity_is_surveyed_only_once_the_output_is_checked(
    command, cases, tmp_path, monkeypatch
):
    def survey(*_):
        raise jc.ConvergenceError("surveyed")

    monkeypatch.setattr(jc.FlowModel, "tuned", survey)
    run = "invert", cases / "inversion.toml", "--output", tmp_path / "out"
    assert command(*run, "--set", "output.vtk=true")[0] == 2
    status, _, err = command(*run)
    assert status == 1 and "surveyed" in err
