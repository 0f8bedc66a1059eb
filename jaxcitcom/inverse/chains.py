"""Markov chains of draws from a posterior, their diagnostics, and their layout for ArviZ."""

import functools
import warnings
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.parameters import Layers, Parameter, Splines
from jaxcitcom.inverse.problem import Problem

if TYPE_CHECKING:
    import xarray

ROUNDS = 0.05, 0.1, 0.15, 0.2, 0.2, 0.2, 0.1
"""Each round's share of the warm-up."""
MIN_DRAWS = 4
"""The fewest draws of a chain from which R-hat can be found."""


class Settings(NamedTuple):
    """The arguments of `sample` that decide its draws, with their defaults filled in."""

    chains: int
    warmup: int
    seed: int
    emulate: bool


class Chains(eqx.Module):
    """Draws from a posterior, with all that is needed to draw more. `str` gives the progress.

    Attributes:
        unknowns: `[chain, draw, unknown]`, without the warm-up. `Problem.fields` turns one into fields.
        statistics: arrays `[chain, draw]`: "lp", which is minus the objective; NUTS's "acceptance_rate",
            "n_steps" and "diverging"; and whether the exact model "accepted" the proposal, or "failed" there.
        memory: the sampler's state, as arrays by group and name.
        rounds: how many rounds of the warm-up are done.
    """

    unknowns: np.ndarray
    statistics: dict[str, np.ndarray]
    memory: dict[str, dict[str, np.ndarray]] = eqx.field(repr=False)
    settings: Settings = eqx.field(static=True)
    rounds: int = eqx.field(static=True)

    @property
    def r_hat(self) -> np.ndarray:
        """Each unknown's rank-normalised split R-hat. Chains that agree give under 1.01."""
        return self._diagnose("rhat")

    @property
    def ess_bulk(self) -> np.ndarray:
        """The number of independent draws that all chains are worth, for each unknown's median."""
        return self._diagnose("ess", method="bulk")

    @property
    def ess_tail(self) -> np.ndarray:
        """The number of independent draws that all chains are worth, for each unknown's 90 % interval."""
        return self._diagnose("ess", method="tail", prob=(0.05, 0.95))

    def _diagnose(self, name: str, **options: object) -> np.ndarray:
        """One of ArviZ's diagnostics for each unknown. It is NaN for one that never moved."""
        import xarray

        if self.unknowns.shape[1] < MIN_DRAWS:
            raise InputError(f"diagnostics need {MIN_DRAWS} draws or more of each chain")
        draws = xarray.Dataset({"x": (("chain", "draw", "unknown"), self.unknowns)})
        with np.errstate(divide="ignore", invalid="ignore"):
            values = getattr(_arviz(), name)(draws, **options)["x"].values
        return np.where(np.ptp(self.unknowns, axis=(0, 1)) > 0, values, np.nan)

    def to_arviz(self, problem: Problem) -> Any:
        """The draws as ArviZ's own object, with the groups `posterior` and `sample_stats`.

        A parameter that is sought as a logarithm appears as `log10_NAME`.
        """
        tree, arviz = as_tree(self, problem), _arviz()
        # From version 1, ArviZ's object is xarray's tree itself.
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def __str__(self) -> str:
        count, found = self.unknowns.shape[1], self.statistics
        if not count:
            return f"Warm-up: round {self.rounds} of {len(ROUNDS)}"
        accepted = f", {100 * found['accepted'].mean():.0f} % accepted" * self.settings.emulate
        failed = f", {found['failed'].sum()} failed solves" * bool(found["failed"].any())
        divergences = found["diverging"].sum()
        return f"{self.settings.chains} chains of {count} draws{accepted}, {divergences} divergences{failed}"


def reported(parameter: Parameter, unknowns: np.ndarray) -> np.ndarray:
    """A parameter's unknowns as they are shown and stored: a logarithm is to base 10."""
    return unknowns / np.log(10) if parameter.log else unknowns


def as_tree(chains: Chains, problem: Problem) -> "xarray.DataTree":
    """The draws in the groups and dimensions of ArviZ's schema."""
    import xarray

    if chains.unknowns.shape[2] != problem.start.size:
        raise InputError("these chains are of another problem")
    axes = "chain", "draw"
    counts = {axis: np.arange(size) for axis, size in zip(axes, chains.unknowns.shape, strict=False)}
    made_by = {"inference_library": "blackjax", "inference_library_version": version("blackjax")}
    posterior = xarray.Dataset(coords=counts, attrs=made_by)
    for name, indices in problem.split(np.arange(problem.start.size)).items():
        parameter = problem.parameters[name]
        inner = [f"{name}_dim_{axis}" for axis in range(np.ndim(indices))]
        values = reported(parameter, chains.unknowns[..., indices])
        posterior[f"log10_{name}" if parameter.log else name] = (*axes, *inner), values
        if isinstance(parameter, Layers | Splines):
            is_layered = isinstance(parameter, Layers)
            radii = parameter.splines.centres if isinstance(parameter, Splines) else parameter.radii[:-1]
            place = "bottom of each layer" if is_layered else "centre of each spline"
            posterior.coords[f"radius_{name}"] = inner, np.array(radii), {"long_name": place}
    statistics = xarray.Dataset({name: (axes, x) for name, x in chains.statistics.items()}, counts, made_by)
    return xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


@functools.cache
def _arviz() -> ModuleType:
    """ArviZ, imported without its notice of the changes in version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz
