"""How processes write one file together: each its own run of rows, in turn, and the file appears whole."""

import typing
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.drafts import draft_of, dropping_on_error, flush
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator

Axis = Literal["column", "element"]


class Share(NamedTuple):
    """This process's part of an array whose first axis runs over columns or surface elements.

    Attributes:
        axis: what the first axis runs over.
        runs: blocks of consecutive rows, by the global number of each block's first row.
    """

    axis: Axis
    runs: dict[int, np.ndarray]

    def map(self, function: Callable[[np.ndarray, slice], np.ndarray]) -> "Share":
        """A new share with `function(values, slice of global rows)` in place of each run of rows."""
        return self._replace(runs={i: function(run, slice(i, i + len(run))) for i, run in self.runs.items()})


def split_axis(mesh: Mesh, shape: tuple[int, ...], name: str) -> Axis:
    """Whether the first axis of an array of this shape runs over the mesh's columns or its elements.

    Its length tells, since a rank always has more columns than elements. `name` is for the error message.
    """
    if shape[:1] == (mesh.fine.column_count,):
        return "column"
    if shape[:1] == mesh.element_shape[:1]:
        return "element"
    raise InputError(f"{name} has shape {shape}: its first axis must be the mesh's columns or elements")


def row_count(mesh: Mesh, axis: Axis) -> int:
    """The number of columns, or of surface elements, in the whole mesh."""
    grid = mesh.layout.grid
    return grid.column_count if axis == "column" else grid.element_count


def global_rows(mesh: Mesh, axis: Axis, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The global number of each of a rank's rows, and a mask of the rows that this rank alone writes."""
    partition = mesh.layout.partitions[0]
    if axis == "element":
        return partition.elements(rank)
    return partition.columns(rank)[0], partition.owned(rank)


def own_share(mesh: Mesh, array: NumPyOrJax, name: str = "the field") -> Share:
    """The rows of a partitioned array that this process writes, without padding or other ranks' copies."""
    axis, runs = split_axis(mesh, np.shape(array), name), {}
    for rank, part in mesh.communicator.parts(typing.cast(jax.Array, array)):
        rows, owned = global_rows(mesh, axis, rank)
        if owned.any():
            runs[int(rows[owned][0])] = part if owned.all() else part[owned]
    return Share(axis, runs)


def write_in_turn(communicator: Communicator, path: Path, write: Callable[[Path, bool], None]) -> None:
    """Has each process call `write(draft, is_first)` alone, then puts the draft in the place of `path`."""
    if not communicator.is_here:
        return
    process, count = communicator.process
    draft = draft_of(path)
    for turn in range(count):
        if turn == process:
            with dropping_on_error(path):
                write(draft, turn == 0)
                flush(draft)
        communicator.barrier()
    if process == 0:
        draft.replace(path)
    communicator.barrier()
