"""Scalar fields as users give them, and their values at the mesh's Gauss points."""

import functools
import numbers
import typing
import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, floating, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.surface import highest_degree
from jaxcitcom.harmonics import PointTransform
from jaxcitcom.materials import DepthGrid, LayeredHarmonics, ProjectedDepthGrid, RadialProfile
from jaxcitcom.materials.profile import bracket
from jaxcitcom.materials.regional import Regional, RegionalMap, RegionalViscosity
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.points import broadcast_values
from jaxcitcom.mesh.tables import Place
from jaxcitcom.parallel import Local, memory

MAX_DEGREE = 1024
"""The highest harmonic degree for which a transform is built on a mesh."""

_Table: TypeAlias = RadialProfile | LayeredHarmonics | DepthGrid
PreparedField: TypeAlias = _Table | Regional | Local | Array | np.ndarray
"""A scalar field as `prepare` returns it: a table, or values that broadcast to the quadrature shape.

Values that are split over the ranks are wrapped in `Local`, and bare arrays are shared by all ranks.
"""
Field: TypeAlias = ArrayLike | PreparedField | Callable[[Points], ArrayLike]
"""A scalar field as a user may give it: a number, an array, a table or a function of `Points`."""


def prepare(mesh: Mesh, field: Field, name: str) -> PreparedField:
    """Checks a field, and returns it as a pytree that `at_quadrature` can evaluate.

    Tables stay as they are, so that their values are the leaves. A function is evaluated now. `name` is what
    error messages call the field.
    """
    if isinstance(field, Regional):
        return _prepare_regional(mesh, field, name, prepare)
    if isinstance(field, _Table):
        table = _prepare_table(mesh, field, name)
        if isinstance(field, DepthGrid) and not field.covers(*_columns(mesh)):
            raise InputError(f"the grid of {name} does not cover the mesh")
        return table
    if isinstance(field, Local):
        return field
    if callable(field):
        return Local(mesh.tabulate(field, "quadrature"))
    if not isinstance(field, numbers.Real | list | tuple) and not hasattr(field, "shape"):
        raise InputError(
            f"{name} must be a number, an array, a RadialProfile, LayeredHarmonics, a LonLatDepthGrid "
            "or a function"
        )
    values = floating(field)
    if values.ndim > 2:
        values = broadcast_values(values, mesh.quadrature_shape, name)
    else:
        values = broadcast_values(values, mesh.element_shape, name)[:, None, None]
    return Local(values) if np.ndim(field) in (2, 4) and len(values) == mesh.element_shape[0] else values


