"""Tracers in the form in which they are stored: under their own elements, and so alike on any ranks."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.errors import InputError

_ROUNDING = 32
"""Of the number of slots, so that few shapes are compiled."""


def by_element(model: ConvectionModel, swarm: Swarm) -> Swarm:
    """Each row holds the tracers under that surface element, in the order of their numbers."""
    return _grouped(model, swarm, _ROUNDING * (int(_fullest(model, swarm)) // _ROUNDING + 1))


def pooled(model: ConvectionModel, swarm: Swarm) -> Swarm:
    """The inverse of `by_element`, in a pool as large as the model's."""
    swarm, overflow = _pooled(model, swarm)
    if overflow:
        raise InputError("a rank has no room for the stored tracers that lie in it: raise the tracers' room")
    return swarm


def _rows(model: ConvectionModel, flat: Swarm) -> Array:
    """The element of each tracer. Empty slots are beyond the last."""
    near = model.neighbourhood
    assert near is not None
    element = near.own_number[near.locate(model.mesh.layout, flat.place[:, :3], flat.place[:, 3]).element]
    return jnp.where(flat.flavour >= 0, jnp.maximum(element, 0), model.mesh.element_shape[0])


@jax.jit
def _fullest(model: ConvectionModel, swarm: Swarm) -> Array:
    def own(model: ConvectionModel, swarm: Swarm) -> Array:
        counts = jnp.bincount(_rows(model, swarm.flat()), length=model.mesh.element_shape[0])
        return model.mesh.communicator.max(counts.max().astype(model.mesh.dtype))

    return model.mesh.communicator.run(own, model, swarm)


@functools.partial(jax.jit, static_argnums=2)
def _grouped(model: ConvectionModel, swarm: Swarm, slots: int) -> Swarm:
    def own(model: ConvectionModel, swarm: Swarm) -> Swarm:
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

    return model.mesh.communicator.run(own, model, swarm)


@jax.jit
def _pooled(model: ConvectionModel, swarm: Swarm) -> tuple[Swarm, Array]:
    def own(model: ConvectionModel, swarm: Swarm) -> tuple[Swarm, Array]:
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

    return model.mesh.communicator.run(own, model, swarm)
