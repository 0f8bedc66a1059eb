"""The temperature at the start of convection, recovered from the final state and the surface's motion."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import study
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import inverse, plot

INNER, OUTER = 11 / 9, 20 / 9
MAX_DEGREE = 6
KNOTS = np.linspace(INNER, OUTER, 3)
# Longitude, latitude, height above the core and size of each anomaly.
BLOBS = (40, 20, 0.4, 0.15), (-100, -30, 0.6, -0.15), (160, 45, 0.5, 0.1), (-20, -50, 0.35, 0.1)


def conductive(points: Any) -> np.ndarray:
    return points.depth * INNER / points.radius


def true_anomaly(longitude: Any, latitude: Any, radius: Any) -> np.ndarray:
    total, north = 0.0, np.radians(latitude)
    for east, own, height, size in BLOBS:
        cosine = np.sin(north) * np.sin(np.radians(own))
        cosine = cosine + np.cos(north) * np.cos(np.radians(own)) * np.cos(np.radians(longitude - east))
        total = total + size * np.exp(8 * (cosine - 1) - ((radius - INNER - height) / 0.4) ** 2)
    return total * np.sin(np.pi * (radius - INNER))


def convection(elements: int, steps: int) -> jc.ConvectionModel:
    mesh = jc.SphericalShell(elements, np.linspace(INNER, OUTER, elements + 2))
    return jc.ConvectionModel(
        mesh,
        jc.Mantle.nondimensional(1e4),
        1.0,
        conductive,
        jc.Stepping(steps, step=1e-3),
        laws=[jc.laws.FrankKamenetskii(np.log(10))],
        record="surface_velocity",
        max_degree=1,
        solver=jc.Krylov(1e-5),
    )


class Anomaly(inverse.Harmonics):
    """Harmonics times splines at the radii of the nodes, and not at the Gauss points."""

    def field(self, unknowns: Any) -> Any:
        return self.harmonics(unknowns, self.mesh.layout.nodes * self.mesh.layout.length).field


def observed(model: jc.ConvectionModel) -> dict[str, Any]:
    """The final temperature at 2000 places, and the surface velocity at 100 places and every fifth step."""
    mesh, result, random = model.mesh, jc.solve(model), np.random.default_rng(1)
    longitude, latitude = random.uniform(-180, 180, 2000), np.degrees(np.arcsin(random.uniform(-1, 1, 2000)))
    radius, plates = random.uniform(INNER, OUTER, 2000), []
    for step in range(0, model.stepping.steps + 1, 5):
        velocity = result.history.surface_velocity[:, step, :, None] * np.ones(mesh.velocity_shape[-1])
        plates.append(mesh.evaluate(velocity, longitude[:100], latitude[:100], OUTER)[:, :2])
    return {
        "temperature": [mesh.evaluate(result.temperature, longitude, latitude, radius)],
        "velocity": plates,
    }


def forward(fields: dict[str, Any], model: jc.ConvectionModel) -> dict[str, Any]:
    def start(points: Any) -> Any:
        return conductive(points) + fields["anomaly"].at(points.longitude[:, 0], points.latitude[:, 0]).T

    return observed(model.with_temperature(start))


def build(quick: bool) -> inverse.Problem:
    elements, finer, steps = (2, 3, 5) if quick else (4, 6, 20)
    truth = convection(finer, steps)
    truth = truth.with_temperature(lambda p: conductive(p) + true_anomaly(p.longitude, p.latitude, p.radius))
    random, model, data = np.random.default_rng(0), convection(elements, steps), {}
    for (name, values), error in zip(observed(truth).items(), (0.01, 0.5), strict=True):
        noisy = np.array(values) + error * random.standard_normal(np.shape(values))
        data[name] = inverse.Values(jnp.stack, noisy, error)
    unknowns = {"anomaly": Anomaly(model.mesh, KNOTS, MAX_DEGREE, log=False)}
    return inverse.Problem(forward, model, unknowns, data, {"anomaly": inverse.Damping(2e4)})


if __name__ == "__main__":
    quick, folder = study.start(__doc__)
    problem = build(quick)
    fit = inverse.invert(problem, inverse.LBFGS(memory=30), 4 if quick else 30, callback=study.say)
    longitude, latitude, radii = (
        np.arange(-178, 180, 4.0),
        np.arange(-88, 90, 4.0),
        INNER + np.arange(1, 10) / 10,
    )
    found = problem.parameters["anomaly"].harmonics(fit.unknowns.reshape(len(KNOTS) + 2, -1), radii)
    found = np.asarray(found.field.to_grid(longitude, latitude))
    true = true_anomaly(longitude, latitude[:, None], radii[:, None, None])
    weights = np.cos(np.radians(latitude))[:, None] * radii[:, None, None] ** 2
    error = np.sqrt(np.sum(weights * (found - true) ** 2) / np.sum(weights * true**2))
    study.say(f"The error of the initial anomaly is {100 * error:.1f} % of its rms")
    figure = Figure((10, 3.6), layout="constrained")
    for ax, title, values in zip(figure.subplots(1, 2), ("True", "Recovered"), (true, found), strict=True):
        style = {"label": "Initial temperature anomaly at mid-depth", "limits": 0.15, "coastlines": False}
        plot.map((longitude, latitude, values[4]), ax, title=title, **style)
    study.save(figure, folder / "initial_temperature.png")
