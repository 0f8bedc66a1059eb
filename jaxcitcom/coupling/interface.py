"""The boundary of an embedded mesh: where it asks for fields, and what these do to its nodes."""

from collections.abc import Callable, Sequence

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
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import local_field

_BEYOND = 1e-5
"""How far past an embedded mesh's bottom or top the containing model must reach to feed that boundary.

The distance is a share of the mesh's unit of length. Within it, the two models share the boundary.
"""


def cartesian(layout: Layout, columns: np.ndarray | slice, levels: np.ndarray | float) -> np.ndarray:
    """Cartesian points `[column x level, 3]`, in the mesh's units, on these global columns at each level.

    `levels` are radii, or z in a box, in units of `layout.length`.
    """
    surface, levels = layout.grid.positions[columns, None], np.ravel(levels)[:, None]
    points = surface * levels if layout.grid.chart.spherical else surface + levels * [0, 0, 1]
    return layout.length * points.reshape(-1, 3)


class Interface(eqx.Module):
    """The boundary of an embedded mesh: the points where it takes the containing model's fields.

    The points are the nodes of the side walls, the walls' columns at the radial Gauss points, and all nodes
    of some `levels`. Stress is taken at the Gauss points, since it jumps with the viscosity between layers.

    Attributes:
        slots: for each global column, its index among the columns on a wall.
        wall_count: the number of columns on a wall.
        levels: the radial nodes that are sampled on every column, a fed bottom or top included.
        ends: whether the bottom and the top lie inside the containing model, and so are fed by it.
        lengths: each node's share of the length of the four walls, `[element, node, wall]`.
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
        fed_ends = [node for node, fed in zip((0, last), ends, strict=True) if fed]
        self.levels = tuple(sorted({*levels, *fed_ends}))

    def points(self, layout: Layout) -> np.ndarray:
        """The Cartesian points `[point, 3]` in the mesh's units: wall nodes, wall Gauss points, levels."""
        walls = np.flatnonzero(layout.grid.walls.any(axis=1))
        levels = layout.nodes[list(self.levels)]
        parts = (walls, layout.nodes), (walls, layout.radial.points), (slice(None), levels)
        return np.concatenate([cartesian(layout, *part) for part in parts])

    def count(self, layout: Layout) -> int:
        """The number of the interface's `points`."""
        per_wall = len(layout.nodes) + layout.radial.points.size
        return self.wall_count * per_wall + len(self.slots) * len(self.levels)

    def _split(self, mesh: Mesh, values: Array) -> tuple[Array, Array, Array]:
        """Splits `values[point, ...]` into those on wall nodes, on wall Gauss points and on levels.

        Each part has this rank's columns as its first axis. Off the walls the first two are arbitrary.
        """
        layout, columns = mesh.layout, mesh.fine.column_ids
        shapes = (len(layout.nodes),), layout.radial.points.shape, (len(self.levels),)
        counts, rows = (self.wall_count, self.wall_count, len(self.slots)), jnp.asarray(self.slots)[columns]
        parts = jnp.split(values, np.cumsum([self.wall_count * np.prod(shape) for shape in shapes[:2]]))
        return tuple(  # type: ignore[return-value]
            part.reshape(count, *shape, *values.shape[1:])[index]
            for part, count, shape, index in zip(parts, counts, shapes, (rows, rows, columns), strict=True)
        )

    def on_nodes(self, mesh: Mesh, values: Array) -> Array:
        """Moves `values[point, ...]` to `[column, radial node, ...]`, valid only on walls and `levels`."""
        walls, _, levels = self._split(mesh, values)
        return walls.at[:, np.array(self.levels, int)].set(levels)

    def fed(self, mesh: Mesh, own_levels: np.ndarray) -> Array:
        """A mask `[column, radial node]` of the nodes whose values the containing model sets.

        These are a fed bottom or top, and the walls except on `own_levels`, a mask `[radial node]` of the
        levels that the embedded model holds itself.
        """
        ends = np.zeros(len(own_levels), bool)
        ends[[0, -1]] = self.ends
        return (mesh.fine.walls.any(axis=1)[:, None] & ~own_levels) | ends

    def surroundings(self, mesh: Mesh, motion: Array, stress: Array) -> Surroundings:
        """The boundary's motion and nodal shear forces, from the containing model's fields at the `points`.

        `motion[point, 3]`, a velocity or a displacement, and `stress[point, 3, 3]` are Cartesian and in the
        solver's units.
        """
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
    """Whether the mesh's bottom and top each lie strictly inside a domain. Refuses a mesh that sticks out.

    `contains` tells which Cartesian points `[point, 3]`, in the mesh's units, are in the domain.
    """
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
    """Converts Cartesian points `[point, 3]` to the coordinates that `Mesh.evaluate` takes.

    These are longitude and latitude in degrees and radius, or x, y and z in a box.
    """
    x, y, z = points.T
    if not layout.grid.chart.spherical:
        return x, y, z
    longitude, latitude = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return longitude, latitude, np.linalg.norm(points, axis=1)
