"""The obvious figures of a stored result, from its variables and their units alone."""

import functools
import typing
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import griddata
from scipy.spatial import KDTree

from jaxcitcom.materials import EARTH_RADIUS, YEAR
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.plot import canvas, maps

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

MOST_FIELDS = 24
"""The most kernels, and the most fitted parameters, that are drawn from one result."""
# The variables that get a map.
_MAPS = (
    *("geoid", "topography", "gravity_anomaly", "uplift", "uplift_rate", "relative_sea_level"),
    *("top_heat_flux", "temperature", "viscosity", "velocity_up", "velocity_z", "composition_1"),
)
# Further variables that get a map in a sector or a box.
_REGIONAL_MAPS = "top_deflection", "surface_displacement_up", "surface_displacement_z"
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


def figures(data: "Dataset") -> dict[str, Callable[[], Figure]]:
    """The figures that suit a stored result, as functions that draw them, by name. Nothing is drawn yet."""
    names = [str(name) for name in data.data_vars]
    # A kernel is known by its profile.
    kernels = [name.removesuffix("_profile") for name in names if name.endswith("_profile")][:MOST_FIELDS]
    fitted = [name for name in names if name.startswith("parameter_")][:MOST_FIELDS]
    lateral = [*_MAPS, *(() if data.attrs["geometry"] == "shell" else _REGIONAL_MAPS), *kernels]
    lateral += [name for name in fitted if "element" in data[name].dims]
    drawings = {name: functools.partial(_map, data, name) for name in lateral if _varies(data, name)}
    radial = [*_PROFILES, *(f"{name}_profile" for name in kernels)]
    radial += [name for name in fitted if data[name].ndim == 1]
    if profiles := [name for name in radial if name in data][:6]:
        drawings["profiles"] = functools.partial(_profiles, data, profiles)
    if curves := [group for group in _CURVES if group[0] in data and data[group[0]].size > 1]:
        drawings["curves"] = functools.partial(_curves, data, curves)
    return drawings  # type: ignore[return-value]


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


def _map(data: "Dataset", name: str) -> Figure:
    """Draw a map of the variable `name`, at mid-depth and at the last time.

    Sea level is relative to the last time, so it is drawn at the first.
    """
    (field, unit), title = _in_usual_units(data[name]), data[name].attrs["long_name"]
    if "time" in field.dims:
        index, (times, time_unit) = 0 if "cell_latitude" in field.dims else -1, _times(data)
        field, title = field.isel(time=index), f"{title}, at {times[index]:.4g} {time_unit}"
    field = field.isel(field_time=-1, missing_dims="ignore")
    for axis in {"level", "layer"} & set(field.dims):
        depths, length = _depths(data, data[axis])
        index = int(np.abs(depths - (depths[0] + depths[-1]) / 2).argmin())
        field, title = field.isel({axis: index}), f"{title}, at depth {depths[index]:.4g} {length}"
    if name == "viscosity":
        field, unit = typing.cast("DataArray", np.log10(field)), f"log₁₀ {unit}"
    values, limits = field.values[np.isfinite(field.values)], None
    if values.size and values.min() >= 0 and np.ptp(values) > 1e-9 * values.max():
        limits = values.min(), values.max()
    elif values.size and values.min() > 0:
        limits = 0.99 * values.min(), 1.01 * values.max()
    figure, title, cmap = Figure((7.5, 4.8), layout="constrained"), _labelled(title, ""), "RdBu_r"
    ax, cmap, (x, y, grid) = figure.add_subplot(), "viridis" if limits else cmap, _on_grid(data, field)
    if data.attrs["geometry"] != "box":
        earth = _is_si(data) and ("level" not in data or abs(data["level"].max() - EARTH_RADIUS) < 50e3)
        maps.map((x, y, grid), ax, title=title, label=unit, limits=limits, cmap=cmap, coastlines=bool(earth))
        return figure
    scale, suffix = (1e3, " (km)") if _is_si(data) else (1, "")
    canvas.paint(ax, x / scale, y / scale, grid, canvas.colour_scale(grid, limits), cmap, title, unit)
    ax.set(xlabel=f"x{suffix}", ylabel=f"y{suffix}", aspect="equal")
    return figure


def _on_grid(data: "Dataset", field: "DataArray") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put a horizontal field on a regular grid, and return its two axes and the values `[second, first]`.

    The axes are longitude and latitude in degrees, or for a box the edges of the cells in x and y.
    """
    if field.ndim == 2:
        return data[field.dims[1]].values, data[field.dims[0]].values, field.values
    geometry, (place,) = data.attrs["geometry"], field.dims
    x, y = (
        data[f"{place}_{axis}"].values for axis in ("xy" if geometry == "box" else ("longitude", "latitude"))
    )
    if geometry == "shell":
        east, north = np.arange(-180.0, 181), np.arange(-90.0, 91)
        distances, near = KDTree(unit_vector(x, y)).query(unit_vector(east, north[:, None]), min(9, len(x)))
        weights = (1 - distances[..., :-1] / (distances[..., -1:] + 1e-9)) ** 4
        return east, north, np.average(field.values[near[..., :-1]], axis=-1, weights=weights)
    if geometry == "sector":
        # The widest gap between the longitudes is the outside.
        ordered = np.sort(x % 360)
        west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
        x = west + (x - west + 1e-6) % 360 - 1e-6
    flat = min(np.ptp(x), np.ptp(y)) <= 1e-6 * max(np.ptp(x), np.ptp(y)) or place == "element"
    axes = [np.linspace(coordinate.min(), coordinate.max(), _SAMPLES) for coordinate in (x, y)]
    at = [canvas.midpoints(edges) for edges in axes] if geometry == "box" else axes
    nearest, linear = (
        griddata((x, y), field.values, (at[0], at[1][:, None]), method)
        for method in ("nearest", "nearest" if flat else "linear")
    )
    return axes[0], axes[1], np.where(np.isnan(linear), nearest, linear)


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
        else:
            ax.ticklabel_format(axis="x", scilimits=(-2, 4))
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
