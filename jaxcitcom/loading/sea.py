"""Sea level as a result, from the radial twin and the 3-D solver alike."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, like, namespace, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace
from jaxcitcom.loading.nested import NestedLevels
from jaxcitcom.loading.ocean import Basin, Cover
from jaxcitcom.loading.sites import SurfaceHeight
from jaxcitcom.loading.times import RESOLUTION, Stencil, as_times
from jaxcitcom.materials.profile import bracket


class _RegionalMaps(eqx.Module):
    """The maps of a `SeaLevel` on the grid of one region of the ice."""

    grid: ProjectedGrid = eqx.field(static=True)
    maps: dict[str, Array | None]


class SeaLevel(eqx.Module):
    """The sea at each of `times`, in metres and seconds. Maps are means over the cells of the ice's grid.

    The present is the time of the ocean's topography, or else the ice's last time. Under a region of the ice
    the maps are the means of those in `regions`.

    Attributes:
        change: the rise S = N - U + c of the sea over the ground since the start, on land too.
        present: S at the present.
        shift: c, the height of the sea surface over the geoid. CitcomSVE calls it barystatic.
        barystatic: the rise since the start that the same ice would cause on a rigid planet without
            self-attraction, with the ocean's fraction or its topography. CitcomSVE calls it eustatic.
        ocean_fraction: the share of a cell that is sea, floating ice included.
        unbalanced_mass: the ice plus water, in kg, that the load on the planet has gained by rounding.
        initial_topography: the bed at the start, if shorelines move.
        topography_misfit: the bed that the run arrives at for the present, less the one given.
        lake_depth: the depth of the water that is cut off from the ocean, if that has `lakes`.
    """

    change: Float[Array, "time latitude longitude"]
    present: Float[Array, "latitude longitude"]
    ocean_fraction: Float[Array, "time latitude longitude"]
    shift: Float[Array, " time"]
    shift_rate: Float[Array, " time"]
    barystatic: Float[Array, " time"]
    unbalanced_mass: Float[Array, " time"]
    initial_topography: Float[Array, "latitude longitude"] | None
    topography_misfit: Float[Array, "latitude longitude"] | None
    grid: CellGrid | ProjectedGrid = eqx.field(static=True, repr=False)
    _times: tuple[float, ...] = eqx.field(static=True, repr=False)
    _traced_times: Array | None = eqx.field(repr=False)
    lake_depth: Float[Array, "time latitude longitude"] | None = None
    _regions: tuple[_RegionalMaps, ...] = eqx.field(default=(), repr=False)
    _on_mesh: SurfaceHeight | None = eqx.field(default=None, repr=False)
    """On a refined shell, the change S at each time and then at the present."""

    @property
    def regions(self) -> tuple["SeaLevel", ...]:
        """The sea on the grid of each region of the ice, with maps `[..., y, x]`. The twin has none."""
        # A present that the run has yet to reach is NaN, and so are the maps that depend on it.
        late, seas = ("present", "topography_misfit"), []
        for region in self._regions or ():
            unknown = 0 * self.present[0, 0]
            maps = {k: x + unknown if k in late and x is not None else x for k, x in region.maps.items()}
            seas.append(replaced(self, grid=region.grid, _regions=(), **maps))
        return tuple(seas)

    @property
    def times(self) -> np.ndarray:
        """The times of the results, in seconds."""
        return np.array(self._times or self._traced_times, float)

    @property
    def longitude(self) -> np.ndarray:
        """The longitudes of the cells' centres, in degrees."""
        return self.grid.longitude

    @property
    def latitude(self) -> np.ndarray:
        """The latitudes of the cells' centres, in degrees."""
        return self.grid.latitude

    @property
    def relative(self) -> Float[Array, "time latitude longitude"]:
        """Relative sea level in metres: positive where the sea stood above its present level."""
        return self.change - self.present

    @property
    def topography(self) -> Float[Array, "time latitude longitude"] | None:
        """The height of the bed above the sea level of its time, in metres. None unless shorelines move."""
        return None if self.initial_topography is None else self.initial_topography - self.change

    def at(self, longitude: ArrayLike, latitude: ArrayLike, times: ArrayLike | None = None) -> NumPyOrJax:
        """Relative sea level `[time, *sites]` in metres, interpolated from the maps to fixed sites in
        degrees. A site in a region of the ice reads the maps of the finest one. On a refined shell every site
        reads the elements themselves.

        With `times`, in seconds, which broadcast against the sites, each site gets the one value at its time,
        linear between the times of the results.
        """
        levels = self._without_regions(longitude, latitude, times)
        for region in () if self._on_mesh else self.regions:
            assert isinstance(region.grid, ProjectedGrid)
            if (inside := region.grid.covers(longitude, latitude)).any():
                levels = namespace(levels).where(inside, region.at(longitude, latitude, times), levels)
        return levels

    def _without_regions(
        self, longitude: ArrayLike, latitude: ArrayLike, times: ArrayLike | None
    ) -> NumPyOrJax:
        """`at`, from the mesh or from this sea's own maps."""
        if self._on_mesh is None:
            change = functools.partial(self.grid.interpolate, self.change, longitude, latitude)
            present = self.grid.interpolate(self.present, longitude, latitude)
        else:
            longitude, latitude, _ = np.broadcast_arrays(longitude, latitude, 0 if times is None else times)
            changes = self._on_mesh.at(longitude, latitude)
            # A present that the run has yet to reach is NaN.
            present = changes[-1] + 0 * self.present[0, 0]

            def change(index: np.ndarray | None = None) -> NumPyOrJax:  # type: ignore[misc]
                return changes[:-1] if index is None else changes[index, *np.indices(present.shape)]

        if times is None:
            return change() - present
        times, order = as_times(np.ravel(times)).reshape(np.shape(times)), np.argsort(self.times)
        first, last = self.times[order[[0, -1]]]
        close = RESOLUTION * (last - first)
        if times.min() < first - close or times.max() > last + close:
            raise InputError(f"the results run from {first:g} to {last:g} s: ask for no time outside them")
        *sides, weight = bracket(self.times[order], times)
        early, late = (change(order[i]) for i in sides)
        return early + like(weight, early) * (late - early) - present


