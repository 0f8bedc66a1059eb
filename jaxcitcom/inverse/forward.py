"""What kernels and inversions need of a model."""

import abc
from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.core.model import MeshModel, Result
from jaxcitcom.materials import RadialProfile


class ForwardModel(MeshModel[Result]):
    """A model that kernels and inversions perturb: one of flow, or of loading."""

    role: ClassVar[str]
    """The key under which a case of an inversion or of kernels names the model: "flow" or "loading"."""
    linear_properties: ClassVar[tuple[str, ...]] = ()
    """The `kernel_properties` whose change is not that of a logarithm, the ice aside."""

    @property
    @abc.abstractmethod
    def kernel_properties(self) -> tuple[str, ...]:
        """The names of the properties for which the model has kernels."""

    @abc.abstractmethod
    def perturbed(self, name: str, change: Array) -> Self:
        """The model with `change`, shaped like `no_change`, added to a property or to its logarithm."""

    def tuned(self) -> Self:
        """The model with its solver's settings chosen from the viscosity, if its kind has such a choice."""
        return self

    def no_change(self, name: str, radial: bool) -> NumPyOrJax:
        """Zeros in the shape of a change of a property: by radial element, or at the Gauss points."""
        return np.zeros(self.mesh.element_shape[1], self.mesh.dtype) if radial else 0 * self.mesh.weights

    def elastic_layers(self) -> RadialProfile | None:
        """A radial factor that is infinite where the model is elastic, and elsewhere 1.

        It is None for a flow model, and for a viscosity that is not a radial profile.
        """
        return None

    def as_forward_model(self) -> "ForwardModel":
        return self


@runtime_checkable
class HasForwardModel(Protocol):
    """A model that has kernels: one of flow or loading, or of convection through its flow."""

    def as_forward_model(self) -> ForwardModel:
        """The model that kernels and inversions perturb and solve."""
