"""The change of ice or of water on land that a file of maps describes, for a fingerprint."""

import re

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.axes import metres_of
from jaxcitcom.io.readers.grids import opened
from jaxcitcom.io.readers.model_maps import BED, THICKNESS, MapNames, end_maps
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.text.vertical import thickness_unit
from jaxcitcom.mesh.remap import SourceGrid

ICE_DENSITY, WATER_DENSITY = 917.0, 1000.0
_WATER = "lwe_thickness", "water_thickness", "water_height", "tws", "twsa"
"""The usual names of the thickness of a layer of water."""
MASS_PER_AREA = re.compile(r"kg[ .*]*(/ *m(\^|\*\*)?[2²]|m(\^|\*\*)?(-2|⁻²))")
"""Matches the ways of writing the unit kg/m2, in lower case."""


def read_mass_change(
    path: FilePath,
    variable: str | None = None,
    *,
    projection: str | None = None,
    melt: bool = False,
    density: float | None = None,
) -> tuple[np.ndarray, SourceGrid]:
    """A change of mass in kg/m2 and its grid, as `Fingerprints.of` takes them, from a NetCDF file.

    The variable is in kg m-2, or is a thickness. One map is the change itself, and of several the change is
    the last less the first. Missing values are no ice under a usual name for ice, and otherwise no change.
    Of whole ice, never negative, only what lies above flotation counts if the file has a bed.

    Args:
        variable: needed unless the file has one map, or one with a usual name for ice or water.
        projection: as in `read_regional_ice`.
        melt: whether the change is the loss of all that the last map holds.
        density: in kg/m3. The default is 917 under a usual name for ice, and 1000 under one for water.
    """
    with opened(path) as dataset:
        maps = MapNames(dataset, path)
        only = maps.names[0] if len(maps.names) == 1 else None
        name = maps.require(variable or only, THICKNESS + _WATER, "load")
        is_ice, is_water = maps.is_among(name, THICKNESS), maps.is_among(name, _WATER)
        grid, values, units = end_maps(dataset, name, projection, path)
        usual_density = ICE_DENSITY if is_ice else WATER_DENSITY if is_water else None
        mass = values * _mass_per_unit(name, units, density, usual_density, path)
        if np.isnan(mass).all(axis=(1, 2)).any():
            raise InputError(f"the first or the last map of {name} is all missing", path)
        mass, is_whole = np.nan_to_num(mass) if is_ice else mass, melt or len(mass) > 1
        bed_name = None if is_water or np.nanmin(mass) < -1 else maps.find(None, BED)
        if bed_name and is_ice and not is_whole:
            cause = f"{name} is one map of ice on a bed, and no change"
            raise InputError(f"{cause}: ask for it to melt (--melt), or give a file with two times", path)
        if bed_name and is_whole:
            bed = end_maps(
                dataset, bed_name, grid.projection if isinstance(grid, ProjectedGrid) else None, path
            )
            if bed.values.shape[1:] != mass.shape[1:]:
                raise InputError(f"{bed_name} is not on the grid of {name}", path)
            depth = np.maximum(-np.nan_to_num(bed.values[0]) * metres_of(bed.units, bed_name, path), 0)
            mass = np.maximum(mass - WATER_DENSITY * depth, 0)
    return np.nan_to_num(-mass[-1] if melt else mass[-1] - mass[0] if is_whole else mass[0]), grid


def _mass_per_unit(name: str, units: str, given: float | None, usual: float | None, path: FilePath) -> float:
    """The kg/m2 in one of a variable's `units`. A thickness takes the `given` density, or the `usual` one."""
    if MASS_PER_AREA.fullmatch(units.strip().lower()):
        if given is not None:
            raise InputError(f"{name} is a mass per area already: leave density out", path)
        return 1.0
    if not (metres := {"cm": 1e-2, "mm": 1e-3}.get(units.strip().lower()) or thickness_unit(units)):
        raise InputError(f"{name} is in {units!r}: give a thickness or kg m-2, and not a rate", path)
    if not (density := given or usual):
        raise InputError(f"{name} may be ice or water: give density, 917 or 1000", path)
    return metres * density
