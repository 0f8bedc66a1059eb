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

from jaxcitcom.arrays import NumPyOrJax, cast, contract
from jaxcitcom.elements.stokes import pressure_at_points, pressure_functions, pressure_load
from jaxcitcom.flow.boundaries import Surroundings
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.potential import green_functions
from jaxcitcom.loading.rotation import Rotation
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.short_waves import ShortWaves
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import at_points, spread_to_columns, surface_mean
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.mesh.reference import gauss, square_rule

# Iterations for the ocean's gravitational pull on itself. Each shrinks about sevenfold the error in the
# part of the water's load that the step had not expected.
_ATTRACTIONS = 3


class Sources(NamedTuple):
    """The forcing at one time, in the solver's units.

    Attributes:
        load: the surface load as a stress, at the surface's Gauss points `[element, point]`.
        tide: the tidal potential at the surface over surface gravity, in metres.
        ocean: the load that one metre of sea-level rise adds at each of those points. The rise that counts is
            the level N - U (geoid less uplift) less `expected`.
        expected: the level N - U, in metres, whose water is in `load` already.
        around: for a region inside a larger model, what that model does to the region's boundary.
        height: for such a region, the larger model's potential over surface gravity, in metres, `[element,
            point, radial node]`, if that model gives one.
        short_waves: on a refined shell, the geoid's `Potential.short_waves` that the step takes as known.
    """

    load: Array | None = None
    tide: HarmonicField | None = None
    ocean: Array | None = None
    expected: Array | float = 0.0
    around: Surroundings | None = None
    height: Array | None = None
    short_waves: Array | None = None


class Potential(NamedTuple):
    """The change of gravitational potential over surface gravity, in metres, and the load behind it.

    Attributes:
        total: harmonics `[radial node, l, m]` on `Buoyancy.nodes`, with the tide and polar wander.
        of_masses: harmonics `[l, m]` at the surface, of the load and the deformation alone.
        load: the whole surface load `[element, point]` as a stress, the ocean's water included.
        short_waves: on a refined shell, what higher degrees add at the surface, `[element, point]`.
    """

    total: HarmonicField
    of_masses: HarmonicField
    load: Array | None
    short_waves: Array | None = None


