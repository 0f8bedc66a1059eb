"""Viscosity that falls as stress rises."""

import typing
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile, as_profile
from jaxcitcom.materials.viscosity import Conditions

_NEWTON_STEPS = 8
# Added to the background stress, so that its powers have finite derivatives where there is no stress.
_TINY = 1e-30


class PowerLawCreep(eqx.Module):
    """Dislocation creep beside diffusion creep. With sigma = sqrt(s:s / 2) at each point,

        eta = eta_0 f(background) / f(sigma + background),   f(s) = 1 + (s / transition)^(n - 1).

    So eta_0, the model's viscosity, is that of the unloaded planet. Each argument is a number, or a
    `RadialProfile.layers` with a value for each material group. CitcomSVE calls them `sdepv_expt`,
    `sdepv_trns`, `sdepv_bg` and `visc_min`.

    Attributes:
        exponent: n, which is 1 for Newtonian creep.
        transition_stress, background_stress: in Pa.
        min_viscosity: stress takes the viscosity no lower than this, in Pa s.
    """

    exponent: RadialProfile
    transition_stress: RadialProfile
    background_stress: RadialProfile
    min_viscosity: RadialProfile

    def __init__(
        self,
        exponent: NumberOrProfile,
        transition_stress: NumberOrProfile,
        background_stress: NumberOrProfile = 0.0,
        min_viscosity: NumberOrProfile = 1.0,
    ) -> None:
        self.exponent = _at_least(exponent, 1, "exponent")
        self.transition_stress = _at_least(transition_stress, 1, "transition_stress")
        self.background_stress = _at_least(background_stress, 0, "background_stress")
        self.min_viscosity = _at_least(min_viscosity, 1, "min_viscosity")

    @property
    def jumps(self) -> np.ndarray:
        """The radii in metres where any parameter of the law is discontinuous, unsorted and with repeats."""
        return np.concatenate([profile.jumps for profile in vars(self).values()])

    def __call__(self, viscosity: Array, at: Conditions) -> Array:
        """The law as one of a model's `laws`: the viscosity in Pa s at which stress and strain rate agree."""
        linear_stress = 2 * viscosity * typing.cast(Array, at.strain_rate)
        return viscosity * self.at(at.radius, jnp.log(viscosity), 1.0).relief(linear_stress, jnp.ones(()))

    def at(self, radius: np.ndarray, log_viscosity: Array, stress_unit: float) -> "Weakening":
        """Evaluate the law's coefficients at points, for stresses in multiples of `stress_unit` Pa.

        `radius` is in metres, and `log_viscosity` is the natural logarithm of eta_0 in Pa s.
        """
        transition = self.transition_stress.at(radius)
        room = jnp.clip(log_viscosity - jnp.log(self.min_viscosity.at(radius)), 0, 60)
        background = self.background_stress.at(radius) / transition + _TINY
        return Weakening(self.exponent.at(radius) - 1, stress_unit / transition, background, jnp.expm1(room))


def _at_least(value: NumberOrProfile, least: float, name: str) -> RadialProfile:
    """Convert a number or profile to a profile, checking that it is finite and no less than `least`."""
    profile = as_profile(value, name)
    if not is_traced(profile) and not np.all(np.isfinite(profile.values) & (profile.values >= least)):
        raise InputError(f"{name} must be finite and at least {least:g}, in SI units")
    return profile


class Weakening(NamedTuple):
    """The coefficients of `PowerLawCreep` at a set of points, which say how far stress lowers the viscosity.

    Attributes:
        power: the stress exponent n, less 1.
        scale: the unit of stress over the transition stress.
        background: the background stress over the transition stress.
        most: the largest value of eta_0 / eta - 1, which the minimum viscosity sets.
    """

    power: Array
    scale: Array
    background: Array
    most: Array

    def _unlimited(self, stress: Array) -> Array:
        """eta_0 / eta - 1 at this second invariant of stress, ignoring the minimum viscosity."""
        rest = self.background**self.power
        return ((stress * self.scale + self.background) ** self.power - rest) / (1 + rest)

    def excess(self, stress: Array) -> Array:
        """The relative gain in fluidity, eta_0 / eta - 1, at this second invariant of stress."""
        return jnp.minimum(self._unlimited(stress), self.most)

    def relief(self, trial: Array, steps: Array) -> Array:
        """The share of a trial stress that is left after creep: s = trial / (1 + `steps` x `excess`(s)).

        `steps` is the time step in Maxwell times. In logarithms the equation is nearly linear, so a few
        Newton steps solve it, and it is differentiated implicitly.
        """

        def mismatch(drop: Array) -> Array:
            return drop - jnp.log1p(steps * self._unlimited(trial * jnp.exp(-drop)))

        def newton(equation: Callable[[Array], Array], start: Array) -> Array:
            def improve(_: Array, drop: Array) -> Array:
                return drop - jnp.divide(*jax.jvp(equation, (drop,), (jnp.ones_like(drop),)))

            return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, start)

        drop = jax.lax.custom_root(
            mismatch, jnp.zeros_like(trial), newton, lambda slope, y: y / slope(jnp.ones_like(y))
        )
        return jnp.maximum(jnp.exp(-drop), 1 / (1 + steps * self.most))
