"""Fields on grids of longitude and latitude, with depth or time, from NetCDF 3 and 4."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.axes import (
    axis_names,
    degrees,
    identified_axes,
    is_monotonic,
    joined_eastward,
    levels,
    model_times,
    units_of,
)
from jaxcitcom.io.text.rows import FilePath, read_bytes
from jaxcitcom.io.text.vertical import vertical_kind
from jaxcitcom.materials import LonLatDepthGrid

if TYPE_CHECKING:
    import xarray as xr

MAX_GRID_VALUES = 2**27
"""Largest number of values that is read from one gridded variable, or into one ice history."""
MAX_PACKED_BYTES = 2**29
"""Largest size in bytes, once unpacked, of a gzipped NetCDF or a MATLAB file, which is read into memory."""

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": None, b"\x89HDF": "h5netcdf"}
_BOUNDS = re.compile(r".+_(bnds|bounds)", re.IGNORECASE)
# What NetCDF leaves in cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36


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


def is_netcdf(path: FilePath) -> bool:
    """Whether a file, gzipped or not, starts as NetCDF 3, CDF-5 or NetCDF 4 does."""
    return read_bytes(path, MAX_PACKED_BYTES, head=4) in _ENGINES


@contextmanager
def opened(path: FilePath) -> "Iterator[xr.Dataset]":
    """Opens a NetCDF 3 or 4 file, gzipped or not, as an xarray Dataset whose times are not decoded.

    The bounds of cells, such as lat_bnds, count as coordinates. Any error inside the `with` block, other
    than an `InputError`, is reported as damage to the file.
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
            named = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
            yield dataset.set_coords([x for x in map(str, dataset) if x in named or _BOUNDS.fullmatch(x)])
    except InputError:
        raise
    # A damaged file surfaces as almost any error from the libraries underneath.
    except Exception as error:
        raise InputError(f"the NetCDF data are damaged or cut short ({error})", path) from None


def read_maps(
    path: FilePath, variable: str | None = None, *, fill: float | None = None, timed: bool = True
) -> Maps:
    """Reads a NetCDF variable of longitude, latitude and, if `timed`, time, as `Maps` in its own units.

    `variable`, `fill` and the recognition of the axes are as in `read_grid`.

    The time's units attribute is seconds, hours, days, years, kyr or Myr, from any origin. Ages, which are
    marked by ka, Ma, BP, before, ago or the name age, become negative times. A year of a calendar of 360 or
    365 days becomes a Julian year.
    """
    with opened(path) as dataset:
        return maps_in(dataset, variable, path, fill, timed)


def maps_in(
    dataset: "xr.Dataset",
    variable: str | None,
    path: FilePath,
    fill: float | None = None,
    timed: bool | None = None,
) -> Maps:
    """As `read_maps`, from an open file. By default the variable is `timed` if it holds several maps."""
    if timed is None:
        timed = any(map(is_series, variables_named(dataset, variable)))
    third = "time" if timed else None
    array = choose_variable(dataset, variable, path, third)
    axes = identified_axes(dataset, array, path, third)
    times = model_times(dataset, axes[0].dims[0], path)[0] if timed else np.zeros(1)
    order = np.arange(len(times))
    grid = _grid(array, axes, order[::-1] if times[0] > times[-1] else order, fill, path)
    return Maps(np.sort(times), grid, units_of(array))


def lon_lat_grid(
    dataset: "xr.Dataset", array: "xr.DataArray", path: FilePath, third: str | None, fill: float | None
) -> LonLatDepthGrid:
    """A variable from `choose_variable` as a grid. `third` is "depth", or None for a map of one level."""
    axes = identified_axes(dataset, array, path, third)
    return _grid(array, axes, levels(dataset, axes[0].dims[0], path) if third else np.zeros(1), fill, path)


def attribute_text(array: "xr.DataArray") -> str:
    """The values of all of a variable's attributes, as one text."""
    return " ".join(map(str, array.attrs.values()))


def variables_named(dataset: "xr.Dataset", variable: str | None) -> "list[xr.DataArray]":
    """The variable of this name, or else those that have it in another letter case. None stands for all."""
    if variable in dataset.data_vars:
        return [dataset[variable]]
    return [x for name, x in dataset.items() if variable is None or str(name).lower() == variable.lower()]


def is_series(array: "xr.DataArray") -> bool:
    """Whether a variable holds several maps."""
    return sum(size != 1 for size in array.shape) > 2


def is_zero_masked(dataset: "xr.Dataset", variable: str | None) -> bool:
    """Whether a variable, or with None any, declares 0 as its mark of a missing value."""
    arrays = variables_named(dataset, variable)
    return any(np.all(x.encoding.get(key) == 0) for x in arrays for key in ("_FillValue", "missing_value"))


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
            found[name] = array
    if not found:
        raise InputError(f"no variable depends on just {axis_names(third)}", path)
    matches = [found[x.name] for x in variables_named(dataset, variable) if x.name in found]
    if len(matches) != 1:
        absent = f"there is no {count}-D variable {variable!r}"
        cause = "there are several variables" if variable is None else absent
        raise InputError(f"{cause}: give variable, one of {', '.join(map(str, found))}", path)
    require_size(matches[0], path)
    return matches[0]


def require_size(array: "xr.DataArray", path: FilePath | None) -> None:
    """Refuses a variable that is empty or over `MAX_GRID_VALUES`, without reading it."""
    if not 0 < array.size <= MAX_GRID_VALUES:
        raise InputError(f"{array.name} has {array.size:,} values; the limit is {MAX_GRID_VALUES:,}", path)


def filled(array: "xr.DataArray", fill: float | None, path: FilePath | None) -> np.ndarray:
    """A variable's values with `fill` for the missing ones, which are refused if it is None.

    A value is missing if it is not finite, or is what NetCDF leaves in a cell that was never written.
    """
    values = np.array(array.values, dtype=float, order="C")
    unwritten = (values > (1 - 1e-6) * _DEFAULT_FILL) & (values < (1 + 1e-6) * _DEFAULT_FILL)
    if (missing := unwritten | ~np.isfinite(values)).any():
        if fill is None:
            cause = f"{array.name} has {missing.sum()} missing values: give fill to replace them"
            raise InputError(cause, path)
        values[missing] = fill
    return values


def _grid(
    array: "xr.DataArray", axes: "list[xr.DataArray]", radius: np.ndarray, fill: float | None, path: FilePath
) -> LonLatDepthGrid:
    """Reads a variable as a `LonLatDepthGrid`, with rising axes and with `fill` for missing values.

    `axes` are from `identified_axes`. `radius` has an entry for each level, in the file's order.
    """
    nodes = [radius, degrees(axes[-2], path), degrees(axes[-1], path)]
    for axis, along in zip(axes[::-1], nodes[::-1], strict=False):
        if not is_monotonic(along):
            raise InputError(f"the coordinate {axis.name} is out of order: sort the file along it", path)
    ordered = array.compute().transpose(*(axis.dims[0] for axis in axes))
    steps = [slice(None, None, -1 if along[0] > along[-1] else 1) for along in nodes]
    values = filled(ordered[tuple(steps[-len(axes) :])], fill, path).reshape(*map(len, nodes))
    radius, latitude, longitude = (along[step] for along, step in zip(nodes, steps, strict=True))
    longitude, values = joined_eastward(longitude, values)
    try:
        return LonLatDepthGrid(longitude, latitude, radius, values, gaps=True)
    except InputError as error:
        raise InputError(str(error), path) from None
