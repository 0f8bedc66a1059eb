"""The maps and the cross-section that a case can ask for. In parallel, all processes draw them together."""

import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any

import jax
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
from jaxcitcom.io.writers.grids import OutputGrid
from jaxcitcom.io.writers.refined import refined_places
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import locate
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.plot import canvas
from jaxcitcom.plot.elements import extent_of
from jaxcitcom.plot.grids import disc_grid, grid_map
from jaxcitcom.plot.sections import place_name
from jaxcitcom.quantities import quantities

_Place = tuple[float, float, float]
_SAMPLES = 181
_MAP_UNITS = {"m": ("m", 1), "m s-1": ("mm/yr", 1e3 * YEAR), "m s-2": ("mGal", 1e5)}
"""For an SI unit, the unit in which a map shows it, and the factor to that."""


def flow_map(model: FlowSetup, result: FlowResult, name: str, si: bool) -> Figure:
    """A map of the flow result's field `name`, such as "geoid". A sector or box shows its topography.

    Below it is a map of each refined place, where a shell's topography too is the mesh's own.
    """
    mesh, (units, title, _) = model.mesh, quantities("flow harmonics")[name]
    unit, scale = _MAP_UNITS[units] if si else ("", 1)
    figure, ax, panels = _with_panels(mesh)
    if mesh.is_global:
        plot.map(getattr(result, name) * scale, ax, title=title.capitalize(), label=unit, coastlines=si)
    else:
        _surface_map(mesh, result.top_deflection, ax, title.capitalize(), unit, si, si)
    for place, panel in panels:
        grid, heading = place_grid(mesh, place), _place_title(mesh, place)
        if mesh.is_global and name != "topography":
            values = jax.tree.map(np.asarray, getattr(result, name)).at(*grid.places) * scale
        else:
            values = _at_nodes(mesh, result.top_deflection, grid)
            heading += ",\nwithout self-gravitation" * (mesh.is_global and model.self_gravitation)
        grid_map(grid, values, panel, heading, unit, si=si, coastlines=si, region=place, flat=_is_box(mesh))
    return figure


def loading_map(
    mesh: Mesh, result: LoadingResult, name: str, index: int, when: str, earth: bool, closer: list[np.ndarray]
) -> Figure:
    """A map of the uplift or the geoid in m, or of its rate in mm/yr, at the result's time `index`.

    `name` is the result's field, `when` is the time as text for the title, and `earth` adds coastlines.
    `closer` has the field's values on the `place_grid` of each refined place, whose maps go below.
    """
    (figure, ax, panels), (title, unit, scale) = _with_panels(mesh), _loading_labels(name, when)
    if mesh.is_global:
        plot.map(getattr(result, name)[index] * scale, ax, title=title, label=unit, coastlines=earth)
    else:
        field = (result.surface_displacement if name == "uplift" else result.surface_velocity)[:, index, 2]
        _surface_map(mesh, field * scale, ax, title, unit, True, earth)
    _draw_places(mesh, panels, [values * scale for values in closer], unit, earth)
    return figure


def sea_map(
    model: LoadingSetup,
    sea: SeaLevel,
    name: str,
    index: int,
    when: str,
    earth: bool,
    closer: list[np.ndarray],
) -> Figure:
    """A map of the topography if that is `name`, or else of relative sea level, at the time `index`.

    The other arguments are as in `loading_map`. The topography needs no `closer` values.
    """
    (figure, ax, panels), ice = _with_panels(model.mesh), model.forcing.ice
    if name == "topography" and ice is not None:
        draw = functools.partial(plot.topography_map, sea, ice, sea.times[index], coastlines=earth)
        draw(ax, title=f"Topography at {when}")
        for place, panel in panels:
            draw(panel, title=_place_title(model.mesh, place), region=place)
        return figure
    level = np.asarray(sea.relative[index])
    # The deep hollows under the ice would leave the rest of the globe in one colour.
    limit = 1.5 * np.percentile(np.abs(level), 90) or None
    title, unit, _ = _loading_labels(name, when)
    plot.map(
        (sea.longitude, sea.latitude, level), ax, title=title, label=unit, limits=limit, coastlines=earth
    )
    _draw_places(model.mesh, panels, closer, unit, earth)
    return figure


