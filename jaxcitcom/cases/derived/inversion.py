"""Cases of inversions, and the run that checkpoints them."""

import dataclasses
import itertools
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, PrivateAttr

from jaxcitcom import inverse, io
from jaxcitcom.cases.derived.observed import DataTables, DerivedCase, Forward, ForwardModel, Response
from jaxcitcom.cases.derived.sampler import SamplerTable
from jaxcitcom.cases.derived.unknowns import ParameterTable
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.outputs.views import Views, on_new_axes
from jaxcitcom.cases.schema.document import Table
from jaxcitcom.cases.schema.parts import Positive, Triple
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.assessment import Assessment
from jaxcitcom.inverse.lcurve import LCurve
from jaxcitcom.inverse.methods import Method
from jaxcitcom.inverse.observations import Observations
from jaxcitcom.inverse.places import PlacedData
from jaxcitcom.inverse.uncertainty import MAX_DENSE, LowRankPosterior, Posterior, require_damping
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.io.writers.fits import describe_fit, history_table
from jaxcitcom.io.writers.site_tables import score_table
from jaxcitcom.io.writers.variables import check_name
from jaxcitcom.materials import RadialProfile
from jaxcitcom.mesh import Mesh
from jaxcitcom.models.corrected import TwinCorrected

_METHODS: dict[str, type[Method]] = {
    "lbfgs": inverse.LBFGS,
    "adam": inverse.Adam,
    "gauss-newton": inverse.GaussNewton,
}

_MOST_LISTED = 30
"""The most unknowns whose values the summary lists."""
_UNITS = {"viscosity": "Pa s", "lithosphere": "m"}
_ByName = dict[str, Any]


class OptimiserTable(Table):
    """The `[optimiser]` table: the method of an inversion, its settings, and when it stops."""

    method: Literal["lbfgs", "adam", "gauss-newton"] = "lbfgs"
    iterations: Annotated[int, Field(ge=0, le=100_000)] = 50
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 1e-4
    max_change: Positive | None = None
    memory: Annotated[int, Field(ge=1, le=200)] | None = None
    learning_rate: Positive | None = None
    inner: Annotated[int, Field(ge=1, le=1000)] | None = None

    def check_keys(self) -> None:
        settings = [field.name for field in dataclasses.fields(_METHODS[self.method])]
        others = [key for key in ("memory", "learning_rate", "inner") if key not in settings]
        self.refuse(others, f"the method {self.method!r} has none")

    def build(self) -> Method:
        options = self.model_dump(exclude={"method", "iterations", "tolerance"}, exclude_none=True)
        return _METHODS[self.method](**options)


class WithheldTable(Table):
    """The `[withheld]` table: the sites that are scored and not fitted. Its keys are those of `withhold`."""

    share: Annotated[float, Field(ge=0, lt=1)] = 0.0
    cluster: Positive = 500e3
    seed: int = 0
    regions: Annotated[list[Triple], Field(max_length=200)] = []  # noqa: RUF012

    def check_keys(self) -> None:
        if not self.share:
            self.refuse(["cluster", "seed"], "it applies to a share that is drawn at random")
            self.require(["regions"], "give regions, or a share, or both")


class InversionOutput(Views):
    """The `[output]` table of an inversion: views of lateral parameters, the uncertainty and the L-curve."""

    uncertainty: bool = False
    rank: Annotated[int, Field(ge=1, le=1000)] | None = None
    l_curve: Annotated[list[Positive], Field(min_length=3, max_length=50)] | None = None

    def check_keys(self) -> None:
        if not self.uncertainty:
            self.refuse(["rank"], "it is that of the uncertainty: add uncertainty = true")


