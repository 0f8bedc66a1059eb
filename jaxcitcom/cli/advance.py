"""`jaxcitcom advance`: one step of a loading case, under ice from another program."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcitcom.cli.options import Changes, Devices, Float32
from jaxcitcom.cli.run import open_case
from jaxcitcom.console import console


def advance(
    case: Annotated[Path, typer.Argument(help="A TOML loading case with ice.", readable=False)],
    until: Annotated[float, typer.Option(help="The time to reach, in the case's time.unit.")],
    ice: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            readable=False,
            help="A NetCDF file whose last map is the ice at that time. Repeatable, once for each grid.",
        ),
    ] = None,
    variable: Annotated[str | None, typer.Option(help="The thickness, if it has no usual name.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder of the state. The default is output/NAME_steps."),
    ] = None,
    changes: Changes = None,
    devices: Devices = None,
    float32: Float32 = False,
) -> None:
    """Step a stored state under new ice, and write the change of the bed and the sea surface."""
    problem, programs, cores = open_case(case, changes or (), devices, float32, "advance")
    from jaxcitcom.cases.derived.handover import HandoverRun
    from jaxcitcom.cases.driver.progress import TerminalProgress

    folder = output or Path(f"{problem.default_folder()}_steps")
    run = HandoverRun(folder, progress=TerminalProgress(), programs=programs)
    names = run.step(problem, until, ice or (), variable, devices, cores)
    seconds = ", ".join(f"{name} {value:.1f} s" for name, value in run.seconds.items())
    console().print(f"At {until:g} ({seconds}). In {folder}: {', '.join(names)}")
