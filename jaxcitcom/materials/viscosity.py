"""Viscosity laws for flow, convection and loading. Each takes the viscosity so far and the local
`Conditions`, and returns it changed. Any function or `equinox.Module` that does so is a law too.

A parameter is a number, or a `RadialProfile` that gives it layer by layer. All are in the model's units.
"""

import typing
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, floating, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile, as_profile

__all__ = [
    "Arrhenius",
    "CompositionDependent",
    "Conditions",
    "FrankKamenetskii",
    "Limits",
    "Melting",
    "PowerLaw",
    "WeakChannel",
    "Yielding",
]


class Conditions(NamedTuple):
    """The local conditions that a viscosity law may read, as arrays at the Gauss points.

    The arrays broadcast against the viscosity, and are in the model's units.

    Attributes:
        temperature: in a flow or loading model, its `temperature`.
        radius: the height in a box, except in a loading model, where it is always the radius in the planet.
        composition: the share of each flavour of tracer along a first axis, or None without tracers.
        strain_rate: the second invariant, sqrt(e:e / 2). A law that reads it makes the flow nonlinear.
            In a loading model it is the rate of viscous strain. It is None when no law reads it.
    """

    temperature: Array
    depth: np.ndarray
    radius: np.ndarray
    composition: Array | None
    strain_rate: Array | None


def parameter(
    value: NumberOrProfile, name: str, least: float = -np.inf, strict: bool = False, infinite: bool = False
) -> RadialProfile:
    """Convert a law's parameter, a number or a profile, to a profile and check its range.

    Values must be at least `least`, or above it if `strict`, and finite unless `infinite` is set. Traced
    values are not checked. An `InputError` calls the parameter `name`.
    """
    profile = as_profile(value, name)
    if not is_traced(profile):
        values = np.asarray(profile.values)
        too_low = np.any(values <= least if strict else values < least)
        if too_low or not (infinite or np.isfinite(values).all()):
            bound = "" if np.isinf(least) else f" and {'above' if strict else 'at least'} {least:g}"
            raise InputError(f"{name} must be finite{bound}")
    return profile


def temperature_range(limits: ArrayLike | None) -> NumPyOrJax | None:
    """Check a pair (least, greatest) of temperatures and return it as an array `[2]`. None stays None."""
    if limits is None:
        return None
    limits = floating(limits)
    if limits.shape != (2,) or not (is_traced(limits) or limits[0] < limits[1]):
        raise InputError("temperature_limits are the least and then the greatest temperature")
    return limits


def _temperature(at: Conditions, limits: NumPyOrJax | None) -> Array:
    """The temperature of the conditions `at`, clipped to the (least, greatest) `limits` if there are any."""
    return at.temperature if limits is None else jnp.clip(at.temperature, limits[0], limits[1])


class FrankKamenetskii(eqx.Module):
    """A viscosity law that is exponential in temperature and depth.

    It multiplies the viscosity by exp(`activation` (`reference_temperature` - T) + `depth_rate` depth). This
    is the law of Zhong et al. (2008), whose contrast is exp(activation). T is first held within
    `temperature_limits`, if they are given.
    """

    activation: RadialProfile
    reference_temperature: RadialProfile
    depth_rate: RadialProfile
    temperature_limits: NumPyOrJax | None

    def __init__(
        self,
        activation: NumberOrProfile,
        reference_temperature: NumberOrProfile = 0.5,
        depth_rate: NumberOrProfile = 0.0,
        temperature_limits: ArrayLike | None = None,
    ) -> None:
        self.activation = parameter(activation, "activation")
        self.reference_temperature = parameter(reference_temperature, "reference_temperature")
        self.depth_rate = parameter(depth_rate, "depth_rate")
        self.temperature_limits = temperature_range(temperature_limits)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        cooling = self.reference_temperature.at(at.radius) - _temperature(at, self.temperature_limits)
        deepening = self.depth_rate.at(at.radius) * at.depth
        return viscosity * jnp.exp(self.activation.at(at.radius) * cooling + deepening)


