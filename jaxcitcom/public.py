"""The names that `jaxcitcom` offers. The package imports this module when the first of them is asked for."""

from jaxcitcom import coupling, datasets, geodesy, inverse, io
from jaxcitcom.api import advance, observe, solve, solve_radial, start
from jaxcitcom.cache import cache_compilations
from jaxcitcom.cases import load
from jaxcitcom.cases.driver.scripts import run
from jaxcitcom.convection.conditions import FixedTemperature, FreeSurface, HeatFlux, Lithosphere, Stages
from jaxcitcom.convection.setup import conductive_temperature
from jaxcitcom.convection.step import Ending
from jaxcitcom.convection.stepping import Stepping
from jaxcitcom.convection.tracers import Tracers
from jaxcitcom.core.model import Model
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow.boundaries import FreeSlip, ImposedVelocity, NoSlip, ShearTraction, Traction
from jaxcitcom.flow.fields import sample
from jaxcitcom.flow.kinematic import KinematicRegion
from jaxcitcom.flow.rotation import net_rotation, remove_net_rotation
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.storage.checkpoint import load_checkpoint, save_checkpoint
from jaxcitcom.io.writers.results import save
from jaxcitcom.loading import Forcing, History, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.measure import measure_love_numbers, measure_periodic_response
from jaxcitcom.loading.ocean import MovingShorelines, PrescribedOcean
from jaxcitcom.loading.regions import RegionalIce
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.materials import (
    CMB_RADIUS,
    EARTH_RADIUS,
    YEAR,
    LayeredHarmonics,
    LonLatDepthGrid,
    Planet,
    Plates,
    RadialProfile,
    Rheology,
    ViscoelasticPlanet,
    earth_model,
    prem,
)
from jaxcitcom.materials import viscosity as laws
from jaxcitcom.materials.creep import PowerLawCreep
from jaxcitcom.materials.gridded import ProjectedDepthGrid
from jaxcitcom.materials.mantle import Mantle, PhaseChange
from jaxcitcom.materials.regional import RegionalMap, RegionalViscosity
from jaxcitcom.materials.seismic import YamauchiTakei
from jaxcitcom.mesh import Box, Mesh, Points, Refinement, SphericalSector, SphericalShell, radial_grid
from jaxcitcom.models.convection import ConvectionModel
from jaxcitcom.models.corrected import TwinCorrected
from jaxcitcom.models.coupled import CoupledModel
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.parallel import Local
from jaxcitcom.radial.fingerprints import Fingerprints
from jaxcitcom.solvers import Krylov, PressureCG

__all__ = [
    "CMB_RADIUS",
    "EARTH_RADIUS",
    "YEAR",
    "Box",
    "ConvectionModel",
    "ConvergenceError",
    "CoupledModel",
    "Ending",
    "Fingerprints",
    "FixedTemperature",
    "FlowModel",
    "Forcing",
    "FreeSlip",
    "FreeSurface",
    "HarmonicField",
    "HeatFlux",
    "History",
    "IceHistory",
    "ImposedVelocity",
    "InputError",
    "KinematicRegion",
    "Krylov",
    "LayeredHarmonics",
    "Lithosphere",
    "LoadingModel",
    "Local",
    "LonLatDepthGrid",
    "Mantle",
    "Mesh",
    "Model",
    "MovingShorelines",
    "NoSlip",
    "PhaseChange",
    "Planet",
    "Plates",
    "Points",
    "PowerLawCreep",
    "PrescribedOcean",
    "PressureCG",
    "ProjectedDepthGrid",
    "ProjectedGrid",
    "RadialProfile",
    "Refinement",
    "RegionalIce",
    "RegionalMap",
    "RegionalViscosity",
    "Rheology",
    "Rotation",
    "ShearTraction",
    "SphericalSector",
    "SphericalShell",
    "Stages",
    "Stepping",
    "Tracers",
    "Traction",
    "TwinCorrected",
    "VectorHarmonics",
    "ViscoelasticPlanet",
    "YamauchiTakei",
    "advance",
    "cache_compilations",
    "conductive_temperature",
    "coupling",
    "datasets",
    "earth_model",
    "geodesy",
    "inverse",
    "io",
    "laws",
    "load",
    "load_checkpoint",
    "measure_love_numbers",
    "measure_periodic_response",
    "net_rotation",
    "observe",
    "prem",
    "radial_grid",
    "remove_net_rotation",
    "run",
    "sample",
    "save",
    "save_checkpoint",
    "solve",
    "solve_radial",
    "start",
    "surface_motion",
]
