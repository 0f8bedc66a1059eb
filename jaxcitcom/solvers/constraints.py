"""Which velocities the boundaries hold, and the null modes that they leave free."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import contract
from jaxcitcom.elements.stokes import Mixed, pressure_functions, pressure_load
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import column_areas
from jaxcitcom.mesh.level import Level
from jaxcitcom.mesh.radial import node_weights


@dataclasses.dataclass(frozen=True)
class Held:
    """Which velocity components each boundary holds fixed, as pairs (normal, tangential).

    `sides` is None for a whole shell. `sealed` holds only the mean normal velocity of the bottom, as an
    incompressible core does. `plane` holds the velocity along y everywhere, in a two-dimensional box.
    `plate_nodes` are further radial nodes at which the tangential velocity is held. `regions` says that
    kinematic regions hold further nodes, which `Constraints.inside` marks.
    """

    bottom: tuple[bool, bool]
    top: tuple[bool, bool]
    sides: tuple[bool, bool] | None
    sealed: bool = False
    plane: bool = False
    plate_nodes: tuple[int, ...] = ()
    regions: bool = False

    @property
    def closed(self) -> bool:
        """Whether every boundary holds the normal velocity, which leaves the mean pressure arbitrary."""
        return self.bottom[0] and self.top[0] and (self.sides is None or self.sides[0])

    @property
    def rigid(self) -> bool:
        """Whether the boundaries leave the three rigid motions along the surface free."""
        return not (self.bottom[1] or self.top[1] or any(self.sides or ()) or self.regions)

    def on_walls(self, level: Level) -> Array:
        """A mask `[column, component]`, true at the velocity components that the side walls hold."""
        normal, tangential = self.sides or (False, False)
        components = np.where(np.repeat(np.eye(3)[:2], 2, axis=0), normal, tangential)
        return jnp.any(level.walls[:, :, None] & components, axis=1)

    def free(self, level: Level, nodes: int, inside: Array | None = None) -> Array:
        """A mask `[column, component, radial node]`, true at the velocities that are solved for.

        `nodes` is the number of radial nodes, and `inside[column, radial node]` marks kinematic regions.
        """
        ends = np.zeros((3, nodes), bool)
        for node, (normal, tangential) in ((0, self.bottom), (-1, self.top)):
            ends[:, node] = tangential, tangential, normal
        ends[:2, list(self.plate_nodes)] = True
        ends[1] |= self.plane
        free = ~((self.on_walls(level) | ~level.real[:, None])[..., None] | ends)
        return free if inside is None else free & ~inside[:, None]


def solved_pressures(mesh: Mesh, held: Held, inside: Array) -> Array:
    """A mask `[element, function, layer]` of the pressures that are solved for, beside kinematic regions.

    Each pressure enforces one equation of continuity, which an element that touches a region must be able to
    meet with its free nodes. The mean takes one such node, and the gradient as many as a face has.
    """
    masks = jnp.stack([held.free(mesh.fine, inside.shape[-1], inside).any(axis=1), inside], axis=1)
    free, touching = mesh.radial.split(mesh.fine.gather(masks)).sum(axis=(1, 3)).swapaxes(0, 1)[:, :, None]
    needed = np.where(np.arange(len(pressure_functions(mesh.radial))), (mesh.order + 1) ** 2, 1)
    return (touching == 0) | (free >= needed[:, None])


class RigidModes(eqx.Module):
    """The three rigid motions along the surface, with weights that measure them in a velocity by its
    momentum.

    The momentum is that of the layer `between` two radii, in the mesh's unit of length, or of the whole mesh.

    Attributes:
        profile: how a rigid motion varies over the radial nodes: as the radius on a sphere, and 1 in a box.
        lateral_weight: `[column, mode, horizontal component]`, the lateral factor of the measuring weights.
        radial_weight: `[radial node]`, their radial factor.
    """

    level: Level
    profile: Array
    lateral_weight: Array
    radial_weight: Array

    def __init__(self, mesh: Mesh, between: tuple[float, float] | None = None) -> None:
        layout, level = mesh.layout, mesh.fine
        power = int(layout.grid.chart.spherical)
        profile = layout.nodes**power
        weight = node_weights(np.array(layout.edges), mesh.order, 3 * power, between)
        self.level = level
        self.profile = jnp.asarray(profile, mesh.dtype)
        self.radial_weight = jnp.asarray(weight / (weight @ profile), mesh.dtype)
        momentum = level.rigid_motions * column_areas(level)[:, None, None]
        inertia = level.communicator.sum(contract("nmc,nkc->mk", momentum, level.rigid_motions))
        self.lateral_weight = contract("mk,nkc->nmc", jnp.linalg.inv(inertia), momentum)

    def measure(self, velocity: Array) -> Array:
        """The rates `[3]` of the rigid motion that has the same momentum as the velocity."""
        return self._moments(velocity, self.lateral_weight, self.radial_weight)

    def remove(self, velocity: Array) -> Array:
        """The velocity less the rigid motion that has the same momentum."""
        return velocity - self._field(self.measure(velocity), self.level.rigid_motions, self.profile)

    def remove_work(self, force: Array) -> Array:
        """The nodal forces less the part that does work on rigid motions: the transpose of `remove`.

        It takes forces before their halo sum.
        """
        work = self._moments(force, self.level.rigid_motions, self.profile)
        return force - self._field(work, self.lateral_weight, self.radial_weight)

    def _moments(self, field: Array, lateral: Array, radial: Array) -> Array:
        """The sums `[3]` over all ranks of a field's horizontal part times lateral and radial weights."""
        columns = jnp.sum(field[:, :2] * radial, axis=-1)
        return self.level.communicator.sum(jnp.sum(lateral * columns[:, None], axis=(0, 2)))

    def _field(self, rates: Array, lateral: Array, radial: Array) -> Array:
        """The horizontal field `[column, component, radial node]` of three modes with amplitudes `rates`."""
        columns = jnp.pad(jnp.sum(lateral * rates[:, None], axis=1), [(0, 0), (0, 1)])
        return jnp.where(self.level.real[:, None], columns, 0)[..., None] * radial


