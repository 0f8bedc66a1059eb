"""The sea-level equation on the cells of an ice history, for the radial twin and the 3-D solver alike.

The sea has risen by S = N - U + c since the start, where N is the geoid, U the uplift, and c the uniform
shift that conserves ice plus water. Given the level N - U, this module finds c and the load.
"""

import abc
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, is_traced, like
from jaxcitcom.errors import InputError
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace, IceHistory, NestedPlace
from jaxcitcom.loading.lakes import find_sills
from jaxcitcom.loading.nested import NestedBed, fraction_on, thickness_on, topography_on
from jaxcitcom.materials.profile import as_leaf, blend
from jaxcitcom.materials.viscoelastic import positive
from jaxcitcom.mesh.cells import CellMap, NestedCells
from jaxcitcom.parallel import Local

MAX_PASSES = 20
STRAY_ICE = 10.0
"""The metres of negative thickness that interpolation or a finite difference may have left."""


class Cover(NamedTuple):
    """The ice and the prescribed ocean at one time, each `[latitude, longitude]` or on `NestedCells`.

    Attributes:
        ice: mass per area, in kg/m2.
        fraction: the share of each cell that is sea, or None if that is not prescribed.
        sills: with lakes, once `Ocean.drained` has found it, the cell over which each cell's water spills.
    """

    ice: Array
    fraction: NumPyOrJax | None
    sills: Array | None = None


class Water(NamedTuple):
    """The solution of the sea-level equation at one time.

    Attributes:
        load: the change of ice plus water `[latitude, longitude]`, in kg/m2.
        fraction: the share of each cell that is sea.
        shift: c, the uniform height of the sea surface over the geoid that conserves mass, in metres.
        lake_depth: the depth in metres of the water that is not sea, if the ocean has lakes.
    """

    load: Array
    fraction: Array
    shift: Array
    lake_depth: Array | None = None


class Ocean(eqx.Module):
    """The base of `PrescribedOcean` and `MovingShorelines`. `density` is the water's, in kg/m3."""

    density: NumPyOrJax

    @abc.abstractmethod
    def water(
        self, rise: NumPyOrJax | float, cover: Cover, bed: NumPyOrJax | None
    ) -> tuple[NumPyOrJax, NumPyOrJax]:
        """The water's thickness in each cell, in metres up to a constant, and its derivative by `rise`.

        `rise` is the sea's rise since the start, and `bed` the topography then, if shorelines move.
        """

    def drained(self, level: NumPyOrJax | float, cover: Cover, bed: NumPyOrJax | None) -> Cover:
        """The cover with its `sills` under this level N - U, if there are lakes. No shift moves a sill."""
        return cover

    @abc.abstractmethod
    def check(self, ice: IceHistory) -> None:
        """Raises an `InputError` if the ocean's values are out of range or do not fit this ice history."""


class PrescribedOcean(Ocean):
    """An ocean whose extent is given, as in CitcomSVE: the water gained is `fraction` times the rise S.

    No ice floats, so leave out of the history any that should.

    Args:
        fraction: the share of each cell of the ice's grid that is sea, `[latitude, longitude]`, or
            `[time, latitude, longitude]` at the ice's times.
    """

    fraction: NumPyOrJax

    def __init__(self, fraction: ArrayLike, density: RealNumber = 1000.0) -> None:
        self.fraction, self.density = as_leaf(fraction), positive(density, "the density of water")

    def water(
        self, rise: NumPyOrJax | float, cover: Cover, bed: NumPyOrJax | None
    ) -> tuple[NumPyOrJax, NumPyOrJax]:
        assert cover.fraction is not None
        return cover.fraction * rise, cover.fraction

    def check(self, ice: IceHistory) -> None:
        if self.fraction.shape not in (ice.grid.shape, ice.thickness.shape):
            raise InputError(
                f"the ocean fraction has shape {self.fraction.shape}, and the ice {ice.thickness.shape}: "
                "give it on the same grid, once or at each time"
            )
        if is_traced(self.fraction):
            return
        fraction = np.asarray(self.fraction)
        if not np.all((fraction > -1e-6) & (fraction < 1 + 1e-6)):
            raise InputError("the ocean fraction must be from 0 to 1")
        if not np.all(fraction.max(axis=(-2, -1)) > 0):
            raise InputError("the ocean fraction is zero everywhere: leave the ocean out")


