"""Ice that an ice-sheet model has written, matched to the grids of an ice history."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.grids import (
    choose_variable,
    is_missing,
    is_zero_masked,
    lon_lat_grid,
    opened,
    units_of,
)
from jaxcitcom.io.readers.model_maps import THICKNESS, find_map, metres_of, required_map
from jaxcitcom.io.readers.projected import is_projected, projected_array, projected_grid
from jaxcitcom.loading.ice import IceHistory


class Expected(NamedTuple):
    """How a case reads the ice of one grid: the variable's name, and the thickness for missing values."""

    variable: str | None
    fill: float | None


class NewMap(NamedTuple):
    """The last thickness in a file, in metres, on one grid of an ice history."""

    path: Path
    variable: str
    thickness: np.ndarray


def read_new_ice(
    paths: Sequence[Path], ice: IceHistory, expected: Sequence[Expected], variable: str | None
) -> list[NewMap | None]:
    """For the history's global grid and then each region, the map of the file that lies on it, or None.

    The map is the file's last record of `variable`, or else of the `expected` name, or else of a usual one.
    """
    grids: list[CellGrid | ProjectedGrid] = [ice.grid, *(region.grid for region in ice.regions)]
    found: list[NewMap | None] = [None] * len(grids)
    for path in paths:
        names = [
            None if variable else each.variable and find_map(path, each.variable, ())[0] for each in expected
        ]
        usual = (
            find_map(path, variable, THICKNESS)[0]
            if any(names)
            else required_map(path, variable, THICKNESS, "ice thickness")
        )
        number, name, values = _matched(path, grids, [name or usual for name in names])
        if earlier := found[number]:
            raise InputError(f"{earlier.path} lies on the same grid: give one file for each grid", path)
        fill = 0.0 if expected[number].fill is None and is_zero_masked(path, name) else expected[number].fill
        if np.isnan(values).any() and (
            fill is None or (np.isnan(values).all() and not is_zero_masked(path, name))
        ):
            raise InputError(f"{name} has missing values: write 0 for no ice", path)
        found[number] = NewMap(path, name, np.nan_to_num(values, nan=fill or 0.0))
    return found


def _matched(
    path: Path, grids: Sequence[CellGrid | ProjectedGrid], names: Sequence[str | None]
) -> tuple[int, str, np.ndarray]:
    """The number of the one grid on which the file's variable of its name lies, that name, and the map."""
    matches, errors = [], []
    for number, (grid, name) in enumerate(zip(grids, names, strict=True)):
        try:
            if name and (values := _last_map(path, name, grid)) is not None:
                matches.append((number, name, values))
        except InputError as error:  # The file's latitudes may be those of another region.
            errors.append(error)
    if len(matches) > 1:
        matches = [match for match in matches if _states_place_of(path, match[1], grids[match[0]])]
        if len(matches) != 1:
            raise InputError("several regions have these x and y: state the projection in the file", path)
    if matches:
        return matches[0]
    if errors:
        raise errors[0]
    name = next(filter(None, names[::-1]))
    with opened(path) as dataset:
        cause = "the {} x {} cells of {} are those of no grid of the case's ice".format(
            *dataset[name].shape[-2:], name
        )
    shapes = ", ".join("{} x {}".format(*grid.shape) for grid in grids)
    raise InputError(f"{cause}, which has {shapes}: name a file on this grid among ice.regions", path)


def _last_map(path: Path, name: str, grid: CellGrid | ProjectedGrid) -> np.ndarray | None:
    """A variable's last record in metres, in the grid's order with NaN in gaps, or None if off the grid."""
    with opened(path) as dataset:
        if is_projected(dataset, name) != isinstance(grid, ProjectedGrid):
            return None
        if (array := dataset[name]).ndim > 3:
            raise InputError(f"{name} has shape {array.shape}: give maps along one axis of time", path)
        last = dataset.isel({array.dims[0]: -1}) if array.ndim == 3 else dataset
        metres = metres_of(units_of(array), name, path)
        if isinstance(grid, ProjectedGrid):
            own, values = projected_grid(last, name, grid.projection, path)
            return np.where(is_missing(values), np.nan, metres * values) if own.has_cells_of(grid) else None
        maps = lon_lat_grid(last, choose_variable(last, name, path, None), path, None, np.nan)
    if len(maps.latitude) != grid.shape[0] or len(maps.longitude) - grid.shape[1] not in (0, 1):
        return None
    apart = np.abs((grid.longitude[:, None] - maps.longitude + 180) % 360 - 180)
    misses = apart.min(axis=1).max(), np.abs(maps.latitude - grid.latitude).max()
    return (
        metres * np.asarray(maps.values)[0][:, apart.argmin(axis=1)]
        if max(misses) < 0.01 * grid.width
        else None
    )


def _states_place_of(path: Path, name: str, grid: CellGrid | ProjectedGrid) -> bool:
    """Whether the file's own projection puts its cells where those of a region lie."""
    try:
        with opened(path) as dataset:
            own = projected_array(dataset, name)[0]
    except InputError:
        return False
    corners = np.array([0, 0, grid.shape[0]]), np.array([0, grid.shape[1], 0])
    return isinstance(grid, ProjectedGrid) and np.allclose(
        own.corners(*corners), grid.corners(*corners), atol=1e-3
    )
