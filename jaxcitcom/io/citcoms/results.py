"""Reads CitcomS's text output, whether it or jaxcitcom wrote it."""

import platform
from collections.abc import Callable
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.text.rows import FilePath

if TYPE_CHECKING:
    import xarray as xr

Finder = Callable[[int], Path]
"""A function from one of CitcomS's ranks to the path of that rank's file."""

_STRESS = "south_south", "east_east", "up_up", "south_east", "south_up", "east_up"
_BOUNDARY = "topography", "heat_flux", "velocity_south", "velocity_east"
# For each kind of output file: how many numbers its header has, and the names of its columns.
KINDS: dict[str, tuple[int, list[str]]] = {
    "velo": (5, ["velocity_south", "velocity_east", "velocity_up", "temperature"]),
    "t": (5, ["temperature"]),
    "visc": (2, ["viscosity"]),
    "pressure": (5, ["pressure"]),
    "stress": (5, [f"stress_{pair}" for pair in _STRESS]),
    "surf": (2, [f"top_{name}" for name in _BOUNDARY]),
    "botm": (2, [f"bottom_{name}" for name in _BOUNDARY]),
}


def output_file(prefix: str, kind: str, rank: int, step: int | None) -> Path | None:
    """The path of one rank's output file of a kind and step, plain or gzipped, or None if there is none.

    `prefix` is datadir/datafile. Gzipped output lies in a folder for each step, without the datafile in its
    names. `step` is None for the coordinates.
    """
    start, name = prefix.replace("%RANK", str(rank)), f"{kind}.{rank}" + ("" if step is None else f".{step}")
    places = Path(f"{start}.{name}"), Path(start).parent / ("" if step is None else str(step)) / name
    paths = (Path(f"{place}{suffix}").expanduser() for place in places for suffix in ("", ".gz"))
    try:
        return next((path for path in paths if path.is_file()), None)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", prefix[:200]) from None


def assemble(nodes: Nodes, kind: str, find: Finder) -> tuple[np.ndarray, float | None]:
    """Joins all ranks' files of one kind into values `[cap, y, x, (z,) column]`.

    Also returns the nondimensional time in their header, or None if that kind has none.
    """
    (head, names), flat, time = KINDS[kind], kind in ("surf", "botm"), None
    values = np.empty((*nodes.shape[: 4 - flat], len(names)))
    for rank, index in nodes.boundary_blocks(top=kind == "surf") if flat else nodes.blocks():
        file, block = Numbers(find(rank)), values[index]
        rows = block.size // len(names)
        if len(file.values) < head or file.values[head - 1] != rows:
            raise file.error(f"the header does not announce the {rows} nodes of this rank's block", head - 1)
        file.expect(head + block.size, chain([3, 2][head < 5 :], repeat(len(names))), f"{rows} rows")
        block[:], time = file.values[head:].reshape(block.shape), float(file.values[2]) if head == 5 else None
    return values, time


def read_citcoms(prefix: FilePath, step: int) -> "xr.Dataset":
    """One step of a CitcomS run as an xarray Dataset, in CitcomS's units and whatever its processor layout.

    `prefix` is datadir/datafile, as in "out/run". The dimensions are cap, y, x and z, and a box is one cap.
    It holds what there is of the velo, visc, pressure, stress, surf and botm files, plain or gzipped.
    """
    start = str(prefix)
    nodes = _read_nodes(start)
    dataset = nodes.dataset().assign_attrs(step=int(step))
    for kind, (_, names) in KINDS.items():
        if not output_file(start, kind, (kind == "surf") * (nodes.processes[2] - 1), step):
            continue

        def find(rank: int, kind: str = kind) -> Path:
            if path := output_file(start, kind, rank, step):
                return path
            raise InputError(f"the {kind} file of rank {rank} at step {step} is missing", start)

        values, time = assemble(nodes, kind, find)
        dataset.attrs |= {} if time is None else {"elapsed_time": time}
        for name, column in zip(names, np.moveaxis(values, -1, 0), strict=True):
            dataset[name] = ("cap", "y", "x", "z")[: column.ndim], column, {"units": "1"}
    if not dataset.data_vars:
        raise InputError(f"there are no files of step {step}", start)
    return dataset


def _read_nodes(prefix: str) -> Nodes:
    """The nodes and processor layout of a run, from its coord files.

    The layout follows from the coordinates: the radius runs fastest, then x and then y.
    """
    blocks: list[np.ndarray] = []
    while path := output_file(prefix, "coord", len(blocks), None):
        file = Numbers(path)
        rows = file.header(2, "a block number and the number of nodes")[1]
        file.expect(2 + 3 * rows, chain([2], repeat(3)), f"{rows} rows")
        blocks.append(file.values[2:].reshape(rows, 3))
    if not blocks:
        raise InputError("there is no coord file of rank 0: give datadir/datafile, as in out/run", prefix)
    try:
        table, first = np.array(blocks), blocks[0]
        table = table.reshape(len(blocks), -1, _run(np.diff(first[:, 2]) > 0), 3)
        stack = _run(np.all(np.diff(table[:, 0, 0, :2], axis=0) == 0, axis=1))
        radii, lateral = np.unique(table[:stack, 0, :, 2]), table[::stack, :, 0, :2]
        width, height = _run(np.diff(lateral[0, :, 1]) == 0), round(lateral.shape[1] ** 0.5)
        if lateral.shape[1] % width == 0 and not np.ptp(lateral[0, :, 0].reshape(-1, width), axis=0).any():
            caps, across = 1, _run(np.diff(lateral[:, 0, 1]) == 0)
        else:
            caps, width, across = 12, height, round((len(lateral) / 12) ** 0.5)
        parts = lateral.reshape(caps, -1, across, lateral.shape[1] // width, width, 2)
        shape = caps, parts.shape[1] * (parts.shape[3] - 1) + 1, across * (width - 1) + 1
        nodes = Nodes(np.empty(shape), np.empty(shape), radii, (across, parts.shape[1], stack))
        for rank, index in nodes.blocks():
            block_angles = parts.reshape(-1, *parts.shape[3:])[rank // stack]
            nodes.colatitude[index[:3]] = block_angles[..., 0]
            nodes.longitude[index[:3]] = block_angles[..., 1]
    except (ValueError, IndexError, ZeroDivisionError):
        cause = f"the {len(blocks)} coord files do not make a whole mesh: some are missing"
        raise InputError(cause, prefix) from None
    return nodes


def _run(holds: np.ndarray) -> int:
    """One more than the number of true entries at the start of `holds`.

    If `holds` compares neighbouring values, this is the length of their first run.
    """
    return 1 + int(np.append(holds, False).argmin())


def expanded(folder: str) -> str:
    """A folder's name with this machine's name in place of %HOSTNAME."""
    return folder.replace("%HOSTNAME", platform.node())
