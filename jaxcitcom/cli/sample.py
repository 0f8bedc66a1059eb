"""`jaxcitcom sample`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcitcom.cli.invert import CaseFile
from jaxcitcom.cli.options import Changes, Devices, Float32, Force, configure
from jaxcitcom.console import console

# The thresholds of R-hat and of the effective sample size that ArviZ advises.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400
_COLUMNS = {"5%": ".3f", "median": ".3f", "95%": ".3f", "r_hat": ".4f", "ess_bulk": ".0f", "ess_tail": ".0f"}


def sample(
    case: CaseFile,
    output: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for results. The default is output/NAME_posterior."),
    ] = None,
    changes: Changes = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the last draws in DIR.")] = False,
    devices: Devices = None,
    float32: Float32 = False,
    force: Force = False,
) -> None:
    """Draw from the posterior of an inversion case, on the radial twin."""
    from jaxcitcom.cases.derived.sampling import SamplingCase, SamplingRun
    from jaxcitcom.cases.driver.progress import TerminalProgress

    configure(devices, float32)
    sampling = SamplingCase.read(case, changes or ())
    folder = output or sampling.default_folder()
    summary = SamplingRun(folder, resume, TerminalProgress(), force).start(sampling, devices)
    width = max(map(len, summary["posterior"]))
    console().print(" " * width + "".join(f"{name:>9}" for name in _COLUMNS))
    for label, row in summary["posterior"].items():
        cells = (_shown(row[name], style).rjust(9) for name, style in _COLUMNS.items())
        console().print(label.ljust(width) + "".join(cells))
    console().print(
        f"R-hat up to {_shown(summary['r_hat'], '.4f')}, at least {_shown(summary['ess'], '.0f')} effective "
        f"draws, {summary['divergences']} divergences"
    )
    console().print(f"In {folder}: {', '.join(summary['files'])}, summary.json")
    for doubt in _doubts(summary):
        warnings.warn(doubt, stacklevel=1)


def _shown(value: float | None, style: str) -> str:
    return "unknown" if value is None else format(value, style)


def _doubts(summary: dict[str, Any]) -> list[str]:
    """The reasons not to trust the draws yet, each with what to try."""
    doubts = []
    if (summary["r_hat"] or _MOST_R_HAT) >= _MOST_R_HAT or (summary["ess"] or 0) < _FEWEST_EFFECTIVE:
        doubts.append(
            f"R-hat should be under {_MOST_R_HAT}, with {_FEWEST_EFFECTIVE} effective draws: raise "
            "sampler.draws, and add --resume"
        )
    if summary["accepted"] < 0.5:
        doubts.append(
            f"the exact model accepted only {100 * summary['accepted']:.0f} % of the emulator's proposals: "
            "raise sampler.warmup, or set sampler.emulate = false"
        )
    if summary["divergences"]:
        doubts.append(
            f"NUTS diverged in {summary['divergences']} draws, so it may miss narrow parts of the posterior: "
            "narrow the bounds, or add damping"
        )
    if summary["failures"]:
        doubts.append(f"{summary['failures']} models failed to solve, and are left out of the posterior")
    return doubts
