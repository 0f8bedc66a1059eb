"""Grids that cover part of a planet and may have gaps, blended into a background."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxcitcom.arrays import NumPyOrJax, is_traced, namespace, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.materials.gridded import DepthGrid
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.materials.profile import RadialProfile, require_positive

Interpolation: TypeAlias = Callable[[DepthGrid], Array]
"""A function that gives a grid's values at some fixed points."""

# The angle in radians from the nodes of a global grid with no gaps to its edge: more than any width.
_FAR = 1e3
# A viscosity further than this many orders of magnitude from its background is in another unit.
_MOST_ORDERS = 10

RIGID = 1e25
"""The viscosity in Pa s from which rock counts as a lid."""


class Regional(eqx.Module):
    """Base class of a grid that replaces a background where it has values, and fades into it at its edges.

    The grid's weight is 0 at its edges and in its gaps, and rises smoothly to 1 at `width` from them.

    Attributes:
        grid: its `values` are the leaf to invert for. Those in gaps are stand-ins with no effect.
        width: a distance along the top of the mesh, in the mesh's units.
    """

    grid: DepthGrid
    background: PyTree
    width: float = eqx.field(static=True)
    _inset: Float[NumPyOrJax, "radius row column"] = eqx.field(repr=False)
    """The angle in radians from each node of the grid to the nearest gap or edge at its level."""

    def __init__(self, grid: DepthGrid, background: PyTree, width: float) -> None:
        if not isinstance(grid, DepthGrid):
            raise InputError(f"give a LonLatDepthGrid or a ProjectedDepthGrid, not {type(grid).__name__}")
        if any(isinstance(factor, RadialProfile) for factor in grid.factors):
            raise InputError("a regional grid may be multiplied by numbers, but not by a profile")
        require_positive(width, "width")
        gaps = np.zeros(grid.values.shape, bool) if is_traced(grid.values) else np.isnan(grid.values)
        self._inset = _inset(grid, gaps)
        if not self._inset.any():
            raise InputError("the grid has no values away from its edges and gaps")
        if gaps.any():
            grid = replaced(grid, values=np.where(gaps, np.nanmedian(grid.values), grid.values))
        self.grid, self.background, self.width = grid, background, float(width)

    @abc.abstractmethod
    def blended(self, interpolate: Interpolation, background: Array, radius: np.ndarray, top: float) -> Array:
        """The field at the points of `interpolate`, from the `background` and the `radius` there.

        `top` is the radius at which `width` is measured.
        """

    def share_at(self, radius: np.ndarray) -> np.ndarray:
        """The factor, from 0 to 1, by which the grid's weight has faded at each radius."""
        return np.ones(np.shape(radius))

    def _weighted(self, interpolate: Interpolation, values: NumPyOrJax, top: float) -> tuple[Array, Array]:
        """The grid's weight, and the weight times `values`, which are given at its nodes, at the points.

        The product is taken at the nodes, so that no value in a gap reaches the points beside it.
        """
        weight = smooth_step(self._inset * (top / self.width))
        plain = replaced(self.grid, factors=())
        return tuple(interpolate(replaced(plain, values=part)) for part in (weight, weight * values))  # type: ignore[return-value]


class RegionalMap(Regional):
    """A map, such as a lithosphere's thickness, that is blended linearly into a background.

    Args:
        grid: a `LonLatDepthGrid` or `ProjectedDepthGrid` of one level, with NaN in its gaps.
        background: what holds elsewhere: a number, a function of `Points`, an array, or another map.
        width: the grid's weight rises from 0 at its edges and gaps to 1 at this distance from them.
    """

    def __init__(self, grid: DepthGrid, background: PyTree, width: float) -> None:
        super().__init__(grid, background, width)
        if len(self.grid.radii) != 1:
            raise InputError(f"a map is a grid of one level, not {len(self.grid.radii)}")

    def blended(self, interpolate: Interpolation, background: Array, radius: np.ndarray, top: float) -> Array:
        weight, part = self._weighted(interpolate, self.grid.scaled_values(), top)
        return (1 - weight) * background + part


