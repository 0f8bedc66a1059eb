"""The CSV tables of a loading run: its stations, its sea-level records, and the misfit of each site."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxcitcom.inverse.gia import SeaLevels, StationVelocities
from jaxcitcom.inverse.places import PlacedData
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.materials import YEAR

if TYPE_CHECKING:
    from jaxcitcom.inverse.assessment import Assessment

Cell: TypeAlias = str | float | None
"""One value of a CSV table. None leaves the cell empty."""

FORMAT_VERSION = 1
_TYPES = {0: "index", -1: "marine limiting", 1: "terrestrial limiting"}
# The SI unit of a variable, with the unit of its column and the factor to that.
_STATION_UNITS = {"m": ("m", 1.0), "m s-1": ("mm/yr", 1e3 * YEAR)}


def station_table(variables: Variables) -> str:
    """CSV text with a row for each station and time, from the `station_*` variables of a result.

    Times are in years, lengths in metres and rates in mm/yr.
    """
    names, years = variables["station"].values, variables["years"].values
    columns: dict[str, np.ndarray] = {"station": np.repeat(names, len(years))}
    for name, variable in variables.items():
        if variable.dimensions == ("station",) and name != "station":
            columns[name.removeprefix("station_")] = np.repeat(variable.values, len(years))
    columns["time (yr)"] = np.tile(years, len(names))
    for name, variable in variables.items():
        if variable.dimensions == ("time", "station"):
            unit, factor = _STATION_UNITS[variable.units or ""]
            columns[f"{name.removeprefix('station_')} ({unit})"] = factor * variable.values.T.ravel()
    return _csv("stations", columns)


def velocity_table(stations: StationVelocities, predicted: np.ndarray) -> str:
    """CSV text with a row for each station, in mm/yr, which `read_station_velocities` reads back."""
    columns: dict[str, Iterable[Cell]] = {
        "station": stations.names,
        "longitude": stations.longitude,
        "latitude": stations.latitude,
    }
    for label, values in (
        ("{}", stations.observed),
        ("{}_error", stations.errors),
        ("predicted_{}", predicted),
    ):
        for name, component in zip(("east", "north", "up"), 1e3 * YEAR * values.T, strict=True):
            columns[f"{label.format(name)} (mm/yr)"] = component
    return _csv("velocities", columns)


def record_table(records: SeaLevels, predicted: np.ndarray, residuals: np.ndarray) -> str:
    """CSV text with a row for each sea-level record, which `read_sea_levels` reads back.

    `predicted` is in metres and `residuals` are in standard deviations, both `[record]`.
    """
    columns: dict[str, Iterable[Cell]] = {
        "site": records.names,
        "longitude": records.longitude,
        "latitude": records.latitude,
        "age (yr)": 0.0 - records.times / YEAR,
        "age_error (yr)": records.time_errors / YEAR,
        "type": [_TYPES[limit] for limit in records.limits],
        "sea_level (m)": records.observed,
        "lower_error (m)": records.errors[:, 0],
        "upper_error (m)": records.errors[:, 1],
        "predicted (m)": predicted,
        "residual": residuals,
    }
    return _csv("records", columns)


def site_misfits(records: SeaLevels, predicted: np.ndarray, residuals: np.ndarray) -> dict[str, list[Cell]]:
    """The misfit of each site of the sea-level records, as the columns of `misfit_table`.

    Sites are in the order of the records. `predicted` is in metres and `residuals` are in standard
    deviations, both `[record]`.

    A limit counts only by how far the prediction is on its wrong side. A record whose residual is NaN, for
    want of any error, is left out of chi-squared.
    """
    miss = predicted - records.observed
    miss = np.where(miss * records.limits < 0, 0, miss)
    sites = {name: records.names == name for name in dict.fromkeys(records.names.tolist())}
    return {
        "site": list(sites),
        "records": [int(rows.sum()) for rows in sites.values()],
        "mean miss (m)": [miss[rows].mean() for rows in sites.values()],
        "rms miss (m)": [np.sqrt(np.mean(miss[rows] ** 2)) for rows in sites.values()],
        "chi2/N": [reduced_chi_squared(residuals[rows]) for rows in sites.values()],
    }


def misfit_table(misfits: Mapping[str, Iterable[Cell]]) -> str:
    """CSV text with a row for each site, from the columns that `site_misfits` gives."""
    return _csv("misfit by site", misfits)


def reduced_chi_squared(residuals: np.ndarray) -> float | None:
    """The mean square of the finite residuals, or None if there is none."""
    finite = residuals[np.isfinite(residuals)]
    return float(np.mean(finite**2)) if finite.size else None


def score_table(assessment: "Assessment") -> str:
    """The mean square residual at each site, before an inversion and after it, as CSV text."""
    rows = []
    for use, scores in (("fitted", assessment.fitted), ("withheld", assessment.withheld)):
        for name, (data, *both) in scores.items():
            if isinstance(data, PlacedData):
                _, first, site, counts = np.unique(data.names, True, True, True)
                squares = [
                    np.bincount(site, np.mean(x.reshape(len(data), -1) ** 2, 1)) / counts for x in both
                ]
                places = data.names[first], data.longitude[first], data.latitude[first]
                rows += [(name, use, *row) for row in zip(*places, counts.tolist(), *squares, strict=True)]
    titles = "data", "use", "site", "longitude", "latitude", "count", "chi2/N at the start", "chi2/N"
    return _csv("misfit by site of an inversion", dict(zip(titles, zip(*rows, strict=True), strict=True)))


def _csv(title: str, columns: Mapping[str, Iterable[Cell]]) -> str:
    """CSV text of the named columns, under a comment with the title and the format's version."""
    text = io.StringIO()
    text.write(f"# jaxcitcom {title}; format version {FORMAT_VERSION}\n")
    table = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    table.writerow(columns)
    table.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue()


def _cell(value: Cell) -> str | float:
    """A value as it goes into a CSV cell: a float to nine digits, and empty if None or not finite."""
    if isinstance(value, str):
        # A spreadsheet would run a name that starts like a formula. The apostrophe keeps it text.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else str(value)
    if value is None or not np.isfinite(value):
        return ""
    return value if isinstance(value, int) else float(f"{value:.9g}")
