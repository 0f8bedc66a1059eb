"""The names that `jaxcitcom.io` offers. Each is imported from its own module when first asked for."""

from jaxcitcom.io.citcoms.results import read_citcoms
from jaxcitcom.io.readers.geoid import read_geoid
from jaxcitcom.io.readers.grace import read_grace
from jaxcitcom.io.readers.grids import read_maps
from jaxcitcom.io.readers.ice import read_bed, read_ice, read_ocean
from jaxcitcom.io.readers.mass_change import read_mass_change
from jaxcitcom.io.readers.planets import read_planet
from jaxcitcom.io.readers.plates import read_plate_velocities, read_plates
from jaxcitcom.io.readers.profiles import read_density_scaling, read_viscosity
from jaxcitcom.io.readers.rates import read_stokes_rates, read_uplift_rates, read_zonal_rates
from jaxcitcom.io.readers.reconstructions import read_reconstruction
from jaxcitcom.io.readers.regional_ice import read_regional_ice
from jaxcitcom.io.readers.sea_levels import read_sea_levels
from jaxcitcom.io.readers.sites import read_residual_topography, read_sites
from jaxcitcom.io.readers.slabs import read_slabs
from jaxcitcom.io.readers.stations import read_station_velocities
from jaxcitcom.io.readers.structure import read_grid, read_shear_velocity, read_thickness
from jaxcitcom.io.readers.tomography import read_tomography
from jaxcitcom.io.readers.velocities import read_velocity_grid
from jaxcitcom.io.writers.fits import load_fit, save_fit
from jaxcitcom.io.writers.kernels import save_kernels

__all__ = [
    "load_fit",
    "read_bed",
    "read_citcoms",
    "read_density_scaling",
    "read_geoid",
    "read_grace",
    "read_grid",
    "read_ice",
    "read_maps",
    "read_mass_change",
    "read_ocean",
    "read_planet",
    "read_plate_velocities",
    "read_plates",
    "read_reconstruction",
    "read_regional_ice",
    "read_residual_topography",
    "read_sea_levels",
    "read_shear_velocity",
    "read_sites",
    "read_slabs",
    "read_station_velocities",
    "read_stokes_rates",
    "read_thickness",
    "read_tomography",
    "read_uplift_rates",
    "read_velocity_grid",
    "read_viscosity",
    "read_zonal_rates",
    "save_fit",
    "save_kernels",
]
