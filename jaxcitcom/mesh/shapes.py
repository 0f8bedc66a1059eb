"""The three geometries. They differ only in their surface table."""

import numbers
from collections.abc import Sequence

import jax
import numpy as np

from jaxcitcom.arrays import ArrayLike, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.charts import CapsChart, Chart, PlaneChart, SectorChart
from jaxcitcom.mesh.mesh import Mesh
from jaxcitcom.mesh.refinement import Refinement, refined
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import Communicator, Devices, choose_communicator, memory

MAX_SURFACE_ELEMENTS = 12 * 1024**2
MAX_RADIAL_ELEMENTS = 2048
MAX_UNKNOWNS_PER_RANK = 2**29
# The bytes that the leanest solve takes for each unknown, and that building the tables takes for each surface
# element: of the whole mesh, and of the rank's part.
_LEAST_BYTES, _GLOBAL_BYTES, _OWN_BYTES = 150, 500, 30_000


class SphericalShell(Mesh):
    """The whole shell, as the twelve caps of CitcomS.

    Args:
        elements: the number along each edge of a cap. At order 2, n elements have the nodes of CitcomS's 2n.
        radii: the boundaries of the radial elements, from the bottom up: see `radial_grid`.
        order: 2 for Q2 velocity with linear pressure, or 1 for CitcomS's Q1 with constant pressure.
        devices: how many JAX devices to divide the mesh among. The default is one; under `mpiexec` it is
            one on each rank, and with `jax.distributed` all of them. It may also be one of
            `coupling.rank_groups`.
        refine: the places in which elements are split until their nodes are close enough.
    """

    def __init__(
        self,
        elements: int,
        radii: ArrayLike,
        order: int = 2,
        devices: Devices = None,
        refine: Sequence[Refinement] = (),
    ) -> None:
        if not isinstance(elements, numbers.Integral) or not 1 <= elements <= 1024:
            raise InputError(f"elements per cap edge must be a whole number from 1 to 1024, not {elements!r}")
        edges = np.array(shell_grid(elements).s_edges)
        super().__init__(_layout(CapsChart(), edges, edges, _radii(radii), order, devices, refine))


class SphericalSector(Mesh):
    """A region between two meridians and two parallels, which may not include a pole.

    `longitudes` and `latitudes` are the element boundaries in degrees, increasing and at any spacing.
    The other arguments are those of `SphericalShell`.
    """

    def __init__(
        self,
        longitudes: ArrayLike,
        latitudes: ArrayLike,
        radii: ArrayLike,
        order: int = 2,
        devices: Devices = None,
        refine: Sequence[Refinement] = (),
    ) -> None:
        longitudes, latitudes = _edges(longitudes, "longitudes"), _edges(latitudes, "latitudes")
        if np.abs(latitudes).max() >= 90 or np.ptp(longitudes) >= 360:
            raise InputError("a sector stops short of the poles and of a full turn: use the whole shell")
        if max(np.diff(longitudes).max(), np.diff(latitudes).max()) > 90:
            raise InputError("an element may span 90 degrees at most: use more of them")
        s, t = np.radians(90 - latitudes[::-1]), np.radians(longitudes)
        chart = SectorChart((float(s[0] + s[-1]) / 2, float(t[0] + t[-1]) / 2))
        super().__init__(_layout(chart, s, t, _radii(radii), order, devices, refine))


