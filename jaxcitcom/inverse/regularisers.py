"""Penalties on a parameter's change from its start. Each means the same whatever the mesh."""

import abc
import dataclasses
import functools
import numbers

import numpy as np
from scipy import sparse

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.correlation import forecasts, matern, separation, shuffled
from jaxcitcom.inverse.parameters import Axis, Parameter

_ROUGHNESS = 1e-4
"""The share of a prior's variance that is uncorrelated, which keeps close unknowns from being tied."""
_REACHES = {"place": "length", "harmonic": "length", "radius": "radial_length", "time": "duration"}
"""The field of `Prior` that correlates the unknowns along each kind of axis."""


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
class Prior(Regulariser):
    """A Gaussian prior on m, the change of a field or of its logarithm, with correlation lengths.

    The correlation is Matérn's of order 3/2 along each axis, and falls to 0.48 at one length. Layers, times
    and regions with no length are independent. The prior means the same on any mesh.

    Args:
        error: the standard deviation of m at any place. For a logarithm, 2.3 is a factor of ten.
        length, radial_length: along the surface and in depth, in the mesh's unit.
        duration: in time, in seconds.
    """

    weight: float = dataclasses.field(default=1.0, init=False, repr=False)
    error: float
    length: float | None = None
    radial_length: float | None = None
    duration: float | None = None

    def rows(self, parameter: Parameter) -> tuple[sparse.sparray, np.ndarray]:
        axes = parameter.axes()
        for name in set(_REACHES.values()) - {_REACHES.get(axis.kind) for axis in axes}:
            if getattr(self, name):
                raise InputError(f"these unknowns have no axis that a prior's {name} could correlate")
        root = functools.reduce(sparse.kron, map(self._root, axes), sparse.eye_array(1) / self.error)
        return root, np.ones(root.shape[0])

    def _root(self, axis: Axis) -> sparse.sparray:
        """The matrix R for which R'R is the inverse of the correlation along one axis of the unknowns."""
        count, reach = len(axis.positions), getattr(self, _REACHES.get(axis.kind, ""), None)
        if reach is None:
            if _REACHES.get(axis.kind) == "length":
                raise InputError("a prior on a field that varies laterally needs its correlation length")
            return sparse.eye_array(count)
        if axis.kind == "harmonic":
            power = (3 + (reach * axis.positions[:, 0]) ** 2) ** -2.5
            return sparse.diags_array((power / power.sum()) ** -0.5)

        def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            smooth = matern(separation(axis.positions, first, second) / reach)
            return (1 - _ROUGHNESS) * smooth + _ROUGHNESS * (first == second)

        return forecasts(correlation, shuffled(count)).root()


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