def _columns(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes in degrees of all ranks' columns."""
    colatitude, longitude = np.degrees(angles(mesh.layout.grid.positions))
    return longitude, 90 - colatitude


def _prepare_table(mesh: Mesh, table: _Table, name: str) -> _Table:
    """Checks that a table suits the mesh, and gives a projected grid the places of the Gauss points."""
    if not isinstance(table, RadialProfile) and not mesh.layout.grid.chart.spherical:
        raise InputError(f"{name} is given by longitude and latitude, which a box lacks: use a function")
    (low, high), radii = mesh.radii[[0, -1]], table.radii
    if len(radii) > 1 and (radii[0] > high or radii[-1] < min(low, 0.01 * high)):
        raise InputError(
            f"{name} is given from {radii[0]:g} to {radii[-1]:g}, but the mesh runs from {low:g} to "
            f"{high:g}: use one unit of length for both"
        )
    if not isinstance(table, ProjectedDepthGrid):
        return table

    def places(rank: int) -> np.ndarray:
        points = mesh.layout.points(rank, "surface quadrature")
        return table.places(points.longitude, points.latitude)[:, :, None, None].astype(mesh.dtype)

    return table.placed(mesh.communicator.distribute(places))


def _prepare_regional(
    mesh: Mesh, region: Regional, name: str, prepare_background: Callable[[Mesh, Field, str], PreparedField]
) -> Regional:
    """Prepares a region's grid and its background. A region that would have no effect is refused."""
    grid, top = _prepare_table(mesh, region.grid, name), mesh.radii[-1]
    if not region.grid.contains(*_columns(mesh)).any():
        raise InputError(f"the grid of {name} holds no node of the mesh: check its place, or refine the mesh")
    if not region.share_at(mesh.quadrature_radii).any():
        raise InputError(f"the grid of {name} holds no Gauss point's depth: give above and below")
    widths = (region.above, region.below) if isinstance(region, RegionalViscosity) else ()
    if (least := min(filter(None, (region.width, *widths)))) < 1e-4 * top:
        raise InputError(f"{name} is blended over {least:g}, and the mesh's radius is {top:g}: use one unit")
    if isinstance(region.background, LayeredHarmonics):
        raise InputError(
            "put a background of harmonics on the mesh first, with jaxcitcom.sample(mesh, field)"
        )
    background = prepare_background(mesh, region.background, f"the background of {name}")
    return replaced(region, grid=grid, background=background)


def prepare_map(mesh: Mesh, field: Field, name: str) -> PreparedField:
    """Checks a field on the surface, and returns it as a pytree that `at_surface` can evaluate.

    The field is a number, a function of `Points`, a grid of one level, a `RegionalMap`, or an array
    `[surface element]` or `[surface element, lateral point]`. `name` is what error messages call it.
    """
    if isinstance(field, RegionalMap):
        return _prepare_regional(mesh, field, name, prepare_map)
    if isinstance(field, Local) or (isinstance(field, DepthGrid) and len(field.radii) == 1):
        return prepare(mesh, field, name)
    if callable(field):
        return Local(mesh.tabulate(field, "surface quadrature")[:, :, None, None])
    if not isinstance(field, numbers.Real | list | tuple) and not hasattr(field, "shape"):
        raise InputError(f"{name} must be a number, an array, a function or a grid of one level")
    values, shape = floating(typing.cast(ArrayLike, field)), mesh.quadrature_shape[:2]
    if values.shape not in ((), shape[:1], shape):
        raise InputError(f"{name} has shape {values.shape}, and the surface has {shape[:1]} or {shape}")
    return Local(values.reshape(shape[0], -1, 1, 1)) if values.ndim else values


def extremes(field: PreparedField) -> tuple[float, float]:
    """The least and the greatest of an untraced map's values, as far as this process holds them."""
    if isinstance(field, Regional):
        parts = [np.array([extremes(field.grid), extremes(field.background)])]
    else:
        parts = _known_parts(field.scaled_values() if isinstance(field, DepthGrid) else field)
    return min(float(part.min()) for part in parts), max(float(part.max()) for part in parts)


def _known_parts(tree: object) -> list[np.ndarray]:
    """The untraced arrays of a pytree. Of one that is split over processes, those shards that are here."""
    return [
        np.asarray(part)
        for values in jax.tree.leaves(tree)
        if not is_traced(values)
        for part in [shard.data for shard in getattr(values, "addressable_shards", ())] or [values]
    ]


def on_nodes(mesh: Mesh, field: Field, place: Place, name: str) -> Array:
    """A scalar field's values at the mesh's nodes. `name` is what error messages call the field.

    The shape is `[column, radial node]` if `place` is "nodes", and `[column]` if it is "top" or "bottom".
    """
    shape = mesh.velocity_shape[::2] if place == "nodes" else mesh.velocity_shape[:1]
    if isinstance(field, Regional):
        raise InputError(f"{name} lies on the nodes, where no regional grid can be blended: give a function")
    if isinstance(field, _Table):
        prepare(mesh, field, name)
    elif not callable(field):
        if not isinstance(field, numbers.Real | list | tuple) and not hasattr(field, "shape"):
            raise InputError(f"{name} must be a number, an array, a profile, harmonics, a grid or a function")
        field = floating(typing.cast(ArrayLike, field))
        if field.shape == shape:
            return jnp.asarray(field, mesh.dtype)
        if field.shape not in ((), shape[1:]):
            raise InputError(f"{name} has shape {field.shape}, and the nodes have {shape}")

    def values(points: Points) -> ArrayLike:
        level = mesh.radii[-1] - points.depth
        if isinstance(field, LayeredHarmonics):
            flat = field.at(level.ravel()).at(points.longitude.ravel(), points.latitude.ravel())
            return flat.T.reshape(points.shape)
        if isinstance(field, DepthGrid):
            return field.at(points.longitude, points.latitude, level)
        if isinstance(field, RadialProfile):
            return field.at(level)
        return field(points) if callable(field) else field

    return jnp.broadcast_to(mesh.tabulate(values, place), shape)


def check_range(field: object, name: str, positive: bool, infinite: bool = False) -> None:
    """Raises `InputError` unless the values in a pytree are finite, and above zero if `positive` is set.

    `infinite` allows +inf, and harmonic coefficients may have any sign. Traced values cannot be checked: one
    that is out of range gives NaN later.
    """
    if isinstance(field, Regional):
        check_range(field.grid, name, positive and not isinstance(field, RegionalViscosity))
        return check_range(field.background, name, positive, infinite)
    if isinstance(field, DepthGrid):
        field = field.values, field.factors
    positive = positive and not isinstance(field, LayeredHarmonics)
    dtype = jax.dtypes.canonicalize_dtype(float)
    for part in _known_parts(field):
        known = part[part != np.inf] if infinite else part
        if not np.isfinite(known).all() or (positive and np.any(known <= 0)):
            advice = "positive and finite: give a rigid layer a large value" if positive else "finite"
            raise InputError(f"{name} must be {advice}")
        if np.any(np.abs(known) > np.finfo(dtype).max):
            raise InputError(f"{name} exceeds the range of {dtype}: rescale it, or use float64")


def require_none_along_y(mesh: Mesh, vectors: NumPyOrJax, name: str) -> None:
    """Raises `InputError` if known vectors `[..., 3]` in a two-dimensional box have a component along y."""
    if mesh.layout.grid.chart.is_plane and any(part[..., 1].any() for part in _known_parts(vectors)):
        raise InputError(f"nothing moves along y in a two-dimensional box: give {name} as (x, 0, z)")


def prepare_sampled(mesh: Mesh, field: Field, name: str) -> PreparedField:
    """Checks and prepares a finite field. Harmonics are put on the mesh now, so it needs no transform."""
    prepared = prepare(mesh, sample(mesh, field) if isinstance(field, LayeredHarmonics) else field, name)
    check_range(prepared, name, positive=False)
    return prepared


def prepare_factor(mesh: Mesh, factor: Field) -> PreparedField:
    """Checks and prepares a factor on the viscosity, which is any positive field but harmonics."""
    if isinstance(factor, LayeredHarmonics):
        raise InputError("put harmonics on the mesh first, with jaxcitcom.sample(mesh, field)")
    factor = prepare(mesh, factor, "the viscosity factor")
    check_range(factor, "the viscosity factor", positive=True)
    return factor


def require_stable_elements(mesh: Mesh) -> None:
    """Refuses a refined mesh of order 1, whose constant pressures oscillate across hanging sides."""
    if mesh.order == 1 and mesh.layout.grid.is_refined:
        raise InputError(
            "a refined mesh needs elements of order 2: at order 1 its pressure does not converge"
        )


def warn_of_unresolved_jumps(mesh: Mesh, jumps: np.ndarray, name: str) -> None:
    """Warns, once, if a radius in `jumps` lies inside an element and not on a boundary between two."""
    radii = mesh.radii
    for jump in jumps:
        if radii[0] < jump < radii[-1] and np.abs(radii - jump).min() > 1e-4 * np.ptp(radii):
            warnings.warn(
                f"{name} jumps at {jump:g}, inside an element, which costs accuracy: "
                f"build the mesh on radial_grid(..., boundaries={name}.jumps)",
                stacklevel=4,
            )
            return


def warn_of_unresolved_degrees(mesh: Mesh, max_degree: int) -> None:
    """On a whole shell alone, warns if `max_degree` is above both 20 and the highest degree resolved."""
    if mesh.is_global and max_degree > max(highest_degree(mesh), 20):
        warnings.warn(
            f"max_degree is {max_degree}, and harmonics above {highest_degree(mesh)} are mostly noise on "
            "this mesh: lower it, or use more elements",
            stacklevel=4,
        )


def build_transform(mesh: Mesh, max_degree: int) -> PointTransform:
    """The harmonic transform on each rank's surface Gauss points."""
    if max_degree > MAX_DEGREE:
        raise InputError(f"harmonics go up to degree {MAX_DEGREE}, not {max_degree}")
    layout, communicator = mesh.layout, mesh.communicator
    # The Legendre functions on the rings and the waves at the points, on the host and where JAX computes.
    size = 2 * 8 * (max_degree + 1) * ((max_degree + 1) ** 2 + 3 * mesh.fine.area.size)
    memory.require(size, f"harmonics to degree {max_degree} on this mesh", "lower the degree")

    def places(rank: int) -> tuple[np.ndarray, np.ndarray]:
        elements, _ = layout.partitions[0].elements(rank)
        return angles(quadrature_points(layout.grid, elements).reshape(-1, 3))

    chunks = None
    if communicator.equal_shards:
        chunks = max(
            PointTransform.chunk_count(places(rank)[0], max_degree) for rank in range(communicator.size)
        )
    return communicator.distribute(
        lambda rank: cast(PointTransform.build(*places(rank), max_degree, chunks), mesh.dtype)
    )


def at_quadrature(mesh: Mesh, transform: PointTransform | None, field: PreparedField) -> Array:
    """A prepared field's values, which broadcast to the quadrature shape, inside `Communicator.run`."""
    return _at_radii(mesh, transform, field, mesh.quadrature_radii)


def at_surface(mesh: Mesh, field: PreparedField) -> Array:
    """A prepared map's values, which broadcast to the quadrature shape, inside `Communicator.run`."""
    values = _at_radii(mesh, None, field, mesh.radii[-1:, None])
    return values.reshape(values.shape or (1, 1, 1, 1))


def _at_radii(
    mesh: Mesh, transform: PointTransform | None, field: PreparedField, radius: np.ndarray
) -> Array:
    """A prepared field's values under the surface's Gauss points, at `radius[radial point, element]`."""
    values: NumPyOrJax
    if isinstance(field, RadialProfile):
        values = field.at(radius)[None, None]
    elif isinstance(field, LayeredHarmonics):
        assert transform is not None
        values = transform.synthesize(cast(field.at(radius), mesh.dtype)).reshape(mesh.quadrature_shape)
    elif isinstance(field, Regional):
        interpolate = functools.partial(_level_by_level, mesh, radius)
        background = _at_radii(mesh, transform, field.background, radius)
        values = field.blended(interpolate, background, radius, float(mesh.radii[-1]))
    elif isinstance(field, ProjectedDepthGrid):
        values = field.at_places(radius)
    elif isinstance(field, DepthGrid):
        x, y, z = jnp.moveaxis(mesh.point_frames[:, :, None, None, 2], -1, 0)
        longitude, latitude = jnp.degrees(jnp.arctan2(y, x)), jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y)))
        values = field.at(longitude, latitude, radius)
    else:
        values = field.value if isinstance(field, Local) else field
    return jnp.asarray(values, mesh.dtype)


