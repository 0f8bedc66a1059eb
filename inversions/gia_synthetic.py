"""A tenfold weak region and an error of the ice, from noisy sea level and uplift made on a finer mesh."""

from typing import Any

import gia
import numpy as np
import refitted
import study
import survey
import synthetic

import jaxcitcom as jc
from jaxcitcom import inverse

quick, folder = study.start(__doc__)
LENS = synthetic.Lens(-98.0, 52.0, depth=550e3, angle=20.0, height=520e3)
TRUE_ICE = np.array([[1.25, 1.0, 0.8]])
ELEMENTS, FINER, SITES, ROUNDS = (3, 4, 40, [4]) if quick else (8, 12, 250, [8, 14])


def corrected(elements: int) -> jc.TwinCorrected:
    radii = (gia.SURFACE - 1e3 * np.array([2891, 1700, 1100, 670, 420, 60, 0])).tolist()
    coarse = ["ice.spacing=6", "output.max_degree=16", "time.max_step=4"] * quick
    model = survey.model([*gia.mesh(elements), f"mesh.radius={radii}", *coarse])
    return gia.with_viscosity(model, jc.RadialProfile.layers([gia.CORE], [3e21]))


def solved(model: jc.TwinCorrected, ice: Any, factor: Any) -> Any:
    return jc.solve(model.scale_ice(ice).scale_viscosity(factor))


model, sites = corrected(ELEMENTS), survey.sites(SITES)
ice, elements = survey.ice_factor(model), inverse.Elements(model.mesh)
made = solved(corrected(FINER), ice.field(np.log(TRUE_ICE)), lambda points: np.exp(LENS.log_factor(points)))
values = np.asarray(survey.predicted(made, *sites))
errors = survey.errors(values)
noisy = np.random.default_rng(0).normal(values, errors)
data = {"all": inverse.Values(lambda result: survey.predicted(result, *sites), noisy, errors)}

# The ice is fitted on the twin, with the mesh's correction held. In the mesh's fit it follows to first order.
factor = elements.field(elements.start)
result = solved(model, ice.field(ice.start), factor)
on_twin = inverse.Problem(
    lambda fields, model: jc.solve(model.scale_ice(fields["ice"])),
    model.with_fixed_correction(result),
    {"ice": ice},
    data,
    {"ice": inverse.Prior(0.5)},
)


def fit_ice(label: str, result: Any, start: Any) -> tuple[np.ndarray, Any]:
    """The ice's unknowns that fit with the correction of `result`, and the whole model's result for them."""
    problem = on_twin.given(model.with_fixed_correction(result))
    unknowns = inverse.invert(problem, inverse.GaussNewton(), 4, tolerance=1e-3, start=start).unknowns
    result = solved(model, problem.fields(unknowns)["ice"], factor)
    chi_squared = np.mean(np.square(data["all"].residuals(result)))
    study.say(f"{label}: factors on the ice {np.exp(unknowns).round(3)}, chi2/N {chi_squared:.2f}")
    return unknowns, result


study.say(f"At the start chi2/N is {np.mean(np.square(data['all'].residuals(result))):.1f}")
ice_unknowns, result = fit_ice("With a radial Earth", result, None)
on_mesh = inverse.Problem(
    lambda fields, model: jc.solve(model.scale_viscosity(fields["factor"])),
    model.with_fixed_background(result),
    {"factor": elements},
    refitted.following(on_twin.evaluate(ice_unknowns)),
    {"factor": inverse.Prior(1.0, 2000e3, 600e3)},
)
unknowns = on_mesh.start
for number, iterations in enumerate(ROUNDS, 1):
    loaded = model.scale_ice(on_twin.fields(ice_unknowns)["ice"])
    on_mesh = on_mesh.given(loaded.with_fixed_background(result))
    fit = inverse.invert(
        on_mesh, inverse.LBFGS(30), iterations, tolerance=5e-3, start=unknowns, callback=study.say
    )
    unknowns, factor = fit.unknowns, on_mesh.fields(fit.unknowns)["factor"]
    ice_unknowns, result = fit_ice(f"After round {number}", on_mesh.evaluate(unknowns).result, ice_unknowns)
study.say(f"The true factors are {TRUE_ICE[0]}, in {', '.join(survey.REGIONS)}")
synthetic.report(on_mesh, fit, LENS, 0.05, 2 if quick else 4, folder / "gia_synthetic.png")
