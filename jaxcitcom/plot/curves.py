"""Radial profiles, and the curves of an inversion."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcitcom.arrays import ArrayLike, NumPyOrJax
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.driver import Fit
from jaxcitcom.inverse.lcurve import LCurve
from jaxcitcom.inverse.parameters import Layers, Splines
from jaxcitcom.inverse.sensitivity import Kernel
from jaxcitcom.materials import RadialProfile
from jaxcitcom.plot import canvas

# Width and height of a new figure, in inches.
_SIZE = 5.0, 4.8


def profile(
    parameter: Layers | Splines,
    unknowns: ArrayLike,
    ax: Axes | None = None,
    *,
    covariance: NumPyOrJax | None = None,
    others: Mapping[str, RadialProfile] | None = None,
    label: str = "Viscosity (Pa s)",
    surface: float | None = None,
) -> Axes:
    """Draw a radial parameter against depth, and return the axes.

    `covariance` of its unknowns adds a band of one standard deviation, and `others` are profiles to compare
    by name. Depth is below the radius `surface`, by default the parameter's top.
    """
    if not isinstance(parameter, Layers | Splines) or np.shape(unknowns) != parameter.start.shape:
        raise InputError("give Layers or Splines, and their own unknowns: see Problem.split")
    radius = np.linspace(parameter.radii[0], parameter.radii[-1], 2001)
    basis, ax = parameter.basis(radius), canvas.axes(ax, _SIZE)
    depth, middle = _depths(ax, radius, surface or radius[-1]), basis @ np.asarray(unknowns)
    physical: Callable[[np.ndarray], np.ndarray] = np.exp if parameter.log else np.asarray
    (line,) = ax.plot(physical(middle), depth, label="inverted")
    if covariance is not None:
        error = np.sqrt(np.sum(basis @ covariance * basis, axis=1))
        # An unconstrained layer would stretch the axis over a hundred decades.
        ends = np.clip([middle - error, middle + error], parameter.lower.min(), parameter.upper.max())
        band = physical(ends[0]), physical(ends[1])
        ax.fill_betweenx(depth, *band, color=line.get_color(), alpha=0.2, linewidth=0, label="±1σ")
    for name, other in (others or {}).items():
        ax.plot(np.asarray(other.at(radius)), depth, linestyle="--", linewidth=1, label=name)
    ax.set(xlabel=label, xscale="log" if parameter.log else "linear")
    return _with_legend(ax)


def kernel_profile(kernels: Mapping[str, Kernel], ax: Axes | None = None, *, label: str = "Kernel") -> Axes:
    """Draw each named kernel against depth, integrated over spheres and per unit depth; return the axes."""
    ax = canvas.axes(ax, _SIZE)
    for index, (name, kernel) in enumerate(kernels.items()):
        radii = kernel.mesh.radii
        depth = _depths(ax, radii, radii[-1])
        values = kernel.profile() * _unit(radii)
        ax.plot(np.repeat(values, 2), np.repeat(depth, 2)[1:-1], "--" if index % 2 else "-", label=name)
    ax.axvline(0, color=canvas.INK, linewidth=0.6)
    ax.set_xlabel(label)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return _with_legend(ax)


def convergence(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the mean square residual of each set of data against the iteration; return the axes."""
    ax = canvas.axes(ax, _SIZE)
    for (name, count), misfits in zip(fit.counts, fit.history["misfits"].T, strict=True):
        ax.plot(2 * misfits / count, marker=".", label=name)
    ax.axhline(1, color=canvas.INK, linewidth=0.6)
    ax.set(xlabel="Iteration", ylabel="χ² per datum", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(ax)


def l_curve(curve: LCurve, ax: Axes | None = None) -> Axes:
    """Draw an L-curve of penalty against misfit; return the axes.

    Each point is labelled with its factor on the penalty, and the corner is ringed.
    """
    ax = canvas.axes(ax, _SIZE)
    ax.loglog(curve.misfits, curve.norms, marker=".")
    ax.plot(curve.misfits[curve.corner], curve.norms[curve.corner], "o", color=canvas.INK, fillstyle="none")
    for factor, *place in zip(curve.factors, curve.misfits, curve.norms, strict=True):
        ax.annotate(f"{factor:.4g}", (place[0], place[1]), (5, 2), textcoords="offset points", size="small")
    ax.set(xlabel="Misfit", ylabel="Penalty at factor 1")
    return ax


def _unit(radii: np.ndarray) -> float:
    """The plotted unit of depth: 1000, for km, or 1 if the radii span too little to be in metres."""
    return 1e3 if np.ptp(radii) > 1e4 else 1.0


def _depths(ax: Axes, radii: np.ndarray, surface: float) -> np.ndarray:
    """Convert radii to depths below `surface` in the plotted unit, and make the y axis of `ax` show depth."""
    depth = (surface - radii) / _unit(radii)
    ax.set(ylim=(depth.max(), 0), ylabel="Depth (km)" if _unit(radii) > 1 else "Depth")
    return depth


def _with_legend(ax: Axes) -> Axes:
    """Add a legend whose labels are not parsed as mathematics, and return the axes."""
    for text in ax.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax
