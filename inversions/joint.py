"""One radial viscosity for glacial rebound and the geoid together, starting from a uniform mantle."""

from typing import Any

import geoid
import gia
import study
from matplotlib.figure import Figure

import jaxcitcom as jc
from jaxcitcom import inverse, plot
from jaxcitcom.radial import radial_flow

quick, folder = study.start(__doc__)
model, heights = gia.model(gia.QUICK if quick else []), geoid.observed(8 if quick else 20)
rebound = gia.observed(model)


def forward(fields: dict[str, Any], inputs: tuple[jc.LoadingModel, jc.LayeredHarmonics]) -> dict[str, Any]:
    """The lid is elastic under ice. In convection it flows, with the viscosity of the layer beneath it."""
    viscosity, (model, density) = fields["viscosity"], inputs
    flow = radial_flow(viscosity, jc.Planet(), gia.CORE, gia.SURFACE, heights.field.max_degree, density)
    return dict.fromkeys(rebound, jc.solve(gia.with_viscosity(model, viscosity))) | {"geoid": flow}


data = rebound | {"geoid": heights}
problem = inverse.Problem(
    forward, (model, geoid.density()), {"viscosity": gia.LAYERS}, data, gia.REGULARISERS
)
fit = inverse.invert(problem, inverse.GaussNewton(), 1 if quick else 12, tolerance=5e-3, callback=study.say)
points = {"joint": problem.evaluate(fit.unknowns), "VM5a": problem.evaluate(gia.VM5A_UNKNOWNS)}
for name, point in points.items():
    gia.say_misfits(name, point.residuals)
    study.say(
        f"  its J2-dot is {1e11 * jc.YEAR * point.result['J2-dot'].j2_rate[-1]:.2f}e-11 /yr, and the geoid's "
        f"variance reduction {heights.variance_reduction(point.result['geoid']):.3f}"
    )
covariance = gia.uncertainty(problem, fit)

figure = Figure((13, 13), layout="constrained")
top, upper, lower = figure.subfigures(3, height_ratios=(3, 4, 5))
maps = {"Observed geoid": heights.field} | {
    f"Geoid of the {name} model": point.result["geoid"].geoid for name, point in points.items()
}
for ax, (title, field) in zip(top.subplots(1, 3), maps.items(), strict=True):
    plot.map(
        field.truncate(field.max_degree, 2), ax, title=title, label="m", limits=110, center_longitude=160
    )
left, middle, right = upper.subplots(1, 3)
plot.profile(
    gia.LAYERS, fit.unknowns, left, covariance=covariance, others={"VM5a": gia.VM5A}, surface=gia.SURFACE
)
left.set_title("Viscosity")
results = {name: point.result["uplift"] for name, point in points.items()}
gia.draw_uplift(middle, data["uplift"], results)
plot.convergence(fit, right).set_title("Convergence")
seas = {name: result.sea for name, result in results.items()}
plot.sea_level_curves(seas, data["sea level"].select(gia.SHOWN), figure=lower)
study.save(figure, folder / "joint.png")
