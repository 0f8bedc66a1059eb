"""The page of figures that ends an inversion: the fit by site, the model with its errors, withheld data."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.assessment import Assessment, Estimate, Score
from jaxcitcom.inverse.ice import IceFactor
from jaxcitcom.inverse.observations import Coefficients
from jaxcitcom.inverse.parameters import Layers, Splines
from jaxcitcom.inverse.places import PlacedData
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh import Mesh
from jaxcitcom.plot import canvas, curves, frames, maps
from jaxcitcom.plot.elements import extent_of

_Panel = Callable[[Axes], object]
_COLUMNS = 3
_PLAN_CELLS = 60


def report(
    assessment: Assessment, labels: Mapping[str, str] | None = None, *, surface: float | None = None
) -> Figure:
    """Draw an inversion's `inverse.assess` on one page, and return the figure.

    It shows the misfits before and after, the residuals by site or degree with withheld sites as squares, and
    each parameter with its errors. A 3-D field is shown at the depth, and ice at the time, of its largest
    change. `labels` name the parameters' quantities, and `surface` is the radius from which depths count.
    """
    if not isinstance(assessment, Assessment):
        raise InputError("a report shows what inverse.assess returns")
    estimates, fitted, withheld = assessment
    labels = {name: name for name in estimates} | dict(labels or {})
    panels: list[_Panel] = [functools.partial(_misfits, fitted, withheld)]
    panels += [functools.partial(_residuals, x, fitted.get(x), withheld.get(x)) for x in fitted | withheld]
    numbers = {labels[name]: each for name, each in estimates.items() if not each.parameter.start.ndim}
    for name, estimate in estimates.items():
        if isinstance(estimate.parameter, Layers | Splines):
            options: Any = {"covariance": estimate.covariance, "label": labels[name], "surface": surface}
            panels.append(functools.partial(curves.profile, estimate.parameter, estimate.unknowns, **options))
        elif estimate.parameter.is_lateral:
            panels += _field_panels(labels[name], estimate)
    panels += [functools.partial(_numbers, numbers)] * bool(numbers)
    columns = min(len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure((5.2 * columns, 3.9 * rows), layout="constrained")
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index))
    return figure


def _misfits(fitted: dict[str, Score], withheld: dict[str, Score], ax: Axes) -> None:
    """Draw bars of each set's mean square residual, before and after."""
    named = fitted | {f"{name}, withheld": score for name, score in withheld.items()}
    before, after = np.transpose([score.chi_squared for score in named.values()])
    rows = np.arange(len(named))
    for values, offset, label, colour in ((before, -0.2, "start", "0.7"), (after, 0.2, "inverted", "C0")):
        ax.bar_label(ax.barh(rows + offset, values, 0.4, label=label, color=colour), fmt="%.3g", padding=2)
    ax.set_yticks(rows, list(named), parse_math=False)
    ax.set(xlabel="χ² per datum", ylim=(len(named) - 0.4, -0.6), xmargin=0.15)
    ax.axvline(1, color=canvas.INK, linewidth=0.6)
    ax.legend(fontsize="small")


def _residuals(name: str, fitted: Score | None, withheld: Score | None, ax: Axes) -> None:
    """Draw one set's residuals: by site on a map, by harmonic degree, or else one by one."""
    given = {label: score for label, score in (("fitted", fitted), ("withheld", withheld)) if score}
    data = next(iter(given.values())).data
    if isinstance(data, PlacedData):
        _site_map(given, ax)
    elif isinstance(data, Coefficients):
        degree = np.nonzero(data.used)[-2]
        for label, score in given.items():
            for residuals, when in ((score.before, "start"), (score.after, label)):
                squares = [np.mean(residuals[degree == each] ** 2) for each in np.unique(degree)]
                ax.plot(np.unique(degree), np.sqrt(squares), marker=".", label=when)
        ax.set(xlabel="Degree", ylabel="Rms residual (errors)", ylim=(0, None))
    else:
        for label, score in given.items():
            ax.plot(score.after, ".", label=label)
        ax.set(xlabel="Datum", ylabel="Residual (errors)")
    ax.set_title(name.replace("_", " "), parse_math=False)
    ax.legend(fontsize="small", loc="lower left")


def _site_map(scores: dict[str, Score], ax: Axes) -> None:
    """Draw the rms residual of each site on a map: round the pole if all are far north, or of the globe."""
    sets: list[Any] = [score.data for score in scores.values()]
    is_northern = min(data.latitude.min() for data in sets) > 25
    region = (-30.0, 90.0, 66.0) if is_northern else None
    maps.map(None, ax, region=region, graticule=False)
    frame = frames.of_region(region) if region else frames.mollweide_box(*frames.GLOBE, None)
    for (label, score), data in zip(scores.items(), sets, strict=True):
        _, first, site = np.unique(data.names, return_index=True, return_inverse=True)
        squares = np.mean(score.after.reshape(len(data), -1) ** 2, axis=1)
        dots = ax.scatter(
            *frame.project(data.longitude[first], data.latitude[first]),
            c=np.sqrt(np.bincount(site, squares) / np.bincount(site)),
            s=16,
            marker="o" if label == "fitted" else "s",
            norm=TwoSlopeNorm(1, 0, 3),
            cmap="RdYlBu_r",
            edgecolors=canvas.INK,
            linewidths=0.3 if label == "fitted" else 0.8,
            label=label,
            zorder=5,
        )
    ax.figure.colorbar(dots, ax=ax, label="Rms residual (errors)", extend="max", shrink=0.7)


