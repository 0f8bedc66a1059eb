"""What the Earth is made of: radial models, three-dimensional fields and plates."""

from jaxcitcom.materials.earths import earth_model
from jaxcitcom.materials.gridded import DepthGrid, LonLatDepthGrid, ProjectedDepthGrid
from jaxcitcom.materials.layered import LayeredHarmonics
from jaxcitcom.materials.planet import Planet
from jaxcitcom.materials.plates import Plates
from jaxcitcom.materials.prem import CMB_RADIUS, EARTH_RADIUS, prem
from jaxcitcom.materials.profile import RadialProfile
from jaxcitcom.materials.regional import RegionalMap, RegionalViscosity
from jaxcitcom.materials.rheology import Rheology
from jaxcitcom.materials.viscoelastic import ViscoelasticPlanet
from jaxcitcom.quantities import YEAR

__all__ = [
    "CMB_RADIUS",
    "EARTH_RADIUS",
    "YEAR",
    "DepthGrid",
    "LayeredHarmonics",
    "LonLatDepthGrid",
    "Planet",
    "Plates",
    "ProjectedDepthGrid",
    "RadialProfile",
    "RegionalMap",
    "RegionalViscosity",
    "Rheology",
    "ViscoelasticPlanet",
    "earth_model",
    "prem",
]
