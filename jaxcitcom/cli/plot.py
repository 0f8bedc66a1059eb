"""`jaxcitcom plot`: the obvious figures of a stored result."""

import os
from pathlib import Path
from typing import Annotated

import typer

from jaxcitcom.cli.options import Force, configure
from jaxcitcom.console import console
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError


def plot(
    result: Annotated[Path, typer.Argument(help="A run's folder, or a result's .nc file.", readable=False)],
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The default is a folder figures beside the result.")
    ] = None,
    force: Force = False,
) -> None:
    """Draw the maps, profiles and curves of a result."""
    from jaxcitcom.io.writers.kernels import plain_name
    from jaxcitcom.io.writers.netcdf import open_result
    from jaxcitcom.plot.stored import figures

    configure()
    path = result.expanduser() / "results.nc" if os.path.isdir(result.expanduser()) else result.expanduser()
    folder = (output or path.parent / "figures").expanduser()
    with open_result(path) as dataset:
        drawings = {folder / f"{plain_name(name)}.png": draw for name, draw in figures(dataset).items()}
        if not drawings:
            raise InputError("it holds nothing that has an obvious figure: open it in xarray", path)
        for target in drawings:
            if os.path.lexists(target) and not force:
                raise InputError("it exists: add --force to replace it, or choose another --output", target)
        folder.mkdir(parents=True, exist_ok=True)
        for target, draw in drawings.items():
            with replacing(target) as draft:
                draw().savefig(draft, format="png", dpi=150)
    console().print(f"In {folder}: {', '.join(target.name for target in drawings)}")
