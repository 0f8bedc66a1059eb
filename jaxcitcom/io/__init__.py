"""Readers of tomography, geoids, profiles, planets, plates, ice and GIA data. They return SI units."""

from jaxcitcom.io.citcoms.results import read_citcoms
from jaxcitcom.io.fits import load_fit, save_fit
from jaxcitcom.io.geoid import read_geoid
from jaxcitcom.io.gia import read_sea_levels, read_stokes_rates, read_uplift_rates, read_zonal_rates
from jaxcitcom.io.grids import read_grid, read_maps
from jaxcitcom.io.ice import read_bed, read_ice
from jaxcitcom.io.kernels import save_kernels
from jaxcitcom.io.planets import read_planet
from jaxcitcom.io.plates import read_plate_velocities, read_plates
from jaxcitcom.io.profiles import read_density_scaling, read_viscosity
from jaxcitcom.io.sites import read_residual_topography, read_sites
from jaxcitcom.io.tomography import read_tomography
from jaxcitcom.io.velocities import read_velocity_grid

__all__ = [
    "load_fit",
    "read_bed",
    "read_citcoms",
    "read_density_scaling",
    "read_geoid",
    "read_grid",
    "read_ice",
    "read_maps",
    "read_planet",
    "read_plate_velocities",
    "read_plates",
    "read_residual_topography",
    "read_sea_levels",
    "read_sites",
    "read_stokes_rates",
    "read_tomography",
    "read_uplift_rates",
    "read_velocity_grid",
    "read_viscosity",
    "read_zonal_rates",
    "save_fit",
    "save_kernels",
]
