"""The glacial cycle of ICE-6G_C on PREM and VM5a, against the predictions of its authors and of Seakon."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxcitcom import datasets, io
from jaxcitcom.arrays import NumPyOrJax, RealNumber
from jaxcitcom.benchmarks.report import Row, reported
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.loading import Forcing, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.materials import EARTH_RADIUS, YEAR, RadialProfile, ViscoelasticPlanet, earth_model
from jaxcitcom.radial import radial_loading

TOLERANCE = 0.1
"""The relative error that is allowed against a published value."""

# The ranges of longitude and latitude in which a peak is sought. The first peak is just west of the bay.
_REGIONS = {"Hudson Bay": ((-110, -70), (50, 68)), "Fennoscandia": ((5, 35), (55, 72))}
# A cell's centre, and an age in kyr. The authors' maps include the ice, and at 8 ka a twelfth of Richmond
# Gulf's cell still has some. So that cell is read 500 years later, and the one to its west at 8 ka.
_SITES = {
    "Barbados": (300.5, 13.5, 21),
    "Richmond Gulf": (283.5, 56.5, 7.5),
    "west of Richmond Gulf": (282.5, 56.5, 8),
    "Angermanland": (17.5, 62.5, 8),
}
_STOKES = "C20", "C21", "S21", "C22", "C30", "S31", "C40"
_SEAKON_DEGREE = 32
# K. Latychev's 1-D run for Swierczek-Jereczek et al. (2024), GMD 17, 5263: its viscosity in Pa s from each
# radius in metres up, and our expansion of its geoid rate over the Earth's radius, in 1e-12 /yr.
_SEAKON_VISCOSITY = {3480e3: 3.16e21, 5173.8e3: 1.58e21, 5701e3: 5e20, 6275e3: np.inf}
_SEAKON_RATES = 14.029, -3.958, 20.399, -2.951, 1.901, -8.266, 4.241
# Likewise, the change in metres of its geoid's S21 from 16 ka to the present.
_SEAKON_WANDER = 22.111
_AGES = (21, 18, 14, 12, 10, 8, 7.5, 6, 4, 2, 0)
"""The ages at which sea level is compared, in kyr before present."""


def run(max_degree: int = 128) -> Iterator[Row]:
    """Runs all 122 kyr in the radial twin, with moving shorelines and rotation, and yields the rows."""
    slices, published = datasets.fetch("ice6g-c"), io.read_stokes_rates(datasets.fetch("ice6g-stokes-rates"))
    ice = io.read_ice(datasets.fetch("ice6g-122ka"))
    forcing = Forcing(ice=ice, ocean=MovingShorelines(io.read_bed(slices, ice)))
    times = -1e3 * YEAR * np.array(_AGES)
    result = radial_loading(earth_model("PREM-VM5a"), forcing, times, Rotation(), max_degree)
    sea, ours = jax.device_get(result.sea), tuple(np.asarray(part[-1]) for part in result.stokes_rates)
    assert sea is not None

    yield _row("J2-dot (1e-11 /yr)", *(-(5**0.5) * 1e11 * YEAR * cos[2, 0] for cos, _ in (ours, published)))
    for name in ("C21", "S21", "C30"):
        yield reported(f"rate of {name} (1e-12 /yr)", _rate(ours, name), _rate(published, name))
    for name, ranges in _REGIONS.items():
        peaks = (_geoid_rate(rates, max_degree, ranges).max() for rates in (ours, published))
        yield _row(f"peak geoid rate, {name} (mm/yr)", *peaks)
    longitude, latitude, _ = np.transpose(list(_SITES.values()))
    levels, theirs = sea.at(longitude, latitude), -_published(slices, "Topo_Diff", longitude, latitude)
    free = _published(slices, "sftgif", longitude, latitude) == 0
    for site, (name, (*_, age)) in enumerate(_SITES.items()):
        computed, other = (values[:, site] for values in (levels, theirs))
        yield _row(f"sea level, {name}, {age:g} ka (m)", computed[_AGES.index(age)], other[_AGES.index(age)])
        rms = [np.sqrt(np.mean(values[free[:, site]] ** 2)) for values in (computed, other, computed - other)]
        yield Row("  rms over the ages without ice (m)", rms[0], rms[1], rms[2] / rms[1], TOLERANCE)
    yield from _since_26_ka(forcing, published)
    yield from _seakon(forcing)


def _since_26_ka(forcing: Forcing, published: tuple[np.ndarray, ...]) -> Iterator[Row]:
    """Rows that report today's rates of C21 and S21 for a run that starts in equilibrium at 26 ka.

    Polar wander remembers the whole cycle: from that start it is nearly three times as fast.
    """
    ice = forcing.ice
    assert ice is not None
    times = np.asarray(ice.times)
    late = times >= -26e3 * YEAR
    ice = IceHistory(times[late], ice.longitude, ice.latitude, ice.thickness[late], ice.density)
    forcing = Forcing(ice=ice, ocean=forcing.ocean)
    result = radial_loading(earth_model("PREM-VM5a"), forcing, 0.0, Rotation(), _SEAKON_DEGREE)
    ours = tuple(np.asarray(part[-1]) for part in result.stokes_rates)
    for name in ("C21", "S21"):
        quantity = f"from equilibrium at 26 ka: rate of {name}"
        yield reported(quantity, _rate(ours, name), _rate(published, name))


def seakon_planet() -> ViscoelasticPlanet:
    """The radial Earth of Seakon's 1-D run."""
    viscosity = RadialProfile.layers(list(_SEAKON_VISCOSITY), list(_SEAKON_VISCOSITY.values()))
    return earth_model("PREM-VM5a").replace(viscosity=viscosity)


