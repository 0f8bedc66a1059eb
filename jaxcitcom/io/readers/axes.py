"""The axes of gridded data: which is longitude, latitude, depth or time, its unit, and its order."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.io.text.vertical import length_unit, thickness_unit, to_radius, vertical_kind, words
from jaxcitcom.materials import YEAR

if TYPE_CHECKING:
    import xarray as xr

_COLATITUDE = {"colatitude", "colat"}
_LATERAL_NAMES = {
    "longitude": {
        "longitude",
        "longitudes",
        "lon",
        "lons",
        "long",
        "east",
        "degreee",
        "degreese",
        "x",
        "phi",
    },
    "latitude": {"latitude", "latitudes", "lat", "lats", "north", "degreen", "degreesn", "y"} | _COLATITUDE,
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("a", "yr", "yrs", "year", "years"), YEAR),
    **dict.fromkeys(("ka", "ky", "kyr", "kyrs", "kiloyear", "kiloyears"), 1e3 * YEAR),
    **dict.fromkeys(("ma", "myr"), 1e6 * YEAR),
}
_CALENDARS = {"360_day": 360, "365_day": 365, "noleap": 365}
_AGES = {"age", "ago", "before", "bp", "ka", "ma"}


def units_of(array: "xr.DataArray") -> str:
    """A variable's units attribute, or "" if it has none."""
    return next((str(value) for key, value in array.attrs.items() if key.lower() in ("units", "unit")), "")


def metres_of(units: str, name: Hashable, path: FilePath) -> float:
    """The length in metres of the `units` of the variable `name`. It is 1 if the file states none."""
    if not (unit := thickness_unit(units)):
        raise InputError(f"{name} is in {units!r}: choose a variable in m or km", path)
    return unit


def axis_names(third: str | None) -> str:
    """The axes of a variable in words. `third` is "depth", "time", or None for a map."""
    return f"longitude, latitude and {third}" if third else "longitude and latitude"


def identified_axes(
    dataset: "xr.Dataset", array: "xr.DataArray", path: FilePath, third: str | None
) -> "list[xr.DataArray]":
    """A variable's coordinates in order: depth or time if `third` names one, then latitude, then longitude.

    The depth or time may be known by elimination.
    """
    coordinates = [_coordinate(dataset, dimension, path) for dimension in array.dims]
    roles = [_role(axis) or "vertical" for axis in coordinates]
    wanted = ["vertical", "latitude", "longitude"][third is None :]
    timed = any("time" in words(str(axis.name)) for axis in coordinates)
    if set(roles) != set(wanted) or (timed and third == "depth"):
        others = ", degrees_north and km" if third == "depth" else " and degrees_north"
        raise InputError(
            f"cannot tell {axis_names(third)} among {', '.join(str(a.name) for a in coordinates)}: "
            f"name them so, or give them the units degrees_east{others}",
            path,
        )
    return [coordinates[roles.index(role)] for role in wanted]


