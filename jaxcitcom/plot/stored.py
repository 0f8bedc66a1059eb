"""The obvious figures of a stored result, from its variables and their units alone."""

import functools
import re
import textwrap
import typing
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import griddata
from scipy.spatial import KDTree

from jaxcitcom.errors import InputError
from jaxcitcom.io.writers.grids import OutputGrid
from jaxcitcom.materials import EARTH_RADIUS, YEAR
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.plot import canvas, frames
from jaxcitcom.plot.elements import outlines_of
from jaxcitcom.plot.frames import Region
from jaxcitcom.plot.grids import disc_grid, grid_map

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

MOST_FIELDS = 24
"""The most kernels, and the most fitted parameters, that are drawn from one result."""
# The variables that get a map.
_MAPS = (
    *("geoid", "topography", "gravity_anomaly", "uplift", "uplift_rate", "relative_sea_level", "sea_level"),
    *("top_heat_flux", "temperature", "viscosity", "velocity_up", "velocity_z", "composition_1"),
    *("bed_change", "sea_surface_change"),
)
# Further variables that get a map in a sector or a box.
_REGIONAL_MAPS = "top_deflection", "surface_displacement_up", "surface_displacement_z"
# The variables on the grids of regional ice that get a map.
_ICE_REGION_MAPS = r"region\d+_(relative_sea_level|topography)"
# For a map of harmonics, the variable with the same field on the mesh, which a refined place needs.
_ON_MESH = {
    "uplift": "surface_displacement_up",
    "uplift_rate": "surface_velocity_up",
    "topography": "top_deflection",
}
# The variables that are drawn against depth.
_PROFILES = "temperature", "viscosity"
# The variables that are drawn against time or iteration. Each group shares a panel.
_CURVES = (
    ("top_nusselt", "bottom_nusselt"),
    ("rms_velocity",),
    ("mean_temperature",),
    ("love_h", "love_k", "love_l"),
    ("station_uplift",),
    ("barystatic_sea_level",),
    ("total_dissipation",),
    ("objective",),
)
# For a stored unit, the factor that converts it to the plotted unit, and that unit's name.
_UNITS = {"m s-2": (1e5, "mGal"), "m s-1": (1e3 * YEAR, "mm/yr"), "W m-2": (1e3, "mW/m²"), "1": (1, "")}
# The number of points along each axis of the grid to which a regional field is interpolated.
_SAMPLES = 361


class MapOptions(NamedTuple):
    """How the maps of a stored result are drawn.

    Attributes:
        region, graticule: as in `map`. A box's only regions are its refined places, (x, y, radius).
        elements: whether the edges of the mesh's elements are drawn.
    """

    region: Region | None = None
    graticule: bool | None = None
    elements: bool = False


def figures(data: "Dataset", options: MapOptions | None = None) -> dict[str, Callable[[], Figure]]:
    """The figures that suit a stored result, as functions that draw them, by name. Nothing is drawn yet.

    With a region there are only its maps, named NAME-north, NAME-south or NAME-region. Otherwise each refined
    place adds the maps NAME-refined1, NAME-refined2 and so on.
    """
    options = options or MapOptions()
    # A fingerprint and a posterior have no mesh, and so state no geometry. Their planet is whole.
    data = data.assign_attrs(geometry=data.attrs.get("geometry", "shell"))
    _check(data, options)
    names = [str(name) for name in data.data_vars]
    # A kernel is known by its profile.
    kernels = [name.removesuffix("_profile") for name in names if name.endswith("_profile")][:MOST_FIELDS]
    fitted = [name for name in names if name.startswith("parameter_")][:MOST_FIELDS]
    lateral = [*_MAPS, *(() if data.attrs["geometry"] == "shell" else _REGIONAL_MAPS), *kernels]
    lateral += [name for name in fitted if "element" in data[name].dims]
    places = np.reshape(data.attrs.get("refined_places", ()), (-1, 3)).tolist()
    regions: dict[str, Region | None] = {"": None}
    regions |= {f"-refined{i}": tuple(place) for i, place in enumerate(places, 1)}
    if options.region is not None:
        regions = {f"-{options.region if isinstance(options.region, str) else 'region'}": options.region}
    shown = [name for name in lateral if _varies(data, name)]
    on_ice_grids = [name for name in names if re.fullmatch(_ICE_REGION_MAPS, name)]
    shown += ["mesh"] * (options.elements or "corner" in data.dims)
    drawings = {
        name + suffix: functools.partial(_map, data, name, options._replace(region=region))
        for suffix, region in regions.items()
        for name in shown
    }
    suffix = next(iter(regions))
    drawings |= {name + suffix: functools.partial(_map, data, name, options) for name in on_ice_grids}
    if options.region is not None:
        return drawings  # type: ignore[return-value]
    radial = [*_PROFILES, *(f"{name}_profile" for name in kernels)]
    radial += [name for name in fitted if data[name].ndim == 1]
    if profiles := [name for name in radial if name in data][:6]:
        drawings["profiles"] = functools.partial(_profiles, data, profiles)
    if curves := [group for group in _CURVES if group[0] in data and data[group[0]].size > 1]:
        drawings["curves"] = functools.partial(_curves, data, curves)
    return drawings  # type: ignore[return-value]


