"""Maps between the cells of a global grid and the surface of a mesh, which conserve the integral."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.cores import cpu_threads
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.geometry import reference_coordinates
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.reference import lagrange, square_basis
from jaxcitcom.mesh.surface import SurfaceGrid

# Overlaps are integrated on about this many points over the sphere, or more, to have 8 along an element.
_SAMPLES = 200_000
_BATCH = 8000
"""About how many of those points one thread locates at a time."""


class CellMap(eqx.Module):
    """The overlaps of a rank's surface elements with the cells of a global grid, to map fields between them.

    Its methods work inside `Communicator.run`. Values at an element's Gauss points stand for the polynomial
    through them. Both directions use the same `weights`, so they are adjoint.
    """

    grid: CellGrid = eqx.field(static=True)
    elements: Array
    """The surface element of each overlap, `[overlap]`, in the rank's numbering."""
    cells: Array
    """The cell of each overlap, `[overlap]`, as an index into the flattened grid."""
    weights: Array
    """The integral of each Gauss point's polynomial over each overlap on the unit sphere, `[overlap, point]`.
    """

    @classmethod
    def build(cls, mesh: Mesh, grid: CellGrid) -> Self:
        """Computes the overlaps of the mesh's surface with the grid's cells, for each rank."""
        layout, communicator = mesh.layout, mesh.communicator
        held = layout.partitions[0].held

        @functools.cache
        def of_elements(first: int, last: int) -> tuple[np.ndarray, ...]:
            return _overlaps(layout.grid, first, last, grid)

        @functools.cache
        def overlaps(rank: int) -> tuple[np.ndarray, ...]:
            first, last = held[rank][[0, -1]]
            # Devices need the counts of all ranks, whose overlaps are then found in one pass.
            span = (0, held[-1][-1]) if communicator.equal_shards else (first, last)
            elements, cells, weights = of_elements(*span)
            mine = (elements >= first) & (elements <= last)
            return (elements[mine] - first).astype(np.int32), cells[mine], weights[mine]

        def part(rank: int) -> list[np.ndarray]:
            ranks = range(communicator.size) if communicator.equal_shards else [rank]
            missing = max(len(overlaps(other)[0]) for other in ranks) - len(overlaps(rank)[0])
            padded = [np.pad(x, [(0, missing)] + [(0, 0)] * (x.ndim - 1)) for x in overlaps(rank)]
            return cast(padded, mesh.dtype)

        return cls(grid, *communicator.distribute(part))  # type: ignore[arg-type]

    def to_cells(self, level: Level, values: Array) -> Array:
        """The cell means `[latitude, longitude]` of `values[element, point]` at the Gauss points, on every
        rank."""
        pieces = jnp.sum(self.weights * values[self.elements], axis=1)
        on_rank = jnp.zeros(np.prod(self.grid.shape), pieces.dtype).at[self.cells].add(pieces)
        return level.communicator.sum(on_rank).reshape(self.grid.shape) / cast(self.grid.areas, on_rank.dtype)

    def to_points(self, level: Level, means: Array) -> Array:
        """Projects cell values `means[latitude, longitude]` onto the surface's Gauss points,
        `[element, point]`."""
        pieces = self.weights * means.ravel()[self.cells, None]
        return jnp.zeros_like(level.area).at[self.elements].add(pieces) / jnp.where(
            level.area > 0, level.area, 1
        )


def _overlaps(surface: SurfaceGrid, first: int, last: int, grid: CellGrid) -> tuple[np.ndarray, ...]:
    """The `elements`, `cells` and `weights` of a `CellMap`, for the elements `first` to `last` inclusive.

    The elements have their global numbers. Each cell is cut into small parts, and each part is integrated as
    one point.
    """
    spacing = np.degrees(np.sqrt(4 * np.pi / max(_SAMPLES, 64 * surface.element_count)))
    to_points, count = np.linalg.inv(square_basis(surface.order)), surface.element_count

    def integrate(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        x, area, cell = map(np.concatenate, zip(*(_parts(grid, row, spacing) for row in rows), strict=True))
        patch, s, t = surface.chart.locate(x)
        element = surface.element_at(patch, s, t)
        mine = (element >= first) & (element <= last)
        element, x, s, t, area, cell = (a[mine] for a in (element, x, s, t, area, cell))
        along_s, along_t = lagrange(surface.order, reference_coordinates(surface, element, x, s, t))[0]
        shapes = [a * b for a in area * along_s.T for b in along_t.T]
        pairs, piece = np.unique(cell * count + element, return_inverse=True)
        weights = np.column_stack([np.bincount(piece, shape, len(pairs)) for shape in shapes])
        return pairs % count, (pairs // count).astype(np.int32), weights @ to_points

    batches = math.ceil(max(_SAMPLES, 64 * count, math.prod(grid.shape)) / _BATCH)
    groups = np.array_split(np.arange(grid.shape[0]), min(batches, grid.shape[0]))
    with ThreadPoolExecutor(cpu_threads()) as pool:
        return tuple(np.concatenate(table) for table in zip(*pool.map(integrate, groups), strict=True))


def _parts(grid: CellGrid, row: int, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of cells cut into parts at most `spacing` degrees wide: each one's unit vector, area and cell."""
    (south, north), count = grid.parallels[row : row + 2], grid.shape[1]
    edges = np.radians(np.linspace(south, north, int((north - south) / spacing) + 2))
    parts = int(grid.width * np.cos(edges).max() / spacing) + 1
    band, strip = np.indices((len(edges) - 1, count * parts)).reshape(2, -1)
    longitude = grid.longitude[0] + grid.width * ((strip + 0.5) / parts - 0.5)
    x = unit_vector(np.pi / 2 - (edges[band] + edges[band + 1]) / 2, np.radians(longitude))
    return x, np.diff(np.sin(edges))[band] * np.radians(grid.width / parts), row * count + strip // parts
