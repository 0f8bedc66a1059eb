"""What is stored of the ice, the sea, and the records that they are compared with."""

import numpy as np

from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.io.writers.variables import Variable, Variables
from jaxcitcom.loading.averaged import thickness_maps
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.mesh.cells import CellMap, NestedCells
from jaxcitcom.quantities import quantities

_CELLS = ("time", "cell_latitude", "cell_longitude")


def thickness_at(ice: IceHistory, times: np.ndarray, cells: CellMap | None) -> np.ndarray:
    """The ice `[time, latitude, longitude]` in metres at `times` in seconds, with any regions averaged in."""
    if isinstance(cells, NestedCells):
        return np.asarray(thickness_maps(ice, cells, times, None))
    return np.asarray(ice.mass_at(ice.place(times, False)) / ice.density)


def describe_ice(ice: IceHistory, times: np.ndarray, cells: CellMap | None = None) -> Variables:
    """The variables that store the ice's grids, and its thickness in metres at `times` in seconds.

    Ice with regions needs its model's `cells`, and all processes then call this together.
    """
    regional: Variables = {}
    if isinstance(cells, NestedCells):
        for number, region in enumerate(ice.regions):
            values = np.asarray(thickness_maps(ice, cells, times, number))
            own = {"ice_thickness": Variable(_CELLS, values, "m", "thickness of the ice")}
            regional |= _in_region(number, _describe_grid(region.grid) | own)
    return regional | {
        "cell_latitude": Variable(_CELLS[1:2], ice.latitude, "degrees_north", "latitude of the ice's cells"),
        "cell_longitude": Variable(_CELLS[2:], ice.longitude, "degrees_east", "longitude of the ice's cells"),
        "ice_thickness": Variable(_CELLS, thickness_at(ice, times, cells), "m", "thickness of the ice"),
    }


def _describe_grid(grid: ProjectedGrid) -> Variables:
    """The variables that store a projected grid, on the dimensions that `_in_region` renames."""
    return {
        "x": Variable(_CELLS[2:], grid.x, "m", "easting of the region's cells"),
        "y": Variable(_CELLS[1:2], grid.y, "m", "northing of the region's cells"),
        "longitude": Variable(_CELLS[1:], grid.longitude, "degrees_east", "longitude of the region's cells"),
        "latitude": Variable(_CELLS[1:], grid.latitude, "degrees_north", "latitude of the region's cells"),
        "projection": Variable((), np.array(grid.projection, object), None, "projection, as pyproj reads it"),
    }


def _in_region(number: int, variables: Variables) -> Variables:
    """Variables on the cells, renamed as those of one region, such as `region0_x`. Series are left out."""
    axes = {"cell_latitude": f"region{number}_y", "cell_longitude": f"region{number}_x"}
    return {
        f"region{number}_{name}": one._replace(dimensions=tuple(axes.get(d, d) for d in one.dimensions))
        for name, one in variables.items()
        if one.dimensions != _CELLS[:1]
    }


def describe_sea(sea: SeaLevel) -> Variables:
    """The variables that store sea level, the ocean's extent and the topography, as far as `sea` has them."""
    dimensions, variables = {1: _CELLS[:1], 2: _CELLS[1:], 3: _CELLS}, {}
    for name, (units, meaning, stored_as) in quantities("sea").items():
        if (values := getattr(sea, name)) is not None:
            variables[stored_as or name] = Variable(
                dimensions[values.ndim], np.asarray(values), units, meaning
            )
    for number, region in enumerate(sea.regions):
        variables |= _in_region(number, describe_sea(region))
    return variables


def describe_records(records: SeaLevels, predicted: np.ndarray) -> Variables:
    """The `record_*` variables that store sea-level records and the `predicted` levels `[record]` in m."""
    columns = {
        "site": (records.names.astype(object), None, "name of the site"),
        "longitude": (records.longitude, "degrees_east", "longitude of the record"),
        "latitude": (records.latitude, "degrees_north", "latitude of the record"),
        "time": (records.times, "s", "time of the record"),
        "time_error": (records.time_errors, "s", "standard deviation of the time"),
        "limit": (records.limits.astype(np.int8), "1", "0 index point, -1 marine and 1 terrestrial limit"),
        "observed": (records.observed, "m", "observed relative sea level"),
        "lower_error": (records.errors[:, 0], "m", "standard deviation downward"),
        "upper_error": (records.errors[:, 1], "m", "standard deviation upward"),
        "predicted": (predicted, "m", "predicted relative sea level"),
    }
    return {f"record_{name}": Variable(("record",), *column) for name, column in columns.items()}
