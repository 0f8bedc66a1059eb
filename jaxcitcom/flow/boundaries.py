"""Mechanical boundary conditions, and the velocities and forces that they put on the nodes."""

import dataclasses
import typing
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, contract, floating, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.fields import build_transform, check_range, require_none_along_y
from jaxcitcom.flow.kinematic import KinematicNodes, KinematicRegion
from jaxcitcom.harmonics import PointTransform, VectorHarmonics
from jaxcitcom.materials import Plates
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.geometry import wall_lengths
from jaxcitcom.mesh.integrals import column_areas, solve_surface_mass, surface_load
from jaxcitcom.mesh.radial import node_weights
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers.constraints import Constraints, Held

Side = Literal["bottom", "top", "sides"]
WALL_NORMALS = np.array([[-1.0, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]])
"""The outward unit normals of the four side walls, `[wall, component]`, in the mesh's components."""
PreparedVectors: TypeAlias = NumPyOrJax | VectorHarmonics | Local
"""Vectors on a boundary once they are checked: three components, harmonics, or values on the mesh."""
BoundaryVectors: TypeAlias = (
    ArrayLike
    | Sequence[ArrayLike]
    | Plates
    | PreparedVectors
    | Callable[[Points], ArrayLike | Sequence[ArrayLike]]
)
"""A velocity or traction on a boundary as a user may give it: see `ImposedVelocity`."""


class Boundary(eqx.Module):
    """The base class of the mechanical boundary conditions."""

    holds: ClassVar[tuple[bool, bool]]
    """Whether the normal and the tangential velocity are held."""


class FreeSlip(Boundary):
    """No flow through the boundary, and no shear stress on it."""

    holds: ClassVar = True, False


class NoSlip(Boundary):
    """A boundary on which the velocity is zero."""

    holds: ClassVar = True, True


class ImposedVelocity(Boundary):
    """A given velocity, with components (south, east, up) on a sphere and (x, y, z) in a box.

    `value` is three numbers or a function of `Points`. On the top or bottom it may also be `Plates`,
    `VectorHarmonics` or an array `[column, 3]`. Where a driven lid meets a wall, the wall wins.
    """

    value: Any
    holds: ClassVar = True, True


class Traction(Boundary):
    """A given force per area on the boundary, zero by default. `value` is as in `ImposedVelocity`."""

    value: Any = (0.0, 0.0, 0.0)
    holds: ClassVar = False, False


class ShearTraction(Traction):
    """No flow through the top or bottom, and a given force per area along it. The normal part is not used."""

    holds: ClassVar = True, False


class AtGaussPoints(Local):
    """Vectors `[element, point, 3]` that may jump, and so are projected on the nodes, not sampled there."""


class Surroundings(NamedTuple):
    """The motion and forces that a larger model imposes on the boundaries of a model nested inside it.

    Each array is `[column, component, radial node]`.

    Attributes:
        motion: the larger model's velocity or displacement, which is imposed where `is_normal`.
        is_normal: true at the components that are normal to a boundary inside the larger model.
        outward: this rank's share of that boundary's area, with the sign of the outward normal.
        force: this rank's share of the nodal forces from the larger model's shear traction.
    """

    motion: Array
    is_normal: Array
    outward: Array
    force: Array


