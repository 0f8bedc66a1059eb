"""The variables, the grid and the times of protocol 4.0 of the GIA Model Intercomparison Project."""

from typing import NamedTuple, Self

import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.io.writers.sea_level import thickness_at
from jaxcitcom.io.writers.variables import Variable, Variables
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.mesh.remap import remap

YEARS = np.r_[np.arange(-122_000.0, -26_000, 500), np.arange(-26_000.0, 1001, 100)]
"""The protocol's times, in years from 2000 CE."""
STANDARD_NAMES = {
    "ocean_area_fraction": "sea_area_fraction",
    "land_ice_area_fraction": "land_ice_area_fraction",
    "maf": "land_ice_mass_not_displacing_sea_water",
}
_MAPS = {
    "delta_bed": ("m", "uplift of the bed since the first time"),
    "delta_bed_east": ("m", "eastward displacement of the bed since the first time"),
    "delta_bed_north": ("m", "northward displacement of the bed since the first time"),
    "delta_g": ("m", "rise since the first time of the equipotential that is the sea surface"),
    "ocean_area_fraction": ("1", "share of the cell that is sea, floating ice included"),
    "land_ice_area_fraction": ("1", "share of the cell under grounded or floating ice"),
}
_SERIES = {
    "mean_delta_g": ("m", "mean of delta_g over the ocean"),
    "grd_ice_mass": ("kg", "mass of the grounded ice"),
    "total_ice_mass": ("kg", "mass of the grounded and the floating ice"),
    "maf": ("kg", "mass of the ice above flotation"),
    "ocean_area": ("m2", "area of the ocean"),
    "ocean_area_grdice": ("m2", "area of the ocean and of the ice that is grounded below sea level"),
}
_THINNEST = 1e-3
"""The least thickness, in metres, that counts as ice."""


def _protocol_grid() -> CellGrid:
    """The grid of the protocol's maps: 513 longitudes, and the 257 latitudes of Gauss and Legendre."""
    sines = np.polynomial.legendre.leggauss(257)[0]
    return CellGrid.around(np.arange(513) * 360 / 513, np.degrees(np.arcsin(sines)))


class Course(NamedTuple):
    """What the protocol's variables need of a result with moving shorelines. All leaves begin with time."""

    uplift: HarmonicField
    horizontal: VectorHarmonics
    geoid: HarmonicField
    shift: NumPyOrJax
    ocean_fraction: NumPyOrJax
    topography: NumPyOrJax

    @classmethod
    def of(cls, result: LoadingResponse) -> Self:
        sea = result.sea
        assert sea is not None and sea.topography is not None
        return cls(
            result.uplift, result.horizontal, result.geoid, sea.shift, sea.ocean_fraction, sea.topography
        )


class Submission:
    """The variables of one experiment, which are filled in from the first time on. Maps lie on `grid`."""

    def __init__(self, model: LoadingSetup, years: np.ndarray) -> None:
        self._model, self._years, self._filled = model, years, 0
        self.grid = _protocol_grid()
        self._values: dict[str, np.ndarray] = {name: np.empty(len(years)) for name in _SERIES}
        self._values |= {name: np.empty((len(years), *self.grid.shape), np.float32) for name in _MAPS}
        self._sea_surface = HarmonicField.zeros(0)

    def add(
        self, course: Course, motion: np.ndarray | None = None, short_waves: np.ndarray | float = 0
    ) -> None:
        """Fills in the next times, from a `course` in NumPy.

        Args:
            motion: the displacement `[time, lat, lon, (south, east, up)]` on the protocol's grid, if it was
                read from a mesh. Otherwise it comes from the harmonics.
            short_waves: those of the geoid there, which its harmonics lack.
        """
        rows, nodes = (
            slice(self._filled, self._filled + len(course.shift)),
            (self.grid.longitude, self.grid.latitude),
        )
        if motion is None:
            up, (east, north) = course.uplift.to_grid(*nodes), course.horizontal.to_grid(*nodes)
        else:
            up, east, north = motion[..., 2], motion[..., 1], -motion[..., 0]
        surface = course.geoid + HarmonicField.single(0, 0, (4 * np.pi) ** 0.5) * course.shift
        found = {"delta_bed": up, "delta_bed_east": east, "delta_bed_north": north}
        found |= {"delta_g": surface.to_grid(*nodes) + short_waves} | self._ice_and_ocean(course, rows)
        weights = found["ocean_area_fraction"] * self.grid.areas
        found["mean_delta_g"] = (weights * found["delta_g"]).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))
        for name, values in found.items():
            self._values[name][rows] = values
        self._filled, self._sea_surface = rows.stop, surface[-1]

    def _ice_and_ocean(self, course: Course, rows: slice) -> dict[str, NumPyOrJax]:
        """The masses and areas, summed on the model's own grid, and the two maps of shares."""
        model, ice, ocean = self._model, self._model.forcing.ice, self._model.forcing.ocean
        assert ice is not None and ocean is not None
        thickness, sea = thickness_at(ice, model.times[rows], model.cells), course.ocean_fraction
        mass, is_ice = float(ice.density) * thickness, thickness > _THINNEST
        per_area = {
            "grd_ice_mass": mass * (1 - sea),
            "total_ice_mass": mass,
            "maf": np.maximum(mass + float(ocean.density) * np.minimum(course.topography, 0), 0),
            "ocean_area": sea,
            "ocean_area_grdice": np.maximum(sea, is_ice & (course.topography < 0)),
        }
        areas, own = model.planet.radius**2 * ice.grid.areas, (ice.longitude, ice.latitude)
        shares = {"ocean_area_fraction": sea, "land_ice_area_fraction": is_ice.astype(float)}
        return {name: (areas * values).sum(axis=(1, 2)) for name, values in per_area.items()} | {
            name: np.clip([remap(each, own, self.grid) for each in maps], 0, 1)
            for name, maps in shares.items()
        }

    def files(self) -> dict[str, Variables]:
        """The contents of each variable's file, by its name."""
        assert self._filled == len(self._years)
        time = {"time": Variable(("time",), self._years, "year", "years since 2000 CE")}
        nodes = time | {
            "lat": Variable(("lat",), self.grid.latitude, "degrees_north", "latitude"),
            "lon": Variable(("lon",), self.grid.longitude, "degrees_east", "longitude"),
        }
        files = {}
        for table, axes in ((_MAPS, nodes), (_SERIES, time)):
            for name, description in table.items():
                files[name] = axes | {name: Variable(tuple(axes), self._values[name], *description)}
        degrees = np.arange(self._sea_surface.max_degree + 1, dtype=np.int32)
        axes = {
            name: Variable((name,), degrees, "1", f"spherical harmonic {name}")
            for name in ("degree", "order")
        }
        stokes = (self._sea_surface / self._model.planet.radius).to_convention("geodetic")
        for name, part, values in zip(("Clm", "Slm"), ("cosine", "sine"), stokes, strict=True):
            meaning = f"{part} Stokes coefficients of the last delta_g, 4 pi normalised"
            files[name] = axes | {name: Variable(tuple(axes), np.asarray(values, float), "1", meaning)}
        return files
