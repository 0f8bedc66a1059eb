"""The files of `jaxcitcom fingerprint`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.drafts import replacing
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.io.writers.netcdf import write_netcdf
from jaxcitcom.io.writers.variables import Variable, Variables
from jaxcitcom.job import launched
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh.remap import SourceGrid, remap
from jaxcitcom.radial.fingerprints import Fingerprints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Change = tuple[np.ndarray, SourceGrid]
"""A change of mass in kg/m2, and its grid."""
_NAMES = "fingerprint.nc", "fingerprint.png", "sensitivity.png"
_MUCH_AT_SEA = 0.2
_CELLS = "latitude", "longitude"


def check_folder(folder: Path, force: bool) -> None:
    """Refuses a folder that cannot be one, or without `force` one that holds a fingerprint."""
    folder = folder.expanduser()
    if not os.path.isdir(next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))):
        raise InputError("cannot be the output folder: a file is in the way", folder)
    if not force and any(os.path.exists(folder / name) for name in _NAMES):
        raise InputError(
            "this holds a fingerprint: add --force to replace it, or choose another --output", folder
        )


def on_ocean_grid(solver: Fingerprints, change: Change, on_land: bool) -> Change:
    """The change on the ocean's cells, if asked `on_land` alone. It warns of one that lies much at sea."""
    grid, sea = solver.grid, np.asarray(solver.ocean.fraction)
    means = np.asarray(remap(*change, grid)) * (1 - sea * on_land)
    size = np.abs(means) * grid.areas
    if (share := size[sea > 0.99].sum() / max(size.sum(), 1e-300)) > _MUCH_AT_SEA:
        warnings.warn(f"{share:.0%} of the change lies at sea: add --on-land to leave that out", stacklevel=2)
    return means, (grid.longitude, grid.latitude)


def write(
    solver: Fingerprints, change: Change | None, gauges: Mapping[str, Sequence[float]], folder: Path
) -> list[str]:
    """Solves, writes fingerprint.nc and its figures, and returns the lines of a report."""
    grid, years = solver.grid, np.array(solver.times) / YEAR
    variables = {
        "time": Variable(("time",), np.array(solver.times), "s", "time since the change began"),
        "years": Variable(("time",), years, "Julian_year", "time since the change began, in years"),
        "latitude": Variable(("latitude",), grid.latitude, "degrees_north", "latitude"),
        "longitude": Variable(("longitude",), grid.longitude, "degrees_east", "longitude"),
        "ocean_fraction": Variable(
            _CELLS, np.asarray(solver.ocean.fraction), "1", "share of the cell that is sea"
        ),
    }
    variables |= _describe_gauges(solver, gauges) if gauges else {}
    variables |= _describe_fingerprint(solver, change, gauges) if change else {}
    if not all(np.isfinite(x.values).all() for x in variables.values() if x.units):
        raise ConvergenceError("The fingerprint is not finite: ask for earlier times, or a stiffer planet.")
    figures, folder = _figures(variables, list(gauges)), folder.expanduser()
    if launched().rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        settings = {
            "max_degree": solver.max_degree,
            "duration": solver.duration,
            "rotation": int(bool(solver.rotation)),
        }
        write_netcdf(folder / _NAMES[0], None, variables, True, {"": dict(settings)})
        for name in _NAMES[1:]:
            (folder / name).unlink(missing_ok=True)
        for name, figure in figures.items():
            with replacing(folder / name) as draft:
                figure.savefig(draft, format="png", dpi=150)
    lines = []
    if change:
        lines.append(f"Global mean at {years[-1]:g} years: {variables['global_mean'].values[-1]:.4g} m")
        lines += [
            f"{name}: {variables['gauge_sea_level'].values[-1, i]:.4g} m" for i, name in enumerate(gauges)
        ]
    return [*lines, f"In {folder}: {', '.join([_NAMES[0], *figures])}"]


def _describe_fingerprint(
    solver: Fingerprints, change: Change, gauges: Mapping[str, Sequence[float]]
) -> Variables:
    """The variables that store the fingerprint of a change."""
    result, grid = solver.of(*change), solver.grid
    level, uplift, surface = map(np.asarray, (result.sea_level, result.uplift, result.sea_surface))
    maps = "time", *_CELLS
    variables = {
        "sea_level": Variable(maps, level, "m", "rise of the sea over the ground"),
        "global_mean": Variable(("time",), np.asarray(result.global_mean), "m", "mean rise over the ocean"),
        "uplift": Variable(maps, uplift, "m", "uplift"),
        "sea_surface": Variable(maps, surface, "m", "rise of the sea surface, as an altimeter sees it"),
    }
    if gauges:
        at_gauges = grid.interpolate(level, *np.transpose(list(gauges.values())))
        variables["gauge_sea_level"] = Variable(
            ("time", "gauge"), at_gauges, "m", "rise of the sea at the gauge"
        )
    return variables


def _describe_gauges(solver: Fingerprints, gauges: Mapping[str, Sequence[float]]) -> Variables:
    """The variables that store the gauges, and the sensitivity of each at the last time."""
    longitude, latitude = np.transpose(list(gauges.values()))
    maps = np.array([solver.sensitivity(*place) for place in gauges.values()])
    area = np.sum(solver.ocean.fraction * solver.grid.areas) * solver.planet.radius**2
    return {
        "gauge": Variable(("gauge",), np.array(list(gauges), object), None, "name"),
        "gauge_longitude": Variable(("gauge",), longitude, "degrees_east", "longitude of the gauge"),
        "gauge_latitude": Variable(("gauge",), latitude, "degrees_north", "latitude of the gauge"),
        "sensitivity": Variable(
            ("gauge", *_CELLS), maps, "m kg-1", "rise at the gauge for mass lost from the cell"
        ),
        "mean_sensitivity": Variable(
            (), 1 / (solver.ocean.density * area), "m kg-1", "mean rise for mass lost"
        ),
    }


def _figures(variables: Variables, gauges: list[str]) -> "dict[str, Figure]":
    """The maps of the last fingerprint and of the gauges' sensitivities, by their files' names."""
    from matplotlib.figure import Figure

    from jaxcitcom import plot

    values = {name: variable.values for name, variable in variables.items()}
    panels: dict[str, dict[str, np.ndarray]] = {}
    style = {"label": "share of the global mean", "limits": (0.4, 1.6)}
    if "sea_level" in values:
        level, mean = values["sea_level"][-1], values["global_mean"][-1]
        title = f"Sea level at {values['years'][-1]:g} years, whose mean rise is {mean:.3g} m"
        # Water that only moves over the land leaves the mean as it was.
        is_shift = abs(mean) < 1e-3 * np.abs(level).mean()
        panels[_NAMES[1]] = {title: level if is_shift else level / mean}
    if gauges:
        shares = values["sensitivity"] / values["mean_sensitivity"]
        panels[_NAMES[2]] = {
            f"Rise at {name} for a loss at each place": x for name, x in zip(gauges, shares, strict=True)
        }
    figures = {}
    for name, maps in panels.items():
        columns = min(len(maps), 3)
        rows = -(-len(maps) // columns)
        figures[name] = Figure((6.5 * columns, 4.3 * rows), layout="constrained")
        options: dict = {"label": "m"} if name == _NAMES[1] and is_shift else style
        for index, (title, field) in enumerate(maps.items(), 1):
            ax = figures[name].add_subplot(rows, columns, index)
            plot.map((values["longitude"], values["latitude"], field), ax, **options)
            ax.set_title(title, parse_math=False)
    return figures
