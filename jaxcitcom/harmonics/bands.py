"""From Fourier amplitudes on a few rings to values at scattered points, and the transpose.

The amplitude of order m is a polynomial in cos(theta) of degree at most L, times sin(theta) if m is odd,
so L + 1 rings determine it. Points are sorted by colatitude and cut into chunks of one size, each so narrow
that a few Chebyshev nodes interpolate every amplitude across it. A chunk then costs two small matrix
products, which stay in cache: rings to its nodes, and orders to its points.
"""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcitcom.arrays import NumPyOrJax, contract, like, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.legendre import to_rings

# Bound on the interpolation error of a wave of unit height at the highest degree.
_TOLERANCE = 1e-10
_CACHED_VALUES = 500_000
"""About how many numbers a transform can work on at once without leaving a CPU's cache."""


def _chebyshev_angles(count: int) -> np.ndarray:
    """The centres of `count` equal intervals from 0 to pi, whose cosines are the Chebyshev nodes."""
    return (np.arange(count) + 0.5) * np.pi / count


def _interpolation(angles: np.ndarray, count: int) -> np.ndarray:
    """Weights `[..., count]` that take a cosine series from the Chebyshev angles to others."""
    wavenumbers = np.arange(count)
    analysis = np.cos(wavenumbers[:, None] * _chebyshev_angles(count)) * (2 / count)
    analysis[0] /= 2
    waves = np.polynomial.chebyshev.chebvander(np.cos(angles), count - 1)
    return (waves.reshape(-1, count) @ analysis).reshape(waves.shape)


def ring_colatitudes(max_degree: int) -> np.ndarray:
    """Colatitudes in radians of the `max_degree + 1` evenly spaced rings that carry Fourier amplitudes."""
    return _chebyshev_angles(max_degree + 1)


def ring_scale(max_degree: int) -> np.ndarray:
    """The factor `[ring, m]` that makes amplitudes polynomials: 1 / sin(theta) for odd orders."""
    return np.sin(ring_colatitudes(max_degree))[:, None] ** -(np.arange(max_degree + 1) % 2)


def _layout(points: int, max_degree: int) -> tuple[int, int, float]:
    """The number of points and of nodes in a chunk, and a chunk's greatest width in radians of colatitude.

    The choice is the cheapest for points spread over the sphere. It depends on the number of points and not
    on their places, so that equal shares of a mesh get equal shapes.
    """
    sizes, nodes = np.meshgrid(2 ** np.arange(3, 10), np.arange(6, 25))
    # Interpolating cos(L theta) at K Chebyshev nodes across a width w errs by 2 (L w / 4)^K / K! at most.
    widths = (
        4 * (_TOLERANCE * np.cumprod(np.arange(1.0, 25))[nodes - 1] / 2) ** (1 / nodes) / max(max_degree, 1)
    )
    density = points * np.sin(_chebyshev_angles(32))[:, None, None] / 2
    chunks = np.minimum(np.pi * np.maximum(density / sizes, 1 / widths).mean(axis=0), points)
    # The product with the rings is thin, so it runs at a fraction of the speed of the other.
    best = np.argmin(chunks * nodes * (sizes + 3 * (max_degree + 1) + 32))
    return int(sizes.flat[best]), int(nodes.flat[best]), float(widths.flat[best])


def chunk_edges(colatitude: np.ndarray, max_degree: int) -> np.ndarray:
    """Indices `[chunk + 1]` into the sorted colatitudes at which each chunk starts, and the last one ends."""
    size, _, width = _layout(colatitude.size, max_degree)
    ordered = np.sort(colatitude)
    edges = [0]
    while (start := edges[-1]) < ordered.size:
        edges.append(min(start + size, int(np.searchsorted(ordered, ordered[start] + width, side="right"))))
    return np.array(edges)


