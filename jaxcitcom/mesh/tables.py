"""A mesh is a surface mesh times a radial grid, divided among ranks by whole columns."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, cast, floating, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.level import Level, build_level
from jaxcitcom.mesh.partition import Partition, partition_hierarchy
from jaxcitcom.mesh.points import Points, broadcast_values
from jaxcitcom.mesh.radial import RadialBasis, build_radial_basis
from jaxcitcom.mesh.reference import subdivide
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.parallel import Communicator, local_field
from jaxcitcom.printing import Brief

Place = Literal["quadrature", "surface quadrature", "nodes", "bottom", "top"]
"""The name of a set of points in a mesh: the Gauss points of its volume or top surface, all its nodes, or the
nodes of its bottom or top."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that defines a mesh, on the host: its surface grid, radial grid and ranks."""

    grid: SurfaceGrid
    edges: tuple[float, ...]
    """The boundaries of the radial elements from the bottom up, in units of `length`."""
    length: float
    """The length by which the tables are scaled, in the mesh's units: the outer radius, or the height of a
    box."""
    communicator: Communicator

    @property
    def partitions(self) -> tuple[Partition, ...]:
        """The division of each multigrid level among the ranks, from fine to coarse."""
        return partition_hierarchy(self.grid, self.communicator)

    @property
    def nodes(self) -> np.ndarray:
        """The radii, or z in a box, of the radial nodes from the bottom up, in units of `length`."""
        return subdivide(np.array(self.edges), self.grid.order)

    @functools.cached_property
    def radial(self) -> RadialBasis:
        """The radial shape functions and quadrature, in NumPy float64."""
        return build_radial_basis(np.array(self.edges), self.grid.order, self.grid.chart.spherical)

    def points(self, rank: int, place: Place) -> Points:
        """The coordinates of one rank's points of the set `place`, in the mesh's units."""
        partition, chart, normal = self.partitions[0], self.grid.chart, None
        if place.endswith("quadrature"):
            surface = quadrature_points(self.grid, partition.elements(rank)[0])
            level = np.array(self.edges[-1])
            if place == "quadrature":
                surface, level = surface[:, :, None, None], np.asarray(self.radial.points)
        else:
            surface = self.grid.positions[partition.columns(rank)[0]]
            if place == "nodes":
                surface, level = surface[:, None], self.nodes
            else:
                level = np.array(self.edges[-1 if place == "top" else 0])
                normal = np.array([0.0, 0.0, 1.0 if place == "top" else -1.0])
        surface = surface if chart.spherical else surface * self.length
        return Points(chart, surface, level * self.length, self.edges[-1] * self.length, normal)

    def tables(self, rank: int) -> tuple[tuple[Level, ...], np.ndarray, np.ndarray, np.ndarray]:
        """One rank's `levels`, `element_ids`, `point_frames` and `column_frames` for a mesh, in NumPy."""
        partitions = self.partitions
        coarser = (*partitions[1:], None)
        levels = tuple(build_level(*pair, rank) for pair in zip(partitions, coarser, strict=True))
        elements, _ = partitions[0].elements(rank)
        nodes = self.grid.positions[partitions[0].columns(rank)[0]]
        points, frames = quadrature_points(self.grid, elements), self.grid.chart.frames
        return levels, elements.astype(np.int32), frames(points), frames(nodes)