def _seakon(forcing: Forcing) -> Iterator[Row]:
    """Rows that compare the geoid's low-degree rates, and its change in S21, with a 1-D run of Seakon.

    Seakon's geoid includes the centrifugal potential, which about doubles degree 2, order 1.
    """
    result = radial_loading(seakon_planet(), forcing, [-16e3 * YEAR, 0.0], Rotation(), _SEAKON_DEGREE)
    ours = (result.geoid_rate[-1] / EARTH_RADIUS).to_convention("geodetic")
    for name, reference in zip(_STOKES, _SEAKON_RATES, strict=True):
        compare = reported if name.endswith("21") else _row
        yield compare(f"Seakon: geoid rate, {name} (1e-12 /yr)", _rate(ours, name), reference)
    early, late = result.geoid.to_convention("geodetic")[1][:, 2, 1]
    yield _row("Seakon: change of the geoid's S21 since 16 ka (m)", late - early, _SEAKON_WANDER)


def _rate(stokes: Sequence[NumPyOrJax], name: str) -> float:
    """The rate in 1e-12 /yr of a Stokes coefficient named like S21, from rates (C, S) `[l, m]` in 1/s."""
    return float(1e12 * YEAR * stokes["CS".index(name[0])][int(name[1]), int(name[2])])


def _published(slices: Path, variable: str, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """A variable of ICE-6G_C's published maps in the folder `slices`, as `[age, site]` at `_AGES`."""
    paths = (min(slices.glob(f"I6_C.VM5a_1deg.{age:g}.nc*")) for age in _AGES)
    grids = (io.read_maps(path, variable, timed=False).grid for path in paths)
    return np.array([grid.at(longitude, latitude, 0) for grid in grids])


def _geoid_rate(
    stokes: tuple[np.ndarray, ...], max_degree: int, ranges: Sequence[tuple[float, float]]
) -> NumPyOrJax:
    """A map of the geoid's rate in mm/yr, every quarter degree, from Stokes rates (C, S) per second.

    `ranges` are the map's limits in longitude and in latitude. Degrees 0 and 1 are left out.
    """
    field = HarmonicField.from_convention(stokes[0], stokes[1], "geodetic").truncate(max_degree, 2)
    longitude, latitude = (np.arange(low, high + 0.1, 0.25) for low, high in ranges)
    return 1e3 * YEAR * EARTH_RADIUS * field.to_grid(longitude, latitude)


def _row(quantity: str, value: RealNumber, reference: RealNumber) -> Row:
    return Row(quantity, float(value), float(reference), float(value / reference - 1), TOLERANCE)
