"""An elastic lithosphere whose thickness is a map, and whose base may lie anywhere in a radial element.

Each Gauss point stands for a cell of its element, as thick as its quadrature weight. The share of that cell
above the base is a spring in parallel with the mantle's rheology, so it keeps its stress for ever. That is
the exact average for layers that stretch and bend together, as those of a plate do.
"""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.fields import Field, PreparedField
from jaxcitcom.materials import RadialProfile, RegionalViscosity
from jaxcitcom.materials.rheology import Branches
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.reference import gauss
from jaxcitcom.parallel import Local

_Viscosity = TypeVar("_Viscosity", bound=PreparedField)


def prepare_thickness(mesh: Mesh, thickness: Field) -> PreparedField:
    """Checks the lithosphere's thickness in metres, and prepares it for `fields.at_surface`."""
    name, depth = "the lithosphere's thickness", np.ptp(mesh.radii)
    thickness = fields.prepare_map(mesh, thickness, name)
    fields.check_range(thickness, name, positive=False)
    if not is_traced(thickness):
        least, most = fields.extremes(thickness)
        if least < 0 or most >= depth:
            raise InputError(f"{name} runs from {least:g} to {most:g} m, which is not inside the mesh")
        if 0 < most < min(1e3, 1e-3 * depth):
            raise InputError(f"{name} is at most {most:g}: give it in metres")
    return thickness


def without_lid(viscosity: _Viscosity) -> _Viscosity:
    """A radial viscosity whose elastic top layers have the viscosity of the layer beneath them.

    So has the background of a region. Any other field stays as it is, and elastic wherever it is infinite.
    """
    if isinstance(viscosity, RegionalViscosity):
        return replaced(viscosity, background=without_lid(viscosity.background))
    if not isinstance(viscosity, RadialProfile):
        return viscosity
    values, layers = jnp.asarray(viscosity.values), np.arange(len(viscosity.values))
    topmost = jnp.max(jnp.where(jnp.isinf(values), 0, layers))
    factors = tuple(map(without_lid, viscosity.factors))
    return replaced(viscosity, values=values[jnp.minimum(layers, topmost)], factors=factors)


def elastic_share(mesh: Mesh, thickness: PreparedField) -> Array:
    """The share of each Gauss point's cell that lies in the lithosphere, inside `Communicator.run`."""
    heights = np.append(0, np.cumsum(gauss(mesh.order + 1)[1]))[:, None]
    depths = (mesh.radii[-1] - mesh.radii[:-1] - heights * np.diff(mesh.radii)).astype(mesh.dtype)
    # Neighbouring cells share each boundary to the last bit, so a base on one has half of either's slope.
    depths[-1] = np.append(depths[0, 1:], 0)
    bottom, top = depths[:-1], depths[1:]
    base = fields.at_surface(mesh, thickness)
    return (jnp.clip(base, top, bottom) - top) / (bottom - top)


def holds_points(mesh: Mesh, thickness: PreparedField) -> Array:
    """A mask of the Gauss points that lie in the lithosphere, inside `Communicator.run`."""
    return fields.at_surface(mesh, thickness) > mesh.radii[-1] - mesh.quadrature_radii


@eqx.filter_jit
def with_lid(mesh: Mesh, thickness: PreparedField, viscosity: Array) -> Array:
    """A viscosity at the Gauss points of all ranks, made infinite at those in the lithosphere."""

    def on_rank(mesh: Mesh, thickness: PreparedField, viscosity: Local) -> Local:
        return Local(jnp.where(holds_points(mesh, thickness), jnp.inf, viscosity.value))

    return mesh.communicator.run(on_rank, mesh, thickness, Local(viscosity)).value


def with_elastic_branch(mantle: Branches, share: Array) -> Branches:
    """The mantle's branches, with `share` of their shear modulus moved to a last one that never relaxes."""
    spring = share * mantle.modulus.sum(axis=0, keepdims=True)
    return Branches(
        jnp.concatenate([(1 - share) * mantle.modulus, spring]),
        jnp.concatenate([mantle.rate, jnp.zeros_like(mantle.rate[:1])]),
    )
