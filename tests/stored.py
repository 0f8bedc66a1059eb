"""Fields that are known functions of position, for testing files without a solve.

As a program, `stored.py COMMAND FOLDER DEVICES [PORT]` does one step of a test on several ranks or devices.
"""

import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
from parallel.worker import join_processes

import jaxcitcom as jc
from jaxcitcom.io.storage import checkpoint
from jaxcitcom.io.writers.netcdf import write_netcdf
from jaxcitcom.io.writers.variables import mesh_field
from jaxcitcom.io.writers.vtkhdf import write_vtkhdf

SHEAR = np.array([[1.0, 2, 0], [0, -3, 1], [4, 0, 2]])


def shell(devices=None):
    # Neither 3 nor 5 ranks get equal numbers of columns, and 5 do not get equal numbers of elements.
    refine = [jc.Refinement(10, 50, 0, 0.1)] if os.environ.get("STORED_MESH") == "refined" else []
    return jc.SphericalShell(2, [0.5, 0.6, 1.0], devices=devices, refine=refine)


def linear_flow(points):
    """SHEAR times position, in the mesh's frame."""
    position = np.stack(np.broadcast_arrays(points.x, points.y, points.z), axis=-1)
    return np.einsum("...cd,...d->...c", points.frame, position @ SHEAR.T)


def fields(mesh):
    return {
        "velocity": mesh.tabulate(linear_flow, "nodes", vector=True).swapaxes(1, 2),
        "lid": mesh.tabulate(lambda p: p.x + 2 * p.y, "top"),
        "height": mesh.tabulate(lambda p: p.z + 0 * p.x, "quadrature"),
    }


def write(mesh, folder):
    variables = {name: mesh_field(mesh, field, "m", name) for name, field in fields(mesh).items()}
    write_netcdf(folder / "fields.nc", mesh, variables, True, {})
    write_vtkhdf(folder / "fields.vtkhdf", mesh, variables)


def state(mesh, step=7):
    shared = {"step": step, "time": 0.1 * step, "geoid": jc.HarmonicField.single(2, 1, step), "none": None}
    return shared | {"fields": jc.Local(fields(mesh)), "empty": np.zeros((0, 3)), "zero": np.zeros(3)}


def check_restored(mesh, folder, step=7):
    expected = state(mesh, step)
    restored = jc.load_checkpoint(folder, mesh, state(mesh, 0))
    assert type(restored["step"]) is int
    for found, wanted in zip(jax.tree.leaves(restored), jax.tree.leaves(expected), strict=True):
        shards = [getattr(x, "addressable_shards", None) for x in (found, wanted)]
        pairs = [(a.data, b.data) for a, b in zip(*shards, strict=True)] if all(shards) else [(found, wanted)]
        for a, b in pairs:
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-14)


def main(command, folder, devices, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices or 1)
    if port:
        join_processes(port)
    mesh = shell(None if port else devices)
    if command == "exchange":
        write(mesh, folder)
        check_restored(mesh, folder / "checkpoint")
        jc.save_checkpoint(folder / "checkpoint", mesh, state(mesh, 8))
    else:
        save = checkpoint._write

        def stall(path, arrays):
            save(path, arrays)
            if path.name.startswith("column"):
                print("saving", flush=True)
                time.sleep(600)

        checkpoint._write = stall
        jc.save_checkpoint(folder, mesh, state(mesh, 8))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]) or None, *sys.argv[4:])
