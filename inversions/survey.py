"""The made-up ice error, sites and noise that the synthetic studies of glacial rebound share."""

from typing import Any

import gia
import jax.numpy as jnp
import numpy as np
from gia import KYR, MM_PER_YEAR

import jaxcitcom as jc
from jaxcitcom import inverse

REGIONS = {"Keewatin": (-105, 60, 1100e3), "Labrador": (-72, 54, 1000e3), "Fennoscandia": (20, 64, 1200e3)}
AGES = KYR * np.array([-12, -8, -4])


def model(changes: list[str]) -> jc.LoadingModel:
    """ICE-6G_C from 20 ka, in steps of 2 kyr."""
    short = ["ice.times=[-20, -16, -14, -12, -10, -8, -6, 0]", "time.max_step=2"]
    return gia.model([*short, "time.results=[-12, -8, -4, 0]", *changes])


def ice_factor(model: jc.LoadingModel) -> inverse.IceFactor:
    return inverse.IceFactor(model.forcing.ice, -20 * KYR, REGIONS)


def sites(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes, scattered over North America and, a fifth of them, over northern Europe."""
    random, is_european = np.random.default_rng(0), np.arange(count) % 5 == 0
    longitude = random.uniform(np.where(is_european, -10, -150), np.where(is_european, 50, -35))
    sines = random.uniform(np.sin(np.radians(np.where(is_european, 48, 22))), np.sin(np.radians(82)))
    return longitude, np.degrees(np.arcsin(sines))


def predicted(result: Any, longitude: np.ndarray, latitude: np.ndarray) -> Any:
    """`[datum, site]`: sea level in metres at each of the `AGES`, and then today's uplift in mm/yr."""
    levels = [result.sea.at(longitude, latitude, age) for age in AGES]
    return jnp.stack([*levels, result.at(longitude, latitude).uplift_rate[-1] / MM_PER_YEAR])


def errors(values: np.ndarray) -> np.ndarray:
    """The standard deviation of the noise on `predicted` values: 1 m and 2 %, or 0.2 mm/yr and 3 %."""
    is_level = np.arange(len(values))[:, None] < len(AGES)
    return np.where(is_level, np.hypot(1.0, 0.02 * values), np.hypot(0.2, 0.03 * values))
