"""Tracers as users describe them, and the swarm that they start as."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, cast, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.mantle import number
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.charts import angles, unit_vector
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.mesh.geometry import lateral_geometry
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import local_field

MAX_FLAVOURS = 64
MAX_TRACERS = 2**31 - 1
MAX_TRACERS_PER_RANK = 10**8
_PLASTIC = 1.324717957244746
"""The plastic number. Multiples of its inverse powers fill a square most evenly."""

FlavourField: TypeAlias = ArrayLike | RadialProfile | Callable[[Points], ArrayLike]
"""The tracers' flavours at the start: one for all, one for each, a profile or a function of `Points`."""


class Tracers(eqx.Module):
    """Particles that carry a flavour, 0, 1, 2 and so on, from which the composition follows.

    By the ratio method, a cell's share of a flavour is that of the tracers in it, each counting for the
    volume that it stood for at the start. A cell without tracers keeps its last shares.
    Those shares have no derivative.

    Args:
        flavour: a `RadialProfile` or a function of `Points`. With `places` it may be one number for each.
        flavours: how many there are. The default is the length of the lists below, or 2.
        per_element: the mean number in an element. They are spread evenly in volume down each column.
        places: in place of that, their longitudes, latitudes and radii, or their x, y (in 3-D) and z.
        excess_density: of each flavour.
        buoyancy_number: the same, in units of the thermal contrast: rho alpha at the top, times the
            difference between the mean temperatures of the bottom and the top at the start.
        heating: per mass of each flavour, on top of the model's.
        order: of the Runge-Kutta scheme, 2 or 4.
        split: take as cells the eight parts of a quadratic element, and not the whole of it.
        entrainment_level: the radius or height above which volume counts as entrained. The default is
            0.1 / 0.45 of the thickness above mid-depth, as in Zhong et al. (2008).
        room: in parallel, each rank has room for this many times the tracers that it starts with.
        smooth: in place of the ratio method, weight the tracers with continuous functions. The composition
            then has a derivative.
    """

    excess_density: tuple[RealNumber, ...] | None
    buoyancy_number: tuple[RealNumber, ...] | None
    heating: tuple[RealNumber, ...] | None
    source: "_Source" = eqx.field(static=True, repr=False)
    flavours: int = eqx.field(static=True)
    per_element: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    split: bool = eqx.field(static=True)
    entrainment_level: float | None = eqx.field(static=True)
    room: float = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def __init__(
        self,
        flavour: FlavourField,
        per_element: int = 40,
        *,
        flavours: int | None = None,
        places: Sequence[ArrayLike] | NumPyOrJax | None = None,
        excess_density: Sequence[RealNumber] | NumPyOrJax | None = None,
        buoyancy_number: Sequence[RealNumber] | NumPyOrJax | None = None,
        heating: Sequence[RealNumber] | NumPyOrJax | None = None,
        order: int = 2,
        split: bool = False,
        entrainment_level: float | None = None,
        room: float = 1.3,
        smooth: bool = False,
    ) -> None:
        if split and smooth:
            raise InputError("split divides the cells of the ratio method: leave it out with smooth")
        self.smooth = bool(smooth)
        if excess_density is not None and buoyancy_number is not None:
            raise InputError("give excess_density or buoyancy_number, not both")
        given: dict[str, Any] = {
            "excess_density": excess_density,
            "buoyancy_number": buoyancy_number,
            "heating": heating,
        }
        for name, values in given.items():
            if values is not None:
                if not (isinstance(values, list | tuple) or np.ndim(values) == 1):
                    raise InputError(f"{name} is a list with a value for each flavour, from flavour 0 on")
                flavours = len(values) if flavours is None else flavours
                if len(values) != flavours:
                    raise InputError(f"{name} has {len(values)} values, and there are {flavours} flavours")
            setattr(self, name, None if values is None else tuple(number(value, name) for value in values))
        flavours = 2 if flavours is None else flavours
        for name, count, most in (("flavours", flavours, MAX_FLAVOURS), ("per_element", per_element, 10**5)):
            if not isinstance(count, numbers.Integral) or not 1 <= count <= most:
                raise InputError(f"{name} must be a whole number from 1 to {most}, not {count!r}")
        if order not in (2, 4):
            raise InputError(f"the tracers' order must be 2 or 4, not {order!r}")
        if not (isinstance(room, numbers.Real) and 1 <= room <= 1e4):  # type: ignore[operator]
            raise InputError(f"room must be a number from 1 to 10000, not {room!r}")
        if is_traced((flavour, places, entrainment_level)):
            raise InputError("the tracers' flavours and places are counted, and so cannot be traced")
        self.source = _Source(flavour, places)
        self.flavours, self.per_element = int(flavours), int(per_element)
        self.order, self.split, self.room = int(order), bool(split), float(room)
        self.entrainment_level = entrainment_level and float(number(entrainment_level, "entrainment_level"))


