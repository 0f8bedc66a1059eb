"""A spherically symmetric planet: a viscoelastic mantle around an inviscid core."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial.legendre import leggauss

from jaxcitcom.arrays import NumPyOrJax, RealNumber, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.planet import GRAVITATIONAL_CONSTANT
from jaxcitcom.materials.profile import NumberOrProfile, RadialProfile, as_leaf, as_profile, require_positive
from jaxcitcom.materials.rheology import Branches, Rheology


class ViscoelasticPlanet(eqx.Module):
    """A spherically symmetric planet or moon with a viscoelastic mantle and a fluid core, in SI units.

    Each property is a number or a `RadialProfile`. The two radii are fixed; every other number can be traced
    and differentiated. Methods take radii as NumPy arrays of any shape.

    Attributes:
        core_density: the density of the core, which is a fluid in hydrostatic equilibrium. For a solid body
            give the core a hundredth of the radius.
        viscosity: in Pa s, and infinite in an elastic layer.
        bulk_modulus: in Pa, or None for an incompressible mantle.
        gravity: the downward acceleration in m/s2, or None to compute it from the density.
    """

    radius: float = eqx.field(static=True)
    core_radius: float = eqx.field(static=True)
    core_density: NumPyOrJax | RadialProfile
    density: RadialProfile
    shear_modulus: RadialProfile
    viscosity: RadialProfile
    bulk_modulus: RadialProfile | None
    gravity: RadialProfile | None
    rheology: Rheology
    gravitational_constant: NumPyOrJax

    def __init__(
        self,
        radius: float,
        core_radius: float,
        core_density: NumberOrProfile,
        density: NumberOrProfile,
        shear_modulus: NumberOrProfile,
        viscosity: NumberOrProfile = np.inf,
        bulk_modulus: NumberOrProfile | None = None,
        gravity: NumberOrProfile | None = None,
        rheology: Rheology | None = None,
        gravitational_constant: RealNumber = GRAVITATIONAL_CONSTANT,
    ) -> None:
        if is_traced([radius, core_radius]):
            raise InputError("a planet's radii are fixed and cannot be traced: pass plain numbers")
        if not 0 < core_radius < radius < np.inf:
            raise InputError(f"need 0 < core_radius < radius, not {core_radius:g} and {radius:g}")
        if not isinstance(rheology, Rheology | None):
            raise InputError(f"rheology must be a Rheology, such as Rheology.burgers(...), not {rheology!r}")
        self.radius, self.core_radius = float(radius), float(core_radius)
        self.core_density = self._checked_core(core_density)
        self.gravitational_constant = positive(gravitational_constant, "gravitational_constant")
        self.density = self._checked(density, "density")
        self.shear_modulus = self._checked(shear_modulus, "shear_modulus")
        self.viscosity = self._checked(viscosity, "viscosity")
        self.bulk_modulus = None if bulk_modulus is None else self._checked(bulk_modulus, "bulk_modulus")
        self.gravity = None if gravity is None else self._checked(gravity, "gravity")
        self.rheology = Rheology() if rheology is None else rheology

    def _checked(self, value: NumberOrProfile, name: str) -> RadialProfile:
        """Convert the mantle property `name` to a profile, checking its radii and that it is positive."""
        profile = as_profile(value, name)
        radii = profile.radii
        if len(radii) > 1 and not (radii[-1] > self.core_radius and radii[0] < self.radius):
            raise InputError(f"the radii of {name} all lie outside the mantle: give them in metres")
        if not is_traced(profile):
            # What a profile holds for the core, as PREM's do, is never read.
            first = max(int(np.searchsorted(radii, self.core_radius, side="right")) - 1, 0)
            scalars = [factor for factor in profile.factors if not isinstance(factor, RadialProfile)]
            values = np.asarray(profile.values)[first:] * np.prod(scalars)
            if not np.all(values > 0) or (name != "viscosity" and np.isinf(values).any()):
                finite = "" if name == "viscosity" else " and finite"
                raise InputError(f"{name} must be positive{finite} throughout the mantle")
        return profile

    def _checked_core(self, density: NumberOrProfile) -> NumPyOrJax | RadialProfile:
        """Check that the core's density is positive and finite, and return it as an array or a profile."""
        if not isinstance(density, RadialProfile):
            return positive(density, "core_density")
        values = np.ones(1) if is_traced(density) else np.asarray(density.values)
        if not np.all((values > 0) & (values < np.inf)):
            raise InputError("core_density must be positive and finite")
        return density

    def replace(self, **changes: NumberOrProfile | Rheology | None) -> "ViscoelasticPlanet":
        """A copy of this planet with some of the constructor's arguments changed.

        For example, `replace(bulk_modulus=None)` makes it incompressible.
        """
        if unknown := changes.keys() - vars(self).keys():
            raise InputError(f"a planet has no {min(unknown)!r}: choose from {', '.join(vars(self))}")
        return ViscoelasticPlanet(**(vars(self) | changes))  # type: ignore[arg-type]

    @property
    def jumps(self) -> np.ndarray:
        """The radii inside the mantle where a property is discontinuous. A mesh should have nodes there."""
        return self._inside([profile.jumps for profile in self._profiles()])

    @property
    def knots(self) -> np.ndarray:
        """The radii inside the mantle where a property is not smooth."""
        return self._inside([profile.knots for profile in self._profiles()])

    def _profiles(self) -> list[RadialProfile]:
        """Every radial profile of the mantle's properties, the rheology's included."""
        properties = [self.density, self.shear_modulus, self.viscosity, self.bulk_modulus, self.gravity]
        return [p for p in (*properties, *self.rheology.weights, *self.rheology.rates) if p is not None]

    def _inside(self, radii: list[np.ndarray]) -> np.ndarray:
        """Merge arrays of radii into one sorted array of those strictly between the core and the surface."""
        merged = np.unique(np.concatenate(radii))
        return merged[(merged > self.core_radius) & (merged < self.radius)]

    def branches(self, radius: np.ndarray) -> Branches:
        """The Maxwell branches' moduli in Pa and relaxation rates in 1/s, `[branch, *radius.shape]`."""
        return self.rheology.branches(radius, self.shear_modulus.at(radius), self.viscosity.at(radius))

    def gravity_at(self, radius: float | np.ndarray) -> Array:
        """The downward acceleration of gravity in m/s2 at radii in the mantle, with the shape of `radius`."""
        if self.gravity is not None:
            return self.gravity.at(radius)
        radius = np.clip(radius, self.core_radius, self.radius)
        bends = self._inside([self.density.radii, self.density.knots])
        ends = np.unique(np.r_[self.core_radius, bends, np.ravel(radius)])
        core = self._masses(as_profile(self.core_density, "core_density"), self._core_layers())
        mass = jnp.cumsum(jnp.append(core.sum(), self._masses(self.density, ends)))
        scale = 4 * np.pi * self.radius**3 / radius**2
        return self.gravitational_constant * mass[np.searchsorted(ends, radius)] * scale

    def _masses(self, density: RadialProfile, ends: np.ndarray) -> Array:
        """The mass of each shell between consecutive radii `ends`, in units of 4 pi `self.radius`^3.

        That unit keeps the masses within the range of float32.
        """
        x, weights = leggauss(3)
        half = np.diff(ends)[:, None] / 2
        points = ends[:-1, None] + half * (1 + x)
        return (density.at(points) * (half * weights * points**2 / self.radius**3)).sum(axis=1)

    def _core_layers(self) -> np.ndarray:
        """The radii in metres that divide the core into shells for integration, from its centre up."""
        if not isinstance(self.core_density, RadialProfile):
            return np.array([0, self.core_radius])
        knots = self.core_density.knots
        return np.union1d(
            np.linspace(0, self.core_radius, 65), knots[(knots > 0) & (knots < self.core_radius)]
        )

    def _core_top_density(self) -> Array:
        """The density in kg/m3 just below the top of the core."""
        return as_profile(self.core_density, "core_density").at(self.core_radius - 2e-9 * self.radius)

    def core_response(self, degree: float | NumPyOrJax) -> Array:
        """The logarithmic slope r (dPhi/dr) / Phi of a potential Phi of each degree, at the top of the core.

        The slope is taken just inside the core, and is the degree itself if the core is uniform. In a
        stratified one, surfaces of equal density follow those of equal potential, and the mass that they move
        lowers it.
        """
        degree = jnp.asarray(degree, dtype=float)
        if not isinstance(self.core_density, RadialProfile):
            return degree
        ends = self._core_layers()
        masses, volumes = self._masses(self.core_density, ends), (ends / self.radius) ** 3 / 3
        jumps = -jnp.diff(masses / np.diff(volumes), append=self._core_top_density())

        def cross_layer(slope: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
            radius_ratio, sheet = layer
            # The part of Phi that falls outward, over the part that rises.
            falling = (degree - slope) / (degree + 1 + slope) * radius_ratio ** (2 * degree + 1)
            return (degree - (degree + 1) * falling) / (1 + falling) - sheet, None

        sheets = 3 * jumps * volumes[1:] / jnp.cumsum(masses)
        return jax.lax.scan(cross_layer, degree, (ends[:-1] / ends[1:], sheets))[0]

    def density_gradient(self, radius: np.ndarray) -> Array:
        """The radial derivative of the mantle's density in kg/m4, at radii that are not on a jump."""
        points = jnp.asarray(radius, dtype=float)
        return jax.jvp(self.density.at, (points,), (jnp.ones_like(points),))[1]

    def density_jumps(self, edges: np.ndarray) -> Array:
        """The density just below less that just above each of the radii `edges`, in kg/m3.

        `edges` rise from the core's radius to the surface, above which the density is 0.
        """
        margin = 2e-9 * self.radius
        below = self.density.at(edges - margin).at[0].set(self._core_top_density())
        return below - self.density.at(edges + margin).at[-1].set(0)


def positive(value: RealNumber, name: str) -> NumPyOrJax:
    """Check that `value` is one positive, finite number, and return it as an array of shape ().

    A traced value is not checked. An `InputError` calls the value `name`.
    """
    if not is_traced(value):
        require_positive(value, name)
    return as_leaf(value)
