"""Moves a field from the cells of one grid to those of a global grid, and keeps its integral."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, floating, like
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.mesh.charts import CapsChart
from jaxcitcom.mesh.overlaps import find_overlaps
from jaxcitcom.mesh.surface import SurfaceGrid

SourceGrid: TypeAlias = ProjectedGrid | tuple[ArrayLike, ArrayLike]
"""A projected grid, or the rising longitudes and latitudes in degrees of the centres of any cells."""


def plain_surface() -> SurfaceGrid:
    """A coarse whole sphere, for finding the overlaps of grids where there is no mesh."""
    return SurfaceGrid(CapsChart(), (0.0, 0.5, 1.0), (0.0, 0.5, 1.0), 2)


def remap(values: NumPyOrJax, source: SourceGrid, target: CellGrid) -> NumPyOrJax:
    """The means over the `target`'s cells of a map that is constant on those of `source`, and zero beyond."""
    shape = source.shape if isinstance(source, ProjectedGrid) else (np.size(source[1]), np.size(source[0]))
    if values.shape != shape:
        raise InputError(f"the map has shape {values.shape}, and its grid {shape}")
    if isinstance(source, ProjectedGrid):
        cells, pieces, shares = _pieces(source, target)
        means = jnp.zeros(np.prod(target.shape), floating(values).dtype)
        return means.at[cells].add(like(shares, values) * jnp.ravel(values)[pieces]).reshape(target.shape)
    rows, columns = _shares(*(tuple(np.asarray(axis, float).tolist()) for axis in source), target)
    return contract("ji,ki->jk", contract("ja,ai->ji", like(rows, values), values), like(columns, values))


def kept_within(
    mass: np.ndarray, grid: SourceGrid, box: Sequence[float] | None
) -> tuple[np.ndarray, SourceGrid]:
    """A change of mass in the cells whose centres lie between the west, east, south and north of any box."""
    if box:
        west, east, south, north = box
        centres = (grid.longitude, grid.latitude) if isinstance(grid, ProjectedGrid) else np.meshgrid(*grid)
        width = 360 if east - west >= 360 else (east - west) % 360
        mass = mass * (((centres[0] - west) % 360 <= width) & (centres[1] >= south) & (centres[1] <= north))
    if not mass.any():
        raise InputError("the load does not change" + " within those degrees" * bool(box))
    return mass, grid


@functools.lru_cache(maxsize=4)
def _pieces(source: ProjectedGrid, target: CellGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each overlap of two cells: the target's cell, the source's, and its share of the target's."""
    surface = plain_surface()
    _, cells, weights = find_overlaps(surface, np.arange(surface.element_count), target, [source])
    inside = cells[:, 1] >= 0
    cells, areas = cells[inside], weights[inside].sum(axis=1)
    return cells[:, 0], cells[:, 1], areas / target.areas[cells[:, 0] // target.shape[1], 0]


@functools.lru_cache(maxsize=4)
def _shares(
    longitude: tuple[float, ...], latitude: tuple[float, ...], target: CellGrid
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each of the target's rows that each row of the source covers, and the same of columns."""
    if min(len(longitude), len(latitude)) < 2 or min(np.diff(longitude).min(), np.diff(latitude).min()) <= 0:
        raise InputError("a grid's longitudes and its latitudes must each be 2 or more, and rise")
    meridians, parallels = _edges(np.array(longitude)), np.clip(_edges(np.array(latitude)), -90, 90)
    # Gauss latitudes stop a little short of the poles, and a repeated meridian counts once.
    for end, pole in ((0, -90), (-1, 90)):
        parallels[end] = pole if abs(pole - parallels[end]) < 0.5 * np.diff(latitude)[end] else parallels[end]
    meridians = np.minimum(meridians, meridians[0] + 360)
    own = target.longitude[0] + target.width * (np.arange(target.shape[1] + 1) - 0.5)
    meridians += 360 * np.floor((own[0] - meridians[0]) / 360)
    columns = np.sum([_overlaps(own, meridians + turn) for turn in (0, 360, 720)], axis=0)
    return _overlaps(*(np.sin(np.radians(edges)) for edges in (target.parallels, parallels))), columns


def _edges(centres: np.ndarray) -> np.ndarray:
    """The edges of cells, half way between their centres and as far beyond the outermost."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _overlaps(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The share `[target, source]` of each interval between the `target` edges in each of the source's."""
    common = np.minimum(target[1:, None], source[1:]) - np.maximum(target[:-1, None], source[:-1])
    return np.maximum(common, 0) / np.diff(target)[:, None]
