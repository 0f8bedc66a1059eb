"""`jaxcitcom love`: Love numbers from the radial twin."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcitcom.cli.options import configure, listed_numbers
from jaxcitcom.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from jaxcitcom.materials import ViscoelasticPlanet

_MAX_KYR = 1e9


def love(
    model: Annotated[
        str, typer.Argument(help="An ALMA or CitcomSVE model file, or a built-in Earth model such as VM5a.")
    ],
    degrees: Annotated[str, typer.Option(help="Harmonic degrees and ranges, such as 2,3,10-20.")] = "2",
    times: Annotated[str, typer.Option(help="Times in kyr since the load was applied; 0 is elastic.")] = "0",
    tidal: Annotated[bool, typer.Option("--tidal", help="Tidal in place of load Love numbers.")] = False,
    incompressible: Annotated[
        bool, typer.Option("--incompressible", help="Ignore the bulk modulus.")
    ] = False,
    core_density: Annotated[
        float | None,
        typer.Option(help="In kg/m3. For a CitcomSVE file the default is what its first gravity implies."),
    ] = None,
) -> None:
    """Print the Love numbers h, k and l of a spherically symmetric planet, as CSV."""
    import numpy as np

    from jaxcitcom.materials import YEAR
    from jaxcitcom.radial import love_numbers

    configure()
    wanted, kyr = _degrees(degrees), _times(times)
    planet = named_planet(model)
    if incompressible:
        planet = planet.replace(bulk_modulus=None)
    if core_density is not None:
        if core_density < 100:
            raise InputError(f"--core-density is {core_density:g}: give it in kg/m3")
        planet = planet.replace(core_density=core_density)
    table = np.stack(love_numbers(planet, wanted, np.array(kyr) * 1e3 * YEAR, tidal), axis=-1)
    if not np.isfinite(table).all():
        raise ConvergenceError(
            "rounding spoiled the solve: ask for earlier times, or stiffen the weakest layer"
        )
    typer.echo("degree,time_kyr,h,k,l")
    for degree, rows in zip(wanted, table, strict=True):
        for time, (h, k, l) in zip(kyr, rows, strict=True):
            typer.echo(f"{degree},{time:.12g},{h:.8g},{k:.8g},{l:.8g}")


def named_planet(model: str) -> "ViscoelasticPlanet":
    """The planet in the file `model`, or else the built-in Earth model of that name."""
    from jaxcitcom.io import read_planet
    from jaxcitcom.materials import earth_model
    from jaxcitcom.materials.earths import EARTH_MODELS

    if Path(model).expanduser().is_file():
        return read_planet(model)
    try:
        return earth_model(model)
    except InputError:
        raise InputError(f"this is neither a file nor one of {', '.join(EARTH_MODELS)}", model) from None


def _degrees(text: str) -> list[int]:
    """The harmonic degrees that a `--degrees` text such as "2,3,10-20" lists, with ranges spelt out."""
    from jaxcitcom.radial.love import MAX_DEGREE

    degrees: list[int] = []
    for item in text.strip(", ").split(","):
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", item)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= MAX_DEGREE:
            raise InputError(
                f"--degrees has {item!r}: give whole numbers up to {MAX_DEGREE}, as in 2,3,10-20"
            )
        degrees += range(int(match[1]), int(match[2] or match[1]) + 1)
    return degrees


def _times(text: str) -> list[float]:
    """The times in kyr that a `--times` text such as "0,1,10" lists."""
    times = listed_numbers(text, "--times")
    if not all(0 <= time <= _MAX_KYR for time in times):
        raise InputError(f"--times is {text!r}: give kyr since loading, from 0 to {_MAX_KYR:g}, as in 0,1,10")
    return times
