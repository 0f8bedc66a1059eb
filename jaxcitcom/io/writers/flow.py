"""What is stored of a flow."""

from collections.abc import Callable

import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.errors import InputError
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.io.writers.variables import Variables, harmonic_field, harmonic_map, mesh_field
from jaxcitcom.mesh import Mesh
from jaxcitcom.quantities import quantities

# What causes each part of the geoid and of gravity.
_CAUSES = {"interior": "density anomalies", "surface": "surface", "cmb": "core's boundary"}


def describe_flow(
    mesh: Mesh,
    result: FlowResult,
    kind: type[FlowResult],
    material: Callable[[], tuple[NumPyOrJax, NumPyOrJax]],
) -> Variables:
    """The variables that store a flow: its fields on the mesh and, on a shell, its harmonics and maps.

    A result that is not of exactly the class `kind` and of this mesh, or did not converge, is refused.
    `material` gives the viscosity and the density at the Gauss points.
    """
    if type(result) is not kind or result.velocity.shape != mesh.velocity_shape:
        raise InputError("this is not the result of solving that model")
    if not np.asarray(result.status.converged).all():
        raise InputError("the solve did not converge, so there is no result to save")
    viscosity, density = material()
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
    for name, (units, meaning, _) in quantities("flow harmonics").items():
        variables |= harmonic_map(name, getattr(result, name), units, meaning)
    for part, cause in _CAUSES.items():
        for name, units in (("geoid", "m"), ("gravity", "m s-2")):
            field = getattr(getattr(result, f"{name}_parts"), part)
            variables |= harmonic_field(f"{name}_{part}", field, units, f"{name} of the {cause}")
    for side, flow in (("surface", result.surface_flow), ("cmb", result.cmb_flow)):
        for part in ("poloidal", "toroidal"):
            meaning = f"{part} velocity at the {side}"
            variables |= harmonic_field(f"{side}_{part}", getattr(flow, part), "m s-1", meaning)
    return variables
