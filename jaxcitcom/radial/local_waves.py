"""What lateral variations of viscosity do to the waves that are too short for a coarse mesh.

A short wave feels only the mantle beneath it. So at each place it is that of a radial Earth with the local
viscosity, which is interpolated among three runs of the twin: a weaker Earth, the given one and a stiffer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract, replaced
from jaxcitcom.flow.surface import analyse, highest_degree
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.loading.averaged import on_global_grid
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Local
from jaxcitcom.radial.loading import cell_transform, respond
from jaxcitcom.radial.loading_model import radial_planet

FIELDS = "uplift", "geoid", "uplift_rate", "geoid_rate"
"""The fields of a result that gain short waves, in the order of the arrays here."""
SPREAD = 2.5
"""The natural logarithm of the factor by which the weaker and the stiffer Earth differ from the given one."""
SATURATION = 3.5
"""The scale, in that logarithm, on which a wave's response levels off towards elastic or fully relaxed."""
RESOLVED = 0.65
"""The degree of which a mesh holds half the response, over its `highest_degree`: about 4.5 n for n elements
along a cap's edge. It was chosen by comparing with a finer mesh, in the benchmark `corrected`."""


def half_resolved_degree(mesh: Mesh) -> float:
    """The harmonic degree above which the local Earths take over from the mesh."""
    return RESOLVED * highest_degree(mesh)


@jax.jit
def short_wave_trends(radial: LoadingSetup) -> Array:
    """How the short waves of a radial model depend on a factor on all its viscosity.

    The result is `[power, field, time, 2, l, m]`, with the `FIELDS` at the model's times and then at the
    present. It holds the terms of first and second power in the variable of `_interpolant`.
    """
    planet, forcing = radial_planet(radial), on_global_grid(radial.forcing, radial.cells)
    times = radial.times if forcing.ocean is None else np.append(radial.times, forcing.present)

    def fields_for(factor: Array) -> Array:
        earth = planet.replace(viscosity=planet.viscosity * factor)
        result = respond(earth, forcing, times, radial.rotation, radial.max_degree, radial.steps)
        return jnp.stack([pack(getattr(result, name)) for name in FIELDS])

    weak, given, stiff = jax.lax.map(fields_for, jnp.exp(SPREAD * jnp.arange(-1, 2)))
    ratio = (np.arange(radial.max_degree + 1)[:, None] / half_resolved_degree(radial.mesh)) ** 4
    return jnp.stack([stiff - weak, stiff + weak - 2 * given]) * cast(ratio / (1 + ratio) / 2, given.dtype)


@jax.jit
def local_waves(trends: Array, mesh: Mesh, transform: PointTransform, excess: Array, flows: Array) -> Array:
    """The short waves `[field, time, 2, l, m]` that lateral variations of viscosity add to the twin's.

    Args:
        trends: from `short_wave_trends`.
        excess: the logarithm of the viscosity over the radial Earth's, at the Gauss points.
        flows: `[radial point, layer]`, false in the radial Earth's rigid layers.
    """
    # The depths that a wave feels, as in a half-space of uniform viscosity.
    scaled_depth = half_resolved_degree(mesh) * (1 - mesh.quadrature_radii / mesh.radii[-1])
    felt = flows * cast(scaled_depth**2 * np.exp(-2 * scaled_depth), mesh.dtype) * mesh.radial.weights

    def beneath(mesh: Mesh, own: Local, felt: Array) -> HarmonicField:
        transform, excess = own.value
        return analyse(
            mesh, transform, contract("sqke,ke->sq", excess, felt)[..., None], transform.max_degree
        )

    mean = mesh.communicator.run(
        beneath, mesh, Local((transform, excess)), felt / jnp.maximum(felt.sum(), 1e-30)
    )
    degree = trends.shape[-1] - 1
    grid = CellGrid.regular(degree + max(transform.max_degree, 2))
    axes = grid.longitude, grid.latitude
    variable = _interpolant(mean[0].to_grid(*axes))

    def blended(trend: Array) -> NumPyOrJax:
        slope, curvature = unpack(trend).to_grid(*axes)
        return pack(HarmonicField.from_grid(variable * (slope + variable * curvature), *axes, degree))

    return jax.lax.map(blended, trends.swapaxes(0, 1))


def _interpolant(excess: NumPyOrJax) -> Array:
    """The variable in which the waves are interpolated: -1, 0 and 1 for the three Earths' log viscosity."""
    return jnp.tanh(excess / SATURATION) / float(np.tanh(SPREAD / SATURATION))


def with_waves_in_harmonics(twin: LoadingResponse, waves: Array) -> LoadingResponse:
    """The twin's result with the `local_waves` added to its `FIELDS`, and its sea left as it is."""
    added = zip(FIELDS, unpack(waves[:, : len(twin.times)]), strict=True)
    return replaced(twin, **{name: getattr(twin, name) + wave for name, wave in added})


def with_waves(twin: LoadingResponse, waves: Array) -> LoadingResponse:
    """The twin's result with the `local_waves` added to its `FIELDS` and to its sea level."""
    result, sea = with_waves_in_harmonics(twin, waves), twin.sea
    if sea is None:
        return result
    assert isinstance(sea.grid, CellGrid)
    rise = cell_transform(sea.grid, waves.shape[-1] - 1, waves.dtype).synthesize(waves[1] - waves[0])
    return replaced(result, sea=replaced(sea, change=sea.change + rise[:-1], present=sea.present + rise[-1]))
