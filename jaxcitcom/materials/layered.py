"""A three-dimensional field as spherical harmonics at a set of radii."""

import equinox as eqx
import jax
import numpy as np

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.materials.profile import RadialTable, as_radii, blend, bracket


class LayeredHarmonics(RadialTable):
    """A three-dimensional field given as spherical harmonics `field[layer, l, m]` at rising `radii`.

    The field is linear between the radii and constant beyond the ends. A repeated radius is a jump. Multiply
    by scalars and radial profiles to change what it measures:
    `density = tomography * scaling * prem("density")`. `field` itself stays unscaled.
    """

    field: HarmonicField

    def __init__(self, radii: ArrayLike, field: HarmonicField) -> None:
        if np.ndim(field.cos) != 3:
            raise InputError(f"layered harmonics are indexed [layer, l, m], not {np.shape(field.cos)}")
        self.field = field
        self._radii = as_radii(radii, len(field.cos))
        self.factors = ()

    @property
    def max_degree(self) -> int:
        return self.field.max_degree

    def at(self, radius: ArrayLike) -> HarmonicField:
        """The harmonics `[*radius.shape, l, m]` at `radius`, factors included."""
        place = bracket(self._radii, radius)
        return jax.tree.map(lambda part: self._scaled(blend(part, *place), radius, 2), self.field)

    def truncate(self, max_degree: int, min_degree: int = 0) -> "LayeredHarmonics":
        """A copy with only degrees `min_degree` to `max_degree`. Degrees that the field lacks are zero."""
        if not 0 <= min_degree <= max_degree:
            raise InputError(f"need 0 <= min_degree <= max_degree, not {min_degree} and {max_degree}")
        return eqx.tree_at(lambda layered: layered.field, self, self.field.truncate(max_degree, min_degree))