def _numbers(estimates: dict[str, Estimate], ax: Axes) -> None:
    """Write each parameter that is one number, with its range of one standard deviation."""
    lines = []
    for label, (parameter, unknown, covariance, _) in estimates.items():
        lines.append(f"{label}: {float(parameter.physical(unknown)):.4g}")
        if covariance is not None:
            low, high = (float(parameter.physical(unknown + x * covariance.item() ** 0.5)) for x in (-1, 1))
            lines[-1] += f"  ({low:.3g} to {high:.3g})"
    ax.text(0, 0.5, "\n".join(lines), va="center", parse_math=False)
    ax.set_axis_off()


def _field_panels(label: str, estimate: Estimate) -> list[_Panel]:
    """Panels of a lateral parameter's change from its start, of its error and of where it is constrained."""
    parameter: Any = estimate.parameter
    field, start = parameter.field(estimate.unknowns), parameter.field(parameter.start)
    unit, scale = ("log₁₀", np.log10(np.e)) if parameter.log else ("change", 1.0)
    change = scale * (jnp.log(field / start) if parameter.log else field - start)
    view = _ice_view if isinstance(parameter, IceFactor) else _mesh_view
    # A field that has not changed is shown at the depth or time where the data constrain it most.
    draw, where = view(
        parameter, estimate.maps.constrained if estimate.maps and not jnp.any(change) else change
    )
    panels: list[Callable[[Axes], object]] = [
        functools.partial(draw, change, title=f"{label}{where}", label=f"{unit} of the change", cmap="RdBu")
    ]
    if estimate.maps is not None:
        errors, constrained = estimate.maps
        style = {"title": f"{label}: error", "label": f"standard deviation, {unit}", "cmap": "viridis_r"}
        panels.append(
            functools.partial(draw, scale * errors, limits=(0, scale * float(errors.max())), **style)
        )
        style = {"title": f"{label}: constrained", "label": "share of variance removed", "cmap": "Greens"}
        panels.append(
            functools.partial(draw, constrained, limits=(0, float(constrained.max()) or 1), **style)
        )
    return panels


def _ice_view(parameter: IceFactor, change: Any) -> tuple[Callable[..., object], str]:
    """A function that maps values on the ice of the slice that changes most, and words for that time."""
    index = int(np.argmax(np.sum(np.abs(change) * parameter.has_ice * parameter.grid.areas, axis=(1, 2))))

    def draw(values: Any, ax: Axes, **style: Any) -> None:
        shown = np.where(parameter.has_ice[index], values[index], np.nan)
        maps.map((parameter.grid.longitude, parameter.grid.latitude, shown), ax, **style)

    return draw, f" at {parameter.slice_times[index] / (1e3 * YEAR):g} kyr"


def _mesh_view(parameter: Any, change: Any) -> tuple[Callable[..., object], str]:
    """A function that maps values on a mesh at the depth that changes most, and words for that depth."""
    mesh: Mesh = parameter.mesh
    is_spherical, layers = mesh.layout.grid.chart.spherical, mesh.element_shape[1]
    by_layer = jnp.sum(change.reshape(-1, layers) ** 2, axis=0) if change.ndim > 1 else np.arange(layers)
    level = float(np.mean(mesh.radii[int(np.argmax(by_layer)) :][:2]))

    def draw(values: Any, ax: Axes, **style: Any) -> None:
        values = values if values.ndim > 1 else values[:, None] * np.ones(layers, values.dtype)
        sample = functools.partial(mesh.evaluate, values)
        if is_spherical:
            maps.map(
                lambda longitude, latitude: sample(longitude, latitude, level),
                ax,
                region=extent_of(mesh),
                **style,
            )
            return
        corners = mesh.layout.length * mesh.layout.grid.positions[:, :2]
        x, y = (np.linspace(axis.min(), axis.max(), _PLAN_CELLS + 1) for axis in corners.T)
        plan = np.asarray(sample(canvas.midpoints(x), canvas.midpoints(y)[:, None], level))
        cells = ax.pcolormesh(
            x, y, plan, cmap=style["cmap"], norm=canvas.colour_scale(plan, style.get("limits"))
        )
        ax.figure.colorbar(cells, ax=ax, label=style["label"])
        ax.set_title(style["title"], parse_math=False)

    depth = mesh.radii[-1] - level
    return (
        draw,
        "" if change.ndim == 1 else f" at {depth / 1e3:.0f} km" if depth > 1e3 else f" at depth {depth:.3g}",
    )