class MovingShorelines(Ocean):
    """An ocean that fills all that lies below sea level, unless ice is grounded there.

    A cell bears the weight of its ice, or of the water that would fill it, whichever is more. That is the
    equation of Kendall et al. (2005), GJI 161, 679, with floating and grounded marine ice. The topography at
    the start is not known, so the history is run several times: each pass starts from `topography` plus the
    rise that the one before had found by `time`. Gradients include those passes.

    Args:
        topography: the height of the bed, beneath any ice, above sea level at `time`, on the ice's grid.
        time: the time of `topography` in seconds, by default the ice's last. At the ice's first time one
            pass is enough.
        passes: how many times the history is run, by default 4 in the radial twin, and 2 in the 3-D solver.
        initial_topography: where the first pass starts. The twin's default is `topography`, and the 3-D
            solver's is what the twin finds for its planet.
        width: the bed within a cell spreads this many metres either way, so it floods gradually.
        lakes: whether a hollow that land or grounded ice cuts off from the ocean is a lake, full to its sill.
            Its water comes from the ocean. Without lakes, all that lies below sea level is sea.
        ocean_depth: with lakes, a bed that lies this many metres below sea level belongs to the ocean, even
            if the grid is too coarse for the strait that leads to it.
    """

    topography: NumPyOrJax
    initial_topography: NumPyOrJax | None
    width: NumPyOrJax
    time: float | None = eqx.field(static=True)
    passes: int | None = eqx.field(static=True)
    lakes: bool = eqx.field(static=True)
    ocean_depth: float = eqx.field(static=True)

    def __init__(
        self,
        topography: ArrayLike,
        time: float | None = None,
        passes: int | None = None,
        initial_topography: ArrayLike | None = None,
        width: RealNumber = 10.0,
        density: RealNumber = 1000.0,
        *,
        lakes: bool = False,
        ocean_depth: float = 2500.0,
    ) -> None:
        self.lakes, self.ocean_depth = bool(lakes), float(positive(ocean_depth, "ocean_depth"))
        if passes is not None and not (isinstance(passes, numbers.Integral) and 1 <= passes <= MAX_PASSES):
            raise InputError(f"passes is {passes!r}: give a whole number from 1 to {MAX_PASSES}")
        if time is not None and not (isinstance(time, numbers.Real) and np.isfinite(float(time))):
            raise InputError(f"the time of the topography must be one number, in seconds, not {time!r}")
        self.topography = as_leaf(topography)
        self.initial_topography = None if initial_topography is None else as_leaf(initial_topography)
        self.time, self.passes = None if time is None else float(time), passes and int(passes)
        self.width, self.density = positive(width, "width"), positive(density, "the density of water")

    def water(self, rise: NumPyOrJax | float, cover: Cover, bed: Any) -> tuple[Array, Array]:
        depth = rise - bed - cover.ice / self.density
        # A cell holds what it would if it were as high as its sill, and the water that fills it to the sill.
        over_sill = depth if cover.sills is None else depth.ravel()[cover.sills]
        x = jnp.clip(over_sill / self.width, -1, 1)
        sea = jnp.where(over_sill > self.width, over_sill, self.width * (1 + x) ** 3 * (3 - x) / 16)
        return sea if cover.sills is None else sea + (depth - over_sill), (1 + x) ** 2 * (2 - x) / 4

    def drained(self, level: NumPyOrJax | float, cover: Cover, bed: Any) -> Cover:
        if not self.lakes:
            return cover
        is_ocean = jax.lax.stop_gradient(self.topography) < -self.ocean_depth
        return cover._replace(sills=find_sills(bed + cover.ice / self.density - level, is_ocean))

    def check(self, ice: IceHistory) -> None:
        for bed in (self.topography, self.initial_topography):
            if bed is not None and bed.shape != ice.grid.shape:
                raise InputError(f"the topography has shape {bed.shape}, and the ice's grid {ice.grid.shape}")
            if bed is not None and not is_traced(bed) and not (np.isfinite(bed).all() and np.min(bed) < 0):
                raise InputError("the topography must be finite, and somewhere below sea level")
        if self.lakes and not is_traced(self.topography) and np.min(self.topography) >= -self.ocean_depth:
            raise InputError(
                f"no bed is {self.ocean_depth:g} m deep, so lakes drain nowhere: lower ocean_depth"
            )
        if any(region.ocean_fraction is not None for region in ice.regions):
            raise InputError("moving shorelines find their own extent: give a region no ocean fraction")
        every = [ice.thickness, *(region.thickness for region in ice.regions)]
        if any(not (isinstance(x, Local) or is_traced(x)) and x.min() < -STRAY_ICE for x in every):
            raise InputError(
                "ice thickness is negative: moving shorelines need the whole ice, not its change"
            )
        if self.time is not None and self.time < ice.times[0]:
            raise InputError(f"the topography is that at {self.time:g} s, before the ice history starts")
        if not is_traced([ice.thickness, ice.density, self]):
            weight, areas = np.asarray(ice.thickness) * np.asarray(ice.density), ice.grid.areas
            below = -np.asarray(self.topography) * np.asarray(self.density)
            then = weight[-1 if self.time is None else ice.place(self.time, False).below]
            if (weight * areas).sum(axis=(1, 2)).max() >= np.sum(np.maximum(then, below) * areas):
                raise InputError("the ice would take all the water of the ocean: check the units of both")