def is_latitude(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> bool:
    """Whether a dimension runs along latitude."""
    return _role(_coordinate(dataset, dimension, path)) == "latitude"


def lateral_axes(
    dataset: "xr.Dataset", variable: str, path: FilePath
) -> tuple[np.ndarray, np.ndarray] | None:
    """A variable's longitudes and latitudes in degrees, in the file's order, or None if it lacks them."""
    roles = {_role(axis): axis for axis in _coordinates(dataset, variable, path)}
    if not {"longitude", "latitude"} <= set(roles):
        return None
    longitude, latitude = degrees(roles["longitude"], path), degrees(roles["latitude"], path)
    if not np.all(np.abs(latitude) <= 90):
        raise InputError("its latitudes must be from -90 to 90", path)
    if not all(
        len(np.unique(axis)) == len(axis) > 1 and is_monotonic(axis) for axis in (longitude, latitude)
    ):
        raise InputError("its longitudes and its latitudes must each be 2 or more, in order", path)
    return longitude, latitude


def record_dimension(dataset: "xr.Dataset", variable: str, path: FilePath) -> Hashable:
    """The dimension along which a 3-D variable's maps follow one another: the first that is not lateral."""
    lateral = [x.dims[0] for x in _coordinates(dataset, variable, path) if _role(x) in _LATERAL_NAMES]
    dimensions = dataset[variable].dims
    return next(each for each in dimensions if len(lateral) != 2 or each not in lateral)


def degrees(axis: "xr.DataArray", path: FilePath) -> np.ndarray:
    """A longitude in degrees east, or a latitude or colatitude in degrees north, in the file's order."""
    values, units = np.asarray(axis.values, dtype=float), units_of(axis).lower()
    if length_unit(units):
        raise InputError(f"the coordinate {axis.name} is in {units}: give longitude and latitude", path)
    values = np.degrees(values) if units.startswith("rad") else values
    if _COLATITUDE.intersection(words(_label(axis))):
        return 90 - values
    values = 0.0 - values if {"west", "south"}.intersection(words(units)) else values
    # A regional grid may step from 180 to -180, or from 360 to 0, in mid-file.
    return values if is_monotonic(values) or _role(axis) != "longitude" else np.unwrap(values, period=360)


def joined_eastward(longitude: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising longitudes and their `values[..., longitude]`, starting at a region's western edge.

    Sorting cuts a region in two where longitudes wrap, and leaves the rest of the globe as one wide gap
    between the parts. The parts are joined again. Any other grid comes back as it is.
    """
    gaps = np.diff(longitude, append=longitude[0] + 360)
    start = int(gaps.argmax()) + 1
    if len(gaps) < 3 or start == len(gaps) or gaps[-1] < 0 or gaps.max() <= 1.5 * np.sort(gaps)[-2]:
        return longitude, values
    # Where both ends are one meridian, it is kept once.
    first = int(gaps[-1] < 1e-4)
    if first and start in (1, len(gaps) - 1):
        return longitude, values
    order = np.r_[start : len(gaps), first:start]
    return longitude[order] + 360 * (order < start), values[..., order]


def gridded_rows(
    text: Text, rows: list[TextRow], east: np.ndarray, north: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising longitudes and latitudes, and values `[n, latitude, longitude]`, from rows that fill a grid.

    The rows come in any order. `east` and `north` are their places in degrees, and `values` is `[n, row]`.
    """
    (longitude, i), (latitude, j) = (np.unique(column, return_inverse=True) for column in (east, north))
    text.require_distinct(rows, j * len(longitude) + i, "this place is given twice")
    if len(rows) != len(longitude) * len(latitude) or min(len(longitude), len(latitude)) < 2:
        size = f"{len(longitude)} longitudes and {len(latitude)} latitudes"
        raise text.error(f"the {len(rows)} rows do not fill the grid of their {size}", rows[-1].line)
    grid = np.empty((len(values), len(latitude), len(longitude)))
    grid[:, j, i] = values
    longitude, grid = joined_eastward(longitude, grid)
    return longitude, latitude, grid


def is_monotonic(values: np.ndarray) -> bool:
    """Whether values never fall, or never rise."""
    return bool(np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0))


def levels(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> np.ndarray:
    """The radii in metres along a dimension of depths, heights, radii or r/R, in the file's order."""
    axis = _coordinate(dataset, dimension, path)
    if "time" in words(str(axis.name)):
        raise InputError(f"the third axis is {axis.name}, and not a depth", path)
    values, units = np.asarray(axis.values, dtype=float), units_of(axis)
    if words(units) and not length_unit(units) and not {"r", "none", "dimensionless"} & set(words(units)):
        raise InputError(f"the coordinate {axis.name} is in {units!r}: give it in km or m", path)
    kind = vertical_kind(str(axis.name)) or vertical_kind(_label(axis))
    # Some files call it depth and count it upward.
    if kind == "depth" and values.max() <= 0:
        kind = "height"
    return to_radius(values, kind, length_unit(units) or length_unit(str(axis.name)), path)


def model_times(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> tuple[np.ndarray, int | None]:
    """The times in seconds along a dimension, and the year from which they count, if the units state one.

    A year of an ice-sheet model's calendar, of 360 or 365 days, becomes a Julian year.
    """
    axis = _coordinate(dataset, dimension, path)
    units = re.sub(r"^\s*(common_years?|365 ?days)\b", "years", units_of(axis).lower())
    days = _CALENDARS.get(str(axis.attrs.get("calendar")).lower()) if re.match(r"\s*[shd]", units) else None
    origin = re.search(r"since\s+(-?\d+)", units)
    times = _seconds(axis, units, path) * (YEAR / (86400 * days) if days else 1)
    return times, int(origin[1]) if origin else None


def is_age(axis: "xr.DataArray") -> bool:
    """Whether a coordinate's name or units say that it counts back from the present."""
    return bool(_AGES.intersection(words(f"{units_of(axis).lower()} {_label(axis)}")))


def _seconds(axis: "xr.DataArray", units: str, path: FilePath) -> np.ndarray:
    """The values in seconds of a time coordinate in these lower-case `units`, with ages as negative times."""
    values = np.asarray(axis.values, dtype=float)
    unit = next((_SECONDS[word] for word in words(units) if word in _SECONDS), None)
    # A multiple, as in "1000 years", must not pass for the plain unit.
    if unit is None or not set(words(units)[:1]) <= {*_SECONDS, "julian"} or not units.strip()[0].isalpha():
        cause = f"the time {axis.name} has the units {units_of(axis)!r}: give it years, kyr, days or seconds"
        raise InputError(f"{cause}, or for ages ka or 'years BP'", path)
    if not is_monotonic(values):
        raise InputError(f"the coordinate {axis.name} is out of order: sort the file along it", path)
    if is_age(axis) and values.max() > 0:
        return -values * unit
    if values[0] > max(values[-1], 0):
        cause = f"the time {axis.name} falls from {values[0]:g} to {values[-1]:g}"
        raise InputError(f"{cause}: add BP to its units if these are ages, or else sort the file", path)
    return values * unit


def _coordinates(dataset: "xr.Dataset", variable: str, path: FilePath) -> "list[xr.DataArray]":
    """The coordinates of those of a variable's dimensions that have one."""
    along = {x.dims[0] for x in dataset.variables.values() if x.ndim == 1 and x.dtype.kind in "iuf"}
    return [_coordinate(dataset, each, path) for each in dataset[variable].dims if each in along]


def _coordinate(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> "xr.DataArray":
    """The variable that gives positions along a dimension, whether or not it has the dimension's name."""
    along = [dataset[name] for name, variable in dataset.variables.items() if variable.dims == (dimension,)]
    along = [axis for axis in along if axis.dtype.kind in "iuf"]
    if not along:
        raise InputError(f"the dimension {dimension} has no coordinate values", path)
    axis = max(along, key=lambda axis: (_role(axis) is not None, axis.name == dimension))
    if not np.isfinite(axis.values).all():
        raise InputError(f"the coordinate {axis.name} has missing values", path)
    return axis.reset_coords(drop=True).load()


def _label(axis: "xr.DataArray") -> str:
    """A coordinate's name, standard_name and long_name as one text."""
    return " ".join(str(part) for part in (axis.name, *map(axis.attrs.get, ("standard_name", "long_name"))))


def _role(axis: "xr.DataArray") -> str | None:
    """Whether a coordinate is "longitude", "latitude" or "vertical", or None if nothing about it tells."""
    # Units come first, as in CF: they are the one clue that is never a matter of taste.
    for clue in (units_of(axis), str(axis.name), _label(axis), str(axis.attrs.get("axis", ""))):
        for role, names in _LATERAL_NAMES.items():
            if names.intersection(words(clue) + words(clue.lower())):
                return role
        if clue != units_of(axis) and (vertical_kind(clue) or "z" in words(clue)):
            return "vertical"
    return "vertical" if length_unit(units_of(axis)) or "positive" in axis.attrs else None
