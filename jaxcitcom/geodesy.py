"""Loading results as geodesists use them: Stokes coefficients, water height and the motion of stations.

A frame is "CM", the centre of mass of the Earth with its loads, in which results are and satellites orbit;
or "CF", the centre of figure, which moves with the mean of the surface as a global network of stations does.
"""

import typing
from typing import Literal, NamedTuple

import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, like, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.field import pack, radians
from jaxcitcom.harmonics.tangential import local_frame
from jaxcitcom.loading.response import LoadingResponse, stokes_of
from jaxcitcom.loading.result import LoadingResult, surface_motion
from jaxcitcom.materials import EARTH_RADIUS, YEAR, ViscoelasticPlanet, earth_model
from jaxcitcom.mesh import Mesh
from jaxcitcom.radial import love_numbers

__all__ = ["MonthlyGravity", "gaussian_filter", "geocentre", "station_motion", "stokes", "water_height"]

Frame = Literal["CM", "CF"]
Stokes = tuple[NumPyOrJax, NumPyOrJax]
"""The fully normalised coefficients C and S, each `[..., l, m]`."""
_SEASONAL_YEARS = 2.0
"""The shortest record, in years, from which a trend is told apart from the seasons."""


class MonthlyGravity(NamedTuple):
    """The Earth's gravity field month by month, as `io.read_grace` gives it.

    Attributes:
        years: the middle of each month, in calendar years such as 2018.46.
        cos, sin: the Stokes coefficients C and S `[month, l, m]`.
        errors: their formal standard deviations, `[2, month, l, m]`.
    """

    years: np.ndarray
    cos: np.ndarray
    sin: np.ndarray
    errors: np.ndarray

    def trend(self) -> Stokes:
        """The rates of C and S per second, by least squares. From two years on, seasons are fitted too."""
        if len(self.years) < 2:
            raise InputError("a trend needs two months or more")
        since = self.years - self.years.mean()
        seasons = (1, 2) if np.ptp(since) >= _SEASONAL_YEARS and len(since) >= 12 else ()
        waves = [wave(2 * np.pi * n * since) for n in seasons for wave in (np.cos, np.sin)]
        weights = np.linalg.pinv(np.transpose([since, np.ones_like(since), *waves]))[0] / YEAR
        cos, sin = (np.tensordot(weights, part - part[0], 1) for part in (self.cos, self.sin))
        return cos, sin


def geocentre(result: LoadingResponse, *, rates: bool = False) -> NumPyOrJax:
    """The centre of mass as seen from the centre of figure, `[time, 3]` in metres, or with `rates` in m/s.

    The axes point to longitude 0, to 90 east and to the north pole.
    """
    _require_shell(result)
    uplift, flow = (
        (result.uplift_rate, result.horizontal_rate) if rates else (result.uplift, result.horizontal)
    )
    # The mean over the sphere of U rhat + grad V, for degree 1, is (U + 2 V) / 3 of the harmonic's vector.
    mean = pack((uplift.truncate(1) + 2**0.5 * flow.poloidal.truncate(1)) / 3)[..., 1, :]
    axes = mean[..., 0, 1], mean[..., 1, 1], -mean[..., 0, 0]
    return (3 / (4 * np.pi)) ** 0.5 * namespace(mean).stack(axes, axis=-1)


def stokes(result: LoadingResponse, frame: Frame = "CM", *, rates: bool = False) -> Stokes:
    """The change of the Stokes coefficients C and S `[time, l, m]`, or their rates per second.

    They are as in a result's `stokes_rates`. Degree 1 is zero in the frame "CM", and in "CF" it is the
    `geocentre` over sqrt(3) times the radius, as in GRACE's Technical Note 13.
    """
    _require_shell(result)
    cos, sin = stokes_of(result, rates)
    size = cos.shape[-1]
    places = np.zeros((3, 2, size, size))
    places[[0, 1, 2], [0, 1, 0], 1, [1, 1, 0]] = _is_of_figure(frame) / 3**0.5
    centre = geocentre(result, rates=rates) / result._figure.radius
    first = contract("tx,xclm->ctlm", centre, like(places, centre))
    higher = like(np.arange(size)[:, None] > 1, cos)
    return cos * higher + first[0], sin * higher + first[1]


