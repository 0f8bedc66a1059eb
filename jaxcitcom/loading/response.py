"""What loads and tides do to the surface, from the radial twin and the 3-D solver alike."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, like
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.loading.rotation import Rotation
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.materials import ViscoelasticPlanet


class LoveNumbers(NamedTuple):
    """The dimensionless response to a potential V of one harmonic. Below, g is the surface gravity.

    The uplift is h V / g, the potential of the deformation k V, and the horizontal displacement l / g
    times the gradient of V on the unit sphere. Degree 1 is in the centre-of-mass frame, where k = -1.
    """

    h: Inexact[Array, "..."]
    k: Inexact[Array, "..."]
    l: Inexact[Array, "..."]


class PeriodicResponse(eqx.Module):
    """The steady response to a potential V cos(omega t) of one harmonic.

    From the radial twin each array is `[degree, period]`.

    Attributes:
        love_numbers: complex; the uplift is the real part of h exp(i omega t) V / g.
        phase_lag: radians by which the potential of the deformation trails its elastic phase.
            The quality factor Q is 1 / sin(phase_lag).
        dissipation: mean power in W for a coefficient V of 1 m2/s2. It grows as V^2.
    """

    love_numbers: LoveNumbers
    phase_lag: Float[Array, "..."]
    dissipation: Float[Array, "..."]


class Stations(NamedTuple):
    """Displacement and geoid change at stations, `[time, *points]` in metres, and their rates in m/s."""

    uplift: NumPyOrJax
    east: NumPyOrJax
    north: NumPyOrJax
    geoid: NumPyOrJax
    uplift_rate: NumPyOrJax
    east_rate: NumPyOrJax
    north_rate: NumPyOrJax
    geoid_rate: NumPyOrJax


class Figure(NamedTuple):
    """What turns a geoid into Stokes coefficients, in metres.

    Attributes:
        radius: the planet's.
        bulge: the geoid coefficient that a radian of polar motion adds.
        tide: the geoid of the tide's own potential, `[value or rate per second, time, l, m]`, or None.
    """

    radius: float
    bulge: RealNumber
    tide: HarmonicField | None = None


def figure_of(planet: ViscoelasticPlanet, rotation: Rotation | None, tide: HarmonicField | None) -> Figure:
    """The `Figure` of a planet, whose bulge is zero without rotation. `tide` is a potential in m2/s2."""
    potential = 0.0 if rotation is None else rotation.potential_per_radian(planet.radius)
    gravity = planet.gravity_at(planet.radius)
    height = None if tide is None else tide.truncate(tide.max_degree, 2) / gravity
    return Figure(planet.radius, potential / gravity, height)


class LoadingResponse(eqx.Module):
    """The motion of the surface at each of `times`, in metres and seconds, in the centre-of-mass frame.

    At the time of a jump, values and rates are those just after it. At any other knot of the forcing,
    rates are those just before it.

    Attributes:
        geoid: the change of potential over surface gravity. It includes the potentials of the load
            itself, of the tide and of polar wander.
        polar_motion: radians toward longitudes 0 and 90 east; zero for a planet that does not rotate.
        sea: sea level, if the forcing has an ocean.
    """

    times: Float[NumPyOrJax, " time"]
    uplift: HarmonicField
    geoid: HarmonicField
    horizontal: VectorHarmonics
    polar_motion: Float[Array, "time 2"]
    uplift_rate: HarmonicField
    geoid_rate: HarmonicField
    horizontal_rate: VectorHarmonics
    polar_motion_rate: Float[Array, "time 2"]
    sea: SeaLevel | None
    _figure: Figure = eqx.field(repr=False)

    @property
    def stokes_rates(self) -> tuple[NumPyOrJax, NumPyOrJax]:
        """The rates of the Stokes coefficients C and S, each `[time, l, m]` per second.

        They are in the geodetic convention, and as a satellite sees them: without the tide's own potential
        and the centrifugal one of polar motion.
        """
        return stokes_of(self, rates=True)

    @property
    def j2_rate(self) -> Float[NumPyOrJax, " time"]:
        """The rate of change of the oblateness J2 = -sqrt(5) C20, per second."""
        return -np.sqrt(5) * self.stokes_rates[0][:, 2, 0]

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> Stations:
        """The motion of stations, whose fixed coordinates are in degrees."""
        where = longitude, latitude
        return Stations(
            self.uplift.at(*where),
            *self.horizontal.at(*where),
            self.geoid.at(*where),
            self.uplift_rate.at(*where),
            *self.horizontal_rate.at(*where),
            self.geoid_rate.at(*where),
        )


def stokes_of(result: LoadingResponse, rates: bool) -> tuple[NumPyOrJax, NumPyOrJax]:
    """The change of the Stokes coefficients C and S of the masses alone, or their rates per second."""
    (radius, bulge, tide), field = result._figure, result.geoid_rate if rates else result.geoid
    if tide is not None:
        field = field - tide[int(rates)].truncate(field.max_degree)
    geoid = pack(field.truncate(max(field.max_degree, 2)))
    degree, pole = np.arange(geoid.shape[-1]), result.polar_motion_rate if rates else result.polar_motion
    is_polar = like((degree[:, None] == 2) & (degree == 1), geoid)
    masses = unpack(geoid - (bulge * pole)[..., None, None] * is_polar)
    return (masses / radius).to_convention("geodetic")
