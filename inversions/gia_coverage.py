"""How often the stated intervals hold the truth, over Earths and ice errors that are drawn from the prior."""

from typing import Any

import gia
import numpy as np
import study
import survey
from matplotlib.figure import Figure
from scipy import stats

import jaxcitcom as jc
from jaxcitcom import inverse

quick, folder = study.start(__doc__)
DRAWS, DEGREE, SPACING = (8, 12, 6) if quick else (40, 24, 4)
model = survey.model([f"output.max_degree={DEGREE}", f"ice.spacing={SPACING}"])
sites = survey.sites(100)
errors = survey.errors(np.asarray(survey.predicted(jc.solve(model), *sites)))


def forward(fields: dict[str, Any], inputs: tuple[jc.LoadingModel, Any]) -> Any:
    """The predictions less the data. As inputs, the data change without a new compilation."""
    model, observed = inputs
    result = jc.solve(gia.with_viscosity(model, fields["viscosity"]).scale_ice(fields["ice"]))
    return survey.predicted(result, *sites) - observed


blank = np.zeros_like(errors)
problem = inverse.Problem(
    forward,
    (model, blank),
    {"viscosity": inverse.Layers(gia.RADII, np.exp(gia.VM5A_UNKNOWNS)), "ice": survey.ice_factor(model)},
    {"all": inverse.Values(lambda misses: misses, blank, errors)},
    {"viscosity": inverse.Prior(0.6, radial_length=300e3), "ice": inverse.Prior(0.2)},
)
prior = np.linalg.inv(problem.penalty.curvature(problem.start).matrix.toarray())
random, misses, widths = np.random.default_rng(0), [], []
for truth in random.multivariate_normal(problem.start, prior, DRAWS):
    observed = random.normal(problem.evaluate(truth).result, errors)
    drawn = problem.given((model, observed))
    fit = inverse.invert(drawn, inverse.GaussNewton(), 20, tolerance=1e-3)
    widths.append(inverse.posterior(drawn, fit.unknowns).errors)
    misses.append((fit.unknowns - truth) / widths[-1])

levels = np.linspace(0.02, 0.98, 49)
is_held = np.abs(misses) < stats.norm.ppf(0.95)
spread = is_held.mean(axis=1).std(ddof=1) / np.sqrt(DRAWS)
study.say(f"The 90 % intervals hold the truth {100 * is_held.mean():.1f} ± {100 * spread:.1f} % of the time")
figure = Figure((10, 4.5), layout="constrained")
left, right = figure.subplots(1, 2)
for name, indices in problem.split(np.arange(problem.start.size)).items():
    own = np.array(misses)[:, indices.ravel()]
    narrowing = np.median(widths, axis=0)[indices.ravel()] / np.sqrt(np.diag(prior))[indices.ravel()]
    study.say(
        f"  {name}: {100 * is_held[:, indices].mean():.1f} %; errors over the prior's {narrowing.round(2)}"
    )
    left.hist(own.ravel(), np.linspace(-4, 4, 33), density=True, histtype="step", label=name)
    right.plot(
        levels, [np.mean(np.abs(own) < stats.norm.ppf((1 + level) / 2)) for level in levels], label=name
    )
axis = np.linspace(-4, 4, 200)
left.plot(axis, stats.norm.pdf(axis), color="0.3", linewidth=0.8, label="standard normal")
left.set(xlabel="Fit less truth, in stated errors", ylabel="Density")
left.legend(fontsize="small")
right.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
right.set(xlabel="Stated probability of an interval", ylabel="Share that hold the truth")
study.save(figure, folder / "gia_coverage.png")
