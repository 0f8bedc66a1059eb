"""Radial viscosity from the observed geoid, starting from a uniform mantle."""

import geoid
import numpy as np
import study
from matplotlib.figure import Figure

from jaxcitcom import datasets, inverse, io, plot

quick, folder = study.start(__doc__)
data = geoid.observed(8 if quick else 20)
problem = geoid.radial_problem({"geoid": data}, data.field.max_degree)
layers, method = problem.parameters["viscosity"], inverse.GaussNewton()

fit = inverse.invert(problem, method, tolerance=1e-3, callback=study.say)
first, last = problem.evaluate().result, problem.evaluate(fit.unknowns).result
study.say(
    f"Variance reduction {data.variance_reduction(first):.3f} at the start and "
    f"{data.variance_reduction(last):.3f} after {fit.history['seconds'][-1]:.0f} s, "
    f"correlation {last.geoid.correlation(data.field, 2):.3f}"
)
left = (last.geoid - data.field).power()[2:]
degrees = np.arange(2, len(left) + 2)
study.say(f"Variance reduction from degree 2 up: {np.round(1 - left / data.field.power()[2:], 2)}")
study.say(f"Rms residual of a coefficient, m: {np.sqrt(4 * np.pi * left / (2 * degrees + 1)).round(1)}")

posterior = inverse.posterior(problem, fit.unknowns)
less_mean = np.eye(fit.unknowns.size) - np.diff(geoid.RADII) / np.ptp(geoid.RADII)
covariance = less_mean @ posterior.covariance @ less_mean.T
depths = (geoid.SURFACE - geoid.RADII) / 1e3
study.say(f"The data determine {posterior.resolved:.1f} numbers. Depth in km, log10 viscosity, resolution:")
for i in reversed(range(fit.unknowns.size)):
    value, error = np.array([fit.unknowns[i], covariance[i, i] ** 0.5]) / np.log(10)
    numbers = f"{value:.2f} ± {error:.2f}  {posterior.resolution[i, i]:.2f}"
    study.say(f"{depths[i + 1]:6.0f} to {depths[i]:4.0f} km  {numbers}")

factors = [1, 30, 1000] if quick else [0.1, 1, 3, 10, 30, 100, 1000]
curve = inverse.l_curve(problem, factors, method, tolerance=1e-3)
study.say(f"The L-curve's corner is at {curve.factors[curve.corner]:g} times the weights")

figure = Figure((13, 8.5), layout="constrained")
upper, lower = figure.subfigures(2, height_ratios=(4, 5))
maps = {"Observed geoid": data.field, "Predicted": last.geoid, "Residual": data.field - last.geoid}
for ax, (title, field) in zip(upper.subplots(1, 3), maps.items(), strict=True):
    plot.map(field.truncate(degrees[-1], 2), ax, title=title, label="m", limits=110, center_longitude=160)
left_ax, middle_ax, right_ax = lower.subplots(1, 3)
others = {"visc.sh08": io.read_viscosity(datasets.fetch("visc.sh08"))}
plot.profile(layers, fit.unknowns, left_ax, covariance=covariance, others=others)
left_ax.set_title("Viscosity, up to one factor")
cells = middle_ax.pcolormesh(depths, depths, posterior.resolution, cmap="RdBu_r", vmin=-1, vmax=1)
middle_ax.set(
    title="Resolution", xlabel="True depth (km)", ylabel="Inverted depth (km)", ylim=depths[[0, -1]]
)
lower.colorbar(cells, ax=middle_ax)
plot.l_curve(curve, right_ax).set_title("L-curve")
study.save(figure, folder / "geoid_radial.png")
