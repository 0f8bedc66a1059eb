"""A whole CitcomSVE input, read and checked."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcitcom.flow.fields import MAX_DEGREE
from jaxcitcom.io.citcom.nodes import ShellNodes, read_shell
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.keys import (
    ANGULAR_VELOCITY,
    CAP_CORNER,
    CONVECTION_PHYSICS,
    GRAVITATIONAL_CONSTANT,
    KNOWN,
    CitcomSVEScales,
)
from jaxcitcom.io.citcomsve.loads import Harmonic, IceStages, read_ice, read_load
from jaxcitcom.io.citcomsve.stages import LoadStages, read_stages
from jaxcitcom.io.citcomsve.structure import Structure, read_structure
from jaxcitcom.loading import Rotation
from jaxcitcom.loading.setup import DEFAULT_SOLVER
from jaxcitcom.materials import RadialProfile, ViscoelasticPlanet
from jaxcitcom.solvers import Krylov

# A planet without self-gravitation keeps its weight, and has this share of the gravitational constant.
_NEGLIGIBLE = 1e-12


class CitcomSVEOutput(NamedTuple):
    """Which of CitcomSVE's output files a run writes, and at which steps.

    Attributes:
        prefix: the start of each file's name.
        surface, volume: the steps at which the files of the surface and of the volume are written.
        detail: `storage_vol`: 0 for no volume files, 1 for viscosity and the stress invariant, 2 to add
            displacement, and 3 to add the stress tensor in its place.
    """

    prefix: str
    surface: list[int]
    volume: list[int]
    detail: int


class CitcomSVEInput(NamedTuple):
    """A CitcomSVE input with all its files, read and checked. `order` is that of the elements to be used."""

    scales: CitcomSVEScales
    nodes: ShellNodes
    stages: LoadStages
    load: Harmonic | IceStages
    structure: Structure
    rotation: Rotation | None
    self_gravitating: bool
    max_degree: int
    order: int
    solver: Krylov
    storage: CitcomSVEOutput

    @property
    def result_steps(self) -> np.ndarray:
        """The steps that need a result: each with surface files and, for its increments, the one before."""
        return np.union1d(self.storage.surface, np.maximum(np.array(self.storage.surface) - 1, 0))


def read_problem(keys: Parameters) -> CitcomSVEInput:
    """Reads and checks a CitcomSVE input and every file that it names. Compiles nothing."""
    keys.warn_of_unknown_keys(KNOWN)
    _check_boundaries(keys)
    _warn_of_missing_physics(keys)
    scales, nodes = CitcomSVEScales.read(keys), read_shell(keys, CAP_CORNER)
    max_degree = keys.integer("output_ll_max", 1, 1, MAX_DEGREE)
    harmonic, rotation = read_load(keys, max_degree), None
    if keys.flag("polar_wander"):
        rotation = Rotation(keys.number("polar_wander_kf", 1), ANGULAR_VELOCITY)
        if max_degree < 2:
            raise keys.error("output_ll_max", "polar wander needs gravity to degree 2 at least")
    self_gravitating, solver = _self_gravitation(keys), _solver(keys)
    order = keys.integer("mesh.order", 2, 1, 2)
    sudden = harmonic is not None or keys.flag("NonZero_Init_ICELoad")
    stages = read_stages(keys, scales, first=0 if sudden else 1)
    storage = _storage(keys, stages, first=0 if sudden else 1)
    structure = read_structure(keys, scales, nodes.radii * scales.length)
    if not self_gravitating:
        structure = structure._replace(planet=_without_attraction(structure.planet))
    load = harmonic or read_ice(keys, stages, sudden)
    return CitcomSVEInput(
        scales, nodes, stages, load, structure, rotation, self_gravitating, max_degree, order, solver, storage
    )


def _check_boundaries(keys: Parameters) -> None:
    for name in ("topvbc", "botvbc"):
        if keys.integer(name, 0):
            raise keys.error(name, "a boundary cannot be clamped: the surface is free, and the mantle floats")
    for name in ("remove_rigid_rotation", "remove_angular_momentum"):
        if not keys.switch(name, True):
            keys.warn(name, "this is always on: the mantle, weighted by its density, never turns as a whole")


def _warn_of_missing_physics(keys: Parameters) -> None:
    cause = "this is not applied: viscosity comes from the model's files and SDEPV, and the surface is free"
    for name in filter(keys.is_turned_on, CONVECTION_PHYSICS.split()):
        keys.warn(name, cause)
    if keys.is_turned_on("restart"):
        keys.warn("restart", "CitcomSVE's checkpoints are not read: the run starts from its first time")


def _self_gravitation(keys: Parameters) -> bool:
    """Whether `self_gravitation` is on. If it is off, the keys that need it are refused."""
    if keys.switch("self_gravitation", False):
        return True
    for name in ("apply_potential", "apply_SLE", "polar_wander"):
        if keys.flag(name):
            raise keys.error(name, "this needs self_gravitation=1")
    if "self_gravitation" not in keys:
        cause = "this is missing, and so off as in CitcomSVE: a planet needs it to be 1"
        keys.warn("self_gravitation", cause)
    return False


def _without_attraction(planet: ViscoelasticPlanet) -> ViscoelasticPlanet:
    """The planet with its gravity kept, and a gravitational constant too small for any self-gravitation."""
    gravity = planet.gravity
    if gravity is None:
        radii = np.union1d(np.linspace(planet.core_radius, planet.radius, 200), planet.jumps)
        gravity = RadialProfile.linear(radii, np.asarray(planet.gravity_at(radii)))
    return planet.replace(gravity=gravity, gravitational_constant=_NEGLIGIBLE * GRAVITATIONAL_CONSTANT)


def _solver(keys: Parameters) -> Krylov:
    tolerance = keys.number("accuracy", 1e-4)
    if tolerance >= 1:
        raise keys.error("accuracy", "must be less than 1")
    most = keys.integer("solver.max_iterations", DEFAULT_SOLVER.max_iterations, 1)
    return dataclasses.replace(DEFAULT_SOLVER, tolerance=tolerance, max_iterations=most)


def _storage(keys: Parameters, stages: LoadStages, first: int) -> CitcomSVEOutput:
    """Which output files the input asks for, and at which steps from step `first` on."""
    surface = sorted({first, *stages.every(keys.integer("storage_spacing_surface", 10, 1), first)})
    detail = keys.integer("storage_vol", 0, high=3)
    volume = stages.every(keys.integer("storage_spacing_vol", 10, 1), first) if detail else []
    return CitcomSVEOutput(keys.file_prefix(), surface, volume, detail)
