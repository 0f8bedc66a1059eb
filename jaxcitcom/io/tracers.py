"""Tracers from a NetCDF file, such as an earlier result."""

from typing import Any

from jaxcitcom.errors import InputError
from jaxcitcom.io.grids import opened
from jaxcitcom.io.text import FilePath


def read_tracers(path: FilePath) -> Any:
    """A Dataset of `tracer_flavour`, which is -1 in an empty slot, and the three coordinates beside it."""
    with opened(path) as dataset:
        axes = ("longitude", "latitude", "radius") if "tracer_radius" in dataset else "xyz"
        names = [f"tracer_{name}" for name in ("flavour", *axes)]
        if not all(name in dataset and dataset[name].dims == dataset[names[0]].dims for name in names):
            raise InputError(f"there are no tracers: they are the variables {', '.join(names)}", path)
        return dataset[names].load()
