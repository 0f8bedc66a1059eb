"""The stage file: when each stage of loading ends, and in how many steps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.keys import CitcomSVEScales
from jaxcitcom.io.text.rows import Text
from jaxcitcom.materials import YEAR

MAX_STEPS = 20_000


class LoadStages(NamedTuple):
    """The stages of a CitcomSVE run, each divided into equal time steps.

    Step 0 has no length, and is the elastic answer to any load that is there from the start.

    Attributes:
        path: the stage file.
        times: the start of the run and the end of each stage, in seconds.
        ends: the number of the step that ends at each of those times.
        last: the last step that is run.
    """

    path: Path
    times: np.ndarray
    ends: np.ndarray
    last: int

    @property
    def step_times(self) -> np.ndarray:
        """The time in seconds at which each step ends, from step 0 to `last`."""
        return np.interp(np.arange(self.last + 1), self.ends, self.times)

    def every(self, spacing: int, first: int) -> list[int]:
        """The steps from `first` that are written at this spacing: its multiples, and the ends of stages."""
        steps = np.union1d(np.arange(0, self.last + 1, spacing), np.minimum(self.ends, self.last))
        return steps[steps >= first].tolist()


def read_stages(keys: Parameters, scales: CitcomSVEScales, first: int) -> LoadStages:
    """Reads the stage file that `load_stages_time_file` names.

    `first` is the first step that bears a load, after which a run with `stokes_flow_only` stops.
    """
    path = keys.file("load_stages_time_file")
    text = Text(path)
    head, *rows = text.data()
    count, unit = text.numbers([head], 2, "the number of stages and the unit of time")[0]
    if count < 1 or count % 1:
        raise text.error(f"the number of stages must be a whole number, 1 or more, not {count:g}", head.line)
    if unit not in (0, 1):
        raise text.error(f"the unit of time is 0 for Maxwell times or 1 for kyr, not {unit:g}", head.line)
    if len(rows) != count + 1:
        cause = f"this announces {count:g} stages, which take {count + 1:g} rows, but {len(rows)} follow"
        raise text.error(cause, head.line)
    times, steps = text.numbers(rows, 2, "time and number of steps").T
    text.require(rows, np.abs(times) < 1e15, "this time is too large")
    rising = np.diff(times) > 1e-8 * np.ptp(times) * np.maximum(np.minimum(steps[:-1], MAX_STEPS), 1)
    text.require(rows[1:], rising, "times must rise, with the past negative")
    whole = (steps[:-1] >= 1) & (steps[:-1] % 1 == 0)
    text.require(rows, whole, "a stage has a whole number of steps, 1 or more")
    text.require(rows, np.cumsum(steps[:-1]) <= MAX_STEPS, f"there may be {MAX_STEPS:,} steps in all")
    ends = np.append(0, np.cumsum(steps[:-1])).astype(int)
    times = times * (1e3 * YEAR if unit else scales.time)
    if fixed := keys.number("fixed_timestep", 0, positive=False):
        if not 1e-9 <= fixed <= 1e15:
            raise keys.error("fixed_timestep", "must be a positive number of Maxwell times, or 0 for none")
        times = times[0] + ends * fixed * scales.time
    if keys.switch("stokes_flow_only", False):
        return LoadStages(path, times[:2], ends[:2], first)
    return LoadStages(path, times, ends, int(ends[-1]))
