"""The maps and the cross-section that a case can ask for. In parallel, all processes draw them together."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcitcom import plot
from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.cases.schema.properties import Section
from jaxcitcom.convection.series import Series
from jaxcitcom.errors import InputError
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.plot import canvas
from jaxcitcom.quantities import quantities

_SAMPLES = 181
_MAP_UNITS = {"m": ("m", 1), "m s-1": ("mm/yr", 1e3 * YEAR), "m s-2": ("mGal", 1e5)}
"""For an SI unit, the unit in which a map shows it, and the factor to that."""


def flow_map(model: FlowSetup, result: FlowResult, name: str, si: bool) -> Figure:
    """A map of the flow result's field `name`, such as "geoid". A sector or box shows its topography."""
    units, title, _ = quantities("flow harmonics")[name]
    unit, scale = _MAP_UNITS[units] if si else ("", 1)
    field = getattr(result, name) * scale if model.mesh.is_global else result.top_deflection
    return surface_map(model.mesh, field, title.capitalize(), unit, coastlines=si)


def loading_map(mesh: Mesh, result: LoadingResult, name: str, index: int, when: str, earth: bool) -> Figure:
    """A map of the uplift or the geoid in m, or of its rate in mm/yr, at the result's time `index`.

    `name` is the result's field, `when` is the time as text for the title, and `earth` adds coastlines.
    """
    unit, scale = _MAP_UNITS[quantities("loading harmonics")[name].units]
    if mesh.is_global:
        field = getattr(result, name)[index]
    else:
        field = (result.surface_displacement if name == "uplift" else result.surface_velocity)[:, index, 2]
    title = f"{name.replace('_', ' ').capitalize()} at {when}"
    return surface_map(mesh, field * scale, title, unit, coastlines=earth)


def sea_map(sea: SeaLevel, ice: IceHistory, name: str, index: int, when: str, earth: bool) -> Figure:
    """A map of the topography if that is `name`, or else of relative sea level, at the time `index`.

    `when` is the time as text for the title, and `earth` adds coastlines.
    """
    figure = Figure((7.5, 4.8), layout="constrained")
    ax = figure.add_subplot()
    if name == "topography":
        plot.topography_map(sea, ice, sea.times[index], ax, title=f"Topography at {when}", coastlines=earth)
        return figure
    level = np.asarray(sea.relative[index])
    # The deep hollows under the ice would leave the rest of the globe in one colour.
    limit = 1.5 * np.percentile(np.abs(level), 90) or None
    grid, title = (sea.longitude, sea.latitude, level), f"Relative sea level at {when}"
    plot.map(grid, ax, title=title, label="m", limits=limit, coastlines=earth)
    return figure


def station_curves(times: np.ndarray, unit: str, names: list[str], uplift: np.ndarray) -> Figure:
    """A figure of `uplift` `[time, station]`, in metres, against `times` in the named `unit`."""
    figure = Figure((7.5, 4.8), layout="constrained")
    ax = figure.add_subplot(xlabel=f"Time ({unit})", ylabel="Uplift (m)")
    for text in ax.legend(ax.plot(times, uplift, marker="."), names).get_texts():
        text.set_parse_math(False)
    return figure


def series_curves(series: Series, length: float, unit: str, kelvin: bool) -> Figure:
    """A figure of a convection run's heat flow, rms velocity and mean temperature against time.

    `unit` names the unit of time, and is blank in a nondimensional case. `length` is that unit in the model's
    units, and `kelvin` says whether temperatures are in K.
    """
    figure, time = Figure((7, 8), layout="constrained"), series.time / length
    heat, speed, warmth = figure.subplots(3, sharex=True)
    scale, kind = (1e3, "heat_flux") if unit else (1, "nusselt")
    for side in ("top", "bottom"):
        heat.plot(time, scale * getattr(series, f"{side}_{kind}"), label=side.capitalize())
    heat.set_ylabel("Heat flux (mW/m²)" if unit else "Nusselt number")
    heat.legend()
    speed.plot(time, series.rms_velocity * (100 * YEAR if unit else 1))
    speed.set_ylabel("Rms velocity" + " (cm/yr)" * bool(unit))
    warmth.plot(time, series.mean_temperature)
    warmth.set(xlabel=f"Time ({unit})" if unit else "Time", ylabel="Mean temperature" + " (K)" * kelvin)
    return figure


