"""Fields on grids of longitude and latitude, with depth or time, from NetCDF 3 and 4."""

import io
import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath, read_bytes
from jaxcitcom.io.text.vertical import length_unit, to_radius, vertical_kind, words
from jaxcitcom.materials import YEAR, LonLatDepthGrid

if TYPE_CHECKING:
    import xarray as xr

MAX_GRID_VALUES = 2**27
"""Largest number of values that is read from one gridded variable, or into one ice history."""
MAX_PACKED_BYTES = 2**29
"""Largest size in bytes, once unpacked, of a gzipped NetCDF or a MATLAB file, which is read into memory."""

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": None, b"\x89HDF": "h5netcdf"}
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
    "latitude": {
        "latitude",
        "latitudes",
        "lat",
        "lats",
        "north",
        "degreen",
        "degreesn",
        "y",
        "colatitude",
        "colat",
    },
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("a", "yr", "yrs", "year", "years"), YEAR),
    **dict.fromkeys(("ka", "ky", "kyr", "kyrs", "kiloyear", "kiloyears"), 1e3 * YEAR),
    **dict.fromkeys(("ma", "myr"), 1e6 * YEAR),
}
_CALENDARS = {"360_day": 360, "365_day": 365, "noleap": 365}
_AGES = {"age", "ago", "before", "bp", "ka", "ma"}
# What NetCDF leaves in cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36


def is_netcdf(path: FilePath) -> bool:
    """Whether a file, gzipped or not, starts as NetCDF 3, CDF-5 or NetCDF 4 does."""
    return read_bytes(path, MAX_PACKED_BYTES, head=4) in _ENGINES


def read_grid_and_units(
    path: FilePath, variable: str | None, fill: float | None
) -> tuple[LonLatDepthGrid, str]:
    """Reads a 3-D variable on longitude and latitude as `read_grid` does, and its units, or "" if none."""
    with opened(path) as dataset:
        array = choose_variable(dataset, variable, path, "depth")
        return lon_lat_grid(dataset, array, path, "depth", fill), units_of(array)


def lon_lat_grid(
    dataset: "xr.Dataset", array: "xr.DataArray", path: FilePath, third: str | None, fill: float | None
) -> LonLatDepthGrid:
    """A variable from `choose_variable` as a grid. `third` is "depth", or None for a map of one level."""
    axes = _axes(dataset, array, path, third)
    return _grid(array, axes, _radius(axes[0], path) if third else np.zeros(1), fill, path)


