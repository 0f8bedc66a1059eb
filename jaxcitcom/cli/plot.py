"""`jaxcitcom plot`: the obvious figures of a stored result."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcitcom.cli.options import Force, configure
from jaxcitcom.console import console
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError

if TYPE_CHECKING:
    from jaxcitcom.plot.frames import Region

_RESULTS = "results.nc", "fingerprint.nc", "change_region0.nc", "change.nc"
"""The files of which the first in a folder is drawn."""


def plot(
    result: Annotated[Path, typer.Argument(help="A run's folder, or a result's .nc file.", readable=False)],
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The default is a folder figures beside the result.")
    ] = None,
    force: Force = False,
    region: Annotated[
        str | None,
        typer.Option(help="Map north, south, LON,LAT,RADIUS or WEST,EAST,SOUTH,NORTH, all in degrees."),
    ] = None,
    graticule: Annotated[
        bool | None, typer.Option(help="Draw meridians and parallels. By default, on all maps but the globe.")
    ] = None,
    mesh: Annotated[bool, typer.Option("--mesh", help="Draw the edges of the elements on the maps.")] = False,
) -> None:
    """Draw the maps, profiles and curves of a result."""
    from jaxcitcom.io.writers.grids import file_label
    from jaxcitcom.io.writers.kernels import plain_name
    from jaxcitcom.io.writers.netcdf import open_result
    from jaxcitcom.plot.stored import MapOptions, figures

    configure()
    options = MapOptions(None if region is None else _region(region), graticule, mesh)
    if os.path.isdir(path := result.expanduser()):
        path = next(filter(os.path.exists, (path / name for name in _RESULTS)), path / _RESULTS[0])
    folder = (output or path.parent / "figures").expanduser()
    with open_result(path) as dataset:
        # The maps of a user's grid are named as the run names its own.
        grid = f"-{file_label(dataset.attrs['grid_name'])}" if "grid_name" in dataset.attrs else ""
        drawings = {
            folder / f"{'-'.join(map(plain_name, name.split('-')))}{grid}.png": draw
            for name, draw in figures(dataset, options).items()
        }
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


def _region(text: str) -> "Region":
    """The region that `--region` names. Commas, blanks or, as in GMT, slashes separate its numbers."""
    if text.strip().lower() in ("north", "south"):
        return text.strip().lower()
    try:
        numbers = [float(word) for word in re.split(r"[,/\s]+", text.strip().replace("\N{MINUS SIGN}", "-"))]
    except ValueError:
        numbers = []
    match numbers:
        case [longitude, latitude, radius]:
            return longitude, latitude, radius
        case [west, east, south, north]:
            return (west, east), (south, north)
    raise InputError(
        f"--region {text}: give north, south, LON,LAT,RADIUS or WEST,EAST,SOUTH,NORTH, in degrees"
    )
