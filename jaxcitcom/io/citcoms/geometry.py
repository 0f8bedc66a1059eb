"""CitcomS's nodes, in a whole shell or a regional box, and the blocks of them that its processes hold."""

import dataclasses
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.io.citcom.gridded import node_dataset
from jaxcitcom.io.citcom.nodes import read_coordinate_file, read_counts, read_radii, read_shell
from jaxcitcom.io.citcoms.keys import CAP_CORNER, Keys
from jaxcitcom.mesh.charts import angles, unit_vector

if TYPE_CHECKING:
    import xarray as xr

MAX_NODES = 10**9


class Nodes(NamedTuple):
    """The nodes of CitcomS's mesh, of a whole shell with 12 caps or of a regional box, which is one cap.

    Attributes:
        colatitude, longitude: the angles `[cap, y, x]` of the surface nodes, in radians.
        radii: the nondimensional radii `[z]`, from the bottom up.
        processes: the numbers of CitcomS's processes along a cap's x, y and z.
    """

    colatitude: np.ndarray
    longitude: np.ndarray
    radii: np.ndarray
    processes: tuple[int, ...]

    @property
    def is_global(self) -> bool:
        return len(self.colatitude) == 12

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of caps, and the numbers of nodes along y, x and z."""
        return *self.colatitude.shape, len(self.radii)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The number of caps, and the numbers of elements along y, x and z."""
        return self.shape[0], *(count - 1 for count in self.shape[1:])

    @property
    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of the surface nodes, each `[cap, y, x]` in degrees."""
        return np.degrees(self.longitude), 90 - np.degrees(self.colatitude)

    def dataset(self) -> "xr.Dataset":
        """A Dataset with these nodes as coordinates, in degrees, and no variables yet."""
        return node_dataset(*self.degrees, self.radii)

    def centres(self) -> "Nodes":
        """The centres of the elements, as `Nodes` with one fewer along y, x and z."""
        if self.is_global:
            x = _middles(_middles(unit_vector(self.colatitude, self.longitude), 1), 2)
            colatitude, longitude = angles(x)
        else:
            colatitude, longitude = (_middles(_middles(angle, 1), 2) for angle in self[:2])
        return Nodes(colatitude, longitude, _middles(self.radii, 0), self.processes)

    def blocks(self, cells: bool = False) -> Iterator[tuple[int, tuple[int | slice, ...]]]:
        """Yields each of CitcomS's ranks, with the index of its block into an array `[cap, y, x, z]`.

        The array is of nodes, or with `cells` of elements. Neighbours repeat the nodes that they share.
        """
        parts = self.processes[1], self.processes[0], self.processes[2]
        sizes = [count // part for count, part in zip(self.cell_shape[1:], parts, strict=True)]
        for rank, (cap, *place) in enumerate(np.ndindex(self.shape[0], *parts)):
            ranges = (slice(i * n, (i + 1) * n + (not cells)) for i, n in zip(place, sizes, strict=True))
            yield rank, (cap, *ranges)

    def boundary_blocks(self, top: bool) -> list[tuple[int, tuple[int | slice, ...]]]:
        """The `blocks` of nodes that touch the top or the bottom, with indices into `[cap, y, x]`."""
        stack = self.processes[2]
        return [(rank, index[:3]) for rank, index in self.blocks() if rank % stack == top * (stack - 1)]

    def least_size(self) -> float:
        """The smallest nondimensional width or height of any element, which limits CitcomS's time step.

        For the widths, CitcomS measures the spans of an element's diagonals in colatitude and longitude.
        """
        corners = unit_vector(self.colatitude, self.longitude)
        x = _middles(_middles(corners, 1), 2) * self.radii[:2].mean()
        sizes = [np.diff(self.radii).min()]
        for angle, radius in zip(self[:2], (np.linalg.norm(x, axis=-1), np.hypot(*x.T[:2]).T), strict=True):
            spans = np.abs([angle[:, 1:, 1:] - angle[:, :-1, :-1], angle[:, 1:, :-1] - angle[:, :-1, 1:]])
            sizes.append((radius * np.minimum(spans, 2 * np.pi - spans).max(axis=0)).min())
        return float(min(sizes))


def _middles(values: np.ndarray, axis: int) -> np.ndarray:
    """The means of neighbouring values along `axis`."""
    return np.delete(values, 0, axis) / 2 + np.delete(values, -1, axis) / 2


def read_nodes(keys: Keys) -> Nodes:
    """The nodes of the whole shell or regional box that an input describes."""
    named = keys.text("solver", "regional").lower()
    if named not in ("full", "regional"):
        raise keys.error("solver", f"must be full or regional, not {named[:40]!r}")
    caps = keys.integer("nproc_surf", 12 if named == "full" else 1)
    if caps not in (1, 12) or ("solver" in keys and (caps == 12) != (named == "full")):
        raise keys.error("nproc_surf", "must be 12 for the whole shell, or 1 for a regional box")
    counts, processes = read_counts(keys)
    if caps * np.prod(np.add(counts, 1.0)) > MAX_NODES:
        raise keys.error("nodex" if "nodex" in keys.used else "levels", f"there may be {MAX_NODES:,} nodes")
    if caps == 12:
        shell = read_shell(keys, CAP_CORNER, any_outer=True)
        whole, shape = dataclasses.replace(shell, processes=(1, 1, 1)), (12, counts[1] + 1, counts[0] + 1)
        colatitude, longitude = (angle.reshape(shape) for angle in whole.angles)
        # CitcomS puts the prime meridian at 2 pi in caps 8 to 10, but for the north pole's node.
        wraps = (longitude < 1e-9) & np.isin(np.arange(12), [8, 9, 10])[:, None, None]
        wraps[9, 0, 0] = False
        return Nodes(colatitude, longitude + 2 * np.pi * wraps, shell.radii, processes)
    if from_file := keys.integer("coor", 0, high=3) == 1:
        colatitude, longitude, radii = read_coordinate_file(keys, [count + 1 for count in counts])
    else:
        colatitude, longitude = (
            np.linspace(keys.real(f"{name}_min"), keys.real(f"{name}_max"), count + 1)
            for name, count in zip(("theta", "fi"), counts, strict=False)
        )
        radii = read_radii(keys, counts[2] + 1, any_outer=True)
    if not 0 < colatitude[0] < colatitude[-1] < np.pi:
        raise keys.error("coor_file" if from_file else "theta_max", "colatitudes must rise within 0 to pi")
    if not 0 < longitude[-1] - longitude[0] < 2 * np.pi:
        raise keys.error("coor_file" if from_file else "fi_max", "longitudes must rise, by less than 2 pi")
    return Nodes(*np.broadcast_arrays(colatitude[None, None], longitude[None, :, None]), radii, processes)  # type: ignore[call-arg, arg-type]


def element_edges(nodes: np.ndarray, order: int, fixed: Iterable[int] = ()) -> np.ndarray:
    """The boundaries of elements of this `order` on CitcomS's nodes along one axis.

    They are every `order`th node, counting anew from each index in `fixed`. A cell that is left over is an
    element by itself.
    """
    ends = np.unique([0, len(nodes) - 1, *fixed]).astype(int)
    picks = [np.arange(low, high, order) for low, high in pairwise(ends)]
    return nodes[np.append(np.concatenate(picks), ends[-1])]
