"""NetCDF variables on projected grids, as PISM, Yelmo, ISMIP6 and BedMachine write them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import ProjectedGrid, projection_text
from jaxcitcom.io.readers.axes import units_of
from jaxcitcom.io.readers.grids import filled, require_size
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.io.text.vertical import length_unit, words
from jaxcitcom.materials import EARTH_RADIUS

if TYPE_CHECKING:
    import xarray as xr

_AXIS_NAMES = {"x": {"x", "xc", "easting"}, "y": {"y", "yc", "northing"}}
_PROJECTION_KEYS = (
    "crs_wkt",
    "spatial_ref",
    "epsg_code",
    "epsg",
    "proj",
    "proj4",
    "proj4text",
    "proj4_string",
)
# The usual grids of Antarctica and of Greenland.
_USUAL = ("EPSG:3031", "EPSG:3413")
# The largest distance, in cells, between a file's latitudes and longitudes and those of its projection.
_TOLERANCE = 0.1
# The check of a projection reads at most this many rows, and as many columns.
_CHECKED = 200


def is_projected(dataset: "xr.Dataset", variable: str) -> bool:
    """Whether a variable lies on axes x and y that are lengths, and not longitude and latitude."""
    axes = _plane_axes(dataset, variable)
    if len(axes) < 2:
        return False
    if any(units_of(axis) for axis in axes):
        return all(length_unit(units_of(axis)) for axis in axes)
    mapped = "grid_mapping" in dataset[variable].attrs and bool(_stated(dataset, variable))
    return mapped or np.abs(axes[0].values).max() > 361 or np.abs(axes[1].values).max() > 181


def projected_grid(
    dataset: "xr.Dataset", variable: str, projection: str | None = None, path: FilePath | None = None
) -> tuple[ProjectedGrid, np.ndarray]:
    """The grid of a variable, and its values `[..., y, x]` with NaN for missing ones.

    The arguments are those of `projected_array`.
    """
    grid, array = projected_array(dataset, variable, projection, path)
    require_size(array, path)
    return grid, filled(array, np.nan, path)


def projected_array(
    dataset: "xr.Dataset", variable: str, projection: str | None = None, path: FilePath | None = None
) -> "tuple[ProjectedGrid, xr.DataArray]":
    """The grid of a variable, and the variable, not yet read, as `[..., y, x]` with both axes rising.

    The axes are in km or m. Without units, they are in km if they stay under 20,000.

    Args:
        projection: what `pyproj.CRS` takes. It is refused if it contradicts the file's own 2-D latitudes and
            longitudes. By default the projection is the one in the file's attributes. Where those are
            missing or contradict the latitudes, it is the polar stereographic one that fits the latitudes.
        path: the file, for error messages.
    """
    try:
        axes = _plane_axes(dataset, variable)
        if len(axes) < 2:
            raise InputError(f"{variable} has no axes x and y with coordinate values")
        x, y = (_metres(axis) for axis in axes)
        plane = [axis.dims[0] for axis in axes[::-1]]
        falling = {name: slice(None, None, -1) for name, v in zip(plane, (y, x), strict=True) if v[0] > v[-1]}
        dataset = dataset.isel(falling)
        x, y = (values[::-1] if values[0] > values[-1] else values for values in (x, y))
        places = _places(dataset, variable, plane, x, y)
        grid = _choose(x, y, projection, [] if projection else _stated(dataset, variable), places)
    except InputError as error:
        raise InputError(str(error), path) from None
    return grid, dataset[variable].transpose(..., *plane)


def _plane_axes(dataset: "xr.Dataset", variable: str) -> "list[xr.DataArray]":
    """The coordinates x and y of a variable, in that order, as far as it has them."""
    along = [
        dataset[name]
        for name, axis in dataset.variables.items()
        if axis.ndim == 1 and axis.dims[0] in dataset[variable].dims and axis.dtype.kind in "iuf"
    ]

    def is_axis(axis: "xr.DataArray", role: str) -> bool:
        named = _AXIS_NAMES[role].intersection(words(str(axis.name)))
        return bool(named) or axis.attrs.get("standard_name") == f"projection_{role}_coordinate"

    found = [next((axis for axis in along if is_axis(axis, role)), None) for role in "xy"]
    return [axis for axis in found if axis is not None]


def _metres(axis: "xr.DataArray") -> np.ndarray:
    """The values of an axis x or y in metres."""
    values, units = np.asarray(axis.values, dtype=float), units_of(axis)
    if units and not length_unit(units):
        raise InputError(f"the coordinate {axis.name} is in {units!r}: give it in km or m")
    return values * (length_unit(units) or (1e3 if np.abs(values).max() < 2e4 else 1.0))


def _stated(dataset: "xr.Dataset", variable: str) -> list[str]:
    """The projections that a file's attributes state, with that of the variable's grid mapping first."""
    import pyproj

    named = dataset[variable].attrs.get("grid_mapping")
    mappings = [v.attrs for name, v in dataset.variables.items() if name == named]
    mappings = mappings or [v.attrs for v in dataset.variables.values() if "grid_mapping_name" in v.attrs]
    found = []
    for attributes in (*mappings, dataset.attrs):
        lower = {str(key).lower(): value for key, value in attributes.items()}
        for key in _PROJECTION_KEYS:
            with suppress(KeyError, InputError):
                text = str(lower[key]).strip()
                found.append(projection_text(f"EPSG:{text}" if text.isdigit() else text))
        # Some files put the parallel of true scale where CF wants the pole, which pyproj would not notice.
        polar = lower.get("grid_mapping_name") == "polar_stereographic"
        with suppress(KeyError, TypeError, ValueError, pyproj.exceptions.CRSError):
            if not polar or abs(float(lower.get("latitude_of_projection_origin", 90))) == 90:
                found.append(projection_text(pyproj.CRS.from_cf(dict(attributes))))
    return found


def _places(
    dataset: "xr.Dataset", variable: str, plane: list, x: np.ndarray, y: np.ndarray
) -> np.ndarray | None:
    """x, y, longitude and latitude `[4, point]` of cells all over the grid, or None if the file has none."""
    strides = [slice(None, None, 1 + len(axis) // _CHECKED) for axis in (y, x)]
    maps = {
        " ".join([str(name), str(v.attrs.get("standard_name", ""))]): v
        for name, v in dataset.variables.items()
        if set(v.dims) == set(plane) and name != variable
    }
    angles = []
    for names in ({"lon", "longitude"}, {"lat", "latitude"}):
        found = next((v for label, v in maps.items() if names.intersection(words(label))), None)
        if found is None:
            return None
        values = np.asarray(found.transpose(*plane)[*strides].values, dtype=float)
        angles.append(np.degrees(values) if str(found.attrs.get("units")).startswith("rad") else values)
    places = np.stack([*np.meshgrid(x[strides[1]], y[strides[0]]), *angles]).reshape(4, -1)
    places = places[:, np.isfinite(places[2]) & (np.abs(places[3]) <= 90)]
    # A model that was given no projection writes zeros.
    return places if places.size and np.ptp(places[3]) > 0 else None


def _choose(
    x: np.ndarray, y: np.ndarray, given: str | None, stated: list[str], places: np.ndarray | None
) -> ProjectedGrid:
    """The grid in the `given` projection, or else in the first that reproduces the file's `places`."""
    if places is None:
        if not (given or stated):
            raise InputError("the file does not state its projection: give projection, such as 'EPSG:3031'")
        return ProjectedGrid.around(x, y, given or stated[0])

    def miss(projection: str) -> float:
        """The largest distance in metres from the file's places. Under 10 m it is the file's rounding."""
        plane = ProjectedGrid.around(x, y, projection).to_plane(*places[2:])
        return max(np.nan_to_num(np.hypot(*(np.array(plane) - places[:2])).max(), nan=np.inf), 10.0)

    choices = [given] if given else [*stated, min((*_USUAL, *_fitted(x, y, places)), key=miss)]
    for projection in choices:
        grid = ProjectedGrid.around(x, y, projection)
        if miss(projection) <= _TOLERANCE * min(grid.spacing):
            return grid
    off = f"puts cells up to {miss(choices[0]) / 1e3:.4g} km from the file's own latitudes and longitudes"
    if given:
        raise InputError(f"the projection {given} {off}: correct it, or leave it out")
    cause = f"the projection in the attributes {off}" if stated else "the file does not state its projection"
    raise InputError(f"{cause}, and no polar stereographic one fits the latitudes: give projection")


def _fitted(x: np.ndarray, y: np.ndarray, places: np.ndarray) -> Iterator[str]:
    """The polar stereographic projections of WGS 84 and of a sphere that best fit a file's `places`.

    Two such projections about one pole differ by a scale, a turn and a shift: a complex linear map.
    """
    pole = np.copysign(90, places[3].mean())
    for figure in ("+ellps=WGS84", f"+R={EARTH_RADIUS:.0f}"):
        plain = f"+proj=stere +lat_0={pole:g} {figure}"
        u, v = ProjectedGrid.around(x, y, plain).to_plane(*places[2:])
        if np.isfinite([u, v]).all():
            factor, shift = np.polyfit(u + 1j * v, places[0] + 1j * places[1], 1)
            meridian = -np.sign(pole) * np.angle(factor, deg=True)
            shifts = f"+x_0={shift.real:.1f} +y_0={shift.imag:.1f}"
            yield f"{plain} +lon_0={meridian:.6f} +k_0={max(abs(factor), 1e-8):.8f} {shifts}"
