"""Observations of glacial isostatic adjustment: past sea level, and present rates of uplift and gravity."""

import abc
import difflib
import fnmatch
import typing
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.geodesy import Frame, station_motion
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.field import pack
from jaxcitcom.inverse.observations import Coefficients, Observations, with_errors
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.mesh import Mesh


class _Places(Observations):
    """Data at named places. Every array has one row for each datum."""

    names: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    observed: np.ndarray
    errors: np.ndarray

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


class SeaLevels(_Places):
    """Relative sea level in metres, positive where the sea stood above today's, at `times` in seconds.

    Give ages as negative times. The error of an age counts as the change of the predicted level over it,
    which is the distance to the curve in both errors, to first order.

    Args:
        errors: standard deviations, or `[datum, 2]` of those downward and upward.
        time_errors: standard deviations in seconds.
        limits: 0 for an index point. -1 for a marine limit, which the sea was above, and 1 for a terrestrial
            one, which it was below. A limit has no residual while the prediction is on its right side.
        names: of the sites.
    """

    times: np.ndarray
    time_errors: np.ndarray
    limits: np.ndarray
    weights: np.ndarray

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        times: ArrayLike,
        observed: ArrayLike,
        errors: ArrayLike,
        time_errors: ArrayLike = 0.0,
        limits: ArrayLike = 0,
        names: ArrayLike | None = None,
    ) -> None:
        self._place(names, longitude, latitude, observed)
        self.times = self._each(times, "time")
        self.time_errors = self._each(time_errors, "time error", least=0)
        sides = np.transpose(errors) if np.shape(errors) == (len(self), 2) else (errors, errors)
        self.errors = np.stack([self._each(side, "error", least=0) for side in sides], axis=1)
        self.limits, self.weights = self._each(limits, "limit"), np.ones(len(self))
        if not np.isin(self.limits, (-1, 0, 1)).all():
            raise InputError("limits are 0 for an index point, -1 for a marine and 1 for a terrestrial limit")

    def with_site_weight(self, independent: float) -> Self:
        """The same data with `weights`, so that no site counts for more than `independent` points.

        The points of one site share the errors of the ice model, so a hundred say little more than ten.
        """
        if not 0 < independent < np.inf:
            raise InputError("the number of independent points must be positive")
        _, site, counts = np.unique(self.names, return_inverse=True, return_counts=True)
        return replaced(self, weights=np.sqrt(np.minimum(independent / counts[site], 1)))

    def predict(self, result: LoadingResponse) -> NumPyOrJax:
        """The result's relative sea level in metres at the place and time of each datum."""
        return _sea(result).at(self.longitude, self.latitude, self.times)

    def residuals(self, result: LoadingResponse) -> Array:
        self.check_errors()
        return self.stated_residuals(result)

    def stated_residuals(self, result: LoadingResponse) -> Array:
        """The weighted residuals `[datum]`, as from `residuals` but without its check of the errors.

        The residual of a datum that has no error at all is not finite.
        """
        sea = _sea(result)
        ends = self.times + np.array([[-1], [1]]) * self.time_errors
        ends = np.clip(ends, sea.times.min(), sea.times.max())
        level, early, late = sea.at(self.longitude, self.latitude, np.vstack([self.times, ends]))
        span = ends[1] - ends[0]
        spread = (late - early) * np.divide(self.time_errors, span, out=np.zeros(len(self)), where=span > 0)
        miss = level - self.observed
        error = jnp.where(miss > 0, self.errors[:, 1], self.errors[:, 0])
        return self.weights * jnp.where(miss * self.limits < 0, 0, miss) / jnp.sqrt(error**2 + spread**2)


class _SurfaceMotion(_Places):
    """Data on the motion of the surface, which a 3-D result gives on its mesh."""

    mesh: Mesh | None

    def on(self, mesh: Mesh) -> Self:
        """The same data for results on this mesh. Motion is read from its surface, not from harmonics."""
        return replaced(self, mesh=mesh)

    @abc.abstractmethod
    def predict(self, result: LoadingResponse) -> NumPyOrJax:
        """The result's velocities in m/s, shaped like `observed`."""

    def residuals(self, result: LoadingResponse) -> Array:
        self.check_errors()
        return jnp.ravel((self.predict(result) - self.observed) / self.errors)


