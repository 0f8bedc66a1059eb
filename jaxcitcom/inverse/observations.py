"""Data with their errors, and how each kind is predicted from a result."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.field import pack
from jaxcitcom.loading import LoadingResponse

_COMPONENTS = {"east_velocity": 0, "north_velocity": 1}


class Observations(eqx.Module):
    """A set of data. Its misfit is half the sum of the squares of `residuals`.

    A set is closed over and never traced, so its coordinates and times stay NumPy arrays.
    """

    @abc.abstractmethod
    def residuals(self, result: PyTree) -> Array:
        """The values that `result` predicts less the observed ones, over their errors, as one flat array."""


class Values(Observations):
    """General data: `predict(result)` gives an array like `observed`. `errors` are standard deviations."""

    predict: Callable[[PyTree], NumPyOrJax]
    observed: np.ndarray
    errors: np.ndarray

    def __init__(
        self, predict: Callable[[PyTree], NumPyOrJax], observed: ArrayLike, errors: ArrayLike
    ) -> None:
        self.predict = predict
        self.observed, self.errors = with_errors(observed, errors)

    def residuals(self, result: PyTree) -> Array:
        predicted = self.predict(result)
        if jnp.shape(predicted) != self.observed.shape:
            raise InputError(f"{jnp.shape(predicted)} values are predicted for {self.observed.shape} data")
        return jnp.ravel((predicted - self.observed) / self.errors)


class Coefficients(Observations):
    """Observed harmonic coefficients of a field of the result, such as "geoid", "topography" or
    "surface_flow".

    Of a loading result the last time is taken. A velocity's net rotation is left out, as it only fixes a
    frame.

    Args:
        observed: a `HarmonicField` or `VectorHarmonics`.
        errors: the standard deviation of a coefficient, one number or one for each degree from 0.
        degrees: the lowest and the highest. The default is from 2 to the highest that is observed.
    """

    quantity: str
    field: HarmonicField | VectorHarmonics
    """The observed field, cut to the degrees in use."""
    used: np.ndarray
    """A mask of the packed coefficients that are data. `observed` and `errors` list those alone."""
    observed: np.ndarray
    errors: np.ndarray

    def __init__(
        self,
        quantity: str,
        observed: HarmonicField | VectorHarmonics,
        errors: ArrayLike,
        degrees: tuple[int, int] | None = None,
    ) -> None:
        if not isinstance(observed, HarmonicField | VectorHarmonics):
            raise InputError(f"give a HarmonicField or VectorHarmonics, not {type(observed).__name__}")
        low, high = degrees or (2, observed.max_degree)
        if not 0 <= low <= high <= observed.max_degree:
            raise InputError(f"the data reach degree {observed.max_degree}, and cannot give {low} to {high}")
        self.quantity, self.field = quantity, observed.truncate(high, low)
        values, used = np.asarray(pack(self.field)), existing(high, low)
        if isinstance(observed, VectorHarmonics):
            used = np.stack([existing(high, max(low, 1)), existing(high, max(low, 2))])
        if values.shape != used.shape:
            raise InputError("give one field, not a stack of them")
        if np.ndim(errors) and (np.ndim(errors) > 1 or len(errors) <= high):  # type: ignore[arg-type]
            raise InputError(f"give one error, or one for each degree from 0 to {high}")
        errors = np.broadcast_to(np.reshape(errors, (-1, 1))[: high + 1], used.shape)
        self.used = used
        self.observed, self.errors = with_errors(values[used], errors[used])

    def predict(self, result: PyTree) -> Array:
        """The result's values of the coefficients in use, as a flat array like `observed`."""
        field, degree = harmonics_of(result, self.quantity), self.field.max_degree
        if type(field) is not type(self.field):
            raise InputError(f"{self.quantity} is a {type(field).__name__}, and the data are not")
        if field.max_degree < degree:
            raise InputError(f"the data reach degree {degree}: raise the model's max_degree to that")
        return pack(field.truncate(degree))[self.used]

    def residuals(self, result: PyTree) -> Array:
        return (self.predict(result) - self.observed) / self.errors

    def variance_reduction(self, result: PyTree) -> Array:
        """The share of the data's variance that the result explains, whatever the errors."""
        return 1 - jnp.sum((self.predict(result) - self.observed) ** 2) / np.sum(self.observed**2)


def with_errors(observed: ArrayLike, errors: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Data and their errors as checked arrays of one shape."""
    observed = np.asarray(observed, float)
    try:
        errors = np.broadcast_to(np.asarray(errors, float), observed.shape)
    except ValueError:
        raise InputError(f"give one error, or one for each of the {observed.size} data") from None
    if not observed.size or not np.isfinite(observed).all():
        raise InputError("there must be data, and all of them finite")
    if not np.all((errors > 0) & (errors < np.inf)):
        raise InputError("errors must be positive and finite")
    return observed, errors


def existing(max_degree: int, min_degree: int = 0) -> np.ndarray:
    """A mask of the packed coefficients `[2, l, m]` that belong to a harmonic of these degrees."""
    l, m = np.indices((max_degree + 1,) * 2)
    return np.stack([m <= l, (m <= l) & (m > 0)]) & (l >= min_degree)


def last_time(result: Any) -> NumPyOrJax:
    """The index of a result's latest time. It need not be the last index: ages often run from today back."""
    return namespace(result.times).argmax(result.times)


def harmonics_of(result: object, quantity: str) -> Any:
    """A result's harmonic field by name, at its last time if it has times."""
    field = getattr(result, quantity, None)
    if not isinstance(field, HarmonicField | VectorHarmonics):
        raise InputError(f"a {type(result).__name__} has no harmonic field {quantity!r}")
    return jax.tree.map(lambda part: part[last_time(result)], field) if hasattr(result, "times") else field


def at_sites(result: object, quantity: str, longitude: ArrayLike, latitude: ArrayLike) -> Array:
    """A result's `quantity` at places on the surface, in degrees, at its last time if it has times.

    `quantity` names a scalar harmonic field, or is "east_velocity" or "north_velocity".
    """
    if quantity in _COMPONENTS:
        return harmonics_of(result, "surface_flow").at(longitude, latitude)[_COMPONENTS[quantity]]
    field = harmonics_of(result, quantity)
    if isinstance(field, VectorHarmonics):
        raise InputError(f"{quantity} is a vector: choose from {', '.join(_COMPONENTS)}")
    if isinstance(result, LoadingResponse):
        # A refined shell's stations have short waves that its harmonics lack.
        return getattr(result.at(longitude, latitude), quantity)[last_time(result)]
    return field.at(longitude, latitude)
