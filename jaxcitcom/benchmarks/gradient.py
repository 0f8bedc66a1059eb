"""The time and memory of a gradient through ice, moving shorelines, rotation and 3-D viscosity.

The gradient is that of a misfit of sea level and uplift, by the viscosity of every element and by the ice in
every cell of ICE-6G_C. Times are CPU seconds of compiled programs, and memory is what XLA sets aside.
"""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom import datasets
from jaxcitcom.api import solve
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.io import read_bed, read_ice
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.materials import YEAR, earth_model
from jaxcitcom.mesh import SphericalShell
from jaxcitcom.models.loading import LoadingModel

KYR = 1e3 * YEAR
DEPTHS = np.array([2885.5, 2000, 1260, 670, 420, 220, 100, 60, 0]) * 1e3
"""The depths of the mesh's element boundaries in metres, from the bottom up."""
MAX_STEPS = KYR / 2, KYR / 8, KYR / 32
"""The longest time step of each run. Time is measured on the first."""
MOST_FORWARD_RUNS = 3.0
_SITES = np.array([(-76.5, 56.5), (18.0, 63.0), (-59.5, 13.1)]).T
"""The longitudes and latitudes of Richmond Gulf, Angermanland and Barbados."""


def thinned_ice6g(ages: np.ndarray) -> tuple[IceHistory, np.ndarray]:
    """The slices of ICE-6G_C at these falling `ages` in kyr, and its bed today in metres."""
    folder = datasets.fetch("ice6g-c")
    ice = read_ice(folder)
    kept = np.abs(ice.times + KYR * ages[:, None]).argmin(axis=1)
    thinned = IceHistory(ice.times[kept], ice.longitude, ice.latitude, np.asarray(ice.thickness)[kept])
    return thinned, read_bed(folder, ice)


def sea_level_model(elements: int, max_step: float) -> LoadingModel:
    """The last 24 kyr of ICE-6G_C on VM5a, whose viscosity varies laterally by a factor of 100.

    The first of its two passes starts from today's bed, so that no run of the twin counts as forward time.
    """
    planet, (ice, bed) = earth_model("VM5a"), thinned_ice6g(np.arange(24, -1, -2))
    model = LoadingModel(
        SphericalShell(elements, planet.radius - DEPTHS),
        planet,
        Forcing(ice=ice, ocean=MovingShorelines(bed, initial_topography=bed)),
        KYR * np.array([-16, -8, 0]),
        max_step=max_step,
        rotation=Rotation(0.94),
    )
    return model.scale_viscosity(
        lambda p: 10 ** (np.cos(np.radians(p.latitude)) ** 2 * np.sin(np.radians(3 * p.longitude)))
    )


def misfit(changes: tuple[Array, Array], model: LoadingModel) -> Array:
    """The squares of sea level in m and of uplift in m/kyr, after changes of ln(viscosity) and of the ice."""
    result = solve(model.perturbed("viscosity", changes[0]).perturbed("ice", changes[1]))
    assert result.sea is not None
    return jnp.sum(result.sea.at(*_SITES) ** 2) + jnp.sum((KYR * result.at(*_SITES).uplift_rate[-1]) ** 2)


def run(elements: int = 6) -> Iterator[Row]:
    """Rows with a gradient's cost in forward runs, and the growth of its memory beside the steps' root."""
    sizes: list[tuple[int, float]] = []
    for max_step in MAX_STEPS:
        model = sea_level_model(elements, max_step)
        steps, changes = model.step_count, (np.zeros(model.mesh.element_shape), model.no_change("ice", False))
        arguments = jax.device_put((changes, model))
        # A program that never runs needs no quick machine code, and its buffers are the same without.
        options: Any = {"xla_backend_optimization_level": 0} if sizes else None
        gradient = jax.jit(jax.value_and_grad(misfit)).lower(*arguments).compile(options)
        if not sizes:
            forward = jax.jit(misfit).lower(*arguments).compile()
            # The programs take turns, so that other work on the machine slows both alike.
            seconds = np.min([[_seconds(own, arguments) for own in (forward, gradient)] for _ in range(2)], 0)
            yield reported(f"{steps} steps: CPU seconds of a forward run", seconds[0])
            ratio = seconds[1] / seconds[0]
            yield Row(
                f"{steps} steps: value and gradient, in forward runs", ratio, 1.0, ratio, MOST_FORWARD_RUNS
            )
        megabytes = gradient.memory_analysis().temp_size_in_bytes / 1e6  # type: ignore[union-attr]
        yield reported(f"{steps} steps: a gradient's memory, MB", megabytes)
        if sizes:
            fewer, less = sizes[-1]
            power = np.log(megabytes / less) / np.log(steps / fewer)
            yield Row(f"{fewer} to {steps} steps: power of memory's growth", power, 0.5, max(power, 0), 0.5)
        sizes.append((steps, megabytes))


def _seconds(program: jax.stages.Compiled, arguments: tuple[object, ...]) -> float:
    """The CPU seconds of one call, or NaN if a solve failed and so may have stopped early."""
    began = time.process_time()
    found = jax.block_until_ready(program(*arguments))
    seconds = time.process_time() - began
    return seconds if all(np.isfinite(part).all() for part in jax.tree.leaves(found)) else np.nan
