"""A twin-corrected mesh of 12 x 8^2 elements against a plain one of 12 x 20^2, at the sites of real data."""

import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcitcom import datasets, io
from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.cases.reading import read_case
from jaxcitcom.flow.fields import sample
from jaxcitcom.inverse.gia import SeaLevels, UpliftRates
from jaxcitcom.materials import YEAR
from jaxcitcom.models.corrected import TwinCorrected

ACTIVATION = 60.0
"""The viscosity is VM5a's times exp(ACTIVATION dV/V), with SMEAN's dV/V."""
FINE = (
    "twin=false",
    "mesh.elements=20",
    "mesh.radius=[3480e3, 4371e3, 5111e3, 5701e3, 5971e3, 6151e3, 6271e3, 6311e3, 6346.6e3, 6371e3]",
    "time.max_step=4",
    "solver.tolerance=1e-3",
    "output.max_degree=32",
)
"""The changes to the case that make it the run of reference."""


def observations() -> dict[str, SeaLevels | UpliftRates]:
    """The sea levels since 15 ka and the uplift rates, with the floors on their errors that studies use."""
    records = io.read_sea_levels(datasets.fetch("gapslip"))
    records = records[(records.times >= -15e3 * YEAR) & (records.times <= 0)]
    return {
        "sea levels": records.with_floor(1 - records.times / (1e3 * YEAR), relative=0.1),
        "uplift rates": io.read_uplift_rates(datasets.fetch("schumacher2018")).with_floor(1e-3 / YEAR),
    }


def solved(changes: Sequence[str] = ()) -> tuple[Any, Any, float]:
    """The model of the case with these changes, its result, and the CPU seconds that `solve` took."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "planet jumps at|.*time steps")
        model: Any = read_case(Path(__file__).with_suffix(".toml"), changes).build(None)
        velocity = sample(model.mesh, io.read_tomography(datasets.fetch("smean")))
        model = model.scale_viscosity(np.exp(ACTIVATION * np.asarray(velocity)))
        model, began = model.centred() if isinstance(model, TwinCorrected) else model, time.process_time()
        result = jax.block_until_ready(solve(model))
    return model, result, time.process_time() - began


def in_errors(data: SeaLevels | UpliftRates, model: Any, result: Any) -> np.ndarray:
    """A result's predictions of the data, each over the error of its datum."""
    if isinstance(data, UpliftRates):
        return np.asarray(data.on(model.mesh).predict(result)) / data.errors
    return np.asarray(data.predict(result)) / data.errors.mean(axis=1)


def run() -> Iterator[Row]:
    """Rows with the rms differences from the fine run, in errors of the data, and the share of its cost.

    The corrected mesh is timed once it is compiled, as in an inversion. The fine run's time includes its
    compiling, which is a few per cent of it.
    """
    solved()
    (model, result, seconds), (fine, wanted, fine_seconds) = solved(), solved(FINE)
    for name, data in observations().items():
        reference = in_errors(data, fine, wanted)
        runs = {
            "corrected": result,
            "coarse mesh alone": result.terms.lateral,
            "twin alone": result.terms.twin,
        }
        for label, each in runs.items():
            rms = float(np.sqrt(np.mean((in_errors(data, model, each) - reference) ** 2)))
            quantity = f"{len(data)} {name}, {label} (errors)"
            yield Row(quantity, rms, 0.0, rms, 0.25) if label == "corrected" else reported(quantity, rms)
    yield Row("CPU seconds, against the fine run's", seconds, fine_seconds, seconds / fine_seconds, 0.1)
