"""What is stored of sensitivity kernels."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.sensitivity import IceKernel, Kernel
from jaxcitcom.io.netcdf import write_netcdf
from jaxcitcom.io.text import FilePath
from jaxcitcom.io.variables import Variable, Variables, mesh_field
from jaxcitcom.io.vtkhdf import write_vtkhdf
from jaxcitcom.mesh import Mesh

Kernels = Mapping[str, Mapping[str, Kernel | IceKernel]]


def save_kernels(
    path: FilePath, mesh: Mesh, kernels: Kernels, *, si: bool = True, units: Mapping[str, str] | None = None
) -> None:
    """Writes what `inverse.kernels` returns as NetCDF (`.nc`), or its 3-D fields for ParaView (`.vtkhdf`).

    Each kernel is a variable DATUM_PROPERTY of element means. `units` gives those of each datum by its name,
    such as "m" or "m s-1", and the kernels' own follow from them. In parallel, all processes call this.
    """
    path = Path(path).expanduser()
    if path.suffix not in (".nc", ".vtkhdf"):
        raise InputError("the name must end in .nc for NetCDF, or in .vtkhdf for ParaView", path)
    variables = describe_kernels(mesh, kernels, units or {})
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".nc":
        write_netcdf(path, mesh, variables, si, {})
    else:
        write_vtkhdf(path, mesh, variables)


def plain_name(name: str) -> str:
    """Any text as the name of a variable or file."""
    ascii_only = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^A-Za-z0-9]+", "_", ascii_only).strip("_")[:60]
    return plain if plain[:1].isalpha() else f"datum_{plain}"


def describe_kernels(mesh: Mesh, kernels: Kernels, units: Mapping[str, str]) -> Variables:
    """`units` are those of the data, where they are known."""
    variables: Variables = {}
    for datum, own in kernels.items():
        stem, unit = plain_name(datum), units.get(datum)
        if f"{stem}_value" in variables:
            raise InputError(f"two data would both be stored as {stem!r}: rename {datum!r}")
        for name, kernel in own.items():
            variables[f"{stem}_value"] = Variable((), np.float64(kernel.datum), unit, datum)
            if isinstance(kernel, IceKernel):
                meaning = f"change of {datum} per unit volume of ice"
                variables |= _ice(f"{stem}_ice", kernel, unit and f"{unit} m-3", meaning)
                continue
            meaning = f"change of {datum} per unit of {f'ln({name})' if kernel.logarithmic else name}"
            by_volume, by_depth = (
                unit and f"{unit} {per}"
                for per in (("m-3", "m-1") if kernel.logarithmic else ("kg-1", "m2 kg-1"))
            )
            variables[f"{stem}_{name}"] = mesh_field(
                mesh, kernel.values, by_volume, f"{meaning} and of volume"
            )
            variables[f"{stem}_{name}_profile"] = Variable(
                ("layer",), kernel.profile(), by_depth, f"{meaning} and of depth"
            )
    return variables


def _ice(name: str, kernel: IceKernel, unit: str | None, meaning: str) -> dict[str, Any]:
    return {
        "ice_time": Variable(("ice_time",), kernel.times, "s", "time of the ice history"),
        "latitude": Variable(("latitude",), kernel.latitude, "degrees_north", "latitude"),
        "longitude": Variable(("longitude",), kernel.longitude, "degrees_east", "longitude"),
        name: Variable(("ice_time", "latitude", "longitude"), kernel.values, unit, meaning),
    }