def surface_map(mesh: Mesh, field: Any, title: str, unit: str, coastlines: bool) -> Figure:
    """A map of harmonics on a shell, or of values `[column]` on a sector or box."""
    figure = Figure((7.5, 4.8), layout="constrained")
    ax, grid = figure.add_subplot(), mesh.layout.grid
    s, t = (np.linspace(edges[0], edges[-1], _SAMPLES) for edges in (grid.s_edges, grid.t_edges))
    if not grid.chart.spherical:
        x, y = s * mesh.layout.length, t * mesh.layout.length
        values = np.asarray(mesh.evaluate(field, canvas.midpoints(x), canvas.midpoints(y)[:, None]))
        canvas.paint(ax, x, y, values, canvas.colour_scale(values, None), "RdBu_r", title, unit)
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        return figure
    if not mesh.is_global:
        longitude, latitude = np.degrees(t), 90 - np.degrees(s)
        field = longitude, latitude, mesh.evaluate(field, longitude, latitude[:, None])
    plot.map(field, ax, title=title, label=unit, coastlines=coastlines)
    return figure


def flow_section(model: FlowModel, result: FlowResult, section: Section, si: bool) -> Figure:
    """A figure of the density anomaly, the viscosity and the upward velocity on a vertical section."""
    mesh, figure = model.mesh, Figure((15, 6) if section.full_circle else (7, 11), layout="constrained")
    density, viscosity = model.density_values(), model.viscosity_values()
    first, second, third = figure.subplots(1, 3) if section.full_circle else figure.subplots(3)
    limits = []

    def anomaly(*place: np.ndarray) -> NumPyOrJax:
        return mesh.evaluate(density, *place)

    def log_viscosity(*place: np.ndarray) -> np.ndarray:
        values = np.log10(mesh.evaluate(viscosity, *place))
        limits.extend([values.min() - 0.01, values.max() + 0.01])
        return values

    def upward(*place: np.ndarray) -> np.ndarray:
        return np.asarray(mesh.evaluate(result.velocity, *place))[..., 2] * (100 * YEAR if si else 1)

    units = ("kg/m³", "log₁₀ Pa s", "cm/yr") if si else ("", "log₁₀", "")
    draw_section(mesh, anomaly, section, first, title="Density anomaly", label=units[0])
    draw_section(mesh, log_viscosity, section, second, title="Viscosity", label=units[1], cmap="viridis")
    second.collections[0].set_clim(*limits)
    draw_section(mesh, upward, section, third, title="Upward velocity", label=units[2])
    return figure


def check_section(mesh: Mesh, section: Section) -> None:
    """Refuses, without compiling anything, a section that would leave the mesh."""
    if section.full_circle and not mesh.is_global:
        raise InputError("only a whole shell has a full circle")

    def inside(*place: np.ndarray) -> np.ndarray:
        locate(mesh.layout, *(axis[0] for axis in place))
        return np.zeros_like(place[0])

    draw_section(mesh, inside, section, Figure().add_subplot())


def draw_section(
    mesh: Mesh,
    sample: Callable[[np.ndarray, np.ndarray, np.ndarray], NumPyOrJax],
    section: Section,
    ax: Axes,
    **options: Any,
) -> None:
    """Draws a field on `ax` along the section, through the whole depth of the mesh.

    `sample` gives the field at (longitude, latitude, radius), or (x, y, z) in a box. `options` go to
    `plot.section` or `plot.box_section`.
    """
    start, end, levels = ((pair[0], pair[-1]) for pair in (section.start, section.end, mesh.radii.tolist()))
    if mesh.layout.grid.chart.spherical:
        plot.section(sample, start, end, levels, ax, full_circle=section.full_circle, **options)
    else:
        plot.box_section(sample, start, end, levels, ax, **options)