class Boundaries(eqx.Module):
    """The boundary conditions of a mesh, checked, and with functions of position already evaluated."""

    bottom: Boundary
    top: Boundary
    sides: Boundary | None
    kinematic: KinematicNodes | None
    is_plane: bool = eqx.field(static=True, repr=False)
    plate_nodes: tuple[int, ...] = eqx.field(static=True, repr=False)
    """The radial nodes below the top that have its horizontal velocity too."""
    wall_lengths: Array | None = local_field(repr=False)
    """Each node's share of each wall's length, `[element, node, wall]`, if the sides have a given value."""

    def __init__(
        self,
        mesh: Mesh,
        bottom: Boundary,
        top: Boundary,
        sides: Boundary | None,
        plate_depths: ArrayLike | None = None,
        kinematic: Sequence[KinematicRegion] = (),
    ) -> None:
        if mesh.is_global and sides is not None:
            raise InputError("a whole shell has no sides: leave that condition out")
        self.bottom, self.top = _prepare(mesh, bottom, "bottom"), _prepare(mesh, top, "top")
        sides = FreeSlip() if sides is None else sides
        self.sides = None if mesh.is_global else _prepare(mesh, sides, "sides")
        if not (bottom.holds[0] or top.holds[0]):
            raise InputError("nothing holds the model up: give the top or the bottom a velocity condition")
        self.wall_lengths = own_wall_lengths(mesh) if hasattr(self.sides, "value") else None
        self.is_plane = mesh.layout.grid.chart.is_plane
        self.plate_nodes = () if plate_depths is None else _plate_nodes(mesh, top, plate_depths)
        regions = kinematic if isinstance(kinematic, list | tuple) else [kinematic]
        self.kinematic = KinematicNodes(mesh, regions) if regions else None  # type: ignore[arg-type]

    @property
    def held(self) -> Held:
        """Which velocity components each boundary holds, in the form that the solvers take."""
        sides = None if self.sides is None else self.sides.holds
        ends, regions = (self.bottom.holds, self.top.holds), self.kinematic is not None
        return Held(*ends, sides, plane=self.is_plane, plate_nodes=self.plate_nodes, regions=regions)

    def constraints(self, mesh: Mesh) -> Constraints:
        """The constraints that the boundaries and the kinematic regions put on this rank's flow."""
        return Constraints(mesh, self.held, None if self.kinematic is None else self.kinematic.inside)

    @property
    def max_degree(self) -> int:
        """The highest degree of any `VectorHarmonics` on the top or the bottom, or 0 if there are none."""
        values = [getattr(side, "value", None) for side in (self.bottom, self.top)]
        return max([value.max_degree for value in values if isinstance(value, VectorHarmonics)], default=0)

    def imposed(
        self, mesh: Mesh, transform: PointTransform | None, around: Surroundings | None = None
    ) -> tuple[Array | None, Array]:
        """The imposed velocities `[column, component, radial node]`, and their flux imbalance.

        The velocities are None if no boundary or kinematic region imposes any. In a closed domain the net
        flux of the boundaries' velocities is cancelled, and the imbalance is that over the gross flux.
        """
        velocity, imbalance = self._on_boundaries(mesh, transform, around)
        if (regions := self.kinematic) is not None:
            velocity = jnp.where(
                regions.inside[:, None], regions.velocity, 0 if velocity is None else velocity
            )
        return velocity, imbalance

    def _on_boundaries(
        self, mesh: Mesh, transform: PointTransform | None, around: Surroundings | None
    ) -> tuple[Array | None, Array]:
        """What `imposed` returns, without the kinematic regions."""
        imbalance = jnp.zeros((), mesh.dtype)
        sides = self.bottom, self.top, self.sides
        if around is None and not any(isinstance(side, ImposedVelocity) for side in sides):
            return None, imbalance
        velocity = outward = jnp.zeros(mesh.velocity_shape, mesh.dtype)
        for node, side, area in self._ends(mesh):
            if isinstance(side, ImposedVelocity):
                velocity = velocity.at[..., node].set(_on_columns(mesh, transform, side.value))
                outward = outward.at[:, 2, node].set(area if node else -area)
        if self.plate_nodes:
            velocity = velocity.at[:, :2, np.array(self.plate_nodes)].set(velocity[:, :2, -1:])
        on_walls = self.held.on_walls(mesh.fine)[..., None]
        if isinstance(self.sides, ImposedVelocity):
            velocity = jnp.where(on_walls, _on_walls(self.sides.value), velocity)
            outward += outward_on_walls(mesh, self.wall_lengths)
        else:
            velocity, outward = jnp.where(on_walls, 0, velocity), jnp.where(on_walls, 0, outward)
        giving = outward
        if around is not None:
            velocity, giving = jnp.where(around.is_normal, around.motion, velocity), around.outward
            outward = outward + giving
        if self.held.closed:
            # What comes in must go out. The mismatch is taken evenly from the imposed normal velocities,
            # or from those of the surroundings alone.
            sums = [jnp.sum(x) for x in (outward * velocity, jnp.abs(giving), jnp.abs(outward * velocity))]
            net, area, gross = mesh.communicator.sum(jnp.stack(sums))
            velocity -= net / jnp.where(area > 0, area, 1) * jnp.sign(mesh.fine.halo.sum(giving))
            imbalance = jnp.abs(net) / jnp.where(gross > 0, gross, 1)
        return velocity, imbalance

    def forces(self, mesh: Mesh, transform: PointTransform | None) -> Array:
        """This rank's share of the nodal forces from tractions on the top and the bottom.

        The shape is `[column, component, radial node]`.
        """
        force = jnp.zeros(mesh.velocity_shape, mesh.dtype)
        for node, side, area in self._ends(mesh):
            if isinstance(side, Traction):
                force = force.at[..., node].add(area[:, None] * _on_columns(mesh, transform, side.value))
        return force

    def wall_forces(self, mesh: Mesh) -> Array | float:
        """This rank's share of the nodal forces from traction on the side walls, or 0 if they have none.

        The shape is `[column, component, radial node]`.
        """
        if not isinstance(self.sides, Traction):
            return 0.0
        return jnp.sum(_wall_areas(mesh, self.wall_lengths) * _on_walls(self.sides.value), axis=1)

    def _ends(self, mesh: Mesh) -> list[tuple[int, Boundary, Array]]:
        """For the bottom and the top: the radial node's index, the condition, and each column's area."""
        edges, power = mesh.layout.edges, 2 * mesh.layout.grid.chart.spherical
        areas = column_areas(mesh.fine)
        return [(0, self.bottom, areas * edges[0] ** power), (-1, self.top, areas * edges[-1] ** power)]


