"""Tracers from a NetCDF file, such as an earlier result."""

from typing import TYPE_CHECKING

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.grids import opened
from jaxcitcom.io.text.rows import FilePath

if TYPE_CHECKING:
    import xarray


def read_tracers(path: FilePath) -> "xarray.Dataset":
    """Reads the tracers in a NetCDF file, as a Dataset of `tracer_flavour` and three coordinates.

    The flavour is -1 in an empty slot. The coordinates are `tracer_longitude`, `tracer_latitude` and
    `tracer_radius`, or else `tracer_x`, `tracer_y` and `tracer_z`.
    """
    with opened(path) as dataset:
        axes = ("longitude", "latitude", "radius") if "tracer_radius" in dataset else "xyz"
        names = [f"tracer_{name}" for name in ("flavour", *axes)]
        if not all(name in dataset and dataset[name].dims == dataset[names[0]].dims for name in names):
            raise InputError(f"there are no tracers: they are the variables {', '.join(names)}", path)
        return dataset[names].load()
