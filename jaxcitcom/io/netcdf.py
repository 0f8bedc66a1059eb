"""Writes variables as one NetCDF-4 file under the CF conventions."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.shares import Share, row_count, write_in_turn
from jaxcitcom.io.text import read_bytes
from jaxcitcom.io.variables import Variable, Variables, mesh_coordinates
from jaxcitcom.mesh import Mesh

FORMAT_VERSION = 1

_HARMONICS = (
    "f = sum over l, m of (cos[l, m] cos(m longitude) + sin[l, m] sin(m longitude)) p_lm(colatitude). "
    "Each harmonic has unit square integral over the unit sphere, and the Condon-Shortley phase."
)
_STANDARD_NAMES = {"degrees_east": "longitude", "degrees_north": "latitude"}


def write_netcdf(path: Path, mesh: Mesh, variables: Variables, si: bool, attributes: dict[str, Any]) -> None:
    """Writes the variables, and the coordinates of those on the mesh. All processes call this together."""
    import h5netcdf
    import h5py

    on_mesh = any(isinstance(variable.values, Share) for variable in variables.values())
    places = mesh_coordinates(mesh) if on_mesh else {}
    variables = places | by_component(mesh, variables)
    header = {
        "Conventions": "CF-1.10",
        "source": f"jaxcitcom {version('jaxcitcom')}",
        "format_version": np.int32(FORMAT_VERSION),
        "unit_system": "SI" if si else "nondimensional",
        "geometry": "shell" if mesh.is_global else "sector" if mesh.layout.grid.chart.spherical else "box",
        "element_order": np.int32(mesh.order),
        "harmonic_convention": _HARMONICS,
    }

    def create(file: Any, name: str, variable: Variable) -> None:
        dimensions, values = variable.dimensions, variable.values
        sample = next(iter(values.runs.values())) if isinstance(values, Share) else np.asarray(values)
        shape = (
            (row_count(mesh, values.axis), *sample.shape[1:]) if isinstance(values, Share) else sample.shape
        )
        for dimension, size in zip(dimensions, shape, strict=True):
            if dimension not in file.dimensions:
                file.dimensions[dimension] = size
        dtype = h5py.string_dtype() if sample.dtype == object else sample.dtype
        stored = file.create_variable(name, dimensions, dtype)
        stored.attrs.update(_describe(name, variable, si))
        if not isinstance(values, Share):
            stored[...] = sample
        elif not name.startswith(f"{values.axis}_") or name not in places:
            stored.attrs["coordinates"] = " ".join(n for n in places if n.startswith(f"{values.axis}_"))

    def write(draft: Path, first: bool) -> None:
        with h5netcdf.File(draft, "w" if first else "r+") as file:
            if first:
                file.attrs.update(header | attributes)
            for name, variable in variables.items():
                if first:
                    create(file, name, variable)
                if isinstance(variable.values, Share):
                    for start, run in variable.values.runs.items():
                        file.variables[name][start : start + len(run)] = run

    write_in_turn(mesh.communicator, path, write)


def open_result(path: Path) -> Any:
    """One of our own files, as an xarray Dataset."""
    import xarray

    if read_bytes(path, 4, head=4) != b"\x89HDF":
        raise InputError("this is no NetCDF-4 result: give a run's folder, or its results.nc", path)
    try:
        dataset = xarray.open_dataset(path, engine="h5netcdf", decode_timedelta=False, phony_dims="sort")
    except (OSError, ValueError, KeyError):
        raise InputError("the file is damaged or cut short: copy it again", path) from None
    found = dataset.attrs.get("format_version")
    if "unit_system" not in dataset.attrs or found != FORMAT_VERSION:
        dataset.close()
        newer = f"this jaxcitcom reads format version {FORMAT_VERSION}, not {found}"
        raise InputError(newer if "unit_system" in dataset.attrs else "this is no result of jaxcitcom", path)
    return dataset


def _describe(name: str, variable: Variable, si: bool) -> dict[str, str]:
    attributes = {"long_name": variable.long_name}
    if variable.units in _STANDARD_NAMES:
        return attributes | {"units": variable.units, "standard_name": _STANDARD_NAMES[variable.units]}
    if variable.units is not None:
        attributes["units"] = variable.units if si else "1"
    return attributes | ({"positive": "up", "axis": "Z"} if name in ("level", "layer", "gauss_level") else {})


def directions(mesh: Mesh) -> tuple[str, str, str]:
    return ("south", "east", "up") if mesh.layout.grid.chart.spherical else ("x", "y", "z")


def by_component(mesh: Mesh, variables: Variables) -> Variables:
    """CF has no vectors, so each becomes three variables."""
    scalars = {}
    for name, variable in variables.items():
        if "component" not in variable.dimensions:
            scalars[name] = variable
            continue
        for i, direction in enumerate(directions(mesh)):
            scalars[f"{name}_{direction}"] = Variable(
                tuple(d for d in variable.dimensions if d != "component"),
                variable.values.map(lambda values, _, i=i: values[:, i]),
                variable.units,
                f"{variable.long_name}, {direction} component",
            )
    return scalars
