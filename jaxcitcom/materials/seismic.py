"""Temperature, density and viscosity of the upper mantle from its shear velocity."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxcitcom.arrays import ArrayLike, RealNumber, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.gridded import DepthGrid, LonLatDepthGrid
from jaxcitcom.materials.layered import LayeredHarmonics
from jaxcitcom.materials.prem import EARTH_RADIUS
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile, as_profile, require_positive

SURFACE_TEMPERATURE = 273.0
"""The temperature of the surface in K, which is also the least that a velocity is taken to mean."""
HOTTEST = 2600.0
"""The greatest temperature in K that a velocity is taken to mean."""
_GAS_CONSTANT = 8.3145
_PRESSURE_PER_DEPTH = 1e9 / 30e3
_BISECTIONS = 24
_ADIABAT = RadialProfile.linear([EARTH_RADIUS - 1000e3, EARTH_RADIUS], [2006.0, 1606.0])
"""The default temperature under a velocity anomaly of zero: 1333 degrees C at the surface, and 0.4 K/km."""


class ThermalStructure(eqx.Module):
    """What a tomography implies of the upper mantle, as grids with the tomography's nodes.

    Attributes:
        temperature: in K.
        density: in kg/m3.
        viscosity: of diffusion creep, in Pa s.
    """

    temperature: DepthGrid
    density: DepthGrid
    viscosity: DepthGrid

    def isotherm_depth(self, temperature: RealNumber) -> DepthGrid:
        """The depth in metres at which the mantle first reaches this temperature in K, as a map.

        Above the top level, temperature falls linearly to 273 K at the surface. A column that stays colder
        gets the depth of the bottom level.
        """
        if not is_traced(temperature) and not SURFACE_TEMPERATURE < temperature < HOTTEST:
            raise InputError(
                f"an isotherm is from {SURFACE_TEMPERATURE:g} to {HOTTEST:g} K, not {temperature}"
            )
        grid = self.temperature
        depths = np.append(0, np.maximum(EARTH_RADIUS - grid.radii[::-1], 0))
        columns = jnp.pad(grid.values[::-1], [(1, 0), (0, 0), (0, 0)], constant_values=SURFACE_TEMPERATURE)
        upper, lower = columns[:-1], columns[1:]
        is_above = jnp.cumsum(upper >= temperature, axis=0) == 0
        crosses = is_above & (lower >= temperature)
        share = jnp.where(crosses, (temperature - upper) / jnp.where(crosses, lower - upper, 1), is_above)
        depth = jnp.sum(share * np.diff(depths)[:, None, None], axis=0, keepdims=True)
        return replaced(grid, values=jnp.where(jnp.isnan(columns).any(axis=0), jnp.nan, depth), _radii=(0.0,))


class YamauchiTakei(eqx.Module):
    """The anelasticity of olivine near its solidus, of Yamauchi & Takei (2016), JGR 121, 7790.

    The defaults are the paper's fit to the Pacific's upper mantle, with no melt. Every parameter can be
    differentiated. Methods take temperature in K and depth in metres, which broadcast together. Pressure
    rises by 1 GPa in 30 km.

    Attributes:
        shear_modulus: the unrelaxed modulus in Pa, at 273 K and no pressure.
        modulus_per_kelvin, modulus_per_pascal: its derivatives by temperature and by pressure.
        reference_viscosity: in Pa s, at 1473 K and 1.5 GPa, far from the solidus.
        activation_energy, activation_volume: of viscosity, in J/mol and m3/mol.
        solidus, solidus_gradient: the solidus in K at a depth of 50 km, and its rise in K/m.
        period: of the seismic waves, in seconds.
    """

    shear_modulus: RealNumber = 72.45e9
    modulus_per_kelvin: RealNumber = -0.01094e9
    modulus_per_pascal: RealNumber = 1.987
    reference_viscosity: RealNumber = 6.22e21
    activation_energy: RealNumber = 462.5e3
    activation_volume: RealNumber = 7.913e-6
    solidus: RealNumber = 1599.0
    solidus_gradient: RealNumber = 1.018e-3
    period: RealNumber = 100.0

    def __check_init__(self) -> None:
        ranges = {
            "shear_modulus": (1e10, 3e11, "Pa"),
            "modulus_per_kelvin": (-3e7, -1e5, "Pa/K"),
            "modulus_per_pascal": (0, 10, "Pa/Pa"),
            "reference_viscosity": (1e14, 1e30, "Pa s"),
            "activation_energy": (1e4, 2e6, "J/mol"),
            "activation_volume": (0, 1e-4, "m3/mol"),
            "solidus": (1000, 2500, "K"),
            "solidus_gradient": (0, 1e-2, "K/m"),
            "period": (0.1, 1e4, "s"),
        }
        for name, (least, most, unit) in ranges.items():
            if not is_traced(value := getattr(self, name)) and (np.ndim(value) or not least <= value <= most):
                raise InputError(f"{name} is one number from {least:g} to {most:g} {unit}, not {value}")

    def density(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The density in kg/m3."""
        pressure = _PRESSURE_PER_DEPTH * jnp.asarray(depth)
        return 3291 * (1 - 3.59e-5 * (jnp.asarray(temperature) - 873) + pressure / 115.2e9)

    def viscosity(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The viscosity of diffusion creep in Pa s. In cold rock it is cut off at 1e35."""
        return jnp.exp(jnp.minimum(self._log_viscosity(temperature, depth), 35 * np.log(10)))

    def velocity(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The shear velocity in m/s at the model's `period`."""
        storage = self._compliances(temperature, depth)[0]
        return jnp.sqrt(self._modulus(temperature, depth) / (self.density(temperature, depth) * storage))

    def attenuation(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The attenuation 1 / Q of shear waves at the model's `period`."""
        storage, loss = self._compliances(temperature, depth)
        return loss / storage

    @jax.jit
    def temperature(self, velocity: ArrayLike, depth: ArrayLike) -> Array:
        """The temperature in K at which shear waves have this velocity in m/s, kept from 273 to 2600 K."""
        velocity, depth = jnp.broadcast_arrays(jnp.asarray(velocity, float), jnp.asarray(depth, float))
        slowest, fastest = (self.velocity(limit, depth) for limit in (HOTTEST, SURFACE_TEMPERATURE))
        velocity = jnp.clip(velocity, slowest, fastest)

        def find_root(excess: Callable[[Array], Array], coldest: Array) -> Array:
            def halve(count: Array, cold: Array) -> Array:
                middle = cold + (HOTTEST - SURFACE_TEMPERATURE) * 0.5 ** (count + 1)
                return jnp.where(excess(middle) > 0, middle, cold)

            near = jax.lax.fori_loop(0, _BISECTIONS, halve, coldest)
            return near - jnp.divide(*jax.jvp(excess, (near,), (jnp.ones_like(near),)))

        return jax.lax.custom_root(
            lambda temperature: self.velocity(temperature, depth) - velocity,
            jnp.full_like(velocity, SURFACE_TEMPERATURE),
            find_root,
            lambda slope, y: y / slope(jnp.ones_like(y)),
        )

    def convert(
        self,
        tomography: DepthGrid | LayeredHarmonics,
        *,
        geotherm: NumberOrProfile | None = None,
        min_depth: float = 60e3,
        max_depth: float = 400e3,
        viscosity_limits: tuple[float, float] = (1e18, 1e24),
    ) -> ThermalStructure:
        """The temperature, density and viscosity at the nodes of a tomography.

        Args:
            tomography: shear velocity in m/s, or its anomaly dV/V as a fraction, which is under 1. Harmonics
                are put on a grid that resolves them. Gaps stay gaps.
            geotherm: for anomalies, the temperature in K where they are zero. The default is an adiabat of
                1333 degrees C, which is too hot for a reference that lies within the plates.
            min_depth, max_depth: in metres. Levels beyond them are left out, since the law is olivine's and
                would take the slow crust for hot mantle.
            viscosity_limits: the least and the greatest viscosity in Pa s.
        """
        require_positive(max_depth, "max_depth")
        least, greatest = viscosity_limits
        if not is_traced([least, greatest]) and not least <= greatest:
            raise InputError("viscosity_limits are the least and then the greatest viscosity, in Pa s")
        grid = _as_grid(tomography)
        kept = (grid.radii >= EARTH_RADIUS - max_depth - 1) & (grid.radii <= EARTH_RADIUS - min_depth + 1)
        if kept.sum() < 2:
            raise InputError(
                f"the tomography has fewer than two levels from {min_depth:g} to {max_depth:g} m deep"
            )
        radii, values = grid.radii[kept], jnp.asarray(grid.scaled_values())[kept]
        if not is_traced(values):
            _check_velocities(np.asarray(values), geotherm is not None)
        reference = as_profile(_ADIABAT if geotherm is None else geotherm, "geotherm").at(radii)
        depth = np.maximum(EARTH_RADIUS - radii, 0)
        fields = self._at_nodes(values, depth[:, None, None], reference[:, None, None], viscosity_limits)
        layout = {"_radii": tuple(radii.tolist()), "factors": ()}
        return ThermalStructure(*(replaced(grid, values=field, **layout) for field in fields))

    @jax.jit
    def _at_nodes(
        self, values: Array, depth: Array, reference: Array, limits: tuple[float, float]
    ) -> list[Array]:
        """Temperature, density and viscosity for velocities, or anomalies from a `reference` temperature."""
        is_gap = jnp.isnan(values)
        values = jnp.where(is_gap, 0, values)
        velocity = jnp.where(values < 1, self.velocity(reference, depth) * (1 + values), values)
        temperature = self.temperature(velocity, depth)
        viscosity = jnp.clip(self.viscosity(temperature, depth), *limits)
        return [
            jnp.where(is_gap, jnp.nan, x) for x in (temperature, self.density(temperature, depth), viscosity)
        ]

    def _modulus(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The unrelaxed shear modulus in Pa."""
        warming, pressure = jnp.asarray(temperature) - 273, _PRESSURE_PER_DEPTH * jnp.asarray(depth)
        return self.shear_modulus + self.modulus_per_kelvin * warming + self.modulus_per_pascal * pressure

    def _homologous(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The temperature over the solidus."""
        return jnp.asarray(temperature) / (self.solidus + self.solidus_gradient * (jnp.asarray(depth) - 50e3))

    def _log_viscosity(self, temperature: ArrayLike, depth: ArrayLike) -> Array:
        """The natural logarithm of the viscosity in Pa s, which falls fivefold just under the solidus."""
        temperature, pressure = jnp.asarray(temperature), _PRESSURE_PER_DEPTH * jnp.asarray(depth)
        near = jnp.clip(self._homologous(temperature, depth), 0.94, 1)
        enthalpy = self.activation_energy * (1 / temperature - 1 / 1473)
        enthalpy += self.activation_volume * (pressure / temperature - 1.5e9 / 1473)
        premelting = np.log(5) * (near - 0.94) / (0.06 * near)
        return jnp.log(self.reference_viscosity) + enthalpy / _GAS_CONSTANT - premelting

    def _compliances(self, temperature: ArrayLike, depth: ArrayLike) -> tuple[Array, Array]:
        """The storage and the loss compliance, J1 and J2, over the unrelaxed one."""
        homologous = self._homologous(temperature, depth)
        height = 0.01 + 0.02 * jnp.clip((homologous - 0.91) / 0.05, 0, 1)
        width = 4 + 3 * jnp.clip((homologous - 0.92) / 0.08, 0, 1)
        # The period over 2 pi Maxwell times, as its logarithm.
        log_period = jnp.log(self.period * self._modulus(temperature, depth) / (2 * np.pi))
        log_period -= self._log_viscosity(temperature, depth)
        background, offset = (
            0.664 * jnp.exp(0.38 * log_period),
            (np.log(6e-5) - log_period) / (2**0.5 * width),
        )
        storage = 1 + background / 0.38 + (np.pi / 2) ** 0.5 * height * width * erfc(offset)
        return storage, np.pi / 2 * (background + height * jnp.exp(-(offset**2))) + jnp.exp(log_period)


def _as_grid(tomography: DepthGrid | LayeredHarmonics) -> DepthGrid:
    """A grid as it is, or harmonics on a grid with four nodes to their shortest wave, down to 1 degree."""
    if isinstance(tomography, DepthGrid):
        return tomography
    if not isinstance(tomography, LayeredHarmonics):
        raise InputError(f"a tomography is a grid or LayeredHarmonics, not {type(tomography).__name__}")
    rows = min(max(2 * tomography.max_degree, 16), 180)
    longitude, latitude = np.arange(2 * rows) * 180 / rows, np.linspace(-90, 90, rows + 1)
    grid = LonLatDepthGrid(
        longitude, latitude, tomography.radii, tomography.field.to_grid(longitude, latitude)
    )
    return replaced(grid, factors=tomography.factors)


def _check_velocities(values: np.ndarray, has_geotherm: bool) -> None:
    """Refuses values that are neither shear velocities of the upper mantle in m/s nor fractions."""
    least, typical, most = np.nanmin(values), np.nanmedian(values), np.nanmax(values)
    if max(-least, most) < 1:
        return
    if not (least >= 1 and 3500 < typical < 5500):
        raise InputError(
            f"the tomography runs from {least:.4g} to {most:.4g}: give the mantle's shear velocity in m/s, "
            "or its anomaly as a fraction"
        )
    if has_geotherm:
        raise InputError("a geotherm is the reference of anomalies, and this tomography holds velocities")