def _plate_nodes(mesh: Mesh, top: Boundary, depths: ArrayLike) -> tuple[int, ...]:
    """The inner radial nodes between two depths, both included."""
    if not isinstance(top, NoSlip | ImposedVelocity):
        raise InputError("plate_depths carries the top's velocity downward: impose one there, or no slip")
    if is_traced(depths) or np.shape(depths) != (2,):
        raise InputError("plate_depths are two fixed depths, the lesser first")
    (least, greatest), layout = np.asarray(depths, float) / mesh.layout.length, mesh.layout
    below = layout.edges[-1] - layout.nodes[1:-1]
    if not len(nodes := 1 + np.flatnonzero((below > least - 1e-7) & (below < greatest + 1e-7))):
        raise InputError(
            "no node below the top lies within plate_depths: check their units, or refine the mesh"
        )
    return tuple(nodes.tolist())


def _wall_areas(mesh: Mesh, lengths: Any) -> Array:
    """This rank's share of each wall's area at each node, `[column, wall, 1, radial node]`."""
    heights = node_weights(np.array(mesh.layout.edges), mesh.order, int(mesh.layout.grid.chart.spherical))
    return mesh.fine.scatter(lengths)[..., None, None] * heights.astype(mesh.dtype)


def outward_on_walls(mesh: Mesh, lengths: Any) -> Array:
    """Outward normal times wall area at each node, `[column, component, radial node]`, on this rank.

    The sum of its product with a velocity is the rank's flux out through the walls. `lengths` comes from
    `own_wall_lengths`.
    """
    return jnp.sum(_wall_areas(mesh, lengths) * WALL_NORMALS[..., None].astype(mesh.dtype), axis=1)


def own_wall_lengths(mesh: Mesh) -> Array:
    """Each node's share of the length of the four walls, `[element, node, wall]`, split over the ranks."""

    def part(rank: int) -> Any:
        elements, real = mesh.layout.partitions[0].elements(rank)
        return (wall_lengths(mesh.layout.grid, elements) * real[:, None, None]).astype(mesh.dtype)

    return mesh.communicator.distribute(part)