class MeshTables(Brief, eqx.Module):
    """The arrays and sizes of a `Mesh`, from which its sums and its values at points are built."""

    layout: Layout = eqx.field(static=True)
    radial: RadialBasis = eqx.field(repr=False)
    levels: tuple[Level, ...] = local_field(repr=False)
    """The rank's tables for each multigrid level of the surface, from fine to coarse."""
    element_ids: Array = local_field(repr=False)
    """The global number of each surface element. Padding on JAX devices repeats a shard's last one."""
    point_frames: Array = local_field(repr=False)
    """The local unit vectors at the surface's Gauss points, `[element, point, component, xyz]`."""
    column_frames: Array = local_field(repr=False)
    """The local unit vectors at the columns, `[column, component, xyz]`."""

    def __init__(self, layout: Layout) -> None:
        # With one element, a rank could not tell its own arrays from those that all ranks share.
        if layout.communicator.size > max(layout.grid.element_count // 2, 1):
            raise InputError(
                f"{layout.grid.element_count} surface elements cannot be divided among "
                f"{layout.communicator.size} ranks, two or more to each: use a finer mesh or fewer ranks"
            )
        dtype = jax.dtypes.canonicalize_dtype(float)
        with jax.ensure_compile_time_eval():
            tables: Any = layout.communicator.distribute(lambda rank: cast(layout.tables(rank), dtype))
        self.levels, self.element_ids, self.point_frames, self.column_frames = tables
        self.radial, self.layout = cast(layout.radial, dtype), layout

    def _brief(self) -> str:
        grid, (low, high), size = self.layout.grid, self.radii[[0, -1]], self.communicator.size
        return (
            f"{grid.element_count} x {len(self.radii) - 1} elements of order {self.order}, "
            f"{'radius' if grid.chart.spherical else 'z'} {low:.5g} to {high:.5g}, {self.unknowns:,} unknowns"
            + ", refined locally" * grid.is_refined
            + (f", in {size} parts" if size > 1 else "")
        )

    @property
    def communicator(self) -> Communicator:
        """The communicator of the ranks among which the mesh is divided."""
        return self.layout.communicator

    @property
    def fine(self) -> Level:
        """The tables of the finest level, on which fields are given."""
        return self.levels[0]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the tables: JAX's default float when the mesh was built."""
        return self.fine.area.dtype

    @property
    def order(self) -> int:
        """The polynomial degree of the velocity in an element, 1 or 2."""
        return self.layout.grid.order

    @property
    def is_global(self) -> bool:
        """Whether the mesh is a whole shell, and not a sector or a box."""
        return not self.layout.grid.chart.has_walls

    @property
    def radii(self) -> np.ndarray:
        """The boundaries of the radial elements from the bottom up, in the mesh's units. In a box they are
        heights."""
        return np.array(self.layout.edges) * self.layout.length

    @property
    def spacings(self) -> tuple[float, float]:
        """The distance between the nodes of the finest surface element and of the coarsest, in the mesh's
        units.

        Each is the greatest in its element, along the top.
        """
        spacings = self.layout.grid.spacings * self.layout.length
        return float(spacings.min()), float(spacings.max())

    @property
    def quadrature_radii(self) -> np.ndarray:
        """The radii of the Gauss points in the mesh's units, `[radial point, radial element]`."""
        return np.asarray(self.layout.radial.points) * self.layout.length

    @property
    def element_shape(self) -> tuple[int, int]:
        """The shape of a field with one value per element: (surface elements, radial elements)."""
        return len(self.element_ids), len(self.layout.edges) - 1

    @property
    def quadrature_shape(self) -> tuple[int, int, int, int]:
        """The shape of a field at the Gauss points: (surface elements, lateral points, radial points, radial
        elements)."""
        surface, radial = self.element_shape
        return surface, (self.order + 1) ** 2, self.order + 1, radial

    @property
    def velocity_shape(self) -> tuple[int, int, int]:
        """The shape of a vector field at the nodes: (columns, 3, radial nodes)."""
        return self.fine.column_count, 3, len(self.layout.nodes)

    @property
    def unknowns(self) -> int:
        """The number of velocity unknowns on all ranks together."""
        return 3 * self.layout.grid.column_count * len(self.layout.nodes)

    @property
    def element_volumes(self) -> Array:
        """The volume of each element in the mesh's units, of shape `element_shape`, and zero in padding.

        A gradient divided by these volumes is a kernel per unit volume.
        """
        unit = self.layout.length**3 * self.layout.radial.weights.sum(axis=0)
        return self.fine.area.sum(axis=1)[:, None] * unit.astype(self.dtype)

    @property
    def weights(self) -> Array:
        """The volume of each Gauss point, of shape `quadrature_shape`, in units of `layout.length` cubed.

        That length is the outer radius, or the height of a box.
        """
        return self.fine.area[:, :, None, None] * self.radial.weights

    def tabulate(
        self,
        function: Callable[[Points], ArrayLike | Sequence[ArrayLike]],
        place: Place,
        vector: bool = False,
    ) -> Array:
        """Evaluates a function of position at each rank's points of the set `place`.

        Whatever the function closes over is shared by all ranks. With `vector` it returns three components,
        or an array with those last. Axes of length one in its result, the first aside, are not expanded.
        """

        def part(rank: int) -> Array:
            points = self.layout.points(rank, place)
            values, shape = function(points), points.shape + (3,) * vector
            if vector and isinstance(values, tuple | list):
                xp = namespace(*values)
                values = xp.stack(xp.broadcast_arrays(*map(floating, values)), axis=-1)
            values = broadcast_values(floating(values), shape, "the function's result")
            if vector and values.shape[-1] != 3:
                raise InputError("the function must return the three components of a vector")
            return cast(namespace(values).broadcast_to(values, (shape[0], *values.shape[1:])), self.dtype)

        return self.communicator.distribute(part)
