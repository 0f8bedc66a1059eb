"""What gravity adds to the equations of a deforming planet: advected pre-stress and self-gravitation.

With the head H = g u_r - phi, the symmetric weak form is

    sum on interfaces of jump(rho) H w_r dS - integral of [rho' H w_r + rho H div w + rho g w_r div u] dV

and phi is the potential of the mass that those terms move. Where the mantle is incompressible the pressure
absorbs the terms in a divergence. Elsewhere the divergence is its projection on the pressure's functions:
the rest is held only by the shear modulus, which a long step makes too weak to bear the rock's weight.

Units are those of `medium`. A density is then rho g_s L / `STRESS`, a mass per area is a stress, and the
potential is the height phi / g_s.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.stokes import pressure_at_points, pressure_functions, pressure_load
from jaxcitcom.flow.boundaries import Surroundings
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.loading.potential import green_functions
from jaxcitcom.loading.rotation import Rotation
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import at_points, spread_to_columns, surface_mean
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.mesh.reference import gauss, square_rule

# Of the water's pull on itself. Each shrinks the error of what a step had not expected about sevenfold.
_ATTRACTIONS = 3


class Sources(NamedTuple):
    """The forcing at one time: the load at the surface's Gauss points, and the tide's height.

    `ocean` is the load that a metre of water adds there. It answers to the level N - U less `expected`,
    whose water is in `load` already. A region inside a larger model has `around` it, and may have the
    `height` of that model's potential, `[element, point, radial node]`.
    """

    load: Array | None = None
    tide: HarmonicField | None = None
    ocean: Array | None = None
    expected: Array | float = 0.0
    around: Surroundings | None = None
    height: Array | None = None


class Potential(NamedTuple):
    """The total potential `[radial node, l, m]`, that of the masses alone on top, and the whole load."""

    total: HarmonicField
    of_masses: HarmonicField
    load: Array | None


class Buoyancy(eqx.Module):
    """The terms above on the radial nodes that bear mass, which in a layered, incompressible planet are few.

    Attributes:
        mass, weight: `[node, node]`, from radial displacement to mass per solid angle and to its weight.
        springs: the weight per area that the interfaces add to each radial node, for the preconditioner.
        load_unit: turns kg/m2 into a stress.
    """

    mesh: Mesh
    transform: PointTransform | None
    rotation: Rotation | None
    mass: Array
    weight: Array
    springs: Array
    density: Array
    gravity: Array
    green: Array | None
    surface_gravity: Array
    load_unit: Array
    nodes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: LoadingModel, all_nodes: bool = False) -> None:
        mesh, planet, layout = model.mesh, model.planet, model.mesh.layout
        self.mesh, self.transform, self.rotation = mesh, model.transform, cast(model.rotation, mesh.dtype)
        self.surface_gravity = planet.gravity_at(planet.radius).astype(mesh.dtype)
        self.load_unit = self.surface_gravity * (layout.length / STRESS)
        unit = self.load_unit
        radius = mesh.quadrature_radii + model.radius_offset
        self.density = cast(planet.density.at(radius) * unit, mesh.dtype)
        self.gravity = cast(planet.gravity_at(radius) / self.surface_gravity, mesh.dtype)

        radii, contrasts, interfaces = _density_contrasts(model)
        places = np.clip((radii - model.radius_offset) / layout.length, layout.edges[0], layout.edges[-1])
        shapes = np.zeros((len(radii), len(layout.nodes)))
        np.put_along_axis(shapes, *radial_shapes(np.array(layout.edges), mesh.order, places), axis=1)
        bears_mass = np.abs(shapes).max(axis=0) > 1e-7
        self.nodes = tuple(np.flatnonzero(bears_mass | all_nodes | model.is_compressible).tolist())
        masses = contrasts * unit * places ** (2 * layout.grid.chart.spherical)
        weights = masses * planet.gravity_at(radii) / self.surface_gravity
        own = shapes[:, self.nodes]
        self.mass, self.weight = (
            cast(contract("ni,n,nj->ij", own, part, own), mesh.dtype) for part in (masses, weights)
        )
        springs = contract("n,ni->i", jnp.maximum(weights[:interfaces], 0), shapes[:interfaces] ** 2)
        self.springs = cast(springs, mesh.dtype)
        self.green = None
        if mesh.is_global:
            strength = 4 * np.pi * STRESS * planet.gravitational_constant / self.surface_gravity**2
            green = green_functions(layout, planet, model.max_degree)[:, *np.ix_(self.nodes, self.nodes)]
            self.green = cast(strength * green, mesh.dtype)

    def __call__(
        self, displacement: Array, compression: Array | None, sources: Sources
    ) -> tuple[Array, Array | None]:
        """The rank's own nodal forces, and a pressure whose forces must be added to them.

        Args:
            compression: B u, if the mantle is compressible.
        """
        mesh, radial = self.mesh, self.mesh.radial
        area, uplift = mesh.fine.area[..., None], self._uplift(displacement)
        gained = None if compression is None else self._gained_mass(compression)
        force, height, load = contract("sqi,ij->sqj", uplift, self.weight), self._given(sources), sources.load
        if self.green is not None:
            potential = self._potential(uplift, gained, sources)
            height, load = self._on_points(potential), potential.load
        if height is not None:
            force -= contract("sqi,ij->sqj", height, self.mass)
        if load is not None:
            force = force.at[..., -1].add(load)
        force, pressure = area * force, None
        if gained is not None:
            force += self._to_nodes(gained * self.gravity)
            pressure = pressure_load(radial, self._reference_weights() * self._head(uplift, height))
            pressure /= self._reference_norms()
        force = spread_to_columns(mesh.fine, force)
        return jnp.zeros_like(displacement).at[:, 2, np.array(self.nodes)].set(force), pressure

    def potential(self, displacement: Array, compression: Array | None, sources: Sources) -> Potential:
        gained = None if compression is None else self._gained_mass(compression)
        return self._potential(self._uplift(displacement), gained, sources)

    def level(self, geoid: HarmonicField, uplift: Array) -> Array:
        """N - U at the surface's Gauss points, from the uplift of the columns."""
        return self._at_surface(pack(geoid)) - at_points(self.mesh.fine, uplift)

    def absorbed_pressure(self, displacement: Array, sources: Sources) -> Array:
        """rho H at the Gauss points of an incompressible mantle. It needs `all_nodes`."""
        uplift = self._uplift(displacement)
        height = self._given(sources)
        if self.green is not None:
            height = self._on_points(self._potential(uplift, None, sources))
        return self._head(uplift, height)

    def height_at_points(self, potential: Potential) -> Array:
        """Of the total potential, at the Gauss points. It needs `all_nodes`."""
        return self._from_nodes(self._on_points(potential))

    def sources(self, transform: PointTransform | None, load: Any, tide: HarmonicField | None) -> Sources:
        """From harmonics or Gauss-point values in SI units. A whole planet gains no mass."""
        level = self.mesh.fine
        if isinstance(load, HarmonicField):
            assert transform is not None
            load = transform.synthesize(cast(load, self.mesh.dtype)).reshape(level.area.shape)
        if load is not None:
            load = self.load_unit * (load - surface_mean(level, load) if self.mesh.is_global else load)
        if tide is not None:
            assert self.transform is not None
            tide = cast(tide, self.mesh.dtype).truncate(self.transform.max_degree, 2) / self.surface_gravity
        return Sources(load, tide)

    def _given(self, sources: Sources) -> Array | None:
        return None if sources.height is None else sources.height[..., np.array(self.nodes)]

    def _uplift(self, displacement: Array) -> Array:
        return at_points(self.mesh.fine, displacement[:, 2, np.array(self.nodes)])

    def _potential(self, uplift: Array, gained: Array | None, sources: Sources) -> Potential:
        assert self.green is not None and self.transform is not None
        mass = contract("sqi,ij->sqj", uplift, self.mass)
        if sources.load is not None:
            mass = mass.at[..., -1].add(sources.load)
        mass *= self.mesh.fine.area[..., None]
        if gained is not None:
            mass += self._to_nodes(gained)
        harmonics, load = self._harmonics(mass), sources.load
        if sources.ocean is not None:
            dry = contract("lj,jclm->clm", self.green[:, -1], harmonics)
            dry = self._at_surface(dry + self._from_outside(dry, sources.tide)) - uplift[..., -1]
            water, added = self._water(dry - sources.expected, sources.ocean)
            harmonics, load = harmonics.at[-1].add(added), water if load is None else load + water
        total = contract("lij,jclm->iclm", self.green, harmonics)
        of_masses = total[-1]
        if self.rotation is not None or sources.tide is not None:
            # What comes from outside grows as r^l, like the potential of a mass on the surface.
            at_top = jnp.where(np.arange(len(self.green)) == 1, 1, self.green[:, -1, -1])
            total += (self.green[:, -1].T / at_top)[:, None, :, None] * self._from_outside(
                of_masses, sources.tide
            )
        return Potential(unpack(total), unpack(of_masses), load)

    def _from_outside(self, of_masses: Array, tide: HarmonicField | None) -> Any:
        """The potentials of polar wander and the tide at the surface."""
        parts = [None if self.rotation is None else self.rotation.potential(unpack(of_masses)), tide]
        return sum(pack(part) for part in parts if part is not None)

    def _water(self, dry: Array, ocean: Array) -> tuple[Array, Array]:
        """The load of the water that follows the level `dry` and its own attraction, and its harmonics.

        Any number of terms of this series is a symmetric map, and conserves mass.
        """
        assert self.green is not None
        area, total, own = self.mesh.fine.area, self.mesh.communicator.sum, self.green[:, -1, -1, None]
        weights = area * ocean / total(jnp.sum(area * ocean))

        def pour(_: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            pull = own * known[1]
            level = dry + self._at_surface(pull + self._from_outside(pull, None))
            water = ocean * (level - total(jnp.sum(weights * level)))
            return water, self._harmonics((area * water)[..., None])[0]

        nothing = jnp.zeros_like(dry), jnp.zeros((2, len(own), len(own)), dry.dtype)
        return jax.lax.fori_loop(0, _ATTRACTIONS + 1, pour, nothing)

    def _harmonics(self, mass: Array) -> Array:
        assert self.transform is not None
        return self.mesh.communicator.sum(pack(self.transform.project(mass.reshape(-1, mass.shape[-1]))))

    def _at_surface(self, harmonics: Array) -> Array:
        assert self.transform is not None
        return self.transform.synthesize(unpack(harmonics)).reshape(self.mesh.fine.area.shape)

    def _on_points(self, potential: Potential) -> Array:
        assert self.transform is not None
        return self.transform.synthesize(potential.total).reshape(*self.mesh.fine.area.shape, -1)

    def _head(self, uplift: Array, height: Array | None) -> Array:
        """rho H at the Gauss points."""
        head = self.gravity * self._from_nodes(uplift)
        return self.density * (head if height is None else head - self._from_nodes(height))

    def _gained_mass(self, compression: Array) -> Array:
        """-rho div u times the volume of each Gauss point."""
        shrinking = pressure_at_points(self.mesh.radial, compression / self._reference_norms())
        return self.density * self._reference_weights() * shrinking

    def _reference_weights(self) -> Any:
        order = self.mesh.order
        return cast(np.outer(square_rule(order)[2], gauss(order + 1)[1])[..., None], self.mesh.dtype)

    def _reference_norms(self) -> Any:
        """On the unit cube the pressure's functions are orthogonal, with these square integrals."""
        return (pressure_functions(self.mesh.radial)[..., None] ** 2 * self._reference_weights()).sum((1, 2))

    def _from_nodes(self, values: Array) -> Array:
        radial = self.mesh.radial
        split = radial.split(values)
        return sum(split[..., j, None, :] * shape[:, None] for j, shape in enumerate(radial.values))  # type: ignore[return-value]

    def _to_nodes(self, values: Array) -> Array:
        """The transpose of `_from_nodes`."""
        radial = self.mesh.radial
        parts = [values[..., k, None, :] * shape[:, None] for k, shape in enumerate(radial.values.T)]
        return radial.join(sum(parts[1:], parts[0]))


def _density_contrasts(model: LoadingModel) -> tuple[np.ndarray, Array, int]:
    """Radii, and the fall in density across each: first the interfaces, of which the count is returned, then
    quadrature points for the smooth part."""
    planet, edges = model.planet, model.mesh.radii + model.radius_offset

    def with_ends(radii: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.union1d(radii[(radii > edges[0] + 1) & (radii < edges[-1] - 1)], ends)

    interfaces = with_ends(planet.density.jumps, edges[[0, -1]])
    jumps = planet.density_jumps(interfaces)
    if planet.density.is_layered:
        return interfaces, jumps, len(interfaces)
    pieces = with_ends(planet.density.knots, edges)
    x, weights = gauss(4)
    thickness = np.diff(pieces)[:, None]
    points = (pieces[:-1, None] + thickness * x).ravel()
    smooth = -planet.density_gradient(points) * (thickness * weights).ravel()
    return np.concatenate([interfaces, points]), jnp.concatenate([jumps, smooth]), len(interfaces)