def _prepare(mesh: Mesh, boundary: Boundary, side: Side) -> Boundary:
    """Checks the condition on one side, and returns it with any function or plates evaluated on the mesh."""
    if not isinstance(boundary, FreeSlip | NoSlip | ImposedVelocity | Traction):
        raise InputError(f"{side} must be FreeSlip(), NoSlip(), ImposedVelocity(...) or Traction(...)")
    if not isinstance(boundary, ImposedVelocity | Traction) or isinstance(boundary.value, Local):
        return boundary
    if isinstance(boundary, ShearTraction) and side == "sides":
        raise InputError("a shear traction fits only the top or the bottom")
    value = boundary.value
    if isinstance(value, Plates | VectorHarmonics):
        if side == "sides" or not mesh.layout.grid.chart.spherical:
            raise InputError("plates and harmonics fit only the top or bottom of a shell or sector")
        if isinstance(value, Plates):
            motion = mesh.tabulate(lambda p: _plate_motion(boundary.value, p), "surface quadrature", True)
            value = AtGaussPoints(motion)
        elif value.poloidal.cos.ndim != 2:
            raise InputError(f"the harmonics on the {side} must be one field [l, m]: use jax.vmap for many")
    elif callable(value) and side == "sides" and isinstance(boundary, Traction):
        # A corner column lies on two walls, with a different traction on each.
        walls = [lambda p, n=n: boundary.value(dataclasses.replace(p, _normal=n)) for n in WALL_NORMALS]
        tractions = jnp.broadcast_arrays(*(mesh.tabulate(wall, "nodes", True) for wall in walls))
        value = Local(jnp.stack(tractions, axis=1))
    elif callable(value):
        value = Local(mesh.tabulate(value, "nodes" if side == "sides" else side, True))
    elif not isinstance(value, tuple | list) and not hasattr(value, "shape"):
        raise InputError(f"the value on the {side} must be 3 components, a function, plates or harmonics")
    else:
        lists_jax_arrays = isinstance(value, tuple | list) and any(isinstance(v, Array) for v in value)
        value = floating(jnp.stack(value) if lists_jax_arrays else value)
        if value.shape == (mesh.fine.column_count, 3) and side != "sides":
            value = Local(value)
        elif value.shape != (3,):
            raise InputError(
                f"the value on the {side} has shape {value.shape}: give 3 components, or a function"
            )
    check_range(value, f"the value on the {side}", positive=False)
    require_none_along_y(mesh, value.value if isinstance(value, Local) else value, f"the value on the {side}")
    return type(boundary)(value)


def _plate_motion(plates: Plates, points: Points) -> tuple[NumPyOrJax, NumPyOrJax, float]:
    """The plates' velocity at the points, as components (south, east, up)."""
    east, north = plates.velocity(points.longitude, points.latitude)
    return -north, east, 0.0


def _on_walls(value: NumPyOrJax | Local) -> Array:
    """Vectors given on the side walls, rearranged so that the last axes are (component, radial node)."""
    return jnp.swapaxes(value.value, -1, -2) if isinstance(value, Local) else jnp.asarray(value)[:, None]


def vectors_on_columns(mesh: Mesh, value: BoundaryVectors, side: Side) -> Array:
    """A value of `ImposedVelocity` on the top or the bottom, as an array `[column, 3]`."""
    value = _prepare(mesh, ImposedVelocity(value), side).value  # type: ignore[attr-defined]
    if isinstance(value, Local) and not isinstance(value, AtGaussPoints):
        return jnp.broadcast_to(value.value, mesh.velocity_shape[:2])
    transform = build_transform(mesh, value.max_degree) if isinstance(value, VectorHarmonics) else None
    return _columns_everywhere(mesh, Local(transform), value).value


@jax.jit
def _columns_everywhere(mesh: Mesh, transform: Local, value: PreparedVectors) -> Local:
    """A boundary's velocity or traction at every rank's surface nodes, `[column, 3]`.

    This is `_on_columns` for callers outside `Communicator.run`.
    """
    return mesh.communicator.run(lambda m, t, v: Local(_on_columns(m, t.value, v)), mesh, transform, value)


def _on_columns(mesh: Mesh, transform: PointTransform | None, value: PreparedVectors) -> Array:
    """Prepared vectors on the top or the bottom as nodal values `[column, 3]`, in the mesh's components."""
    value = cast(value, mesh.dtype)
    if isinstance(value, VectorHarmonics):
        assert transform is not None
        cartesian = transform.synthesize_vector(value).reshape(*mesh.fine.area.shape, 3)
    elif isinstance(value, AtGaussPoints):
        cartesian = contract("sqc,sqcd->sqd", value.value, mesh.point_frames)
    else:
        return jnp.broadcast_to(value.value if isinstance(value, Local) else value, mesh.velocity_shape[:2])
    nodal = solve_surface_mass(mesh.fine, surface_load(mesh.fine, typing.cast(Array, cartesian)))
    return contract("ncd,nd->nc", mesh.column_frames, nodal).at[:, 2].set(0)
