"""`jaxcitcom run`: from a case file to a folder of results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcitcom.cli.machine import cores_as_devices, prepare_environment
from jaxcitcom.cli.options import Changes, Devices, Distributed, Float32, Force, configure
from jaxcitcom.console import console
from jaxcitcom.job import launched

if TYPE_CHECKING:
    from jaxcitcom.cases.driver.run import Case
    from jaxcitcom.programs.store import ProgramStore

_MOST_NAMES = 20
"""The most file names that the closing message lists one by one."""


def open_case(
    case: Path,
    changes: Sequence[str],
    devices: int | None,
    float32: bool,
    command: str = "",
    distributed: str | None = None,
) -> "tuple[Case, ProgramStore | None, int]":
    """Sets JAX up and reads a case, while the programs of the case's last such `command` are loading.

    Returns the case, the store of programs, and the number of cores among which a mesh may be divided.
    """
    prepare_environment()
    from jaxcitcom.cases.opening import check_syntax

    check_syntax(case, changes)
    configure(devices, float32, distributed)
    cores = 1 if devices else cores_as_devices()
    from jaxcitcom.programs.store import ProgramStore

    if (programs := ProgramStore.in_cache()) and launched().size == 1:
        programs.foresee(case / command)
    from jaxcitcom.cases.reading import read_case

    return read_case(case, changes), programs, cores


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
    distributed: Distributed = None,
) -> None:
    """Solve a case, and write results.nc and summary.json."""
    problem, programs, cores = open_case(case, changes or (), devices, float32, distributed=distributed)
    from jaxcitcom.cases.driver.progress import TerminalProgress
    from jaxcitcom.cases.driver.run import Run

    folder = output or problem.default_folder()
    summary = Run(folder, resume, TerminalProgress(), force, programs).start(problem, devices, cores)
    seconds = ", ".join(f"{name} {value:.1f} s" for name, value in summary["seconds"].items())
    effort = f"{summary['iterations']} iterations to residual {summary['residual']:.1e}"
    console().print(f"{effort if summary['unknowns'] else 'Solved by the radial twin'} ({seconds})")
    if (misfit := summary.get("misfit")) and misfit["chi_squared"] is not None:
        counts = f"{misfit['records']} records at {len(misfit['sites'])} site(s)"
        console().print(
            f"Sea level: chi2/N is {misfit['chi_squared']:.3g} for {counts}, by their stated errors"
        )
    names = summary["files"]
    if len(names) > _MOST_NAMES:
        names = [f"{len(names) - 1:,} files such as {names[-1]}", "results.nc"]
    console().print(f"In {folder}: {', '.join(names)}, summary.json")
