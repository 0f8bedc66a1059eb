"""Writes variables as one NetCDF-4 file under the CF conventions."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.storage.hdf5 import hdf5_stream
from jaxcitcom.io.storage.shares import Share, row_count, write_in_turn
from jaxcitcom.io.text.rows import read_bytes
from jaxcitcom.io.writers.refined import describe_corners, describe_tree, refined_places
from jaxcitcom.io.writers.variables import Variable, Variables, mesh_coordinates
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.parallel import Communicator

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1

Attributes = dict[str, dict[str, object]]
"""Further attributes of a file, by the name of their variable. Those of the whole file are under ""."""

_HARMONICS = (
    "f = sum over l, m of (cos[l, m] cos(m longitude) + sin[l, m] sin(m longitude)) p_lm(colatitude). "
    "Each harmonic has unit square integral over the unit sphere, and the Condon-Shortley phase. "
    "Stokes coefficients instead have a mean square of 1, and no such phase."
)
_STANDARD_NAMES = {"degrees_east": "longitude", "degrees_north": "latitude"}


def write_netcdf(
    path: Path, mesh: Mesh | None, variables: Variables, si: bool, attributes: Attributes
) -> None:
    """Writes the variables as NetCDF-4, with the mesh's coordinates if any variable lies on a mesh.

    All processes call this together. Without `si` the file is marked as nondimensional. `attributes` are
    added to those that every file and variable has.
    """
    import h5netcdf
    import h5py

    on_mesh = any(isinstance(variable.values, Share) for variable in variables.values())
    places = mesh_coordinates(mesh) if mesh and on_mesh else {}
    variables = places | by_component(mesh, variables) if mesh else variables
    header: dict[str, object] = {
        "Conventions": "CF-1.10",
        "source": f"jaxcitcom {version('jaxcitcom')}",
        "format_version": np.int32(FORMAT_VERSION),
        "unit_system": "SI" if si else "nondimensional",
        "harmonic_convention": _HARMONICS,
    }
    if mesh:
        geometry = "shell" if mesh.is_global else "sector" if mesh.layout.grid.chart.spherical else "box"
        header |= {"geometry": geometry, "element_order": np.int32(mesh.order)}
    if mesh and on_mesh and isinstance(mesh.layout.grid, RefinedGrid):
        variables |= describe_corners(mesh) | describe_tree(mesh.layout.grid)
        if len(discs := refined_places(mesh)):
            header["refined_places"] = discs.ravel()

    def create(file: h5netcdf.File, name: str, variable: Variable) -> None:
        dimensions, values = variable.dimensions, variable.values
        sample = next(iter(values.runs.values())) if isinstance(values, Share) else np.asarray(values)
        shape = sample.shape
        if mesh and isinstance(values, Share):
            shape = row_count(mesh, values.axis), *shape[1:]
        for dimension, size in zip(dimensions, shape, strict=True):
            if dimension not in file.dimensions:
                file.dimensions[dimension] = size
        dtype = h5py.string_dtype() if sample.dtype == object else sample.dtype
        stored = file.create_variable(name, dimensions, dtype, **_compression(variable))
        stored.attrs.update(_as_characters(_describe(name, variable, si) | attributes.get(name, {})))
        if not isinstance(values, Share):
            stored[...] = sample
        elif not name.startswith(f"{values.axis}_") or name not in places:
            stored.attrs["coordinates"] = " ".join(n for n in places if n.startswith(f"{values.axis}_"))

    def write(draft: Path, first: bool) -> None:
        with hdf5_stream(draft, first) as stream, h5netcdf.File(stream, "w" if first else "r+") as file:
            if first:
                file.attrs.update(_as_characters(header | attributes.get("", {})))
            for name, variable in variables.items():
                if first:
                    create(file, name, variable)
                if isinstance(variable.values, Share):
                    for start, run in variable.values.runs.items():
                        file.variables[name][start : start + len(run)] = run

    write_in_turn(mesh.communicator if mesh else Communicator(), path, write)


def _as_characters(attributes: Mapping[str, object]) -> dict[str, object]:
    """The attributes with ASCII text as NetCDF's characters, since Fortran cannot read its strings."""
    return {
        name: np.bytes_(value)
        if isinstance(value, str) and value.isascii() and 0 < len(value) < 2**15
        else value
        for name, value in attributes.items()
    }


def is_map(variable: Variable) -> bool:
    """Whether the variable lies on a geographic or a projected grid, or is an axis of one."""
    return any(re.search(r"(longitude|latitude|(^|_)[xy]|^lon|^lat)$", name) for name in variable.dimensions)


def _compression(variable: Variable) -> dict[str, object]:
    """The h5netcdf options that compress a map or harmonics without loss, one time to a chunk.

    Other variables get none. Half of the entries of harmonics are zeros.
    """
    shape = np.shape(variable.values) if is_map(variable) or "order" in variable.dimensions else ()
    if len(shape) < 2 or 0 in shape:
        return {}
    chunks = (*(1 for _ in shape[:-2]), *shape[-2:])
    return {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}


def open_result(path: Path) -> "xarray.Dataset":
    """Opens a NetCDF result that jaxcitcom wrote, and refuses any other file or format version."""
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
    """A variable's CF attributes: its long name, its units ("1" unless `si`, except degrees) and its role."""
    attributes = {"long_name": variable.long_name}
    if variable.units in _STANDARD_NAMES:
        return attributes | {"units": variable.units, "standard_name": _STANDARD_NAMES[variable.units]}
    if variable.units is not None:
        attributes["units"] = variable.units if si else "1"
    return attributes | ({"positive": "up", "axis": "Z"} if name in ("level", "layer", "gauss_level") else {})


def directions(mesh: Mesh) -> tuple[str, str, str]:
    """The names of a vector's three components on this mesh: south, east and up, or x, y and z in a box."""
    return ("south", "east", "up") if mesh.layout.grid.chart.spherical else ("x", "y", "z")


def by_component(mesh: Mesh, variables: Variables) -> Variables:
    """The variables with each vector split into three, such as `velocity_east`, since CF has no vectors."""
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