def _check(data: "Dataset", options: MapOptions) -> None:
    """Refuses options that do not suit this result."""
    if data.attrs["geometry"] == "box" and (options.region is not None or options.graticule):
        raise InputError("a box is not on the globe, so its maps have no region and no graticule")
    if options.elements and "connectivity" not in data:
        raise InputError("this result holds no mesh whose elements could be drawn")
    if options.region is not None:
        frames.of_region(options.region)


def _varies(data: "Dataset", name: str) -> bool:
    """Whether the result has the variable `name` to map. Viscosity counts only if it varies laterally."""
    if name not in data or name != "viscosity":
        return name in data
    return bool((data[name].max("element") > 1.0001 * data[name].min("element")).any())


def _is_si(data: "Dataset") -> bool:
    """Whether the stored result is in SI units."""
    return data.attrs["unit_system"] == "SI"


def _in_usual_units(field: "DataArray") -> tuple["DataArray", str]:
    """A stored variable converted to its customary unit, such as mGal or mm/yr, and the name of that unit."""
    unit = field.attrs.get("units", "")
    factor, unit = _UNITS.get(unit, (1, unit))
    return field * factor, unit


def _labelled(text: str, unit: str) -> str:
    """A capitalised label "Text (unit)". Dollar signs are escaped, so they are not read as mathematics."""
    return (text[:1].upper() + text[1:] + (unit and f" ({unit})")).replace("$", r"\$")


def _depths(data: "Dataset", levels: "DataArray") -> tuple[np.ndarray, str]:
    """The depths of radii or heights `levels` below the top, and their unit: "km" if SI, else empty."""
    top = data["level"].max() if "level" in data else EARTH_RADIUS if _is_si(data) else np.max(levels)
    depths = float(top) - np.asarray(levels)
    return (depths / 1e3, "km") if _is_si(data) else (depths, "")


def _times(data: "Dataset") -> tuple[np.ndarray, str]:
    """The result's times in a unit that suits them, from s to Myr, and the unit's name, empty unless SI."""
    times = data["time"].values
    if not _is_si(data):
        return times, ""
    units = ("Myr", 1e6 * YEAR), ("kyr", 1e3 * YEAR), ("years", YEAR), ("days", 86400), ("s", 0)
    name, length = next(unit for unit in units if np.abs(times).max() >= 2 * unit[1])
    return times / (length or 1), name


def _map(data: "Dataset", name: str, options: MapOptions) -> Figure:
    """Draw a map of the variable `name`, or of the elements alone if that is "mesh"."""
    geometry, region = data.attrs["geometry"], options.region
    outlines = outlines_of(_corners(data), geometry) if options.elements or name == "mesh" else None
    window, limits = _window(data, region), None
    if name in data:
        if region is not None and "corner" in data.dims and _ON_MESH.get(name) in data:
            name = _ON_MESH[name]
        field, title, unit = _slice(data, name)
        grid, values = _on_grid(data, field, window)
        limits = _positive_limits(field.values if region is None else values)
    else:
        grid, values, title, unit = window or _whole_grid(data), None, "Surface elements", ""
    radius = data["level"].max() if "level" in data else data.attrs.get("planet_radius", EARTH_RADIUS)
    ax = Figure((7.5, 4.8) if region is None else (6, 6), layout="constrained").add_subplot()
    grid_map(
        *(grid, values, ax, textwrap.fill(_labelled(title, ""), 75 if region is None else 52), unit),
        flat=geometry == "box",
        si=_is_si(data),
        limits=limits,
        cmap="viridis" if limits else "RdBu_r",
        coastlines=bool(_is_si(data) and abs(radius - EARTH_RADIUS) < 50e3),
        region=region,
        graticule=options.graticule,
        outlines=outlines,
    )
    return canvas.fit_figure(ax)


