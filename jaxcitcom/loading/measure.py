"""Love numbers read off the result of a run that one harmonic forced."""

import numbers
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, contract, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.field import pack
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.response import LoadingResponse, LoveNumbers, PeriodicResponse
from jaxcitcom.materials import ViscoelasticPlanet


class ForcedModel(Protocol):
    """The parts of a 3-D or radial loading model that are needed to measure its Love numbers."""

    @property
    def planet(self) -> ViscoelasticPlanet: ...

    @property
    def forcing(self) -> Forcing: ...

    @property
    def times(self) -> np.ndarray: ...


class MeasuredLoveNumbers(NamedTuple):
    """`LoveNumbers` at each time, and how far the response strays into other harmonics.

    A dispersion error is the largest other coefficient of the uplift, or of the potential, scaled as h or k
    is. On a spherically symmetric planet it measures the error of the mesh.
    """

    h: Array
    k: Array
    l: Array
    h_dispersion: Array
    k_dispersion: Array


def measure_love_numbers(
    model: ForcedModel, result: LoadingResponse, degree: int, order: int = 0
) -> MeasuredLoveNumbers:
    """Love numbers `[time]` of a solved model: its response in one harmonic over the forcing potential.

    The model needs a load or a tide in harmonics, but not both, and no ice.
    """
    forced, responses, others = _series(model, result, degree, order)
    size = jnp.sum(forced**2, axis=-1)
    h, total, l = jnp.sum(responses * forced, axis=-1) / size
    return MeasuredLoveNumbers(h, total - 1, l, *(others / jnp.sqrt(size)))


def measure_periodic_response(
    model: ForcedModel, result: LoadingResponse, period: float, degree: int, order: int = 0
) -> PeriodicResponse:
    """Complex Love numbers, phase lag and dissipation of one harmonic, fitted to a 3-D run's last cycle.

    The last `period`, in seconds, must hold 8 or more of the model's times. A constant and a trend are fitted
    too, which takes out what is left of the start of the run.
    """
    times = np.asarray(model.times)
    last = np.flatnonzero(times > times.max() - period * (1 - 1e-9))
    if len(last) < 8 or np.ptp(times[last]) < 0.75 * period:
        raise InputError("the model needs 8 or more times, spread over the whole of the last period")
    phase = 2 * np.pi * times[last] / period
    waves = np.cos(phase), np.sin(phase), np.ones_like(phase)
    cosine, sine, *_ = np.linalg.pinv(np.stack([*waves, phase - phase.mean()], axis=1))
    mean = np.linalg.pinv(np.stack([*waves, np.cos(2 * phase), np.sin(2 * phase)], axis=1))[2]
    forced, responses, _ = _series(model, result, degree, order)
    forced, responses = (
        contract("t,...tc->...c", cosine - 1j * sine, x[..., last, :]) for x in (forced, responses)
    )
    size = jnp.sum(jnp.abs(forced) ** 2)
    h, total, l = jnp.sum(responses * forced.conj(), axis=-1) / size
    if not hasattr(result, "dissipation"):
        raise InputError("this takes a 3-D result: the radial twin has periodic_response")
    lag = -jnp.angle(total - 1 if model.forcing.load is None else 1 - total)
    dissipation = jnp.sum(mean * result.dissipation[last]) / size
    return PeriodicResponse(LoveNumbers(h, total - 1, l), lag, dissipation)


def _series(
    model: ForcedModel, result: LoadingResponse, degree: int, order: int
) -> tuple[NumPyOrJax, Array, Array]:
    """The time series of one harmonic from which Love numbers are measured, all in m2/s2.

    Returns:
        The forcing potential `[time, (cos, sin)]`.
        The responses `[3, time, (cos, sin)]`: g times the uplift, the geoid, and the scalar whose gradient on
            the unit sphere is the poloidal displacement.
        The largest coefficient `[2, time]` of any other harmonic, in g times the uplift and the geoid.
    """
    planet, load, tide = model.planet, model.forcing.load, model.forcing.tide
    if result.uplift is None or (load is None) == (tide is None):
        raise InputError("Love numbers need a whole shell, and a load or a tide but not both")
    if model.forcing.ice is not None:
        raise InputError("the response to the ice and its ocean would pass for Love numbers: leave them out")
    history, highest = load or tide, min(result.uplift.max_degree, model.forcing.max_degree)
    field = history.at(model.times)  # type: ignore[union-attr]
    are_whole = all(isinstance(n, numbers.Integral) for n in (degree, order))
    if not (are_whole and 0 <= order <= degree <= highest):
        raise InputError(f"need whole numbers with 0 <= order <= degree <= {highest}")
    forced = pack(field)[..., degree, order]
    if degree < (1 if tide is None else 2) or not (is_traced(forced) or np.any(forced)):
        raise InputError(f"nothing forces degree {degree}, order {order}")
    if tide is None:
        forced *= 4 * np.pi * planet.gravitational_constant * planet.radius / (2 * degree + 1)
    horizontal = result.horizontal.poloidal / np.sqrt(degree * (degree + 1))
    fields = planet.gravity_at(planet.radius) * jnp.stack(
        [pack(f) for f in (result.uplift, result.geoid, horizontal)]
    )
    others = jnp.abs(fields[:2]).at[..., degree, order].set(0).max(axis=(-3, -2, -1))
    return forced, fields[..., degree, order], others