def build_sea_level(
    forcing: Forcing,
    bed: Any,
    near: Place | HandedPlace,
    times: NumPyOrJax,
    stencil: Stencil,
    levels: Array | NestedLevels,
    rates: Array | NestedLevels,
    mass: Array,
    on_mesh: SurfaceHeight | None = None,
) -> SeaLevel:
    """Builds the `SeaLevel` result by solving the sea-level equation at each of `times` and at the present.

    Args:
        bed: the topography at the start, if shorelines move, and otherwise None.
        near: where the end of each step of the `stencil` lies in the ice's history, `[time + 1, 3]`.
        times: in seconds. A JAX array is kept as a leaf of the result, and a NumPy array as static.
        stencil: that of the `times` and then of the present.
        levels, rates: geoid less uplift, N - U, in m and its rate in m/s, `[time + 1, latitude, longitude]`.
            The last slice is the present's. Ice with regions has `NestedLevels`.
        mass: the net mass of the load `[time]`, in kg.
        on_mesh: on a refined shell, the same `levels` anywhere.
    """
    ice, ocean, cells = forcing.ice, forcing.ocean, None
    assert ice is not None
    if isinstance(levels, NestedLevels):
        levels, cells = levels
    rates = rates.values if isinstance(rates, NestedLevels) else rates
    basin, (_, value, rate) = Basin(ice, ocean, bed, cells=cells), cast(stencil, levels.dtype)
    near = jax.tree.map(jnp.asarray, cast(near, levels.dtype))

    def maps(values: NumPyOrJax) -> list[NumPyOrJax]:
        """Values on the basin's cells, as a map on the global grid and one on each region."""
        return [values] if cells is None else list(cells.to_maps(values))

    def cover(near: Place, weights: Array) -> Cover:
        covers = jax.vmap(basin.cover)(near)
        return jax.tree.map(lambda x: jnp.sum(weights[:, *[None] * (x.ndim - 1)] * x, 0), covers)

    def settle(level: Array, change: Array, near: Place, value: Array, rate: Array) -> tuple:
        if cells is not None:
            level, change = cells.means(level), cells.means(change)
        water, moved = jax.jvp(basin.settle, (level, cover(near, value)), (change, cover(near, rate)))
        return maps(water.fraction), water.shift, moved.shift, cells and maps(level), water.lake_depth

    cases = levels, rates, near, value, rate
    fractions, shift, shift_rate, means, lakes = jax.lax.map(
        jax.checkpoint(lambda case: settle(*case)), cases
    )
    changes, rigid = [level + shift[:, None, None] for level in means or [levels]], basin
    beds: Sequence[NumPyOrJax | None] = [None] * len(changes)
    misfits = beds
    if (topography := basin.topography) is not None and basin.bed is not None:
        present = jax.tree.map(lambda part: part[-1, jnp.argmax(value[-1])], near)
        rigid, beds = Basin(ice, ocean, topography, present, cells), maps(basin.bed)
        misfits = [a - change[-1] - b for a, change, b in zip(beds, changes, maps(topography), strict=True)]
    # The last entry becomes the first slice, from which the rise counts.
    near = jax.tree.map(lambda part: part.at[-1].set(jnp.zeros((), part.dtype)), near)
    rise = jax.lax.map(jax.checkpoint(lambda case: rigid.settle(0.0, cover(*case)).shift), (near, value))
    own, *regional = (
        {
            "change": change[:-1],
            "present": change[-1],
            "ocean_fraction": fraction[:-1],
            "initial_topography": first_bed,
            "topography_misfit": misfit,
        }
        for change, fraction, first_bed, misfit in zip(changes, fractions, beds, misfits, strict=True)
    )
    return SeaLevel(
        **own,
        lake_depth=None if lakes is None else lakes[:-1],
        shift=shift[:-1],
        shift_rate=shift_rate[:-1],
        barystatic=rise[:-1] - rise[-1],
        unbalanced_mass=mass,
        grid=ice.grid,
        _times=() if isinstance(times, jax.Array) else tuple(times.tolist()),
        _traced_times=times if isinstance(times, jax.Array) else None,
        _regions=tuple(map(_RegionalMaps, (region.grid for region in ice.regions), regional)),
        _on_mesh=on_mesh and replaced(on_mesh, rest=on_mesh.rest + shift),
    )
