"""Viscosity laws on a mesh, as flow, convection and loading all apply them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcitcom.arrays import cast
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.materials.viscosity import Conditions
from jaxcitcom.mesh import Mesh

ViscosityLaw: TypeAlias = Callable[[Array, Conditions], Array]
"""A function or module that takes the viscosity so far and the local `Conditions`, and returns it changed."""
Laws: TypeAlias = Sequence[ViscosityLaw] | ViscosityLaw
"""A model's viscosity laws as a user gives them: one, or a list that is applied in turn."""


def apply_laws(
    mesh: Mesh,
    laws: Sequence[ViscosityLaw],
    viscosity: Array,
    temperature: PyTree,
    composition: PyTree,
    strain_rate: PyTree,
    offset: float = 0.0,
) -> Array:
    """The viscosity at the Gauss points after all laws, under the `Conditions` there, which may be None.

    `offset` is added to the mesh's radius, or to z in a box, to give the radius that the laws see.
    """
    radius = mesh.quadrature_radii
    depth = cast(mesh.radii[-1] - radius, mesh.dtype)
    at = Conditions(temperature, depth, radius + offset, composition, strain_rate)
    for law in laws:
        viscosity = law(viscosity, at).astype(mesh.dtype)
    return viscosity


def prepare_laws(
    mesh: Mesh, laws: Laws, has_temperature: bool, flavours: int | None = None
) -> tuple[tuple[ViscosityLaw, ...], frozenset[str]]:
    """The viscosity laws as pytrees, and the names of the `Conditions` that a dry run shows them to read.

    `flavours` is the number of the model's flavours of tracer, or None if it has no tracers.
    """
    laws = [laws] if callable(laws) else list(laws)
    if not all(map(callable, laws)):
        raise InputError("a viscosity law is a function or module of the viscosity and the Conditions")
    laws = [law if isinstance(law, eqx.Module | Partial) else Partial(law) for law in laws]
    reads: set[str] = set()

    class Watched(Conditions):
        def __getattribute__(self, name: str) -> object:
            reads.add(name)
            return super().__getattribute__(name)

    def dry_run() -> None:
        ones = jnp.ones(mesh.quadrature_shape, mesh.dtype)
        composition = None if flavours is None else jnp.ones((flavours, *ones.shape), mesh.dtype)
        at = Watched(ones, mesh.radii[-1] - mesh.quadrature_radii, mesh.quadrature_radii, composition, ones)
        if any(jnp.shape(law(ones, at)) != ones.shape for law in laws):
            raise InputError("a viscosity law must return an array like the viscosity that it is given")

    if laws:
        jax.eval_shape(dry_run)
    if "temperature" in reads and not has_temperature:
        raise InputError("a viscosity law reads the temperature: give the model one")
    return tuple(laws), frozenset(reads & set(Conditions._fields))


def prepare_temperature(
    mesh: Mesh, temperature: fields.Field | None, reads: frozenset[str]
) -> fields.PreparedField | None:
    """The temperature of a flow or loading model, checked and prepared. `reads` is from `prepare_laws`."""
    if temperature is None:
        return None
    if "temperature" not in reads:
        raise InputError("the temperature acts through the viscosity laws alone, and none of them reads it")
    return fields.prepare_sampled(mesh, temperature, "temperature")