def _slice(data: "Dataset", name: str) -> tuple["DataArray", str, str]:
    """The variable `name` at mid-depth and at the last time, with a title and the name of its unit.

    Sea level is relative to the last time, so it is taken at the first, and so is the bed's topography.
    """
    field, title = data[name], data[name].attrs["long_name"]
    if "time" in field.dims:
        index = 0 if name.endswith(("relative_sea_level", "topography")) else -1
        times, time_unit = _times(data)
        field, title = field.isel(time=index), f"{title}, at {times[index]:.4g} {time_unit}"
    field, unit = _in_usual_units(field.isel(field_time=-1, missing_dims="ignore"))
    for axis in {"level", "layer"} & set(field.dims):
        depths, length = _depths(data, data[axis])
        index = int(np.abs(depths - (depths[0] + depths[-1]) / 2).argmin())
        field, title = field.isel({axis: index}), f"{title}, at depth {depths[index]:.4g} {length}"
    if name == "viscosity":
        field, unit = typing.cast("DataArray", np.log10(field)), f"log₁₀ {unit}"
    return field, title, unit


def _positive_limits(values: np.ndarray) -> tuple[float, float] | None:
    """The ends of a colour scale for values that are never negative, or None for any others."""
    values = values[np.isfinite(values)]
    if values.size and values.min() >= 0 and np.ptp(values) > 1e-9 * values.max():
        return values.min(), values.max()
    return (0.99 * values.min(), 1.01 * values.max()) if values.size and values.min() > 0 else None


def _places(data: "Dataset", place: str) -> np.ndarray:
    """The longitudes and latitudes, or x and y, `[2, ...]` of each "column", "element" or "corner".

    A sector's longitudes are continuous across the date line.
    """
    geometry = data.attrs["geometry"]
    x, y = (
        data[f"{place}_{axis}"].values for axis in ("xy" if geometry == "box" else ("longitude", "latitude"))
    )
    if geometry == "sector":
        # The widest gap between the longitudes is the outside.
        ordered = np.sort(x.ravel() % 360)
        west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
        x = west + (x - west + 1e-6) % 360 - 1e-6
    return np.array([x, y])


def _corners(data: "Dataset") -> np.ndarray:
    """The two coordinates `[2, element, corner]` round each of the result's elements."""
    if "corner" in data.dims:
        return _places(data, "corner")
    order = int(data.attrs["element_order"])
    return _places(data, "column")[:, data["connectivity"].values[:, [0, order, -1, -1 - order]]]


def _whole_grid(data: "Dataset") -> OutputGrid:
    """A regular grid over the whole of the result's mesh."""
    if data.attrs["geometry"] == "shell":
        return OutputGrid(np.arange(-180.0, 181), np.arange(-90.0, 91))
    first, second = (np.linspace(axis.min(), axis.max(), _SAMPLES) for axis in _places(data, "column"))
    return OutputGrid(first, second)


def _window(data: "Dataset", region: Region | None) -> OutputGrid | None:
    """A regular grid that holds a region, or None if there is none or it is too large for one."""
    if region is None:
        return None
    if data.attrs["geometry"] == "box":
        x, y = _places(data, "column")
        return disc_grid(np.array(region).tolist(), ((x.min(), x.max()), (y.min(), y.max())))
    frame = frames.of_region(region)
    return None if frame.has_seam else disc_grid((*frame.center, frame.reach))


