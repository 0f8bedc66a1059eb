"""Maps between the cells of a global grid and the surface of a mesh, which conserve the integral."""

import functools
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.geometry import reference_coordinates
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.reference import lagrange_square, square_basis
from jaxcitcom.mesh.surface import SurfaceGrid

# Overlaps are integrated on about this many points over the sphere, or more, to have 8 along an element.
_SAMPLES = 200_000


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
        def overlaps(rank: int) -> tuple[np.ndarray, ...]:
            return _overlaps(layout.grid, held[rank][0], held[rank][-1], grid)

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

    Each cell is cut into small parts, and each part is integrated as one point.
    """
    spacing = np.degrees(np.sqrt(4 * np.pi / max(_SAMPLES, 64 * surface.element_count)))
    to_points, count, rows = np.linalg.inv(square_basis(surface.order)), grid.shape[1], []
    for row, (south, north) in enumerate(zip(grid.parallels[:-1], grid.parallels[1:], strict=True)):
        edges = np.radians(np.linspace(south, north, int((north - south) / spacing) + 2))
        parts = int(grid.width * np.cos(edges).max() / spacing) + 1
        band, strip = np.indices((len(edges) - 1, count * parts)).reshape(2, -1)
        longitude = grid.longitude[0] + grid.width * ((strip + 0.5) / parts - 0.5)
        x = unit_vector(np.pi / 2 - (edges[band] + edges[band + 1]) / 2, np.radians(longitude))
        patch, s, t = surface.chart.locate(x)
        element = surface.element_at(patch, s, t)
        mine = (element >= first) & (element <= last)
        element, x, s, t, band, strip = (a[mine] for a in (element, x, s, t, band, strip))
        within = reference_coordinates(surface, element, x, s, t)
        area = np.diff(np.sin(edges))[band] * np.radians(grid.width / parts)
        pairs, piece = np.unique((element - first) * count + strip // parts, return_inverse=True)
        weights = np.zeros((len(pairs), len(to_points)))
        np.add.at(weights, piece, area[:, None] * lagrange_square(surface.order, *within)[0] @ to_points)
        rows.append(
            ((pairs // count).astype(np.int32), (row * count + pairs % count).astype(np.int32), weights)
        )
    return tuple(np.concatenate(table) for table in zip(*rows, strict=True))
