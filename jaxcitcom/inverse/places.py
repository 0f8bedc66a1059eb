"""Data at places on the surface, with the errors that neighbours share and a misfit that bears outliers."""

import abc
import difflib
import fnmatch
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, like, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.correlation import Covariance, Forecasts, forecasts, matern, separation, shuffled
from jaxcitcom.inverse.observations import Observations, at_sites, with_errors
from jaxcitcom.materials import EARTH_RADIUS
from jaxcitcom.materials.plates import unit_vector


class PlacedData(Observations):
    """Data at named places. Every array has one row for each datum."""

    names: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    observed: np.ndarray
    errors: np.ndarray
    model_errors: np.ndarray
    """The standard deviation of each term of `with_model_error`, `[*observed.shape, term]`."""
    _reaches: tuple[tuple[float, float], ...]
    """The correlation length in metres and the duration in seconds of each of those terms."""
    _threshold: float | None

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, rows: int | slice | Sequence[int] | NumPyOrJax) -> Self:
        """The data picked by a mask, by indices or by a slice."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        if not len(rows):
            raise InputError("no data are left after this selection")
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replaced(self, **{name: array[rows] for name, array in arrays.items()})

    def select(self, names: str | Sequence[str]) -> Self:
        """The data of the places with these names, in this order.

        A name may be in upper or lower case, may hold * and ?, and may leave out the region of
        "Europe/Angermanland".
        """
        known, rows = list(dict.fromkeys(self.names.tolist())), []
        short = {name: name.rpartition("/")[2].lower() for name in known}
        for pattern in [names] if isinstance(names, str) else names:
            wanted = pattern.lower().replace("[", "[[]")
            found = [n for n in known if any(fnmatch.fnmatchcase(s, wanted) for s in (n.lower(), short[n]))]
            if not found:
                close = difflib.get_close_matches(pattern.lower().rpartition("/")[2], short.values(), n=1)
                hint = f": did you mean {close[0]!r}?" if close else ""
                raise InputError(f"there are no data for {pattern!r}{hint}")
            rows += [row for name in found for row in np.flatnonzero(self.names == name)]
        return self[np.array(list(dict.fromkeys(rows)), int)]

    def with_floor(self, floor: ArrayLike, relative: float = 0.0) -> Self:
        """The same data with `floor`, and `relative` times each datum, added to the errors in quadrature.

        The additions stand for what the model lacks, such as the true ice, and for scatter beyond the stated
        errors. `floor` is in the data's unit: one number, or one for each datum.
        """
        floor, share = self._each(floor, "floor", least=0), self._each(relative, "share", least=0)
        return replaced(self, errors=np.hypot(self.errors.T, np.hypot(floor, share * self.observed.T)).T)

    def with_model_error(
        self, size: ArrayLike, relative: float = 0.0, length: float = 0.0, duration: float = np.inf
    ) -> Self:
        """The same data with a further error that neighbours share, such as that of the ice or of a datum.

        Many data at one place then count for little more than one. Each call adds an independent term, and
        so does each component of a velocity.

        Args:
            size, relative: the error's standard deviation is `size`, in the data's unit, and `relative`
                times each datum, in quadrature. `size` is one number, or one for each datum.
            length: the distance in metres at which the correlation falls to about a half. With 0, the error
                is shared by the data of one named site alone.
            duration: the same in time, in seconds, for sea levels.
        """
        if not (0 <= length < np.inf and duration > 0) or 0 < length < 1e3:
            raise InputError("the length is in metres, 0 or from 1e3 up, and the duration must be positive")
        if duration < np.inf and not hasattr(self, "times"):
            raise InputError("these data are of one time, so their error has no duration")
        size, share = self._each(size, "model error", least=0), self._each(relative, "share", least=0)
        term = np.hypot(size, share * self.observed.T).T[..., None]
        reaches = (*self._reaches, (float(length), float(duration)))
        return replaced(self, model_errors=np.concatenate([self.model_errors, term], -1), _reaches=reaches)

    def robust(self, threshold: float = 2.0) -> Self:
        """The same data with a misfit that grows linearly beyond `threshold` errors, so outliers pull less.

        A residual r costs threshold^2 (sqrt(1 + (r / threshold)^2) - 1): the pseudo-Huber misfit.
        """
        if not 0 < threshold < np.inf:
            raise InputError(f"the threshold is a positive number of errors, not {threshold!r}")
        return replaced(self, _threshold=float(threshold))

    @abc.abstractmethod
    def predict(self, result: PyTree) -> NumPyOrJax:
        """The result's value for each datum, shaped like `observed`."""

    def residuals(self, result: PyTree) -> Array:
        self.check_errors()
        return self._softened(self._whitened(jnp.ravel(self.predict(result) - self.observed)))

    def _whitened(self, misses: NumPyOrJax) -> Any:
        """Flat `misses[datum, ...]` in the data's unit, made independent and of unit variance."""
        own = self.errors.ravel() ** 2
        if not self._reaches:
            return (misses.T / np.sqrt(own)).T
        shared = self._forecasts(own)
        return (surprise(shared, misses).T / np.sqrt(shared.variances)).T

    def _softened(self, residuals: Array) -> Array:
        """The residuals whose squares give the `robust` misfit, or else the residuals themselves."""
        if self._threshold is None:
            return residuals
        return residuals * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (residuals / self._threshold) ** 2)))

    def _covariance(self, own: np.ndarray) -> Covariance:
        """The covariance of the flattened data, from their `own` variances and the model errors."""
        datum, component = np.divmod(np.arange(self.observed.size), self.observed.size // len(self))
        places = EARTH_RADIUS * unit_vector(self.longitude, self.latitude)[datum]
        sites, times = np.unique(self.names, return_inverse=True)[1][datum], self._times()[datum]
        sizes = self.model_errors.reshape(len(datum), -1).T

        def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            distance, total = separation(np.asarray(places), first, second), own[first] * (first == second)
            for size, (length, duration) in zip(sizes, self._reaches, strict=True):
                share = matern(distance / length) if length else sites[first] == sites[second]
                if duration < np.inf:
                    share = share * matern((times[first] - times[second]) / duration)
                total = total + size[first] * size[second] * share
            return total * (component[first] == component[second])

        return covariance

    def _forecasts(self, own: np.ndarray, is_usable: np.ndarray | None = None) -> Forecasts:
        """The forecast of each datum's error from others that are usable, whatever the order of the rows."""
        width = self.observed.size // len(self)
        keys = [np.repeat(key, width) for key in (self._times(), self.latitude, self.longitude)]
        order = np.lexsort([self.observed.ravel(), *keys])[shuffled(len(own))]
        if is_usable is None:
            return forecasts(self._covariance(own), order)
        order = order[np.argsort(~is_usable[order], kind="stable")]
        return forecasts(self._covariance(own), order, int(is_usable.sum()))

    def _times(self) -> np.ndarray:
        return getattr(self, "times", np.zeros(len(self)))

    def _place(
        self, names: ArrayLike | None, longitude: ArrayLike, latitude: ArrayLike, observed: ArrayLike
    ) -> None:
        """Checks and sets the data, their places in degrees and their names, by default the coordinates."""
        self.observed = with_errors(np.atleast_1d(observed), 1.0)[0]
        if self.observed.ndim != 1:
            raise InputError("give the data as one list")
        self.longitude, self.latitude = self._each(longitude, "longitude"), self._each(latitude, "latitude")
        if not np.all(np.abs(self.latitude) <= 90):
            raise InputError("give longitudes first, then latitudes from -90 to 90, both in degrees")
        if names is None:
            names = [f"{x:g}, {y:g}" for x, y in zip(self.longitude, self.latitude, strict=True)]
        self.names = self._each(names, "name", str)
        self.model_errors, self._reaches, self._threshold = np.zeros((len(self), 0)), (), None

    def _each(self, values: ArrayLike, what: str, dtype: type = float, least: float = -np.inf) -> np.ndarray:
        """One value, or one for each datum, as a checked array `[datum]`. Messages call a value `what`."""
        values = np.asarray(values, dtype)
        if values.shape not in ((), (len(self),)):
            raise InputError(f"give one {what}, or one for each of the {len(self.observed)} data")
        if dtype is float and not np.all(np.isfinite(values) & (values >= least)):
            raise InputError(f"every {what} must be finite" + (", and zero or more" if least == 0 else ""))
        return np.broadcast_to(values, len(self))

    def check_errors(self) -> None:
        """Raises `InputError` if any datum has an error of zero."""
        if not np.all(self.errors > 0):
            name = self.names[np.argwhere(self.errors <= 0)[0, 0]]
            raise InputError(f"a datum at {name} has an error of zero: give the errors a floor")


class Sites(PlacedData):
    """Observed values at places on the surface, with their standard deviations, in the result's units.

    Longitudes and latitudes are in degrees.

    `quantity` is a scalar harmonic field of the result, such as "topography", or "east_velocity" or
    "north_velocity" of a flow. Of a loading result the last time is taken.
    """

    quantity: str

    def __init__(
        self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, observed: ArrayLike, errors: ArrayLike
    ) -> None:
        self.quantity = quantity
        self.observed, self.errors = with_errors(observed, errors)
        self.longitude, self.latitude = np.asarray(longitude, float), np.asarray(latitude, float)
        if not self.longitude.shape == self.latitude.shape == self.observed.shape == (self.observed.size,):
            raise InputError("give lists of longitudes, latitudes and values, all of one length")
        if not (np.isfinite(self.longitude).all() and np.all(np.abs(self.latitude) <= 90)):
            raise InputError("give finite longitudes first, then latitudes from -90 to 90, both in degrees")
        self._place(None, self.longitude, self.latitude, self.observed)

    def predict(self, result: PyTree) -> Array:
        """The result's value of `quantity` at each site."""
        return at_sites(result, self.quantity, self.longitude, self.latitude)


def surprise(shared: Forecasts, misses: NumPyOrJax) -> Any:
    """The `misses[datum, ...]`, each less its forecast from those of its neighbours."""
    return misses - contract("dn,dn...->d...", like(shared.weights, misses), misses[shared.neighbours])
