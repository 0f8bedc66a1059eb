"""The sea-level benchmark of Martinec et al. (2018), GJI 215, 389, with giapy's entry as the reference.

A cap of ice loads M3-L70-V01 beside one round basin. There is no rotation. Cases go by the paper's letters.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcitcom.benchmarks.spada2011 import ICE_DENSITY, ICE_RADIUS
from jaxcitcom.io.text.rows import Text
from jaxcitcom.loading import Forcing, LoadingResponse
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines, PrescribedOcean
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh.charts import unit_vector

KYR = 1e3 * YEAR
"""A thousand years, in seconds."""
SPREAD = {"uplift": 1.5, "geoid": 0.1, "sea surface": 0.2}
"""How closely the paper's codes agree on each quantity, in metres."""
_GRAVITY, _BASIN_WIDTH = 9.815, 26.0
# The paper's ice grows for 10 kyr. giapy's test script holds it from one step of 20 years before that, so
# with 0.6 % less mass. We run what it ran.
_GROWN = 9.98 * KYR


class MartinecCase(NamedTuple):
    """One case of the sea-level benchmark: a cap of ice and, except in case A, an ocean basin.

    Attributes:
        prefix: the start of the names of giapy's files for the case.
        ice, basin: the longitude and latitude of each centre, in degrees.
        thickness: the full thickness of the ice at its centre, in metres.
        grows: whether the ice grows over 10 kyr. Otherwise it is laid on at time 0.
        rim, depth: the paper's bmax and b0 in metres: the height of the land far from the basin, and how far
            the basin's centre lies below that.
    """

    prefix: str
    ice: tuple[float, float]
    thickness: float
    grows: bool
    basin: tuple[float, float] | None = None
    rim: float = 0.0
    depth: float = 0.0
    shorelines_move: bool = False

    @property
    def end(self) -> float:
        """The time at which the run ends and is compared, in seconds."""
        return (15 if self.grows else 10) * KYR

    def topography(self, longitude: np.ndarray | float, latitude: np.ndarray | float) -> np.ndarray:
        """The height in metres of the land and the basin's floor above sea level, at places in degrees."""
        assert self.basin is not None
        here, centre = (
            unit_vector(*np.broadcast_arrays(np.radians(90 - north), np.radians(east)))
            for east, north in ((longitude, latitude), self.basin)
        )
        distance = np.degrees(np.arccos(np.clip(here @ centre, -1, 1)))
        return self.rim - self.depth * np.exp(-((distance / _BASIN_WIDTH) ** 2) / 2)

    def forcing(self, spacing: float, slices: int = 41) -> Forcing:
        """The case's ice and ocean on a grid of `spacing` degrees.

        Growing ice is linear in time between so many `slices`.
        """
        times = np.linspace(0, _GROWN, slices) if self.grows else np.zeros(1)
        size = times / (10 * KYR) if self.grows else 1.0
        ice = IceHistory.cap(
            times, *self.ice, ICE_RADIUS * size, self.thickness * size, "cap", spacing, ICE_DENSITY
        )
        if self.basin is None:
            return Forcing(ice=ice)
        longitude, latitude = ice.longitude, ice.latitude[:, None]
        if self.shorelines_move:
            return Forcing(ice=ice, ocean=MovingShorelines(self.topography(longitude, latitude), self.end))
        offsets = spacing * np.arange(-3, 4, 2) / 8
        samples = [self.topography(longitude + x, latitude + y) < 0 for x in offsets for y in offsets]
        sea = np.mean(samples, axis=0)
        ice = IceHistory(ice.times, ice.longitude, ice.latitude, ice.thickness * (1 - sea), ice.density)
        return Forcing(ice=ice, ocean=PrescribedOcean(sea))

    def reference(self, folder: Path) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Reads giapy's profiles, on the meridians and parallels through the centres of ice and basin.

        Returns longitude and latitude in degrees, and the values in metres of each quantity in `SPREAD`.
        """
        centres = [self.ice] if self.basin is None else [self.ice, self.ice, self.basin, self.basin]
        profiles, width = [], 4 if self.basin is None else 7
        for figure, centre in enumerate(centres, 10):
            text = Text(next(folder.glob(f"{self.prefix}_fig{figure}_SBK.dat*")))
            rows = text.numbers(text.data(), width, "a position and the fields there")
            along = (rows[:, 0], centre[1]) if figure % 2 else (centre[0], 90 - rows[:, 0])
            fields = rows[:, [1, 3]] if self.basin is None else rows[:, [1, 4, 5]] / [1, -_GRAVITY, 1]
            profiles.append(np.column_stack([*np.broadcast_arrays(*along), fields]))
        longitude, latitude, *values = np.concatenate(profiles).T
        return longitude, latitude, dict(zip(SPREAD, values, strict=False))

    def predicted(
        self, result: LoadingResponse, longitude: np.ndarray, latitude: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Uplift, geoid and any sea surface in metres, at places in degrees and the result's last time.

        The keys are those of `SPREAD`. Without an ocean the paper starts at degree 2.
        """
        lowest = 2 if self.basin is None else 0
        uplift, geoid = (
            np.asarray(field[-1].truncate(field.max_degree, lowest).at(longitude, latitude))
            for field in (result.uplift, result.geoid)
        )
        surface = [] if result.sea is None else [geoid + float(result.sea.shift[-1])]
        return dict(zip(SPREAD, [uplift, geoid, *surface], strict=False))


CASES = {
    "A": MartinecCase("A", (0.0, 90.0), 1500.0, False),
    "B": MartinecCase("C2", (75.0, 65.0), 1500.0, False, (320.0, -10.0), 760.0, 1200.0),
    "C": MartinecCase("D3", (75.0, 65.0), 500.0, True, (25.0, 55.0), 3800.0, 6000.0),
    "E": MartinecCase("F1", (75.0, 65.0), 500.0, True, (25.0, 55.0), 3800.0, 6000.0, True),
}
