"""Viscosity laws for convection. Each takes the viscosity so far and the local `Conditions`, and returns it
changed, so a list of them is applied in turn. A user's own is any function or `equinox.Module` like that.

A parameter is a number, or a `RadialProfile` that gives it layer by layer. All are in the model's units.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import floating, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.profile import RadialProfile, as_profile

__all__ = [
    "Arrhenius",
    "CompositionDependent",
    "Conditions",
    "FrankKamenetskii",
    "Limits",
    "Melting",
    "PowerLaw",
    "Yielding",
]


class Conditions(NamedTuple):
    """Arrays at the Gauss points, which broadcast against the viscosity.

    Attributes:
        radius: the height, in a box.
        composition: the share of each flavour of tracer along a first axis, or None without tracers.
        strain_rate: the second invariant, sqrt(e:e / 2). A law that reads it makes the flow nonlinear.
    """

    temperature: Array
    depth: np.ndarray
    radius: np.ndarray
    composition: Any
    strain_rate: Any


def parameter(
    value: Any, name: str, least: float = -np.inf, strict: bool = False, infinite: bool = False
) -> RadialProfile:
    """A number or a profile, checked: it is at least `least`, or above that if `strict`."""
    profile = as_profile(value, name)
    if not is_traced(profile):
        values = np.asarray(profile.values)
        if np.any(values <= least if strict else values < least) or not (
            infinite or np.isfinite(values).all()
        ):
            bound = "" if np.isinf(least) else f" and {'above' if strict else 'at least'} {least:g}"
            raise InputError(f"{name} must be finite{bound}")
    return profile


def temperature_range(limits: Any) -> Any:
    if limits is None:
        return None
    limits = floating(limits)
    if limits.shape != (2,) or not (is_traced(limits) or limits[0] < limits[1]):
        raise InputError("temperature_limits are the least and then the greatest temperature")
    return limits


def _temperature(at: Conditions, limits: Any) -> Array:
    return at.temperature if limits is None else jnp.clip(at.temperature, limits[0], limits[1])


class FrankKamenetskii(eqx.Module):
    """Times exp(`activation` (`reference_temperature` - T) + `depth_rate` depth).

    This is the law of Zhong et al. (2008), whose contrast is exp(activation). T is first held within
    `temperature_limits`, if they are given.
    """

    activation: RadialProfile
    reference_temperature: RadialProfile
    depth_rate: RadialProfile
    temperature_limits: Any

    def __init__(
        self,
        activation: Any,
        reference_temperature: Any = 0.5,
        depth_rate: Any = 0.0,
        temperature_limits: Any = None,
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
    """Times exp((`activation` + `depth_rate` depth) / (T + `offset`)), over its value at the reference.

    `activation` is the activation energy over the gas constant, a temperature, and `depth_rate` is the same
    of the activation volume times the pressure gradient. Without a `reference_temperature` nothing is
    divided out. T is first held within `temperature_limits`, if they are given.
    """

    activation: RadialProfile
    depth_rate: RadialProfile
    offset: RadialProfile
    reference_temperature: RadialProfile | None
    reference_depth: RadialProfile
    temperature_limits: Any

    def __init__(
        self,
        activation: Any,
        reference_temperature: Any = None,
        depth_rate: Any = 0.0,
        reference_depth: Any = 0.0,
        offset: Any = 0.0,
        temperature_limits: Any = None,
    ) -> None:
        self.activation = parameter(activation, "activation")
        self.depth_rate, self.offset = parameter(depth_rate, "depth_rate"), parameter(offset, "offset")
        self.reference_temperature = (
            None
            if reference_temperature is None
            else parameter(reference_temperature, "reference_temperature")
        )
        self.reference_depth = parameter(reference_depth, "reference_depth", 0)
        self.temperature_limits = temperature_range(temperature_limits)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        def exponent(temperature: Array, depth: Any) -> Array:
            enthalpy = self.activation.at(at.radius) + self.depth_rate.at(at.radius) * depth
            # At absolute zero the rock is as stiff as a float allows, and the gradient stays finite.
            absolute = jnp.maximum(temperature + self.offset.at(at.radius), 1e-3 * jnp.abs(enthalpy))
            return enthalpy / jnp.where(enthalpy == 0, 1, absolute)

        power = exponent(_temperature(at, self.temperature_limits), at.depth)
        if self.reference_temperature is not None:
            power -= exponent(self.reference_temperature.at(at.radius), self.reference_depth.at(at.radius))
        return viscosity * jnp.exp(jnp.minimum(power, 0.4 * np.log(jnp.finfo(viscosity.dtype).max)))


class Melting(eqx.Module):
    """Times `factor` wherever T has reached the `solidus`. The step gives the solidus no derivative."""

    factor: RadialProfile
    solidus: RadialProfile
    temperature_limits: Any

    def __init__(self, factor: Any, solidus: Any, temperature_limits: Any = None) -> None:
        self.factor, self.solidus = parameter(factor, "factor", 0, strict=True), parameter(solidus, "solidus")
        self.temperature_limits = temperature_range(temperature_limits)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        molten = _temperature(at, self.temperature_limits) >= self.solidus.at(at.radius)
        return viscosity * jnp.where(molten, self.factor.at(at.radius), 1)


class CompositionDependent(eqx.Module):
    """Times the geometric mean of `factors`, one for each flavour of tracer, weighted by their shares."""

    factors: tuple[RadialProfile, ...]

    def __init__(self, factors: Any) -> None:
        self.factors = tuple(parameter(factor, "a flavour's factor", 0, strict=True) for factor in factors)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        flavours = 0 if at.composition is None else len(at.composition)
        if flavours != len(self.factors):
            raise InputError(f"there are {len(self.factors)} factors of viscosity for {flavours} flavours")
        logs = (
            jnp.log(f.at(at.radius)) * share for f, share in zip(self.factors, at.composition, strict=True)
        )
        return viscosity * jnp.exp(sum(logs))


class PowerLaw(eqx.Module):
    """Strain rate grows as stress to the power `exponent`, and the viscosity so far holds at `stress`.

    That is eta (2 eta e / stress)^(1 / n - 1), with e the second invariant of strain rate. With `composite`
    it acts beside linear creep of viscosity eta: the result is the harmonic sum of the two.
    """

    exponent: RadialProfile
    stress: RadialProfile
    composite: bool = eqx.field(static=True)

    def __init__(self, exponent: Any, stress: Any, composite: bool = False) -> None:
        self.exponent, self.stress = parameter(exponent, "exponent", 1), parameter(stress, "stress", 0, True)
        self.composite = bool(composite)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        load = 2 * viscosity * at.strain_rate / self.stress.at(at.radius)
        return viscosity / (self.composite + load ** (1 - 1 / self.exponent.at(at.radius)))


class Yielding(eqx.Module):
    """The second invariant of stress stays under min(`strength` + `depth_rate` depth, `greatest`).

    The plastic viscosity is that yield stress over twice the strain rate, plus `least_viscosity`. The result
    is its harmonic sum with the viscosity so far, or with `smooth=False` the lesser of the two.
    """

    strength: RadialProfile
    depth_rate: RadialProfile
    greatest: RadialProfile
    least_viscosity: RadialProfile
    smooth: bool = eqx.field(static=True)

    def __init__(
        self,
        strength: Any,
        depth_rate: Any = 0.0,
        greatest: Any = np.inf,
        least_viscosity: Any = 0.0,
        smooth: bool = True,
    ) -> None:
        self.strength, self.depth_rate = (
            parameter(strength, "strength", 0),
            parameter(depth_rate, "depth_rate", 0),
        )
        self.greatest = parameter(greatest, "greatest", 0, strict=True, infinite=True)
        self.least_viscosity, self.smooth = parameter(least_viscosity, "least_viscosity", 0), bool(smooth)

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        limit = self.strength.at(at.radius) + self.depth_rate.at(at.radius) * at.depth
        limit = jnp.minimum(limit, self.greatest.at(at.radius))
        # As a ratio, so that no product of two viscosities can overflow.
        ratio = limit / (2 * at.strain_rate * viscosity) + self.least_viscosity.at(at.radius) / viscosity
        return viscosity * (ratio / (1 + ratio) if self.smooth else jnp.minimum(ratio, 1))


class Limits(eqx.Module):
    """Holds the viscosity between `least` and `greatest`."""

    least: RadialProfile
    greatest: RadialProfile

    def __init__(self, least: Any = 0.0, greatest: Any = np.inf) -> None:
        self.least = parameter(least, "least", 0)
        self.greatest = parameter(greatest, "greatest", 0, strict=True, infinite=True)
        if not is_traced(self) and np.min(self.least.values) > np.max(self.greatest.values):
            raise InputError("give the least and then the greatest viscosity")

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        return jnp.maximum(jnp.minimum(viscosity, self.greatest.at(at.radius)), self.least.at(at.radius))
