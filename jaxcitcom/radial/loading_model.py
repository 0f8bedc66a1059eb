"""The radial twin for a `LoadingModel`, and what the 3-D solver borrows from it."""

import dataclasses
from typing import TypeVar

import equinox as eqx

from jaxcitcom.arrays import replaced
from jaxcitcom.errors import InputError
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.loading.averaged import on_global_grid
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import RadialProfile, ViscoelasticPlanet
from jaxcitcom.radial.flow_model import radial_only
from jaxcitcom.radial.loading import default_degree, initial_topography, respond
from jaxcitcom.radial.love import resolve_rotation

# The planet's properties that a `LoadingModel` may override.
_FIELDS = "viscosity", "shear_modulus", "bulk_modulus"
# The highest harmonic degree of the twin's run that gives the 3-D solver its first topography.
_FIRST_GUESS_DEGREE = 64
Setup = TypeVar("Setup", bound=LoadingSetup)


def with_fluid_love_number(model: Setup) -> Setup:
    """The model with its rotation's fluid Love number k_f from the radial twin, if it was not given."""
    return replaced(model, rotation=model.rotation and resolve_rotation(model.planet, model.rotation))


def with_first_topography(model: Setup) -> Setup:
    """The model with the starting topography of moving shorelines found by the radial twin, if not given."""
    model, forcing = with_fluid_love_number(model), model.forcing
    ocean = forcing.ocean
    if not (
        forcing.seeks_topography and isinstance(ocean, MovingShorelines) and ocean.initial_topography is None
    ):
        return model
    profiles = {name: field for name in _FIELDS if isinstance(field := getattr(model, name), RadialProfile)}
    degree = min(_FIRST_GUESS_DEGREE, len(ocean.topography))
    planet = model.planet.replace(**profiles)
    ice_alone = dataclasses.replace(forcing, load=None, tide=None, ocean=replaced(ocean, passes=None))
    bed = initial_topography(
        planet, on_global_grid(ice_alone, model.cells), model.rotation, degree, model.steps
    )
    return eqx.tree_at(lambda m: m.forcing.ocean.initial_topography, model, bed, is_leaf=lambda x: x is None)


def radial_planet(model: LoadingSetup) -> ViscoelasticPlanet:
    """The model's planet with its fields and factors. A model that the twin cannot solve is refused."""
    if not model.mesh.is_global or model.creep is not None or model.laws:
        raise InputError("the radial twin needs a whole shell, and a viscosity with no creep and no laws")
    if model.lithosphere is not None:
        raise InputError("the radial twin takes no lithosphere: give the viscosity an infinite top layer")
    given = {name: getattr(model, name) for name in _FIELDS}
    changes = {name: radial_only(model.mesh, field) for name, field in given.items() if field is not None}
    for factor in model.viscosity_factors:
        viscosity = changes.get("viscosity", model.planet.viscosity)
        changes["viscosity"] = viscosity * radial_only(model.mesh, factor)
    return model.planet.replace(**changes) if changes else model.planet


def solve_loading_radially(model: LoadingSetup) -> LoadingResponse:
    """Solve a `LoadingModel` whose properties depend on radius alone, with the radial twin."""
    planet, forcing = radial_planet(model), on_global_grid(model.forcing, model.cells)
    degree = model.max_degree
    if model.mesh.layout.grid.is_refined:
        # The mesh keeps its short waves outside its harmonics, and the twin has only those.
        degree = max(degree, default_degree(forcing))
    return respond(planet, forcing, model.times, model.rotation, degree, model.steps)
