"""What is stored of the ice, the sea, and the records that they are compared with."""

import numpy as np

from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.io.writers.variables import Variable, Variables
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.quantities import quantities

_CELLS = ("time", "cell_latitude", "cell_longitude")


def describe_ice(ice: IceHistory, times: np.ndarray) -> Variables:
    """The variables that store the ice's grid, and its thickness in metres at `times` in seconds."""
    thickness = np.asarray(ice.mass_at(ice.place(times, False)) / ice.density)
    return {
        "cell_latitude": Variable(_CELLS[1:2], ice.latitude, "degrees_north", "latitude of the ice's cells"),
        "cell_longitude": Variable(_CELLS[2:], ice.longitude, "degrees_east", "longitude of the ice's cells"),
        "ice_thickness": Variable(_CELLS, thickness, "m", "thickness of the ice"),
    }


def describe_sea(sea: SeaLevel) -> Variables:
    """The variables that store sea level, the ocean's extent and the topography, as far as `sea` has them."""
    dimensions, variables = {1: _CELLS[:1], 2: _CELLS[1:], 3: _CELLS}, {}
    for name, (units, meaning, stored_as) in quantities("sea").items():
        if (values := getattr(sea, name)) is not None:
            variables[stored_as or name] = Variable(
                dimensions[values.ndim], np.asarray(values), units, meaning
            )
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
