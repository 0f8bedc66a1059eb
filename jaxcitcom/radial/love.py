"""Load and tidal Love numbers of a spherically symmetric, viscoelastic planet."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, contract, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.loading import LoveNumbers, Rotation, TimeGrid
from jaxcitcom.loading.response import PeriodicResponse
from jaxcitcom.loading.times import as_times
from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.materials.rheology import Branches
from jaxcitcom.radial import contour, deformation
from jaxcitcom.radial.deformation import Mode
from jaxcitcom.radial.elements import RadialElements

MAX_DEGREE = 100_000
"""The highest harmonic degree for which Love numbers may be asked."""


def love_numbers(
    planet: ViscoelasticPlanet,
    degrees: ArrayLike,
    times: ArrayLike | TimeGrid = 0.0,
    tidal: bool = False,
    rotation: Rotation | None = None,
) -> LoveNumbers:
    """Love numbers `[degree, time]` for a load, or a tide, that is applied at time 0 and held.

    Degrees and times are fixed; every number in the planet can be traced and differentiated.

    Args:
        times: seconds, in any order, where 0 is the elastic answer. With a `TimeGrid` the answer is that of
            the 3-D solver's time rule at each step, which shows the error of those steps.
        rotation: if given, degree 2 is taken at order 1, with polar wander, whose potential is part of k.
    """
    elements, modes = _modes(planet, degrees, tidal, rotation)
    if isinstance(times, TimeGrid):
        return LoveNumbers(*deformation.march(elements, planet, modes, times.lengths, times.ratios))
    times = as_times(times)
    if times.min() < 0:
        raise InputError("times count from when the load is applied, so they cannot be negative")
    timescales, weights = contour.convolution(times, np.zeros(1))
    laplace = transfer(elements, planet, modes, timescales)
    return LoveNumbers(*contract("cdn,nt->cdt", laplace, weights[0, :, :, 0]).real)


def periodic_response(
    planet: ViscoelasticPlanet, degrees: ArrayLike, periods: ArrayLike, tidal: bool = True
) -> PeriodicResponse:
    """Complex Love numbers, phase lag and dissipation `[degree, period]` under a periodic tide or load.

    `periods` are in seconds.
    """
    elements, modes = _modes(planet, degrees, tidal)
    if not is_traced(periods) and as_times(periods, "periods").min() <= 0:
        raise InputError("periods must be positive")
    frequency = 2 * np.pi / jnp.atleast_1d(jnp.asarray(periods, dtype=float))
    h, k, l = transfer(elements, planet, modes, -1j / frequency)
    # A load also does work by pressing on the surface as it moves.
    conjugate = k if tidal else k - h
    power = (2 * modes.degree[:, None] + 1) * planet.radius / (8 * np.pi * planet.gravitational_constant)
    lag = -jnp.angle(k if tidal else -k)
    return PeriodicResponse(LoveNumbers(h, k, l), lag, -conjugate.imag * frequency * power)


def fluid_love_numbers(
    planet: ViscoelasticPlanet, degrees: ArrayLike, tidal: bool = False, lithosphere: bool = True
) -> LoveNumbers:
    """Love numbers `[degree]` once all viscous stress has relaxed.

    Relaxed layers are taken as incompressible. That is the state of equilibrium, which a compressible
    layer lighter at depth than an adiabat would leave by overturning.

    Args:
        lithosphere: whether layers of infinite viscosity stay elastic. Without them the planet is in
            hydrostatic equilibrium, and l has no meaning.
    """
    elements, modes = _modes(planet, degrees, tidal)
    return LoveNumbers(*_fluid_limit(elements, bool(lithosphere), planet, modes))


def resolve_rotation(planet: ViscoelasticPlanet, rotation: Rotation) -> Rotation:
    """Return `rotation` with its fluid Love number k_f filled in, if it has none.

    The default is the tidal k2 of the planet in hydrostatic equilibrium.
    """
    if not isinstance(rotation, Rotation):
        raise InputError(f"rotation must be a Rotation or None, not {rotation!r}")
    if rotation.fluid_love_number is not None:
        return rotation
    k = fluid_love_numbers(planet, 2, tidal=True, lithosphere=False).k[0]
    return Rotation(k, rotation.angular_velocity)


def rotational_feedback(rotation: Rotation | None) -> RealNumber:
    """The factor 1 / (1 + k_f) of polar wander for a result of `resolve_rotation`, or 0 without rotation."""
    if rotation is None:
        return 0.0
    assert rotation.fluid_love_number is not None
    return 1 / (1 + rotation.fluid_love_number)


def _modes(
    planet: ViscoelasticPlanet, degrees: ArrayLike, tidal: bool, rotation: Rotation | None = None
) -> tuple[RadialElements, Mode]:
    """Check the degrees, and return radial elements that resolve them and the problem to solve for each."""
    if is_traced(degrees):
        raise InputError("degrees are fixed and cannot be traced: pass plain numbers or a NumPy array")
    degrees, lowest = np.array(degrees, ndmin=1), 2 if tidal else 1
    if degrees.ndim != 1 or not degrees.size or degrees.dtype.kind not in "iuf" or np.any(degrees % 1):
        raise InputError("degrees must be a list of whole numbers")
    if degrees.min() < lowest or degrees.max() > MAX_DEGREE:
        raise InputError(f"the degrees of a {'tide' if tidal else 'load'} run from {lowest} to {MAX_DEGREE}")
    elements = deformation.elements_for(planet, int(degrees.max()))
    feedback = rotational_feedback(rotation and resolve_rotation(planet, rotation))
    is_load = np.full(len(degrees), 1.0 - tidal)
    return elements, Mode(degrees.astype(float), is_load, feedback * (degrees == 2))


@partial(jax.jit, static_argnums=0)
def transfer(
    elements: RadialElements, planet: ViscoelasticPlanet, modes: Mode, timescales: NumPyOrJax
) -> Array:
    """The Love numbers (h, k, l) `[3, mode, timescale]` in the Laplace domain, at s = 1 / `timescales`."""
    return deformation.transfer(elements, *deformation.sample(planet, elements, modes), timescales)


@partial(jax.jit, static_argnums=(0, 1))
def _fluid_limit(
    elements: RadialElements, lithosphere: bool, planet: ViscoelasticPlanet, modes: Mode
) -> Array:
    """The Love numbers (h, k, l) `[3, mode]` once all viscous stress has relaxed.

    With `lithosphere`, layers of infinite viscosity stay elastic.
    """
    medium, modes = deformation.sample(planet, elements, modes)
    modulus, rate = medium.branches
    lasting = (modulus * (rate == 0)).sum(axis=0) * lithosphere
    # A trace of stiffness keeps the flow within each layer determined. It is in proportion to the
    # viscosity, as that of a Maxwell body is at late times, down to a floor that rounding sets.
    precision = jnp.finfo(modulus.dtype).eps
    viscosity = jax.lax.stop_gradient(jnp.where(rate > 0, modulus / rate, 0).sum(axis=0))
    relative = jnp.maximum(viscosity / jnp.maximum(viscosity.max(), precision), 1e-3) if lithosphere else 1.0
    relaxed = jnp.where(lasting > 0, lasting, precision**0.7 * relative)[None]
    medium = medium._replace(
        branches=Branches(relaxed, jnp.zeros_like(relaxed)), compliance=medium.compliance * (lasting > 0)
    )
    return deformation.transfer(elements, medium, modes, jnp.zeros(1))[..., 0]
