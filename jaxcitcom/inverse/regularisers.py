"""Penalties on a parameter's change from its start. Each is a mean over the domain, whatever the mesh."""

import abc
import dataclasses
import numbers

import numpy as np
from scipy import sparse

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.parameters import Parameter


@dataclasses.dataclass(frozen=True)
class Regulariser(abc.ABC):
    """The base of the penalties on m, the change of a field or of its logarithm from the start.

    A penalty is `weight` times the mean of a convex cost of the squared length of a vector that is linear in
    m. The mean is that over depth of the lateral mean.
    """

    weight: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
                raise InputError(f"a regulariser's {name} must be a positive number, not {value!r}")

    @abc.abstractmethod
    def rows(self, parameter: Parameter) -> tuple[sparse.sparray, np.ndarray]:
        """The matrix `[(component, sample), unknown]` that gives the penalised vectors, and the samples'
        weights.
        """

    def cost(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost at each sample from its vector's squared length, and twice the cost's derivative."""
        return squares / 2, np.ones_like(squares)


@dataclasses.dataclass(frozen=True)
class Damping(Regulariser):
    """A penalty on m, the change of a field or of its logarithm from the start: weight / 2 x mean(m^2).

    For a `Scalar` that is a Gaussian prior of variance 1 / weight.
    """

    def rows(self, parameter: Parameter) -> tuple[sparse.sparray, np.ndarray]:
        return parameter.samples()


@dataclasses.dataclass(frozen=True)
class Smoothing(Regulariser):
    """A penalty on the roughness of m, the change of a field or of its logarithm: weight / 2 x mean(s^2).

    Here s^2 = (length dm/dr)^2 + (lateral_length |lateral gradient of m|)^2. `length` is by default the
    thickness that the parameter spans, and `lateral_length` is `length`.
    """

    length: float | None = None
    lateral_length: float | None = None

    def rows(self, parameter: Parameter) -> tuple[sparse.sparray, np.ndarray]:
        slopes = parameter.slopes()
        length = self.length or slopes.thickness
        lateral = [(self.lateral_length or length) * component for component in slopes.lateral]
        return sparse.vstack([length * slopes.radial, *lateral]), slopes.weights


@dataclasses.dataclass(frozen=True)
class TotalVariation(Smoothing):
    """A penalty weight x mean(s) on the slope s of `Smoothing`: a sharp step costs no more than a gentle one.

    The corner at s = 0 is rounded: the cost is sqrt(s^2 + rounding^2) - rounding.
    """

    rounding: float = 0.1

    def rows(self, parameter: Parameter) -> tuple[sparse.sparray, np.ndarray]:
        if not parameter.slopes().pointwise:
            raise InputError("harmonics hold no sharp step: smooth them, or use one value per element")
        return super().rows(parameter)

    def cost(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length = np.sqrt(squares + self.rounding**2)
        return length - self.rounding, 1 / length