class Bands(eqx.Module):
    """Tables that take Fourier amplitudes on rings to scattered points, grouped in chunks of narrow
    colatitude.

    Amplitudes are `[ring, layer, 2, m]` on the rings of `ring_colatitudes`, multiplied by `ring_scale`. Every
    chunk has the same number of slots, each of which holds a point or is padding.

    Attributes:
        rings_to_nodes: weights that interpolate from the rings to each chunk's Chebyshev nodes.
        nodes_to_points: weights that interpolate from those nodes to the chunk's points, zero in padding.
        fourier: cos(m phi), then sin(m phi), at each point, times sin(theta) for odd m.
        point_of_slot: the index of the point in each slot.
        slot_of_point: the index of each point among the flattened slots.
    """

    rings_to_nodes: Float[NumPyOrJax, "chunk node ring"]
    nodes_to_points: Float[NumPyOrJax, "chunk node slot"]
    fourier: Float[NumPyOrJax, "chunk wave slot"]
    point_of_slot: Int[NumPyOrJax, "chunk slot"]
    slot_of_point: Int[NumPyOrJax, " point"]

    @classmethod
    def build(
        cls, colatitude: np.ndarray, longitude: np.ndarray, max_degree: int, chunks: int | None = None
    ) -> Self:
        """The tables for flat arrays of coordinates in radians, padded to `chunks` chunks if given."""
        size, nodes, width = _layout(colatitude.size, max_degree)
        edges = chunk_edges(colatitude, max_degree)
        needed = edges.size - 1
        if chunks is not None:
            if chunks < needed:
                raise InputError(f"these points need {needed} chunks, not {chunks}: ask `chunk_count`")
            edges = np.pad(edges, (0, chunks - needed), mode="edge")
        # A slot that is not needed repeats the chunk's last point, with weight zero.
        rank = edges[:-1, None] + np.arange(size)
        used = rank < edges[1:, None]
        point_of_slot = np.argsort(colatitude)[np.minimum(rank, edges[1:, None] - 1)]
        slot_of_point = np.empty(colatitude.size, dtype=np.int32)
        slot_of_point[point_of_slot[used]] = np.flatnonzero(used)

        theta, phi = colatitude[point_of_slot], longitude[point_of_slot]
        centre = (theta[:, :1] + theta[:, -1:]) / 2
        node_colatitudes = centre + width / 2 * np.cos(_chebyshev_angles(nodes))
        weights = _interpolation(np.arccos(np.clip((theta - centre) / (width / 2), -1, 1)), nodes)

        fourier = np.empty((theta.shape[0], 2, max_degree + 1, size))
        wave, step, odd_factor = np.ones(theta.shape, dtype=complex), np.exp(1j * phi), np.sin(theta)
        for order in range(max_degree + 1):
            scaled = wave * odd_factor if order % 2 else wave
            fourier[:, 0, order], fourier[:, 1, order] = scaled.real, scaled.imag
            wave *= step
        return cls(
            _interpolation(node_colatitudes, max_degree + 1),
            np.ascontiguousarray(np.swapaxes(weights * used[..., None], 1, 2)),
            fourier.reshape(-1, 2 * (max_degree + 1), size),
            point_of_slot.astype(np.int32),
            slot_of_point,
        )

    def synthesize(self, amplitudes: NumPyOrJax) -> Float[NumPyOrJax, "point layer"]:
        """Values `[point, layer]` at the points, from scaled Fourier amplitudes `[ring, layer, 2, m]`."""
        if namespace(amplitudes, self.fourier) is jnp:
            return _synthesize(self, amplitudes)
        tables = zip(self.rings_to_nodes, self.nodes_to_points, self.fourier, strict=True)
        slots = np.concatenate([_synthesize_chunk(amplitudes, *chunk).T for chunk in tables])
        return slots[self.slot_of_point]

    def project(self, values: Float[NumPyOrJax, "point layer"]) -> jax.Array:
        """Amplitudes `[ring, layer, 2, m]` from values `[point, layer]`: the transpose of `synthesize`."""
        return _project(self, values)


