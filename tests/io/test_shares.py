"""Files and checkpoints do not depend on how the mesh was divided."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import stored
import xarray as xr

import jaxcitcom as jc
from jaxcitcom.io.readers.fields import read_field
from jaxcitcom.io.storage import checkpoint
from jaxcitcom.io.storage.shares import write_in_turn
from jaxcitcom.io.writers.netcdf import write_netcdf
from jaxcitcom.io.writers.variables import mesh_field
from jaxcitcom.parallel import Communicator


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {})
        )
    return found


@pytest.mark.parametrize(
    ("back_end", "surface"),
    [
        ("3 ranks", "uniform"),
        ("3 ranks", "refined"),
        ("5 devices", "uniform"),
        ("2 processes of 2 devices", "uniform"),
    ],
)
def test_files_and_checkpoints_pass_between_serial_and_parallel(
    back_end, surface, request, tmp_path, monkeypatch
):
    monkeypatch.setenv("STORED_MESH", surface)
    mesh, serial = stored.shell(), tmp_path / "serial"
    serial.mkdir()
    stored.write(mesh, serial)
    monkeypatch.setattr(checkpoint, "ITEM_BYTES", 10_000)
    jc.save_checkpoint(tmp_path / "checkpoint", mesh, stored.state(mesh))

    if back_end == "3 ranks":
        done = request.getfixturevalue("mpiexec")(3, stored.__file__, "exchange", tmp_path, 0)
    elif back_end == "2 processes of 2 devices":
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        done = request.getfixturevalue("mpiexec")(2, stored.__file__, "exchange", tmp_path, 2, port)
    else:
        command = [sys.executable, stored.__file__, "exchange", tmp_path, "5"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    stored.check_restored(mesh, tmp_path / "checkpoint", step=8)
    with xr.open_dataset(serial / "fields.nc") as one, xr.open_dataset(tmp_path / "fields.nc") as several:
        xr.testing.assert_allclose(one, several, rtol=0, atol=1e-13)
        np.testing.assert_equal(one.attrs, several.attrs)
    one, several = datasets(serial / "fields.vtkhdf"), datasets(tmp_path / "fields.vtkhdf")
    assert one.keys() == several.keys()
    for name in one:
        np.testing.assert_allclose(several[name], one[name], rtol=0, atol=1e-13, err_msg=name)


@pytest.mark.parametrize("order", [1, 2])
def test_the_cells_of_a_refined_mesh_are_whole_in_paraview(order, tmp_path):
    mesh = jc.Box([0, 1, 3], [0, 2], [0, 1], order, refine=[jc.Refinement(0.9, 0.2, 0, 0.1)])
    stored.write(mesh, tmp_path)
    found = datasets(tmp_path / "fields.vtkhdf")
    points, cells = found["VTKHDF/Points"], found["VTKHDF/Connectivity"].reshape(-1, (order + 1) ** 3)
    np.testing.assert_allclose(found["VTKHDF/PointData/velocity"], points @ stored.SHEAR.T, atol=1e-12)
    assert np.ptp(points[cells], axis=1).prod(axis=1).sum() == pytest.approx(6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jc.SphericalShell(3, [0.55, 1], refine=[jc.Refinement(10, 20, 0.1, 0.07)]),
        lambda: jc.SphericalSector(
            [170, 180, 200], [0, 20], [0.55, 1], refine=[jc.Refinement(185, 5, 0, 0.02)]
        ),
        lambda: jc.Box([0, 1, 3], [0, 2], [1, 3], refine=[jc.Refinement(0.9, 0.2, 0, 0.1)]),
    ],
)
def test_a_field_is_read_back_from_the_result_of_a_refined_mesh(build, tmp_path):
    mesh = build()
    field = mesh.tabulate(lambda p: p.x + 2 * p.y + p.z, "nodes")
    write_netcdf(tmp_path / "results.nc", mesh, {"heat": mesh_field(mesh, field, "K", "heat")}, False, {})
    np.testing.assert_allclose(
        mesh.tabulate(read_field(tmp_path / "results.nc", "heat"), "nodes"), field, atol=1e-6
    )


def test_a_checkpoint_is_refused_on_a_mesh_that_is_refined_elsewhere(tmp_path):
    north, south = (
        jc.SphericalShell(2, [0.5, 1.0], refine=[jc.Refinement(0, pole, 0, 0.2)]) for pole in (90, -90)
    )
    assert north.unknowns == south.unknowns
    jc.save_checkpoint(tmp_path / "saved", north, stored.state(north))
    with pytest.raises(jc.InputError, match="mesh"):
        jc.load_checkpoint(tmp_path / "saved", south, stored.state(south))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write(draft, first):
        draft.write_text("half")
        raise OSError("disk full")

    (tmp_path / "results.nc").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_in_turn(Communicator(), tmp_path / "results.nc", write)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"results.nc": "old"}


@pytest.mark.parametrize("limit", [500, 5000])
def test_each_kind_of_file_reports_a_full_disk_and_the_process_lives(tmp_path, limit):
    script = f"""
import pathlib, resource, sys
import numpy as np
from stored import *
mesh, folder = shell(), pathlib.Path(sys.argv[1])
variables = {{name: mesh_field(mesh, field, "m", name) for name, field in fields(mesh).items()}}
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
for write in (
    lambda: write_netcdf(folder / "fields.nc", mesh, variables, True, {{}}),
    lambda: write_vtkhdf(folder / "fields.vtkhdf", mesh, variables),
    lambda: jc.save_checkpoint(folder / "checkpoint", None, np.random.default_rng(0).random(9999)),
):
    try:
        write()
    except OSError as error:
        print(error.strerror)
"""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-c", script, tmp_path]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "File too large\n" * 3, "")