def gaussian_filter(radius: float, max_degree: int, planet_radius: float = EARTH_RADIUS) -> np.ndarray:
    """The weight of each degree from 0 in a Gaussian mean that falls to a half at `radius` metres.

    The kernel is that of Jekeli (1981) and Wahr et al. (1998). A radius of 0 filters nothing.
    """
    from scipy.special import ive

    if not (radius == 0 or 1e3 <= radius <= np.pi * planet_radius):
        raise InputError(f"the filter's radius is in metres, 0 or from 1e3 up, and cannot be {radius:g}")
    if radius == 0:
        return np.ones(max_degree + 1)
    # Bessel functions give what Jekeli's recursion does, which loses all its digits at high degrees.
    sharpness = np.log(2) / (2 * np.sin(radius / planet_radius / 2) ** 2)
    return ive(np.arange(max_degree + 1) + 0.5, sharpness) / ive(0.5, sharpness)


def water_height(
    coefficients: Stokes,
    filter_radius: float = 0.0,
    *,
    planet: ViscoelasticPlanet | None = None,
    density: float = 1000.0,
) -> HarmonicField:
    """The layer of water, in metres, that would give these Stokes coefficients on an elastic planet.

    Rates give a rate. The coefficients may be a result's or GRACE's. Degree 0 is left out, and degree 1 is
    taken to be in the frame "CF".

    Args:
        filter_radius: that of the `gaussian_filter`, in metres.
        planet: the one whose elastic Love numbers apply, by default PREM.
        density: of the water, in kg/m3.
    """
    field = HarmonicField.from_convention(*coefficients, "geodetic")
    planet, degrees = planet or earth_model("PREM"), np.arange(1, max(field.max_degree, 1) + 1)
    weights = gaussian_filter(filter_radius, len(degrees), planet.radius)[1:]
    h, k, l = (number[:, 0] for number in love_numbers(planet, degrees))
    gain = (1 + k).at[0].set(-(h[0] + 2 * l[0]) / 3)
    per_load = 4 * np.pi * planet.gravitational_constant * gain / (2 * degrees + 1)
    factors = weights * planet.gravity_at(planet.radius) / (density * per_load)
    return field.truncate(len(degrees)).scale_degrees(namespace(factors).pad(factors, (1, 0)))


def station_motion(
    result: LoadingResponse,
    longitude: ArrayLike,
    latitude: ArrayLike,
    frame: Frame = "CM",
    *,
    rates: bool = False,
    mesh: Mesh | None = None,
) -> NumPyOrJax:
    """The displacement of stations `[time, *stations, (east, north, up)]` in metres, or with `rates` in m/s.

    The stations' fixed coordinates are in degrees. With the `mesh` of a 3-D result they are read from its
    elements, and otherwise as by `result.at`.
    """
    _require_shell(result)
    if mesh is not None and isinstance(result, LoadingResult):
        on_mesh = surface_motion(mesh, result, longitude, latitude)[rates]
        parts = [on_mesh[..., 1], -on_mesh[..., 0], on_mesh[..., 2]]
    else:
        stations = result.at(longitude, latitude)
        parts = [getattr(stations, name + "_rate" * rates) for name in ("east", "north", "uplift")]
    motion = namespace(*parts).stack(parts, axis=-1)
    if not _is_of_figure(frame):
        return motion
    directions = np.stack(local_frame(*radians(longitude, latitude)), axis=-2)
    return motion + contract("tx,...cx->t...c", geocentre(result, rates=rates), like(directions, motion))


def _is_of_figure(frame: str) -> bool:
    """Whether a frame is the centre of figure, and not the centre of mass."""
    if str(frame).upper() not in typing.get_args(Frame):
        raise InputError(f'the frame is "CM", the centre of mass, or "CF", that of figure, not {frame!r}')
    return frame.upper() == "CF"


def _require_shell(result: object) -> None:
    if not isinstance(result, LoadingResponse) or result.uplift is None:
        raise InputError("geodesy needs the result of a loading model on a whole shell, or of its twin")