class Constraints(eqx.Module):
    """The projection P onto the velocities and pressures that are solved for.

    It removes what the boundaries hold and the null modes that they leave free, and does not depend on
    material properties.
    """

    level: Level
    free: Array
    """A mask `[column, component, radial node]`, true at the velocities that are solved for."""
    rigid: RigidModes | None
    pressure_mean: Array | None
    """Weights `[element, function, layer]` that give the mean pressure, or None unless the domain is closed.
    """
    bottom_mean: Array | None
    """Weights `[column]` that give the mean over the bottom, or None unless the bottom is sealed."""
    swelling: Array | None
    """The divergence-free radial flow `[column, radial node]` that moves a shell's bottom by one, if sealed.
    """
    inside: Array | None
    """A mask `[column, radial node]` of the nodes in kinematic regions, or None if there are none."""
    solved: Array | None
    """The mask of `solved_pressures`, or None without kinematic regions."""
    held: Held = eqx.field(static=True)

    def __init__(self, mesh: Mesh, held: Held, inside: Array | None = None) -> None:
        self.level, self.held, self.inside = mesh.fine, held, inside
        self.free = held.free(mesh.fine, mesh.velocity_shape[-1], inside)
        self.solved = None if inside is None else solved_pressures(mesh, held, inside)
        self.rigid = RigidModes(mesh) if held.rigid else None
        self.pressure_mean = self.bottom_mean = self.swelling = None
        if held.sealed:
            areas, nodes = column_areas(mesh.fine), mesh.layout.nodes
            self.bottom_mean = areas / mesh.communicator.sum(areas.sum())
            self.swelling = mesh.fine.real[:, None] * jnp.asarray((nodes[0] / nodes) ** 2, mesh.dtype)
        if held.closed:
            volumes = self._solved_only(pressure_load(mesh.radial, mesh.weights))
            self.pressure_mean = volumes / mesh.communicator.sum(volumes[:, 0].sum())

    def assemble(self, force: Array) -> Array:
        """Sums each rank's nodal forces over shared columns, and drops the forces that the boundaries take
        up.
        """
        if self.swelling is not None and self.bottom_mean is not None:
            work = self.level.communicator.sum(jnp.sum(force[:, 2] * self.swelling))
            force = force.at[:, 2, 0].add(-work * self.bottom_mean)
        return jnp.where(self.free, self.level.halo.sum(force), 0)

    def complete(self, image: Mixed) -> Mixed:
        """Turns this rank's part of the operator's output into a residual: assembled and constrained."""
        return Mixed(self.assemble(image.velocity), self.balance(image.pressure))

    def own_dot(self, a: Mixed, b: Mixed) -> Array:
        """This rank's share of the inner product of two fields, which counts a shared column only on its
        owner.
        """
        velocity = jnp.vdot(self.level.owners_only(a.velocity), b.velocity, precision="highest")
        return velocity + jnp.vdot(a.pressure, b.pressure, precision="highest")

    def seal(self, velocity: Array) -> Array:
        """Removes any net flow through a sealed bottom."""
        if self.swelling is None or self.bottom_mean is None:
            return velocity
        mean = self.level.communicator.sum(jnp.sum(self.bottom_mean * velocity[:, 2, 0]))
        return velocity - jnp.pad((mean * self.swelling)[:, None], [(0, 0), (2, 0), (0, 0)])

    def project(self, x: Mixed) -> Mixed:
        """Removes a sealed bottom's net flow and any arbitrary mean pressure from the preconditioner's
        output.

        That output already obeys the boundaries node by node, so this completes the projection P.
        """
        return Mixed(self.seal(x.velocity), self.centre(x.pressure))

    def centre(self, pressure: Array) -> Array:
        """Removes the mean pressure if it is arbitrary, and any pressure that is not solved for."""
        pressure = self._solved_only(pressure)
        if self.pressure_mean is None:
            return pressure
        mean = self.level.communicator.sum(jnp.sum(self.pressure_mean * pressure))
        return pressure - mean * self._constant(pressure)

    def balance(self, source: Array) -> Array:
        """Removes the net source from a continuity residual if the domain is closed: the transpose of
        `centre`.

        A constant pressure is a null mode only to quadrature error, so every iteration needs this.
        """
        source = self._solved_only(source)
        if self.pressure_mean is None:
            return source
        return (
            source
            - self.level.communicator.sum(jnp.sum(self._constant(source) * source)) * self.pressure_mean
        )

    def admit(self, load: Mixed) -> Mixed:
        """Assembles this rank's loads and applies P', which drops what acts on held velocities and null
        modes.
        """
        force = jnp.where(self.free, load.velocity, 0)
        force = force if self.rigid is None else self.rigid.remove_work(force)
        return Mixed(self.assemble(force), self.balance(load.pressure))

    def settle(self, x: Mixed) -> Mixed:
        """Removes the net rigid motion from a solution."""
        return x if self.rigid is None else x._replace(velocity=self.rigid.remove(x.velocity))

    def _constant(self, pressure: Array) -> Array:
        """The coefficients of a pressure that is 1 wherever it is solved for, and 0 in padding elements."""
        real = self.level.area[:, :1, None] > 0
        return self._solved_only((real & (np.arange(pressure.shape[1]) == 0)[:, None]).astype(pressure.dtype))

    def _solved_only(self, pressure: Array) -> Array:
        return pressure if self.solved is None else jnp.where(self.solved, pressure, 0)
