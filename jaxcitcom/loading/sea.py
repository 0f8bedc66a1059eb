"""Sea level as a result, from the radial twin and the 3-D solver alike."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, like
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.loading.forcing import Forcing
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ocean import Basin, Cover, MovingShorelines
from jaxcitcom.loading.times import RESOLUTION, Stencil, as_times
from jaxcitcom.materials.profile import bracket


class SeaLevel(eqx.Module):
    """The sea at each of `times`, in metres and seconds. Maps are means over the cells of the ice's grid.

    The present is the time of the ocean's topography, or else the ice's last time.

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
    grid: CellGrid = eqx.field(static=True, repr=False)
    _times: tuple[float, ...] = eqx.field(static=True, repr=False)
    _traced_times: Array | None = eqx.field(repr=False)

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
        degrees.

        With `times`, in seconds, which broadcast against the sites, each site gets the one value at its time,
        linear between the times of the results.
        """
        present = self.grid.interpolate(self.present, longitude, latitude)
        if times is None:
            return self.grid.interpolate(self.change, longitude, latitude) - present
        times, order = as_times(np.ravel(times)).reshape(np.shape(times)), np.argsort(self.times)
        first, last = self.times[order[[0, -1]]]
        close = RESOLUTION * (last - first)
        if times.min() < first - close or times.max() > last + close:
            raise InputError(f"the results run from {first:g} to {last:g} s: ask for no time outside them")
        *sides, weight = bracket(self.times[order], times)
        early, late = (self.grid.interpolate(self.change, longitude, latitude, order[i]) for i in sides)
        return early + like(weight, early) * (late - early) - present


def build_sea_level(
    forcing: Forcing,
    bed: Any,
    ice_places: Place,
    times: NumPyOrJax,
    stencil: Stencil,
    levels: Array,
    rates: Array,
    mass: Array,
) -> SeaLevel:
    """Builds the `SeaLevel` result by solving the sea-level equation at each of `times` and at the present.

    Args:
        bed: the topography at the start, if shorelines move, and otherwise None.
        ice_places: where the end of each step lies in the ice's history.
        times: in seconds. A JAX array is kept as a leaf of the result, and a NumPy array as static.
        stencil: that of the `times` and then of the present.
        levels, rates: geoid less uplift, N - U, in m and its rate in m/s, `[time + 1, latitude, longitude]`.
            The last slice is the present's.
        mass: the net mass of the load `[time]`, in kg.
    """
    ice, ocean = forcing.ice, forcing.ocean
    assert ice is not None
    basin, (_, value, rate) = Basin(ice, ocean, bed), cast(stencil, levels.dtype)
    near = Place(*(jnp.asarray(part)[stencil.steps] for part in cast(ice_places, levels.dtype)))

    def cover(near: Place, weights: Array) -> Cover:
        return jax.tree.map(lambda x: jnp.sum(weights[:, None, None] * x, 0), jax.vmap(basin.cover)(near))

    def settle(level: Array, change: Array, near: Place, value: Array, rate: Array) -> tuple[Array, ...]:
        water, moved = jax.jvp(basin.settle, (level, cover(near, value)), (change, cover(near, rate)))
        return water.fraction, water.shift, moved.shift

    cases = levels, rates, near, value, rate
    fraction, shift, shift_rate = jax.lax.map(jax.checkpoint(lambda case: settle(*case)), cases)
    change, rigid, misfit = levels + shift[:, None, None], basin, None
    if isinstance(ocean, MovingShorelines):
        present = Place(*(part[-1, jnp.argmax(value[-1])] for part in near))
        rigid = Basin(ice, ocean, ocean.topography, present)
        misfit = bed - change[-1] - ocean.topography
    # The last entry becomes the first slice, from which the rise counts.
    near = Place(*(part.at[-1].set(jnp.zeros((), part.dtype)) for part in near))
    rise = jax.lax.map(jax.checkpoint(lambda case: rigid.settle(0.0, cover(*case)).shift), (near, value))
    return SeaLevel(
        change[:-1],
        change[-1],
        fraction[:-1],
        shift[:-1],
        shift_rate[:-1],
        rise[:-1] - rise[-1],
        mass,
        bed,
        misfit,
        ice.grid,
        () if isinstance(times, jax.Array) else tuple(times.tolist()),
        times if isinstance(times, jax.Array) else None,
    )
