"""Maps between a surface grid and the next coarser one, stored per fine element."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.mesh.geometry import interpolate_position, refine_coordinates
from jaxcitcom.mesh.reference import gauss, spread
from jaxcitcom.mesh.surface import SurfaceGrid
from jaxcitcom.parallel import Halo


class Transfer(eqx.Module):
    """One rank's maps between a surface grid and the next coarser one, stored for each fine element."""

    parent: Array
    """The coarse element that holds each fine one, `[element]`, in the rank's numbering."""
    interpolation: Array
    """The matrices that interpolate a vector from each parent's nodes to its fine element's.

    They are `[element, (node, component), (parent's node, component)]`. A column of the mesh has non-zero
    rows in one element only.
    """
    overlap: Array
    """The share of each fine Gauss point's cell that lies in the cell of each of the parent's points.

    It is `[element, parent's point, point]`.
    """
    handover: Halo | None = None
    """The swaps of values `[coarse element, ...]` between each one's holder and the other ranks that hold its
    children, or None if this rank makes none."""


def parents(fine: SurfaceGrid, coarse: SurfaceGrid, elements: np.ndarray) -> np.ndarray:
    """The global number of the coarse element that holds each of these fine elements."""
    s, t = fine.bounds(elements)
    return coarse.element_at(fine.patches[elements], s.mean(axis=1), t.mean(axis=1))


def build_transfer(
    fine: SurfaceGrid,
    coarse: SurfaceGrid,
    elements: np.ndarray,
    coarse_elements: np.ndarray,
    real: np.ndarray | None = None,
    handover: Halo | None = None,
) -> Transfer:
    """The multigrid interpolation for a rank with these fine and coarse elements, by global number.

    `real` is false at the fine elements that are padding, to which nothing is interpolated.
    """
    order, chart = fine.order, fine.chart
    parent = parents(fine, coarse, elements)
    s, t = (
        (inner - outer[:, :1]) / np.diff(outer)
        for inner, outer in zip(fine.bounds(elements), coarse.bounds(parent), strict=True)
    )
    # A column beyond its element's hanging side is on the line of that side, where the parent's values hold.
    within = np.stack(
        [
            (places - outer[:, :1]) / np.diff(outer)
            for places, outer in zip(fine.node_places(elements), coarse.bounds(parent), strict=True)
        ]
    )
    columns = fine.connectivity[elements]
    count, size = columns.shape
    first = np.zeros(columns.size, bool)
    entries = np.flatnonzero(np.repeat(np.ones(count, bool) if real is None else real, size))
    first[entries[np.unique(columns.ravel()[entries], return_index=True)[1]]] = True
    source = coarse.positions[coarse.connectivity[parent]]
    if not chart.has_walls:
        # Rigid rotations then interpolate exactly. A sector's edges are not great circles, and do not nest.
        within = refine_coordinates(
            coarse, coarse.even_nodes(parent)[:, None], fine.positions[columns], within
        )
    shape, _ = coarse.shape_functions(parent, *within)
    _, length = interpolate_position(chart, shape, source)
    shape = shape * first.reshape(count, size, 1)
    to, start = (chart.frames(x)[:, :, :2].reshape(count, -1, 3) for x in (fine.positions[columns], source))
    cosines = (to @ start.swapaxes(1, 2)).reshape(count, size, 2, size, 2)
    interpolation = np.zeros((count, size, 3, size, 3))
    interpolation[:, :, :2, :, :2] = cosines * (shape / length[..., None])[:, :, None, :, None]
    interpolation[:, :, 2, :, 2] = shape

    cells = np.concatenate([[0], np.cumsum(gauss(order + 1)[1])])

    def shares(span: np.ndarray) -> np.ndarray:
        """The share of each fine Gauss cell in each coarse one along one direction,
        `[element, coarse, fine]`."""
        limits = spread(span, cells)[:, None]
        common = np.minimum(limits[..., 1:], cells[1:, None]) - np.maximum(limits[..., :-1], cells[:-1, None])
        return np.maximum(common, 0) / np.diff(limits)

    return Transfer(
        np.searchsorted(coarse_elements[:-1], parent).astype(np.int32),  # type: ignore[arg-type]
        interpolation.reshape(count, 3 * size, 3 * size),  # type: ignore[arg-type]
        np.einsum("sai,sbj->sabij", shares(s), shares(t)).reshape(count, size, size),
        handover,
    )
