"""Sea level and uplift, inverted for radial viscosity, then the ice too, then 3-D viscosity and the lid."""

import functools
import itertools
import time
from typing import Any

import gia
import jax.numpy as jnp
import numpy as np
import refitted
import study
import validation
from gia import KYR, MM_PER_YEAR

import jaxcitcom as jc
from jaxcitcom import datasets, inverse, io, plot
from jaxcitcom.inverse import Prior
from jaxcitcom.inverse.assessment import Assessment, estimates, scores

began, (quick, folder) = time.perf_counter(), study.start(__doc__, resumable=True)
stage = functools.partial(study.stage, folder)
CLUSTER = 500e3
RADIAL_STEPS, ICE_STEPS, LATERAL_STEPS, RANK = (2, 1, 1, 0) if quick else (8, 4, 8, 4)
changes = [*gia.QUICK, "ice.times=[-30, -21, -15, -12, -9, -6, 0]", "time.max_step=3"] if quick else []
twin = gia.model(changes)

# The withheld third, and the errors with which models are scored on it, are fixed before anything is fitted.
scored, withheld = inverse.withhold(gia.observed(twin), 1 / 3, cluster=CLUSTER, seed=0)
for label, sets in (("Fitted", scored), ("Withheld", withheld)):
    counts = (f"{len(sets[x])} of {x} at {len(set(sets[x].names))} sites" for x in withheld)
    study.say(f"{label}: {', '.join(counts)}")

# The fit divides errors of that size into a part of each datum's own and one that its neighbours share.
stated, _ = inverse.withhold(gia.stated(twin), 1 / 3, cluster=CLUSTER, seed=0)
records, rates = stated["sea level"], stated["uplift"]
floor = 1 - records.times / KYR
fitted = stated | {
    "sea level": records.with_floor(0.7 * floor, 0.07)
    .with_model_error(floor, 0.1, duration=10 * KYR)
    .robust(),
    "uplift": rates.with_floor(0.8 * MM_PER_YEAR)
    .with_model_error(0.6 * MM_PER_YEAR, length=200e3)
    .with_nuisance(drift=0.2 * MM_PER_YEAR)
    .robust(),
}
data = validation.watching(fitted, {name: scored[name] for name in withheld})


def earth(fields: dict[str, Any], model: jc.LoadingModel) -> jc.LoadingModel:
    """The model with the radial viscosity and, if they are among the fields, the factors on the ice."""
    model = gia.with_viscosity(model, fields["viscosity"])
    return model.scale_ice(fields["ice"]) if "ice" in fields else model


def on_twin(model: jc.LoadingModel, parameters: dict, priors: dict) -> inverse.Problem:
    return inverse.Problem(
        lambda fields, model: jc.solve(earth(fields, model)), model, parameters, data, priors
    )


def gauss_newton(problem: inverse.Problem, steps: int, start: Any = None) -> np.ndarray:
    method = inverse.GaussNewton(inner=problem.start.size)
    return inverse.invert(
        problem, method, steps, tolerance=3e-3, start=start, callback=validation.show
    ).unknowns


