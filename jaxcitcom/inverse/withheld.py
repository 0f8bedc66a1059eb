"""Sites that an inversion does not see, on which its answer can be scored."""

import hashlib
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.correlation import spiral
from jaxcitcom.inverse.observations import Observations
from jaxcitcom.inverse.places import PlacedData
from jaxcitcom.materials import EARTH_RADIUS
from jaxcitcom.materials.plates import unit_vector

LEAST_CLUSTER = 20e3
"""The narrowest cluster of sites, in metres."""

_Data = TypeVar("_Data", bound=Observations)


def withhold(
    observations: Mapping[str, _Data],
    share: float = 0.0,
    *,
    cluster: float = 500e3,
    seed: int = 0,
    regions: Sequence[Sequence[float]] = (),
) -> tuple[dict[str, _Data], dict[str, _Data]]:
    """Divides sets of data by their sites, and returns those to fit and those withheld, each by name.

    A site goes whole, and data that have no places are all fitted. A set that is left empty is left out.

    Args:
        share: of all sets' sites together, to withhold at random.
        cluster: the width in metres of the cells that are drawn. A cell goes whole, with its sites of every
            set, since a site that has a fitted neighbour would flatter the score.
        seed: chooses the cells, alike in every version.
        regions: discs (longitude, latitude, radius in metres) whose sites are withheld too.
    """
    if not 0 <= share < 1 or not isinstance(seed, numbers.Integral):
        raise InputError("the share to withhold is from 0 to below 1, and the seed a whole number")
    if not LEAST_CLUSTER <= cluster <= 1e7:
        raise InputError(f"a cluster's width is in metres, from {LEAST_CLUSTER:g} to 1e7, not {cluster:g}")
    placed = {name: data for name, data in observations.items() if isinstance(data, PlacedData)}
    if not placed:
        raise InputError("only data at sites can be withheld, and there are none")
    sites = {name: _sites(data) for name, data in placed.items()}
    places = np.concatenate([centres for centres, _ in sites.values()])
    is_withheld = np.zeros(len(places), bool)
    if len(regions):
        centres, angles = as_discs(regions)
        is_withheld = np.any(places @ centres.T >= np.cos(angles), axis=1)
    cells, wanted = KDTree(spiral(cluster / EARTH_RADIUS)).query(places)[1], share * len(places)
    for cell in sorted(
        set(cells.tolist()), key=lambda cell: hashlib.sha256(b"%d %d" % (seed, cell)).digest()
    ):
        if (size := np.sum(cells == cell)) < 2 * wanted:
            is_withheld, wanted = is_withheld | (cells == cell), wanted - size
    if is_withheld.all() or not is_withheld.any():
        raise InputError(
            f"that withholds {'all' if is_withheld.any() else 'none'} of the {len(places)} sites"
        )
    fitted, withheld, low = dict(observations), {}, 0
    for name, (centres, site) in sites.items():
        rows, low = is_withheld[low + site], low + len(centres)
        if rows.any():
            withheld[name] = placed[name][rows]
        if rows.all():
            del fitted[name]
        else:
            fitted[name] = placed[name][~rows]
    return fitted, withheld


def as_discs(regions: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """The centres as unit vectors, and the radii in radians, of discs (longitude, latitude, radius in m)."""
    try:
        longitude, latitude, radius = np.array(regions, float).reshape(len(regions), 3).T
    except (TypeError, ValueError):
        raise InputError("a region is a longitude, a latitude and a radius") from None
    if not np.all(np.isfinite(longitude) & (np.abs(latitude) <= 90) & (radius >= 1e4) & (radius <= 2.1e7)):
        raise InputError("a region needs a latitude from -90 to 90, and a radius in metres, from 1e4 up")
    return np.asarray(unit_vector(longitude, latitude)), np.minimum(radius / EARTH_RADIUS, np.pi)


def _sites(data: PlacedData) -> tuple[np.ndarray, np.ndarray]:
    """The mean place `[site, 3]` of each named site as a unit vector, and the index of each datum's site."""
    site = np.unique(data.names, return_inverse=True)[1]
    centres = np.zeros((site.max() + 1, 3))
    np.add.at(centres, site, unit_vector(data.longitude, data.latitude))
    return centres / np.linalg.norm(centres, axis=1, keepdims=True), site
