"""The boundary of an embedded mesh: where it asks for fields, and what these do to its nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.kernel import collect
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import WALL_NORMALS, Surroundings, outward_on_walls, own_wall_lengths
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.mesh.mesh import Layout
from jaxcitcom.parallel import local_field

_BEYOND = 1e-5
"""A boundary is the containing model's too if that ends within this share of the mesh's length."""


def cartesian(layout: Layout, columns: Any, levels: Any) -> np.ndarray:
    """The points `[column x level, 3]` in the mesh's units, at levels that are in units of its length."""
    surface, levels = layout.grid.positions[columns, None], np.ravel(levels)[:, None]
    points = surface * levels if layout.grid.chart.spherical else surface + levels * [0, 0, 1]
    return layout.length * points.reshape(-1, 3)


class Interface(eqx.Module):
    """The points are the walls' nodes, the walls' columns at the radial Gauss points, and whole `levels`.

    Stress is taken at the Gauss points, since it jumps with the viscosity between layers.

    Attributes:
        slots: for each global column, its number among those on a wall.
        ends: whether the bottom and the top lie inside the containing model, and so are fed by it.
    """

    slots: Array
    wall_count: int = eqx.field(static=True)
    levels: tuple[int, ...] = eqx.field(static=True)
    ends: tuple[bool, bool] = eqx.field(static=True)
    lengths: Array = local_field()

    def __init__(self, mesh: Mesh, ends: tuple[bool, bool], levels: Sequence[int] = ()) -> None:
        on_wall, last = mesh.layout.grid.walls.any(axis=1), len(mesh.layout.nodes) - 1
        self.slots = np.maximum(np.cumsum(on_wall, dtype=np.int32) - 1, 0)  # type: ignore[assignment]
        self.lengths = own_wall_lengths(mesh)
        self.wall_count, self.ends = int(on_wall.sum()), ends
        self.levels = tuple(
            sorted({*levels, *(node for node, fed in zip((0, last), ends, strict=True) if fed)})
        )

    def points(self, layout: Layout) -> np.ndarray:
        walls = np.flatnonzero(layout.grid.walls.any(axis=1))
        parts = (
            (walls, layout.nodes),
            (walls, layout.radial.points),
            (slice(None), layout.nodes[list(self.levels)]),
        )
        return np.concatenate([cartesian(layout, *part) for part in parts])

    def count(self, layout: Layout) -> int:
        per_wall = len(layout.nodes) + layout.radial.points.size
        return self.wall_count * per_wall + len(self.slots) * len(self.levels)

    def _split(self, mesh: Mesh, values: Array) -> tuple[Array, Array, Array]:
        """The three kinds of points on the rank's own columns. Off the walls the first two are arbitrary."""
        layout, columns = mesh.layout, mesh.fine.column_ids
        shapes = (len(layout.nodes),), layout.radial.points.shape, (len(self.levels),)
        counts, rows = (self.wall_count, self.wall_count, len(self.slots)), jnp.asarray(self.slots)[columns]
        parts = jnp.split(values, np.cumsum([self.wall_count * np.prod(shape) for shape in shapes[:2]]))
        return tuple(  # type: ignore[return-value]
            part.reshape(count, *shape, *values.shape[1:])[index]
            for part, count, shape, index in zip(parts, counts, shapes, (rows, rows, columns), strict=True)
        )

    def on_nodes(self, mesh: Mesh, values: Array) -> Array:
        """`[column, radial node, ...]`, which holds on the walls and the levels."""
        walls, _, levels = self._split(mesh, values)
        return walls.at[:, np.array(self.levels, int)].set(levels)

    def fed(self, mesh: Mesh, own_levels: np.ndarray) -> Array:
        """The boundary's nodes, `[column, radial node]`. The walls yield to levels that the model holds."""
        ends = np.zeros(len(own_levels), bool)
        ends[[0, -1]] = self.ends
        return (mesh.fine.walls.any(axis=1)[:, None] & ~own_levels) | ends

    def surroundings(self, mesh: Mesh, motion: Array, stress: Array) -> Surroundings:
        """From Cartesian values at the points, in the solver's units."""
        layout, level, frames = mesh.layout, mesh.fine, mesh.column_frames
        spherical, normals = layout.grid.chart.spherical, WALL_NORMALS.astype(mesh.dtype)
        _, on_walls, on_levels = self._split(mesh, stress)
        across = contract("nw,wa,nai->ni", level.scatter(self.lengths), normals, frames)
        pull = contract("nci,nkeij,nj->ncke", frames, on_walls, across)
        # At a corner this includes each wall's pull along the other's normal, which is held.
        heights = mesh.radial.weights / mesh.radial.points ** int(spherical)
        force = mesh.radial.join(collect(pull * heights, mesh.radial.values[..., None]))
        outward = outward_on_walls(mesh, self.lengths)
        is_normal = jnp.any(level.walls[:, :, None] & (normals != 0), axis=1)[..., None]
        is_normal = jnp.broadcast_to(is_normal, mesh.velocity_shape)
        for node, sign, fed in zip((0, -1), (-1, 1), self.ends, strict=True):
            if fed:
                area = sign * column_areas(level) * layout.edges[node] ** (2 * spherical)
                shear = contract("nci,nij,nj->nc", frames[:, :2], on_levels[:, node], frames[:, 2])
                force = force.at[:, :2, node].add(area[:, None] * shear)
                outward, is_normal = outward.at[:, 2, node].set(area), is_normal.at[:, 2, node].set(True)
        motion = contract("nci,nri->ncr", frames, self.on_nodes(mesh, motion))
        return Surroundings(motion, is_normal, outward, force)


def inner_ends(mesh: Mesh, contains: Callable[[np.ndarray], np.ndarray]) -> tuple[bool, bool]:
    """Whether the bottom and the top lie inside a domain. Refuses a mesh that sticks out of it."""
    layout = mesh.layout
    if mesh.is_global:
        raise InputError("a whole shell cannot be embedded: give the containing model first")
    walls = np.flatnonzero(layout.grid.walls.any(axis=1))
    for columns, levels in ((slice(None), layout.nodes[[-1, 0]]), (walls, layout.nodes)):
        points = cartesian(layout, columns, levels)
        if not (inside := contains(points)).all():
            names = ("longitude", "latitude", "radius") if layout.grid.chart.spherical else "xyz"
            values = coordinates(layout, points[[inside.argmin()]])
            place = ", ".join(f"{name} {value[0]:.6g}" for name, value in zip(names, values, strict=True))
            raise InputError(
                f"its domain is not inside the containing one: it reaches {place}. Move or shrink it, and "
                "give the units of any model that is not in SI"
            )
    beyond = layout.edges[0] - _BEYOND, layout.edges[-1] + _BEYOND
    bottom, top = (bool(contains(cartesian(layout, slice(None), level)).all()) for level in beyond)
    return bottom, top


def coordinates(layout: Layout, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those that `Mesh.evaluate` takes, of Cartesian points."""
    x, y, z = points.T
    if not layout.grid.chart.spherical:
        return x, y, z
    return (
        np.degrees(np.arctan2(y, x)),
        np.degrees(np.arctan2(z, np.hypot(x, y))),
        np.linalg.norm(points, axis=1),
    )