class RegionalViscosity(Regional):
    """A regional three-dimensional viscosity, interpolated and blended into a background in its logarithm.

    Where the background is infinite, the rock stays elastic.

    Args:
        grid: a `LonLatDepthGrid` or `ProjectedDepthGrid`, with NaN in its gaps.
        background: what holds elsewhere: any viscosity but harmonics, such as a profile or another region.
        width: the grid's weight rises from 0 at its edges and gaps to 1 at this distance from them.
        above, below: the top and the bottom level go on for these distances, over which their weight falls
            to 0. With `inf` a level goes on undiminished.
        log10: whether the grid holds the decimal logarithm of the viscosity.
    """

    above: float = eqx.field(static=True)
    below: float = eqx.field(static=True)
    log10: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: DepthGrid,
        background: PyTree,
        width: float,
        *,
        above: float = 0.0,
        below: float = 0.0,
        log10: bool = False,
    ) -> None:
        super().__init__(grid, background, width)
        if is_traced([above, below]) or not (above >= 0 and below >= 0):
            raise InputError("above and below are plain distances, 0 or more")
        self.above, self.below, self.log10 = float(above), float(below), bool(log10)
        if not is_traced(self.grid):
            self._check_values(np.asarray(self.grid.scaled_values()))

    def _check_values(self, values: np.ndarray) -> None:
        """Refuses values that are no viscosities, or that are not in the unit of a radial background."""
        if self.log10 and np.abs(values).max() > 38:
            raise InputError(f"the grid's values reach {np.abs(values).max():g}, which is no logarithm")
        if not self.log10 and values.min() <= 0:
            raise InputError(f"a viscosity must be positive, not {values.min():g}: is the grid in log10?")
        around = self.background
        while isinstance(around, Regional):
            around = around.background
        if isinstance(around, RadialProfile) and not around.factors:
            around = around.values
        if is_traced(around) or not isinstance(around, int | float | NumPyOrJax) or np.ndim(around) > 1:
            return
        typical, least = np.median(10**values if self.log10 else values), np.min(around)
        if 0 < least < np.inf and abs(np.log10(typical / least)) > _MOST_ORDERS:
            raise InputError(
                f"the grid's viscosity is about {typical:.3g} and the background's {least:.3g}: "
                "use one unit for both, and set log10 if the grid holds logarithms"
            )

    def share_at(self, radius: np.ndarray) -> np.ndarray:
        (bottom, top), share = self.grid.radii[[0, -1]], np.ones(np.shape(radius))
        for beyond, reach in ((radius - top, self.above), (bottom - radius, self.below)):
            share = share * (smooth_step(1 - beyond / reach) if reach else beyond <= 0)
        return share

    def blended(self, interpolate: Interpolation, background: Array, radius: np.ndarray, top: float) -> Array:
        values = self.grid.scaled_values()
        weight, part = self._weighted(
            interpolate, values * np.log(10) if self.log10 else jnp.log(values), top
        )
        elastic, share = background >= RIGID, self.share_at(radius).astype(background.dtype)
        # An elastic layer's infinite viscosity must not reach a gradient.
        finite = jnp.where(elastic, 1, background)
        change = jnp.where(elastic, 0, share * (part - weight * jnp.log(finite)))
        return jnp.where(elastic, background, finite * jnp.exp(change))


def smooth_step(x: NumPyOrJax) -> NumPyOrJax:
    """The cubic that rises from 0 at x = 0 to 1 at x = 1, and is level at both and beyond them."""
    x = namespace(x).clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _inset(grid: DepthGrid, gaps: np.ndarray) -> np.ndarray:
    """The angle in radians from each node of a grid to the nearest gap or edge at its level."""
    from scipy.ndimage import maximum_filter
    from scipy.spatial import KDTree

    places, outside = unit_vector(*np.broadcast_arrays(*grid.nodes())), gaps | grid.edges()
    angles = np.zeros(gaps.shape)
    for level, beyond in enumerate(outside):
        if level and np.array_equal(beyond, outside[level - 1]):
            angles[level] = angles[level - 1]
        elif not beyond.any():
            angles[level] = _FAR
        elif not beyond.all():
            rim = beyond & maximum_filter(~beyond, size=3, mode="wrap")
            chords = KDTree(places[rim]).query(places[~beyond])[0]
            angles[level][~beyond] = 2 * np.arcsin(np.minimum(chords / 2, 1))
    return angles
