"""The geoid of a cartoon Earth, and how its amplitude depends on viscosity everywhere.

Dense slabs hang from the trenches round the Pacific, and light piles lie under Africa and the Pacific.
One gradient gives the whole three-dimensional kernel. The figure goes to output/demo.png.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import plot

jax.config.update("jax_enable_x64", True)
jc.cache_compilations()

CORE, SURFACE = jc.CMB_RADIUS, jc.EARTH_RADIUS
SLABS = (
    [(98, 2), (110, -4), (125, -4), (140, -3), (155, -5), (170, -15), (178, -24), (176, -34)],
    [(124, 6), (130, 20), (134, 34), (142, 44), (155, 54)],
    [(-95, 20), (-78, 5), (-72, -8), (-65, -20), (-67, -34)],
)
PILES = (12, -14), (0, 12), (-165, 2), (-140, -10)


def patch(points: jc.Points, places: list, width: float) -> np.ndarray:
    """One at the places (longitude, latitude), and fading over `width` degrees."""
    longitude, latitude = np.radians(points.longitude)[..., None], np.radians(points.latitude)[..., None]
    east, north = np.radians(places).T
    cosine = np.sin(latitude) * np.sin(north) + np.cos(latitude) * np.cos(north) * np.cos(longitude - east)
    return np.tanh(np.exp(2 * (cosine - 1) / np.radians(width) ** 2).sum(axis=-1))


def density(points: jc.Points) -> np.ndarray:
    slabs = patch(points, [place for slab in SLABS for place in slab], 10)
    slabs = slabs * np.exp(-(((points.depth - 550e3) / 420e3) ** 4))
    piles = patch(points, list(PILES), 24) * np.exp(-(((points.radius - CORE) / 1500e3) ** 2))
    return 10 * slabs - 30 * piles  # kg/m3


viscosity = jc.RadialProfile.layers([CORE, SURFACE - 660e3, SURFACE - 100e3], [4e22, 5e20, 1e22])
mesh = jc.SphericalShell(12, jc.radial_grid(CORE, SURFACE, 12, boundaries=viscosity.jumps))
model = jc.FlowModel(mesh, viscosity, density, max_degree=20, solver=jc.Krylov(tolerance=1e-4))


def amplitude(log_factor: jax.Array, model: jc.FlowModel) -> tuple[jax.Array, jc.HarmonicField]:
    geoid = jc.solve(model.scale_viscosity(jnp.exp(log_factor))).geoid
    return geoid.rms(), geoid


print(f"Compiling and solving for {mesh.unknowns:,} unknowns, forward and adjoint ...", flush=True)
evaluate = jax.jit(jax.value_and_grad(amplitude, has_aux=True))
(value, geoid), gradient = evaluate(jnp.zeros(mesh.quadrature_shape), model)
kernel = 100 * gradient / (mesh.weights * (SURFACE / 1000e3) ** 3)  # cm per (1000 km)^3

change = np.log(1.1) * gradient[..., mesh.radii[1:] < SURFACE - 650e3].sum()
print(f"The geoid is {value:.1f} m rms. A lower mantle 10 % stiffer would add {change:.1f} m.")

figure = Figure((11, 10), layout="constrained")
maps, sections = figure.subplots(2, 2, height_ratios=(2, 3))
longitude, latitude = np.arange(-179.5, 180), np.arange(-89.5, 90)
level = mesh.evaluate(kernel, longitude, latitude[:, None], SURFACE - 1000e3)
style = {"label": "cm of rms geoid per ln(viscosity) in (1000 km)³", "cmap": "PuOr_r"}
plot.map(geoid, maps[0], title="Geoid", label="m", center_longitude=160)
plot.map(
    (longitude, latitude, level), maps[1], title="Viscosity kernel at 1000 km", center_longitude=160, **style
)

equator, anomaly = ((180, 0), (-90, 0), (CORE, SURFACE)), model.density_values()
for ax, field, title, options in (
    (sections[0], anomaly, "Density anomaly under the equator", {"label": "kg/m³", "limits": 30}),
    (sections[1], kernel, "Viscosity kernel under the equator", style | {"limits": 50}),
):
    plot.section(
        functools.partial(mesh.evaluate, field), *equator, ax, full_circle=True, title=title, **options
    )
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=130)
print("The figure is output/demo.png")
