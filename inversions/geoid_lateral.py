"""Lateral viscosity from the observed geoid, judged on a third of the globe that the fit never sees."""

from typing import Any

import geoid
import numpy as np
import study
import validation

import jaxcitcom as jc
from jaxcitcom import inverse, plot
from jaxcitcom.inverse import Prior
from jaxcitcom.inverse.assessment import Assessment, estimates, scores
from jaxcitcom.inverse.correlation import spiral

quick, folder = study.start(__doc__)
ELEMENTS, DEGREE, GEOID_DEGREE, ITERATIONS, RANK = (2, 2, 4, 3, 3) if quick else (8, 8, 20, 12, 20)
KNOTS = geoid.SURFACE - 1e3 * np.array([2891, 2000, 1200, 660, 660, 300, 0])
CLUSTER = 3000e3

# The sites are 900 km apart, which resolves degree 20. The withheld third is fixed before anything is fitted.
x, y, z = spiral(900e3 / geoid.SURFACE).T
places = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))
heights = np.asarray(geoid.observed(GEOID_DEGREE).field.truncate(GEOID_DEGREE, 2).at(*places))
scored, withheld = inverse.withhold(
    {"geoid": inverse.Sites("geoid", *places, heights, 15.0)}, 1 / 3, cluster=CLUSTER
)
stated, _ = inverse.withhold({"geoid": inverse.Sites("geoid", *places, heights, 5.0)}, 1 / 3, cluster=CLUSTER)
fitted = {"geoid": stated["geoid"].with_model_error(14.0, length=1500e3)}
study.say(f"{len(fitted['geoid'])} sites are fitted, and {len(withheld['geoid'])} withheld")
# A quarter of the fitted sites sit the lateral stage out, and say when it should stop.
working, _ = inverse.withhold(fitted, 0.25, cluster=CLUSTER, seed=1)
_, resting = inverse.withhold(scored, 0.25, cluster=CLUSTER, seed=1)
mesh = jc.SphericalShell(ELEMENTS, jc.radial_grid(geoid.CORE, geoid.SURFACE, 2 * ELEMENTS, geoid.RADII))
factor = inverse.Harmonics(mesh, KNOTS, DEGREE, min_degree=1, bounds=(0.01, 100))


def radial_viscosity(tomography: str) -> jc.RadialProfile:
    problem = geoid.radial_problem(validation.watching(fitted, scored), GEOID_DEGREE, tomography)
    priors = [
        {"viscosity": Prior(error, radial_length=x)} for error in (1, 2, 4) for x in (100e3, 300e3, 1e6)
    ]
    unknowns = inverse.invert(problem.regularised(priors[4]), inverse.GaussNewton(), tolerance=1e-3).unknowns
    problem = problem.regularised(priors[validation.best_prior(problem, unknowns, priors, CLUSTER)])
    fit = inverse.invert(problem, inverse.GaussNewton(), tolerance=1e-3, start=unknowns)
    return problem.fields(fit.unknowns)["viscosity"]


def flow_model(tomography: str) -> jc.FlowModel:
    density, viscosity = jc.sample(mesh, geoid.density(tomography)), radial_viscosity(tomography)
    return jc.FlowModel(mesh, viscosity, density, max_degree=GEOID_DEGREE, solver=jc.Krylov(1e-4))


def improve(problem: inverse.Problem, name: str) -> tuple[np.ndarray, Any, Any]:
    """The unknowns of the lateral stage, and the results before and after it."""
    unknowns = validation.stopped_early(problem, ITERATIONS)
    results = problem.evaluate().result, problem.evaluate(unknowns).result
    for label, sets in (("fitted", working), ("resting", resting), ("withheld", withheld)):
        sites = sets["geoid"]
        left = [np.sum((sites.predict(x) - sites.observed) ** 2) / np.sum(sites.observed**2) for x in results]
        study.say(
            f"{name}, {label} sites: variance reduction {1 - left[0]:.3f} with radial viscosity and "
            f"{1 - left[1]:.3f} with lateral"
        )
    return unknowns, *results


problem = inverse.Problem(
    lambda fields, model: jc.solve(model.scale_viscosity(fields["factor"])),
    flow_model("smean"),
    {"factor": factor},
    validation.watching(working, resting),
    {"factor": Prior(1.0, 2500e3, 600e3)},
)
unknowns, first, last = improve(problem, "SMEAN")
posterior = inverse.low_rank_posterior(problem, unknowns, RANK)
study.say(
    f"The data determine {posterior.resolved:.0f} or more of {unknowns.size} numbers; the eigenvalues fall "
    f"from {posterior.eigenvalues[0]:.3g} to {posterior.eigenvalues[-1]:.2g}"
)
found = estimates(problem, unknowns, posterior)
study.say(f"They remove at most {100 * np.max(found['factor'].maps.constrained):.0f} % of a point's variance")
assessment = Assessment(found, scores(fitted, first, last), scores(withheld, first, last))
study.save(plot.report(assessment, {"factor": "Viscosity factor"}), folder / "geoid_lateral.png")

# The same inversion on another tomography shows how much of the answer makes up for errors of density.
other, _, _ = improve(problem.given(flow_model("semucb-wm1")), "SEMUCB-WM1")
radii = geoid.SURFACE - 1e3 * np.array([2350, 1750, 1150, 550, 250])
answer, second = (factor.harmonics(problem.split(x)["factor"], radii).field for x in (unknowns, other))
density = geoid.density().at(radii).truncate(DEGREE, 1)
study.say("Depth in km; rms of log10 of the factor; its correlation with SEMUCB's answer, and with density")
for i in reversed(range(len(radii))):
    study.say(
        f"{(geoid.SURFACE - radii[i]) / 1e3:5.0f}  {answer[i].rms() / np.log(10):.2f}  "
        f"{answer[i].correlation(second[i]):5.2f} {answer[i].correlation(density[i]):5.2f}"
    )