class Buoyancy(eqx.Module):
    """The forces of advected pre-stress and self-gravitation on a deforming planet, in the solver's units.

    They act on the radial nodes that bear mass, which are few in a layered, incompressible planet.

    Attributes:
        mass, weight: matrices `[node, node]` that turn radial displacement into mass per solid angle, and
            into the weight of that mass.
        springs: the weight per area that the interfaces add to each radial node, for the preconditioner.
        density, gravity: density times `load_unit`, and gravity over `surface_gravity`, each `[radial point,
            radial element]`.
        green: `[l, node, node]`, turns mass into potential over surface gravity. None in a region.
        surface_gravity: in m/s2.
        load_unit: the factor that turns kg/m2 into the solver's stress.
        short: what finds the potential's short waves on a refined shell, or None.
        nodes: the indices of the radial nodes that bear mass, or of all if built with `all_nodes`.
    """

    mesh: Mesh
    transform: PointTransform | None
    rotation: Rotation | None
    mass: Array
    weight: Array
    springs: Array
    density: Array
    gravity: Array
    green: NumPyOrJax | None
    surface_gravity: Array
    load_unit: Array
    short: ShortWaves | None
    nodes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: LoadingSetup, all_nodes: bool = False) -> None:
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
        node_shapes = shapes[:, self.nodes]
        self.mass, self.weight = (
            cast(contract("ni,n,nj->ij", node_shapes, part, node_shapes), mesh.dtype)
            for part in (masses, weights)
        )
        springs = contract("n,ni->i", jnp.maximum(weights[:interfaces], 0), shapes[:interfaces] ** 2)
        self.springs = cast(springs, mesh.dtype)
        self.green, self.short = None, None
        if mesh.is_global:
            strength = 4 * np.pi * STRESS * planet.gravitational_constant / self.surface_gravity**2
            green = green_functions(layout, planet, model.max_degree)[:, *np.ix_(self.nodes, self.nodes)]
            self.green = cast(strength * green, mesh.dtype)
            if model.attraction is not None:
                self.short = ShortWaves(model, layout.nodes[list(self.nodes)], strength)

    def __call__(
        self, displacement: Array, compression: Array | None, sources: Sources
    ) -> tuple[Array, Array | None]:
        """This rank's part of the nodal forces of gravity, and a pressure whose forces must be added to them.

        The pressure is None if the mantle is incompressible.

        Args:
            displacement: `[column, component, radial node]`, in metres. The forces have the same shape.
            compression: B u, the Stokes operator's weak form of -div u, or None if incompressible.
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
        """The potential of a displacement and its sources on a whole shell, with arguments as `__call__`."""
        gained = None if compression is None else self._gained_mass(compression)
        return self._potential(self._uplift(displacement), gained, sources, self.short)

    def level(self, geoid: HarmonicField, uplift: Array) -> Array:
        """Geoid less uplift, N - U, in metres at the surface's Gauss points, from `uplift[column]`."""
        return self._at_surface(pack(geoid)) - at_points(self.mesh.fine, uplift)

    def absorbed_pressure(self, displacement: Array, sources: Sources) -> Array:
        """The term rho (g u_r - phi) that the solved pressure of an incompressible mantle includes.

        The values are at the Gauss points. The `Buoyancy` must have been built with `all_nodes`.
        """
        uplift = self._uplift(displacement)
        height = self._given(sources)
        if self.green is not None:
            height = self._on_points(self._potential(uplift, None, sources))
        return self._head(uplift, height)

    def height_at_points(self, potential: Potential) -> Array:
        """The total potential over surface gravity, in metres, at the mesh's Gauss points.

        The `Buoyancy` must have been built with `all_nodes`.
        """
        return self._from_nodes(self._on_points(potential))

    def sources(self, transform: PointTransform | None, load: Any, tide: HarmonicField | None) -> Sources:
        """Converts a load in kg/m2 and a tidal potential in m2/s2 to `Sources`, in the solver's units.

        The load is harmonics, which need `transform`, or values at the surface's Gauss points. On a whole
        shell its mean is removed, so that the planet gains no mass.
        """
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
        """The containing model's potential height on `nodes`, `[element, point, node]`, if there is one."""
        return None if sources.height is None else sources.height[..., np.array(self.nodes)]

    def _uplift(self, displacement: Array) -> Array:
        """The radial displacement on `nodes` beneath the surface's Gauss points, `[element, point, node]`."""
        return at_points(self.mesh.fine, displacement[:, 2, np.array(self.nodes)])

    def _potential(
        self, uplift: Array, gained: Array | None, sources: Sources, short: ShortWaves | None = None
    ) -> Potential:
        """Solves for the potential of the displaced mass, the load and the ocean, with tide and polar wander.

        `uplift` comes from `_uplift`, and `gained` from `_gained_mass` if the mantle is compressible. The
        short waves are found anew with `short`, and are otherwise those of the sources.
        """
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
            dry += self._from_outside(dry, sources.tide)
            floor = uplift[..., -1] + sources.expected
            floor = floor if sources.short_waves is None else floor - sources.short_waves
            water, added = self._water(dry, floor, sources.ocean)
            mass = mass.at[..., -1].add(self.mesh.fine.area * water) if short else mass
            harmonics, load = harmonics.at[-1].add(added), water if load is None else load + water
        total = contract("lij,jclm->iclm", self.green, harmonics)
        of_masses = total[-1]
        if self.rotation is not None or sources.tide is not None:
            # What comes from outside grows as r^l, like the potential of a mass on the surface.
            at_top = jnp.where(np.arange(len(self.green)) == 1, 1, self.green[:, -1, -1])
            growth = (self.green[:, -1].T / at_top)[:, None, :, None]
            total += growth * self._from_outside(of_masses, sources.tide)
        waves = short(mass, harmonics) if short else sources.short_waves
        return Potential(unpack(total), unpack(of_masses), load, waves)

    def _from_outside(self, of_masses: NumPyOrJax, tide: HarmonicField | None) -> Any:
        """The summed potentials of polar wander and the tide at the surface, packed, or 0 with neither."""
        parts = [None if self.rotation is None else self.rotation.potential(unpack(of_masses)), tide]
        return sum(pack(part) for part in parts if part is not None)

    def _water(self, dry: Array, floor: Array, ocean: Array) -> tuple[Array, Array]:
        """The ocean's load `[element, point]` and its packed harmonics, with the water's pull on itself.

        `dry` is the packed geoid without that pull, `floor` the height from which the sea's rise counts, and
        `ocean` the load per metre of rise. The pull is summed as a series, any number of whose terms is a
        symmetric map and conserves mass.
        """
        assert self.green is not None
        area, total = self.mesh.fine.area, self.mesh.communicator.sum
        surface_green = self.green[:, -1, -1, None]
        weights = area * ocean / total(jnp.sum(area * ocean))

        def pour(_: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            pull = surface_green * known[1]
            level = self._at_surface(dry + pull + self._from_outside(pull, None)) - floor
            water = ocean * (level - total(jnp.sum(weights * level)))
            return water, self._harmonics((area * water)[..., None])[0]

        return jax.lax.fori_loop(0, _ATTRACTIONS + 1, pour, (jnp.zeros_like(floor), jnp.zeros_like(dry)))

    def _harmonics(self, mass: Array) -> Array:
        """Packed harmonics `[node, 2, l, m]` of point masses `[element, point, node]`, summed over ranks."""
        assert self.transform is not None
        return self.mesh.communicator.sum(pack(self.transform.project(mass.reshape(-1, mass.shape[-1]))))  # type: ignore[arg-type]

    def _at_surface(self, harmonics: NumPyOrJax) -> Array:
        """The values `[element, point]` of packed harmonics at the surface's Gauss points."""
        assert self.transform is not None
        return self.transform.synthesize(unpack(harmonics)).reshape(self.mesh.fine.area.shape)  # type: ignore[return-value]

    def _on_points(self, potential: Potential) -> Array:
        """The total potential on `nodes` beneath the surface's Gauss points, `[element, point, node]`."""
        assert self.transform is not None
        height = self.transform.synthesize(potential.total).reshape(*self.mesh.fine.area.shape, -1)
        if self.short is None or potential.short_waves is None:
            return height  # type: ignore[return-value]
        return potential.short_waves[..., None] * self.short.fading + height

    def _head(self, uplift: Array, height: Array | None) -> Array:
        """Density times the head H = g u_r - phi, at the Gauss points."""
        head = self.gravity * self._from_nodes(uplift)
        return self.density * (head if height is None else head - self._from_nodes(height))

    def _gained_mass(self, compression: Array) -> Array:
        """The mass that compression adds at each Gauss point: -rho div u times the point's volume."""
        shrinking = pressure_at_points(self.mesh.radial, compression / self._reference_norms())
        return self.density * self._reference_weights() * shrinking

    def _reference_weights(self) -> np.ndarray:
        """The Gauss weights on the unit cube, `[lateral point, radial point, 1]`."""
        order = self.mesh.order
        return cast(np.outer(square_rule(order)[2], gauss(order + 1)[1])[..., None], self.mesh.dtype)

    def _reference_norms(self) -> np.ndarray:
        """The integral of each pressure function's square on the unit cube, where they are orthogonal."""
        return (pressure_functions(self.mesh.radial)[..., None] ** 2 * self._reference_weights()).sum((1, 2))

    def _from_nodes(self, values: Array) -> Array:
        """Interpolates values `[..., radial node]` to `[..., radial point, radial element]`."""
        radial = self.mesh.radial
        split = radial.split(values)
        return sum(split[..., j, None, :] * shape[:, None] for j, shape in enumerate(radial.values))  # type: ignore[return-value]

    def _to_nodes(self, values: Array) -> Array:
        """Spreads values `[..., radial point, radial element]` to nodes: the transpose of `_from_nodes`."""
        radial = self.mesh.radial
        parts = [values[..., k, None, :] * shape[:, None] for k, shape in enumerate(radial.values.T)]
        return radial.join(sum(parts[1:], parts[0]))


def _density_contrasts(model: LoadingSetup) -> tuple[np.ndarray, Array, int]:
    """The planet's density profile as steps: radii, the upward fall in density at each, and a count.

    The first `count` radii are the interfaces, the mesh's bottom and top included. The rest are quadrature
    points that stand for the smooth part of the profile.
    """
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
