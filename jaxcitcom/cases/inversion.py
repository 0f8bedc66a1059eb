"""Cases of inversions, and the run that checkpoints them."""

import dataclasses
from typing import Annotated, Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from jaxcitcom import inverse, io
from jaxcitcom.cases.document import Table
from jaxcitcom.cases.observed import DataTables, DerivedCase
from jaxcitcom.cases.properties import Positive
from jaxcitcom.cases.run import Run
from jaxcitcom.cases.unknowns import ParameterTable, elastic_layers
from jaxcitcom.cases.views import Views
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.methods import Method
from jaxcitcom.inverse.uncertainty import MAX_DENSE, require_damping
from jaxcitcom.io.checkpoint import checkpoint_notes
from jaxcitcom.io.fits import describe_fit, history_table
from jaxcitcom.io.variables import check_name

_METHODS: dict[str, type[Method]] = {
    "lbfgs": inverse.LBFGS,
    "adam": inverse.Adam,
    "gauss-newton": inverse.GaussNewton,
}

_UNITS = {"viscosity": "Pa s", "lithosphere": "m"}


class OptimiserTable(Table):
    method: Literal["lbfgs", "adam", "gauss-newton"] = "lbfgs"
    iterations: Annotated[int, Field(ge=0, le=100_000)] = 50
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 1e-4
    max_change: Positive | None = None
    memory: Annotated[int, Field(ge=1, le=200)] | None = None
    learning_rate: Positive | None = None
    inner: Annotated[int, Field(ge=1, le=1000)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        own = [field.name for field in dataclasses.fields(_METHODS[self.method])]
        others = [key for key in ("memory", "learning_rate", "inner") if key not in own]
        self.refuse(others, f"the method {self.method!r} has none")
        return self

    def build(self) -> Method:
        options = self.model_dump(exclude={"method", "iterations", "tolerance"}, exclude_none=True)
        return _METHODS[self.method](**options)


class OutputTable(Views):
    uncertainty: bool = False
    rank: Annotated[int, Field(ge=1, le=1000)] | None = None
    l_curve: Annotated[list[Positive], Field(min_length=3, max_length=50)] | None = None

    @model_validator(mode="after")
    def _check_rank(self) -> Self:
        if not self.uncertainty:
            self.refuse(["rank"], "it is that of the uncertainty: add uncertainty = true")
        return self


class InversionCase(DerivedCase):
    parameters: Annotated[dict[str, ParameterTable], Field(min_length=1)]
    data: DataTables
    optimiser: OptimiserTable = Field(default_factory=OptimiserTable)
    output: OutputTable = Field(default_factory=OutputTable)
    _problem: inverse.Problem = PrivateAttr()
    _lateral: list[str] = PrivateAttr()

    KIND: ClassVar[str] = "inversion"

    def build(self, devices: int | None) -> Any:
        """The model whose mesh the results are on."""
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
        for kind in forwards:
            replacing = [
                name for name in tables if tables[name].property == "viscosity" and kind in targets[name]
            ]
            if len(replacing) > 1:
                raise document.error(("parameters", replacing[1]), f"{replacing[0]} is already the viscosity")
        elastic = {kind: elastic_layers(own.model) for kind, own in forwards.items()}

        def forward(fields: dict[str, Any], inputs: Any) -> dict[str, Any]:
            (models, laws), results = inputs, {}
            for kind, model in models.items():
                for name, table in tables.items():
                    if kind in targets[name]:
                        model = table.apply(model, fields[name], laws[name], elastic[kind])
                results[kind] = forwards[kind].solve(model)
            return {name: results[kind] for name, (kind, _) in sets.items()}

        self._problem = inverse.Problem(
            forward,
            ({kind: own.model for kind, own in forwards.items()}, laws),
            parameters,
            {name: data for name, (_, data) in sets.items()},
            {name: table.regularisers() for name, table in tables.items()},
        )
        self._lateral = [name for name, parameter in parameters.items() if hasattr(parameter, "mesh")]
        owners = [next(iter(targets[name].values())).model for name in self._lateral]
        if len({model.mesh.layout for model in owners}) > 1:
            raise document.error(("parameters", self._lateral[-1]), "lateral parameters must share one mesh")
        model = owners[0] if owners else next(iter(forwards.values())).model
        self._check_output(model)
        with document.blame():
            self._problem.linearisation.check(self._problem.start)
        return model

    def _check_output(self, model: Any) -> None:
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

    def execute(self, model: Any, run: Run) -> None:
        assert isinstance(run, InversionRun)
        problem, method, output = self._problem, self.optimiser.build(), self.output
        limits: Any = {"iterations": self.optimiser.iterations, "tolerance": self.optimiser.tolerance}
        start = run.restore_fit(problem, method)
        run.progress.say(f"{problem.start.size:,} parameters. The first iterations include compiling.")
        fit = run.solve(
            lambda: inverse.invert(problem, method, start=start, callback=run.keep, **limits), label=None
        )
        residuals = run.solve(lambda: problem.evaluate(fit.unknowns).residuals, label=None)
        posterior = curve = None
        if output.uncertainty:
            posterior = run.solve(self._posterior, fit, run, label="Estimating the uncertainty")
        if factors := output.l_curve:
            curve = run.solve(
                lambda: inverse.l_curve(problem, factors, method, **limits), label="Tracing the L-curve"
            )
        with run.writing():
            run.save_text("history.csv", lambda: history_table(fit))
            units = {name: _UNITS.get(table.property, "1") for name, table in self.parameters.items()}
            variables = describe_fit(problem, fit, residuals, posterior, curve, units)
            run.save(model.mesh, variables, self._si, output.vtk)
            self._draw(fit, posterior, curve, model.mesh, run)
        last = {name: fit.history[name][-1].item() for name in ("objective", "solves", "failures")}
        run.remarks |= last | {
            "iterations": fit.iteration,
            "residual": None,
            "unknowns": fit.unknowns.size,
            "stopped": fit.stopped,
            "chi_squared": fit.chi_squared,
        }

    def _posterior(self, fit: inverse.Fit, run: Run) -> Any:
        if self.output.rank:
            return inverse.low_rank_posterior(self._problem, fit.unknowns, self.output.rank)
        try:
            return inverse.posterior(self._problem, fit.unknowns)
        except InputError as error:
            run.progress.say(f"No uncertainty is stored, because {error}.")
            return None

    def _draw(self, fit: inverse.Fit, posterior: Any, curve: Any, mesh: Any, run: Run) -> None:
        from jaxcitcom import plot
        from jaxcitcom.cases.views import on_new_axes

        problem = self._problem
        run.save_figure("convergence.png", on_new_axes(plot.convergence, fit))
        if curve:
            run.save_figure("l_curve.png", on_new_axes(plot.l_curve, curve))
        indices = problem.split(np.arange(fit.unknowns.size))
        for name, unknowns in problem.split(fit.unknowns).items():
            parameter, meaning = problem.parameters[name], self.parameters[name].property
            label = meaning.replace("_", " ").capitalize() + " (Pa s)" * (meaning == "viscosity" and self._si)
            if name in self._lateral:
                values = np.log10(np.e) * jnp.log(parameter.field(unknowns))
                style = {"title": label, "label": "log₁₀", "cmap": "RdBu"}
                self.output.draw(run, f"parameter_{name}", mesh, values, self._si, **style)
            elif parameter.start.ndim:
                block = np.ix_(indices[name], indices[name])
                covariance = posterior.covariance[block] if hasattr(posterior, "covariance") else None
                options = {"covariance": covariance, "label": label, "surface": float(mesh.radii[-1])}
                run.save_figure(
                    f"parameter_{name}.png", on_new_axes(plot.profile, parameter, unknowns, **options)
                )


class InversionRun(Run):
    """It saves a checkpoint at every iteration, and keeps the last so that the inversion can be extended."""

    _resumes = False

    def restore_fit(self, problem: inverse.Problem, method: Method) -> inverse.Fit | None:
        fit = io.load_fit(self._checkpoint, problem, method) if self._resumes else None
        if fit is not None:
            self.progress.say(f"Resuming after iteration {fit.iteration}.")
        return fit

    def keep(self, fit: inverse.Fit) -> None:
        with self.writing(label=None):
            io.save_fit(self._checkpoint, fit, {"inversion": self.identity})
            self.save_text("history.csv", lambda: history_table(fit))
        self.progress.say(str(fit))

    def _look_back(self) -> dict[str, Any] | None:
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
    """What decides the iterates: all but where they stop and what is made of them."""
    settings = {key: value for key, value in identity.get("settings", {}).items() if key != "output"}
    optimiser = {
        k: v for k, v in settings.get("optimiser", {}).items() if k not in ("iterations", "tolerance")
    }
    return identity | {"settings": settings | {"optimiser": optimiser}}