def _synthesize_chunk(
    amplitudes: NumPyOrJax, rings_to_nodes: NumPyOrJax, nodes_to_points: NumPyOrJax, fourier: NumPyOrJax
) -> Any:
    """Values `[layer, slot]` at one chunk's points, from the amplitudes and its tables in `Bands`."""
    (nodes, rings), (waves, slots) = rings_to_nodes.shape, fourier.shape
    at_nodes = contract("kj,jx->kx", rings_to_nodes, amplitudes.reshape(rings, -1))
    on_meridians = contract("xw,wb->xb", at_nodes.reshape(-1, waves), fourier).reshape(nodes, -1, slots)
    # Written term by term, the sum fuses into one loop, which XLA runs faster than a reduction.
    return sum(on_meridians[k] * nodes_to_points[k] for k in range(nodes))


@jax.jit
def _synthesize(bands: Bands, amplitudes: jax.Array) -> jax.Array:
    """`Bands.synthesize` in JAX, one chunk at a time unless the transform is small."""
    tables = bands.rings_to_nodes, bands.nodes_to_points, bands.fourier
    if _is_small(bands, amplitudes.shape[1]):
        slots = jax.vmap(functools.partial(_synthesize_chunk, amplitudes))(*tables)
    else:
        slots = jax.lax.map(lambda chunk: _synthesize_chunk(amplitudes, *chunk), tables)
    return jnp.swapaxes(slots, 1, 2).reshape(-1, slots.shape[1])[bands.slot_of_point]


@jax.jit
def _project(bands: Bands, values: jax.Array) -> jax.Array:
    """`Bands.project` in JAX, one chunk at a time unless the transform is small."""
    (_, nodes, rings), (_, waves, slots) = bands.rings_to_nodes.shape, bands.fourier.shape

    def of_chunk(chunk: tuple[NumPyOrJax, NumPyOrJax, NumPyOrJax, jax.Array]) -> jax.Array:
        rings_to_nodes, nodes_to_points, fourier, chunk_values = chunk
        on_meridians = (nodes_to_points[:, None] * chunk_values).reshape(-1, slots)
        at_nodes = contract("xb,wb->xw", on_meridians, fourier).reshape(nodes, -1)
        return contract("kj,kx->jx", rings_to_nodes, at_nodes)

    in_slots = jnp.swapaxes(values[bands.point_of_slot], 1, 2)
    chunks = bands.rings_to_nodes, bands.nodes_to_points, bands.fourier, in_slots
    if _is_small(bands, values.shape[1]):
        return jax.vmap(of_chunk)(chunks).sum(axis=0).reshape(rings, -1, 2, rings)
    # Under `shard_map` the carry must vary between ranks from the start, which `zeros_like` sees to.
    zero = jnp.zeros_like(in_slots, jnp.result_type(values, bands.fourier), (rings, values.shape[1] * waves))
    total, _ = jax.lax.scan(lambda total, chunk: (total + of_chunk(chunk), None), zero, chunks)
    return total.reshape(rings, -1, 2, rings)


def _is_small(bands: Bands, layers: int) -> bool:
    """Whether all chunks together stay in cache. Without a loop over them, a transform compiles sooner."""
    return bands.nodes_to_points.size * layers + bands.fourier.size <= _CACHED_VALUES


def evaluate(coefficients: NumPyOrJax, colatitude: np.ndarray, longitude: np.ndarray) -> NumPyOrJax:
    """Values `[..., *points]` of coefficients `[..., 2, l, m]`, at points that are used only once."""
    try:
        colatitude, longitude = np.broadcast_arrays(colatitude, longitude)
    except ValueError:
        raise InputError(
            f"longitude and latitude have shapes {longitude.shape} and {colatitude.shape}: "
            "give arrays that broadcast together, or use `to_grid` for the axes of a grid"
        ) from None
    shape, size = coefficients.shape[:-3] + colatitude.shape, coefficients.shape[-1]
    if 0 in shape:
        return namespace(coefficients).zeros(shape, coefficients.dtype)
    amplitudes = to_rings(coefficients.reshape(-1, 2, size, size), ring_colatitudes(size - 1))
    amplitudes = amplitudes * like(ring_scale(size - 1)[:, None, None], amplitudes)
    bands = Bands.build(colatitude.ravel(), longitude.ravel(), size - 1)
    bands = jax.tree.map(lambda table: like(table, amplitudes) if table.dtype == float else table, bands)
    return bands.synthesize(amplitudes).T.reshape(shape)
