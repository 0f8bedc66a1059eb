"""The sampling of an inversion case's posterior, and the run that checkpoints it."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcitcom import inverse
from jaxcitcom.cases.derived.inversion import InversionCase, InversionRun
from jaxcitcom.cases.derived.observed import Forward, ForwardModel
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.inverse.chains import Chains, reported
from jaxcitcom.inverse.sampling import checked_settings, sample
from jaxcitcom.io.storage.checkpoint import checkpoint_notes
from jaxcitcom.io.writers.chains import load_chains, save_chains, write_chains


class SamplingCase(InversionCase):
    """An inversion case whose posterior is sampled, from the best fit that its `[optimiser]` finds."""

    def default_folder(self) -> Path:
        folder = super().default_folder()
        return folder.with_name(f"{folder.name}_posterior")

    def record(self) -> dict[str, object]:
        return super().record() | {"command": "sample"}

    def build(self, devices: int | None) -> ForwardModel:
        """Builds the inverse problem, and refuses one that cannot be sampled."""
        model = super().build(devices)
        with self._document.blame("parameters"):
            checked_settings(self._problem, **self.sampler.model_dump(exclude={"draws"}))
        return model

    def _build_models(self, devices: int | None, depths: Sequence[float] = ()) -> dict[str, Forward]:
        """Builds the models as an inversion does, and refuses any that needs the 3-D solver."""
        forwards = super()._build_models(devices, depths)
        for kind, forward in forwards.items():
            if not forward.twin:
                cause = "sampling takes thousands of solves, and so needs the radial twin: add twin = true"
                raise self._document.error((kind,), cause)
        return forwards

    def execute(self, model: ForwardModel, run: Run) -> None:
        from jaxcitcom.plot.chains import marginals_and_traces

        assert isinstance(run, SamplingRun)
        problem, start = self._problem, run.restore_chains() or self._best_fit(run)
        options: Any = self.sampler.model_dump() | {"start": start, "callback": run.keep_chains}
        chains = run.solve(lambda: sample(problem, **options), label=None)
        labels, draws = self._labels(model), self._reported(chains)
        order = [index for index in labels if problem.lower[index] < problem.upper[index]]
        with run.writing():
            run.save_draws(chains, problem, self._si)
            run.save_figure(
                "posterior.png", marginals_and_traces(draws[..., order], [labels[i] for i in order])
            )
        columns = dict(
            zip(("5%", "median", "95%"), np.quantile(draws, [0.05, 0.5, 0.95], (0, 1)), strict=True)
        )
        columns |= {name: getattr(chains, name) for name in ("r_hat", "ess_bulk", "ess_tail")}
        found = chains.statistics
        run.remarks |= {
            "iterations": None,
            "residual": None,
            "unknowns": problem.start.size,
            "sampler": chains.settings._asdict() | {"draws": draws.shape[1]},
            "r_hat": _number(columns["r_hat"][order].max()),
            "ess": _number(np.minimum(columns["ess_bulk"], columns["ess_tail"])[order].min()),
            "divergences": int(found["diverging"].sum()),
            "failures": int(found["failed"].sum()),
            "accepted": float(found["accepted"].mean()),
            "posterior": {labels[i]: {name: _number(x[i]) for name, x in columns.items()} for i in order},
        }

    def _best_fit(self, run: "SamplingRun") -> inverse.Fit:
        problem, table, method = self._problem, self.optimiser, self.optimiser.build()
        options: Any = {"start": run.restore_fit(problem, method), "callback": run.keep}
        run.progress.say(
            f"{problem.start.size:,} parameters. The best fit comes first, and includes compiling."
        )
        return run.solve(
            lambda: inverse.invert(problem, method, table.iterations, tolerance=table.tolerance, **options),
            label=None,
        )

    def _reported(self, chains: Chains) -> np.ndarray:
        """The draws `[chain, draw, unknown]`, with logarithms to base 10."""
        problem = self._problem
        parts = problem.split(np.arange(problem.start.size)).items()
        return np.dstack(
            [reported(problem.parameters[name], chains.unknowns[..., i.ravel()]) for name, i in parts]
        )


class SamplingRun(InversionRun):
    """The run of a sampling, whose checkpoint holds first the best fit and then the chains.

    It keeps the last one, so that finished chains can be extended.
    """

    def restore_chains(self) -> Chains | None:
        """The chains in the checkpoint if the run resumes from such a one, or else None."""
        chains = load_chains(self._checkpoint) if self._resumes else None
        if chains is not None:
            self.progress.say(f"Resuming after: {chains}.")
        return chains

    def keep_chains(self, chains: Chains) -> None:
        """Saves the chains as the checkpoint, and reports their progress."""
        with self._timed("output", None), self._explaining_failure():
            save_chains(self._checkpoint, chains, {"inversion": self.identity})
        self.progress.say(str(chains))

    def save_progress(self, name: str, text: Callable[[], str]) -> None:
        """Writes nothing: the history of the fit is no result of a sampling."""

    def save_draws(self, chains: Chains, problem: inverse.Problem, si: bool) -> None:
        """Writes results.nc, from the first process. Call it inside `writing`."""
        path = self._path("results.nc")
        if self._leads:
            attributes = {"unit_system": "SI" if si else "nondimensional", "case": json.dumps(self.identity)}
            write_chains(path, chains, problem, attributes)

    def _look_back(self) -> dict[str, Any] | None:
        """Inspects the folder as an inversion does, but resumes only a checkpoint with the same draws."""
        finished = super()._look_back()
        if self._resumes:
            earlier = (checkpoint_notes(self._checkpoint) or {})["inversion"]
            if _deciding(earlier) != _deciding(self.identity):
                self._resumes = False
                self._refuse_another_run()
        return finished


def _deciding(identity: dict[str, Any]) -> tuple[object, object]:
    """The settings that decide the draws, among those that a resumed inversion may change."""
    settings = identity["settings"]
    return settings.get("optimiser"), {k: v for k, v in settings.get("sampler", {}).items() if k != "draws"}


def _number(value: float) -> float | None:
    """A value for JSON, which has no NaN or infinity."""
    return float(value) if np.isfinite(value) else None
