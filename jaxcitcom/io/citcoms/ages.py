"""CitcomS's files for each million years: surface velocity, temperature and age, and viscosity factors."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.citcoms.keys import Keys
from jaxcitcom.materials import YEAR

MAX_VALUES = 2**28


class Clock(NamedTuple):
    """In Myr: the age at the start, and the longest that the run can last."""

    age: float
    reach: float


class Series:
    """`ends` gathers the times in Myr after which the files of some series are missing."""

    def __init__(self, keys: Keys, nodes: Nodes, clock: Clock) -> None:
        self._keys, self._nodes, self._clock = keys, nodes, clock
        self.ends: dict[str, float] = {}

    def surface(self, key: str, names: list[str], unit: float = 1.0, timed: bool = True) -> Any:
        """A Dataset of these columns, from files with a row for each node of the surface."""
        times, values = self._read(key, self._nodes.shape[:3], len(names), self._nodes.is_global, timed)
        columns = dict(zip(names, np.moveaxis(unit * values, -1, 0), strict=True))
        return self._dataset(times, columns, ("y", "x"))

    def factors(self, key: str) -> Any:
        times, values = self._read(key, self._nodes.cell_shape, 3, True, True)
        if np.any(values[..., 2] <= 0):
            raise self._keys.error(key, "a factor of viscosity must be positive")
        return self._dataset(times, {"factor": values[..., 2]}, ("y_cell", "x_cell", "z_cell"))

    def _dataset(self, times: np.ndarray, columns: dict[str, np.ndarray], axes: tuple[str, ...]) -> Any:
        dataset = self._nodes.dataset().assign_coords(time=("time", times, {"units": "s"}))
        dataset = dataset.assign({name: (("time", "cap", *axes), own) for name, own in columns.items()})
        return dataset if len(times) > 1 else dataset.isel(time=0, drop=True)

    def _read(
        self, key: str, shape: tuple[int, ...], width: int, numbered: bool, timed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        keys, (start, reach), rows = self._keys, self._clock, math.prod(shape[1:])
        oldest = math.ceil(max(start, 0))
        ages: list[Any] = (
            [*range(oldest, math.floor(min(max(start - reach, 0), oldest)) - 1, -1)] if timed else [""]
        )
        stages: list[np.ndarray] = []
        for age in ages:
            suffixes = [f"{age}.{cap}" if numbered else f"{age}" for cap in range(shape[0])]
            if len(stages) > 1 and not keys.has_file(key, suffixes[0]):
                self.ends[key] = start - (age + 1)
                break
            if (len(stages) + 1) * math.prod(shape) * width > MAX_VALUES:
                raise keys.error(key, f"its files hold over {MAX_VALUES:,} values: run a shorter span")
            caps = []
            for file in (
                Numbers(keys.file(key, suffix, f", for start_age={start:g}" * timed)) for suffix in suffixes
            ):
                file.expect(rows * width, iter(lambda: width, None), f"{rows} rows", "the mesh needs")
                caps.append(file.values.reshape(*shape[1:], width))
            stages.append(np.array(caps))
        times = (start - np.array(ages[: len(stages)])) * 1e6 * YEAR if timed else np.zeros(1)
        return times, np.array(stages)