study.say("Stage 1: radial viscosity")
layers = inverse.Layers(gia.RADII, np.exp(gia.VM5A_UNKNOWNS), bounds=(1e19, 1e24))
lengths = 100e3, 300e3, 1000e3
profiles = [Prior(error, radial_length=length) for error in (0.3, 0.6, 1.2, 2.4) for length in lengths]
problem = on_twin(twin, {"viscosity": layers}, {"viscosity": Prior(0.6, radial_length=300e3)})
results = {"ICE-6G_C and VM5a": problem.evaluate().result}
unknowns = stage("first", lambda: gauss_newton(problem, RADIAL_STEPS // 2))
priors = [{"viscosity": each} for each in profiles]
prior = priors[stage("radial_prior", lambda: validation.best_prior(problem, unknowns, priors, CLUSTER))]
unknowns = stage("radial", lambda: gauss_newton(problem.regularised(prior), RADIAL_STEPS, unknowns))
results["radial viscosity"] = problem.evaluate(unknowns).result

study.say("Stage 2: radial viscosity and ice")
ice = inverse.IceFactor(twin.forcing.ice, KYR * np.array([-21, -14, -9]), spacing=3000e3 if quick else 700e3)
parameters = {"viscosity": layers, "ice": ice}
choices = itertools.product((0.1, 0.2, 0.35, 0.6, 1.0), (400e3, 800e3, 1600e3), (4 * KYR, 12 * KYR), profiles)
priors = [{"viscosity": z, "ice": Prior(error, x, duration=t)} for error, x, t, z in choices]
problem = on_twin(twin, parameters, priors[0])
study.say(f"  {problem.start.size} unknowns")
unknowns = problem.join({"viscosity": unknowns})
prior = priors[stage("ice_prior", lambda: validation.best_prior(problem, unknowns, priors, CLUSTER))]
unknowns = stage("ice", lambda: gauss_newton(problem.regularised(prior), ICE_STEPS, unknowns))
results["and ice"] = problem.evaluate(unknowns).result
fields = problem.fields(unknowns)

study.say("Stage 3: viscosity from tomography, a free field around it, and a map of the lid")
corrected = gia.model(changes + gia.mesh(3 if quick else 8))
mesh = corrected.mesh
velocity = jc.sample(mesh, io.read_tomography(datasets.fetch("semucb-wm1")).truncate(4 if quick else 32, 1))
lateral = {
    "scaling": inverse.Scalar(0.0, bounds=(0, 120), log=False),
    "field": inverse.Elements(mesh),
    "lid": inverse.Map(mesh, 60e3, bounds=(30e3, 200e3)),
}
lateral_prior = {"scaling": Prior(30), "field": Prior(0.7, 1000e3, 300e3), "lid": Prior(0.3, 1000e3)}


def varied(fields: dict[str, Any], model: jc.TwinCorrected, velocity: Any) -> jc.TwinCorrected:
    factor = jnp.exp(fields["scaling"] * velocity) * fields["field"][:, None, None]
    return model.scale_viscosity(factor).with_lithosphere(fields["lid"])


# A quarter of the fitted sites sit this stage out, and say when it should stop.
point = problem.regularised(prior).evaluate(unknowns)
following = refitted.following(point, *next(validation.splits(point, CLUSTER)))
del point
radial_earth, start = earth(fields, corrected), {name: x.field(x.start) for name, x in lateral.items()}
background = radial_earth.with_fixed_background(jc.solve(varied(start, radial_earth, velocity)))
problem_3d = inverse.Problem(
    lambda fields, inputs: jc.solve(varied(fields, *inputs)),
    (background, velocity),
    lateral,
    following,
    lateral_prior,
)
unknowns_3d = stage("lateral", lambda: validation.stopped_early(problem_3d, LATERAL_STEPS))
result_3d = problem_3d.evaluate(unknowns_3d).result

study.say("  Radial viscosity and ice again, with the 3-D correction held")
problem = on_twin(corrected.with_fixed_correction(result_3d), parameters, prior)
unknowns = stage("joint", lambda: gauss_newton(problem, 1, unknowns))
fields, fields_3d = problem.fields(unknowns), problem_3d.fields(unknowns_3d)
results["and 3-D"] = jc.solve(varied(fields_3d, earth(fields, corrected), velocity))

found = estimates(problem, unknowns, inverse.low_rank_posterior(problem, unknowns, unknowns.size))
posterior = inverse.low_rank_posterior(problem_3d, unknowns_3d, RANK) if RANK else None
found |= estimates(problem_3d, unknowns_3d, posterior)

if not quick:
    results["the first, with the whole ice at degree 128"] = jc.solve(gia.model(gia.FINE))
study.say("Misfits: fitted sites; withheld sites (sea level, uplift); fall on the withheld sites")
first = results["ICE-6G_C and VM5a"]
for name, result in results.items():
    inside, outside = (scores({x: sets[x] for x in withheld}, first, result) for sets in (scored, withheld))
    own, parts = ([np.sum(score.after**2) / 2 for score in sets.values()] for sets in (inside, outside))
    fall = 1 - 2 * sum(parts) / sum(np.sum(score.before**2) for score in outside.values())
    study.say(
        f"  {name}: {sum(own):.1f}; {sum(parts):.1f} ({parts[0]:.1f}, {parts[1]:.1f}); {100 * fall:.1f} %"
    )

errors = np.sqrt(np.diag(found["viscosity"].covariance))
gia.say_layers(found["viscosity"].unknowns, errors)
has_ice, change = ice.has_ice, np.asarray(jnp.log(fields["ice"]))
is_known, lid = np.asarray(found["ice"].maps.constrained) > 0.5, fields_3d["lid"] / 1e3
study.say(
    f"Ice: rms of ln(factor) {np.sqrt(np.mean(change[has_ice] ** 2)):.2f}; the data remove over half the "
    f"prior's variance in {100 * np.mean(is_known[has_ice]):.0f} % of its cells"
)
study.say(
    f"3-D: scaling {float(fields_3d['scaling']):.1f}, field from {fields_3d['field'].min():.2f} to "
    f"{fields_3d['field'].max():.2f}, lid from {lid.min():.0f} to {lid.max():.0f} km"
)
if posterior:
    study.say(f"  Its leading eigenvalues are {np.round(posterior.eigenvalues, 1)}")
last = results["and 3-D"]
assessment = Assessment(found, scores(fitted, first, last), scores(withheld, first, last))
study.say(
    "Chi2/N of the fit's own errors: "
    + ", ".join(f"{x} {y.chi_squared[1]:.2f}" for x, y in assessment.fitted.items())
)
labels = {"viscosity": "Viscosity (Pa s)", "ice": "Ice", "scaling": "d ln(viscosity) / d ln(Vs)"}
labels |= {"field": "Viscosity factor", "lid": "Lid"}
study.save(plot.report(assessment, labels, surface=gia.SURFACE), folder / "gia_stages.png")
study.say(f"It took {(time.perf_counter() - began) / 60:.1f} minutes")
