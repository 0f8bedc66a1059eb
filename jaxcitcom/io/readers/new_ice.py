"""Ice that an ice-sheet model has written, matched to the grids of an ice history."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.io.readers.axes import metres_of, record_dimension, units_of
from jaxcitcom.io.readers.grids import choose_variable, is_zero_masked, lon_lat_grid, opened
from jaxcitcom.io.readers.model_maps import THICKNESS, MapNames
from jaxcitcom.io.readers.projected import is_projected, projected_array, projected_grid
from jaxcitcom.loading.ice import IceHistory

if TYPE_CHECKING:
    import xarray as xr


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
        with opened(path) as dataset:
            maps = MapNames(dataset, path)
            names = [None if variable else maps.find(each.variable) for each in expected]
            if not any(names):
                maps.require(variable, THICKNESS, "ice thickness")
            names = [name or maps.find(variable, THICKNESS) for name in names]
            number, name, values = _matched(dataset, names, grids, path)
            gaps_are_no_ice = is_zero_masked(dataset, name)
        if earlier := found[number]:
            raise InputError(f"{earlier.path} lies on the same grid: give one file for each grid", path)
        fill, gaps = expected[number].fill, np.isnan(values)
        if not gaps_are_no_ice and (gaps.any() if fill is None else gaps.all()):
            raise InputError(f"{name} has missing values: write 0 for no ice", path)
        found[number] = NewMap(path, name, np.nan_to_num(values, nan=fill or 0.0))
    return found


def _matched(
    dataset: "xr.Dataset", names: Sequence[str | None], grids: Sequence[CellGrid | ProjectedGrid], path: Path
) -> tuple[int, str, np.ndarray]:
    """Finds the one grid that a file lies on, and gives its number, the variable's name and the last map.

    `names` has the variable to try for each of the `grids`, or None.
    """
    matches, errors = [], []
    for number, (grid, name) in enumerate(zip(grids, names, strict=True)):
        try:
            if name and (values := _last_map(dataset, name, grid, path)) is not None:
                matches.append((number, name, values))
        except InputError as error:  # The file's latitudes may be those of another region.
            errors.append(error)
    if len(matches) > 1:
        matches = [match for match in matches if _states_place_of(dataset, match[1], grids[match[0]])]
        if len(matches) != 1:
            raise InputError("several regions have these x and y: state the projection in the file", path)
    if matches:
        return matches[0]
    if errors:
        raise errors[0]
    name = next(filter(None, names[::-1]))
    rows, columns = dataset[name].shape[-2:]
    cause = f"the {rows} x {columns} cells of {name} are those of no grid of the case's ice"
    shapes = ", ".join("{} x {}".format(*grid.shape) for grid in grids)
    raise InputError(f"{cause}, which has {shapes}: name a file on this grid among ice.regions", path)


def _last_map(
    dataset: "xr.Dataset", name: str, grid: CellGrid | ProjectedGrid, path: Path
) -> np.ndarray | None:
    """A variable's last record in metres, in the grid's order with NaN in gaps, or None if off the grid."""
    if is_projected(dataset, name) != isinstance(grid, ProjectedGrid):
        return None
    if (array := dataset[name]).ndim > 3:
        raise InputError(f"{name} has shape {array.shape}: give maps along one axis of time", path)
    last = dataset.isel({record_dimension(dataset, name, path): -1}) if array.ndim == 3 else dataset
    metres = metres_of(units_of(array), name, path)
    if isinstance(grid, ProjectedGrid):
        own, values = projected_grid(last, name, grid.projection, path)
        return metres * values if own.has_cells_of(grid) else None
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


def _states_place_of(dataset: "xr.Dataset", name: str, grid: CellGrid | ProjectedGrid) -> bool:
    """Whether the file's own projection puts its cells where those of a region lie."""
    try:
        own = projected_array(dataset, name)[0]
    except InputError:
        return False
    corners = np.array([0, 0, grid.shape[0]]), np.array([0, grid.shape[1], 0])
    return isinstance(grid, ProjectedGrid) and np.allclose(
        own.corners(*corners), grid.corners(*corners), atol=1e-3
    )
