"""A history with regions as whole maps, for the radial twin and for files. The means keep the mass."""

import functools

import jax
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, replaced
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace, IceHistory, NestedPlace
from jaxcitcom.loading.nested import divided, thickness_on, topography_on
from jaxcitcom.loading.ocean import Basin, Cover, MovingShorelines, PrescribedOcean
from jaxcitcom.mesh.cells import CellMap, NestedCells
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.remap import plain_surface
from jaxcitcom.parallel import Communicator, Local


def on_global_grid(forcing: Forcing, cells: CellMap | None = None) -> Forcing:
    """The forcing with any regions of its ice averaged into the global cells, at all their times.

    The forcing of a model comes with that model's `cells`.
    """
    ice = forcing.ice
    if ice is None or not ice.regions:
        return forcing
    if not isinstance(cells, NestedCells):
        surface = plain_surface()
        whole = Partition(surface, Communicator(), [np.arange(surface.element_count)])
        ice, cells = divided(ice, whole, jax.dtypes.canonicalize_dtype(float))
    merged = _at_knots(replaced(forcing, ice=ice, load=None, tide=None), Local(cells))
    return replaced(forcing, ice=merged.ice, ocean=merged.ocean)


@jax.jit
def _at_knots(forcing: Forcing, cells: Local) -> Forcing:
    return cells.value.communicator.run(lambda forcing, cells: at_knots(forcing, cells.value), forcing, cells)


def at_knots(forcing: Forcing, cells: CellMap | None) -> Forcing:
    """`on_global_grid` for the forcing of a model, inside `Communicator.run`."""
    ice = forcing.ice
    if ice is None or not ice.regions:
        return forcing
    merged = at_places(forcing, cells, ice.place(ice.knots, np.append(np.diff(ice.knots) == 0, False)))
    return replaced(merged, ice=replaced(merged.ice, _times=tuple(ice.knots.tolist()), _present=ice.present))


def at_places(forcing: Forcing, cells: CellMap | None, places: Place | HandedPlace) -> Forcing:
    """A model's forcing on the global grid, with a slice of ice for each of `places`, which has no times.

    Call it inside `Communicator.run`.
    """
    ice, ocean = forcing.ice, forcing.ocean
    assert ice is not None and cells is not None
    cover = jax.lax.map(functools.partial(cover_on_globe, forcing, cells), cast(places, cells.weights.dtype))
    if isinstance(ocean, MovingShorelines) and isinstance(cells, NestedCells):
        ocean = replaced(ocean, topography=cells.to_map(topography_on(cells, ice, ocean.topography)))
    if isinstance(ocean, PrescribedOcean):
        ocean = replaced(ocean, fraction=cover.fraction)
    merged = replaced(ice, thickness=cover.ice / ice.density, regions=(), _fixed_places=())
    return replaced(forcing, ice=merged, ocean=ocean)


def cover_on_globe(forcing: Forcing, cells: CellMap | None, place: Place | HandedPlace) -> Cover:
    """A model's `Cover` at a place, as means over the global cells. Call it inside `Communicator.run`."""
    assert forcing.ice is not None
    cover = replaced(Basin(forcing.ice, None, None, cells=cells), ocean=forcing.ocean).cover(place)
    return jax.tree.map(cells.to_map, cover) if isinstance(cells, NestedCells) else cover


def thickness_maps(ice: IceHistory, cells: NestedCells, times: np.ndarray, region: int | None) -> Array:
    """A model's ice `[time, ...]` in metres at `times` in seconds, on the global grid or that of a region."""
    return _thickness_maps(Local(cells), ice, ice.place(times, False), region)


@functools.partial(jax.jit, static_argnames="region")
def _thickness_maps(cells: Local, ice: IceHistory, places: NestedPlace, region: int | None) -> Array:
    def on_rank(cells: Local, ice: IceHistory, places: NestedPlace) -> Array:
        own, places = cells.value, cast(places, cells.value.areas.dtype)
        return jax.lax.map(lambda place: own.to_map(thickness_on(own, ice, place), region), places)

    return cells.value.communicator.run(on_rank, cells, ice, places)
