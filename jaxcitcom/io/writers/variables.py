"""Named arrays with units, as the writers take them, and those that describe a mesh or a harmonic field."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.storage.shares import own_share
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.reference import lagrange_square


class Variable(NamedTuple):
    """One array of an output file, with its dimensions, units and description.

    Attributes:
        dimensions: the names of the axes. "component" marks a vector in the mesh's frame.
        values: an array or number that all processes hold alike, or a `Share` if the first dimension is
            "column" or "element".
        units: the SI units, or None if unknown.
    """

    dimensions: tuple[str, ...]
    values: Any
    units: str | None
    long_name: str


Variables = dict[str, Variable]
"""The variables of an output file, by the names under which they are stored."""


def mesh_field(
    mesh: Mesh, array: NumPyOrJax, units: str | None, long_name: str, log: bool = False
) -> Variable:
    """A field on the mesh, of any shape that `Mesh.evaluate` takes, as a `Variable` to store.

    A field at the Gauss points becomes element means, geometric if `log`. A pressure keeps only its first
    coefficient in each element.
    """
    (columns, _, nodes), (surface, layers) = mesh.velocity_shape, mesh.element_shape
    known = {
        (columns,): ("column",),
        (columns, nodes): ("column", "level"),
        mesh.velocity_shape: ("column", "component", "level"),
        mesh.element_shape: ("element", "layer"),
        mesh.quadrature_shape: ("element", "layer"),
        (surface, 4 if mesh.order == 2 else 1, layers): ("element", "layer"),
    }
    shape = np.shape(array)
    if shape not in known:
        raise InputError(f"{long_name} has shape {shape}, which is not that of a field on this mesh")
    share = own_share(mesh, array)
    if shape == mesh.quadrature_shape:
        areas, radial = own_share(mesh, mesh.fine.area).runs, np.asarray(mesh.layout.radial.weights)

        def mean(values: np.ndarray, rows: slice) -> np.ndarray:
            area = areas[rows.start] / areas[rows.start].sum(axis=1, keepdims=True)
            total = np.einsum(
                "sqpe,sq,pe->se", np.log(values) if log else values, area, radial / radial.sum(0)
            )
            return (np.exp(total) if log else total).astype(values.dtype)

        share = share.map(mean)
    elif share.axis == "element" and len(shape) == 3:
        share = share.map(lambda pressure, _: pressure[:, 0])
    return Variable(known[shape], share, units, long_name)


def stack(variables: Sequence[Variable], dimension: str) -> Variable:
    """Stacks variables on the mesh that have the same dimensions along a new last one, named `dimension`."""
    first = variables[0]
    runs = {i: np.stack([v.values.runs[i] for v in variables], axis=-1) for i in first.values.runs}
    return first._replace(dimensions=(*first.dimensions, dimension), values=first.values._replace(runs=runs))


def lateral_axes(mesh: Mesh) -> dict[str, str]:
    """The units of the two lateral coordinates, by their names: longitude and latitude, or x and y."""
    spherical = mesh.layout.grid.chart.spherical
    return {"longitude": "degrees_east", "latitude": "degrees_north"} if spherical else {"x": "m", "y": "m"}


def harmonic_field(
    name: str, field: HarmonicField, units: str | None, long_name: str, leading: tuple[str, ...] = ()
) -> Variables:
    """The variables `name_cos` and `name_sin` that store a field's coefficients, with "degree" and "order".

    `leading` names the field's axes before `[l, m]`, such as time.
    """
    if field.cos.ndim != len(leading) + 2:
        raise InputError(f"{name} is a stack of harmonic fields, {field.cos.shape[:-2]}: give one")
    degrees, dimensions = np.arange(field.max_degree + 1, dtype=np.int32), (*leading, "degree", "order")
    cos, sin = np.asarray(field.cos), np.asarray(field.sin)
    return {
        "degree": Variable(("degree",), degrees, "1", "spherical harmonic degree l"),
        "order": Variable(("order",), degrees, "1", "spherical harmonic order m"),
        f"{name}_cos": Variable(dimensions, cos, units, f"{long_name}, cosine coefficients"),
        f"{name}_sin": Variable(dimensions, sin, units, f"{long_name}, sine coefficients"),
    }


def map_axes(max_degree: int, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes, in degrees, of the cell centres of a global map of a harmonic field.

    Cells are 1° wide, or finer if `max_degree` needs it. They are 2° wide for a `stacked` series of maps
    whose `max_degree` is under 45.
    """
    rows = 90 if stacked and max_degree < 45 else 180 * (1 + max_degree // 179)
    longitude = (np.arange(2 * rows) + 0.5) * 180 / rows - 180
    return longitude, longitude[:rows] + 90


def harmonic_map(
    name: str, field: HarmonicField, units: str | None, long_name: str, leading: tuple[str, ...] = ()
) -> Variables:
    """The variables of `harmonic_field`, and the field's map on `map_axes` as the variable `name`."""
    longitude, latitude = map_axes(field.max_degree, bool(leading))
    values = HarmonicField(np.asarray(field.cos), np.asarray(field.sin)).to_grid(longitude, latitude)
    return harmonic_field(name, field, units, long_name, leading) | {
        "latitude": Variable(("latitude",), latitude, "degrees_north", "latitude"),
        "longitude": Variable(("longitude",), longitude, "degrees_east", "longitude"),
        name: Variable((*leading, "latitude", "longitude"), values, units, long_name),
    }


def mesh_coordinates(mesh: Mesh) -> Variables:
    """The variables that store the mesh: coordinates, each element's columns, and the elements' volumes.

    The coordinates are those of the columns, surface elements, levels of nodes and layers of elements.
    """
    grid, length = mesh.layout.grid, mesh.layout.length
    vertical = "radius" if grid.chart.spherical else "height"
    middle = lagrange_square(grid.order, np.array(0.5), np.array(0.5))[0]
    elements = own_share(mesh, mesh.element_ids).map(lambda ids, _: grid.connectivity[ids].astype(np.int32))
    places = {
        "column": own_share(mesh, mesh.fine.column_ids).map(lambda ids, _: grid.positions[ids]),
        "element": own_share(mesh, mesh.element_ids).map(lambda ids, _: middle @ grid.even_nodes(ids)),
    }
    axes: dict[str, tuple[str, Callable[[np.ndarray, slice], np.ndarray]]] = {
        "x": ("m", lambda x, _: x[:, 0] * length),
        "y": ("m", lambda x, _: x[:, 1] * length),
    }
    if grid.chart.spherical:
        axes = {
            "longitude": ("degrees_east", lambda x, _: np.degrees(angles(x)[1])),
            "latitude": ("degrees_north", lambda x, _: 90 - np.degrees(angles(x)[0])),
        }
    centres = (mesh.radii[1:] + mesh.radii[:-1]) / 2
    return {
        f"{place}_{axis}": Variable((place,), share.map(convert), units, f"{axis} of the {place}")
        for place, share in places.items()
        for axis, (units, convert) in axes.items()
    } | {
        "level": Variable(("level",), mesh.layout.nodes * length, "m", f"{vertical} of the nodes"),
        "layer": Variable(("layer",), centres, "m", f"{vertical} of the element centres"),
        "connectivity": Variable(("element", "node"), elements, "1", "columns of each element, from 0"),
        "volume": mesh_field(mesh, mesh.element_volumes, "m3", "volume of the element"),
    }


def check_name(name: object) -> None:
    """Refuses a variable's name unless it is a letter and then at most 99 letters, digits and underscores."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}", name):
        raise InputError(f"{name!r} cannot name a variable: use a letter, then letters, digits and _")
