"""The potential's degrees beyond those of the operator, which a refined shell resolves in places.

Self-attraction at degree l is about 1.6 / (2 l + 1) of buoyancy, so short waves need no place in the solve.
But they are a third of the change of sea level beside a small load, and a per cent of its uplift.
"""

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.harmonics import PointTransform
from jaxcitcom.harmonics.field import unpack
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.mesh.attraction import Attraction
from jaxcitcom.mesh.level import Level

_TYPICAL_DEGREE = 3
"""The degree at which all short waves are taken to fade with depth, as a multiple of the operator's
highest."""


class ShortWaves(eqx.Module):
    """Finds the short waves of the potential over surface gravity, in the units of `Buoyancy`.

    Short waves come from shallow masses. Those are gathered in one sheet at the surface, the sheet's
    harmonics are taken away, and the potential of the rest is summed over the mesh.

    Attributes:
        fading: the factor by which a short wave fades between the surface and each radial node that bears
            mass.
        strength: the potential of a unit mass at a unit distance.
    """

    level: Level
    attraction: Attraction
    transform: PointTransform
    fading: Array
    strength: Array

    def __init__(self, model: LoadingSetup, radii: np.ndarray, strength: NumPyOrJax) -> None:
        """`radii` are those of the nodes over the planet's, and `strength` is 4 pi times that attribute."""
        assert model.attraction is not None and model.transform is not None
        self.level, self.attraction, self.transform = model.mesh.fine, model.attraction, model.transform
        fading = radii ** (_TYPICAL_DEGREE * model.max_degree)
        self.fading, self.strength = cast((fading, strength / (4 * np.pi)), model.mesh.dtype)  # type: ignore[assignment]

    def __call__(self, mass: Array, harmonics: Array) -> Array:
        """The short waves `[element, point]` of `mass[element, point, node]`, whose packed `harmonics` are
        known."""
        long_waves = self.transform.synthesize(unpack(contract("n,nclm->clm", self.fading, harmonics)))
        sheet = contract("n,sqn->sq", self.fading, mass) - self.level.area * long_waves.reshape(
            mass.shape[:2]
        )
        return self.strength * self.attraction(self.level, sheet)
