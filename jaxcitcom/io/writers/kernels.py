"""What is stored of sensitivity kernels."""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.sensitivity import IceKernel, Kernel
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.writers.results import output_path, write_variables
from jaxcitcom.io.writers.variables import Variable, Variables, mesh_field
from jaxcitcom.mesh import Mesh

Kernels = Mapping[str, Mapping[str, Kernel | IceKernel]]
"""Sensitivity kernels by the name of the datum, and then by the name of the property."""


def save_kernels(
    path: FilePath, mesh: Mesh, kernels: Kernels, *, si: bool = True, units: Mapping[str, str] | None = None
) -> None:
    """Writes what `inverse.kernels` returns as NetCDF (`.nc`), or its 3-D fields for ParaView (`.vtkhdf`).

    Each kernel is a variable DATUM_PROPERTY of element means. `units` gives each datum's units by its name,
    such as "m" or "m s-1", and the kernels' units follow from them. In parallel, all processes call this.
    """
    write_variables(output_path(path), mesh, describe_kernels(mesh, kernels, units or {}), si)


def plain_name(name: str) -> str:
    """Turns any text into a name for a variable or file: ASCII letters, digits and _, with a letter first."""
    ascii_only = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^A-Za-z0-9]+", "_", ascii_only).strip("_")[:60]
    return plain if plain[:1].isalpha() else f"datum_{plain}"


def describe_kernels(mesh: Mesh, kernels: Kernels, units: Mapping[str, str]) -> Variables:
    """The variables that store each datum's value and its kernels, with the depth profile of each 3-D one.

    `units` gives the units of each datum by its name, where they are known.
    """
    variables: Variables = {}
    for datum, by_property in kernels.items():
        stem, unit = plain_name(datum), units.get(datum)
        if f"{stem}_value" in variables:
            raise InputError(f"two data would both be stored as {stem!r}: rename {datum!r}")
        for name, kernel in by_property.items():
            variables[f"{stem}_value"] = Variable((), np.float64(kernel.datum), unit, datum)
            if isinstance(kernel, IceKernel):
                meaning = f"change of {datum} per unit volume of ice"
                variables |= _ice(f"{stem}_ice", kernel, unit and f"{unit} m-3", meaning)
                continue
            meaning = f"change of {datum} per unit of {f'ln({name})' if kernel.logarithmic else name}"
            per_volume, per_depth = ("m-3", "m-1") if kernel.logarithmic else ("kg-1", "m2 kg-1")
            variables[f"{stem}_{name}"] = mesh_field(
                mesh, kernel.values, unit and f"{unit} {per_volume}", f"{meaning} and of volume"
            )
            variables[f"{stem}_{name}_profile"] = Variable(
                ("layer",), kernel.profile(), unit and f"{unit} {per_depth}", f"{meaning} and of depth"
            )
    return variables


def _ice(name: str, kernel: IceKernel, unit: str | None, meaning: str) -> Variables:
    """The variables that store an ice kernel `[ice_time, latitude, longitude]` and its three axes.

    The kernel over `ice_duration` is its form per unit of time.
    """
    return {
        "ice_time": Variable(("ice_time",), kernel.times, "s", "time of the ice history"),
        "ice_duration": Variable(
            ("ice_time",), kernel.durations, "s", "time for which a slice of ice stands"
        ),
        "latitude": Variable(("latitude",), kernel.latitude, "degrees_north", "latitude"),
        "longitude": Variable(("longitude",), kernel.longitude, "degrees_east", "longitude"),
        name: Variable(("ice_time", "latitude", "longitude"), kernel.values, unit, meaning),
    }
