"""CitcomS's files for each million years: surface velocity, temperature and age, and viscosity factors."""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.citcoms.keys import Keys
from jaxcitcom.materials import YEAR

if TYPE_CHECKING:
    import xarray as xr

MAX_VALUES = 2**28
"""The most numbers that are read from one series of files."""
MAX_AGE = 1e5
"""The greatest geological age that a run may have, in Myr."""
_Age = TypeVar("_Age", float, np.ndarray)


class AgeClock(NamedTuple):
    """The geological age, by which a run picks its files.

    Attributes:
        age: the age at the start of the run, in Myr.
        reach: the longest that the run can last, in Myr.
        direction: 1 if the run goes towards the present, and -1 if it goes back into the past.
    """

    age: float
    reach: float
    direction: int

    def file_ages(self) -> range:
        """The ages in whole Myr whose files the run may need, in the order in which it meets them."""
        start = max(self.age, 0)
        end = min(max(self.age - self.direction * self.reach, 0), MAX_AGE)
        if self.direction > 0:
            return range(math.ceil(start), math.floor(end) - 1, -1)
        return range(math.floor(start), math.ceil(end) + 1)

    def time_at(self, age: _Age) -> _Age:
        """The time in Myr from the run's start until it reaches a geological age, also in Myr."""
        return self.direction * (self.age - age)


class AgeFiles:
    """Reads CitcomS's series of input files, with one for each Myr of age, into Datasets on its mesh.

    Attributes:
        ends: for the key of each series that stops before the run does, the time of its last file in Myr from
            the run's start.
    """

    def __init__(self, keys: Keys, nodes: Nodes, clock: AgeClock) -> None:
        self._keys, self._nodes, self.clock = keys, nodes, clock
        self.ends: dict[str, float] = {}

    def surface(self, key: str, names: list[str], unit: float = 1.0, timed: bool = True) -> "xr.Dataset":
        """A Dataset `[(time,) cap, y, x]` from the files that `key` names, with a row for each surface node.

        `names` are those of the columns, which are multiplied by `unit`. Unless `timed`, the files have no
        age in their names and are read once.
        """
        times, values = self._read(key, self._nodes.shape[:3], len(names), self._nodes.is_global, timed)
        columns = dict(zip(names, np.moveaxis(unit * values, -1, 0), strict=True))
        return self._dataset(times, columns, ("y", "x"))

    def factors(self, key: str) -> "xr.Dataset":
        """A Dataset with each element's `factor` of viscosity, from the series of files that `key` names."""
        times, values = self._read(key, self._nodes.cell_shape, 3, True, True)
        if np.any(values[..., 2] <= 0):
            raise self._keys.error(key, "a factor of viscosity must be positive")
        return self._dataset(times, {"factor": values[..., 2]}, ("y_cell", "x_cell", "z_cell"))

    def _dataset(
        self, times: np.ndarray, columns: dict[str, np.ndarray], axes: tuple[str, ...]
    ) -> "xr.Dataset":
        """A Dataset of `columns[time, cap, *axes]`, which has no time dimension if there is only one time."""
        dataset = self._nodes.dataset().assign_coords(time=("time", times, {"units": "s"}))
        dataset = dataset.assign({name: (("time", "cap", *axes), values) for name, values in columns.items()})
        return dataset if len(times) > 1 else dataset.isel(time=0, drop=True)

    def _read(
        self, key: str, shape: tuple[int, ...], width: int, numbered: bool, timed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reads a series: its times in seconds from the run's start, and its values `[time, *shape, width]`.

        `shape` starts with the caps. If `numbered`, a file's name ends in its cap's number, and if `timed`,
        the name holds the age.
        """
        keys, clock, rows = self._keys, self.clock, math.prod(shape[1:])
        ages: Sequence[Any] = clock.file_ages() if timed else [""]
        reason = f", for an age of {clock.age:g} Myr at the start" if timed else ""
        stages: list[np.ndarray] = []
        for age in ages:
            suffixes = [f"{age}.{cap}" if numbered else f"{age}" for cap in range(shape[0])]
            if len(stages) > 1 and not keys.has_file(key, suffixes[0]):
                self.ends[key] = clock.time_at(age + clock.direction)
                break
            if (len(stages) + 1) * math.prod(shape) * width > MAX_VALUES:
                raise keys.error(key, f"its files hold over {MAX_VALUES:,} values: run a shorter span")
            caps = []
            for suffix in suffixes:
                file = Numbers(keys.file(key, suffix, reason))
                file.expect(rows * width, repeat(width), f"{rows} rows", "the mesh needs")
                caps.append(file.values.reshape(*shape[1:], width))
            stages.append(np.array(caps))
        times = clock.time_at(np.array(ages[: len(stages)])) * 1e6 * YEAR if timed else np.zeros(1)
        return times, np.array(stages)