class Arrhenius(eqx.Module):
    """A viscosity law for thermally activated creep.

    It multiplies the viscosity by exp((`activation` + `depth_rate` depth) / (T + `offset`)), over the value
    of that factor at `reference_temperature` and `reference_depth`.

    `activation` is the activation energy over the gas constant, a temperature. `depth_rate` is the activation
    volume times the pressure gradient, over the gas constant. Without a `reference_temperature` nothing is
    divided out. T is first held within `temperature_limits`, if they are given.
    """

    activation: RadialProfile
    depth_rate: RadialProfile
    offset: RadialProfile
    reference_temperature: RadialProfile | None
    reference_depth: RadialProfile
    temperature_limits: NumPyOrJax | None

    def __init__(
        self,
        activation: NumberOrProfile,
        reference_temperature: NumberOrProfile | None = None,
        depth_rate: NumberOrProfile = 0.0,
        reference_depth: NumberOrProfile = 0.0,
        offset: NumberOrProfile = 0.0,
        temperature_limits: ArrayLike | None = None,
    ) -> None:
        self.activation = parameter(activation, "activation")
        self.depth_rate, self.offset = parameter(depth_rate, "depth_rate"), parameter(offset, "offset")
        self.reference_temperature = None
        if reference_temperature is not None:
            self.reference_temperature = parameter(reference_temperature, "reference_temperature")
        self.reference_depth = parameter(reference_depth, "reference_depth", 0)
        self.temperature_limits = temperature_range(temperature_limits)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        def exponent(temperature: Array, depth: NumPyOrJax) -> Array:
            enthalpy = self.activation.at(at.radius) + self.depth_rate.at(at.radius) * depth
            # At absolute zero the rock is as stiff as a float allows, and the gradient stays finite.
            absolute = jnp.maximum(temperature + self.offset.at(at.radius), 1e-3 * jnp.abs(enthalpy))
            return enthalpy / jnp.where(enthalpy == 0, 1, absolute)

        power = exponent(_temperature(at, self.temperature_limits), at.depth)
        if self.reference_temperature is not None:
            power -= exponent(self.reference_temperature.at(at.radius), self.reference_depth.at(at.radius))
        return viscosity * jnp.exp(jnp.minimum(power, 0.4 * np.log(jnp.finfo(viscosity.dtype).max)))


class Melting(eqx.Module):
    """A viscosity law that multiplies the viscosity by `factor` wherever T has reached the `solidus`.

    The change is a step, so the derivative with respect to the solidus is zero. T is first held within
    `temperature_limits`, if they are given.
    """

    factor: RadialProfile
    solidus: RadialProfile
    temperature_limits: NumPyOrJax | None

    def __init__(
        self, factor: NumberOrProfile, solidus: NumberOrProfile, temperature_limits: ArrayLike | None = None
    ) -> None:
        self.factor, self.solidus = parameter(factor, "factor", 0, strict=True), parameter(solidus, "solidus")
        self.temperature_limits = temperature_range(temperature_limits)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        molten = _temperature(at, self.temperature_limits) >= self.solidus.at(at.radius)
        return viscosity * jnp.where(molten, self.factor.at(at.radius), 1)


class CompositionDependent(eqx.Module):
    """A viscosity law that depends on composition, with one of `factors` for each flavour of tracer.

    It multiplies the viscosity by the geometric mean of the factors, weighted by the flavours' local shares.
    """

    factors: tuple[RadialProfile, ...]

    def __init__(self, factors: Iterable[NumberOrProfile]) -> None:
        self.factors = tuple(parameter(factor, "a flavour's factor", 0, strict=True) for factor in factors)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        flavours = 0 if at.composition is None else len(at.composition)
        if flavours != len(self.factors):
            raise InputError(f"there are {len(self.factors)} factors of viscosity for {flavours} flavours")
        shares = typing.cast(Array, at.composition)
        logs = (jnp.log(f.at(at.radius)) * share for f, share in zip(self.factors, shares, strict=True))
        return viscosity * jnp.exp(sum(logs))