class Box(Mesh):
    """A flat box with z up. `x`, `y` and `z` are the element boundaries, increasing and at any spacing.

    `Box(x, z)`, with two lists, is two-dimensional: nothing moves along y, and the sides are the ends of x.
    It has one element along y, as wide as the box is high, so vectors keep their three components.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        order: int = 2,
        devices: Devices = None,
        refine: Sequence[Refinement] = (),
    ) -> None:
        if y is not None and z is not None:
            chart, y, z = Chart(), _edges(y, "y"), _edges(z, "z")
        elif refine:
            raise InputError("a two-dimensional box cannot be refined: space its edges unevenly")
        else:
            z = _edges(y if z is None else z, "z")  # type: ignore[arg-type]
            chart, y = PlaneChart(), np.array([0, np.ptp(z)])
        super().__init__(_layout(chart, _edges(x, "x"), y, z, order, devices, refine))


def shell_grid(elements: int) -> SurfaceGrid:
    """The surface grid of order 2 of the whole shell, with `elements` elements along each edge of a cap.

    The edges are divided evenly in angle, so that neighbouring caps meet at equal angles along them.
    """
    half = np.arccos(3**-0.5) / 2
    edges = tuple(((1 + np.tan(np.linspace(-half, half, elements + 1)) / np.tan(half)) / 2).tolist())
    return SurfaceGrid(CapsChart(), edges, edges, 2)


def _edges(values: ArrayLike, name: str) -> np.ndarray:
    """Element boundaries as a float array. Raises `InputError` unless they are two or more increasing
    numbers."""
    if is_traced(values):
        raise InputError(f"{name} are fixed and cannot be traced: pass plain numbers or a NumPy array")
    try:
        edges = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or np.any(np.diff(edges) <= 0):
        raise InputError(f"{name} must be the element boundaries: two or more finite, increasing numbers")
    return edges


def _radii(values: ArrayLike) -> np.ndarray:
    """The boundaries of a sphere's radial elements, checked as by `_edges` and to be positive."""
    radii = _edges(values, "radii")
    if radii[0] <= 0:
        raise InputError(f"the inner radius must be positive, not {radii[0]:g}")
    return radii


def _layout(
    chart: Chart,
    s: np.ndarray,
    t: np.ndarray,
    radii: np.ndarray,
    order: int,
    devices: Devices,
    refine: Sequence[Refinement],
) -> Layout:
    """The `Layout` of a mesh with these element boundaries. Raises `InputError` if the mesh is too large."""
    if order not in (1, 2):
        raise InputError(f"the order must be 1 or 2, not {order!r}")
    length = float(radii[-1] if chart.spherical else radii[-1] - radii[0])
    scale = 1.0 if chart.spherical else length
    grid = SurfaceGrid(chart, tuple((s / scale).tolist()), tuple((t / scale).tolist()), int(order))
    communicator = choose_communicator(devices)
    layers = len(radii) - 1
    _require_room(grid.element_count, grid.column_count, layers, grid.order, communicator)
    grid = refined(
        grid,
        refine,
        length,
        lambda count: _require_room(count, count * order**2, layers, order, communicator, True),
    )
    return Layout(grid, tuple((radii / length).tolist()), length, communicator)


def _require_room(
    elements: int, columns: int, layers: int, order: int, communicator: Communicator, is_refined: bool = False
) -> None:
    """Refuses a mesh of so many surface elements, columns and radial elements if it is too large."""
    unknowns = 3 * columns * (order * layers + 1)
    if elements > MAX_SURFACE_ELEMENTS or layers > MAX_RADIAL_ELEMENTS:
        raise InputError(
            f"the mesh has {elements} surface and {layers} radial elements, "
            f"and the limits are {MAX_SURFACE_ELEMENTS} and {MAX_RADIAL_ELEMENTS}"
        )
    processes, on_host = communicator.process[1], jax.default_backend() == "cpu"
    divided = on_host * _LEAST_BYTES * unknowns + _OWN_BYTES * elements * (order / 2) ** 4
    remedy = "refine a smaller area or less finely, or use" if is_refined else "use fewer elements or"
    memory.require(
        divided / processes + _GLOBAL_BYTES * elements,
        f"the leanest solve of {unknowns:.3g}{' or more' * is_refined} unknowns",
        f"{remedy} more machines",
    )
    if unknowns > MAX_UNKNOWNS_PER_RANK * communicator.size:
        raise InputError(
            f"the mesh has {unknowns:.3g} unknowns, and the limit is {MAX_UNKNOWNS_PER_RANK:.3g} a rank: "
            "use fewer elements or more ranks"
        )
