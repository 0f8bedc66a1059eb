"""A `FlowModel` as the radial twin sees it."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import AtGaussPoints, Boundary, ImposedVelocity
from jaxcitcom.flow.laws import apply_laws
from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.flow.surface import analyse_mass, analyse_vectors
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.materials import LayeredHarmonics, LonLatDepthGrid, RadialProfile
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.reference import gauss
from jaxcitcom.parallel import Local
from jaxcitcom.radial.flow import radial_flow


def solve_flow_radially(model: FlowSetup) -> FlowResponse:
    """Solve a `FlowModel` whose viscosity depends on radius alone, degree by degree with the radial twin.

    Tables are used as they are. Only functions, arrays and plates depend on the mesh, which holds them.
    """
    mesh, density = model.mesh, model.density
    if not mesh.is_global:
        raise InputError("the radial twin needs a whole shell: use solve for a sector or a box")
    if model.force is not None:
        raise InputError("the radial twin takes density and sheets, but no other force: use solve")
    if model.boundaries.plate_nodes or model.boundaries.kinematic is not None:
        raise InputError("the radial twin has no plate_depths and no kinematic regions: use solve")
    profiles = [radial_only(mesh, field) for field in (model.viscosity, *model.viscosity_factors)]
    profiles += [_effect_of_laws(model, profiles[0])] if model.laws else []
    top, bottom = (_in_harmonics(model, side) for side in (model.boundaries.top, model.boundaries.bottom))
    sheets = list(zip(model.sheet_radii, model.sheets, strict=True))
    if isinstance(density, LonLatDepthGrid):
        density = density.to_harmonics(model.max_degree)
    elif density is not None and not isinstance(density, LayeredHarmonics):
        sheets += zip(mesh.quadrature_radii.ravel().tolist(), _density_sheets(model), strict=True)
        density = None
    inner, outer = mesh.radii[[0, -1]].tolist()
    viscosity = functools.reduce(operator.mul, profiles)
    planet, max_degree, gravitates = model.planet, model.max_degree, model.self_gravitation
    return radial_flow(viscosity, planet, inner, outer, max_degree, density, sheets, top, bottom, gravitates)


def radial_only(mesh: Mesh, field: Any) -> RadialProfile:
    """Convert a model's property that depends on radius alone to a `RadialProfile`.

    `field` is a profile already, or an array with one value or one for each radial element of the mesh. A
    field that varies laterally raises an `InputError`.
    """
    if isinstance(field, RadialProfile):
        return field
    if getattr(field, "shape", ())[:3] != (1, 1, 1):
        raise InputError(
            "the radial twin needs properties that depend on radius alone: give them and any factors as "
            "numbers, RadialProfiles or one value per radial element, or use solve"
        )
    return RadialProfile.layers(mesh.radii[: field.size], field.ravel())


def _effect_of_laws(model: FlowSetup, viscosity: RadialProfile) -> RadialProfile:
    """The factor by which the model's laws change a radial viscosity, as a layer round each Gauss point."""
    mesh, radius, temperature = model.mesh, model.mesh.quadrature_radii, None
    if model.reads & {"strain_rate", "composition"}:
        raise InputError(
            "the radial twin needs viscosity that depends on neither stress nor composition: use solve"
        )
    if "temperature" in model.reads:
        temperature = radial_only(mesh, model.temperature).at(radius)
    before = viscosity.at(radius)[None, None]
    factor = apply_laws(mesh, model.laws, before, temperature, None, None) / before
    if factor.size != radius.size:
        raise InputError("the radial twin needs viscosity that depends on radius alone: use solve")
    shares_below = np.cumsum([0, *gauss(mesh.order + 1)[1][:-1]])
    bottoms = mesh.radii[:-1, None] + np.diff(mesh.radii)[:, None] * shares_below
    return RadialProfile.layers(bottoms.ravel(), factor[0, 0].T.ravel())


def _in_harmonics(model: FlowSetup, side: Boundary) -> Boundary:
    """The boundary condition `side`, with any velocity imposed at Gauss points expanded in harmonics."""
    if isinstance(side, ImposedVelocity) and isinstance(side.value, AtGaussPoints):
        return ImposedVelocity(_plate_harmonics(model, side.value))
    return side


@jax.jit
def _density_sheets(model: FlowSetup) -> HarmonicField:
    """The model's density as sheets of mass per area `[sheet, l, m]`, one at each quadrature radius."""

    def on_rank(model: FlowSetup) -> HarmonicField:
        assert model.density is not None
        density = fields.product(model.mesh, model.transform, (model.density,))
        return analyse_mass(model.mesh, model.transform, density, model.max_degree)

    return model.mesh.communicator.run(on_rank, model)


@jax.jit
def _plate_harmonics(model: FlowSetup, velocity: Local) -> VectorHarmonics:
    """Expand a boundary's horizontal velocity at the Gauss points in harmonics, to `model.max_degree`."""

    def on_rank(model: FlowSetup, velocity: Local) -> VectorHarmonics:
        flow = analyse_vectors(model.mesh, model.transform, velocity.value[:, :, None, :2], model.max_degree)
        return jax.tree.map(lambda part: jnp.squeeze(part, 0), flow)

    return model.mesh.communicator.run(on_rank, model, velocity)
