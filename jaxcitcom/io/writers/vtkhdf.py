"""Writes the three-dimensional variables as a VTKHDF unstructured grid, for ParaView."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.io.storage.hdf5 import hdf5_stream
from jaxcitcom.io.storage.shares import Share, own_share, write_in_turn
from jaxcitcom.io.writers.netcdf import FORMAT_VERSION
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.surface import SurfaceGrid

if TYPE_CHECKING:
    import h5py

_CELL_TYPES = {1: 12, 2: 29}
# The nodes of VTK's triquadratic hexahedron, as digits (s, t, up): corners, edges, faces, centre. The
# corners alone are its linear hexahedron.
_NODES = (
    "000 200 220 020 002 202 222 022 "
    "100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)


def write_vtkhdf(path: Path, mesh: Mesh, variables: Variables) -> None:
    """Writes the 3-D variables and the mesh as a VTKHDF file. All processes call this together.

    The grid is one piece in global numbering, and vectors are Cartesian.

    Variables along "field_time" become time steps, which share the geometry and all other variables.
    """
    import h5py

    grid, levels, layers = mesh.layout.grid, len(mesh.layout.nodes), mesh.element_shape[1]
    nodes = grid.column_count + len(grid.hanging_nodes.node)
    points, cells, corners = nodes * levels, grid.element_count * layers, (mesh.order + 1) ** 3
    times = variables["field_time"].values if "field_time" in variables else ()

    def write(draft: Path, first: bool) -> None:
        with hdf5_stream(draft, first) as stream, h5py.File(stream, "w" if first else "r+") as file:
            root = file.require_group("VTKHDF")
            if first:
                file.attrs["format_version"] = FORMAT_VERSION
                root.attrs["Version"] = 2, 0
                root.attrs["Type"] = np.bytes_("UnstructuredGrid")
                root["NumberOfPoints"], root["NumberOfCells"] = [points], [cells]
                root["NumberOfConnectivityIds"] = [cells * corners]
                root.create_dataset("Offsets", (cells + 1,), np.int64)[-1] = cells * corners
            if first and len(times):
                steps = root.create_group("Steps")
                steps.attrs["NSteps"] = len(times)
                steps["Values"], steps["NumberOfParts"] = times, np.ones(len(times), np.int64)
                for kind in ("Part", "Point", "Cell", "ConnectivityId"):
                    steps[f"{kind}Offsets"] = np.zeros(len(times), np.int64)
            for name, shares in _arrays(mesh, variables):
                for step, share in enumerate(shares):
                    for start, run in share.runs.items():
                        flat = run.reshape(-1, *run.shape[2:])
                        size = (nodes if share.axis == "column" else grid.element_count) * run.shape[1]
                        if name not in root:
                            root.create_dataset(name, (len(shares) * size, *run.shape[2:]), run.dtype)
                            if len(times) and "/" in name:
                                offsets = np.arange(len(times)) % len(shares) * size
                                root["Steps"][name.replace("/", "Offsets/")] = offsets
                        low = step * size + start * run.shape[1]
                        root[name][low : low + len(flat)] = flat
            if grid.is_refined and mesh.communicator.process[0] == mesh.communicator.process[1] - 1:
                for values in (root["Points"], *root.get("PointData", {}).values()):
                    _fill_hanging_nodes(grid, levels, values)

    write_in_turn(mesh.communicator, path, write)


def _fill_hanging_nodes(grid: SurfaceGrid, levels: int, values: "h5py.Dataset") -> None:
    """Writes the values of the hanging nodes, which follow those of all columns in each time step."""
    element, _, weights = grid.hanging_nodes
    known, size = grid.column_count * levels, (grid.column_count + len(element)) * levels
    for start in range(0, len(values), size):
        columns = values[start : start + known].reshape(grid.column_count, levels, *values.shape[1:])
        hanging = np.einsum("hn,hn...->h...", weights, columns[grid.connectivity[element]])
        values[start + known : start + size] = hanging.reshape(-1, *values.shape[1:])


def _arrays(mesh: Mesh, variables: Variables) -> Iterator[tuple[str, list[Share]]]:
    """Yields the name of each VTKHDF data set, and this process's share of it: one, or one for each time.

    A share's runs are `[column or element, its entries, (component)]`.
    """
    layout, grid, order = mesh.layout, mesh.layout.grid, mesh.order
    levels, layers = layout.nodes * layout.length, np.arange(mesh.element_shape[1])
    nodes = np.array([list(map(int, node)) for node in _NODES.split()[: (order + 1) ** 3]])
    s, t, up = nodes.T * order // 2
    whole, hanging = grid.connectivity.copy(), grid.hanging_nodes
    whole[hanging.element, hanging.node] = grid.column_count + np.arange(len(hanging.node))

    def positions(columns: np.ndarray, _: slice) -> np.ndarray:
        surface = grid.positions[columns, None]
        if grid.chart.spherical:
            return surface * levels[:, None]
        return surface * layout.length + np.outer(levels, [0, 0, 1])

    def connectivity(elements: np.ndarray, _: slice) -> np.ndarray:
        columns = whole[elements][:, None, s * (order + 1) + t].astype(np.int64)
        return (columns * len(levels) + order * layers[:, None] + up).reshape(len(elements), -1)

    def cartesian(vectors: np.ndarray, rows: slice) -> np.ndarray:
        return vectors.swapaxes(1, 2) @ grid.chart.frames(grid.positions[rows]).astype(vectors.dtype)

    elements = own_share(mesh, mesh.element_ids)
    cells = elements.map(lambda ids, _: ids.astype(np.int64)[:, None] * len(layers) + layers)
    yield "Points", [own_share(mesh, mesh.fine.column_ids).map(positions)]
    yield "Connectivity", [elements.map(connectivity)]
    yield "Offsets", [cells.map(lambda ids, _: ids * len(nodes))]
    yield "Types", [cells.map(lambda ids, _: np.full(ids.shape, _CELL_TYPES[order], np.uint8))]
    for name, (dimensions, share, *_) in variables.items():
        values = [share]
        if isinstance(share, Share) and dimensions[-1] == "field_time":
            steps, dimensions = range(len(variables["field_time"].values)), dimensions[:-1]
            values = [share.map(lambda run, _, i=i: run[..., i]) for i in steps]  # type: ignore[misc]
        if dimensions == ("element", "layer"):
            yield f"CellData/{name}", values
        elif dimensions == ("column", "level"):
            yield f"PointData/{name}", values
        elif dimensions == ("column", "component", "level"):
            yield f"PointData/{name}", [share.map(cartesian) for share in values]
