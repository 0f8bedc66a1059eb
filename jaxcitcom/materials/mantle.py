"""The thermal properties of a convecting mantle, its reference state and its phase changes."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, floating, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile
from jaxcitcom.materials.viscosity import parameter

Approximation = Literal["boussinesq", "extended-boussinesq", "truncated-anelastic", "anelastic"]
"""The names of the approximations to the equations of convection, which `Mantle` explains."""


def number(value: RealNumber, name: str, positive: bool = False) -> NumPyOrJax:
    """Check that `value` is one finite number, above 0 if `positive`, and return it as an array of shape ().

    A traced value is checked only for its shape. An `InputError` calls the value `name`.
    """
    try:
        value = floating(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {type(value).__name__}") from None
    if value.ndim or not (is_traced(value) or (np.isfinite(value) and (value > 0 or not positive))):
        raise InputError(f"{name} must be one {'positive, ' * positive}finite number")
    return value


class PhaseChange(eqx.Module):
    """A transition to a denser phase (Christensen & Yuen 1985), in the model's units.

    The share of the deeper phase is (1 + tanh(p / w)) / 2. Here p is the pressure in excess of the
    transition's, rho g (depth - `depth`) - `clapeyron` (T - `temperature`), and w is rho g `width` at
    `depth`. Unless the mantle is Boussinesq, the change also releases latent heat.

    Attributes:
        depth, temperature: the transition lies at this depth where the mantle has this temperature.
        clapeyron: the Clapeyron slope, dp/dT.
        density_jump: the density of the deeper phase less that of the shallower.
        width: the depth scale over which the phases mix.
    """

    depth: NumPyOrJax
    temperature: NumPyOrJax
    clapeyron: NumPyOrJax
    density_jump: NumPyOrJax
    width: NumPyOrJax

    def __init__(
        self,
        depth: RealNumber,
        temperature: RealNumber,
        clapeyron: RealNumber,
        density_jump: RealNumber,
        width: RealNumber,
    ) -> None:
        self.depth, self.width = number(depth, "depth"), number(width, "width", positive=True)
        self.temperature, self.clapeyron = number(temperature, "temperature"), number(clapeyron, "clapeyron")
        self.density_jump = number(density_jump, "density_jump")

    def share(self, temperature: Array, depth: NumPyOrJax, weight: Callable[[NumPyOrJax], Array]) -> Array:
        """The fraction of the deeper phase, from 0 to 1, at points of this temperature and depth.

        `weight(depth)` returns rho g, the hydrostatic pressure gradient.
        """
        excess = weight(depth) * (depth - self.depth) - self.clapeyron * (temperature - self.temperature)
        return (1 + jnp.tanh(excess / (weight(self.depth) * self.width))) / 2


class Mantle(eqx.Module):
    """The thermal properties and phase changes of a convecting mantle.

    Each property is a number or a `RadialProfile`, and the defaults are the Earth's, in SI units. With T the
    whole temperature, H the heating per mass and u_r the upward velocity,

        density anomaly = -rho alpha T
        rho c (dT/dt + u . grad T) = div(k grad T) + rho H + D (2 eta e:e - rho alpha g u_r (T + T_0)).

    Attributes:
        density, expansivity, heat_capacity, conductivity: rho, alpha, c and k.
        approximation: "boussinesq" leaves out the terms with D. "extended-boussinesq" has them.
            "truncated-anelastic" also has div(rho u) = 0, with a deviatoric stress. "anelastic" also adds
            rho p / K to the density anomaly, where p is the dynamic pressure and K the bulk modulus.
        gruneisen: gamma, which in an "anelastic" mantle makes K uniform: gamma rho c / (D alpha) at the top,
            as in King et al. (2010). With None, K is that of the density's own rise with pressure.
        temperature_offset: T_0, the absolute temperature where T is zero.
        heat_per_work: D, which is 1 in SI units and Di / Ra in nondimensional ones.
    """

    density: RadialProfile
    expansivity: RadialProfile
    heat_capacity: RadialProfile
    conductivity: RadialProfile
    temperature_offset: NumPyOrJax
    heat_per_work: NumPyOrJax
    gruneisen: NumPyOrJax | None
    phase_changes: tuple[PhaseChange, ...]
    approximation: Approximation = eqx.field(static=True)
    is_scaled: bool = eqx.field(static=True)
    """Whether the properties are nondimensional, which only sets the model's default planet."""
    _lacks_density: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        density: NumberOrProfile = 3300.0,
        expansivity: NumberOrProfile = 3e-5,
        heat_capacity: NumberOrProfile = 1250.0,
        conductivity: NumberOrProfile = 4.0,
        *,
        approximation: Approximation = "boussinesq",
        phase_changes: Sequence[PhaseChange] = (),
        temperature_offset: RealNumber = 0.0,
        heat_per_work: RealNumber = 1.0,
        is_scaled: bool = False,
        gruneisen: RealNumber | None = None,
    ) -> None:
        if approximation not in get_args(Approximation):
            raise InputError(f"approximation must be one of {', '.join(get_args(Approximation))}")
        if not all(isinstance(change, PhaseChange) for change in phase_changes):
            raise InputError("phase_changes is a list of PhaseChange")
        if gruneisen is not None and approximation != "anelastic":
            raise InputError('gruneisen goes with the approximation "anelastic"')
        self.gruneisen = None if gruneisen is None else number(gruneisen, "gruneisen", positive=True)
        self._lacks_density = False
        self.density = parameter(density, "density", 0, strict=True)
        self.expansivity = parameter(expansivity, "expansivity")
        self.heat_capacity = parameter(heat_capacity, "heat_capacity", 0, strict=True)
        self.conductivity = parameter(conductivity, "conductivity", 0, strict=True)
        self.temperature_offset = number(temperature_offset, "temperature_offset")
        self.heat_per_work = number(heat_per_work, "heat_per_work")
        self.approximation, self.is_scaled = approximation, is_scaled
        self.phase_changes = tuple(phase_changes)

    @classmethod
    def nondimensional(
        cls,
        rayleigh: RealNumber,
        dissipation_number: RealNumber | None = None,
        density: RadialProfile | None = None,
        *,
        phase_changes: Sequence[PhaseChange] = (),
        temperature_offset: RealNumber = 0.0,
        approximation: Approximation | None = None,
        gruneisen: RealNumber | None = 1.0,
        expansivity: NumberOrProfile = 1.0,
        conductivity: NumberOrProfile = 1.0,
    ) -> "Mantle":
        """A nondimensional mantle of this Rayleigh number, with a diffusivity of 1. Use a gravity of 1.

        Lengths, that of the Rayleigh number included, are in the mesh's unit. By default a
        `dissipation_number` makes the mantle extended Boussinesq, and a reference `density` as well makes it
        truncated anelastic. An anelastic mantle with no `density` has exp(Di depth / `gruneisen`). A density
        jump is in units of the Rayleigh number: Ra times B. `expansivity` and `conductivity` are relative to
        the values in Ra and Di.
        """
        rayleigh = number(rayleigh, "rayleigh")
        options: dict[str, Any] = {"phase_changes": phase_changes, "temperature_offset": temperature_offset}
        if dissipation_number is None:
            if density is not None or approximation not in (None, "boussinesq"):
                what = "a reference density" if approximation is None else f"{approximation!r}"
                raise InputError(f"{what} goes with a dissipation_number")
        elif approximation == "boussinesq":
            raise InputError("a Boussinesq mantle has no dissipation_number")
        else:
            ratio = number(dissipation_number, "dissipation_number") / number(rayleigh, "rayleigh", True)
            implied = "extended-boussinesq" if density is None else "truncated-anelastic"
            options |= {"heat_per_work": ratio, "approximation": approximation or implied}
        if not isinstance(expansivity, RadialProfile):
            expansivity = number(expansivity, "expansivity")
        reference = 1.0 if density is None else density
        mantle = cls(reference, expansivity * rayleigh, 1.0, conductivity, is_scaled=True, **options)
        return mantle.compressed(gruneisen, density is None)

    def compressed(self, gruneisen: RealNumber | None, lacks_density: bool) -> "Mantle":
        """A nondimensional mantle with a Gruneisen parameter, from which `between` may derive the density."""
        lacks_density &= self.is_anelastic
        if gruneisen is None:
            if lacks_density:
                raise InputError("an anelastic mantle needs a reference density, or gruneisen")
            return self
        gruneisen = number(gruneisen, "gruneisen", positive=True)
        if lacks_density or self.approximation == "anelastic":
            return replaced(self, gruneisen=gruneisen, _lacks_density=lacks_density)
        if is_traced(gruneisen) or gruneisen != 1:
            raise InputError(f"gruneisen has no effect on this {self.approximation} mantle: leave it out")
        return self

    def between(self, bottom: float, top: float) -> "Mantle":
        """The mantle between two radii, with the density exp(Di depth / gamma) if it was to be derived."""
        if not self._lacks_density:
            return self
        rate = self.heat_per_work * self.expansivity.at(top) / self.gruneisen  # type: ignore[operator]
        density = RadialProfile.linear([bottom, top], jnp.exp(rate * np.array([top - bottom, 0])), log=True)
        gruneisen = self.gruneisen if self.approximation == "anelastic" else None
        return replaced(self, density=density, gruneisen=gruneisen, _lacks_density=False)

    @property
    def dissipates(self) -> bool:
        """Whether the heat equation has viscous and adiabatic heating, as it does unless Boussinesq."""
        return self.approximation != "boussinesq"

    @property
    def is_anelastic(self) -> bool:
        """Whether mass is conserved as div(rho u) = 0, as in both anelastic approximations."""
        return self.approximation.endswith("anelastic")

    def capacity(self, radius: ArrayLike) -> Array:
        """Heat capacity per volume, rho c, with the shape of `radius`. Its SI unit is J/(m3 K)."""
        return self.density.at(radius) * self.heat_capacity.at(radius)

    def diffusivity(self, radius: ArrayLike) -> Array:
        """Thermal diffusivity, k / (rho c), with the shape of `radius`. Its SI unit is m2/s."""
        return self.conductivity.at(radius) / self.capacity(radius)
