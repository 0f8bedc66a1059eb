"""`jaxcitcom invert` and `jaxcitcom kernel`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcitcom.cli.options import Changes, Devices, Distributed, Float32, Force, configure
from jaxcitcom.console import console
from jaxcitcom.errors import ConvergenceError

CaseFile = Annotated[Path, typer.Argument(help="A TOML case file.", readable=False)]
Output = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for results. The default is output/NAME.")
]


def invert(
    case: CaseFile,
    output: Output = None,
    changes: Changes = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the last iteration in DIR.")] = False,
    devices: Devices = None,
    float32: Float32 = False,
    force: Force = False,
    distributed: Distributed = None,
) -> None:
    """Fit parameters of a flow model, a loading model or both to data."""
    from jaxcitcom.cases.derived.inversion import InversionCase, InversionRun
    from jaxcitcom.cases.driver.progress import TerminalProgress
    from jaxcitcom.inverse.driver import SOLVES_FAILED

    configure(devices, float32, distributed)
    inversion = InversionCase.read(case, changes or ())
    folder = output or inversion.default_folder()
    summary = InversionRun(folder, resume, TerminalProgress(), force).start(inversion, devices)
    fits = ", ".join(f"{name} {value:.4g}" for name, value in summary["chi_squared"].items())
    console().print(f"Stopped after {summary['iterations']} iterations: {summary['stopped']}. chi2/N {fits}")
    for name, score in summary.get("withheld_chi_squared", {}).items():
        console().print(f"Withheld {name}: chi2/N from {score['start']:.4g} to {score['inverted']:.4g}")
    for label, found in summary.get("parameters", {}).items():
        error = "" if found["error"] is None else f" +/- {found['error']:.2g}"
        console().print(f"{label}: {found['value']:.5g}{error}" + ", on its bound" * found["on_bound"])
    _list_files(folder, summary)
    if summary["stopped"] == SOLVES_FAILED:
        raise ConvergenceError("No step could be solved, however short. Raise the solver's max_iterations.")


def kernel(
    case: CaseFile,
    output: Output = None,
    changes: Changes = None,
    devices: Devices = None,
    float32: Float32 = False,
    force: Force = False,
    distributed: Distributed = None,
) -> None:
    """Map the sensitivity of data to viscosity, density, shear modulus or ice."""
    from jaxcitcom.cases.derived.kernel import KernelCase
    from jaxcitcom.cases.driver.progress import TerminalProgress
    from jaxcitcom.cases.driver.run import Run

    configure(devices, float32, distributed)
    kernels = KernelCase.read(case, changes or ())
    folder = output or kernels.default_folder()
    summary = Run(folder, False, TerminalProgress(), force).start(kernels, devices)
    for name, value in summary["data"].items():
        console().print(f"{name}: {value:.6g}")
    _list_files(folder, summary)


def _list_files(folder: Path, summary: dict[str, Any]) -> None:
    console().print(f"In {folder}: {', '.join(summary['files'])}, summary.json")
