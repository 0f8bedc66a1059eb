"""Lateral geometry of the elements on the exact sphere or plane, prepared in NumPy.

With N_i the shape functions and X_i the nodes, a point is n = x/|x| with x = sum N_i X_i. The tangential
basis function of node i and component c is M_i = N_i/|x| times the tangential part of the node's unit
vector E_ic, which represents rigid rotations exactly. A flat box has |x| = 1 and no curvature terms.
"""

from typing import NamedTuple

import numpy as np

from jaxcitcom.mesh.charts import Chart
from jaxcitcom.mesh.reference import lagrange_coefficients, side_nodes, square_rule
from jaxcitcom.mesh.surface import SurfaceGrid


def interpolate_position(chart: Chart, shape: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Surface points `[element, point, 3]` and their |x|, from shape functions `[..., point, node]`."""
    x = shape @ nodes
    length = np.linalg.norm(x, axis=-1) if chart.spherical else np.ones(x.shape[:-1])
    return x / length[..., None], length


def refine_coordinates(grid: SurfaceGrid, nodes: np.ndarray, x: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The reference coordinates `[2, ...]` of surface points `x[..., 3]` in the elements with these `nodes`.

    `guess` holds those coordinates as the chart gives them. An element's map differs slightly from the
    chart's, so three Newton steps correct the guess.
    """
    # The offset from x, as a polynomial `[power of s, power of t, component, ...]`. With the points on the
    # last axes, NumPy works on long rows.
    away = np.moveaxis(nodes, (-2, -1), (1, 0)) - np.moveaxis(x, -1, 0).copy()[:, None]
    frames = np.moveaxis(grid.chart.frames(x)[..., :2, :], (-2, -1), (1, 0)).copy()
    powers, size = lagrange_coefficients(grid.order), grid.order + 1
    offset = np.tensordot(np.kron(powers, powers), np.einsum("dn...,dc...->nc...", away, frames), 1)
    offset = offset.reshape(size, size, *offset.shape[1:])
    s, t = guess
    for _ in range(3):
        along_t, slope_along_t = _value_and_slope(offset, s)
        miss, by_t = _value_and_slope(along_t, t)
        by_s, _ = _value_and_slope(slope_along_t, t)
        determinant = by_s[0] * by_t[1] - by_s[1] * by_t[0]
        s = s - (miss[0] * by_t[1] - miss[1] * by_t[0]) / determinant
        t = t - (by_s[0] * miss[1] - by_s[1] * miss[0]) / determinant
    return np.stack([s, t])


def _value_and_slope(coefficients: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial of degree 1 or more and its derivative at x, from `coefficients[power, ...]`."""
    value, slope = coefficients[-1] * x + coefficients[-2], coefficients[-1]
    for coefficient in coefficients[-3::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def reference_coordinates(
    grid: SurfaceGrid, elements: np.ndarray, x: np.ndarray, s: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """The coordinates `[2, point]`, from 0 to 1, of surface points `x[point, 3]` within their `elements`.

    `s` and `t` are the points' coordinates in the chart.
    """
    bounds = grid.bounds(elements)
    guess = np.stack([(c - b[:, 0]) / (b[:, 1] - b[:, 0]) for c, b in zip((s, t), bounds, strict=True)])
    return refine_coordinates(grid, grid.even_nodes(elements), x, guess)


def quadrature_points(grid: SurfaceGrid, elements: np.ndarray) -> np.ndarray:
    """The positions `[element, point, 3]` of the elements' Gauss points, on the unit sphere or the plane."""
    shape, _ = grid.shape_functions(elements, *square_rule(grid.order)[:2])
    return interpolate_position(grid.chart, shape, grid.positions[grid.connectivity[elements]])[0]


class LateralGeometry(NamedTuple):
    """The quadrature weights and the lateral factors of the strain, as `lateral_geometry` defines them.

    Attributes:
        area: the quadrature weights, `[element, point]`.
        plane: the factors of the three lateral strains, `[element, 3 x point, node x 3]`.
        shear: the factors of the two radial shear strains, `[element, 2 x point, node x 3]`.
    """

    area: np.ndarray
    plane: np.ndarray
    shear: np.ndarray


def lateral_geometry(grid: SurfaceGrid, elements: np.ndarray) -> LateralGeometry:
    """Quadrature weights, and the lateral factors of the strain in Mandel's notation.

    With v = (radial interpolant)/r and d its radial derivative, for tangential (t) and radial (r)
    coefficients, and e_a the tangent frame at the point:

        eps_ab   = sum [sym(e_a.E_ic) d_b M_i - delta_ab M_i n.E_ic] v_t + delta_ab N_i v_r      (plane)
        2 eps_ra = sum M_i (e_a.E_ic) (d_t - v_t) + d_a N_i v_r                                  (shear)

    Rows are (strain component, point) and columns are (node, velocity component).
    """
    chart, curvature = grid.chart, float(grid.chart.spherical)
    s, t, weights = square_rule(grid.order)
    shape, slopes = grid.shape_functions(elements, s, t)
    nodes = grid.positions[grid.connectivity[elements]]
    position, length = interpolate_position(chart, shape, nodes)
    frames, node_frames = chart.frames(position), chart.frames(nodes)[:, :, :2]
    count, points = length.shape

    # Derivatives of x along the reference directions, in the frame at the point.
    dx = (slopes.reshape(*slopes.shape[:-3], -1, points) @ nodes).reshape(
        count, points, 2, 3
    ) @ frames.swapaxes(-1, -2)
    jacobian = dx[..., :2] / length[..., None, None]
    inverse = np.linalg.inv(jacobian)
    gradient = inverse @ slopes
    scaled = shape / length[..., None]
    length_gradient = curvature * (inverse @ dx[..., 2:])
    scaled_gradient = (gradient - scaled[:, :, None] * length_gradient) / length[..., None, None]

    cosines = frames.reshape(count, -1, 3) @ node_frames.reshape(count, -1, 3).swapaxes(1, 2)
    cosines = cosines.reshape(count, points, 3, points, 2).transpose(2, 0, 1, 3, 4)
    along = scaled_gradient.transpose(2, 0, 1, 3)[..., None]
    half = 0.5**0.5
    plane, shear = np.zeros((count, 3, points, points, 3)), np.zeros((count, 2, points, points, 3))
    for a in range(2):
        plane[:, a, ..., :2] = cosines[a] * along[a] - scaled[..., None] * cosines[2]
        plane[:, a, ..., 2] = curvature * shape
        shear[:, a, ..., :2] = half * scaled[..., None] * cosines[a]
        shear[:, a, ..., 2] = half * gradient[:, :, a]
    plane[:, 2, ..., :2] = half * (cosines[0] * along[1] + cosines[1] * along[0])
    area = np.abs(np.linalg.det(jacobian)) * weights
    return LateralGeometry(area, plane.reshape(count, -1, 3 * points), shear.reshape(count, -1, 3 * points))


def wall_lengths(grid: SurfaceGrid, elements: np.ndarray) -> np.ndarray:
    """Each node's share of the length of the four walls, `[element, node, wall]`, by Lobatto's rule."""
    lobatto = {1: [1 / 2, 1 / 2], 2: [1 / 6, 2 / 3, 1 / 6]}[grid.order]
    weights = np.stack([np.tile(lobatto, grid.order + 1), np.repeat(lobatto, grid.order + 1)])
    columns = grid.connectivity[elements]
    s, t = grid.bounds(elements)
    along_t = np.diff(t) * (np.hypot(*grid.positions[columns, :2].T).T if grid.chart.spherical else 1)
    lengths = np.stack([along_t * weights[0], np.diff(s) * weights[1] * (not grid.chart.is_plane)], axis=-1)
    # A column of a hanging side may lie on a wall that the element does not reach.
    on_side = np.array([np.isin(np.arange(columns.shape[1]), nodes) for nodes in side_nodes(grid.order)]).T
    return np.repeat(lengths, 2, axis=-1) * (
        on_side & (grid.neighbours[elements] == elements[:, None])[:, None]
    )
