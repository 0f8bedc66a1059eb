"""An elastic lithosphere whose thickness is a map, and whose base may lie anywhere in a radial element.

Each Gauss point stands for a cell of its element, as thick as its quadrature weight. The share of that cell
above the base is a spring in parallel with the mantle's rheology, so it keeps its stress for ever. That is
the exact average for layers that stretch and bend together, as those of a plate do. The base is spread over
a fraction of a cell as it passes from one to the next, so that derivatives are continuous.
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
from jaxcitcom.materials.regional import RIGID
from jaxcitcom.materials.rheology import Branches
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.reference import gauss
from jaxcitcom.parallel import Local

# The span over which a base passes from one cell to the next, as a share of the thinner of the two.
_SPREAD = 0.5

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
    """A radial viscosity whose `RIGID` top layers have the viscosity of the layer beneath them.

    So has the background of a region. Any other field stays as it is, and elastic wherever it is infinite.
    """
    if isinstance(viscosity, RegionalViscosity):
        return replaced(viscosity, background=without_lid(viscosity.background))
    if not isinstance(viscosity, RadialProfile):
        return viscosity
    values, layers = jnp.asarray(viscosity.values), np.arange(len(viscosity.values))
    # A profile that is rigid throughout has no lid.
    topmost = jnp.max(jnp.where((values < RIGID) | (values >= RIGID).all(), layers, 0))
    factors = tuple(map(without_lid, viscosity.factors))
    return replaced(viscosity, values=values[jnp.minimum(layers, topmost)], factors=factors)


def elastic_share(mesh: Mesh, thickness: PreparedField) -> Array:
    """The share of each Gauss point's cell that lies in the lithosphere, inside `Communicator.run`."""
    cells = gauss(mesh.order + 1)[1][:, None] * np.diff(mesh.radii)
    # The cells and their boundaries from the surface down. The surface and the bottom stay sharp.
    sizes = cells.T.ravel()[::-1]
    depths = np.append(0, np.cumsum(sizes))
    spreads = np.pad(_SPREAD * np.minimum(sizes[1:], sizes[:-1]), 1)
    top, bottom, top_spread, bottom_spread = (
        part[::-1].reshape(cells.shape[::-1]).T.astype(mesh.dtype)
        for part in (depths[:-1], depths[1:], spreads[:-1], spreads[1:])
    )
    base = fields.at_surface(mesh, thickness)
    inside = _ramp(base - top, top_spread) - _ramp(base - bottom, bottom_spread)
    return jnp.where(base > bottom + bottom_spread / 2, 1, inside / (bottom - top))


def _ramp(x: Array, spread: np.ndarray) -> Array:
    """The mean of max(x, 0) over a span of length `spread` round x, which has a continuous slope."""
    rounded = jnp.clip(x + spread / 2, 0, spread) ** 2 / (2 * np.where(spread > 0, spread, 1))
    return rounded + jnp.maximum(x - spread / 2, 0)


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