@dataclasses.dataclass(frozen=True)
class _Source:
    """The tracers' first flavours and places. Compiled code never looks at them, so all compare equal."""

    flavour: FlavourField = dataclasses.field(compare=False)
    places: Any = dataclasses.field(compare=False)


class Swarm(eqx.Module):
    """A rank's pool of tracers, as arrays `[surface element, slot, ...]`. A tracer may be in any slot.

    Attributes:
        place: a point of the unit sphere or the plane, and then the radius or height, in the mesh's length.
        weight: what a tracer counts for in its cell, in proportion to the volume that it stood for at the
            start. Tracers at given places all have 1.
        flavour: a tracer's flavour, or -1 in an empty slot.
        number: identifies a tracer, and stays with it.
    """

    place: Array = local_field()
    weight: Array = local_field()
    flavour: Array = local_field()
    number: Array = local_field()

    def flat(self) -> "Swarm":
        """The swarm with its first two axes merged into one of slots."""
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self)

    def folded(self, rows: int) -> "Swarm":
        """A flat swarm reshaped to `[rows, slot, ...]`: the inverse of `flat`."""
        return jax.tree.map(lambda x: x.reshape(rows, -1, *x.shape[1:]), self)

    def coordinates(self, mesh: Mesh) -> tuple[Array, Array, Array]:
        """Each slot's longitude and latitude in degrees and its radius, or in a box its x, y and z.

        Lengths are in the model's units.
        """
        place = self.place * mesh.layout.length
        if not mesh.layout.grid.chart.spherical:
            return place[..., 0], place[..., 1], place[..., 3]
        colatitude, longitude = angles(self.place[..., :3])  # type: ignore[arg-type]
        return jnp.degrees(longitude), 90 - jnp.degrees(colatitude), place[..., 3]


def seed(mesh: Mesh, tracers: Tracers) -> Swarm:
    """The swarm at the start of a run. It holds the same tracers on any number of ranks."""
    layout, partition = mesh.layout, mesh.layout.partitions[0]
    given = None if tracers.source.places is None else _given(layout, tracers)
    each = tracers.per_element * mesh.element_shape[1]
    counts = [each * len(held) if given is None else np.isin(given[0], held).sum() for held in partition.held]
    if sum(counts) > MAX_TRACERS or max(counts) > MAX_TRACERS_PER_RANK:
        raise InputError(
            f"there would be {sum(counts):.3g} tracers, and the limits are {MAX_TRACERS_PER_RANK:.3g} a rank "
            f"and {MAX_TRACERS:.3g} in all"
        )
    fullest = max(count / len(held) for count, held in zip(counts, partition.held, strict=True))
    slots = math.ceil(fullest if len(counts) == 1 else tracers.room * fullest + 2)

    def build(rank: int) -> Swarm:
        held, rows = partition.held[rank], len(partition.elements(rank)[0])
        if given is None:
            place, weight = _spread(layout, held, each)
            numbers = (each * held[:, None] + np.arange(each)).ravel()
            flavour = _flavours(layout, tracers, place)
        else:
            numbers = np.flatnonzero(np.isin(given[0], held))
            place, weight, flavour = given[1][numbers], np.ones(len(numbers)), given[2][numbers]
        spare = rows * slots - len(numbers)
        inside = np.append(layout.grid.positions[layout.grid.connectivity[held[0], 0]], layout.edges[0])
        return Swarm(
            cast(np.concatenate([place, np.tile(inside, (spare, 1))]), mesh.dtype),  # type: ignore[arg-type]
            cast(np.pad(weight, (0, spare)), mesh.dtype),  # type: ignore[arg-type]
            *(np.pad(x, (0, spare), constant_values=-1).astype(np.int32) for x in (flavour, numbers)),  # type: ignore[arg-type]
        ).folded(rows)

    return mesh.communicator.distribute(build)


