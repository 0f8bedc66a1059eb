"""Scalar fields as users give them, and their values at the mesh's Gauss points."""

import functools
import numbers
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, floating, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.surface import highest_degree
from jaxcitcom.harmonics import PointTransform
from jaxcitcom.materials import LayeredHarmonics, LonLatDepthGrid, RadialProfile
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.charts import angles
from jaxcitcom.mesh.geometry import quadrature_points
from jaxcitcom.mesh.mesh import Place
from jaxcitcom.mesh.points import broadcast_values
from jaxcitcom.parallel import Local, memory

MAX_DEGREE = 1024


def prepare(mesh: Mesh, field: Any, name: str) -> Any:
    """Checks a field, and returns it as a pytree that `at_quadrature` can evaluate.

    Tables stay as they are, so that their own values are the leaves. A function is evaluated now.
    """
    if isinstance(field, LayeredHarmonics | LonLatDepthGrid) and not mesh.layout.grid.chart.spherical:
        raise InputError(f"{name} is given by longitude and latitude, which a box lacks: use a function")
    if isinstance(field, LonLatDepthGrid):
        colatitude, longitude = np.degrees(angles(mesh.layout.grid.positions))
        if not field.covers(longitude, 90 - colatitude):
            raise InputError(f"the grid of {name} does not cover the mesh")
    if isinstance(field, LayeredHarmonics | LonLatDepthGrid | RadialProfile):
        low, high = mesh.radii[[0, -1]]
        radii = field.radii
        if len(radii) > 1 and (radii[0] > high or radii[-1] < min(low, 0.01 * high)):
            raise InputError(
                f"{name} is given from {radii[0]:g} to {radii[-1]:g}, but the mesh runs from {low:g} to "
                f"{high:g}: use one unit of length for both"
            )
        return field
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


def on_nodes(mesh: Mesh, field: Any, place: Place, name: str) -> Array:
    """A scalar field at all "nodes", or at those of the "top" or the "bottom"."""
    shape = mesh.velocity_shape[::2] if place == "nodes" else mesh.velocity_shape[:1]
    if isinstance(field, RadialProfile | LayeredHarmonics | LonLatDepthGrid):
        prepare(mesh, field, name)
    elif not callable(field):
        if not isinstance(field, numbers.Real | list | tuple) and not hasattr(field, "shape"):
            raise InputError(f"{name} must be a number, an array, a profile, harmonics, a grid or a function")
        field = floating(field)
        if field.shape == shape:
            return jnp.asarray(field, mesh.dtype)
        if field.shape not in ((), shape[1:]):
            raise InputError(f"{name} has shape {field.shape}, and the nodes have {shape}")

    def values(points: Points) -> Any:
        level = mesh.radii[-1] - points.depth
        if isinstance(field, LayeredHarmonics):
            flat = field.at(level.ravel()).at(points.longitude.ravel(), points.latitude.ravel())
            return flat.T.reshape(points.shape)
        if isinstance(field, LonLatDepthGrid):
            return field.at(points.longitude, points.latitude, level)
        return (
            field.at(level)
            if isinstance(field, RadialProfile)
            else field(points)
            if callable(field)
            else field
        )

    return jnp.broadcast_to(mesh.tabulate(values, place), shape)


def check_range(field: Any, name: str, positive: bool, infinite: bool = False) -> None:
    """Refuses what is already known to be out of range. A traced value that is gives NaN later."""
    positive = positive and not isinstance(field, LayeredHarmonics)
    dtype = jax.dtypes.canonicalize_dtype(float)
    for values in jax.tree.leaves(field):
        if is_traced(values):
            continue
        for part in [shard.data for shard in getattr(values, "addressable_shards", ())] or [values]:
            known = np.asarray(part)
            known = known[known != np.inf] if infinite else known
            if not np.isfinite(known).all() or (positive and np.any(known <= 0)):
                advice = "positive and finite: give a rigid layer a large value" if positive else "finite"
                raise InputError(f"{name} must be {advice}")
            if np.any(np.abs(known) > np.finfo(dtype).max):
                raise InputError(f"{name} exceeds the range of {dtype}: rescale it, or use float64")


def prepare_factor(mesh: Mesh, factor: Any) -> Any:
    if isinstance(factor, LayeredHarmonics):
        raise InputError("put harmonics on the mesh first, with jaxcitcom.sample(mesh, field)")
    factor = prepare(mesh, factor, "the viscosity factor")
    check_range(factor, "the viscosity factor", positive=True)
    return factor


def warn_of_unresolved_jumps(mesh: Mesh, jumps: np.ndarray, name: str) -> None:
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


def at_quadrature(mesh: Mesh, transform: PointTransform | None, field: Any) -> Array:
    """A prepared field's values, which broadcast to the quadrature shape, inside `Communicator.run`."""
    radius = mesh.quadrature_radii
    if isinstance(field, RadialProfile):
        values = field.at(radius)[None, None]
    elif isinstance(field, LayeredHarmonics):
        assert transform is not None
        values = transform.synthesize(cast(field.at(radius), mesh.dtype)).reshape(mesh.quadrature_shape)
    elif isinstance(field, LonLatDepthGrid):
        x, y, z = jnp.moveaxis(mesh.point_frames[:, :, None, None, 2], -1, 0)
        values = field.at(
            jnp.degrees(jnp.arctan2(y, x)), jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y))), radius
        )
    else:
        values = field.value if isinstance(field, Local) else field
    return jnp.asarray(values, mesh.dtype)


def varies_laterally(field: Any) -> bool:
    """Whether a prepared field may, judging by its kind alone."""
    return isinstance(field, Local | LayeredHarmonics | LonLatDepthGrid)


def product(mesh: Mesh, transform: PointTransform | None, fields: tuple[Any, ...]) -> Array:
    values = functools.reduce(jnp.multiply, [at_quadrature(mesh, transform, field) for field in fields])
    return jnp.broadcast_to(values, mesh.quadrature_shape)


@eqx.filter_jit
def product_everywhere(mesh: Mesh, transform: PointTransform | None, fields: tuple[Any, ...]) -> Array:
    def own(mesh: Mesh, transform: Local, fields: tuple[Any, ...]) -> Local:
        return Local(product(mesh, transform.value, fields))

    return mesh.communicator.run(own, mesh, Local(transform), fields).value


def sample(mesh: Mesh, field: Any) -> Array:
    """A field at the mesh's Gauss points, ready to be turned into a viscosity factor or a density.

    The field is anything that `FlowModel` takes as one. The result has the mesh's `quadrature_shape`.
    """
    field = prepare(mesh, field, "the field")
    transform = build_transform(mesh, field.max_degree) if isinstance(field, LayeredHarmonics) else None
    return product_everywhere(mesh, transform, (field,))
