"""`jaxcitcom run`: from a case file to a folder of results."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcitcom.cases import read_case
from jaxcitcom.cases.run import Run
from jaxcitcom.cli.console import TerminalProgress, console
from jaxcitcom.cli.options import Changes, Devices, Float32, Force, configure

_MOST_NAMES = 20


def run(
    case: Annotated[
        Path, typer.Argument(help="A TOML case, or a CitcomS or CitcomSVE input.", readable=False)
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for results. The default is output/NAME, or a Citcom input's datadir.",
        ),
    ] = None,
    changes: Changes = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from this case's checkpoint in DIR.")
    ] = False,
    devices: Devices = None,
    float32: Float32 = False,
    force: Force = False,
) -> None:
    """Solve a case, and write results.nc and summary.json."""
    configure(devices, float32)
    problem = read_case(case, changes or ())
    folder = output or problem.default_folder()
    summary = Run(folder, resume, TerminalProgress(), force).start(problem, devices)
    seconds = ", ".join(f"{name} {value:.1f} s" for name, value in summary["seconds"].items())
    console().print(f"{summary['iterations']} iterations to residual {summary['residual']:.1e} ({seconds})")
    names = summary["files"]
    if len(names) > _MOST_NAMES:
        names = [f"{len(names) - 1:,} files such as {names[-1]}", "results.nc"]
    console().print(f"In {folder}: {', '.join(names)}, summary.json")
