"""The strength of slabs and of plate boundaries, from today's plate motions and the geoid."""

from typing import Any

import geoid
import jax
import jax.numpy as jnp
import numpy as np
import study
import tectonics
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import datasets, inverse, io, plot

quick, folder = study.start(__doc__)
ELEMENTS, DEGREE, ITERATIONS = (2, 3, 2) if quick else (8, 8, 8)
LID, WIDTH, THICKNESS, SLAB_DENSITY = 150e3, 6400e3 / ELEMENTS, 200e3, 35.0
CM_PER_YEAR = 0.01 / jc.YEAR
# Pa s, or for the last two a factor on the viscosity around them.
START = {"lower mantle": 3e22, "upper mantle": 1e21, "plates": 3e22, "slabs": 10.0, "boundaries": 0.1}

radii = geoid.SURFACE - 1e3 * np.array([2891, 2100, 1500, 1000, 660, 490, 320, 150, 0])
mesh = jc.SphericalShell(ELEMENTS, radii)
slabs = jc.sample(mesh, io.read_slabs(tectonics.folder("slab2")).field(THICKNESS, 1.0))
# The slabs are far thinner than the elements, so each element takes the mean of its Gauss points.
slabs = jnp.sum(slabs * mesh.weights, (1, 2), keepdims=True) / mesh.weights.sum((1, 2), keepdims=True)
nearness = jnp.log(jc.sample(mesh, tectonics.plates().weak_zones(0, np.e, WIDTH, LID)))
lower = jc.RadialProfile.layers([geoid.CORE, geoid.SURFACE - 660e3], [1.0, 0.0])
density = jc.sample(mesh, geoid.density() * lower) + SLAB_DENSITY * slabs
model = jc.FlowModel(mesh, 1.0, density, max_degree=DEGREE, solver=jc.Krylov(1e-4))


def forward(fields: dict[str, Any], inputs: tuple[Any, ...]) -> Any:
    model, slabs, nearness = inputs
    layers = jnp.stack([fields[name] for name in ("lower mantle", "upper mantle", "plates")])
    radial = jc.RadialProfile.layers([geoid.CORE, geoid.SURFACE - 660e3, geoid.SURFACE - LID], layers)
    lateral = fields["slabs"] ** slabs * fields["boundaries"] ** nearness
    return jc.solve(model.scale_viscosity(radial).scale_viscosity(lateral))


morvel = io.read_plates(datasets.fetch("nnr-morvel56-poles"), datasets.fetch("morvel56-outlines"))
motion = morvel.to_harmonics(DEGREE)
data = {
    "plates": inverse.Coefficients("surface_flow", motion, 0.5 * CM_PER_YEAR, degrees=(1, DEGREE)),
    "geoid": geoid.observed(DEGREE),
}
parameters = {name: inverse.Scalar(value, (value / 100, value * 100)) for name, value in START.items()}
priors = {name: inverse.Damping(1 / np.log(10) ** 2) for name in START}
problem = inverse.Problem(forward, (model, slabs, nearness), parameters, data, priors)
fit = inverse.invert(problem, inverse.GaussNewton(), ITERATIONS, callback=study.say)
first, last = problem.evaluate(), problem.evaluate(fit.unknowns)
for name, observations in data.items():
    nothing = np.sum(observations.residuals(jax.tree.map(jnp.zeros_like, last.result)) ** 2)
    left = [np.sum(observations.residuals(point.result) ** 2) / nothing for point in (first, last)]
    study.say(f"{name}: variance reduction {1 - left[0]:.2f} at the start and {1 - left[1]:.2f} at the end")
errors = np.sqrt(np.diag(inverse.posterior(problem, fit.unknowns).covariance)) / np.log(10)
for (name, value), error in zip(problem.fields(fit.unknowns).items(), errors, strict=True):
    study.say(f"{name}: log10 {np.log10(value):.2f} ± {error:.2f}")

figure = Figure((10, 3.6), layout="constrained")
panels = {"Observed": data["geoid"].field, "Fitted": last.result.geoid}
for ax, (title, field) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    plot.map(field.truncate(DEGREE, 2), ax, title=title, label="Geoid, m", limits=100.0)
study.save(figure, folder / "plate_strength.png")
