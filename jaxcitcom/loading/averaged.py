"""A history with regions as whole maps, for the radial twin and for files. The means keep the mass."""

import functools

import jax
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, replaced
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.ice import IceHistory, NestedPlace
from jaxcitcom.loading.nested import divided
from jaxcitcom.loading.ocean import Basin, Cover, MovingShorelines, Ocean, PrescribedOcean
from jaxcitcom.mesh.cells import CellMap, NestedCells
from jaxcitcom.mesh.charts import CapsChart
from jaxcitcom.mesh.partition import Partition
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.parallel import Communicator, Local


def on_global_grid(forcing: Forcing, cells: CellMap | None = None) -> Forcing:
    """The forcing with any regions of its ice averaged into the global cells, at all their times.

    The forcing of a model comes with that model's `cells`.
    """
    ice, ocean = forcing.ice, forcing.ocean
    if ice is None or not ice.regions:
        return forcing
    if not isinstance(cells, NestedCells):
        surface = SurfaceGrid(CapsChart(), (0.0, 0.5, 1.0), (0.0, 0.5, 1.0), 2)
        whole = Partition(surface, Communicator(), [np.arange(surface.element_count)])
        ice, cells = divided(ice, whole, jax.dtypes.canonicalize_dtype(float))
    knots = ice.knots
    places = ice.place(knots, np.append(np.diff(knots) == 0, False))
    cover, bed = _maps(Local(cells), ice, ocean, places, None)
    if isinstance(ocean, MovingShorelines):
        ocean = replaced(ocean, topography=bed)
    if isinstance(ocean, PrescribedOcean):
        ocean = replaced(ocean, fraction=cover.fraction)
    merged = IceHistory(knots, ice.longitude, ice.latitude, cover.ice / ice.density, ice.density)
    return replaced(forcing, ice=replaced(merged, _present=ice.present), ocean=ocean)


def thickness_maps(ice: IceHistory, cells: NestedCells, times: np.ndarray, region: int | None) -> Array:
    """A model's ice `[time, ...]` in metres at `times` in seconds, on the global grid or that of a region."""
    return _maps(Local(cells), ice, None, ice.place(times, False), region)[0].ice / ice.density


@functools.partial(jax.jit, static_argnames="region")
def _maps(
    cells: Local, ice: IceHistory, ocean: Ocean | None, places: NestedPlace, region: int | None
) -> tuple[Cover, Array | None]:
    """The `Cover` at each of `places`, and the given topography, as means over the cells of one grid."""

    def on_rank(cells: Local, ice: IceHistory, ocean: Ocean, places: NestedPlace) -> tuple[Cover, Array]:
        basin = Basin(ice, None, None, cells=cells.value)
        basin, to_map = replaced(basin, ocean=ocean), functools.partial(cells.value.to_map, region=region)
        places = cast(places, cells.value.areas.dtype)
        covers = jax.lax.map(lambda place: jax.tree.map(to_map, basin.cover(place)), places)
        return covers, jax.tree.map(to_map, basin.topography)

    return cells.value.communicator.run(on_rank, cells, ice, ocean, places)