class UpliftRates(_SurfaceMotion):
    """Rates of uplift in m/s at the result's last time, as GNSS measures them from the centre of mass.

    `errors` are standard deviations. For a 3-D result use `on`.
    """

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        observed: ArrayLike,
        errors: ArrayLike,
        names: ArrayLike | None = None,
    ) -> None:
        self._place(names, longitude, latitude, observed)
        self.errors, self.mesh = self._each(errors, "error", least=0), None

    def predict(self, result: LoadingResponse) -> NumPyOrJax:
        """The result's rate of uplift in m/s at each site, at its last time."""
        if not isinstance(_loading(result), LoadingResult):
            return result.uplift_rate[-1].at(self.longitude, self.latitude)
        if self.mesh is None:
            raise InputError("uplift is read from the mesh of a 3-D result: give it with rates.on(mesh)")
        uplift = typing.cast(LoadingResult, result).surface_velocity[:, -1, 2]
        return self.mesh.evaluate(uplift, self.longitude, self.latitude)


class StationVelocities(_SurfaceMotion):
    """Velocities `[station, (east, north, up)]` in m/s at the result's last time, as GNSS measures them.

    `errors` are standard deviations of the same shape, and `frame` is "CM" or "CF", as in `geodesy`. No
    motion of plates is predicted. For a 3-D result use `on`.
    """

    frame: Frame

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        observed: ArrayLike,
        errors: ArrayLike,
        names: ArrayLike | None = None,
        frame: Frame = "CM",
    ) -> None:
        observed = with_errors(observed, 1.0)[0]
        if observed.shape[1:] != (3,) or np.shape(errors) not in ((), (3,), observed.shape):
            raise InputError("give velocities and their errors as [station, (east, north, up)]")
        self._place(names, longitude, latitude, observed[:, 2])
        parts = np.broadcast_to(errors, observed.shape).T
        self.errors = np.stack([self._each(part, "error", least=0) for part in parts], axis=1)
        self.observed, self.frame, self.mesh = observed, frame, None

    def predict(self, result: LoadingResponse) -> NumPyOrJax:
        """The result's velocity in m/s at each station, at its last time."""
        if isinstance(result, LoadingResult) and self.mesh is None:
            raise InputError("motion is read from the mesh of a 3-D result: give it with velocities.on(mesh)")
        return station_motion(result, self.longitude, self.latitude, self.frame, rates=True, mesh=self.mesh)[
            -1
        ]


class ZonalRates(Observations):
    """Rates per second of the unnormalised zonals J_l at the result's last time. Degree 2 is J2-dot."""

    degrees: np.ndarray
    observed: np.ndarray
    errors: np.ndarray

    def __init__(self, degrees: ArrayLike, observed: ArrayLike, errors: ArrayLike) -> None:
        self.degrees = np.atleast_1d(degrees)
        self.observed, self.errors = with_errors(np.atleast_1d(observed), errors)
        if (
            self.degrees.shape != self.observed.shape
            or self.degrees.dtype.kind != "i"
            or self.degrees.min() < 2
        ):
            raise InputError("give a whole degree, 2 or more, for each rate")

    def predict(self, result: LoadingResponse) -> Array:
        """The result's rate of J_l per second for each of the `degrees`, at its last time."""
        return -np.sqrt(2 * self.degrees + 1) * _stokes(result, self.degrees.max()).cos[self.degrees, 0]

    def residuals(self, result: LoadingResponse) -> Array:
        return (self.predict(result) - self.observed) / self.errors


class StokesRates(Coefficients):
    """Rates per second `[l, m]` of the fully normalised Stokes coefficients at the result's last time.

    `errors` and `degrees` are as in `Coefficients`.
    """

    def __init__(
        self, cos: ArrayLike, sin: ArrayLike, errors: ArrayLike, degrees: tuple[int, int] | None = None
    ) -> None:
        super().__init__("stokes_rates", HarmonicField(cos, sin), errors, degrees)

    def predict(self, result: LoadingResponse) -> Array:
        """The result's rates per second of the Stokes coefficients in use, flat like `observed`."""
        return pack(_stokes(result, self.field.max_degree))[self.used]


def _loading(result: object) -> LoadingResponse:
    """The result itself, checked to be that of a loading model."""
    if not isinstance(result, LoadingResponse):
        raise InputError(f"these data need the result of a loading model, not a {type(result).__name__}")
    return result


def _sea(result: LoadingResponse) -> SeaLevel:
    """The sea level of a loading result, which must have one."""
    if _loading(result).sea is None:
        raise InputError("sea-level data need a model whose forcing has ice and an ocean")
    return typing.cast(SeaLevel, result.sea)


def _stokes(result: LoadingResponse, degree: int) -> HarmonicField:
    """The rates per second of the Stokes coefficients up to `degree`, at the result's last time."""
    if _loading(result).geoid_rate is None or result.geoid_rate.max_degree < degree:
        raise InputError(f"the data reach degree {degree}: use a whole shell, with that max_degree or more")
    return HarmonicField(*result.stokes_rates)[-1].truncate(degree)
