"""Writes the result of any model to a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, runtime_checkable

from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.writers.netcdf import by_component, write_netcdf
from jaxcitcom.io.writers.variables import Variables, check_name, mesh_coordinates, mesh_field
from jaxcitcom.io.writers.vtkhdf import write_vtkhdf
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.mesh import Mesh


@runtime_checkable
class Storable(Protocol):
    """A model whose result `save` can write: one of flow, loading or convection."""

    @property
    def mesh(self) -> Mesh: ...

    def stored_variables(self, result: PyTree) -> Variables:
        """The variables that are stored of the model and this result of it."""


def save(
    path: FilePath,
    model: Storable,
    result: FlowResult | LoadingResponse,
    fields: Mapping[str, NumPyOrJax] | None = None,
    *,
    si: bool = True,
) -> None:
    """Writes a result as NetCDF (`.nc`) or for ParaView (`.vtkhdf`). In parallel, all processes call it.

    `fields` adds fields on the mesh by name, such as a kernel. `si=False` marks the model as nondimensional.
    The file is the same on any number of ranks, and replaces an older one only when it is complete.
    """
    path = output_path(path)
    if is_traced((model, result, fields)):
        raise InputError("a result cannot be saved inside jit or grad: return it first")
    if not isinstance(model, Storable):
        raise InputError(
            f"give a model and then its result, not a {type(model).__name__}. "
            "Coupled models are saved one by one"
        )
    variables, mesh = model.stored_variables(result), model.mesh
    taken = {*variables, *by_component(mesh, variables), *mesh_coordinates(mesh), "column", "element", "node"}
    for name, field in (fields or {}).items():
        check_name(name)
        if name in taken:
            raise InputError(f"the result already has a variable {name!r}: choose another name")
        variables[name] = mesh_field(mesh, field, None, name)
    write_variables(path, mesh, variables, si)


def output_path(path: FilePath) -> Path:
    """The path of a file for `write_variables`, which is refused unless its suffix names a format."""
    path = Path(path).expanduser()
    if path.suffix not in (".nc", ".vtkhdf"):
        raise InputError("the name must end in .nc for NetCDF, or in .vtkhdf for ParaView", path)
    return path


def write_variables(path: Path, mesh: Mesh, variables: Variables, si: bool) -> None:
    """Writes the variables in the format that the path's suffix names, and makes its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".nc":
        write_netcdf(path, mesh, variables, si, {})
    else:
        write_vtkhdf(path, mesh, variables)
