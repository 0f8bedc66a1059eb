"""Observations of glacial isostatic adjustment: past sea level, and present rates of uplift and gravity."""

import typing
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, like, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.geodesy import Frame, station_motion
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.field import pack, radians
from jaxcitcom.harmonics.tangential import local_frame
from jaxcitcom.inverse.observations import Coefficients, Observations, last_time, with_errors
from jaxcitcom.inverse.places import PlacedData, surprise
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.materials import EARTH_RADIUS, YEAR
from jaxcitcom.materials.plates import Plates
from jaxcitcom.mesh import Mesh
from jaxcitcom.radial.corrected import CorrectedResult

_ANY_ROTATION = np.radians(100) / (1e6 * YEAR)
"""The prior on a plate's rate of rotation, in rad/s, which is so wide that the data alone decide."""


class SeaLevels(PlacedData):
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
        miss, variance, weights = level - self.observed, spread**2, self.weights
        if self._reaches:
            # A limit says too little to forecast the errors of other data.
            own = self.errors.mean(axis=1) ** 2
            shared = self._forecasts(own, self.limits == 0)
            miss, weights = surprise(shared, miss), weights * self._limit_weights(own)
            variance += shared.variances - own + jnp.sum(shared.weights**2 * variance[shared.neighbours], 1)
        error = jnp.where(miss > 0, self.errors[:, 1], self.errors[:, 0])
        miss = jnp.where(miss * self.limits < 0, 0, miss)
        return weights * self._softened(miss / jnp.sqrt(error**2 + variance))

    def _limit_weights(self, own: np.ndarray) -> np.ndarray:
        """Weights `[datum]` by which limits that share an error count as one. Index points have 1."""
        covariance, limits = self._covariance(own), np.flatnonzero(self.limits)
        sizes, weights = np.sqrt(covariance(limits, limits)), np.ones(len(self))
        for limit, size in zip(limits, sizes, strict=True):
            weights[limit] = np.sum(covariance(np.array(limit), limits) / (size * sizes)) ** -0.5
        return weights


class _SurfaceMotion(PlacedData):
    """Data on the motion of the surface, which a 3-D result gives on its mesh."""

    mesh: Mesh | None
    plates: np.ndarray
    """The name of each station's plate if its rotation is a nuisance, and otherwise empty text."""
    _drift: float
    """The standard deviation in m/s of each component of the frame's drift."""

    def on(self, mesh: Mesh) -> Self:
        """The same data for results on this mesh. Motion is read from its surface, not from harmonics."""
        return replaced(self, mesh=mesh)

    def with_nuisance(self, drift: float = 0.0, plates: Plates | ArrayLike | None = None) -> Self:
        """The same data, with motions that no loading model predicts fitted and removed at every solve.

        Their uncertainty enters the posterior, since they are integrated out and not fixed.

        Args:
            drift: the standard deviation in m/s of each component of the velocity of the frame's origin.
            plates: for horizontal data, the name of each station's plate, one name for all, or `Plates`,
                whose outlines alone are used. Each plate turns freely.
        """
        if not 0 <= drift < 1e-8:
            raise InputError(f"the drift is in m/s, from 0 up, and cannot be {drift!r}")
        if plates is not None and self.observed.ndim == 1:
            raise InputError("a plate's rotation has no uplift: leave plates out")
        if isinstance(plates, Plates):
            plates = plates.names_at(self.longitude, self.latitude)
        names = self._each("" if plates is None else plates, "plate", str)
        return replaced(self, plates=names, _drift=float(drift))

    def nuisance(self, result: LoadingResponse) -> dict[str, np.ndarray]:
        """The fitted "drift" in m/s, and each plate's Euler vector in rad/s, from `with_nuisance`.

        The axes point to longitude 0, to 90 east and to the north pole.
        """
        sizes, design = self._nuisances()
        left = self._whitened(np.ravel(self.observed - np.asarray(self.predict(result))))
        fitted = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ left).reshape(-1, 3)
        return {name: size * part for (name, size), part in zip(sizes.items(), fitted, strict=True)}

    def residuals(self, result: LoadingResponse) -> Array:
        self.check_errors()
        residuals = self._whitened(jnp.ravel(self.predict(result) - self.observed))
        sizes, design = self._nuisances()
        if sizes:
            modes, gains, _ = np.linalg.svd(design, full_matrices=False)
            removed = like(modes * (1 - (1 + gains**2) ** -0.5), residuals)
            residuals -= contract("dk,ek,e->d", removed, like(modes, residuals), residuals)
        return self._softened(residuals)

    def _nuisances(self) -> tuple[dict[str, float], np.ndarray]:
        """The prior size of each nuisance vector, and the residuals `[datum, 3 x vector]` of that size."""
        east_north_up = np.stack(local_frame(*radians(self.longitude, self.latitude)), axis=1)
        sizes, columns = {}, [np.zeros((self.observed.size, 0))]
        if self._drift:
            sizes["drift"] = self._drift
            axes = east_north_up[:, 2] if self.observed.ndim == 1 else east_north_up
            columns.append(self._drift * axes.reshape(-1, 3))
        for name in filter(None, np.unique(self.plates).tolist()):
            sizes[name] = _ANY_ROTATION
            levers = EARTH_RADIUS * np.cross(east_north_up[:, 2:], east_north_up)
            columns.append((_ANY_ROTATION * levers * (self.plates == name)[:, None, None]).reshape(-1, 3))
        return sizes, self._whitened(np.hstack(columns)) if sizes else columns[0]

    def _place(
        self, names: ArrayLike | None, longitude: ArrayLike, latitude: ArrayLike, observed: ArrayLike
    ) -> None:
        super()._place(names, longitude, latitude, observed)
        self.plates, self._drift = self._each("", "plate", str), 0.0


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
        last = last_time(_loading(result))
        if isinstance(result, CorrectedResult):
            return result.at(self.longitude, self.latitude).uplift_rate[last]
        if not isinstance(result, LoadingResult):
            return result.uplift_rate[last].at(self.longitude, self.latitude)
        if self.mesh is None:
            raise InputError("uplift is read from the mesh of a 3-D result: give it with rates.on(mesh)")
        return self.mesh.evaluate(result.surface_velocity[:, last, 2], self.longitude, self.latitude)


class StationVelocities(_SurfaceMotion):
    """Velocities `[station, (east, north, up)]` in m/s at the result's last time, as GNSS measures them.

    `errors` are standard deviations of the same shape, and `frame` is "CM" or "CF", as in `geodesy`. No
    motion of plates is predicted: see `with_nuisance`. For a 3-D result use `on`.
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
        self.model_errors = np.zeros((*observed.shape, 0))

    def predict(self, result: LoadingResponse) -> NumPyOrJax:
        """The result's velocity in m/s at each station, at its last time."""
        if isinstance(result, LoadingResult) and self.mesh is None:
            raise InputError("motion is read from the mesh of a 3-D result: give it with velocities.on(mesh)")
        motion = station_motion(result, self.longitude, self.latitude, self.frame, rates=True, mesh=self.mesh)
        return motion[last_time(result)]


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
    return HarmonicField(*result.stokes_rates)[last_time(result)].truncate(degree)