def levels(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> np.ndarray:
    """The radii in metres along a vertical dimension, in the file's order."""
    axis = _coordinate(dataset, dimension, path)
    if "time" in words(str(axis.name)):
        raise InputError(f"the third axis is {axis.name}, and not a depth", path)
    return _radius(axis, path)


def filled(array: "xr.DataArray", fill: float | None, path: FilePath) -> np.ndarray:
    """A variable's values with `fill` for the missing ones, which are refused if it is None."""
    values = np.asarray(array.values, dtype=float)
    missing = is_missing(values)
    if missing.any() and fill is None:
        raise InputError(f"{array.name} has {missing.sum()} missing values: give fill to replace them", path)
    return values if fill is None else np.where(missing, fill, values)


class Maps(NamedTuple):
    """A series of longitude-latitude maps of one variable.

    Attributes:
        times: the rising times `[map]` in seconds.
        grid: the values `[map, latitude, longitude]`. Map i is the level whose radius is i.
        units: the variable's units attribute, or "" if it has none.
    """

    times: np.ndarray
    grid: LonLatDepthGrid
    units: str


def read_maps(
    path: FilePath, variable: str | None = None, *, fill: float | None = None, timed: bool = True
) -> Maps:
    """Reads a NetCDF variable of longitude, latitude and, if `timed`, time, as `Maps` in its own units.

    `variable`, `fill` and the recognition of the axes are as in `read_grid`.

    The time's units attribute is seconds, days, years, kyr or Myr, from any origin. Ages, which are marked
    by ka, Ma, BP, before, ago or the name age, become negative times. A year of a calendar of 360 or 365 days
    becomes a Julian year.
    """
    third = "time" if timed else None
    with opened(path) as dataset:
        array = choose_variable(dataset, variable, path, third).load()
        axes = _axes(dataset, array, path, third)
        times = model_times(dataset, axes[0].dims[0], path)[0] if timed else np.zeros(1)
    order = np.arange(len(times))
    grid = _grid(array, axes, order[::-1] if times[0] > times[-1] else order, fill, path)
    return Maps(np.sort(times), grid, units_of(array))


def describe_maps(path: FilePath) -> dict[str, tuple[bool, str]]:
    """By lower-case name, whether each NetCDF variable holds several maps, and its attributes as one text."""
    with opened(path) as dataset:
        return {
            str(name).lower(): (array.squeeze().ndim > 2, " ".join(map(str, array.attrs.values())))
            for name, array in dataset.data_vars.items()
        }


def is_zero_masked(path: FilePath, variable: str | None) -> bool:
    """Whether a variable, or with None any, declares 0 as its mark of a missing value."""
    with opened(path) as dataset:
        arrays = (
            x for name, x in dataset.data_vars.items() if (variable or str(name)).lower() == str(name).lower()
        )
        return any(
            np.all(x.encoding.get(key) == 0) for x in arrays for key in ("_FillValue", "missing_value")
        )


def is_latitude(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> bool:
    """Whether a dimension runs along latitude."""
    return _role(_coordinate(dataset, dimension, path)) == "latitude"


def lateral_axes(
    dataset: "xr.Dataset", variable: str, path: FilePath
) -> tuple[np.ndarray, np.ndarray] | None:
    """A variable's longitudes and latitudes in degrees, in the file's order, or None if it lacks them."""
    along = {
        axis.dims[0] for axis in dataset.variables.values() if axis.ndim == 1 and axis.dtype.kind in "iuf"
    }
    found = [
        _coordinate(dataset, dimension, path) for dimension in dataset[variable].dims if dimension in along
    ]
    roles = {_role(axis): axis for axis in found}
    if not {"longitude", "latitude"} <= set(roles):
        return None
    longitude, latitude = _degrees(roles["longitude"], path), _degrees(roles["latitude"], path)
    if {"colatitude", "colat"}.intersection(words(_label(roles["latitude"]))):
        latitude = 90 - latitude
    if not (np.isfinite(longitude).all() and np.all(np.abs(latitude) <= 90)):
        raise InputError("its longitudes must be finite, and its latitudes from -90 to 90", path)
    longitude = longitude if _is_monotonic(longitude) else np.unwrap(longitude, period=360)
    if not all(
        len(np.unique(axis)) == len(axis) > 1 and _is_monotonic(axis) for axis in (longitude, latitude)
    ):
        raise InputError("its longitudes and its latitudes must each be 2 or more, in order", path)
    return longitude, latitude


def _grid(
    array: "xr.DataArray", axes: list[Any], radius: np.ndarray, fill: float | None, path: FilePath
) -> LonLatDepthGrid:
    """A loaded variable as a `LonLatDepthGrid`, with rising axes and with `fill` for missing values.

    `axes` are the coordinates from `_identify`. `radius` has an entry for each level, in the file's order.
    """
    values = filled(array.transpose(*(axis.dims[0] for axis in axes)), fill, path)
    if len(axes) == 2:
        values, axes = values[None], [None, *axes]

    latitude, longitude = _degrees(axes[1], path), _degrees(axes[2], path)
    if {"colatitude", "colat"}.intersection(words(_label(axes[1]))):
        latitude = 90 - latitude
    # A regional grid may step from 180 to -180, or from 360 to 0, in mid-file.
    if not _is_monotonic(longitude):
        longitude = np.unwrap(longitude, period=360)
    nodes = [radius, latitude, longitude]
    for index, axis in enumerate(axes):
        if not _is_monotonic(nodes[index]):
            raise InputError(f"the coordinate {axis.name} is out of order: sort the file along it", path)
        if nodes[index][0] > nodes[index][-1]:
            nodes[index], values = nodes[index][::-1], np.flip(values, index)
    try:
        return LonLatDepthGrid(nodes[2], nodes[1], nodes[0], np.ascontiguousarray(values), gaps=True)
    except InputError as error:
        raise InputError(str(error), path) from None


def is_missing(values: np.ndarray) -> np.ndarray:
    """Whether each value is not finite, or is what NetCDF leaves in a cell that was never written."""
    return ~np.isfinite(values) | (np.abs(values / _DEFAULT_FILL - 1) < 1e-6)


def _is_monotonic(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0))


def _axes(
    dataset: "xr.Dataset", array: "xr.DataArray", path: FilePath, third: str | None
) -> "list[xr.DataArray]":
    """The coordinates of a variable, loaded and in the order of `_identify`."""
    return _identify([_coordinate(dataset, dimension, path) for dimension in array.dims], path, third)


@contextmanager
def opened(path: FilePath) -> "Iterator[xr.Dataset]":
    """Opens a NetCDF 3 or 4 file, gzipped or not, as an xarray Dataset whose times are not decoded.

    Any error inside the `with` block, other than an `InputError`, is reported as damage to the file.
    """
    import xarray as xr

    engine = _ENGINES.get(read_bytes(path, MAX_PACKED_BYTES, head=4))
    if engine is None:
        raise InputError("this is not NetCDF 3 or 4 (convert CDF-5 with `nccopy -k nc4`)", path)
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        source = io.BytesIO(read_bytes(path, MAX_PACKED_BYTES)) if stream.read(2) == b"\x1f\x8b" else file
    try:
        with (
            warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
            xr.open_dataset(source, engine=engine, decode_times=False, decode_timedelta=False) as dataset,
        ):
            yield dataset
    except InputError:
        raise
    # A damaged file surfaces as almost any error from the libraries underneath.
    except Exception as error:
        raise InputError(f"the NetCDF data are damaged or cut short ({error})", path) from None


def choose_variable(
    dataset: "xr.Dataset", variable: str | None, path: FilePath, third: str | None
) -> "xr.DataArray":
    """The numeric variable of this name, or with None the only one, that has the right number of axes.

    That number is three if `third` is "depth" or "time", and two if it is None.
    """
    found, count = {}, 3 if third else 2
    for name, array in dataset.data_vars.items():
        # Axes of length one, such as a time, do not count; a single depth does.
        spare = [d for d in array.dims if array.sizes[d] == 1]
        spare.sort(key=lambda d: (vertical_kind(str(d)) is not None) == (third == "depth"))
        array = array.squeeze(spare[: max(array.ndim - count, 0)])
        if array.ndim == count and array.dtype.kind in "iuf":
            found[str(name)] = array
    if not found:
        raise InputError(f"no variable depends on just {_axis_names(third)}", path)
    matches = [name for name in found if variable is None or name.lower() == variable.lower()]
    matches = [variable] if variable in found else matches
    if len(matches) != 1:
        absent = f"there is no {count}-D variable {variable!r}"
        cause = "there are several variables" if variable is None else absent
        raise InputError(f"{cause}: give variable, one of {', '.join(found)}", path)
    array = found[matches[0]]
    if not 0 < array.size <= MAX_GRID_VALUES:
        raise InputError(f"{array.name} has {array.size:,} values; the limit is {MAX_GRID_VALUES:,}", path)
    return array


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


def units_of(array: "xr.DataArray") -> str:
    """A variable's units attribute, or "" if it has none."""
    return next((str(value) for key, value in array.attrs.items() if key.lower() in ("units", "unit")), "")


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


def _axis_names(third: str | None) -> str:
    return f"longitude, latitude and {third}" if third else "longitude and latitude"


def _identify(coordinates: "list[xr.DataArray]", path: FilePath, third: str | None) -> "list[xr.DataArray]":
    """The coordinates in order: depth or time if `third` names one, then latitude, then longitude.

    The depth or time may be known by elimination.
    """
    roles = [_role(axis) or "vertical" for axis in coordinates]
    wanted = ["vertical", "latitude", "longitude"][third is None :]
    timed = any("time" in words(str(axis.name)) for axis in coordinates)
    if set(roles) != set(wanted) or (timed and third == "depth"):
        others = ", degrees_north and km" if third == "depth" else " and degrees_north"
        raise InputError(
            f"cannot tell {_axis_names(third)} among {', '.join(str(a.name) for a in coordinates)}: "
            f"name them so, or give them the units degrees_east{others}",
            path,
        )
    return [coordinates[roles.index(role)] for role in wanted]


def model_times(dataset: "xr.Dataset", dimension: Hashable, path: FilePath) -> tuple[np.ndarray, int | None]:
    """The times in seconds along a dimension, and the year from which they count, if the units state one.

    A year of an ice-sheet model's calendar, of 360 or 365 days, becomes a Julian year.
    """
    axis = _coordinate(dataset, dimension, path)
    units = re.sub(r"^\s*(common_years?|365 ?days)\b", "years", units_of(axis))
    days = _CALENDARS.get(str(axis.attrs.get("calendar")).lower()) if re.match(r"\s*[sd]", units) else None
    times = _seconds(axis.assign_attrs(units=units), path) * (YEAR / (86400 * days) if days else 1)
    origin = re.search(r"since\s+(-?\d+)", units)
    return times, int(origin[1]) if origin else None


def _seconds(axis: "xr.DataArray", path: FilePath) -> np.ndarray:
    """A time coordinate's values in seconds, with ages as negative times."""
    values, units = np.asarray(axis.values, dtype=float), units_of(axis).lower()
    unit = next((_SECONDS[word] for word in words(units) if word in _SECONDS), None)
    # A multiple, as in "1000 years", must not pass for the plain unit.
    if unit is None or not set(words(units)[:1]) <= {*_SECONDS, "julian"} or not units.strip()[0].isalpha():
        cause = f"the time {axis.name} has the units {units_of(axis)!r}: give it years, kyr, days or seconds"
        raise InputError(f"{cause}, or for ages ka or 'years BP'", path)
    if not _is_monotonic(values):
        raise InputError(f"the coordinate {axis.name} is out of order: sort the file along it", path)
    if _AGES.intersection(words(f"{units} {_label(axis)}")) and values.max() > 0:
        return -values * unit
    if values[0] > max(values[-1], 0):
        cause = f"the time {axis.name} falls from {values[0]:g} to {values[-1]:g}"
        raise InputError(f"{cause}: add BP to its units if these are ages, or else sort the file", path)
    return values * unit


def _degrees(axis: "xr.DataArray", path: FilePath) -> np.ndarray:
    """A longitude's or latitude's values in degrees, converted if its units are radians."""
    values, units = np.asarray(axis.values, dtype=float), units_of(axis).lower()
    if length_unit(units):
        raise InputError(f"the coordinate {axis.name} is in {units}: give longitude and latitude", path)
    return np.degrees(values) if units.startswith("rad") else values


def _radius(axis: "xr.DataArray", path: FilePath) -> np.ndarray:
    """A vertical coordinate's values as radii in metres, whether they are depths, heights, radii or r/R."""
    values, units = np.asarray(axis.values, dtype=float), units_of(axis)
    if words(units) and not length_unit(units) and not {"r", "none", "dimensionless"} & set(words(units)):
        raise InputError(f"the coordinate {axis.name} is in {units!r}: give it in km or m", path)
    kind = vertical_kind(str(axis.name)) or vertical_kind(_label(axis))
    # Some files call it depth and count it upward.
    if kind == "depth" and values.max() <= 0:
        kind = "height"
    return to_radius(values, kind, length_unit(units) or length_unit(str(axis.name)), path)
