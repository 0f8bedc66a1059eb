"""How processes write one file together: each its own run of rows, in turn, and the file appears whole."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator

Axis = Literal["column", "element"]


class Share(NamedTuple):
    """This process's part of an array over columns or surface elements: runs of rows, by first row."""

    axis: Axis
    runs: dict[int, np.ndarray]

    def map(self, function: Callable[[np.ndarray, slice], np.ndarray]) -> "Share":
        """Applies `function(values, global rows)` to each run."""
        return self._replace(runs={i: function(run, slice(i, i + len(run))) for i, run in self.runs.items()})


def split_axis(mesh: Mesh, shape: tuple[int, ...], name: str) -> Axis:
    """What an array's first axis runs over. A rank always has more columns than elements."""
    if shape[:1] == (mesh.fine.column_count,):
        return "column"
    if shape[:1] == mesh.element_shape[:1]:
        return "element"
    raise InputError(f"{name} has shape {shape}: its first axis must be the mesh's columns or elements")


def row_count(mesh: Mesh, axis: Axis) -> int:
    grid = mesh.layout.grid
    return grid.column_count if axis == "column" else grid.element_count


def global_rows(mesh: Mesh, axis: Axis, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The global number of each of a rank's rows, and whether it is the one rank to write that row."""
    partition = mesh.layout.partitions[0]
    if axis == "element":
        return partition.elements(rank)
    return partition.columns(rank)[0], partition.owned(rank)


def own_share(mesh: Mesh, array: Any, name: str = "the field") -> Share:
    """The rows of a partitioned array that this process writes, without padding or other ranks' copies."""
    axis, runs = split_axis(mesh, np.shape(array), name), {}
    for rank, part in mesh.communicator.parts(array):
        rows, own = global_rows(mesh, axis, rank)
        if own.any():
            runs[int(rows[own][0])] = part if own.all() else part[own]
    return Share(axis, runs)


def write_in_turn(communicator: Communicator, path: Path, write: Callable[[Path, bool], None]) -> None:
    """Has each process call `write(draft, is_first)` alone, then puts the draft in the place of `path`."""
    if not communicator.is_here:
        return
    process, count = communicator.process
    draft = _draft(path)
    for turn in range(count):
        if turn == process:
            with _dropping_on_error(draft):
                write(draft, turn == 0)
                _flush(draft)
        communicator.barrier()
    if process == 0:
        draft.replace(path)
    communicator.barrier()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft for one process to write, which takes the place of `path` only when it is complete."""
    draft = _draft(path)
    with _dropping_on_error(draft):
        yield draft
        _flush(draft)
        draft.replace(path)


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def _dropping_on_error(draft: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())
