"""The marginal densities and the traces of Markov chains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxcitcom.plot import canvas

MAX_ROWS = 24
"""The most unknowns in one figure. Of more, evenly spaced ones are drawn."""


def marginals_and_traces(draws: np.ndarray, labels: Sequence[str]) -> Figure:
    """A figure with a row for each unknown of `draws[chain, draw, unknown]`: its histogram, and its trace.

    Each chain has a colour, and the grey histogram is that of all chains together.
    """
    shown = np.linspace(0, len(labels) - 1, min(len(labels), MAX_ROWS)).round().astype(int)
    figure = Figure(figsize=(9, 0.5 + 1.4 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, squeeze=False, width_ratios=[2, 3])
    for (marginal, trace), index in zip(rows, shown, strict=True):
        values = draws[..., index]
        edges = marginal.hist(values.ravel(), 24, density=True, color="0.85")[1]
        for chain in values:
            marginal.hist(chain, edges, density=True, histtype="step", linewidth=0.7)
            trace.plot(chain, linewidth=0.5, alpha=0.8)
        marginal.axvline(np.median(values), color=canvas.INK, linewidth=0.8)
        marginal.set(xlabel=labels[index], yticks=[])
        trace.set_xlim(0, values.shape[1] - 1)
    rows[0, 0].set_title("Posterior density and median")
    rows[0, 1].set_title("Trace of each chain")
    rows[-1, 1].set_xlabel("Draw")
    return figure
