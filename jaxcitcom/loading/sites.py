"""Results at sites, read from the elements of a refined shell, whose short waves no harmonics hold."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.mesh.evaluation import read_surface
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import local_field


class SurfaceHeight(eqx.Module):
    """A height on a refined shell through time, such as the geoid or sea level, in metres or m/s.

    Attributes:
        long_waves: harmonics `[time, l, m]`.
        rest: what those lack, at the mesh's columns, `[column, time]`.
    """

    layout: Layout = eqx.field(static=True, repr=False)
    long_waves: HarmonicField
    rest: Array = local_field()

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> Array:
        """The values `[time, *sites]` at fixed sites, in degrees."""
        rest = read_surface(self.layout, self.rest, longitude, latitude)
        return jnp.moveaxis(rest, -1, 0) + self.long_waves.at(longitude, latitude)