def _level_by_level(mesh: Mesh, radius: np.ndarray, grid: DepthGrid) -> Array:
    """The values of a grid with no factors, as `_at_radii` gives them.

    If the grid has fewer levels than there are radii, each level is interpolated first, in far less memory.
    """
    if len(grid.radii) >= radius.size or grid.jumps.size:
        return _at_radii(mesh, None, grid, radius)
    levels = _at_radii(mesh, None, grid, grid.radii[None])[:, :, 0]
    below, above, weight = bracket(grid.radii, radius)
    return levels[..., below] + weight.astype(mesh.dtype) * (levels[..., above] - levels[..., below])


def varies_laterally(field: PreparedField | None) -> bool:
    """Whether a prepared field may vary laterally, judging by its type and not by its values."""
    return isinstance(field, Local | LayeredHarmonics | DepthGrid | Regional)


def product(mesh: Mesh, transform: PointTransform | None, fields: Sequence[PreparedField]) -> Array:
    """The product of prepared fields at the rank's Gauss points, in the quadrature shape.

    Call it inside `Communicator.run`.
    """
    values = functools.reduce(jnp.multiply, [at_quadrature(mesh, transform, field) for field in fields])
    return jnp.broadcast_to(values, mesh.quadrature_shape)


@eqx.filter_jit
def product_everywhere(
    mesh: Mesh, transform: PointTransform | None, fields: Sequence[PreparedField]
) -> Array:
    """The product of fields, such as the factors of a viscosity, at the Gauss points of all ranks.

    The result has `mesh.quadrature_shape`, and `transform` evaluates any field given in harmonics. This is
    `product` for callers outside `Communicator.run`.
    """

    def on_rank(mesh: Mesh, transform: Local, fields: Sequence[PreparedField]) -> Local:
        return Local(product(mesh, transform.value, fields))

    return mesh.communicator.run(on_rank, mesh, Local(transform), fields).value


def sample(mesh: Mesh, field: Field) -> Array:
    """A field at the mesh's Gauss points, ready to be turned into a viscosity factor or a density.

    The field is anything that `FlowModel` takes as one. The result has the mesh's `quadrature_shape`.
    """
    field = prepare(mesh, field, "the field")
    transform = build_transform(mesh, field.max_degree) if isinstance(field, LayeredHarmonics) else None
    return product_everywhere(mesh, transform, (field,))
