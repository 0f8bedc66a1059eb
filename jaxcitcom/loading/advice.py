"""The warning of a loading run whose time steps were too long."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxcitcom.arrays import is_traced
from jaxcitcom.loading.accuracy import TimeError
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import YEAR

DISPLACEMENT_LIMIT = 0.01
"""The relative error in displacement, at any time of the results, above which a run warns."""
RATE_LIMIT = 0.02
"""The relative error in the rates, at the last time of the results, above which a run warns."""
_NEAR_JUMP = 10
"""Within this many steps of a jump, an error is put down to the jump."""


class Wording(NamedTuple):
    """How a warning spells times and settings.

    Attributes:
        unit, seconds: the name of the unit of time, and its length in seconds.
        max_step, first_step: the advice to change each setting, with {} for the new length in that unit.
    """

    unit: str
    seconds: float
    max_step: str
    first_step: str


_IN_YEARS = Wording("years", YEAR, "give max_step={} * YEAR", "give first_step={} * YEAR")
_IN_SECONDS = Wording("seconds", 1.0, "give max_step={}", "give first_step={}")


def warn_of_long_steps(model: LoadingSetup, error: TimeError, wording: Wording | None = None) -> None:
    """Warns if a result's `time_error` is large, and says which steps to take instead. Traced values pass.

    The default `wording` is that of the arguments of `LoadingModel`.
    """
    if is_traced(error):
        return
    displacement, rate = np.nan_to_num(error)
    wording = wording or (_IN_YEARS if model.steps.lengths.max() >= YEAR else _IN_SECONDS)
    worst, last = int(np.argmax(displacement)), int(np.argmax(model.times))
    findings, lengths = [], dict[str, float]()
    for name, index, size, limit in (
        ("displacement", worst, displacement[worst], DISPLACEMENT_LIMIT),
        ("velocity", last, rate[last], RATE_LIMIT),
    ):
        if size > limit:
            when = f"{model.times[index] / wording.seconds:.6g} {wording.unit}"
            findings.append(f"about {float(f'{100 * size:.2g}'):g} % in the surface's {name} at {when}")
            setting, length = _remedy(model, model.outputs[index], size / limit)
            lengths[setting] = min(length, lengths.get(setting, np.inf))
    if lengths.get("first_step", 0) >= lengths.get("max_step", np.inf):
        del lengths["first_step"]
    if findings:
        advice = [
            getattr(wording, key).format(_rounded_down(x / wording.seconds)) for key, x in lengths.items()
        ]
        message = f"the time steps are too long, and cause an error of {' and '.join(findings)}"
        warnings.warn(f"{message}: {' and '.join(advice)}", stacklevel=7)


def _remedy(model: LoadingSetup, step: int, excess: float) -> tuple[str, float]:
    """The setting to change, and its new length in seconds, if a step's error is `excess` limits."""
    times, lengths, knots = model.steps.times, model.steps.lengths, model.forcing.knots
    jump = np.flatnonzero(lengths[:step] == 0).max(initial=0)
    since, longest = times[step] - times[jump], lengths[max(step - 3, jump) : step + 2].max()
    # The error is of second order, but falls more slowly while the steps are longer than the relaxation.
    shorter = longest / (2 * np.sqrt(excess))
    is_smooth = not np.any((knots > times[jump]) & (knots < times[step]))
    if is_smooth and since > 0 and step - jump <= _NEAR_JUMP:
        return "first_step", min(since / 30, shorter, lengths[jump + 1] / 2)
    return "max_step", shorter


def _rounded_down(length: float) -> str:
    """A positive number, cut to its first digit."""
    power = 10 ** np.floor(np.log10(length))
    return f"{np.floor(length / power + 1e-9) * power:g}"
