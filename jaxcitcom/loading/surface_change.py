"""The change of the bed and of the sea surface on the ice's grids, as a 3-D run's state has it."""

import jax
import jax.numpy as jnp

from jaxcitcom.loading.buoyancy import Buoyancy
from jaxcitcom.loading.flood import settle
from jaxcitcom.loading.handover import SurfaceChange
from jaxcitcom.loading.result import latest_steps
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.state import LoadingState
from jaxcitcom.mesh.cells import NestedCells
from jaxcitcom.mesh.integrals import at_points


def surface_change(model: LoadingSetup, buoyancy: Buoyancy, state: LoadingState) -> SurfaceChange:
    """The `SurfaceChange` at the state's time, as means over the cells. Call it inside `Communicator.run`."""
    cells, fine = model.cells, model.mesh.fine
    assert cells is not None and state.handover is not None
    stencil, (surfaces, summaries) = latest_steps(model, state)
    surface, geoid = jax.tree.map(
        lambda x: jnp.tensordot(jnp.asarray(stencil.value[0], x.dtype), x[0], 1, precision="highest"),
        (surfaces, summaries.geoid),
    )
    uplift = surface[:, 2]
    level = buoyancy.level(geoid, uplift if model.attraction is None else uplift - surface[:, 3])
    first_bed = None if state.flood is None else state.flood.bed
    means, water = settle(model, first_bed, level, state.handover.place(model, state.time))
    bed = cells.to_cells(fine, at_points(fine, uplift))
    fields = bed, bed + means + water.shift
    return SurfaceChange.of(*(cells.to_maps(x) if isinstance(cells, NestedCells) else [x] for x in fields))