def loading_grid_map(
    mesh: Mesh, grid: OutputGrid, values: np.ndarray, name: str, when: str, earth: bool
) -> Figure:
    """A map of the `values` of a loading result on a user's grid. The rest is as in `loading_map`."""
    ax, (title, unit, scale) = Figure((6, 6), layout="constrained").add_subplot(), _loading_labels(name, when)
    grid_map(grid, values * scale, ax, title, unit, flat=_is_box(mesh), coastlines=earth)
    return canvas.fit_figure(ax)


def place_grid(mesh: Mesh, place: Sequence[float]) -> OutputGrid:
    """The grid on which one of the mesh's `refined_places` is drawn."""
    return disc_grid(place, extent_of(mesh) if _is_box(mesh) else None)


def _loading_labels(name: str, when: str) -> tuple[str, str, float]:
    """The title of a loading case's map, its unit, and the factor from SI to that."""
    if name == "sea_level":
        return f"Relative sea level at {when}", *_MAP_UNITS["m"]
    title = f"{name.replace('_', ' ').capitalize()} at {when}"
    return title, *_MAP_UNITS[quantities("loading harmonics")[name].units]


def _with_panels(mesh: Mesh) -> tuple[Figure, Axes, list[tuple[_Place, Axes]]]:
    """A figure with axes for a map of the whole mesh, and under them axes for each refined place."""
    places = [(first, second, radius) for first, second, radius in refined_places(mesh).tolist()]
    rows, columns = -(-len(places) // 2), min(len(places), 2)
    figure = Figure((9 if columns > 1 else 7.5, 4.8 + 4.4 * rows), layout="constrained")
    if not places:
        return figure, figure.add_subplot(), []
    whole, parts = typing.cast(np.ndarray, figure.subfigures(2, height_ratios=[4.8, 4.4 * rows]))
    panels = [(place, parts.add_subplot(rows, columns, i)) for i, place in enumerate(places, 1)]
    return figure, whole.add_subplot(), panels


def _draw_places(
    mesh: Mesh, panels: list[tuple[_Place, Axes]], closer: list[np.ndarray], unit: str, earth: bool
) -> None:
    """Draws each refined place's values, given on its `place_grid`, in its panel."""
    for (place, ax), values in zip(panels, closer, strict=True):
        title = _place_title(mesh, place)
        grid_map(
            place_grid(mesh, place),
            values,
            ax,
            title,
            unit,
            coastlines=earth,
            region=place,
            flat=_is_box(mesh),
        )


def _is_box(mesh: Mesh) -> bool:
    return not mesh.layout.grid.chart.spherical


def _place_title(mesh: Mesh, place: _Place) -> str:
    """The title of a refined place's map."""
    return (
        f"Refined near {place_name(*map(round, place[:2]))}"
        if mesh.layout.grid.chart.spherical
        else "Refined"
    )


def _at_nodes(mesh: Mesh, field: NumPyOrJax, grid: OutputGrid) -> np.ndarray:
    """A field `[column]` at a grid's nodes, with NaN at those off the mesh."""
    values, inside = np.full(grid.shape, np.nan), grid.within(mesh)
    values[inside] = mesh.evaluate(field, *grid.places[:, inside])
    return values


def _surface_map(
    mesh: Mesh, field: NumPyOrJax, ax: Axes, title: str, unit: str, si: bool, earth: bool
) -> None:
    """Draws values `[column]` over the whole of a sector or box. `earth` adds coastlines."""
    first, second = (np.linspace(*ends, _SAMPLES) for ends in extent_of(mesh) or ())
    grid, flat = OutputGrid(first, second), _is_box(mesh)
    grid_map(grid, _at_nodes(mesh, field, grid), ax, title, unit, flat=flat, si=si, coastlines=earth)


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
