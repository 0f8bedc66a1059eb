"""Ice that an ice-sheet model has written, matched to the grids of an ice history."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.grids import is_zero_masked, opened
from jaxcitcom.io.readers.model_maps import THICKNESS, EndMaps, metres_of, read_end_maps, required_map
from jaxcitcom.io.readers.projected import is_projected
from jaxcitcom.loading.ice import IceHistory


class NewMap(NamedTuple):
    """The latest thickness in a file, in metres, on one grid of an ice history."""

    path: Path
    thickness: np.ndarray


def read_new_ice(paths: Sequence[Path], ice: IceHistory, variable: str | None) -> list[NewMap | None]:
    """For the history's global grid and then each region, the map of the file that lies on it, or None."""
    found: list[NewMap | None] = [None] * (1 + len(ice.regions))
    for path in paths:
        name = required_map(path, variable, THICKNESS, "ice thickness")
        number, maps = _matched(path, name, ice)
        if earlier := found[number]:
            raise InputError(f"{earlier.path} lies on the same grid: give one file for each grid", path)
        thickness = metres_of(maps.units, name, path) * maps.values[-1]
        if np.isnan(thickness).any() and not is_zero_masked(path, name):
            raise InputError(f"{name} has missing values: write 0 for no ice", path)
        found[number] = NewMap(path, np.nan_to_num(thickness))
    return found


def _matched(path: Path, name: str, ice: IceHistory) -> tuple[int, EndMaps]:
    """The number of the history's grid on which a variable lies, and its maps in that grid's order."""
    with opened(path) as dataset:
        on_plane, shape = is_projected(dataset, name), dataset[name].squeeze().shape[-2:]
    if not on_plane:
        maps = read_end_maps(path, name)
        assert not isinstance(maps.grid, ProjectedGrid)
        if (columns := _columns(ice.grid, *maps.grid)) is not None:
            return 0, maps._replace(values=maps.values[..., columns])
    for number, region in enumerate(ice.regions if on_plane else (), 1):
        # A file whose latitudes contradict this region's projection may be another region's.
        with contextlib.suppress(InputError) if len(ice.regions) > 1 else contextlib.nullcontext():
            maps = read_end_maps(path, name, region.grid.projection)
            if isinstance(maps.grid, ProjectedGrid) and maps.grid.has_cells_of(region.grid):
                return number, maps
    shapes = ", ".join("{} x {}".format(*x) for x in (ice.grid.shape, *(x.grid.shape for x in ice.regions)))
    cause = "the {} x {} cells of {} are those of no grid of the case's ice".format(*shape, name)
    raise InputError(f"{cause}, which has {shapes}: name a file on this grid among ice.regions", path)


def _columns(grid: CellGrid, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray | None:
    """The column of a file's map for each of a global grid's, or None if the file has other cells."""
    if len(latitude) != grid.shape[0] or len(longitude) - grid.shape[1] not in (0, 1):
        return None
    apart = np.abs((grid.longitude[:, None] - longitude + 180) % 360 - 180)
    misses = apart.min(axis=1).max(), np.abs(latitude - grid.latitude).max()
    return apart.argmin(axis=1) if max(misses) < 0.01 * grid.width else None
