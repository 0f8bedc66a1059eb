"""The mantle's temperature 50 Myr ago, recovered from that of today and from the plates' history."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import study
import tectonics
from matplotlib.figure import Figure
from scipy import sparse

import jaxcitcom as jc
from jaxcitcom import inverse, plot
from jaxcitcom.inverse.parameters import Parameter

TOP, INTERIOR, BOTTOM, NOISE = 273.0, 1600.0, 2600.0, 10.0
SPAN, MYR = 50, 1e6 * jc.YEAR
# Ten times the mantle's, so that this coarse mesh resolves the boundary layers.
CONDUCTIVITY = 40.0


class Nodes(Parameter):
    """A change of temperature at every node, for one rank."""

    def __init__(self, mesh: Any) -> None:
        self._set((mesh.velocity_shape[0], mesh.velocity_shape[-1]), 0.0, (-2000, 2000), log=False)

    def field(self, unknowns: Any) -> Any:
        return jnp.asarray(unknowns)

    def samples(self) -> tuple[Any, np.ndarray]:
        return sparse.eye_array(self.start.size), np.full(self.start.size, 1 / self.start.size)

    def slopes(self) -> Any:
        raise jc.InputError("a change at the nodes can only be damped")


def boundary_layers(points: Any) -> np.ndarray:
    top, bottom = (np.exp(-x / 250e3) for x in (points.depth, points.radius - jc.CMB_RADIUS))
    return INTERIOR + (TOP - INTERIOR) * top + (BOTTOM - INTERIOR) * bottom


def convection(mesh: Any, age: float, steps: int) -> jc.ConvectionModel:
    """The model that the plates drive for `SPAN` Myr from this age, with one stage to a step."""
    return jc.ConvectionModel(
        mesh,
        jc.Mantle(4000.0, 2e-5, conductivity=CONDUCTIVITY),
        jc.RadialProfile.layers([jc.CMB_RADIUS, jc.EARTH_RADIUS - 660e3], [1e23, 5e21]),
        boundary_layers,
        jc.Stepping(steps, step=SPAN * MYR / steps),
        laws=[jc.laws.FrankKamenetskii(1.5e-3, INTERIOR)],
        top=jc.ImposedVelocity(tectonics.plates().stages(age, age - SPAN, SPAN / steps)),
        top_heat=jc.FixedTemperature(TOP),
        bottom_heat=jc.FixedTemperature(BOTTOM),
        max_degree=1,
    )


def seconds(function: Any) -> float:
    begun = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - begun


if __name__ == "__main__":
    quick, folder = study.start(__doc__)
    elements, layers, steps, iterations = (2, 4, 5, 3) if quick else (6, 8, 25, 25)
    radii = jc.radial_grid(jc.CMB_RADIUS, jc.EARTH_RADIUS, layers, [jc.EARTH_RADIUS - 660e3])
    mesh = jc.SphericalShell(elements, radii)
    # The truth has been driven by the 50 Myr before, and so has their slabs.
    truth = np.asarray(jc.solve(convection(mesh, 2 * SPAN, steps)).temperature)
    model = convection(mesh, SPAN, steps)
    today = np.asarray(jc.solve(model.with_temperature(truth)).temperature)
    today = today + NOISE * np.random.default_rng(0).standard_normal(today.shape)

    def error(temperature: Any) -> float:
        """The rms difference from the truth over the inner nodes, in K."""
        return float(np.sqrt(np.mean((temperature - truth)[:, 1:-1] ** 2)))

    guesses = {"today's temperature": today, "its mean at each depth": today.mean(axis=0) + 0 * today}
    for name, guess in guesses.items():
        study.say(f"As a guess, {name} is {error(guess):.1f} K from the truth")
    first = min(guesses.values(), key=error)
    problem = inverse.Problem(
        lambda fields, model: jc.solve(model.with_temperature(model.temperature + fields["change"])),
        model.with_temperature(first),
        {"change": Nodes(mesh)},
        {"today": inverse.Values(lambda result: result.temperature, today, NOISE)},
        {"change": inverse.Damping(today.size / 300.0**2)},
    )
    fit = inverse.invert(problem, inverse.LBFGS(memory=20), iterations, callback=study.say)
    found = first + fit.unknowns.reshape(first.shape)
    study.say(
        f"The recovered temperature is {error(found):.1f} K from it: {error(found) / error(first):.2f} as far"
    )
    problem.residuals(fit.unknowns)
    forward = seconds(lambda: problem.residuals(fit.unknowns))
    gradient = seconds(lambda: problem.evaluate(fit.unknowns).gradient)
    study.say(f"A forward run takes {forward:.1f} s, and a gradient {gradient / forward:.2f} times as long")

    longitude, latitude = np.arange(-178, 180, 4.0), np.arange(-88, 90, 4.0)
    figure = Figure((14, 3.4), layout="constrained")
    panels = {"True, 50 Myr ago": truth, "First guess": first, "Recovered": found}
    for ax, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        values = np.asarray(mesh.evaluate(values, longitude, latitude[:, None], jc.EARTH_RADIUS - 600e3))
        style = {"label": "K from the mean at 600 km", "limits": 400.0, "coastlines": False}
        plot.map((longitude, latitude, values - values.mean()), ax, title=title, **style)
    study.save(figure, folder / "mantle_history.png")