def _spread(layout: Layout, elements: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The places `[tracer, 4]` and weights of `each` tracers under every one of these surface elements.

    They form a lattice in each column, shifted from one to the next: far less noisy than random places.
    """
    grid, count = layout.grid, np.arange(each)
    shifts = (elements[:, None] * np.sqrt([2, 3, 5]))[..., None]
    s, t = (
        edge[:, :1] + np.diff(edge) * ((shifts[:, axis] + count / _PLASTIC ** (axis + 1)) % 1)
        for axis, edge in enumerate(grid.bounds(elements))
    )
    power = 1 + 2 * grid.chart.spherical
    low, high = np.array(layout.edges)[[0, -1]] ** power
    level = (low + (high - low) * (count + (shifts[:, 2] + 0.5) % 1) / each) ** (1 / power)
    surface = grid.chart.position(grid.patches[elements][:, None], s, t)
    weight = lateral_geometry(grid, elements).area.sum(axis=1) * grid.element_count
    # With so few digits their sums are exact, and so the same in any order.
    digits, power = np.frexp(weight)
    weight = np.ldexp(np.round(digits * 2**12), power - 12)
    return np.concatenate([surface, level[..., None]], axis=-1).reshape(-1, 4), weight.repeat(each)


def _given(layout: Layout, tracers: Tracers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The surface element, place `[tracer, 4]` and flavour of every tracer whose place the user gave."""
    try:
        axes = list(map(np.asarray, tracers.source.places))
        if layout.grid.chart.is_plane and len(axes) == 2:
            axes.insert(1, np.zeros(()))
        first, second, level = map(np.ravel, np.broadcast_arrays(*axes))
    except (TypeError, ValueError):
        raise InputError(
            "the tracers' places are three arrays of coordinates that broadcast together"
        ) from None
    if not len(level):
        raise InputError("there are no tracers")
    pieces = np.array_split(np.stack([first, second, level]).astype(float), len(level) // 50_000 + 1, axis=1)
    elements = np.concatenate([locate(layout, *piece).element for piece in pieces])
    if layout.grid.chart.spherical:
        surface = unit_vector(np.radians(90 - second), np.radians(first))
    else:
        surface = (
            np.stack([first, second * (not layout.grid.chart.is_plane), 0 * first], axis=-1) / layout.length
        )
    place = np.column_stack([surface, level / layout.length])
    return elements, place, _flavours(layout, tracers, place)


def _flavours(layout: Layout, tracers: Tracers, place: np.ndarray) -> np.ndarray:
    """The checked flavour of a tracer that starts at each of these places, `[tracer, 4]`."""
    chart, flavour, level = layout.grid.chart, tracers.source.flavour, place[:, 3] * layout.length
    with jax.ensure_compile_time_eval():
        if isinstance(flavour, RadialProfile):
            flavour = flavour.at(level)
        elif callable(flavour):
            surface = place[:, :3] * (1 if chart.spherical else layout.length)
            flavour = flavour(Points(chart, surface, level, layout.edges[-1] * layout.length))
        elif tracers.source.places is None and np.ndim(flavour):
            raise InputError("a list of flavours goes with places: give a RadialProfile or a function")
    try:
        values = np.broadcast_to(np.asarray(flavour, float).ravel(), level.shape)
    except (TypeError, ValueError):
        raise InputError("give one flavour for each tracer") from None
    if not np.all((values >= 0) & (values < tracers.flavours) & (values % 1 == 0)):
        raise InputError(
            f"a flavour is a whole number from 0 to {tracers.flavours - 1}: or give more flavours"
        )
    return values.astype(np.int32)
