"""The grids of Slab2 (Hayes et al. 2018): the depth of the top of each slab."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.grids import choose_variable, is_latitude, is_missing, lateral_axes, opened
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.materials.slabs import Slabs, SlabTop

MAX_NODES = 20_000_000
"""The most nodes in one grid."""


def read_slabs(paths: FilePath | Sequence[FilePath]) -> Slabs:
    """Reads NetCDF grids of the depth of slab tops in km, all negative as in Slab2, or all positive.

    A folder stands for its files that are named as Slab2's are, `*_dep_*.grd`.
    """
    files: list[FilePath] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        folder = Path(path).expanduser()
        files += (inside := sorted(folder.glob("*_dep_*.grd*"))) if folder.is_dir() else [path]
        if folder.is_dir() and not inside:
            raise InputError("this folder has no file named like Slab2's, *_dep_*.grd", path)
    if not files:
        raise InputError("give one or more grids of slabs")
    return Slabs([_top(path) for path in files])


def _top(path: FilePath) -> SlabTop:
    with opened(path) as dataset:
        array = choose_variable(dataset, None, path, None)
        if array.size > MAX_NODES:
            raise InputError(f"the grid has more than {MAX_NODES:,} nodes: thin it first", path)
        if (axes := lateral_axes(dataset, str(array.name), path)) is None:
            raise InputError("the grid needs longitudes and latitudes", path)
        depth = np.asarray(array if is_latitude(dataset, array.dims[0], path) else array.T, float)
    depth = np.where(is_missing(depth), np.nan, depth)
    if np.isnan(depth[1:, 1:] + depth[:-1, :-1] + depth[1:, :-1] + depth[:-1, 1:]).all():
        raise InputError("no cell of the grid has a depth at all four corners", path)
    if not 10 <= np.nanmax(np.abs(depth)) <= 2900:
        raise InputError("the grid must hold the depths of a slab's top in km", path)
    return *axes, 1e3 * depth * np.sign(np.nanmedian(depth))
