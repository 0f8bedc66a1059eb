"""Mantle flow, topography and geoid for a viscosity that depends on radius alone."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import Boundary, FreeSlip, ImposedVelocity, NoSlip
from jaxcitcom.flow.gravity import boundary_response, potential_weights
from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.materials.planet import Planet
from jaxcitcom.radial.elements import RadialElements
from jaxcitcom.radial.stokes import Shell, poloidal_response, toroidal_response


class RadialViscosity(Protocol):
    """Viscosity as a function of radius that is smooth between the radii `knots`, as in `RadialProfile`."""

    @property
    def knots(self) -> Sequence[float] | np.ndarray: ...

    def at(self, radius: np.ndarray, /) -> NumPyOrJax: ...


class RadialDensity(Protocol):
    """A density anomaly in harmonics that is smooth between the radii `knots`, as in `LayeredHarmonics`."""

    @property
    def knots(self) -> Sequence[float] | np.ndarray: ...

    def at(self, radius: np.ndarray, /) -> HarmonicField: ...


class ResponseKernels(eqx.Module):
    """The geoid, topography, gravity and boundary velocities due to a sheet of mass at each radius.

    Each array `[radius, l]` is the field's coefficient per unit coefficient of the sheet's mass per area.
    Fields and signs are those of `GravityResponse`; the velocities are poloidal coefficients.
    """

    geoid: Float[Array, "radius l"]
    cmb_geoid: Float[Array, "radius l"]
    topography: Float[Array, "radius l"]
    cmb_topography: Float[Array, "radius l"]
    gravity_anomaly: Float[Array, "radius l"]
    surface_velocity: Float[Array, "radius l"]
    cmb_velocity: Float[Array, "radius l"]


def radial_flow(
    viscosity: RealNumber | RadialViscosity,
    planet: Planet,
    inner_radius: float,
    outer_radius: float,
    max_degree: int,
    density: RadialDensity | None = None,
    sheets: Sequence[tuple[float, HarmonicField]] = (),
    top: Boundary = FreeSlip(),  # noqa: B008
    bottom: Boundary = FreeSlip(),  # noqa: B008
    self_gravitation: bool = True,
) -> FlowResponse:
    """Incompressible Stokes flow driven by density anomalies and boundary velocities, with no mesh.

    Units are SI or any consistent set. Radii and knots are fixed; all other numbers can be traced and
    differentiated. With both boundaries free-slip the mantle has no net rotation.

    Args:
        viscosity: a number, or a profile with `.at(radius)` that is smooth between its `.knots`.
        density: the anomaly, with `.at(radius) -> HarmonicField` and `.knots`, as `LayeredHarmonics`.
        sheets: pairs of a radius and the excess mass per area there.
        top, bottom: `FreeSlip()`, `NoSlip()`, or `ImposedVelocity` of a `VectorHarmonics`.
    """
    elements, values = _discretise(viscosity, inner_radius, outer_radius, max_degree)
    shell = Shell(elements, max_degree, (_slips(bottom, "bottom"), _slips(top, "top")))
    radii = _inside([radius for radius, _ in sheets], elements)
    masses = [mass for _, mass in sheets]
    if not all(isinstance(mass, HarmonicField) and mass.cos.ndim == 2 for mass in masses):
        raise InputError("a sheet is a pair of a radius and one HarmonicField [l, m]; use jax.vmap for many")
    if density is not None:
        if not hasattr(density, "knots"):
            raise InputError("density needs .at(radius) and .knots: use LayeredHarmonics, or give sheets")
        fine = elements.split([*density.knots, *getattr(planet.gravity, "knots", ())])
        radii += tuple(fine.radius.ravel().tolist())
        masses.append(density.at(fine.radius.ravel()) * fine.weights.ravel())
    imposed = [side.value if isinstance(side, ImposedVelocity) else None for side in (bottom, top)]
    return _flow(shell, radii, self_gravitation, values, planet, masses, imposed)


def response_kernels(
    viscosity: RealNumber | RadialViscosity,
    radii: ArrayLike,
    planet: Planet,
    inner_radius: float,
    outer_radius: float,
    max_degree: int,
    top: Boundary = FreeSlip(),  # noqa: B008
    bottom: Boundary = FreeSlip(),  # noqa: B008
    self_gravitation: bool = True,
) -> ResponseKernels:
    """Geoid, topography and velocity kernels: the response to a sheet of unit excess mass per area.

    There is one sheet at each of the fixed `radii`. The other arguments are those of `radial_flow`. An
    imposed velocity acts as `NoSlip()`: the flow that it drives adds to that of the sheet and is no part of
    the kernel.
    """
    elements, values = _discretise(viscosity, inner_radius, outer_radius, max_degree)
    shell = Shell(elements, max_degree, (_slips(bottom, "bottom"), _slips(top, "top")))
    return _kernels(shell, _inside(radii, elements), self_gravitation, values, planet)


def _discretise(viscosity: Any, inner: float, outer: float, max_degree: int) -> tuple[RadialElements, Array]:
    """Check the inputs, and return radial elements and the viscosity `[element, point]` on them."""
    if not isinstance(max_degree, numbers.Integral) or max_degree < 1:
        raise InputError(f"max_degree is {max_degree!r}: give a whole number, 1 or more")
    inner, outer = _plain([inner, outer])
    if not 0 < inner < outer < np.inf:
        raise InputError(f"need 0 < inner_radius < outer_radius, not {inner:g} and {outer:g}")
    elements = RadialElements.graded(inner, outer, max_degree, getattr(viscosity, "knots", ()))
    if hasattr(viscosity, "knots"):
        viscosity = viscosity.at(elements.radius)
    elif not isinstance(viscosity, numbers.Real | np.ndarray | jax.Array) or np.ndim(viscosity):  # type: ignore[arg-type]
        raise InputError("viscosity must be one number or a function of radius: use a RadialProfile")
    values = jnp.full(elements.radius.shape, viscosity, dtype=float)
    if not isinstance(values, jax.core.Tracer) and not (np.isfinite(values).all() and np.min(values) > 0):
        raise InputError("viscosity must be positive and finite: give a rigid layer a large, finite value")
    return elements, values


def _plain(radii: ArrayLike) -> np.ndarray:
    """Convert radii to a float64 NumPy array of at least one axis, refusing traced ones."""
    if is_traced(radii):
        raise InputError("radii are fixed and cannot be traced: pass plain numbers or a NumPy array")
    return np.array(radii, dtype=float, ndmin=1)


def _inside(radii: ArrayLike, elements: RadialElements) -> tuple[float, ...]:
    """Check that the radii of sheets lie within the elements, and return them as a static tuple."""
    radii, inner, outer = _plain(radii), elements.edges[0], elements.edges[-1]
    # The margin admits a boundary radius that has been rounded to float32.
    if radii.ndim != 1 or not np.all((radii >= inner * (1 - 1e-7)) & (radii <= outer * (1 + 1e-7))):
        raise InputError(f"sheets need a list of radii from {inner:g} to {outer:g}: check their units")
    return tuple(np.clip(radii, inner, outer).tolist())


def _slips(boundary: Boundary, name: str) -> bool:
    """Whether a boundary is free-slip. One that the radial twin cannot solve raises an `InputError`."""
    value = boundary.value if isinstance(boundary, ImposedVelocity) else None
    driven = isinstance(value, VectorHarmonics) and value.poloidal.cos.ndim == 2
    if not (driven or isinstance(boundary, FreeSlip | NoSlip)):
        raise InputError(
            f"the radial twin's {name} must be FreeSlip(), NoSlip() or ImposedVelocity of one VectorHarmonics"
        )
    return isinstance(boundary, FreeSlip)


def _unit_responses(
    shell: Shell, radii: tuple[float, ...], viscosity: Array, planet: Planet
) -> tuple[Float[Array, "3 2 radius l"], Float[Array, "3 2 2 l"]]:
    """The boundaries' response to a sheet of unit mass per area at each radius, and to unit imposed velocity.

    The first two axes of both arrays are (radial stress, poloidal velocity, potential) and (bottom, top). The
    third axis of the second array is the boundary at which the velocity is imposed.
    """
    radius, edges = np.array(radii), shell.elements.edges
    to_force, to_velocity = poloidal_response(shell, viscosity, radius)
    weights = potential_weights(radius, edges[0], edges[-1], shell.max_degree)
    to_mass = -planet.gravity_at(radius)[:, None] * to_force, planet.gravitational_constant * weights[None]
    return jnp.concatenate(to_mass), jnp.concatenate([to_velocity, jnp.zeros_like(to_velocity[:1])])


def _superpose(response: Float[Array, "... source l"], sources: list[HarmonicField]) -> HarmonicField:
    """The total response `[..., l, m]` to several sources: the sum of harmonics times response.

    Each field in `sources` is one source, or a stack of them.
    """
    max_degree = response.shape[-1] - 1
    nothing = jnp.zeros((*response.shape[:-2], max_degree + 1, max_degree + 1))
    if not sources:
        return HarmonicField(nothing, nothing)
    degree = min(max(source.max_degree for source in sources), max_degree)

    def contract(*parts: Array) -> Array:
        stack = jnp.concatenate([part.reshape(-1, degree + 1, degree + 1) for part in parts])
        return jnp.einsum("...nl,nlm->...lm", response[..., : degree + 1], stack, precision="highest")

    return jax.tree.map(contract, *(source.truncate(degree) for source in sources)).truncate(max_degree)


@partial(jax.jit, static_argnums=(0, 1))
def _flow(
    shell: Shell,
    radii: tuple[float, ...],
    self_gravitation: bool,
    viscosity: Array,
    planet: Planet,
    masses: list[HarmonicField],
    imposed: list[VectorHarmonics | None],
) -> FlowResponse:
    """Solve for the flow, topography and geoid: the compiled part of `radial_flow`, on checked inputs.

    `masses` are the sheets at `radii`, singly or in stacks. `imposed` is for (bottom, top), and
    `viscosity` is `[element, point]`.
    """
    to_mass, to_velocity = _unit_responses(shell, radii, viscosity, planet)
    driven = np.array([side is not None for side in imposed])
    velocities = [side for side in imposed if side is not None]
    stress, poloidal, potential = _superpose(to_mass, masses) + _superpose(
        to_velocity[:, :, driven], [velocity.poloidal for velocity in velocities]
    )
    transfer = toroidal_response(shell, viscosity)
    toroidal = _superpose(transfer[:, driven], [velocity.toroidal for velocity in velocities])
    inner, *_, outer = shell.elements.edges
    return FlowResponse(
        boundary_response(planet, inner, outer, stress[1], stress[0], potential, self_gravitation),
        VectorHarmonics(poloidal[1], toroidal[1]),
        VectorHarmonics(poloidal[0], toroidal[0]),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _kernels(
    shell: Shell, radii: tuple[float, ...], self_gravitation: bool, viscosity: Array, planet: Planet
) -> ResponseKernels:
    """Solve for a unit sheet at each of `radii`: the compiled part of `response_kernels`."""
    to_mass, _ = _unit_responses(shell, radii, viscosity, planet)
    # The response is the same for every order; the compiler drops all but the one that is read.
    orders = jnp.broadcast_to(to_mass[..., None], (*to_mass.shape, shell.max_degree + 1))
    stress, velocity, potential = HarmonicField(orders, orders)
    inner, *_, outer = shell.elements.edges
    r = boundary_response(planet, inner, outer, stress[1], stress[0], potential, self_gravitation)
    fields = r.geoid, r.cmb_geoid, r.topography, r.cmb_topography, r.gravity_anomaly, velocity[1], velocity[0]
    return ResponseKernels(*(jnp.asarray(field.cos[..., 0]) for field in fields))
