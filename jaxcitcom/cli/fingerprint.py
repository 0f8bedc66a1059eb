"""`jaxcitcom fingerprint`: the sea's answer to a change of ice or of water on land."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcitcom.cli.love import named_planet
from jaxcitcom.cli.machine import prepare_environment
from jaxcitcom.cli.options import Force, configure, listed_numbers
from jaxcitcom.console import console
from jaxcitcom.errors import InputError

_MAX_GAUGES, _MAX_TIMES, _MAX_YEARS = 24, 100, 1e7


def fingerprint(
    file: Annotated[
        str | None,
        typer.Argument(help="A NetCDF file or data set: one map of a change, or maps through time."),
    ] = None,
    melt: Annotated[bool, typer.Option("--melt", help="The change is the loss of all in the file.")] = False,
    within: Annotated[
        str | None, typer.Option(metavar="W,E,S,N", help="Keep the change within these degrees alone.")
    ] = None,
    on_land: Annotated[bool, typer.Option("--on-land", help="Leave out the change at sea.")] = False,
    variable: Annotated[str | None, typer.Option(help="The map, if it has no usual name.")] = None,
    projection: Annotated[str | None, typer.Option(help="Of x and y, if the file states none.")] = None,
    density: Annotated[
        float | None, typer.Option(min=100, max=1e4, help="Of a thickness, in kg/m3: 917 for ice.")
    ] = None,
    gauge: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LON,LAT", help="A tide gauge, whose sensitivity is mapped. Repeatable."),
    ] = None,
    times: Annotated[str, typer.Option(help="Years since the change began; 0 is elastic.")] = "0",
    duration: Annotated[float, typer.Option(min=0, help="The years that the change takes.")] = 0.0,
    planet: Annotated[
        str | None, typer.Option(help="An Earth model or its file, in place of PREM with VM5a.")
    ] = None,
    ocean: Annotated[
        str, typer.Option(help="A global map of topography or of the share of sea.")
    ] = "ice6g-c",
    rotation: Annotated[bool, typer.Option(help="Whether the pole wanders.")] = True,
    max_degree: Annotated[int | None, typer.Option(min=4, help="By default the ocean's rows.")] = None,
    output: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results.")] = Path(
        "output/fingerprint"
    ),
    force: Force = False,
) -> None:
    """Map the sea-level fingerprint of a change of ice or land water, or a tide gauge's sensitivity."""
    gauges, years = _gauges(gauge or []), sorted(set(listed_numbers(times, "--times")))
    if not (len(years) <= _MAX_TIMES and years[0] >= 0 and max(years[-1], duration) <= _MAX_YEARS):
        raise InputError(f"give up to {_MAX_TIMES} --times, and a --duration, from 0 to {_MAX_YEARS:g} years")
    box = None if within is None else listed_numbers(within, "--within", 4)
    if box and not -90 <= box[2] < box[3] <= 90:
        raise InputError(f"--within is {within!r}: give west, east, south and north, as in -170,-40,-90,-60")
    if file is None and (not gauges or melt or on_land or box or variable or projection or density):
        raise InputError("give the file of the change, or else no more than a --gauge to map its sensitivity")
    prepare_environment()
    configure()
    from jaxcitcom import datasets, io
    from jaxcitcom.cases.outputs import fingerprints
    from jaxcitcom.materials import YEAR
    from jaxcitcom.mesh.remap import kept_within
    from jaxcitcom.radial.fingerprints import Fingerprints

    fingerprints.check_folder(output, force)
    change = None
    if file is not None:
        options: dict[str, Any] = {"projection": projection, "melt": melt, "density": density}
        change = kept_within(*io.read_mass_change(datasets.find(file), variable, **options), box)
    sea = io.read_ocean(datasets.find(ocean, may_be_folder=True))
    settings: dict[str, Any] = {"duration": duration * YEAR, "rotation": rotation, "max_degree": max_degree}
    solver = Fingerprints(
        *sea, named_planet(planet) if planet else None, [year * YEAR for year in years], **settings
    )
    change = change and fingerprints.on_ocean_grid(solver, change, on_land)
    for line in fingerprints.write(solver, change, gauges, output):
        console().print(line)


def _gauges(texts: list[str]) -> dict[str, list[float]]:
    """The longitude and latitude of each gauge, by its name."""
    gauges: dict[str, list[float]] = {}
    for text in texts:
        name, _, place = text.rpartition("=")
        name = name.strip() or place
        if name in gauges or not name.isprintable() or len(gauges) == _MAX_GAUGES:
            raise InputError(
                f"--gauge is {text!r}: give up to {_MAX_GAUGES}, with printable names of their own"
            )
        gauges[name] = listed_numbers(place, "--gauge", 2)
        if abs(gauges[name][1]) > 90:
            raise InputError(f"--gauge is {text!r}: give the longitude, and then a latitude from -90 to 90")
    return gauges
