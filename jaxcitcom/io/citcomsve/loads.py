"""What loads the planet: one harmonic from the start, or the ice and ocean of each stage."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.grids import axes, bilinear, read_harmonics, read_map
from jaxcitcom.io.citcomsve.stages import LoadStages
from jaxcitcom.materials import LonLatDepthGrid

# The most values in a stack of maps: once it is put on a finer grid, and as it is read from the files.
_REFINED_VALUES = 2**25
MAX_VALUES = 2**28
# Rows of cells for each of CitcomSVE's elements along a cap, which makes three cells between two nodes.
_ROWS_PER_ELEMENT = 9


class Harmonic(NamedTuple):
    """A load or tide of one harmonic. The amplitude is in CitcomSVE's units of height or potential."""

    degree: int
    order: int
    amplitude: float
    tidal: bool

    @property
    def potential(self) -> float:
        """Gravitational potential of the load or tide itself at the surface, in CitcomSVE's unit."""
        return self.amplitude if self.tidal else self.amplitude / (2 * self.degree + 1)


class IceStages(NamedTuple):
    """The maps of ice and ocean at the start of the run and the end of each stage, as the files have them.

    Attributes:
        thickness: the ice in metres, each a grid `[latitude, longitude]` or harmonics.
        ocean: the ocean function `[latitude, longitude]`, from 0 to 1. The list is empty without an ocean.
    """

    thickness: list[np.ndarray | HarmonicField]
    ocean: list[np.ndarray]
    sudden: bool
    """Whether the first thickness is laid on at the start. Otherwise it is zero."""

    def at(self, stage: int, longitude: np.ndarray, latitude: np.ndarray) -> NumPyOrJax:
        """Ice thickness in metres at the end of a stage, at places in degrees. Stage 0 is the start."""
        thickness = self.thickness[stage]
        if isinstance(thickness, HarmonicField):
            return thickness.at(longitude, latitude)
        return bilinear(thickness, longitude, latitude)

    def on_cells(
        self, stages: LoadStages, elements: int, max_degree: int, results: int
    ) -> dict[str, LonLatDepthGrid]:
        """The ice's "thickness" and any ocean's "fraction" on one grid of cells, whose levels are stages.

        A case's ice has means over cells, so the files' bilinear maps go onto cells too small for the mesh to
        see.

        Args:
            elements: the number of CitcomSVE's elements along an edge of a cap.
            results: the number of times with results, which limits how fine a grid is affordable.
        """
        longitude, latitude = axes(self._rows(elements, max_degree, max(results, len(stages.times))))

        def cells(maps: Sequence[np.ndarray | HarmonicField]) -> np.ndarray:
            stack = np.empty((len(maps), len(latitude), len(longitude)))
            for slot, source in zip(stack, maps, strict=True):
                if isinstance(source, HarmonicField):
                    slot[:] = source.to_grid(longitude, latitude)
                else:
                    slot[:] = bilinear(source, longitude, latitude[:, None])
            return stack

        maps = {"thickness": cells(self.thickness)}
        if self.ocean:
            maps["fraction"] = cells(self.ocean).clip(0, 1)
        levels = np.arange(len(self.thickness))
        return {name: LonLatDepthGrid(longitude, latitude, levels, stack) for name, stack in maps.items()}

    def _rows(self, elements: int, max_degree: int, maps: int) -> int:
        """The number of latitudes of the grid to which `maps` maps are resampled.

        An odd multiple of the files' number keeps their points as centres and smooths the least. `elements`
        is CitcomSVE's number along an edge of a cap.
        """
        rows = max(map(_rows_of, (*self.thickness, *self.ocean)))
        wanted = int(np.ceil(_ROWS_PER_ELEMENT * elements / rows)) | 1
        affordable = int((_REFINED_VALUES / (2 * maps)) ** 0.5 / rows) - 1 | 1
        return rows * max(min(wanted, affordable), max_degree // rows + 1)


def read_load(keys: Parameters, max_degree: int) -> Harmonic | None:
    """The load or tide of one harmonic that an input asks for, or None if the load is ice."""
    kind = keys.integer("Heaviside")
    if kind not in (1, 2):
        advice = ", and a periodic tide needs a TOML case" if kind == 3 else ""
        raise keys.error("Heaviside", f"must be 1 for one harmonic or 2 for ice, as in CitcomSVE-3.0{advice}")
    tidal = keys.flag("apply_potential")
    if kind == 2:
        if tidal:
            raise keys.error("apply_potential", "a tide needs Heaviside=1")
        return None
    if keys.flag("apply_SLE"):
        raise keys.error("apply_SLE", "the sea-level equation needs the ice and ocean files of Heaviside=2")
    if keys.integer("num_perturbations", 0, high=1):
        degree = keys.integer("perturbl", None, 1 + tidal)
        order = keys.integer("perturbm", None, 0, degree)
        amplitude = keys.number("perturbmag", positive=False)
        if not 1e-20 <= abs(amplitude) <= 1e3:
            raise keys.error("perturbmag", f"{amplitude:g} cannot load the planet: give a size such as 1e-6")
    else:
        degree, order, amplitude = 2, 2, 1.0
        cause = "without num_perturbations=1, the load is CitcomSVE's default of degree 2, order 2 and size 1"
        keys.warn("num_perturbations", cause)
    if degree > max_degree:
        cause = f"gravity and results stop at degree {max_degree}, below the load's {degree}"
        raise keys.error("output_ll_max", cause)
    return Harmonic(degree, order, amplitude, tidal)


def read_ice(keys: Parameters, stages: LoadStages, sudden: bool) -> IceStages:
    """Reads the ice file and any ocean file of each stage.

    If `sudden`, the first file's ice is laid on at the start. Otherwise it is taken as zero.
    """
    harmonic, flooded = keys.flag("ice_sph_or_grid"), keys.flag("apply_SLE")
    if harmonic and sudden:
        raise keys.error("NonZero_Init_ICELoad", "CitcomSVE has this for ice on a grid only")
    if flooded and keys.integer("SLE_lmax", 0):
        raise keys.error("SLE_lmax", "the ocean's load cannot be truncated in degree: set it to 0")
    count = len(stages.times)

    def files(name: str) -> list[Path]:
        reason = f": the {count - 1} stages of {stages.path} need files 0 to {count - 1}"
        return [keys.file(name, f".{stage}", reason) for stage in range(count)]

    def read(name: str, paths: list[Path]) -> list[Any]:
        maps: list[Any] = []
        for path in paths:
            is_ocean = name == "ocean_datafile"
            maps.append(read_harmonics(path) if harmonic and not is_ocean else read_map(path, is_ocean))
            if 2 * _rows_of(maps[-1]) ** 2 * count > MAX_VALUES:
                raise keys.error(name, f"{count} maps as fine as {path.name} hold over {MAX_VALUES:,} values")
            if is_ocean and not maps[-1].any():
                raise keys.error(name, f"{path.name} has no ocean: set apply_SLE=0 for a dry planet")
        return maps

    ice_files, ocean_files = files("ice_datafile"), files("ocean_datafile") if flooded else []
    thickness, ocean = read("ice_datafile", ice_files), read("ocean_datafile", ocean_files)
    if not sudden:
        if thickness[0].rms() if harmonic else thickness[0].any():
            cause = (
                f"{ice_files[0].name} holds ice, which is taken as zero and not subtracted from the later "
                "files, as in CitcomSVE"
            )
            keys.warn("ice_datafile", cause)
        thickness[0] = thickness[0] * 0.0
    return IceStages(thickness, ocean, sudden)


def _rows_of(field: np.ndarray | HarmonicField) -> int:
    """The number of latitudes of a map, or of a grid that resolves a field of harmonics."""
    return 2 * field.max_degree + 2 if isinstance(field, HarmonicField) else len(field)