class InversionCase(DerivedCase):
    """A TOML case of `kind = "inversion"`, which fits `parameters` of one or two models to `data`."""

    parameters: Annotated[dict[str, ParameterTable], Field(min_length=1)]
    data: DataTables
    withheld: WithheldTable | None = None
    optimiser: OptimiserTable = Field(default_factory=OptimiserTable)
    sampler: SamplerTable = Field(default_factory=SamplerTable)
    output: InversionOutput = Field(default_factory=InversionOutput)
    _problem: inverse.Problem = PrivateAttr()
    _lateral: list[str] = PrivateAttr()
    _withheld: dict[str, Observations] = PrivateAttr()
    _posed: Callable[[dict[str, ForwardModel]], inverse.Problem] = PrivateAttr()
    """A function from the forward models, by kind, to the inverse problem."""
    _changed: Callable[[str, ForwardModel, _ByName], ForwardModel] = PrivateAttr()
    """A function that puts the parameters' fields into the forward model of a kind."""

    KIND: ClassVar[str] = "inversion"

    def build(self, devices: int | None) -> ForwardModel:
        """Builds the models and the inverse problem, and returns the model whose mesh the results are on."""
        document, tables = self._document, self.parameters
        forwards = self._build_models(
            devices, [depth for table in tables.values() for depth in table.jumps()]
        )
        sets = self.data.build(document, "data", forwards)
        for kind in forwards.keys() - {kind for kind, _ in sets.values()}:
            raise document.error((kind,), "no data depend on this model")
        parameters, laws, targets = {}, {}, {}
        for name, table in tables.items():
            with document.blame("parameters", name):
                check_name(name)
                targets[name] = table.targets(forwards)
                parameters[name], laws[name] = table.build(document, targets[name])
                for regulariser in table.regularisers():
                    regulariser.rows(parameters[name])
        self._refuse_rivals(targets)
        elastic = {kind: target.model.elastic_layers() for kind, target in forwards.items()}

        def changed(kind: str, model: ForwardModel, fields: _ByName, laws: _ByName = laws) -> ForwardModel:
            for name, table in tables.items():
                if kind in targets[name]:
                    model = table.apply(model, fields[name], laws[name], elastic[kind])
            return model

        def forward(
            fields: dict[str, RadialProfile | Array],
            inputs: tuple[dict[str, ForwardModel], dict[str, Array | None]],
        ) -> dict[str, Response]:
            models, laws = inputs
            results = {
                kind: forwards[kind].solve(changed(kind, model, fields, laws))
                for kind, model in models.items()
            }
            return {name: results[kind] for name, (kind, _) in sets.items()}

        fitted, self._withheld = {name: data for name, (_, data) in sets.items()}, {}
        if self.withheld:
            with document.blame("withheld"):
                fitted, self._withheld = inverse.withhold(fitted, **self.withheld.model_dump())
        self._changed = changed
        priors = {name: table.regularisers() for name, table in tables.items()}

        def posed(models: dict[str, ForwardModel]) -> inverse.Problem:
            return inverse.Problem(forward, (models, laws), parameters, fitted, priors)

        self._posed = posed
        self._lateral = [name for name, parameter in parameters.items() if hasattr(parameter, "mesh")]
        owners = [next(iter(targets[name].values())).model for name in self._lateral]
        if len({model.mesh.layout for model in owners}) > 1:
            raise document.error(("parameters", self._lateral[-1]), "lateral parameters must share one mesh")
        model = owners[0] if owners else next(iter(forwards.values())).model
        self._problem = posed({kind: target.model for kind, target in forwards.items()})
        self._check_output(model)
        with document.blame():
            self._problem.linearisation.check(self._problem.start)
        return model

    def _refuse_rivals(self, targets: dict[str, dict[str, Forward]]) -> None:
        """Refuses two parameters that replace the same part of a model, since only the last would act.

        `targets` has the models that each parameter acts on, by kind.
        """
        taken: dict[tuple[str, str], str] = {}
        for name, table in self.parameters.items():
            for kind in targets[name] if table.property == "viscosity" or table.basis == "map" else ():
                if (first := taken.setdefault((kind, table.property), name)) != name:
                    raise self._document.error(
                        ("parameters", name), f"{first} is already the {table.property}"
                    )

    def _check_output(self, model: ForwardModel) -> None:
        """Refuses views, an L-curve or an uncertainty that this problem cannot give."""
        output, problem, document = self.output, self._problem, self._document
        with document.blame("output"):
            if not self._lateral and (output.depths or output.section or output.vtk):
                raise InputError("depths, section and vtk show lateral parameters, and there are none")
        output.check(document, model.mesh, self._si)
        if output.l_curve and (
            len(set(output.l_curve)) < 3 or not any(problem.penalty.regularisers.values())
        ):
            raise document.error(("output", "l_curve"), "it needs three different factors, and a regulariser")
        if output.uncertainty and not output.rank and (self._lateral or problem.start.size > MAX_DENSE):
            raise document.error(("output", "rank"), "missing: with this many unknowns, give it")
        if output.rank:
            with document.blame("output", "rank"):
                require_damping(problem)

    @property
    def _si(self) -> bool:
        return all(forward.si for forward in self._forwards.values())

    def execute(self, model: ForwardModel, run: Run) -> None:
        assert isinstance(run, InversionRun)
        self._prepare_models(run)
        problem, method, output = self._problem, self.optimiser.build(), self.output
        limits: Any = {"iterations": self.optimiser.iterations, "tolerance": self.optimiser.tolerance}
        start = run.restore_fit(problem, method)
        run.progress.say(f"{problem.start.size:,} parameters. The first iterations include compiling.")
        fit = run.solve(
            lambda: inverse.invert(problem, method, start=start, callback=run.keep, **limits), label=None
        )
        posterior = curve = None
        if output.uncertainty:
            posterior = run.solve(self._posterior, fit, run, label="Estimating the uncertainty")
        if factors := output.l_curve:
            curve = run.solve(
                lambda: inverse.l_curve(problem, factors, method, **limits), label="Tracing the L-curve"
            )
        assessment = run.solve(inverse.assess, problem, fit.unknowns, self._withheld, posterior, label=None)
        with run.writing():
            run.save_text("history.csv", lambda: history_table(fit))
            if any(isinstance(data, PlacedData) for data in (problem.observations | self._withheld).values()):
                run.save_text("sites.csv", lambda: score_table(assessment))
            units = {name: _UNITS.get(table.property, "1") for name, table in self.parameters.items()}
            variables = describe_fit(problem, fit, assessment, posterior, curve, units)
            run.save(model.mesh, variables, self._si, output.vtk)
            self._draw(fit, assessment, curve, model.mesh, run)
        last = {name: fit.history[name][-1].item() for name in ("objective", "solves", "failures")}
        run.remarks |= last | {
            "iterations": fit.iteration,
            "residual": None,
            "unknowns": fit.unknowns.size,
            "stopped": fit.stopped,
            "chi_squared": fit.chi_squared,
            "parameters": self._values(model, fit, posterior),
        }
        if scores := assessment.withheld:
            both = {
                name: zip(("start", "inverted"), x.chi_squared, strict=True) for name, x in scores.items()
            }
            run.remarks["withheld_chi_squared"] = {name: dict(pairs) for name, pairs in both.items()}

    def _labels(self, model: ForwardModel) -> dict[int, str]:
        """A name for each unknown by its index, with a profile's from the top down."""
        problem, labels = self._problem, {}
        length, unit = (1e3, " km") if self._si else (1.0, "")
        for name, indices in problem.split(np.arange(problem.start.size)).items():
            parameter = problem.parameters[name]
            places = [f" {list(index)}" * bool(index) for index in np.ndindex(indices.shape)]
            if isinstance(parameter, inverse.Layers):
                depths = (model.mesh.radii[-1] - np.array(parameter.radii)) / length
                places = [f", {top:.4g} to {base:.4g}{unit}" for base, top in itertools.pairwise(depths)]
            elif isinstance(parameter, inverse.Splines):
                depths = (model.mesh.radii[-1] - parameter.splines.centres) / length
                places = [f", spline {i} at {depth:.4g}{unit}" for i, depth in enumerate(depths)]
            pairs = list(zip(indices.ravel().tolist(), places, strict=True))
            for index, place in pairs[
                :: -1 if isinstance(parameter, inverse.Layers | inverse.Splines) else 1
            ]:
                labels[index] = "log10 " * parameter.log + name + place
        return labels

    def _values(
        self, model: ForwardModel, fit: inverse.Fit, posterior: Posterior | LowRankPosterior | None
    ) -> dict[str, dict[str, Any]]:
        """Each unknown's value, its error if that is known and whether it lies on a bound, by its label.

        A logarithm is given to base 10. With many unknowns there are no entries.
        """
        problem, values = self._problem, {}
        if self._lateral or problem.start.size > _MOST_LISTED:
            return {}
        errors, is_free = posterior and posterior.errors, problem.lower < problem.upper
        on_bound = is_free & ((fit.unknowns <= problem.lower) | (fit.unknowns >= problem.upper))
        for index, label in self._labels(model).items():
            scale = np.log10(np.e) if label.startswith("log10 ") else 1.0
            error = None if errors is None else float(scale * errors[index])  # type: ignore[index]
            value = float(scale * fit.unknowns[index])
            values[label] = {"value": value, "error": error, "on_bound": bool(on_bound[index])}
        return values

    def _prepare_models(self, run: Run) -> None:
        """Does the work on the models that compiles, which `build` leaves until all input is checked.

        It tunes each solver to its viscosity. It also runs the radial Earth of a twin-corrected mesh once and
        for all, if no parameter changes that Earth.
        """
        models = {kind: forward.model for kind, forward in self._forwards.items()}
        acting = [table for table in self.parameters.values() if "loading" in table.targets(self._forwards)]
        model = models.get("loading")
        if isinstance(model, TwinCorrected) and all(table.is_lateral for table in acting):
            first = self._changed("loading", model, self._problem.fields(self._problem.start))
            result: Any = run.solve(first.solved, label="Solving at the start")
            models["loading"] = model.with_fixed_background(result)
        models = {kind: each.tuned() for kind, each in models.items()}
        if any(each is not self._forwards[kind].model for kind, each in models.items()):
            self._problem = self._posed(models)

    def _posterior(self, fit: inverse.Fit, run: Run) -> Posterior | LowRankPosterior | None:
        """The posterior at the fit, of low rank if `output.rank` is given.

        If the full one cannot be found, the run says why and None is returned.
        """
        if self.output.rank:
            return inverse.low_rank_posterior(self._problem, fit.unknowns, self.output.rank)
        try:
            return inverse.posterior(self._problem, fit.unknowns)
        except InputError as error:
            run.progress.say(f"No uncertainty is stored, because {error}.")
            return None

    def _draw(
        self,
        fit: inverse.Fit,
        assessment: Assessment,
        curve: LCurve | None,
        mesh: Mesh,
        run: Run,
    ) -> None:
        """Writes the report, and figures of the convergence, the L-curve, each profile and each 3-D field."""
        from jaxcitcom import plot

        run.save_figure("convergence.png", on_new_axes(plot.convergence, fit))
        if curve:
            run.save_figure("l_curve.png", on_new_axes(plot.l_curve, curve))
        labels, surface = {}, float(mesh.radii[-1])
        for name, (parameter, unknowns, covariance, _) in assessment.estimates.items():
            meaning = self.parameters[name].property
            unit = (
                f" ({_UNITS[meaning]})" if self._si and meaning in _UNITS and not parameter.is_lateral else ""
            )
            label = meaning.replace("_", " ").capitalize() + unit
            labels[name] = label if name == meaning else f"{name}: {label}"
            if name in self._lateral and parameter.start.ndim > 1:
                values = np.log10(np.e) * jnp.log(typing.cast(Array, parameter.field(unknowns)))
                style = {"title": label, "label": "log₁₀", "cmap": "RdBu"}
                self.output.draw(run, f"parameter_{name}", mesh, values, self._si, **style)
            elif parameter.start.ndim and not parameter.is_lateral:
                options = {"covariance": covariance, "label": label, "surface": surface}
                run.save_figure(
                    f"parameter_{name}.png", on_new_axes(plot.profile, parameter, unknowns, **options)
                )
        run.save_figure("report.png", plot.report(assessment, labels, surface=surface))


