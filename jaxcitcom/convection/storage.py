"""Tracers as they are stored: under the elements that they lie in, and so alike on any ranks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import Tree
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.errors import InputError

_ROUNDING = 32
"""The slots in a stored row are a multiple of this number, so that few shapes are compiled."""


def by_element(model: ConvectionSetup, swarm: Swarm) -> Swarm:
    """The swarm rearranged for storage: each row holds the tracers under that surface element, by number."""
    slots = _ROUNDING * (int(_everywhere(_fullest, model, swarm)) // _ROUNDING + 1)
    return _everywhere(_grouped, model, swarm, slots=slots)


def pooled(model: ConvectionSetup, swarm: Swarm) -> Swarm:
    """A stored swarm put back into a pool as large as the model's: the inverse of `by_element`."""
    swarm, overflow = _everywhere(_pooled, model, swarm)
    if overflow:
        raise InputError("a rank has no room for the stored tracers that lie in it: raise the tracers' room")
    return swarm


@functools.partial(jax.jit, static_argnames=("work", "slots"))
def _everywhere(work: Callable[..., Tree], model: ConvectionSetup, swarm: Swarm, **sizes: int) -> Tree:
    """Compiles `work(model, swarm, **sizes)`, and runs it on each rank's part of the two."""
    return model.mesh.communicator.run(functools.partial(work, **sizes), model, swarm)


def _rows(model: ConvectionSetup, flat: Swarm) -> Array:
    """The rank's number of the surface element that each tracer lies under. Empty slots get one past the
    last.
    """
    near = model.neighbourhood
    assert near is not None
    element = near.own_number[near.locate(model.mesh.layout, flat.place[:, :3], flat.place[:, 3]).element]
    return jnp.where(flat.flavour >= 0, jnp.maximum(element, 0), model.mesh.element_shape[0])


def _fullest(model: ConvectionSetup, swarm: Swarm) -> Array:
    """The largest number of tracers under one surface element, on any rank."""
    counts = jnp.bincount(_rows(model, swarm.flat()), length=model.mesh.element_shape[0])
    return model.mesh.communicator.max(counts.max().astype(model.mesh.dtype))


def _grouped(model: ConvectionSetup, swarm: Swarm, slots: int) -> Swarm:
    """The work of `by_element`, with this many `slots` in each row."""
    flat, count = swarm.flat(), model.mesh.element_shape[0]
    rows = _rows(model, flat)
    order = jnp.lexsort((flat.number, rows))
    rows = rows[order]
    slot = jnp.arange(len(rows)) - jnp.searchsorted(rows, rows)

    def placed(values: Array) -> Array:
        blank = 0 if jnp.issubdtype(values.dtype, jnp.floating) else -1
        table = jnp.full((count, slots, *values.shape[1:]), blank, values.dtype)
        return table.at[rows, slot].set(values[order], mode="drop")

    return jax.tree.map(placed, flat)


def _pooled(model: ConvectionSetup, swarm: Swarm) -> tuple[Swarm, Array]:
    """The work of `pooled`: the pool, and a flag that is 1 if any rank had no room for its tracers."""
    mesh, flat = model.mesh, swarm.flat()
    assert model.swarm is not None
    # Padding on JAX devices repeats a row.
    occupied = ((swarm.flavour >= 0) & (mesh.fine.area[:, :1] > 0)).ravel()
    size, count = model.swarm.flavour.size, occupied.sum()
    (taken,), used = jnp.nonzero(occupied, size=size), jnp.arange(size) < count
    pool = Swarm(
        jnp.where(used[:, None], flat.place[taken], model.swarm.flat().place),
        jnp.where(used, flat.weight[taken], 0),
        jnp.where(used, flat.flavour[taken], -1),
        jnp.where(used, flat.number[taken], -1),
    )
    return pool.folded(len(swarm.flavour)), mesh.communicator.max((count > size).astype(mesh.dtype))