def _on_grid(data: "Dataset", field: "DataArray", window: OutputGrid | None) -> tuple[OutputGrid, np.ndarray]:
    """A regular grid, and a horizontal field on it. A field of the mesh goes on `window`, if given."""
    if field.ndim == 2:
        projection = data["crs"].attrs.get("projection") if "crs" in data else None
        if (stated := f"{str(field.dims[0]).removesuffix('_y')}_projection") in data:
            projection = str(data[stated].item())
        return OutputGrid(data[field.dims[1]].values, data[field.dims[0]].values, projection), field.values
    geometry, grid, values = data.attrs["geometry"], window or _whole_grid(data), field.values
    places = _places(data, str(field.dims[0]))
    if geometry == "shell" and not window:
        distances, near = KDTree(unit_vector(*places)).query(unit_vector(*grid.places), min(9, len(values)))
        weights = (1 - distances[..., :-1] / (distances[..., -1:] + 1e-9)) ** 4
        return grid, np.average(values[near[..., :-1]], axis=-1, weights=weights)
    if grid.plane:
        # The far side of the globe goes to infinity.
        places = np.clip(grid.plane.to_plane(*places), -1e9, 1e9)
    spans = np.ptp(places, axis=1)
    stepped = spans.min() <= 1e-6 * spans.max() or field.dims[0] == "element"
    nearest, linear = (
        griddata(places.T, values, (grid.first, grid.second[:, None]), method)
        for method in ("nearest", "nearest" if stepped else "linear")
    )
    values = np.where(np.isnan(linear), nearest, linear)
    if geometry == "sector" and window:
        (west, south), (east, north) = (end(_places(data, "column"), axis=1) for end in (np.min, np.max))
        longitude, latitude = grid.places
        values[((longitude - west) % 360 > east - west) | (latitude < south) | (latitude > north)] = np.nan
    return grid, values


def _profiles(data: "Dataset", names: list[str]) -> Figure:
    """Draw each named variable against depth in a panel, as its median and range if it varies laterally."""
    figure = Figure((1 + 3.2 * len(names), 4.8), layout="constrained")
    for name, ax in zip(names, figure.subplots(1, len(names), sharey=True, squeeze=False)[0], strict=True):
        field, unit = _in_usual_units(data[name].isel(field_time=-1, missing_dims="ignore"))
        depths, length = _depths(data, data[field.dims[-1]])
        if field.ndim == 2:
            lateral = field.dims[:1]
            ax.fill_betweenx(depths, field.min(lateral), field.max(lateral), alpha=0.25, label="Range")
            field = field.median(lateral)
        if "bottom of each layer" in data[field.dims[0]].attrs.get("long_name", ""):
            ax.step(np.append(field, field[-1]), np.append(depths, 0), where="pre")
        else:
            ax.plot(field, depths, "." * ("layer" in field.dims) + "-", label="Median")
        if ax.collections:
            ax.legend()
        words = name.removeprefix("parameter_").removesuffix("_profile").replace("_", " ")
        ax.set_xlabel(_labelled(words, unit), labelpad=14)
        if field.min() > 0 and name.endswith("viscosity") and field.max() > 10 * field.min():
            ax.set_xscale("log")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            ax.ticklabel_format(axis="x", scilimits=(-2, 4))
            ax.locator_params(axis="x", nbins=4)
    figure.axes[0].set_ylabel(_labelled("depth", length))
    figure.axes[0].invert_yaxis()
    return figure


def _curves(data: "Dataset", groups: Sequence[tuple[str, ...]]) -> Figure:
    """Draw variables against time or iteration, with one panel for each group of names."""
    figure = Figure((7, 1.2 + 2.2 * len(groups)), layout="constrained")
    times, time_unit = _times(data) if "time" in data else (np.arange(data.sizes["iteration"]), None)
    for names, ax in zip(groups, figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0], strict=True):
        for name in names:
            field, unit = _in_usual_units(data[name])
            labels = field["station"].values if "station" in field.dims else [data[name].attrs["long_name"]]
            for label, line in zip(labels, ax.plot(times, field), strict=True):
                line.set_label(_labelled(str(label), ""))
        words = [word for word in names[0].split("_") if all(word in name.split("_") for name in names)]
        ax.set_ylabel(_labelled(" ".join(words) + " number" * (len(names) > 1), unit))
        if 1 < len(ax.lines) <= 12:
            ax.legend()
    figure.axes[-1].set_xlabel("Iteration" if time_unit is None else _labelled("time", time_unit))
    return figure
