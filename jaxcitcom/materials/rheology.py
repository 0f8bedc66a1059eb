"""Linear viscoelasticity as Maxwell branches in parallel, in the Laplace domain and in time.

Branch i has a modulus mu_i and a relaxation rate r_i. The deviatoric stress is the sum of the s_i in

    ds_i/dt + r_i s_i = 2 mu_i de/dt,

where e is the deviatoric strain. Everything here is pointwise, on arrays of any shape.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxcitcom.arrays import RealNumber, is_traced, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.materials import spectra
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile, as_profile, require_positive


class Branches(NamedTuple):
    """The shear modulus and relaxation rate of each Maxwell branch at a set of points, `[branch, *points]`.

    A branch whose rate is 0 is elastic.
    """

    modulus: Float[Array, "branch *points"]
    rate: Float[Array, "branch *points"]

    def laplace_modulus(self, timescale: ArrayLike) -> Array:
        """The total shear modulus `[*points]` in the Laplace domain, at s = 1 / `timescale`.

        The timescale may be complex. A timescale of 0 gives the elastic modulus.
        """
        return (self.modulus / (1 + self.rate * timescale)).sum(axis=0)

    def step(self, length: ArrayLike, ratio: ArrayLike, from_rest: ArrayLike = False) -> "RelaxationStep":
        """The coefficients that advance the stress over one time step. A step of `length` 0 is elastic.

        The strain is taken as the parabola through its last two values and the new one, and the equation
        is integrated exactly along it. The rule is of third order in steps shorter than the Maxwell time,
        and tends to BDF2 for a viscous fluid in far longer ones.

        Args:
            ratio: this step's length over the previous one's. Give 0 after a jump, when the past says
                nothing of the strain rate: the strain is then taken as linear.
            from_rest: the step is the first under a load that grows from nothing. It is then the stress
                that is linear, while the strain turns from linear to quadratic within a Maxwell time.
        """
        elapsed = self.rate * length
        mean, tilt = _kernel_moments(elapsed)
        mean = jnp.where(from_rest, 2 / (2 + elapsed), mean)
        curvature = self.modulus * tilt * (ratio / (1 + ratio))
        return RelaxationStep(jnp.exp(-elapsed), self.modulus * mean + curvature, curvature * ratio)


class RelaxationStep(NamedTuple):
    """The coefficients that advance the stress of Maxwell branches over one time step.

    The new deviatoric stress is 2 `modulus` x the strain increment + `memory`. The coefficients are
    `[branch, *points]`, and must broadcast against a stress `[branch, ...]`. The state to carry is that
    stress and the last increment of deviatoric strain, both zero at first.

    Attributes:
        decay: the fraction of a branch's stress that is left after the step.
        stiffness: the modulus that multiplies this step's strain increment.
        lag: the modulus that multiplies the previous step's increment, whose stress is subtracted.
    """

    decay: Array
    stiffness: Array
    lag: Array

    @property
    def modulus(self) -> Array:
        """The effective shear modulus `[*points]` of the step, summed over the branches. It is positive."""
        return self.stiffness.sum(axis=0)

    def memory(self, stress: Array, previous_increment: Array) -> Array:
        """The total stress at the end of the step if the strain does not change during it."""
        return self.advance(stress, previous_increment, 0.0).sum(axis=0)

    def advance(self, stress: Array, previous_increment: Array, increment: ArrayLike) -> Array:
        """The deviatoric stress `[branch, ...]` at the end of the step, from the `stress` at its start.

        `previous_increment` and `increment` are the changes of deviatoric strain in the last step and in
        this.
        """
        return self.decay * stress + 2 * (self.stiffness * increment - self.lag * previous_increment)


def _kernel_moments(a: Array) -> tuple[Array, Array]:
    """The integrals of exp(-a (1 - x)) against 1 and against 2 x - 1, for x from 0 to 1."""
    # The closed forms cancel for small a, and each side of `where` must stay finite for the gradient.
    is_small = a < 0.5
    small, large = jnp.where(is_small, a, 0), jnp.where(is_small, 1, a)
    mean = -jnp.expm1(-large) / large
    tilt = 2 * (1 - mean) / large - mean
    series = jnp.zeros_like(small)
    for n in range(14, 2, -1):
        series = 1 / factorial(n) - small * series
    second = 0.5 - small * series
    mean = jnp.where(is_small, 1 - small * second, mean)
    return mean, jnp.where(is_small, small * (second - 2 * series), tilt)


def relaxation_rate(shear_modulus: ArrayLike, viscosity: ArrayLike) -> Array:
    """The inverse of the Maxwell time: shear modulus over viscosity, and 0 where viscosity is infinite."""
    elastic = jnp.isinf(viscosity)
    # The derivative of a quotient squares the viscosity, which overflows float32.
    rate = jnp.exp(jnp.log(shear_modulus) - jnp.log(jnp.where(elastic, shear_modulus, viscosity)))
    return jnp.where(elastic, 0, rate)


def _check_spectrum(exponent: RealNumber, shortest_period: float, **positive: RealNumber) -> None:
    """Refuses the untraced parameters of a transient rheology that are out of range."""
    for name, value in (positive | {"exponent": exponent}).items():
        if not is_traced(value):
            require_positive(value, name)
    if not is_traced(exponent) and not 0.05 <= exponent <= 0.5:
        raise InputError(f"the exponent must be from 0.05 to 0.5, not {exponent}")
    if is_traced(shortest_period) or not 1e-12 <= shortest_period <= 1:
        raise InputError("shortest_period is a fixed number of Maxwell times, from 1e-12 to 1")


class Rheology(eqx.Module):
    """A generalised Maxwell body, relative to the elastic shear modulus mu and the viscosity eta.

    Branch i has the modulus `weights[i]` mu and the relaxation rate `rates[i]` mu / eta. Each entry is a
    number or a `RadialProfile`, and the weights sum to 1. The default is the Maxwell body.
    """

    weights: tuple[RadialProfile, ...]
    rates: tuple[RadialProfile, ...]

    def __init__(
        self, weights: Sequence[NumberOrProfile] = (1.0,), rates: Sequence[NumberOrProfile] = (1.0,)
    ) -> None:
        if len(weights) != len(rates) or not len(rates):
            raise InputError(f"give one rate for each weight, not {len(rates)} for {len(weights)}")
        self.weights = tuple(as_profile(weight, "a branch's weight") for weight in weights)
        self.rates = tuple(as_profile(rate, "a branch's rate") for rate in rates)
        if is_traced(self):
            return
        values = np.concatenate([profile.values for profile in (*self.weights, *self.rates)])
        if not np.all((values >= 0) & (values < np.inf)):
            raise InputError("the weights and rates of a rheology must be finite and not negative")
        radii = np.concatenate([weight.radii for weight in self.weights])
        total = sum(weight.at(radii) for weight in self.weights) if len(rates) > 1 else self.weights[0].values
        if not is_traced(total) and not np.allclose(total, 1, atol=1e-5):
            raise InputError("the weights of a rheology share out the shear modulus: they must sum to 1")

    @classmethod
    def burgers(
        cls, modulus_ratio: npt.ArrayLike, viscosity_ratio: npt.ArrayLike, radii: npt.ArrayLike | None = None
    ) -> "Rheology":
        """A Burgers rheology: Maxwell and Kelvin bodies in series. The ratios are Kelvin over Maxwell.

        With `radii`, the bottoms of layers, the ratios are arrays. A layer whose `viscosity_ratio` is
        infinite is a Maxwell body.
        """
        xp = namespace(modulus_ratio, viscosity_ratio)
        stiffness, drag = xp.broadcast_arrays(xp.asarray(modulus_ratio), xp.asarray(viscosity_ratio))
        if not is_traced([stiffness, drag]) and not np.all(
            (stiffness > 0) & (stiffness < np.inf) & (drag > 0)
        ):
            raise InputError("the ratios of a Burgers body must be positive, and that of the moduli finite")
        # The rates are the roots of r^2 - total r + product.
        total, product = 1 + (1 + stiffness) / drag, stiffness / drag
        gap = xp.sqrt(total**2 - 4 * product)
        fast = (total + gap) / 2
        share = (fast - product) / gap
        parts = [share, 1 - share, fast, product / fast]
        if radii is not None:
            parts = [RadialProfile.layers(radii, part) for part in parts]
        return cls(parts[:2], parts[2:])

    @classmethod
    def andrade(
        cls, exponent: RealNumber = 1 / 3, time_ratio: RealNumber = 1.0, shortest_period: float = 1e-7
    ) -> "Rheology":
        """Andrade's rheology: a strain of 1 + (t / `time_ratio`)^`exponent` + t under a unit stress.

        Strain is in elastic strains, and all times are in Maxwell times. The result has 1.5 branches for each
        decade. Its complex modulus is within 0.3 % at all periods from `shortest_period` up, or 1 % if
        `time_ratio` is under 1. A day is 6e-6 Maxwell times at 1e21 Pa s. In 3-D each branch stores a stress,
        so raise `shortest_period` to a time step over the longest Maxwell time that matters.
        """
        _check_spectrum(exponent, shortest_period, time_ratio=time_ratio)
        if not is_traced(time_ratio) and time_ratio < 0.1:
            raise InputError(f"time_ratio must be 0.1 or more, not {time_ratio}")
        return cls._of_chain(spectra.andrade_chain(exponent, time_ratio, shortest_period))

    @classmethod
    def extended_burgers(
        cls, strength: RealNumber, exponent: RealNumber, band: npt.ArrayLike, shortest_period: float = 1e-7
    ) -> "Rheology":
        """The extended Burgers rheology: a Maxwell body in series with a band of Kelvin bodies.

        Args:
            strength: the transient strain, once complete, over the elastic strain. Papers call it Delta.
            exponent: the spectrum of retardation times goes as time^(`exponent` - 1).
            band: the shortest and the longest retardation time, in Maxwell times. Both are fixed.
            shortest_period: as in `andrade`. The error is 0.3 % at most, for a strength up to 4.
        """
        _check_spectrum(exponent, shortest_period, strength=strength)
        if is_traced(band) or np.shape(band) != (2,) or not 0 < np.ravel(band)[0] < np.ravel(band)[1] <= 1e3:
            raise InputError(
                "band is the shortest and the longest time: two fixed numbers up to 1000 Maxwell times"
            )
        low, high = np.ravel(band).tolist()
        return cls._of_chain(spectra.band_chain(strength, exponent, (low, high), shortest_period))

    @classmethod
    def _of_chain(cls, chain: spectra.KelvinChain) -> "Rheology":
        """The body that equals a chain of Kelvin bodies in series with the Maxwell body."""
        weights, rates = spectra.maxwell_branches(chain)
        return cls(list(weights), list(rates))

    def branches(self, radius: npt.ArrayLike, shear_modulus: ArrayLike, viscosity: ArrayLike) -> Branches:
        """The modulus and relaxation rate `[branch, *points]` of each Maxwell branch at a set of points.

        The points' `radius`, elastic `shear_modulus` and `viscosity` broadcast together.
        """
        rate = relaxation_rate(shear_modulus, viscosity)
        modulus = jnp.broadcast_to(shear_modulus, rate.shape)
        return Branches(
            jnp.stack([weight.at(radius).astype(rate.dtype) * modulus for weight in self.weights]),
            jnp.stack([multiple.at(radius).astype(rate.dtype) * rate for multiple in self.rates]),
        )
