"""A mesh is a surface mesh times a radial grid, divided among ranks by whole columns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, floating, namespace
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


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that defines a mesh, on the host. Lengths are in units of `length`."""

    grid: SurfaceGrid
    edges: tuple[float, ...]
    length: float
    communicator: Communicator

    @property
    def partitions(self) -> tuple[Partition, ...]:
        return partition_hierarchy(self.grid, self.communicator)

    @property
    def nodes(self) -> np.ndarray:
        return subdivide(np.array(self.edges), self.grid.order)

    @functools.cached_property
    def radial(self) -> RadialBasis:
        return build_radial_basis(np.array(self.edges), self.grid.order, self.grid.chart.spherical)

    def points(self, rank: int, place: Place) -> Points:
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

    def tables(self, rank: int) -> tuple[tuple[Level, ...], Any, Any, Any]:
        partitions = self.partitions
        coarser = (*partitions[1:], None)
        levels = tuple(build_level(*pair, rank) for pair in zip(partitions, coarser, strict=True))
        elements, _ = partitions[0].elements(rank)
        nodes = self.grid.positions[partitions[0].columns(rank)[0]]
        frames = self.grid.chart.frames
        return (
            levels,
            elements.astype(np.int32),
            frames(quadrature_points(self.grid, elements)),
            frames(nodes),
        )


class Mesh(Brief, eqx.Module):
    """What `SphericalShell`, `SphericalSector` and `Box` share. Its precision is JAX's default float.

    Fields are laid out as below. In parallel, the first axis holds the rank's own part.

    | field | shape |
    |---|---|
    | one value per element | `element_shape`: surface element, radial element |
    | at the Gauss points | `quadrature_shape`: surface element, lateral point, radial point, radial element |
    | at the nodes | column, (component,) radial node |
    """

    layout: Layout = eqx.field(static=True)
    radial: RadialBasis = eqx.field(repr=False)
    levels: tuple[Level, ...] = local_field(repr=False)
    element_ids: Array = local_field(repr=False)
    """The global number of each surface element. Padding on JAX devices repeats a shard's last one."""
    point_frames: Array = local_field(repr=False)
    column_frames: Array = local_field(repr=False)

    def __init__(self, layout: Layout) -> None:
        # With one element, a rank could not tell its own arrays from those that all ranks share.
        if layout.communicator.size > max(layout.grid.element_count // 2, 1):
            raise InputError(
                f"{layout.grid.element_count} surface elements cannot be divided among "
                f"{layout.communicator.size} ranks, two or more to each: use a finer mesh or fewer ranks"
            )
        dtype = jax.dtypes.canonicalize_dtype(float)
        with jax.ensure_compile_time_eval():
            tables = layout.communicator.distribute(lambda rank: cast(layout.tables(rank), dtype))
        self.levels, self.element_ids, self.point_frames, self.column_frames = tables
        self.radial, self.layout = cast(layout.radial, dtype), layout

    def _brief(self) -> str:
        grid, (low, high), size = self.layout.grid, self.radii[[0, -1]], self.communicator.size
        return (
            f"{grid.element_count} x {len(self.radii) - 1} elements of order {self.order}, "
            f"{'radius' if grid.chart.spherical else 'z'} {low:.5g} to {high:.5g}, {self.unknowns:,} unknowns"
            + (f", in {size} parts" if size > 1 else "")
        )

    @property
    def communicator(self) -> Communicator:
        return self.layout.communicator

    @property
    def fine(self) -> Level:
        return self.levels[0]

    @property
    def dtype(self) -> Any:
        return self.fine.area.dtype

    @property
    def order(self) -> int:
        return self.layout.grid.order

    @property
    def is_global(self) -> bool:
        return not self.layout.grid.chart.has_walls

    @property
    def radii(self) -> np.ndarray:
        """The boundaries of the radial elements, from the bottom up. In a box they are heights."""
        return np.array(self.layout.edges) * self.layout.length

    @property
    def quadrature_radii(self) -> np.ndarray:
        """The radii of the Gauss points, `[radial point, radial element]`."""
        return np.asarray(self.layout.radial.points) * self.layout.length

    @property
    def element_shape(self) -> tuple[int, int]:
        return len(self.element_ids), len(self.layout.edges) - 1

    @property
    def quadrature_shape(self) -> tuple[int, int, int, int]:
        surface, radial = self.element_shape
        return surface, (self.order + 1) ** 2, self.order + 1, radial

    @property
    def velocity_shape(self) -> tuple[int, int, int]:
        return self.fine.column_count, 3, len(self.layout.nodes)

    @property
    def unknowns(self) -> int:
        """The number of velocity unknowns on all ranks together."""
        return 3 * self.layout.grid.column_count * len(self.layout.nodes)

    @property
    def element_volumes(self) -> Array:
        """In the mesh's units, and zero in padding. A gradient over these is a kernel per unit volume."""
        unit = self.layout.length**3 * self.layout.radial.weights.sum(axis=0)
        return self.fine.area.sum(axis=1)[:, None] * unit.astype(self.dtype)

    @property
    def weights(self) -> Array:
        """The volume of each Gauss point, in units of the mesh's length."""
        return self.fine.area[:, :, None, None] * self.radial.weights

    def tabulate(self, function: Callable[[Points], Any], place: Place, vector: bool = False) -> Array:
        """A function of position on each rank's points. Whatever it closes over is shared by all ranks.

        A vector is three components, or an array with those last. Axes of length one, the first aside,
        are not expanded.
        """

        def part(rank: int) -> Any:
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

    def sum(self, values: Array) -> Array:
        """The sum of one value per element over the whole mesh, on every rank. Padding does not count."""
        from jaxcitcom.mesh.integrals import element_sum

        return element_sum(self, values)

    def evaluate(self, field: Array, *coordinates: Any) -> Array:
        """A field at any points: longitude and latitude in degrees and radius, or x, y and z in a box.

        The coordinates are NumPy arrays that broadcast together, and the same on all ranks. A field on
        one boundary, `[column]`, takes the first two only. Vectors get a last axis of three components.
        """
        from jaxcitcom.mesh.evaluation import evaluate

        return evaluate(self, field, coordinates)
