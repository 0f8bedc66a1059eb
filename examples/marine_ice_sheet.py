"""Does a weak mantle slow the retreat of a marine ice sheet?

A round ice sheet lies in a bowl in West Antarctica. It gains snow over its area, and loses ice across its
grounding line at a rate that rises steeply with the water's depth there (Schoof 2007, JGR 112, F03S28). So a
retreat into the bowl feeds itself, unless the unloaded bed rises and the sea falls. The Earth is the radial
twin, which gets the ice every 20 years inside `jax.lax.scan`. The figure is output/marine_ice_sheet.png.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

import jaxcitcom as jc

ICE, WATER = 917.0, 1028.0  # kg/m3
STEP, FIRST_RADIUS, DOME = 20.0, 600e3, 1500.0  # years; and m, with the dome's height above flotation
SNOW, IMBALANCE = 0.5, 2.0  # m/yr; and the first outflow over the first snowfall
GRID = jc.ProjectedGrid.around(np.arange(-1900e3, -499e3, 25e3), np.arange(-1100e3, 301e3, 25e3), "EPSG:3031")
DISTANCE = np.hypot(GRID.x - GRID.x.mean(), (GRID.y - GRID.y.mean())[:, None])
AREAS = GRID.areas * jc.EARTH_RADIUS**2


def bowl(radius: ArrayLike) -> ArrayLike:
    """The depth in metres of the undeformed bed, at a distance in metres from the centre."""
    return 900 - 0.5e-3 * radius


def above_flotation(radius: ArrayLike) -> jax.Array:
    """The thickness in metres of the ice that loads the Earth, in a sheet of this radius."""
    return (
        DOME * jnp.sqrt(radius / FIRST_RADIUS) * 0.02 * jax.nn.softplus((1 - (DISTANCE / radius) ** 2) / 0.02)
    )


def retreat_rate(radius: jax.Array, deepening: jax.Array) -> jax.Array:
    """The grounding line's rate in m/yr, when the sea over each cell has deepened by so many metres."""
    ring = jnp.exp(-(((DISTANCE - radius) / 25e3) ** 2))
    depth = bowl(radius) + jnp.sum(ring * deepening) / jnp.sum(ring)
    outflow = IMBALANCE * SNOW * FIRST_RADIUS / 2 * (depth / bowl(FIRST_RADIUS)) ** 4.75
    gain = SNOW * jnp.pi * radius**2 - 2 * jnp.pi * radius * outflow
    dome = jax.grad(lambda radius: jnp.sum(AREAS * above_flotation(radius)))(radius)
    return gain / (dome + 2 * jnp.pi * radius * depth * WATER / ICE)


def earth(viscosity: ArrayLike, years: float, rows: int) -> jc.LoadingModel:
    """The twin with this viscosity in Pa s down to 670 km, under the first ice and a fixed ocean."""
    layers = jc.RadialProfile.layers([3480e3, 5701e3, 6311e3], jnp.array([1e22, viscosity, jnp.inf]))
    longitude = (np.arange(2 * rows) + 0.5) * 180 / rows
    latitude = longitude[:rows] - 90
    ice = jc.IceHistory([0.0], longitude, latitude, np.zeros((1, rows, 2 * rows)), ICE)
    ice = ice.with_region(jc.RegionalIce([0.0], GRID, above_flotation(FIRST_RADIUS)[None]))
    ocean = jc.PrescribedOcean(np.broadcast_to(latitude[:, None] > -65, (rows, 2 * rows)), WATER)
    planet = jc.earth_model("VM5a").replace(viscosity=layers)
    return jc.LoadingModel.twin(
        planet, jc.Forcing(ice=ice, ocean=ocean), years * jc.YEAR, max_step=STEP * jc.YEAR
    )


def coupled(log10_viscosity: ArrayLike, years: float = 1000, rows: int = 90) -> tuple[jax.Array, jax.Array]:
    """The sea-level equivalent in metres of the ice that is lost, and the sheet's radius after each step."""
    model = earth(10.0**log10_viscosity, years, rows)

    def step(carry: tuple, year: jax.Array) -> tuple[tuple, jax.Array]:
        radius, state = carry
        change = state.change.regions[0]
        radius += STEP * retreat_rate(radius, change.sea_surface - change.bed)
        return (radius, jc.advance(model, state, year * jc.YEAR, ice=above_flotation(radius))), radius

    first = jnp.asarray(FIRST_RADIUS), jc.start(model)
    (radius, _), radii = jax.lax.scan(jax.checkpoint(step), first, np.arange(STEP, years + 1, STEP))
    lost = jnp.sum(AREAS * (above_flotation(FIRST_RADIUS) - above_flotation(radius)))
    return lost * ICE / WATER / 3.62e14, radii


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jc.cache_compilations()
    run = jax.jit(jax.value_and_grad(coupled, has_aux=True))
    ax = Figure((6, 4), layout="constrained").add_subplot(
        xlabel="Years", ylabel="Grounding line's radius (km)"
    )
    for exponent in (21.0, 20.0, 19.0):
        (loss, radii), slope = run(exponent)
        print(
            f"1e{exponent:.0f} Pa s: {loss:.3f} m of sea level is lost, {slope:+.3f} m for tenfold viscosity"
        )
        ax.plot(STEP * np.arange(1, len(radii) + 1), radii / 1e3, label=f"$10^{{{exponent:.0f}}}$ Pa s")
    ax.legend(title="Upper mantle")
    Path("output").mkdir(exist_ok=True)
    ax.figure.savefig("output/marine_ice_sheet.png", dpi=150)
