"""Unknowns that stand for a factor on an ice history, by region or as a smooth field, through time."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import KDTree

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.inverse.correlation import spiral
from jaxcitcom.inverse.parameters import Axis, Bounds, Parameter, Slopes
from jaxcitcom.inverse.withheld import as_discs
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.materials import EARTH_RADIUS, YEAR
from jaxcitcom.materials.plates import unit_vector

MAX_REGIONS = 50
LEAST_SPACING = 100e3
"""The closest that the nodes of a smooth factor may be, in metres."""
_NEAREST = 6
"""The number of nodes from which a cell's factor is interpolated."""
_RIM = 0.2
"""The share of a region's radius over which its factor fades outside it."""
_LEAST_ICE = 10.0
"""The metres of ice beyond today's that a cell must have had, for a factor there to matter.

For thin ice it is a hundredth of the thickest.
"""


class IceFactor(Parameter):
    """A factor `[slice, latitude, longitude]` on an ice history, for `LoadingModel.scale_ice`.

    It starts as 1. Its logarithm is linear between `times` in seconds, and constant beyond them. The unknowns
    are `[time, region or node]`. With neither `regions` nor `spacing`, one factor holds for all the ice.

    Args:
        regions: by name, the longitude and latitude in degrees and the radius in metres of a disc. Outside
            the discs the factor fades to 1.
        spacing: in metres, of the nodes of a smooth field. They cover all ice that has since melted.
    """

    is_lateral: ClassVar[bool] = True
    times: tuple[float, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the regions, and none for a smooth field."""
    grid: CellGrid = eqx.field(static=True, repr=False)
    slice_times: tuple[float, ...] = eqx.field(static=True, repr=False)
    has_ice: np.ndarray
    """A mask `[slice, latitude, longitude]` of the ice that the factor acts on."""
    _nodes: np.ndarray
    """The nodes `[node, 3]` of a smooth field in metres, or `[region, 0]`."""
    _nearest: np.ndarray
    _shares: np.ndarray
    """The weights `[latitude, longitude, nearest]` in each cell of the nodes or regions `_nearest`."""

    def __init__(
        self,
        ice: IceHistory,
        times: ArrayLike,
        regions: Mapping[str, Sequence[float]] | None = None,
        spacing: float | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        if not isinstance(ice, IceHistory) or ice.regions:
            raise InputError("a factor on the ice needs an IceHistory on one global grid, with no regions")
        times, slices = np.atleast_1d(np.asarray(times, float)), ice.times
        close = 1e-9 * np.ptp(slices)
        inside = (times >= slices[0] - close) & (times <= slices[-1] + close)
        if times.ndim != 1 or not times.size or np.any(np.diff(times) <= 0) or not inside.all():
            raise InputError(
                f"the factor's times must rise, within the ice's: {slices[0] / YEAR:g} to "
                f"{slices[-1] / YEAR:g} years. Give ages as negative times"
            )
        if regions is not None and spacing is not None:
            raise InputError("give regions or a spacing, not both")
        self.times, self.slice_times = tuple(times.tolist()), tuple(slices.tolist())
        self.grid, self.names = ice.grid, tuple(regions or ())
        excess = np.asarray(ice.thickness - ice.thickness[-1])
        self.has_ice = excess > min(_LEAST_ICE, excess.max() / 100)
        cells = np.asarray(unit_vector(ice.longitude, ice.latitude[:, None]))
        melted = np.asarray(self.has_ice.any(axis=0))
        if not melted.any():
            raise InputError("the factor acts on the ice beyond that of the last time, and there is none")
        if spacing is not None:
            self._nodes, self._nearest, self._shares = _smooth_shares(cells, melted, spacing)
        else:
            shares = (
                np.ones((*melted.shape, 1)) if regions is None else _regional_shares(cells, melted, regions)
            )
            self._nodes, self._shares = np.empty((shares.shape[-1], 0)), shares
            self._nearest = np.arange(shares.shape[-1])[None, None]
        self._set((len(times), len(self._nodes)), 1.0, bounds, log=True)

    def field(self, unknowns: NumPyOrJax) -> Array:
        in_time = np.array(
            [np.interp(self.slice_times, self.times, unit) for unit in np.eye(len(self.times))]
        )
        maps = jnp.sum(jnp.asarray(unknowns)[:, self._nearest] * self._shares, axis=-1)
        return jnp.exp(contract("ks,kji->sji", in_time, maps))

    def axes(self) -> tuple[Axis, ...]:
        places = Axis("place" if self._nodes.size else "region", self._nodes)
        return Axis("time", np.array(self.times)[:, None]), places

    def samples(self) -> tuple[sparse.sparray, np.ndarray]:
        return sparse.eye_array(self.start.size), np.full(self.start.size, 1 / self.start.size)

    def slopes(self) -> Slopes:
        raise InputError("a factor on the ice is smoothed by a prior with a length and a duration")


def _smooth_shares(
    cells: np.ndarray, melted: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes in metres over the `melted` cells, and each cell's nearest ones with their weights.

    A weight vanishes at the distance of the next node, so the field is continuous.
    """
    if not LEAST_SPACING <= spacing <= 4e6:
        raise InputError(
            f"the spacing is in metres, from {LEAST_SPACING:g} to 4e6, and cannot be {spacing:g}"
        )
    lattice = spiral(spacing / EARTH_RADIUS)
    tree = KDTree(lattice)
    kept = np.unique(tree.query(cells[melted], 3)[1])
    distances, nearest = tree.query(cells, _NEAREST + 1)
    shares = (1 - distances[..., :-1] / distances[..., -1:]) ** 2 * np.isin(nearest[..., :-1], kept)
    shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300)
    return EARTH_RADIUS * lattice[kept], np.searchsorted(kept, nearest[..., :-1]) % len(kept), shares


def _regional_shares(
    cells: np.ndarray, melted: np.ndarray, regions: Mapping[str, Sequence[float]]
) -> np.ndarray:
    """The weight of each region in each cell, `[latitude, longitude, region]`. Overlaps are shared."""
    if not isinstance(regions, Mapping) or not 0 < len(regions) <= MAX_REGIONS:
        raise InputError(f"give from 1 to {MAX_REGIONS} regions, by name")
    centres, angles = as_discs(list(regions.values()))
    beyond = np.arccos(np.clip(cells @ centres.T, -1, 1)) / angles - 1
    shares = np.cos(np.pi / 2 * np.clip(beyond / _RIM, 0, 1)) ** 2 * (beyond < _RIM)
    for name, share in zip(regions, shares[melted].T, strict=True):
        if not share.any():
            raise InputError(f"the region {name!r} holds no ice that has melted")
    return shares / np.maximum(shares.sum(axis=-1, keepdims=True), 1)