class InversionRun(Run):
    """The run of an inversion, which saves a checkpoint at every iteration.

    It keeps the last one, so that a finished inversion can be extended.
    """

    _resumes = False

    def restore_fit(self, problem: inverse.Problem, method: Method) -> inverse.Fit | None:
        """The fit in the checkpoint if the run resumes from one, or else None."""
        fit = io.load_fit(self._checkpoint, problem, method) if self._resumes else None
        if fit is not None:
            self.progress.say(f"Resuming after iteration {fit.iteration}.")
        return fit

    def keep(self, fit: inverse.Fit) -> None:
        """Saves an iteration's fit as the checkpoint, renews history.csv, and reports the fit."""
        with self._timed("output", None), self._explaining_failure():
            io.save_fit(self._checkpoint, fit, {"inversion": self.identity})
        self.save_progress("history.csv", lambda: history_table(fit))
        self.progress.say(str(fit))

    def _look_back(self) -> dict[str, Any] | None:
        """Inspects the folder as `Run._look_back` does, but resumes any checkpoint with the same iterates."""
        earlier, notes = self._earlier_summary(), checkpoint_notes(self._checkpoint)
        is_own = earlier is not None and earlier.get("case") == self.identity
        if earlier and is_own and all((self.folder / name).is_file() for name in earlier["files"]):
            return earlier
        if notes is not None and _path_of(notes.get("inversion", {})) == _path_of(self.identity):
            self._resumes = True
        elif notes is not None or (earlier and not is_own):
            self._refuse_another_run()
        return None


def _path_of(identity: dict[str, Any]) -> dict[str, Any]:
    """The part of an inversion's identity that decides its iterates.

    That is all but `[output]`, `[sampler]`, and the optimiser's `iterations` and `tolerance`.
    """
    settings = {k: v for k, v in identity.get("settings", {}).items() if k not in ("output", "sampler")}
    optimiser = {
        k: v for k, v in settings.get("optimiser", {}).items() if k not in ("iterations", "tolerance")
    }
    return identity | {"settings": settings | {"optimiser": optimiser}}
