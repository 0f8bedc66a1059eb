"""`jaxcitcom convert`: from a CitcomS or CitcomSVE input to a TOML case."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcitcom.cli.options import Changes, Force, configure
from jaxcitcom.console import console
from jaxcitcom.errors import InputError


def convert(
    source: Annotated[Path, typer.Argument(help="A CitcomS or CitcomSVE input.", readable=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The default is SOURCE.toml.")
    ] = None,
    changes: Changes = None,
    force: Force = False,
) -> None:
    """Write the equivalent TOML case, with any gridded data in NetCDF files beside it."""
    from jaxcitcom.cases import read_case
    from jaxcitcom.cases.kinds.translated import CitcomCase, write_case

    configure()
    case = read_case(source, changes or ())
    if not isinstance(case, CitcomCase):
        raise InputError("this is a TOML case already", source)
    path = (output or source.with_name(source.name.removesuffix(".cfg") + ".toml")).expanduser()
    if path.is_dir():
        raise InputError("this is a folder: name the case file", path)
    case.build(None)
    console().print("Wrote " + ", ".join(map(str, write_case(case.translation, path, force))))
