"""What is stored of each kind of result."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcitcom.arrays import is_traced
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.errors import InputError
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.convection import describe_convection
from jaxcitcom.io.loading import describe_loading
from jaxcitcom.io.netcdf import by_component, write_netcdf
from jaxcitcom.io.text import FilePath
from jaxcitcom.io.variables import (
    Variables,
    check_name,
    harmonic_field,
    harmonic_map,
    mesh_coordinates,
    mesh_field,
)
from jaxcitcom.io.vtkhdf import write_vtkhdf
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.mesh import Mesh

FLOW_MAPS = {
    "geoid": ("m", "geoid"),
    "topography": ("m", "dynamic topography"),
    "gravity_anomaly": ("m s-2", "free-air gravity anomaly"),
    "cmb_topography": ("m", "topography of the core-mantle boundary"),
    "cmb_geoid": ("m", "geoid at the core-mantle boundary"),
}


def save(
    path: FilePath, model: Any, result: Any, fields: Mapping[str, Any] | None = None, *, si: bool = True
) -> None:
    """Writes a result as NetCDF (`.nc`) or for ParaView (`.vtkhdf`). In parallel, all processes call it.

    `fields` adds fields on the mesh by name, such as a kernel. `si=False` marks the model as nondimensional.
    The file is the same on any number of ranks, and replaces an older one only when it is complete.
    """
    path = Path(path).expanduser()
    if path.suffix not in (".nc", ".vtkhdf"):
        raise InputError("the name must end in .nc for NetCDF, or in .vtkhdf for ParaView", path)
    if is_traced((model, result, fields)):
        raise InputError("a result cannot be saved inside jit or grad: return it first")
    variables, mesh = describe(model, result), model.mesh
    taken = {*variables, *by_component(mesh, variables), *mesh_coordinates(mesh), "column", "element", "node"}
    for name, field in (fields or {}).items():
        check_name(name)
        if name in taken:
            raise InputError(f"the result already has a variable {name!r}: choose another name")
        variables[name] = mesh_field(mesh, field, None, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".nc":
        write_netcdf(path, mesh, variables, si, {})
    else:
        write_vtkhdf(path, mesh, variables)


@functools.singledispatch
def describe(model: Any, result: Any) -> Variables:
    """The variables that are stored of a model and its result. Each kind of model registers its own."""
    raise InputError(f"give the model and then its result, not a {type(model).__name__}")


describe.register(LoadingModel, describe_loading)


@describe.register
def _flow(model: FlowModel, result: Any) -> Variables:
    _check(model.mesh, result, FlowResult)
    return _flow_variables(model.mesh, result, model.viscosity_values(), model.density_values())


@describe.register
def _convection(model: ConvectionModel, result: Any) -> Variables:
    _check(model.mesh, result, ConvectionResult)
    flow = _flow_variables(model.mesh, result, result.viscosity, result.density)
    return flow | describe_convection(model, result)


def _check(mesh: Mesh, result: Any, kind: type[FlowResult]) -> None:
    if type(result) is not kind or result.velocity.shape != mesh.velocity_shape:
        raise InputError("this is not the result of solving that model")
    if not np.all(result.status.converged):
        raise InputError("the solve did not converge, so there is no result to save")


def _flow_variables(mesh: Mesh, result: FlowResult, viscosity: Any, density: Any) -> Variables:
    variables = {
        "velocity": mesh_field(mesh, result.velocity, "m s-1", "velocity"),
        "pressure": mesh_field(mesh, result.pressure, "Pa", "dynamic pressure at the element's centre"),
        "viscosity": mesh_field(mesh, viscosity, "Pa s", "viscosity, geometric mean", log=True),
        "density": mesh_field(mesh, density, "kg m-3", "density anomaly, mean"),
    }
    for side in ("top", "bottom"):
        for name, units, meaning in (
            (f"{side}_stress", "Pa", f"normal stress on the {side}, tension positive"),
            (f"{side}_deflection", "m", f"upward deflection of the {side}, without self-gravitation"),
        ):
            variables[name] = mesh_field(mesh, getattr(result, name), units, meaning)
    if not mesh.is_global:
        return variables
    for name, (units, meaning) in FLOW_MAPS.items():
        variables |= harmonic_map(name, getattr(result, name), units, meaning)
    parts: list[tuple[str, HarmonicField, str, str]] = []
    for part, cause in (
        ("interior", "density anomalies"),
        ("surface", "surface"),
        ("cmb", "core's boundary"),
    ):
        parts += [
            (f"geoid_{part}", getattr(result.geoid_parts, part), "m", f"geoid of the {cause}"),
            (f"gravity_{part}", getattr(result.gravity_parts, part), "m s-2", f"gravity of the {cause}"),
        ]
    for side, flow in (("surface", result.surface_flow), ("cmb", result.cmb_flow)):
        for kind in ("poloidal", "toroidal"):
            parts.append((f"{side}_{kind}", getattr(flow, kind), "m s-1", f"{kind} velocity at the {side}"))
    for entry in parts:
        variables |= harmonic_field(*entry)
    return variables
