"""What deforms a planet: surface loads, ice with its ocean, and tides."""

import equinox as eqx
import numpy as np

from jaxcitcom.arrays import NumPyOrJax, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.loading.history import History, Timeline
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines, Ocean
from jaxcitcom.loading.times import TimeGrid

DEFAULT_STEPS = 50
"""Without a `max_step`, the longest time step is the length of the run over this number."""


class Forcing(eqx.Module):
    """What deforms a planet. Degree 0 of a load has no effect, nor have degrees 0 and 1 of a tide.

    Attributes:
        load: mass per area on the surface, in kg/m2.
        tide: the potential at the surface of masses outside the planet, in m2/s2, positive beneath them.
        ice: a further load, on a grid.
        ocean: a `PrescribedOcean` or `MovingShorelines`, which turns on the sea-level equation. It gives the
            ice its water, and follows the geoid and the sea floor whatever moves them.
    """

    load: History | None = None
    tide: History | None = None
    ice: IceHistory | None = None
    ocean: Ocean | None = None

    def __check_init__(self) -> None:
        if not self._histories() or not all(isinstance(x, History | None) for x in (self.load, self.tide)):
            raise InputError(
                "a forcing needs a load or a tide, each a History such as History.step(field), or ice"
            )
        if self.tide is not None and not self.tide.is_harmonic:
            raise InputError("a tide is given in harmonics")
        if not isinstance(self.ice, IceHistory | None):
            raise InputError(f"ice must be an IceHistory, not {type(self.ice).__name__}")
        if self.ocean is not None:
            if not isinstance(self.ocean, Ocean) or self.ice is None:
                raise InputError("an ocean is a PrescribedOcean or MovingShorelines, on the grid of some ice")
            self.ocean.check(self.ice)

    def _histories(self) -> list[Timeline]:
        return [part for part in (self.load, self.tide, self.ice) if part is not None]

    @property
    def max_degree(self) -> int:
        """The highest harmonic degree of the load and the tide, or 0 if neither is given in harmonics."""
        return max([part.max_degree for part in (self.load, self.tide) if part is not None], default=0)

    @property
    def knots(self) -> np.ndarray:
        """The rising times, in seconds, at which the forcing is not smooth.

        The time of a jump comes twice, unless it is the first time.
        """
        every = [part.knots if isinstance(part, IceHistory) else part.times for part in self._histories()]
        times = np.unique(np.concatenate(every))
        jumps = np.unique(np.concatenate([given[np.diff(given, prepend=given[0]) == 0] for given in every]))
        return np.sort(np.concatenate([times, jumps[1:]]))

    @property
    def present(self) -> float:
        """The time in seconds to which sea level is relative: the topography's, or else the ice's last."""
        assert self.ice is not None
        time = getattr(self.ocean, "time", None)
        return self.ice.present if time is None else time

    @property
    def seeks_topography(self) -> bool:
        """Whether shorelines move and the topography at the start is unknown, so that passes must find it."""
        return isinstance(self.ocean, MovingShorelines) and self.ocean.time != self.knots[0]

    def steps(self, times: np.ndarray, max_step: float | None, first_step: float | None) -> TimeGrid:
        """The time steps of one pass. They land on `times` and the knots, and with an ocean on the present.

        Args:
            max_step: the longest step, in seconds. None is a fiftieth of the run, and infinity sets no limit.
            first_step: after the start and each jump, steps grow from this length to `max_step`.
        """
        if self.ocean is not None:
            times = np.append(times, self.present)
        if max_step is None or max_step == np.inf:
            span = max(times.max() - self.knots[0], 0)
            max_step = max(span if max_step else span / DEFAULT_STEPS, first_step or 0) or 1.0
        return TimeGrid.covering(self.knots, times, max_step, first_step)

    def without_times(self) -> "Forcing":
        """The forcing with the one time 0 in place of all, for a program that reads times from a table.

        `passes` and `first_bed` stay as they are.
        """
        load, tide = (part and replaced(part, _times=(0.0,), period=None) for part in (self.load, self.tide))
        ice, ocean = self.ice and self.ice.without_times(), self.ocean
        if isinstance(ocean, MovingShorelines):
            ocean = replaced(ocean, time=None if self.seeks_topography else 0.0)
        return replaced(self, load=load, tide=tide, ice=ice, ocean=ocean)

    def passes(self, default: int) -> int:
        """How many times the history is run.

        It is once unless `seeks_topography`, and then the ocean's `passes` or else `default`.
        """
        return (getattr(self.ocean, "passes", None) or default) if self.seeks_topography else 1

    @property
    def first_bed(self) -> NumPyOrJax | None:
        """The topography `[latitude, longitude]` in metres that starts the first pass, if shorelines move."""
        if not isinstance(self.ocean, MovingShorelines):
            return None
        known = self.ocean.initial_topography
        return self.ocean.topography if known is None or not self.seeks_topography else known