class WeakChannel(eqx.Module):
    """A viscosity law for the weak channel or wedge above a slab, which tracers of flavour 0 mark.

    Between the two `depths`, it sets the viscosity to `viscosity` wherever there is any of that flavour, and
    up to `thickness` above. The default thickness gives a wedge. The channel's edge has no derivative.
    """

    viscosity: RadialProfile
    depths: NumPyOrJax
    thickness: RadialProfile

    def __init__(
        self, viscosity: NumberOrProfile, depths: ArrayLike, thickness: NumberOrProfile = np.inf
    ) -> None:
        self.viscosity = parameter(viscosity, "the channel's viscosity", 0, strict=True)
        self.thickness, self.depths = parameter(thickness, "thickness", 0, infinite=True), floating(depths)
        if self.depths.shape != (2,) or not (is_traced(self.depths) or self.depths[0] < self.depths[1]):
            raise InputError("give the depths of the channel's top and then of its bottom")

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        if at.composition is None:
            raise InputError("a weak channel needs tracers, or a composition")
        is_between = (at.depth >= self.depths[0]) & (at.depth <= self.depths[1])
        below = at.depth[..., None, None] - at.depth
        reaches = (below >= 0) & (below <= self.thickness.at(at.radius))
        marked = jnp.broadcast_to((at.composition[0] > 0) & is_between, viscosity.shape)
        count = contract("sqke,keab->sqab", marked.astype(jnp.float32), reaches.astype(jnp.float32))
        return jnp.where((count > 0) & is_between, self.viscosity.at(at.radius), viscosity)


class PowerLaw(eqx.Module):
    """A viscosity law in which strain rate grows as stress to the power `exponent`, n.

    The viscosity so far, eta, holds at the reference `stress`, and becomes eta (2 eta e / stress)^(1 / n -
    1), with e the second invariant of strain rate. With `composite` the law acts beside linear creep of
    viscosity eta: the result is the harmonic sum of the two.
    """

    exponent: RadialProfile
    stress: RadialProfile
    composite: bool = eqx.field(static=True)

    def __init__(self, exponent: NumberOrProfile, stress: NumberOrProfile, composite: bool = False) -> None:
        self.exponent, self.stress = parameter(exponent, "exponent", 1), parameter(stress, "stress", 0, True)
        self.composite = bool(composite)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        load = 2 * viscosity * typing.cast(Array, at.strain_rate) / self.stress.at(at.radius)
        return viscosity / (self.composite + load ** (1 - 1 / self.exponent.at(at.radius)))


class Yielding(eqx.Module):
    """A viscosity law for plastic yielding, which keeps the second invariant of stress under a yield stress.

    The yield stress is min(`strength` + `depth_rate` depth, `greatest`). The plastic viscosity is that stress
    over twice the strain rate, plus `least_viscosity`. The result is its harmonic sum with the viscosity so
    far, or with `smooth=False` the lesser of the two.
    """

    strength: RadialProfile
    depth_rate: RadialProfile
    greatest: RadialProfile
    least_viscosity: RadialProfile
    smooth: bool = eqx.field(static=True)

    def __init__(
        self,
        strength: NumberOrProfile,
        depth_rate: NumberOrProfile = 0.0,
        greatest: NumberOrProfile = np.inf,
        least_viscosity: NumberOrProfile = 0.0,
        smooth: bool = True,
    ) -> None:
        self.strength = parameter(strength, "strength", 0)
        self.depth_rate = parameter(depth_rate, "depth_rate", 0)
        self.greatest = parameter(greatest, "greatest", 0, strict=True, infinite=True)
        self.least_viscosity, self.smooth = parameter(least_viscosity, "least_viscosity", 0), bool(smooth)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        limit = self.strength.at(at.radius) + self.depth_rate.at(at.radius) * at.depth
        limit = jnp.minimum(limit, self.greatest.at(at.radius))
        # As a ratio, so that no product of two viscosities can overflow.
        ratio = limit / (2 * typing.cast(Array, at.strain_rate) * viscosity)
        ratio += self.least_viscosity.at(at.radius) / viscosity
        return viscosity * (ratio / (1 + ratio) if self.smooth else jnp.minimum(ratio, 1))


class Limits(eqx.Module):
    """A viscosity law that clips the viscosity to the range from `least` to `greatest`."""

    least: RadialProfile
    greatest: RadialProfile

    def __init__(self, least: NumberOrProfile = 0.0, greatest: NumberOrProfile = np.inf) -> None:
        self.least = parameter(least, "least", 0)
        self.greatest = parameter(greatest, "greatest", 0, strict=True, infinite=True)
        if not is_traced(self) and np.min(self.least.values) > np.max(self.greatest.values):
            raise InputError("give the least and then the greatest viscosity")

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        return jnp.maximum(jnp.minimum(viscosity, self.greatest.at(at.radius)), self.least.at(at.radius))
