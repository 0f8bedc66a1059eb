"""Carries tracers through a step, across caps and between ranks."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.neighbourhood import Neighbourhood
from jaxcitcom.parallel.migration import migrate

MAX_SUBSTEPS = 16
"""The most substeps in which tracers are moved through one time step.

A substep crosses one node spacing at most, and so stays in the ring of elements that the rank knows.
"""
_BLOCK = 2048
"""The number of tracers whose velocities are interpolated at once on a CPU."""
_SCHEMES = {2: [(0, 0), (1 / 2, 1)], 4: [(0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)]}
"""Runge-Kutta schemes by order: for each stage, how far along the last slope it is taken, and its weight."""
_Progress: TypeAlias = tuple[Array, Array, Array]
"""Between two stages: the last slope, the weighted sum of all so far, and whether a tracer is astray."""


class Mishaps(NamedTuple):
    """Flags for what went wrong on this rank while tracers were moved.

    Attributes:
        astray: a tracer left the elements that the rank knows.
        crowded: a tracer found no free slot.
    """

    astray: Array
    crowded: Array


def advect(
    mesh: Mesh, near: Neighbourhood, swarm: Swarm, start: Array, end: Array, substeps: Array, order: int
) -> tuple[Swarm, Mishaps]:
    """Moves the tracers through one time step, in `substeps` Runge-Kutta steps of this `order`.

    `start` and `end` are the nodal velocities at the ends of the step, times the step over the mesh's length.

    A tracer that reaches a boundary stays on it until the flow takes it back in.
    """
    rows, slots = swarm.flavour.shape
    first, last = (_nodal(mesh, near, velocity) / substeps for velocity in (start, end))
    stages: Any = np.array(_SCHEMES[order], mesh.dtype)

    def substep(number: Array, swarm: Swarm, mishaps: Mishaps) -> tuple[Swarm, Mishaps]:
        occupied = swarm.flavour >= 0

        def stage(state: _Progress, factors: Array) -> tuple[_Progress, None]:
            slope, total, astray = state
            field = first + (number + factors[0]) / substeps * (last - first)
            slope, known = _slopes(mesh, near, field, _inside(mesh, swarm.place + factors[0] * slope))
            slope = jnp.where(occupied[:, None], slope, 0)
            return (slope, total + factors[1] * slope, astray | jnp.any(occupied & ~known)), None

        zeros = jnp.zeros_like(swarm.place)
        (_, total, astray), _ = jax.lax.scan(stage, (zeros, zeros, mishaps.astray), stages)
        place = _inside(mesh, swarm.place + total)
        if mesh.communicator.size == 1:
            return Swarm(place, swarm.weight, swarm.flavour, swarm.number), mishaps._replace(astray=astray)
        element = near.locate(mesh.layout, place[:, :3], place[:, 3]).element
        pool = jnp.column_stack([place, swarm.weight]), jnp.column_stack([swarm.flavour, swarm.number])
        (reals, labels), kept, crowded = migrate(
            near.halo, near.partners, near.ring * slots, pool, occupied, near.owner[element]
        )
        swarm = Swarm(reals[:, :4], reals[:, 4], *jnp.where(kept, labels.T, -1))
        return swarm, Mishaps(astray | jnp.any(occupied & (element < 0)), mishaps.crowded | crowded)

    @jax.checkpoint
    def masked(state: tuple[Swarm, Mishaps], number: Array) -> tuple[tuple[Swarm, Mishaps], None]:
        return jax.lax.cond(number < substeps, substep, lambda _, *same: same, number, *state), None

    state = swarm.flat(), Mishaps(jnp.bool(False), jnp.bool(False))
    (swarm, mishaps), _ = jax.lax.scan(masked, state, np.arange(MAX_SUBSTEPS, dtype=mesh.dtype))
    return swarm.folded(rows), mishaps


def _nodal(mesh: Mesh, near: Neighbourhood, velocity: Array) -> Array:
    """The velocity on the neighbourhood's columns, in the form in which it is interpolated to the tracers.

    The shape is `[column, radial node, 4]`: the lateral part in Cartesian components, then the radial one.

    Times the chart's reach, the lateral part of a rigid rotation is bilinear on a cap, and so interpolates
    exactly.
    """
    frames = mesh.column_frames[:, :2, None] * near.reach[:, None, None, None]
    lateral = velocity[:, 0, :, None] * frames[:, 0] + velocity[:, 1, :, None] * frames[:, 1]
    return near.extend(mesh, jnp.concatenate([lateral, velocity[:, 2, :, None]], axis=-1))


def _inside(mesh: Mesh, place: Array) -> Array:
    """Each tracer's place, `[tracer, 4]`, moved to the nearest place in the mesh."""
    grid, edges, surface = mesh.layout.grid, mesh.layout.edges, place[:, :3]
    if grid.chart.has_walls:
        patch, s, t = grid.chart.locate(surface)  # type: ignore[arg-type]
        s, t = (jnp.clip(x, ends[0], ends[-1]) for x, ends in ((s, grid.s_edges), (t, grid.t_edges)))  # type: ignore[assignment]
        surface = grid.chart.position(patch, s, t)  # type: ignore[assignment]
    else:
        surface = surface * jax.lax.rsqrt(sum(x * x for x in surface.T))[:, None]  # type: ignore[arg-type]
    return jnp.column_stack([surface, jnp.clip(place[:, 3], edges[0], edges[-1])])


def _shapes(order: int, x: Array) -> list[Array]:
    """The linear or quadratic shape functions of one direction, at coordinates `x` from 0 to 1."""
    return [1 - x, x] if order == 1 else [(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)]


def _slopes(mesh: Mesh, near: Neighbourhood, field: Array, place: Array) -> tuple[Array, Array]:
    """The rate of change of each tracer's place, `[tracer, 4]`, and whether the place is in the
    neighbourhood.

    `field` is a velocity as `_nodal` gives it.
    """
    order, spherical = mesh.order, mesh.layout.grid.chart.spherical
    rows = field.reshape(-1, 4)

    def block(place: Array) -> tuple[Array, Array]:
        surface, level = place[:, :3], place[:, 3]
        where = near.locate(mesh.layout, surface, level)
        along_s, along_t, along_r = (_shapes(order, x) for x in where.within)
        lowest = near.connectivity[where.element] * field.shape[1] + order * where.layer[:, None]
        nodes = lowest[:, :, None] + np.arange(order + 1, dtype=np.int32)
        nodal = rows.at[nodes].get(mode="promise_in_bounds")
        lateral = [a * b for a in along_s for b in along_t]
        velocity: Any = sum(
            shape[:, None] * sum(r[:, None] * nodal[:, i, j] for j, r in enumerate(along_r))
            for i, shape in enumerate(lateral)
        )
        drift = velocity[:, :3]
        if spherical:
            drift = (drift - surface * sum((drift * surface).T)[:, None]) / (where.reach * level)[:, None]  # type: ignore[index]
        return jnp.column_stack([drift, velocity[:, 3]]), where.element >= 0

    count = len(place)
    size = min(_BLOCK, count) if jax.default_backend() == "cpu" else count
    blocks = jnp.pad(place, [(0, -count % size), (0, 0)], mode="edge").reshape(-1, size, 4)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], jax.lax.map(block, blocks))
