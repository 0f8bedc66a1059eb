"""The grids of Slab2 (Hayes et al. 2018): the depth of the top of each slab."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.axes import units_of
from jaxcitcom.io.readers.grids import choose_variable, lon_lat_grid, opened
from jaxcitcom.io.readers.paths import listed_files
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.text.vertical import length_unit
from jaxcitcom.materials.slabs import Slabs, SlabTop

MAX_NODES = 20_000_000
"""The most nodes in all the grids together."""
# Slab2's other grids differ from its depths in nothing but their names.
_OTHER_GRID = re.compile(r"slab2_(dip|str|thk|unc)_", re.IGNORECASE)


def read_slabs(paths: FilePath | Sequence[FilePath]) -> Slabs:
    """Reads NetCDF grids of the depth of slab tops in km, all negative as in Slab2, or all positive.

    A folder stands for its files that are named as Slab2's are, `*_dep_*.grd`. Depths are in metres if their
    units say so.
    """
    tops, room = [], MAX_NODES
    for path in listed_files(paths, r".*_dep_.*\.grd", "grids named like Slab2's, *_dep_*.grd"):
        tops.append(_top(path, room))
        room -= tops[-1][2].size
    return Slabs(tops)


def _top(path: FilePath, room: int) -> SlabTop:
    """The top of the slab in one file, which may have `room` nodes."""
    if _OTHER_GRID.search(Path(path).name):
        raise InputError("by its name this grid of Slab2 holds no depths: give the one named *_dep_*", path)
    with opened(path) as dataset:
        array = choose_variable(dataset, None, path, None)
        if array.size > room:
            raise InputError(f"with this grid there are more than {MAX_NODES:,} nodes: thin it first", path)
        grid = lon_lat_grid(dataset, array, path, None, np.nan)
    depth = np.asarray(grid.values)[0] * (length_unit(units_of(array)) or 1e3)
    if np.isnan(depth[1:, 1:] + depth[:-1, :-1] + depth[1:, :-1] + depth[:-1, 1:]).all():
        raise InputError("no cell of the grid has a depth at all four corners", path)
    if not 10e3 <= np.nanmax(np.abs(depth)) <= 2900e3:
        raise InputError("the grid must hold the depths of a slab's top in km", path)
    return grid.longitude, grid.latitude, depth * np.sign(np.nanmedian(depth))