class Basin(eqx.Module):
    """The sea-level equation for an ice history and its ocean, if it has one, on the ice's grid.

    A history with regions has one rank's `cells` in place of that grid, inside `Communicator.run`.

    Attributes:
        bed: the topography at the start, in metres, if shorelines move.
        origin: the ice plus water, in kg/m2, from which the load counts: that at the `place` given when the
            basin is built, by default the start.
    """

    ice: IceHistory
    ocean: Ocean | None
    bed: NumPyOrJax | None
    origin: Array
    cells: NestedCells | None

    def __init__(
        self,
        ice: IceHistory,
        ocean: Ocean | None,
        bed: NumPyOrJax | NestedBed | None,
        place: Place | HandedPlace | None = None,
        cells: CellMap | None = None,
    ) -> None:
        self.ice, self.ocean, self.cells = ice, ocean, cells if isinstance(cells, NestedCells) else None
        assert bool(ice.regions) == (self.cells is not None)
        self.bed = self.topography + bed.on(self.cells) if isinstance(bed, NestedBed) else bed  # type: ignore[arg-type, operator]
        start = ice.fixed_places()[0] if ice.regions else Place(0, 0, 0.0, True)
        cover = self.cover(place or start)  # type: ignore[arg-type]
        self.origin = self._mass(0.0, cover if ocean is None else ocean.drained(0.0, cover, self.bed))[0]

    @property
    def topography(self) -> NumPyOrJax | None:
        """The given topography on each cell, in metres, if shorelines move."""
        if not isinstance(self.ocean, MovingShorelines):
            return None
        given = self.ocean.topography
        return given if self.cells is None else topography_on(self.cells, self.ice, given)

    def cover(self, place: Place | HandedPlace) -> Cover:
        """The ice, and the ocean's fraction if that is prescribed, at a `Place` in the ice's history."""
        place, handed = place if isinstance(place, HandedPlace) else (place, None)
        fraction = self.ocean.fraction if isinstance(self.ocean, PrescribedOcean) else None
        if fraction is not None and fraction.ndim == 3:
            fraction = blend(fraction, *place[:3])
        if not isinstance(place, NestedPlace) or self.cells is None:
            mass = self.ice.mass_at(place)
            if handed is not None:
                mass = jnp.where(handed.is_handed[0], self.ice.density * handed.thickness[0], mass)
            return Cover(mass, fraction)
        fraction = None if fraction is None else fraction_on(self.cells, self.ice, fraction, place)
        return Cover(self.ice.density * thickness_on(self.cells, self.ice, place, handed), fraction)

    def settle(
        self, level: NumPyOrJax | float, cover: Cover, shift: Array | float = 0.0, rounds: int = 4
    ) -> Water:
        """Solves the sea-level equation for a level N - U (geoid less uplift), in metres on the ice's grid.

        The uniform shift is found by up to `rounds` Newton steps from `shift`. The last correction is added
        to the load, so the load integrates to zero, unless there is no ocean to take the ice from.
        """
        if self.ocean is None:
            return Water(cover.ice - self.origin, jnp.zeros_like(cover.ice), jnp.zeros((), cover.ice.dtype))
        density, cells, cover = self.ocean.density, self.cells, self.ocean.drained(level, cover, self.bed)
        areas = like(self.ice.grid.areas, cover.ice) if cells is None else cells.areas

        def total(values: Array) -> Array:
            return (
                jnp.sum(areas * values) if cells is None else cells.communicator.sum(jnp.sum(areas * values))
            )

        def improve(shift: Array | float) -> Water:
            mass, fraction = self._mass(level + shift, cover)
            load = mass - self.origin
            change = -total(load) / total(fraction)
            return Water(load + change * fraction, fraction, shift + change / density)  # type: ignore[arg-type]

        shift = jnp.asarray(shift, cover.ice.dtype)
        if rounds > 1 and self.bed is not None:
            shift = jax.lax.fori_loop(1, rounds, lambda _, shift: improve(shift).shift, shift)
        water = improve(shift)
        if cover.sills is None:
            return water
        height = self.bed + cover.ice / density - level  # type: ignore[operator]
        return water._replace(lake_depth=(1 - water.fraction) * (height.ravel()[cover.sills] - height))

    def _mass(self, rise: NumPyOrJax | float, cover: Cover) -> tuple[Array, Any]:
        """Ice plus water in kg/m2 after the sea has risen by `rise`, and the sea's share of each cell."""
        if self.ocean is None:
            return cover.ice, None
        thickness, fraction = self.ocean.water(rise, cover, self.bed)
        return cover.ice + self.ocean.density * thickness, fraction
