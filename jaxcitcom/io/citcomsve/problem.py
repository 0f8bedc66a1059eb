"""A whole CitcomSVE input, read and checked, and the model that it describes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcitcom.flow.fields import MAX_DEGREE
from jaxcitcom.io.citcom.nodes import ShellNodes, read_shell
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.keys import ANGULAR_VELOCITY, CAP_CORNER, GRAVITATIONAL_CONSTANT, KNOWN, Scales
from jaxcitcom.io.citcomsve.loads import Harmonic, Ice, read_ice, read_load
from jaxcitcom.io.citcomsve.stages import Stages, read_stages
from jaxcitcom.io.citcomsve.structure import Structure, element_edges, read_structure
from jaxcitcom.loading import Rotation
from jaxcitcom.loading.model import DEFAULT_SOLVER, LoadingModel
from jaxcitcom.materials import RadialProfile, ViscoelasticPlanet
from jaxcitcom.mesh import SphericalShell
from jaxcitcom.solvers import Krylov

# A planet without self-gravitation keeps its weight, and has this share of the gravitational constant.
_NEGLIGIBLE = 1e-12


class Storage(NamedTuple):
    """What is written: the start of each file's name, the steps of each kind of file, and `storage_vol`."""

    prefix: str
    surface: list[int]
    volume: list[int]
    detail: int


class Problem(NamedTuple):
    scales: Scales
    nodes: ShellNodes
    stages: Stages
    load: Harmonic | Ice
    structure: Structure
    rotation: Rotation | None
    self_gravitating: bool
    max_degree: int
    order: int
    solver: Krylov
    storage: Storage

    @property
    def result_steps(self) -> np.ndarray:
        """Those that are written and, for their increments, the one before each."""
        return np.union1d(self.storage.surface, np.maximum(np.array(self.storage.surface) - 1, 0))

    def model(self, devices: int | None) -> LoadingModel:
        structure, nodes, times = self.structure, self.nodes, self.stages.step_times
        edges = element_edges(nodes.radii * self.scales.length, structure.jumps, self.order)
        mesh = SphericalShell(-(-nodes.elements // self.order), edges, self.order, devices)
        if isinstance(self.load, Harmonic):
            forcing = self.load.forcing(self.scales, times[0])
        else:
            forcing = self.load.forcing(self.stages, nodes.elements, self.max_degree, len(self.result_steps))
        return LoadingModel(
            mesh,
            structure.planet if self.self_gravitating else _without_attraction(structure.planet),
            forcing,
            times[self.result_steps],
            max_step=np.inf,
            step_times=times,
            creep=structure.creep,
            rotation=self.rotation,
            max_degree=self.max_degree,
            solver=self.solver,
            **structure.fields,
        )


def read_problem(keys: Parameters) -> Problem:
    """Reads every file, and compiles nothing."""
    keys.warn_of_unknown_keys(KNOWN)
    _check_boundaries(keys)
    scales, nodes = Scales.read(keys), read_shell(keys, CAP_CORNER)
    max_degree = keys.integer("output_ll_max", 1, 1, MAX_DEGREE)
    harmonic, rotation = read_load(keys, max_degree), None
    if keys.flag("polar_wander"):
        rotation = Rotation(keys.number("polar_wander_kf", 1), ANGULAR_VELOCITY)
        if max_degree < 2:
            raise keys.error("output_ll_max", "polar wander needs gravity to degree 2 at least")
    self_gravitating, solver, order = (
        _self_gravitation(keys),
        _solver(keys),
        keys.integer("mesh.order", 2, 1, 2),
    )
    sudden = harmonic is not None or keys.flag("NonZero_Init_ICELoad")
    stages = read_stages(keys, scales, first=0 if sudden else 1)
    storage = _storage(keys, stages, first=0 if sudden else 1)
    structure = read_structure(keys, scales, nodes.radii * scales.length)
    load = harmonic or read_ice(keys, stages, sudden)
    return Problem(
        scales, nodes, stages, load, structure, rotation, self_gravitating, max_degree, order, solver, storage
    )


def _check_boundaries(keys: Parameters) -> None:
    for name in ("topvbc", "botvbc"):
        if keys.integer(name, 0):
            raise keys.error(name, "a boundary cannot be clamped: the surface is free, and the mantle floats")
    for name in ("remove_rigid_rotation", "remove_angular_momentum"):
        if not keys.switch(name, True):
            keys.warn(name, "this is always on: the mantle, weighted by its density, never turns as a whole")


def _self_gravitation(keys: Parameters) -> bool:
    if keys.switch("self_gravitation", False):
        return True
    for name in ("apply_potential", "apply_SLE", "polar_wander"):
        if keys.flag(name):
            raise keys.error(name, "this needs self_gravitation=1")
    if "self_gravitation" not in keys:
        keys.warn(
            "self_gravitation", "this is missing, and so off as in CitcomSVE: a planet needs it to be 1"
        )
    return False


def _without_attraction(planet: ViscoelasticPlanet) -> ViscoelasticPlanet:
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


def _storage(keys: Parameters, stages: Stages, first: int) -> Storage:
    surface = sorted({first, *stages.every(keys.integer("storage_spacing_surface", 10, 1), first)})
    detail = keys.integer("storage_vol", 0, high=3)
    volume = stages.every(keys.integer("storage_spacing_vol", 10, 1), first) if detail else []
    return Storage(keys.file_prefix(), surface, volume, detail)
