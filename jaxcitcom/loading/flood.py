"""Ice and ocean on the mesh.

A step takes the shorelines from a level N - U extrapolated from the steps before. The water's answer to what
the extrapolation misses is linear, and is inside the operator. The error is of second order in that miss.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, replaced
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading.buoyancy import Buoyancy, Sources
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace
from jaxcitcom.loading.nested import NestedBed, NestedLevels, topography_on
from jaxcitcom.loading.ocean import Basin, MovingShorelines, Water
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.step import LoadingProblem
from jaxcitcom.mesh.cells import NestedCells
from jaxcitcom.mesh.integrals import surface_mean
from jaxcitcom.parallel import local_field


class Flood(eqx.Module):
    """The ocean's state between two steps of a 3-D run.

    A level is geoid less uplift, N - U, in metres at the surface's Gauss points `[element, point]`.

    Attributes:
        bed: this pass's topography at the start, in metres on the ice's grid, if shorelines move. Ice with
            regions has a `NestedBed`.
        level: the level after the last step.
        change: the change of the level in the last step.
        present: the level at the present, once this pass has got there.
    """

    bed: Array | NestedBed | None
    level: Array = local_field()
    change: Array = local_field()
    present: Array = local_field()

    def expected(self, ratio: Array) -> Array:
        """The level N - U, extrapolated over a step `ratio` times as long as the last, but at most twice."""
        return self.level + jnp.minimum(ratio, 2) * self.change

    def advance(self, level: Array, is_present: Array) -> "Flood":
        """The state after a step that ends with this level N - U, kept as `present` too if `is_present`."""
        return Flood(self.bed, level, level - self.level, jnp.where(is_present, level, self.present))


def still(model: LoadingSetup, bed: NumPyOrJax | None) -> Flood:
    """The ocean at the start of a pass through the ice history: no change of sea level, over `bed`.

    `bed` is the first topography in metres, or None for an ocean of prescribed shape.
    """
    bed = None if bed is None else jnp.asarray(bed, model.mesh.dtype)
    flood = Flood(bed, *[jnp.zeros_like(model.mesh.fine.area)] * 3)
    cells, ice, ocean = model.cells, model.forcing.ice, model.forcing.ocean
    if bed is None or not isinstance(cells, NestedCells):
        return flood
    assert ice is not None and isinstance(ocean, MovingShorelines)
    # An initial topography is the mean over each global cell, regions included, as in a result.
    guessed = jnp.zeros_like(bed)
    if model.forcing.seeks_topography and ocean.initial_topography is not None:
        guessed = bed - cells.to_map(topography_on(cells, ice, ocean.topography))
    return replaced(flood, bed=NestedBed(guessed, flood.level))


def settle(
    model: LoadingSetup, bed: Array | NestedBed | None, level: Array | None, place: Place | HandedPlace
) -> tuple[Array, Water]:
    """Solves the sea-level equation for a level N - U at the surface's Gauss points, or zero if None.

    Returns the level's means over the cells of the ice's grid, and the `Water` there, for the ice at `place`
    in its history.
    """
    ice, cells = model.forcing.ice, model.cells
    assert ice is not None and cells is not None
    basin = Basin(ice, model.forcing.ocean, bed, cells=cells)
    means = jnp.zeros((), model.mesh.dtype) if level is None else cells.to_cells(model.mesh.fine, level)
    return means, basin.settle(means, basin.cover(place))


def all_sources(model: LoadingSetup, problem: LoadingProblem, flood: Flood | None, step: Step) -> Sources:
    """The load and the tide at the end of a step, with the load of its ice and ocean if the model has any."""
    sources, buoyancy = problem.sources(step), problem.buoyancy
    level, cells, ocean = model.mesh.fine, model.cells, model.forcing.ocean
    if cells is None:
        return sources
    bed, expected = (None, None) if flood is None else (flood.bed, flood.expected(step.ratio))
    water = settle(model, bed, expected, step.ice)[1]  # type: ignore[arg-type]
    load = buoyancy.load_unit * cells.to_points(level, water.load)
    if ocean is None or expected is None:
        load -= surface_mean(level, load)
    else:
        per_metre = buoyancy.load_unit * cells.to_points(level, ocean.density * water.fraction)  # type: ignore[arg-type]
        sources = sources._replace(ocean=per_metre, expected=expected)
    return sources._replace(load=load if sources.load is None else load + sources.load)


def cell_levels(model: LoadingSetup, geoid: HarmonicField, uplift: Array) -> list[Array] | list[NestedLevels]:
    """The level N - U and its rate, each `[time, latitude, longitude]`, as means over the ice grid's cells.

    `geoid` and `uplift` hold values and rates, `[2, time, l, m]` and `[2, time, column]`. For ice with
    regions the means are yet to be taken, one time after another.
    """
    cells, buoyancy = model.cells, Buoyancy(model)
    assert cells is not None
    cases = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (geoid, uplift))
    if isinstance(cells, NestedCells):
        levels = jax.lax.map(lambda case: buoyancy.level(*case), cases)
        return [NestedLevels(part, cells) for part in jnp.split(levels, 2)]
    means = jax.lax.map(lambda case: cells.to_cells(model.mesh.fine, buoyancy.level(*case)), cases)
    return jnp.split(means, 2)


def next_pass(model: LoadingSetup, flood: Flood) -> Flood:
    """The ocean's state at the start of the next pass over the history.

    The sea is at rest, on the bed that the finished pass's rise would have brought to the given topography.
    """
    timetable = model.timetable()
    place = timetable.step(jnp.argmax(timetable.steps.is_present)).ice
    assert place is not None
    level, water = settle(model, flood.bed, flood.present, place)
    if isinstance(flood.bed, NestedBed):
        bed = NestedBed(jnp.zeros_like(flood.bed.guessed), flood.present + water.shift)
        return replaced(still(model, None), bed=bed)
    return still(model, model.forcing.ocean.topography + level + water.shift)  # type: ignore[union-attr]
